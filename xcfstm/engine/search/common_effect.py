"""The common time effect: one series for all locations, which is fitted before any scale.

An extreme step, such as a year without catch, gets a level of its own outside the series. If it
were smoothed with the rest, it would set the variance for all steps, and leave the scales to be
tuned on what it had not taken.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.search.step_effects import (
    StepEffect,
    set_effect,
    start_effect,
    sum_by_step,
    update_effect,
)
from xcfstm.engine.time.extremes import find_extreme_steps
from xcfstm.engine.time.smoothing import gaps_between
from xcfstm.engine.time.tuning import Space, most_likely

# An extreme step lies at least this far from its neighbours:
_LEAST_ON_LINK = 1.5  # on a log or logit scale, or else
_LEAST_IN_SD = 3.0  # in standard deviations of the rows within a step.

# On a log or logit scale, a step's working residual must be this large, and this many standard
# errors, for its own level to be worth finding.
_LEAST_RESIDUAL = 0.8
_LEAST_SIGNIFICANCE = 3.0
_OWN_LEVEL_VARIANCE = 25.0  # A weak prior, which keeps a step of zeros finite.
_OWN_LEVEL_ROUNDS = 7
_LONGEST_MOVE = 2.0  # In one round.


def fit_common_effect(
    predictors: Predictors, sums: np.ndarray, space: Space, start: Start, period: float | None
) -> tuple[Predictors, StepEffect]:
    """Add the common effect to `predictors`, whose `sum_by_step` is `sums`."""
    is_extreme, own_level = _find_extremes(predictors, sums, start, period)
    ordinary = np.where(is_extreme[:, None], 0, sums[:, :, 0])
    gaps = gaps_between(predictors.problem.steps)
    point = most_likely(ordinary[None], gaps, space, start.residuals.dispersion)
    effect = replace(start_effect(predictors, None, space, point), is_extreme=is_extreme)
    if is_extreme.any():
        predictors, effect = set_effect(predictors, effect, own_level * is_extreme[:, None])
    return update_effect(predictors, effect)


def _find_extremes(
    predictors: Predictors, sums: np.ndarray, start: Start, period: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the extreme steps. Also return the unsmoothed level (step, fit), valid at those."""
    problem, residuals = predictors.problem, start.residuals
    score, information = sums[:, 0], np.maximum(sums[:, 1], 1e-30)
    level = score / information
    if problem.family.is_linear:
        between = np.sum(score[:, 0] * level[:, 0], dtype=float)
        within = max(residuals.total - between, 0) / (residuals.n_rows * residuals.mean_weight)
        least = _LEAST_IN_SD * np.sqrt(within)
        # Where steps have few rows, one odd row must not pass for an extreme step.
        is_clear = information[:, 0] >= _LEAST_SIGNIFICANCE**2 * residuals.mean_weight
    else:
        distance = np.abs(level[:, 0] - np.median(level[:, 0]))
        standard_error = np.sqrt(residuals.dispersion / information[:, 0])
        is_clear = distance > np.maximum(_LEAST_RESIDUAL, _LEAST_SIGNIFICANCE * standard_error)
        if not is_clear.any():
            return is_clear, level
        level = _fit_own_levels(predictors, sums, start.dispersion)
        least = _LEAST_ON_LINK
    return is_clear & find_extreme_steps(problem.steps, level[:, 0], period, least), level


def _fit_own_levels(predictors: Predictors, sums: np.ndarray, dispersion: float) -> np.ndarray:
    """Find each step's level (step, fit) from its rows alone, by Newton's method."""
    prior_precision = np.float32(dispersion / _OWN_LEVEL_VARIANCE)
    level = np.zeros_like(sums[:, 0])
    for done in range(_OWN_LEVEL_ROUNDS):
        if done:
            sums = sum_by_step(predictors, shift=level)
        move = (sums[:, 0] - prior_precision * level) / (sums[:, 1] + prior_precision)
        level = level + move.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
    return level
