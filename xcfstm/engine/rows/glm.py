"""The plain GLM that every fit starts from, and what it reveals about the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.chunks import Chunk
from xcfstm.engine.families import Distribution
from xcfstm.engine.paths import Paths, Problem, normal_equations

_MOST_SUSPECTS = 50
_CERTAIN = 5e-6  # A mean this near a bound of the response counts as on it.


def fit_glm(problem: Problem, n_paths: int, n_terms: int) -> Paths:
    """Fisher scoring in every path, with the step halved while the deviance rises."""
    plain = replace(problem, steady=False)
    beta = np.zeros((n_paths, n_terms))
    paths = Paths(plain, plain.map(_start), beta)
    for _ in range(1 if problem.family.is_linear else 40):
        equations = plain.collect(normal_equations, paths.eta, **paths.equations())
        change, information = paths.newton_step(equations)
        paths = replace(paths, information=information)
        size = np.linalg.norm(change, axis=1, keepdims=True)
        if not problem.family.is_linear:
            change /= np.maximum(size / (2 + np.linalg.norm(paths.beta, axis=1)[:, None]), 1)
        for _ in range(8):
            trial = paths.moved(paths.eta, change, own=True)
            if trial.own_loss <= paths.own_loss * (1 + 1e-5):
                break
            change /= 2
        paths = trial
        if size.max() < 1e-4:
            break
    return replace(paths, problem=problem)


def _start(chunk: Chunk) -> np.ndarray:
    return np.tile(chunk.start, (len(chunk.weight), 1))


def separated_direction(paths: Paths) -> np.ndarray | None:
    """Coefficients along which the data set no bound, so that only the ridge does."""
    problem = paths.problem
    if problem.family.is_linear:
        return None
    information = sum(problem.collect(_information, paths.eta, family=problem.family))
    values, vectors = np.linalg.eigh(information)
    unbounded = values < 50 * problem.ridge + 1e-12 * values[-1]
    return vectors[:, unbounded] if unbounded.any() else None


def _information(chunk: Chunk, eta: np.ndarray, family: Distribution) -> np.ndarray:
    """X'WX without the rows predicted for certain, which only clipping leaves any weight."""
    y, mean = chunk.response, family.mean(eta[0])
    certain = (family.variance(y) == 0) & (np.abs(y - mean) < _CERTAIN)
    weight = np.where(certain, 0, family.working(y, eta[0])[1] * chunk.weight[0])
    return np.einsum("in,jn->ij", chunk.design * weight.astype(float), chunk.design)


@dataclass(frozen=True)
class Residuals:
    """The Pearson residuals of path 0, summarised."""

    n_rows: int
    total: float  # Of their squares.
    mean_weight: float  # Of the working weights.
    largest: np.ndarray  # Squares, descending.
    position: np.ndarray

    @classmethod
    def of(cls, paths: Paths) -> Residuals:
        parts = paths.problem.collect(_residuals, paths.eta, family=paths.problem.family)
        n_rows, total, weight = np.sum([part[0] for part in parts], axis=0)
        squares, position = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
        order = np.argsort(-squares, kind="stable")[: _MOST_SUSPECTS + 1]
        return cls(int(n_rows), total, weight / n_rows, squares[order], position[order])

    @property
    def dispersion(self) -> float:
        return max(self.total / self.n_rows, 1e-12 * self.mean_weight)

    @property
    def noise(self) -> float:
        """Variance of a working residual of the usual weight."""
        return self.dispersion / self.mean_weight

    def wild(self, gap: float, least: float) -> np.ndarray:
        """Positions of the few rows `gap` times beyond all others and `least` sd from the fit."""
        most = min(self.n_rows // 100 + 1, len(self.largest) - 1) if self.n_rows >= 20 else 0
        top, below = self.largest[:most], self.largest[1 : most + 1]
        others = (self.total - np.cumsum(top)) / (self.n_rows - np.arange(1, most + 1))
        apart = np.flatnonzero((top > gap**2 * below) & (top > least**2 * others))
        return self.position[: apart[-1] + 1 if len(apart) else 0]


def _residuals(chunk: Chunk, eta: np.ndarray, family: Distribution) -> tuple:
    score, weight = family.working(chunk.response, eta[0])
    squares = chunk.weight[0] * score.astype(float) ** 2 / weight
    kept = min(_MOST_SUSPECTS + 1, len(squares))
    top = np.argpartition(squares, -kept)[-kept:]
    totals = (
        np.count_nonzero(chunk.weight[0]),
        squares.sum(),
        np.sum(weight * chunk.weight[0], dtype=float),
    )
    return totals, squares[top], chunk.position[top]
