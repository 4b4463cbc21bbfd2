import dataclasses
import shutil
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xcfstm
from xcfstm._options import FitOptions
from xcfstm.cli import main
from xcfstm.cli.flags import FIT_FLAGS
from xcfstm.datasets import simulate

WEST, SOUTH, SIDE = 450_000, 5_400_000, 100_000


def height(x, y):
    return 100 * np.sin((x - WEST) / 9_000) * np.cos((y - SOUTH) / 7_000)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Points whose value rises by 0.05 per metre of a height that only a raster holds."""
    folder = tmp_path_factory.mktemp("inputs")
    x, y = (start + np.arange(-4_500, SIDE + 5_000, 1_000) for start in (WEST, SOUTH))
    raster = xr.DataArray(height(x[None], y[:, None]), {"y": y, "x": x}, attrs={"long_name": "h"})
    raster = raster.sortby("y", ascending=False).rio.write_crs(32632)
    raster.where(raster.x > WEST - 4_000, -9999).rio.write_nodata(-9999).rio.to_raster(
        folder / "dem.tif"
    )
    raster.rio.reproject(4326).rename("h").to_netcdf(folder / "dem.nc")

    data = simulate(n_sites=80, n_steps=3)
    table = data.get_coordinates().assign(year=2020 + data.time, x1=data.x1)
    table["zone"] = np.where(data.site % 2, "01", "02")
    table["value"] = data.value + 0.05 * height(table.x, table.y)
    table.to_csv(folder / "points.csv", index=False)
    triangle = shapely.Polygon([(WEST, SOUTH), (WEST + 50_000, SOUTH), (WEST, SOUTH + 50_000)])
    area = gpd.GeoSeries([triangle], crs=32632).segmentize(1_000)
    area.to_crs(4326).to_file(folder / "area.geojson")
    return folder


@pytest.fixture
def run(inputs, tmp_path, monkeypatch, capsys):
    """Runs a command in a folder of the inputs, and gives its status, output and errors."""
    for path in inputs.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    monkeypatch.chdir(tmp_path)

    def run(command, formula=None):
        try:
            status = main(command.split() + (["--formula", formula] if formula else []))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


MAP = "map points.csv --crs EPSG:32632"


def test_maps_equal_those_made_in_python(run):
    options = "--resolution 5000 --covariate x1=0.5 --covariate zone=01 --quantiles 0.1,0.9"
    status, out, _ = run(f"{MAP} {options} --out maps.nc", "value ~ x1 + zone")
    assert status == 0

    points = xcfstm.read_points("points.csv", crs=32632)
    grid = xcfstm.make_grid(points, 5000).assign(x1=0.5, zone="01")
    expected = grid.cfstm.fit(points, "value ~ x1 + zone", quantiles=[0.1, 0.9])
    assert "zone" in out
    with xr.open_dataset("maps.nc") as maps:
        assert maps.time.values.tolist() == [2020, 2021, 2022]
        for name in expected.data_vars:
            assert_allclose(maps[name], expected[name], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "grid",
    [
        "--grid dem.tif",
        "--resolution 1000 --covariate h=dem.tif",
        "--grid dem.tif --covariate h=dem.nc",
    ],
)
def test_a_raster_is_read_at_the_points_and_in_the_cells(run, grid):
    assert run(f"{MAP} {grid} --boundary area.geojson --out maps", "value ~ h")[0] == 0
    with rasterio.open("maps/fixed.tif") as file:
        fixed = file.read(1)
        x, y = np.reshape(file.xy(*np.indices(fixed.shape).reshape(2, -1)), (2, *fixed.shape))
        assert (file.crs.to_epsg(), file.descriptions) == (32632, ("2020", "2021", "2022"))
    mapped = np.isfinite(fixed)
    assert mapped.sum() == pytest.approx(50 * 50 / 2, abs=30)
    assert (x[mapped] - WEST + y[mapped] - SOUTH).max() <= 50_001
    assert np.polyfit(height(x, y)[mapped], fixed[mapped], 1)[0] == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("grid", ["--grid index.nc", "--grid dem.tif --covariate rate=index.nc"])
def test_a_series_over_time_in_a_netcdf_file_is_a_covariate(run, grid):
    dem = xr.open_dataset("dem.tif", engine="rasterio").squeeze(drop=True).rename(band_data="h")
    dem = dem.assign(rate=("time", [1.0, 4.0, 2.0]), time=[2020, 2021, 2022])
    dem.to_netcdf("index.nc")
    assert run(f"{MAP} {grid} --no-components --out maps.nc", "value ~ rate")[0] == 0
    points = xcfstm.read_points("points.csv", crs=32632)
    expected = dem.assign(mask=dem.h.notnull()).cfstm.fit(points, "value ~ rate")
    assert_allclose(xr.load_dataset("maps.nc").fixed, expected.fixed, rtol=1e-5)


def test_nodata_of_the_grid_is_not_mapped(run):
    assert run(f"{MAP} --grid dem.tif --no-time --no-components --out .", "value ~ 1")[0] == 0
    with rasterio.open("prediction.tif") as maps, rasterio.open("dem.tif") as dem:
        assert (maps.transform, maps.count) == (dem.transform, 1)
        assert (np.isnan(maps.read(1)) == (dem.read(1) == -9999)).all()


@pytest.mark.parametrize(
    ("out", "file"),
    [
        ("maps.nc", "maps.nc"),
        ("maps", "maps/cv.tif"),
        ("maps/value.tif", "maps/value.tif"),
        ("maps/{variable}_{time}.tif", "maps/sd_2021.tif"),
    ],
)
def test_nothing_is_replaced_unasked(run, tmp_path, out, file):
    (tmp_path / "maps").mkdir()
    (tmp_path / file).write_text("mine")
    command = f"{MAP} --resolution 10000 --out {out}"
    status, _, error = run(command, "value ~ 1")
    assert (status, (tmp_path / file).read_text()) == (2, "mine")
    assert "--overwrite" in error
    assert run(f"{command} --overwrite", "value ~ 1")[0] == 0
    assert (tmp_path / file).stat().st_size > 100


def test_a_path_without_variable_gets_the_prediction(run, tmp_path):
    status, out, _ = run(f"{MAP} --grid dem.tif --out {{time}}.tif", "value ~ 1")
    assert (status, out.splitlines()[-1]) == (0, "Wrote 3 GeoTIFFs of prediction to {time}.tif")
    with rasterio.open("2022.tif") as file:
        assert (file.tags()["xcfstm_variable"], file.descriptions) == ("prediction", ("2022",))


def test_a_folder_named_like_a_zarr_store_gets_geotiffs_and_a_cure_that_works(run, tmp_path):
    status, _, error = run(f"{MAP} --resolution 10000 --out x.zarr", "value ~ 1")
    assert (status, (tmp_path / "x.zarr" / "prediction.tif").exists()) == (0, True)
    assert "not a Zarr store" in error

    pytest.importorskip("zarr")
    shutil.rmtree("x.zarr")
    assert "Zarr" not in run(f"{MAP} --resolution 10000 --out maps.nc", "value ~ 1")[2]
    eval(error.partition("in Python: ")[2].splitlines()[0], {"xarray": xr})
    assert xr.open_zarr("x.zarr").prediction.sizes["time"] == 3


FINE = f"{MAP} --resolution 5000 --out maps.nc"


@pytest.mark.parametrize(
    ("command", "formula", "message"),
    [
        (FINE, None, "needs POINTS and --formula"),
        (f"{MAP} --out maps.nc", "value ~ 1", "--grid --resolution"),
        (FINE.replace("--crs EPSG:32632", ""), "value ~ 1", "as in --crs EPSG:32632"),
        (FINE.replace("points.csv", "none.csv"), "value ~ 1", "no file 'none.csv'"),
        (FINE.replace("points.csv", "dem.tif"), "value ~ 1", "not a table of points"),
        (FINE.replace("maps.nc", "{year}.tif"), "value ~ 1", "Use {variable} or {time}"),
        (FINE.replace("maps.nc", "dem.tif"), "value ~ 1", "Pass --overwrite"),
        (FINE.replace("maps.nc", "dem.tif/maps"), "value ~ 1", "a folder is needed"),
        (FINE.replace("5000", "0.01"), "value ~ 1", "limit"),
        (FINE, "value ~ x1", "--covariate x1=VALUE"),
        (FINE, "value ~ year", "call 'time'"),
        (FINE, "value ~ depth", "no column 'depth'"),
        (FINE, "price ~ 1", "no column 'price'"),
        (FINE, "value ~ (", "formula"),
        (f"{FINE} --covariate x1", "value ~ x1", "area=120"),
        (f"{FINE} --covariate x1=1,5", "value ~ x1", "takes a number"),
        (f"{FINE} --covariate x2=1", "value ~ x1", "uses 'x1'"),
        (f"{FINE} --covariate zone=1", "value ~ zone", "takes '02', '01'"),
        (f"{FINE} --covariate h=5", "value ~ h", "from a raster"),
        (f"{FINE} --covariate h=area.geojson", "value ~ h", "as a raster"),
        (f"{FINE} --boundary dem.tif", "value ~ 1", "is a raster"),
        (f"{FINE} --family normalish", "value ~ 1", "normalish"),
        (f"{FINE} --family poisson", "value ~ 1", "poisson"),
        (f"{FINE} --temporal arma", "value ~ 1", "--temporal arma is unknown"),
        (f"{FINE} --temporal ar1 --no-time", "value ~ 1", "--temporal has no meaning"),
        (f"{FINE} --method quick", "value ~ 1", "'quick' is unknown"),
        (f"{FINE} --quantiles 5,95", "value ~ 1", "0.05,0.95"),
        (f"{MAP} --grid dem.nc --out dem.nc --overwrite", "value ~ 1", "is an input"),
        (f"{MAP} --grid dem.tif --grid-crs 4326 --out maps", "value ~ 1", "its own CRS"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(run, tmp_path, command, formula, message):
    before = set(tmp_path.iterdir())
    status, out, error = run(command, formula)
    assert (status, out) == (2, "")
    (line,) = error.splitlines()
    assert line.startswith("xcfstm: error: ")
    assert message in line
    assert set(tmp_path.iterdir()) == before


def test_validate_prints_the_report_and_plain_warnings(run, tmp_path):
    with open("points.csv", "a") as file:
        file.write("Source: a simulation\n")
    command = "validate points.csv --crs 32632 --folds 3 --by block --covariate h=dem.tif"
    status, out, error = run(command, "value ~ x1 + h")
    assert status == 0
    assert error.startswith("xcfstm: warning: Left out 1 row")
    assert all(line.startswith("xcfstm: warning: ") for line in error.splitlines())
    assert "RMSE" in out.upper()
    assert "3 folds" in out


def test_temporal_and_method_reach_the_fit_and_the_folds(run):
    options = "--temporal random_walk --method paper"
    chosen = {"temporal": "random_walk", "method": "paper"}
    points = xcfstm.read_points("points.csv", crs=32632)

    status, out, _ = run(f"{FINE} --no-components {options}", "value ~ 1")
    assert status == 0
    assert "random walk" in out
    summary = xcfstm.fit(points, "value ~ 1", **chosen).summary()
    assert set(summary.splitlines()) < set(out.splitlines())

    status, out, _ = run(f"validate points.csv --crs 32632 --folds 2 {options}", "value ~ 1")
    assert status == 0
    assert str(xcfstm.cross_validate(points, "value ~ 1", folds=2, **chosen)) in out
    assert str(xcfstm.cross_validate(points, "value ~ 1", folds=2)) not in out


def test_every_argument_of_fit_has_a_flag():
    arguments = {field.name for field in dataclasses.fields(FitOptions)}
    assert arguments ^ FIT_FLAGS.keys() == {"time", "crs", "varying"}


def test_help_and_version(run):
    for command in ("map", "validate", "demo"):
        status, out, _ = run(f"{command} --help")
        assert (status, out.split()[:3]) == (0, ["usage:", "xcfstm", command])
    assert run("")[0] == 2
    shown = subprocess.check_output([sys.executable, "-m", "xcfstm", "--version"], text=True)
    assert shown.split() == ["xcfstm", xcfstm.__version__]


def test_demo_replaces_its_own_files_only(run, tmp_path, monkeypatch):
    status, out, error = run("demo")
    assert (status, error) == (0, "")
    assert "25,357" in out
    folder = tmp_path / "xcfstm-demo"
    assert [path.name for path in folder.rglob("*.png")] == ["prices.png"]
    with xr.open_dataset(folder / "prices.nc") as maps:
        assert maps.time.dt.year.values.tolist() == list(range(1993, 1999))
        with rasterio.open(folder / "geotiff" / "prediction.tif") as file:
            assert_allclose(file.read(), maps.prediction, rtol=1e-6)
        sales = xcfstm.datasets.lucas_houses().query("1400 < TLA < 1600")
        at_sales = {axis: xr.DataArray(getattr(sales.geometry, axis).values) for axis in "xy"}
        there = maps[["prediction", "cv"]].load().sel(at_sales, method="nearest").mean("time")
        assert np.corrcoef(there.prediction, sales.price)[0, 1] > 0.8
        assert there.cv.median() < maps.cv.median()

    few_sales = xcfstm.datasets.lucas_houses().iloc[::50]
    monkeypatch.setattr("xcfstm.cli.demo.lucas_houses", lambda: few_sales)
    monkeypatch.setattr("xcfstm.cli.demo._RESOLUTION", 2_000)
    assert run("demo")[0] == 0
    (folder / "README.txt").unlink()
    status, _, error = run("demo")
    assert status == 2
    assert "did not write" in error


def test_colorado_from_files_to_geotiff(run, shared_data, tmp_path):
    table = pd.read_parquet(shared_data / "colorado_tmax.parquet").query("time >= '1997-07-01'")
    table[["lon", "lat", "time", "tmax"]].to_csv("tmax.csv", index=False)
    for name in ("colorado_elevation.tif", "colorado_boundary.geojson"):
        (tmp_path / name).write_bytes((shared_data / name).read_bytes())
    command = (
        "map tmax.csv --resolution 5000 --boundary colorado_boundary.geojson --no-components "
        "--covariate elevation=colorado_elevation.tif --out tmax"
    )
    assert run(command, "tmax ~ elevation")[0] == 0
    july = table.query("time < '1997-08-01' and -108.9 < lon < -102.2 and 37.1 < lat < 40.9")
    with rasterio.open("tmax/prediction.tif") as file:
        assert file.count == 6
        assert np.isfinite(file.read(1)).sum() * 25 == pytest.approx(269_600, rel=0.02)  # km²
        places = gpd.points_from_xy(july.lon, july.lat, crs=4326).to_crs(file.crs)
        mapped = np.ravel(list(file.sample(zip(places.x, places.y, strict=True), 1)))
    assert np.sqrt(np.mean((mapped - july.tmax) ** 2)) < 0.5 * july.tmax.std()


def test_tokyo_from_the_ministrys_file_to_geotiff(shared_data, tmp_path):
    sites = xcfstm.read_points(shared_data / "L01-2022P-2K_13.csv", arc_seconds=True)
    years = {"Ｒ２価格": 2020, "Ｒ３価格": 2021, "Ｒ４価格": 2022}
    homes = xcfstm.from_wide(sites.query("用途 == '000'"), years, name="price", missing=0)
    tokyo = gpd.read_file(shared_data / "tokyo_boundary.geojson")
    grid = xcfstm.make_grid(tokyo, 1000, crs=6677)
    maps = grid.cfstm.fit(homes.clip(tokyo), "price ~ 1", family="lognormal", components=False)
    maps.cfstm.to_geotiff(tmp_path, "prediction")

    places = gpd.points_from_xy([139.735, 139.275], [35.675, 35.788], crs=4326).to_crs(6677)
    with rasterio.open(tmp_path / "prediction.tif") as file:
        assert file.descriptions == ("2020", "2021", "2022")
        akasaka, ome = np.ravel(list(file.sample(zip(places.x, places.y, strict=True), 3)))
    assert 1_500_000 < akasaka < 5_000_000  # Yen per m².
    assert 50_000 < ome < 200_000


def test_a_code_for_no_data_is_dropped_as_the_warning_says(run):
    table = pd.read_csv("points.csv")
    table.loc[::20, "value"] = -99
    table.to_csv("coded.csv", index=False)
    command = "map coded.csv --crs 32632 --resolution 20000 --out maps.nc --overwrite"
    assert "--drop value=-99" in run(command, "value ~ 1")[2]
    status, printed, errors = run(f"{command} --drop value=-99", "value ~ 1")
    assert (status, errors) == (0, "Left out 12 rows where value is -99.\n")
    assert "228 rows" in printed
    assert run(f"{command} --drop valeu=-99", "value ~ 1")[0] == 2
