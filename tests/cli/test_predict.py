"""The commands that save a model and use it, against the same model in Python."""

import csv
import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import xcfstm
from xcfstm.cli import main
from xcfstm.readers import rolls

PARCELS = ["0012", " 7 ", "1E5", "NA", "=1+1", 'a,"b"\r\nc', "12345678901234567890", "-3,5", "é"]


@pytest.fixture(scope="module")
def sales():
    data = xcfstm.datasets.simulate(n_sites=60, n_steps=3).to_crs(4326)
    table = data.get_coordinates().set_axis(["lon", "lat"], axis=1)
    table = table.assign(year=2020 + data.time, area=np.exp(data.x1 + 5).round(1))
    return table.assign(zone=np.where(data.site % 2, "01", "02"), price=data.value)


@pytest.fixture(scope="module")
def saved(sales, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    sales.to_csv(folder / "sales.csv", index=False)
    formula = ["--formula", "price ~ np.log(area) + zone"]
    assert main(["fit", str(folder / "sales.csv"), *formula, "--out", str(folder / "m")]) == 0
    return folder / "m"


@pytest.fixture
def run(saved, tmp_path, monkeypatch, capsys):
    """Runs a command beside the model "m", in batches of four rows."""
    (tmp_path / "m").write_bytes(saved.read_bytes())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rolls, "BATCH_ROWS", 4)
    return lambda command: (main(command.split()), *capsys.readouterr())


@pytest.fixture
def roll(sales):
    some = sales.drop(columns="price").iloc[::20].reset_index(drop=True)
    return some.assign(parcel=PARCELS)


def locate(table, time):
    places = gpd.points_from_xy(table.lon, table.lat, crs=4326)
    return gpd.GeoDataFrame(table.assign(time=time), geometry=places)


def read_text(path):
    with open(path, newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return pd.DataFrame(rows, columns=header)


def test_the_saved_model_is_the_one_that_python_fits(saved, sales):
    model = xcfstm.fit(locate(sales, sales.year), "price ~ np.log(area) + zone")
    assert_frame_equal(xcfstm.load(saved).coefficients, model.coefficients, rtol=1e-5)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "gpkg"])
def test_text_comes_out_as_it_went_in_with_its_values(run, roll, suffix):
    roll.to_csv("roll.csv", index=False)
    status, out, err = run(f"predict m roll.csv --at 2021 --explain --out values.{suffix}")
    assert (status, err) == (0, "")
    assert "Valued 9 of 9 rows" in out
    read = {"csv": read_text, "parquet": gpd.read_parquet, "gpkg": gpd.read_file}[suffix]
    values, own = read(f"values.{suffix}"), read_text("roll.csv")
    if suffix == "csv":
        own = own.replace("=1+1", "'=1+1")
    else:
        assert values.crs.to_epsg() == 4326
        assert_allclose(values.geometry.y, roll.lat)
    assert values.iloc[:, : own.shape[1]].to_dict("list") == own.to_dict("list")
    model, points = xcfstm.load("m"), locate(roll, 2021)
    assert_allclose(values.prediction.astype(float), model.predict(points).prediction, 1e-5)
    assert_allclose(values.filter(like="part_").astype(float), model.explain(points), atol=1e-5)


@pytest.mark.parametrize("source", ["gpkg", "parquet"])
@pytest.mark.parametrize("target", ["gpkg", "parquet", "csv"])
def test_typed_columns_and_polygons_are_kept(run, roll, source, target):
    points = locate(roll, roll.year).drop(columns=["time", "lon", "lat"]).to_crs(32632)
    rooms = pd.array([2**60 + 1, *[None] * 4, 1, 2, 3, 4], "Int64")
    parcels = points.assign(geometry=points.buffer(5, 1), rooms=rooms)
    (parcels.to_file if source == "gpkg" else parcels.to_parquet)(f"roll.{source}")
    assert run(f"predict m roll.{source} --out values.{target}")[0] == 0
    if target == "csv":
        values = read_text("values.csv")
        shapes, first = (
            gpd.GeoSeries.from_wkt(values.filter(like="geom").iloc[:, 0]),
            values.rooms[0],
        )
    elif target == "gpkg":
        values = gpd.read_file("values.gpkg")
        with closing(sqlite3.connect("values.gpkg")) as base:
            shapes, (first,) = (
                values.geometry,
                base.execute('SELECT rooms FROM "values"').fetchone(),
            )
    else:
        values = gpd.read_parquet("values.parquet")
        shapes, first = (
            values.geometry,
            pd.read_parquet("values.parquet", dtype_backend="pyarrow").rooms[0],
        )
    assert int(first) == 2**60 + 1
    assert shapes.to_wkb().tolist() == parcels.geometry.to_wkb().tolist()
    expected = xcfstm.load("m").predict(parcels.assign(time=roll.year)).prediction
    assert_allclose(values.prediction.astype(float), expected, 1e-5)


@pytest.mark.parametrize("when", ["--at 2021", ""])
def test_rows_that_cannot_be_valued_are_kept_empty_and_counted(run, roll, when):
    good = pd.concat([roll, roll], ignore_index=True).assign(parcel="p", year=2021)
    faulty = good.astype(object)
    faults = [
        *[("lon", "")] * 4,  # The whole first batch.
        ("area", "unknown"), ("area", "0"), ("area", ""), ("area", "12 or 13"),
        ("zone", "03"), ("zone", ""), ("lat", "999"), None, ("lat", "?"),
    ]  # fmt: skip
    for row, fault in enumerate(faults):
        if fault:
            faulty.loc[row, fault[0]] = fault[1]
    faulty.to_csv("roll.csv", index=False)
    status, out, err = run(f"predict m roll.csv {when} --out values.csv")
    assert status == 0
    assert "12 of 18 rows could not be valued, first in line 2" in err
    assert "such as 'unknown' in line 6" in err
    assert err.count("cannot be predicted") == 1
    assert "Valued 6 of 18" in out
    assert_frame_equal(read_text("values.csv")[good.columns], read_text("roll.csv"))
    expected = xcfstm.load("m").predict(locate(good, 2021)).prediction
    expected[[row for row, fault in enumerate(faults) if fault]] = np.nan
    assert_allclose(pd.read_csv("values.csv").prediction, expected, 1e-5)


@pytest.mark.parametrize("form", ["german", "gzip", "utf-16", "workbook", "dates"])
def test_a_roll_in_another_form_gets_the_same_values(run, roll, form):
    roll = roll.assign(parcel=[*"abcdefgh", "Müller"])
    name = "roll.xlsx" if form == "workbook" else "roll.csv"
    if form == "german":
        text = "Grundstücke\r\n\r\n" + roll.to_csv(sep=";", decimal=",", index=False)
        Path(name).write_bytes(text.encode("cp1252"))
    elif form == "gzip":
        Path(name).write_bytes(gzip.compress(roll.to_csv(index=False).encode()))
    elif form == "utf-16":
        roll.to_csv(name, sep="\t", encoding="utf-16")
    elif form == "workbook":
        roll.to_excel(name, index=False)
    else:
        roll.assign(year=roll.year.map("31/12/{}".format)).rename(columns={"year": "date"}).to_csv(
            name
        )
    assert run(f"predict m {name} --out values.csv")[0] == 0
    values = pd.read_csv("values.csv")
    assert values.parcel.tolist() == roll.parcel.tolist()
    expected = xcfstm.load("m").predict(locate(roll, roll.year)).prediction
    assert_allclose(values.prediction, expected, 1e-5)


def test_no_new_column_replaces_one_of_the_file(run, roll):
    roll.assign(prediction="old", SD="own", fid="x", geometry="flat").to_csv("roll.csv")
    status, _, err = run("predict m roll.csv --covariate area=100 --out values.gpkg")
    assert status == 0
    assert "new values are in 'prediction_2', 'sd_2'" in err
    values = pd.DataFrame(gpd.read_file("values.gpkg", ignore_geometry=True))
    own = values.loc[0, ["prediction", "SD", "fid", "geometry"]]
    assert own.tolist() == ["old", "own", "x", "flat"]
    expected = xcfstm.load("m").predict(locate(roll.assign(area=100), roll.year)).prediction
    assert_allclose(values.prediction_2, expected, 1e-5)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "gpkg"])
def test_a_late_failure_leaves_the_earlier_file_and_nothing_else(run, roll, suffix):
    Path("roll.csv").write_text(roll.to_csv(index=False) + "1,2,3,4,5,6,7,8\n", "utf-8")
    out = Path(f"values.{suffix}")
    out.write_text("earlier")
    assert "Pass --overwrite" in run(f"predict m roll.csv --out {out}")[2]
    status, _, err = run(f"predict m roll.csv --out {out} --overwrite")
    assert status == 2
    assert "has 8 fields" in err
    assert out.read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["m", "roll.csv", out.name]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("predict m roll.csv --out roll.csv --overwrite", "is an input"),
        ("predict m roll.csv --out values.xlsx", "names no format"),
        ("predict m roll.csv --out v.csv", "Give one for all rows with --at"),
        ("predict m roll.csv --out v.csv --at 01/02/2021", "no clear time"),
        ("predict m bare.csv --out v.csv --at 2021", "--covariate area=VALUE"),
        ("predict m empty.csv --out v.csv --at 2021", "no rows"),
        ("predict roll.csv m --out v.csv", "roll.csv"),
        ("fit roll.csv --formula area~1 --out m", "Pass --overwrite"),
        ("map --model m --resolution 9000 --out v.nc", "--covariate area=VALUE"),
        ("map roll.csv --model m --freq M --resolution 9000 --out v.nc", "out POINTS, --freq."),
        ("map roll.csv --resolution 9000 --out v.nc", "or else --model"),
    ],
)
def test_mistakes_are_refused_with_a_cure(run, roll, command, cause):
    roll.drop(columns="year").to_csv("roll.csv", index=False)
    roll.drop(columns="area").to_csv("bare.csv", index=False)
    roll[:0].to_csv("empty.csv", index=False)
    status, _, err = run(command)
    assert status == 2
    assert cause in err
    assert not list(Path().glob("v*"))


def test_a_saved_model_is_mapped_and_reads_rasters_at_a_roll(run, roll):
    given = "--covariate area=100 --covariate zone=02"
    assert run(f"map --model m --resolution 9000 {given} --out maps.nc")[0] == 0
    model = xcfstm.load("m")
    with xr.open_dataset("maps.nc") as maps:
        grid = maps[["spatial_ref", "x", "y"]].assign(area=100, zone="02")
        expected = grid.cfstm.predict(model).prediction.where(maps.prediction.notnull())
        assert_allclose(maps.prediction, expected, atol=1e-5)
        assert maps.prediction.notnull().mean() > 0.5
        area = (100 + (maps.x - maps.x.min()) / 1000 + 0 * maps.y).T.rio.write_crs(maps.rio.crs)
    area.rio.to_raster("area.tif")
    roll.drop(columns="area").to_csv("roll.csv", index=False)
    assert run("predict m roll.csv --covariate area=area.tif --out values.csv")[0] == 0
    points = area.to_dataset(name="area").cfstm.sample(locate(roll.drop(columns="area"), roll.year))
    assert_allclose(pd.read_csv("values.csv").prediction, model.predict(points).prediction, 1e-5)


def test_a_groups_levels_reach_rolls_and_maps(run, sales):
    street = np.arange(len(sales)) % 12
    sales = sales.assign(street=[f"{each:03}" for each in street], price=sales.price + street)
    sales.to_csv("sales.csv", index=False)
    assert run("fit sales.csv --formula price~(1|street) --out streets")[0] == 0
    assert run("predict streets sales.csv --out values.parquet")[0] == 0
    values = pd.read_parquet("values.parquet")
    assert (values.prediction - sales.price).std() < 0.6 * street.std()
    means = []
    for name, flag in ("typical", ""), ("named", "--covariate street=011"):
        assert run(f"map --model streets --resolution 5000 {flag} --out {name}.nc")[0] == 0
        with xr.open_dataset(f"{name}.nc") as maps:
            means.append(float(maps.prediction.mean()))
    assert means[1] - means[0] == pytest.approx(5.5, abs=1)
