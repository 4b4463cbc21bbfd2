"""Polygons take a grid's means. The other route intersects each polygon with each cell."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xcfstm
from xcfstm.grids import area_sampling

WEST, SOUTH = 450e3, 5500e3


@pytest.fixture
def grid():
    rng = np.random.default_rng(0)
    axes = {
        "time": [2001, 2002],
        "y": SOUTH + 50 + 100 * np.arange(12),
        "x": WEST + 50 + 100 * np.arange(15),
    }
    variables = {
        "height": (("y", "x"), rng.normal(size=(12, 15))),
        "rain": (("time", "y", "x"), rng.normal(size=(2, 12, 15))),
        "cover": (("y", "x"), rng.choice(["wood", "field", "town"], (12, 15))),
    }
    return xr.Dataset(variables, axes).rio.write_crs(32632)


@pytest.fixture
def discs():
    rng = np.random.default_rng(1)
    centres = shapely.points(rng.uniform(300, 900, (20, 2)) + np.array([WEST, SOUTH]))
    shapes = shapely.buffer(centres, rng.uniform(20, 290, 20))
    return gpd.GeoDataFrame({"time": np.tile([2001, 2002], 10)}, geometry=shapes, crs=32632)


def overlaps(grid, polygons):
    x, y = (axis.ravel() for axis in np.meshgrid(grid.x, grid.y))
    cells = shapely.box(x - 50, y - 50, x + 50, y + 50)
    area = shapely.area(shapely.intersection(polygons.geometry.to_numpy()[:, None], cells))
    return area / area.sum(axis=1, keepdims=True)


def commonest(weights, values):
    return (weights @ pd.get_dummies(values.to_numpy().ravel())).idxmax(axis=1).tolist()


@pytest.mark.parametrize("lazy", [False, True])
def test_polygons_take_means_and_the_commonest_class(grid, discs, lazy, monkeypatch):
    monkeypatch.setattr(area_sampling, "_TILE_SIDE", 7)
    weights = overlaps(grid, discs)
    rain = grid.rain.sel(time=discs.time.to_numpy()).to_numpy().reshape(20, -1)
    given = grid.chunk(x=4).transpose("x", "time", "y") if lazy else grid
    found = given.cfstm.sample(discs.to_crs(4326))
    assert_allclose(found.height, weights @ grid.height.to_numpy().ravel(), atol=1e-4)
    assert_allclose(found.rain, (weights * rain).sum(axis=1), atol=1e-4)
    assert found.cover.tolist() == commonest(weights, grid.cover)


def test_points_beside_polygons_keep_their_cell_in_partitions_too(grid, discs):
    grid["is_high"] = grid.height > 0
    discs.loc[10:, "geometry"] = discs.centroid
    found = grid.cfstm.sample(discs)
    assert_allclose(found.height[10:], grid.cfstm.sample(discs[10:]).height)
    shares = overlaps(grid, discs[:10]) @ grid.is_high.to_numpy().ravel()
    assert_allclose(found.is_high[:10], shares, atol=1e-4)
    parts = pytest.importorskip("dask_geopandas").from_geopandas(discs, npartitions=2)
    assert_allclose(grid.cfstm.sample(parts).compute().is_high, found.is_high)


def test_codes_are_classes_if_the_grid_or_the_formula_says_so(grid, discs):
    grid["code"] = (grid.cover == "wood") * 10 + (grid.cover == "town") * 20
    expected = commonest(overlaps(grid, discs), grid.code)
    with pytest.warns(xcfstm.DataWarning, match="If they are classes"):
        grid.cfstm.sample(discs, "code")
    discs["v"] = np.array(expected) + np.random.default_rng(2).normal(0, 0.01, 20)
    with pytest.warns(xcfstm.DataWarning, match="not a single point"):
        maps = grid[["code"]].cfstm.fit(discs, "v ~ C(code)", time=False)
    assert_allclose(maps.prediction, grid.code, atol=0.1)
    grid.code.attrs["flag_values"] = [0, 10, 20]
    assert grid.cfstm.sample(discs, "code").code.tolist() == expected


def test_polygons_on_little_or_none_of_the_grid_are_counted(grid, discs):
    discs.loc[0, "geometry"] = shapely.box(WEST - 900, SOUTH, WEST + 100, SOUTH + 200)
    discs.loc[1, "geometry"] = shapely.box(WEST - 900, SOUTH, WEST, SOUTH + 200)
    with pytest.warns(xcfstm.DataWarning) as caught:
        found = grid.cfstm.sample(discs, ["height", "cover"])
    assert "under half of the polygon in 1 of 20" in str(caught[0].message)
    assert "1 outside the grid" in str(caught[1].message)
    assert_allclose(found.height[:2], [grid.height[:2, 0].mean(), np.nan], atol=1e-4)


def test_an_uneven_grid_lends_one_cell_and_says_so(grid, discs):
    uneven = grid.drop_isel(x=13)
    with pytest.warns(xcfstm.DataWarning, match="values of one cell"):
        found = uneven.cfstm.sample(discs, "height")
    assert np.isin(found.height, grid.height).all()
