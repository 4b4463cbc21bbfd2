"""Covariates whose times stand for longer periods than the model's steps."""

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from made_up_grids import blank_grid, stations
from numpy.testing import assert_allclose, assert_array_equal

import xcfstm
from xcfstm import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

MONTHS = pd.date_range("2005-01", periods=3, freq="MS")
DAYS = pd.date_range("2005-01-01", "2005-03-31")
EIGHTS = DAYS[:32:8]


def observe(times):
    sites = stations(12).query("time == 2001")[["geometry"]]
    points = sites.merge(pd.DataFrame({"time": times}), how="cross")
    rng = np.random.default_rng(0)
    points["c"] = rng.uniform(0, 4, len(points))
    return points.assign(z=2 * points["c"] + rng.normal(0, 0.1, len(points)))


def grid_of(times):
    values = xr.DataArray(np.arange(len(times)) % 4.0, {"time": times})
    return blank_grid(3, 3).assign(c=values)


def bands_of(times, folder):
    grid = grid_of(times)
    raster = grid["c"].broadcast_like(grid["y"] * grid["x"]).transpose("time", "y", "x")
    raster.attrs["long_name"] = tuple(times.strftime("%Y-%m-%d" if len(times) > 3 else "%Y_%m_%d"))
    raster.rio.write_crs(grid.rio.crs).rio.to_raster(folder / "c.tif")
    with rioxarray.open_rasterio(folder / "c.tif") as opened:
        return opened.load().rename("c")


@pytest.fixture(params=["time", "bands in a Dataset", "bands alone"])
def make_grid(request, tmp_path):
    return {
        "time": grid_of,
        "bands in a Dataset": lambda times: bands_of(times, tmp_path).to_dataset(),
        "bands alone": lambda times: bands_of(times, tmp_path),
    }[request.param]


@pytest.fixture(scope="module")
def daily():
    return xcfstm.fit(observe(DAYS), "z ~ c")


def follow(raised, grid):
    names = {"grid": grid, "pd": pd}
    exec(str(raised.value).partition("in Python: ")[2], names)
    return names["grid"]


def covariate_in(maps, model):
    """Recover the covariate that each map used."""
    intercept, slope = model.coefficients["estimate"]
    return (maps["fixed"][:, 0, 0] - intercept) / slope


@pytest.mark.parametrize(
    ("observed", "times", "freq"),
    [
        (DAYS, MONTHS, "M"),
        (DAYS, MONTHS + pd.offsets.MonthEnd(), "M"),
        (DAYS, DAYS[::8], "8D"),
        (pd.date_range("2005", periods=36, freq="MS"), pd.to_datetime(["2005", "2006"]), "Y"),
        (pd.date_range("2005", periods=72, freq="h"), DAYS[:3], "D"),
    ],
)
def test_maps_of_one_step_in_each_period_warn(observed, times, freq):
    grid, points = grid_of(times), observe(observed)
    with pytest.warns(DataWarning, match=f"the {len(times)} maps shows one step.*freq='{freq}'"):
        maps = grid.cfstm.fit(points, "z ~ c")
    assert_array_equal(maps.time, times)
    assert "shows one step" in " ".join(maps.cfstm.summary().split())
    grid.cfstm.fit(points, "z ~ c", freq=freq)


@pytest.mark.parametrize(
    "grid",
    [
        blank_grid(3, 3).assign(c=1.0).assign_coords(time=MONTHS),
        blank_grid(3, 3).assign(c=1.0).expand_dims(time=MONTHS),
        grid_of(MONTHS).rename(c="unused").assign(c=1.0),
        grid_of(DAYS),
        grid_of(DAYS[[3, 17]]),
        grid_of(DAYS[[3, 10, 40, 42]]),
    ],
    ids=["listed", "repeated", "unused", "daily", "two Tuesdays", "chosen days"],
)
def test_times_that_are_only_chosen_stay_quiet(daily, grid):
    assert_array_equal(grid.cfstm.predict(daily).time, grid.time)


@pytest.mark.parametrize(
    ("times", "days", "expected"),
    [
        (MONTHS, DAYS, DAYS.month - 1),
        (MONTHS + pd.offsets.MonthEnd(), DAYS, DAYS.month - 1),
        (MONTHS[::-1], DAYS, 3 - DAYS.month),
        (EIGHTS, DAYS[:32], np.arange(32) // 8),
    ],
    ids=["starts", "ends", "backwards", "eight days"],
)
def test_the_warning_has_a_line_that_maps_every_step(daily, make_grid, times, days, expected):
    grid = make_grid(times)
    with pytest.raises(DataWarning) as raised:
        grid.cfstm.predict(daily)
    maps = follow(raised, grid).cfstm.predict(daily)
    assert_array_equal(maps.time, days)
    assert_allclose(covariate_in(maps, daily), expected, atol=1e-4)


@pytest.mark.parametrize("times", [MONTHS, MONTHS + pd.offsets.MonthEnd()])
@pytest.mark.parametrize(("time", "days"), [("2005-02-08", DAYS[[38]]), ("2005-02", DAYS[31:59])])
def test_a_day_takes_the_value_of_its_month(daily, make_grid, times, time, days):
    maps = make_grid(times).cfstm.predict(daily, time=time)
    same = blank_grid(3, 3).assign(c=1.0).cfstm.predict(daily, time=days)
    assert_array_equal(maps.time, days)
    assert_allclose(maps.prediction, same.prediction, rtol=1e-6)


@pytest.mark.parametrize("as_times", [pd.Index, lambda years: pd.to_datetime(years.astype(str))])
def test_the_years_of_a_biennial_survey_stay_quiet(as_times):
    years = as_times(np.array([2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015]))
    assert_array_equal(grid_of(years).cfstm.fit(observe(years), "z ~ c").time, years)


def test_a_chosen_day_does_not_stand_for_its_month(daily):
    with pytest.raises(InputError, match="lacks 1 time"):
        grid_of(DAYS[[14, 73]]).cfstm.predict(daily, time="2005-01-20")


@pytest.mark.parametrize(("times", "expected"), [(MONTHS[:2], 1), (EIGHTS, 3)])
def test_the_line_for_a_time_that_the_grid_lacks(daily, make_grid, times, expected):
    grid = make_grid(times)
    with pytest.raises(InputError, match="lacks 1 time") as raised:
        grid.cfstm.predict(daily, time="2005-03-08")
    maps = follow(raised, grid).cfstm.predict(daily, time="2005-03-08")
    assert_allclose(covariate_in(maps, daily), [expected], atol=1e-4)


def test_the_line_for_points_between_the_grids_times(make_grid):
    grid = make_grid(EIGHTS)
    points = observe(DAYS[:32]).drop(columns="c")
    with pytest.raises(DataWarning, match="at times that the grid lacks") as raised:
        grid.cfstm.sample(points)
    sampled = follow(raised, grid).cfstm.sample(points)
    assert_array_equal(sampled["c"], (points["time"].dt.day_of_year - 1) // 8)


def test_the_line_that_chooses_one_time(make_grid):
    grid, points = make_grid(MONTHS[::-1]), observe(DAYS[:9]).drop(columns="c")
    with pytest.raises(InputError, match="time=False") as raised:
        grid.cfstm.sample(points, time=False)
    sampled = follow(raised, grid).cfstm.sample(points, time=False)
    assert set(sampled["c"]) == {0}


def test_a_raster_without_a_name_is_still_band_1_after_the_line(tmp_path):
    grid, points = bands_of(MONTHS, tmp_path).rename(None), observe(DAYS[[40]])
    with pytest.raises(InputError) as raised:
        grid.cfstm.sample(points, time=False)
    assert set(follow(raised, grid).cfstm.sample(points, time=False)["band_1"]) == {0}
