import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from xcfstm._errors import DataWarning, InputError
from xcfstm.timeaxis.parsing import parse_dates

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
        *("%d-%m-%Y", "%m/%d/%y", "%d-%b-%y", "%d%b%Y", "%d %B %Y", "%B %d, %Y", "%Y-%b-%d"),
        *("%A, %d %B %Y", "%Y年%m月%d日", "%G-W%V-%u", "%Y-%m-%dT%H:%M:%S", "%Y%m%dT%H%M%S"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y/%m/%d %H:%M:%S.%f", "%Y年%m月%d日%H時%M分"),
    ],
)
def test_dates_are_read_back_from_their_spelling(spelling):
    minutes = np.random.default_rng(0).integers(0, 40 * 365 * 1440, 150)
    times = pd.Timestamp("1980") + pd.to_timedelta(minutes, "min")
    texts = [time.strftime(spelling) for time in times.to_pydatetime()]
    assert_array_equal(parse_dates(texts), times if "%M" in spelling else times.normalize())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2020", "2020-01-01"),
        ("2020-3", "2020-03-01"),
        ("03/2020", "2020-03-01"),
        ("2020M03", "2020-03-01"),
        ("2020-Q3", "2020-07-01"),
        ("Q4 2020", "2020-10-01"),
        ("Sept. 3rd, 2020 at 2pm", "2020-09-03 14:00"),
        ("3. März 2020", "2020-03-03"),
        ("1er août 2020", "2020-08-01"),
        ("5 de enero de 2020", "2020-01-05"),
        ("２０２０年１月５日", "2020-01-05"),
        ("2020年1月5日(日)", "2020-01-05"),
        ("2020년 1월 5일", "2020-01-05"),
        ("令和元年5月1日", "2019-05-01"),
        ("H30.1.15", "2018-01-15"),
        ("05/05/2020", "2020-05-05"),
        ("2020-12-31 24:00", "2021-01-01"),
        ("2300-01-01", "2300-01-01"),
        ("2020-01-05T10:00:00Z", "2020-01-05 10:00+00:00"),
        ("Sun, 05 Jan 2020 10:00:00 -0330", "2020-01-05 13:30+00:00"),
    ],
)
def test_other_spellings_and_blanks(text, expected):
    parsed = parse_dates([" ", f" {text} ", None, "NA", text])
    assert parsed.isna().tolist() == [True, False, True, True, False]
    assert parsed[1] == parsed[4] == pd.Timestamp(expected)


def test_only_blanks_give_only_nat():
    assert parse_dates(["", None]).isna().all()
    assert len(parse_dates([])) == 0


def test_offsets_that_change_with_the_season_keep_the_days_and_the_hours():
    days = pd.date_range("2021-03-26", periods=5, tz="Europe/Berlin")
    assert_array_equal(parse_dates(days.astype(str)), days.tz_localize(None))
    hours = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Berlin")
    assert (parse_dates(hours.astype(str)) == hours).all()


@pytest.mark.parametrize(
    "zone",
    ["Europe/Vienna", "Europe/Lisbon", "America/Toronto", "Australia/Lord_Howe", "Asia/Tehran"],
)
def test_offsets_that_follow_summer_time_keep_the_wall_clock_and_the_instant(zone):
    times = pd.date_range("2020-01-01", "2021-12-31", freq="55h", tz=zone)
    parsed = parse_dates([time.isoformat() for time in times])
    assert (parsed == times).all()
    assert_array_equal(parsed.tz_localize(None), times.tz_localize(None))


def test_abbreviations_of_zones_are_offsets():
    times = pd.date_range("2021-11-07", periods=4, freq="h", tz="America/New_York")
    assert (parse_dates(times.strftime("%Y-%m-%d %H:%M %Z")) == times).all()


def test_offsets_of_several_zones_become_utc_with_a_warning():
    with pytest.warns(DataWarning, match=r"\(-0500, -0800\).*converted to UTC"):
        parsed = parse_dates(["2021-01-05T10:00-05:00", "2021-01-05T11:00-08:00"])
    assert parsed.astype(str).tolist() == ["2021-01-05 15:00:00+00:00", "2021-01-05 19:00:00+00:00"]


@pytest.mark.parametrize(
    "spelling",
    ["%d.%m.%Y", "%d-%m-%y", "%d/%m/%Y %H:%M", "%d/%m/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M%z"],
)
def test_the_format_that_an_error_advises_reads_the_dates(spelling):
    times = pd.DatetimeIndex(["2020-02-01 14:30", "2020-04-03 09:15"], tz="UTC")
    with pytest.raises(InputError, match="ambiguous") as error:
        parse_dates(times.strftime(spelling))
    assert f"format={spelling!r}" in error.value.hint


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (
            ["01/02/2020", "01/03/2020"],
            r"'01/02/2020' may be 2020-02-01 \(day first\) or 2020-01-02",
        ),
        (["1.2.2020", "2020-01-31"], "ambiguous"),
        (["13/01/20"], "year first"),
        (["13/01/2020", "01/13/2020"], "'13/01/2020' is day first, '01/13/2020' is month first"),
        (["2020-01-01", "2020-02-30"], "'2020-02-30'"),
        (["2020-01-01", "20220-01-01"], "'20220-01-01'"),
        (["2020-01-01 25:00"], "25:00"),
        (["Jan-20"], "'Jan-20'"),
        (["2020.5"], "'2020.5'"),
        (["43831"], "'43831'"),
        (["2020-01-01 10:00Z", "2020-01-01 11:00"], "have none"),
    ],
)
def test_dates_are_never_guessed(texts, message):
    with pytest.raises(InputError, match=message):
        parse_dates(texts)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Wed May 21 00:00:00 EDT 2008", "2008-05-21 00:00-04:00"),
        ("Thu May  1 14:30:05 2008", "2008-05-01 14:30:05"),
        ("Wed May 21 14:30:00 +0200 2008", "2008-05-21 14:30+02:00"),
        ("Wed May 21 14:30:00 GMT+05:30 2008", "2008-05-21 14:30+05:30"),
        ("Wed 21 May 02:30:00 PM CEST 2008", "2008-05-21 14:30+02:00"),
        ("Wed May 21 2008 14:30:00 GMT-0400 (Eastern Daylight Time)", "2008-05-21 14:30-04:00"),
        ("Wed May 21 14:30:00 IST 2008", "2008-05-21 14:30"),
        ("2008-05-21 02:30 PM HST", "2008-05-21 14:30"),
    ],
)
def test_dates_as_unix_java_and_javascript_print_them(text, expected):
    assert parse_dates([text])[0].isoformat() == pd.Timestamp(expected).isoformat()


def test_a_zone_of_several_meanings_leaves_all_times_on_their_own_clocks():
    texts = ["Mon Jan 21 00:00:00 CST 2008", "Wed May 21 00:00:00 CDT 2008"]
    with warnings.catch_warnings(action="error"):
        assert parse_dates(texts).equals(pd.to_datetime(["2008-01-21", "2008-05-21"]))
    with pytest.warns(DataWarning, match="'CDT', 'CST'"):
        assert parse_dates([*texts, "Wed May 21 06:00:00 CDT 2008"])[2].hour == 6
