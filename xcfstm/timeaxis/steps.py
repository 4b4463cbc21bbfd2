"""The length of a step and the start of the first: set by `freq`, or found from the times.

Each function takes distinct times in ascending order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.timeaxis.frequency import (
    LARGEST_INTEGER,
    Frequency,
    find_whole_unit,
    read_frequency,
    round_off,
)
from xcfstm.timeaxis.units import (
    DAY,
    HOUR,
    MEAN_MONTH,
    PERIODS,
    Unit,
    may_be_years,
    to_month_starts,
    to_months,
)

# How far a fractional time may lie off its step, as a share of one step.
_LEAST_TOLERANCE = 1e-6
_EXACT_TOLERANCE = 1e-4  # For a step shorter than any gap, which needs strong evidence.
_THREE_DECIMALS_TOLERANCE = 0.015  # For months as 2020.083.
_TWO_DECIMALS_TOLERANCE = 0.1  # For months as 2020.08.

_MOST_STEPS_IN_A_GAP = 100  # In the shortest gap between fractional times.
_MONTH_IN_YEARS = (0.075, 0.095)  # The range of a twelfth, once rounded to two decimals.
_MONTHLY_SPREAD = 3 * DAY  # Among the middles, the ends or the first working days of months.


class Step(NamedTuple):
    """Steps of one length. Months and microseconds count from the start of 1970."""

    unit: Unit
    length: float
    origin: float
    tolerance: float = 0.0  # The share of a step by which a number may fall short of its start.

    @property
    def duration(self) -> float:
        return self.length * MEAN_MONTH if self.unit == "month" else self.length


def find_numeric_step(values: np.ndarray, frequency: Frequency | None) -> Step:
    """Find the steps of `frequency` for numbers, or else the coarsest that they lie on."""
    first = values[0].item()
    are_whole = bool(np.all(np.abs(values) < LARGEST_INTEGER) and np.all(values % 1 == 0))
    if frequency is None:
        if not are_whole:
            return _find_fractional_step(values)
        return Step("number", _find_common_gap(values.astype(np.int64)), origin=int(first))

    length = frequency.period if frequency.unit == "number" else _count_years(frequency, values)
    if are_whole and isinstance(length, int):
        return Step("number", length, origin=int(first))
    tolerance = max(_LEAST_TOLERANCE, estimate_rounding(values) / length)
    position = (values.astype(np.float64) - first) / length
    lie_on_steps = np.abs(position - np.rint(position)).max() <= tolerance
    if frequency.unit == "number" and lie_on_steps:
        origin = first
    else:
        origin = np.floor(first / length + tolerance) * length
    return Step("number", length, origin=round_off(origin), tolerance=tolerance)


def align_step(first: int, frequency: Frequency) -> Step:
    """Give the steps of `frequency` of which the first holds the timestamp `first`."""
    unit, period, multiple, phase = frequency
    if unit == "number":
        whole = max(1, round(period))
        raise InputError(
            spell("{freq} has no unit, but the times are dates.", freq=period),
            f"Give a period such as '{whole}D', '{whole}M' or '{whole}Y'.",
        )
    start = int(to_months(first) if unit == "month" else first)
    length = int(period * multiple)
    # Half-years start in January and July, and 6-hour steps at midnight, wherever the data start.
    cycle = 12 if unit == "month" else DAY
    alignment = length if cycle % length == 0 else int(period)
    return Step(unit, length, origin=start - (start - phase) % alignment)


def find_calendar_step(timestamps: np.ndarray) -> Step:
    """Find the coarsest step that the timestamps lie on."""
    months = to_months(timestamps)
    since_month_start = timestamps - to_month_starts(months)
    if timestamps.size == 1:
        if since_month_start[0] == 0:
            is_january = months[0] % 12 == 0
            return Step("month", 12 if is_january else 1, origin=int(months[0]))
        return Step("microsecond", DAY, origin=int(timestamps[0] - timestamps[0] % DAY))

    until_month_end = to_month_starts(months + 1) - timestamps
    spread = min(np.ptp(since_month_start), np.ptp(until_month_end))
    if spread <= _MONTHLY_SPREAD and np.all(np.diff(months) > 0):
        length = _find_common_gap(months)
        period = 12 if length % 12 == 0 else 1
        return align_step(timestamps[0], Frequency("month", period, multiple=length // period))

    # Summer time moves a daily reading by an hour.
    days, time_of_day = np.divmod(timestamps, DAY)
    if np.ptp(time_of_day) <= HOUR and np.all(np.diff(days) > 0):
        timestamps = days * DAY
    length = _find_common_gap(timestamps)
    origin = timestamps[0] - timestamps[0] % find_whole_unit(length)
    return Step("microsecond", length, origin=int(origin))


def find_period_step(starts: np.ndarray, freq: str) -> Step:
    """Find the coarsest step that periods lie on. Fiscal years and quarters keep their start."""
    frequency = read_frequency(freq)
    if starts.size == 1:
        return align_step(starts[0], frequency)
    if frequency.unit == "month" and frequency.phase:
        months = to_months(starts)
        return Step("month", _find_common_gap(months), origin=int(months[0]))
    return find_calendar_step(starts)


def estimate_rounding(values: np.ndarray) -> float:
    """Estimate how far storage alone has moved the numbers: float32 holds 2020.1 only roughly."""
    if values.dtype.kind != "f" or not values.size:
        return 0.0
    return float(np.finfo(values.dtype).eps * max(-values.min(), values.max()))


def suggest_step(span: float) -> float:
    """Suggest a round number that cuts a span into 10 to 100 steps."""
    return round_off(10.0 ** np.floor(np.log10(span / 10)))


def suggest_period(span: float) -> str:
    """Suggest the longest calendar period of which ten or more fit in a span of microseconds."""
    for period in PERIODS:
        is_usual = period.alias not in ("Q", "W")
        if is_usual and span >= 10 * Step(period.unit, period.length, origin=0).duration:
            break
    return period.alias


def _count_years(frequency: Frequency, values: np.ndarray) -> float:
    """Give a calendar frequency in years, the only period that numbers can stand for."""
    years, months = divmod(frequency.period * frequency.multiple, 12)
    is_whole_years = frequency.unit == "month" and not months and not frequency.phase
    middle = np.median(values)
    if not (is_whole_years and may_be_years(middle, middle)):
        raise InputError(
            f"freq is a calendar period, but the times are numbers ({values[0]:g} to "
            f"{values[-1]:g}).",
            "Give freq as a number in the same units, or convert the times to dates.",
        )
    return years


def _find_fractional_step(values: np.ndarray) -> Step:
    noise = 4 * estimate_rounding(values)
    if values.itemsize < 8:
        # By way of text, the float32 nearest to 0.1 becomes the float64 nearest to it.
        values = values.astype(str)
    values = values.astype(np.float64)
    first = float(values[0])
    span = float(np.ptp(values))
    gaps = np.diff(values)
    # Times that only rounding sets apart are one time, unless the rounding rivals the whole span.
    least_gap = max(noise if noise < 1e-3 * span else 0.0, 1e-9 * span)
    true_gaps = gaps[gaps > least_gap]
    if not true_gaps.size or span <= 1e-12 * abs(first):
        return Step("number", 1, origin=round_off(first), tolerance=_LEAST_TOLERANCE)

    for guess, tolerance in _list_candidate_steps(values, true_gaps):
        steps = np.append(0, np.cumsum(np.rint(gaps / guess)))
        length = span / steps[-1]
        if _measure_misfit(values, steps, first, length) <= tolerance:
            return _simplify_step(values, steps, length)
    raise InputError(
        f"The {values.size:,} distinct times ({first:g}, {values[1]:g}, ... {values[-1]:g}) lie "
        "on no regular step.",
        spell("Choose one with freq, such as {freq}.", freq=suggest_step(span)),
    )


def _list_candidate_steps(values: np.ndarray, gaps: np.ndarray) -> list[tuple[float, float]]:
    """List lengths of step to try, likeliest first, each with the misfit that it may have."""
    shortest = gaps[gaps < 1.05 * gaps.min()].mean()  # The mean evens out their rounding.
    candidates = [(shortest, _THREE_DECIMALS_TOLERANCE)]
    is_about_a_month = _MONTH_IN_YEARS[0] < shortest < _MONTH_IN_YEARS[1]
    if is_about_a_month and values.size > 3 and may_be_years(values[0], values[0]):
        candidates.append((1 / 12, _TWO_DECIMALS_TOLERANCE))
    for n_steps in range(1, _MOST_STEPS_IN_A_GAP + 1):
        candidates.append((gaps.min() / n_steps, _EXACT_TOLERANCE))
    return candidates


def _simplify_step(values: np.ndarray, steps: np.ndarray, length: float) -> Step:
    """Prefer a unit fraction: 2020.083, 2020.167, ... are twelfths, also long after the data."""
    origin = float(values[0])
    misfit = _measure_misfit(values, steps, origin, length)
    fraction = 1 / max(round(1 / length), 1)
    fraction_misfit = _measure_misfit(values, steps, origin, fraction)
    if fraction_misfit <= max(2 * misfit, _LEAST_TOLERANCE):
        length = fraction
        nearest = round(origin / length)
        if abs(origin / length - nearest) <= fraction_misfit:
            origin = nearest * length
        misfit = _measure_misfit(values, steps, origin, length)
    tolerance = max(_LEAST_TOLERANCE, 2 * misfit)
    return Step("number", round_off(length), origin=round_off(origin), tolerance=tolerance)


def _measure_misfit(values: np.ndarray, steps: np.ndarray, origin: float, length: float) -> float:
    """Measure how far the worst value lies from the start of its step, as a share of one."""
    return float(np.abs((values - origin) / length - steps).max())


def _find_common_gap(values: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(values))) or 1
