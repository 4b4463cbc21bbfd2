"""Tunes a scale's temporal parameters on the deviance of a few held-out rows.

A search tries 16 or more sets of parameters, so it smooths only the series that those rows see.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.jit import kernel
from xcfstm.engine.compute.simd import LANES, filled, load, store
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.holdout import Holdout, TuningSample
from xcfstm.engine.rows.least_squares import Working
from xcfstm.engine.rows.predictors import sum_deviance
from xcfstm.engine.search.gathering import Gathered, Lasting
from xcfstm.engine.space.local_sums import Blend, blend_lanes
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.time.smoothing import gaps_between
from xcfstm.engine.time.tuning import ParameterSpace, search

_TOLERANCE = 2e-5  # Deviances that differ by a smaller share count as equal.
_FEWEST_REPEATS = 30  # Rows beyond each site's first, from which its noise can be told.


@dataclass(frozen=True)
class Tuning:
    """What a search for temporal parameters ranges over, and how it moves."""

    space: ParameterSpace
    start: np.ndarray  # A point of `space`.
    strides: Sequence[float]  # How far each round of the search looks.
    mix: Blend
    within_sites: bool = False  # See `_Judge`.


def tune_on_holdout(
    chunk: Chunk,
    eta: np.ndarray,
    gathered: Gathered,
    gaps: np.ndarray,
    tuning: Tuning,
    working: Working,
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
    neighbours, series, lasting = _select_series(sample, gathered, window)
    totals = series[:, :, :1].copy()  # Given apart from the precisions, they yield the means alone.
    gaps = gaps_between(np.cumsum(gaps[window]))
    judge = _Judge(rows, sample, eta, gathered.column, working, tuning.within_sites)

    def loss(points: np.ndarray) -> np.ndarray:
        dynamics = tuning.space.dynamics(points)
        of_changes = dynamics.without_level() if lasting else dynamics
        means = of_changes.sweep(totals, gaps, precisions=series).out[:, :, 0]
        if lasting:
            means += lasting.shrink(dynamics)[:, None]
        return judge(blend_lanes(runs, neighbours, means, tuning.mix))

    tolerance = _TOLERANCE * judge(np.zeros((runs.start[-1], LANES), np.float32))[0]
    return search(loss, tuning.start, tuning.strides, tuning.space.clipped, tolerance)


class _Judge:
    """The deviance of a tuning sample, once a component is added.

    Where sites differ much more than they change, the errors of their levels would drown those of
    their changes. So `within_sites`, the changes count for as much again as all the rest.
    """

    def __init__(
        self,
        rows: Holdout,
        sample: TuningSample,
        eta: np.ndarray,
        column: np.ndarray | None,
        working: Working,
        within_sites: bool,
    ) -> None:
        self._family, self._sample = working.family, sample
        self._y, self._weight = rows.response[sample.rows], rows.loss_weight[sample.rows]
        self._eta = eta.take(rows.index[sample.rows])
        self._column = np.ones_like(self._y) if column is None else column[rows.slot[sample.rows]]
        score, self._information = working.linearise(self._y, self._eta, self._weight)
        self._residual = score / self._information
        self._factor = 0.0
        site_share = len(sample.location) / len(score)
        if within_sites and len(score) - len(sample.location) >= _FEWEST_REPEATS:
            nothing = np.zeros((sample.slot[-1] + 1, LANES), np.float32)
            within, between = self._sum_squares(nothing)[:, 0]
            # This is 0 where the sites' means differ no more than their noise explains.
            self._factor = max(between * (1 - site_share) / max(within, 1e-30) - site_share, 0)

    def _sum_squares(self, component: np.ndarray) -> np.ndarray:
        sample, sums = self._sample, np.empty((2, len(self._sample.location), LANES), np.float32)
        arrays = self._column, self._residual, self._information
        _sum_squares(sample.first, sample.slot, component, *arrays, sums)
        return np.ones(sums.shape[1]) @ sums  # NumPy's sum is slow along a middle axis.

    def __call__(self, component: np.ndarray) -> np.ndarray:
        """Score components (slot, lane)."""
        within, between = self._sum_squares(component)
        if self._family.is_linear:
            return (1 + self._factor) * within + between
        eta = np.multiply(component.take(self._sample.slot, axis=0).T, self._column, order="C")
        eta += self._eta
        return self._factor * within + sum_deviance(self._family, self._y, eta, self._weight)


@kernel
def _sum_squares(
    first: np.ndarray,
    slot: np.ndarray,
    component: np.ndarray,
    column: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Split by site the squares of what a component leaves: about the site's mean, and of that."""
    for site in range(len(first) - 1):
        total, squares = filled(np.float32(0), LANES), filled(np.float32(0), LANES)
        mass = np.float32(0)
        # Measured from the site's first row, no large level is lost to rounding.
        origin = residual[first[site]]
        for row in range(first[site], first[site + 1]):
            left = residual[row] - origin - column[row] * load(component, (slot[row],), LANES)
            total += weight[row] * left
            squares += weight[row] * left * left
            mass += weight[row]
        mean = total / mass
        store(sums, (0, site), squares - total * mean)
        store(sums, (1, site), mass * (mean + origin) * (mean + origin))


def _select_series(
    sample: TuningSample, gathered: Gathered, window: slice
) -> tuple[Neighbours, np.ndarray, Lasting | None]:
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
    lasting = gathered.lasting and gathered.lasting.take(used[:n_used])
    return own, np.ascontiguousarray(gathered.lanes[block, window, :, lane][..., None]), lasting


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
