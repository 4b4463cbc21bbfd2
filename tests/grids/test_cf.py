import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from made_up_maps import random_maps

from xcfstm.grids.cf import georeference

TRANSFORM = Affine(100, 0, 300_000, 0, -100, 4_600_000)


def test_xarray_and_rioxarray_write_the_maps_unaided(tmp_path):
    maps = random_maps()
    with xr.set_options(keep_attrs=True):  # The default in newer xarray.
        doubled = maps * 2
    doubled.to_netcdf(tmp_path / "plain.nc", encoding={"sd": {"zlib": True}})
    maps.prediction.rio.to_raster(tmp_path / "plain.tif")
    for name in (f"netcdf:{tmp_path / 'plain.nc'}:sd", tmp_path / "plain.tif"):
        with rasterio.open(name) as file:
            assert (file.crs.to_epsg(), file.transform) == (32617, TRANSFORM)
    with netCDF4.Dataset(tmp_path / "plain.nc") as file:
        assert not any("_FillValue" in file[name].ncattrs() for name in ("x", "y", "time"))


def test_the_crs_survives_arithmetic_with_the_users_grid():
    grid = random_maps().sd.isel(time=0, drop=True)
    grid = grid.assign_coords(spatial_ref=grid.spatial_ref.copy(data=np.int64(32617)))
    maps = georeference(random_maps().assign_coords(spatial_ref=grid.spatial_ref), 32617)
    assert (maps.prediction * grid).rio.crs.to_epsg() == 32617


def test_the_input_is_unchanged_and_old_mappings_go():
    before = random_maps().rename(spatial_ref="crs").rio.write_crs(32617, grid_mapping_name="crs")
    copy = before.copy(deep=True)
    after = georeference(before, 2263)
    xr.testing.assert_identical(before, copy)
    assert before.sd.encoding == copy.sd.encoding
    assert "crs" not in after.variables
    assert after.rio.crs.to_epsg() == 2263
    assert after.x.attrs["units"].startswith("0.3048006")


def test_axes_of_any_name_are_marked():
    maps = georeference(random_maps().rename(x="easting", y="northing"), 32617)
    assert (maps.rio.x_dim, maps.rio.y_dim) == ("easting", "northing")


def test_the_stored_transform_follows_a_strided_slice():
    maps = georeference(random_maps().isel(x=slice(None, None, 2), y=[3]), 32617)
    stored = Affine.from_gdal(*map(float, maps.spatial_ref.attrs["GeoTransform"].split()))
    assert tuple(stored) == pytest.approx(tuple(Affine(200, 0, 299_950, 0, -100, 4_599_700)))
