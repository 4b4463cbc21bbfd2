"""Count in the model's steps along the maps' times, which may be any subset in any order."""

from __future__ import annotations

import numbers
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError, warn
from xcfstm._messages import python_only, spell, spell_argument
from xcfstm._text import count, format_list
from xcfstm.grids.times import MAPPED_PERIOD
from xcfstm.timeaxis import labels
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.frequency import read_frequency
from xcfstm.timeaxis.units import may_be_years
from xcfstm.timeaxis.values import as_times

NO_EARLIER = -1

_NEARLY_WHOLE = 0.9  # Of a period.


def get_time(array: xr.DataArray, purpose: str) -> xr.DataArray:
    """Return the time coordinate of a map that must have times to compare."""
    if "time" not in array.indexes or not array.sizes["time"]:
        raise InputError(
            f"{purpose} compares steps, but {array.name!r} has no times along a dimension.",
            "Use the maps of a fit with time, and select a step only afterwards.",
        )
    return array["time"]


def pair_by_steps(time: xr.DataArray, periods: int) -> NDArray[np.intp]:
    """Find for each time the position of the one `periods` steps before it, or `NO_EARLIER`.

    Where a step holds several times, its first is paired with the earlier step's first, and so on.
    """
    times, axis = _read_times(time)
    order = times.argsort(kind="stable")
    steps = axis.steps(times[order])
    rank_in_step = np.arange(steps.size) - np.searchsorted(steps, steps)
    start = np.searchsorted(steps, steps - periods, side="left")
    stop = np.searchsorted(steps, steps - periods, side="right")
    partner = order[np.minimum(start + rank_in_step, stop - 1)]
    positions = np.empty_like(order)
    positions[order] = np.where(stop > start, partner, NO_EARLIER)
    follows_gap = (stop == start) & (steps - periods > steps[0])
    if follows_gap.any() and (stop > start).any():  # With no pair at all, the maps are counted.
        _warn_of_gaps(time, order[follows_gap], periods, first=order[0])
    return positions


def _warn_of_gaps(time: xr.DataArray, unpaired: NDArray[np.intp], periods: int, first: int) -> None:
    names = format_list(name_times(time[unpaired]), format_item=str)
    start = spell_argument("start", _as_argument(time, first))
    warn(
        f"The change is NaN at {unpaired.size:,} of the {count(time.size, 'time')} ({names}), "
        f"since the maps skip the time {describe_steps(time, periods)} before. In place of "
        f"periods, give {start} to compare every time with the first, or "
        "start= and end= to compare any two."
    )


def _as_argument(time: xr.DataArray, position: int) -> float | str:
    """Give one of the maps' times as an argument takes it."""
    text = labels.format_iso_times(time.to_numpy()[[position]])[0]
    return float(text) if time.dtype.kind in "iuf" else text


def pair_by_order(time: xr.DataArray, periods: int) -> NDArray[np.intp]:
    """Find for each time the position of the map that is `periods` maps before it."""
    if periods >= time.size:
        hint = f"Give periods={time.size - 1} or fewer." if time.size > 1 else "Map more times."
        raise InputError(
            f"No two times are {count(periods, 'step')} apart: {_describe_times(time)}.", hint
        )
    order = np.argsort(time.to_numpy(), kind="stable")
    positions = np.full_like(order, NO_EARLIER)
    positions[order[periods:]] = order[:-periods]
    return positions


def describe_steps(time: xr.DataArray, periods: int) -> str:
    """Write a number of the model's steps, such as "5 years" or "5 steps"."""
    return _describe_span(time, time.attrs.get("frequency"), periods)


def describe_maps(time: xr.DataArray, periods: int) -> str:
    """Write the span of a number of maps: "3 months" if they are evenly spaced, or "3 maps"."""
    with suppress(InputError):
        axis = TimeAxis.from_times(time.to_index())
        if axis.n_steps == time.size:
            return _describe_span(time, axis.label_attrs["frequency"], periods)
    return count(periods, "map")


def name_times(time: xr.DataArray) -> list[str]:
    """Name each of the maps' times, no more exactly than the steps are: "1995" or "Mar 1995"."""
    attrs = time.attrs
    return labels.name_times(time.to_index(), attrs.get("frequency"), attrs.get("time_zone"))


def find_position(time: xr.DataArray, wanted: Any, argument: str) -> int:
    """Find the position of one of the maps' times, or else of the first in the same step.

    A year or a month also names the only map within it, as one of means over time. `argument` is
    the name by which the user gave `wanted`.
    """
    given = np.ravel(wanted) if isinstance(wanted, xr.DataArray | np.ndarray) else [wanted]
    if len(given) != 1 or pd.api.types.is_list_like(given[0]):
        raise InputError(f"{argument} must be a single time, not {wanted!r}.")
    wanted = given[0]
    times, axis = _read_times(time)
    with suppress(InputError):  # Such as a year, which lies in no one day.
        as_index = _read_in_zone_of_maps(given, time, axis)
        same_step = np.flatnonzero(axis.steps(times) == axis.steps(as_index)[0])
        if same_step.size:
            same_step = same_step[times[same_step].argsort(kind="stable")]
            position = int(same_step[np.argmax(times[same_step].isin(as_index))])
            _warn_of_long_period(time, times, axis, wanted, argument, position)
            return position

    within = np.flatnonzero(mark_within_period(times, wanted))
    if within.size == 1:
        return int(within[0])
    named = spell_argument(argument, wanted)
    example = spell_argument(argument, _as_argument(time, int(within[0]) if within.size else 0))
    if within.size:
        raise InputError(
            named + f" holds {within.size:,} of the maps' times, and must name one.",
            "Give a time such as " + example + ". " + _advise_whole_period(wanted, argument),
        )
    raise InputError(
        named + f" is in none of the steps: {_describe_times(time)}.",
        "Give one of their times, such as " + example + ", not a position.",
    )


def find_base(time: xr.DataArray, wanted: Any) -> NDArray[np.intp]:
    """Find an index's base: one time as `find_position` does, or all in a slice, earliest first.

    A slice includes both its ends, and the whole of a year or month that is named as one.
    """
    if not isinstance(wanted, slice):
        return np.array([find_position(time, wanted, "base")])
    named = spell_argument("base", wanted)
    if wanted.step is not None:
        raise InputError(named + " has a step.", "Give only a first and a last time.")
    times, axis = _read_times(time)
    try:
        low = times.min() if wanted.start is None else _read_span(wanted.start, time, axis)[0]
        high = times.max() if wanted.stop is None else _read_span(wanted.stop, time, axis)[1]
        within = np.flatnonzero((times >= low) & (times <= high))
    except (TypeError, ValueError):  # Such as dates, where the maps count steps.
        within = np.empty(0, np.intp)
    if not within.size:
        raise InputError(
            named + f" holds none of the steps: {_describe_times(time)}.",
            "Give a first and a last time, not positions.",
        )
    ordered = times.sort_values()
    gaps = ordered[1:] - ordered[:-1]
    if len(gaps) and (low <= ordered[0] - gaps.min() or high >= ordered[-1] + gaps.max()):
        warn(
            named + f" reaches beyond the maps, so only {count(within.size, 'step')} of it can be "
            f"used: {_describe_times(time)}.",
            "Choose a period that they cover, or a season may pass for a change.",
        )
    return within[times[within].argsort(kind="stable")]


def _read_span(wanted: Any, time: xr.DataArray, axis: TimeAxis) -> tuple[Any, Any]:
    """Return the first and last moments of a year, month or day, or else one time twice."""
    if time.dtype.kind not in "iuf" and isinstance(spell_year(wanted), str | pd.Period):
        with suppress(ValueError):
            period = pd.Period(spell_year(wanted))
            return period.start_time, period.end_time
    moment = _read_in_zone_of_maps(np.ravel(wanted), time, axis)[0]
    return moment, moment


def _warn_of_long_period(
    time: xr.DataArray, times: pd.Index, axis: TimeAxis, wanted: Any, argument: str, position: int
) -> None:
    """Warn if a month, say, was taken for the first of its days."""
    within = times[mark_within_period(times, wanted)]
    n_steps = len(np.unique(axis.steps(within))) if len(within) else 0
    if n_steps > 1:
        warn(
            spell_argument(argument, wanted) + f" holds {n_steps:,} of the maps' steps, but only "
            f"{name_times(time)[position]} is used. If that is meant, name it in full. "
            + _advise_whole_period(wanted, argument)
        )


def _advise_whole_period(wanted: Any, argument: str) -> str:
    if argument == "base":
        return spell("To use the whole period, give {base}.", base=slice(wanted, wanted))
    freq = pd.Period(spell_year(wanted)).freqstr.removesuffix("-DEC")
    starts = f"{freq}S" if freq in ("Y", "Q", "M") else freq
    # xarray keeps the old step in the attributes, and nothing else tells a mean from a selection.
    return spell("To use the whole period, fit with {freq}", freq=freq) + python_only(
        ", or average the maps in Python: "
        f"maps = maps.resample(time={starts!r}).mean(); maps.time.attrs['frequency'] = {freq!r}"
    )


def mark_partial_means(time: xr.DataArray) -> NDArray[np.bool_]:
    """Mark the maps that `resample` made of a period in which the fit's own maps begin or end."""
    times = time.to_index()
    # What is missing or unreadable here leaves the maps unmarked.
    with suppress(InputError, AttributeError, KeyError, TypeError, ValueError):
        first, last = np.array(time.attrs[MAPPED_PERIOD].split("/"), "datetime64[us]")
        # `resample` leaves its period on the index, and a selection leaves none.
        periods = TimeAxis.from_times(times[:1], times.freqstr or time.attrs["frequency"])
        start, end = (periods.labels(periods.steps(times) + i).to_numpy() for i in (0, 1))
        share = (np.minimum(end, last) - np.maximum(start, first)) / (end - start)
        return (share > 0) & (share < _NEARLY_WHOLE)
    return np.zeros(len(times), dtype=bool)


def warn_of_partial_means(time: xr.DataArray, is_partial: NDArray[np.bool_]) -> None:
    """Warn of those of the maps that `mark_partial_means` has marked."""
    if is_partial.any():
        first, last = time.attrs[MAPPED_PERIOD].split("/")
        names = format_list(labels.name_times(time.to_index()[is_partial]), format_item=str)
        warn(
            f"The maps were averaged over only part of {count(int(is_partial.sum()), 'period')} "
            f"({names}), since they run from {first} until {last}. A season may pass for a change.",
            "Leave out those periods, or average the same part of every period.",
        )


def find_rows_by_step(time: xr.DataArray, row_times: pd.Index) -> list[NDArray[np.intp]]:
    """List for each of the maps' times the positions of the `row_times` in the same step."""
    times, axis = _read_times(time)
    row_steps = pd.Series(axis.steps(_read_in_zone_of_maps(row_times, time, axis)))
    rows_of_step = row_steps.groupby(row_steps).indices
    return [rows_of_step.get(step, np.empty(0, np.intp)) for step in axis.steps(times)]


def mark_within_period(times: pd.Index, wanted: Any) -> NDArray[np.bool_]:
    """Mark the dates within a year, month or day, which is named as in 1995 or "1995-03"."""
    wanted = spell_year(wanted)
    if isinstance(times, pd.DatetimeIndex) and isinstance(wanted, str | pd.Period):
        with suppress(TypeError, ValueError, AttributeError):  # It names no period.
            period = pd.Period(wanted)
            return np.asarray((times >= period.start_time) & (times <= period.end_time))
    return np.zeros(len(times), dtype=bool)


def spell_year(time: Any) -> Any:
    """Write a whole number as a year, which is what it means where the steps are dates."""
    is_year = isinstance(time, numbers.Real) and float(time).is_integer()
    return f"{int(time):04d}" if is_year else time


def to_zone_of_maps(moments: Any, time: xr.DataArray) -> Any:
    """Convert a Timestamp or an index that has a zone to naive times, as the maps have."""
    if getattr(moments, "tz", None) is None:
        return moments
    return moments.tz_convert(time.attrs.get("time_zone", moments.tz)).tz_localize(None)


def _read_in_zone_of_maps(values: Any, time: xr.DataArray, axis: TimeAxis) -> pd.Index:
    return to_zone_of_maps(as_times(values, days_matter=axis.unit == "microsecond"), time)


def _read_times(time: xr.DataArray) -> tuple[pd.Index, TimeAxis]:
    """Read the maps' times, and an axis that counts in the model's steps."""
    text = time.attrs.get("frequency")
    frequency = None if text is None else read_frequency(text)
    days_matter = frequency is not None and frequency.unit == "microsecond"
    times = as_times(time.to_index(), days_matter=days_matter)
    if frequency is None:
        return times, TimeAxis.from_times(times)
    if frequency.unit == "number" and times.dtype.kind not in "iuf":
        # The model counted in years, and the grid has dates.
        months = round(frequency.period * 12)
        text = f"{months // 12}Y" if months % 12 == 0 else f"{months}M"
    # From the first time alone, since gaps that would be suspect in observations are fine here.
    return times, TimeAxis.from_times(times.sort_values()[:1], text)


def _describe_span(time: xr.DataArray, frequency: Any, n_steps: int) -> str:
    values = time.to_numpy()
    are_years = values.dtype.kind not in "iuf" or may_be_years(values.min(), values.max())
    if are_years and str(frequency).isdecimal():
        frequency = f"{frequency}Y"
    return labels.describe_span(frequency, n_steps)


def _describe_times(time: xr.DataArray) -> str:
    first, last = labels.format_iso_times(np.sort(time.to_numpy())[[0, -1]])
    return f"the maps have {count(time.size, 'time')}, from {first} to {last}"
