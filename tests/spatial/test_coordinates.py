import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.spatial.coordinates import distinct_rows, frame_crs, point_coordinates


def test_missing_empty_and_infinite_geometry_is_nan_and_height_is_ignored():
    points = [None, shapely.Point(), shapely.Polygon(), shapely.Point(np.inf, 1)]
    x, y = point_coordinates(gpd.GeoSeries([*points, shapely.Point(1, 2, 3)]))
    assert_array_equal(x, [np.nan] * 4 + [1])
    assert_array_equal(y, [np.nan] * 4 + [2])


def test_shapes_give_a_point_on_them_wherever_they_are_in_a_long_frame():
    ring = shapely.box(0, 0, 9, 9).difference(shapely.box(1, 1, 8, 8))  # Its centroid is not on it.
    shapes = [ring, shapely.LineString([(0, 0), (0, 5)]), shapely.MultiPoint([(1, 1), (2, 2)])]
    along = np.arange(70_000.0)
    geometry = shapely.points(along, -along)
    rows = [3, 40_000, 69_999]
    geometry[rows] = shapes
    with pytest.warns(DataWarning, match="not a single point in 3 of 70,000 rows"):
        x, y = point_coordinates(gpd.GeoSeries(geometry))
    assert shapely.intersects_xy(geometry, x, y).all()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"x": [1]}), "must be a GeoDataFrame, not DataFrame"),
        (gpd.GeoDataFrame({"x": [1]}), "no active geometry"),
        (gpd.GeoDataFrame(geometry=[shapely.Point(0, 0)]), "no CRS"),
    ],
)
def test_frames_without_places_are_refused(frame, message):
    with pytest.raises(InputError, match=message):
        frame_crs(frame)


@pytest.mark.parametrize("n_values", [1, 7, 10_000])
def test_distinct_rows_match_numpy(n_values):
    rng = np.random.default_rng(n_values)
    table = rng.random(n_values)[rng.integers(n_values, size=(300, 3))][rng.integers(300, size=900)]
    number, distinct = distinct_rows(*table.T, sort=True)
    assert_array_equal(np.column_stack(distinct)[number], table)
    assert len(distinct[0]) == len(np.unique(table, axis=0))
    assert_array_equal(distinct_rows(*table[::-1].T, sort=True)[0], number[::-1])


@pytest.mark.parametrize("repeats", [0, 1])
def test_one_late_repeat_among_many_places_is_found(repeats):
    x = np.random.default_rng(0).permutation(150_000).astype(float)
    x = np.append(x, x[:repeats])
    number, (distinct, _) = distinct_rows(x, -x)
    assert len(distinct) == 150_000
    assert_array_equal(distinct[number], x)
