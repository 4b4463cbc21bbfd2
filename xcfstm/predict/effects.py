"""What each covariate does to the prediction, with the others at typical values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm.engine.fitted.delta import AnyFitted
from xcfstm.engine.report import HeldOut
from xcfstm.formula.design import Design

_N_PLACES = 60
_N_VALUES = 50
_MOST_LEVELS = 30


def compute_effects(design: Design, fitted: AnyFitted, rows: HeldOut) -> dict[str, pd.Series]:
    """Return, for each covariate, the prediction by its value or level.

    The prediction is the median over the places and times of some of the `rows`, with no offset.
    A level's series has an index of objects, and a number's one of floats.
    """
    if not design.columns:
        raise InputError(
            f"{design.formula!r} has no covariates, so there are no effects to draw.",
            "Use model.plot() for the checks of the fit.",
        )
    if lacking := [name for name in design.columns if name not in design.typical]:
        raise InputError(
            f"The model holds no typical value of {lacking[0]!r}: it was saved by xcfstm 0.1, "
            "or that column holds dates.",
            "Fit it again, with any dates as numbers.",
        )
    typical = {name: [values[len(values) // 2]] for name, values in design.typical.items()}
    chosen = np.linspace(0, len(rows.step) - 1, _N_PLACES).astype(int)
    effects = {}
    for name in design.columns:
        values = _choose_values(design, name)
        columns = {other: pd.Series(value * len(values)) for other, value in typical.items()}
        matrix = design.matrix(columns | {name: pd.Series(values)}, len(values), warn=False)
        predicted = _predict_everywhere(fitted, rows.xy[chosen], rows.step[chosen], matrix)
        index = pd.Index(values, dtype=object if isinstance(values, list) else float, name=name)
        effects[name] = pd.Series(np.median(predicted, axis=0), index)
    return effects


def _choose_values(design: Design, name: str) -> Any:
    """Choose a list of levels, or an array of numbers over most of the observed range."""
    if name in design.levels:
        return design.levels[name][:_MOST_LEVELS]
    if design.kinds[name] == "boolean":
        return [False, True]
    percentiles = np.array(design.typical[name], float)
    distinct = np.unique(percentiles)
    if len(distinct) == 1:  # A rare feature, such as a waterfront.
        return np.unique(design.ranges[name])
    if len(distinct) < len(percentiles) / 2:  # A count, such as of rooms.
        return distinct
    return np.linspace(distinct[0], distinct[-1], _N_VALUES)


def _predict_everywhere(
    fitted: AnyFitted, xy: np.ndarray, step: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """Predict each row of the matrix at each place and its step, by (place, row)."""
    location = np.repeat(np.arange(len(xy)), len(matrix))
    no_sites = np.full(len(xy), -1)
    design = np.tile(matrix, (len(xy), 1))
    prediction = fitted.predict_rows(xy, no_sites, location, step[location], design, None)
    return prediction.mean.reshape(len(xy), len(matrix))
