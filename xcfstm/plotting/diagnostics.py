"""Pictures of how well a model predicts rows that it was not fitted to."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count
from xcfstm.outputs.plot_colors import DIVERGING, is_skewed, log_ticks, number_text
from xcfstm.outputs.plot_layer import Floats, distance_text
from xcfstm.outputs.plot_panels import PLAIN, given_axes, require_axes, root_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MODEL, _TREND, _REFERENCE = "#1f6aa5", "#d1571a", "0.4"
_COVERAGE = 0.95
_METRICS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
    "crps": "CRPS",
    "deviance": "Mean deviance",
    "coverage": f"Coverage of {_COVERAGE:.0%} intervals",
}
_MOST_RESIDUAL = 6.0  # Larger ones are drawn at the edge, so that one cannot flatten the rest.


def plot_fit(
    search: pd.DataFrame, holdout: pd.DataFrame, *, response: str, log_axes: bool, axes: Any = None
) -> Figure:
    """Draw the search over bandwidths, and four checks of the held-out rows.

    Parameters
    ----------
    search : pandas.DataFrame
        A row per scale tried: ``bandwidth`` (m; inf for the common time effect), ``loss`` and
        ``accepted``. ``attrs["plain_loss"]`` is the loss of the plain GLM.
    holdout : pandas.DataFrame
        Held-out rows: ``x`` and ``y`` (m), ``time`` unless the model has none, ``observed``,
        ``prediction``, the standardised ``residual``, and ``pit``, the probability integral
        transform.
    response : str
        The response's name, for labels.
    log_axes : bool
        Whether to compare predictions and observations on log axes, as skewed amounts always are.
    axes : sequence of matplotlib.axes.Axes, optional
        Five axes to draw into, or four without time: loss by bandwidth, predicted against
        observed, calibration, residuals in time, residuals on a map.

    Returns
    -------
    matplotlib.figure.Figure
    """
    has_time = "time" in holdout
    n_panels = 4 + has_time
    axes = _new_axes(has_time) if axes is None else given_axes(axes)
    require_axes(axes, n_panels)
    _draw_search(axes[0], search)
    _draw_agreement(axes[1], holdout, response, log_axes)
    _draw_calibration(axes[2], holdout["pit"].dropna().to_numpy())
    scored = holdout[np.isfinite(holdout["residual"])]
    if has_time:
        _draw_residuals_in_time(axes[3], scored)
    _draw_residual_map(axes[n_panels - 1], scored)
    for spare in axes[n_panels:]:
        spare.set_visible(False)
    return root_figure(axes[0])


def plot_errors_by_step(
    by_step: pd.DataFrame, metric: str = "rmse", *, ax: Axes | None = None
) -> Axes:
    """Draw a cross-validation score against time, beside that of the plain GLM.

    Parameters
    ----------
    by_step : pandas.DataFrame
        Scores indexed by time; the plain GLM's columns have the prefix ``glm_``.
    metric : {"rmse", "mae", "r2", "crps", "deviance", "coverage"}, default "rmse"
        The score to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into.

    Returns
    -------
    matplotlib.axes.Axes
    """
    import matplotlib.pyplot as plt

    if metric not in _METRICS:
        raise InputError(f"metric={metric!r} is unknown. Choose from: {', '.join(_METRICS)}.")
    if ax is None:
        ax = plt.subplots(figsize=(7, 3.8), layout="constrained")[1]
    by_step = by_step.sort_index()
    times = _drawable_times(by_step.index)
    style: dict[str, Any] = (
        {"marker": "o", "markersize": 4} if len(times) <= 60 else {"linewidth": 0.9}
    )
    ax.plot(times, by_step[metric].to_numpy(), color=_MODEL, label="CF-STM", zorder=3, **style)
    ax.plot(times, by_step[f"glm_{metric}"].to_numpy(), color="0.55", label="Plain GLM", **style)
    if metric == "coverage":
        ax.axhline(_COVERAGE, color=_REFERENCE, linestyle="--", linewidth=1, label="Nominal")
    elif metric != "r2":
        ax.update_datalim([(ax.dataLim.x0, 0)], updatex=False)
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=0, auto=None)
    ax.yaxis.set_major_formatter(_rounded_text)
    _time_axis(ax, times)
    _finish(ax, "Cross-validation by time step", "Time", _METRICS[metric])
    return ax


def _new_axes(has_time: bool) -> list[Axes]:
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(13 if has_time else 9.5, 8), layout="constrained")
    rows = figure.add_gridspec(2, 1)
    top, bottom = rows[0].subgridspec(1, 2 + has_time), rows[1].subgridspec(1, 2)
    return [figure.add_subplot(row[column]) for row in (top, bottom) for column in range(row.ncols)]


def _finish(
    ax: Axes, title: str, x_label: str, y_label: str, legend_at: Any = "best", ncols: int = 1
) -> None:
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **PLAIN)
    ax.set_xlabel(x_label, **PLAIN)
    ax.set_ylabel(y_label, **PLAIN)
    ax.tick_params(labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=legend_at, ncols=ncols, fontsize="small", edgecolor="none", framealpha=0.85)


def _rounded_text(value: float, _position: Any) -> str:
    return number_text(0.0 if abs(value) < 1e-15 else value)


def _dots(n_rows: int) -> dict[str, Any]:
    """A style that keeps both 50 and 5,000 points readable."""
    alpha = float(np.clip(300 / max(n_rows, 1), 0.2, 0.8))
    size = 14 if n_rows < 500 else 6
    return {"s": size, "alpha": alpha, "color": _MODEL, "linewidths": 0, "rasterized": True}


def _draw_search(ax: Axes, search: pd.DataFrame) -> None:
    bandwidth, loss = search["bandwidth"].to_numpy(float), search["loss"].to_numpy(float)
    accepted, is_common = search["accepted"].to_numpy(bool), np.isinf(bandwidth)
    finite = bandwidth[~is_common]
    finest, coarsest = (finite.min(), finite.max()) if finite.size else (1.0, 1.0)
    # The common time effect has no bandwidth, so it stands a little apart on the left.
    apart = coarsest * max((coarsest / finest) ** 0.18, 1.5)
    x = np.where(is_common, apart, bandwidth)
    plain = search.attrs["plain_loss"]
    # A rejected scale can be far worse than no scale at all.
    shown = np.fmin(loss, plain + max(0.5 * (plain - np.nanmin(loss, initial=plain)), 0.05 * plain))

    ax.axhline(plain, color=_REFERENCE, linestyle="--", linewidth=1, label="Plain GLM")
    if accepted.any():
        ax.plot(x[accepted], loss[accepted], "o-", color=_MODEL, markersize=4.5, label="Accepted")
    for rows, marker, label in [
        (shown == loss, "x", "Rejected"),
        (shown != loss, "^", "Far worse"),
    ]:
        if (rows := rows & ~accepted).any():
            ax.plot(x[rows], shown[rows], marker, color=_TREND, markersize=5, label=label)
    ax.set_xscale("log")
    ax.set_xlim(1.3 * (apart if is_common.any() else coarsest), finest / 1.3)
    ticks = log_ticks(finest, coarsest, 3) if finest < coarsest else list(finite[:1])
    labels = [distance_text(tick) for tick in ticks]
    if is_common.any():
        ticks, labels = [*ticks, apart], [*labels, "Time\neffect"]
    ax.set_xticks(ticks, labels)
    ax.minorticks_off()
    ax.yaxis.set_major_formatter(_rounded_text)
    _finish(ax, "Holdout loss by bandwidth", "Bandwidth, coarse to fine", "Mean deviance")


def _draw_agreement(ax: Axes, holdout: pd.DataFrame, response: str, log_axes: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    pairs = holdout[["prediction", "observed"]].to_numpy(float)
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    pairs = pairs[np.argsort(pairs[:, 0])]
    ax.scatter(*pairs.T, **_dots(len(pairs)))
    # Means by group show bias even where the observations are only 0 and 1.
    if (n_groups := min(len(pairs) // 20, 12)) > 1:
        means = np.array([group.mean(axis=0) for group in np.array_split(pairs, n_groups)])
        ax.plot(*means.T, "o-", color=_TREND, markersize=3.5, label="Mean by group", zorder=4)
    positive = pairs[pairs > 0]
    # Shares of 0 and 1 are skewed too, but have no tail to fold in.
    log_axes = log_axes or (pairs.max(initial=0) > 10 and pairs.min() >= 0 and is_skewed(pairs))
    if log_axes and positive.size and positive.min() < positive.max():
        limits = _use_log_axes(ax, pairs)
    else:
        low, high = (pairs.min(), pairs.max()) if pairs.size else (0, 1)
        margin = 0.04 * (high - low) or 1
        limits = (low - margin, high + margin)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    ax.plot(limits, limits, color=_REFERENCE, linestyle="--", linewidth=1, label="Equal")
    ax.set(xlim=limits, ylim=limits)
    ax.xaxis.set_major_formatter(_rounded_text)
    ax.yaxis.set_major_formatter(_rounded_text)
    title = f"Predicted against observed, {count(len(pairs), 'row')}"
    _finish(ax, title, f"Predicted {response}", f"Observed {response}", "upper left")


def _use_log_axes(ax: Axes, pairs: Floats) -> tuple[float, float]:
    """Make both axes logarithmic, with a linear stretch for any zeros, and return the limits."""
    low, high = float(pairs[pairs > 0].min()), float(pairs.max())
    if pairs.min() > 0:
        ax.set(xscale="log", yscale="log")
        ticks, limits = log_ticks(low, high, 3), (low / 1.15, high * 1.15)
    else:
        observed = pairs[pairs[:, 1] > 0, 1]
        knee = 10 ** np.floor(np.log10(np.percentile(observed, 5) if observed.size else low))
        ax.set_xscale("symlog", linthresh=knee)
        ax.set_yscale("symlog", linthresh=knee)
        ticks = [0.0, *(log_ticks(knee, high, 3) if knee < high else [high])]
        limits = (min(float(pairs.min()), 0) - 0.2 * knee, high * 1.3)
    crowded = sum(len(number_text(tick)) + 3 for tick in ticks) > 48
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
        ax.bar(edges[:-1], heights, 1 / n_bins, align="edge", color=_MODEL, edgecolor="white")
        low, high = np.array(binom.interval(0.95, pit.size, 1 / n_bins)) / expected
        ax.axhspan(low, high, color="0.6", alpha=0.35, linewidth=0, label="Range of chance")
        ax.set_ylim(0, 1.3 * max(heights.max(), high))
    ax.axhline(1, color="0.2", linestyle="--", linewidth=1, label="Calibrated")
    ax.set_xlim(0, 1)
    title = "Calibration"
    if pit.size:
        held = np.mean(np.abs(pit - 0.5) <= _COVERAGE / 2)
        title += f": {_COVERAGE:.0%} intervals hold {held:.1%}"
    x_label = "Predicted probability of a lower value (PIT)"
    _finish(ax, title, x_label, "Relative frequency", "upper right")


def _draw_residuals_in_time(ax: Axes, holdout: pd.DataFrame) -> None:
    times = _drawable_times(pd.Index(holdout["time"]))
    residual = holdout["residual"].to_numpy(float)
    shown = np.clip(residual, -_MOST_RESIDUAL, _MOST_RESIDUAL)
    beyond = shown != residual
    spread = _spread_within_steps(times)
    ax.scatter(spread[~beyond], shown[~beyond], **_dots(len(times)))
    if beyond.any():
        label = f"Beyond ±{_MOST_RESIDUAL:g}"
        ax.scatter(spread[beyond], shown[beyond], s=14, marker="D", color="0.2", label=label)
    ax.axhline(0, color=_REFERENCE, linestyle="--", linewidth=1)

    # Runs of whole steps, each with enough rows for its tails to mean something.
    rows = pd.DataFrame({"time": times, "residual": residual})
    per_group = max(len(rows) / 40, 40)
    groups = rows.groupby((rows["time"].rank(method="min") - 1) // per_group)
    if groups.ngroups:
        middle, within = groups["time"].mean(), groups["residual"]
        low, high = (within.quantile(p).clip(-_MOST_RESIDUAL, _MOST_RESIDUAL) for p in (0.05, 0.95))
        ax.plot(middle, within.mean(), "o-", color=_TREND, markersize=3.5, label="Mean")
        ax.fill_between(middle, low, high, color=_TREND, alpha=0.15, lw=0, label="5 to 95%")
    bottom, top = shown.min(initial=-3), shown.max(initial=3)
    ax.set_ylim(1.08 * bottom, top + 0.15 * (top - bottom))  # Room for the legend.
    _time_axis(ax, times)
    _finish(ax, "Residuals in time", "Time", "(Observed − predicted) / SD", "upper left", 3)


def _spread_within_steps(times: Any) -> Any:
    """Times moved a little to either side, since a step's rows would hide each other on a line."""
    steps = np.unique(times)
    if steps.size < 2:
        return times
    if times.dtype.kind == "M":
        steps = steps.astype("datetime64[us]")
    return times + np.diff(steps).min() * np.random.default_rng(0).uniform(-0.3, 0.3, times.size)


def _draw_residual_map(ax: Axes, holdout: pd.DataFrame) -> None:
    sites = holdout.groupby(["x", "y"], as_index=False)["residual"].mean()
    in_km = max(sites[name].max() - sites[name].min() for name in "xy") > 2000
    unit, size = ("km", 1000) if in_km else ("m", 1)
    reach = max(float(np.percentile(sites["residual"].abs(), 98)), 0.5) if len(sites) else 1.0
    dots = ax.scatter(
        sites["x"] / size,
        sites["y"] / size,
        c=sites["residual"],
        s=np.clip(8000 / max(len(sites), 1), 6, 50),
        cmap=DIVERGING,
        vmin=-reach,
        vmax=reach,
        edgecolors="0.35",
        linewidths=0.3 if len(sites) < 1000 else 0,
        rasterized=True,
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_facecolor("0.86")
    ax.xaxis.set_major_formatter(_rounded_text)
    ax.yaxis.set_major_formatter(_rounded_text)
    figure: Any = ax.figure
    bar = figure.colorbar(dots, ax=ax, extend="both", pad=0.02)
    bar.ax.tick_params(labelsize="small")
    bar.set_label("Mean residual at the site" if len(sites) < len(holdout) else "Residual")
    _finish(ax, "Residuals on the map", f"x ({unit})", f"y ({unit})")


def _drawable_times(times: pd.Index) -> Any:
    """Times as matplotlib takes them: naive datetimes or numbers."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_numpy()
    if len(times) and hasattr(times[0], "calendar"):  # cftime, as years with a fraction.
        starts = [t.replace(month=1, day=1, hour=0, minute=0, second=0) for t in times]
        return np.array(
            [
                time.year + (time - start) / (start.replace(year=start.year + 1) - start)
                for time, start in zip(times, starts, strict=True)
            ]
        )
    return times.to_numpy(float)


def _time_axis(ax: Axes, times: Any) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        whole = bool((times % 1 == 0).all())
        ax.xaxis.set_major_locator(
            MaxNLocator(8, integer=whole, steps=[1, 2, 5, 10], min_n_ticks=1)
        )
        ax.xaxis.set_major_formatter("{x:.10g}")
