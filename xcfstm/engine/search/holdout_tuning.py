"""Tunes a scale's temporal parameters on the deviance of a few held-out rows.

A search tries 16 or more sets of parameters, so it smooths only the series that those rows see.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.jit import kernel
from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.compute.runs import Runs
from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.holdout import TuningSample
from xcfstm.engine.rows.predictors import sum_deviance
from xcfstm.engine.space.local_sums import Blend, blend_lanes
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.time.smoothing import gaps_between
from xcfstm.engine.time.tuning import Space, search

_TOLERANCE = 2e-5  # Deviances that differ by a smaller share count as equal.


@dataclass(frozen=True)
class Gathered(SizedForCluster):
    """One chunk's sums at the centres of a scale (eq. 4), and the links that made them."""

    neighbours: Neighbours
    runs: Runs  # On the scale's knots.
    knot_of_step: np.ndarray
    column: np.ndarray | None  # (slot,) The covariate that it multiplies, if it is a slope's.
    lanes: np.ndarray  # The sums, laid out for the smoother,
    shape: tuple[int, ...]  # and their shape by centre: (centre, knot, 2, fit).


@dataclass(frozen=True)
class Tuning:
    """What a search for temporal parameters ranges over, and how it moves."""

    space: Space
    start: np.ndarray  # A point of `space`.
    strides: Sequence[float]  # How far each round of the search looks.
    mix: Blend


def tune_on_holdout(
    chunk: Chunk,
    eta: np.ndarray,
    gathered: Gathered,
    gaps: np.ndarray,
    tuning: Tuning,
    family: Distribution,
    hidden: bool,
) -> np.ndarray:
    """Return the point at which a scale best predicts the tuning sample of a chunk."""
    rows = chunk.holdout(hidden)
    sample = rows.tuning_sample
    if sample is None:
        return tuning.start
    knot = gathered.knot_of_step[sample.window]
    window = slice(knot[0], knot[-1] + 1)
    runs = sample.runs.on_knots(knot - knot[0])
    neighbours, series = _select_series(sample, gathered, window)
    gaps = gaps_between(np.cumsum(gaps[window]))
    before = eta.take(rows.index[sample.rows])
    y, weight = rows.response[sample.rows], rows.weight[sample.rows]

    def score(points: np.ndarray) -> np.ndarray:
        means = tuning.space.dynamics(points).smooth_means(series, gaps)
        component = blend_lanes(runs, neighbours, means, tuning.mix).take(sample.slot, axis=0)
        if gathered.column is not None:
            component *= gathered.column[rows.slot[sample.rows], None]
        return sum_deviance(family, y, np.add(component.T, before, order="C"), weight)

    tolerance = _TOLERANCE * sum_deviance(family, y, before, weight)
    return search(score, tuning.start, tuning.strides, tuning.space.clipped, tolerance)


def _select_series(
    sample: TuningSample, gathered: Gathered, window: slice
) -> tuple[Neighbours, np.ndarray]:
    """Return the sums (series, knot, 2, 1) that the sample's rows see, and their links to them."""
    n_centres, _, _, n_fits = gathered.shape
    links = gathered.neighbours
    first = links.start[sample.location]
    start = np.append(0, np.cumsum(links.start[sample.location + 1] - first))
    own = Neighbours(
        start=start,
        centre=np.empty(start[-1], np.int32),
        weight=np.empty(start[-1], np.float32),
        support=links.support[sample.location],
    )
    number = np.zeros(n_centres * n_fits, np.int32)
    used = np.empty(len(number) + 1, np.int32)
    n_used = _renumber_links(links, first, sample.fit, n_fits, own, number, used)
    block, lane = np.divmod(used[:n_used], LANES)
    return own, np.ascontiguousarray(gathered.lanes[block, window, :, lane][..., None])


@kernel
def _renumber_links(
    links: Neighbours,
    first: np.ndarray,
    fit: np.ndarray,
    n_fits: int,
    new_links: Neighbours,
    number: np.ndarray,
    used: np.ndarray,
) -> int:
    """Copy the links of some locations, to series numbered in the order that they are first met.

    A series is one centre in one fit. Each gets its new `number`, counted from 1 so that 0 is
    "not yet met". `used` gets the old number of each new series, and their count is returned.
    """
    _, centre, weight, _ = links
    new_start, new_series, new_weight, _ = new_links
    n_used = 0
    for i in range(len(first)):
        for at in range(np.uint64(new_start[i]), np.uint64(new_start[i + 1])):
            link = at + np.uint64(first[i] - new_start[i])
            series = np.uint64(centre[link] * n_fits + fit[i])
            # Whether a series is new cannot be foreseen, so this does without a branch.
            is_new = number[series] == 0
            used[np.uint64(n_used)] = series
            n_used += is_new
            number[series] += is_new * n_used
            new_series[at] = number[series] - 1
            new_weight[at] = weight[link]
    return n_used
