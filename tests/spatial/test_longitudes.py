"""Longitudes across 180° and 0°."""

import numpy as np
import pyproj
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm.spatial.longitudes import (
    enclose_longitudes,
    unwrap_line,
    unwrap_longitudes,
    wrap_longitudes,
)

GRADS = pyproj.CRS("EPSG:4807")
UTM = pyproj.CRS("EPSG:32632")


def test_wrapping_keeps_the_meridian():
    lon = np.random.default_rng(0).uniform(-720, 720, 200)
    wrapped = wrap_longitudes(lon, 170)
    assert np.abs(wrapped - 170).max() <= 180
    assert_allclose(np.exp(1j * np.radians(wrapped)), np.exp(1j * np.radians(lon)))


def test_a_turn_is_in_the_unit_of_the_crs():
    assert_allclose(wrap_longitudes(np.array([190.0, 390.0]), 0, GRADS), [190, -10])
    assert_allclose(unwrap_line(np.array([199.0, -199.0]), GRADS), [199, 201])


def test_planar_coordinates_stay():
    x = np.array([0.0, 350.0, 351.0, 5e5])
    assert_array_equal(wrap_longitudes(x, 0, UTM), x)
    assert_array_equal(unwrap_longitudes(x, UTM), x)
    assert_array_equal(unwrap_line(x, UTM), x)


def test_columns_run_on_across_180_in_any_order():
    assert_array_equal(unwrap_longitudes(np.array([-179.0, 177, -177, 179])), [181, 177, 183, 179])
    world = np.arange(-179.5, 180)
    assert_array_equal(unwrap_longitudes(world), world)


def test_the_shortest_arc_may_cross_180():
    assert enclose_longitudes(np.array([175.0, -170, 179])) == (175, 190)
    assert enclose_longitudes(np.array([350.0, 5])) == (-10, 5)
