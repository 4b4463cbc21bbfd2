"""The result of `xcfstm.cross_validate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._text import count
from xcfstm.diagnostics.layout import Heading, Summary, SummaryTable
from xcfstm.diagnostics.scores import average_scores, compare_with_glm
from xcfstm.diagnostics.summary import label_scores
from xcfstm.formula.design import Design
from xcfstm.plotting.diagnostics import plot_errors_by_step
from xcfstm.plotting.ratios import plot_ratios
from xcfstm.spatial.coordinates import CoordinateFrame
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.validation.comparison import ScoredRows, compare_scores
from xcfstm.validation.ratios import read_sales, study_ratios

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FOLDS = 10
_COLUMNS = [
    "observed", "prediction", "sd", "sd_observation", "glm_prediction", "glm_sd_observation", "fold"
]  # fmt: skip


class CrossValidation:
    """How well a model predicted rows that it had not seen, from `xcfstm.cross_validate`.

    Its constructor is not public.

    Attributes
    ----------
    predictions : geopandas.GeoDataFrame
        With the index, order and geometry of the observations: ``observed`` (the formula's
        response), ``prediction``, ``sd`` and ``sd_observation``; the plain GLM's
        ``glm_prediction`` and ``glm_sd_observation``; and the ``fold``, from 0. With ``weights=``
        they are for each row's own weight. Rows that were dropped, never held out or could not be
        predicted are NaN. A row that several folds held out shows the first. A delta family adds
        ``presence``, the probability of a value above zero.
    scores : pandas.DataFrame
        The rows ``cfstm`` and ``glm`` (the plain GLM), and the columns ``rmse``, ``mae``, ``r2``,
        ``crps``, ``deviance`` and ``coverage`` of 95% intervals, over all folds' predictions.
        Every row counts the same, except that the deviance is weighted.
    by_fold : pandas.DataFrame
        By fold: the number of ``rows``, the scores, and the plain GLM's as ``glm_rmse`` and so on.
    by_step : pandas.DataFrame
        The same by time, for the steps that were held out. Empty with ``time=False``.
    """

    def __init__(
        self,
        predictions: gpd.GeoDataFrame,
        scores: pd.DataFrame,
        by_fold: pd.DataFrame,
        by_step: pd.DataFrame,
        summary: Summary,
        scored: ScoredRows,
        design: Design,
    ) -> None:
        self.predictions = predictions
        self.scores = scores
        self.by_fold = by_fold
        self.by_step = by_step
        self._summary = summary
        self._scored = scored
        self._design = design

    def compare(self, other: CrossValidation) -> pd.DataFrame:
        """Say whether this model's scores differ from another's by more than chance.

        The two are paired row by row. Rows that were held out as one count as one cluster: a site,
        a block, a run of steps or a row, as ``by`` chose. For your own folds that is a fold, but a
        site if there is only one fold or they overlap. Few clusters give a wide interval.

        Parameters
        ----------
        other : CrossValidation
            Of the same rows, folds and response. Its covariates, family and options may differ.

        Returns
        -------
        pandas.DataFrame
            For each column of `scores`: the ``difference``, which is this model's less the other's,
            its ``se``, and the ``lower`` and ``upper`` ends of its 95% interval. If ``upper`` is
            below 0 for ``rmse``, this model is better. The deviance is NaN if the families or the
            weights differ. The interval is for these fits, and leaves out how another ``seed``
            would change them.

        Raises
        ------
        InputError
            If the rows, the folds or the responses differ.
        """
        if not isinstance(other, CrossValidation):
            raise InputError(
                f"compare takes a result of cross_validate, not a {type(other).__name__}."
            )
        return compare_scores(self._scored, other._scored)

    def ratio_study(self, by: Any = None) -> pd.DataFrame:
        """Test the held-out values against their sale prices, as assessors do.

        A ratio is ``prediction`` over ``observed``. A response such as ``np.log(price)`` is first
        turned back into prices. Each row counts once, whatever its weight, and none is trimmed.

        Parameters
        ----------
        by : pandas.Series, array-like or pandas.DataFrame, optional
            A label for each of the observations, in their order, such as ``sales["ward"]``, or
            several columns of them. Rows without a label make a group of their own.

        Returns
        -------
        pandas.DataFrame
            One row, ``all``, or one for each group, by the IAAO's Standard on Ratio Studies:

            - ``rows``: the number of held-out sales. One alone has only a ``median_ratio``.
            - ``median_ratio``: the level of the values.
            - ``cod``: the ratios' mean distance from their median, in percent of it.
            - ``prd``: the mean ratio over the ratio of the totals. Above 1, cheap properties are
              valued higher for their price than dear ones.
            - ``prb``: the share by which the ratio changes when a property's worth doubles.

        Raises
        ------
        InputError
            If a price is not positive, or the response has another transform than a logarithm.
        """
        sales = read_sales(self.predictions, self._design)
        return study_ratios(sales, by, self.predictions.index)

    def plot_ratios(self, *, ax: Axes | None = None) -> Axes:
        """Draw the ratios of `ratio_study` by decile of the sale price, and of the value.

        The line by price falls even for a fair roll, since the cheapest sales include those that
        went cheaply by chance. The line by value is level if values are right on average.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw into.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_ratios(read_sales(self.predictions, self._design), ax)

    def plot(self, metric: str = "rmse", *, ax: Axes | None = None) -> Axes:
        """Draw a score against time, beside that of the plain GLM.

        Parameters
        ----------
        metric : {"rmse", "mae", "r2", "crps", "deviance", "coverage"}, default "rmse"
        ax : matplotlib.axes.Axes, optional
            The axes to draw into.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if self.by_step.empty:
            raise InputError(
                "With time=False there are no steps to plot.",
                "See by_fold, or map the errors from predictions.",
            )
        return plot_errors_by_step(self.by_step, metric, ax=ax)

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()


def collect_result(
    observations: gpd.GeoDataFrame,
    *,
    held_out: pd.DataFrame,
    model_scores: pd.DataFrame,
    glm_scores: pd.DataFrame,
    axis: TimeAxis,
    time: str | None,
    design: Design,
    family: str,
    heading: Heading,
    problems: Sequence[str],
) -> CrossValidation:
    """Tabulate the folds' predictions.

    `held_out` has a row for each prediction, with its ``position`` in the observations, its
    ``step``, ``unit`` and ``weight``, and the columns of `CrossValidation.predictions`. The two
    tables from `score_rows` have the same rows.
    """

    def score_by(key: str) -> pd.DataFrame:
        groups = held_out[key].to_numpy()
        sizes = held_out.groupby(groups).size().rename("rows")
        model = average_scores(model_scores, groups)
        glm = average_scores(glm_scores, groups).add_prefix("glm_")
        return pd.concat([sizes, model, glm], axis=1).rename_axis(key)

    scores = compare_with_glm(model_scores, glm_scores)
    by_fold = score_by("fold")
    by_step = score_by("step")
    by_step = by_step.set_axis(axis.labels(by_step.index).rename("time"))
    if axis.is_timeless:
        by_step = by_step.iloc[:0]

    once_each = held_out.drop_duplicates("position")
    columns = _COLUMNS + ["presence"] * ("presence" in held_out)
    values = np.full((len(observations), len(columns)), np.nan)
    values[once_each["position"]] = once_each[columns]
    predictions = pd.DataFrame(values, columns=columns, index=observations.index)
    if isinstance(observations, CoordinateFrame):  # A cube's rows have no labels.
        places = observations.make_points()
        if time is not None:
            predictions.insert(0, "time", observations[time])
    else:
        places = observations.geometry.array.copy()
    predictions = gpd.GeoDataFrame(predictions, geometry=places)

    size = f"On {len(once_each):,} held-out of {count(len(observations), 'row')}"
    if len(held_out) > len(once_each):
        size += f", in {count(len(held_out), 'prediction')}"
    blocks = (
        heading,
        SummaryTable(label_scores(scores), caption=f"{size}:"),
        _tabulate_folds(by_fold),
    )
    summary = Summary.compose(blocks, problems, reports_checks=False)
    keys = {key: held_out[key].to_numpy() for key in ("position", "fold", "unit", "weight")}
    scored = ScoredRows(model_scores, family=family, **keys)
    return CrossValidation(predictions, scores, by_fold, by_step, summary, scored, design)


def _tabulate_folds(by_fold: pd.DataFrame) -> SummaryTable:
    names = {"rows": "rows", "rmse": "RMSE", "glm_rmse": "GLM's RMSE", "coverage": "95% coverage"}
    shown = by_fold[list(names)].head(_MOST_FOLDS).rename(columns=names, index="fold {}".format)
    n_more = len(by_fold) - len(shown)
    footnotes = (f"and {count(n_more, 'more fold')}: see by_fold",) if n_more else ()
    return SummaryTable(shown, footnotes=footnotes)
