"""Pictures of how well a model predicts rows that it was not fitted to."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._text import count, format_length
from xcfstm.diagnostics.scores import NOMINAL_COVERAGE
from xcfstm.plotting import figures
from xcfstm.plotting.charts import (
    ACCENT_COLOR,
    MODEL_COLOR,
    REFERENCE_LINE,
    ROUND_STEPS,
    choose_line_style,
    choose_log_ticks,
    format_axis_tick,
    format_tick,
    label_chart,
    set_time_ticks,
    to_drawable_times,
)
from xcfstm.plotting.colors import DIVERGING, is_skewed
from xcfstm.plotting.panels import LONGEST_SIDE_IN_UNITS
from xcfstm.plotting.stack import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_METRICS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
    "crps": "CRPS",
    "deviance": "Mean deviance",
    "coverage": f"Coverage of {NOMINAL_COVERAGE:.0%} intervals",
}
_LARGEST_RESIDUAL = 6.0  # Larger ones are drawn at the edge, so that one cannot flatten the rest.
_MOST_PREDICTION_GROUPS = 12
_FEWEST_ROWS_FOR_MEAN = 20
_MOST_TIME_GROUPS = 40
_FEWEST_ROWS_FOR_TAILS = 40
_MOST_TICK_CHARACTERS = 48  # So many fit along the x axis of a panel.


def plot_fit(
    search: pd.DataFrame, holdout: pd.DataFrame, *, response: str, log_axes: bool, axes: Any = None
) -> Figure:
    """Draw the search over bandwidths, and four checks of the held-out rows.

    Parameters
    ----------
    search : pandas.DataFrame
        A row per scale tried: ``bandwidth`` (m; inf for the common time effect), ``loss`` and
        ``accepted``. ``attrs["plain_loss"]`` is the loss of the plain GLM. A delta model's
        have a ``part``.
    holdout : pandas.DataFrame
        Held-out rows: ``x`` and ``y`` (m), ``time`` unless the model has none, ``observed``,
        ``prediction``, the standardised ``residual``, and ``pit``, the probability integral
        transform. ``attrs["residual"]`` names any other kind of residual.
    response : str
        The response's name, for labels.
    log_axes : bool
        Whether to compare predictions and observations on log axes, as skewed amounts always are.
    axes : sequence of matplotlib.axes.Axes, optional
        Five axes to draw into, or four without time: loss by bandwidth, predicted against
        observed, calibration, residuals in time, residuals on a map.
    """
    has_time = "time" in holdout
    n_panels = 5 if has_time else 4
    axes = _create_fit_axes(has_time) if axes is None else figures.read_axes(axes)
    axes = figures.hide_spare_axes(axes, n_panels)
    _draw_search(axes[0], search)
    _draw_agreement(axes[1], holdout, response, log_axes)
    _draw_calibration(axes[2], holdout["pit"].dropna().to_numpy())
    scored = holdout[np.isfinite(holdout["residual"])]
    if has_time:
        _draw_residuals_in_time(axes[3], scored)
    _draw_residual_map(axes[-1], scored)
    return figures.finish_figure(axes)


def plot_errors_by_step(
    by_step: pd.DataFrame, metric: str = "rmse", *, ax: Axes | None = None
) -> Axes:
    """Do as `CrossValidation.plot` does, given its `by_step`."""
    if metric not in _METRICS:
        raise InputError(f"metric={metric!r} is unknown.", f"Choose from: {', '.join(_METRICS)}.")
    if ax is None:
        ax = figures.create_figure((7, 3.8)).subplots()
    by_step = by_step.sort_index()
    times = to_drawable_times(by_step.index)
    style = choose_line_style(len(times))
    ax.plot(times, by_step[metric].to_numpy(), color=MODEL_COLOR, label="CF-STM", zorder=3, **style)
    ax.plot(times, by_step[f"glm_{metric}"].to_numpy(), color="0.55", label="Plain GLM", **style)
    if metric == "coverage":
        ax.axhline(NOMINAL_COVERAGE, label="Nominal", **REFERENCE_LINE)
    elif metric != "r2":
        ax.update_datalim([(ax.dataLim.x0, 0)], updatex=False)
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=0, auto=None)
    ax.yaxis.set_major_formatter(format_axis_tick)
    set_time_ticks(ax, times)
    label_chart(ax, "Cross-validation by time step", "Time", _METRICS[metric])
    return ax


def _create_fit_axes(has_time: bool) -> list[Axes]:
    figure = figures.create_figure((13 if has_time else 9.5, 8))
    rows = figure.add_gridspec(2, 1)
    top = rows[0].subgridspec(1, 3 if has_time else 2)
    bottom = rows[1].subgridspec(1, 2)
    return [figure.add_subplot(row[column]) for row in (top, bottom) for column in range(row.ncols)]


def _choose_dot_style(n_rows: int) -> dict[str, Any]:
    """Choose a style that keeps both 50 and 5,000 points readable."""
    alpha = float(np.clip(300 / max(n_rows, 1), 0.2, 0.8))
    size = 14 if n_rows < 500 else 6
    return {"s": size, "alpha": alpha, "color": MODEL_COLOR, "linewidths": 0, "rasterized": True}


def _draw_search(ax: Axes, search: pd.DataFrame) -> None:
    bandwidth = search["bandwidth"].to_numpy(float)
    loss = search["loss"].to_numpy(float)
    accepted = search["accepted"].to_numpy(bool)
    is_common = np.isinf(bandwidth)
    finite = bandwidth[~is_common]
    finest, coarsest = (finite.min(), finite.max()) if finite.size else (1.0, 1.0)
    # The common time effect has no bandwidth, so it stands a little apart on the left.
    common_x = coarsest * max((coarsest / finest) ** 0.18, 1.5)
    x = np.where(is_common, common_x, bandwidth)
    glm_loss = search.attrs["plain_loss"]
    # A rejected scale can be far worse than no scale at all, and is then drawn at a ceiling.
    gain = glm_loss - np.nanmin(loss, initial=glm_loss)
    shown = np.fmin(loss, glm_loss + max(0.5 * gain, 0.05 * glm_loss))

    ax.axhline(glm_loss, label="Plain GLM", **REFERENCE_LINE)
    line = search["part"].str.capitalize() if "part" in search else np.full(len(x), "Accepted")
    for label, style in zip(pd.unique(line[accepted]), ("o-", "s:"), strict=False):
        rows = accepted & (line == label)
        ax.plot(x[rows], loss[rows], style, color=MODEL_COLOR, markersize=4.5, label=label)
    for rows, marker, label in [
        (~accepted & (shown == loss), "x", "Rejected"),
        (~accepted & (shown != loss), "^", "Far worse"),
    ]:
        if rows.any():
            ax.plot(x[rows], shown[rows], marker, color=ACCENT_COLOR, markersize=5, label=label)
    ax.set_xscale("log")
    ax.set_xlim(1.3 * (common_x if is_common.any() else coarsest), finest / 1.3)
    ticks = choose_log_ticks(finest, coarsest, fewest=3) if finest < coarsest else list(finite[:1])
    labels = [format_length(tick) for tick in ticks]
    if is_common.any():
        ticks.append(common_x)
        labels.append("Time\neffect")
    ax.set_xticks(ticks, labels)
    ax.minorticks_off()
    ax.yaxis.set_major_formatter(format_axis_tick)
    y_label = "Deviance over the plain GLM's" if "part" in search else "Mean deviance"
    label_chart(ax, "Holdout loss by bandwidth", "Bandwidth, coarse to fine", y_label)


def _draw_agreement(ax: Axes, holdout: pd.DataFrame, response: str, log_axes: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    pairs = holdout[["prediction", "observed"]].to_numpy(float)
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    pairs = pairs[np.argsort(pairs[:, 0])]
    ax.scatter(*pairs.T, **_choose_dot_style(len(pairs)))
    # Means by group show bias even where the observations are only 0 and 1.
    n_groups = min(len(pairs) // _FEWEST_ROWS_FOR_MEAN, _MOST_PREDICTION_GROUPS)
    if n_groups > 1:
        means = np.array([group.mean(axis=0) for group in np.array_split(pairs, n_groups)])
        ax.plot(*means.T, "o-", color=ACCENT_COLOR, markersize=3.5, label="Mean by group", zorder=4)
    positive = pairs[pairs > 0]
    # Shares of 0 and 1 are skewed too, but have no tail to fold in.
    are_amounts = pairs.max(initial=0) > 10 and pairs.min() >= 0
    log_axes = log_axes or (are_amounts and is_skewed(pairs))
    if log_axes and positive.size and positive.min() < positive.max():
        limits = _use_log_axes(ax, pairs)
    else:
        low, high = (pairs.min(), pairs.max()) if pairs.size else (0, 1)
        margin = 0.04 * (high - low) or 1
        limits = (low - margin, high + margin)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=ROUND_STEPS))
    ax.plot(limits, limits, label="Equal", **REFERENCE_LINE)
    ax.set(xlim=limits, ylim=limits)
    ax.xaxis.set_major_formatter(format_axis_tick)
    ax.yaxis.set_major_formatter(format_axis_tick)
    title = f"Predicted against observed, {count(len(pairs), 'row')}"
    label_chart(ax, title, f"Predicted {response}", f"Observed {response}", legend_at="upper left")


def _use_log_axes(ax: Axes, pairs: Floats) -> tuple[float, float]:
    """Make both axes logarithmic, with a linear stretch for any zeros, and return the limits."""
    low, high = float(pairs[pairs > 0].min()), float(pairs.max())
    if pairs.min() > 0:
        ax.set(xscale="log", yscale="log")
        ticks = choose_log_ticks(low, high, fewest=3)
        limits = (low / 1.15, high * 1.15)
    else:
        observed = pairs[pairs[:, 1] > 0, 1]
        linear_below = 10 ** np.floor(
            np.log10(np.percentile(observed, 5) if observed.size else low)
        )
        ax.set_xscale("symlog", linthresh=linear_below)
        ax.set_yscale("symlog", linthresh=linear_below)
        ticks = [
            0.0,
            *(choose_log_ticks(linear_below, high, fewest=3) if linear_below < high else [high]),
        ]
        limits = (min(float(pairs.min()), 0) - 0.2 * linear_below, high * 1.3)
    crowded = sum(len(format_tick(tick)) + 3 for tick in ticks) > _MOST_TICK_CHARACTERS
    ax.set_xticks(ticks[1::2] if crowded else ticks)
    ax.set_yticks(ticks)
    ax.minorticks_off()
    return limits


def _draw_calibration(ax: Axes, pit: Floats) -> None:
    from scipy.stats import binom

    n_bins = 20 if pit.size >= 1000 else 10
    if pit.size:
        counts, edges = np.histogram(pit, n_bins, range=(0, 1))
        expected = pit.size / n_bins
        heights = counts / expected
        ax.bar(edges[:-1], heights, 1 / n_bins, align="edge", color=MODEL_COLOR, edgecolor="white")
        low, high = np.array(binom.interval(0.95, pit.size, 1 / n_bins)) / expected
        ax.axhspan(low, high, color="0.6", alpha=0.35, linewidth=0, label="Range of chance")
        ax.set_ylim(0, 1.3 * max(heights.max(), high))
    ax.axhline(1, color="0.2", linestyle="--", linewidth=1, label="Calibrated")
    ax.set_xlim(0, 1)
    title = "Calibration"
    if pit.size:
        held = np.mean(np.abs(pit - 0.5) <= NOMINAL_COVERAGE / 2)
        title += f": {NOMINAL_COVERAGE:.0%} intervals hold {held:.1%}"
    x_label = "Predicted probability of a lower value (PIT)"
    label_chart(ax, title, x_label, "Relative frequency", legend_at="upper right")


def _draw_residuals_in_time(ax: Axes, holdout: pd.DataFrame) -> None:
    times = to_drawable_times(pd.Index(holdout["time"]))
    residual = holdout["residual"].to_numpy(float)
    shown = np.clip(residual, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    beyond = shown != residual
    jittered = _jitter_times(times)
    ax.scatter(jittered[~beyond], shown[~beyond], **_choose_dot_style(len(times)))
    if beyond.any():
        label = f"Beyond ±{_LARGEST_RESIDUAL:g}"
        ax.scatter(jittered[beyond], shown[beyond], s=14, marker="D", color="0.2", label=label)
    ax.axhline(0, **REFERENCE_LINE)

    # Runs of whole steps, each with enough rows for its tails to mean something.
    rows = pd.DataFrame({"time": times, "residual": residual})
    per_group = max(len(rows) / _MOST_TIME_GROUPS, _FEWEST_ROWS_FOR_TAILS)
    groups = rows.groupby((rows["time"].rank(method="min") - 1) // per_group)
    if groups.ngroups:
        middle = groups["time"].mean()
        within = groups["residual"]
        low = within.quantile(0.05).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        high = within.quantile(0.95).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        ax.plot(middle, within.mean(), "o-", color=ACCENT_COLOR, markersize=3.5, label="Mean")
        ax.fill_between(middle, low, high, color=ACCENT_COLOR, alpha=0.15, lw=0, label="5 to 95%")
    bottom, top = shown.min(initial=-3), shown.max(initial=3)
    ax.set_ylim(1.08 * bottom, top + 0.15 * (top - bottom))  # Room for the legend.
    set_time_ticks(ax, times)
    label_chart(
        ax,
        "Residuals in time",
        "Time",
        holdout.attrs.get("residual", "(Observed − predicted) / SD"),
        legend_at="upper left",
        legend_columns=3,
    )


def _jitter_times(times: Any) -> Any:
    """Move times a little to either side, since a step's rows would hide each other on a line."""
    steps = np.unique(times)
    if steps.size < 2:
        return times
    if times.dtype.kind == "M":
        steps = steps.astype("datetime64[us]")
    return times + np.diff(steps).min() * np.random.default_rng(0).uniform(-0.3, 0.3, times.size)


def _draw_residual_map(ax: Axes, holdout: pd.DataFrame) -> None:
    sites = holdout.groupby(["x", "y"], as_index=False)["residual"].mean()
    in_km = max(sites[name].max() - sites[name].min() for name in "xy") > LONGEST_SIDE_IN_UNITS
    unit = "km" if in_km else "m"
    divisor = 1000 if in_km else 1
    limit = max(float(np.percentile(sites["residual"].abs(), 98)), 0.5) if len(sites) else 1.0
    dots = ax.scatter(
        sites["x"] / divisor,
        sites["y"] / divisor,
        c=sites["residual"],
        s=np.clip(8000 / max(len(sites), 1), 6, 50),
        cmap=DIVERGING,
        vmin=-limit,
        vmax=limit,
        edgecolors="0.35",
        linewidths=0.3 if len(sites) < 1000 else 0,
        rasterized=True,
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_facecolor("0.86")
    ax.xaxis.set_major_formatter(format_axis_tick)
    ax.yaxis.set_major_formatter(format_axis_tick)
    figure: Any = ax.figure
    bar = figure.colorbar(dots, ax=ax, extend="both", pad=0.02)
    bar.ax.tick_params(labelsize="small")
    name = holdout.attrs.get("residual", "Residual")
    bar.set_label(f"Mean {name.lower()} at the site" if len(sites) < len(holdout) else name)
    label_chart(ax, "Residuals on the map", f"x ({unit})", f"y ({unit})")
