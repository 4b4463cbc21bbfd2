"""The linear predictor of every fit, and the passes over the chunks that refit and score it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from xcfstm.engine.compute.runner import Runner, fetch
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import (
    NormalEquations,
    Working,
    add_terms,
    sum_normal_equations,
)
from xcfstm.engine.rows.penalty import Penalty
from xcfstm.engine.rows.site_levels import SiteGroups

SumEquations = Callable[[Chunk, np.ndarray], NormalEquations]

# A fold may lack every row of a rare level, or the few that hold a spline's end. Its coefficients
# would then be arbitrary, and one wild held-out prediction would decide every scale. So each fold
# leans on the coefficients of fit 0, with this share of that fit's information.
_BORROWED_SHARE = 0.02


@dataclass(frozen=True)
class Problem:
    """What stays the same through a fit."""

    runner: Runner
    chunks: list  # Handles of each `Chunk`.
    same_sites_as: list[int]  # The first chunk with each one's sites. In a panel they share links.
    edges: np.ndarray  # Where each chunk starts among `steps`, then their number.
    steps: np.ndarray  # The occupied steps.
    family: Distribution
    damped: bool  # See `Working`.
    ridge: float
    level: np.ndarray | None  # Rows of the design, such as the average, whose x'β is to stay.
    groups: SiteGroups | None = None  # If changes are to be measured within sites.
    penalty: Penalty | None = None  # If the formula has smooth effects.

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        """Run `function` with each chunk as its first argument, and return handles."""
        return self.runner.map(function, self.chunks, *each, **shared)

    def collect(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list:
        """Do as `map` does, but return the values."""
        return fetch(self.map(function, *each, **shared))

    def penalise(self, information: np.ndarray) -> np.ndarray:
        """Add to X'WX (..., term, term) the ridge and any penalty."""
        curvature = information + self.ridge * np.eye(information.shape[-1])
        return curvature if self.penalty is None else curvature + self.penalty.matrix

    @property
    def working(self) -> Working:
        return Working(self.family, self.damped)


@dataclass(frozen=True)
class Predictors:
    """The linear predictors (eq. 2) of all fits at one stage. Each change makes a new object.

    Fit 0 uses all rows, and each other fit leaves out one fold. In a replay, each fit has a
    simulated response of its own, and all share one set of weights.
    """

    problem: Problem
    eta: list  # For each chunk, the handle of a (fit, slot) array.
    beta: np.ndarray  # (fit, term) In the engine's basis.
    information: np.ndarray | None = None  # (fit, term, term) X'WX.
    loss: float = np.inf  # The deviance of the held rows,
    training_loss: float = np.inf  # and of all rows in fit 0, if it was asked for.
    turn: int = 0  # The changes so far. A replay repeats them in this order.

    @property
    def sum_equations(self) -> SumEquations:
        """The function with which a task sums its chunk's normal equations, for `refit`."""
        # A linear family's weights never change, so X'WX is summed only once.
        is_known = self.information is not None and self.problem.family.is_linear
        working = self.problem.working
        return partial(sum_normal_equations, working=working, with_information=not is_known)

    def solve(self, equations: list[NormalEquations]) -> tuple[np.ndarray, np.ndarray]:
        """Return the change in `beta` that all chunks' normal equations ask for, and X'WX."""
        score = sum(part.score for part in equations)
        parts: list[Any] = [part.information for part in equations]
        information: Any = self.information if parts[0] is None else sum(parts)
        gradient = score - self.problem.ridge * self.beta
        if self.problem.penalty is not None:
            gradient -= self.beta @ self.problem.penalty.matrix
        curvature = self.problem.penalise(information)
        if len(curvature) == 1:  # Fits that share their weights leave no row out.
            return np.linalg.solve(curvature[0], gradient.T).T, information
        full_change = np.linalg.solve(curvature[0], gradient[0])
        borrowed = _BORROWED_SHARE * curvature[0]
        gradient += (self.beta[0] + full_change - self.beta) @ borrowed
        change = np.linalg.solve(curvature + borrowed, gradient[..., None])[..., 0]
        return change, information

    def refit(self, eta: list, equations: list[NormalEquations]) -> Predictors:
        """Take one weighted least-squares step from `eta`, and score the result.

        These are steps (iv) and (v) of the paper's algorithm.
        """
        change, information = self.solve(equations)
        level = self.problem.level
        if level is not None:
            # The best step that leaves the average of x'β alone. Otherwise the intercept takes up
            # each scale's mean, and far from the data the maps fade to a level set by chance.
            level = np.atleast_2d(level)
            direction = np.linalg.solve(self.problem.penalise(information[0]), level.T)
            change -= change @ level.T @ np.linalg.solve(level @ direction, direction.T)
        return replace(self, information=information).move(eta, change)

    def refit_freely(self, eta: list) -> Predictors:
        """Do as `refit`, but let the average of x'β move too."""
        problem = self.problem
        free = replace(self, problem=replace(problem, level=None))
        return replace(free.refit(eta, problem.collect(self.sum_equations, eta)), problem=problem)

    def move(self, eta: list, change: np.ndarray, with_training_loss: bool = False) -> Predictors:
        """Add `change` (fit, term) to the coefficients and its effect to `eta`, and score that."""
        problem = self.problem
        results = problem.map(
            _move_and_score,
            eta,
            change=change,
            family=problem.family,
            with_training_loss=with_training_loss,
        )
        moved, losses = problem.runner.split(results)
        loss, training_loss = np.sum(losses, axis=0)
        return replace(
            self,
            eta=moved,
            beta=self.beta + change,
            loss=loss,
            training_loss=training_loss,
            turn=self.turn + 1,
        )

    @cached_property
    def hidden_loss(self) -> float:
        """The deviance of the hidden rows."""
        problem = self.problem
        return sum(problem.collect(_score_holdout, self.eta, family=problem.family, hidden=True))


def sum_deviance(family: Distribution, y: np.ndarray, eta: np.ndarray, weight: np.ndarray) -> Any:
    """Sum the weighted deviance over the last axis."""
    deviance = family.deviance(y, family.mean(eta))
    deviance *= weight
    total = deviance.sum(axis=-1).astype(float)  # NumPy sums in pairs, which keeps the precision.
    return np.maximum(total, 0)  # That of a perfect fit may round to less.


def _move_and_score(
    chunk: Chunk,
    eta: np.ndarray,
    change: np.ndarray,
    family: Distribution,
    with_training_loss: bool,
) -> tuple:
    eta = add_terms(eta, chunk.design, change)
    loss = _score_holdout(chunk, eta, family, hidden=False)
    training_loss = 0.0
    if with_training_loss:
        training_loss = sum_deviance(family, chunk.response, eta[0], chunk.weight[0])
    return eta, [loss, training_loss]


def _score_holdout(chunk: Chunk, eta: np.ndarray, family: Distribution, hidden: bool) -> float:
    rows = chunk.holdout(hidden)
    return sum_deviance(family, rows.response, eta.take(rows.index), rows.loss_weight)
