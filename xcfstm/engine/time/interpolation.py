"""Carries a fitted series to steps without data: before, between and after.

Holding out sites says little about how a field moves in time. So an empty step is kriged from
the fitted steps near it, under whichever variogram would best have forecast the series' own past.
The errors of those trial forecasts set the variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.hashing import golden_sequence
from xcfstm.engine.time.smoothing import Dynamics
from xcfstm.engine.time.temporal import Autoregressive, RandomWalk, Seasonal

_NEAREST = 16  # Steps that a target is kriged from,
_CYCLES = 8  # and cycles on each side whose like phase it also uses.
_LONG_MEMORY = 64  # A series that returns to a lasting mean needs so many steps to show it.
_MEMORY_GAIN = 0.995  # Each costs an evaluation of the field, so they must lower the error.
_LEAST_WEIGHT = 1e-3  # A source with less is not worth evaluating.
_TRIALS = 60  # At each horizon.
_FAR_HORIZONS = (4, 16)  # They help to choose, where the series has
_STEPS_PER_HORIZON = 8  # so many times as many steps.
_FARTHEST = 200_000  # Steps. Beyond, nothing changes any more.
_DRIFT = 0.002  # No series is stationary for ever: a share of one step's variogram, added a step.
_EXTREME_DECAY = 0.5  # The share of an extreme last step that each step ahead keeps.
_DISCOUNTS = (0.85, 0.7, 0.5)  # What a trial's error may keep of its weight at each later trial.
_LEAST_RECENT = 0.05  # However calm the last steps, the whole past keeps this much of the weight.
_CLEAR_GAIN = 4.0  # In -2 log likelihood.
_RECENT_DECAY = 0.9  # How much of that calm, or turmoil, each step ahead keeps.


def no_steps() -> np.ndarray:
    return np.empty(0, np.int64)


class Stencil(NamedTuple):
    """An empty step's value as a weighted sum of the values at occupied steps."""

    sources: np.ndarray  # Indices into the occupied steps.
    weights: np.ndarray  # They sum to 1.
    variance: float  # Of the error.


@dataclass(frozen=True)
class Interpolator:
    """Ordinary kriging in time, with its variance scaled to the errors of trial forecasts."""

    dynamics: Dynamics  # It gives the variogram.
    nugget: float  # In units of the variogram at one step.
    period: float | None
    distance: np.ndarray  # Steps to the nearest data,
    scale: np.ndarray  # and the true variance there for each unit of kriging variance.
    inner_scale: float = 0.0  # The least `scale` between data.
    extreme_steps: np.ndarray = field(default_factory=no_steps)  # They are not kriged from.
    recent_ratio: float = 1.0  # The variance of the latest changes over that of the whole past.
    memory: int = _NEAREST  # The steps that a target is kriged from.

    def choose_sources(self, steps: np.ndarray, target: int) -> np.ndarray:
        """Index the nearest steps, and those about the same phase of the nearest cycles."""
        at = int(np.searchsorted(steps, target))
        near = np.arange(max(at - self.memory, 0), min(at + self.memory, len(steps)))
        if 0 < at < len(steps):
            near = near[np.abs(near - at + 0.5) < self.memory / 2]
        if (period := self.period) is None:
            return near
        nearest_cycle = round((np.clip(target, steps[0], steps[-1]) - target) / period)
        same_phase = np.round(target + period * (nearest_cycle + np.arange(-_CYCLES, _CYCLES + 1)))
        same_phase = same_phase[(same_phase >= steps[0]) & (same_phase <= steps[-1])]
        around = np.searchsorted(steps, same_phase)[:, None] + [-1, 0, 1]
        return np.union1d(near, around.clip(0, len(steps) - 1))

    def find_stencils(self, steps: np.ndarray, targets: np.ndarray) -> list[Stencil]:
        """Find a stencil for each of the empty `targets`, given the occupied `steps`."""
        ordinary = np.flatnonzero(~np.isin(steps, self.extreme_steps))
        if len(ordinary) in (0, len(steps)):
            return self._krige_targets(steps, targets)
        stencils = []
        for target, kriged in zip(
            targets, self._krige_targets(steps[ordinary], targets), strict=True
        ):
            stencil = kriged._replace(sources=ordinary[kriged.sources])
            if target > steps[-1] and steps[-1] in self.extreme_steps:
                # Nothing shows yet that it has passed, so it fades from the forecast by degrees.
                share = _EXTREME_DECAY ** float(target - steps[-1])
                sources = np.append(stencil.sources, len(steps) - 1)
                weights = np.append((1 - share) * stencil.weights, share)
                stencil = stencil._replace(sources=sources, weights=weights)
            stencils.append(stencil)
        return stencils

    def _krige_targets(self, steps: np.ndarray, targets: np.ndarray) -> list[Stencil]:
        targets = targets.clip(steps[0] - _FARTHEST, steps[-1] + _FARTHEST)
        longest = max(steps[-1], targets.max()) - min(steps[0], targets.min())
        variogram = _TemporalVariogram(self, longest)
        stencils = []
        for target in targets:
            sources = self.choose_sources(steps, target)
            lags = steps[sources] - target
            weights, variance = _krige(variogram, lags)
            scale = np.interp(np.abs(lags).min(), self.distance, self.scale)
            if steps[0] < target < steps[-1]:
                scale = max(scale, self.inner_scale)
            elif target > steps[-1]:
                scale *= self.recent_ratio ** (_RECENT_DECAY ** float(target - steps[-1] - 1))
            kept = np.abs(weights) > _LEAST_WEIGHT
            weights = weights[kept] / weights[kept].sum()
            stencils.append(Stencil(sources[kept], weights, scale * variance))
        return stencils


@dataclass(frozen=True)
class History:
    """A sample of a fitted series, which chooses its interpolator when it first needs one."""

    steps: np.ndarray
    series: np.ndarray  # (step, sample)
    period: float | None
    models: list[Dynamics]  # Those to choose among. If there are none, the usual ones.
    extreme_steps: np.ndarray = field(default_factory=no_steps)

    @cached_property
    def interpolator(self) -> Interpolator:
        is_ordinary = ~np.isin(self.steps, self.extreme_steps)
        series = self.series[is_ordinary].astype(float)
        chosen = choose_interpolator(self.steps[is_ordinary], series, self.period, self.models)
        return replace(chosen, extreme_steps=self.extreme_steps)

    def find_stencils(self, steps: np.ndarray, targets: np.ndarray) -> list[Stencil]:
        """Do as `Interpolator.find_stencils`."""
        return self.interpolator.find_stencils(steps, targets)


Forecaster = History | Interpolator  # A fresh model has the first, and a loaded one the second.


class _TemporalVariogram:
    """Half the variance of the change between steps, in units of that over one step."""

    def __init__(self, interpolator: Interpolator, longest: int) -> None:
        dynamics = interpolator.dynamics
        table = dynamics.variogram(max(longest, 2))
        lag = np.arange(len(table))
        self.dynamics = dynamics
        self.unit = table[1]
        drift = _DRIFT * (_NEAREST / interpolator.memory) ** 2  # Or the far steps would not count.
        self.by_lag = table / self.unit + interpolator.nugget * (lag > 0) + drift * lag
        # Where a slope wanders, say, changes depend on their start as well as on their lag.
        one_step_later = replace(dynamics, initial=self._state_covariance(1)[None]).variogram(2)
        self.change = None
        if not np.allclose(one_step_later, table[:3], rtol=1e-6, atol=0):
            self.change = dynamics.observation_rows(longest) - dynamics.observation_matrix[0]

    def _state_covariance(self, step: int) -> np.ndarray:
        transition, noise = self.dynamics.jump(step)
        return (transition @ self.dynamics.initial @ transition.mT + noise)[0]

    def between(self, steps: np.ndarray) -> np.ndarray:
        """Evaluate the variogram for each pair of steps."""
        lag = np.abs(steps[:, None] - steps)
        if self.change is None:
            return self.by_lag[lag]
        covariances = np.array([self._state_covariance(step) for step in steps - steps.min()])
        grown = covariances - self._state_covariance(0)
        change = self.change[lag * (steps[:, None] < steps)]
        added = np.einsum("sti,sij,stj->st", change, grown, change) / (2 * self.unit)
        return self.by_lag[lag] + added + added.T


def _krige(variogram: _TemporalVariogram, lags: np.ndarray) -> tuple[np.ndarray, float]:
    """Solve for the weights and variance of ordinary kriging from sources at some lags."""
    system = variogram.between(np.append(lags, 0))
    right = np.append(system[-1, :-1], 1)
    system[-1, :-1] = system[:-1, -1] = 1  # The target's row makes way for the Lagrange multiplier.
    solution = np.linalg.solve(system, right)
    return solution[:-1], max(float(solution @ right), 1e-9)


_TrialForecast = tuple[int, np.ndarray]  # An occupied step and those that predict it, as indices.


class _Backtest(NamedTuple):
    """Means over some trials."""

    miss: float  # The root mean squared error of each.
    square: float  # The mean squared error.
    variance: float  # The kriging variance.
    distance: float  # Steps from the last source to the target.
    squared_z: np.ndarray  # Of each trial, in order of time.


def choose_interpolator(
    steps: np.ndarray, series: np.ndarray, period: float | None, models: Sequence[Dynamics]
) -> Interpolator:
    """Choose the best interpolator for `series` (step, sample), among `models` if there are any."""
    variograms = [(model, 0.0) for model in models] or _list_usual_variograms(period)
    # One step shows no change, so suppose that a step changes half of what there is.
    guess = np.array([np.mean(series**2) / 4])
    candidates = [
        Interpolator(dynamics, nugget, period, distance=np.ones(1), scale=guess)
        for dynamics, nugget in variograms
    ]
    if len(steps) < 2:
        return candidates[0]
    misses = _measure_misses(candidates, steps, series)
    if not models:  # The others must clearly beat carrying the last value forward.
        misses[0] *= 0.95 - 0.5 / len(steps)
    best = candidates[np.argmax(misses <= misses.min() * (1 + 1e-4))]
    reach = max(_NEAREST, _CYCLES * (period or 0))
    if reach < min(len(steps), _LONG_MEMORY):
        longer = replace(best, memory=_LONG_MEMORY)
        if _measure_misses([longer], steps, series)[0] < _MEMORY_GAIN * misses.min():
            best = longer
    return _scale_to_trials(best, steps, series)


def _measure_misses(
    candidates: list[Interpolator], steps: np.ndarray, series: np.ndarray
) -> np.ndarray:
    """Average the errors of trial forecasts, for candidates that use the same sources."""
    first = candidates[0]
    trials = _plan_forecasts(first, steps, 1) + _plan_forecasts(first, steps, 2)
    # Pollution is much like yesterday's, but not like last week's. Only far trials show that.
    far_trials = [
        _plan_forecasts(first, steps, horizon)
        for horizon in _FAR_HORIZONS
        if len(steps) >= _STEPS_PER_HORIZON * horizon
    ]
    by_horizon = [
        [_backtest(each, steps, series, some).miss for each in candidates]
        for some in [trials, *far_trials]
    ]
    return np.prod(by_horizon, axis=0) ** (1 / len(by_horizon))


def _list_usual_variograms(period: float | None) -> list[tuple[Dynamics, float]]:
    """List models with their nuggets. The first carries the last value forward."""
    walk = Dynamics.of(RandomWalk(), {"variance": 1.0})
    variograms = [(walk, 0.0), (walk, 1.0), (walk, 10.0)]
    for rho in (0.0, 0.3, 0.5, 0.7, 0.85):
        variograms.append((Dynamics.of(Autoregressive(), {"variance": 1.0, "rho": rho}), 0.0))
    if period is None:
        return variograms
    for rho in (0.2, 0.7, 0.97):
        for strength in (0.3, 2.0, 10.0, 50.0):
            values = {"variance": 1.0, "rho": rho, "seasonal_variance": strength}
            variograms.append((Dynamics.of(Seasonal(period), values), 0.0))
    return variograms


def _scale_to_trials(chosen: Interpolator, steps: np.ndarray, series: np.ndarray) -> Interpolator:
    """Match the variance to the errors of forecasts at doubling horizons, and of filled gaps."""
    horizons = [2**i for i in range(max(len(steps) // 2, 1).bit_length())]
    tests = [
        _backtest(chosen, steps, series, _plan_forecasts(chosen, steps, horizon))
        for horizon in horizons
    ]
    distance = [test.distance for test in tests]
    scale = [test.square / test.variance for test in tests]
    chosen = replace(
        chosen,
        distance=np.maximum.accumulate(distance),
        scale=np.maximum.accumulate(scale),
        recent_ratio=_weigh_recent_errors(tests[0].squared_z),
    )
    gaps = _plan_gaps(chosen, steps)
    if not gaps:
        return chosen
    test = _backtest(chosen, steps, series, gaps)
    return replace(chosen, inner_scale=float(test.square / test.variance))


def _weigh_recent_errors(squares: np.ndarray) -> float:
    """Compare the latest of some squared errors, which are in order of time, with all of them.

    The result is 1 unless discounting the older errors would clearly have foretold each next one.
    """
    squares = squares / max(squares.mean(), 1e-300) + 1e-9
    order = np.arange(len(squares))

    def foretell(discount: float) -> np.ndarray:
        """Give the variance that is expected after each error."""
        weights = np.tril(discount ** np.abs(order[:, None] - order))
        recent = weights @ squares / weights.sum(axis=1)
        return (1 - _LEAST_RECENT) * recent + _LEAST_RECENT

    def measure_misfit(variance: np.ndarray) -> float:
        return float(np.sum(np.log(variance[:-1]) + squares[1:] / variance[:-1]))

    best = min(map(foretell, _DISCOUNTS), key=measure_misfit)
    is_clear = measure_misfit(best) < measure_misfit(foretell(1.0)) - _CLEAR_GAIN
    return float(best[-1]) if is_clear else 1.0


def _plan_forecasts(
    interpolator: Interpolator, steps: np.ndarray, horizon: int
) -> list[_TrialForecast]:
    """Pick targets, each with the sources that a forecast `horizon` steps earlier had."""
    first = max(horizon, len(steps) // 3 if interpolator.period else 0)
    if first >= len(steps):
        return []
    spread = golden_sequence(_TRIALS) * (len(steps) - first)
    targets = np.unique(len(steps) - 1 - spread.astype(int))
    return [
        (target, interpolator.choose_sources(steps[: target - horizon + 1], steps[target]))
        for target in targets
    ]


def _plan_gaps(interpolator: Interpolator, steps: np.ndarray) -> list[_TrialForecast]:
    """Pick inner targets, each with the sources that it would have if it alone were empty."""
    trials = []
    for target, _ in _plan_forecasts(interpolator, steps[:-1], 1):
        sources = interpolator.choose_sources(np.delete(steps, target), steps[target])
        trials.append((target, sources + (sources >= target)))
    return trials


def _backtest(
    interpolator: Interpolator, steps: np.ndarray, series: np.ndarray, trials: list[_TrialForecast]
) -> _Backtest:
    variogram = _TemporalVariogram(interpolator, steps[-1] - steps[0])
    results = []
    for target, sources in trials:
        weights, variance = _krige(variogram, steps[sources] - steps[target])
        square = np.mean((series[target] - weights @ series[sources]) ** 2)
        distance = steps[target] - steps[sources].max()
        results.append((np.sqrt(square), square, variance, distance))
    miss, square, variance, distance = np.transpose(results)
    return _Backtest(
        miss.mean(), square.mean(), variance.mean(), distance.mean(), square / variance
    )
