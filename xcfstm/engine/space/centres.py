"""Where the local models of one scale stand."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq

from xcfstm.engine.jit import kernel as compiled

CELLS_IN_REACH = 3
_MOST_MEANS = 1000  # Beyond this k-means is slow, and no better than a sample of the sites.


@dataclass(frozen=True)
class Kernel:
    """exp(-d/h) or exp(-(d/h)²), lowered so that it meets zero where the exponent is `cut`."""

    bandwidth: float
    gaussian: bool
    cut: float

    @property
    def reach(self) -> float:
        return self.bandwidth * (np.sqrt(self.cut) if self.gaussian else self.cut)


@dataclass(frozen=True)
class Centres:
    """Points filed row by row in square cells, so that those near a place are found at once."""

    kernel: Kernel
    xy: np.ndarray
    corner: np.ndarray
    row_start: np.ndarray
    column: np.ndarray

    @classmethod
    def filed(cls, xy: np.ndarray, kernel: Kernel, corner: np.ndarray) -> Centres:
        column, row = _cells(xy, corner, kernel)
        order = np.argsort(row * (column.max() + 1) + column, kind="stable")
        row_start = np.concatenate([[0], np.cumsum(np.bincount(row))])
        return cls(kernel, xy[order], corner, row_start, column[order])

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def index(self) -> tuple:
        """What a kernel needs to search the cells."""
        side = self.kernel.reach / CELLS_IN_REACH
        return self.xy, self.row_start, self.column, self.corner[0], self.corner[1], side

    @property
    def profile(self) -> tuple:
        """What a kernel needs to weigh a distance."""
        kernel = self.kernel
        return 1 / kernel.bandwidth, kernel.gaussian, np.float32(np.exp(-kernel.cut))


def _cells(xy: np.ndarray, corner: np.ndarray, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    density = CELLS_IN_REACH / kernel.reach
    column, row = (((xy[:, axis] - corner[axis]) * density).astype(np.int64) for axis in (0, 1))
    return column, row


def _lowest(xy: np.ndarray) -> np.ndarray:
    return np.array([xy[:, 0].min(), xy[:, 1].min()])


def _centroids(xy: np.ndarray, group: np.ndarray) -> np.ndarray:
    sums = _totals(xy, group.astype(np.int64, copy=False), group.max() + 1)
    sums = sums[sums[:, 2] > 0]
    return sums[:, :2] / sums[:, 2:]


@compiled
def _totals(xy: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros((size, 3))
    for i in range(len(xy)):
        row = np.uint64(group[i])
        sums[row, 0] += xy[i, 0]
        sums[row, 1] += xy[i, 1]
        sums[row, 2] += 1
    return sums


def grid_centres(sites: np.ndarray, kernel: Kernel, rng: np.random.Generator) -> Centres:
    """The centroid of the sites in each occupied cell of a randomly shifted grid."""
    corner = _lowest(sites) - rng.random(2) * kernel.reach / CELLS_IN_REACH
    cell = _cell_numbers(sites, corner, CELLS_IN_REACH / kernel.reach)
    if cell.max() > 4 * len(sites):
        cell = np.unique(cell, return_inverse=True)[1]
    return Centres.filed(_centroids(sites, cell), kernel, corner)


@compiled
def _cell_numbers(xy: np.ndarray, corner: np.ndarray, density: float) -> np.ndarray:
    """Row by row, as `Centres` files them."""
    number, columns = np.empty(len(xy), np.int64), 0
    for i in range(len(xy)):
        number[i] = int((xy[i, 0] - corner[0]) * density)
        columns = max(columns, number[i] + 1)
    for i in range(len(xy)):
        number[i] += int((xy[i, 1] - corner[1]) * density) * columns
    return number


def kmeans_centres(
    sites: np.ndarray, kernel: Kernel, diagonal: float, rng: np.random.Generator
) -> Centres:
    """1.5 (diagonal / bandwidth)² cluster means, at least 8 and at most one a site."""
    wanted = min(max(round(1.5 * (diagonal / kernel.bandwidth) ** 2), 8), len(sites))
    corner = _lowest(sites) - rng.random(2) * kernel.bandwidth
    sample = sites[rng.permutation(len(sites))[: max(20 * wanted, 2000)]] - corner
    means = sample[:wanted]
    if wanted <= _MOST_MEANS and wanted < len(sites):
        # A slight shear breaks the ties of a lattice, which rounding would otherwise decide.
        shear = np.array([[1.0, 1e-3 / np.pi], [0.0, 1.0 + 1e-3 / np.e]])
        for _ in range(6):
            nearest = vq(sample @ shear, means @ shear, check_finite=False)[0]
            means = _centroids(sample, nearest)
    return Centres.filed(means + corner, kernel, corner)
