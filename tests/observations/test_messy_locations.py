"""Places as people have them, from the public calls to the maps."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from clean_input import GRID, POINTS, X, Y, assert_like_another_seed, assert_same, fit
from made_up_grids import CRS, SOUTH, WEST
from made_up_points import placed

import xcfstm
from xcfstm import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
DEGREES = POINTS.to_crs(4326)


def moved_to(lon, lat):
    """The stations in degrees and their grid in metres, at another spot on the globe."""
    crs = f"+proj=aeqd +lon_0={lon} +lat_0={lat} +x_0=500000 +y_0=5520000 +datum=WGS84"
    return POINTS.set_crs(crs, allow_override=True).to_crs(4326), GRID.rio.write_crs(crs)


@pytest.mark.parametrize(
    "points",
    [
        POINTS.to_crs("+proj=utm +zone=32 +datum=WGS84 +units=us-ft"),
        POINTS.set_geometry(POINTS.force_3d(POINTS.height.to_numpy())),
        POINTS.rename_geometry("shape"),
        placed(POINTS, *np.random.default_rng(0).normal([X, Y], 1e-3)),
    ],
    ids=["feet", "3-D", "renamed", "a millimetre apart"],
)
def test_the_same_places_give_the_same_maps(points):
    assert_same(fit(points))


@pytest.mark.parametrize("crs", [4326, 3857, 3035, 4979, 4807])
def test_another_crs_is_like_another_seed(crs):
    assert_like_another_seed(fit(POINTS.to_crs(crs)))


@pytest.mark.parametrize("spot", [(180, -17), (0, 50), (-100, 40), (30, 89.9), (0, -90)])
def test_anywhere_on_the_globe_in_either_convention(spot):
    points, grid = moved_to(*spot)
    maps = fit(points, grid)
    assert_like_another_seed(maps)
    eastward = placed(points, points.geometry.x % 360, points.geometry.y)
    assert_same(fit(eastward, grid), maps.prediction)


def test_a_grid_in_degrees_across_180_is_written_in_one_piece(tmp_path):
    points, _ = moved_to(180, -17)
    maps = fit(points, xcfstm.make_grid(points, 0.01, crs=4326), "z ~ 1")
    with rasterio.open(maps.cfstm.to_geotiff(tmp_path, "prediction")[0]) as file:
        assert file.bounds.right - file.bounds.left < 1
        last = points.query("time == 2005")
        places = zip(last.geometry.x % 360, last.geometry.y, strict=True)
        assert np.corrcoef(np.ravel(list(file.sample(places, 5))), last.z)[0, 1] > 0.85


def test_a_projection_that_tears_the_area_is_warned_of():
    with pytest.warns(DataWarning, match="km across.*3857.*tears.*40,0"):
        xcfstm.make_grid(moved_to(180, -17)[0], 500_000, crs=3857)
    world = gpd.GeoSeries([shapely.box(-170, -60, 170, 70)], crs=4326)
    assert xcfstm.make_grid(world, 500_000, crs=3857).mask.any()


def test_polygons_and_rows_without_a_place_are_counted():
    with pytest.warns(DataWarning, match="400 of 400 rows, so a representative point"):
        assert_like_another_seed(fit(POINTS.set_geometry(POINTS.buffer(50))))
    nowhere = POINTS[:2].set_geometry(gpd.GeoSeries([None, shapely.Point()], crs=CRS))
    with pytest.warns(DataWarning, match="Dropped 2 of 402 rows"):
        assert_same(fit(pd.concat([nowhere, POINTS])))


def test_rows_given_twice():
    with pytest.warns(DataWarning, match="400 of 800 rows are duplicates"):
        assert_like_another_seed(fit(pd.concat([POINTS, POINTS])))


@pytest.mark.parametrize("slope", [0, 1])
def test_points_on_a_line(slope):
    line = placed(POINTS, X, SOUTH + slope * (X - WEST)).assign(z=np.sin(X / 5000) + POINTS.effort)
    maps = fit(line, xcfstm.make_grid(line, 500), "z ~ 1")
    on_line = maps.cfstm.at(line).prediction.mean("time")
    assert np.abs(on_line - np.sin(X / 5000)).mean() < 0.1


def test_the_whole_world_is_mapped_with_a_warning():
    world = placed(POINTS, (X - WEST) * 0.009 - 180, (Y - SOUTH) * 0.0035 - 70, 4326)
    with pytest.warns(DataWarning, match="too large for one projection"):
        maps = fit(world, xcfstm.make_grid(world, 10, crs=4326), "z ~ 1")
    assert maps.cfstm.at(world).prediction.notnull().all()


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (DEGREES.set_crs(CRS, allow_override=True), "x 8.72.* grid x 480952.*degrees"),
        (placed(POINTS, Y, X), "x 5500398.* grid x 480952.*swapped"),
        (placed(DEGREES, DEGREES.geometry.y, DEGREES.geometry.x), "x 49.6.* x 480952.*swapped"),
        (POINTS.set_crs(32633, allow_override=True), "391 km.*33N.*32N"),
    ],
)
def test_misplaced_points_stop_the_maps_and_are_noticed_by_a_model(points, message):
    with pytest.raises(InputError, match=message):
        fit(points)
    with pytest.warns(DataWarning, match="would lie among the sites"):
        xcfstm.fit(POINTS, "z ~ height").predict(points)


def test_a_model_of_swapped_degrees_says_so_when_it_meets_a_grid():
    model = xcfstm.fit(placed(DEGREES, DEGREES.geometry.y, DEGREES.geometry.x), "z ~ height")
    with pytest.raises(InputError, match=r"cover x 49\.6.*swapped"):
        GRID.cfstm.predict(model)
