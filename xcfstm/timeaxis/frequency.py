"""The argument `freq`: read from what a user gives, and spelt as pandas would."""

from __future__ import annotations

import datetime as dt
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.timeaxis.units import DAY, PERIODS, WEEK, Period, Unit, find_period

LARGEST_INTEGER = 2**62  # Sums and differences of two such numbers still fit in an int64.

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # 1970 began on a Thursday.
_USUAL_ANCHORS = ("SUN", "DEC")
_PERIOD_BY_WORD = {word: period for period in PERIODS for word in period.spellings}
_FREQ = re.compile(
    r"(?P<multiple>[1-9]\d{0,8})?\s*(?P<word>[A-Za-z]+)(?:-(?P<anchor>[A-Za-z]{3}))?"
)


class Frequency(NamedTuple):
    """A number of periods, which start `phase` units after each multiple of `period`."""

    unit: Unit
    period: float
    multiple: int = 1
    phase: int = 0


def read_frequency(freq: Any) -> Frequency:
    """Read a number, a duration, or a pandas period or offset such as "6h" or "Y-MAR"."""
    frequency = None
    if isinstance(freq, dt.timedelta | np.timedelta64):
        frequency = _read_duration(pd.Timedelta(freq))
    elif isinstance(freq, numbers.Real) and not isinstance(freq, bool):
        if 0 < float(freq) < np.inf:
            frequency = Frequency("number", round_off(float(freq)))
    elif isinstance(freq, str):
        frequency = _read_text(freq.strip())
    elif isinstance(freq, pd.offsets.BaseOffset):
        frequency = _read_text(freq.freqstr)
    if frequency is None:
        raise InputError(
            spell("{freq} is not a length of time.", freq=freq),
            "Give a pandas period such as 'Y', 'Q', 'M', 'W', 'D', '6h' or '15min', or a number "
            "above zero if the times are numbers.",
        )
    return frequency


def format_frequency(unit: Unit, length: int, origin: int) -> str:
    """Spell calendar steps that start at `origin` as `freq` would, such as "6h" or "Y-MAR"."""
    period = find_period(unit, length)
    multiple = length // period.length
    alias = period.alias if multiple == 1 else f"{multiple}{period.alias}"
    if period.length == WEEK:
        anchor = _WEEKDAYS[(origin // DAY - 1) % 7]
    elif period.alias in ("Y", "Q"):
        anchor = _MONTHS[-1 - (-origin % period.length)]
    else:
        return alias
    return alias if anchor in _USUAL_ANCHORS else f"{alias}-{anchor}"


def find_whole_unit(microseconds: int) -> int:
    """Find the longest unit, up to a day, that divides a duration. Weeks have no natural start."""
    return min(find_period("microsecond", microseconds).length, DAY)


def round_off(number: float) -> float:
    """Remove the noise of binary fractions, and give an int if the number is whole."""
    number = float(f"{number:.15g}")
    return int(number) if number.is_integer() and abs(number) < LARGEST_INTEGER else number


def _read_duration(duration: pd.Timedelta) -> Frequency | None:
    microseconds = duration / pd.Timedelta(microseconds=1)
    if not microseconds >= 1:  # NaT gives NaN, which fails every comparison.
        return None
    period = find_whole_unit(int(microseconds))
    return Frequency("microsecond", period, multiple=int(microseconds) // period)


def _read_text(text: str) -> Frequency | None:
    if re.fullmatch(r"\d*\.?\d+", text):
        return read_frequency(float(text))
    match = _FREQ.fullmatch(text)
    if match is None or match["word"] not in _PERIOD_BY_WORD:
        return None
    period = _PERIOD_BY_WORD[match["word"]]
    anchor = (match["anchor"] or "").upper()
    phase = _find_phase(period, anchor, names_start=match["word"].endswith("S"))
    if phase is None:
        return None
    return Frequency(period.unit, period.length, multiple=int(match["multiple"] or 1), phase=phase)


def _find_phase(period: Period, anchor: str, *, names_start: bool) -> int | None:
    """Find where periods start. An anchor names their end ("Y-MAR") or their start ("YS-APR")."""
    if period.length == WEEK:
        anchor = anchor or "SUN"
        return (_WEEKDAYS.index(anchor) + 1) * DAY if anchor in _WEEKDAYS else None
    if not anchor:
        return 0
    if period.alias in ("Y", "Q") and anchor in _MONTHS:
        first_month = _MONTHS.index(anchor) + (0 if names_start else 1)
        return first_month % period.length
    return None
