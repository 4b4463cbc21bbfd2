"""Following a hint to the letter works: its code is cut from the message, and run."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from made_up_fits import observed, summary_text
from made_up_grids import CRS, SOUTH, WEST, blank_grid, full_grid, stations

import xcfstm
from xcfstm import DataWarning, InputError

FIT = "xcfstm.fit(points, 'z ~ height')"
MAP = "grid.cfstm.predict(model).prediction.compute()"
SAMPLE = "grid.cfstm.sample(points)"
COVER = "xcfstm.make_grid(area, 5000)"

# The mistake, the call that it spoils, and the code in the hint. A fourth item fills in any "...".
CURES = {
    "points without a CRS": (
        "points = points.to_crs(4326).set_crs(None, allow_override=True)",
        FIT,
        "points = points.set_crs('EPSG:4326')",
    ),
    "degrees called metres": (
        "points = points.to_crs(4326).set_crs(CRS, allow_override=True)",
        FIT,
        "points = points.set_crs('EPSG:4326', allow_override=True)",
    ),
    "degrees called metres, on a grid": (
        "points = points.to_crs(4326).set_crs(CRS, allow_override=True)[['time', 'geometry']]",
        SAMPLE,
        "points = points.set_crs('EPSG:4326', allow_override=True)",
    ),
    "shapes for points": (
        "points = points.set_geometry(points.buffer(50))",
        "model.predict(points)",
        "points = points.set_geometry(points.centroid)",
    ),
    "a word among the weights": (
        "points['w'] = ['none', *['2'] * (len(points) - 1)]",
        "xcfstm.fit(points.dropna(), 'z ~ 1', weights='w')",
        "points['w'] = pd.to_numeric(points['w'], errors='coerce')",
    ),
    "the geometry as a term": (
        "points = points.to_crs(4326).set_index('time')",
        "grid.cfstm.fit(points, 'z ~ x' if 'x' in points else 'z ~ geometry')",
        "points[['x', 'y']] = points.to_crs(grid.rio.crs).get_coordinates()",
    ),
    "sampling a column again": (
        "points = points[['time', 'height', 'geometry']]",
        "grid.cfstm.sample(points, ['height'])",
        "points = points.drop(columns=['height'])",
    ),
    "an area without a CRS": (
        "area = points.to_crs(4326).set_crs(None, allow_override=True)",
        COVER,
        "area = area.set_crs('EPSG:4326')",
    ),
    "lines for an area": (
        "area = points.buffer(500).boundary; distance = 9000",
        COVER,
        "area = area.buffer(distance)",
    ),
    "a grid without a CRS": (
        "grid = blank_grid().drop_vars('spatial_ref').assign(height=300.0)",
        MAP,
        "grid = grid.rio.write_crs('EPSG:...')",
        "32632",
    ),
    "rows and columns": (
        "grid = grid.drop_attrs().rename(y='row', x='column').rio.write_crs(CRS)",
        MAP,
        "grid = grid.rename({'row': 'y', 'column': 'x'})",
    ),
    "coordinates as text": (
        "grid = grid.assign_coords(x=grid.x.values.astype(str))",
        MAP,
        "grid = grid.assign_coords(x=grid['x'].astype(float))",
    ),
    "a rotated raster": (
        "raster = open_rasterio(rotated).rename('height').load()",
        "raster.cfstm.predict(model)",
        "raster = raster.rio.reproject(raster.rio.crs)",
    ),
    "a raster without a name": (
        "grid = raster",
        MAP,
        "grid = raster.to_dataset(name='height')",
    ),
    "a covariate that the grid lacks": (
        "grid = blank_grid(7, 9)",
        MAP,
        "grid['height'] = raster.rio.reproject_match(grid)",
    ),
    "a further dimension": (
        "grid['height'] = grid['height'].expand_dims(member=2)",
        MAP,
        "grid = grid.isel({'member': 0})",
    ),
    "a time twice": (
        "grid = grid.isel(time=[0, 1, 1]); points = points[['time', 'geometry']][:2]",
        SAMPLE,
        "grid = grid.drop_duplicates('time')",
    ),
    "times that the grid lacks": (
        "grid['height'] = grid['height'] + grid['index']",
        "grid.cfstm.predict(model, time=[2006])",
        "grid = grid.reindex(time=range(2001, 2007), method='ffill')",
    ),
    "a changing grid and no time": (
        "points = points.query('time == 2001').drop(columns='rain')",
        "grid.cfstm.fit(points, 'z ~ rain', time=False)",
        "grid = grid.isel(time=0)",
    ),
    "a grid of other times": (
        "grid = grid.assign_coords(time=grid.time - 50); points = points[['time', 'geometry']]",
        SAMPLE,
        "grid = grid.isel(time=0, drop=True)",
    ),
    "totals over cells that come and go": (
        "maps = grid.cfstm.predict(model); maps = maps.where((maps.time > 2001) | (maps.x > 49e4))",
        "maps.cfstm.zonal(total_per='km2')",
        "maps = maps.where(maps.prediction.notnull().all('time'))",
    ),
}


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(stations(40), "z ~ height")


@pytest.fixture
def names(model, tmp_path):
    """What a user would have at hand. The raster has one band, as rioxarray opens it."""
    grid = full_grid()
    turned = Affine(3000, 500, WEST, 500, -3000, SOUTH + 30_000)
    rotated = xr.DataArray(np.full((8, 8), 300.0), dims=("y", "x")).rio.write_crs(CRS)
    rotated.rio.write_transform(turned).rio.write_nodata(np.nan).rio.to_raster(tmp_path / "r.tif")
    return {
        "xcfstm": xcfstm,
        "CRS": CRS,
        "blank_grid": blank_grid,
        "pd": pd,
        "model": model,
        "points": stations(40),
        "grid": grid,
        "raster": grid["height"].expand_dims(band=[1]).rename(None),
        "rotated": tmp_path / "r.tif",
        "open_rasterio": rioxarray.open_rasterio,
    }


def run(code, names):
    with warnings.catch_warnings(action="error", category=DataWarning):
        exec(code, names)


@pytest.mark.parametrize("case", CURES.values(), ids=CURES)
def test_the_code_in_a_hint_cures_the_fault(case, names):
    mistake, call, cure, *filling = case
    run(mistake, names)
    with pytest.raises((InputError, DataWarning)) as raised:
        run(call, names)
    assert cure in str(raised.value)
    run(cure.replace("...", "".join(filling)), names)
    run(call, names)


@pytest.mark.parametrize("grid", [full_grid(), full_grid()["height"]], ids=["Dataset", "DataArray"])
def test_predict_on_a_grid_points_to_the_accessor(model, grid):
    with pytest.raises(InputError, match=r"use grid\.cfstm\.predict\(model\)"):
        model.predict(grid)
    assert grid.cfstm.predict(model)["prediction"].notnull().all()


@pytest.mark.filterwarnings("error::xcfstm.DataWarning")
def test_a_partitioned_frame_is_predicted_as_the_hint_says(model):
    points = pytest.importorskip("dask_geopandas").from_geopandas(stations(10), npartitions=2)
    with pytest.raises(InputError, match=r"points\.map_partitions\(model\.predict, meta="):
        model.predict(points)
    found = points.map_partitions(model.predict, meta=model.predict(points.head())).compute()
    pd.testing.assert_frame_equal(found, model.predict(points.compute()))


def test_the_spline_that_the_summary_advises_reaches_past_the_fitted_values():
    rows = observed("gaussian", 100, 4)
    rows["y"] += rows.x**2
    advised = re.search(r"bend, as in (.*?\))", summary_text(xcfstm.fit(rows, "y ~ x")))[1]
    past = xcfstm.fit(rows, f"y ~ {advised}").predict(rows[:1].assign(x=rows.x.max() + 0.5))
    assert past.prediction.item() > rows.x.max() ** 2 / 2
