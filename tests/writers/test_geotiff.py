import os
import shutil
import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from made_up_maps import in_degrees, random_maps, with_terms
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.grids.cf import georeference
from xcfstm.writers.geotiff.write import to_geotiff
from xcfstm.writers.netcdf import to_netcdf


def list_names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_file_per_variable_and_scale_with_a_band_per_date(tmp_path):
    maps = random_maps(2, n_scales=2)
    maps["q"] = maps.sd * xr.DataArray([1, 2], {"probability": [0.05, 0.975]})
    paths = to_geotiff(maps, str(tmp_path))
    expected = {
        "prediction.tif": maps.prediction,
        "sd.tif": maps.sd,
        "component_00.tif": maps.component[0],
        "component_01.tif": maps.component[1],
        "q_0.05.tif": maps.sd,
        "q_0.975.tif": maps.sd * 2,
    }
    assert paths == [tmp_path / name for name in expected]
    assert list_names(tmp_path) == sorted(expected)
    for name, values in expected.items():
        with rasterio.open(tmp_path / name) as file:
            assert_array_equal(file.read(), values)
            assert file.descriptions == ("2000-01-01", "2001-01-01")
            assert (file.crs.to_epsg(), file.compression.name) == (32617, "deflate")
            assert np.isnan(file.nodata)
            assert file.tags()["xcfstm_format"] == "2"
            assert file.tags()["summary"] == maps.attrs["summary"]
    with rasterio.open(tmp_path / "component_01.tif") as file:
        assert file.tags()["bandwidth"] == "20000"


@pytest.mark.parametrize(
    "change",
    [
        lambda maps: maps.isel(y=slice(None, None, -1), x=slice(None, None, -1)),
        lambda maps: maps.isel(y=slice(None, None, 3), x=slice(5, None, 2)),
        lambda maps: maps.isel(x=np.roll(np.arange(270), 7)),
        lambda maps: maps.isel(x=[200]),
        lambda maps: maps.isel(x=[200], y=[100]),
        lambda maps: maps.transpose("x", "time", "y").chunk(time=2).compute(),
        lambda maps: maps.chunk(time=2),
    ],
)
def test_every_value_lands_at_its_coordinates(tmp_path, change):
    array = change(random_maps(3, 300, 270, chunks=(170, 100)).sd)
    with rasterio.open(to_geotiff(array, tmp_path)[0]) as file:
        assert file.transform.e < 0 < file.transform.a
        x, y = np.meshgrid(array.x, array.y)
        column, row = (x - file.transform.c) / file.res[0], (file.transform.f - y) / file.res[1]
        assert_allclose([column % 1, row % 1], 0.5)
        found = file.read()[:, row.astype(int), column.astype(int)]
    assert_array_equal(found, array.transpose("time", "y", "x"))


def test_longitudes_across_180_and_in_float32(tmp_path):
    maps = in_degrees(random_maps(), 179.99, -16, 0.001)
    maps["lon"] = ((maps.lon + 180) % 360 - 180).astype("float32")
    with rasterio.open(to_geotiff(maps, tmp_path, "sd")[0]) as file:
        assert_allclose(file.bounds, (179.99, -16.02, 180.02, -16), atol=2e-5)
        assert_array_equal(file.read(), maps.sd)


@pytest.mark.parametrize(
    ("times", "labels"),
    [
        ([1993, 1995], ("1993", "1995")),
        ([0.5, 2.0], ("0.5", "2")),
        (
            pd.date_range("2300-01-01", periods=2, freq="6h", unit="us"),
            ("2300-01-01T00:00:00", "2300-01-01T06:00:00"),
        ),
        (xr.date_range("2001-02-29", periods=2, calendar="360_day"), ("2001-02-29", "2001-02-30")),
    ],
)
def test_band_names(tmp_path, times, labels):
    array = random_maps(2).sd.assign_coords(time=times)
    for part, expected in [
        (array[1].drop_vars("time"), ("sd",)),
        (array[1], labels[1:]),
        (array, labels),
    ]:
        with rasterio.open(to_geotiff(part, tmp_path)[0]) as file:
            assert file.descriptions == expected


def test_a_cog_is_valid(tmp_path):
    cogeo = pytest.importorskip("rio_cogeo")
    maps = random_maps(2, 600, 530, n_scales=0)
    (path,) = to_geotiff(maps, tmp_path, ["prediction"], cog=True)
    assert cogeo.cog_validate(path, strict=True) == (True, [], [])
    assert list_names(tmp_path) == ["prediction.tif"]
    with rasterio.open(path) as file:
        assert_array_equal(file.read(), maps.prediction)
        assert (file.descriptions, file.overviews(1)) == (("2000-01-01", "2001-01-01"), [2, 4])
        assert np.isnan(file.nodata)


@pytest.mark.parametrize("cog", [False, True])
def test_a_crs_in_a_sidecar_comes_and_goes_with_its_file(tmp_path, cog):
    rotated = pyproj.CRS.from_cf(
        {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": 39.25,
            "grid_north_pole_longitude": -162.0,
        }
    )
    maps = georeference(in_degrees(random_maps(), 0, 0, 0.1), rotated)
    with rasterio.open(to_geotiff(maps, tmp_path, "sd", cog)[0]) as file:
        assert pyproj.CRS(file.crs).to_cf()["grid_north_pole_latitude"] == 39.25
    with rasterio.open(to_geotiff(random_maps(), tmp_path, "sd", cog)[0]) as file:
        assert file.crs.to_epsg() == 32617
    assert list_names(tmp_path) == ["sd.tif"]


def test_a_rewrite_removes_stale_components_but_no_file_of_the_users(tmp_path):
    to_geotiff(random_maps(n_scales=3), tmp_path)
    shutil.copy(tmp_path / "component_02.tif", tmp_path / "component_77.tif")
    (tmp_path / "component_88.tif").write_text("not a raster")
    kept = ["component_77.tif", "component_88.tif", "prediction.tif", "sd.tif"]
    fewer = random_maps(n_scales=1, seed=1)
    to_geotiff(fewer, tmp_path)
    assert list_names(tmp_path) == ["component_00.tif", *kept]
    to_geotiff(fewer[["sd"]], tmp_path)
    assert list_names(tmp_path) == ["component_00.tif", *kept]
    to_geotiff(random_maps(seed=2).drop_dims("scale"), tmp_path)
    assert list_names(tmp_path) == kept
    with pytest.warns(DataWarning, match=r"1 map from another fit or grid \(sd.tif\)"):
        to_geotiff(random_maps(seed=3), tmp_path, "prediction")
    assert list_names(tmp_path) == kept


def test_any_name_gives_a_visible_file_in_the_folder(tmp_path):
    names = {
        "../up": "_._up",
        "µg/m³": "µg_m³",
        "a:b\n": "a_b_",
        "nul": "_nul",
        "価" * 99: "価" * 66,
    }
    maps = random_maps()
    paths = to_geotiff(xr.Dataset(dict.fromkeys(names, maps.sd)), tmp_path / "out")
    assert [path.stem for path in paths] == list(names.values())
    assert sorted(tmp_path.rglob("*.tif")) == sorted(paths)


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        (["np.log(area)", "../a:b"], ["np.log(area)", ".._a_b"]),
        (["soil[T.a]", "soil[T.A]"], ["00_soil[T.a]", "01_soil[T.A]"]),
        (["x" * 300 + "1", "x" * 300 + "2"], ["00_" + "x" * 100, "01_" + "x" * 100]),
        (["{time}", "{variable}"], ["{time}", "{variable}"]),
    ],
)
def test_each_term_gets_a_safe_name_of_its_own(tmp_path, terms, labels):
    maps = with_terms(random_maps(), terms)
    reopened = xr.load_dataset(to_netcdf(maps, tmp_path / "maps.nc"))
    for source in (maps, reopened):
        paths = to_geotiff(source, tmp_path, "coefficient")
        assert paths == [tmp_path / f"coefficient_{label}.tif" for label in labels]
        with rasterio.open(paths[1]) as file:
            assert terms[1] in (file.tags()["term"], file.tags().get("term_name"))
            assert_array_equal(file.read(), maps.coefficient[1])


def test_one_named_file(tmp_path):
    maps = random_maps()
    assert to_geotiff(maps, tmp_path / "a" / "Price.TIFF", "sd") == [tmp_path / "a" / "Price.TIFF"]
    with rasterio.open(tmp_path / "a" / "Price.TIFF") as file:
        assert_array_equal(file.read(), maps.sd)


@pytest.mark.parametrize("cog", [False, True])
def test_a_file_for_each_variable_and_step(tmp_path, cog):
    maps = random_maps(2, n_scales=1).chunk(time=2)
    maps["mask"] = maps.sd[0].notnull().drop_vars("time")
    paths = to_geotiff(maps, tmp_path / "{variable}" / "m{time}.tif", ["component", "mask"], cog)
    names = ["component_00/m2000.tif", "component_00/m2001.tif", "mask/mall.tif"]
    assert paths == [tmp_path / name for name in names] == sorted(tmp_path.rglob("*.*"))
    with rasterio.open(paths[1]) as file:
        assert file.descriptions == ("2001-01-01",)
        assert_array_equal(file.read(1), maps.component[0, 1])


@pytest.mark.parametrize(
    ("times", "frequency", "labels"),
    [
        (pd.to_datetime(["1998-01", "1998-04"]), "Q", ["1998-01", "1998-04"]),
        (pd.to_datetime(["1998-01", "1999-01"]), "D", ["1998-01-01", "1999-01-01"]),
        (pd.date_range("1998", periods=2, freq="6h"), "6h", ["1998-01-01T0000", "1998-01-01T0600"]),
        (
            xr.date_range("2001-02-29", periods=2, calendar="360_day"),
            "D",
            ["2001-02-29", "2001-02-30"],
        ),
        ([-0.5, 2.0], 0.5, ["-0.5", "2"]),
    ],
)
def test_a_time_is_as_short_as_its_step_allows(tmp_path, times, frequency, labels):
    array = random_maps(2).sd.assign_coords(time=("time", times, {"frequency": frequency}))
    assert [path.stem for path in to_geotiff(array, tmp_path / "{time}.tif")] == labels
    assert to_geotiff(array[0], tmp_path / "{time}.tif")[0].stem == labels[0]


@pytest.mark.parametrize("path", ["", "sd.tif"])
@pytest.mark.parametrize(
    ("make_part", "lost"),
    [
        (lambda i: random_maps().isel(time=i), r"2000-01-01.*\{time\}"),
        (lambda i: random_maps().sd.isel(time=[i, i + 2]), "2000-01-01, 2002-01-01"),
        (lambda i: random_maps(seed=i).isel(time=[i]), "2000-01-01"),
        (lambda i: random_maps().sd.groupby("time.year").mean().isel(year=i), "year 2000"),
        (lambda i: random_maps().sd.expand_dims(draw=[i]), "sd_00|draw 0"),
    ],
    ids=["a step", "steps", "a fit a step", "yearly means", "draws"],
)
def test_a_loop_that_loses_maps_is_noticed(tmp_path, path, make_part, lost):
    to_geotiff(make_part(0), tmp_path / path, "sd")
    with pytest.warns(DataWarning, match=lost):
        to_geotiff(make_part(1), tmp_path / path, "sd")


def test_rewriting_and_loops_that_lose_nothing_raise_no_alarm(tmp_path):
    with warnings.catch_warnings(action="error", category=DataWarning):
        for step in range(2):
            part = random_maps(seed=step, n_scales=1).isel(time=step)
            to_geotiff(part, tmp_path / "{variable}_{time}.tif")
            to_geotiff(part, tmp_path / f"named{step}.tif", "sd")
        for maps in (random_maps(3), random_maps(3), random_maps(4), random_maps(2, seed=1)):
            to_geotiff(maps, tmp_path)
    assert len(list_names(tmp_path)) == 2 * 3 + 2 + 5


def test_a_pattern_drops_the_stale_components_of_its_own_times(tmp_path):
    pattern = tmp_path / "{variable}_{time}.tif"
    to_geotiff(random_maps(2, n_scales=2).component, pattern)
    to_geotiff(random_maps(1, n_scales=1).component, pattern)
    names = ["component_00_2000.tif", "component_00_2001.tif", "component_01_2001.tif"]
    assert list_names(tmp_path) == names


def test_more_files_than_may_be_open_at_once(tmp_path):
    resource = pytest.importorskip("resource")
    array = random_maps(1, 20, 300, chunks=(20, 256)).sd.expand_dims(draw=np.arange(100))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with open(__file__) as spare:
        first_free = spare.fileno()
    n_open = max(first_free, len(os.listdir("/dev/fd")))
    resource.setrlimit(resource.RLIMIT_NOFILE, (n_open + 80, limits[1]))
    try:
        assert len(to_geotiff(array, tmp_path)) == 100
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_tile_without_values_is_stored_too(tmp_path):
    """Not every reader accepts a file that leaves such tiles out."""
    with rasterio.open(to_geotiff(random_maps(2).sd * np.nan, tmp_path)[0]) as file:
        assert file.block_size(2, 0, 0) > 0


def test_masks_and_integers_keep_their_values(tmp_path):
    maps = random_maps()
    maps = maps.assign(mask=maps.sd[0].notnull().drop_vars("time"), rank=(maps.sd > 1.5) * 70_000)
    for name, path in zip(
        ["mask", "rank"], to_geotiff(maps, tmp_path, ["mask", "rank"]), strict=True
    ):
        with rasterio.open(path) as file:
            assert_array_equal(file.read().squeeze(), maps[name])


def test_a_row_of_unknown_height_is_square_with_a_warning(tmp_path):
    row = random_maps().sd.isel(y=[0])
    del row.spatial_ref.attrs["GeoTransform"]
    with pytest.warns(DataWarning, match="taken as square"):
        (path,) = to_geotiff(row, tmp_path)
    with rasterio.open(path) as file:
        assert file.res == (100, 100)


def test_bad_input_is_explained(tmp_path):
    maps = random_maps()
    long = maps.sd[0].drop_vars("time").expand_dims(time=np.arange(70_000))
    for arguments, cause in [
        ((maps.isel(x=[0, 1, 5]), tmp_path), "gaps along 'x' run from 100 to 400"),
        ((maps, tmp_path, ["price"]), "no map named 'price'"),
        ((maps, tmp_path, []), "nothing to write"),
        ((maps, tmp_path / "price.tif"), "variables='prediction', or put {variable}"),
        ((maps.component, tmp_path / "c.tif"), r"maps.isel\(scale=0\)"),
        ((maps, tmp_path / "{variable}_{year}.tif"), "{year} in .* is unknown"),
        ((maps, tmp_path / "{time}"), "End it in .tif"),
        ((maps.isel(time=0, drop=True), tmp_path / "{variable}{time}.tif"), "no times"),
        ((maps.sd.isel(time=[0, 0]), tmp_path / "{time}.tif"), r"drop_duplicates\('time'\)"),
        ((maps.assign(SD=maps.sd), tmp_path), "would both be written"),
        ((long, tmp_path), "70,000 steps"),
    ]:
        with pytest.raises(InputError, match=cause):
            to_geotiff(*arguments)
    assert list_names(tmp_path) == []
