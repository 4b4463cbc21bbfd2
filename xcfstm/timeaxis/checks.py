"""Times that would make a misleading or a huge axis. Each check takes distinct times, ascending."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.time_steps import suggest_step
from xcfstm.inputs.time_values import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    YEARS,
    month_starts,
    months_of,
    show_instant,
    show_number,
)

MAX_STEPS = 200_000  # Hourly for 22 years, or daily for five centuries.
_MANY_STEPS = 1_000
_LONGEST_FORECAST = 100  # Steps that may be skipped unquestioned, however short the data.
_FAR = 3  # A time is far off when its distance from the rest is this many times their span.


def check_dates(moments: np.ndarray, n_distinct: int) -> None:
    """Refuse dates that are not what they seem."""
    if moments[0] >= 0 and moments[-1] < SECOND and (n_distinct > 1 or moments[0] > 0):
        raise InputError(
            "All times lie in the first second of 1970, which is what pandas.to_datetime makes "
            "of numbers such as years. Keep them as numbers, or give it format='%Y'."
        )
    first, last = month_starts([(1 - 1970) * 12, (10_000 - 1970) * 12])
    if (wrong := moments[(moments < first) | (moments >= last)]).size:
        raise InputError(
            f"The time {_listed(wrong, show_instant)} lies outside the years 1 to 9999. "
            "Correct or drop the rows that have it."
        )


def check_not_local_midnights(moments: np.ndarray) -> None:
    """Warn of UTC times that look like dates east of Greenwich, as databases export them."""
    clocks = np.unique(moments % DAY)
    if moments.size < 3 or clocks[0] < 10 * HOUR or (clocks % (15 * MINUTE)).any():
        return
    follows_summer_time = clocks.size == 2 and np.ptp(clocks) == HOUR
    if not follows_summer_time and (clocks.size > 1 or clocks[0] == 12 * HOUR):
        return
    ends_months = (months_of(moments + DAY) > months_of(moments)).all()
    if ends_months or (follows_summer_time and np.diff(moments).min() >= DAY - HOUR):
        warn(
            f"The times are in UTC, but look like midnights of another zone: "
            f"{show_instant(moments[0])} may mean {show_instant((moments[0] // DAY + 1) * DAY)}. "
            "If so, the maps are labelled a day, month or year early. Convert the times to that "
            "zone, as with .dt.tz_convert('Europe/Berlin')."
        )


def check_numbers(values: np.ndarray, *, has_freq: bool) -> None:
    """Refuse numbers that are not what they seem."""
    if not np.isfinite(values[[0, -1]]).all():
        raise InputError("Some times are infinite. Correct or drop those rows.")
    if values.size == 2 and 1900 <= values[0] <= 2100 and values[1] >= 10_000 and not has_freq:
        raise InputError(
            f"The only times are {values[0]:g} and {values[1]:g}, which looks like a mistyped "
            "year. Correct it, or give freq if it is right."
        )
    if not has_freq and (spelling := _date_spelling(values.astype(np.float64))):
        raise InputError(
            f"The times ({values[0]:.10g} to {values[-1]:.10g}) look like dates written as "
            "numbers, whose gaps are not lengths of time. Convert them with pandas.to_datetime("
            f"..., format={spelling!r}), or if they do count time, give the step as freq."
        )


def _date_spelling(values: np.ndarray) -> str | None:
    """The format of dates that pass for numbers: 20201231 and 20210101 are not 8,870 days apart."""
    for spelling, shift in (("%Y%m%d", 1), ("%Y%m", 1), ("%Y.%m", 100)):
        digits = np.rint(values * shift)
        months, day = np.divmod(digits, 100) if "%d" in spelling else (digits, np.ones(1))
        year, month = np.divmod(months, 100)
        fields = ((year, *YEARS), (month, 1, 12), (day, 1, 31))
        if (
            all(low <= part.min() and part.max() <= high for part, low, high in fields)
            and np.abs(digits - values * shift).max() < 0.02
            and digits[0] // 100 != digits[-1] // 100  # Else the gaps are right as they are.
        ):
            return spelling if np.ptp(month) or np.ptp(day) else None
    return None


def check_extent(
    values: np.ndarray, n_steps: int, step: str, *, is_numeric: bool, has_freq: bool
) -> None:
    """Name far-off times, and refuse more steps than the limit."""
    show: Callable[[Any], str] = show_number if is_numeric else show_instant
    far = _far_off(values)
    if far.any():
        rest = values[~far]
        added = n_steps * (1 - float(rest[-1] - rest[0]) / float(values[-1] - values[0]))
        message = (
            f"The time {_listed(values[far], show)} lies far from all the others "
            f"({show(rest[0])} to {show(rest[-1])}), and stretches the data to "
            f"{count(n_steps, 'step')}. Correct or drop the rows that have it"
        )
        if added > _MANY_STEPS:
            raise InputError(f"{message}, or if it is right, give a longer step as freq.")
        warn(f"{message}, unless it is right.")

    is_sparse = not has_freq and n_steps > max(_MANY_STEPS, 20 * values.size)
    if n_steps <= MAX_STEPS and not is_sparse:
        return
    extent = f"From {show(values[0])} to {show(values[-1])} there are {n_steps:,} {step}"
    cure = "Give a longer step as freq, such as " + (
        f"freq={suggest_step(np.ptp(values))}." if is_numeric else "freq='D' or freq='M'."
    )
    if n_steps > MAX_STEPS:
        raise InputError(f"{extent}, and the limit is {MAX_STEPS:,}. {cure}")
    warn(f"{extent}, of which only {values.size:,} have observations. {cure}")


def stray_times_note(times: Any, steps: np.ndarray, n_steps: int, fitted: str) -> str | None:
    """A warning's text for times to predict that a wide gap parts from the data and the rest.

    A long forecast has no such gap. `times` need not be sorted, and `steps` has the step of each.
    """
    beyond = np.maximum(-steps, steps - (n_steps - 1)).clip(0)
    reached = np.unique(np.append(beyond, 0))
    gaps = np.flatnonzero(np.diff(reached) > max(10 * n_steps, _LONGEST_FORECAST))
    if not gaps.size:
        return None
    stray = beyond > reached[gaps[0]]
    return (
        f"The time {_listed(np.asarray(times)[stray], _show_any)} lies at least "
        f"{count(int(beyond[stray].min()), 'step')} outside the observations ({fitted}), so its "
        "predictions mean little. Correct it if it is mistyped."
    )


def _show_any(time: Any) -> str:
    return re.sub(r"[T ]00:00:00(\.0+)?$", "", str(time))


def _far_off(values: np.ndarray) -> np.ndarray:
    """Marks the few times, at either end, that a wide gap parts from the rest."""
    far = np.zeros(values.size, dtype=bool)
    few = min(max(3, values.size // 100), values.size // 3)
    if not few:
        return far
    times = values.astype(np.float64)
    gaps = np.diff(times)
    early = int(np.argmax(gaps[:few]))
    late = gaps.size - 1 - int(np.argmax(gaps[::-1][:few]))
    for low, high in ((early + 1, late), (early + 1, gaps.size), (0, late)):
        if high <= low:
            continue
        span = times[high] - times[low]
        wide = max(_FAR * span, 20 * span / (high - low))
        if (low == 0 or gaps[early] > wide) and (high == gaps.size or gaps[late] > wide):
            far[:low] = far[high + 1 :] = True
            break
    return far


def _listed(values: np.ndarray, show: Callable[[Any], str]) -> str:
    others = ", ".join(map(show, values[1:4])) + (", ..." if values.size > 4 else "")
    return show(values[0]) + (f" (like {others})" if others else "")
