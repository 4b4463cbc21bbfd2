import datetime as dt
import json
import pickle
from contextlib import suppress

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xcfstm._errors import DataWarning, InputError
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.columns import find_times

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.DatetimeIndex(["2019-11-01", "2020-02-01", "2019-12-01", "2020-02-01", "2020-03-01"])


def dates(*texts, tz=None):
    return pd.DatetimeIndex(texts, tz=tz)


def axis_of(times, freq=None):
    """The axis, by way of JSON, so that every test also shows that nothing is lost in saving."""
    axis = TimeAxis.from_times(times, freq)
    restored = TimeAxis.from_dict(json.loads(json.dumps(axis.to_dict(), allow_nan=False)))
    assert restored == axis == pickle.loads(pickle.dumps(axis))
    return restored


# Finding the times


def test_time_is_the_named_column_then_the_index_then_the_time_column():
    frame = pd.DataFrame({"time": [1, 2], "year": [2001, 2002]})
    assert find_times(frame, None)[0] == "time"
    dated = frame.set_index(dates("2020-01-01", "2020-01-02"))
    name, times = find_times(dated, None)
    assert name is None
    assert times.equals(dated.index)
    assert find_times(dated, "year")[1].tolist() == [2001, 2002]
    assert find_times(frame.set_index("time"), None)[1].tolist() == [1, 2]


@pytest.mark.parametrize("level", [MONTHS, MONTHS.to_period("M"), MONTHS.date])
def test_a_level_of_dates_is_found_in_a_multi_index(level):
    index = pd.MultiIndex.from_arrays([list("abcde"), level], names=["site", "when"])
    name, times = find_times(pd.DataFrame(index=index), None)
    assert name == "when"
    assert_array_equal(axis_of(times).steps(times), [0, 3, 1, 3, 4])


@pytest.mark.parametrize(
    ("frame", "time", "message"),
    [
        (pd.DataFrame({"sale_date": [1, 2]}), None, "no times.*time='sale_date'"),
        (pd.DataFrame({"a": [1, 2]}, index=[2001, 2002]), None, "time=False"),
        (pd.DataFrame({"year": [1]}), "yaer", "'yaer'.*time='year'"),
        (pd.DataFrame({"year": [1]}), True, "name of a column"),
        (pd.DataFrame([[1, 2]], columns=["time", "time"]), None, "2 columns"),
        (pd.DataFrame(index=pd.MultiIndex.from_arrays([MONTHS, MONTHS])), None, "Choose one"),
        (pd.DataFrame({"time": pd.to_timedelta([1], "D")}), None, "durations"),
        (pd.DataFrame({"time": [True, False]}), None, "true or false"),
        (pd.DataFrame({"time": [2020, dt.date(2020, 1, 1)]}), None, "all dates or all numbers"),
        (pd.DataFrame({"time": ["2020-01-01", "soon"]}), None, "'time'.*'soon'"),
        (pd.DataFrame({"time": [MONTHS[0], MONTHS[1].tz_localize("UTC")]}), None, "have none"),
    ],
)
def test_unusable_times_are_explained(frame, time, message):
    with pytest.raises(InputError, match=message):
        find_times(frame, time)


MONTH_FORMS = {
    "seconds": MONTHS.as_unit("s"),
    "nanoseconds": MONTHS.as_unit("ns"),
    "ends": MONTHS + pd.offsets.MonthEnd(),
    "last instants": MONTHS.to_period("M").to_timestamp(how="end"),
    "fifteenths": MONTHS + pd.Timedelta(days=14),
    "exact middles": MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"),
    "last working days": MONTHS + pd.offsets.BMonthEnd(),
    "periods": MONTHS.to_period("M"),
    "daily periods": MONTHS.to_period("D"),
    "date objects": MONTHS.date,
    "text": MONTHS.strftime("%Y-%m"),
    "names": MONTHS.strftime("%b %Y"),
    "compact": MONTHS.strftime("%Y%m%d"),
    "packed days": MONTHS.strftime("%Y%m%d").astype(int),
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "categorical": pd.Categorical(MONTHS),
    "categorical text": pd.Categorical(MONTHS.strftime("%Y-%m-%d")),
    "arrow": MONTHS.astype("timestamp[ms][pyarrow]"),
    "arrow dates": pd.array(MONTHS.date, dtype="date32[pyarrow]"),
    "arrow zoned": pd.array(MONTHS.tz_localize("CET"), dtype="timestamp[s, tz=CET][pyarrow]"),
    "Tokyo": MONTHS.tz_localize("Asia/Tokyo"),
    "offset": MONTHS.tz_localize(dt.timezone(dt.timedelta(hours=-3.5))),
    "360 days": [cftime.Datetime360Day(t.year, t.month, 30) for t in MONTHS],
}
with suppress(AttributeError):  # pandas 2 cannot use the zones of dateutil 4.
    MONTH_FORMS["dateutil"] = MONTHS.tz_localize("dateutil/America/New_York")


@pytest.mark.parametrize("form", MONTH_FORMS)
def test_every_form_of_months_gives_the_same_axis(form):
    frame = pd.DataFrame({"time": MONTH_FORMS[form]})
    times = find_times(frame, None)[1]
    axis = axis_of(times)
    assert_array_equal(axis.steps(times), [0, 3, 1, 3, 4])
    assert (
        axis.labels(range(axis.n_steps)).tolist()
        == pd.date_range("2019-11", "2020-03", freq="MS").tolist()
    )
    assert axis.label_attrs["frequency"] == "M"
    assert axis.calendar_periods == (12,)

    gappy = find_times(frame.reindex([0, 99, 1]), None)[1]
    assert gappy.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "dtype", ["int16", "uint16", "float32", "Int64", "Float64", "int32[pyarrow]", "str", "category"]
)
def test_years_stay_numbers_and_a_missed_survey_keeps_its_step(dtype):
    frame = pd.DataFrame({"time": pd.Series([2009, 2003, 2005, 2011]).astype(dtype)})
    times = find_times(frame, None)[1]
    axis = axis_of(times)
    assert_array_equal(axis.steps(times), [3, 0, 1, 4])
    assert_array_equal(axis.steps(np.array([2000, 2004], "uint16")), [-2, 0])
    assert axis.labels(range(5)).tolist() == [2003, 2005, 2007, 2009, 2011]
    assert axis.labels([0]).dtype == np.int64
    assert axis.describe() == "5 steps of 2, 2003 to 2011"
    assert find_times(frame.reindex([0, 99]), None)[1].isna().tolist() == [False, True]


def test_packed_dates_stay_numbers_where_freq_or_their_gaps_say_so():
    assert axis_of([20201230, 20210101]).describe() == "2 steps of 2 days, 2020-12-30 to 2021-01-01"
    assert axis_of([20201201, 20201202], "D").describe().startswith("2 daily steps")
    assert axis_of([20201201, 20201202]).is_numeric
    assert axis_of([202012, 202101], 1).n_steps == 90


@pytest.mark.parametrize("word", ["", "?", "n.a.", "NaT", "#DIV/0!", "—"])
def test_words_for_a_missing_value_are_missing_times(word):
    for time in ("2020", "2020-01-31"):
        _, times = find_times(pd.DataFrame({"time": [time, word]}), None)
        assert times.isna().tolist() == [False, True]


# The step


@pytest.mark.parametrize(
    ("times", "description", "seasons"),
    [
        (dates("1993-07-01", "1994-07-01", "1998-07-01"), "6 yearly steps, 1993 to 1998", ()),
        (dates("2003-12-31", "2005-12-31", "2009-12-31"), "4 steps of 2 years, 2003 to 2009", ()),
        (
            pd.date_range("2020-03", periods=3, freq="QE"),
            "3 quarterly steps, 2020-01 to 2020-07",
            (4,),
        ),
        (pd.period_range("2020", "2022", freq="Y-MAR"), "3 yearly steps, 2019-04 to 2021-04", ()),
        (
            pd.period_range("2020-01-01", periods=3, freq="W"),
            "3 weekly steps, 2019-12-30 to 2020-01-13",
            (365.25 / 7,),
        ),
        (
            dates("2020-01-01 09:00", "2020-01-02 09:00", "2020-01-05 09:00"),
            "5 daily steps, 2020-01-01 to 2020-01-05",
            (365.25, 7),
        ),
        (
            pd.Index(np.array(["2300-01-01 22:30", "2300-01-01 23:30"], "M8[s]")),
            "2 hourly steps, 2300-01-01 22:00 to 2300-01-01 23:00",
            (8766, 168, 24),
        ),
        (
            pd.Index(np.array(["1600-01", "1600-02"], "M8[s]")),
            "2 monthly steps, 1600-01 to 1600-02",
            (12,),
        ),
        (dates("2020-01-01"), "1 yearly step, 2020", ()),
        (dates("2020-06-17 12:00"), "1 daily step, 2020-06-17", (365.25, 7)),
        (pd.PeriodIndex(["2020-01"], freq="M"), "1 monthly step, 2020-01", (12,)),
        ([2020, 2020], "1 step, 2020", ()),
        ([0.5], "1 step, 0.5", ()),
        ([-1.5, -1.0, 0.25], "8 steps of 0.25, -1.5 to 0.25", ()),
        ([0.1 + 0.2, 0.3, 0.5, 0.6], "4 steps of 0.1, 0.3 to 0.6", ()),
    ],
)
def test_the_step_is_the_coarsest_that_the_times_lie_on(times, description, seasons):
    axis = axis_of(times)
    assert axis.describe() == description
    assert axis.calendar_periods == pytest.approx(seasons)
    assert axis.steps(times)[[0, -1]].tolist() == [0, axis.n_steps - 1]


@pytest.mark.parametrize("freq", ["Y", "Y-MAR", "Q", "Q-NOV", "M", "W", "W-WED", "D", "h"])
def test_steps_and_labels_match_pandas_periods(freq):
    seconds = np.random.default_rng(0).integers(0, 3 * 365 * 86_400, 3000)
    times = pd.Timestamp("1968-05-17") + pd.to_timedelta(seconds, "s")
    periods = times.to_period(freq)
    axis = axis_of(times, freq)
    assert_array_equal(axis.steps(times), periods.asi8 - periods.asi8.min())
    assert_array_equal(axis.steps(times[:5]), axis.steps(times)[:5])
    assert_array_equal(axis.labels(axis.steps(times)), periods.to_timestamp())
    assert axis.label_attrs == {"frequency": freq}
    assert axis == axis_of(times.unique().sort_values()[::-1], freq)


@pytest.mark.parametrize(
    ("freq", "first", "frequency"),
    [
        ("MS", "2021-05-01", "M"),
        ("monthly", "2021-05-01", "M"),
        (pd.offsets.YearBegin(month=10), "2020-10-01", "Y-SEP"),
        ("6M", "2021-01-01", "2Q"),
        ("5Y", "2021-01-01", "5Y"),
        ("10D", "2021-05-19", "10D"),
        ("6h", "2021-05-19 06:00", "6h"),
        (pd.Timedelta(days=2), "2021-05-19", "2D"),
    ],
)
def test_other_spellings_of_freq(freq, first, frequency):
    axis = axis_of(dates("2021-05-19 07:10", "2021-06-02 00:00"), freq)
    assert axis.labels([0])[0] == pd.Timestamp(first)
    assert axis.label_attrs["frequency"] == frequency


@pytest.mark.parametrize(
    ("times", "freq", "labels"),
    [
        ([1993, 1994, 2004], 5, [1993, 1998, 2003]),
        ([2001, 2005], "Y", [2001, 2002, 2003, 2004, 2005]),
        ([2001, 2005], "2", [2001, 2003, 2005]),
        ([2020.37, 2021.2, 2022.9], 1, [2020, 2021, 2022]),
        ([2020.5, 2021.5], "Y", [2020, 2021]),
        ([0.1, 0.3, 0.4], 0.1, [0.1, 0.2, 0.3, 0.4]),
    ],
)
def test_freq_with_numbers(times, freq, labels):
    axis = axis_of(times, freq)
    assert axis.labels(range(axis.n_steps)).tolist() == labels


@pytest.mark.parametrize(
    ("times", "freq", "message"),
    [(MONTHS, freq, "not a length of time") for freq in ("B", "fortnight", "0D", 0, -1, True)]
    + [(MONTHS, 7, "'7D'"), ([2001, 2002], "M", "times are numbers"), ([1, 2], "Y", "numbers")],
)
def test_a_freq_that_does_not_suit_is_refused(times, freq, message):
    with pytest.raises(InputError, match=message):
        TimeAxis.from_times(times, freq)


@pytest.mark.parametrize(
    "store", [np.float64, np.float32, lambda t: t.round(3), lambda t: t.round(2)]
)
def test_months_as_decimal_years_survive_rounding(store):
    months = np.delete(np.arange(1, 60), [3, 4, 30])
    times = store(2000 + months / 12)
    axis = axis_of(times)
    assert_array_equal(axis.steps(times), months - 1)
    assert_array_equal(axis.steps(2000 + np.arange(600) / 12), np.arange(600) - 1)
    for freq in ("MS", "ME"):
        assert_array_equal(axis.steps(pd.date_range("2000", periods=60, freq=freq)), range(-1, 59))


# Zones


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "America/Sao_Paulo"])
def test_local_days_are_steps_across_daylight_saving(zone):
    days = pd.date_range("2017-01-01", "2017-12-31")
    local = days.tz_localize(zone, nonexistent="shift_forward")
    axis = axis_of(local)
    assert_array_equal(axis.labels(range(axis.n_steps)), days)
    for query in (local, local.tz_convert("Asia/Tokyo"), days):
        assert_array_equal(axis.steps(query), np.arange(365))
    assert axis.label_attrs == {"frequency": "D", "time_zone": zone}


@pytest.mark.parametrize("freq", [None, "h"])
@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30"])
def test_hours_neither_skip_nor_repeat_when_clocks_change(start, freq):
    hours = pd.date_range(start, periods=72, freq="h", tz="Europe/Berlin")
    axis = axis_of(hours, freq)
    assert_array_equal(axis.steps(hours), np.arange(72))
    assert_array_equal(axis.labels(range(72)), hours.tz_convert(None))
    assert axis.label_attrs["time_zone"] == "UTC"
    with pytest.warns(DataWarning, match="read as UTC"):
        assert_array_equal(axis.steps(axis.labels([5])), [5])
    assert np.bincount(axis_of(hours, "D").steps(hours))[1] in (23, 25)


def test_the_first_step_is_0_when_the_data_start_in_the_repeated_hour():
    times = pd.date_range("2021-10-31 00:50", periods=9, freq="10min", tz="UTC")
    local = times.tz_convert("Europe/Berlin")
    assert_array_equal(axis_of(local).steps(local), np.arange(9))


@pytest.mark.parametrize("freq", ["D", "MS", "6h"])
def test_utc_data_shown_in_local_time_keep_their_steps(freq):
    times = pd.date_range("2021-01-01", periods=400, freq=freq, tz="UTC")
    axis = axis_of(times.tz_convert("America/New_York"))
    assert_array_equal(axis.labels(range(axis.n_steps)), times.tz_convert(None))


def test_zoned_times_are_refused_by_a_model_without_a_zone():
    with pytest.raises(InputError, match="had no zone"):
        axis_of(MONTHS).steps(MONTHS.tz_localize("UTC"))


# Times of another type than the observations'


@pytest.mark.parametrize(
    "grid",
    [
        [2004, 1999, 2001],
        np.array([2004.0, 1999.0, 2001.0], dtype=">f4"),
        ["2004", "1999", "2001"],
        np.array(["2004-12-31", "1999-01-01", "2001-07-02"]),
        np.array(["2004", "1999", "2001"], dtype="datetime64[Y]"),
        pd.PeriodIndex(["2004", "1999", "2001"], freq="Y"),
        xr.DataArray(dates("2004-12-31", "1999-01-01", "2001-07-02"), dims="time"),
        xr.CFTimeIndex([cftime.DatetimeNoLeap(year, 7, 1) for year in (2004, 1999, 2001)]),
        [cftime.Datetime360Day(year, 2, 30) for year in (2004, 1999, 2001)],
    ],
)
@pytest.mark.parametrize("times", [[2000, 2001, 2003], dates("2000", "2001", "2003")])
def test_years_and_dates_meet_in_both_directions(times, grid):
    assert_array_equal(axis_of(times).steps(grid), [4, -1, 1])


def test_a_single_time_and_no_time_are_taken():
    axis = axis_of(MONTHS)
    for time in ("2020-01-15", pd.Timestamp("2020-01-15"), xr.DataArray(np.datetime64("2020-01"))):
        assert axis.steps(time).tolist() == [2]
    assert axis.steps([]).size == 0


@pytest.mark.parametrize(
    ("times", "grid", "message"),
    [
        (MONTHS, [2020], "does not lie within one step"),
        (MONTHS, pd.PeriodIndex(["2020"], freq="Y"), "does not lie within one step"),
        (pd.period_range("2020", "2022", freq="Y-MAR"), [2021], "does not lie within one step"),
        (dates("2000", "2001"), [0, 1], "not all years"),
        ([0, 1, 2], MONTHS, "observations' units"),
        ([0, 1, 2], [1.0, np.nan], "1 of 2 times are missing"),
        ([0, 1, 2], [np.inf], "out of all range"),
        (
            dates("2001-02-27", "2001-02-28"),
            [cftime.Datetime360Day(2001, 2, d) for d in (28, 30)],
            "360_day",
        ),
    ],
)
def test_times_that_name_no_one_step_are_refused(times, grid, message):
    with pytest.raises(InputError, match=message):
        axis_of(times).steps(grid)


# Far-off times and limits


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2018, 2019, 2020, 20220], "20220 lies far"),
        ([202, 2018, 2019, 2020, 2021, 20220], "202 .like 20220. lies far"),
        ([2019, 20220], "20220"),
        (np.array(["2020-01-01", "20220-01-01"], dtype="datetime64[s]"), "20220-01-01"),
        (pd.date_range("2015", "2020").append(dates("1970-01-01")), "1970-01-01 lies far"),
        (dates("2020-01-01 00:00:01", "2020-01-01 08:00:00", "2020-06-01 00:00:00"), "freq"),
        (np.arange(0, 10**6, 2).tolist(), "limit is 200,000.*freq=10000"),
        (np.random.default_rng(0).uniform(2000, 2020, 500), "no regular step.*freq=1"),
        ([20210227, 20210230, 20210301], "20210230 is no day"),
        ([2020.11, 2020.12, 2021.01], r"\(times \* 100\)\.round"),
        (pd.to_datetime([2019, 2020]), "first second of 1970"),
        ([1.0, np.inf], "infinite"),
        ([np.nan], "No row has a time"),
    ],
)
def test_times_that_would_make_a_huge_or_false_axis_are_refused(times, message):
    with pytest.raises(InputError, match=message):
        TimeAxis.from_times(times, None)


def test_a_far_off_time_that_adds_few_steps_is_named_in_a_warning():
    with pytest.warns(DataWarning, match=r"2202 lies far.*\(2018 to 2022\)"):
        assert TimeAxis.from_times([*range(2018, 2023), 2202], None).n_steps == 185


def test_a_step_far_finer_than_the_data_is_questioned():
    minutes = np.random.default_rng(0).integers(0, 60 * 24 * 30, 200)
    times = pd.Timestamp("2020") + pd.to_timedelta(minutes, "min")
    with pytest.warns(DataWarning, match="have observations.*freq='D'"):
        TimeAxis.from_times(times, None)
    assert axis_of(times, "D").n_steps == 30


@pytest.mark.parametrize(("unit", "span"), [("ms", 10**6), ("s", 10**6), ("min", 10**7)])
def test_the_step_that_an_error_advises_is_taken(unit, span):
    times = pd.Timestamp("2020") + pd.to_timedelta(np.arange(0, span, span // 500 + 1), unit)
    times = times.append(times[:1] + pd.Timedelta(1, unit))
    with pytest.raises(InputError, match="the limit is") as error:
        TimeAxis.from_times(times)
    assert 10 <= axis_of(times, error.value.hint.split("'")[1]).n_steps < 1000


def test_years_and_months_as_decimals_are_read_once_converted_as_advised():
    times = pd.Series([2020.09, 2020.1, 2020.12, 2021.01], dtype="float32")
    assert axis_of((times * 100).round()).describe() == "5 monthly steps, 2020-09 to 2021-01"


def test_two_campaigns_are_not_far_off():
    assert axis_of([*range(10), *range(365, 375)]).n_steps == 375


def test_the_timeless_axis_has_one_step():
    axis = TimeAxis.from_dict(TimeAxis.timeless().to_dict())
    assert (axis.is_timeless, axis.n_steps, axis.calendar_periods) == (True, 1, ())
    assert axis.steps([5, 9]).tolist() == [0, 0]


@pytest.mark.parametrize("change", [{"unit": "moon"}, {"length": 0}, {"origin": "x"}, {"a": 1}])
def test_a_damaged_axis_is_refused(change):
    with pytest.raises(InputError, match="damaged"):
        TimeAxis.from_dict(axis_of(MONTHS).to_dict() | change)
