import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from made_up_maps import failing, in_degrees, random_maps
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.outputs.analysis import at, change, group_scales
from xcfstm.outputs.geotiff import to_geotiff
from xcfstm.outputs.netcdf import to_netcdf


def never(*args, **kwargs):
    raise AssertionError("computed too early")


def points(x, y, crs=32617, index=None):
    return gpd.GeoSeries(shapely.points(x, y), index=index, crs=crs)


def with_times(times, frequency):
    attrs = {"frequency": frequency} if frequency else {}
    return random_maps(len(times)).assign_coords(time=("time", times, attrs))


@pytest.fixture(params=["fresh", "reopened"])
def stored(request, tmp_path):
    if request.param == "fresh":
        return lambda maps: maps
    return lambda maps: xr.open_dataset(to_netcdf(maps, tmp_path / "maps.nc"))


def test_change_is_a_lazy_map_in_percent(stored, tmp_path):
    maps = stored(random_maps(6))
    with dask.config.set(scheduler=never):
        result = change(maps, periods=2)
    assert (result.name, result.dims, result.dtype) == ("change", ("time", "y", "x"), "float32")
    assert result.attrs["long_name"] == "Change in price over 2 years"
    assert result.chunks[0] == (1,) * 6
    expected = 100 * (maps.prediction / maps.prediction.shift(time=2) - 1)
    assert_allclose(result, expected, atol=1e-4)
    with rasterio.open(to_geotiff(result, tmp_path)[0]) as file:
        assert (file.crs.to_epsg(), file.units[0]) == (32617, "%")


def test_one_step_of_change_computes_only_its_two_steps():
    maps = failing(random_maps(6), AssertionError)
    assert np.isfinite(change(maps, 2, "sd")[4, -1, -1].values)


@pytest.mark.parametrize("base", [np.e, 10, 2])
def test_change_undoes_a_log_in_the_formula(stored, base):
    maps = random_maps()
    logged = maps.assign(prediction=np.log(maps.prediction) / np.log(base))
    logged.attrs |= {"response_log_base": base, "response": "np.log(price)"}
    result = change(stored(logged))
    assert_allclose(result, change(maps), atol=1e-3)
    assert result.attrs["long_name"] == "Change in price over 1 year"


def test_change_warns_of_a_transform_that_it_cannot_undo():
    with pytest.warns(DataWarning, match=r"np.sqrt\(price\), so the percentages"):
        change(random_maps().assign_attrs(response="np.sqrt(price)"))


@pytest.mark.parametrize(
    ("times", "frequency", "earlier"),
    [
        (pd.to_datetime(["2003", "2000", "2002", "2006"]), "Y", [1, None, None, 0]),
        (pd.to_datetime(["2000-01-31", "2000-04-01", "2000-10-15"]), "M", [None, 0, None]),
        (pd.to_datetime(["2000-02-27", "2000-03-01", "2000-03-02"]), "D", [None, 0, None]),
        (pd.to_datetime(["2000-02", "2000-08", "2003-03", "2003-09"]), "Y", [None, None, 0, 1]),
        (pd.to_datetime(["2000-07", "2003-07", "2006-07"]), "2", [None, None, 0]),
        ([2006, 2000, 2003], "2Y", [1, None, None]),
        ([2000, 2003, 2006, 2900], "1", [None, 0, 1, None]),
        (2000 + np.array([1, 4, 601, 604]) / 12, "0.0833333333333", [None, 0, None, 2]),
        (
            xr.date_range("2001-01-30", periods=4, freq="30D", calendar="360_day"),
            "M",
            [None] * 3 + [0],
        ),
        ([0, 5, 15, 20], None, [None, None, 0, 1]),
    ],
)
def test_change_counts_steps_not_positions(times, frequency, earlier):
    maps = with_times(times, frequency)
    values = maps.prediction.values[:, -1, -1]
    expected = [
        np.nan if j is None else 100 * (values[i] / values[j] - 1) for i, j in enumerate(earlier)
    ]
    assert_allclose(change(maps, 3)[:, -1, -1], expected, atol=1e-4)


def test_change_from_zero_is_missing():
    maps = random_maps(2)
    maps["prediction"] = maps.prediction.where(maps.time.dt.year > 2000, 0)
    assert change(maps).isnull().all()


def test_at_reads_the_cells_that_rasterio_does(stored, tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(300_000, 303_000, 40), rng.uniform(4_598_000, 4_600_000, 40)
    places = points(x, y, index=[f"p{i}" for i in range(40)]).to_crs(4326)
    maps = stored(random_maps(chunks=(8, 16)).isel(y=slice(None, None, -1)))
    with dask.config.set(scheduler=never):
        series = at(maps, places)
    assert series.component.dims == ("scale", "time", "point")
    assert series.sd.chunks
    assert list(series.point.values) == list(places.index)
    with rasterio.open(to_geotiff(maps, tmp_path, "sd")[0]) as file:
        assert_array_equal(series.sd.T, list(file.sample(zip(x, y, strict=True))))


def test_at_gives_nan_outside_the_grid():
    maps = random_maps()
    places = points([302_999, 303_001, 302_000], [4_598_001] * 3, index=[7, 8, 9])
    places[9] = None
    with pytest.warns(DataWarning, match=r"2 of 3 points .* \(the first is 8\)"):
        series = at(maps, places)
    assert_array_equal(series.prediction.sel(point=7), maps.prediction[:, -1, -1])
    assert series.prediction.sel(point=[8, 9]).isnull().all()
    assert_array_equal(series.x, [302_950, np.nan, np.nan])


def test_at_takes_either_longitude_convention():
    maps = in_degrees(random_maps(), 170, 0, 1)
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])
    series = at(maps, points([-170.5, 189.5], [-9.5, -9.5], 4326, index))
    assert_array_equal(series.sd.T, [maps.sd.sel(lon=189.5, lat=-9.5)] * 2)


def test_groups_sum_the_scales_at_or_above_each_threshold(stored):
    maps = stored(random_maps(n_scales=5))  # Infinite, then 20, 10, 5 and 2.5 km.
    with dask.config.set(scheduler=never):
        grouped = group_scales(maps, [10_000, 8_000, 3_000])
    parts = maps.component.values
    assert_allclose(grouped.component, [parts[:3].sum(0), 0 * parts[0], *parts[3:]], rtol=1e-6)
    assert_array_equal(grouped.bandwidth_min, [10_000, 8_000, 3_000, 0])
    assert_array_equal(grouped.bandwidth_max, [np.inf, 10_000, 8_000, 3_000])
    assert "bandwidth" not in grouped.coords
    assert (grouped.component.dtype, grouped.component.rio.crs.to_epsg()) == ("float32", 32617)
    xr.testing.assert_identical(grouped.prediction, maps.prediction)

    merged = group_scales(grouped, [3_000]).component
    assert_allclose(merged, [parts[:4].sum(0), parts[4]], rtol=1e-6)
    with pytest.raises(InputError, match="already grouped"):
        group_scales(grouped, [4_000])


def test_groups_of_no_scales_are_zero_inside_the_mask():
    maps = random_maps(n_scales=0)
    assert_array_equal(group_scales(maps, [500]).component, [0 * maps.prediction] * 2)


def test_bad_input_is_explained():
    maps = random_maps()
    for function, arguments, cause in [
        (change, (maps, 4), "No two times are 4 steps apart"),
        (change, (maps, 0), "1 or more"),
        (change, (maps, 1.5), "whole number"),
        (change, (maps.isel(time=0), 1), "no times along a dimension"),
        (change, (maps, 1, "price"), "no map named 'price'"),
        (at, (maps, points([0], [0])), "No point lies on the maps"),
        (at, (maps, points([0], [0], None)), "no CRS"),
        (at, (maps, [(0, 0)]), "must be a GeoDataFrame"),
        (group_scales, (maps.drop_dims("scale"), [100]), "components=True"),
        (group_scales, (maps, [-5]), "metres"),
    ]:
        with pytest.raises(InputError, match=cause):
            function(*arguments)
