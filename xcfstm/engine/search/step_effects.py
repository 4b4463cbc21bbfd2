"""Effects that depend on the step alone: the common time effect, and varying coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.chunks import Chunk
from xcfstm.engine.local_sums import gather
from xcfstm.engine.neighbours import Neighbours
from xcfstm.engine.paths import Paths, Working, normal_equations
from xcfstm.engine.smoothing import Dynamics, gaps_between, smooth_centres
from xcfstm.engine.temporal import Autoregressive
from xcfstm.engine.tuning import LIKELIHOOD_STRIDES, Space, search


@dataclass(frozen=True)
class Regressor:
    """A column of the user's design, standardised, as a mix of the engine's columns."""

    term: int
    mix: np.ndarray
    mean: float
    sd: float

    def of(self, chunk: Chunk) -> np.ndarray:
        column = np.einsum("p,pn->n", self.mix, chunk.design)
        return ((column - self.mean) / self.sd).astype(np.float32)


@dataclass(frozen=True)
class StepEffect:
    regressor: Regressor | None  # None for the common effect.
    dynamics: Dynamics
    parameters: dict[str, float]
    trust: float  # What a row's precision is worth, given that near rows err alike.
    mean: np.ndarray  # (step, path)
    variance: np.ndarray  # (step,) in path 0.


def step_sums(paths: Paths, regressor: Regressor | None) -> np.ndarray:
    """Weighted residuals and weights, summed by (step, 2, path)."""
    problem = paths.problem
    parts = problem.collect(_sums, paths.eta, regressor=regressor, working=problem.working)
    return np.concatenate(parts)


def _sums(
    chunk: Chunk, eta: np.ndarray, regressor: Regressor | None, working: Working
) -> np.ndarray:
    score, weight = working(chunk, eta)
    everyone = Neighbours.own(np.zeros(len(chunk.site)))

    def by_step(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return gather(chunk.runs, everyone, first, second, 1, chunk.n_steps)[0]

    plain = by_step(score, weight)
    if regressor is None:
        return plain
    # A shift of the whole step must not pass for a change of slope, unless its rows are few.
    column = regressor.of(chunk)
    plain[:, 1] += 2 * weight.mean()
    cross = by_step(score, weight * column)[:, 1:]
    sums = by_step(score * column, weight * column**2)
    sums[:, 0] -= cross[:, 0] * plain[:, 0] / plain[:, 1]
    sums[:, 1] = np.maximum(sums[:, 1] - cross[:, 0] ** 2 / plain[:, 1], 0)
    return sums


def new_effect(
    paths: Paths, regressor: Regressor | None, space: Space, point: np.ndarray, trust: float = 1.0
) -> StepEffect:
    values = space.parameters(point)
    mean = np.zeros((len(paths.problem.steps), len(paths.beta)), np.float32)
    return StepEffect(regressor, space.dynamics(point), values, trust, mean, mean[:, 0])


def new_varying_effect(
    paths: Paths, regressor: Regressor, unit: float, dispersion: float
) -> StepEffect:
    """A smooth path, with the noise of each step's slope estimated beside it."""
    series = step_sums(paths, regressor)[None, :, :, :1] / np.array([[dispersion**0.5], [1]], "f4")
    gaps, space = gaps_between(paths.problem.steps), Space(Autoregressive(), False, unit)

    def clip(points: np.ndarray) -> np.ndarray:
        points = np.column_stack([space.clipped(points[:, :2]), points[:, 2].clip(-10, 3)])
        points[:, 1] = points[:, 1].clip(2.0)  # Below this a path could not be told from noise.
        return points

    def misfit(points: np.ndarray) -> np.ndarray:
        trusted = series * np.exp(points[:, 2], dtype=np.float32)
        return space.dynamics(points[:, :2]).misfit(trusted, gaps)

    point = search(misfit, np.array([-3.0, 3.0, -1.0]), LIKELIHOOD_STRIDES, clip, 0.01)
    return new_effect(paths, regressor, space, point[:2], float(np.exp(point[2])))


def updated(paths: Paths, effect: StepEffect) -> tuple[Paths, StepEffect]:
    """Smooth the effect anew, given all else in the predictor."""
    problem = paths.problem
    for _ in range(1 if problem.family.is_linear else 3):
        sums = step_sums(paths, effect.regressor)
        sums[:, 0] += sums[:, 1] * effect.mean
        sums *= effect.trust
        states = smooth_centres(sums[None], gaps_between(problem.steps), effect.dynamics)[0]
        mean = states[:, 0]
        shifted = problem.map(
            _shift,
            paths.eta,
            by=mean - effect.mean,
            regressor=effect.regressor,
            **paths.equations(),
        )
        paths = paths.refitted(*problem.runner.split(shifted))
        effect = replace(effect, mean=mean, variance=states[:, 1, 0])
    return paths, effect


def _shift(
    chunk: Chunk,
    eta: np.ndarray,
    by: np.ndarray,
    regressor: Regressor | None,
    working: Working,
    square: bool,
) -> tuple:
    moved = by[chunk.steps].T.take(chunk.step, axis=1)
    if regressor is not None:
        moved *= regressor.of(chunk)
    moved += eta
    return moved, normal_equations(chunk, moved, working, square)
