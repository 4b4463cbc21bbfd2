import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xcfstm import DataWarning, InputError
from xcfstm.readers.files import read_points
from xcfstm.readers.wide import from_wide

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

YEARS = {"p21": 2021, "p20": 2020}


@pytest.fixture
def table():
    columns = {"lon": [7.0, 8.0], "lat": [50.0, 51.0], "p20": [1, np.nan], "p21": [2, 4]}
    return pd.DataFrame({**columns, "zone": ["01", "02"]}, index=["a", "b"])


@pytest.fixture
def stations():
    values = np.array([[1, np.nan], [2, 4]], "float32")
    return xr.Dataset(
        {"pm": (("time", "station"), values), "height": ("station", [10, 20])},
        {
            "time": pd.to_datetime(["2020-01-01", "2021-01-01"]),
            "station": ["a", "b"],
            "lon": ("station", [7.0, 8.0]),
            "lat": ("station", [50.0, 51.0]),
        },
    )


def rows(points, *columns):
    return list(zip(*(points[name] for name in columns), points.geometry.x, strict=True))


@pytest.mark.parametrize("has_geometry", [False, True])
def test_a_row_for_each_value(table, has_geometry):
    if has_geometry:
        table = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326)
    before = table.copy()
    points = from_wide(table, YEARS, name="price")
    assert rows(points, "site", "time", "price", "zone") == [
        ("a", 2020, 1, "01", 7),
        ("a", 2021, 2, "01", 7),
        ("b", 2021, 4, "02", 8),
    ]
    assert points.crs == "EPSG:4326"
    assert "p20" not in points
    assert table.equals(before)


def test_several_quantities_and_dates(table):
    columns = {"price": {"p20": "2020-03", "p21": "2021-03"}, "rent": {"r21": "Mar 2021"}}
    points = from_wide(table.assign(r21=["7", "-"]).set_axis([0, 0]), columns)
    assert points.time.dt.strftime("%Y-%m").tolist() == ["2020-03", "2021-03", "2021-03"]
    assert_allclose(points[["site", "price", "rent"]], [[0, 1, np.nan], [0, 2, 7], [1, 4, np.nan]])


@pytest.mark.parametrize("marker", [0, -9999])
def test_markers_are_pointed_out_but_dropped_only_on_request(table, marker):
    table = table.assign(p20=[5000, marker], p21=[6000, 7000])
    with pytest.warns(DataWarning, match=f"missing={marker}"):
        assert len(from_wide(table, YEARS)) == 4
    assert from_wide(table, YEARS, missing=marker).value.tolist() == [5000, 6000, 7000]
    assert len(from_wide(table, YEARS, missing=[])) == 4


def test_zeros_among_counts_are_values(table):
    assert from_wide(table.assign(p20=[0, 0]), YEARS).value.tolist() == [0, 2, 0, 4]


@pytest.mark.parametrize(
    ("extra", "columns", "message"),
    [
        ({}, ["p20", "p21"], "each column's time"),
        ({}, {"p19": 2019}, "lacks 1 column: 'p19'"),
        ({}, {"p20": 2020, "p21": 2020}, "same time"),
        ({}, {"p20": 2020, "p21": "2021-03"}, "all numbers or all dates"),
        ({}, {2020: "p20"}, "lacks"),
        ({"p20": ["1", "<2"]}, YEARS, "'<2' in row b"),
        ({"time": 1}, YEARS, "already have a column 'time'"),
        ({"value": 1}, YEARS, "column 'value'.*rename"),
        ({"p20": np.nan}, {"p20": 2020}, "is missing"),
    ],
)
def test_bad_tables(table, extra, columns, message):
    with pytest.raises(InputError, match=message):
        from_wide(table.assign(**extra), columns)


def test_stations_by_time_equal_xarrays_own_table(stations, tmp_path):
    stations["index"] = "time", [100, 103]
    stations.to_netcdf(tmp_path / "stations.nc")
    expected = stations.to_dataframe(["station", "time"]).dropna().reset_index()
    with xr.open_dataset(tmp_path / "stations.nc", chunks={}) as reopened:
        for dataset in (stations, stations.transpose(), reopened):
            points = from_wide(dataset)
            assert points[list(expected)].to_dict() == expected.to_dict()
            assert points.site.tolist() == ["a", "a", "b"]
            assert points.geometry.y.tolist() == [50, 50, 51]


def test_other_ways_to_place_stations(stations):
    expected = [(1, 7), (2, 7), (4, 8)]
    plane = stations.pm.rename(lon="x", lat="y")
    with pytest.raises(InputError, match="no CRS"):
        from_wide(plane)
    assert rows(from_wide(plane, crs=32632), "pm") == expected
    wkt = gpd.GeoSeries(crs=32632).crs.to_wkt()
    assert from_wide(plane.assign_coords(spatial_ref=((), 0, {"crs_wkt": wkt}))).crs == 32632

    shapes = np.asarray(gpd.points_from_xy([7, 8], [50, 51]))
    cube = stations.drop_vars(["lon", "lat"]).assign_coords(station=shapes)
    assert rows(from_wide(cube, crs=4326), "pm") == expected

    raster = xr.DataArray([[[1, 4]], [[2, np.nan]]], {"time": [1, 2], "lat": [50], "lon": [7, 8]})
    with pytest.raises(InputError, match="stack"):
        from_wide(raster)
    assert rows(from_wide(raster.stack(station=("lat", "lon"))), "value") == expected


def test_stations_need_one_dimension_of_time(stations):
    with pytest.raises(InputError, match="'depth'"):
        from_wide(stations.expand_dims(depth=2))
    with pytest.raises(InputError, match="has no times"):
        from_wide(stations.drop_vars("time"))


def test_the_ministrys_land_prices_equal_their_long_form(shared_data):
    path = shared_data / "L01-2022P-2K_13.csv"
    with pytest.raises(InputError, match="arc_seconds=True"):
        read_points(path)
    sites = read_points(path, arc_seconds=True)
    prices = dict(zip(sites.filter(like="価格"), range(1983, 2023), strict=True))
    points = from_wide(sites, prices, name="price", missing=0).cx[:, 35.4:]
    points["id"] = points["所在地コード"].astype(str) + "-" + points["用途"] + "-" + points["連番"]

    found = points.sort_values(["id", "time"])
    expected = pd.read_parquet(shared_data / "tokyo_land_prices.parquet")
    expected = expected.sort_values(["site", "time"])
    assert found.id.tolist() == expected.site.tolist()
    assert_allclose(found[["time", "price"]], expected[["time", "price_yen_m2"]])
    assert_allclose(found.get_coordinates(), expected[["lon", "lat"]], atol=1e-6)
