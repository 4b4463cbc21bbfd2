"""Predictions at points, as a frame."""

from __future__ import annotations

from collections.abc import Sequence

import geopandas as gpd
import numpy as np

from xcfstm.engine.fitted import Fitted
from xcfstm.engine.prediction import Prediction
from xcfstm.inputs.encoder import Encoder, Targets
from xcfstm.outputs.map_options import read_probabilities


def predict_targets(fitted: Fitted, targets: Targets) -> Prediction:
    where = targets.places, targets.site_of_place, targets.place
    return fitted.predict_rows(*where, targets.step, targets.design, targets.offset)


def predict_points(
    encoder: Encoder, fitted: Fitted, points: gpd.GeoDataFrame, quantiles: Sequence[float]
) -> gpd.GeoDataFrame:
    probabilities = read_probabilities(quantiles).tolist()
    targets = encoder.encode(points)
    names = ["prediction", "sd", "cv", "sd_observation"]
    names += [f"{of}_quantile_{p}" for of in ("prediction", "observation") for p in probabilities]
    values = np.full((len(names), len(points)), np.nan)
    if targets.usable.any():
        found = predict_targets(fitted, targets)
        columns = [found.mean, found.sd, found.cv, found.sd_observation]
        for quantile in (found.mean_quantile, found.observation_quantile):
            columns += map(quantile, probabilities)
        for row, column in zip(values, columns, strict=True):
            row[targets.usable] = column
    geometry = points.geometry.array.copy()
    return gpd.GeoDataFrame(values.T, columns=names, index=points.index, geometry=geometry)
