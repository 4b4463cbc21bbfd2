"""A coefficient that follows a smooth path in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import NormalEquations, Working
from xcfstm.engine.rows.predictors import Predictors, SumEquations
from xcfstm.engine.rows.regressor import Regressor
from xcfstm.engine.terms.base import Frame, LaneStates, Role, Slope, Summands, TermValues
from xcfstm.engine.terms.series import Series
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.time.smoothing import Dynamics, gaps_between, smooth_centres
from xcfstm.engine.time.temporal import Autoregressive
from xcfstm.engine.time.tuning import LIKELIHOOD_STRIDES, ParameterSpace, search

# A path is tuned over its log variance, its rho and the log of its precision factor.
_START = (-3.0, 3.0, -1.0)
_LEAST_PERSISTENCE = 2.0  # A rho of 0.76. Below it, a changing slope could not be told from noise.
_LOG_FACTOR_RANGE = (-10, 3)
_NEWTON_STEPS = 3  # For a family that is not linear.
_PRIOR_ROWS = 2  # A step's own mean is shrunk as if this many more rows said zero.


@dataclass(frozen=True, kw_only=True)
class VaryingCoefficient(Series):
    """One coefficient's departures from its mean."""

    column: int
    centre: float  # The covariate was standardised by this mean
    sd: float  # and this standard deviation.
    precision_factor: float  # What a row's precision is worth, given that near rows err alike.

    role = Role.FIXED

    def multiplier(self, design: np.ndarray) -> Any:
        return design[..., self.column] - self.centre

    @property
    def unit(self) -> float:
        return self.sd

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        mean, added = (values[targets.step_index] for values in self.at(targets.when))
        variance = self.variance[targets.when.nearest][targets.step_index]
        covariate = self.multiplier(targets.design)
        return TermValues(
            mean=mean * covariate,
            added_variance=added * covariate**2,
            slope_variance=variance * covariate**2,
            slopes={self.column: [Slope(mean, added + variance)]},
        )

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        assert self.dynamics is not None
        regressor = Regressor.from_basis(frame.basis, self.column, self.centre, self.sd)
        path = _Path(regressor, self.dynamics, self.precision_factor, states.get("fitted", 0.0))
        predictors, path = path.update(predictors)
        states["fitted"] = path.mean
        return predictors

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        return {"Varying": names[self.column]}


@dataclass(frozen=True)
class _Path:
    """A path in the engine's units, with the linear step that fit and replay share."""

    regressor: Regressor
    dynamics: Dynamics
    precision_factor: float
    mean: Any = 0.0  # (step, fit)
    variance: Any = 0.0  # (step,) In fit 0.

    def update(self, predictors: Predictors) -> tuple[Predictors, _Path]:
        """Smooth the path anew, given all else in the predictors, which already hold it."""
        problem, mean = predictors.problem, self.mean
        for _ in range(1 if problem.family.is_linear else _NEWTON_STEPS):
            sums = _sum_slopes(predictors, self.regressor)
            sums[:, 0] += sums[:, 1] * mean  # The path goes back into the residuals.
            sums *= self.precision_factor
            states = smooth_centres(sums[None], gaps_between(problem.steps), self.dynamics)[0]
            shifted = problem.map(
                _shift_chunk,
                predictors.eta,
                change=states[:, 0] - mean,
                regressor=self.regressor,
                sum_equations=predictors.sum_equations,
            )
            predictors, mean = predictors.refit(*problem.runner.split(shifted)), states[:, 0]
        return predictors, replace(self, mean=mean, variance=states[:, 1, 0])


class VaryingFit:
    """Fits the paths before the field, and again after it, when they show more sharply."""

    def __init__(self) -> None:
        self._first: list[tuple[_Path, int]] = []

    def fit(self, state: FitState) -> None:
        for column in state.options.varying:
            path = _tune(state, Regressor.of(state.start, column))
            state.predictors, path = path.update(state.predictors)
            self._first.append((path, state.predictors.turn))

    def refit(self, state: FitState) -> None:
        start = state.start
        for first, first_turn in self._first:
            state.predictors, path = first.update(state.predictors)
            regressor = path.regressor
            # How far the field moved the path shows how far it may still mislead it.
            moved = np.var(path.mean[:, 0] - first.mean[:, 0]) / start.dispersion
            mean = path.mean[:, 0].astype(float) * start.scaling.link_unit / regressor.sd
            variance = (first.variance + moved).astype(float) * start.variance_unit
            term = VaryingCoefficient(
                column=regressor.column,
                centre=regressor.mean,
                sd=regressor.sd,
                mean=mean,
                variance=variance / regressor.sd**2,
                forecaster=state.make_history(mean[:, None], [path.dynamics]),
                dynamics=path.dynamics,
                precision_factor=path.precision_factor,
                turns=[first_turn, state.predictors.turn],
            )
            state.terms.append(term)


def _tune(state: FitState, regressor: Regressor) -> _Path:
    """Find the most likely AR(1), with the noise of each step's slope estimated beside it."""
    scale = np.array([[state.start.dispersion**0.5], [1]], np.float32)
    series = _sum_slopes(state.predictors, regressor)[None, :, :, :1] / scale
    gaps = gaps_between(state.steps)
    space = ParameterSpace(Autoregressive(), has_level=False, unit=state.search.space.unit)

    def clip(points: np.ndarray) -> np.ndarray:
        temporal = space.clipped(points[:, :2])
        temporal[:, 1] = temporal[:, 1].clip(_LEAST_PERSISTENCE)
        return np.column_stack([temporal, points[:, 2].clip(*_LOG_FACTOR_RANGE)])

    def misfit(points: np.ndarray) -> np.ndarray:
        weighted = series * np.exp(points[:, 2], dtype=np.float32)
        return space.dynamics(points[:, :2]).misfit(weighted, gaps)

    point = search(misfit, np.array(_START), LIKELIHOOD_STRIDES, clip, tolerance=0.01)
    return _Path(regressor, space.dynamics(point[:2]), float(np.exp(point[2])))


def _sum_slopes(predictors: Predictors, regressor: Regressor) -> np.ndarray:
    """Return (step, 2, fit): the score and the information of each step's slope."""
    problem = predictors.problem
    parts = problem.collect(
        _sum_chunk, predictors.eta, regressor=regressor, working=problem.working
    )
    return np.concatenate(parts)


def _sum_chunk(chunk: Chunk, eta: np.ndarray, regressor: Regressor, working: Working) -> np.ndarray:
    score, weight = working(chunk, eta)
    column = regressor.evaluate(chunk)
    # A shift of the whole step must not pass for a change of slope, unless its rows are few. So
    # the step's own mean is partialled out.
    mean_sums = chunk.sum_by_step(score, weight)
    mean_sums[:, 1] += _PRIOR_ROWS * weight.mean()
    cross = chunk.sum_by_step(score, weight * column)[:, 1]
    sums = chunk.sum_by_step(score * column, weight * column**2)
    sums[:, 0] -= cross * mean_sums[:, 0] / mean_sums[:, 1]
    sums[:, 1] = np.maximum(sums[:, 1] - cross**2 / mean_sums[:, 1], 0)
    return sums


def _shift_chunk(
    chunk: Chunk,
    eta: np.ndarray,
    change: np.ndarray,
    regressor: Regressor,
    sum_equations: SumEquations,
) -> tuple[np.ndarray, NormalEquations]:
    moved = eta + chunk.spread_steps(change) * regressor.evaluate(chunk)
    return moved, sum_equations(chunk, moved)
