import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from made_up_points import panel, placed, read, shifted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from xcfstm import DataWarning, InputError
from xcfstm.observations.sites import Sites

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
UTM_IN_FEET = "+proj=utm +zone=32 +datum=WGS84 +units=us-ft"


def sites_of(xy):
    return Sites.from_locations(xy, np.ones(len(xy)))


def around(xy, distance, rng):
    angle = rng.uniform(0, 2 * np.pi, len(xy))
    return xy + (distance * np.array([np.cos(angle), np.sin(angle)])).T


@pytest.mark.parametrize("seed", range(3))
def test_places_within_a_millionth_of_the_diagonal_are_one_site(seed):
    rng = np.random.default_rng(seed)
    xy = rng.random((300, 2)) * 1e5
    tolerance = 1e-6 * np.hypot(*np.ptp(xy, axis=0))
    xy = np.vstack([xy, around(xy, tolerance * rng.choice([0.01, 0.5, 0.98, 1.5, 3], 300), rng)])
    expected = connected_components(cdist(xy, xy) <= tolerance)[1]
    site = sites_of(xy)[1]
    assert_array_equal(site[:, None] == site, expected[:, None] == expected)


def test_a_dense_survey_is_not_chained_into_one_site():
    track = np.column_stack([np.arange(2000) * 0.5, np.zeros(2000)])
    sites, _ = sites_of(np.vstack([track, [[1e6, 0]]]))
    assert len(sites) > 900
    assert sites.spread.max() < 1


def test_matching_by_place_agrees_with_all_distances():
    rng = np.random.default_rng(0)
    sites, _ = sites_of(rng.random((400, 2)) * 1e5)
    tolerance = 1e-6 * sites.diagonal
    xy = np.vstack([around(sites.xy, tolerance * rng.uniform(0, 2, 400), rng), [[-1e300, 1e300]]])
    distance = cdist(xy.clip(-1e9, 1e9), sites.xy)
    expected = np.where(distance.min(axis=1) <= tolerance, distance.argmin(axis=1), -1)
    assert_array_equal(sites.find_by_location(xy), expected)


def test_a_far_place_beyond_a_corner_site_matches_nothing():
    sites, _ = sites_of(np.repeat(np.arange(5.0), 2).reshape(5, 2))
    assert sites.find_by_location(np.array([[1e300, 1e300], [4, 4], [-1, -1]])).tolist() == [
        -1,
        4,
        -1,
    ]


def layouts():
    frame = panel(n_sites=129, n_years=2)
    i = np.tile(np.arange(129), 2)
    yield frame
    yield placed(frame, 5e5 + 1000 * (i % 10), 5.4e6 + 1000 * (i // 10))
    yield placed(frame, 5e5 + 100.0 * i, np.full(len(i), 5.4e6))
    yield placed(frame, np.full(len(i), 5e5), 5.4e6 + 100.0 * i)


@pytest.mark.parametrize("site", [None, "station"])
@pytest.mark.parametrize(
    "frame", list(layouts()), ids=["scatter", "lattice", "parallel", "meridian"]
)
def test_units_and_row_order_do_not_change_the_sites(frame, site):
    expected = read(frame, site=site).table
    order = np.random.default_rng(0).permutation(len(frame))
    table = read(frame.iloc[order].to_crs(4326).to_crs(UTM_IN_FEET), site=site).table
    assert len(table.sites) == 129
    assert_allclose(table.sites, expected.sites, rtol=0, atol=1e-6)
    assert_array_equal(table.parts[0].site, expected.parts[0].site[order])


def test_both_longitude_conventions_in_one_frame_meet_at_one_site():
    rng = np.random.default_rng(0)
    lon, lat = np.tile(rng.uniform([178, -18], [183, -16], (30, 2)), (4, 1)).T
    lon[60:] = (lon[60:] + 180) % 360 - 180
    assert len(read(placed(panel(), lon, lat, crs=4326)).table.sites) == 30


def test_a_named_site_lies_at_the_mean_of_its_rows():
    frame = shifted(panel(), slice(0, 30), east=np.linspace(0, 60, 30))
    table = read(frame, site="station").table
    expected = frame.get_coordinates().groupby(frame.station).transform("mean")
    assert len(table.sites) == 30
    assert_allclose(table.sites[table.parts[0].site], expected, rtol=0, atol=1e-8)


def test_an_id_whose_rows_lie_far_apart_is_named():
    with pytest.warns(DataWarning, match=r"1 of 30 sites in 'station'.*'S007' \(up to 15 km\)"):
        observations = read(shifted(panel(), 7, east=2e4), site="station")
    assert "S007" in observations.notes[0]


@pytest.mark.parametrize(("site", "name"), [(None, "the site"), ("station", "site 'S003'")])
def test_a_remote_site_is_named(site, name):
    frame = shifted(panel(), slice(3, None, 30), east=5e5)
    x = frame.geometry.x[3]
    with pytest.warns(DataWarning, match=rf"1 site lies far .* {name} at x {x:.0f}.* 4\d\d km"):
        read(frame, site=site)


def test_even_scatters_and_two_clusters_have_no_remote_site():
    rng = np.random.default_rng(0)
    flagged = [sites_of(rng.random((n, 2)))[0].find_remote().size for n in [5, 8, 20, 200] * 50]
    assert sum(flagged) == 0
    towns = rng.random((200, 2)) + np.repeat([[0, 0], [50, 0]], [150, 50], axis=0)
    assert sites_of(towns)[0].find_remote().size == 0


def test_too_few_sites():
    assert len(read(panel(n_sites=5)).table.sites) == 5
    with pytest.raises(
        InputError, match="at least 5, but the 16 usable rows lie at only 4 distinct"
    ):
        read(panel(n_sites=4))
    with pytest.raises(InputError, match="only 3 distinct ids in 'kind'"):
        read(panel(), site="kind")
    with pytest.raises(InputError, match="only 1 distinct place"):
        read(placed(panel(), np.full(120, 5e5), np.full(120, 5e6)), site="station")


def test_real_drift_between_surveys_raises_no_warning(shared_data):
    rows = pd.read_parquet(shared_data / "tokyo_land_prices_annual.parquet")
    frame = gpd.GeoDataFrame(rows, geometry=gpd.points_from_xy(rows.x, rows.y), crs=6677)
    observations = read(frame, "price_yen_m2 ~ 1", site="site")
    targets = observations.encoder.encode(frame)
    assert len(observations.table.sites) == rows.site.nunique()
    assert_array_equal(targets.site_of_location[targets.location], observations.table.parts[0].site)
