"""The length of a step and the start of the first: read from `freq`, or found from the times.

Each function takes distinct times in ascending order.
"""

from __future__ import annotations

import datetime as dt
import numbers
import re
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm.inputs.time_values import DAY, HOUR, MINUTE, SECOND, YEARS, month_starts, months_of

Unit = Literal["none", "number", "month", "microsecond"]

MONTH = round(365.25 * DAY / 12)
SLACK = 1e-6  # The share of a step by which a fractional time may fall short of its step's start.
_ROUNDED = 0.015  # How far off their steps, as a share of one, times like 2020.083 may lie.

_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_WEEKDAYS = "THU FRI SAT SUN MON TUE WED".split()  # noqa: SIM905  # 1970 began on a Thursday.
_SPELLINGS: dict[tuple[Unit, int], str] = {
    ("month", 12): "Y A YS YE AS y year years yearly annual",
    ("month", 3): "Q QS QE q quarter quarters quarterly",
    ("month", 1): "M MS ME month months monthly",
    ("microsecond", 7 * DAY): "W w week weeks weekly",
    ("microsecond", DAY): "D d day days daily",
    ("microsecond", HOUR): "h H hour hours hourly",
    ("microsecond", MINUTE): "min T minute minutes",
    ("microsecond", SECOND): "s S second seconds",
    ("microsecond", 1000): "ms",
    ("microsecond", 1): "us",
}
_PERIODS = {word: period for period, words in _SPELLINGS.items() for word in words.split()}


class Step(NamedTuple):
    """Steps of one length. Months and microseconds count from the start of 1970."""

    unit: Unit
    length: float
    origin: float
    slack: float = 0.0

    @property
    def duration(self) -> float:
        return self.length * MONTH if self.unit == "month" else self.length


class Frequency(NamedTuple):
    """A number of periods, which start `phase` units after each multiple of `period`."""

    unit: Unit
    period: float
    multiple: int = 1
    phase: int = 0


def read_frequency(freq: Any) -> Frequency:
    """Understand a number, a pandas period or offset, or a duration."""
    if isinstance(freq, dt.timedelta | np.timedelta64):
        length = pd.Timedelta(freq) / pd.Timedelta(microseconds=1)
        if length >= 1:
            period = _whole_unit(int(length))
            return Frequency("microsecond", period, int(length) // period)
    elif isinstance(freq, numbers.Real) and not isinstance(freq, bool):
        if 0 < float(freq) < np.inf:
            return Frequency("number", _tidy(float(freq)))
    elif isinstance(freq, str | pd.offsets.BaseOffset):
        text = freq.strip() if isinstance(freq, str) else freq.freqstr
        if re.fullmatch(r"\d*\.?\d+", text):
            return read_frequency(float(text))
        match = re.fullmatch(r"([1-9]\d{0,8})?\s*([A-Za-z]+)(?:-([A-Za-z]{3}))?", text)
        if match and match[2] in _PERIODS:
            unit, period = _PERIODS[match[2]]
            phase = _phase(unit, period, match[2], (match[3] or "").upper())
            if phase is not None:
                return Frequency(unit, period, int(match[1] or 1), phase)
    raise InputError(
        f"freq={freq!r} is not a length of time. Give a pandas period such as 'Y', 'Q', 'M', 'W', "
        "'D', '6h' or '15min', or a number above zero if the times are numbers."
    )


def step_of_numbers(values: np.ndarray, frequency: Frequency | None) -> Step:
    first = values[0].item()
    whole = bool(np.all(np.abs(values) < 2**62) and np.all(values % 1 == 0))
    if frequency is None:
        if not whole:
            return _step_of_fractions(values)
        return Step("number", _common_divisor(values.astype(np.int64)), int(first))

    length = frequency.period
    if frequency.unit != "number":
        length, rest = divmod(frequency.period * frequency.multiple, 12)
        in_years = frequency.unit == "month" and not rest and not frequency.phase
        if not (in_years and YEARS[0] <= np.median(values) <= YEARS[1]):
            raise InputError(
                f"freq is a calendar period, but the times are numbers ({first:g} to "
                f"{values[-1]:g}). Give freq as a number in the same units, or convert the times "
                "to dates."
            )
    if whole and isinstance(length, int):
        return Step("number", length, int(first))
    slack = max(SLACK, rounding_of(values) / length)
    position = (values.astype(np.float64) - first) / length
    if frequency.unit == "number" and np.abs(position - np.rint(position)).max() <= slack:
        return Step("number", length, _tidy(first), slack)
    return Step("number", length, _tidy(np.floor(first / length + slack) * length), slack)


def step_of_frequency(first: int, frequency: Frequency) -> Step:
    """Steps of a given frequency, the first of which holds the instant `first`."""
    unit, period, multiple, phase = frequency
    if unit == "number":
        raise InputError(
            f"freq={period:g} has no unit, but the times are dates. Give a period such as "
            f"'{period:g}D', '{period:g}M' or '{period:g}Y'."
        )
    start, cycle = (int(months_of(first)), 12) if unit == "month" else (int(first), DAY)
    length = int(period * multiple)
    # Half-years start in January and July, and 6-hour steps at midnight, wherever the data start.
    aligned = length if cycle % length == 0 else int(period)
    return Step(unit, length, start - (start - phase) % aligned)


def step_of_instants(moments: np.ndarray) -> Step:
    """The coarsest step that the instants lie on."""
    months = months_of(moments)
    since_start = moments - month_starts(months)
    if moments.size == 1:
        if since_start[0] == 0:
            return Step("month", 12 if months[0] % 12 == 0 else 1, int(months[0]))
        return Step("microsecond", DAY, int(moments[0] - moments[0] % DAY))

    # The middles, ends and first working days of months wander by up to three days.
    wander = min(np.ptp(since_start), np.ptp(month_starts(months + 1) - moments))
    if wander <= 3 * DAY and np.all(np.diff(months) > 0):
        length = _common_divisor(months)
        period = 12 if length % 12 == 0 else 1
        return step_of_frequency(moments[0], Frequency("month", period, length // period))
    # So does the time of a daily reading, by an hour, with daylight saving.
    days, time_of_day = np.divmod(moments, DAY)
    if np.ptp(time_of_day) <= HOUR and np.all(np.diff(days) > 0):
        moments = days * DAY
    length = _common_divisor(moments)
    return Step("microsecond", length, int(moments[0] - moments[0] % _whole_unit(length)))


def step_of_periods(starts: np.ndarray, freq: str) -> Step:
    """The coarsest step that periods lie on. Fiscal years and quarters keep their own start."""
    frequency = read_frequency(freq)
    if starts.size == 1:
        return step_of_frequency(starts[0], frequency)
    if frequency.unit == "month" and frequency.phase:
        months = months_of(starts)
        return Step("month", _common_divisor(months), int(months[0]))
    return step_of_instants(starts)


def rounding_of(values: np.ndarray) -> float:
    """How far storage alone may have moved these numbers: float32 holds 2020.1 only roughly."""
    if values.dtype.kind != "f" or not values.size:
        return 0.0
    return float(np.finfo(values.dtype).eps * max(-values.min(), values.max()))


def suggest_step(span: float) -> float:
    """A round number that cuts a span into 10 to 100 steps."""
    return _tidy(10.0 ** np.floor(np.log10(span / 10)))


def anchor_of(period: int, origin: int) -> str:
    """How pandas names the end of years, quarters or weeks ("-MAR"), if it is not the usual."""
    if period == 7 * DAY:
        anchor = _WEEKDAYS[(origin // DAY - 1) % 7]
    else:
        anchor = _MONTHS[-1 - (-origin % period)]
    return "" if anchor in ("SUN", "DEC") else f"-{anchor}"


def _phase(unit: Unit, period: int, word: str, anchor: str) -> int | None:
    """An anchor names the end of a period ("Y-MAR", "W-SUN"), or after an S its start."""
    if period == 7 * DAY:
        anchor = anchor or "SUN"
        return (_WEEKDAYS.index(anchor) + 1) * DAY if anchor in _WEEKDAYS else None
    if not anchor:
        return 0
    if unit == "month" and period > 1 and anchor in _MONTHS:
        return (_MONTHS.index(anchor) + (not word.endswith("S"))) % period
    return None


def _step_of_fractions(values: np.ndarray) -> Step:
    noise = 4 * rounding_of(values)
    # By way of text, the float32 nearest to 0.1 becomes the float64 nearest to it.
    values = values.astype(str if values.itemsize < 8 else np.float64).astype(np.float64)
    first, span, gaps = float(values[0]), float(np.ptp(values)), np.diff(values)
    real_gaps = gaps[gaps > max(noise if noise < 1e-3 * span else 0.0, 1e-9 * span)]
    if not real_gaps.size or span <= 1e-12 * abs(first):
        return Step("number", 1, _tidy(first), SLACK)

    shortest = real_gaps[real_gaps < 1.05 * real_gaps.min()].mean()
    attempts = [(shortest, _ROUNDED)] + [(real_gaps.min() / k, 1e-4) for k in range(1, 101)]
    if YEARS[0] <= first <= YEARS[1] and values.size > 3 and 0.075 < shortest < 0.095:
        attempts.insert(1, (1 / 12, 0.1))  # Months to two decimals.
    for guess, tolerance in attempts:
        steps = np.append(0, np.cumsum(np.rint(gaps / guess)))
        length = span / steps[-1]
        error = np.abs((values - first) / length - steps).max()
        if error <= tolerance:
            # Months as 2020.083, 2020.167, ... are twelfths, also long after the data end.
            simple = 1 / max(round(1 / length), 1)
            simple_error = np.abs((values - first) / simple - steps).max()
            if simple_error <= max(2 * error, SLACK):
                length = simple
                if abs(first / length - round(first / length)) <= simple_error:
                    first = round(first / length) * length
                error = np.abs((values - first) / length - steps).max()
            slack = max(SLACK, 2 * float(error))
            return Step("number", _tidy(length), _tidy(first), slack)
    raise InputError(
        f"The {values.size:,} distinct times ({first:g}, {values[1]:g}, ... {values[-1]:g}) lie "
        f"on no regular step. Choose one with freq, such as freq={suggest_step(span)}."
    )


def _common_divisor(values: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(values))) or 1


def _whole_unit(length: int) -> int:
    return next(unit for unit in (DAY, HOUR, MINUTE, SECOND, 1000, 1) if length % unit == 0)


def _tidy(number: float) -> float:
    """Without the noise of binary fractions, and an int if it is whole."""
    number = float(f"{number:.15g}")
    return int(number) if number.is_integer() and abs(number) < 2**62 else number
