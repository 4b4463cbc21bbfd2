import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from made_up_maps import in_degrees, random_maps, with_terms
from numpy.testing import assert_array_equal

from xcfstm import InputError
from xcfstm.writers.netcdf import to_netcdf


def test_netcdf4_and_gdal_read_the_file(tmp_path):
    maps = random_maps(2, 300, 270, chunks=(100, 170))
    path = to_netcdf(maps, str(tmp_path / "new" / "maps.nc"))
    assert path == tmp_path / "new" / "maps.nc"
    with netCDF4.Dataset(path) as file:
        assert (file.xcfstm_format, file.summary) == (2, maps.attrs["summary"])
        assert_array_equal(file["component"][:].filled(np.nan), maps.component)
        assert file["sd"].filters()["zlib"]
        assert file["sd"].chunking() == [1, 256, 256]
        dates = netCDF4.num2date(file["time"][:], file["time"].units, file["time"].calendar)
        assert [date.isoformat()[:10] for date in dates] == ["2000-01-01", "2001-01-01"]
    with rasterio.open(f"netcdf:{path}:prediction") as file:
        assert file.crs.to_epsg() == 32617
        assert file.bounds == (300_000, 4_570_000, 327_000, 4_600_000)
        assert_array_equal(file.read(), maps.prediction)


def test_terms_are_counted_and_named(tmp_path):
    maps = with_terms(random_maps(), ["np.log(area)", "soil[T.砂]"])
    reopened = xr.load_dataset(to_netcdf(maps, tmp_path / "maps.nc"))
    assert reopened.term.values.tolist() == [0, 1]
    assert reopened.coefficient.term_name.values.tolist() == ["np.log(area)", "soil[T.砂]"]
    assert_array_equal(reopened.coefficient, maps.coefficient)
    xr.testing.assert_equal(xr.load_dataset(to_netcdf(reopened, tmp_path / "copy.nc")), reopened)


def test_the_steps_of_a_small_grid_share_tiles(tmp_path):
    maps = random_maps(50, 100, 90, n_scales=0).chunk(time=12)
    with netCDF4.Dataset(to_netcdf(maps, tmp_path / "maps.nc")) as file:
        assert file["sd"].chunking() == [24, 100, 90]
        assert_array_equal(file["sd"][:].filled(np.nan), maps.sd)


def test_a_name_that_netcdf_normalises(tmp_path):
    array = random_maps().sd.rename("he\u0301te")
    assert_array_equal(xr.load_dataset(to_netcdf(array, tmp_path / "maps.nc"))["h\u00e9te"], array)


def test_h5py_and_netcdf4_work_in_either_order_of_import(tmp_path):
    """Their wheels each bring a copy of HDF5."""
    code = (
        "import {}, {}, xarray, xcfstm\n"
        "maps = xarray.open_dataset('maps.nc', chunks={{}})\n"
        "assert xarray.load_dataset(maps.cfstm.to_netcdf('copy.nc')).equals(maps)"
    )
    to_netcdf(random_maps(), tmp_path / "maps.nc")
    for order in (["h5py", "netCDF4"], ["netCDF4", "h5py"]):
        subprocess.run([sys.executable, "-c", code.format(*order)], cwd=tmp_path, check=True)


@pytest.mark.parametrize("degrees", [False, True])
def test_the_file_passes_the_cf_check(tmp_path, degrees):
    runner = pytest.importorskip("compliance_checker.runner")
    maps = (
        in_degrees(random_maps(), 10, 50, 0.1) if degrees else with_terms(random_maps(), ["a", "b"])
    )
    path, report = to_netcdf(maps, tmp_path / "maps.nc"), tmp_path / "report.txt"
    runner.CheckSuite().load_all_available_checkers()
    passed, crashed = runner.ComplianceChecker.run_checker(
        str(path), ["cf:1.11"], 0, "strict", output_filename=str(report)
    )
    assert passed, report.read_text()
    assert not crashed


def test_a_file_can_be_rewritten_from_itself(tmp_path):
    maps = random_maps()
    path = to_netcdf(maps, tmp_path / "maps.nc")
    for chunks in (None, {"time": 1}):
        with xr.open_dataset(path, chunks=chunks, decode_coords="all") as reopened:
            to_netcdf(reopened, path)
    xr.testing.assert_equal(xr.load_dataset(path), maps)


def test_old_packing_does_not_corrupt_values(tmp_path):
    maps = random_maps()
    maps["prediction"] = maps.prediction * 1e6
    maps.prediction.encoding = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -1}
    maps["depth"] = (("y", "x"), np.tile(np.int16([-9999, 30]), (20, 15)))
    maps.depth.attrs = {"_FillValue": -9999, "scale_factor": 0.5}
    reopened = xr.load_dataset(to_netcdf(maps, tmp_path / "maps.nc"))
    assert_array_equal(reopened.prediction, maps.prediction)
    assert_array_equal(reopened.depth[0, :2], [np.nan, 15])


def test_any_attrs_are_stored(tmp_path):
    maps = random_maps().assign_attrs(
        {"a/b": True, "none": None, "path": Path("p"), "day": pd.Timestamp("2020-01-02")},
        nested={"µg": [1, 2]},
        terms=["Intercept", "標高"],
        estimates=[0.5, 2],
    )
    attrs = xr.load_dataset(to_netcdf(maps, tmp_path / "maps.nc")).attrs
    assert (attrs["a_b"], attrs["path"], attrs["day"]) == ("true", "p", "2020-01-02 00:00:00")
    assert (attrs["nested"], attrs["terms"]) == ('{"µg": [1, 2]}', ["Intercept", "標高"])
    assert_array_equal(attrs["estimates"], [0.5, 2])
    assert "none" not in attrs


def test_bad_input_is_explained(tmp_path):
    maps = random_maps()
    for bad, cause in [
        (maps.rename(sd="µg/m3"), "cannot hold a variable named 'µg/m3'"),
        (maps.sd.rename(None), "has no name"),
        (maps.drop_vars("spatial_ref"), "no CRS"),
        (maps.sel(y=slice(0, 1e7)), "no cells along 'y'"),
    ]:
        with pytest.raises(InputError, match=cause):
            to_netcdf(bad, tmp_path / "maps.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("dtype", "columns", "gdal_needs_it"),
    [("float64", slice(None), False), ("float32", slice(None), True), ("float64", [9], True)],
)
def test_gdal_is_given_the_geotransform_only_if_it_needs_it(
    tmp_path, dtype, columns, gdal_needs_it
):
    """GDAL 3.12.3 turns a map upside down if it has both that and even coordinates."""
    maps = random_maps(1, cell=10.3, n_scales=0)
    maps = maps.assign_coords(x=maps.x.astype(dtype), y=maps.y.astype(dtype)).isel(x=columns)
    path = maps.cfstm.to_netcdf(tmp_path / "m.nc")
    with rasterio.open(f"NETCDF:{path}:sd") as file:
        assert_array_equal(file.read(), maps.sd)
        assert file.res == pytest.approx((10.3, 10.3), rel=5e-3)
        assert file.bounds.top == pytest.approx(4_600_000, abs=0.5)
    with xr.open_dataset(path, decode_coords="all") as reopened:
        assert (" " in reopened.spatial_ref.attrs["GeoTransform"]) == gdal_needs_it
        one_cell = reopened.isel(x=[0], y=[0])
        assert one_cell.rio.resolution() == pytest.approx((10.3, -10.3), rel=5e-3)
