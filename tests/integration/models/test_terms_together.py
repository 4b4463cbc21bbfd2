"""Smooths, groups, blanks, trees and a grain in one model, through everything that a model does."""

import geopandas as gpd
import numpy as np
import pytest
from made_up_fits import respond, split, survey
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import xcfstm

FORMULA = "y ~ s(depth) + z + (1 | vessel)"
OPTIONS = {"missing": "impute", "boost": True, "spatial_varying": ["z"], "anisotropy": (30, 1.2)}


def make_tows(family):
    rows, rng = survey(400, 3, moving=True).rename(columns={"x": "depth"}), np.random.default_rng(4)
    vessel, z = rng.integers(15, size=len(rows)), rng.normal(size=len(rows))
    eta = 1 + np.sin(1.5 * rows.depth) + 0.3 * z + 0.4 * np.cos(vessel) + 0.5 * rows.field
    rows = respond(rows.assign(vessel=vessel, z=np.where(rows.index % 4, z, np.nan)), eta, "gamma")
    presence = 0.7 if family == "delta_gamma" else 1.0
    return rows.assign(y=rows.y * (rng.random(len(rows)) < presence), truth=presence * rows.truth)


@pytest.fixture(scope="module", params=["lognormal", "delta_gamma"])
def fitted(request):
    train, test = split(make_tows(request.param), every=5)
    return xcfstm.fit(train, FORMULA, family=request.param, **OPTIONS), test


def test_it_finds_the_truth_and_draws_about_it(fitted):
    model, test = fitted
    found, draws = model.predict(test), model.draw(test, 64)
    assert np.corrcoef(np.log(found.prediction), np.log(test.truth))[0, 1] > 0.93
    assert np.mean(abs(found.prediction - test.truth) < 1.96 * found.sd) > 0.85
    assert draws.mean(axis=None) == pytest.approx(found.prediction.mean(), rel=0.05)
    assert (draws.std(axis=1) / found.sd).median() == pytest.approx(1, abs=0.25)
    effects = model.random_effects.estimate[-15:]  # Of the amount, if there are two parts.
    assert np.corrcoef(effects, np.cos(np.arange(15)))[0, 1] > 0.9


def test_a_saved_one_explains_and_plots(fitted, tmp_path):
    model, test = fitted
    model.save(tmp_path / "model")
    again = xcfstm.load(tmp_path / "model")
    assert_frame_equal(again.predict(test), model.predict(test))
    parts = again.explain(test)
    assert_allclose(np.exp(parts.sum(axis=1)), model.predict(test).prediction, rtol=0.2)
    assert np.corrcoef(parts["(1 | vessel)"], np.cos(test.vessel))[0, 1] > 0.9
    for ax in again.plot_effects().axes:
        assert ax.collections[0].get_paths()[0].get_extents().height > 0


def test_its_maps_are_its_points(fitted):
    model, test = fitted
    grid = xcfstm.make_grid(test, 25_000)
    grid = grid.assign(depth=0.5, vessel=3, z=(grid.mask * 0.2).where(grid.x > grid.x[1]))
    maps = grid.cfstm.predict(model, time=1, draws=2, components=False)
    cells = grid.assign(maps[["prediction", "sd"]].isel(time=0)).to_dataframe().reset_index()
    cells = cells[cells["mask"]]
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=test.crs)
    found = model.predict(points)
    assert_allclose(found[["prediction", "sd"]], cells[["prediction", "sd"]], rtol=2e-3)
    assert maps.prediction_draw.count() == 2 * len(cells)


def test_every_row_is_cross_validated():
    rows, options = make_tows("delta_gamma"), OPTIONS | {"family": "delta_gamma", "boost": False}
    found = xcfstm.cross_validate(rows, FORMULA, folds=2, **options).predictions
    assert np.corrcoef(np.log(found.prediction), np.log(rows.truth))[0, 1] > 0.88
