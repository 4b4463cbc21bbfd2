import json
import pickle

import numpy as np
import pyproj
import pytest
from made_up_points import panel, placed, read
from numpy.testing import assert_allclose

from xcfstm import DataWarning, InputError
from xcfstm.spatial.crs import Projection, distortion, local_crs, metric_crs, parse_crs

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
GEOD = pyproj.Geod(ellps="WGS84")


def scatter(west, east, south, north, n=120):
    rng = np.random.default_rng(1)
    return rng.uniform(west, east, n), rng.uniform(south, north, n)


def project(lon, lat, crs):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)


@pytest.mark.parametrize(
    ("box", "crs"),
    [
        ((177, 183, -19, -16), 4326),  # Across 180°, in the 0 to 360 convention.
        ((177, 183, -19, -16), "OGC:CRS84"),
        ((-180, 180, 87, 90), 4326),
        ((-180, 180, -90, -87), 4326),
        ((9, 11, 59, 61), 3857),
        ((9, 11, 59, 61), 6933),
        ((-74.2, -73.7, 40.5, 40.9), 2263),  # US survey feet.
        ((1, 3, 46, 48), 4807),  # Grads from Paris.
        ((1, 3, 46, 48), 27572),
        ((-2, 0, 51, 53), 7405),  # With heights.
        ((8, 12, 48, 52), "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84"),
    ],
)
def test_distances_on_the_plane_match_geodesics(box, crs):
    lon, lat = scatter(*box)
    x, y = project(lon, lat, crs)
    xy = Projection(metric_crs(x, y, crs)).to_metres(x, y, crs)
    expected = GEOD.inv(lon[1:], lat[1:], lon[:-1], lat[:-1])[2]
    assert_allclose(np.hypot(*np.diff(xy, axis=0).T), expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("crs", "kept"), [(32632, True), (25832, True), (3857, False), (32636, False)]
)
def test_own_crs_is_kept_only_where_it_suits(crs, kept):
    x, y = project(*scatter(7, 11, 48, 53), crs)
    assert (metric_crs(x, y, crs) == pyproj.CRS(crs)) is kept


@pytest.mark.parametrize("crs", [3857, 6933, 3035, 32635])
def test_distortion_matches_proj_scale_factors(crs):
    lon, lat = np.array([10.0]), np.array([60.0])
    factors = pyproj.Proj(crs).get_factors(10, 60)
    expected = max(abs(factors.tissot_semimajor - 1), abs(factors.tissot_semiminor - 1))
    assert distortion(*project(lon[0], lat[0], crs), pyproj.CRS(crs)) == pytest.approx(
        expected, rel=0.01
    )


def test_local_crs_ignores_order_and_longitude_convention():
    lon, lat = scatter(170, 195, 50, 60)
    assert local_crs(lon, lat) == local_crs((lon[::-1] + 180) % 360 - 180, lat[::-1])


def test_places_that_cannot_be_projected_are_nan_and_inputs_are_kept():
    lon, lat = np.array([9.0, np.nan, 9.0]), np.array([50.0, 50.0, 95.0])
    xy = Projection(pyproj.CRS(32632)).to_metres(lon, lat, 4326)
    assert xy[0, 0] == pytest.approx(5e5)
    assert np.isnan(xy[1:]).all()
    assert lat.tolist() == [50, 50, 95]


def test_projection_survives_json_and_pickle():
    lon, lat = scatter(-109, -102, 37, 41)
    projection = Projection(metric_crs(lon, lat, 4269))
    expected = projection.to_metres(lon, lat, 4269)
    restored = Projection.from_dict(json.loads(json.dumps(projection.to_dict())))
    for other in (restored, pickle.loads(pickle.dumps(projection))):
        assert np.array_equal(other.to_metres(lon, lat, 4269), expected)


@pytest.mark.parametrize("crs", ["nonsense", 4978, 5703])
def test_crs_without_a_map_is_refused(crs):
    with pytest.raises(InputError, match="CRS"):
        parse_crs(crs)


def test_given_crs_is_used():
    observations = read(panel(), crs="EPSG:3035")
    expected = panel().to_crs(3035).get_coordinates()
    assert_allclose(observations.table.sites[observations.table.parts[0].site], expected)


def test_given_crs_must_be_projected_and_should_not_distort():
    with pytest.raises(InputError, match="in degrees"):
        read(panel(), crs=4326)
    with pytest.warns(DataWarning, match=r"distorts distances .* by up to 5\d%"):
        read(panel(), crs=3857)


def test_only_an_extent_too_large_for_one_plane_is_warned_of():
    read(placed(panel(), *scatter(-124, -68, 26, 49), crs=4326))
    with pytest.warns(DataWarning, match="too large for one projection"):
        read(placed(panel(), *scatter(-170, 170, -60, 70), crs=4326))


@pytest.mark.parametrize(
    ("box", "crs", "message"),
    [
        ((7, 11, 48, 53), 32632, r"x 7\.\d+ to 10\.\d+.* look like degrees.* longitudes 6 to 12"),
        ((-109, -102, 37, 41), 3857, "look like degrees"),
        ((35, 36, 139, 140), 6677, "look like degrees"),
        ((35, 36, 139, 140), 4326, "axes look swapped"),
        ((4e5, 5e5, 5e6, 6e6), 4326, "look like metres"),
        ((5.4e6, 5.5e6, 4e5, 5e5), 32632, "With x and y swapped"),
        ((3.24e7, 3.25e7, 5.4e6, 5.5e6), 32632, "CRS is probably wrong"),
    ],
)
def test_coordinates_that_contradict_their_crs_are_refused(box, crs, message):
    with pytest.raises(InputError, match=message):
        read(placed(panel(), *scatter(*box), crs=crs))


@pytest.mark.parametrize("side", [1, 100])
def test_a_plot_measured_from_its_corner_is_not_taken_for_degrees(side):
    assert len(read(placed(panel(), *scatter(0, side, 0, side))).table.sites) == 120


def test_a_site_plan_without_a_datum_is_read_in_its_unit():
    x, y = scatter(0, 900, 0, 900)
    table = read(placed(panel(), x, y, crs='LOCAL_CS["plan",UNIT["foot",0.3048]]')).table
    assert_allclose(table.sites[table.parts[0].site], 0.3048 * np.column_stack([x, y]))
