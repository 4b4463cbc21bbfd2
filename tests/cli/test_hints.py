"""The command's hints name flags, and following them works."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_grids import CRS, blank_grid, stations
from numpy.testing import assert_allclose

from xcfstm.cli import main

MAP = f"map points.csv --crs {CRS} --resolution 10000 --no-components --overwrite"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda command: (main(shlex.split(command)), capsys.readouterr().err)


@pytest.mark.parametrize("mark", ".,")
def test_dropping_all_that_is_no_number_leaves_numbers(run, mark):
    points = stations(30)
    table = points.get_coordinates().round().astype(int).assign(year=points.time)
    table["z"] = points.z.map("{:.1f}".format)
    table[3:].to_csv("points.csv", sep=";", index=False)
    assert run(f"{MAP} --formula z~1 --out clean.nc")[0] == 0

    table.loc[:2, "z"] = ["<2.0", "lost", "-999.0"]
    table["z"] = table["z"].str.replace(".", mark)
    table.to_csv("points.csv", sep=";", index=False)
    command = f"{MAP} --formula z~1 --out maps.nc --drop z=-999"
    status, errors = run(command)
    flags = errors.rpartition("leave out their rows with ")[2]
    assert (status, flags) == (2, f"--drop 'z=<2{mark}0' --drop z=lost\n")
    assert "points[" not in errors

    status, errors = run(f"{command} {flags}")
    assert status == 0
    assert errors.count("Left out 1 row") == len(errors.splitlines()) == 3
    assert_allclose(xr.load_dataset("maps.nc").prediction, xr.load_dataset("clean.nc").prediction)


def test_a_monthly_raster_under_a_daily_model_is_cured_by_a_flag(run):
    points = stations(30)
    days = pd.Timestamp("2005") + pd.to_timedelta(np.arange(len(points)) % 90, "D")
    points.get_coordinates().assign(date=days, z=points.z).to_csv("points.csv", index=False)
    grid = blank_grid()
    raster = xr.DataArray([0.0, 2, 1], dims="band") * xr.ones_like(grid.y * grid.x)
    raster.attrs = {"long_name": ("2005-01", "2005-02", "2005-03")}
    raster.rio.write_crs(CRS).rio.to_raster("c.tif")

    command = f"{MAP} --formula z~c --covariate c=c.tif --out maps.nc"
    warning = next(line for line in run(command)[1].splitlines() if "shows one step" in line)
    assert warning.endswith("To map whole periods, fit with --freq M.")
    status, errors = run(f"{command} --freq M")
    assert status == 0
    assert "shows one step" not in errors


@pytest.mark.parametrize("spell_time", ["{}", "{}-06-15"])
def test_a_constant_year_is_cured_in_the_formula(run, spell_time):
    points = stations(30)
    year = 2001 + np.arange(len(points)) % 3
    table = points.get_coordinates().assign(year=year, z=points.z + 10 * year)
    table.assign(when=list(map(spell_time.format, year))).to_csv("points.csv", index=False)
    command = f"{MAP} --time when --out maps.nc"
    errors = run(f"{command} --formula z~C(year) --covariate year=2001")[1]
    term = errors.partition("write ")[2].removesuffix(" for it in the formula.\n")
    assert run(f"{command} --formula z~C({term})") == (0, "")
    means = xr.load_dataset("maps.nc").prediction.mean(["y", "x"])
    assert_allclose(np.diff(means), 10, atol=2)


def test_a_missing_offset_is_cured_by_a_flag(run):
    points = stations(30)
    table = points.get_coordinates().assign(year=points.time, z=points.z, la=1.0)
    table.to_csv("points.csv", index=False)
    command = f"{MAP} --formula z~1 --offset la --out maps.nc"
    flag = run(command)[1].partition("per unit of effort: ")[2]
    assert flag == "--covariate la=0\n"
    assert run(f"{command} {flag}")[0] == 0


@pytest.mark.parametrize(
    ("cells", "said"), [(["n.d.", "1.5", "2.5"], "stays text"), (["1 kg", "2 kg", "3 kg"], "unit")]
)
def test_only_the_columns_in_use_are_warned_of(run, cells, said):
    points = stations(30)
    table = points.get_coordinates().assign(year=points.time, z=points.z)
    table.assign(load=np.resize(cells, len(table))).to_csv("points.csv", index=False)
    assert run(f"{MAP} --formula z~1 --out maps.nc") == (0, "")
    assert said in run(f"{MAP} --formula z~load --out maps.nc")[1]
    assert said in run(f"{MAP} --formula z~1 --weights load --out maps.nc")[1]
