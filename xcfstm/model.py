"""The fitted model, as users hold it."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xcfstm._paths import PathLike
from xcfstm.diagnostics.delta import make_tables
from xcfstm.diagnostics.layout import Summary
from xcfstm.diagnostics.summary import describe_fit
from xcfstm.diagnostics.tables import FitTables
from xcfstm.engine.fitted.delta import AnyFitted
from xcfstm.engine.report import AnyReport
from xcfstm.observations.encoder import Encoder
from xcfstm.predict.draws import draw_points, require_rows
from xcfstm.predict.effects import compute_effects
from xcfstm.predict.explanation import DeltaExplainer, Explainer
from xcfstm.predict.options import PredictOptions, read_draws
from xcfstm.predict.points import predict_points
from xcfstm.saving.archive import Contents, read_model, write_model
from xcfstm.writers.tables import format_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A fitted space-time model, from `xcfstm.fit` or `xcfstm.load`.

    Map it with ``grid.cfstm.predict(model)``. It can be pickled, but only `save` is promised to
    open in later releases. Its constructor is not public.

    A delta family has the two parts ``"presence"`` and ``"amount"``. Tables of coefficients, scales
    and covariances then have a first level ``part``: ``model.coefficients.loc["amount"]``.
    """

    def __init__(
        self, encoder: Encoder, fitted: AnyFitted, report: AnyReport, method: str,
        notes: Sequence[str],
    ) -> None:  # fmt: skip
        self._encoder, self._fitted, self._report = encoder, fitted, report
        self._method, self._notes = method, [str(note) for note in notes]

    @cached_property
    def _results(self) -> FitTables:
        return make_tables(self._encoder, self._fitted, self._report)

    @cached_property
    def _explainer(self) -> Explainer | DeltaExplainer:
        tables = self._results.parts.values() or [self._results]
        each = [Explainer(own.encoder, own.fitted, own.report.held_out) for own in tables]
        return DeltaExplainer(*each) if self._results.parts else each[0]

    def predict(
        self, points: gpd.GeoDataFrame, quantiles: Sequence[float] = (), *,
        exceedance: Sequence[float] = (),
    ) -> gpd.GeoDataFrame:  # fmt: skip
        """Predict at points.

        Points at a fitted site use that site's own history as well.

        Parameters
        ----------
        points : geopandas.GeoDataFrame
            In any CRS, with the covariates, and with time as the observations had it.
        quantiles : sequence of float, optional
            Probabilities, such as ``[0.05, 0.95]``.
        exceedance : sequence of float, optional
            Thresholds, in the units of ``prediction``, such as ``[50]``.

        Returns
        -------
        geopandas.GeoDataFrame
            With the index, order and geometry of `points`: ``prediction``, its ``sd`` and ``cv``,
            ``sd_observation``, the sd of a new observation, and ``support``, from 1 amid the
            sites to 0 far from them. Each quantile adds columns such as
            ``prediction_quantile_0.05`` and ``observation_quantile_0.05``. Each threshold adds
            the probabilities of lying above it, such as ``prediction_exceedance_50`` and
            ``observation_exceedance_50``. Each term in ``spatial_varying`` adds columns such as
            ``coefficient_area`` and ``coefficient_sd_area``. A delta family adds ``presence``,
            the probability of a value above zero, and names a slope's part, as in
            ``coefficient_amount_area``. Rows that cannot be predicted are NaN, and counted in a
            warning.
        """
        options = PredictOptions.from_arguments(locals())
        return predict_points(self._encoder, self._fitted, points, options)

    def explain(self, points: gpd.GeoDataFrame) -> pd.DataFrame:
        """Split each prediction into what its covariates, its time and its location add.

        The parts are on the link scale, and sum exactly to the linear predictor. For a Gaussian
        response that is ``prediction``. Under a log link they are logarithms of factors, and
        ``np.exp`` of their sum lies below ``prediction``, which is a mean and so allows for the
        error. For a lognormal price it is the geometric mean, which is near the median. For a
        delta family they sum to the logarithm of presence times amount.

        Parameters
        ----------
        points : geopandas.GeoDataFrame
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            With the index of `points`, and NaN in rows that cannot be predicted. Draw a row with
            `xcfstm.plot_explanation`. The columns are:

            - ``typical``: the mean over the fitted rows, taken from a sample and without any
              offset. The next three kinds of part average zero over those rows.
            - One for each term of the formula, with all that varying slopes and trees make of it.
              A term that is named like another column gets " (term)" after its name.
              ``missing(x)`` is zero where x is known, and averages zero only together with x.
            - ``time``: how the whole area stood at that time.
            - ``location``: how this place then stood against the whole area, for typical
              covariates.
            - ``site``: a fitted site's own history, if the model has site effects.
            - ``offset``: as it was given, if the model has one.

        Raises
        ------
        InputError
            If the model has ``method="paper"`` and was saved by xcfstm 0.2 or earlier.
        """
        return self._explainer.explain(points)

    def draw(
        self, points: gpd.GeoDataFrame, draws: int = 100, *, observation: bool = False
    ) -> pd.DataFrame:
        """Draw values that the true mean could have at some points, all together.

        Compute anything from each column, and the spread of the results is its error. Draw k is
        the same surface as in ``grid.cfstm.predict(model, draws=...)``, for any number of draws,
        except that points at a fitted site use that site's own history as well.

        Parameters
        ----------
        points : geopandas.GeoDataFrame
            As in `predict`.
        draws : int, default 100
        observation : bool, default False
            Whether to draw new observations. These add a part that lasts at each location, and
            noise that is new for each row.

        Returns
        -------
        pandas.DataFrame
            With the index of `points` and a column for each draw, counted from 0. Rows that
            cannot be predicted are NaN, and counted in a warning.

        Raises
        ------
        InputError
            Under ``method="paper"``, or if the model was saved without its rows.
        """
        n_draws = read_draws(draws, least=1)
        require_rows(self._fitted, self._method)
        return draw_points(self._encoder, self._fitted, points, n_draws, bool(observation))

    @property
    def coefficients(self) -> pd.DataFrame:
        """By term: ``estimate``, ``se``, and ``lower`` and ``upper`` of a 95% interval."""
        return self._results.coefficients()

    @property
    def varying_coefficients(self) -> pd.DataFrame:
        """As `coefficients`, by term and time, for the terms named in ``varying=``."""
        return self._results.varying_coefficients()

    @property
    def random_effects(self) -> pd.DataFrame:
        """By group and level of each ``(1 | g)``: ``estimate``, ``se`` and the number of ``rows``.

        The effects are on the link scale, and shrunk toward 0, which is the typical level.
        """
        return self._results.random_effects()

    @property
    def anisotropy(self) -> tuple[float, float]:
        """The field's grain: degrees clockwise from north, and how much farther it reaches so.

        It is ``(0.0, 1.0)`` where none was asked for or found.
        """
        angle, ratio = self._encoder.projection.anisotropy or (0.0, 1.0)
        return angle, ratio

    @property
    def scales(self) -> pd.DataFrame:
        """A row for each component, coarse first.

        The columns are ``bandwidth`` in metres (infinite for the common time effect), the number
        of ``centres``, the temporal parameters, ``sd`` (the root of its part of the field's
        variance) and ``loss_gained`` (the share of the plain GLM's holdout deviance it removed).
        Under the adaptive method a scale is a lasting level plus a part that changes. ``rho`` is
        that part's alone, tuned for prediction, so it is often far below the summary's.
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

    @property
    def residuals(self) -> gpd.GeoDataFrame:
        """The held-out rows, or a sample of them in a large fit, in the CRS that the fit used.

        The columns are ``time``, ``observed``, ``prediction`` (made without the row's site),
        ``in_gap`` (whether its neighbours were left out too) and ``quantile_residual``. That is
        standard normal if the family is right, and above zero where the prediction was too low.
        For counts and zeros it is randomised, with a fixed seed.
        The index is each row's position in the observations, as ``iloc`` takes it.
        """
        return self._results.residuals()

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
        from xcfstm.plotting.diagnostics import plot_fit

        return plot_fit(
            self._results.search(),
            self._results.holdout(),
            response=self._encoder.design.response_name,
            log_axes=self._fitted.family.is_positive,
            axes=axes,
        )

    def plot_effects(self, *, axes: Any = None) -> Figure:
        """Draw the prediction against each covariate, with the others at typical values.

        A number runs from its 1st to its 99th percentile. The others are at their median or their
        commonest level, and any offset is zero. The line is the median over 60 observed places
        and times, and includes the trees of ``boost=True``. Its 95% band is that of the formula's
        coefficients, and leaves out the errors of the field and of any trees.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            An axes for each covariate to draw into.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from xcfstm.plotting.effects import plot_effects

        design = self._encoder.design
        effects = compute_effects(design, self._fitted, self._report.held_out)
        return plot_effects(effects, design.response_name, axes)

    def save(self, path: PathLike, *, keep_rows: bool = True) -> None:
        """Write the model to one file, which `xcfstm.load` opens in this and every later release.

        The file holds the sites' places and ids, and the observations.

        Parameters
        ----------
        path : str or path-like
            Such as ``"prices.xcfstm"``. An earlier file is replaced once the new one is whole.
        keep_rows : bool, default True
            With False the file is smaller and holds only a sample of the observations. The model
            then predicts as before, but cannot draw.

        Raises
        ------
        InputError
            If the temporal model is user-written, or `xcfstm.load` would refuse the file.
        """
        write_model(self._contents(keep_rows), path)

    def _contents(self, keep_rows: bool = True) -> Contents:
        fitted = (self._fitted if keep_rows else self._fitted.without_rows()).gathered()
        return Contents(self._encoder, fitted, self._report, self._method, self._notes)

    def _map_attrs(self, support: str, problems: Sequence[str]) -> dict[str, Any]:
        """Return the attributes of maps, whose summary adds their grid's support and problems."""
        design, coefficients = self._encoder.design, format_csv(self.coefficients)
        digest = hashlib.sha256(f"{design.formula}\n{coefficients}".encode(errors="replace"))
        digest.update(self._report.held_out.mean.astype("<f4").tobytes())
        attrs = {
            "summary": str(self.summary().with_fact("Support", support).with_problems(problems)),
            "formula": design.formula,
            "family": self._fitted.family.name,
            "response": design.response_name,
            "fit_id": digest.hexdigest()[:16],
            "coefficients": coefficients,
        }
        if isinstance(self._encoder.time, str) and self._encoder.time != "time":
            attrs["time_column"] = self._encoder.time  # For pictures, to find the points' times.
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
