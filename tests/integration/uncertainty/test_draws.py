"""Joint draws, as users meet them."""

import pickle
from functools import cache
from pathlib import Path

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_fits import CORNER, FAMILIES, SIDE, observed, respond, rms, split, survey
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xcfstm
from xcfstm import InputError
from xcfstm.engine.simulation.draws import Simulator

CENTRES = np.arange(5000, SIDE, 10_000)
GRID = xr.Dataset(
    {"height": 0.3}, {"y": CORNER[1] + CENTRES[::-1], "x": CORNER[0] + CENTRES}
).rio.write_crs(32632)


@cache
def fit(family="gaussian"):
    """A model of steps 0 to 5, of which step 3 is empty."""
    rows = observed(family, 120, 6).rename(columns={"x": "height", "y": "value"})
    return xcfstm.fit(rows[rows.time != 3], "value ~ height", family=family)


def points_at(xy, time, **columns):
    geometry = gpd.points_from_xy(*np.transpose(xy))
    return gpd.GeoDataFrame({"time": time, **columns}, range(len(xy)), geometry=geometry, crs=32632)


def test_errors_of_sums_are_those_of_a_dense_gaussian_process():
    rng = np.random.default_rng(0)
    cells = np.stack(np.meshgrid(CENTRES, CENTRES), axis=-1).reshape(-1, 2)
    xy, n_steps = np.vstack([rng.uniform(0, SIDE, (150, 2)), cells]), 6
    in_space = np.exp(-((cdist(xy, xy) / 18_000) ** 2)) + 1e-6 * np.eye(len(xy))
    in_time = 0.7 ** np.abs(np.subtract.outer(range(n_steps), range(n_steps)))
    covariance = np.kron(in_time, in_space)
    truth = np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))
    step = np.repeat(range(n_steps), len(xy))
    points = points_at(np.tile(xy + CORNER, (n_steps, 1)), step)
    seen = np.tile(np.arange(len(xy)) < 150, n_steps)
    rows = points[seen].assign(value=truth[seen] + rng.normal(0, 0.5, seen.sum()))

    cross = covariance[~seen][:, seen]
    noisy = covariance[seen][:, seen] + 0.25 * np.eye(seen.sum())
    kriging = np.linalg.solve(noisy, cross.T).T
    posterior = covariance[~seen][:, ~seen] - kriging @ cross.T
    model = xcfstm.fit(rows, "value ~ 1")
    draws = model.draw(points[~seen], 256).to_numpy()
    # The fit is not kriging. Its error is the posterior's, plus its distance from that one's mean.
    apart = model.predict(points[~seen]).prediction.to_numpy() - kriging @ rows.value.to_numpy()

    quarter = np.tile(2 * (cells[:, 0] > SIDE / 2) + (cells[:, 1] > SIDE / 2), n_steps)
    step, cell = step[~seen], np.tile(range(len(cells)), n_steps)
    by_step = np.eye(n_steps)[step].T
    sums = {
        "cells": np.eye(len(step)),
        "areas": np.eye(4 * n_steps)[4 * step + quarter].T,
        "whole maps": by_step,
        "changes": np.diff(by_step, axis=0),
        "cells over time": np.eye(len(cells))[cell].T,
    }
    for name, weights in sums.items():
        variance = np.einsum("ij,ij->i", weights @ posterior, weights) + (weights @ apart) ** 2
        assert 0.8 < rms((weights @ draws).std(axis=1)) / np.sqrt(variance.mean()) < 1.6, name
    assert np.corrcoef(np.cov(draws).ravel(), posterior.ravel())[0, 1] > 0.65


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_agree_with_the_other_maps_at_fitted_empty_and_future_steps(family):
    grid = GRID.assign_coords(time=[1, 3, 7])
    maps = grid.cfstm.predict(fit(family), draws=160, quantiles=[0.8]).compute()
    cells = ["y", "x"]
    for draws, sd in [
        (maps.prediction_draw, maps.sd),
        (maps.observation_draw, maps.sd_observation),
    ]:
        assert draws.dims == ("draw", "time", "y", "x")
        z = (draws - maps.prediction) / sd
        assert_allclose(z.mean(["draw", *cells]), 0, atol=0.13)
        assert_allclose(z.std(["draw", *cells]), 1.03, atol=0.2)
        assert not fit(family)._fitted.family.is_outside(draws.values.ravel()).any()
    below = maps.prediction_draw < maps.prediction_quantile.squeeze()
    assert below.mean() == pytest.approx(0.8, abs=0.06)
    is_whole = maps.observation_draw % 1 == 0
    if family in ("poisson", "negative_binomial", "binomial"):
        assert is_whole.all()
    elif family == "tweedie":
        assert 0.02 < (maps.observation_draw == 0).mean() < 0.5
    else:
        below = maps.observation_draw < maps.observation_quantile.squeeze()
        assert below.mean() == pytest.approx(0.8, abs=0.04)


def test_a_draw_is_one_surface_however_it_is_asked_for():
    model, names = fit(), ["prediction_draw", "observation_draw"]
    whole = GRID.assign_coords(time=range(9)).cfstm.predict(model, draws=70)[names].compute()
    assert list(whole.draw) == list(range(70))
    grid = GRID.isel(x=slice(8, 1, -1), y=slice(3, 9)).assign_coords(time=[8, 0, 3])
    with dask.config.set(scheduler="synchronous"):
        part = grid.cfstm.predict(model, draws=67, chunks={"x": 4, "time": 2})[names].compute()
    same = whole.sel({dim: part[dim] for dim in part.dims})
    for name in names:
        assert_allclose(part[name], same[name], atol=1e-4)
    xy = np.column_stack([GRID.x, GRID.y])
    points = points_at(xy, np.arange(10) % 9, height=0.3)
    for name, observation in zip(names, [False, True], strict=True):
        on_grid = [whole[name].values[:5, i % 9, i, i] for i in range(10)]
        assert_allclose(model.draw(points, 5, observation=observation), on_grid, atol=1e-4)


def test_the_seed_fixes_draws_and_units_and_row_order_do_not():
    rows, new = split(observed("gaussian", 80, 4))
    draws = xcfstm.fit(rows, "y ~ x").draw(new, 3)
    other = xcfstm.fit(rows[::-1].assign(y=1000 * rows.y), "y ~ x").draw(new[::-1], 3)
    assert_allclose(other[::-1] / 1000, draws, atol=5e-3)
    assert rms(xcfstm.fit(rows, "y ~ x", seed=1).draw(new, 3).to_numpy() - draws.to_numpy()) > 0.05


def test_models_of_two_responses_at_the_same_sites_share_no_random_numbers():
    rows, new = split(observed("gaussian", 80, 4))
    other = rows.y + np.random.default_rng(0).normal(0, 0.3, len(rows))
    first, second = (xcfstm.fit(rows.assign(y=y), "y ~ x").draw(new, 64) for y in (rows.y, other))
    assert abs(first.corrwith(second, axis=1).mean()) < 0.15


def test_sites_keep_their_own_part():
    frame = survey(100, 10)
    own = np.random.default_rng(5).standard_normal(100)[frame.site]
    rows, new = split(respond(frame, frame.field + own))
    model = xcfstm.fit(rows, "y ~ 1")
    stated = model.predict(rows)
    draws = model.draw(rows, 64)
    assert rms(draws.mean(axis=1) - stated.prediction) < 0.2 * rms(stated.sd)
    assert rms(draws.std(axis=1) / stated.sd) == pytest.approx(1, abs=0.15)

    # At a new site the own part lasts, and the noise is new even for a repeated row.
    twice = pd.concat([new, new])
    noise = model.draw(twice, 64, observation=True) - model.draw(twice, 64)
    first, second = noise.to_numpy().reshape(2, 10, -1)
    assert np.corrcoef(first[0], first[9])[0, 1] > 0.6
    assert 0.15 < rms(first - second) / np.sqrt(2) < 0.6


def test_varying_slopes_add_their_error_where_the_covariate_is_unusual():
    frame = survey(100, 12)
    rows, new = split(respond(frame, np.sin(frame.time / 2) * frame.x + 0.5 * frame.field))
    model = xcfstm.fit(rows, "y ~ x", varying=["x"])
    for time in (5, 13):
        points = new[new.time == 0].assign(x=30.0, time=time)
        draws = model.draw(points, 128)
        assert rms(draws.std(axis=1) / model.predict(points).sd) == pytest.approx(1, abs=0.3)
        assert np.corrcoef(draws).min() > 0.8  # One slope errs for them all.


@pytest.mark.parametrize("signal", [0.0, 1.0])
def test_a_model_without_time_draws_too(signal):
    frame = survey(200, 1)
    rows = respond(frame, signal * frame.field).drop(columns="time")
    maps = GRID.cfstm.fit(rows, "y ~ 1", time=False, draws=96).compute()
    assert maps.prediction_draw.dims == ("draw", "y", "x")
    assert rms(maps.prediction_draw.std("draw") / maps.sd) == pytest.approx(1.05, abs=0.22)


def test_what_cannot_be_predicted_is_not_drawn():
    grid = GRID.assign(height=(GRID.x > GRID.x[2]) / (GRID.x > GRID.x[2]))
    maps = grid.cfstm.predict(fit("poisson"), draws=2).compute()
    for draws in (maps.prediction_draw, maps.observation_draw):
        assert (draws.isnull() == maps.prediction.isnull()).all()
    points = points_at([CORNER] * 2, 1, height=[np.nan, 0.0]).set_axis(["a", "b"])
    with pytest.warns(xcfstm.DataWarning):
        draws = fit("poisson").draw(points, 3, observation=True)
    assert draws.isna().sum(axis=1).to_dict() == {"a": 3, "b": 0}
    assert list(draws.columns) == [0, 1, 2]


def test_nothing_is_simulated_but_the_draws_that_are_computed(monkeypatch):
    asked, simulate = [], Simulator.simulate
    monkeypatch.setattr(
        Simulator, "simulate", lambda self, draws: asked.append(draws) or simulate(self, draws)
    )
    maps = GRID.cfstm.predict(fit(), draws=1000, chunks={"x": 5})
    maps.prediction.compute()
    assert not asked
    maps.isel(draw=500).compute()
    assert len(asked) == 1
    assert 500 in asked[0]


def test_saved_and_pickled_models_draw_the_same_unless_their_rows_are_left_out(tmp_path):
    model, points = fit("gamma"), points_at([CORNER + 500.0] * 2, [1, 8], height=0.0)
    model.save(whole := tmp_path / "whole.xcfstm")
    for again in (xcfstm.load(whole), pickle.loads(pickle.dumps(model))):
        assert_allclose(again.draw(points, 40), model.draw(points, 40), rtol=1e-6)
    model.save(small := tmp_path / "small.xcfstm", keep_rows=False)
    assert small.stat().st_size < whole.stat().st_size
    bare = xcfstm.load(small)
    assert_allclose(bare.predict(points).sd, model.predict(points).sd)
    with pytest.raises(InputError, match="keep_rows=False"):
        GRID.cfstm.predict(bare, draws=2)


def test_a_model_of_the_first_release_says_that_it_needs_a_new_fit():
    path = Path(__file__).parents[2] / "compatibility" / "fixtures" / "model-1.xcfstm"
    with pytest.raises(InputError, match="need a new fit"):
        xcfstm.load(path).draw(points_at([CORNER], 1))


def test_the_papers_method_is_refused_by_name():
    rows = observed("gaussian", 40, 3)
    with pytest.raises(InputError, match="method='paper'"):
        GRID.cfstm.fit(rows, "y ~ 1", method="paper", draws=2)
    with pytest.raises(InputError, match="method='paper'"):
        xcfstm.fit(rows, "y ~ 1", method="paper").draw(rows)


@pytest.mark.parametrize("draws", [-1, 2.5, True, "10", None, 10**7])
def test_a_bad_number_of_draws_is_refused(draws):
    with pytest.raises(InputError, match="draws must"):
        GRID.cfstm.predict(fit(), draws=draws)


def test_draws_of_a_patchy_stock_average_to_each_years_total(shared_data):
    """Dogfish come in schools, so a cell's cv is about 2, and any excess variance shows."""
    tows = xcfstm.read_points(shared_data / "dogfish.parquet")
    model = xcfstm.fit(tows, "catch_weight ~ 1", family="tweedie")
    grid = xcfstm.make_grid(tows, 5000)
    maps = grid.cfstm.predict(model, time=np.unique(tows["time"]), draws=400)
    totals = maps[["prediction", "prediction_draw"]].sum(["y", "x"])
    assert_allclose(totals["prediction_draw"].mean("draw"), totals["prediction"], rtol=0.2)


def test_a_drawn_year_of_rain_has_a_record_like_the_real_one(shared_data):
    rain = xcfstm.read_points(shared_data / "noaa_precip.parquet").query("time >= '1993-01-01'")
    model = xcfstm.fit(rain, "precip_in ~ 1", family="tweedie")
    records = model.draw(rain, 64, observation=True).max() / rain.precip_in.max()
    assert 0.6 < records.quantile(0.1) < records.quantile(0.9) < 1.7


def test_tweedie_observations_follow_their_quantiles_where_the_mean_is_very_unsure():
    rows, new = split(observed("tweedie", 150, 4))
    steep = rows.assign(y=rows.y**2.5)
    model = xcfstm.fit(steep, "y ~ x", family="tweedie")
    far = new.set_geometry(new.translate(60_000))
    stated = model.predict(far, quantiles=[0.999], exceedance=[0])
    draws = model.draw(far, 512, observation=True)
    assert stated.cv.median() > 1
    above = draws.gt(stated["observation_quantile_0.999"], axis=0).mean(axis=None)
    assert above == pytest.approx(0.001, abs=0.001)
    present = stated.filter(like="observation_exceedance").mean(axis=None)
    assert (draws > 0).mean(axis=None) == pytest.approx(present, abs=0.02)


@pytest.mark.parametrize("family", ["tweedie", "delta_gamma", "delta_lognormal"])
def test_draws_at_patchy_tows_add_up_to_their_predictions(shared_data, family):
    tows = xcfstm.read_points(shared_data / "dogfish.parquet")
    model = xcfstm.fit(tows, "catch_weight ~ C(time) + s(np.log(depth))", family=family)
    total = model.predict(tows).prediction.sum()
    for observation in (False, True):
        drawn = model.draw(tows, 400, observation=observation).sum().mean()
        assert drawn == pytest.approx(total, rel=0.15)
