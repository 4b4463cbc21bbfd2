"""Count in the model's steps along the maps' times, which may be any subset in any order."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError, count
from xcfstm.inputs.time_steps import read_frequency
from xcfstm.inputs.time_values import as_times
from xcfstm.inputs.times import TimeAxis
from xcfstm.outputs.storage import time_labels

_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "h": "hour"}


def earlier_positions(array: xr.DataArray, periods: int) -> NDArray[np.intp]:
    """For each time, the position of the one that is `periods` steps before it, or -1.

    Where a step holds several times, its first is paired with the earlier step's first, and so on.
    """
    times, axis = _times_and_axis(array, "A change")
    order = times.argsort(kind="stable")
    steps = axis.steps(times[order])
    rank = np.arange(steps.size) - np.searchsorted(steps, steps)
    start, stop = (np.searchsorted(steps, steps - periods, side) for side in ("left", "right"))
    if not (stop > start).any():
        raise InputError(
            f"No two times are {count(periods, 'step')} apart: {_describe(array, order)}, with "
            f"steps of {axis.label_attrs['frequency']}. Give another number as periods."
        )
    positions = np.empty_like(order)
    positions[order] = np.where(stop > start, order[np.minimum(start + rank, stop - 1)], -1)
    return positions


def span_text(times: xr.DataArray, periods: int) -> str:
    """Such as "5 years", or "5 steps" where the steps have no calendar."""
    frequency = re.fullmatch(r"(\d*)([YQMWDh])(-\w+)?", str(times.attrs.get("frequency")))
    if frequency is None:
        return count(periods, "step")
    return count(periods * int(frequency[1] or 1), _UNITS[frequency[2]])


def step_position(array: xr.DataArray, time: Any) -> int:
    """The position of `time` among the maps' times, or else of the first in the same step."""
    times, axis = _times_and_axis(array, "An index")
    given = np.asarray(time).ravel() if isinstance(time, xr.DataArray | np.ndarray) else [time]
    if len(given) != 1 or pd.api.types.is_list_like(given[0]):
        raise InputError(f"base must be a single time, not {time!r}.")
    wanted = as_times(given, days_matter=axis.unit == "microsecond")
    order = times.argsort(kind="stable")
    same_step = order[axis.steps(times[order]) == axis.steps(wanted)[0]]
    if not same_step.size:
        raise InputError(
            f"base={given[0]!r} is in none of the steps: {_describe(array, order)}. Give one of "
            "their times, not a position."
        )
    return int(same_step[np.argmax(times[same_step].isin(wanted))])


def _times_and_axis(array: xr.DataArray, purpose: str) -> tuple[pd.Index, TimeAxis]:
    if "time" not in array.indexes or not array.sizes["time"]:
        raise InputError(
            f"{purpose} compares steps, but {array.name!r} has no times along a dimension. "
            "Compute it first and select a step afterwards."
        )
    text = array["time"].attrs.get("frequency")
    frequency = None if text is None else read_frequency(text)
    days_matter = frequency is not None and frequency.unit == "microsecond"
    times = as_times(array.indexes["time"], days_matter=days_matter)
    if frequency is None:
        return times, TimeAxis.from_times(times)
    if frequency.unit == "number" and times.dtype.kind not in "iuf":
        # The model counted in years, and the grid has dates.
        months = round(frequency.period * 12)
        text = f"{months // 12}Y" if months % 12 == 0 else f"{months}M"
    # From the first time alone, since gaps that would be suspect in observations are fine here.
    return times, TimeAxis.from_times(times.sort_values()[:1], text)


def _describe(array: xr.DataArray, order: NDArray[np.intp]) -> str:
    first, last = time_labels(array["time"].to_numpy()[order[[0, -1]]])
    return f"the maps have {count(order.size, 'time')}, from {first} to {last}"
