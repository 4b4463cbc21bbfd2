"""The plain GLM that every fit starts from, and what it reveals about the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import sum_normal_equations
from xcfstm.engine.rows.predictors import Predictors, Problem

_MOST_ITERATIONS = 40
_MOST_HALVINGS = 8
_LONGEST_STEP = 2  # On the link scale, beyond the distance that the fit has already come.
_CONVERGED = 1e-4  # The length of a step, on the link scale.
_ROUNDING = 1e-5  # The share by which single floats may raise a deviance that has not risen.

_CERTAIN = 5e-6  # A mean this near a bound of the response counts as on it.
_UNBOUNDED = 50  # Ridges. With less information, the ridge is what holds a coefficient.

_MOST_OUTLIERS = 50
_ROWS_PER_OUTLIER = 100  # More frequent values are a part of the distribution.
_FEWEST_ROWS = 20  # Among fewer, nothing is called an outlier.


def fit_glm(
    problem: Problem, n_fits: int, n_terms: int, start: Predictors | None = None
) -> Predictors:
    """Run Fisher scoring in every fit, with the step halved while the deviance rises."""
    undamped = replace(problem, damped=False)
    is_linear = problem.family.is_linear
    start = start or Predictors(undamped, undamped.map(_start_fits), np.zeros((n_fits, n_terms)))
    predictors = replace(start, problem=undamped)
    for _ in range(1 if is_linear else _MOST_ITERATIONS):
        equations = undamped.collect(
            sum_normal_equations, predictors.eta, working=undamped.working, with_information=True
        )
        change, information = predictors.solve(equations)
        predictors = replace(predictors, information=information)
        length = np.linalg.norm(change, axis=1, keepdims=True)
        if not is_linear:
            longest = _LONGEST_STEP + np.linalg.norm(predictors.beta, axis=1, keepdims=True)
            change /= np.maximum(length / longest, 1)
        for _ in range(_MOST_HALVINGS):
            trial = predictors.move(predictors.eta, change, with_training_loss=True)
            if is_linear or _penalise_loss(trial) <= _penalise_loss(predictors) * (1 + _ROUNDING):
                break
            change /= 2
        predictors = trial
        if length.max() < _CONVERGED:
            break
    return replace(predictors, problem=problem)


def _penalise_loss(predictors: Predictors) -> float:
    penalty, beta = predictors.problem.penalty, predictors.beta[0]
    return predictors.training_loss + (0.0 if penalty is None else beta @ penalty.matrix @ beta)


def _start_fits(chunk: Chunk) -> np.ndarray:
    return np.tile(chunk.start, (len(chunk.weight), 1))


def find_separated_directions(predictors: Predictors) -> np.ndarray | None:
    """Find directions (term, n) in which only the ridge bounds the coefficients, if any."""
    problem = predictors.problem
    if problem.family.is_linear:
        return None
    information = sum(problem.collect(_sum_information, predictors.eta, family=problem.family))
    rounding = 1e-12 * np.linalg.norm(information, 2)
    if problem.penalty is not None:
        information = information + problem.penalty.matrix
    values, vectors = np.linalg.eigh(information)
    unbounded = values < _UNBOUNDED * problem.ridge + rounding
    return vectors[:, unbounded] if unbounded.any() else None


def _sum_information(chunk: Chunk, eta: np.ndarray, family: Distribution) -> np.ndarray:
    """Sum X'WX without the rows predicted for certain, which only clipping leaves any weight."""
    y = chunk.response
    is_certain = (family.variance(y) == 0) & (np.abs(y - family.mean(eta[0])) < _CERTAIN)
    _, working_weight = family.working(y, eta[0])
    weight = np.where(is_certain, 0, working_weight * chunk.weight[0])
    return (chunk.design * weight.astype(float)) @ chunk.design.T


@dataclass(frozen=True)
class Residuals:
    """The Pearson residuals of fit 0, summarised."""

    n_rows: int
    total: float  # Of their squares.
    mean_weight: float  # Of the working weights.
    largest: np.ndarray  # The largest squares, descending,
    position: np.ndarray  # and where their rows are in the user's frame.

    @classmethod
    def of(cls, predictors: Predictors) -> Residuals:
        problem = predictors.problem
        parts = problem.collect(_summarise_residuals, predictors.eta, family=problem.family)
        sums, largest, positions = zip(*parts, strict=True)
        n_rows, total, weight = np.sum(sums, axis=0)
        squares, position = np.concatenate(largest), np.concatenate(positions)
        order = np.argsort(-squares, kind="stable")[: _MOST_OUTLIERS + 1]
        return cls(
            n_rows=int(n_rows),
            total=total,
            mean_weight=weight / n_rows,
            largest=squares[order],
            position=position[order],
        )

    @property
    def dispersion(self) -> float:
        """The σ² of eq. 3."""
        return max(self.total / self.n_rows, 1e-12 * self.mean_weight)

    @property
    def noise(self) -> float:
        """The variance of a working residual of the usual weight."""
        return self.dispersion / self.mean_weight

    def find_outliers(self, gap: float, least: float) -> np.ndarray:
        """Find the positions of a few rows `gap` times beyond all others, and `least` sd out."""
        most = 0
        if self.n_rows >= _FEWEST_ROWS:
            most = min(self.n_rows // _ROWS_PER_OUTLIER + 1, len(self.largest) - 1)
        top = self.largest[:most]
        next_largest = self.largest[1 : most + 1]
        mean_of_rest = (self.total - np.cumsum(top)) / (self.n_rows - np.arange(1, most + 1))
        apart = np.flatnonzero((top > gap**2 * next_largest) & (top > least**2 * mean_of_rest))
        n_outliers = apart[-1] + 1 if len(apart) else 0
        return self.position[:n_outliers]


def _summarise_residuals(chunk: Chunk, eta: np.ndarray, family: Distribution) -> tuple:
    """Sum the rows, their squares and their weights. Give the largest squares, and where."""
    score, weight = family.working(chunk.response, eta[0])
    squares = chunk.weight[0] * score.astype(float) ** 2 / weight
    n_kept = min(_MOST_OUTLIERS + 1, len(squares))
    top = np.argpartition(squares, -n_kept)[-n_kept:]
    sums = (
        np.count_nonzero(chunk.weight[0]),
        squares.sum(),
        np.sum(weight * chunk.weight[0], dtype=float),
    )
    return sums, squares[top], chunk.position[top]
