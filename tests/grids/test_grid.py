"""Grids as people have them give the same maps as a clean one, or a clear error before the fit."""

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr
from made_up_grids import (
    CRS,
    SIDE,
    SOUTH,
    WEST,
    YEARS,
    blank_grid,
    cells_as_points,
    full_grid,
    refuse_to_compute,
    stations,
)
from numpy.testing import assert_allclose, assert_array_equal

import xcfstm
from xcfstm import DataWarning, InputError
from xcfstm.grids.grid import grid_crs, spatial_dims
from xcfstm.grids.variables import is_on_disk

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(stations(), "z ~ np.log(height)")


@pytest.fixture(scope="module")
def soil_model():
    return xcfstm.fit(stations(), "z ~ soil")


@pytest.fixture
def height():
    """Whole metres, with one cell missing."""
    height = full_grid().height.round()
    height[2, 3] = np.nan
    return height


@pytest.fixture
def no_fit(monkeypatch):
    def fit(*args, **kwargs):
        raise AssertionError("the fit began")

    monkeypatch.setattr("xcfstm._fit.fit_parts", fit)


def predicted(grid, model):
    return grid.cfstm.predict(model).prediction.values


def test_axes_are_found_by_name_or_by_attributes():
    assert spatial_dims(xr.Dataset(coords={"Longitude": [1], "LAT": [1]})) == ("LAT", "Longitude")
    coords = {"i": ("i", [1], {"axis": "X"}), "j": ("j", [1], {"standard_name": "latitude"})}
    assert spatial_dims(xr.Dataset(coords=coords)) == ("j", "i")


def test_crs_is_found_in_an_unlinked_variable_and_assumed_only_for_lat_and_lon():
    assert grid_crs(blank_grid().rename(spatial_ref="lambert")).to_epsg() == 32632
    assert grid_crs(xr.Dataset(coords={"lat": [1], "lon": [2]})).to_epsg() == 4326
    with pytest.raises(InputError, match=r"no CRS.*write_crs"):
        grid_crs(xr.Dataset(coords={"y": [1], "x": [2]}))


@pytest.mark.parametrize(
    "read",
    [
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, masked=True),
        lambda path: rioxarray.open_rasterio(path, mask_and_scale=True),
        lambda path: rioxarray.open_rasterio(path, chunks=7).squeeze(),
        lambda path: xr.open_dataset(path, engine="rasterio"),
    ],
)
def test_a_packed_geotiff_with_nodata_however_it_is_opened(read, height, model, tmp_path):
    packed = ((height - 100) * 2).fillna(-9999).astype("int16")
    packed.attrs = {"_FillValue": -9999, "scale_factor": 0.5, "add_offset": 100.0}
    packed.rename("height").rio.to_raster(tmp_path / "height.tif")
    with read(tmp_path / "height.tif") as raster:
        maps = raster.cfstm.predict(model)
        assert maps.prediction.dims == ("time", "y", "x")
        assert "band" not in maps.coords
        assert_allclose(maps.prediction, predicted(height, model), rtol=1e-6)
        assert np.isnan(maps.prediction[:, 2, 3]).all()


def test_bands_are_known_by_their_descriptions(height, model, tmp_path):
    xr.Dataset({"slope": height * 0, "height": height}).rio.to_raster(tmp_path / "two.tif")
    with rioxarray.open_rasterio(tmp_path / "two.tif") as raster:
        for grid in (raster, raster.sel(band=2)):
            assert_allclose(predicted(grid, model), predicted(height, model), rtol=1e-6)
        with pytest.raises(InputError, match=r"needs 'height'.*only 'slope'.*to_dataset"):
            raster.sel(band=1).cfstm.predict(model)


@pytest.mark.parametrize("options", [{}, {"decode_coords": "all"}, {"mask_and_scale": False}])
def test_a_netcdf_file_however_it_is_opened(options, height, model, tmp_path):
    encoding = {"height": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    height.to_dataset().rio.write_crs(CRS).to_netcdf(tmp_path / "grid.nc", encoding=encoding)
    with xr.open_dataset(tmp_path / "grid.nc", **options) as grid:
        assert_array_equal(predicted(grid, model), predicted(height, model))


def test_an_odc_grid_keeps_its_geobox(height, model):
    odc = pytest.importorskip("odc.geo.xr")
    box = height.odc.geobox
    grid = odc.wrap_xr(height.fillna(-1).values.astype(">i2"), box, nodata=-1).rename("height")
    maps = grid.cfstm.predict(model)
    assert_allclose(maps.prediction, predicted(height, model), rtol=1e-6)
    assert (maps.prediction - grid).odc.crs == box.crs


def test_geocube_categories_are_read_as_their_labels(soil_model):
    core = pytest.importorskip("geocube.api.core")
    strips = [shapely.box(WEST + x, SOUTH, WEST + x + 8000, SOUTH + SIDE) for x in (0, 16_000)]
    areas = gpd.GeoDataFrame({"soil": ["sand", "clay"]}, geometry=strips, crs=CRS)
    grid = core.make_geocube(
        areas, resolution=(-8000, 8000), categorical_enums={"soil": ["clay", "sand"]}
    )
    labels = xr.Dataset({"soil": ("x", ["sand", None, "clay"])}, {"y": grid.y, "x": grid.x})
    assert_array_equal(predicted(grid, soil_model), predicted(labels, soil_model))


def test_names_order_and_direction_of_dimensions_are_the_grid_s_own(model):
    lon, lat = np.linspace(8.8, 9.2, 9), np.linspace(49.7, 50, 7)
    heights = np.random.default_rng(0).uniform(200, 400, (9, 7))
    grid = xr.Dataset({"height": (("lon", "lat"), heights)}, {"lon": lon, "lat": lat})
    maps = grid.cfstm.predict(model)
    assert maps.prediction.dims == ("time", "lat", "lon")
    assert (maps.prediction * grid.height).rio.crs.to_epsg() == 4326
    cells = grid.rename(lon="x", lat="y").assign_coords(time=YEARS).rio.write_crs(4326)
    expected = model.predict(cells_as_points(cells))["prediction"]
    assert_allclose(maps.prediction.values.ravel(), expected, rtol=1e-3)


def test_latitude_beside_a_projected_grid_is_kept_and_can_be_a_covariate(tmp_path):
    grid = blank_grid()
    grid.coords["lat"] = 49.65 + (grid.y - SOUTH) / 111_200 + 0 * grid.x
    maps = grid.cfstm.fit(stations(), "z ~ lat")
    assert_allclose(
        np.corrcoef(maps.fixed[0].values.ravel(), grid.lat.values.ravel()) ** 2, 1, 1e-4
    )
    with xr.open_dataset(maps.cfstm.to_netcdf(tmp_path / "maps.nc")) as reopened:
        assert_array_equal(reopened.lat, grid.lat)


def test_results_combine_with_the_grid(height, model):
    grid = height.to_dataset().assign_coords(spatial_ref=height.spatial_ref.copy(data=32632))
    before = grid.copy(deep=True)
    maps = grid.cfstm.predict(model)
    xr.testing.assert_identical(grid, before)
    merged = xr.merge([grid, maps], compat="no_conflicts", join="exact")
    assert (merged.prediction / grid.height).rio.crs.to_epsg() == 32632


def test_a_class_raster_serves_as_a_category():
    points = stations()
    codes = {"clay": 1, "loam": 2, "sand": 7}
    grid = full_grid()[["soil"]]
    expected = grid.cfstm.fit(points.drop(columns="soil"), "z ~ soil").prediction
    grid["soil"] = grid.soil.copy(data=np.vectorize(codes.get)(grid.soil).astype("uint8"))
    grid["soil"].attrs["_FillValue"] = 255
    maps = grid.cfstm.fit(points.drop(columns="soil"), "z ~ C(soil)")
    assert_allclose(maps.prediction, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2004-07-01", "2001-12-31"]),
        pd.PeriodIndex(["2004", "2001"], freq="Y"),
        ["2004-03-01", "2001-03-01"],
        [2004.0, 2001.5],
        xr.date_range("2001-02-30", periods=2, freq="1080D", calendar="360_day")[::-1],
    ],
)
def test_grid_times_of_any_type_take_the_step_that_contains_them(times, height, model, tmp_path):
    maps = height.to_dataset().assign_coords(time=times).cfstm.predict(model, components=False)
    assert_array_equal(maps.prediction, predicted(height, model)[[3, 0]])
    maps.to_netcdf(tmp_path / "maps.nc")


def test_time_may_have_the_name_that_the_points_use():
    grid = full_grid()[["rain"]]
    points = stations().drop(columns="rain")
    expected = grid.cfstm.fit(points, "z ~ rain + time")
    renamed = points.rename(columns={"time": "survey"})
    maps = grid.rename(time="survey").cfstm.fit(renamed, "z ~ rain + survey", time="survey")
    xr.testing.assert_equal(maps.prediction, expected.prediction)


def test_times_far_from_the_data_are_warned_of(height, model):
    with pytest.warns(DataWarning, match="1,999 steps outside.*2001 to 2005"):
        height.to_dataset().assign_coords(time=[0, 1, 2]).cfstm.predict(model)


def test_an_unseen_level_is_nan_and_named(soil_model):
    grid = full_grid()[["soil"]]
    expected = predicted(grid, soil_model)
    expected[:, 0, :3] = np.nan
    grid["soil"][0, :3] = "peat"
    with pytest.warns(DataWarning, match=r"never saw \('peat'\) in 3 of 378 cells"):
        maps = grid.cfstm.predict(soil_model)
    assert "'peat'" in maps.attrs["summary"]
    assert_allclose(maps.prediction, expected, rtol=1e-6)
    assert maps.component[:, :, 0, :3].isnull().all()

    lazy = grid.chunk(y=5).cfstm.predict(soil_model)
    with pytest.warns(DataWarning, match="'peat'"):
        assert_allclose(lazy.prediction.compute(scheduler="sync"), expected, rtol=1e-6)


def test_a_log_of_zero_is_counted(height, model):
    height[5, 1:5] = 0
    with pytest.warns(DataWarning, match="in 4 cells, such as where 'height' is 0"):
        maps = height.cfstm.predict(model)
    assert_array_equal(maps.sd[0].isnull(), ~(height > 0))


@pytest.mark.parametrize("factor", [3.28, 0.001])
def test_covariates_far_outside_the_fitted_range_are_warned_of(factor, height, model):
    with pytest.warns(DataWarning, match="'height'.*far outside the fitted range") as caught:
        maps = (height * factor).cfstm.predict(model)
    assert maps.attrs["summary"].startswith(model.summary()[:300])
    assert "All checks passed" not in maps.attrs["summary"]
    assert str(caught[0].message) in " ".join(maps.attrs["summary"].split())


def test_one_far_cell_is_warned_of_only_if_it_is_absurd(height, model):
    height[0, 0] = 900
    height.cfstm.predict(model)
    height[0, 0] = 9999
    with pytest.warns(DataWarning, match=r"far outside.*in 1 of 377 cells"):
        height.cfstm.predict(model)


def test_masked_and_lazy_values_are_not_examined(height, model):
    height[0, 0] = 1e6
    height.to_dataset().assign(mask=height < 1000).cfstm.predict(model)
    with dask.config.set(scheduler=refuse_to_compute):
        height.chunk(5).to_dataset().assign(mask=height.chunk(4) > 0).cfstm.predict(model)


def relabel(points, crs):
    return points.set_crs(crs, allow_override=True)


def swap(points):
    return points.set_geometry(
        gpd.points_from_xy(points.geometry.y, points.geometry.x, crs=points.crs)
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda points: relabel(points.to_crs(4326), CRS), "degrees labelled as metre"),
        (lambda points: relabel(points, 4326), "really in"),
        (lambda points: relabel(points, 32633), "really in"),
        (lambda points: points.set_geometry(points.translate(0, 300_000)), "261 km from"),
        (swap, "swapped"),
        (lambda points: swap(points.to_crs(4326)), "swapped"),
    ],
)
def test_misplaced_points_stop_with_both_extents(spoil, cause, height, no_fit):
    points = spoil(stations())
    with pytest.raises(InputError, match=cause) as error:
        height.cfstm.fit(points, "z ~ height")
    assert error.match(r"points cover x \d.* and the grid x 480952 to 519048, y 5501111 to 5538889")
    with pytest.raises(InputError, match=cause):
        height.cfstm.sample(points)


def test_degrees_are_caught_on_a_grid_that_includes_its_origin(no_fit):
    metres = np.arange(0, 700_000, 50_000)
    britain = xr.Dataset(coords={"y": metres, "x": metres - 50_000}).rio.write_crs(27700)
    points = stations()
    points = points.set_geometry(points.to_crs(4326).translate(-10, 2))
    with pytest.raises(InputError, match="degrees labelled as metre"):
        britain.cfstm.fit(relabel(points, 27700), "z ~ 1")


def test_a_misplaced_grid_stops_a_prediction(height, model):
    degrees = height.rio.reproject(4326)
    for grid, cause in [
        (degrees.rio.write_crs(CRS), "grid's coordinates look like degrees"),
        (degrees.rename(x="y", y="x"), "swapped"),
        (height.rio.write_crs(32610), "really in"),
        (height.rio.write_crs(4326), "nowhere near"),
    ]:
        with pytest.raises(InputError, match=cause):
            grid.cfstm.predict(model)


def test_a_grid_beside_the_data_is_mapped(height, model):
    height = height.fillna(300)
    beside = height.assign_coords(x=height.x + 1.5 * SIDE)
    assert np.isfinite(predicted(beside, model)).all()
    assert np.isfinite(beside.cfstm.fit(stations(), "z ~ height").prediction).all()
    with pytest.warns(DataWarning, match="covariates alone"):
        assert np.isfinite(predicted(height.assign_coords(x=height.x + 6 * SIDE), model)).all()


@pytest.mark.parametrize(
    ("spoil", "keywords", "message"),
    [
        (lambda grid: grid.drop_vars("height"), {}, r"grid\['height'\] = <value>"),
        (lambda grid: grid.drop_vars("effort"), {"offset": "effort"}, "needs its offset 'effort'"),
        (lambda grid: grid.drop_vars("spatial_ref"), {}, "no CRS"),
        (lambda grid: grid.drop_vars("x"), {}, "'x' has no coordinates"),
        (lambda grid: grid.drop_vars("time"), {}, "'time' has no coordinates"),
        (lambda grid: grid.isel(x=0), {}, "two spatial dimensions"),
        (lambda grid: grid.sel(y=slice(SOUTH, SOUTH + SIDE)), {}, "no cells along 'y'"),
        (lambda grid: grid.isel(time=[]), {}, "0 times"),
        (lambda grid: grid.assign_coords(x=grid.x.shift(x=1)), {}, "1 missing"),
        (lambda grid: grid.assign_coords(time=list("abcde")), {}, "grid's times"),
        (lambda grid: grid.assign(height="high"), {}, "as numbers.*text"),
        (lambda grid: grid.assign(mask=grid.soil), {}, "'mask' must be true"),
        (lambda grid: grid.assign(height=grid.height.expand_dims(run=2)), {}, "along 'run'"),
        (lambda grid: grid.assign(height=grid.height.assign_attrs(scale_factor=2)), {}, "unpacked"),
        (lambda grid: grid.assign(height=grid.rain * 200), {"time": False}, "changes over time"),
        (lambda grid: grid, {"components": "all"}, "components must be"),
        (lambda grid: grid, {"components": [5000, -1]}, "above zero"),
        (lambda grid: grid, {"quantiles": [5, 95]}, "between 0 and 1"),
        (lambda grid: grid, {"chunks": {"lat": 5}}, "chunks must"),
        (lambda grid: grid, {"chunks": {"x": 0}}, "chunks must"),
        (lambda grid: grid, {"chunks": {"x": 2.5}}, "chunks must"),
        (lambda grid: blank_grid(500, 500).assign(height=300), {"chunks": 1}, "250,000 blocks"),
        (lambda grid: blank_grid(30_000, 30_000), {}, "limit of 400,000,000 cells"),
        (
            lambda grid: blank_grid(20_000, 20_000).assign_coords(time=np.arange(3000)),
            {},
            "limit of 1,000,000,000,000 values",
        ),
    ],
)
def test_faults_of_grid_and_arguments_stop_before_the_fit(spoil, keywords, message, no_fit):
    with pytest.raises(InputError, match=message):
        spoil(full_grid()).cfstm.fit(stations(), "z ~ height", **keywords)


def test_a_spline_that_cannot_reach_the_grid_stops_before_the_fit(height, no_fit):
    with pytest.raises(InputError, match=r"cannot use the grid's values.*bs"):
        (height + 50).cfstm.fit(stations(), "z ~ bs(height, df=4)")


def test_predict_needs_a_model(height):
    with pytest.raises(InputError, match=r"not GeoDataFrame.*grid\.cfstm\.fit"):
        height.cfstm.predict(stations())


def test_xarray_still_tells_whether_a_variable_has_been_read(tmp_path):
    xr.Dataset({"height": ("x", np.arange(3.0))}).to_netcdf(tmp_path / "height.nc")
    with xr.open_dataset(tmp_path / "height.nc") as opened:
        assert is_on_disk(opened.variables["height"])
        assert not is_on_disk(opened.load().variables["height"])
