"""Temporal models through whole fits. test_kernels.py has them against dense conditioning."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from made_up_fits import VARIABLES, error, held, observed, respond, rms, split, survey

import xcfstm
from xcfstm import InputError, Method, Seasonal, StateSpace, TemporalModel

both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])


class Handmade(TemporalModel):
    """AR(1) by other names."""

    @property
    def parameters(self):
        return {"size": "variance", "memory": "correlation"}

    def state_space(self, size, memory):
        return StateSpace(memory, size * (1 - memory**2))


class Fixed(TemporalModel):
    """A model of the given matrices, with only their scale to tune."""

    def __init__(self, transition, noise, **rest):
        self.transition, self.noise, self.rest = transition, np.asarray(noise, float), rest

    @property
    def parameters(self):
        return {"size": "variance"}

    def state_space(self, size):
        rest = {k: np.multiply(v, size if k == "initial" else 1) for k, v in self.rest.items()}
        return StateSpace(self.transition, size * self.noise, **rest)


def seasonal(period=12, n_steps=60, n_sites=40, local=0.0, seed=0):
    """A cycle that all sites share, and one whose size differs by place."""
    frame = survey(n_sites, n_steps, seed=seed)
    wave = np.cos(2 * np.pi * frame.time / period)
    size = 2 + local * (frame.geometry.x - frame.geometry.x.mean()) / frame.geometry.x.std()
    return respond(frame, 0.5 * frame.x + 0.4 * frame.field + size * wave)


def dated(frame, freq):
    return frame.assign(time=pd.date_range("2001-01-01", periods=999, freq=freq)[frame.time])


@both_methods
@pytest.mark.parametrize(
    ("temporal", "words", "parameters"),
    [
        ("ar1", "AR(1)", {"variance", "rho"}),
        ("ar3", "AR(3)", {"variance", "rho", "partial_2", "partial_3"}),
        ("random_walk", "random walk", {"variance"}),
        ("independent", "independent steps", {"variance"}),
        (Seasonal(4, harmonics=1), "season of 4 steps", {"variance", "rho", "seasonal_variance"}),
        (Fixed([[0, 0], [1, 0]], [[1, 0], [0, 0]], observation=[1, 0.8]), "Fixed", {"size"}),
        (Fixed([[1, 1], [0, 1]], [[0, 0], [0, 1]], initial=30 * np.eye(2)), "Fixed", {"size"}),
    ],
    ids=["ar1", "ar3", "walk", "independent", "seasonal", "moving average", "smooth trend"],
)
def test_each_model_maps_the_field_and_bridges_gaps(temporal, words, parameters, method):
    rows, new = split(observed("gaussian", 120, 12))
    model = xcfstm.fit(rows[rows.time != 5], "y ~ x", temporal=temporal, method=method)
    assert words in model.summary()
    usual = {"bandwidth", "centres", "level_variance", "sd", "loss_gained"}
    assert set(model.scales) - usual == parameters
    assert error(model, new[new.time != 5]) < 0.3
    assert error(model, new[new.time == 5]) < 0.8
    gap = new[new.time == 5]
    assert 0.5 < error(model, gap) / rms(model.predict(gap).sd) < 2
    assert np.isfinite(model.predict(new.assign(time=new.time + 20))[VARIABLES]).all(axis=None)


@both_methods
def test_a_users_own_ar1_equals_the_built_in_one(method):
    rows, new = split(observed())
    own, usual = (
        xcfstm.fit(rows, "y ~ x", temporal=temporal, method=method).predict(new).prediction
        for temporal in (Handmade(), "ar1")
    )
    np.testing.assert_allclose(own, usual, atol=1e-3)


def test_memory_helps_when_steps_have_few_rows():
    rows, new = split(observed("gaussian", 20, 40, moving=True, rho=0.9))
    alone = xcfstm.fit(rows, "y ~ x", temporal="independent", method="paper")
    linked = xcfstm.fit(rows, "y ~ x", temporal="ar1", method="paper")
    assert error(linked, new) < 0.85 * error(alone, new)


def test_the_paper_method_ranks_persistence_rightly():
    found = [
        xcfstm.fit(observed("gaussian", 100, 60, rho=rho), "y ~ x", method="paper").scales.rho[0]
        for rho in (-0.5, 0.0, 0.8)
    ]
    np.testing.assert_allclose(found, [-0.5, 0.0, 0.8], atol=0.2)


@both_methods
def test_ar2_forecasts_an_oscillation_that_ar1_cannot(method):
    frame = survey(60, 41, rho=0.995)
    frame = respond(frame, frame.field * np.cos(2 * np.pi * frame.time / 5), noise=0.1)
    past, future = frame[frame.time < 39], frame[frame.time >= 39]
    first, second = (
        error(xcfstm.fit(past, "y ~ 1", temporal=temporal, method=method), future)
        for temporal in ("ar1", "ar2")
    )
    assert second < 0.7 * first


@both_methods
def test_a_users_model_with_a_wandering_slope_carries_a_trend_on(method):
    frame = survey(60, 26, rho=1.0)
    frame = respond(frame, 0.2 * frame.time * (1 + frame.field), noise=0.1)
    empty = frame.time.isin([0, 1, 10, 11, 12, 23, 24, 25])
    trend = Fixed([[1, 1], [0, 1]], [[0, 0], [0, 1]], initial=100 * np.eye(2))
    model, walk = (
        xcfstm.fit(frame[~empty], "y ~ 1", temporal=temporal, method=method)
        for temporal in (trend, "random_walk")
    )
    assert error(model, frame[empty]) < 0.7 * error(walk, frame[empty])
    assert held(model, frame[empty], "y", "sd_observation") > 0.85


@both_methods
def test_a_season_fills_six_missing_steps_better_than_ar1(method):
    frame = seasonal(local=1.0)
    missing = frame.time.between(33, 38)
    plain, cyclic = (
        xcfstm.fit(frame[~missing], "y ~ x", temporal=temporal, method=method)
        for temporal in ("ar1", "seasonal")
    )
    assert error(cyclic, frame[missing]) < 0.4 * error(plain, frame[missing])
    assert held(cyclic, frame[missing], "y", "sd_observation") > 0.85


def test_a_season_fills_six_missing_months_of_temperatures(shared_data):
    table = pd.read_parquet(shared_data / "colorado_tmax.parquet").query("time >= '1992-01-01'")
    frame = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=32613)
    missing = frame.time.between("1995-04-01", "1995-09-01")
    misses = {}
    for temporal in ("ar1", "seasonal", "auto"):
        model = xcfstm.fit(frame[~missing], "tmax ~ elevation", temporal=temporal)
        misses[temporal] = rms(model.predict(frame[missing]).prediction - frame.tmax[missing])
    assert max(misses["seasonal"], misses["auto"]) < 0.4 * misses["ar1"]


@pytest.mark.parametrize(
    ("period", "freq"), [(12, "MS"), (4, "QS"), (7, "D"), (12, None), (5, None), (2, None)]
)
def test_auto_finds_a_season(period, freq):
    frame = seasonal(period)
    model = xcfstm.fit(dated(frame, freq) if freq else frame, "y ~ x")
    assert f"season of {period} steps" in model.summary()


@pytest.mark.parametrize("seed", range(6))
def test_auto_finds_no_season_in_drift_trend_or_noise(seed):
    frame = observed("gaussian", 30, 80, rho=[0, 0.8, 0.99][seed % 3], seed=seed)
    frame["y"] += (seed > 3) * np.sqrt(frame.time)
    assert "season" not in xcfstm.fit(dated(frame, "MS") if seed % 2 else frame, "y ~ x").summary()


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_space_alone(family, method):
    rows, new = split(observed(family, 500, 1).drop(columns="time"))
    model = xcfstm.fit(rows, "y ~ x", time=False, family=family, method=method)
    assert error(model, new) < 0.4 * new.truth.std()
    assert np.isfinite(model.scales.bandwidth).all()
    assert "Time" not in model.summary()


def test_space_alone_pools_the_steps():
    rows = observed()
    pooled = xcfstm.fit(rows, "y ~ x", time=False).predict(rows)
    one_step = xcfstm.fit(rows.assign(time=1), "y ~ x").predict(rows.assign(time=1))
    np.testing.assert_allclose(pooled[VARIABLES], one_step[VARIABLES], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temporal": "arima"}, "unknown.*random_walk"),
        ({"temporal": "ar0"}, "from 1"),
        ({"temporal": "ar500"}, "at most"),
        ({"temporal": Handmade}, "instance"),
        ({"temporal": "seasonal"}, r"Seasonal\(period=12\)"),
        ({"temporal": "ar1", "time": False}, "no meaning"),
        ({"temporal": Fixed(1, 1)}, "not stationary.*initial"),
        ({"temporal": Fixed(np.eye(2) / 2, 1)}, "shapes"),
        ({"temporal": Fixed(0.5, -1, initial=1)}, "covariance"),
        ({"temporal": Fixed(1.5, 1, initial=1)}, "grows"),
        ({"method": Method(temporal_parameters={"phi": 0.5})}, "'phi'.*'rho'"),
        ({"method": Method(temporal_parameters={"rho": 1.0})}, "between -1 and 1"),
    ],
)
def test_a_bad_temporal_model_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        xcfstm.fit(observed("gaussian", 30, 4), "y ~ x", **options)
