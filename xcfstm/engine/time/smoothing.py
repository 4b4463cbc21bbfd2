"""Smooth the series of many centres under a temporal model, a chunk of time at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcfstm.engine.jit import kernel
from xcfstm.engine.kalman import SCALAR_EDGE, scalar_sweep, vector_sweep
from xcfstm.engine.simd import LANES, aligned
from xcfstm.engine.temporal import TemporalModel

LEVEL = "level_variance"
NO_NEIGHBOUR = 0  # The gap before the first knot of a series, and after the last.


def gaps_between(times: np.ndarray) -> np.ndarray:
    """The gap that leads into each knot, and the one after the last."""
    return np.concatenate([[NO_NEIGHBOUR], np.diff(times), [NO_NEIGHBOUR]])


class Sweep(NamedTuple):
    out: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray


@dataclass(frozen=True)
class Dynamics:
    """A temporal model plus a lasting level, for one set of parameters or for one a lane."""

    transition: np.ndarray
    noise: np.ndarray
    reading: np.ndarray
    initial: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, model: TemporalModel, values: Mapping[str, np.ndarray | float]) -> Dynamics:
        n = max((np.size(value) for value in values.values()), default=1)
        own = {name: np.atleast_1d(values[name]) for name in model.parameters}
        transition, noise, reading, initial = model._matrices(own, n)
        return cls(transition, noise, reading, initial, np.zeros(n) + values.get(LEVEL, 0.0))

    @property
    def prior(self) -> np.ndarray:
        """Variance of the process where no data inform it."""
        return self.level + np.einsum("ni,nij,nj->n", self.reading, self.initial, self.reading)

    @property
    def shock(self) -> float:
        """Variance that one step adds, in the first lane."""
        return float(self.reading[0] @ self.noise[0] @ self.reading[0])

    def _readings(self, longest: int) -> np.ndarray:
        """How the first lane's state shows after 0 to `longest` steps, by repeated doubling."""
        rows, power = self.reading[:1], self.transition[0]
        while len(rows) <= longest:
            rows, power = np.vstack([rows, rows @ power]), power @ power
        return rows[: longest + 1]

    def covariance(self, longest: int) -> np.ndarray:
        """Between the first step and each of 0 to `longest` steps later."""
        return self.level[0] + self._readings(longest) @ self.initial[0] @ self.reading[0]

    def variogram(self, longest: int) -> np.ndarray:
        """Half the variance of the change over each of 0 to `longest` steps."""
        rows = self._readings(longest)
        change = rows - rows[0]
        shocks = np.cumsum(np.sum(rows @ self.noise[0] * rows, axis=1))
        return (np.sum(change @ self.initial[0] * change, axis=1) + np.append(0, shocks[:-1])) / 2

    def _jump(self, gap: int) -> tuple[np.ndarray, np.ndarray]:
        """Transition and noise over `gap` steps, by repeated squaring."""
        if gap == NO_NEIGHBOUR:
            return np.zeros_like(self.transition), self.initial
        if gap == 1:
            return self.transition, self.noise
        step, noise = self._jump(gap // 2)
        step, noise = step @ step, step @ noise @ step.mT + noise
        if gap % 2:
            own = self.transition
            step, noise = own @ step, own @ noise @ own.mT + self.noise
        return step, noise

    def sweep(
        self,
        sums: np.ndarray,
        gaps: np.ndarray,
        smooth: bool = True,
        ahead: np.ndarray | None = None,
        behind: np.ndarray | None = None,
    ) -> Sweep:
        """Run the kernel that fits the size of the state. See `kalman` for the arrays."""
        distinct = np.array(sorted(set(gaps.tolist())))
        move = np.searchsorted(distinct, gaps)
        jumps = [self._jump(gap) for gap in distinct]
        transition, noise = (np.stack(part) for part in zip(*jumps, strict=True))
        scalar = self.reading.shape[1] == 1 and (self.noise * self.reading[:, :1, None]).all()
        size = self.reading.shape[1] + bool(self.level.any())
        shape, dtype = ((SCALAR_EDGE,), "f4") if scalar else ((size + 1, size), "f8")
        ahead, behind = (
            np.zeros((len(sums), *shape, LANES), dtype) if edge is None else edge.copy()
            for edge in (ahead, behind)
        )
        out = aligned((*sums.shape[:3], LANES), dtype)
        if scalar:
            both = np.empty((2, len(distinct), LANES), dtype)
            both[0], both[1] = transition[..., 0, 0], noise[..., 0, 0] * self.reading[:, 0] ** 2
            level = np.full(LANES, self.level, dtype)
            is_last = bool(gaps[-1] == NO_NEIGHBOUR)
            decay, shock = both[0][move], both[1][move]
            scalar_sweep(sums, decay, shock, level, ahead, behind, smooth, is_last, out)
            return Sweep(out, ahead, behind)
        own = self.reading.shape[1]
        full = np.zeros((2, len(distinct), size, size, LANES))
        full[:, :, :own, :own] = np.moveaxis(np.stack([transition, noise]), 2, -1)
        reading = np.ones((1, size, LANES))
        reading[0, :own] = self.reading.T
        if size > own:
            full[0, distinct != NO_NEIGHBOUR, own, own] = 1.0
            full[1, distinct == NO_NEIGHBOUR, own, own] = self.level
        entries = np.ascontiguousarray(np.argwhere(full[0].any(axis=(0, -1))))
        sums = sums.astype(float)
        vector_sweep(sums, full[0], full[1], move, entries, reading, ahead, behind, smooth, out)
        return Sweep(out.astype(np.float32), ahead, behind)

    def misfit(self, series: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Minus twice the log likelihood in each lane, for a model without a level."""
        predicted = self.sweep(series, gaps, smooth=False).out.astype(float)
        total, precision = series[:, :, 0], series[:, :, 1].astype(float)
        seen = precision > 0
        noise = 1 / np.where(seen, precision, 1.0)
        spread = predicted[:, :, 1] + noise
        terms = np.log(spread) + (total * noise - predicted[:, :, 0]) ** 2 / spread
        return np.sum(terms * seen, axis=(0, 1))


def smooth_centres(sums: np.ndarray, gaps: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """States (centre, knot, 2, path) from sums of that shape, for series that are in one piece."""
    return from_lanes(dynamics.sweep(to_lanes(sums), gaps).out, sums.shape)


def from_lanes(lanes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    by_centre = aligned(shape)
    _swap_layout(by_centre, lanes, False)
    return by_centre


def to_lanes(sums: np.ndarray) -> np.ndarray:
    """Deal the series of (centre, knot, 2, path) to the lanes of (block, knot, 2, lane)."""
    n_centres, n_knots, _, paths = sums.shape
    lanes = aligned((-(-n_centres * paths // LANES), n_knots, 2, LANES))
    lanes[-1] = 0
    _swap_layout(sums, lanes, True)
    return lanes


@kernel
def _swap_layout(by_centre: np.ndarray, by_lane: np.ndarray, deal: bool) -> None:
    n_centres, n_knots, _, paths = by_centre.shape
    first, second = by_centre.reshape(-1), by_lane.reshape(-1)
    for series in range(n_centres * paths):
        here = series // paths * n_knots * 2 * paths + series % paths
        there = series // LANES * n_knots * 2 * LANES + series % LANES
        if deal:
            for i in range(2 * n_knots):
                second[np.uint64(there + i * LANES)] = first[np.uint64(here + i * paths)]
        else:
            for i in range(2 * n_knots):
                first[np.uint64(here + i * paths)] = second[np.uint64(there + i * LANES)]
