"""Finds steps that sample another area than the rest, where time may pass for place."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.search.two_way import TwoWay

_LEAST_SEPARATION = 0.85  # Steps do not overlap if a row's district tells this much of them.
_LEAST_ROWS = 30  # On the smaller side. Fewer may lie apart by chance.
_TOUCHING = 2.5  # In the districts' sides.
_MOST_MINGLED = 0.3  # The share of an area's districts that lie nearest to one of the other's.
_LEAST_CONTRAST = 0.005  # Of the variance that the covariates leave.


def find_confounded_steps(
    equations: TwoWay, effect: np.ndarray, beta: np.ndarray, start: Start
) -> np.ndarray:
    """Mark the smaller of two sets of steps that do not overlap, if the map could be misled.

    Where their areas touch and their levels agree, the field's continuity bears that out. Where
    they differ, it could as well be a jump at the border as a change in time.
    """
    weight = equations.sums[1, 0].T
    by_district, by_step = weight.sum(axis=1), weight.sum(axis=0)
    step_share = by_step / by_step.sum()
    # Correspondence analysis finds the scores of the steps that a row's district predicts best.
    standardised = weight - np.outer(by_district, step_share)
    standardised /= np.sqrt(np.outer(by_district, by_step) + 1e-30)
    separations, axes = np.linalg.eigh(standardised @ standardised.T)
    none = np.zeros(len(effect), bool)
    if separations[-1] < _LEAST_SEPARATION:
        return none
    scores = axes[:, -1] @ standardised
    side = scores > 0
    side = side if side.mean() < 0.5 else ~side
    if step_share[side].sum() * start.residuals.n_rows < _LEAST_ROWS:
        return none
    own, other = weight[:, side].any(axis=1), weight[:, ~side].any(axis=1)
    centroids = equations.districts.centroids / equations.districts.side
    to_other = cdist(centroids[own], centroids[other]).min(axis=1)
    to_own = np.sort(cdist(centroids[own], centroids[own]), axis=1)[:, :2].max(axis=1)
    if np.mean(to_other < to_own) > _MOST_MINGLED:  # Few sites have a district each by chance.
        return none
    is_apart = to_other.min() > _TOUCHING
    contrast = scores @ (np.sqrt(step_share) * (effect + _sum_terms_of_time(start, beta)))
    # However noisy the catches, a ratio between steps that is large on the log scale matters.
    is_large = contrast**2 > _LEAST_CONTRAST * min(start.residuals.noise, 1)
    return side if is_apart or is_large else none


def _sum_terms_of_time(start: Start, beta: np.ndarray) -> np.ndarray:
    """Sum, by step, the terms that depend on the step alone, such as C(year)."""
    rows, n_steps = start.validation, len(start.predictors.problem.steps)
    by_step = np.tile(rows.design.mean(axis=0), (n_steps, 1))
    by_step[rows.occupied] = rows.design
    spread_within = np.std(rows.design - by_step[rows.occupied], axis=0)
    is_of_time = spread_within < 1e-3 * rows.design.std(axis=0)
    return by_step @ (is_of_time * start.scaling.coefficients(beta)) / rows.link_unit
