"""Covariates that are finer in time than the points, and rasters with a band for each date."""

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from made_up_grids import SOUTH, WEST, blank_grid, full_grid, points_at, stations
from numpy.testing import assert_allclose, assert_array_equal

import xcfstm
from xcfstm import DataWarning, InputError
from xcfstm.cli import main
from xcfstm.grids.grid import read_grid

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

HOURS = pd.date_range("2020-01-01", "2020-03-31 23:00", freq="h")
SERIES = pd.Series(np.random.default_rng(0).normal(size=len(HOURS)), HOURS)


def sample_series(series, times, lazy=False, **keywords):
    grid = blank_grid(2, 2).assign_coords(time=series.index.to_numpy())
    grid["value"] = (("time", "y", "x"), np.tile(series.to_numpy()[:, None, None], (1, 2, 2)))
    points = points_at([WEST + 1] * len(times), [SOUTH + 1] * len(times), time=times)
    grid = grid.chunk(time=500) if lazy else grid
    return grid.cfstm.sample(points, **keywords)["value"].tolist()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("times", "freq", "periods"),
    [
        (["2020-01-02", "2020-01-03"], None, ["2020-01-02", "2020-01-03"]),
        (["2020-01-01", "2020-02-01"], "D", ["2020-01-01", "2020-02-01"]),
        (["2020-01-15", "2020-02-15", "2020-03-15"], None, ["2020-01", "2020-02", "2020-03"]),
        (["2020-02-01"], "M", ["2020-02"]),
        # A dated sale stands for its day, a reading for its hour, and every third day for one.
        (["2020-01-07", "2020-01-08", "2020-03-02"], "M", None),
        (["2020-01-07 13:00", "2020-01-07 14:00", "2020-01-08 09:00"], "D", None),
        (["2020-01-02", "2020-01-05", "2020-01-08"], None, None),
    ],
)
def test_a_point_takes_the_mean_of_the_period_that_it_stands_for(times, freq, periods, lazy):
    expected = [np.mean(SERIES[period]) for period in periods or times]
    assert_allclose(sample_series(SERIES, pd.to_datetime(times), lazy, freq=freq), expected)


def test_a_given_step_of_several_hours_is_averaged():
    expected = SERIES.resample("6h").mean()[:5]
    assert_allclose(sample_series(SERIES, expected.index, freq="6h"), expected)


def test_years_as_numbers_take_the_mean_of_their_known_months():
    months = pd.Series(np.arange(24.0), pd.date_range("2001", periods=24, freq="MS"))
    months.iloc[0] = np.nan
    assert sample_series(months.iloc[::-1], [2002, 2001]) == [17.5, 6.0]


@pytest.mark.parametrize("lazy", [False, True])
def test_classes_take_the_commonest(lazy):
    weather = pd.Series(["fog"] * 5 + ["sun"] * 24 + ["rain"] * 19, HOURS[:48], dtype=object)
    assert sample_series(weather, HOURS[[0, 24]], lazy) == ["sun", "rain"]


def test_a_period_that_the_grid_covers_in_part_is_named():
    with pytest.warns(DataWarning, match=r"partway.*1 time.*2020-01-04"):
        values = sample_series(SERIES[:"2020-01-04 00:00"], HOURS[:96:24])
    assert values[-1] == SERIES["2020-01-04 00:00"]


def write_bands(path, descriptions):
    raster = full_grid().rain[: len(descriptions)].assign_attrs(long_name=tuple(descriptions))
    raster.rio.to_raster(path)
    return raster


@pytest.mark.parametrize(
    ("descriptions", "expected"),
    [
        (["2020-01-01", "2020-02-01"], ["2020-01-01", "2020-02-01"]),
        (["2020-01", "2020-02"], ["2020-01-01", "2020-02-01"]),
        (["20200105", "2020_01_06"], ["2020-01-05", "2020-01-06"]),
        (["2020-01-01T00:00:00", "2020-01-01T06:00:00"], ["2020-01-01 00:00", "2020-01-01 06:00"]),
        (["1998", "1999"], [1998, 1999]),
        (["pop_2010", "pop_2020"], None),
        (["1610", "2190"], None),
        (["2020-01-01", "2020-01-01"], None),
        (["2020-13", "2020-14"], None),
    ],
)
def test_only_bands_described_by_dates_are_times(tmp_path, descriptions, expected):
    write_bands(tmp_path / "rain.tif", descriptions)
    with rioxarray.open_rasterio(tmp_path / "rain.tif") as raster:
        times = read_grid(raster).times()
        assert raster.dims[0] == "band"
        assert "long_name" in raster.attrs
    if expected is None:
        assert times is None
    else:
        assert_array_equal(times, pd.Index(expected).astype(times.dtype))


@pytest.mark.parametrize("first_step", [2001, 0])
def test_our_own_geotiff_serves_as_a_covariate(tmp_path, first_step):
    points = stations(40).drop(columns="rain")
    points["time"] += first_step - 2001
    grid = full_grid()[["rain"]].assign_coords(time=first_step + np.arange(5))
    grid["time"].attrs["frequency"] = "1"
    (path,) = grid.cfstm.to_geotiff(tmp_path)
    model = xcfstm.fit(grid.cfstm.sample(points), "z ~ rain")
    expected = grid.cfstm.predict(model).prediction
    with rioxarray.open_rasterio(path, masked=True) as raster:
        blank = blank_grid()
        matched = blank.assign(rain=raster.rio.reproject_match(blank))
        for stack in (raster.to_dataset(name="rain"), matched, matched.chunk(band=1)):
            assert_allclose(stack.cfstm.sample(points)["rain"], grid.cfstm.sample(points)["rain"])
            assert_allclose(stack.cfstm.predict(model).prediction, expected, rtol=1e-5)
        for some in (
            matched.sel(band=[4, 2]),
            matched.assign_coords(time=grid.time[[3, 1]].values),
        ):
            assert_allclose(some.cfstm.predict(model).prediction, expected[[3, 1]], rtol=1e-5)
        with pytest.raises(InputError, match="lack some of the grid's times: 3000"):
            matched.assign_coords(time=[3000]).cfstm.predict(model)


def test_the_command_takes_a_band_for_each_year(tmp_path):
    rain = write_bands(tmp_path / "rain.tif", [str(year) for year in range(2001, 2006)])
    points = stations(40)[["time", "z", "geometry"]]
    points.to_parquet(tmp_path / "z.parquet")
    arguments = ["map", tmp_path / "z.parquet", "--formula", "z ~ rain", "--resolution", 4000]
    arguments += ["--covariate", f"rain={tmp_path / 'rain.tif'}", "--out", tmp_path / "z.nc"]
    assert not main([str(argument) for argument in arguments])
    model = xcfstm.fit(rain.drop_attrs(deep=False).to_dataset().cfstm.sample(points), "z ~ rain")
    intercept, slope = model.coefficients["estimate"]
    with xr.open_dataset(tmp_path / "z.nc") as maps:
        fixed = maps.fixed[:, 5, 5]
        at_cell = rain.sel(x=fixed.x, y=fixed.y, method="nearest")
        assert_allclose(fixed, intercept + slope * at_cell, rtol=1e-5)
