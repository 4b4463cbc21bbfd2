"""A grid's times: which step of the model each is, and which of them a point falls in."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import DataWarning, InputError, count, warn
from xcfstm.inputs.grid import Grid
from xcfstm.inputs.time_checks import MAX_STEPS, stray_times_note
from xcfstm.inputs.time_values import as_times
from xcfstm.inputs.times import TimeAxis


def map_times(grid: Grid, axis: TimeAxis) -> tuple[np.ndarray, xr.Variable | None]:
    """The step of each map, and the maps' time coordinate: None for a model without time."""
    if axis.is_timeless:
        return np.zeros(1, np.int64), None
    times = grid.times()
    if times is None:
        steps = np.arange(axis.n_steps)
        return steps, xr.Variable("time", axis.labels(steps).to_numpy(), axis.label_attrs)
    if not 0 < len(times) <= MAX_STEPS:
        raise InputError(
            f"The grid has {count(len(times), 'time')}, but needs from 1 to {MAX_STEPS:,}. Select "
            f"others, or drop {grid.time!r} to map every step of the observations."
        )
    steps = _steps_of_grid(axis, times)
    attrs = dict(axis.label_attrs)
    labels = times if isinstance(times, xr.CFTimeIndex) else as_times(times)
    if isinstance(labels, pd.PeriodIndex):  # Neither periods nor zones can be written to a file.
        labels = labels.to_timestamp()
    elif isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        attrs.setdefault("time_zone", str(labels.tz))
        labels = labels.tz_convert(attrs["time_zone"]).tz_localize(None)
    return steps, xr.Variable("time", labels.to_numpy(), attrs)


def far_times_note(time: xr.Variable | None, steps: np.ndarray, axis: TimeAxis) -> str | None:
    """A warning's text if maps lie so far from the data that a mix-up is likely."""
    if time is None:
        return None
    gap = int(np.maximum(-steps, steps - (axis.n_steps - 1)).min())
    if gap <= max(2 * axis.n_steps, 12):
        return stray_times_note(time.values, steps, axis.n_steps, axis.describe())
    return (
        f"All the grid's times lie at least {count(gap, 'step')} outside the observations "
        f"({axis.describe()}). If they are not meant, correct them, or drop them to map every step."
    )


def match_times(times: pd.Index, grid: Grid, freq: Any) -> np.ndarray:
    """For each of the points' distinct times, its position among the grid's, or -1.

    A time of the grid stands for its calendar period: its year, if the grid is yearly. A point
    in none of those takes the grid's time in the same step of the model, if there is just one.
    """
    own = grid.times()
    assert own is not None
    if own.has_duplicates:
        raise InputError(
            f"The grid has the time {own[own.duplicated()][0]} more than once, so its values then "
            f"are ambiguous. Keep one: grid.drop_duplicates({grid.time!r})."
        )
    if getattr(times, "tz", None) is not None and getattr(own, "tz", None) is None:
        times = _on_the_clock_of_the_maps(times, freq)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The fit and the maps give these.
        try:
            by_period = _by_period(times, own, freq)
        except InputError:  # Such as a year, which lies in no one month.
            by_period = None
        if by_period is not None and (by_period >= 0).all():
            return by_period
        try:
            axis = TimeAxis.from_times(times, freq)
            wanted, offered = axis.steps(times), _steps_of_grid(axis, own)
        except InputError:
            if by_period is None:
                raise
            return by_period
    by_step = _sole_match(wanted, offered)
    if by_period is not None:
        return np.where(by_period >= 0, by_period, by_step)
    if np.isin(wanted[by_step < 0], offered).any():
        raise InputError(
            f"The grid has several times within a step of the observations ({axis.describe()}), "
            "so it is unclear which a point should take. Reduce them to one first, as in "
            f"grid.resample({grid.time}='YS').mean()."
        )
    return by_step


def _steps_of_grid(axis: TimeAxis, times: pd.Index) -> np.ndarray:
    try:
        return axis.steps(times)
    except InputError as error:
        raise InputError(f"The grid's times cannot be used. {error}") from None


def _on_the_clock_of_the_maps(times: pd.DatetimeIndex, freq: Any) -> pd.DatetimeIndex:
    """Without their zone, to meet a grid's times that have none, as a prediction reads those."""
    try:
        axis = TimeAxis.from_times(times, freq)
    except InputError:  # Irregular times and no freq: the local calendar is what is meant.
        return times.tz_localize(None)
    if axis.clock != axis.zone:
        warn(
            f"The points' times are in {axis.zone}, but the grid's have no zone and are read as "
            f"{axis.clock}. If they are local, give them that zone."
        )
    return times.tz_convert(axis.clock).tz_localize(None)


def _by_period(times: pd.Index, own: pd.Index, freq: Any) -> np.ndarray:
    periods = TimeAxis.from_times(own, freq if len(own) == 1 else None)
    if periods.length == int(periods.length):
        # Maps for every third year do not make a year's values hold for three.
        single = 1 if periods.is_numeric else periods.label_attrs["frequency"].lstrip("0123456789")
        periods = TimeAxis.from_times(own, single)
    return _sole_match(periods.steps(times), periods.steps(own))


def _sole_match(wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    sole = np.flatnonzero(~pd.Index(offered).duplicated(keep=False))
    return np.append(sole, -1)[pd.Index(offered[sole]).get_indexer(wanted)]
