"""The fitted model, as users hold it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xcfstm.engine.fitted import Fitted
from xcfstm.engine.report import Report
from xcfstm.inputs.encoder import Encoder
from xcfstm.outputs import plot_diagnostics
from xcfstm.outputs.atomic import PathLike
from xcfstm.outputs.model_file import Contents, read_model, write_model
from xcfstm.outputs.points import predict_points
from xcfstm.outputs.results import Results
from xcfstm.outputs.summary import Summary, describe_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A fitted space-time model, from `xcfstm.fit` or `xcfstm.load`.

    Map it with ``grid.cfstm.predict(model)``. It can be pickled, but only `save` is promised to
    open in later releases. Its constructor is not public.
    """

    __module__ = "xcfstm"

    def __init__(
        self, encoder: Encoder, fitted: Fitted, report: Report, method: str, notes: Sequence[str]
    ) -> None:
        self._encoder, self._fitted, self._report = encoder, fitted, report
        self._method, self._notes = method, list(notes)

    @cached_property
    def _results(self) -> Results:
        return Results(self._encoder, self._fitted, self._report)

    def predict(
        self, points: gpd.GeoDataFrame, quantiles: Sequence[float] = ()
    ) -> gpd.GeoDataFrame:
        """Predict at points.

        Points at a fitted site use that site's own history as well.

        Parameters
        ----------
        points : geopandas.GeoDataFrame
            In any CRS, with the covariates, and with time as the observations had it.
        quantiles : sequence of float, optional
            Probabilities, such as ``[0.05, 0.95]``.

        Returns
        -------
        geopandas.GeoDataFrame
            With the index, order and geometry of `points`: ``prediction``, its ``sd`` and ``cv``,
            and ``sd_observation``, the sd of a new observation. Each quantile adds columns such
            as ``prediction_quantile_0.05`` and ``observation_quantile_0.05``. Rows that cannot
            be predicted are NaN, and counted in a warning.
        """
        return predict_points(self._encoder, self._fitted, points, quantiles)

    @property
    def coefficients(self) -> pd.DataFrame:
        """By term: ``estimate``, ``se``, and ``lower`` and ``upper`` of a 95% interval."""
        return self._results.coefficients()

    @property
    def varying_coefficients(self) -> pd.DataFrame:
        """As `coefficients`, by term and time, for the terms named in ``varying=``."""
        return self._results.varying_coefficients()

    @property
    def scales(self) -> pd.DataFrame:
        """A row for each component, coarse first.

        The columns are ``bandwidth`` in metres (infinite for the common time effect), the number
        of ``centres``, the temporal parameters, ``sd`` (the root of its part of the field's
        variance) and ``loss_gained`` (the share of the plain GLM's holdout deviance it removed).
        """
        return self._results.scales()

    @property
    def validation(self) -> pd.DataFrame:
        """Scores at the held-out sites, in the rows ``cfstm`` and ``glm`` (the plain GLM).

        The columns are ``rmse``, ``mae``, ``r2``, ``crps``, ``deviance`` and ``coverage`` of 95%
        intervals. These sites also chose the scales, so the figures are slightly optimistic:
        `xcfstm.cross_validate` gives ones that are not.
        """
        return self._results.validation.copy()

    def covariance(self, distance: ArrayLike, lag: ArrayLike = 0) -> xr.DataArray:
        """Give the covariance that the scales imply, on the link scale.

        Parameters
        ----------
        distance : array_like
            In metres.
        lag : array_like of int, default 0
            In steps.

        Returns
        -------
        xarray.DataArray
            By ``scale``, ``distance`` and ``lag``. Sum over ``scale`` for the whole field.
        """
        return self._results.covariance(distance, lag)

    def summary(self) -> Summary:
        """Describe the fit on one screen, with a line for each check that failed.

        Returns
        -------
        str
        """
        return describe_fit(self._results, self._method, self._notes)

    def plot(self, *, axes: Any = None) -> Figure:
        """Draw the loss by bandwidth, and four checks of the held-out rows.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Five axes to draw into, or four for a model without time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_diagnostics.plot_fit(
            self._results.search(),
            self._results.holdout(),
            response=self._encoder.design.response_name,
            log_axes=self._fitted.family.name in ("lognormal", "gamma"),
            axes=axes,
        )

    def save(self, path: PathLike) -> None:
        """Write the model to one file, which `xcfstm.load` opens in this and every later release.

        The file holds the sites' places and ids, and a sample of the observations.

        Parameters
        ----------
        path : str or path-like
            Such as ``"prices.xcfstm"``. An earlier file is replaced once the new one is whole.

        Raises
        ------
        InputError
            If the temporal model is user-written.
        """
        write_model(self._contents(), path)

    def _contents(self) -> Contents:
        fitted = self._fitted.gathered()
        return Contents(self._encoder, fitted, self._report, self._method, self._notes)

    def _map_attrs(self) -> dict[str, Any]:
        design, table = self._encoder.design, self.coefficients
        attrs = {
            "summary": str(self.summary()),
            "formula": design.formula,
            "family": self._fitted.family.name,
            "response": design.response_name,
            "coefficients": table.to_csv(lineterminator="\n"),
        }
        base = design.response_log_base
        return attrs if base is None else attrs | {"response_log_base": base}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple:
        return Model, tuple(self._contents())


def load(path: PathLike, *, trusted: bool = False) -> Model:
    """Open a model that `Model.save` wrote.

    Parameters
    ----------
    path : str or path-like
    trusted : bool, default False
        A formula is code. By default it may use only columns, arithmetic, NumPy's elementwise
        functions and formulaic's transforms. True allows anything, so use it for your own files.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is damaged, is from a newer release, or has a formula that needs trust.
    """
    return Model(*read_model(path, trusted))
