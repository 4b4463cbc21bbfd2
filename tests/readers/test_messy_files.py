"""From files of every format, and from wide tables, to the maps."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
from clean_input import POINTS, X, Y, assert_same, fit
from made_up_grids import CRS

import xcfstm

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
DATES = pd.to_datetime(POINTS.time.astype(str) + "-06-15")
LAYER = POINTS[["z", "height", "geometry"]].assign(date=DATES)
TABLE = pd.DataFrame({"Easting": X, "Northing": Y, **LAYER.drop(columns="geometry")})


def german(path):
    text = TABLE.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    path.write_text(f"Meßwerte\n\n{text}\n;;;;\n", "utf-16")


def japanese(path):
    table = TABLE.rename(columns={"date": "年月日"})
    table.to_csv(path, index=False, date_format="%Y年%m月%d日", encoding="cp932")


WRITERS = {
    "points.gpkg": LAYER.to_file,
    "points.shp": LAYER.assign(date=DATES.astype(str)).to_file,
    "points.geojson": LAYER.to_file,
    "geo.parquet": LAYER.to_parquet,
    "plain.parquet": TABLE.to_parquet,
    "points.xlsx": lambda path: TABLE.to_excel(path, startrow=2, index=False),
    "german.csv": german,
    "japanese.csv": japanese,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_maps(tmp_path, name):
    WRITERS[name](tmp_path / name)
    maps = fit(xcfstm.read_points(tmp_path / name, crs=CRS))
    assert_same(maps)
    assert maps.time.dt.year.values.tolist() == list(range(2001, 2006))


def test_wide_tables_and_station_datasets_give_the_same_maps():
    wide = TABLE.assign(time=POINTS.time).pivot(
        index=["Easting", "Northing", "height"], columns="time", values="z"
    )
    table = wide.add_prefix("z").reset_index()
    years = {f"z{year}": year for year in wide.columns}
    assert_same(fit(xcfstm.from_wide(table, years, name="z", crs=CRS)))

    stations = table[["Easting", "Northing", "height"]].rename_axis("station").to_xarray()
    stations = stations.assign(z=(("time", "station"), wide.T.values), time=wide.columns.values)
    assert_same(fit(xcfstm.from_wide(stations, crs=CRS)))


def test_colorado_from_files_to_geotiff_in_python(shared_data, tmp_path):
    stations = xcfstm.read_points(shared_data / "colorado_tmax.parquet").query("time >= '1997'")
    state = gpd.read_file(shared_data / "colorado_boundary.geojson")
    dem = rioxarray.open_rasterio(shared_data / "colorado_elevation.tif", masked=True)
    grid = xcfstm.make_grid(state, 5000)
    grid["elevation"] = dem.rio.reproject_match(grid)
    grid.cfstm.fit(stations, "tmax ~ elevation").cfstm.to_geotiff(tmp_path, "prediction")

    with rasterio.open(tmp_path / "prediction.tif") as file:
        assert file.descriptions[6] == "1997-07-01"
        places = gpd.points_from_xy([-102.62, -106.29], [38.09, 39.25], crs=4326).to_crs(file.crs)
        lamar, leadville = np.ravel(list(file.sample(zip(places.x, places.y, strict=True), 7)))
    assert 31 < lamar < 37  # °C, on the plains.
    assert 18 < leadville < 25  # At 3,100 m.
