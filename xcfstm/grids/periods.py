"""The periods that a grid's times stand for, and advice where they are not the model's steps."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import DataWarning, InputError
from xcfstm._messages import python_only, spell
from xcfstm._text import count, format_list
from xcfstm.grids.grid import Grid
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.checks import MAX_STEPS
from xcfstm.timeaxis.labels import spell_times

NO_TIME = -1

_FEWEST_EVEN_GAPS = 3
_EVEN_SHARE = 0.6  # Of the gaps. Composites of ten days start afresh in every month.
_FEWEST_STEPS_IN_A_PERIOD = 1.5  # A month is no longer than 30 days in any way that matters.


def find_periods(grid_times: pd.Index, freq: Any = None) -> TimeAxis:
    """Find the calendar periods of a grid's times. One time alone stands for a step of `freq`."""
    periods = TimeAxis.from_times(grid_times, freq if len(grid_times) == 1 else None)
    return split_multiples(periods, grid_times)


def split_multiples(axis: TimeAxis, times: pd.Index) -> TimeAxis:
    """Turn steps such as three years into single ones: a value for every third is for one."""
    if axis.length != int(axis.length):
        return axis
    single = 1 if axis.is_numeric else axis.label_attrs["frequency"].lstrip("0123456789")
    return TimeAxis.from_times(times, single)


def match_unique(wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Return the position of each wanted step among those offered, if it is there just once."""
    unique = np.flatnonzero(~pd.Index(offered).duplicated(keep=False))
    return np.append(unique, NO_TIME)[pd.Index(offered[unique]).get_indexer(wanted)]


def match_long_periods(times: pd.Index, grid_times: pd.Index, axis: TimeAxis) -> np.ndarray:
    """Find the grid's time whose period of several steps holds each time, or give `NO_TIME`."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The maps give them.
        try:
            periods = find_periods(grid_times)
            if _are_plain(periods, grid_times) and _are_longer(periods, axis):
                return match_unique(periods.steps(times), periods.steps(grid_times))
        except InputError:  # Irregular instants stand for no periods.
            pass
    return np.full(len(times), NO_TIME)


def describe_long_periods(grid: Grid, axis: TimeAxis, names: list[str]) -> str | None:
    """Return a warning's text if these covariates' times stand for several steps each."""
    grid_times: Any = grid.times()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The maps give them.
        try:
            periods = find_periods(grid_times)
            spacing = _find_spacing(periods, grid_times)
            if spacing is None or not _are_longer(spacing, axis):
                return None
            first_steps = axis.steps(periods.labels(periods.steps(grid_times)))
            stop = axis.steps(spacing.labels(spacing.n_steps))[0]
        except InputError:  # Irregular instants stand for no periods.
            return None
    every_step = axis.labels(np.arange(first_steps.min(), stop)[:MAX_STEPS])
    filling = _spell_filling(grid, axis.labels(first_steps), every_step)
    return (
        f"The grid's {format_list(names)} has {spacing.describe()}, but the model has "
        f"{axis.describe()}. So each of the {count(len(grid_times), 'map')} shows one step of "
        "the model, and not the mean of its period. "
        + spell("To map whole periods, fit with {freq}", freq=spacing.label_attrs["frequency"])
        + python_only(f", or give the grid every step in Python: {filling}")
    )


def spell_carrying_over(grid: Grid, wanted: pd.Index, freq: Any) -> str:
    """Write the line that carries a grid's values forward, into the periods of these times."""
    grid_times: Any = grid.times()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            periods = find_periods(grid_times, freq)
            n_periods = max(periods.n_steps, periods.steps(wanted).max() + 1)
            starts = periods.labels(periods.steps(grid_times))
        except InputError:  # Irregular instants stand for no periods.
            return grid.spell_call(f"reindex({grid.time}=[...], method='ffill')")
    return _spell_filling(grid, starts, periods.labels(np.arange(min(n_periods, MAX_STEPS))))


def _spell_filling(grid: Grid, starts: pd.Index, wanted: pd.Index) -> str:
    """Write the line that fills the `wanted` times, given where each of the grid's starts."""
    calls = []
    if not grid.dataset[grid.time].ndim:
        calls.append(f"expand_dims({grid.time!r})")
    if not starts.equals(grid.times()):  # A month's last day would pass its value to the next.
        calls.append(f"assign_coords({grid.time}={spell_times(starts)})")
    if not starts.is_monotonic_increasing:
        calls.append(f"sortby({grid.time!r})")
    calls.append(f"reindex({grid.time}={spell_times(wanted)}, method='ffill')")
    return grid.spell_call(".".join(calls))


def _find_spacing(periods: TimeAxis, grid_times: pd.Index) -> TimeAxis | None:
    """Find what a grid's times seem to stand for: their periods, or runs such as eight days."""
    gaps = _measure_gaps(periods, grid_times)
    usual = int(np.median(gaps)) if gaps.size else 1
    is_even = gaps.size >= _FEWEST_EVEN_GAPS and np.mean(gaps == usual) >= _EVEN_SHARE
    # Composites are runs of days. Every second or fifth year is a choice of years, as of a survey.
    if usual > 1 and is_even and periods.label_attrs["frequency"] == "D":
        return TimeAxis.from_times(grid_times, f"{usual}D")
    return periods if _are_plain(periods, grid_times) else None


def _are_plain(periods: TimeAxis, grid_times: pd.Index) -> bool:
    """Tell periods from a few chosen days, which may share a weekday or a date by chance."""
    gaps = _measure_gaps(periods, grid_times)
    if not gaps.size:
        return False
    starts = periods.labels(periods.steps(grid_times))
    return bool(np.median(gaps) == 1) or (periods.unit == "month" and starts.equals(grid_times))


def _measure_gaps(periods: TimeAxis, grid_times: pd.Index) -> np.ndarray:
    return np.diff(np.unique(periods.steps(grid_times)))


def _are_longer(periods: TimeAxis, axis: TimeAxis) -> bool:
    start, stop = axis.steps(periods.labels([0, periods.n_steps]))
    return bool(stop - start >= _FEWEST_STEPS_IN_A_PERIOD * periods.n_steps)
