"""The table of `zonal` as a chart: each area's mean, total or index, with its interval."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._text import count, format_list
from xcfstm.analysis.zonal import INTERVAL, STATISTICS
from xcfstm.plotting import charts, figures
from xcfstm.plotting.panels import FADING_TEXT
from xcfstm.predict.variables import LITTLE_SUPPORT
from xcfstm.timeaxis.values import as_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLORS = (charts.MODEL_COLOR, charts.ACCENT_COLOR, "#2a8f5a", "#8a4fa8")  # More bands are a blur.
_MOST_PANELS = 36
_MOST_NAMED_ROWS = 60
_BAND_ALPHA = 0.2
_INDEX_BASE = 100


@dataclass(frozen=True)
class _PolygonSeries:
    """One area's rows in the order of time, or one threshold's or scale's within an area."""

    name: str
    times: np.ndarray
    values: np.ndarray
    lower: np.ndarray  # NaN where the table has no interval.
    upper: np.ndarray
    is_extrapolated: np.ndarray


def plot_zonal(
    table: pd.DataFrame,
    column: str | None = None,
    *,
    label: str | None = None,
    title: str | None = None,
    fade: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Draw a table from ``maps.cfstm.zonal`` against time, with its 95% intervals as bands.

    Up to four areas share a chart, and up to 36 get a panel each. More are thin lines without
    bands: choose some with ``table.loc``. A table of one time gets a row for each area.

    Parameters
    ----------
    table : pandas.DataFrame
        From ``zonal``, whole or some of its rows, or read from the CSV of ``xcfstm zonal``.
    column : str, optional
        The column to draw. By default ``index`` if there is one, or else the mean or total.
    label : str, optional
        The label of the values' axis.
    title : str, optional
        A title over the chart.
    fade : bool, default True
        Whether to draw hollow the steps at which an area's mean ``support`` is below 0.5.
    ax : matplotlib.axes.Axes, optional
        The axes to draw all areas into.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"plot_zonal draws a table, not a value of type {type(table).__name__}.",
            "Make one with maps.cfstm.zonal(polygons).",
        )
    if "time" in table.index.names:
        table = table.reset_index("time", drop="time" in table)
    variable = _find_variable(table)
    if column is None:
        column = "index" if "index" in table.loc[:, variable:] else variable
    series = _split_series(table, column, variable, fade)
    if label is None:
        label = _write_label(table, column, variable)

    axes = None if ax is None else figures.read_axes(ax)[:1]
    owns_figure = axes is None
    if len(np.unique(np.concatenate([each.times for each in series]))) == 1:
        axes, key = _draw_rows(series, label, axes)
    elif len(series) <= len(_COLORS):
        axes, key = _draw_together(series, label, axes)
    elif len(series) <= _MOST_PANELS and axes is None:
        axes, key = _draw_panels(series, label)
    else:
        axes, key = _draw_thin_lines(series, label, axes)
    if column == "index" and series[0].times.size > 1:
        for each in axes:
            each.axhline(_INDEX_BASE, zorder=1, **charts.REFERENCE_LINE)
    figures.set_title(axes, title, owns_figure=owns_figure)
    figures.add_key(axes, key, owns_figure=owns_figure, is_chart=True)
    return figures.finish_figure(axes)


def _find_variable(table: pd.DataFrame) -> str:
    """Find the column of means or totals, which comes just before those that describe it."""
    if table.attrs.get("variable") in table.columns:
        return table.attrs["variable"]
    names = list(table.columns)
    if "coverage" in names:
        names = names[: names.index("coverage")]
    described = [name for name in names if name in STATISTICS]
    others = [name for name in table[names].select_dtypes("floating") if name not in STATISTICS]
    others = [name for name in others if name != "time"]
    if not others and not described:
        raise InputError(
            f"The table has no column of values, only {format_list(table.columns, 12)}.",
            "Make it with maps.cfstm.zonal(polygons).",
        )
    return others[-1] if others else described[0]


def _split_series(
    table: pd.DataFrame, column: str, variable: str, fade: bool
) -> list[_PolygonSeries]:
    numeric = [name for name in table.select_dtypes("number") if name != "time"]
    if column not in numeric:
        raise InputError(
            f"The table has no column of numbers {column!r}.",
            "Give zonal a base=."
            if column == "index"
            else f"Choose from {format_list(numeric, 12)}.",
        )
    if table[column].isna().all():
        raise InputError(
            f"There is nothing to draw: {column!r} has no value in {count(len(table), 'row')}.",
            "Check the selection that made the table.",
        )

    def get(name: str | None) -> np.ndarray:
        return table[name].to_numpy(float) if name in table else np.full(len(table), np.nan)

    ends = {"index": ("index_lower", "index_upper"), "prediction": ("lower", "upper")}
    values, lower, upper = map(get, (column, *ends.get(column, (None, None))))
    is_extrapolated = get("support" if fade else None) < LITTLE_SUPPORT
    times = np.zeros(len(table))
    if "time" in table:
        times = charts.to_drawable_times(_read_times(table["time"]))
    series = []
    for name, rows in _group_rows(table, times, variable):
        rows = rows[np.argsort(times[rows], kind="stable")]
        series.append(
            _PolygonSeries(
                name=name,
                times=times[rows],
                values=values[rows],
                lower=lower[rows],
                upper=upper[rows],
                is_extrapolated=is_extrapolated[rows],
            )
        )
    return series


def _read_times(column: pd.Series) -> pd.Index:
    """Parse the text of a CSV file, and leave cftime dates in their own calendar."""
    return as_times(column) if isinstance(column.iloc[0], str) else pd.Index(column)


def _group_rows(
    table: pd.DataFrame, times: np.ndarray, variable: str
) -> list[tuple[str, np.ndarray]]:
    """Name and list the rows of each series, by as few labels and columns as tell them apart."""
    index = table.index
    candidates = {None: pd.Index([_format_name(name) for name in index])}
    before = [name for name in table.loc[:, :variable].columns[:-1] if name != "time"]
    # Later columns name what earlier ones number, as `bandwidth` does `scale`.
    candidates |= {name: pd.Index(table[name].map(_format_name)) for name in reversed(before)}
    numbers_rows = index.is_unique and len(np.unique(times)) > 1  # As after reset_index.
    if numbers_rows or (isinstance(index, pd.RangeIndex) and before and len(index) > 1):
        candidates[None] = candidates.pop(None)

    keys = pd.DataFrame({"time": times})
    names = pd.Series("", index=keys.index)
    for name, labels in candidates.items():
        with_labels = keys.assign(**{str(keys.shape[1]): labels})
        if with_labels.duplicated().sum() < keys.duplicated().sum():
            keys = with_labels
            is_number = name is not None and table[name].dtype.kind in "iuf"
            names = names + ", " + (f"{name} " if is_number else "") + labels.to_numpy()
    if keys.shape[1] == 1 and not numbers_rows and index[0] != 0:  # 0 is the whole map.
        names[:] = candidates[None][0]
    groups = names.groupby(names, sort=False).indices
    return [(name.removeprefix(", "), groups[name]) for name in names.unique()]


def _format_name(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_format_name, value))
    return charts.format_tick(value) if isinstance(value, float) else str(value)


def _write_label(table: pd.DataFrame, column: str, variable: str) -> str:
    attrs = table.attrs
    if column == "index":
        return f"Index ({attrs['base']} = {_INDEX_BASE})" if "base" in attrs else "Index"
    if column != variable or "long_name" not in attrs:
        return str(column)
    return f"{attrs['long_name']} ({attrs['units']})" if "units" in attrs else attrs["long_name"]


_Drawn = tuple[list["Axes"], dict[str, Any]]  # The axes, and the entries of their key.


def _create_axes() -> list[Axes]:
    return [figures.create_figure((7.5, 4.2)).subplots()]


def _draw_together(series: list[_PolygonSeries], label: str, axes: list[Axes] | None) -> _Drawn:
    axes = axes or _create_axes()
    key = {}
    for each, color in zip(series, _COLORS, strict=False):
        line = _draw_line(axes[0], each, color)
        if each.name:
            key[each.name] = line
    _finish_axes(axes[0], series, label)
    return axes, key | _describe_marks(series)


def _draw_panels(series: list[_PolygonSeries], label: str) -> _Drawn:
    columns = math.ceil(math.sqrt(len(series)))
    rows = math.ceil(len(series) / columns)
    figure = figures.create_figure((2.3 * columns + 0.8, 1.8 * rows + 0.8))
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    axes = figures.hide_spare_axes(list(grid.flat), len(series))
    for position, (ax, each) in enumerate(zip(axes, series, strict=True)):
        _draw_line(ax, each, charts.MODEL_COLOR)
        _finish_axes(ax, series, label="", most_ticks=4)
        ax.set_title(each.name, fontsize="medium", **figures.LITERAL_TEXT)
        ax.tick_params(labelbottom=position + columns >= len(series))
    figure.supylabel(label, fontsize="medium", **figures.LITERAL_TEXT)
    return axes, _describe_marks(series)


def _draw_thin_lines(series: list[_PolygonSeries], label: str, axes: list[Axes] | None) -> _Drawn:
    axes = axes or _create_axes()
    alpha = float(np.clip(20 / len(series), 0.1, 0.8))
    for each in series:
        style = ":" if each.is_extrapolated.mean() > 0.5 else "-"
        axes[0].plot(
            each.times, each.values, style, color=charts.MODEL_COLOR, linewidth=0.7, alpha=alpha
        )
    _finish_axes(axes[0], series, label)
    key: dict[str, Any] = {}
    if any(each.is_extrapolated.mean() > 0.5 for each in series):
        key[FADING_TEXT] = _make_sample(linestyle=":")
    detail = "names and intervals" if _has_intervals(series) else "names"
    key[f"{len(series):,} series. For {detail}, draw fewer."] = None
    return axes, key


def _draw_rows(series: list[_PolygonSeries], label: str, axes: list[Axes] | None) -> _Drawn:
    """Draw a table of one time: a dot and an interval for each area, the largest on top."""
    height = 1.4 + 0.22 * min(len(series), _MOST_NAMED_ROWS)
    axes = axes or [figures.create_figure((7, height)).subplots()]
    ax = axes[0]
    series = sorted(series, key=lambda each: np.nan_to_num(each.values[0], nan=-np.inf))
    rows = np.arange(len(series))
    lower, upper = [each.lower[0] for each in series], [each.upper[0] for each in series]
    ax.hlines(rows, lower, upper, color=charts.MODEL_COLOR, alpha=0.35, linewidth=4)
    ax.scatter(
        [each.values[0] for each in series],
        rows,
        s=22,
        facecolors=["white" if each.is_extrapolated[0] else charts.MODEL_COLOR for each in series],
        edgecolors=charts.MODEL_COLOR,
        zorder=3,
    )
    are_named = len(series) <= _MOST_NAMED_ROWS
    if are_named:
        ax.set_yticks(rows, [each.name for each in series], **figures.LITERAL_TEXT)
    ax.set_ylim(-0.7, len(series) - 0.3)
    ax.xaxis.set_major_formatter(charts.format_axis_tick)
    charts.label_chart(ax, "", label, "" if are_named else "Areas, in order of their value")
    return axes, _describe_marks(series)


def _draw_line(ax: Axes, series: _PolygonSeries, color: str) -> Any:
    times, values = series.times, series.values
    if not np.isnan(series.lower).all():
        ax.fill_between(times, series.lower, series.upper, color=color, alpha=_BAND_ALPHA, lw=0)
    (line,) = ax.plot(
        times, values, color=color, label=series.name, **charts.choose_line_style(times.size)
    )
    hollow = series.is_extrapolated
    if hollow.any():
        ax.plot(times[hollow], values[hollow], "o", color=color, mfc="white", markersize=4.5)
    return line


def _finish_axes(ax: Axes, series: list[_PolygonSeries], label: str, most_ticks: int = 8) -> None:
    charts.set_time_ticks(ax, series[0].times, most_ticks)
    ax.yaxis.set_major_formatter(charts.format_axis_tick)
    charts.label_chart(ax, "", "", label, legend_at=None)


def _has_intervals(series: list[_PolygonSeries]) -> bool:
    return any(np.isfinite(each.lower).any() for each in series)


def _describe_marks(series: list[_PolygonSeries]) -> dict[str, Any]:
    from matplotlib.patches import Patch

    key: dict[str, Any] = {}
    if _has_intervals(series):
        key[f"{INTERVAL:.0%} interval"] = Patch(color="0.3", alpha=_BAND_ALPHA, linewidth=0)
    if any(each.is_extrapolated.any() for each in series):
        key[FADING_TEXT] = _make_sample(linestyle="none", marker="o", mfc="white", markersize=4.5)
    return key


def _make_sample(**style: Any) -> Any:
    """Make a line that stands only in the key."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color="0.3", **style)
