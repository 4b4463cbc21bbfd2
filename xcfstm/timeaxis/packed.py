"""Dates packed as digits, such as 20201231.

They pass for numbers, but their gaps are not lengths of time: 20201231 and 20210101 are one day
apart, not 8,870.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._text import count
from xcfstm.timeaxis.units import may_be_years

# Lower-case text that is a packed day, perhaps with a time as in ISO 8601's "20201231t2359z".
PACKED_DATE = re.compile(
    r"(?P<year>[12]\d{3})(?P<month>[01]\d)(?P<day>[0-3]\d)"
    r"(?:[t _]?(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?(?P<zone>z)?)?"
)

# The fields of two digits that may follow the year, in order, each with its range.
_FIELDS = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 59)}
_FIELDS_BY_DIGITS = {6: 1, 8: 2, 10: 3, 12: 4, 14: 5}


def are_packed_dates(numbers: Any) -> bool:
    """Tell whether all the numbers spell a year and a month, and perhaps more, in one way."""
    return _split_fields(numbers) is not None


def unpack_dates(numbers: Any) -> pd.DatetimeIndex:
    """Convert numbers (n,) that pass `are_packed_dates` to dates (n,)."""
    codes, distinct = pd.factorize(np.asarray(numbers))
    fields = _split_fields(distinct)
    assert fields is not None
    dates = pd.to_datetime(pd.DataFrame({"day": 1, **fields}), errors="coerce")
    impossible = distinct[dates.isna()]
    if impossible.size:
        raise InputError(
            f"The times are dates written as digits, but {impossible[0]:.0f} is no day of the "
            f"calendar ({count(impossible.size, 'distinct value')} of {distinct.size:,}).",
            "Correct such values.",
        )
    return pd.DatetimeIndex(dates).as_unit("us").take(codes)


def _split_fields(numbers: Any) -> dict[str, np.ndarray] | None:
    """Split the numbers into year, month and so on, or give None if they are no packed dates."""
    numbers = np.asarray(numbers)
    if not numbers.size or not np.isfinite(numbers).all():
        return None
    n_fields = _FIELDS_BY_DIGITS.get(len(f"{numbers.max():.0f}"))
    if n_fields is None or (numbers % 1).any():
        return None
    rest = numbers.astype(np.int64)
    fields = {}
    for name in reversed(list(_FIELDS)[:n_fields]):
        rest, field = np.divmod(rest, 100)
        low, high = _FIELDS[name]
        if field.min() < low or field.max() > high:
            return None
        fields[name] = field
    return {"year": rest, **fields} if may_be_years(rest.min(), rest.max()) else None
