"""Times that would make a misleading or a huge axis. Each check takes distinct times, ascending."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.timeaxis.labels import format_number, format_timestamp
from xcfstm.timeaxis.packed import are_packed_dates
from xcfstm.timeaxis.steps import suggest_period, suggest_step
from xcfstm.timeaxis.units import DAY, EPOCH_YEAR, HOUR, MINUTE, SECOND, to_month_starts, to_months

MAX_STEPS = 200_000  # Hourly for 22 years, or daily for five centuries.
_MANY_STEPS = 1_000
_SPARSE_STEPS_PER_TIME = 20
_LONGEST_FORECAST = 100  # Steps that may be skipped unquestioned, however short the data.
_LONGEST_FORECAST_IN_SPANS = 10
# A time is an outlier if its distance from the rest exceeds both of these.
_OUTLIER_SPANS = 3
_OUTLIER_MEAN_GAPS = 20
_EARLIEST_MIDNIGHT_IN_UTC = 10 * HOUR  # No zone lies more than 14 hours east of Greenwich.


def check_dates(timestamps: np.ndarray, n_distinct: int) -> None:
    """Refuse dates that are not what they seem. `n_distinct` counts them to the nanosecond."""
    in_first_second = timestamps[0] >= 0 and timestamps[-1] < SECOND
    if in_first_second and (n_distinct > 1 or timestamps[0] > 0):
        raise InputError(
            "All times lie in the first second of 1970, which is what pandas.to_datetime makes "
            "of numbers such as years.",
            "Keep them as numbers, or give it format='%Y'.",
        )
    start, stop = to_month_starts(12 * (np.array([1, 10_000]) - EPOCH_YEAR))
    outside = timestamps[(timestamps < start) | (timestamps >= stop)]
    if outside.size:
        raise InputError(
            f"The time {_format_examples(outside, format_timestamp)} lies outside the years 1 to "
            "9999.",
            "Correct or drop the rows that have it.",
        )


def check_not_local_midnights(timestamps: np.ndarray) -> None:
    """Warn of UTC times that look like dates east of Greenwich, as databases export them."""
    times_of_day = np.unique(timestamps % DAY)
    are_offsets = not (times_of_day % (15 * MINUTE)).any()
    if timestamps.size < 3 or times_of_day[0] < _EARLIEST_MIDNIGHT_IN_UTC or not are_offsets:
        return
    follow_summer_time = times_of_day.size == 2 and np.ptp(times_of_day) == HOUR
    if not follow_summer_time and (times_of_day.size > 1 or times_of_day[0] == 12 * HOUR):
        return
    end_months = (to_months(timestamps + DAY) > to_months(timestamps)).all()
    are_days_apart = np.diff(timestamps).min() >= DAY - HOUR
    if end_months or (follow_summer_time and are_days_apart):
        next_midnight = (timestamps[0] // DAY + 1) * DAY
        warn(
            "The times are in UTC, but look like midnights of another zone: "
            f"{format_timestamp(timestamps[0])} may mean {format_timestamp(next_midnight)}. "
            "If so, the maps are labelled a day, month or year early. Convert the times to that "
            "zone, as with .dt.tz_convert('Europe/Berlin')."
        )


def check_numbers(values: np.ndarray, *, has_freq: bool) -> None:
    """Refuse numbers that are not what they seem."""
    if not np.isfinite(values[[0, -1]]).all():
        raise InputError("Some times are infinite.", "Correct or drop those rows.")
    if has_freq:
        return
    if values.size == 2 and 1900 <= values[0] <= 2100 and values[1] >= 10_000:
        raise InputError(
            f"The only times are {values[0]:g} and {values[1]:g}, which looks like a mistyped "
            "year.",
            "Correct it, or give freq if it is right.",
        )
    hundredths = values.astype(np.float64) * 100
    digits = np.rint(hundredths)
    has_two_decimals = np.abs(digits - hundredths).max() < 0.02  # float32 is as rough as this.
    if has_two_decimals and values[-1] < 10_000 and are_misleading_as_numbers(digits):
        raise InputError(
            f"The times ({values[0]:.10g} to {values[-1]:.10g}) look like dates written as "
            "numbers, whose gaps are not lengths of time.",
            "Make them as 202012 with (times * 100).round(), which is read as a month; or if they "
            "do count time, give the step as freq.",
        )


def are_misleading_as_numbers(values: np.ndarray) -> bool:
    """Tell whether the values are packed dates whose gaps are not lengths of time.

    The gaps are right as they are if only the last field changes, or only the year.
    """
    if not are_packed_dates(values):
        return False
    digits = values.astype(np.int64)
    one_year = 10 ** (len(str(digits[0])) - 4)
    return bool(np.ptp(digits // 100) and np.ptp(digits % one_year))


def check_extent(
    values: np.ndarray, n_steps: int, steps_name: str, *, is_numeric: bool, has_freq: bool
) -> None:
    """Name outlying times, and refuse more steps than the limit."""
    format_time: Callable[[Any], str] = format_number if is_numeric else format_timestamp
    _check_outliers(values, n_steps, format_time)

    is_sparse = not has_freq and n_steps > max(_MANY_STEPS, _SPARSE_STEPS_PER_TIME * values.size)
    if n_steps <= MAX_STEPS and not is_sparse:
        return
    first, last = format_time(values[0]), format_time(values[-1])
    extent = f"From {first} to {last} there are {n_steps:,} {steps_name}"
    span = np.ptp(values)
    example = suggest_step(span) if is_numeric else suggest_period(span)
    hint = spell("Give a longer step as freq, such as {freq}.", freq=example)
    if n_steps > MAX_STEPS:
        raise InputError(f"{extent}, and the limit is {MAX_STEPS:,}.", hint)
    warn(f"{extent}, of which only {values.size:,} have observations. " + hint)


def describe_stray_times(times: Any, steps: np.ndarray, n_steps: int, fitted: str) -> str | None:
    """Word a warning of times to predict that a wide gap parts from the data and from the rest.

    A long forecast has no such gap, and gives None.

    Parameters
    ----------
    times, steps : array-like, shape (n,)
        The times in any order, and the step of each.
    n_steps : int
        The number of steps that were fitted.
    fitted : str
        A description of those steps.
    """
    steps_outside = np.maximum(-steps, steps - (n_steps - 1)).clip(0)
    distances = np.unique(np.append(steps_outside, 0))
    widest_gap = max(_LONGEST_FORECAST_IN_SPANS * n_steps, _LONGEST_FORECAST)
    wide_gaps = np.flatnonzero(np.diff(distances) > widest_gap)
    if not wide_gaps.size:
        return None
    is_stray = steps_outside > distances[wide_gaps[0]]
    return (
        f"The time {_format_examples(np.asarray(times)[is_stray], _format_any_time)} lies at least "
        f"{count(int(steps_outside[is_stray].min()), 'step')} outside the observations ({fitted}), "
        "so its predictions mean little. Correct it if it is mistyped."
    )


def _check_outliers(values: np.ndarray, n_steps: int, format_time: Callable[[Any], str]) -> None:
    is_outlier = _flag_outliers(values)
    if not is_outlier.any():
        return
    rest = values[~is_outlier]
    problem = (
        f"The time {_format_examples(values[is_outlier], format_time)} lies far from all the "
        f"others ({format_time(rest[0])} to {format_time(rest[-1])}), and stretches the data to "
        f"{count(n_steps, 'step')}."
    )
    hint = "Correct or drop the rows that have it"
    added_steps = n_steps * (1 - float(rest[-1] - rest[0]) / float(values[-1] - values[0]))
    if added_steps > _MANY_STEPS:
        raise InputError(problem, f"{hint}, or if it is right, give a longer step as freq.")
    warn(f"{problem} {hint}, unless it is right.")


def _flag_outliers(values: np.ndarray) -> np.ndarray:
    """Flag the few times, at either end, that a wide gap parts from the rest."""
    is_outlier = np.zeros(values.size, dtype=bool)
    most_outliers = min(max(3, values.size // 100), values.size // 3)
    if not most_outliers:
        return is_outlier
    times = values.astype(np.float64)
    gaps = np.diff(times)
    last = gaps.size
    early_gap = int(np.argmax(gaps[:most_outliers]))
    late_gap = last - 1 - int(np.argmax(gaps[::-1][:most_outliers]))
    # Keep the times from `low` to `high`: without both ends, or else without one of them.
    for low, high in ((early_gap + 1, late_gap), (early_gap + 1, last), (0, late_gap)):
        if high <= low:
            continue
        span = times[high] - times[low]
        wide = max(_OUTLIER_SPANS * span, _OUTLIER_MEAN_GAPS * span / (high - low))
        if (low == 0 or gaps[early_gap] > wide) and (high == last or gaps[late_gap] > wide):
            is_outlier[:low] = True
            is_outlier[high + 1 :] = True
            break
    return is_outlier


def _format_any_time(time: Any) -> str:
    return re.sub(r"[T ]00:00:00(\.0+)?$", "", str(time))


def _format_examples(values: np.ndarray, format_time: Callable[[Any], str]) -> str:
    """Write the first time, and the others in brackets, so that a sentence stays singular."""
    first = format_time(values[0])
    return f"{first} (like {format_list(values[1:], 3, format_time)})" if values.size > 1 else first
