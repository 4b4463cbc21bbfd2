"""Carries a fitted series to steps without data: before, between and after.

Holding out sites says little about how a field moves in time. So an empty step is kriged from
the fitted steps near it, under whichever variogram would best have forecast the series' own past.
The errors of those forecasts set the variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xcfstm.engine.smoothing import Dynamics
from xcfstm.engine.temporal import Autoregressive, RandomWalk, Seasonal

_NEAREST = 16
_CYCLES = 8
_TARGETS = 30
_FARTHEST = 200_000  # Steps. Beyond, nothing changes any more.
_DRIFT = 0.002  # No series is stationary for ever: a share of one step's variogram, added a step.


@dataclass(frozen=True)
class Bridge:
    dynamics: Dynamics
    nugget: float
    period: float | None
    distance: np.ndarray  # Steps to the nearest data,
    scale: np.ndarray  # and the true variance there for each unit of kriging variance.
    inner_scale: float = 0.0  # The least `scale` between data.

    def reach(self, steps: np.ndarray, targets: np.ndarray) -> list[tuple]:
        """For each target: indices into `steps`, their weights, and the variance of the error."""
        targets = targets.clip(steps[0] - _FARTHEST, steps[-1] + _FARTHEST)
        table = _Variogram(self, max(steps[-1], targets.max()) - min(steps[0], targets.min()))
        found = []
        for target in targets:
            sources = _sources(steps, target, self.period)
            weights, variance = _krige(table, steps[sources] - target)
            distance = np.abs(steps[sources] - target).min()
            kept = np.abs(weights) > 1e-3
            scale = np.interp(distance, self.distance, self.scale)
            scale = max(scale, self.inner_scale * (steps[0] < target < steps[-1]))
            found.append((sources[kept], weights[kept] / weights[kept].sum(), scale * variance))
        return found


@dataclass(frozen=True)
class History:
    """A sample of a fitted series. Most uses never meet an empty step, so its bridge can wait."""

    steps: np.ndarray
    series: np.ndarray
    period: float | None
    models: list[Dynamics]

    @cached_property
    def bridge(self) -> Bridge:
        return choose_bridge(self.steps, self.series.astype(float), self.period, self.models)


class _Variogram:
    """Half the variance of the change between steps, in units of that over one step."""

    def __init__(self, bridge: Bridge, longest: int) -> None:
        self.dynamics = dynamics = bridge.dynamics
        table = dynamics.variogram(max(longest, 2))
        self.unit, lag = table[1], np.arange(len(table))
        self.by_lag = table / self.unit + bridge.nugget * (lag > 0) + _DRIFT * lag
        # Where a slope wanders, say, changes depend on their start as well as on their lag.
        later = replace(dynamics, initial=self._spread(1)[None]).variogram(2)
        self.change = None
        if not np.allclose(later, table[:3], rtol=1e-6, atol=0):
            self.change = dynamics._readings(longest) - dynamics.reading[0]

    def _spread(self, step: int) -> np.ndarray:
        """Covariance of the state."""
        move, noise = self.dynamics._jump(step)
        return (move @ self.dynamics.initial @ move.mT + noise)[0]

    def between(self, steps: np.ndarray) -> np.ndarray:
        lag = np.abs(steps[:, None] - steps)
        if self.change is None:
            return self.by_lag[lag]
        grown = np.array([self._spread(step) for step in steps - steps.min()]) - self._spread(0)
        change = self.change[lag * (steps[:, None] < steps)]
        added = np.einsum("sti,sij,stj->st", change, grown, change) / (2 * self.unit)
        return self.by_lag[lag] + added + added.T


def _sources(steps: np.ndarray, target: int, period: float | None) -> np.ndarray:
    """The nearest steps, and those about the same phase of the nearest cycles."""
    at = int(np.searchsorted(steps, target))
    near = np.arange(max(at - _NEAREST, 0), min(at + _NEAREST, len(steps)))
    if 0 < at < len(steps):
        near = near[np.abs(near - at + 0.5) < _NEAREST / 2]
    if period is None:
        return near
    first = round((np.clip(target, steps[0], steps[-1]) - target) / period)
    same_phase = np.round(target + period * (first + np.arange(-_CYCLES, _CYCLES + 1)))
    same_phase = same_phase[(same_phase >= steps[0]) & (same_phase <= steps[-1])]
    around = np.searchsorted(steps, same_phase)[:, None] + [-1, 0, 1]
    return np.union1d(near, around.clip(0, len(steps) - 1))


def _krige(variogram: _Variogram, lags: np.ndarray) -> tuple[np.ndarray, float]:
    system = variogram.between(np.append(lags, 0))
    right = np.append(system[-1, :-1], 1)
    system[-1, :-1] = system[:-1, -1] = 1
    solution = np.linalg.solve(system, right)
    return solution[:-1], max(float(solution @ right), 1e-9)


def _usual_candidates(period: float | None) -> list[tuple[Dynamics, float]]:
    """Carrying the last value forward comes first: the others must beat it clearly."""
    walk = Dynamics.of(RandomWalk(), {"variance": 1.0})
    candidates = [(walk, 0.0), (walk, 1.0), (walk, 10.0)]
    for rho in (0.0, 0.3, 0.5, 0.7, 0.85):
        candidates.append((Dynamics.of(Autoregressive(), {"variance": 1.0, "rho": rho}), 0.0))
    for rho in () if period is None else (0.2, 0.7, 0.97):
        for strength in (0.3, 2.0, 10.0, 50.0):
            values = {"variance": 1.0, "rho": rho, "seasonal_variance": strength}
            candidates.append((Dynamics.of(Seasonal(period), values), 0.0))
    return candidates


def choose_bridge(
    steps: np.ndarray, series: np.ndarray, period: float | None, models: Sequence[Dynamics]
) -> Bridge:
    """The best bridge for `series` (step, sample), among `models` if there are any."""
    candidates = [(model, 0.0) for model in models] or _usual_candidates(period)
    # One step shows no change, so suppose that a step changes half of what there is.
    guess = np.array([np.mean(series**2) / 4])
    bridges = [Bridge(*candidate, period, np.ones(1), guess) for candidate in candidates]
    if len(steps) < 2:
        return bridges[0]
    trials = _trials(steps, 1, period) + _trials(steps, 2, period)
    misses = np.array([np.sqrt(_backtest(b, steps, series, trials)[0]).mean() for b in bridges])
    misses[0] *= 1.0 if models else 0.95 - 0.5 / len(steps)
    best = bridges[np.argmax(misses <= misses.min() * (1 + 1e-4))]
    horizons = [2**i for i in range(max(len(steps) // 2, 1).bit_length())]
    tests = [_backtest(best, steps, series, _trials(steps, h, period)) for h in horizons]
    square, variance, distance = np.transpose([np.mean(test, axis=1) for test in tests])
    grown = np.maximum.accumulate
    best = replace(best, distance=grown(distance), scale=grown(square / variance))
    inner = [t for t, _ in _trials(steps[:-1], 1, period)]
    left_out = [(t, _sources(np.delete(steps, t), steps[t], period)) for t in inner]
    if tried := [(t, sources + (sources >= t)) for t, sources in left_out]:
        square, variance, _ = _backtest(best, steps, series, tried).mean(axis=1)
        best = replace(best, inner_scale=float(square / variance))
    return best


def _trials(steps: np.ndarray, horizon: int, period: float | None) -> list[tuple]:
    """Targets, each with the sources that a forecast `horizon` steps earlier would have had."""
    first = max(horizon, len(steps) // 3 if period else 0)
    if first >= len(steps):
        return []
    # An irrational stride keeps the targets from all falling on one phase of a cycle.
    spread = np.arange(2 * _TARGETS) * (np.sqrt(5) - 1) / 2 % 1 * (len(steps) - first)
    targets = np.unique(len(steps) - 1 - spread.astype(int))
    return [(t, _sources(steps[: t - horizon + 1], steps[t], period)) for t in targets]


def _backtest(bridge: Bridge, steps: np.ndarray, series: np.ndarray, trials: list) -> np.ndarray:
    """Mean squared error, kriging variance and distance, for each trial."""
    table, results = _Variogram(bridge, steps[-1] - steps[0]), []
    for target, sources in trials:
        weights, variance = _krige(table, steps[sources] - steps[target])
        square = np.mean((series[target] - weights @ series[sources]) ** 2)
        results.append((square, variance, steps[target] - steps[sources].max()))
    return np.transpose(results)
