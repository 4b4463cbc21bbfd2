import pickle

import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal
from made_up_points import POISSON, panel, read
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


def assert_same_rows(observations, expected):
    assert_allclose(observations.table.sites, expected.table.sites)
    assert_array_equal(observations.table.steps, expected.table.steps)
    assert_array_equal(observations.table.rows_per_step, expected.table.rows_per_step)
    for name in ("site", "step", "response", "design"):
        assert_allclose(*(getattr(o.table.parts[0], name) for o in (observations, expected)))


def test_arrays_restate_the_frame():
    frame = panel().query("time != 2003").iloc[5:]
    table = read(frame, "np.log(value) ~ area", offset="area", weights="effort").table
    (rows,) = table.parts
    assert_array_equal(table.sites[rows.site], frame.get_coordinates())
    assert_array_equal(rows.step, frame.time - 2001)
    assert_allclose(rows.response, np.log(frame.value))
    assert_array_equal(rows.design, np.column_stack([np.ones(85), frame["area"]]))
    assert_array_equal(rows.offset, frame["area"])
    assert_array_equal(rows.weight, frame.effort)
    assert_array_equal(rows.position, np.arange(85))
    assert table.part_steps == [(0, 3)]
    assert table.steps.tolist() == [0, 1, 3]
    assert table.rows_per_step.tolist() == [25, 30, 30]


def test_incomplete_rows_are_counted_and_leave_no_trace():
    frame = panel().astype({"time": float})
    frame.loc[0, "geometry"] = None
    frame.loc[[1, 2], "value"] = [np.nan, np.inf]
    frame.loc[[2, 3], "kind"] = None
    frame.loc[[3, 4], "time"] = [np.inf, np.nan]
    frame.loc[5, "effort"] = -np.inf
    frame.loc[6, "station"] = None
    frame.loc[1, ["time", "kind", "station"]] = [1900, "straw", "gone"]
    before = frame.copy(deep=True)
    options = {"formula": "value ~ scale(area) + kind", "offset": "effort", "site": "station"}
    causes = "'effort' in 1, 'kind' in 2, 'station' in 1, 'time' in 2, 'value' in 2, geometry in 1"
    with pytest.warns(DataWarning, match=f"Dropped 7 of 120 rows .*{causes}") as caught:
        observations = read(frame, **options)
    assert len(caught) == len(observations.notes) == 1
    assert_same_rows(observations, read(frame.iloc[7:], **options))
    assert_array_equal(observations.table.parts[0].position, np.arange(7, 120))
    assert_geodataframe_equal(frame, before)


def test_rows_that_a_transform_ruins_are_counted_and_leave_no_trace():
    frame = panel()
    frame.loc[[0, 1], "value"] = [0, -1]
    frame.loc[2, "area"] = 0
    frame.loc[0, "kind"] = "straw"
    formula = "np.log(value) ~ scale(np.log(area)) + kind"
    with pytest.warns(DataWarning, match=r"3 of 120 rows.*np\.log\(value\)"):
        observations = read(frame, formula)
    assert_same_rows(observations, read(frame.iloc[3:], formula))


def test_zero_weights_are_dropped_and_bad_ones_refused():
    frame = panel()
    frame.loc[:2, "effort"] = 0
    with pytest.warns(DataWarning, match="Dropped 3 of 120 rows whose weight, 'effort', is zero"):
        assert read(frame, weights="effort").table.n_rows == 117
    frame.loc[:1, "effort"] = [-1, np.inf]
    with pytest.raises(InputError, match="negative or infinite in 2 of 120 rows"):
        read(frame, weights="effort")


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]", "object"])
def test_boolean_responses(dtype):
    frame = panel()
    frame["high"] = (frame.value > 5).astype(dtype)
    assert_array_equal(read(frame, "high ~ area").table.parts[0].response, frame.value > 5)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_types(backend):
    frame = panel()
    frame.loc[0, "area"] = frame.loc[1, "effort"] = np.nan
    names = frame.columns.drop("geometry")
    other = frame.assign(**frame[names].convert_dtypes(dtype_backend=backend))
    options = {"formula": "value ~ area + kind", "weights": "effort", "site": "station"}
    with pytest.warns(DataWarning, match="Dropped 2 of"):
        assert_same_rows(read(other, **options), read(frame, **options))


def test_index_levels_serve_as_columns():
    options = {"formula": "value ~ area + time", "site": "station"}
    indexed = panel().set_index(["station", "time"])
    assert_same_rows(read(indexed, **options), read(panel(), **options))


def test_space_alone_needs_no_time():
    observations = read(panel().drop(columns="time"), time=False)
    assert observations.table.rows_per_step.tolist() == [120]
    assert observations.encoder.encode(panel()).step.tolist() == [0] * 120


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.set_crs(None, allow_override=True), {}, "no CRS"),
        (lambda f: f.drop(columns="time"), {}, "time"),
        (lambda f: f.geometry, {}, "not a GeoSeries"),
        (lambda f: f.iloc[:0], {}, "only 0 usable rows"),
        (lambda f: f.assign(area=np.nan), {}, "only 0 usable rows.*'area' in 120"),
        (lambda f: f.assign(value=0), {"formula": "np.log(value) ~ 1"}, r"log\(value\)"),
        (lambda f: f.rename(columns={"effort": "area"}), {}, "2 columns are named 'area'"),
        (lambda f: f, {"formula": "value ~ Area"}, "reads 'Area'.*Did you mean 'area'"),
        (lambda f: f, {"formula": "value ~ geometry"}, "reads the geometry"),
        (lambda f: f, {"site": "stations"}, "site= names 'stations'"),
        (lambda f: f, {"weights": np.ones(120)}, "takes the name of a column"),
        (lambda f: f, {"offset": "kind"}, "offset='kind' must hold numbers"),
        (lambda f: f, {"time": False, "freq": "Y"}, "freq="),
        (lambda f: f.iloc[:6], {"formula": "value ~ poly(area, 4)"}, "Too few rows"),
        (lambda f: f.iloc[:6], {"formula": "value ~ station + area"}, "only 6 usable rows"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(InputError, match=message):
        read(change(panel()), **options)


def test_a_response_outside_the_family_is_counted_and_shown():
    frame = panel()
    frame.loc[[40, 50], "value"] = -3
    with pytest.raises(InputError, match=r"counts of zero or more.* 2 of 120 rows.* -3 in row 40"):
        read(frame, family=POISSON)


def test_rows_are_described_in_the_users_terms():
    frame = panel().set_axis([f"r{i}" for i in range(120)]).to_crs(4326)
    frame["time"] = pd.to_datetime(frame.time.astype(str), format="%Y")
    text = read(frame, site="station").describe_rows([35, 2, 9, 10, 11])
    place = frame.geometry.iloc[35]
    assert text.startswith(
        f"row 'r35' (site 'S005', x {place.x:.7g}, y {place.y:.7g}, time 2002-01-01); row 'r2' ("
    )
    assert text.endswith(" and 2 more")


def test_site_numbers_by_id_or_index_label():
    frame = panel().set_axis(np.arange(120) + 1000)
    for site, labels in [("station", ["S004", "S001"]), (None, [1004, 1031, 1001])]:
        observations = read(frame, site=site)
        found = observations.table.sites[observations.site_numbers(labels)]
        assert_array_equal(found, frame.iloc[[1, 4]].get_coordinates().sort_values("x"))
        with pytest.raises(InputError, match=r"1 of the \d given sites.*: 7\."):
            observations.site_numbers([*labels, 7])


def test_observations_pickle():
    observations = read(panel(), site="station")
    assert_same_rows(pickle.loads(pickle.dumps(observations)), observations)
