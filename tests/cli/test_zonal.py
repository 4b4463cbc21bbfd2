import io

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from made_up_draws import with_draws, with_support
from made_up_maps import random_maps
from numpy.testing import assert_allclose

from xcfstm.cli import main


@pytest.fixture
def maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    maps = with_support(with_draws(random_maps().drop_dims("scale"), per_chunk=40)).compute()
    maps.cfstm.to_netcdf("maps.nc")
    return maps


def test_an_index_by_area_is_written_as_csv(maps, tmp_path):
    shapes = [shapely.box(x, 4_598_000, x + 700, 4_599_000) for x in (300_000, 301_000, 302_000)]
    wards = gpd.GeoDataFrame({"区": ["港", "a, b", "港"]}, geometry=shapes, crs=32617)
    wards.to_file("wards.gpkg")
    command = "zonal maps.nc --polygons wards.gpkg --by 区 --base 2001 --out index.csv".split()  # noqa: SIM905
    assert main(command) == 0
    written = pd.read_csv("index.csv", index_col=0, parse_dates=["time"])
    expected = maps.cfstm.zonal(wards, by="区", base=2001)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)

    (tmp_path / "index.csv").write_text("earlier")
    assert (main(command), (tmp_path / "index.csv").read_text()) == (2, "earlier")
    assert main([*command, "--overwrite"]) == 0


def test_totals_of_a_zarr_store_go_to_standard_output(maps, capsys):
    pytest.importorskip("zarr")
    maps[["prediction"]].cfstm.to_zarr("maps.zarr")
    assert main(["zonal", "maps.zarr", "--total-per", "cell"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(table.columns) == ["polygon", "time", "prediction", "coverage"]
    assert_allclose(table.prediction, maps.prediction.sum(["y", "x"]), 1e-6)


def test_bad_input_is_explained_in_flags(maps, capsys):
    for arguments, cause in [
        ("none.nc", "There is no file"),
        (".", "cannot be read as a NetCDF file"),
        ("maps.nc --by name", "Give --polygons too"),
        ("maps.nc --base 1990", "such as --base 2000-01-01"),
        ("maps.nc --total-per acre", "--total-per acre is not a unit"),
        ("maps.nc --out maps.nc --overwrite", "is an input"),
    ]:
        assert main(["zonal", *arguments.split()]) == 2
        assert cause in capsys.readouterr().err


def test_a_base_that_holds_several_steps_is_cured_by_flags(maps, capsys):
    quarters = pd.date_range("2014", periods=maps.sizes["time"], freq="QS")
    maps.assign_coords(time=("time", quarters, {"frequency": "Q"})).cfstm.to_netcdf("quarters.nc")
    assert main(["zonal", "quarters.nc", "--base", "2014"]) == 2
    assert capsys.readouterr().err.endswith(
        "such as --base 2014-01-01. To use the whole period, give --base 2014..2014.\n"
    )
    assert main(["zonal", "quarters.nc", "--base", "2014..2014"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table["index"], 100 * table.prediction / table.prediction[:4].mean(), 1e-6)


@pytest.mark.parametrize("weights", ["homes", "homes.tif"])
def test_weights_are_a_variable_or_a_raster(maps, weights, capsys):
    homes = ((maps.x - 300_000) * (4_600_000 - maps.y)).T.rio.write_crs(32617)
    homes.rio.to_raster("homes.tif")
    maps.assign(homes=homes).cfstm.to_netcdf("maps.nc")
    assert main(["zonal", "maps.nc", "--weights", weights, "--geometric"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = np.exp(np.log(maps.prediction).weighted(homes).mean(["y", "x"]))
    assert_allclose(table.prediction, expected, 1e-5)
