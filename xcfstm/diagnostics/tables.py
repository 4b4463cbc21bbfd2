"""The tables that describe a fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special, stats

from xcfstm._errors import InputError
from xcfstm.engine.fitted import Fitted
from xcfstm.engine.report import Report
from xcfstm.inputs.encoder import Encoder
from xcfstm.outputs.scores import score_rows, side_by_side

OPTIMISM = "These rows also chose the scales, so the figures are slightly optimistic."
_PLOTTED_ROWS = 5000
_LONGEST_LAG = 1_000_000


class Results:
    def __init__(self, encoder: Encoder, fitted: Fitted, report: Report) -> None:
        self.encoder, self.fitted, self.report = encoder, fitted, report

    def _interval(self, estimate: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
        half = stats.t.ppf(0.975, self.fitted.coefficients.freedom) * se
        return {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}

    def coefficients(self) -> pd.DataFrame:
        found = self.fitted.coefficients
        columns = self._interval(found.estimate, np.sqrt(found.covariance.diagonal()))
        return pd.DataFrame(columns, pd.Index(self.encoder.design.terms, name="term"))

    def varying_coefficients(self) -> pd.DataFrame:
        fitted, axis = self.fitted, self.encoder.axis
        when = fitted.when(np.arange(axis.n_steps))
        estimates, variances = [np.empty(0)], [np.empty(0)]
        for series in fitted.varying:
            departure, added = series.at(fitted.field.steps, when)
            shared = fitted.coefficients.covariance[series.term, series.term]
            estimates.append(fitted.coefficients.estimate[series.term] + departure)
            variances.append(series.variance[when.nearest] + added + shared)
        terms = [self.encoder.design.terms[series.term or 0] for series in fitted.varying]
        times = axis.labels(when.steps) if terms else []
        index = pd.MultiIndex.from_product([terms, times], names=["term", "time"])
        se = np.sqrt(np.concatenate(variances))
        return pd.DataFrame(self._interval(np.concatenate(estimates), se), index)

    def scales(self) -> pd.DataFrame:
        first, last = ["bandwidth", "centres"], ["sd", "loss_gained"]
        rows = [
            {
                "bandwidth": scale.bandwidth,
                "centres": scale.n_centres,
                **scale.parameters,
                "sd": np.sqrt(scale.variance),
                "loss_gained": scale.loss_gained,
            }
            for scale in self.report.scales
        ]
        middle = dict.fromkeys(name for scale in self.report.scales for name in scale.parameters)
        return pd.DataFrame(rows, columns=[*first, *middle, *last]).rename_axis("scale")

    @cached_property
    def scored(self) -> pd.DataFrame:
        rows = self.report.held_out
        return score_rows(self.fitted.family, rows.observed, rows.weight, rows.mean, rows.variance)

    @cached_property
    def validation(self) -> pd.DataFrame:
        rows = self.report.held_out
        claim = rows.glm_mean, rows.glm_variance
        plain = score_rows(self.fitted.family, rows.observed, rows.weight, *claim)
        table = side_by_side(self.scored, plain)
        table.attrs = {"note": OPTIMISM, "rows": len(plain)}
        return table

    def covariance(self, distance: ArrayLike, lag: ArrayLike) -> xr.DataArray:
        metres, steps = _numbers(distance, "distance"), _numbers(lag, "lag")
        apart = np.abs(steps).astype(np.int64)
        if np.any(metres < 0) or np.any(apart != np.abs(steps)) or apart.max() > _LONGEST_LAG:
            raise InputError(
                "distance takes metres from zero, and lag whole numbers of steps up to "
                f"{_LONGEST_LAG:,}."
            )
        layers = self.fitted.field.layers
        gaussian = any(layer.centres.kernel.gaussian for layer in layers if layer.centres)
        values = np.empty((len(self.report.scales), len(metres), len(steps)))
        for row, scale in zip(values, self.report.scales, strict=True):
            in_time = scale.dynamics.covariance(int(apart.max()))
            in_space = _overlap(metres / scale.bandwidth, gaussian)
            row[:] = scale.variance * np.outer(in_space, in_time[apart] / in_time[0])
        coords = {
            "scale": np.arange(len(values)),
            "distance": ("distance", metres, {"units": "m"}),
            "lag": ("lag", steps.astype(np.int64), {"long_name": "lag in steps"}),
            "bandwidth": ("scale", self.fitted.bandwidths, {"units": "m"}),
        }
        return xr.DataArray(values, coords, ("scale", "distance", "lag"), "covariance")

    def search(self) -> pd.DataFrame:
        plain = self.validation.loc["glm", "deviance"]
        bandwidth, loss, kept = self.report.tried.T
        table = pd.DataFrame({"bandwidth": bandwidth, "loss": loss * plain, "accepted": kept > 0})
        table.attrs["plain_loss"] = plain
        return table

    def holdout(self) -> pd.DataFrame:
        rows, rng = self.report.held_out, np.random.default_rng(0)
        below, up_to = self.scored["below"], self.scored["up_to"]
        table = pd.DataFrame(
            {
                "x": rows.xy[:, 0],
                "y": rows.xy[:, 1],
                "observed": rows.observed,
                "prediction": rows.mean,
                "residual": (rows.observed - rows.mean) / np.sqrt(rows.variance),
                "pit": below + rng.random(len(below)) * (up_to - below),
            }
        )
        if not self.encoder.axis.is_timeless:
            table["time"] = self.encoder.axis.labels(rows.step)
        return table.iloc[rng.permutation(len(table))[:_PLOTTED_ROWS]]


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    given = np.atleast_1d(values)
    if (
        given.dtype.kind not in "iuf"
        or given.ndim > 1
        or not (given.size and np.isfinite(given).all())
    ):
        raise InputError(f"{name} takes a finite number or a list of them, not {values!r}.")
    return given.astype(float)


def _overlap(distance: np.ndarray, gaussian: bool) -> np.ndarray:
    """A kernel convolved with itself in the plane, at distances in bandwidths."""
    if gaussian:
        return np.exp(-(distance**2) / 2)
    distance = np.maximum(distance, 1e-12)
    return distance**2 * special.kv(2, distance) / 2
