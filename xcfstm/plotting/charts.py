"""What all charts and colour bars share: ticks, a time axis, and the look of a line chart."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xcfstm.plotting.figures import LITERAL_TEXT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL_COLOR = "#1f6aa5"
ACCENT_COLOR = "#d1571a"
REFERENCE_LINE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1}
ROUND_STEPS = [1, 2, 2.5, 5, 10]

# The ticks within a decade of a log scale, from the sparsest to the densest.
_LOG_MULTIPLES = [(1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)]
_MOST_MARKED_STEPS = 60


def choose_linear_ticks(low: float, high: float) -> list[float]:
    """Choose round numbers from `low` to `high`."""
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(7, steps=ROUND_STEPS).tick_values(low, high))
    tolerance = 1e-9 * (high - low)
    return [
        0.0 if abs(tick) < tolerance else float(tick)
        for tick in ticks
        if low - tolerance <= tick <= high + tolerance
    ]


def choose_log_ticks(low: float, high: float, fewest: int = 4) -> list[float]:
    """Choose round numbers between two positive ones: from `fewest` to twice as many."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in _LOG_MULTIPLES:
        ticks = [multiple * 10.0**decade for decade in decades for multiple in multiples]
        ticks = [tick for tick in ticks if low <= tick <= high]
        if len(ticks) >= fewest:
            return ticks[:: math.ceil(len(ticks) / (2 * fewest))]
    return choose_linear_ticks(low, high)


def format_tick(value: float, _position: Any = None) -> str:
    """Write a number such as "250,000" or "−0.25". This is also a matplotlib tick formatter."""
    return f"{value + 0.0:,.10g}".replace("-", "−")  # Adding zero turns -0.0 into 0.0.


def format_axis_tick(value: float, _position: Any = None) -> str:
    """Write a tick that matplotlib placed, whose zero may carry a rounding error."""
    return format_tick(0.0 if abs(value) < 1e-15 else value)


def choose_line_style(n_steps: int) -> dict[str, Any]:
    """Mark each step of a short series, and draw a long one thinly."""
    if n_steps <= _MOST_MARKED_STEPS:
        return {"marker": "o", "markersize": 4}
    return {"linewidth": 0.9}


def label_chart(
    ax: Axes,
    title: str,
    x_label: str,
    y_label: str,
    *,
    legend_at: Any = "best",
    legend_columns: int = 1,
) -> None:
    """Give a chart its title, its axes' labels and, if anything in it has a label, a legend."""
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **LITERAL_TEXT)
    ax.set_xlabel(x_label, **LITERAL_TEXT)
    ax.set_ylabel(y_label, **LITERAL_TEXT)
    ax.tick_params(labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)
    handles, _ = ax.get_legend_handles_labels()
    if handles and legend_at is not None:
        legend = ax.legend(
            loc=legend_at, ncols=legend_columns, fontsize="small", edgecolor="none", framealpha=0.85
        )
        for text in legend.get_texts():
            text.update(LITERAL_TEXT)


def to_drawable_times(times: pd.Index) -> np.ndarray:
    """Convert times to what matplotlib takes: naive datetimes, or numbers."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_numpy()
    if len(times) and hasattr(times[0], "calendar"):
        return np.array([_to_decimal_year(time) for time in times])
    return times.to_numpy(float)


def _to_decimal_year(time: Any) -> float:
    """Convert a cftime date in its own calendar."""
    start = time.replace(month=1, day=1, hour=0, minute=0, second=0)
    end = start.replace(year=start.year + 1)
    return time.year + (time - start) / (end - start)


def set_time_ticks(ax: Axes, times: np.ndarray, most: int = 8) -> None:
    """Give the x axis ticks that suit these times, which come from `to_drawable_times`."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
    from matplotlib.ticker import FixedLocator, MaxNLocator

    if quarters := _choose_quarters(times, most):
        ax.set_xticks(date2num(list(quarters)), quarters.values())
    elif times.dtype.kind == "M":
        dates: Any = AutoDateLocator(minticks=min(3, most // 2), maxticks=most + 1)
        gaps = np.diff(days := np.unique(date2num(times)))
        if 1 < len(days) <= most and gaps.max() < 1.2 * gaps.min():  # Such as a few quarters.
            dates = FixedLocator(days.tolist())
        ax.xaxis.set_major_locator(dates)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    else:
        are_whole = bool((times % 1 == 0).all())
        numbers = MaxNLocator(most, integer=are_whole, steps=[1, 2, 5, 10], min_n_ticks=1)
        ax.xaxis.set_major_locator(numbers)
        ax.xaxis.set_major_formatter("{x:.10g}")


def _choose_quarters(times: np.ndarray, most: int) -> dict[pd.Timestamp, str]:
    """Label the ticks of a quarterly series. Other times, and many years of quarters, get none."""
    if times.dtype.kind != "M":
        return {}
    starts = pd.DatetimeIndex(np.unique(times)).dropna()
    quarters = starts.to_period("Q")
    if not (starts.equals(quarters.start_time) and 1 in np.diff(quarters.asi8)):
        return {}
    quarters = pd.period_range(quarters[0], quarters[-1])
    for stride, pattern in ((1, "Q%q\n%Y"), (2, "Q%q\n%Y"), (4, "%Y")):
        ticks = quarters[(quarters.quarter - 1) % stride == 0]
        if len(ticks) <= most:
            return dict(zip(ticks.start_time, ticks.strftime(pattern), strict=True))
    return {}
