"""Which of a grid's times give an observation its covariates.

A grid that is as coarse in time as the observations, or coarser, has one time for each of them. A
finer one has several in the period that an observation stands for, and they are averaged.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from xcfstm._errors import DataWarning, InputError, warn
from xcfstm._text import count, format_list
from xcfstm.grids.grid import Grid
from xcfstm.grids.periods import NO_TIME, find_periods, match_unique, split_multiples
from xcfstm.grids.times import find_grid_steps
from xcfstm.grids.variables import Decoder, GridVariable
from xcfstm.timeaxis.axis import TimeAxis

_WHOLE_PERIOD_SHARE = 0.75  # Of the grid's usual number of times in a period.


@dataclass(frozen=True)
class TimeMatch:
    """Where the values for each of the points' distinct times are."""

    positions: np.ndarray  # Among the grid's times or, if there are any, the groups; or `NO_TIME`.
    groups: list[np.ndarray] | None = None  # Positions of the grid's times to average.

    def average(self, variable: GridVariable) -> GridVariable:
        """Return the variable with a time for each group. Text takes its commonest value."""
        if self.groups is None or not variable.varies_in_time:
            return variable
        is_numeric = variable.stored.dtype.kind in "fiub" and variable.decode.labels is None
        reduce = _take_mean if is_numeric else _take_commonest
        stack = da.stack if variable.is_lazy else np.stack
        reduced = stack([reduce(variable.stored[group], variable.decode) for group in self.groups])
        return replace(variable, stored=reduced, decode=Decoder())


def match_times(times: pd.Index, grid: Grid, freq: Any) -> TimeMatch:
    """Match the points' distinct times with the grid's. `freq` is that of the fit."""
    grid_times = grid.times()
    assert grid_times is not None
    if grid_times.has_duplicates:
        repeated = grid_times[grid_times.duplicated()][0]
        raise InputError(
            f"The grid has the time {repeated} more than once, so its values then are ambiguous.",
            f"Keep one: grid = grid.drop_duplicates({grid.time!r}).",
        )
    if getattr(times, "tz", None) is not None and getattr(grid_times, "tz", None) is None:
        times = _convert_to_zone_of_maps(times, freq)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # Fit and maps give these.
        periods = _number_periods(times, grid_times, freq)
        if periods is None:
            return TimeMatch(_match_single_times(times, grid_times, freq))
    return _group_by_period(times, *periods)


def _number_periods(
    times: pd.Index, grid_times: pd.Index, freq: Any
) -> tuple[np.ndarray, np.ndarray] | None:
    """Number both kinds of time by the period that an observation stands for.

    Return None unless the grid is finer, with several times in some observation's period.
    """
    try:
        axis = _find_observation_periods(times, freq)
        wanted, offered = axis.steps(times), axis.steps(grid_times)
    except InputError:  # The points' times are irregular instants, or the grid's are whole years.
        return None
    return (wanted, offered) if pd.Index(offered[np.isin(offered, wanted)]).has_duplicates else None


def _find_observation_periods(times: pd.Index, freq: Any) -> TimeAxis:
    """Find the periods that observations stand for.

    With `freq`, those are the fit's steps, unless the times are more exact: a sale on a known day
    stands for that day in a yearly fit too.
    """
    own = TimeAxis.from_times(times)
    if freq is not None:
        steps = TimeAxis.from_times(times, freq)
        is_as_long = own.unit == steps.unit and own.length >= steps.length
        has_longer_unit = (own.unit, steps.unit) == ("month", "microsecond")
        if len(times) == 1 or is_as_long or has_longer_unit:
            return steps
    return split_multiples(own, times)


def _group_by_period(times: pd.Index, wanted: np.ndarray, offered: np.ndarray) -> TimeMatch:
    order = np.argsort(offered, kind="stable")
    periods, starts, sizes = np.unique(offered[order], return_index=True, return_counts=True)
    members = np.split(order, starts[1:])
    used = np.flatnonzero(np.isin(periods, wanted))

    # The mean of a day's first hour is no mean of the day.
    ends = np.array([0, -1])
    partial = periods[ends][sizes[ends] < _WHOLE_PERIOD_SHARE * np.median(sizes)]
    affected = times[np.isin(wanted, partial)]
    if len(affected):
        warn(
            "The grid's times begin or end partway through the period of "
            f"{count(len(affected), 'time')} of the points "
            f"({format_list(affected, format_item=str)}), so covariates there are the mean of only "
            "part of it. Extend the grid's times, or drop those points."
        )
    return TimeMatch(pd.Index(periods[used]).get_indexer(wanted), [members[i] for i in used])


def _match_single_times(times: pd.Index, grid_times: pd.Index, freq: Any) -> np.ndarray:
    """Return the position among the grid's times of each of the points' times, or `NO_TIME`.

    A time of the grid stands for its calendar period: its year, if the grid is yearly. A point
    in none of those takes the grid's time in the same step of the model, if there is just one.
    """
    try:
        periods = find_periods(grid_times, freq)
        by_period = match_unique(periods.steps(times), periods.steps(grid_times))
    except InputError:  # Such as a year, which lies in no one month.
        by_period = None
    if by_period is not None and (by_period != NO_TIME).all():
        return by_period
    try:
        axis = TimeAxis.from_times(times, freq)
        by_step = match_unique(axis.steps(times), find_grid_steps(axis, grid_times))
    except InputError:
        if by_period is None:
            raise
        return by_period
    return by_step if by_period is None else np.where(by_period != NO_TIME, by_period, by_step)


def _convert_to_zone_of_maps(times: pd.DatetimeIndex, freq: Any) -> pd.DatetimeIndex:
    """Drop the points' time zone, to meet a grid's times that have none, as maps read those."""
    try:
        axis = TimeAxis.from_times(times, freq)
    except InputError:  # Irregular times and no freq: the local calendar is what is meant.
        return times.tz_localize(None)
    if axis.step_zone != axis.zone:
        warn(
            f"The points' times are in {axis.zone}, but the grid's have no zone and are read as "
            f"{axis.step_zone}. If they are local, give them that zone."
        )
    return times.tz_convert(axis.step_zone).tz_localize(None)


def _take_mean(stored: Any, decode: Decoder) -> Any:
    """Average a (time, y, x) array over the times that have a value. A lazy one stays lazy."""
    if isinstance(stored, da.Array):
        dtype = decode(np.empty(0, stored.dtype)).dtype
        values = stored.map_blocks(decode, meta=np.empty((0, 0, 0), dtype))
    else:
        values = decode(stored)
    n_known = (~np.isnan(values)).sum(axis=0)
    total = np.nansum(values, axis=0, dtype=np.float64)
    return total / np.where(n_known > 0, n_known, np.nan)


def _take_commonest(stored: Any, decode: Decoder) -> Any:
    """Return the commonest value of a (time, y, x) array over time, the first in order if tied."""
    if isinstance(stored, da.Array):
        meta = np.empty((0, 0), object)
        return stored.rechunk({0: -1}).map_blocks(_take_commonest, decode, drop_axis=0, meta=meta)
    codes, levels = pd.factorize(decode(stored).ravel(), sort=True)
    codes = codes.reshape(stored.shape)
    commonest = np.full(stored.shape[1:], None, object)
    most = np.zeros(stored.shape[1:], int)
    for code, level in enumerate(levels):
        n_times = (codes == code).sum(axis=0)
        commonest[n_times > most] = level
        most = np.maximum(most, n_times)
    return commonest
