"""A grid's times: those to map, and which step of the model each is."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import DataWarning, InputError
from xcfstm._text import count, format_list
from xcfstm.grids.grid import Grid, read_grid
from xcfstm.grids.periods import NO_TIME, match_long_periods, match_unique, spell_carrying_over
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.checks import MAX_STEPS, describe_stray_times
from xcfstm.timeaxis.labels import format_iso_times
from xcfstm.timeaxis.values import as_times

MAPPED_PERIOD = "mapped_period"

_ISO_PERIOD = re.compile(r"\d{4}(-\d\d){0,2}")  # A year, a month or a day.
_FEWEST_FAR_STEPS = 12  # A forecast this far ahead is never taken for a mix-up.


def read_map_times(grid: Grid, axis: TimeAxis) -> tuple[np.ndarray, xr.Variable | None]:
    """Return the step of each map, and their time coordinate: None for a model without time."""
    if axis.is_timeless:
        return np.zeros(1, np.int64), None
    times = grid.times()
    if times is None:
        steps = np.arange(axis.n_steps)
        return steps, xr.Variable("time", axis.labels(steps).to_numpy(), _describe(axis, steps))
    if not 0 < len(times) <= MAX_STEPS:
        raise InputError(
            f"The grid has {count(len(times), 'time')}, but needs from 1 to {MAX_STEPS:,}.",
            f"Select others, or drop {grid.time!r} to map every step of the observations.",
        )
    steps = find_grid_steps(axis, times)
    attrs = _describe(axis, steps)
    labels = times if isinstance(times, xr.CFTimeIndex) else as_times(times)
    if isinstance(labels, pd.PeriodIndex):  # Neither periods nor zones can be written to a file.
        labels = labels.to_timestamp()
    elif isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        attrs.setdefault("time_zone", str(labels.tz))
        labels = labels.tz_convert(attrs["time_zone"]).tz_localize(None)
    return steps, xr.Variable("time", labels.to_numpy(), attrs)


def _describe(axis: TimeAxis, steps: np.ndarray) -> dict[str, str]:
    """Give the time's attributes. They outlast `resample`, and so tell of a partial mean."""
    if axis.is_numeric:
        return axis.label_attrs
    ends = format_iso_times(axis.labels([steps.min(), steps.max() + 1]).to_numpy())
    return axis.label_attrs | {MAPPED_PERIOD: "/".join(ends)}


def describe_far_times(time: xr.Variable | None, steps: np.ndarray, axis: TimeAxis) -> str | None:
    """Return a warning's text if maps lie so far from the data that a mix-up is likely."""
    if time is None:
        return None
    gap = int(np.maximum(-steps, steps - (axis.n_steps - 1)).min())
    if gap <= max(2 * axis.n_steps, _FEWEST_FAR_STEPS):
        return describe_stray_times(time.values, steps, axis.n_steps, axis.describe())
    return (
        f"All the grid's times lie at least {count(gap, 'step')} outside the observations "
        f"({axis.describe()}). If they are not meant, correct them, or drop them to map every step."
    )


def find_grid_steps(axis: TimeAxis, times: pd.Index) -> np.ndarray:
    """Return the step that contains each of a grid's times."""
    try:
        return axis.steps(times)
    except InputError as error:
        raise error.with_context("The grid's times cannot be used.") from None


def assign_times(grid: Grid, requested: Any, axis: TimeAxis) -> Grid:
    """Give a grid the times of ``predict(time=)``, or select those among its own.

    A time inside one of the grid's longer periods, such as a day of a month, takes its values.
    """
    if axis.is_timeless:
        raise InputError("The model was fitted with time=False.", "Leave out time=.")
    try:
        times = _read_requested_times(requested, axis)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # The maps give them.
            steps = axis.steps(times)
    except InputError as error:
        raise error.with_context("time= cannot be used.") from None
    if axis.is_numeric != (times.dtype.kind in "iuf"):  # Such as 1998, where steps are dates.
        times = axis.labels(steps)
    grid_times = grid.times()
    if grid_times is None:
        dataset = grid.dataset.drop_vars("time", errors="ignore")
        return read_grid(dataset.assign_coords(time=times.unique().rename("time")))

    grid_steps = find_grid_steps(axis, grid_times)
    is_listed = np.isin(steps, grid_steps)
    if is_listed.all():
        wanted = np.flatnonzero(np.isin(grid_steps, steps))
        return read_grid(grid.dataset.isel({grid.time: wanted}, missing_dims="ignore"), grid.time)

    positions = match_long_periods(times, grid_times, axis)
    positions = np.where(positions == NO_TIME, match_unique(steps, grid_steps), positions)
    if (positions == NO_TIME).any():
        lacking = times[(positions == NO_TIME) & ~is_listed]
        raise InputError(
            f"The grid has times of its own ({grid_times.min()} to {grid_times.max()}), and lacks "
            f"{count(len(lacking), 'time')} of time=: {format_list(lacking, format_item=str)}.",
            "Choose among the grid's, or carry its values forward in Python: "
            + spell_carrying_over(grid, times, axis.label_attrs["frequency"]),
        )
    is_first = ~times.duplicated()
    dataset = grid.dataset.isel({grid.time: positions[is_first]})
    return read_grid(dataset.assign_coords({grid.time: times[is_first].rename(None)}), grid.time)


def _read_requested_times(requested: Any, axis: TimeAxis) -> pd.Index:
    hint = "Give one time or a list, such as time=[1998, 1999] or time=pd.date_range(...)."
    if isinstance(requested, bool | slice):
        raise InputError(f"It is {requested!r}.", hint)
    if isinstance(requested, xr.DataArray):
        requested = requested.to_numpy().ravel()
    if isinstance(requested, range | set):
        requested = sorted(requested)
    values = [requested] if isinstance(requested, str) else requested
    if isinstance(values, list | tuple) and values and all(isinstance(v, str) for v in values):
        first, *others = (_expand_period(text, axis) for text in values)
        return as_times(first.append(others))
    times = as_times(values)
    if times.empty:
        raise InputError("It is empty.", hint)
    return times


def _expand_period(text: str, axis: TimeAxis) -> pd.Index:
    """Read text as one time or, as xarray does, as all the steps that start in its period."""
    times = as_times([text])  # It raises for what is no time.
    if axis.is_numeric or not _ISO_PERIOD.fullmatch(text):
        return times
    try:
        period = pd.Period(text)
    except ValueError:  # Four digits that are no year.
        return times
    ends = pd.DatetimeIndex([period.start_time, period.end_time])
    first, last = replace(axis, zone=None, step_zone=None).steps(ends)  # Labels have no zone.
    if last - first > MAX_STEPS:
        raise InputError(f"{text!r} holds over {MAX_STEPS:,} steps.", "Choose a shorter period.")
    starts = axis.labels(np.arange(first, last + 1))
    within = starts[starts >= period.start_time]
    return within if len(within) else ends[:1]
