"""Smooth the series of many centres under a temporal model, a chunk of time at once."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.jit import kernel
from xcfstm.engine.compute.simd import LANES, aligned
from xcfstm.engine.time.kalman import SCALAR_EDGE, scalar_sweep, vector_sweep
from xcfstm.engine.time.temporal import TemporalModel

LEVEL = "level_variance"
NO_NEIGHBOUR = 0  # The gap before the first knot of a series, and after the last.


def gaps_between(times: np.ndarray) -> np.ndarray:
    """List the gap that leads into each knot, and the one after the last."""
    return np.concatenate([[NO_NEIGHBOUR], np.diff(times), [NO_NEIGHBOUR]])


class Sweep(NamedTuple):
    """The result of a pass over one chunk of time. `kalman` describes the arrays."""

    out: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray


class _Jumps(NamedTuple):
    """The model over each distinct gap between knots."""

    gaps: np.ndarray  # (gap,)
    transition: np.ndarray  # (gap, n, d, d)
    noise: np.ndarray  # (gap, n, d, d)
    of_knot: np.ndarray  # The index of the gap that leads into each knot, and out of the last.


@dataclass(frozen=True)
class Dynamics:
    """The state equation (eq. 6) plus a lasting level, for n sets of parameters.

    n is 1, or one for each lane. The state has d elements.
    """

    transition: np.ndarray  # (n, d, d)
    noise: np.ndarray  # (n, d, d)
    observation_matrix: np.ndarray  # (n, d)
    initial: np.ndarray  # (n, d, d): the covariance of the state at the first step.
    level: np.ndarray  # (n,): the prior variance of the level.

    @classmethod
    def of(cls, model: TemporalModel, values: Mapping[str, np.ndarray | float]) -> Dynamics:
        """Build a model's matrices from a number, or an array (n,), for each parameter."""
        n = max((np.size(value) for value in values.values()), default=1)
        own = {name: np.atleast_1d(values[name]) for name in model.parameters}
        transition, noise, observation_matrix, initial = model._stack_matrices(own, n)
        level = np.zeros(n) + values.get(LEVEL, 0.0)
        return cls(transition, noise, observation_matrix, initial, level)

    @property
    def prior(self) -> np.ndarray:
        """The variance (n,) of the process where no data inform it."""
        observe = self.observation_matrix
        return self.level + np.einsum("ni,nij,nj->n", observe, self.initial, observe)

    @property
    def shock(self) -> float:
        """The variance that one step adds, under the first set of parameters."""
        return float(self.observation_matrix[0] @ self.noise[0] @ self.observation_matrix[0])

    def without_level(self) -> Dynamics:
        return replace(self, level=np.zeros_like(self.level))

    def observation_rows(self, longest: int) -> np.ndarray:
        """Compute how a state shows after 0 to `longest` steps, by (lag, d), by doubling."""
        rows = self.observation_matrix[:1]
        power = self.transition[0]
        while len(rows) <= longest:
            rows = np.vstack([rows, rows @ power])
            power = power @ power
        return rows[: longest + 1]

    def covariance(self, longest: int) -> np.ndarray:
        """Compute the covariance of the first step with each of 0 to `longest` steps later."""
        rows = self.observation_rows(longest)
        return self.level[0] + rows @ self.initial[0] @ self.observation_matrix[0]

    def variogram(self, longest: int) -> np.ndarray:
        """Compute half the variance of the change over each of 0 to `longest` steps."""
        rows = self.observation_rows(longest)
        change = rows - rows[0]
        shocks = np.cumsum(np.sum(rows @ self.noise[0] * rows, axis=1))
        return (np.sum(change @ self.initial[0] * change, axis=1) + np.append(0, shocks[:-1])) / 2

    def jump(self, gap: int) -> tuple[np.ndarray, np.ndarray]:
        """Compute the transition and noise over `gap` steps, by repeated squaring."""
        if gap == NO_NEIGHBOUR:
            return np.zeros_like(self.transition), self.initial
        if gap == 1:
            return self.transition, self.noise
        half, half_noise = self.jump(gap // 2)
        transition = half @ half
        noise = half @ half_noise @ half.mT + half_noise
        if gap % 2:
            transition = self.transition @ transition
            noise = self.transition @ noise @ self.transition.mT + self.noise
        return transition, noise

    def sweep(
        self,
        sums: np.ndarray,
        gaps: np.ndarray,
        smooth: bool = True,
        ahead: np.ndarray | None = None,
        behind: np.ndarray | None = None,
        precisions: np.ndarray | None = None,
    ) -> Sweep:
        """Filter or smooth one chunk of many series (eq. 5 and 6).

        `gaps` is from `gaps_between`, and `kalman` describes the other arrays. None is modified.
        """
        precisions = sums if precisions is None else precisions
        observe = self.observation_matrix
        is_scalar = observe.shape[1] == 1 and (self.noise * observe[:, :, None]).all()
        sweep = self._sweep_scalar if is_scalar else self._sweep_vector
        return sweep(sums, precisions, self._list_jumps(gaps), smooth, ahead, behind)

    def _list_jumps(self, gaps: np.ndarray) -> _Jumps:
        distinct = np.array(sorted(set(gaps.tolist())))
        transitions, noises = zip(*map(self.jump, distinct), strict=True)
        of_knot = np.searchsorted(distinct, gaps)
        return _Jumps(distinct, np.array(transitions), np.array(noises), of_knot)

    def _sweep_scalar(
        self,
        sums: np.ndarray,
        precisions: np.ndarray,
        jumps: _Jumps,
        smooth: bool,
        ahead: np.ndarray | None,
        behind: np.ndarray | None,
    ) -> Sweep:
        n_blocks, n_knots, n_moments, _ = sums.shape
        move = jumps.of_knot
        is_first, is_last = (jumps.gaps[move[[0, -1]]] == NO_NEIGHBOUR).tolist()
        edge_shape = 1 if is_first and is_last else n_blocks, SCALAR_EDGE, LANES
        ahead = _copy_edge(ahead, edge_shape, "f4")
        behind = _copy_edge(behind, edge_shape, "f4")
        decay, shock = np.empty((2, len(jumps.gaps), LANES), np.float32)
        decay[:] = jumps.transition[..., 0, 0]
        shock[:] = jumps.noise[..., 0, 0] * self.observation_matrix[:, 0] ** 2
        level = np.full(LANES, self.level, np.float32)
        filtered = aligned((n_knots, 3, LANES))
        out = aligned((n_blocks, n_knots, n_moments, LANES))
        scalar_sweep(
            sums, precisions, decay[move], shock[move], level, ahead, behind,
            smooth, is_first, is_last, filtered, out,
        )  # fmt: skip
        return Sweep(out, ahead, behind)

    def _sweep_vector(
        self,
        sums: np.ndarray,
        precisions: np.ndarray,
        jumps: _Jumps,
        smooth: bool,
        ahead: np.ndarray | None,
        behind: np.ndarray | None,
    ) -> Sweep:
        moving = self.observation_matrix.shape[1]
        size = moving + bool(self.level.any())  # The level is one more state, which never moves.
        edge_shape = len(sums), size + 1, size, LANES
        ahead = _copy_edge(ahead, edge_shape, "f8")
        behind = _copy_edge(behind, edge_shape, "f8")
        out = aligned((*sums.shape[:2], 2, LANES), "f8")
        transition, noise = np.zeros((2, len(jumps.gaps), size, size, LANES))
        transition[:, :moving, :moving] = np.moveaxis(jumps.transition, 1, -1)
        noise[:, :moving, :moving] = np.moveaxis(jumps.noise, 1, -1)
        if size > moving:
            transition[jumps.gaps != NO_NEIGHBOUR, moving, moving] = 1.0
            noise[jumps.gaps == NO_NEIGHBOUR, moving, moving] = self.level
        observation_matrix = np.ones((1, size, LANES))
        observation_matrix[0, :moving] = self.observation_matrix.T
        entries = np.ascontiguousarray(np.argwhere(transition.any(axis=(0, -1))))
        doubles = sums.astype(float)
        vector_sweep(
            doubles,
            doubles if precisions is sums else precisions.astype(float),
            transition,
            noise,
            jumps.of_knot,
            entries,
            observation_matrix,
            ahead,
            behind,
            smooth,
            out,
        )
        return Sweep(out[:, :, : sums.shape[2]].astype(np.float32), ahead, behind)

    def misfit(self, series: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Compute minus twice the log likelihood in each lane, for a model without a level."""
        predicted = self.sweep(series, gaps, smooth=False).out.astype(float)
        total = series[:, :, 0]
        precision = series[:, :, 1].astype(float)
        seen = precision > 0
        noise = 1 / np.where(seen, precision, 1.0)
        variance = predicted[:, :, 1] + noise
        terms = np.log(variance) + (total * noise - predicted[:, :, 0]) ** 2 / variance
        return np.sum(terms * seen, axis=(0, 1))


def _copy_edge(edge: np.ndarray | None, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """Copy what crosses from another chunk, since the kernels update it in place."""
    return np.zeros(shape, dtype) if edge is None else edge.copy()


def smooth_centres(sums: np.ndarray, gaps: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """Smooth sums (centre, knot, 2, fit) into states of that shape, for series in one chunk."""
    return from_lanes(dynamics.sweep(to_lanes(sums), gaps).out, sums.shape)


def from_lanes(lanes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `to_lanes`, for an array that had this shape by centre. It need not be a copy."""
    if shape[3] == LANES:
        return lanes
    by_centre = aligned(shape)
    _swap_layout(_join_knots(by_centre), _join_knots(lanes), False)
    return by_centre


def to_lanes(sums: np.ndarray) -> np.ndarray:
    """Deal the series of (centre, knot, 2, fit) to the lanes of (block, knot, 2, lane)."""
    n_centres, n_knots, _, n_fits = sums.shape
    if n_fits == LANES:  # Each centre then fills one block, as in the draws.
        return sums
    n_blocks = math.ceil(n_centres * n_fits / LANES)
    lanes = aligned((n_blocks, n_knots, 2, LANES))
    lanes[-1] = 0
    _swap_layout(_join_knots(sums), _join_knots(lanes), True)
    return lanes


@kernel
def _swap_layout(by_centre: np.ndarray, by_lane: np.ndarray, into_lanes: bool) -> None:
    """Copy (centre, value, fit) to (block, value, lane) if `into_lanes`, and else back."""
    n_centres, n_values, n_fits = by_centre.shape
    for centre in range(n_centres):
        for fit in range(n_fits):
            series = np.uint64(centre * n_fits + fit)
            block, lane = series // np.uint64(LANES), series % np.uint64(LANES)
            for value in range(n_values):
                if into_lanes:
                    by_lane[block, value, lane] = by_centre[centre, value, fit]
                else:
                    by_centre[centre, value, fit] = by_lane[block, value, lane]


def _join_knots(states: np.ndarray) -> np.ndarray:
    """View (series, knot, 2, n) as (series, value, n)."""
    return states.reshape(len(states), -1, states.shape[3])
