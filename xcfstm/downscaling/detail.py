"""The field inside the areas: a sum of lattices of random values, each twice as coarse as the last.

The figures show how fast the field varies between areas, and how that falls with distance. The
same fall is taken to go on down to the cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import iadd
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu
from scipy.special import softmax

_POWERS = (-1, 0, 0.5, 1, 1.5, 2)  # Variance grows with this power of a lattice's spacing,
_KNEES = (1, 2, 4, np.inf)  # up to so many widths of a typical area.
_AMPLITUDES = np.geomspace(1e-4, 1e2, 70)  # As multiples of the variance that the figures have.
_RIDGE = 1e-9  # Areas may repeat each other, as a state does its counties.


@dataclass(frozen=True)
class Lattice:
    """Values at nodes, spread to the cells by quadratic splines along y and x."""

    spacing: float  # As a multiple of the side of a square with a cell's area.
    along_y: scipy.sparse.csr_array
    along_x: scipy.sparse.csr_array

    @property
    def n_nodes(self) -> int:
        return self.along_y.shape[1] * self.along_x.shape[1]

    def average(self, mean_of: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Turn weights by (area, cell) into weights by (area, node)."""
        height, n_columns = self.along_y.shape[0], self.along_x.shape[1]
        across = scipy.sparse.kron(scipy.sparse.identity(height), self.along_x, "csr")
        down = scipy.sparse.kron(self.along_y, scipy.sparse.identity(n_columns), "csr")
        return mean_of @ across @ down

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Turn values by (node, field) into values by (cell, field)."""
        n_rows, n_columns = self.along_y.shape[1], self.along_x.shape[1]
        across = scipy.sparse.kron(scipy.sparse.identity(n_rows), self.along_x, "csr")
        by_row = (across @ values.reshape(n_rows * n_columns, -1)).reshape(n_rows, -1)
        return (self.along_y @ by_row).reshape(-1, values.shape[1])


def list_lattices(shape: tuple[int, int], aspect: float) -> list[Lattice]:
    """List lattices from the cells up to the whole grid. `aspect` is a cell's height over width."""
    spacings = 2.0 ** np.arange(np.log2(max(shape)) + 1)
    root = np.sqrt(aspect)
    return [
        Lattice(each, _spline(shape[0], each / root), _spline(shape[1], each * root))
        for each in spacings
    ]


def _spline(n_cells: int, spacing: float) -> scipy.sparse.csr_array:
    """Weigh nodes by (cell, node), so that every cell has a variance of 1."""
    if spacing < np.sqrt(2):
        return scipy.sparse.csr_array(scipy.sparse.identity(n_cells))
    knots = np.arange(-2, n_cells / spacing + 4)
    basis = BSpline.design_matrix((np.arange(n_cells) + 0.5) / spacing, knots, 2)
    return scipy.sparse.csr_array(basis.multiply(basis.power(2).sum(axis=1)[:, None] ** -0.5))


class Patch(NamedTuple):
    """Neighbouring areas at one step, on the link scale."""

    mean_of: scipy.sparse.csr_array
    residual: np.ndarray  # What the covariates leave.
    noise: np.ndarray  # Its variance from chance.


def estimate_variances(
    lattices: Sequence[Lattice], patches: Sequence[Patch], width: float
) -> np.ndarray:
    """Average each lattice's variance over power laws, which count by their likelihood."""
    spacing = np.array([lattice.spacing for lattice in lattices]) / width
    laws = np.array([np.minimum(spacing, k) ** p for p, k in product(_POWERS, _KNEES)])
    unit = max(float(np.mean([patch.residual.var() for patch in patches])), 1e-30)
    amplitudes = unit * _AMPLITUDES
    fit = np.zeros((len(laws), len(amplitudes)))
    for mean_of, residual, noise in patches:
        # Contrasts leave out the common level, and these have a noise of 1.
        root = np.sqrt(noise + 1e-6 * unit)
        contrasts = scipy.linalg.null_space(1 / root[None]).T / root
        nodes = [lattice.average(mean_of) for lattice in lattices]
        parts = np.array([contrasts @ (each @ each.T).toarray() @ contrasts.T for each in nodes])
        for row, law in zip(fit, laws, strict=True):
            values, vectors = np.linalg.eigh(np.tensordot(law, parts, 1))
            variance = 1 + amplitudes[:, None] * values.clip(0)
            squares = (vectors.T @ (contrasts @ residual)) ** 2
            row -= (np.log(variance) + squares / variance).sum(axis=1) / 2
    # The prior is flat in the sd, so a field that noise could hide is not taken to be absent.
    return softmax(fit + np.log(_AMPLITUDES) / 2) @ amplitudes @ laws


@dataclass(frozen=True)
class Detail:
    """The lattices that are no coarser than the areas, with their variances."""

    lattices: Sequence[Lattice]
    variances: np.ndarray

    def sample(self, random: np.random.Generator, n_fields: int) -> np.ndarray:
        """Draw fields by (cell, field). Each is the same however many follow it."""
        sizes = [lattice.n_nodes for lattice in self.lattices]
        normal = random.standard_normal((n_fields, sum(sizes)), np.float32).T
        return self.spread(np.split(normal, np.cumsum(sizes)[:-1]))

    def spread(self, nodes: Sequence[np.ndarray]) -> np.ndarray:
        """Sum the lattices, given each one's standard values by (node, field)."""
        parts = zip(self.lattices, np.sqrt(self.variances), nodes, strict=True)
        return reduce(iadd, (lattice.spread(sd * values) for lattice, sd, values in parts))


class Kriging:
    """Finds the likeliest field that has given means by area, up to some noise."""

    def __init__(self, detail: Detail, mean_of: scipy.sparse.csr_array, noise: np.ndarray) -> None:
        self._detail, self._n_areas = detail, len(noise)
        self._unit = detail.variances.sum()
        self._nodes = [
            np.sqrt(variance / self._unit) * lattice.average(mean_of)
            for lattice, variance in zip(detail.lattices, detail.variances, strict=True)
        ]
        # Many areas share a coarse node. As an unknown of its own, it keeps the system sparse.
        covariance = scipy.sparse.diags(noise / self._unit + _RIDGE)
        coarse = [scipy.sparse.csr_array((len(noise), 1))]
        for nodes in self._nodes:
            if nodes.shape[1] < len(noise):
                coarse.append(nodes)
            else:
                covariance = covariance + nodes @ nodes.T
        border = scipy.sparse.hstack(coarse)
        system = scipy.sparse.bmat(
            [[covariance, border], [border.T, -scipy.sparse.identity(border.shape[1])]], "csc"
        )
        self._factors = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def __call__(self, means: np.ndarray) -> np.ndarray:
        """Turn means by (area, field) into fields by (cell, field)."""
        padded = np.zeros((self._factors.shape[0], means.shape[1]))
        padded[: self._n_areas] = means
        weights = self._factors.solve(padded)[: self._n_areas] / np.sqrt(self._unit)
        return self._detail.spread([nodes.T @ weights for nodes in self._nodes])
