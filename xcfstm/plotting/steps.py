"""Which steps a picture shows, and what it calls them."""

from __future__ import annotations

import numbers
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError, count
from xcfstm.outputs.steps import span_text

Positions = NDArray[np.intp]

# Coarsest first: a format, and the fields that are at their start.
_CLOCK = {"hour": 0, "minute": 0, "second": 0}
_FORMATS: list[tuple[str, dict[str, int]]] = [
    ("%Y", {"month": 1, "day": 1, **_CLOCK}),
    ("%b %Y", {"day": 1, **_CLOCK}),
    ("%Y-%m-%d", _CLOCK),
    ("%Y-%m-%d %H:%M", {"second": 0}),
    ("%Y-%m-%d %H:%M:%S", {}),
]


def spread(size: int, most: int) -> Positions:
    """Up to `most` evenly spread positions among `size`. A lone one is the last."""
    if most == 1:
        return np.arange(size)[-1:]
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.intp)


def choose_steps(times: xr.DataArray, wanted: Any, most: int) -> Positions:
    """Positions of the steps that `wanted` names, or of `most` well-spread ones for None."""
    index = times.to_index()
    if index.empty:
        raise InputError("The maps have no time steps to draw. Check the selection that made them.")
    in_order = np.argsort(index.to_numpy(), kind="stable")
    if wanted is None:
        return in_order[_spread_over_seasons(index[in_order], most)]
    if isinstance(wanted, slice):
        span = slice(_on_clock(wanted.start, times), _on_clock(wanted.stop, times), wanted.step)
        chosen = in_order[_slice(index[in_order], span)]
    else:
        if isinstance(wanted, xr.DataArray):
            wanted = wanted.to_numpy()
        if isinstance(wanted, np.ndarray):
            wanted = np.atleast_1d(wanted)
        found: list[int] = []
        for one in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
            matches = _matches(index, _on_clock(one, times), _frequency(times))[in_order]
            if not matches.any():
                raise _no_such_step(times, one)
            found.extend(in_order[matches])
        chosen = np.array(found, dtype=np.intp)
    if not chosen.size:
        raise _no_such_step(times, wanted)
    return chosen


def _spread_over_seasons(index: pd.Index, most: int) -> Positions:
    """Well-spread steps, moved if they all fell in one season: six winters would hide the rest."""
    even = spread(len(index), most)
    if not _is_dated(index) or not 2 < most < len(index) / 2:
        return even
    months = np.asarray(index.month)
    season = np.exp(2j * np.pi * months / 12)
    if abs(season[even].mean()) < 0.7 or abs(season.mean()) > 0.5:
        return even
    wanted = season[0] * np.exp(2j * np.pi * np.arange(most) / most)
    stretches = np.array_split(np.arange(len(index)), most)
    return np.array(
        [
            stretch[np.abs(season[stretch] - target).argmin()]
            for stretch, target in zip(stretches, wanted, strict=True)
        ]
    )


def step_names(times: xr.DataArray) -> list[str]:
    """A name for each step, no more exact than the steps are: "1995", "Mar 1995" and so on."""
    index = times.to_index()
    if not _is_dated(index):
        return [f"{time:.10g}" if isinstance(time, numbers.Real) else str(time) for time in index]
    frequency = _frequency(times) or "Y"
    if frequency.startswith("Q") and isinstance(index, pd.DatetimeIndex):
        quarters = index.to_period("Q")
        if (quarters.start_time == index).all():
            return list(quarters.strftime("%Y Q%q"))
    # Daily maps of each 1 January must not pass for yearly ones.
    code = frequency.lstrip("0123456789")[0]
    coarsest = {"Y": 0, "Q": 1, "M": 1, "W": 2, "D": 2, "B": 2}.get(code, 3)
    pattern = next(
        pattern
        for pattern, starts in _FORMATS[coarsest:]
        if all(np.all(getattr(index, field) == start) for field, start in starts.items())
    )
    zone = f" {times.attrs['time_zone']}" if "%H" in pattern and "time_zone" in times.attrs else ""
    return [time.strftime(pattern) + zone for time in index]


def change_names(times: xr.DataArray, periods: int) -> list[str]:
    """Such as "5 years to 1991" or, where time is a number, "1986 to 1991"."""
    starts = [span_text(times, periods)] * times.size
    if times.dtype.kind in "iuf":
        with suppress(KeyError, ValueError):
            back = periods * float(times.attrs["frequency"])
            starts = [f"{round(time - back, 12):.10g}" for time in times.to_numpy()]
    return [f"{start} to {end}" for start, end in zip(starts, step_names(times), strict=True)]


def _is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def _frequency(times: xr.DataArray) -> str | None:
    """The pandas period of a step, where the time coordinate records one."""
    try:
        return pd.Period("2000", freq=times.attrs["frequency"]).freqstr
    except (KeyError, TypeError, ValueError):
        return None


def _on_clock(time: Any, times: xr.DataArray) -> Any:
    """A time that has a zone, as the naive one that the steps' own clock showed."""
    if isinstance(time, str) and ":" in time:
        with suppress(ValueError):
            time = pd.Timestamp(time) if pd.Timestamp(time).tzinfo else time
    if getattr(time, "tzinfo", None) is None:
        return time
    return (
        pd.Timestamp(time).tz_convert(times.attrs.get("time_zone", time.tzinfo)).tz_localize(None)
    )


def _as_date(time: Any) -> Any:
    """Whole numbers mean years where the steps are dates."""
    is_year = isinstance(time, numbers.Real) and float(time).is_integer()
    return f"{int(time):04d}" if is_year else time


def _slice(index: pd.Index, wanted: slice) -> slice:
    convert = _as_date if _is_dated(index) else float
    try:
        start, stop = (None if end is None else convert(end) for end in (wanted.start, wanted.stop))
        return index.slice_indexer(start, stop, wanted.step)
    except (KeyError, TypeError, ValueError):
        return slice(0, 0)


def _matches(index: pd.Index, time: Any, frequency: str | None) -> NDArray[np.bool_]:
    try:
        if isinstance(index, pd.DatetimeIndex):
            return _date_matches(index, _as_date(time), frequency)
        if isinstance(index, xr.CFTimeIndex):
            text = str(_as_date(time)).replace("T", " ")
            return np.array([str(step).startswith(text) for step in index]) & (len(text) >= 4)
        return np.isclose(index.to_numpy(float), float(time), rtol=1e-12, atol=0)
    except (TypeError, ValueError):
        return np.zeros(len(index), dtype=bool)


def _date_matches(index: pd.DatetimeIndex, time: Any, frequency: str | None) -> NDArray[np.bool_]:
    """The steps within a named period, or else the step that contains it."""
    if isinstance(time, str | pd.Period):
        period = pd.Period(time)
        start, end = period.start_time, period.end_time
    else:
        start = end = pd.Timestamp(time)
    within = (index >= start) & (index <= end)
    if within.any() or frequency is None:
        return within
    steps = index.to_period(frequency)
    return (steps.start_time <= start) & (end <= steps.end_time)


def _no_such_step(times: xr.DataArray, wanted: Any) -> InputError:
    first, last = step_names(times.sortby("time")[[0, -1]])
    return InputError(
        f"time={wanted!r} matches no step. The maps have {count(times.size, 'step')}, from {first} "
        f"to {last}. Give one of their times, a list of them or a slice; to choose by position, "
        "use maps.isel(time=...) first."
    )
