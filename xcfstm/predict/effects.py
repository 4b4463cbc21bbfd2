"""What each covariate does to the prediction, with the others at typical values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from xcfstm._errors import InputError
from xcfstm.engine.fitted.delta import AnyFitted, DeltaFitted
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.prediction import Prediction
from xcfstm.engine.report import HeldOut
from xcfstm.formula.design import Design

_N_PLACES = 60
_N_VALUES = 50
_MOST_LEVELS = 30
_COLUMNS = ["prediction", "lower", "upper"]
_SIDES = np.array([[0], [-1], [1]])


def compute_effects(design: Design, fitted: AnyFitted, rows: HeldOut) -> dict[str, pd.DataFrame]:
    """Return, for each covariate, the prediction and its 95% band by its value or level.

    The prediction is the median over the places and times of some of the `rows`, with no offset.
    A level's table has an index of objects, and a number's one of floats.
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
        effects[name] = pd.DataFrame(np.median(predicted, axis=1).T, index, _COLUMNS)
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
    """Predict each row of the matrix at each place and its step, by (column, place, row)."""
    location = np.repeat(np.arange(len(xy)), len(matrix))
    no_sites = np.full(len(xy), -1)
    design = np.tile(matrix, (len(xy), 1))
    prediction: Any = fitted.predict_rows(xy, no_sites, location, step[location], design, None)
    if isinstance(fitted, DeltaFitted):
        first = _find_band(fitted.presence, prediction.presence, design)
        second = _find_band(fitted.amount, prediction.amount, design)
        # The parts' errors are independent, so their logarithms add in squares.
        log_ratio = np.hypot(np.log(first / first[0]), np.log(second / second[0]))
        band = prediction.mean * np.exp(_SIDES * log_ratio)
    else:
        band = _find_band(fitted, prediction, design)
    return band.reshape(-1, len(xy), len(matrix))


def _find_band(fitted: Fitted, prediction: Prediction, design: np.ndarray) -> np.ndarray:
    """Give the mean and its bounds by the coefficients alone: the field moves the whole line."""
    coefficients = fitted.coefficients
    se = np.sqrt(coefficients.compute_variance(design))
    shifts = _SIDES * stdtrit(coefficients.degrees_of_freedom, 0.975) * se
    return np.array([replace(prediction, centre=prediction.centre + own).mean for own in shifts])
