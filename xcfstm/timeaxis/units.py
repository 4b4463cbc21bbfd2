"""The units that times are counted in, and the calendar periods that steps are made of.

A timestamp is a whole number of microseconds since 1970, which reaches far past the year 9999.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

Unit = Literal["none", "number", "month", "microsecond"]

MILLISECOND = 1000
SECOND = 1000 * MILLISECOND
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MEAN_YEAR = 365.25 * DAY
MEAN_MONTH = round(MEAN_YEAR / 12)

EPOCH_YEAR = 1970
# Numbers in this range may be calendar years.
FIRST_YEAR = 1500
LAST_YEAR = 2500


class Period(NamedTuple):
    """A calendar period, with the names that it goes by."""

    noun: str
    adjective: str  # Empty where English has no usual one.
    unit: Unit
    length: int
    alias: str  # As pandas names it.
    precision: Any  # The NumPy unit to which the start of such a period is shown.
    other_spellings: str  # Parted by spaces.

    @property
    def spellings(self) -> list[str]:
        """All that `freq` may call the period."""
        names = [self.alias, self.noun, f"{self.noun}s", self.adjective]
        return names + self.other_spellings.split()


PERIODS = (  # Longest first.
    Period("year", "yearly", "month", 12, "Y", "Y", "A YS YE AS y annual"),
    Period("quarter", "quarterly", "month", 3, "Q", "M", "QS QE q"),
    Period("month", "monthly", "month", 1, "M", "M", "MS ME"),
    Period("week", "weekly", "microsecond", WEEK, "W", "D", "w"),
    Period("day", "daily", "microsecond", DAY, "D", "D", "d"),
    Period("hour", "hourly", "microsecond", HOUR, "h", "m", "H"),
    Period("minute", "", "microsecond", MINUTE, "min", "m", "T"),
    Period("second", "", "microsecond", SECOND, "s", "s", "S"),
    Period("millisecond", "", "microsecond", MILLISECOND, "ms", "ms", ""),
    Period("microsecond", "", "microsecond", 1, "us", "us", ""),
)


def find_period(unit: Unit, length: float) -> Period:
    """Find the longest period of which `length` months or microseconds are a whole number."""
    return next(period for period in PERIODS if period.unit == unit and length % period.length == 0)


def may_be_years(low: float, high: float) -> bool:
    """Tell whether the numbers from `low` to `high` may be calendar years."""
    return bool(low >= FIRST_YEAR and high <= LAST_YEAR)


def to_months(timestamps: Any) -> np.ndarray:
    """Count the whole months from January 1970 to each timestamp."""
    return np.asarray(timestamps).astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def to_month_starts(months: Any) -> np.ndarray:
    """Give the timestamp at which each month starts. Months count from January 1970."""
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
