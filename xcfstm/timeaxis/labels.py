"""Times and steps as text, for messages, files and pictures.

A `frequency` here is the text that the maps' time coordinate records, such as "M" or "6h".
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from xcfstm._errors import InputError
from xcfstm._text import count
from xcfstm.timeaxis.frequency import read_frequency
from xcfstm.timeaxis.packed import are_packed_dates, unpack_dates
from xcfstm.timeaxis.units import DAY, Period, find_period
from xcfstm.timeaxis.values import holds_dates

_MOST_LISTED_TIMES = 2
# Coarsest first, by NumPy's name for the precision: a format for readers, and the fields that must
# be at their start for it to lose nothing.
_MIDNIGHT = {"hour": 0, "minute": 0, "second": 0}
_READABLE_FORMATS: dict[str, tuple[str, dict[str, int]]] = {
    "Y": ("%Y", {"month": 1, "day": 1, **_MIDNIGHT}),
    "M": ("%b %Y", {"day": 1, **_MIDNIGHT}),
    "D": ("%Y-%m-%d", _MIDNIGHT),
    "m": ("%Y-%m-%d %H:%M", {"second": 0}),
    "s": ("%Y-%m-%d %H:%M:%S", {}),
}
_FILE_NAME_FORMATS = {  # They sort as the times do. Windows allows no colon.
    "Y": "%Y",
    "M": "%Y-%m",
    "D": "%Y-%m-%d",
    "m": "%Y-%m-%dT%H%M",
    "s": "%Y-%m-%dT%H%M%S",
}


def format_number(value: Any) -> str:
    """Write a numeric time for a message, without the noise of binary fractions."""
    return f"{value:.12g}"


def format_timestamp(timestamp: int) -> str:
    """Write microseconds since 1970 as a date, with the time of day unless it is midnight."""
    return format_datetime(np.datetime64(int(timestamp), "us"), "s" if timestamp % DAY else "D")


def format_datetime(time: np.datetime64, precision: Any) -> str:
    """Write a time to the precision of a NumPy unit, such as "2020-03" for "M"."""
    return str(np.datetime_as_string(time, precision)).replace("T", " ")


def format_exact_number(value: Any) -> str:
    """Write the shortest text that gives the number back, such as "2020" or "0.05"."""
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, trim="-")
    return str(value)


def format_iso_times(values: np.ndarray) -> list[str]:
    """Write times (n,) for files: ISO dates, with the time of day only if some value has one."""
    times = pd.DatetimeIndex(values) if values.dtype.kind == "M" else values
    if not all(hasattr(time, "isoformat") for time in times):
        return [format_exact_number(time) for time in times]
    labels = [time.isoformat() for time in times]
    if all(label.endswith("T00:00:00") for label in labels):
        return [label.removesuffix("T00:00:00") for label in labels]
    return labels


def spell_times(times: pd.Index) -> str:
    """Write Python that makes these times (n,), as a range if they are one."""
    is_long = len(times) > _MOST_LISTED_TIMES
    if not isinstance(times, pd.DatetimeIndex):
        if is_long and times.dtype.kind == "i" and (np.diff(times) == 1).all():
            return f"range({times[0]}, {times[-1] + 1})"
        return str(times.tolist())
    labels = format_iso_times(times.to_numpy())
    if is_long and times[1] > times[0]:
        gap = times[1] - times[0]
        even = f"{gap.days}D" if gap == gap.floor("D") else to_offset(gap).freqstr
        for freq in ("YS", "QS", "MS", "ME", even):
            ranged = pd.date_range(times[0], times[-1], freq=freq)
            if ranged.equals(times):
                return f"pd.date_range({labels[0]!r}, {labels[-1]!r}, freq={freq!r})"
    return f"pd.to_datetime({labels})"


def format_short_times(values: np.ndarray, frequency: Any = None) -> list[str]:
    """Write times (n,) for file names, as short as their steps allow: "1998" or "1998-03"."""
    times = pd.Index(values)
    if not holds_dates(times):
        return [format_exact_number(time) for time in values]
    if any(time.microsecond for time in times):
        return [time.strftime(f"{_FILE_NAME_FORMATS['s']}.%f") for time in times]
    period, _ = _split_frequency(frequency)
    pattern = _FILE_NAME_FORMATS[_find_precision(times, period)]
    return [time.strftime(pattern) for time in times]


def parse_short_times(texts: list[str]) -> pd.Index:
    """Read what `format_short_times` writes, and dates such as 19980301. The rest is NaT."""
    numbers = pd.to_numeric(pd.Index(texts), errors="coerce")
    if numbers.hasnans:
        return pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return unpack_dates(numbers) if are_packed_dates(numbers) else numbers


def name_times(times: pd.Index, frequency: Any = None, zone: str | None = None) -> list[str]:
    """Name times (n,) for readers, no more exactly than their steps: "1995" or "Mar 1995"."""
    if not holds_dates(times):
        return [f"{time:.10g}" if isinstance(time, numbers.Real) else str(time) for time in times]
    period, _ = _split_frequency(frequency)
    if period is not None and period.alias == "Q" and isinstance(times, pd.DatetimeIndex):
        quarters = times.to_period("Q")
        if (quarters.start_time == times).all():
            return list(quarters.strftime("%Y Q%q"))
    pattern, _ = _READABLE_FORMATS[_find_precision(times, period)]
    suffix = f" {zone}" if zone and "%H" in pattern else ""
    return [time.strftime(pattern) + suffix for time in times]


def describe_span(frequency: Any, n_steps: int) -> str:
    """Describe a number of steps, such as "5 years", or "5 steps" where they have no calendar."""
    period, multiple = _split_frequency(frequency)
    return count(n_steps * multiple, "step" if period is None else period.noun)


def _split_frequency(frequency: Any) -> tuple[Period | None, int]:
    """Give the calendar period that a frequency names, if any, and how many make a step."""
    try:
        unit, length, multiple, _ = read_frequency(frequency)
    except InputError:
        return None, 1
    return (None, 1) if unit == "number" else (find_period(unit, length), multiple)


def _find_precision(times: pd.Index, period: Period | None) -> str:
    """Find the coarsest precision that loses nothing of the times."""
    precisions = list(_READABLE_FORMATS)
    if period is not None:
        # Daily maps of each 1 January must not pass for yearly ones.
        coarsest = period.precision if period.precision in precisions else "s"
        precisions = precisions[precisions.index(coarsest) :]
    for precision in precisions:
        _, starts = _READABLE_FORMATS[precision]
        if all(getattr(time, field) == start for field, start in starts.items() for time in times):
            break
    return precision
