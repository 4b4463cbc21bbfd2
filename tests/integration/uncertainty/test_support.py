"""Support: 1 amid the sites, 0 far from them, and the share of a map that is extrapolated."""

import re
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
from made_up_fits import CORNER, SIDE, moved, observed, respond, summary_text, survey

import xcfstm

RELEASED = Path(__file__).parents[2] / "compatibility" / "fixtures" / "model-1.xcfstm"


@cache
def fitted(family="gaussian", method="adaptive"):
    rows = observed(family, 200, 6, reach=10_000.0).rename(columns={"x": "z"})
    return xcfstm.fit(rows, "y ~ z", family=family, method=method), rows


def wide_grid():
    """The square of the sites, and as much again to its east."""
    x = CORNER[0] + np.arange(1250, 2 * SIDE, 2500)
    y = CORNER[1] + np.arange(1250, SIDE, 2500)
    return xr.Dataset({"z": 0.0}, {"y": y, "x": x}).rio.write_crs(32632)


def stated_share(maps):
    return float(re.search(r"about (\d+)% of the map is", summary_text(maps.cfstm))[1]) / 100


@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "adaptive"), ("binomial", "adaptive"), ("gamma", "paper")]
)
def test_support_falls_from_the_sites_outwards(family, method):
    model, rows = fitted(family, method)
    assert model.predict(moved(rows, east=500)).support.median() > 0.9
    assert model.predict(moved(rows, east=4 * SIDE)).support.max() < 0.01


def test_support_falls_with_the_distance_in_time():
    model, rows = fitted()
    by_time = [model.predict(rows.assign(time=time)).support.mean() for time in (5, 6, 8, 12)]
    assert by_time[0] > by_time[1] > by_time[2] >= by_time[3]


def test_maps_have_the_support_of_points_and_state_the_share_extrapolated():
    model, rows = fitted()
    maps = wide_grid().assign_coords(time=[2, 6]).cfstm.predict(model)
    cells = maps.support.to_dataframe().reset_index().assign(z=0.0)
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=rows.crs)
    np.testing.assert_allclose(cells.support, model.predict(points).support, atol=1e-3)
    assert 0.3 < (cells.support < 0.5).mean() < 0.8
    assert stated_share(maps) == pytest.approx((cells.support < 0.5).mean(), abs=0.03)


def test_the_stated_share_counts_only_cells_with_values():
    model, _ = fitted()
    grid = wide_grid()
    east = (grid.x > CORNER[0] + 1.6 * SIDE) & (grid.y > 0)
    assert stated_share(grid.assign(z=grid.z.where(east)).cfstm.predict(model)) == 1
    west = grid.assign(mask=(grid.x < CORNER[0] + 0.9 * SIDE) & (grid.y > 0))
    maps = west.cfstm.predict(model)
    assert "under 1% of the map" in summary_text(maps.cfstm)
    assert maps.support.isnull().equals(maps.prediction.isnull())
    assert "blank cells included" in summary_text(west.chunk().cfstm.predict(model).cfstm)


def test_a_model_without_a_field_has_the_same_support_everywhere():
    frame = survey(60, 1).rename(columns={"x": "z"})
    model = xcfstm.fit(respond(frame, frame.z), "y ~ z", time=False)
    assert "no spatial scale" in model.summary()
    maps = wide_grid().cfstm.predict(model)
    assert (maps.support == 1).all()
    assert "the same everywhere" in summary_text(maps.cfstm)


def test_a_released_model_has_support():
    model = xcfstm.load(RELEASED)
    rows = model._report.held_out
    amid = model._fitted.measure_support(rows.xy, rows.step)
    assert np.median(amid) > 0.95
    assert model._fitted.measure_support(rows.xy + 10 * np.ptp(rows.xy), rows.step).max() < 0.01
