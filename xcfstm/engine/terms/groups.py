"""The groups' effects, `(1 | g)`: a shrunken number for each level, such as a vessel or a street.

They are fitted twice. Before the field they are found beside a free level for each step and a free
plane for each patch of neighbours, so that they take nothing that belongs to a time or a place,
which a map would then lack. After the field they take what it left.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.compute.hashing import normal_vectors
from xcfstm.engine.compute.runner import fetch
from xcfstm.engine.evaluation.lanes import SlotRows
from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.mixed_model import LevelEquations, Patches, sum_level_equations, sum_levels
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.terms.base import (
    Frame,
    LaneStates,
    Role,
    Simulation,
    Stream,
    Summands,
    Term,
    TermValues,
    find_term,
)
from xcfstm.engine.terms.coefficients import Coefficients
from xcfstm.engine.terms.state import FitState

_PATCH_ROWS = 16
_PATCH_SITES = 8
_MOST_PATCHES = 200_000
_FREE = 1e-4  # The penalty on a step or a patch, in rows of the usual weight.
_VARIANCE_ROUNDS = 3  # The effects and their variances are estimated in turn.
_SCHALL_ROUNDS = 40
_LEAST_RATIO = 1e-8  # Of a group's variance, to the noise of a row.
_NEWTON_ROUNDS = 6
_LONGEST_MOVE = 1.0  # In one round, on a log or logit scale.
_SETTLED = 0.05


@dataclass(frozen=True)
class GroupEffects(Term):
    """Arrays by level hold the levels of all groups, end to end, on the user's link scale."""

    column: int  # A design holds its rows' levels from this column on, as -1 for none.
    sizes: np.ndarray  # (group,) The number of levels.
    sd: np.ndarray  # (group,)
    estimate: np.ndarray
    variance: np.ndarray  # Of its error, where the other terms make up for what they share.
    se: np.ndarray  # Of the estimate by itself.
    rows: np.ndarray
    mean_variance: np.ndarray  # (group,) Of the mean over all levels that there could be.
    penalties: np.ndarray  # (turn, group) The noise over the group's variance.
    n_patches: int
    link_unit: float
    turns: Sequence[float]

    role = Role.FIXED

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        levels = self._read_levels(targets.design)
        is_new = levels < 0
        return TermValues(
            mean=np.where(is_new, 0, self.estimate[levels]).sum(axis=-1),
            level_variance=np.where(is_new, self.mean_variance, self.variance[levels]).sum(axis=-1),
            new_level_variance=is_new @ self.sd**2,
        )

    def find_means(self) -> np.ndarray:
        """Average each group's effect over the fitted rows that have a level of it."""
        starts = np.cumsum(self.sizes) - self.sizes
        total, rows = np.add.reduceat([self.rows * self.estimate, self.rows], starts, axis=1)
        return total / np.maximum(rows, 1)

    def _read_levels(self, design: np.ndarray) -> np.ndarray:
        if design.shape[-1] == self.column:
            return np.full((*design.shape[:-1], len(self.sizes)), -1)
        return np.nan_to_num(design[..., self.column :], nan=-1).astype(np.intp)

    def simulate(self, simulation: Simulation) -> LaneStates:
        keys = simulation.key_of(Stream.LEVELS, np.arange(len(self.estimate) + 1))
        sd = np.append(np.repeat(self.sd, self.sizes), 0) / self.link_unit
        truth = normal_vectors(keys) * sd.astype(np.float32)[:, None]
        simulation.response[:] += truth[self._read_levels(simulation.rows.design)].sum(axis=1)
        return {"truth": truth}

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        patch = None if part else Patches.of(frame.sites, self.n_patches)
        equations = LevelEquations.total(_sum_equations(predictors, 0, self.sizes, patch))
        effect = states["fitted"][:-1].T if part else np.zeros((len(predictors.beta), len(self.se)))
        penalty = _spread_penalties(equations, self.penalties[part], self.sizes)
        change = np.array(
            [
                equations.solve(penalty, _pad(own, len(penalty)), lane)[: len(own)]
                for lane, own in enumerate(effect)
            ]
        )
        states["fitted"] = np.pad((effect + change).T, [(0, 1), (0, 0)]).astype(np.float32)
        return _apply(predictors, change)

    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        levels = self._read_levels(rows.design)
        for own, error in zip(states, errors, strict=True):
            error += (own["truth"][levels] - own["fitted"][levels]).sum(axis=1)


class _Estimate(NamedTuple):
    """What the fit on all rows says of the groups' variances, in the engine's units."""

    penalties: np.ndarray  # (group,)
    noise: float  # Of a row of weight 1.
    own_share: np.ndarray  # (level,) Of its weight. See `find_own_weight`.
    rows: np.ndarray  # (level,)
    covariance: np.ndarray  # (term, term) What the groups add to that of the coefficients.


class GroupFit:
    """Fits the groups before the field and after it, and then makes their term."""

    def __init__(self, state: FitState) -> None:
        self._sizes = np.array(state.options.group_sizes, int)
        self._effect = np.zeros((state.split.n_fits, self._sizes.sum()))
        self._weight = np.zeros_like(self._effect)
        self._estimates: list[_Estimate] = []
        self._turns: list[int] = []
        most = min(state.search.n_rows // _PATCH_ROWS, len(state.layout.xy) // _PATCH_SITES)
        self._n_patches = int(np.clip(most, 1, _MOST_PATCHES))

    def fit(self, state: FitState) -> None:
        """Solve for the levels in every fit, by Newton's method unless the family is linear."""
        if not len(self._sizes):
            return
        patch = None if self._turns else Patches.of(state.layout.xy, self._n_patches)
        is_linear, runner = state.start.scaling.is_linear, state.predictors.problem.runner
        for _ in range(_NEWTON_ROUNDS):
            change, estimate = np.empty_like(self._effect), None
            for fit, effect in enumerate(self._effect):
                parts = _sum_equations(state.predictors, fit, self._sizes, patch)
                solved = runner.submit(_solve, parts, self._sizes, effect, estimate)
                ((change[fit], self._weight[fit], estimate),) = fetch([solved])
            if not is_linear:
                change = change.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
            self._effect = self._effect + change
            state.predictors = _apply(state.predictors, change)
            if is_linear or np.average(change[0] ** 2, weights=self._weight[0]) < _SETTLED**2:
                break
        assert estimate is not None
        self._estimates.append(estimate)
        self._turns.append(state.predictors.turn)
        state.level_effects = self._effect
        precision = self._weight + np.repeat(estimate.penalties, self._sizes)
        state.level_variances = estimate.noise * state.start.scaling.link_unit**2 / precision

    def add_term(self, state: FitState) -> None:
        """Add the term, and widen the errors of coefficients that differ mostly between levels."""
        if state.level_variances is None:
            return
        scaling, sizes = state.start.scaling, self._sizes
        first, last = self._estimates
        noise, weight = last.noise * scaling.link_unit**2, self._weight[0]
        penalty = np.repeat(last.penalties, sizes)
        n_known = np.add.reduceat(weight / (weight + penalty), np.cumsum(sizes) - sizes)
        mean_variance = noise / last.penalties / np.maximum(n_known, 1)
        # Only the first turn saw what a level shares with its steps and its neighbours.
        shrinkage = penalty / (weight * first.own_share + penalty)
        of_mean = (1 - shrinkage) ** 2 * np.repeat(mean_variance, sizes)
        term = GroupEffects(
            column=len(scaling.basis),
            sizes=sizes,
            sd=np.sqrt(noise / last.penalties),
            estimate=scaling.link_unit * self._effect[0],
            variance=state.level_variances[0],
            se=np.sqrt(shrinkage * noise / penalty + of_mean),
            rows=last.rows,
            mean_variance=mean_variance,
            penalties=np.array([first.penalties, last.penalties]),
            n_patches=self._n_patches,
            link_unit=scaling.link_unit,
            turns=self._turns,
        )
        before = find_term(state.terms, Coefficients)
        added = scaling.link_unit**2 * scaling.basis @ last.covariance @ scaling.basis.T
        wider = replace(before, covariance=before.covariance + added)
        state.terms = [wider if own is before else own for own in state.terms] + [term]


def _sum_equations(
    predictors: Predictors, fit: int, sizes: np.ndarray, patch: Patches | None
) -> list:
    problem = predictors.problem
    return problem.map(
        sum_level_equations,
        predictors.eta,
        fit=fit,
        family=problem.family,
        n_levels=int(sizes.sum()),
        patch=patch,
        n_steps=len(problem.steps),
    )


def _apply(predictors: Predictors, change: np.ndarray) -> Predictors:
    """Move the levels, and let the coefficients follow, the intercept among them."""
    eta = predictors.problem.map(_add_levels, predictors.eta, change=change)
    return predictors.refit_freely(eta)


def _add_levels(chunk: Chunk, eta: np.ndarray, change: np.ndarray) -> np.ndarray:
    return eta + sum_levels(chunk, change)


def _pad(values: np.ndarray, size: int, value: float = 0.0) -> np.ndarray:
    return np.pad(values, (0, size - len(values)), constant_values=value)


def _spread_penalties(
    equations: LevelEquations, penalties: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Give the penalty of each level, and of any steps and patches after them."""
    free = _FREE * equations.mean_weight
    return _pad(np.repeat(penalties, sizes), len(equations.rows), free)


def _solve(
    parts: list[LevelEquations], sizes: np.ndarray, effect: np.ndarray, estimate: _Estimate | None
) -> tuple[np.ndarray, np.ndarray, _Estimate]:
    """Give one fit's change and weight by level. The variances are estimated unless given."""
    equations, n_levels = LevelEquations.total(parts), len(effect)
    effect = _pad(effect, len(equations.rows))
    guess = None
    if estimate is None:
        estimate, guess = _estimate_variances(equations, sizes, effect)
    penalty = _spread_penalties(equations, estimate.penalties, sizes)
    change = equations.solve(penalty, effect, guess=guess)
    return change[:n_levels], equations.weight[:n_levels], estimate


def _estimate_variances(
    equations: LevelEquations, sizes: np.ndarray, effect: np.ndarray
) -> tuple[_Estimate, Any]:
    """Also give the last change that was solved for, from which the next solution is near."""
    n_levels, weight = sizes.sum(), equations.weight
    groups = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    n_fixed = np.count_nonzero(equations.rows[n_levels:]) + len(equations.information)
    penalties, change = np.full(len(sizes), equations.mean_weight), None
    for _ in range(_VARIANCE_ROUNDS):
        penalty = _spread_penalties(equations, penalties, sizes)
        change = equations.solve(penalty, effect, guess=change)
        score, squares = equations.after(change)
        moved = effect + change
        noise = (squares + penalty @ moved**2) / max(equations.n_rows - n_fixed, 1)
        noise = max(noise, 1e-12 * equations.mean_weight)
        own = equations.find_own_weight(penalty, [*groups, *equations.free_factors])
        score += own * moved  # As it would be if that one level had no effect.
        penalties = np.array([_fit_penalty(score[g], own[g], noise, weight[g]) for g in groups])
    share = own[:n_levels] / np.maximum(weight[:n_levels], 1e-300)
    covariance = sum(map(equations.find_added_covariance, groups, penalties))
    return _Estimate(penalties, noise, share, equations.rows[:n_levels], noise * covariance), change


def _fit_penalty(score: np.ndarray, own: np.ndarray, noise: float, weight: np.ndarray) -> float:
    """Find the noise over a group's variance by Schall's iteration, with the other effects held."""
    n_levels = max(int(np.count_nonzero(weight)), 2)
    usual = penalty = max(weight.sum() / n_levels, 1e-300)
    for _ in range(_SCHALL_ROUNDS):
        precision = own + penalty
        # The intercept takes the place of one level.
        freedom = np.sum(own / precision) * (1 - 1 / n_levels)
        variance = np.sum((score / precision) ** 2) / max(freedom, 1e-300)
        penalty = noise / max(variance, _LEAST_RATIO * noise / usual)
    return penalty
