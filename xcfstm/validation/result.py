"""The result of `xcfstm.cross_validate`."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count
from xcfstm.inputs.times import TimeAxis
from xcfstm.outputs.plot_diagnostics import plot_errors_by_step
from xcfstm.outputs.scores import side_by_side, summarise
from xcfstm.outputs.summary import WIDTH, Summary, number, score_table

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
        predicted are NaN. A row that several folds held out shows the first.
    scores : pandas.DataFrame
        The rows ``cfstm`` and ``glm`` (the plain GLM), and the columns ``rmse``, ``mae``, ``r2``,
        ``crps``, ``deviance`` and ``coverage`` of 95% intervals, over all folds' predictions.
        Every row counts the same, except that the deviance is weighted.
    by_fold : pandas.DataFrame
        By fold: the number of ``rows``, the scores, and the plain GLM's as ``glm_rmse`` and so on.
    by_step : pandas.DataFrame
        The same by time, for the steps that were held out. Empty with ``time=False``.
    """

    __module__ = "xcfstm"

    def __init__(
        self,
        predictions: gpd.GeoDataFrame,
        scores: pd.DataFrame,
        by_fold: pd.DataFrame,
        by_step: pd.DataFrame,
        text: str,
    ) -> None:
        self.predictions, self.scores = predictions, scores
        self.by_fold, self.by_step = by_fold, by_step
        self._text = text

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
                "With time=False there are no steps to plot. See by_fold, or map the errors from "
                "predictions."
            )
        return plot_errors_by_step(self.by_step, metric, ax=ax)

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return Summary(self._text)._repr_html_()


def tabulate(
    observations: gpd.GeoDataFrame,
    held: pd.DataFrame,
    model: pd.DataFrame,
    glm: pd.DataFrame,
    axis: TimeAxis,
    heading: Sequence[str],
    notes: Sequence[str],
) -> CrossValidation:
    """`held` has a row for each prediction, and `model` and `glm` its part in the scores."""

    def scores_by(key: str) -> pd.DataFrame:
        groups = held[key].to_numpy()
        sizes = held.groupby(groups).size().rename("rows")
        both = summarise(model, groups), summarise(glm, groups).add_prefix("glm_")
        return pd.concat([sizes, *both], axis=1).rename_axis(key)

    by_fold, by_step = scores_by("fold"), scores_by("step")
    by_step = by_step.set_axis(axis.labels(by_step.index).rename("time"))
    first = held.drop_duplicates("position")
    values = np.full((len(observations), len(_COLUMNS)), np.nan)
    values[first["position"]] = first[_COLUMNS]
    predictions = gpd.GeoDataFrame(
        values,
        columns=_COLUMNS,
        index=observations.index,
        geometry=observations.geometry.array.copy(),
    )
    scores = side_by_side(model, glm)
    size = f"On {len(first):,} held-out of {count(len(observations), 'row')}"
    size += f", in {count(len(held), 'prediction')}" * (len(held) > len(first))
    lines = [*heading, "", f"{size}:", score_table(scores), "", *_fold_lines(by_fold)]
    lines += [""] * bool(notes)
    for note in notes:
        lines += textwrap.wrap(note, WIDTH, initial_indent="! ", subsequent_indent="  ")
    by_step = by_step.iloc[:0] if axis.is_timeless else by_step
    return CrossValidation(predictions, scores, by_fold, by_step, "\n".join(lines))


def _fold_lines(by_fold: pd.DataFrame) -> list[str]:
    names = {"rows": "rows", "rmse": "RMSE", "glm_rmse": "GLM's RMSE", "coverage": "95% coverage"}
    shown = by_fold[list(names)].head(_MOST_FOLDS).rename(columns=names, index="fold {}".format)
    text = shown.to_string(
        float_format=number, formatters={"rows": "{:,}".format}, index_names=False, col_space=9
    )
    rest = len(by_fold) - len(shown)
    return [text, *[f"and {count(rest, 'more fold')}: see by_fold"] * (rest > 0)]
