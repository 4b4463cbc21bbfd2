"""Each site's own level, which a scale takes out of the rows before it looks for changes.

A centre sees only the sites that reported. If dear sites fall silent, the mean of the rest falls,
though no price has. So changes are measured within sites. A site with few steps says little of its
own level, and leans on that of its *cell*: a patch of neighbours, who stand in for one site.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.jit import inlined, reduction
from xcfstm.engine.compute.runner import Runner, fetch
from xcfstm.engine.compute.runs import Runs
from xcfstm.engine.rows.chunks import Chunk

_CELL_ROWS = 12
_CELL_SITES = 4
_MOST_CELLS = 20_000  # Their sums travel between a cluster's workers at every scale.


@dataclass(frozen=True)
class SiteGroups:
    """A group is one site with several steps, or all the other sites of a cell."""

    of_location: list  # For each chunk, the handle of each location's group.
    site: np.ndarray  # (group,) One of its sites.
    cell: np.ndarray  # (group,)
    pooling: np.ndarray  # (group,) The share of its level that it takes from its cell.

    @classmethod
    def of(cls, chunks: list, runner: Runner, n_sites: int) -> SiteGroups:
        n_steps = np.zeros(n_sites)
        for site, counts in fetch(runner.map(_count_steps, chunks)):
            n_steps[site] += counts
        most = min(n_steps.sum() / _CELL_ROWS, n_sites / _CELL_SITES, _MOST_CELLS)
        n_cells = max(int(most), 1)
        cell = np.arange(n_sites) * n_cells // n_sites  # A stretch of the curve is a compact patch.
        repeated = np.flatnonzero(n_steps > 1)
        group = cell.astype(np.int32)
        group[repeated] = n_cells + np.arange(len(repeated))
        return cls(
            of_location=runner.map(_take_groups, chunks, group=group),
            site=np.append(np.searchsorted(cell, np.arange(n_cells)), repeated),
            cell=np.append(np.arange(n_cells), cell[repeated]),
            pooling=np.append(np.ones(n_cells), n_steps[repeated] ** -2),
        )

    def estimate_levels(self, sums: np.ndarray) -> np.ndarray:
        """Turn the scores and weights (group, 2, fit) into levels (group, fit)."""
        pooling = self.pooling[:, None]
        in_cell = pool_groups(sums * pooling[..., None], self.cell, self.cell.max() + 1)
        own, pooled = (each[:, 0] / (each[:, 1] + 1e-30) for each in (sums, in_cell))
        return (own + pooling * (pooled[self.cell] - own)).astype(np.float32)


def sum_by_site_group(
    runs: Runs, score: np.ndarray, weight: np.ndarray, group: np.ndarray, n_groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum scores and weights (fit, slot) as (group, 2, fit), and the weights as (fit, location)."""
    sums = np.zeros((n_groups, 2, len(score)))
    by_location = np.zeros((len(weight), len(group)), np.float32)
    _add_runs(runs, score, weight, group, sums, by_location)
    return sums, by_location


def pool_groups(by_group: np.ndarray, pool: np.ndarray, n_pools: int) -> np.ndarray:
    """Add up some sums (group, 2, fit) by each group's cell or district."""
    size = by_group[0].size
    index = pool[:, None] * size + np.arange(size)
    sums = np.bincount(index.ravel(), by_group.ravel(), n_pools * size)
    return sums.reshape(n_pools, *by_group.shape[1:])


def _count_steps(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """Count the distinct steps of each of a chunk's sites."""
    runs = chunk.runs
    rows = np.add.reduceat(chunk.weight[0] > 0, runs.start[:-1], dtype=np.int32)
    # A second row of one site and step starts a run at the step where the last one ended.
    last_step = runs.knot + np.diff(runs.start) - 1
    rows[1:] -= (runs.location[1:] == runs.location[:-1]) & (runs.knot[1:] == last_step[:-1])
    return chunk.site, np.bincount(runs.location, rows)


def _take_groups(chunk: Chunk, group: np.ndarray) -> np.ndarray:
    return group[chunk.site]


@reduction
def _add_runs(
    runs: Runs,
    score: np.ndarray,
    weight: np.ndarray,
    group: np.ndarray,
    sums: np.ndarray,
    by_location: np.ndarray,
) -> None:
    start, location, _ = runs
    for run in range(len(location)):
        place = np.uint64(location[run])
        row, first, end = np.uint64(group[place]), np.uint64(start[run]), np.uint64(start[run + 1])
        mass = np.float32(0)
        for fit in range(len(score)):
            if fit < len(weight):  # Else it shares that of the first fit.
                mass = _sum_slots(weight, fit, first, end)
                by_location[fit, place] += mass
            sums[row, 0, fit] += _sum_slots(score, fit, first, end)
            sums[row, 1, fit] += mass


@inlined
def _sum_slots(values: np.ndarray, fit: int, first: int, end: int) -> float:
    total = values[fit, first]
    for slot in range(first + np.uint64(1), end):
        total += values[fit, slot]
    return total
