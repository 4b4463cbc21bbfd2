"""Sums the residuals at the centres of a scale (eq. 4), as if every site had always reported."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.compute.runs import Runs, single_runs
from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import Working
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.site_levels import sum_by_site_group
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.space.local_sums import gather
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.time.smoothing import Dynamics, to_lanes

# In variances of a slope's covariate:
_SLOPE_RIDGE = np.float32(0.2)  # what shrinks the slope where the covariate varies less than usual,
_LEAST_VARIATION = 0.1  # and how much it must vary among neighbours for their rows to count.
_NEIGHBOURS = 16


class Lasting(NamedTuple):
    """The sums of the sites' levels at the centres, over all steps. Both are (series, 1)."""

    total: np.ndarray
    weight: np.ndarray
    n_knots: int

    def take(self, series: np.ndarray) -> Lasting:
        return self._replace(total=self.total[series], weight=self.weight[series])

    def shrink(self, dynamics: Dynamics) -> np.ndarray:
        """Estimate each series' level, by (series, set of parameters)."""
        # The mean of the changes counts too, so that a model without a level keeps it.
        prior = dynamics.level + (dynamics.prior - dynamics.level) / self.n_knots
        return self.total / (self.weight + (1 / prior).astype(np.float32))


@dataclass(frozen=True)
class Gathered(SizedForCluster):
    """One chunk's sums at the centres of a scale, and the links that made them."""

    neighbours: Neighbours
    runs: Runs  # On the scale's knots.
    knot_of_step: np.ndarray
    column: np.ndarray | None  # (slot,) The covariate that it multiplies, if it is a slope's.
    lanes: np.ndarray  # The sums, laid out for the smoother,
    shape: tuple[int, ...]  # and their shape by centre: (centre, knot, 2, fit).
    # In a replay the `LANES` fits share their weights, so those are summed only once, to here.
    # The lanes then hold the scores' sums alone.
    shared: np.ndarray | None = None  # (centre, knot, 2, 1), of which the second sum counts.
    lasting: Lasting | None = None  # What was taken out of the sums.

    @property
    def weight(self) -> np.ndarray:
        """The sums of the weights, by (block, knot, lane or 1)."""
        return (self.lanes if self.shared is None else self.shared)[:, :, -1]

    def sum_knots(self, lanes: np.ndarray) -> np.ndarray:
        """Sum the scores or the weights over time, by (centre, fit or 1)."""
        n_centres, _, _, n_fits = self.shape
        return np.einsum("bkl->bl", lanes).ravel()[: n_centres * n_fits].reshape(n_centres, -1)


class Gathering(NamedTuple):
    by_chunk: list  # Handles of `Gathered`.
    weight: np.ndarray  # (centre, fit) Each centre's total over all steps.


def gather_rows(
    predictors: Predictors,
    links: Links,
    knots: Knots,
    columns: list | None = None,
    effective: bool = False,
) -> Gathering:
    """Gather the residuals as they are.

    For a slope, `columns` has each chunk's handle of the covariate (slot,). `effective` gives each
    local mean its sampling precision, as the paper does.
    """
    problem = predictors.problem
    n_chunks = len(problem.chunks)
    results = problem.map(
        _gather_chunk,
        predictors.eta,
        links.neighbours,
        map(knots.within, range(n_chunks)),
        columns or [None] * n_chunks,
        n_centres=links.n_centres,
        working=problem.working,
        effective=effective,
    )
    by_chunk, totals = problem.runner.split(results)
    total, weight = _add_up(totals)
    if columns:  # A slope's mean over all places and steps belongs to β.
        mean = total.sum(axis=0) / (weight.sum(axis=0) + np.float32(1e-30))
        by_chunk = problem.runner.map(_subtract_mean, by_chunk, mean=np.tile(mean, len(total)))
    return Gathering(by_chunk, weight)


def _add_up(by_chunk: list[tuple]) -> list[np.ndarray]:
    return [np.sum(parts, axis=0) for parts in zip(*by_chunk, strict=True)]


def _subtract_mean(gathered: Gathered, mean: np.ndarray) -> Gathered:
    lanes = gathered.lanes.copy()
    lanes[:, :, 0] -= to_lane_rows(mean) * gathered.weight
    return replace(gathered, lanes=lanes)


def gather_within_sites(predictors: Predictors, links: Links, knots: Knots) -> Gathering:
    """Gather each row's departure from its site's level, and add each centre's lasting mean."""
    problem = predictors.problem
    groups, runner = problem.groups, problem.runner
    if groups is None or knots.number[-1] == 0 or links.n_centres > len(groups.cell):
        # The centres then have one level each, so it cannot matter which rows report.
        return gather_rows(predictors, links, knots)
    linearised, sums = linearise(predictors)
    results = problem.map(
        _gather_departures,
        linearised,
        groups.of_location,
        links.neighbours,
        map(knots.within, range(len(linearised))),
        level=groups.estimate_levels(sums),
        n_centres=links.n_centres,
    )
    departures, totals = runner.split(results)
    total, weight = np.broadcast_arrays(*_add_up(totals))
    lasting = Lasting(total.reshape(-1, 1), weight.reshape(-1, 1), knots.number[-1] + 1)
    return Gathering(runner.map(replace, departures, lasting=lasting), weight)


def linearise(predictors: Predictors) -> tuple[list, np.ndarray]:
    """Give handles of each chunk's scores and weights, and their sums by (group, 2, fit)."""
    problem, groups = predictors.problem, predictors.problem.groups
    assert groups is not None
    results = problem.map(
        _linearise, predictors.eta, groups.of_location, working=problem.working, n=len(groups.cell)
    )
    linearised, sums = problem.runner.split(results)
    return linearised, np.sum(sums, axis=0)


def _gather_chunk(
    chunk: Chunk,
    eta: np.ndarray,
    neighbours: Neighbours,
    knot_of_step: np.ndarray,
    column: np.ndarray | None,
    n_centres: int,
    working: Working,
    effective: bool,
) -> tuple[Gathered, tuple]:
    runs = chunk.runs.on_knots(knot_of_step)
    n_knots = knot_of_step[-1] + 1
    score, weight = working(chunk, eta)
    if column is not None:
        contrast, variance = _contrast_with_neighbours(chunk, column)
        counted = variance / (variance + _LEAST_VARIATION)
        score, weight = counted * score * contrast, counted * weight * (contrast**2 + _SLOPE_RIDGE)
    sums, shared = _gather_once(runs, neighbours, score, weight, (n_centres, n_knots))
    if effective:  # The sampling precision of a weighted mean (eq. 5) is (Σkw)² / Σk²w.
        squared = neighbours._replace(weight=neighbours.weight**2)
        squares = gather(runs, squared, score, weight, n_centres, n_knots)
        sums *= sums[:, :, 1:] / np.maximum(squares[:, :, 1:], 1e-30)
    gathered = Gathered(neighbours, runs, knot_of_step, column, to_lanes(sums), sums.shape, shared)
    total = 0 if column is None else gathered.sum_knots(gathered.lanes[:, :, 0])
    return gathered, (total, gathered.sum_knots(gathered.weight))


def _gather_once(
    runs: Runs,
    neighbours: Neighbours,
    score: np.ndarray,
    weight: np.ndarray,
    size: tuple[int, int],
    less: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Do as `gather` does, but give apart the sums of any weights that the fits share.

    `size` is the number of centres and of knots.
    """
    if len(weight) == len(score):
        return gather(runs, neighbours, score, weight, *size, less), None
    shared = gather(runs, neighbours, weight, weight, *size)
    return gather(runs, neighbours, score, weight, *size, less, with_weight=False), shared


def _contrast_with_neighbours(chunk: Chunk, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give by slot a covariate less its mean among neighbouring sites, and its variance there.

    Only that contrast speaks of a slope. What is smooth in a covariate could stand in for the
    field, with any slope at all.
    """
    patch = chunk.runs.spread(np.arange(len(chunk.site)) // _NEIGHBOURS)
    count = np.bincount(patch)
    contrast = column - (np.bincount(patch, column) / count).astype(np.float32)[patch]
    return contrast, (np.bincount(patch, contrast**2) / count).astype(np.float32)[patch]


def _linearise(
    chunk: Chunk, eta: np.ndarray, group: np.ndarray, working: Working, n: int
) -> tuple[tuple, np.ndarray]:
    score, weight = working(chunk, eta)
    by_group, by_location = sum_by_site_group(chunk.runs, score, weight, group, n)
    return (score, weight, by_location), by_group


def _gather_departures(
    chunk: Chunk,
    linearised: tuple,
    group: np.ndarray,
    neighbours: Neighbours,
    knot_of_step: np.ndarray,
    level: np.ndarray,
    n_centres: int,
) -> tuple[Gathered, tuple]:
    """Also return by (centre, fit) the sums over all steps of the levels, and the weights."""
    score, weight, by_location = linearised
    runs, level = chunk.runs.on_knots(knot_of_step), level.take(group, axis=0)
    size = n_centres, knot_of_step[-1] + 1
    sums, shared = _gather_once(runs, neighbours, score, weight, size, level)
    gathered = Gathered(neighbours, runs, knot_of_step, None, to_lanes(sums), sums.shape, shared)

    each = single_runs(np.arange(len(group)), np.zeros(len(group)))
    nothing = np.zeros(level.T.shape, np.float32)
    totals = gather(each, neighbours, nothing, by_location, n_centres, 1, -level, shared is None)
    weight = totals[:, 0, 1] if shared is None else gathered.sum_knots(gathered.weight)
    return gathered, (totals[:, 0, 0], weight)


def to_lane_rows(values: np.ndarray) -> np.ndarray:
    """Lay out a value for each series (centre, fit) as (block, 1, lane)."""
    return np.append(values, np.zeros(-values.size % LANES, np.float32)).reshape(-1, 1, LANES)
