"""Predictions at points, as a frame."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import geopandas as gpd
import numpy as np

from xcfstm._errors import warn
from xcfstm.engine.fitted.delta import AnyFitted, AnyPrediction
from xcfstm.observations.encoder import Encoder
from xcfstm.predict.covariates import check_points
from xcfstm.predict.dimensions import select_variables
from xcfstm.predict.options import PredictOptions


def predict_points(
    encoder: Encoder, fitted: AnyFitted, points: gpd.GeoDataFrame, options: PredictOptions
) -> gpd.GeoDataFrame:
    """Return a frame with the points' index and geometry, and NaN in rows that are not usable."""
    targets = encoder.encode(points)
    columns = _list_columns(options, encoder, fitted)
    values = np.full((len(columns), len(points)), np.nan)
    if targets.usable.any():
        for message in check_points(encoder.design, points, encoder.time):
            warn(message)
        prediction = fitted.predict_rows(*targets.rows, targets.offset)
        for column, compute in zip(values, columns.values(), strict=True):
            column[targets.usable] = compute(prediction)
    geometry = points.geometry.array.copy()
    return gpd.GeoDataFrame(values.T, columns=list(columns), index=points.index, geometry=geometry)


def _list_columns(
    options: PredictOptions, encoder: Encoder, fitted: AnyFitted
) -> dict[str, Callable[[AnyPrediction], np.ndarray]]:
    """Name the columns, each with the function that computes it."""
    columns = {}
    selected = [
        (variable, items)
        for whole, items in select_variables(options, encoder, fitted)
        for variable in whole.split(fitted).values() or [whole]
    ]
    for variable, items in selected:
        compute = variable.from_prediction
        if compute is None or variable.units == "link":
            continue
        if items is None:
            columns[variable.name] = compute
            continue
        for value in items.values:
            name = f"{variable.name}_{items.format_value(value)}"
            columns[name] = partial(compute, item=value)
    return columns
