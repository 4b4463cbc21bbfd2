"""Delimited text and workbooks, as people and spreadsheets save them."""

import datetime as dt
import gc
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from text_files import CLEAN, HEADER, ROWS, SAME

from xcfstm import DataWarning, InputError
from xcfstm.readers.files import read_points

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


@pytest.fixture
def column(read):
    """Reads cells as the column `v` of a file whose other numbers are whole."""

    def column(*cells, separator=";", name="v", **arguments):
        rows = [["lon", "lat", name], *(["7", "50", cell] for cell in cells)]
        return read("\n".join(map(separator.join, rows)), **arguments)[name]

    return column


def assert_clean(points):
    assert points.site.tolist() == ["007", "012"]
    assert points.town.tolist() == ["Köln", "Bonn"]
    assert points.time.tolist() == [pd.Timestamp(2021, 1, 5), pd.Timestamp(2021, 11, 23)]
    assert points.price.tolist() == [1250000.5, -980]
    assert points.get_coordinates().to_numpy().tolist() == [[6.96, 50.94], [7.1, 50.73]]
    assert points.crs == "EPSG:4326"
    assert points.index.equals(pd.RangeIndex(2))


@pytest.mark.parametrize("form", SAME)
def test_other_forms_read_as_the_clean_file(read, form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "cp1252, which gives 'Köln'"),
        (HEADER + ",,,°,°,€\n" + ROWS, "Left out 1 row .* line 2"),
        (CLEAN + "Total,,,14.06,101.67,1249020.5\n\n2021 is provisional\n", "Left out 2 rows"),
        (CLEAN.replace("1250000.5", "1250000.5 €").replace("-980", "-980 €"), "unit '€'"),
        (CLEAN.replace("1250000.5", "$1250000.5").replace("-980", "($980)"), r"unit '\$'"),
    ],
)
def test_what_is_assumed_or_left_out_is_said(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        (HEADER, "no rows"),
        ("7.1,50.2,3\n7.2,50.3,4\n", "no header"),
        ("a;b;c\n1,5;2,5;3,5\n", "among 'a', 'b', 'c'.*x= and y="),
        (CLEAN.replace("Bonn", "Bonn, Mitte"), "Line 3 has 7 fields"),
        (CLEAN.replace("Köln", '"Köln'), "line 2 is not closed"),
        (CLEAN.replace("7.1", "ca. 7.1"), "'ca. 7.1' in line 3"),
        (CLEAN.replace("lon,lat", "x,y"), "no CRS"),
        ("lon,lat\n35.6,139.7\n", "swapped"),
        ("lon,lat\n7,50\n7,51\n7,507\n", "1 row, first in line 4"),
        ("lon,lat\n503081.334,128484.504\n", "arc_seconds=True"),
        ("lon,lat\n503081.3,5400000.1\n", "metres or feet"),
        ("start_lon,start_lat,end_lon,end_lat\n1,2,3,4\n", "2 pairs"),
        ("lon,lat,date\n7,50,01/02/2021\n7,50,03/04/2021\n", "ambiguous.*date_format='%d/%m/%Y'"),
        ("lon,lat,date\n7,50,2021-05-01\n7,50,23/11/2021\n", "swapped day and month"),
        ("lon,lat,date\n7,50,2021-02-30\n", "2021-02-30"),
        ("lon,lat,date\n7,50,44201\n", "date_format='excel'"),
        ("lon,lat,time\n7,50,1609459200\n", "date_format='unix'"),
        ("lon,lat,time\n7,50,2021.09\n7,50,2021.10\n", "date_format='%Y.%m'"),
        ("lon,lat,year,month\n7,50,2021,13\n", "no date in 1 row, first in line 2"),
        (CLEAN.encode().replace(b"Bonn", b"B\xf6nn"), "line 3 is not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
        (b"II*\x00\x08\x00\x00\x00" + bytes(99), "not text"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be unpacked"),
    ],
)
def test_unreadable_or_ambiguous_files_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "lon"}, "both"),
        ({"x": "lat", "y": "lon"}, "x='lon'"),
        ({"x": "lon", "y": "up"}, "'lon' and 'up' among 'site'"),
        ({"time": "when"}, "not a column"),
        ({"time": "town"}, "'town'.*as a date"),
        ({"crs": 32632}, "look like degrees"),
        ({"crs": "utm"}, "not a known CRS"),
        ({"arc_seconds": True}, "do not look like arc-seconds"),
        ({"encoding": "klingon"}, "unknown"),
        ({"encoding": "ascii"}, "Line 2"),
        ({"decimal": ";"}, "no decimal mark"),
        ({"date_format": "%d/%m/%Y"}, "'2021-01-05' in line 2"),
        ({"date_format": "excel"}, "holds text"),
        ({"layer": "a"}, "no layers"),
    ],
)
def test_arguments_that_contradict_the_file(read, arguments, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **arguments)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("北京市朝阳区", "gbk"), ("서울특별시", "cp949"), ("Москва", "cp1251"), ("東京都", "euc_jp")],
)
def test_other_code_pages_are_not_taken_for_known_ones(read, word, encoding):
    content = CLEAN.replace("Köln", word).encode(encoding)
    with pytest.raises(InputError, match="encoding cannot be told"):
        read(content)
    assert read(content, encoding=encoding).town[0] == word


def test_cp932_is_recognised(read):
    points = read("経度,緯度,年,地区\n139.7,35.6,2020,千代田ﾁﾖﾀﾞ\n".encode("cp932"))
    assert points.iloc[0][["time", "地区"]].tolist() == [2020, "千代田ﾁﾖﾀﾞ"]


@pytest.mark.parametrize(
    ("separator", "cell", "with_point", "with_comma"),
    [
        (";", "1.234", 1.234, 1234),
        (";", "1,234", 1234, 1.234),
        ("\t", "1.234", 1.234, 1234),
        (",", '"1,234"', 1234, 1.234),
    ],
)
def test_an_unsettled_decimal_mark_is_asked_for(column, separator, cell, with_point, with_comma):
    with pytest.raises(InputError, match=r"line 3\) could be 1234 or 1.234"):
        column("12", cell, separator=separator)
    assert column(cell, separator=separator, decimal=".")[0] == with_point
    assert column(cell, separator=separator, decimal=",")[0] == with_comma


def test_a_column_settles_its_own_decimal_mark(column):
    assert column("1.234", "0.567").tolist() == [1.234, 0.567]
    assert column("1.234", "1.234.567").tolist() == [1234, 1234567]
    assert column("1.234", "2,5").tolist() == [1234, 2.5]
    assert column("1.234", separator=",").tolist() == [1.234]


@pytest.mark.parametrize(("mark", "value"), [(",", 1234), (".", 1.234)])
def test_a_mark_taken_from_other_columns_is_said(read, mark, value):
    with pytest.warns(DataWarning, match="can be read both ways"):
        assert read(f"lon;lat;v\n7{mark}5;50;1.234\n").v[0] == value
    with pytest.raises(InputError, match="do not settle"):
        read("lon;lat;v\n7,5;50.5;1.234\n")


@pytest.mark.parametrize("mark", ".,")
def test_three_decimals_of_a_degree_are_no_thousands(read, mark):
    points = read("lon;lat\n7.125;50.734\n-8.250;51.002\n".replace(".", mark))
    assert points.get_coordinates().to_numpy().tolist() == [[7.125, 50.734], [-8.25, 51.002]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["23/11/21", "24/11/21", "02/12/21"], ["2021-11-23", "2021-11-24", "2021-12-02"]),
        (["01/07/2020", "01/10/2020", "01/01/2021"], ["2020-07-01", "2020-10-01", "2021-01-01"]),
        (["11/1/2020", "12/1/2020", "1/1/2021"], ["2020-11-01", "2020-12-01", "2021-01-01"]),
    ],
)
def test_the_one_likely_order_of_day_and_month_is_taken_and_said(column, cells, expected):
    with pytest.warns(DataWarning, match="several orders"):
        assert column(*cells, name="date").astype(str).tolist() == expected


def test_column_types(column):
    assert column("1", "2").dtype == np.int64
    assert_allclose(column("1", "", "NA", "_", "#DIV/0!", "2"), [1, *[np.nan] * 4, 2])
    assert column("120", "007").tolist() == ["120", "007"]
    assert column("10000000000000101").tolist() == ["10000000000000101"]
    assert column("NA", "None", "DE").tolist() == ["NA", "None", "DE"]
    assert column("DE", "").isna().tolist() == [False, True]
    assert column("TRUE", "false").tolist() == [True, False]
    assert column("5 km", "300 m").tolist() == ["5 km", "300 m"]
    with pytest.warns(DataWarning, match="'<0.5' in line 4"):
        assert column("1.5", "2", "<0.5").tolist() == ["1.5", "2", "<0.5"]
    with pytest.warns(DataWarning, match="stays text"):
        column("$5", "€6", "7")


def test_values_that_sound_like_coordinates_are_no_header(read):
    assert read(",lon,lat,aspect,region\n0,7,50,East,North\n").region.tolist() == ["North"]


def test_rows_are_kept_though_odd(read):
    points = read("brand,lon,lat,date\nAral,,50,2021-01-05\nTotal,7,50,2021-01-06\n")
    assert points.geometry.isna().tolist() == [True, False]
    with pytest.warns(DataWarning, match="first in line 3"):
        assert read(CLEAN.removesuffix(",-980\n")).price.isna().tolist() == [False, True]
    with pytest.warns(DataWarning, match="repeats 'v'"):
        assert read("lon,lat,v,v,v_2\n7,50,1,2,3\n").iloc[0, 2:5].to_dict() == {
            "v": 1,
            "v_3": 2,
            "v_2": 3,
        }


@pytest.mark.parametrize(
    ("header", "cells", "arguments", "expected"),
    [
        ("year", "2021.0", {}, 2021),
        ("time", "2021.25", {}, 2021.25),
        ("time", "07", {}, 7),
        ("month", "202103", {}, "2021-03-01"),
        ("Year,Month", "2021,March", {}, "2021-03-01"),
        ("year,month,day,hour", "2021,03,09,14", {}, "2021-03-09 14:00"),
        ("year,month", "2021,3", {"time": "YEAR"}, 2021),
        ("year,quarter", "2021,Q3", {}, "2021-07-01"),
        ("year", "2010-11", {}, 2010),
        ("date,year", ",2021", {}, 2021),
        ("sold", "23/11/2021", {}, "2021-11-23"),
        ("year,date", "2021,2021-03-09", {}, "2021-03-09"),
        ("year,build_date", "2021,1950-03-09", {}, 2021),
        ("date,time", "2021-03-09,2:30 PM", {}, "2021-03-09 14:30"),
        ("date,time", "2021-03-09,35", {}, "2021-03-09"),
        ("date", "2021-03-09T00:30+01:00", {}, "2021-03-09 00:30+01:00"),
        ("date", "01/02/2021", {"date_format": "%m/%d/%Y"}, "2021-01-02"),
        ("date", "2021-03-09", {"date_format": "%Y-%d-%m"}, "2021-09-03"),
        ("date", "44201.5", {"date_format": "excel"}, "2021-01-05 12:00"),
        ("date", "1609459200", {"date_format": "unix"}, "2021-01-01"),
        ("date", "44201", {"date_format": "number"}, 44201),
    ],
)
def test_times(read, header, cells, arguments, expected):
    points = read(f"lon,lat,{header}\n7,50,{cells}\n", **arguments)
    assert points.time[0] == (pd.Timestamp(expected) if isinstance(expected, str) else expected)


def test_no_time_is_chosen_among_equals_and_no_column_is_lost(read):
    content = "lon,lat,sale_date,build_date\n7,50,2021-01-01,1950-01-01\n"
    with pytest.warns(DataWarning, match="could be the time"):
        assert "time" not in read(content)
    assert "time" not in read(CLEAN, time=False)
    points = read("lon,lat,visit,time\n7,50,2,35\n", time="visit")
    assert points.iloc[0][["visit", "time", "time_in_file"]].tolist() == [2, 2, 35]


@pytest.mark.parametrize(
    ("content", "arguments", "place", "epsg"),
    [
        ("x,y\n500000,5400000", {"crs": 32632}, (500000, 5400000), 32632),
        ("lon,lat,x,y\n9,48,500000,5400000", {}, (9, 48), 4326),
        ("lon,lat,x,y\n9,48,500000,5400000", {"crs": 32632}, (500000, 5400000), 32632),
        ("E,N\n5,6", {"x": "e", "y": "n", "crs": 2263}, (5, 6), 2263),
        ("lat,lon\n-9,190", {}, (190, -9), 4326),
        ("lon,lat\n007.5,050", {}, (7.5, 50), 4326),
        ("lon,lat\n502200,127800", {"arc_seconds": True, "crs": 6668}, (139.5, 35.5), 6668),
        ("lon;lat\n7°30'36\"W;50,25° S", {}, (-7.51, -50.25), 4326),
        ("WKT,v\nPOINT (3 4),1", {"crs": 32632}, (3, 4), 32632),
    ],
)
def test_places(read, content, arguments, place, epsg):
    points = read(content, **arguments)
    assert_allclose(points.get_coordinates(), [place])
    assert points.crs.to_epsg() == epsg


def test_zipped_text(tmp_path):
    with zipfile.ZipFile(tmp_path / "points.zip", "w") as archive:
        archive.writestr("data/points.csv", CLEAN)
    assert_clean(read_points(tmp_path / "points.zip"))


def workbook(*titles):
    book = openpyxl.Workbook()
    book.active.append(["Notes come first"])
    for title in titles:
        sheet = book.create_sheet(title)
        sheet.append(["A title"])
        sheet.append([])
        sheet.append([None, *HEADER.strip().split(","), "share"])
        sheet.append([None, 7, "Köln", dt.date(2021, 1, 5), 6.96, 50.94, "1.250.000,5", 1.234])
        sheet.append([None, "012", "Bonn", "2021-11-23", "7,1", 50.73, -980, 5.678])
        sheet["B4"].number_format = "000"
    return book


def test_workbook_numbers_are_never_ambiguous(tmp_path):
    workbook("Sales").save(tmp_path / "points.xlsx")
    points = read_points(tmp_path / "points.xlsx", decimal=",")
    assert_clean(points)
    assert points.share.tolist() == [1.234, 5.678]


def test_merged_cells_count_in_each_of_their_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["site", "Place", None, "v"],
        [None, "lon", "lat"],
        ["A", 7, 50, 1],
        [None] * 3 + [2],
    ):
        book.active.append(row)
    for cells in ("A1:A2", "B1:C1", "D1:D2", "A3:A4", "B3:B4", "C3:C4"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "points.xlsx")
    points = read_points(tmp_path / "points.xlsx")
    assert points[["site", "lon", "v"]].to_numpy().tolist() == [["A", 7, 1], ["A", 7, 2]]


def test_text_that_a_spreadsheet_kept_in_one_column(tmp_path):
    book = openpyxl.Workbook()
    for line in CLEAN.splitlines():
        book.active.append([line])
    book.save(tmp_path / "points.xlsx")
    assert_clean(read_points(tmp_path / "points.xlsx"))


def test_sheets_are_chosen_and_not_guessed(tmp_path):
    path = tmp_path / "points.xlsx"
    workbook("2020", "2021").save(path)
    with pytest.raises(InputError, match="2 sheets: '2020', '2021'"):
        read_points(path)
    with pytest.raises(InputError, match="not in the file"):
        read_points(path, layer="2019")
    for layer in ("2021", 2021, 1):
        assert_clean(read_points(path, layer=layer))
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cut short"):
        read_points(path)


@pytest.mark.parametrize("is_enabled", [True, False])
def test_garbage_collection_is_left_as_it_was(read, is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    threshold = gc.get_threshold()
    try:
        read("lon,lat,v\n7,50,1\n8,51,2")
        assert (gc.isenabled(), gc.get_threshold()) == (is_enabled, threshold)
    finally:
        gc.enable()
