import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from geopandas.testing import assert_geodataframe_equal
from made_up_grids import SIDE, SOUTH, WEST, blank_grid, full_grid, points_at, stations

from xcfstm import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


@pytest.fixture
def points():
    return stations(40)[["time", "z", "geometry"]]


def nearest(array, points):
    where = {"x": points.geometry.x, "y": points.geometry.y, "time": points["time"]}
    where = {dim: xr.DataArray(where[dim].to_numpy()) for dim in array.dims}
    return np.broadcast_to(array.sel(where, method="nearest"), len(points))


def test_each_point_takes_its_cell_and_time(points):
    grid = full_grid().assign(mask=lambda grid: grid.height > 300)
    before = points.copy()
    sampled = grid.cfstm.sample(points)
    assert_geodataframe_equal(points, before)
    assert list(sampled) == [*points, "height", "index", "rain", "soil", "effort"]
    for name in ("height", "index", "rain", "soil", "effort"):
        np.testing.assert_array_equal(sampled[name], nearest(grid[name], points))


def test_own_columns_index_and_crs_are_kept(points):
    points = points.assign(height=-1.0).set_index("time").to_crs(4326)
    sampled = full_grid().cfstm.sample(points)
    assert_geodataframe_equal(sampled[list(points)], points)
    expected = nearest(full_grid().rain, points.reset_index().to_crs(32632))
    np.testing.assert_array_equal(sampled["rain"], expected)


def test_variables_can_be_chosen(points):
    grid = full_grid()
    assert list(grid.cfstm.sample(points, "rain")) == [*points, "rain"]
    with pytest.raises(InputError, match=r"'snow'.*only 'height'"):
        grid.cfstm.sample(points, ["snow"])
    with pytest.raises(InputError, match="already have 'rain'"):
        grid.cfstm.sample(points.assign(rain=1), ["rain"])


def test_points_on_cell_edges_take_the_same_cell_however_the_grid_is_laid_out():
    grid = full_grid(8, 10)
    x, y = np.meshgrid(WEST + np.linspace(0, SIDE, 11), SOUTH + np.linspace(0, SIDE, 9))
    points = points_at(x.ravel(), y.ravel(), time=np.full(x.size, 2002))
    expected = grid.cfstm.sample(points)
    back = slice(None, None, -1)
    for other in (grid.isel(x=back, y=back, time=back), grid.transpose("x", "time", "y").chunk(3)):
        assert_geodataframe_equal(other.cfstm.sample(points), expected)


def test_points_without_a_value_are_counted_by_cause():
    grid = full_grid(4, 4)[["rain", "soil", "effort"]].assign(wet=lambda grid: grid.rain[0] > 0)
    grid["rain"][:, 0, 0] = np.nan
    x = WEST + np.array([20_500, -10, -20, 100, 20_500, 20_500])
    points = points_at(x, np.full(6, SOUTH + SIDE - 1), time=[2001] * 4 + [2009, 2001])
    points.loc[5, "geometry"] = None
    counts = (
        "5 of 6 points.*1 without a place, 2 outside the grid, 1 at times.*1 on nodata in 'rain'"
    )
    with pytest.warns(DataWarning, match=counts):
        sampled = grid.cfstm.sample(points)
    assert sampled["rain"].notna().tolist() == [True] + [False] * 5
    for name in ("soil", "wet"):
        assert sampled[name].isna().tolist() == [False, True, True, False, False, True]
    assert (sampled["effort"] == 0.05).all()


@pytest.mark.parametrize(
    "lon",
    [np.arange(176.5, 184), np.arange(-183.5, -176), (np.arange(176.5, 184) + 180) % 360 - 180],
)
@pytest.mark.parametrize("in_order", [False, True])
def test_longitudes_wrap_to_the_convention_of_the_grid(lon, in_order):
    grid = xr.Dataset({"band": ("lon", np.arange(8))}, {"lon": lon, "lat": [-18.0, -17.0]})
    grid = grid.sortby("lon") if in_order else grid
    points = points_at([176.2, 179.9, -179.9, 183.7, 170], [-17.0] * 5, 4326)
    with pytest.warns(DataWarning, match="1 outside"):
        np.testing.assert_array_equal(grid.cfstm.sample(points)["band"], [0, 3, 4, 7, np.nan])


def test_only_chunks_with_points_are_read():
    read = []

    def load(block_id=None):
        read.append(block_id)
        return np.full((5, 5), 10.0 * block_id[0] + block_id[1])

    lazy = da.map_blocks(load, chunks=((5,) * 4, (5,) * 4), meta=np.empty((0, 0)))
    grid = blank_grid(20, 20).assign(value=(("y", "x"), lazy))
    points = points_at(WEST + np.array([1, 39_000]), SOUTH + np.array([1, 25_000]))
    assert grid.cfstm.sample(points)["value"].tolist() == [30, 13]
    assert sorted(read) == [(1, 3), (3, 0)]


def series_grid(times):
    return blank_grid(2, 2).assign_coords(time=times).assign(value=("time", np.arange(len(times))))


def sample_times(grid_times, times, **keywords):
    points = points_at([WEST + 1] * len(times), [SOUTH + 1] * len(times), time=times)
    return series_grid(grid_times).cfstm.sample(points, **keywords)["value"].tolist()


def dates(*texts, tz=None):
    return pd.DatetimeIndex(texts, tz=tz)


@pytest.mark.parametrize(
    ("grid_times", "times", "expected"),
    [
        ([2003, 2001, 2002], dates("2001-12-31", "2003-01-01", "2002-07-05"), [1, 0, 2]),
        (dates("2001-07-01", "2002-07-01"), dates("2001-01-05", "2002-03-31"), [0, 1]),
        (dates("2001-12-31", "2002-12-31", "2003-12-31"), [2003, 2001], [2, 0]),
        (dates("2001-01-31", "2001-02-28"), dates("2001-02-01", "2001-01-30"), [1, 0]),
        (
            dates("2001-01-01", "2001-02-01"),
            pd.PeriodIndex(["2001-02", "2001-01"], freq="M"),
            [1, 0],
        ),
        (dates("2001-01-01", "2001-02-01"), ["2001-02-11", "2001-01-30"], [1, 0]),
        (
            dates("2001-01-01", "2001-01-02"),
            dates("2001-01-02 00:30", "2001-01-01 00:30", tz="Europe/Berlin"),
            [1, 0],
        ),
        (
            xr.date_range("2001-01-16", periods=3, freq="30D", calendar="360_day", use_cftime=True),
            dates("2001-03-31", "2001-02-01"),
            [2, 1],
        ),
    ],
)
def test_a_point_takes_the_time_of_its_calendar_period(grid_times, times, expected):
    assert sample_times(grid_times, times) == expected


def test_a_grid_without_a_zone_is_read_as_utc_beside_hourly_points():
    times = dates("2001-01-02 00:00", "2001-01-02 01:00", tz="Europe/Berlin")
    with pytest.warns(DataWarning, match="read as UTC"):
        assert sample_times(dates("2001-01-01", "2001-01-02"), times) == [0, 1]


def test_irregular_times_of_a_grid_match_by_the_step_of_the_fit():
    grid_times, times = dates("2001-06-10", "2002-08-23"), dates("2002-01-04", "2001-11-30")
    assert sample_times(grid_times, times, freq="Y") == [1, 0]


def test_a_skipped_year_is_not_filled_from_the_one_before():
    with pytest.warns(DataWarning, match="1 at times that the grid lacks.*ffill"):
        values = sample_times([2001, 2003, 2005], [2001, 2002, 2003])
    np.testing.assert_array_equal(values, [0, np.nan, 1])


@pytest.mark.parametrize(
    ("grid_times", "keywords", "message"),
    [
        ([2001, 2002, 2002], {}, "2002 more than once"),
        ([2021], {}, "share no time.*drop=True"),
        ([2001, 2002], {"time": False}, "changes over time"),
    ],
)
def test_ambiguous_times_are_refused(grid_times, keywords, message):
    with pytest.raises(InputError, match=message):
        sample_times(grid_times, [2001, 2002], **keywords)


def test_partitioned_points_get_the_same_values(points):
    dask_geopandas = pytest.importorskip("dask_geopandas")
    grid = full_grid().isel(x=slice(1, None))
    with pytest.warns(DataWarning) as in_memory:
        expected = grid.cfstm.sample(points)
    with pytest.warns(DataWarning) as partitioned:
        sampled = grid.cfstm.sample(dask_geopandas.from_geopandas(points, npartitions=3))
    assert str(partitioned[0].message) == str(in_memory[0].message)
    assert_geodataframe_equal(sampled.compute(), expected, check_dtype=False)


@pytest.mark.parametrize("masked", [False, True])
def test_trawl_depths_match_rasterio(shared_data, masked):
    tows = pd.read_parquet(shared_data / "pcod.parquet")
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(tows.x, tows.y), crs=32609)
    with rasterio.open(shared_data / "qcs_depth.tif") as file:
        expected = np.ma.stack(list(file.sample(tows[["x", "y"]].to_numpy(), masked=True)))
    with (
        rioxarray.open_rasterio(shared_data / "qcs_depth.tif", masked=masked) as raster,
        pytest.warns(DataWarning, match="17 of 2,143 points"),
    ):
        sampled = raster.cfstm.sample(points)
    np.testing.assert_array_equal(sampled["depth"], expected.filled(np.nan)[:, 0])
