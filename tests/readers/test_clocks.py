"""Times of day beside a date, and files that cross a change to summer time."""

import datetime as dt
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.readers.files import read_points
from xcfstm.timeaxis.axis import TimeAxis

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

HOURS = pd.date_range("2021-03-01", periods=48, freq="h")
THIRDS = pd.date_range("2021-03-01", periods=144, freq="20min")
AUTUMN = pd.date_range("2021-10-30", periods=73, freq="h", tz="Europe/Vienna")


def tabulate(times, columns, *, moving=False):
    """A row for each time, with columns given by a format or by a function of the times."""
    cells = {
        name: times.strftime(make) if isinstance(make, str) else make(times)
        for name, make in columns.items()
    }
    return pd.DataFrame({"lon": 7 + moving * np.arange(len(times)) / 100, "lat": 50.5, **cells})


def write(times, columns, **options):
    return tabulate(times, columns, **options).to_csv(index=False)


DATE = {"date": "%Y-%m-%d"}
CALENDAR = {"year": "%Y", "month": "%m", "day": "%d"}
NAMED = {
    "local": {"Date Local": "%Y-%m-%d", "Time Local": "%H:%M"},
    "beside UTC": {
        "Date Local": "%Y-%m-%d",
        "Time Local": "%H:%M",
        "Date GMT": lambda t: (t + pd.Timedelta(hours=5)).strftime("%Y-%m-%d"),
        "Time GMT": lambda t: (t + pd.Timedelta(hours=5)).strftime("%H:%M"),
    },
    "sample": {"sample_date": "%d %b %Y", "SampleTime": "%I:%M %p"},
    "start and end": DATE
    | {"End time": lambda t: (t + pd.Timedelta(hours=1)).strftime("%H:%M"), "Start time": "%H:%M"},
    "interval": DATE
    | {"hour": lambda t: t.strftime("%H:%M-") + (t + pd.Timedelta(hours=1)).strftime("%H:%M")},
    "French": DATE | {"Heure de mesure": "%Hh%M"},
    "German": {"Datum": "%Y-%m-%d", "Uhrzeit": "%H:%M Uhr"},
    "Japanese": {"日付": "%Y/%m/%d", "時刻": "%H時%M分"},
    "day zero": DATE | {"time": "1899-12-30 %H:%M:%S"},
    "packed": {"date": "%Y%m%d", "HHMM": lambda t: 100 * t.hour + t.minute},
    "hour and minute": DATE | {"Hr": lambda t: t.hour, "Min": lambda t: t.minute},
    "decimal hours": DATE | {"hour": lambda t: t.hour + t.minute / 60},
    "calendar": CALENDAR | {"hour": "%H", "minute": "%M"},
    "calendar and clock": CALENDAR | {"clock": "%H:%M"},
}
UNNAMED = {
    "any name": DATE | {"Messzeit": "%H:%M"},
    "digits": DATE | {"time": "%H%M"},
    "point": DATE | {"Zeit": "%H.%M"},
    "share of a day": DATE | {"time": lambda t: (t.hour * 60 + t.minute) / 1440},
    "calendar and digits": CALENDAR | {"time": lambda t: 100 * t.hour + t.minute},
}


@pytest.mark.parametrize("form", NAMED)
def test_a_column_named_as_the_time_of_day_is_joined(read, form):
    assert_array_equal(read(write(THIRDS, NAMED[form], moving=True)).time, THIRDS)


@pytest.mark.parametrize("form", UNNAMED)
def test_any_clock_that_tells_a_stations_rows_apart_is_joined(read, form):
    assert_array_equal(read(write(THIRDS, UNNAMED[form])).time, THIRDS)


def test_hours_from_1_to_24_end_at_the_next_midnight(read):
    content = write(HOURS, DATE | {"Hour Ending": lambda t: t.hour + 1})
    assert_array_equal(read(content).time, HOURS + pd.Timedelta(hours=1))


@pytest.mark.parametrize(
    "columns",
    [
        {"duration": "%H:%M", "travel time": "%H:%M"},
        {"sunrise": "%H:%M", "1st Max Hour": "%H", "hours": "%H"},
        {"time": lambda t: t.day},
        {"rush_hour": lambda t: t.hour == 8, "time_on_market": lambda t: 7 * t.hour},
    ],
)
def test_what_only_looks_like_a_clock_is_left_alone(read, columns):
    assert_array_equal(read(write(HOURS, DATE | columns, moving=True)).time, HOURS.normalize())


def test_a_series_from_1900_is_no_clock(read):
    times = pd.DatetimeIndex(["1900-01-01"] * 150 + ["1901-01-01"])
    assert_array_equal(read(write(times, DATE)).time, times)


@pytest.mark.parametrize(("name", "arguments"), [("haul", {}), ("clock", {"time": "date"})])
def test_a_clock_that_is_not_joined_is_named(read, name, arguments):
    content = write(HOURS, DATE | {name: "%H:%M"}, moving=True)
    with pytest.warns(DataWarning, match=rf"time=\['date', '{name}'\].*time=\['date'\]"):
        assert read(content, **arguments).time.nunique() == 2
    assert_array_equal(read(content, time=["date", name]).time, HOURS)
    assert read(content, time=["date"]).time.nunique() == 2


def test_mistyped_and_missing_clocks_are_named(read):
    content = write(HOURS, DATE | {"clock": "%H:%M"})
    with pytest.raises(InputError, match=r"'25:00' in line 7.*time=\['date'\]"):
        read(content.replace("05:00", "25:00"))
    with pytest.warns(DataWarning, match="missing in 2 rows, first in line 7"):
        assert read(content.replace("05:00", "")).time.isna().sum() == 2


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
@pytest.mark.parametrize("clock", [lambda t: t.time, lambda t: t - t.normalize()])
def test_typed_clocks(tmp_path, suffix, clock):
    table = tabulate(HOURS, {"date": lambda t: t.date, "Local time": clock})
    path = tmp_path / f"points{suffix}"
    if suffix == ".parquet":
        table.to_parquet(path)
    else:
        import openpyxl

        book = openpyxl.Workbook()
        for row in [table.columns, *table.itertuples(index=False)]:
            book.active.append(list(row))
        book.save(path)
    assert_array_equal(read_points(path).time, HOURS)


def assert_local_days(times):
    assert (times == AUTUMN).all()
    axis = TimeAxis.from_times(times, "D")
    assert axis.labels([0])[0].date() == dt.date(2021, 10, 30)
    assert np.bincount(axis.steps(times)).tolist() == [24, 25, 24]


@pytest.mark.parametrize(
    ("columns", "arguments"),
    [
        ({"time": "%Y-%m-%dT%H:%M%z"}, {}),
        ({"time": "%d.%m.%Y %H:%M %Z"}, {}),
        ({"time": "%d/%m/%Y %H:%M%z"}, {"date_format": "%d/%m/%Y %H:%M%z"}),
        (DATE | {"time": "%H:%M%z"}, {}),
    ],
)
def test_text_across_a_change_of_the_clocks_keeps_its_local_days(read, columns, arguments):
    assert_local_days(read(write(AUTUMN, columns), **arguments).time)


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".fgb"])
def test_gis_files_do_too(tmp_path, suffix):
    places = gpd.points_from_xy([7] * len(AUTUMN), [50] * len(AUTUMN), crs=4326)
    gpd.GeoDataFrame({"time": AUTUMN}, geometry=places).to_file(tmp_path / f"points{suffix}")
    assert_local_days(read_points(tmp_path / f"points{suffix}").time.sort_values())


@pytest.mark.parametrize("blank", ["", "NA"])
def test_an_empty_day_or_month_leaves_the_rest_of_the_date(read, blank):
    def times(*cells, **arguments):
        rows = [f"{i},50,2020,{month},{day}" for i, (month, day) in enumerate(cells)]
        return read("\n".join(["lon,lat,year,month,day", *rows]), **arguments).time.astype(str)

    with warnings.catch_warnings(action="error"):
        for time in (None, ["year", "month", "day"]):
            assert list(times((3, blank), (4, blank), time=time)) == ["2020-03-01", "2020-04-01"]
        assert list(times((blank, blank), (blank, blank))) == ["2020", "2020"]
    with pytest.warns(DataWarning, match="day in 'day' is missing in 1 row"):
        assert list(times((3, 9), (4, blank))) == ["2020-03-09", "2020-04-01"]
