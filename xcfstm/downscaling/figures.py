"""What the areas' figures mean: each is a rate, which is a weighted mean of its cells' rates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from xcfstm.downscaling.areas import Areas
from xcfstm.downscaling.layers import Cells
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.links import LINKS, Link

_LEAST_COVERAGE = 0.98
# A mask that was drawn from the same boundary leaves out cells that are up to this much inside.
_LARGEST_FRINGE = 0.7


class Figures(NamedTuple):
    """Some areas at one step."""

    mean_of: scipy.sparse.csr_array  # (area, cell) Weights that sum to 1.
    rate: np.ndarray
    exposure: np.ndarray


class Placed(NamedTuple):
    """One step's rows on its cells."""

    rows: np.ndarray  # Those with cells and exposure, which are fitted.
    fitted: Figures
    matched: Figures  # Without partial areas, and with each small one joined to its host.
    group: np.ndarray  # For each of `rows`, its area in `matched`, or -1.
    faults: dict[str, np.ndarray]  # The user's rows, by what is wrong with them.


@dataclass(frozen=True)
class Meaning:
    """How figures follow from the cells' rates."""

    family: Distribution
    total: bool
    has_exposure: bool

    @property
    def link(self) -> Link:
        return LINKS["log" if self.family.is_positive else self.family.link]

    @property
    def is_additive(self) -> bool:
        return self.link is LINKS["identity"]

    @property
    def is_counted(self) -> bool:
        """Whether a figure counts events or successes, so that some of it is chance."""
        return not self.family.has_units and (self.has_exposure or not self.family.is_probability)

    def chance(self, rate: np.ndarray) -> np.ndarray:
        """Give the variance of what one unit of exposure yields at a known rate."""
        if not self.is_counted:
            return np.zeros_like(rate)
        return rate * (1 - rate) if self.family.is_probability else rate

    def place(self, areas: Areas, rows: np.ndarray, cells: Cells) -> Placed:
        """Weigh the cells of one step's rows, and sort out the rows that cannot be matched."""
        share, size = areas.share[areas.shape[rows]], areas.size[areas.shape[rows]]
        has_cells = share @ (~cells.is_gap).astype(float) > 0
        is_fitted = share @ cells.exposure > 0
        is_empty = has_cells & ~is_fitted
        faults = {"off": rows[~has_cells]}
        # No exposure and a total of nothing agree, and the map says so too.
        faults["unexposed"] = rows[is_empty & ((areas.figure[rows] != 0) | (not self.total))]
        rows, share, size = rows[is_fitted], share[is_fitted], size[is_fitted]

        inner = share.multiply(share > _LARGEST_FRINGE)
        lacking = size - share.sum(axis=1) + inner @ cells.is_gap.astype(float)
        coverage = 1 - lacking / size
        is_whole = coverage >= _LEAST_COVERAGE
        weight = scipy.sparse.csr_array(share.multiply(cells.exposure))
        weight.eliminate_zeros()
        exposure = weight.sum(axis=1)
        # The part that the grid lacks is taken to be like the rest.
        whole_exposure = exposure / np.where(is_whole, 1, coverage)
        rate = areas.figure[rows] / whole_exposure if self.total else areas.figure[rows]
        fitted = Figures(scale_rows(weight, 1 / exposure), rate, whole_exposure)

        group = np.full(len(rows), -1)
        usable = scipy.sparse.csr_array(share[is_whole].multiply(cells.exposure > 0))
        group[is_whole], is_small = _join_small(usable, size[is_whole])
        faults |= {"partial": rows[~is_whole], "small": rows[is_whole][is_small]}
        members = np.flatnonzero(is_whole)
        join = scipy.sparse.csr_array(
            (np.ones(len(members)), (group[members], members)),
            shape=(group.max(initial=-1) + 1, len(rows)),
        )
        joint = join @ exposure
        mean_of = scale_rows(join @ weight, 1 / joint)
        matched = Figures(mean_of, join @ (rate * exposure) / joint, joint)
        return Placed(rows, fitted, matched, group, faults)


def scale_rows(matrix: scipy.sparse.csr_array, factors: np.ndarray) -> scipy.sparse.csr_array:
    """Multiply each row of a sparse matrix by its own number."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _join_small(share: scipy.sparse.csr_array, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group each area that has no cell of its own with the one that holds its chief cell.

    A cell has one value, so it cannot show two figures. It can keep their sum.
    """
    pieces, own = share.tocoo(), np.arange(len(size))
    ascending = np.argsort(pieces.data.round(5), kind="stable")
    area, cell = pieces.row[ascending], pieces.col[ascending]
    chief, largest, holder = own.copy(), np.zeros(len(size)), np.zeros(share.shape[1], int)
    chief[area], largest[area], holder[cell] = cell, pieces.data[ascending], area  # The last stays.
    is_small = (largest <= 0.5) | (size < 0.99)
    host = np.where(is_small, holder[chief], own)
    pairs = scipy.sparse.csr_array((np.ones(len(own)), (own, host)), shape=(len(own), len(own)))
    return connected_components(pairs, directed=False)[1], (host != own) | (size < 0.99)
