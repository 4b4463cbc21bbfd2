"""Times of any type, brought to three: numbers, datetimes and periods."""

from __future__ import annotations

import calendar
import datetime as dt
import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm.inputs.time_parsing import BLANKS, on_one_clock, parse_dates

SECOND = (
    1_000_000  # Instants are whole microseconds since 1970, which reach far past the year 9999.
)
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
YEARS = (1500, 2500)  # Numbers in this range may be calendar years.

_NUMBER = re.compile(r"[+-]?\d+(?:\.\d*)?")
_COMPACT_DATE = re.compile(r"[12]\d{3}[01]\d[0-3]\d(?:\d{4}|\d{6})?")


def as_times(values: Any, *, days_matter: bool = True) -> pd.Index:
    """A DatetimeIndex, a PeriodIndex or an index of plain numbers, with NaT or NaN for gaps.

    Without `days_matter`, a day that only a model calendar has (30 February) may share its date
    with the last real day of its month.
    """
    index = _as_index(values)
    dtype = index.dtype
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if dtype.kind in "mbc":
        what = {"m": "durations", "b": "true or false", "c": "complex numbers"}[dtype.kind]
        raise InputError(
            f"Times must be dates or numbers, not {what}. Add durations to a start date, or "
            "divide them by a unit such as pandas.Timedelta(days=1)."
        )
    if dtype.kind in "iuf" and not isinstance(dtype, pd.CategoricalDtype):
        if isinstance(dtype, np.dtype):
            return index
        if dtype.kind == "f" or index.hasnans:
            return pd.Index(index.to_numpy(dtype=np.float64, na_value=np.nan))
        return pd.Index(index.to_numpy(dtype=np.int64))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "M":
        column = index.array.__arrow_array__().to_pandas(date_as_object=False)
        return pd.DatetimeIndex(column)

    codes, distinct = pd.factorize(index)
    times = _from_objects(distinct.tolist(), days_matter)
    if codes.size and codes.min() < 0:
        times = times.astype(np.float64) if times.dtype.kind in "iu" else times
        return times.take(codes, allow_fill=True, fill_value=np.nan)
    return times.take(codes)


def holds_dates(index: pd.Index) -> bool:
    """Whether the values are dates by their type; text that spells dates does not count."""
    if index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex):
        return True
    if index.dtype != object or not len(index):
        return False
    first = index[np.argmax(index.notna())]
    return isinstance(first, dt.date | pd.Period) or _is_cftime(first)


def instants(times: pd.DatetimeIndex, clock: str | None = None) -> np.ndarray:
    """Microseconds since 1970 as read on the clock of a zone, by default the times' own."""
    if times.tz is not None:
        times = (times if clock is None else times.tz_convert(clock)).tz_localize(None)
    return times.to_numpy().astype("datetime64[us]", copy=False).view(np.int64)


def months_of(moments: Any) -> np.ndarray:
    """Months since January 1970."""
    return np.asarray(moments).astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def month_starts(months: Any) -> np.ndarray:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)


def show_number(value: Any) -> str:
    return f"{value:.12g}"


def show_instant(moment: int) -> str:
    unit: Any = "D" if moment % DAY == 0 else "s"
    return str(np.datetime_as_string(np.datetime64(int(moment), "us"), unit)).replace("T", " ")


def zone_name(times: pd.DatetimeIndex) -> str | None:
    """A name from which pandas restores the zone."""
    zone = times.tz
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if file := getattr(zone, "_filename", None):  # dateutil keeps no other record of the name.
        return str(file).rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    if offset is None:
        raise InputError(
            f"The time zone {zone!r} has no name. Convert the times to a named zone, such as "
            "with .tz_convert('Europe/Berlin')."
        )
    return str(dt.timezone(offset))


def _as_index(values: Any) -> pd.Index:
    if not isinstance(values, pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        if hasattr(values, "to_index") and values.ndim == 1:  # xarray: this keeps the zone.
            return values.to_index()
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        values = values.astype(values.dtype.newbyteorder("="), copy=False).ravel()
    return pd.Index(values, copy=False)


def _from_objects(values: list[Any], days_matter: bool) -> pd.Index:
    values = [value.decode() if isinstance(value, bytes) else value for value in values]
    blank = np.array([isinstance(v, str) and v.strip().lower() in BLANKS for v in values], bool)
    if blank.any():
        rest = _from_objects([v for v, b in zip(values, blank, strict=True) if not b], days_matter)
        rest = rest.astype(np.float64) if rest.dtype.kind in "iu" else rest
        position = np.where(blank, -1, np.cumsum(~blank) - 1)
        return rest.take(position, allow_fill=True, fill_value=np.nan)

    if all(map(_is_number, values)):
        floats = np.array([float(value) for value in values])
        whole = np.all(np.abs(floats) < 2**53) and np.all(floats % 1 == 0)
        return pd.Index(floats.astype(np.int64) if whole else floats)
    if all(isinstance(value, pd.Period) for value in values):
        if len({value.freqstr for value in values}) == 1:
            return pd.PeriodIndex(values)
        raise InputError(
            "The times are periods of different lengths. Convert them to one length with "
            ".asfreq(), or to dates with .to_timestamp()."
        )
    if all(map(_is_cftime, values)):
        return _from_cftime(values, days_matter)
    if all(isinstance(value, dt.date | np.datetime64) for value in values):
        return on_one_clock([pd.Timestamp(value) for value in values])
    for value in values:
        if not isinstance(value, str | dt.date | np.datetime64):
            raise InputError(
                f"Times must be all dates or all numbers, but {value!r} is of type "
                f"{type(value).__name__}. Convert them with pandas.to_datetime or to_numeric."
            )
    return parse_dates(values)


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        text = value.strip()
        return bool(_NUMBER.fullmatch(text)) and not _COMPACT_DATE.fullmatch(text)
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def _is_cftime(value: Any) -> bool:
    return type(value).__module__.startswith("cftime")


def _from_cftime(values: list[Any], days_matter: bool) -> pd.DatetimeIndex:
    """The same dates on the ordinary calendar, so that each keeps its month and season."""
    moments, moved = [], []
    for value in values:
        if not dt.MINYEAR <= value.year <= dt.MAXYEAR:
            raise InputError(f"The time {value} lies outside the years 1 to 9999. Correct it.")
        day = min(value.day, calendar.monthrange(value.year, value.month)[1])
        clock = (value.hour, value.minute, value.second, value.microsecond)
        moments.append(dt.datetime(value.year, value.month, day, *clock))
        if day != value.day:
            moved.append(value)
    if moved and days_matter and len(set(moments)) < len(moments):
        raise InputError(
            f"{moved[0]} exists only in the {moved[0].calendar} calendar, so has no day of its own "
            "here. Use xarray's convert_calendar('standard'), or count the days with "
            "cftime.date2num and use those numbers as times."
        )
    return on_one_clock(moments)
