"""Effects that depend on the step alone: the common time effect, and time-varying coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import NormalEquations, Working
from xcfstm.engine.rows.predictors import Predictors, SumEquations
from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.space.local_sums import gather
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.time.smoothing import Dynamics, gaps_between, smooth_centres
from xcfstm.engine.time.temporal import Autoregressive
from xcfstm.engine.time.tuning import LIKELIHOOD_STRIDES, Space, search

_NEWTON_STEPS = 3  # For a family that is not linear.
_PRIOR_ROWS = 2  # A step's own mean is shrunk as if this many more rows said zero.

# A varying coefficient is tuned over its log variance, its rho (as `Space` has it) and log trust.
_VARYING_START = (-3.0, 3.0, -1.0)
_LEAST_PERSISTENCE = 2.0  # A rho of 0.76. Below it, a changing slope could not be told from noise.
_LOG_TRUST_RANGE = (-10, 3)


@dataclass(frozen=True)
class Regressor:
    """A column of the user's design, standardised."""

    term: int
    mix: np.ndarray  # The column as a combination of the engine's columns.
    mean: float
    sd: float

    @classmethod
    def for_term(cls, start: Start, term: int) -> Regressor:
        column = start.validation.design[:, term]
        mix = np.linalg.inv(start.scaling.basis)[:, term]
        sd = max(column.std(), 1e-6 * np.linalg.norm(mix))
        return cls(term=term, mix=mix, mean=float(column.mean()), sd=float(sd))

    def evaluate(self, chunk: Chunk) -> np.ndarray:
        """Return the standardised column, by slot."""
        column = np.einsum("p,pn->n", self.mix, chunk.design)
        return ((column - self.mean) / self.sd).astype(np.float32)


@dataclass(frozen=True)
class StepEffect:
    """A smoothed series over the occupied steps, in the engine's units."""

    regressor: Regressor | None  # What the series multiplies. None for the common effect.
    dynamics: Dynamics
    parameters: dict[str, float]
    trust: float  # What a row's precision is worth, given that near rows err alike.
    mean: np.ndarray  # (step, fit)
    variance: np.ndarray  # (step,) In fit 0.
    is_extreme: np.ndarray  # (step,) These steps keep their mean, and say nothing of the others.


def sum_by_step(
    predictors: Predictors, regressor: Regressor | None = None, shift: np.ndarray | None = None
) -> np.ndarray:
    """Return (step, 2, fit): the score and the information of each step's mean, or its slope.

    They are taken as if `shift` (step, fit) had been added to the predictors.
    """
    problem = predictors.problem
    parts = problem.collect(
        _sum_chunk_by_step,
        predictors.eta,
        regressor=regressor,
        shift=shift,
        working=problem.working,
    )
    return np.concatenate(parts)


def _sum_chunk_by_step(
    chunk: Chunk,
    eta: np.ndarray,
    regressor: Regressor | None,
    shift: np.ndarray | None,
    working: Working,
) -> np.ndarray:
    if shift is not None:
        eta = eta + _spread_steps(chunk, shift)
    score, weight = working(chunk, eta)
    one_centre = Neighbours.own(np.zeros(len(chunk.site)))

    def sum_pair(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return gather(chunk.runs, one_centre, first, second, 1, chunk.n_steps)[0]

    mean_sums = sum_pair(score, weight)
    if regressor is None:
        return mean_sums
    # A shift of the whole step must not pass for a change of slope, unless its rows are few. So
    # the step's own mean is partialled out.
    column = regressor.evaluate(chunk)
    mean_sums[:, 1] += _PRIOR_ROWS * weight.mean()
    cross = sum_pair(score, weight * column)[:, 1]
    sums = sum_pair(score * column, weight * column**2)
    sums[:, 0] -= cross * mean_sums[:, 0] / mean_sums[:, 1]
    sums[:, 1] = np.maximum(sums[:, 1] - cross**2 / mean_sums[:, 1], 0)
    return sums


def fit_varying_effect(
    predictors: Predictors, regressor: Regressor, unit: float, dispersion: float
) -> tuple[Predictors, StepEffect]:
    """Let a coefficient follow an AR(1), with the noise of each step's slope estimated beside it.

    `unit` is the variance of one row's noise, as `Space` has it.
    """
    scale = np.array([[dispersion**0.5], [1]], np.float32)
    series = sum_by_step(predictors, regressor)[None, :, :, :1] / scale
    gaps = gaps_between(predictors.problem.steps)
    space = Space(Autoregressive(), has_level=False, unit=unit)

    def clip(points: np.ndarray) -> np.ndarray:
        temporal = space.clipped(points[:, :2])
        temporal[:, 1] = temporal[:, 1].clip(_LEAST_PERSISTENCE)
        return np.column_stack([temporal, points[:, 2].clip(*_LOG_TRUST_RANGE)])

    def misfit(points: np.ndarray) -> np.ndarray:
        trusted = series * np.exp(points[:, 2], dtype=np.float32)
        return space.dynamics(points[:, :2]).misfit(trusted, gaps)

    point = search(misfit, np.array(_VARYING_START), LIKELIHOOD_STRIDES, clip, tolerance=0.01)
    effect = start_effect(predictors, regressor, space, point[:2], trust=float(np.exp(point[2])))
    return update_effect(predictors, effect)


def start_effect(
    predictors: Predictors,
    regressor: Regressor | None,
    space: Space,
    point: np.ndarray,
    trust: float = 1.0,
) -> StepEffect:
    """Make an effect that is zero at every step."""
    mean = np.zeros((len(predictors.problem.steps), len(predictors.beta)), np.float32)
    return StepEffect(
        regressor=regressor,
        dynamics=space.dynamics(point),
        parameters=space.parameters(point),
        trust=trust,
        mean=mean,
        variance=mean[:, 0],
        is_extreme=np.zeros(len(mean), bool),
    )


def update_effect(predictors: Predictors, effect: StepEffect) -> tuple[Predictors, StepEffect]:
    """Smooth anew an effect that the predictors already hold, given all else in them."""
    problem = predictors.problem
    gaps = gaps_between(problem.steps)
    for _ in range(1 if problem.family.is_linear else _NEWTON_STEPS):
        sums = sum_by_step(predictors, effect.regressor)
        sums[:, 0] += sums[:, 1] * effect.mean  # The effect goes back into the residuals.
        sums *= effect.trust
        sums[effect.is_extreme] = 0
        states = smooth_centres(sums[None], gaps, effect.dynamics)[0]
        mean = np.where(effect.is_extreme[:, None], effect.mean, states[:, 0])
        predictors, effect = set_effect(predictors, effect, mean)
        effect = replace(effect, variance=states[:, 1, 0])
    return predictors, effect


def set_effect(
    predictors: Predictors, effect: StepEffect, mean: np.ndarray
) -> tuple[Predictors, StepEffect]:
    """Give an effect that the predictors hold a new `mean` (step, fit), and refit."""
    problem = predictors.problem
    shifted = problem.map(
        _shift_chunk,
        predictors.eta,
        change=mean - effect.mean,
        regressor=effect.regressor,
        sum_equations=predictors.sum_equations,
    )
    eta, equations = problem.runner.split(shifted)
    return predictors.refit(eta, equations), replace(effect, mean=mean)


def _spread_steps(chunk: Chunk, by_step: np.ndarray) -> np.ndarray:
    """Turn (step, fit), for all occupied steps, into (fit, slot)."""
    return by_step[chunk.steps].T.take(chunk.step, axis=1)


def _shift_chunk(
    chunk: Chunk,
    eta: np.ndarray,
    change: np.ndarray,
    regressor: Regressor | None,
    sum_equations: SumEquations,
) -> tuple[np.ndarray, NormalEquations]:
    moved = _spread_steps(chunk, change)
    if regressor is not None:
        moved *= regressor.evaluate(chunk)
    moved += eta
    return moved, sum_equations(chunk, moved)
