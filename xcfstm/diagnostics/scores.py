"""Scores of predictions against held-out observations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xcfstm.engine.families import Distribution, Gaussian

METRICS = ("rmse", "mae", "r2", "crps", "deviance", "coverage")
_TAIL = 0.025


def score_rows(
    family: Distribution, y: np.ndarray, weight: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> pd.DataFrame:
    """Each row's part in the scores, and the predictive probability below it and up to it."""
    # A weighted count is an average of several, for which the normal stands in.
    law = family if family.has_units or np.all(weight == 1) else Gaussian("identity")
    claimed = law.law(mean, variance)
    below, up_to = claimed.cdf(y - law.atom), claimed.cdf(y)
    # A value with mass of its own counts as covered by the part of that mass within the interval.
    inside = np.clip(up_to, _TAIL, 1 - _TAIL) - np.clip(below, _TAIL, 1 - _TAIL)
    point = (up_to >= _TAIL) & (below <= 1 - _TAIL)
    has_mass = up_to - below > 1e-9
    return pd.DataFrame(
        {
            "observed": y,
            "miss": y - mean,
            "crps": law.crps(y, mean, variance),
            "deviance": weight * family.deviance(family.modelled(y), family.linear(mean, variance)),
            "coverage": np.where(has_mass, inside / np.where(has_mass, up_to - below, 1), point),
            "below": below,
            "up_to": up_to,
        }
    )


def summarise(rows: pd.DataFrame, by: np.ndarray | None = None) -> pd.DataFrame:
    """The scores of each group of rows, or of all as one."""
    rows = rows.assign(square=rows["miss"] ** 2, size=rows["miss"].abs())
    groups = rows.groupby(np.zeros(len(rows), int) if by is None else by)
    mean, spread = groups.mean(), groups["observed"].var(ddof=0)
    own = {
        "rmse": np.sqrt(mean["square"]),
        "mae": mean["size"],
        "r2": 1 - mean["square"] / spread.where(spread > 0),
    }
    return mean.assign(**own)[list(METRICS)]


def side_by_side(model: pd.DataFrame, glm: pd.DataFrame) -> pd.DataFrame:
    """Overall scores, a row for the model and a row for the plain GLM."""
    return pd.concat([summarise(model), summarise(glm)]).set_axis(["cfstm", "glm"])
