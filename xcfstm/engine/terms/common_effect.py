"""The common time effect: one series for all locations, which is fitted before any scale.

An extreme step, such as a year without catch, gets a level of its own outside the series. If it
were smoothed with the rest, it would set the variance for all steps, and leave the scales to be
tuned on what it had not taken.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.report import ScaleReport
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.search.confounding import find_confounded_steps
from xcfstm.engine.search.two_way import Districts, Solution, TwoWay
from xcfstm.engine.terms.base import Frame, LaneStates, Role, Summands, TermValues
from xcfstm.engine.terms.series import Series
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.time.extremes import find_extreme_steps
from xcfstm.engine.time.smoothing import Dynamics, gaps_between
from xcfstm.engine.time.temporal import Independent, Seasonal
from xcfstm.engine.time.tuning import ParameterSpace, most_likely

# An extreme step lies at least this far from its neighbours:
_LEAST_ON_LINK = 1.5  # on a log or logit scale, or else
_LEAST_IN_SD = 3.0  # in standard deviations of the rows within a step.
_LEAST_SIGNIFICANCE = 3.0  # In standard errors of its mean.

_OWN_LEVEL_VARIANCE = 25.0  # A weak prior, which keeps a step of zeros finite.
_LEAST_NOISE = 0.5  # Of the plain GLM's dispersion.
_MOST_ROUNDS = 7  # Of Newton's method.
_LONGEST_MOVE = 2.0  # In one round, on a log or logit scale.
_SETTLED = 0.3  # From this near, the smoothing itself is the last round.


@dataclass(frozen=True, kw_only=True)
class CommonEffect(Series):
    """Component 0 of the maps, whose bandwidth is infinite."""

    field_variance: float  # Of the rough field beside which it was solved. See `two_way`.

    role = Role.TIME

    def multiplier(self, design: np.ndarray) -> Any:
        return 1.0

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        mean, added = self.at(targets.when)
        return TermValues(mean[targets.step_index], added[targets.step_index])

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        assert self.dynamics is not None
        steps = predictors.problem.steps
        equations = TwoWay(predictors, Districts.cover(frame.sites, len(steps)))
        is_extreme = np.isin(steps, self.forecaster.extreme_steps)[:, None]
        own = _solve_own_levels(equations, self.field_variance, frame.dispersion)
        equations = TwoWay(equations.apply(own), equations.districts, own.effect)
        solution = equations.solve(self.dynamics, self.field_variance, is_extreme)
        states["fitted"] = solution.effect.astype(np.float32)
        return equations.settle(solution)

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        return {"Scales": "a common time effect"}


class CommonFit:
    """Finds each step's own level, which shows any season, and later smooths those levels."""

    def measure_steps(self, state: FitState) -> None:
        start = state.start
        if len(state.steps) == 1:
            return
        equations = TwoWay(state.predictors, Districts.cover(state.layout.xy, len(state.steps)))
        self._first = equations
        self._field_variance = equations.measure_field() / start.residuals.dispersion
        longest = np.inf if start.scaling.is_linear else _LONGEST_MOVE
        own = _solve_own_levels(equations, self._field_variance, start.dispersion)
        for _ in range(_MOST_ROUNDS):
            move = own.effect - equations.effect
            shorter = longest / max(np.abs(move).max(), longest) if longest < np.inf else 1.0
            effect = equations.effect + move.clip(-longest, longest)
            moved = equations.apply(own._replace(effect=effect, change=shorter * own.change))
            equations = TwoWay(moved, equations.districts, effect)
            if start.scaling.is_linear:
                break
            own = _solve_own_levels(equations, self._field_variance, start.dispersion)
            if np.abs(own.effect - effect)[:, 0].max() < _SETTLED:
                break
        self._equations, state.step_levels = equations, own.effect[:, 0]

    def smooth(self, state: FitState) -> None:
        """Add the most likely series, unless it is next to nothing."""
        before, start, steps = state.predictors, state.start, state.steps
        if len(steps) == 1:
            return
        equations, dispersion = self._equations, start.residuals.dispersion
        is_extreme = self._find_extremes(state)
        is_seasonal = state.period and not state.options.temporal
        model = Seasonal(state.period) if is_seasonal else state.search.space.model
        space = ParameterSpace(model, has_level=False, unit=state.search.space.unit)
        weight = equations.weight[:, 0] * ~is_extreme
        series = np.column_stack([weight * state.step_levels, weight])
        # The rough field is no noise in these levels, which were solved beside it.
        noise_share = max(1 - self._field_variance * start.residuals.mean_weight, _LEAST_NOISE)
        point = most_likely(series[None], gaps_between(steps), space, noise_share * dispersion)
        if not state.options.temporal:  # Levels that alternate are more likely those of two areas.
            point = np.where([name == "rho" for name in space.free], point.clip(0), point)
        dynamics = space.dynamics(point)
        solution = equations.solve(dynamics, self._field_variance, is_extreme[:, None])
        after = equations.settle(solution)

        first, effect = self._first, solution.effect[:, 0]
        state.confounded_steps = steps[find_confounded_steps(first, effect, after.beta[0], start)]
        weight = first.weight[:, 0]
        moved = effect + first.by_step[0] @ (after.beta[0] - before.beta[0]) / (weight + 1e-30)
        holds_terms_of_time = after.problem is not before.problem
        if weight @ moved**2 < dispersion and not holds_terms_of_time:
            return
        state.predictors, state.extreme_steps = after, steps[is_extreme]
        mean = effect * start.scaling.link_unit
        term = CommonEffect(
            mean=mean,
            variance=solution.variance.astype(float) * start.variance_unit,
            forecaster=state.make_history(mean[:, None], [dynamics]),
            dynamics=dynamics,
            turns=[after.turn],
            field_variance=self._field_variance,
        )
        report = ScaleReport(
            bandwidth=np.inf,
            n_centres=1,
            parameters=state.convert_parameters(space.parameters(point)),
            loss_gained=state.share_of_loss(before.loss - after.loss),
            variance=mean.var(),
            dynamics=dynamics,
        )
        state.terms.append(term)
        state.scale_reports.append(report)
        state.tried.append((np.inf, after.loss, True))

    def _find_extremes(self, state: FitState) -> np.ndarray:
        residuals, level = state.start.residuals, state.step_levels
        weight = self._first.weight[:, 0]
        least = _LEAST_ON_LINK
        if state.start.scaling.is_linear:
            within = max(residuals.total - weight @ level**2, 0)
            least = _LEAST_IN_SD * np.sqrt(within / (residuals.n_rows * residuals.mean_weight))
            # Where steps have few rows, one odd row must not pass for an extreme step.
            is_clear = weight >= _LEAST_SIGNIFICANCE**2 * residuals.mean_weight
        else:
            mean = self._first.sums[0, 0].sum(axis=1) / (weight + 1e-30)
            # The Pearson dispersion would let a few huge catches hide a year without any.
            dispersion = state.start.predictors.training_loss / residuals.n_rows
            is_clear = weight * (mean - np.median(mean)) ** 2 > _LEAST_SIGNIFICANCE**2 * dispersion
        return is_clear & find_extreme_steps(state.steps, level, state.period, least)


def _solve_own_levels(equations: TwoWay, field_variance: float, dispersion: float) -> Solution:
    """Solve for each step's level from its own rows alone."""
    weak = Dynamics.of(Independent(), {"variance": _OWN_LEVEL_VARIANCE / dispersion})
    return equations.solve(weak, field_variance)
