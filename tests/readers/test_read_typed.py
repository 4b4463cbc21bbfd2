"""GIS formats and Parquet."""

import shutil

import geopandas as gpd
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from xcfstm import DataWarning, InputError
from xcfstm.readers.files import read_points

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

DATES = [pd.Timestamp(2021, 1, 5), pd.Timestamp(2021, 11, 23)]


@pytest.fixture
def points():
    columns = {"code": ["13101", "007"], "date": ["2021-01-05", "2021-11-23"], "v": [1.234, 5.678]}
    places = gpd.points_from_xy([500_000, 510_000], [5_400_000, 5_410_000], crs=32632)
    return gpd.GeoDataFrame(columns, geometry=places)


def assert_same(found, points):
    assert found.time.tolist() == DATES
    assert found[["code", "v"]].to_dict() == points[["code", "v"]].to_dict()
    assert found.crs.equals(points.crs)
    assert_allclose(found.get_coordinates(), points.get_coordinates())


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".shp.zip", ".parquet"])
def test_formats(tmp_path, points, suffix):
    path = tmp_path / f"points{suffix}"
    (points.to_parquet if suffix == ".parquet" else points.to_file)(path)
    assert_same(read_points(path), points)
    assert_same(read_points(path, crs="EPSG:32632"), points)
    with pytest.raises(InputError, match="not EPSG:32633"):
        read_points(path, crs=32633)
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(InputError, match=r"complete|cut short"):
        read_points(path)


@pytest.mark.parametrize("index_name", [None, "time", "sold"])
def test_plain_parquet_with_a_time_index(tmp_path, points, index_name):
    table = points[["code", "v"]].join(points.get_coordinates())
    table.set_axis(pd.DatetimeIndex(DATES, name=index_name)).to_parquet(tmp_path / "p.parquet")
    assert_same(read_points(tmp_path / "p.parquet", crs=32632), points)
    with pytest.raises(InputError, match="no CRS"):
        read_points(tmp_path / "p.parquet")


def test_geojson_dates_are_neither_guessed_nor_moved(tmp_path, points):
    path = tmp_path / "p.geojson"
    path.write_text(points.assign(date=["01/02/20", "03/04/20"]).to_json())
    with pytest.raises(InputError, match="ambiguous"):
        read_points(path)
    path.write_text(points.assign(date=["2020-01-01T00:00:00+01:00"] * 2).to_json())
    assert read_points(path).time.dt.year.tolist() == [2020, 2020]


def test_layers_are_chosen_and_not_guessed(tmp_path, points):
    path = tmp_path / "points.gpkg"
    points.iloc[:1].to_file(path, layer="old")
    points.to_file(path, layer="new")
    with pytest.raises(InputError, match="2 layers"):
        read_points(path)
    assert_same(read_points(path, layer="new"), points)


def test_a_missing_crs_is_asked_for(tmp_path, points):
    points.to_file(tmp_path / "p.shp")
    (tmp_path / "p.prj").unlink()
    (tmp_path / "p.geojson").write_text(points.set_crs(None, allow_override=True).to_json())
    for name, message in (("p.shp", "states no CRS"), ("p.geojson", "Name the true CRS")):
        with pytest.raises(InputError, match=message):
            read_points(tmp_path / name)
        assert_same(read_points(tmp_path / name, crs=32632), points)


@pytest.mark.parametrize("encoding", ["cp932", "utf-8"])
def test_shapefile_without_a_code_page(tmp_path, points, encoding):
    (folder := tmp_path / "shape").mkdir()
    points.assign(地区=["千代田", "港"]).to_file(folder / "p.shp", encoding=encoding)
    (folder / "p.cpg").unlink()
    for path in (folder / "p.shp", shutil.make_archive(tmp_path / "packed", "zip", folder)):
        assert read_points(path)["地区"].tolist() == ["千代田", "港"]


def test_western_shapefile_without_a_code_page(tmp_path, points):
    points.assign(town=["Köln", "Bonn"]).to_file(tmp_path / "p.shp", encoding="cp1252")
    (tmp_path / "p.cpg").unlink()
    with pytest.warns(DataWarning, match="cp1252"):
        assert read_points(tmp_path / "p.shp").town[0] == "Köln"


def test_paths_that_are_no_files(tmp_path):
    for path, message in (
        (tmp_path / "a.csv", "no file"),
        (tmp_path, "folder"),
        (3, "Expected the path"),
    ):
        with pytest.raises(InputError, match=message):
            read_points(path)
