"""Doing what an error or a warning advises must give the right points."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xcfstm import DataWarning, InputError
from xcfstm.readers.files import read_points
from xcfstm.readers.wide import from_wide

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


def find_advised_arguments(message):
    """The first value that a message gives for each argument."""
    pairs = re.findall(r"\b(\w+)=('[^']*'|True|\[[^]]*\])", str(message))
    return {name: ast.literal_eval(value) for name, value in reversed(pairs)}


@pytest.fixture
def follow(read):
    def follow(content, **arguments):
        with pytest.raises((InputError, DataWarning)) as raised:
            read(content, **arguments)
        advice = raised.value.hint or raised.value
        return read(content, **arguments | find_advised_arguments(advice))

    return follow


@pytest.mark.parametrize(
    ("header", "arguments"),
    [
        ("Longtitude,Lattitude", {}),
        ("longitude,latitdue", {}),
        ("LONGITUTE (deg),Latitute (deg)", {}),
        ("GPSLON,GPSLAT", {}),
        ("Lon_E,Lat_N", {}),
        ("Länge,Breite", {}),
        ("Eastng,Northng", {"crs": 32632}),
        ("UTME,UTMN", {"crs": 32632}),
        ("rechts,hoch", {"crs": 32632, "x": "rehcts", "y": "hoch"}),
        ("a_lon,a_lat,b_lon,b_lat", {}),
    ],
)
def test_misspelt_coordinates_are_suggested(follow, header, arguments):
    cells = ",".join(["139.5,35.25"] * (header.count(",") // 2 + 1))
    points = follow(f"A title\naltitude,{header}\n12,{cells}\n", **arguments)
    assert_allclose(points.get_coordinates(), [[139.5, 35.25]])


def test_a_typed_file_gets_the_suggestion_too(tmp_path):
    pd.DataFrame({"Lattitude": [35.0], "Longtitude": [139.0]}).to_parquet(tmp_path / "p.parquet")
    with pytest.raises(InputError, match="x='Longtitude', y='Lattitude'"):
        read_points(tmp_path / "p.parquet")


def test_an_altitude_is_no_latitude(read):
    with pytest.raises(InputError, match=r"Name the coordinates with x= and y=\.$"):
        read("longitude,altitude,v\n7,50,1\n")


@pytest.mark.parametrize("cells", ["35.25,139.5", "502200,126900"])
def test_coordinates_off_the_globe(follow, cells):
    assert_allclose(follow(f"lon,lat\n{cells}\n").get_coordinates(), [[139.5, 35.25]])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["01.02.2021", "03.04.2021"], ["2021-02-01", "2021-04-03"]),
        (["1/2/21 14:30", "3/4/21"], ["2021-02-01 14:30", "2021-04-03"]),
        (["23/11/21", "24/11/21"], ["2021-11-23", "2021-11-24"]),
        (["Mar-21", "Apr-21"], ["2021-03-01", "2021-04-01"]),
        (["1112021", "23112021"], ["2021-11-01", "2021-11-23"]),
        (["11121", "231121"], ["2021-11-01", "2021-11-23"]),
        (["2021.09", "2021.1"], ["2021-09-01", "2021-10-01"]),
        (["9.2021", "10.2021"], ["2021-09-01", "2021-10-01"]),
        (["44201", "44202.5"], ["2021-01-05", "2021-01-06 12:00"]),
    ],
)
def test_dates(follow, cells, expected):
    points = follow("lon,lat,date\n" + "".join(f"7,50,{cell}\n" for cell in cells))
    assert points.time.tolist() == [pd.Timestamp(time) for time in expected]


@pytest.mark.parametrize("mark", ".,")
def test_values_below_a_detection_limit(read, mark):
    cells = ["<2.0", "< 0.5", "<2.0", "3.25", "n.d.", ""]
    content = "lon;lat;pm 10\n" + "".join(f"7;50;{cell}\n" for cell in cells)
    with pytest.warns(DataWarning, match="half the limit") as caught:
        points = read(content.replace(".", mark))
    line = str(caught[0].message).partition("run: ")[2]
    exec(line, {"points": points, "pd": pd})
    assert_allclose(points["pm 10"], [1, 0.25, 1, 3.25, np.nan, np.nan])


def test_from_wide_advises_no_argument_that_it_lacks():
    table = pd.DataFrame({"Longtitude": [7.0], "Lattitude": [50.0], "p20": [1]})
    with pytest.raises(InputError, match="'lon' and 'lat'") as raised:
        from_wide(table, {"p20": 2020})
    assert "x=" not in str(raised.value)
    raster = xr.DataArray([[[1, 4]]], {"time": [1], "lat": [50], "lon": [7, 8]})
    with pytest.raises(InputError, match=r"stack\(station=\('lon', 'lat'\)\)"):
        from_wide(raster)
