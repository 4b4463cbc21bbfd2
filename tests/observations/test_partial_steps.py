import numpy as np
import pandas as pd
import pytest
from made_up_points import POISSON, panel, read

from xcfstm import DataWarning

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

MONTHS = pd.date_range("2018-01", "2021-12", freq="MS")
HOURS = pd.date_range("2020-03-01", "2020-03-06 05:00", freq="h")


def observed(times, season=3.0):
    """Thirty stations at some times, with a cycle of a day if those are hours, or of a year."""
    rows = panel(n_years=len(times)).assign(time=times.repeat(30))
    is_hourly = times.hour.any()
    turn = rows.time.dt.hour / 24 if is_hourly else (rows.time.dt.month - 2) / 12
    rows["cycle"] = np.cos(2 * np.pi * turn)
    return rows.assign(value=rows.value + season * (1 + rows.cycle))


@pytest.mark.parametrize(
    ("times", "freq", "named"),
    [
        (MONTHS[:39], "Y", "2021"),
        (MONTHS[:13], "Y", "2019"),
        (MONTHS[10:], "Y", "2018"),
        (MONTHS.delete(range(15, 22)), "Y", "2019"),
        (MONTHS[3:42], "Y-MAR", "Apr 2021"),
        (HOURS, "D", "2020-03-06"),
        (HOURS.tz_localize("Asia/Tokyo"), "D", "2020-03-06"),
    ],
)
def test_a_step_of_one_season_is_named(times, freq, named):
    rows = observed(times, season=6 if freq == "Y-MAR" else 3)
    if freq == "Y-MAR":
        rows = rows[(rows.time < "2021-04") | (rows.time == "2021-06")]
    with pytest.warns(DataWarning, match=rf"In 1 of \d steps \({named}\).*part of the step"):
        assert "part of the step" in read(rows, freq=freq).notes[0]


@pytest.mark.parametrize("form", ["decimal years", "periods", "counts"])
def test_other_forms_of_times_and_responses_are_checked(form):
    rows, options = observed(MONTHS[:39]), {"freq": "Y"}
    if form == "decimal years":
        rows["time"] = rows.time.dt.year + (rows.time.dt.month - 1) / 12
    elif form == "periods":
        rows["time"] = rows.time.dt.to_period("M")
    else:
        rows["value"] = np.random.default_rng(0).poisson(np.exp(rows.cycle + rows.effort))
        options |= {"family": POISSON, "offset": "effort"}
    with pytest.warns(DataWarning, match=r"\(2021\)"):
        read(rows, **options)


def test_steps_that_can_be_compared_raise_no_alarm():
    read(observed(MONTHS), freq="Y")
    read(observed(MONTHS[:39], season=0), freq="Y")
    read(observed(MONTHS[MONTHS.month <= 3]), freq="Y")
    read(observed(MONTHS[:39]), "value ~ cycle", freq="Y")
    read(observed(MONTHS[:39]), freq="M")


@pytest.mark.parametrize("seed", range(5))
def test_weather_that_all_stations_share_is_no_season(seed):
    rows = observed(MONTHS[:39], season=0)
    weather = np.random.default_rng(seed).normal(0, 3, 39).repeat(30)
    read(rows.assign(value=rows.value + weather), freq="Y")


def test_a_survey_that_moves_north_through_the_year_has_no_season():
    rows = panel(n_sites=500)
    north = rows.geometry.y.rank(pct=True)
    month = np.ceil(5 * north).astype(int) + 3
    rows["time"] = pd.to_datetime({"year": rows.time, "month": month, "day": 1})
    read(rows.assign(value=rows.value + 10 * north)[rows.time < "2004-06"], freq="Y")
