"""The chunks of lazy maps, their graph, and the times that they cover."""

import re

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.graph_manipulation import bind, clone
from made_up_grids import blank_grid, full_grid, stations
from numpy.testing import assert_allclose, assert_array_equal

import xcfstm
from xcfstm import InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


@pytest.fixture(scope="module")
def yearly():
    return xcfstm.fit(stations(60), "z ~ rain")


@pytest.fixture(scope="module")
def monthly():
    points = stations(60)
    months = pd.date_range("2020-10", periods=5, freq="MS")
    return xcfstm.fit(points.assign(time=months[points["time"] - 2001]), "z ~ 1")


@pytest.mark.parametrize(
    ("side", "chunks", "n_steps"),
    [
        (4, None, 512),
        (64, None, 64),
        (200, None, 8),
        (600, None, 4),
        (200, {"y": 64, "x": 64}, 64),
        (4, 2, 2),
    ],
)
def test_a_chunk_holds_about_as_many_values_on_any_grid(yearly, side, chunks, n_steps):
    grid = blank_grid(side, side).assign(rain=1.5)
    maps = grid.cfstm.predict(
        yearly, time=np.repeat(2001, 600) + np.arange(600) / 200, chunks=chunks
    )
    assert maps.prediction.data.chunksize[0] == n_steps


def test_chunks_are_no_longer_than_those_of_a_lazy_covariate(yearly):
    assert full_grid().chunk(time=2).cfstm.predict(yearly).chunksizes["time"] == (2, 2, 1)


def test_a_chunk_of_draws_has_no_room_for_more_steps(yearly):
    maps = blank_grid(600, 600).assign(rain=1.5).cfstm.predict(yearly, draws=40)
    assert maps.prediction_draw.data.chunksize == (32, 1, 512, 512)


def test_dask_can_clone_and_bind_maps(yearly):
    maps = full_grid().cfstm.predict(yearly, components=[5000], quantiles=[0.5])
    maps = maps[["prediction", "component", "prediction_quantile"]]
    cloned = clone(maps)
    assert not cloned.__dask_graph__().keys() & maps.__dask_graph__().keys()
    expected = maps.compute()
    xr.testing.assert_allclose(cloned.compute(), expected, atol=1e-5)
    xr.testing.assert_allclose(bind(maps, dask.delayed(0)).compute(), expected, atol=1e-5)


def test_dask_can_clone_maps_without_time():
    maps = blank_grid().cfstm.fit(stations(60), "z ~ 1", time=False, components=[5000])
    xr.testing.assert_equal(clone(maps).compute(), maps.compute())


def test_maps_say_that_their_cluster_has_closed(tmp_path):
    distributed = pytest.importorskip("distributed")
    dask_geopandas = pytest.importorskip("dask_geopandas")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc"}
    with distributed.Client(**options):
        model = xcfstm.fit(dask_geopandas.from_geopandas(stations(30), npartitions=2), "z ~ 1")
        maps = blank_grid().cfstm.predict(model, components=False)
    with pytest.raises(InputError, match="cluster that has since closed"):
        maps.compute()
    with pytest.raises(InputError, match="cluster that has since closed"):
        maps.cfstm.to_netcdf(tmp_path / "maps.nc")
    with distributed.Client(**options), pytest.raises(InputError, match="has since closed"):
        maps.compute()


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ("2020-11", ["2020-11-01"]),
        ("2020-11-20", ["2020-11-20"]),
        (["2021-02-01", "2020-10-01", "2021-02-01"], ["2021-02-01", "2020-10-01"]),
        (pd.Timestamp("2021-01-05"), ["2021-01-05"]),
        (np.datetime64("2021-01-05"), ["2021-01-05"]),
        (pd.period_range("2020-12", periods=2, freq="M"), ["2020-12-01", "2021-01-01"]),
        ("2021", pd.date_range("2021", periods=12, freq="MS")),
    ],
)
def test_time_equals_a_grid_with_those_times(monthly, time, expected):
    grid = blank_grid(4, 4)
    maps = grid.cfstm.predict(monthly, time=time, components=False)
    same = grid.assign_coords(time=pd.to_datetime(expected)).cfstm.predict(monthly)
    assert_array_equal(maps.time, same.time)
    assert_array_equal(maps.prediction, same.prediction)
    assert "time" not in grid.coords


@pytest.mark.parametrize("time", [2002, "2002", [2002], range(2002, 2003), "2002-06-01"])
def test_a_year_may_be_given_in_any_form(yearly, time):
    for grid in (blank_grid().assign(rain=1.5), full_grid()):
        maps = grid.cfstm.predict(yearly, time=time)
        assert maps.time.values.tolist() == [2002]
        assert_allclose(maps.prediction, grid.cfstm.predict(yearly).prediction[[1]], rtol=1e-6)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([], "empty"),
        (slice(2001, 2003), "date_range"),
        (False, "one time or a list"),
        ("soon", "time= cannot be used"),
        ([2002, 2009], r"lacks 1 time of time=: 2009.*reindex"),
    ],
)
def test_unusable_times_are_refused(yearly, time, message):
    with pytest.raises(InputError, match=message):
        full_grid().cfstm.predict(yearly, time=time)


def test_a_notebook_shows_the_attributes_folded(monthly):
    maps = blank_grid().cfstm.predict(monthly)
    checkbox = re.search(r"<input([^>]*)>\s*<label[^>]*>Attributes:", maps._repr_html_())[1]
    assert "checked" not in checkbox
    assert next(iter(maps.attrs)) == "title"
    assert set(monthly.summary().splitlines()) < set(maps.attrs["summary"].splitlines())
