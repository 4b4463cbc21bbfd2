"""Limits, interruptions and read-only installs, met through the public calls and the command."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from clean_input import GRID, POINTS, X, Y, assert_same, fit
from geopandas.testing import assert_geodataframe_equal
from made_up_grids import CRS, SOUTH, WEST, full_grid

import xcfstm
import xcfstm.writers.geotiff.write
import xcfstm.writers.netcdf
from xcfstm import InputError
from xcfstm.cli import main

MAP = ["map", "points.gpkg", "--formula", "z ~ height", "--grid", "dem.tif", "--no-components"]


def write_inputs(folder):
    POINTS.to_file(folder / "points.gpkg")
    GRID.height.rio.to_raster(folder / "dem.tif")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def square(side):
    axis = np.linspace(0, 40_000, side)
    return xr.Dataset(coords={"y": SOUTH + axis, "x": WEST + axis}).rio.write_crs(CRS)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: xcfstm.make_grid(POINTS, 0.01), "400,000,000 cells"),
        (lambda: fit(grid=square(20_001), formula="z ~ 1"), "400,000,000 cells"),
        (lambda: fit(freq=1e-5), "200,000"),
        (lambda: fit(grid=square(20_000), formula="z ~ 1", freq=1e-3), "1,000,000,000,000 values"),
        (lambda: fit(POINTS.assign(id=POINTS.index), GRID.assign(id=1), "z ~ C(id)"), "500"),
        (lambda: xcfstm.fit(POINTS.assign(a=X, b=Y), "z ~ C(a):C(b)"), "500"),
    ],
)
def test_what_passes_a_limit_is_refused_before_the_fit(monkeypatch, call, limit):
    monkeypatch.setattr("xcfstm._fit.fit_parts", lambda *_: pytest.fail("the fit began"))
    with pytest.raises(InputError, match=f"limit (is|of) {limit}"):
        call()


@pytest.mark.filterwarnings("ignore::xcfstm.DataWarning")
def test_inputs_are_never_modified(tmp_path):
    points = POINTS.drop(columns="height").to_crs(4326).sample(frac=1, random_state=0)
    points = points.assign(time=points.time.astype(str), w=points.rain).set_index("index")
    points.iloc[0, points.columns.get_loc("z")] = np.nan
    grid = full_grid().isel(y=slice(None, None, -1))
    grid["height"] = grid.height.where(grid.x > WEST + 2000, -9999).assign_attrs(_FillValue=-9999)
    points_before, grid_before = points.copy(deep=True), grid.copy(deep=True)

    options = {"family": "lognormal", "offset": "effort", "weights": "w"}
    maps = grid.cfstm.fit(points, "z ~ scale(height) + soil + rain", quantiles=[0.1], **options)
    maps_before = maps.copy(deep=True)
    for write in (maps.cfstm.to_netcdf, maps.cfstm.to_geotiff, maps.cfstm.to_zarr):
        write(tmp_path / write.__name__)
    xcfstm.fit(grid.cfstm.sample(points), "z ~ rain", **options).predict(points)
    xcfstm.make_grid(points, 2000)

    assert_geodataframe_equal(points, points_before)
    for after, before in ((grid, grid_before), (maps, maps_before)):
        xr.testing.assert_identical(after, before)
        assert all(after[name].encoding == before[name].encoding for name in before.variables)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    ("out", "ending"), [("maps.nc", "SIGINT"), ("maps.nc", "SIGTERM"), ("maps", "SIGTERM")]
)
def test_a_command_stopped_while_writing_leaves_the_earlier_maps(
    tmp_path, monkeypatch, out, ending
):
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    command = [*MAP, "--out", out, "--overwrite"]
    assert main(command) == 0
    before = contents(tmp_path)
    writer = xcfstm.writers.netcdf if out.endswith(".nc") else xcfstm.writers.geotiff.write
    stream = writer.stream

    def stopped_after_a_block(maps, write, *rest):
        def write_and_stop(*block):
            write(*block)
            assert callable(signal.getsignal(signal.Signals[ending]))  # Else pytest would end.
            signal.raise_signal(signal.Signals[ending])

        stream(maps, write_and_stop, *rest)

    monkeypatch.setattr(writer, "stream", stopped_after_a_block)
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)  # Jobs may ignore it.
    try:
        assert main([*command, "--seed", "1"]) == 130
    finally:
        signal.signal(signal.SIGINT, interrupt)
    assert contents(tmp_path) == before
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_an_install_that_can_cache_nowhere_makes_maps(tmp_path):
    """Files stand where the caches' folders would, since permissions do not bind root."""
    ignore = shutil.ignore_patterns("__pycache__")
    install = shutil.copytree(Path(xcfstm.__file__).parent, tmp_path / "xcfstm", ignore=ignore)
    for package in list(install.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    write_inputs(tmp_path)
    before = contents(tmp_path)

    script = (
        "import os, sys, xcfstm.cli\n"
        "assert os.path.samefile(xcfstm.__path__[0], 'xcfstm')\n"
        "sys.exit(xcfstm.cli.main())"
    )
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    settings |= dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA"], str(tmp_path / "home"))
    settings["NUMBA_OPT"] = "0"  # Every kernel is compiled afresh, and this is quicker.
    command = [sys.executable, "-c", script, *MAP, "--out", "maps.nc"]
    result = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert_same(xr.load_dataset(tmp_path / "maps.nc"))
    (tmp_path / "maps.nc").unlink()
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("value", "weight"), [(1e35, 1), (1e-35, 1), (1, 1e45)])
def test_units_that_single_floats_cannot_hold_are_refused(value, weight):
    rows = xcfstm.datasets.simulate(n_sites=30, n_steps=2)
    with pytest.raises(xcfstm.InputError, match=r"Rescale|Divide"):
        xcfstm.fit(rows.assign(value=rows.value * value, w=weight), "value ~ 1", weights="w")
