"""Scores of predictions against held-out observations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.delta import Delta
from xcfstm.engine.families.distributions import Gaussian

METRICS = ("rmse", "mae", "r2", "crps", "deviance", "coverage")
NOMINAL_COVERAGE = 0.95
_TAIL = 0.025  # The probability on each side of the interval.
_SMALLEST_POINT_MASS = 1e-9


def score_rows(
    family: Distribution,
    observed: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> pd.DataFrame:
    """Score each observation against its predictive distribution.

    All arrays have the shape (rows,); `mean` and `variance` are the predictive moments. The table
    has each row's ``observed`` value, ``error``, ``crps``, ``deviance`` and ``coverage``, and the
    predictive probability strictly ``below`` the value and ``up_to`` and including it.
    """
    # A weighted count is an average of several, for which the normal stands in.
    scored_as = family if family.has_units or np.all(weight == 1) else Gaussian("identity")
    predictive = scored_as.predictive(mean, variance)
    below = predictive.cdf(observed - scored_as.point_mass)
    up_to = predictive.cdf(observed)
    if isinstance(family, Delta):
        deviance = family.sum_deviances(observed, weight, mean, variance)
    else:
        centre = family.recover_modelled_mean(mean, variance)
        deviance = weight * family.deviance(family.modelled(observed), centre)
    return pd.DataFrame(
        {
            "observed": observed,
            "error": observed - mean,
            "crps": scored_as.crps(observed, mean, variance),
            "deviance": deviance,
            "coverage": _measure_coverage(below, up_to),
            "below": below,
            "up_to": up_to,
        }
    )


def _measure_coverage(below: np.ndarray, up_to: np.ndarray) -> np.ndarray:
    """Give the share of each observation that the central interval holds.

    A value with a point mass, such as a count, is covered by the part of that mass which lies
    within the interval. Otherwise the intervals of small counts would always seem too wide.
    """
    mass = up_to - below
    has_mass = mass > _SMALLEST_POINT_MASS
    mass_inside = np.clip(up_to, _TAIL, 1 - _TAIL) - np.clip(below, _TAIL, 1 - _TAIL)
    is_inside = (up_to >= _TAIL) & (below <= 1 - _TAIL)
    return np.where(has_mass, mass_inside / np.where(has_mass, mass, 1), is_inside)


def average_scores(scored: pd.DataFrame, by: np.ndarray | None = None) -> pd.DataFrame:
    """Turn a table from `score_rows` into the `METRICS` of each group of rows, or of all."""
    scored = scored.assign(squared_error=scored["error"] ** 2, mae=scored["error"].abs())
    groups = scored.groupby(np.zeros(len(scored), int) if by is None else by)
    means = groups.mean()
    variance = groups["observed"].var(ddof=0)
    means["rmse"] = np.sqrt(means["squared_error"])
    means["r2"] = 1 - means["squared_error"] / variance.where(variance > 0)
    return means[list(METRICS)]


def compare_with_glm(model: pd.DataFrame, glm: pd.DataFrame) -> pd.DataFrame:
    """Give the overall scores of two tables from `score_rows`, as rows ``cfstm`` and ``glm``."""
    return pd.concat([average_scores(model), average_scores(glm)]).set_axis(["cfstm", "glm"])
