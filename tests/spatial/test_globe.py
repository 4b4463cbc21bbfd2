"""What can be longitude and latitude, and shapes in another CRS."""

import numpy as np
import pyproj
import shapely

from xcfstm.spatial.globe import is_off_globe, look_swapped
from xcfstm.spatial.shapes import reproject_shapes

WGS84 = pyproj.CRS("EPSG:4326")


def test_limits_of_the_globe():
    x = np.array([0, 360, 361, 0, 0, np.nan])
    y = np.array([90 + 1e-9, 0, 0, -90.3, 91, np.nan])
    assert is_off_globe(x, y).tolist() == [False, False, True, True, True, False]
    assert not is_off_globe(0, 90.3, margin=0.5)
    assert not is_off_globe(0, 99, pyproj.CRS("EPSG:4807"))  # In grads, the pole is at 100.


def test_one_mistyped_latitude_is_no_swap():
    assert look_swapped(np.full(20, 35.0), np.full(20, 139.0))
    assert not look_swapped(np.full(20, 35.0), np.append(np.full(19, 39.0), 139))
    assert not look_swapped(np.full(20, 5e5), np.full(20, 4e6))


def test_a_reprojected_box_keeps_its_area_on_the_ground():
    box = shapely.box(0, 40, 30, 60)
    shapes = np.array([box, None, shapely.Polygon(), shapely.Point(10, 52)])
    moved = reproject_shapes(shapes, WGS84, pyproj.CRS("EPSG:3035"))  # An equal-area projection.
    area, _ = WGS84.get_geod().geometry_area_perimeter(shapely.segmentize(box, 0.01))
    assert abs(moved[0].area / area - 1) < 1e-5
    assert moved[1] is None
    assert moved[2].is_empty
    assert moved[3].distance(shapely.Point(4_321_000, 3_210_000)) < 0.01
    assert shapes[0] is box
