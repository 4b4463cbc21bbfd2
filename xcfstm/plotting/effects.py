"""A picture of what each covariate does to the prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from xcfstm.plotting import figures
from xcfstm.plotting.charts import MODEL_COLOR, format_axis_tick, label_chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 3
_PANEL_INCHES = (3.9, 3.0)
_MOST_MARKED_VALUES = 12
_BAND: dict[str, Any] = {"color": MODEL_COLOR, "alpha": 0.2, "linewidth": 0}


def plot_effects(effects: Mapping[str, pd.DataFrame], response: str, axes: Any = None) -> Figure:
    """Draw a panel for each covariate's predictions and band, indexed by value or level."""
    axes = _create_axes(len(effects)) if axes is None else figures.read_axes(axes)
    axes = figures.hide_spare_axes(axes, len(effects))
    for ax, (name, effect) in zip(axes, effects.items(), strict=True):
        if effect.index.dtype == object:
            _draw_levels(ax, effect)
        else:
            marker = "o" if len(effect) <= _MOST_MARKED_VALUES else None
            ax.plot(effect.index, effect.prediction, color=MODEL_COLOR, marker=marker)
            ax.fill_between(effect.index, effect.lower, effect.upper, **_BAND)
            ax.locator_params(axis="x", nbins=5)  # Long numbers would overlap.
        ax.yaxis.set_major_formatter(format_axis_tick)
        label_chart(ax, "", name, response)
    return figures.finish_figure(axes)


def _create_axes(n_panels: int) -> list[Axes]:
    """The panels share their y axis, so that the effects' sizes can be compared."""
    n_rows = math.ceil(n_panels / _MOST_COLUMNS)
    n_columns = math.ceil(n_panels / n_rows)
    width, height = _PANEL_INCHES
    figure = figures.create_figure((width * n_columns + 0.5, height * n_rows))
    return list(figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).flat)


def _draw_levels(ax: Axes, effect: pd.DataFrame) -> None:
    positions = range(len(effect))
    ax.plot(positions, effect.prediction, "o", color=MODEL_COLOR)
    ax.vlines(positions, effect.lower, effect.upper, color=MODEL_COLOR)
    labels = [str(level) for level in effect.index]
    ax.set_xticks(positions, labels, rotation=30, ha="right", **figures.LITERAL_TEXT)
    ax.set_xlim(-0.5, len(effect) - 0.5)
