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
from xcfstm._missing import is_missing_word
from xcfstm.timeaxis.packed import PACKED_DATE
from xcfstm.timeaxis.parsing import parse_dates
from xcfstm.timeaxis.zones import unify_zones

_NUMBER = re.compile(r"[+-]?\d+(?:\.\d*)?")
_UNUSABLE_KINDS = {"m": "durations", "b": "true or false", "c": "complex numbers"}
_LARGEST_EXACT_INTEGER = 2**53  # In a float.


def as_times(values: Any, *, days_matter: bool = True) -> pd.Index:
    """Convert times of any type to datetimes, periods or plain numbers.

    Parameters
    ----------
    values : array-like, shape (n,)
        Numbers, text, dates, periods or cftime dates. A single value counts as n = 1.
    days_matter : bool
        If false, a day that only a model calendar has (30 February) may share its date with the
        last real day of its month.

    Returns
    -------
    pandas.Index, shape (n,)
        A DatetimeIndex, a PeriodIndex or an index of numbers, with NaT or NaN for missing times.
    """
    index = _as_index(values)
    dtype = index.dtype
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if dtype.kind in _UNUSABLE_KINDS:
        raise InputError(
            f"Times must be dates or numbers, not {_UNUSABLE_KINDS[dtype.kind]}.",
            "Add durations to a start date, or divide them by a unit such as "
            "pandas.Timedelta(days=1).",
        )
    if dtype.kind in "iuf" and not isinstance(dtype, pd.CategoricalDtype):
        return _as_numpy_numbers(index)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "M":
        return pd.DatetimeIndex(index.array.__arrow_array__().to_pandas(date_as_object=False))
    codes, distinct = pd.factorize(index)
    return _take_with_gaps(_convert_objects(distinct.tolist(), days_matter), codes)


def holds_dates(index: pd.Index) -> bool:
    """Tell whether the values are dates by their type. Text that spells dates does not count."""
    if index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex):
        return True
    if index.dtype != object or not len(index):
        return False
    first = index[np.argmax(index.notna())]
    return isinstance(first, dt.date | pd.Period) or _is_cftime(first)


def _as_index(values: Any) -> pd.Index:
    if not isinstance(values, pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        if hasattr(values, "to_index") and values.ndim == 1:  # xarray: this keeps the zone.
            return values.to_index()
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        values = values.astype(values.dtype.newbyteorder("="), copy=False).ravel()
    return pd.Index(values, copy=False)


def _as_numpy_numbers(index: pd.Index) -> pd.Index:
    if isinstance(index.dtype, np.dtype):
        return index
    if index.dtype.kind == "f" or index.hasnans:
        return pd.Index(index.to_numpy(dtype=np.float64, na_value=np.nan))
    return pd.Index(index.to_numpy(dtype=np.int64))


def _take_with_gaps(times: pd.Index, positions: np.ndarray) -> pd.Index:
    """Take the times at `positions`, where -1 stands for a missing time."""
    if not positions.size or positions.min() >= 0:
        return times.take(positions)
    if times.dtype.kind in "iu":
        times = times.astype(np.float64)
    return times.take(positions, allow_fill=True, fill_value=np.nan)


def _convert_objects(values: list[Any], days_matter: bool) -> pd.Index:
    values = [value.decode() if isinstance(value, bytes) else value for value in values]
    is_present = [not (isinstance(value, str) and is_missing_word(value)) for value in values]
    present = [value for value, keep in zip(values, is_present, strict=True) if keep]
    positions = np.where(is_present, np.cumsum(is_present, dtype=np.intp) - 1, -1)
    return _take_with_gaps(_convert_present(present, days_matter), positions)


def _convert_present(values: list[Any], days_matter: bool) -> pd.Index:
    if all(map(_is_number, values)):
        floats = np.array([float(value) for value in values])
        are_whole = np.all(np.abs(floats) < _LARGEST_EXACT_INTEGER) and np.all(floats % 1 == 0)
        return pd.Index(floats.astype(np.int64) if are_whole else floats)
    if all(isinstance(value, pd.Period) for value in values):
        if len({value.freqstr for value in values}) == 1:
            return pd.PeriodIndex(values)
        raise InputError(
            "The times are periods of different lengths.",
            "Convert them to dates with .map(pandas.Period.to_timestamp).",
        )
    if all(map(_is_cftime, values)):
        return _convert_cftime(values, days_matter)
    if all(isinstance(value, dt.date | np.datetime64) for value in values):
        return unify_zones([pd.Timestamp(value) for value in values])
    for value in values:
        if not isinstance(value, str | dt.date | np.datetime64):
            raise InputError(
                f"Times must be all dates or all numbers, but {value!r} is of type "
                f"{type(value).__name__}.",
                "Convert them with pandas.to_datetime or to_numeric.",
            )
    return parse_dates(values)


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        text = value.strip()
        return bool(_NUMBER.fullmatch(text)) and not PACKED_DATE.fullmatch(text)
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def _is_cftime(value: Any) -> bool:
    return type(value).__module__.startswith("cftime")


def _convert_cftime(values: list[Any], days_matter: bool) -> pd.DatetimeIndex:
    """Give the same dates on the ordinary calendar, so that each keeps its month and season."""
    dates = []
    moved = []
    for value in values:
        if not dt.MINYEAR <= value.year <= dt.MAXYEAR:
            raise InputError(f"The time {value} lies outside the years 1 to 9999.", "Correct it.")
        _, days_in_month = calendar.monthrange(value.year, value.month)
        day = dt.date(value.year, value.month, min(value.day, days_in_month))
        time_of_day = dt.time(value.hour, value.minute, value.second, value.microsecond)
        dates.append(dt.datetime.combine(day, time_of_day))
        if value.day > days_in_month:
            moved.append(value)
    if moved and days_matter and len(set(dates)) < len(dates):
        raise InputError(
            f"{moved[0]} exists only in the {moved[0].calendar} calendar, so has no day of its own "
            "here.",
            "Use xarray's convert_calendar('standard', align_on='date'), or count the days with "
            "cftime.date2num and use those numbers as times.",
        )
    return unify_zones(dates)
