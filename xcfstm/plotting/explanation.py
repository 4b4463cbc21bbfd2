"""One prediction as a waterfall, from the typical value through each of its parts."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm.plotting import figures
from xcfstm.plotting.charts import (
    ACCENT_COLOR,
    MODEL_COLOR,
    choose_log_ticks,
    format_axis_tick,
    format_tick,
    label_chart,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 14
_BESIDE: dict[str, Any] = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
_LABEL_ROOM = 0.2  # On each side, as a share of the bars' span.


def plot_explanation(row: pd.Series | pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Draw how one prediction comes about, from the typical value, largest part first.

    Under a log link, or for a response such as ``np.log(price)``, the axis is in the response's own
    units, and each part is a percentage of the value before it. The result is then ``np.exp`` of
    the parts' sum, which lies below the mean: see `Model.explain`. A part that rounds to zero has
    no bar, but counts in the result.

    Parameters
    ----------
    row : pandas.Series or pandas.DataFrame
        One row of `Model.explain`. Its labels are drawn as they are, so ``rename`` them for your
        readers, all but ``typical``. Its ``attrs`` say whether the parts are logarithms; without
        them, as after reading a CSV file, the parts are drawn as plain numbers.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into.

    Returns
    -------
    matplotlib.figure.Figure
    """
    row = _read_row(row)
    base, parts = row.attrs.get("log_base"), row.drop("typical")
    span = np.ptp(np.append(0, _sort_parts(parts).cumsum()))

    def shows(parts: pd.Series) -> list[bool]:
        return [bool(re.search("[1-9]", _format_change(part, base, span))) for part in parts]

    parts = _sum_smallest(_sort_parts(parts[shows(parts)]))
    parts = parts[shows(parts)]  # The smallest may cancel.
    changes = [_format_change(part, base, span) for part in parts]
    levels = row["typical"] + np.append(0, parts.cumsum())
    if len(parts):
        levels[-1] = row.sum()
    if base:
        levels = base**levels
    if ax is None:
        ax = figures.create_figure((7.5, 1.7 + 0.36 * len(parts))).subplots()

    lines = np.arange(len(parts) + 2)
    colors = np.where(parts >= 0, MODEL_COLOR, ACCENT_COLOR)
    ax.barh(lines[1:-1], np.diff(levels), 0.6, left=levels[:-1], color=colors, zorder=2)
    ax.vlines(levels, lines[:-1], lines[1:], color="0.5", linewidth=0.8, zorder=1)
    ax.plot(levels[[0, -1]], lines[[0, -1]], "o", color="0.15")
    ends = [_round(level, level if base else np.ptp(levels)) for level in levels[[0, -1]]]
    right_edges = [levels[0], *np.maximum(levels[:-1], levels[1:]), levels[-1]]
    for line, edge, text in zip(lines, right_edges, [ends[0], *changes, ends[1]], strict=True):
        weight = "bold" if line in lines[[0, -1]] else "normal"
        ax.annotate(text.replace("-", "−"), (edge, line), fontweight=weight, **_BESIDE)

    ax.set_yticks(lines, ["Typical", *map(str, parts.index), "Result"], **figures.LITERAL_TEXT)
    ax.set_ylim(lines[-1] + 0.6, -0.6)
    _scale_values(ax, is_logarithmic=bool(base))
    label_chart(ax, "From the typical value to this one", row.attrs.get("response", ""), "")
    ax.tick_params(axis="y", length=0, labelsize="medium")
    return figures.finish_figure([ax])


def _read_row(row: pd.Series | pd.DataFrame) -> pd.Series:
    if isinstance(row, pd.DataFrame) and len(row) == 1:
        row = row.iloc[0]
    if not isinstance(row, pd.Series) or "typical" not in row.index:
        raise InputError(
            "plot_explanation draws one row of model.explain(points), with its 'typical'.",
            "Choose one, such as model.explain(points).iloc[0].",
        )
    numbers = pd.to_numeric(row, errors="coerce").astype(float)
    if not np.isfinite(numbers).all():
        raise InputError(
            f"The part {numbers.index[~np.isfinite(numbers)][0]!r} is not a number.",
            "Choose a row that could be predicted, and only the columns of model.explain.",
        )
    numbers.attrs = row.attrs
    return numbers


def _sort_parts(parts: pd.Series) -> pd.Series:
    return parts.sort_values(key=abs, ascending=False, kind="stable")


def _sum_smallest(parts: pd.Series) -> pd.Series:
    """Sum the last of some sorted parts, if there are too many to draw."""
    if len(parts) <= _MOST_BARS:
        return parts
    rest = parts.iloc[_MOST_BARS - 1 :]
    summed = pd.Series({f"{len(rest)} smaller parts": rest.sum()})
    return pd.concat([parts.iloc[: _MOST_BARS - 1], summed])


def _format_change(part: float, base: float | None, span: float) -> str:
    if base:
        return f"{base**part - 1:+,.1%}"
    return ("+" if part >= 0 else "") + _round(part, span)


def _round(value: float, size: float) -> str:
    """Write a value to the third digit of some size."""
    return format_tick(round(value, 2 - int(np.floor(np.log10(size or 1)))))


def _scale_values(ax: Axes, is_logarithmic: bool) -> None:
    ax.use_sticky_edges = False
    if is_logarithmic:
        ax.set_xscale("log")
    ax.margins(x=_LABEL_ROOM)
    if is_logarithmic:
        ax.set_xticks(choose_log_ticks(*ax.get_xlim(), fewest=3))
        ax.minorticks_off()
    ax.xaxis.set_major_formatter(format_axis_tick)
