"""The axis of equal steps that times lie on."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count
from xcfstm.timeaxis import checks
from xcfstm.timeaxis.frequency import LARGEST_INTEGER, Frequency, format_frequency, read_frequency
from xcfstm.timeaxis.labels import format_datetime, format_number
from xcfstm.timeaxis.packed import are_packed_dates, unpack_dates
from xcfstm.timeaxis.steps import (
    Step,
    align_step,
    estimate_rounding,
    find_calendar_step,
    find_numeric_step,
    find_period_step,
)
from xcfstm.timeaxis.units import (
    DAY,
    EPOCH_YEAR,
    HOUR,
    MEAN_YEAR,
    WEEK,
    Unit,
    find_period,
    may_be_years,
    to_month_starts,
    to_months,
)
from xcfstm.timeaxis.values import as_times
from xcfstm.timeaxis.zones import get_zone_name, is_fixed_offset, to_timestamps

_STORED_KEYS = {"tolerance": "slack", "step_zone": "clock"}  # As saved models name these fields.
_CYCLES = {"month": (12,), "microsecond": (MEAN_YEAR, WEEK, DAY)}
_LABEL_DIGITS = 13  # Fewer than a float holds, so that the noise of a sum is rounded away.
# The share of a step that is allowed for the rounding of any number, and of a coarse float.
_LEAST_ROUNDING = 1e-9
_MOST_ROUNDING = 0.01


@dataclass(frozen=True)
class TimeAxis:
    """Steps of one length, numbered from 0 at the first that has observations.

    Attributes
    ----------
    unit : {"none", "number", "month", "microsecond"}
        What `length` and `origin` count. Months and microseconds count from 1970.
    length, origin : float
        The length of a step, and the start of step 0.
    n_steps : int
        The number of steps from the first observation to the last.
    tolerance : float
        The share of a step by which rounding may leave a number short of the step's start.
    zone : str or None
        The time zone of the observations.
    step_zone : str or None
        The time zone in which steps are counted and labelled: the observations', or UTC.
    """

    unit: Unit
    length: float
    origin: float
    n_steps: int
    tolerance: float = 0.0
    zone: str | None = None
    step_zone: str | None = None

    @classmethod
    def timeless(cls) -> TimeAxis:
        """Make the single step of a purely spatial model."""
        return cls("none", length=1, origin=0, n_steps=1)

    @classmethod
    def from_times(cls, times: Any, freq: Any = None) -> TimeAxis:
        """Make steps of `freq`, or else the coarsest that the times lie on, from first to last."""
        frequency = None if freq is None else read_frequency(freq)
        has_freq = frequency is not None
        distinct = as_times(times).unique().dropna().sort_values()
        if distinct.empty:
            raise InputError(
                "No row has a time.", spell("Fill them in, or pass {time}.", time=False)
            )
        if _need_unpacking(distinct, frequency):
            distinct = unpack_dates(distinct)

        if distinct.dtype.kind in "iuf":
            values = distinct.to_numpy(None if distinct.dtype.kind == "f" else np.int64)
            checks.check_numbers(values, has_freq=has_freq)
            axis = cls(**find_numeric_step(values, frequency)._asdict(), n_steps=1)
        else:
            period_freq = distinct.freqstr if isinstance(distinct, pd.PeriodIndex) else None
            distinct = distinct.to_timestamp() if period_freq else distinct
            values = np.unique(to_timestamps(distinct))
            zone = get_zone_name(distinct)
            checks.check_dates(values, len(distinct))
            if zone == "UTC":
                checks.check_not_local_midnights(values)
            step, step_zone = _find_step_and_zone(distinct, values, frequency, period_freq)
            axis = cls(**step._asdict(), n_steps=1, zone=zone, step_zone=step_zone)

        steps = axis.steps(distinct)
        first, last = int(steps.min()), int(steps.max())
        axis = replace(axis, origin=axis.origin + first * axis.length, n_steps=last - first + 1)
        steps_name = axis._name_steps("steps")
        checks.check_extent(
            values, axis.n_steps, steps_name, is_numeric=axis.is_numeric, has_freq=has_freq
        )
        return axis

    @property
    def is_timeless(self) -> bool:
        return self.unit == "none"

    @property
    def is_numeric(self) -> bool:
        return self.unit == "number"

    @property
    def calendar_periods(self) -> tuple[float, ...]:
        """The lengths in steps of the year, the week and the day, where they span two or more."""
        cycles = _CYCLES.get(self.unit, ())
        return tuple(cycle / self.length for cycle in cycles if cycle >= 2 * self.length)

    @property
    def label_attrs(self) -> dict[str, str]:
        """What the labels alone do not say: the length of a step, and their time zone."""
        if self.is_timeless:
            return {}
        if self.is_numeric:
            return {"frequency": format_number(self.length)}
        attrs = {"frequency": format_frequency(self.unit, int(self.length), int(self.origin))}
        if self.step_zone is not None:
            attrs["time_zone"] = self.step_zone
        if self.zone is not None and self.zone != self.step_zone:
            attrs["observation_time_zone"] = self.zone
        return attrs

    def steps(self, times: Any) -> np.ndarray:
        """Give the step (n,) that contains each of the times (n,), which may be of any type.

        Steps are negative before the data, and `n_steps` or more after them.
        """
        if self.is_timeless:
            return np.zeros(np.size(times), dtype=np.int64)
        index = as_times(times, days_matter=self.unit == "microsecond")
        if index.empty:
            return np.zeros(0, dtype=np.int64)
        if index.hasnans:
            raise InputError(
                f"{index.isna().sum():,} of {count(len(index), 'time')} are missing.",
                "Fill them in or drop them.",
            )
        if isinstance(index, pd.PeriodIndex):
            return self._locate_periods(index)
        if isinstance(index, pd.DatetimeIndex):
            return self._locate_dates(index)
        values = index.to_numpy()
        if self.is_numeric:
            return self._locate_numbers(values, self.tolerance)
        if are_packed_dates(values):
            return self._locate_dates(unpack_dates(values))
        return self._locate_years(values)

    def labels(self, steps: Any) -> pd.Index:
        """Give the start (n,) of each step (n,): a number, or a naive datetime in `step_zone`."""
        starts = self.origin + np.atleast_1d(np.asarray(steps, dtype=np.int64)) * self.length
        if self.is_timeless or self.is_numeric:
            if starts.dtype.kind == "f":  # So that 0.3 selects the step at 0.1 + 2 * 0.1.
                size = max(abs(self.origin), self.length * self.n_steps)
                starts = starts.round(_LABEL_DIGITS - int(np.ceil(np.log10(size))))
            return pd.Index(starts)
        timestamps = to_month_starts(starts) if self.unit == "month" else starts
        return pd.DatetimeIndex(timestamps.astype("datetime64[us]"))

    def describe(self) -> str:
        """Describe the axis, as in "6 yearly steps, 1993 to 1998"."""
        if self.is_timeless:
            return "no time (space alone)"
        first, last = map(self._format_label, self.labels([0, self.n_steps - 1]).to_numpy())
        zone = f" ({self.step_zone})" if self.step_zone else ""
        if self.n_steps == 1:
            return f"1 {self._name_steps('step')}, {first}{zone}"
        return f"{self.n_steps:,} {self._name_steps('steps')}, {first} to {last}{zone}"

    def to_dict(self) -> dict[str, Any]:
        """Give the fields as a saved model holds them."""
        return {_STORED_KEYS.get(field, field): value for field, value in asdict(self).items()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> TimeAxis:
        """Restore the axis from what `to_dict` gave."""
        fields = {key: field for field, key in _STORED_KEYS.items()}
        try:
            axis = cls(**{fields.get(key, key): value for key, value in dict(data).items()})
            is_sound = (
                axis.unit in get_args(Unit)
                and axis.length > 0
                and axis.n_steps > 0
                and bool(np.isfinite(axis.origin + axis.length + axis.tolerance))
                and (axis.unit == "number" or axis._fits_int64)
            )
        except (TypeError, ValueError):
            is_sound = False
        if not is_sound:
            raise InputError("The saved time axis is damaged.", "Save the model again.")
        return axis

    @property
    def _fits_int64(self) -> bool:
        return self.length >= 1 and abs(self.origin) + self.length * self.n_steps < 2**63

    @property
    def _counts_in_integers(self) -> bool:
        return isinstance(self.origin, int) and isinstance(self.length, int)

    def _locate_numbers(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        if values.dtype.kind != "f" and self._counts_in_integers:
            steps = np.subtract(values, self.origin, dtype=np.int64, casting="unsafe")
            return steps if self.length == 1 else np.floor_divide(steps, self.length, out=steps)
        position = np.subtract(values, self.origin, dtype=np.float64)
        position /= self.length
        if not max(-position.min(), position.max()) < LARGEST_INTEGER:
            worst = values[np.argmax(np.abs(position))]
            raise InputError(f"The time {worst:g} is out of all range.", "Correct or drop it.")
        rounding = np.clip(estimate_rounding(values) / self.length, _LEAST_ROUNDING, _MOST_ROUNDING)
        position += max(tolerance, rounding)
        return np.floor(position, out=position).astype(np.int64)

    def _locate_years(self, years: np.ndarray) -> np.ndarray:
        given = f"numbers ({format_number(years.min())} to {format_number(years.max())})"
        if not may_be_years(years.min(), years.max()):
            raise self._make_type_error(f"{given} that are not all years", "dates")
        if self.unit != "month" or self.length % 12 or self.origin % 12:
            raise self._make_type_error(
                f"{given}, and a year does not lie within one step", "dates"
            )
        months = (np.floor(years).astype(np.int64) - EPOCH_YEAR) * 12
        return (months - int(self.origin)) // int(self.length)

    def _locate_periods(self, periods: pd.PeriodIndex) -> np.ndarray:
        codes, distinct = periods.factorize()
        steps = self._locate_dates(distinct.to_timestamp())
        if distinct.freqstr.startswith(("Y", "A")):
            # As with a year given as a number, no one month or day can stand for it.
            last_days = (distinct + 1).to_timestamp() - pd.Timedelta(days=1)
            if np.any(steps != self._locate_dates(last_days)):
                raise self._make_type_error(
                    "years, and a year does not lie within one step", "dates"
                )
        return steps[codes]

    def _locate_dates(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if self.is_numeric:
            return self._locate_numbers(self._convert_to_years(to_timestamps(dates)), tolerance=0.0)
        if self._are_days_with_an_offset(dates):
            dates = dates.tz_localize(None)
        self._check_zone(dates)
        timestamps = to_timestamps(dates, self.step_zone)
        origin, length = int(self.origin), int(self.length)
        if self.unit == "microsecond":
            steps = timestamps - origin
            return np.floor_divide(steps, length, out=steps)
        days = timestamps // DAY
        first_day, last_day = days.min(), days.max()
        if last_day - first_day >= days.size:
            return (to_months(timestamps) - origin) // length
        # Calendar arithmetic is slow, so do it once a day and not once a row.
        step_by_day = (to_months(np.arange(first_day, last_day + 1) * DAY) - origin) // length
        days -= first_day
        return step_by_day[days]

    def _check_zone(self, dates: pd.DatetimeIndex) -> None:
        if dates.tz is not None and self.zone is None:
            raise InputError(
                f"These times are in the zone {dates.tz}, but the observations' times had no zone.",
                "Put them on the observations' clock, then use .tz_localize(None).",
            )
        if dates.tz is None and self.zone != self.step_zone:
            warn(
                f"These times have no zone, but the observations' were in {self.zone}. They are "
                "read as UTC, like the maps' own. If they are local, use "
                f".tz_localize({self.zone!r})."
            )

    def _are_days_with_an_offset(self, dates: pd.DatetimeIndex) -> bool:
        """Tell whether these are midnights with an offset such as +02:00, which is seasonal.

        They name days. Converted to the observations' offset, they could fall on the day before.
        """
        knows_no_summer_time = self.zone is None or (
            self.zone == self.step_zone and is_fixed_offset(self.zone)
        )
        if not knows_no_summer_time or not is_fixed_offset(get_zone_name(dates)):
            return False
        has_whole_days = self.unit == "month" or self.length % DAY == 0
        return has_whole_days and not (to_timestamps(dates) % DAY).any()

    def _convert_to_years(self, timestamps: np.ndarray) -> np.ndarray:
        last = self.origin + (self.n_steps - 1) * self.length
        if not may_be_years(self.origin, last):
            raise self._make_type_error("dates", "numbers in the observations' units")
        months = to_months(timestamps)
        if self._counts_in_integers:
            return EPOCH_YEAR + months // 12
        start, end = to_month_starts(months), to_month_starts(months + 1)
        return EPOCH_YEAR + (months + (timestamps - start) / (end - start)) / 12

    def _make_type_error(self, given: str, wanted: str) -> InputError:
        return InputError(
            f"The model has {self.describe()}, but these times are {given}.",
            f"Give them as {wanted}.",
        )

    def _format_label(self, label: Any) -> str:
        if self.is_numeric:
            return format_number(label)
        precision = find_period(self.unit, self.length).precision
        is_fiscal_year = precision == "Y" and self.origin % 12 != 0
        return format_datetime(label, "M" if is_fiscal_year else precision)

    def _name_steps(self, noun: str) -> str:
        if self.is_numeric:
            return noun if self.length == 1 else f"{noun} of {self.length:.6g}"
        period = find_period(self.unit, self.length)
        if self.length == period.length and period.adjective:
            return f"{period.adjective} {noun}"
        return f"{noun} of {count(int(self.length // period.length), period.noun)}"


def _need_unpacking(times: pd.Index, frequency: Frequency | None) -> bool:
    """Tell whether the times are packed dates, such as 20201231, that cannot serve as numbers."""
    if times.dtype.kind not in "iuf":
        return False
    if frequency is None:
        return checks.are_misleading_as_numbers(times.to_numpy())
    return frequency.unit != "number" and are_packed_dates(times)


def _find_step_and_zone(
    dates: pd.DatetimeIndex, local: np.ndarray, frequency: Frequency | None, period_freq: str | None
) -> tuple[Step, str | None]:
    """Find the step of distinct dates, and the time zone to count it in.

    `local` has their distinct timestamps in their own zone. `period_freq` is set if they are the
    starts of periods.
    """
    if frequency is not None:
        step = align_step(local[0], frequency)
    elif period_freq is not None:
        step = find_period_step(local, period_freq)
    else:
        step = find_calendar_step(local)
    zone = get_zone_name(dates)
    if zone is None:
        return step, None

    utc = np.unique(to_timestamps(dates, "UTC"))
    utc_step = step if frequency is not None else find_calendar_step(utc)
    follow_utc_days = frequency is None and np.ptp(utc % DAY) == 0 and np.ptp(local % DAY) > 0
    if follow_utc_days or utc_step.duration > step.duration:  # UTC data, shown in local time.
        return utc_step, "UTC"
    has_repeated_hour = frequency is None and local.size < utc.size
    if step.duration <= HOUR or has_repeated_hour:
        # Local time skips an hour in spring and repeats one in autumn, so count in UTC.
        utc_offset = to_timestamps(dates[:1])[0] - utc[0]
        return Step("microsecond", utc_step.length, origin=int(step.origin - utc_offset)), "UTC"
    return step, zone
