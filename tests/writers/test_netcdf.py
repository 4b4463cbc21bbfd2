from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from made_up_maps import in_degrees, random_maps
from numpy.testing import assert_array_equal

from xcfstm import InputError
from xcfstm.outputs.netcdf import to_netcdf


def test_netcdf4_and_gdal_read_the_file(tmp_path):
    maps = random_maps(2, 300, 270, chunks=(100, 170))
    path = to_netcdf(maps, str(tmp_path / "new" / "maps.nc"))
    assert path == tmp_path / "new" / "maps.nc"
    with netCDF4.Dataset(path) as file:
        assert (file.xcfstm_format, file.summary) == (1, maps.attrs["summary"])
        assert_array_equal(file["component"][:].filled(np.nan), maps.component)
        assert file["sd"].filters()["zlib"]
        assert file["sd"].chunking() == [1, 256, 256]
        dates = netCDF4.num2date(file["time"][:], file["time"].units, file["time"].calendar)
        assert [date.isoformat()[:10] for date in dates] == ["2000-01-01", "2001-01-01"]
    with rasterio.open(f"netcdf:{path}:prediction") as file:
        assert file.crs.to_epsg() == 32617
        assert file.bounds == (300_000, 4_570_000, 327_000, 4_600_000)
        assert_array_equal(file.read(), maps.prediction)


@pytest.mark.parametrize("degrees", [False, True])
def test_the_file_passes_the_cf_check(tmp_path, degrees):
    runner = pytest.importorskip("compliance_checker.runner")
    maps = in_degrees(random_maps(), 10, 50, 0.1) if degrees else random_maps()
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
