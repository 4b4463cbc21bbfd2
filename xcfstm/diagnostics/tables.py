"""The tables that describe a fit."""

from __future__ import annotations

from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from xcfstm.diagnostics.covariance import compute_covariance
from xcfstm.diagnostics.scores import compare_with_glm, score_rows
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import Report
from xcfstm.engine.terms.groups import GroupEffects
from xcfstm.engine.terms.varying import VaryingCoefficient
from xcfstm.formula.smooths import contrast_extremes
from xcfstm.observations.encoder import Encoder

OPTIMISM = "These rows also chose the scales, so the figures are slightly optimistic."
_PLOTTED_ROWS = 5000
_LEAST_TAIL = 1e-15  # It keeps a quantile residual finite, within about 8 of zero.


class FitTables:
    """Makes the tables behind `Model`'s properties, its summary and its plot."""

    def __init__(self, encoder: Encoder, fitted: Fitted, report: Report) -> None:
        self.encoder = encoder
        self.fitted = fitted
        self.report = report
        self.parts: dict[str, FitTables] = {}  # A delta model's.

    def _add_interval(self, estimate: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
        half_width = special.stdtrit(self.fitted.coefficients.degrees_of_freedom, 0.975) * se
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
        }

    def coefficients(self) -> pd.DataFrame:
        """Tabulate each term's estimate, standard error and 95% interval."""
        coefficients, design = self.fitted.coefficients, self.encoder.design
        estimate, variance = coefficients.estimate.copy(), coefficients.covariance.diagonal().copy()
        names = dict(enumerate(design.terms))
        for name, (has_line, bends, _) in design.smooths.items():
            first = bends[0] - has_line
            names = {column: own for column, own in names.items() if column not in bends}
            names[first] = name
            if not has_line:  # A cycle has no average slope, so its height stands here.
                rise = contrast_extremes(estimate[bends])
                estimate[first] = rise @ estimate[bends]
                variance[first] = rise @ coefficients.covariance[np.ix_(bends, bends)] @ rise
        shown = sorted(names)
        columns = self._add_interval(estimate[shown], np.sqrt(variance[shown]))
        return pd.DataFrame(columns, pd.Index([names[column] for column in shown], name="term"))

    def varying_coefficients(self) -> pd.DataFrame:
        """Tabulate the same by term and time, for the terms that vary in time."""
        fitted, axis = self.fitted, self.encoder.axis
        when = fitted.when(np.arange(axis.n_steps))
        estimates, variances = [np.empty(0)], [np.empty(0)]
        paths = fitted.select(VaryingCoefficient)
        for series in paths:
            departure, gap_variance = series.at(when)
            mean_variance = fitted.coefficients.covariance[series.column, series.column]
            estimates.append(fitted.coefficients.estimate[series.column] + departure)
            variances.append(series.variance[when.nearest] + gap_variance + mean_variance)
        terms = [self.encoder.design.terms[series.column] for series in paths]
        times = axis.labels(when.steps) if terms else []
        index = pd.MultiIndex.from_product([terms, times], names=["term", "time"])
        se = np.sqrt(np.concatenate(variances))
        return pd.DataFrame(self._add_interval(np.concatenate(estimates), se), index)

    def random_effects(self) -> pd.DataFrame:
        """Tabulate the effect of each level of each group."""
        groups, terms = self.encoder.groups, self.fitted.select(GroupEffects)
        names = [group.name for group in groups for _ in group.levels]
        labels = pd.Index([label for group in groups for label in group.labels], dtype=object)
        index = pd.MultiIndex.from_arrays([names, labels], names=["group", "level"])
        columns = ("estimate", "se", "rows")
        return pd.DataFrame({c: getattr(terms[0], c) if terms else [] for c in columns}, index)

    def scales(self) -> pd.DataFrame:
        """Tabulate the scales, coarse first, with the temporal parameters of each."""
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
        parameters = dict.fromkeys(
            name for scale in self.report.scales for name in scale.parameters
        )
        columns = ["bandwidth", "centres", *parameters, "sd", "loss_gained"]
        return pd.DataFrame(rows, columns=columns).rename_axis("scale")

    @property
    def _families(self) -> tuple[Distribution, Distribution]:
        """Those of the model and of the plain GLM, at the held-out rows."""
        return self.fitted.family, self.fitted.family.uncalibrated

    @cached_property
    def scored(self) -> pd.DataFrame:
        """The scores of each held-out row, as `score_rows` gives them."""
        rows, (family, _) = self.report.held_out, self._families
        return score_rows(family, rows.observed, rows.weight, rows.mean, rows.variance)

    @cached_property
    def _glm_scored(self) -> pd.DataFrame:
        rows, (_, family) = self.report.held_out, self._families
        return score_rows(family, rows.observed, rows.weight, rows.glm_mean, rows.glm_variance)

    @cached_property
    def in_gap(self) -> np.ndarray:
        """Marks the held-out rows that lay in a gap, unless all did."""
        in_gap = self.report.held_out.in_gap
        return np.zeros(len(self.scored), bool) if in_gap is None else in_gap & ~in_gap.all()

    def compare(self, chosen: np.ndarray) -> pd.DataFrame:
        """Give the overall scores of some held-out rows, beside the plain GLM's."""
        return compare_with_glm(self.scored[chosen], self._glm_scored[chosen])

    @cached_property
    def validation(self) -> pd.DataFrame:
        """The scores at the held-out sites amid the data."""
        table = self.compare(~self.in_gap)
        table.attrs = {"note": OPTIMISM, "rows": int(np.sum(~self.in_gap))}
        return table

    def covariance(self, distance: ArrayLike, lag: ArrayLike) -> xr.DataArray:
        """Give the covariance that the scales imply, on (scale, distance, lag)."""
        return compute_covariance(self.fitted, self.report, distance, lag)

    def search(self) -> pd.DataFrame:
        """Tabulate each bandwidth that was tried, its holdout loss, and whether it was kept."""
        glm_loss = self.validation.loc["glm", "deviance"]
        bandwidth, relative_loss, kept = self.report.tried.T
        table = pd.DataFrame(
            {"bandwidth": bandwidth, "loss": relative_loss * glm_loss, "accepted": kept > 0}
        )
        table.attrs["plain_loss"] = glm_loss
        return table

    @cached_property
    def _pit(self) -> np.ndarray:
        """Each held-out row's probability integral transform, at random within any point mass."""
        below, up_to = self.scored[["below", "up_to"]].to_numpy().T
        return below + np.random.default_rng(0).random(len(below)) * (up_to - below)

    @property
    def _quantile_residual(self) -> np.ndarray:
        return special.ndtri(np.clip(self._pit, _LEAST_TAIL, 1 - _LEAST_TAIL))

    def residuals(self) -> gpd.GeoDataFrame:
        """Tabulate the held-out rows, at their places in the CRS of the fit."""
        rows, axis = self.report.held_out, self.encoder.axis
        columns = {} if axis.is_timeless else {"time": axis.labels(rows.step)}
        columns |= {
            "observed": rows.observed,
            "prediction": rows.mean,
            "quantile_residual": self._quantile_residual,
            "in_gap": self.in_gap,
        }
        crs = self.encoder.projection.crs
        places = gpd.points_from_xy(*self.encoder.projection.from_metres(rows.xy, crs), crs=crs)
        table = gpd.GeoDataFrame(columns, geometry=places, copy=True)
        if rows.position is None:
            return table
        return table.set_axis(pd.Index(rows.position, name="position")).sort_index()

    def holdout(self) -> pd.DataFrame:
        """Tabulate a sample of the held-out rows to plot, with their residuals."""
        rows = self.report.held_out
        table = pd.DataFrame(
            {
                "x": rows.xy[:, 0],
                "y": rows.xy[:, 1],
                "observed": rows.observed,
                "prediction": rows.mean,
                "residual": (rows.observed - rows.mean) / np.sqrt(rows.variance),
                "pit": self._pit,
            }
        )
        family = self.fitted.family
        if family.has_units and not family.is_continuous:
            # Amounts with zeros are so skewed that a sound fit's plain residuals look wrong.
            table["residual"] = self._quantile_residual
            table.attrs["residual"] = "Quantile residual"
        if not self.encoder.axis.is_timeless:
            table["time"] = self.encoder.axis.labels(rows.step)
        return table.iloc[np.random.default_rng(0).permutation(len(table))[:_PLOTTED_ROWS]]
