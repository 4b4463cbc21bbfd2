"""The centres of one scale, where its local models stand, and the kernel that weighs them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

CELLS_IN_REACH = 3  # A cell's side is the kernel's reach over this.

_CENTRES_PER_SQUARE = 1.5  # The paper has this many times (diagonal / bandwidth)² centres.
_FEWEST_MEANS = 8
_MOST_MEANS = 1000  # Beyond this k-means is slow, and no better than a sample of the sites.
_SITES_PER_MEAN = 20  # k-means runs on a sample of this many sites for each centre,
_FEWEST_SAMPLED = 2000  # but on no fewer than this.
_KMEANS_ROUNDS = 6
_EVEN_SPACING = 0.6  # In bandwidths, of the paper's number of centres spread over a square.
# A slight shear breaks the ties of a lattice, which rounding would otherwise decide.
_SHEAR = np.array([[1.0, 1e-3 / np.pi], [0.0, 1.0 + 1e-3 / np.e]])


@dataclass(frozen=True)
class Kernel:
    """The k of eq. 4: exp(-d/h) or exp(-(d/h)²), lowered to meet zero at the exponent `cut`."""

    bandwidth: float
    gaussian: bool
    cut: float

    @property
    def reach(self) -> float:
        """The distance at which the weight ends."""
        return self.bandwidth * (np.sqrt(self.cut) if self.gaussian else self.cut)


class CellIndex(NamedTuple):
    """What compiled code needs to find the centres near a location. See `Centres`."""

    xy: np.ndarray
    row_start: np.ndarray
    column: np.ndarray
    west: float
    south: float
    side: float


class KernelProfile(NamedTuple):
    """What compiled code needs to turn a distance into a weight."""

    per_metre: float  # One over the bandwidth.
    gaussian: bool
    floor: np.float32  # What the kernel is lowered by.


@dataclass(frozen=True)
class Centres:
    """Centres sorted row by row into square cells, so that those near a point are found at once."""

    kernel: Kernel
    xy: np.ndarray  # (centre, 2)
    corner: np.ndarray  # (2,) The south-west corner of the cells.
    row_start: np.ndarray  # The first centre in each row of cells, then the number of centres.
    column: np.ndarray  # (centre,) The column of each centre's cell.

    @classmethod
    def from_points(cls, xy: np.ndarray, kernel: Kernel, corner: np.ndarray) -> Centres:
        """Sort points (n, 2), all north-east of `corner`, into cells. Sorted ones stay in order."""
        cell, n_columns = _find_cells(xy, corner, CELLS_IN_REACH / kernel.reach)
        order = np.argsort(cell, kind="stable")
        row, column = np.divmod(cell[order], n_columns)
        row_start = np.concatenate([[0], np.cumsum(np.bincount(row))])
        return cls(kernel=kernel, xy=xy[order], corner=corner, row_start=row_start, column=column)

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def index(self) -> CellIndex:
        west, south = self.corner
        side = self.kernel.reach / CELLS_IN_REACH
        return CellIndex(self.xy, self.row_start, self.column, west, south, side)

    @property
    def profile(self) -> KernelProfile:
        kernel = self.kernel
        floor = np.float32(np.exp(-kernel.cut))
        return KernelProfile(1 / kernel.bandwidth, kernel.gaussian, floor)


def grid_centres(sites: np.ndarray, kernel: Kernel, rng: np.random.Generator) -> Centres:
    """Put a centre at the centroid of the sites (n, 2) in each cell of a randomly shifted grid."""
    corner = _find_corner(sites) - rng.random(2) * kernel.reach / CELLS_IN_REACH
    cell, _ = _find_cells(sites, corner, CELLS_IN_REACH / kernel.reach)
    if cell.max() > 4 * len(sites):  # Most cells are empty, so do not keep sums for them all.
        _, cell = np.unique(cell, return_inverse=True)
    return Centres.from_points(find_centroids(sites, cell), kernel, corner)


def kmeans_centres(
    sites: np.ndarray, kernel: Kernel, diagonal: float, rng: np.random.Generator
) -> Centres:
    """Place the paper's centres, which are k-means centroids of the sites (n, 2)."""
    wanted = round(_CENTRES_PER_SQUARE * (diagonal / kernel.bandwidth) ** 2)
    wanted = min(max(wanted, _FEWEST_MEANS), len(sites))
    corner = _find_corner(sites) - rng.random(2) * kernel.bandwidth
    n_sampled = max(_SITES_PER_MEAN * wanted, _FEWEST_SAMPLED)
    sample = sites[rng.permutation(len(sites))[:n_sampled]] - corner
    means = sample[:wanted]
    if wanted > _MOST_MEANS:
        # A sample crowds into towns, where each site would then meet thousands of centres.
        cell, _ = _find_cells(means, np.zeros(2), 1 / (_EVEN_SPACING * kernel.bandwidth))
        means = find_centroids(means, np.unique(cell, return_inverse=True)[1])
    elif wanted < len(sites):
        from scipy.cluster.vq import vq  # Slow to import, and only this method needs it.

        for _ in range(_KMEANS_ROUNDS):
            nearest, _ = vq(sample @ _SHEAR, means @ _SHEAR, check_finite=False)
            means = find_centroids(sample, nearest)
    return Centres.from_points(means + corner, kernel, corner)


def _find_corner(xy: np.ndarray) -> np.ndarray:
    return np.array([xy[:, 0].min(), xy[:, 1].min()])  # Far quicker than min(axis=0).


def _find_cells(xy: np.ndarray, corner: np.ndarray, per_metre: float) -> tuple[np.ndarray, int]:
    """Return each point's cell, counted row by row, and the number of columns."""
    column, row = (((xy[:, i] - corner[i]) * per_metre).astype(np.int64) for i in (0, 1))
    n_columns = column.max() + 1
    return row * n_columns + column, n_columns


def find_centroids(xy: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the centroid of each group that has any points."""
    count = np.bincount(group)
    used = np.flatnonzero(count)
    return np.column_stack([np.bincount(group, along)[used] / count[used] for along in xy.T])
