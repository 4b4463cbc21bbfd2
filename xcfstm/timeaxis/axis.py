"""Where a frame keeps its times, and the axis of equal steps that they lie on."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs import time_checks
from xcfstm.inputs.time_steps import (
    Frequency,
    Step,
    Unit,
    anchor_of,
    read_frequency,
    rounding_of,
    step_of_frequency,
    step_of_instants,
    step_of_numbers,
    step_of_periods,
)
from xcfstm.inputs.time_values import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    YEARS,
    as_times,
    holds_dates,
    instants,
    month_starts,
    months_of,
    show_number,
    zone_name,
)

# Longest first: length, pandas alias, noun, adjective, and the precision to show dates in.
_PERIOD_NAMES: dict[str, tuple[tuple[int, str, str, str, Any], ...]] = {
    "month": (
        (12, "Y", "year", "yearly", "Y"),
        (3, "Q", "quarter", "quarterly", "M"),
        (1, "M", "month", "monthly", "M"),
    ),
    "microsecond": (
        (7 * DAY, "W", "week", "weekly", "D"),
        (DAY, "D", "day", "daily", "D"),
        (HOUR, "h", "hour", "hourly", "m"),
        (MINUTE, "min", "minute", "", "m"),
        (SECOND, "s", "second", "", "s"),
        (1000, "ms", "millisecond", "", "ms"),
        (1, "us", "microsecond", "", "us"),
    ),
}


def find_times(frame: pd.DataFrame, time: str | None) -> tuple[str | None, pd.Index]:
    """The name of the column or index level that holds the times, and a parsed time per row.

    That is the one named by `time`; else an index of dates or periods, or one named "time"; else
    the column "time". Missing times are NaN or NaT.
    """
    name, values = _default_times(frame) if time is None else (time, _named_times(frame, time))
    try:
        return name, as_times(values)
    except InputError as error:
        where = "the index" if name is None else repr(name)
        raise InputError(f"The times in {where} cannot be used. {error}") from None


def _named_times(frame: pd.DataFrame, time: str) -> Any:
    if not isinstance(time, str | int) or isinstance(time, bool):
        raise InputError(
            "time must be the name of a column or index level, or False to fit space alone, "
            f"not a value of type {type(time).__name__}."
        )
    if time in frame.columns:
        column = frame[time]
        if column.ndim > 1:
            raise InputError(f"{column.shape[1]} columns are named {time!r}. Keep one of them.")
        return column
    if time in frame.index.names:
        return frame.index.get_level_values(list(frame.index.names).index(time))
    raise InputError(f"There is no column or index level {time!r} for the times. {_hint(frame)}")


def _default_times(frame: pd.DataFrame) -> tuple[str | None, Any]:
    index = frame.index
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    found = [i for i, level in enumerate(levels) if level.name == "time"]
    found = found or [i for i, level in enumerate(levels) if holds_dates(level)]
    if len(found) > 1:
        names = " and ".join(repr(index.names[i]) for i in found)
        raise InputError(f"The index levels {names} all hold times. Choose one with time=.")
    if found:
        return index.names[found[0]], index.get_level_values(found[0])
    if "time" in frame.columns:
        return "time", _named_times(frame, "time")
    raise InputError(
        "The points have no times: no index of dates, and no column or index level 'time'. "
        f"Name the column with time=, or pass time=False to fit space alone. {_hint(frame)}"
    )


def _hint(frame: pd.DataFrame) -> str:
    names = [name for name in [*frame.index.names, *frame.columns] if name is not None]
    likely = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    likely += [n for n in names if any(w in str(n).lower() for w in ("time", "date", "year"))]
    if likely:
        return f"Perhaps time={likely[0]!r}?"
    return f"The columns are {', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}."


@dataclass(frozen=True)
class TimeAxis:
    """Steps of one length, numbered from 0 at the first that has observations."""

    unit: Unit  # What `length` and `origin` count. Months and microseconds count from 1970.
    length: float
    origin: float  # The start of step 0.
    n_steps: int
    slack: float = 0.0  # The share of a step by which rounding may leave a number short of it.
    zone: str | None = None  # Of the observations.
    clock: str | None = None  # The zone in which steps are counted and labelled: theirs, or UTC.

    @classmethod
    def timeless(cls) -> TimeAxis:
        """The single step of a purely spatial model."""
        return cls("none", 1, 0, 1)

    @classmethod
    def from_times(cls, times: Any, freq: Any = None) -> TimeAxis:
        """Steps of `freq`, or else the coarsest that the times lie on, from first to last."""
        frequency = None if freq is None else read_frequency(freq)
        distinct = as_times(times).unique().dropna().sort_values()
        if distinct.empty:
            raise InputError("No row has a time. Fill them in, or pass time=False.")
        if distinct.dtype.kind in "iuf":
            values = distinct.to_numpy()
            values = values if values.dtype.kind == "f" else values.astype(np.int64)
            time_checks.check_numbers(values, has_freq=freq is not None)
            step = step_of_numbers(values, frequency)
            axis = cls(step.unit, step.length, step.origin, 1, step.slack)
        else:
            periods = distinct.freqstr if isinstance(distinct, pd.PeriodIndex) else None
            distinct = distinct.to_timestamp() if periods else distinct
            values = np.unique(instants(distinct))
            time_checks.check_dates(values, len(distinct))
            if zone_name(distinct) == "UTC":
                time_checks.check_not_local_midnights(values)
            axis = cls._from_dates(distinct, values, frequency, periods)
        steps = axis.steps(distinct)
        first, last = int(steps.min()), int(steps.max())
        axis = replace(axis, origin=axis.origin + first * axis.length, n_steps=last - first + 1)
        name = axis._name_steps("steps")
        time_checks.check_extent(
            values, axis.n_steps, name, is_numeric=axis.is_numeric, has_freq=freq is not None
        )
        return axis

    @classmethod
    def _from_dates(
        cls,
        dates: pd.DatetimeIndex,
        local: np.ndarray,
        frequency: Frequency | None,
        periods: str | None,
    ) -> TimeAxis:
        if frequency is not None:
            step = step_of_frequency(local[0], frequency)
        else:
            step = step_of_periods(local, periods) if periods else step_of_instants(local)
        zone = clock = zone_name(dates)
        if zone is not None:
            universal = np.unique(instants(dates, "UTC"))
            steady = step if frequency is not None else step_of_instants(universal)
            keeps_utc = frequency is None and np.ptp(universal % DAY) == 0 < np.ptp(local % DAY)
            if keeps_utc or steady.duration > step.duration:  # UTC data, shown in local time.
                step, clock = steady, "UTC"
            elif step.duration <= HOUR or (frequency is None and local.size < universal.size):
                # The local clock skips an hour in spring and repeats one in autumn.
                origin = int(step.origin + universal[0] - instants(dates[:1])[0])
                step, clock = Step("microsecond", steady.length, origin), "UTC"
        return cls(step.unit, step.length, step.origin, 1, 0.0, zone, clock)

    @property
    def is_timeless(self) -> bool:
        return self.unit == "none"

    @property
    def is_numeric(self) -> bool:
        return self.unit == "number"

    @property
    def calendar_periods(self) -> tuple[float, ...]:
        """The lengths in steps of the year, the week and the day, where they span two or more."""
        cycles = {"month": (12,), "microsecond": (365.25 * DAY, 7 * DAY, DAY)}.get(self.unit, ())
        return tuple(cycle / self.length for cycle in cycles if cycle >= 2 * self.length)

    @property
    def label_attrs(self) -> dict[str, str]:
        """What the labels alone do not say: the length of a step, and the zone of their clock."""
        if self.is_timeless:
            return {}
        attrs = {"frequency": self._frequency()}
        if self.clock is not None:
            attrs["time_zone"] = self.clock
        if self.zone is not None and self.zone != self.clock:
            attrs["observation_time_zone"] = self.zone
        return attrs

    def steps(self, times: Any) -> np.ndarray:
        """The step that contains each time: negative before the data, `n_steps` and up after."""
        if self.is_timeless:
            return np.zeros(np.size(times), dtype=np.int64)
        index = as_times(times, days_matter=self.unit == "microsecond")
        if index.empty:
            return np.zeros(0, dtype=np.int64)
        if index.hasnans:
            raise InputError(
                f"{index.isna().sum():,} of {count(len(index), 'time')} are missing. "
                "Fill them in or drop them."
            )
        if isinstance(index, pd.PeriodIndex):
            return self._steps_of_periods(index)
        if isinstance(index, pd.DatetimeIndex):
            return self._steps_of_dates(index)
        values = index.to_numpy()
        return self._steps_of_numbers(values) if self.is_numeric else self._steps_of_years(values)

    def labels(self, steps: Any) -> pd.Index:
        """The start of each step: a number, or a naive datetime on the clock of `label_attrs`."""
        starts = self.origin + np.atleast_1d(np.asarray(steps, dtype=np.int64)) * self.length
        if self.unit in ("none", "number"):
            if starts.dtype.kind == "f":  # So that 0.3 selects the step at 0.1 + 2 * 0.1.
                size = max(abs(self.origin), self.length * self.n_steps)
                starts = starts.round(13 - int(np.ceil(np.log10(size))))
            return pd.Index(starts)
        moments = month_starts(starts) if self.unit == "month" else starts
        return pd.DatetimeIndex(moments.astype("datetime64[us]"))

    def describe(self) -> str:
        """Such as "6 yearly steps, 1993 to 1998"."""
        if self.is_timeless:
            return "no time (space alone)"
        ends = self.labels([0, self.n_steps - 1]).to_numpy()
        if self.is_numeric:
            first, last = map(show_number, ends)
        else:
            precision: Any = self._period()[4]
            precision = "M" if precision == "Y" and self.origin % 12 else precision
            first, last = (str(e).replace("T", " ") for e in np.datetime_as_string(ends, precision))
        zone = f" ({self.clock})" if self.clock else ""
        if self.n_steps == 1:
            return f"1 {self._name_steps('step')}, {first}{zone}"
        return f"{self.n_steps:,} {self._name_steps('steps')}, {first} to {last}{zone}"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> TimeAxis:
        try:
            axis = cls(**data)
            sound = axis.unit in get_args(Unit) and axis.length > 0 and axis.n_steps > 0
            sound = sound and bool(np.isfinite(axis.origin + axis.length + axis.slack))
        except TypeError:
            sound = False
        if not sound:
            raise InputError("The saved time axis is damaged. Save the model again.")
        return axis

    def _steps_of_numbers(self, values: np.ndarray, *, exact: bool = False) -> np.ndarray:
        if values.dtype.kind != "f" and isinstance(self.origin + self.length, int):
            steps = np.subtract(values, self.origin, dtype=np.int64, casting="unsafe")
            return steps if self.length == 1 else np.floor_divide(steps, self.length, out=steps)
        position = np.subtract(values, self.origin, dtype=np.float64)
        position /= self.length
        if not max(-position.min(), position.max()) < 2**62:
            worst = values[np.argmax(np.abs(position))]
            raise InputError(f"The time {worst:g} is out of all range. Correct or drop it.")
        position += max(
            0.0 if exact else self.slack, 1e-9, min(rounding_of(values) / self.length, 0.01)
        )
        return np.floor(position, out=position).astype(np.int64)

    def _steps_of_years(self, values: np.ndarray) -> np.ndarray:
        shown = f"numbers ({show_number(values.min())} to {show_number(values.max())})"
        if not (values.min() >= YEARS[0] and values.max() <= YEARS[1]):
            raise self._mismatch(f"{shown} that are not all years", "dates")
        if self.unit != "month" or self.length % 12 or self.origin % 12:
            raise self._mismatch(f"{shown}, and a year does not lie within one step", "dates")
        months = (np.floor(values).astype(np.int64) - 1970) * 12
        return (months - int(self.origin)) // int(self.length)

    def _steps_of_periods(self, periods: pd.PeriodIndex) -> np.ndarray:
        codes, distinct = periods.factorize()
        starts = distinct.to_timestamp()
        if distinct.freqstr[0] in "YA":
            # As with a year given as a number, no one month or day can stand for it.
            ends = (distinct + 1).to_timestamp() - pd.Timedelta(days=1)
            if np.any(self._steps_of_dates(starts) != self._steps_of_dates(ends)):
                raise self._mismatch("years, and a year does not lie within one step", "dates")
        return self._steps_of_dates(starts)[codes]

    def _steps_of_dates(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if self.is_numeric:
            return self._steps_of_numbers(self._as_years(instants(dates)), exact=True)
        if self._reads_as_dates(dates):
            dates = dates.tz_localize(None)
        if dates.tz is not None and self.zone is None:
            raise InputError(
                f"These times are in the zone {dates.tz}, but the observations' times had no "
                "zone. Put them on the observations' clock, then use .tz_localize(None)."
            )
        if dates.tz is None and self.zone != self.clock:
            warn(
                f"These times have no zone, but the observations' were in {self.zone}. They are "
                f"read as UTC, like the maps' own. If they are local, use "
                f".tz_localize({self.zone!r})."
            )
        moments = instants(dates, self.clock)
        origin, length = int(self.origin), int(self.length)
        if self.unit == "microsecond":
            steps = moments - origin
            return np.floor_divide(steps, length, out=steps)
        days = moments // DAY
        first, last = days.min(), days.max()
        if last - first >= days.size:
            return (months_of(moments) - origin) // length
        # Calendar arithmetic is slow, so do it once a day and not once a row.
        days -= first
        return ((months_of(np.arange(first, last + 1) * DAY) - origin) // length)[days]

    def _reads_as_dates(self, dates: pd.DatetimeIndex) -> bool:
        """Whether these are midnights with an offset such as +02:00, which changes by season."""
        own = self.zone is None or (
            self.zone == self.clock and self.zone.startswith(("UTC+", "UTC-"))
        )
        if not own or not (zone_name(dates) or "").startswith(("UTC+", "UTC-")):
            return False
        return (self.unit == "month" or self.length % DAY == 0) and not (
            instants(dates) % DAY
        ).any()

    def _as_years(self, moments: np.ndarray) -> np.ndarray:
        last = self.origin + (self.n_steps - 1) * self.length
        if not (YEARS[0] <= self.origin and last <= YEARS[1]):
            raise self._mismatch("dates", "numbers in the observations' units")
        months = months_of(moments)
        if isinstance(self.origin + self.length, int):
            return 1970 + months // 12
        start, end = month_starts(months), month_starts(months + 1)
        return 1970 + (months + (moments - start) / (end - start)) / 12

    def _mismatch(self, given: str, cure: str) -> InputError:
        return InputError(
            f"The model has {self.describe()}, but these times are {given}. Give them as {cure}."
        )

    def _period(self) -> tuple[int, str, str, str, Any]:
        return next(row for row in _PERIOD_NAMES[self.unit] if self.length % row[0] == 0)

    def _name_steps(self, noun: str) -> str:
        if self.is_numeric:
            return noun if self.length == 1 else f"{noun} of {self.length:.6g}"
        size, _, period, adjective, _ = self._period()
        if self.length == size and adjective:
            return f"{adjective} {noun}"
        return f"{noun} of {count(int(self.length // size), period)}"

    def _frequency(self) -> str:
        """The step as `freq` would spell it."""
        if self.is_numeric:
            return show_number(self.length)
        size, alias, *_ = self._period()
        if alias in ("Y", "Q", "W"):
            alias += anchor_of(size, int(self.origin))
        return alias if self.length == size else f"{int(self.length // size)}{alias}"
