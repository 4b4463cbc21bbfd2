"""The linear predictor of every path, and the passes that refit and score it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm.engine.chunks import Chunk
from xcfstm.engine.families import Distribution
from xcfstm.engine.holdout import Holdout
from xcfstm.engine.jit import kernel, reduction
from xcfstm.engine.runner import Runner, fetch

RIDGE = 1e-3  # Too weak to move an estimate, but it keeps a separated one finite.


@dataclass(frozen=True)
class Problem:
    """What stays the same through a fit."""

    runner: Runner
    chunks: list  # Handles.
    edges: np.ndarray
    steps: np.ndarray
    family: Distribution
    steady: bool
    ridge: float
    level: np.ndarray | None  # The average row of the design, if scales must not move its value.

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        return self.runner.map(function, self.chunks, *each, **shared)

    def collect(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list:
        return fetch(self.map(function, *each, **shared))

    @property
    def working(self) -> Working:
        return Working(self.family, self.steady)


@dataclass(frozen=True)
class Working:
    """Gives the weighted working residuals and the weights of a chunk, by (path, slot)."""

    family: Distribution
    steady: bool

    def __call__(self, chunk: Chunk, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.family.is_linear:
            score = chunk.response - eta
            score *= chunk.weight
            return score, chunk.weight
        score, weight = self.family.working(chunk.response, eta)
        if self.steady and self.family.link == "log":
            # Half the curvature at the observation: the same solution, without overshooting it.
            weight = np.maximum(weight + 0.5 * score, 0.5 * weight)
        score *= chunk.weight
        weight *= chunk.weight
        return score, weight


@dataclass(frozen=True)
class Paths:
    """All paths at one stage of the fit. Each change makes a new object."""

    problem: Problem
    eta: list  # Handles of (path, slot) arrays.
    beta: np.ndarray  # (path, term)
    information: np.ndarray | None = None  # X'WX of each path.
    loss: float = np.inf  # Deviance of the held rows,
    hidden_loss: float = np.inf  # of the hidden rows,
    own_loss: float = np.inf  # and of all rows in path 0, if asked for.

    def equations(self) -> dict[str, Any]:
        """Arguments for `normal_equations`. Constant weights need X'WX only once."""
        known = self.information is not None and self.problem.family.is_linear
        return {"working": self.problem.working, "square": not known}

    def newton_step(self, equations: list[tuple]) -> tuple[np.ndarray, np.ndarray]:
        score = sum(part[0] for part in equations)
        information: Any = self.information
        if equations[0][1] is not None:
            information = sum(part[1] for part in equations)
        ridge = self.problem.ridge
        damped = information + ridge * np.eye(self.beta.shape[1])
        return np.linalg.solve(damped, (score - ridge * self.beta)[..., None])[..., 0], information

    def refitted(self, eta: list, equations: list[tuple]) -> Paths:
        """Take one weighted least-squares step from `eta`, and score the result."""
        change, information = self.newton_step(equations)
        if (level := self.problem.level) is not None:
            # Else the intercept takes up each scale's mean, and maps fade to a level of chance.
            damped = information + self.problem.ridge * np.eye(len(level))
            direction = np.linalg.solve(damped, level)
            change -= direction * (change @ level / (direction @ level))[:, None]
        return replace(self, information=information).moved(eta, change)

    def moved(self, eta: list, change: np.ndarray, own: bool = False) -> Paths:
        problem = self.problem
        moved = problem.map(_move, eta, change=change, family=problem.family, own=own)
        eta, losses = problem.runner.split(moved)
        return Paths(problem, eta, self.beta + change, self.information, *np.sum(losses, axis=0))

    def watched(self, hidden: bool = False) -> np.ndarray:
        """The linear predictor of the watched rows: in their own path, and in path 0."""
        return np.hstack(self.problem.collect(_watch, self.eta, hidden=hidden)).astype(float)


def normal_equations(chunk: Chunk, eta: np.ndarray, working: Working, square: bool) -> tuple:
    score, weight = working(chunk, eta)
    return (
        _weighted_sums(chunk.design, score),
        weighted_products(chunk.design, chunk.design, weight, True) if square else None,
    )


def deviance(family: Distribution, y: np.ndarray, eta: np.ndarray, weight: np.ndarray) -> Any:
    """Summed over the last axis."""
    return np.sum(family.deviance(y, family.mean(eta)) * weight, axis=-1, dtype=float)


def _move(
    chunk: Chunk, eta: np.ndarray, change: np.ndarray, family: Distribution, own: bool
) -> tuple:
    eta = _plus_terms(eta, chunk.design, change.astype(np.float32))
    losses = [
        deviance(family, rows.response, eta.take(rows.index), rows.weight)
        for rows in (chunk.held, chunk.hidden)
    ]
    return eta, [*losses, deviance(family, chunk.response, eta[0], chunk.weight[0]) if own else 0]


def rows_of(chunk: Chunk, hidden: bool) -> Holdout:
    return chunk.hidden if hidden else chunk.held


def _watch(chunk: Chunk, eta: np.ndarray, hidden: bool) -> np.ndarray:
    rows = rows_of(chunk, hidden)
    return eta.take([rows.index[rows.watched], rows.slot[rows.watched]])


@reduction
def _weighted_sums(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    sums = np.empty((len(weight), len(design)))
    for path in range(len(weight)):
        for term in range(len(design)):
            total = 0.0
            for slot in range(weight.shape[1]):
                total += weight[path, slot] * design[term, slot]
            sums[path, term] = total
    return sums


@reduction
def weighted_products(
    terms: np.ndarray, design: np.ndarray, weight: np.ndarray, symmetric: bool
) -> np.ndarray:
    sums = np.zeros((len(weight), len(design), len(design)))
    for first in range(0, weight.shape[1], 2048):  # A block of every term stays in the cache.
        for path in range(len(weight)):
            block = weight[path, first : first + 2048]
            for i in range(len(design)):
                for j in range(i + 1 if symmetric else len(design)):
                    left, right, total = terms[i, first:], design[j, first:], 0.0
                    for slot in range(len(block)):
                        total += block[slot] * left[slot] * right[slot]
                    sums[path, i, j] += total
                    if symmetric:
                        sums[path, j, i] = sums[path, i, j]
    return sums


@kernel
def _plus_terms(eta: np.ndarray, design: np.ndarray, change: np.ndarray) -> np.ndarray:
    moved = eta.copy()
    for path in range(len(eta)):
        for term in range(len(design)):
            factor = change[path, term]
            for slot in range(eta.shape[1]):
                moved[path, slot] += factor * design[term, slot]
    return moved
