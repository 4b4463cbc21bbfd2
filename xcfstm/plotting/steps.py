"""Which steps a picture shows, and what it calls them."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError
from xcfstm._text import count
from xcfstm.analysis.lags import (
    describe_steps,
    mark_within_period,
    name_times,
    spell_year,
    to_zone_of_maps,
)

Positions = NDArray[np.intp]


def spread_positions(size: int, most: int) -> Positions:
    """Choose up to `most` evenly spread positions among `size`. A lone one is the last."""
    if most == 1:
        return np.arange(size)[-1:]
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.intp)


def choose_steps(times: xr.DataArray, wanted: Any, most: int) -> Positions:
    """Find the positions of the steps that `wanted` names, or of `most` well-spread ones."""
    index = times.to_index()
    in_order = np.argsort(index.to_numpy(), kind="stable")
    if wanted is None:
        return in_order[_spread_over_seasons(index[in_order], most)]
    if isinstance(wanted, slice):
        start = _to_zone_of_steps(wanted.start, times)
        stop = _to_zone_of_steps(wanted.stop, times)
        chosen = in_order[_find_slice(index[in_order], slice(start, stop, wanted.step))]
    else:
        found: list[int] = []
        for one in _list_times(wanted):
            time = _to_zone_of_steps(one, times)
            matches = _match_time(index, time, _read_period(times))[in_order]
            if not matches.any():
                raise _report_no_such_step(times, one)
            found.extend(in_order[matches])
        chosen = np.array(found, dtype=np.intp)
    if not chosen.size:
        raise _report_no_such_step(times, wanted)
    return chosen


def _list_times(wanted: Any) -> list[Any]:
    if isinstance(wanted, xr.DataArray | np.ndarray):
        return list(np.atleast_1d(wanted))
    return list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]


def _spread_over_seasons(index: pd.Index, most: int) -> Positions:
    """Spread steps evenly, unless they then fall in one season: six winters would hide the rest."""
    even = spread_positions(len(index), most)
    if not _is_dated(index) or not 2 < most < len(index) / 2:
        return even
    # With months on the unit circle, their mean has length 1 if they agree and 0 if they balance.
    season = np.exp(2j * np.pi * np.asarray(index.month) / 12)
    chosen_are_varied = abs(season[even].mean()) < 0.7
    data_are_of_one_season = abs(season.mean()) > 0.5
    if chosen_are_varied or data_are_of_one_season:
        return even
    wanted = season[0] * np.exp(2j * np.pi * np.arange(most) / most)
    stretches = np.array_split(np.arange(len(index)), most)
    return np.array(
        [
            stretch[np.abs(season[stretch] - target).argmin()]
            for stretch, target in zip(stretches, wanted, strict=True)
        ]
    )


def name_changes(times: xr.DataArray, attrs: dict[Any, Any]) -> list[str]:
    """Name each step of a change map with these attrs: "5 years to 1991" or "1986 to 1991"."""
    if "start" in attrs:
        return [f"{attrs['start']} to {end}" for end in name_times(times)]
    if "periods" not in attrs:
        return name_times(times)
    periods = int(attrs["periods"])
    starts = [describe_steps(times, periods)] * times.size
    if times.dtype.kind in "iuf":
        with suppress(KeyError, ValueError):
            back = periods * float(times.attrs["frequency"])
            starts = [f"{round(time - back, 12):.10g}" for time in times.to_numpy()]
    return [f"{start} to {end}" for start, end in zip(starts, name_times(times), strict=True)]


def _is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def _read_period(times: xr.DataArray) -> str | None:
    """Return the pandas period of a step, where the time coordinate records one."""
    try:
        return pd.Period("2000", freq=times.attrs["frequency"]).freqstr
    except (KeyError, TypeError, ValueError):
        return None


def _to_zone_of_steps(time: Any, times: xr.DataArray) -> Any:
    """Convert a time that has a zone to a naive one in the zone of the steps."""
    if isinstance(time, str) and ":" in time:
        with suppress(ValueError):
            time = pd.Timestamp(time) if pd.Timestamp(time).tzinfo else time
    if getattr(time, "tzinfo", None) is None:
        return time
    return to_zone_of_maps(pd.Timestamp(time), times)


def _find_slice(index: pd.Index, wanted: slice) -> slice:
    convert = spell_year if _is_dated(index) else float
    try:
        start, stop = (None if end is None else convert(end) for end in (wanted.start, wanted.stop))
        return index.slice_indexer(start, stop, wanted.step)
    except (KeyError, TypeError, ValueError):
        return slice(0, 0)


def _match_time(index: pd.Index, time: Any, frequency: str | None) -> NDArray[np.bool_]:
    try:
        if isinstance(index, pd.DatetimeIndex):
            return _match_date(index, spell_year(time), frequency)
        if isinstance(index, xr.CFTimeIndex):
            text = str(spell_year(time)).replace("T", " ")
            return np.array([str(step).startswith(text) for step in index]) & (len(text) >= 4)
        return np.isclose(index.to_numpy(float), float(time), rtol=1e-12, atol=0)
    except (TypeError, ValueError):
        return np.zeros(len(index), dtype=bool)


def _match_date(index: pd.DatetimeIndex, time: Any, frequency: str | None) -> NDArray[np.bool_]:
    """Mark the steps within a named period, or else the step that contains it."""
    if isinstance(time, str | pd.Period):
        period = pd.Period(time)
        start, end = period.start_time, period.end_time
        within = mark_within_period(index, period)
    else:
        start = end = pd.Timestamp(time)
        within = index == start
    if within.any() or frequency is None:
        return within
    steps = index.to_period(frequency)
    return (steps.start_time <= start) & (end <= steps.end_time)


def _report_no_such_step(times: xr.DataArray, wanted: Any) -> InputError:
    first, last = name_times(times.sortby("time")[[0, -1]])
    return InputError(
        f"time={wanted!r} matches no step. The maps have {count(times.size, 'step')}, from {first} "
        f"to {last}.",
        "Give one of their times, a list of them or a slice; to choose by position, "
        "use maps.isel(time=...) first.",
    )
