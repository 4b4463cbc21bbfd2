"""Extremes that neighbouring sites share, such as a release that two monitors saw."""

from __future__ import annotations

import numpy as np

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.predictors import Predictors

_NEIGHBOURS = 4  # The nearest sites that have a row at the same step.
_LEAST_SHARE = 0.1  # Of the outlier's residual, which a neighbour must show too,
_LEAST_SDS = 6  # while lying this far out among the other rows.
_SAME_VALUE = 1e-3  # Values this alike are one code or one copied record, not two readings.


def drop_confirmed(outliers: np.ndarray, predictors: Predictors) -> np.ndarray:
    """Return the positions of the outliers that no neighbouring site confirms."""
    if not len(outliers):
        return outliers
    problem = predictors.problem
    found = problem.collect(
        _find_confirmed, predictors.eta, family=problem.family, outliers=outliers
    )
    return outliers[~np.isin(outliers, np.concatenate(found))]


def _find_confirmed(
    chunk: Chunk, eta: np.ndarray, family: Distribution, outliers: np.ndarray
) -> np.ndarray:
    score, weight = family.working(chunk.response, eta[0])
    residual = score.astype(float) * np.sqrt(chunk.weight[0] / weight)
    location, _ = chunk.runs.by_slot()
    is_row = chunk.weight[0] > 0
    is_outlier = is_row & np.isin(chunk.position, outliers)
    least = _LEAST_SDS * np.sqrt(np.mean(residual[is_row & ~is_outlier] ** 2))
    is_far = np.abs(residual) > least
    confirmed = []
    for step in np.unique(chunk.step[is_outlier]):
        slots = np.flatnonzero(is_row & (chunk.step == step))
        suspects, sites = slots[is_outlier[slots]], np.unique(location[slots])
        shared = []
        for slot in suspects:
            others = sites[sites != location[slot]]
            distance = np.hypot(*(chunk.xy[others] - chunk.xy[location[slot]]).T)
            nearest = others[np.argsort(distance, kind="stable")[:_NEIGHBOURS]]
            beside = slots[np.isin(location[slots], nearest)]
            is_alike = residual[beside] / residual[slot] > _LEAST_SHARE
            is_same = np.isclose(chunk.observed[beside], chunk.observed[slot], _SAME_VALUE, 0)
            if np.any(is_alike & is_far[beside] & ~is_same):
                shared.append(chunk.position[slot])
        # Among many scattered slips, a few lie side by side by chance.
        if 2 * len(shared) >= len(suspects):
            confirmed += shared
    return np.array(confirmed, np.int64)
