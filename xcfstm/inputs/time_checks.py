"""Times that would make a misleading or a huge axis. Each check takes distinct times, ascending."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.time_values import YEARS, month_starts, show_instant

MAX_STEPS = 200_000  # Hourly for 22 years, or daily for five centuries.
_MANY_STEPS = 1_000
_FAR = 3  # A time is far off when its distance from the rest is this many times their span.


def check_years(moments: np.ndarray) -> None:
    first, last = month_starts([(1 - 1970) * 12, (10_000 - 1970) * 12])
    if (wrong := moments[(moments < first) | (moments >= last)]).size:
        raise InputError(
            f"The time {_listed(wrong, show_instant)} lies outside the years 1 to 9999. "
            "Correct or drop the rows that have it."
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
    if has_freq or np.any(values % 1):
        return
    # As numbers, 20201231 and 20210101 are 8,870 steps apart.
    for scale, spelling in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        year, rest = np.divmod(values.astype(np.float64), scale)
        month, day = (rest, np.ones(1)) if scale == 100 else np.divmod(rest, 100)
        fields = ((year, *YEARS), (month, 1, 12), (day, 1, 31))
        valid = all(low <= part.min() and part.max() <= high for part, low, high in fields)
        if valid and values[0] // 100 != values[-1] // 100 and np.ptp(rest) > 0:
            raise InputError(
                f"The times ({values[0]:.0f} to {values[-1]:.0f}) look like dates written as "
                "numbers, whose gaps are not lengths of time. Convert them with "
                f"pandas.to_datetime(..., format={spelling!r}), or give freq=1 if they are counts."
            )


def check_extent(
    values: np.ndarray, n_steps: int, step: str, show: Callable[[Any], str], *, has_freq: bool
) -> None:
    """Name far-off times, and refuse more steps than the limit."""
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

    extent = f"From {show(values[0])} to {show(values[-1])} there are {n_steps:,} {step}"
    cure = "Give a longer step as freq, such as " + (
        "freq='D' or freq='M'." if show is show_instant else f"freq={np.ptp(values) / 50:.1g}."
    )
    if n_steps > MAX_STEPS:
        raise InputError(f"{extent}, and the limit is {MAX_STEPS:,}. {cure}")
    if not has_freq and n_steps > max(_MANY_STEPS, 20 * values.size):
        warn(f"{extent}, of which only {values.size:,} have observations. {cure}")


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
