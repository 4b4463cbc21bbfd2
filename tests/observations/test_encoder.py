import json
import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from made_up_points import panel, placed, read, shifted
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from xcfstm import DataWarning, InputError
from xcfstm.observations.encoder import Encoder

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


def sites(encoder, points):
    targets = encoder.encode(points)
    return targets.site_of_location[targets.location]


@pytest.mark.parametrize("site", [None, "station"])
@pytest.mark.parametrize("crs", [32632, 4326, 3857])
def test_the_observations_encode_as_they_were_read(site, crs):
    frame = panel()
    observations = read(frame, "value ~ scale(area) + kind", offset="effort", site=site)
    (rows,), some = observations.table.parts, slice(100, 10, -2)
    targets = observations.encoder.encode(frame.iloc[some].drop(columns="value").to_crs(crs))
    assert targets.usable.all()
    assert len(targets.locations) == 15
    assert_array_equal(targets.site_of_location[targets.location], rows.site[some])
    assert_array_equal(targets.locations, observations.table.sites[targets.site_of_location])
    assert_array_equal(targets.step, rows.step[some])
    assert_allclose(targets.design, rows.design[some])
    assert_array_equal(targets.offset, rows.offset[some])


def test_new_places_and_times():
    points = shifted(panel(), slice(10, None), east=5.0).iloc[:30].assign(time=2007)
    targets = read(panel()).encoder.encode(points)
    assert_array_equal(targets.locations[targets.location], points.get_coordinates())
    assert_array_equal(targets.site_of_location[targets.location] >= 0, np.arange(30) < 10)
    assert set(targets.step) == {6}


def test_ids_decide_the_site_and_places_stand_in_for_missing_ids():
    observations = read(panel(), site="station")
    encoder, fitted = observations.encoder, observations.table.parts[0].site
    points = shifted(panel().iloc[:5], [0, 1, 4], east=np.array([40, 3e4, 40]))
    points.loc[2:, "station"] = ["new", None, None]
    with pytest.warns(DataWarning, match=r"1 id in 'station' \('S001'\) lie up to 30 km"):
        targets = encoder.encode(points)
    assert targets.site_of_location[targets.location].tolist() == [fitted[0], -1, -1, fitted[3], -1]
    expected = points.get_coordinates().to_numpy(copy=True)
    expected[0] = observations.table.sites[fitted[0]]
    assert_array_equal(targets.locations[targets.location], expected)


def test_a_drifting_site_is_found_without_its_id():
    frame = shifted(panel(), slice(0, 30), east=50.0)
    observations = read(frame, site="station")
    found = sites(observations.encoder, frame.drop(columns="station"))
    assert_array_equal(found, observations.table.parts[0].site)


def test_ids_that_share_a_place_are_told_apart_only_by_id():
    frame = panel()
    frame.loc[[0, 30], "station"] = "upstairs"
    encoder = read(frame, site="station").encoder
    assert len(set(sites(encoder, frame.iloc[[0, 60]]))) == 2
    assert sites(encoder, frame.iloc[[0]].drop(columns="station")).tolist() == [-1]


def test_ids_match_across_types_and_another_spelling_is_warned_of():
    frame = panel().assign(station=np.tile(np.arange(30), 4))
    encoder = read(frame, site="station").encoder
    expected = sites(encoder, frame)
    for dtype in (float, str, "category", "Int64"):
        assert_array_equal(sites(encoder, frame.astype({"station": dtype})), expected)
    with pytest.warns(DataWarning, match="No id in 'station'"):
        assert (sites(encoder, panel()) == -1).all()


def test_unusable_points_are_counted_and_keep_their_row():
    encoder = read(panel(), "value ~ np.log(area)", offset="effort").encoder
    points = panel().astype({"time": float}).to_crs(4326)
    points.loc[0, "geometry"] = None
    points.loc[1, "time"] = points.loc[2, "area"] = points.loc[3, "effort"] = np.nan
    points.loc[4, "area"] = 0
    points.loc[5, "geometry"] = placed(points, [999] * 120, [50] * 120).geometry[5]
    with pytest.warns(DataWarning) as caught:
        targets = encoder.encode(points)
    assert "5 of 120 points cannot be predicted" in str(caught[0].message)
    assert "np.log(area) is not finite in 1 row" in str(caught[1].message)
    assert_array_equal(targets.usable, np.arange(120) >= 6)
    assert_equal(
        asdict(targets) | {"usable": 0}, asdict(encoder.encode(points[6:])) | {"usable": 0}
    )


def test_an_unseen_level_is_named():
    encoder = read(panel(), "value ~ kind").encoder
    points = panel()
    points.loc[0, "kind"] = "straw"
    with pytest.warns(DataWarning) as caught:
        assert np.flatnonzero(~encoder.encode(points).usable).tolist() == [0]
    assert any("straw" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("lost", ["geometry", "time", "area"])
def test_wholly_unusable_and_empty_frames(lost):
    encoder = read(panel()).encoder
    assert encoder.encode(panel().iloc[:0]).design.shape == (0, 2)
    points = panel()
    points[lost] = points[lost].where(np.zeros(120, bool))
    with pytest.warns(DataWarning, match="120 of 120 points"):
        targets = encoder.encode(points)
    assert targets.usable.tolist() == [False] * 120
    assert targets.locations.shape == (0, 2)


@pytest.mark.parametrize("name", ["area", "effort", "year"])
def test_a_missing_column_is_refused(name):
    frame = panel().rename(columns={"time": "year"})
    encoder = read(frame, time="year", offset="effort").encoder
    with pytest.raises(InputError, match=f"'{name}', which the points to predict lack"):
        encoder.encode(frame.drop(columns=name))


def test_time_may_come_as_an_index_of_another_name():
    frame = (
        panel()
        .assign(sold=lambda f: pd.to_datetime(f.time.astype(str), format="%Y"))
        .drop(columns="time")
    )
    encoder = read(frame, time="sold").encoder
    points = frame.set_index("sold").rename_axis(None)
    assert_array_equal(encoder.encode(points).step, np.repeat(np.arange(4), 30))


def test_misplaced_points_are_warned_of_with_both_extents():
    frame = panel()
    encoder = read(frame).encoder
    (x, y), (lon, lat) = (f.get_coordinates().to_numpy().T for f in (frame, frame.to_crs(4326)))
    for points, hint in [
        (placed(frame, y, x), "swapped"),
        (placed(frame, lat, lon, crs=4326), "swapped"),
        (placed(frame, x, y, crs=32633), "if their CRS were EPSG:32632"),
        (placed(frame, lon, lat), "were longitude and latitude"),
        (placed(frame, x, y - 3e6), "If that is not meant"),
    ]:
        with pytest.warns(DataWarning, match=f"points span x .* the sites x .*{hint}"):
            assert encoder.encode(points).usable.all()
    assert encoder.encode(placed(frame, x + 3e5, y)).usable.all()
    with pytest.raises(InputError, match=r"look like metres.* the sites x 8\."):
        encoder.encode(placed(frame, x, y, crs=4326))


@pytest.mark.parametrize("site", [None, "station"])
def test_a_stored_encoder_behaves_identically(site):
    frame = shifted(panel(), slice(0, 30), east=20.0).to_crs(4326)
    encoder = read(frame, "value ~ scale(area) + kind", offset="effort", site=site).encoder
    expected = asdict(encoder.encode(frame))
    text = json.dumps(encoder.to_dict(), default=np.ndarray.tolist)
    for restored in (Encoder.from_dict(json.loads(text)), pickle.loads(pickle.dumps(encoder))):
        assert_equal(asdict(restored.encode(frame)), expected)
        assert restored.bounds == encoder.bounds
