"""One scale: gather, tune, smooth, blend, and refit the coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from operator import getitem
from typing import Any

import numpy as np

from xcfstm.engine.centres import Centres
from xcfstm.engine.chunks import Chunk
from xcfstm.engine.families import Distribution
from xcfstm.engine.holdout import Probe
from xcfstm.engine.jit import kernel
from xcfstm.engine.local_sums import Blend, blend, blend_lanes, gather
from xcfstm.engine.neighbours import Neighbours, find_neighbours
from xcfstm.engine.paths import Paths, Working, deviance, normal_equations, rows_of
from xcfstm.engine.runner import Bulky, fetch
from xcfstm.engine.runs import Runs
from xcfstm.engine.simd import LANES
from xcfstm.engine.smoothing import Dynamics, from_lanes, gaps_between, to_lanes
from xcfstm.engine.tuning import Space, most_likely, search

STATES_PER_ROW = 6
STATES_ALLOWED = 80_000  # However few the rows.
STRIDES = (1.5, 0.75)
FIRST_STRIDES = (2.0, 2.0, 1.5, 0.75)


@dataclass(frozen=True)
class Knots:
    """The times at which a scale has a state: every occupied step, unless that is too many.

    Where each centre sees a row only now and then, steps are pooled in bins of 2, 4, 8... so
    that the number of states stays proportional to the number of rows.
    """

    steps: np.ndarray
    edges: np.ndarray
    stride: int

    @classmethod
    def afforded(cls, steps: np.ndarray, edges: np.ndarray, allowed: float) -> Knots:
        knots = cls(steps, edges, 1)
        while knots.number[-1] + 1 > max(allowed, len(edges) - 1):
            knots = cls(steps, edges, 2 * knots.stride)
        return knots

    @cached_property
    def number(self) -> np.ndarray:
        """The knot of each occupied step."""
        is_new = np.append(True, np.diff(self.steps // self.stride) > 0)
        is_new[self.edges[:-1]] = True
        return np.cumsum(is_new) - 1

    @cached_property
    def _gaps(self) -> np.ndarray:
        middle = np.bincount(self.number, self.steps) / np.bincount(self.number)
        return gaps_between(middle.astype(np.int64))

    def within(self, chunk: int) -> np.ndarray:
        """The knot of each of a chunk's steps, counted from its first."""
        number = self.number[self.edges[chunk] : self.edges[chunk + 1]]
        return number - number[0]

    def gaps(self, chunk: int) -> np.ndarray:
        first, last = self.number[self.edges[chunk]], self.number[self.edges[chunk + 1] - 1]
        return self._gaps[first : last + 2]


@dataclass(frozen=True)
class Gathered(Bulky):
    neighbours: Neighbours
    runs: Runs
    knot_of_step: np.ndarray
    lanes: np.ndarray  # The sums, laid out for the smoother,
    shape: tuple[int, ...]  # and their shape by centre.


@dataclass(frozen=True)
class Trial:
    paths: Paths
    dynamics: Dynamics
    mix: Blend
    states: list  # Handles of path 0's (centre, knot, 2) arrays.
    second: np.ndarray  # The blend's second sum at the watched rows,
    support: np.ndarray  # and their total kernel weight.


class Scale:
    """The sums of the current residuals at some centres; with None, at the sites themselves."""

    def __init__(
        self,
        paths: Paths,
        centres: Centres | None,
        n_centres: int,
        n_rows: int,
        effective: bool = False,
    ) -> None:
        problem = paths.problem
        self.paths, self.own_sites = paths, centres is None
        allowed = max(STATES_PER_ROW * n_rows * (1 + 2 * self.own_sites), STATES_ALLOWED)
        self.knots = Knots.afforded(problem.steps, problem.edges, allowed / n_centres)
        self.gathered = problem.map(
            _gather,
            paths.eta,
            map(self.knots.within, range(len(problem.chunks))),
            centres=centres,
            n_centres=n_centres,
            working=problem.working,
            effective=effective,
        )

    def most_likely(self, space: Space, dispersion: float) -> np.ndarray:
        """Parameters that make the first fold's series most likely."""
        series = fetch(self.paths.problem.runner.map(_first_fold, self.gathered))
        gaps = [self.knots.gaps(chunk)[chunk > 0 :] for chunk in range(len(series))]
        return most_likely(np.concatenate(series, axis=1), np.concatenate(gaps), space, dispersion)

    def tuned(
        self, chunk: int, space: Space, start: np.ndarray, strides: tuple, mix: Blend
    ) -> np.ndarray:
        """Parameters that best predict the probe of one chunk."""
        problem = self.paths.problem
        handles = problem.chunks[chunk], self.paths.eta[chunk], self.gathered[chunk]
        settings = self.knots.gaps(chunk), space, start, strides, mix, problem.family
        return fetch([problem.runner.submit(_tune, *handles, *settings, self.own_sites)])[0]

    def tried(self, dynamics: Dynamics, mix: Blend) -> Trial:
        paths, problem = self.paths, self.paths.problem
        blended = problem.map(
            _blend,
            paths.eta,
            self.gathered,
            self._smoothed(dynamics),
            mix=mix,
            hidden=self.own_sites,
            **paths.equations(),
        )
        eta, small = problem.runner.split(blended)
        states = [problem.runner.submit(getitem, result, 2) for result in blended]
        if self.own_sites:  # Maps never hold the site effect, so it must not move their terms.
            trial = paths.moved(eta, np.zeros_like(paths.beta))
        else:
            trial = paths.refitted(eta, [part[0] for part in small])
        return Trial(trial, dynamics, mix, states, *np.hstack([part[1] for part in small]))

    def _smoothed(self, dynamics: Dynamics) -> list:
        """The filter runs through the chunks and the smoother back. Only edges cross them."""
        submit, gaps = self.paths.problem.runner.submit, self.knots.gaps
        ahead: list[Any] = [None]
        for chunk, gathered in enumerate(self.gathered[:-1]):
            ahead.append(submit(_filter, gathered, gaps(chunk), dynamics, ahead[-1]))
        states, behind = [], None
        for chunk, gathered in reversed(list(enumerate(self.gathered))):
            pair = submit(_smooth, gathered, gaps(chunk), dynamics, ahead[chunk], behind)
            states.append(submit(getitem, pair, 0))
            behind = submit(getitem, pair, 1) if chunk else None
        return states[::-1]


def _gather(
    chunk: Chunk,
    eta: np.ndarray,
    knot_of_step: np.ndarray,
    centres: Centres | None,
    n_centres: int,
    working: Working,
    effective: bool,
) -> Gathered:
    neighbours = find_neighbours(chunk.xy, centres) if centres else Neighbours.own(chunk.site)
    runs = chunk.runs.on_knots(knot_of_step)
    rest = *working(chunk, eta), n_centres, knot_of_step[-1] + 1
    sums = gather(runs, neighbours, *rest)
    if effective:  # The sampling precision of a weighted mean is P² / Σk²w.
        squares = gather(runs, neighbours._replace(weight=neighbours.weight**2), *rest)
        sums *= sums[:, :, 1:] / np.maximum(squares[:, :, 1:], 1e-30)
    return Gathered(neighbours, runs, knot_of_step, to_lanes(sums), sums.shape)


def _first_fold(gathered: Gathered) -> np.ndarray:
    return from_lanes(gathered.lanes, gathered.shape)[..., 1].copy()


def _filter(gathered: Gathered, gaps: np.ndarray, dynamics: Dynamics, ahead: Any) -> np.ndarray:
    return dynamics.sweep(gathered.lanes, gaps, False, ahead).ahead


def _smooth(gathered: Gathered, gaps: np.ndarray, dynamics: Dynamics, *edges: Any) -> tuple:
    swept = dynamics.sweep(gathered.lanes, gaps, True, *edges)
    return swept.out, swept.behind


def _blend(
    chunk: Chunk,
    eta: np.ndarray,
    gathered: Gathered,
    smoothed: np.ndarray,
    mix: Blend,
    hidden: bool,
    working: Working,
    square: bool,
) -> tuple:
    states = from_lanes(smoothed, gathered.shape)
    if mix.by_precision:
        states[:, :, 1] = 1 / states[:, :, 1]
        states[:, :, 0] *= states[:, :, 1]
    moved, second = blend(gathered.runs, gathered.neighbours, states, mix)
    moved += eta
    rows = rows_of(chunk, hidden)
    watched = second.take(rows.index[rows.watched]), gathered.neighbours.support[rows.place]
    small = normal_equations(chunk, moved, working, square), np.array(watched)
    return moved, small, states.reshape(-1)[:: len(eta)].reshape(states.shape[:3]).copy()


def _tune(
    chunk: Chunk,
    eta: np.ndarray,
    gathered: Gathered,
    gaps: np.ndarray,
    space: Space,
    start: np.ndarray,
    strides: tuple,
    mix: Blend,
    family: Distribution,
    hidden: bool,
) -> np.ndarray:
    rows = rows_of(chunk, hidden)
    if rows.probe is None:
        return start
    runs, neighbours, series, gaps = _probe_problem(rows.probe, gathered, gaps)
    chosen, slot = rows.probe.rows, rows.probe.slot
    before, y, weight = eta.take(rows.index[chosen]), rows.response[chosen], rows.weight[chosen]

    def loss(points: np.ndarray) -> np.ndarray:
        dynamics = space.dynamics(points)
        states = dynamics.sweep(series, gaps).out
        eta = np.add(
            blend_lanes(runs, neighbours, states, mix).take(slot, axis=0).T, before, order="C"
        )
        return deviance(family, y, eta, weight)

    tolerance = 2e-5 * deviance(family, y, before, weight)
    return search(loss, start, strides, space.clipped, tolerance)


def _probe_problem(probe: Probe, gathered: Gathered, gaps: np.ndarray) -> tuple:
    """Only the series that the probe's rows can see, over its window."""
    knot = gathered.knot_of_step[probe.window]
    first, end = knot[0], knot[-1] + 1
    n_centres, _, _, n_paths = gathered.shape
    start, index, weight, used = _renumber(
        *gathered.neighbours[:3], probe.place, probe.path, n_centres, n_paths
    )
    block, lane = np.divmod(used, LANES)
    series = np.ascontiguousarray(gathered.lanes[block, first:end, :, lane][..., None])
    gaps = gaps_between(np.cumsum(gaps[first:end]))
    neighbours = Neighbours(start, index, weight, gathered.neighbours.support[probe.place])
    return probe.runs.on_knots(knot - first), neighbours, series, gaps


@kernel
def _renumber(
    start: np.ndarray,
    centre: np.ndarray,
    weight: np.ndarray,
    place: np.ndarray,
    path: np.ndarray,
    n_centres: int,
    n_paths: int,
) -> tuple:
    new_start = np.zeros(len(place) + 1, np.int64)
    for i in range(len(place)):
        new_start[i + 1] = new_start[i] + start[place[i] + 1] - start[place[i]]
    index, new_weight = np.empty(new_start[-1], np.int32), np.empty(new_start[-1], np.float32)
    number, used = np.zeros(n_centres * n_paths, np.int32), np.empty(new_start[-1], np.int64)
    n_used = 0
    for i in range(len(place)):
        for j in range(new_start[i + 1] - new_start[i]):
            series = centre[start[place[i]] + j] * n_paths + path[i]
            if number[series] == 0:
                used[n_used] = series
                n_used += 1
                number[series] = n_used
            index[new_start[i] + j] = number[series] - 1
            new_weight[new_start[i] + j] = weight[start[place[i]] + j]
    return new_start, index, new_weight, used[:n_used]
