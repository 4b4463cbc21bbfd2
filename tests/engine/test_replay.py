"""Draws rest on a replay of the fit. Replaying the real response must give back the fit."""

import numpy as np
import pytest
from made_up_fits import CORNER, SIDE, observed, respond, survey
from numpy.testing import assert_allclose

import xcfstm
from xcfstm.engine.simulation.replay import WorkingRows
from xcfstm.engine.terms.common_effect import CommonEffect
from xcfstm.engine.terms.site_effect import SiteEffect
from xcfstm.engine.terms.slopes import LocalSlope
from xcfstm.engine.terms.varying import VaryingCoefficient

KINDS = {
    "plain": {},
    "varying": {"varying": ["x"]},
    "ar2": {"temporal": "ar2"},
    "local slopes": {"spatial_varying": True},
    "both slopes": {"spatial_varying": True, "varying": ["x"]},
    "extreme step": {},
    "smooth": {"formula": "y ~ s(x)"},
    "groups": {"formula": "y ~ x + (1 | a) + (1 | b)"},
}


def make_rows(kind, moving):
    frame = survey(120, 8, moving=moving)
    own = np.random.default_rng(1).standard_normal(frame.site.max() + 1)[frame.site]
    slope = 1 + np.sin(frame.time) + 3 * (frame.geometry.x - CORNER[0]) / SIDE
    if kind in ("trees", "extreme step"):
        slope = np.sign(frame.x) if kind == "trees" else 1.0
    eta = slope * frame.x + frame.field + 0.5 * frame.time + 0.5 * own
    eta += 30 * (frame.time == 4) * (kind == "extreme step")
    eta += 2 * np.sin(2 * frame.x) * (kind == "smooth")
    eta += np.sin(frame.index % 17) * (kind == "groups")
    return respond(frame, eta).assign(w=1.0 + frame.site % 3, a=frame.index % 17, b=frame.index % 7)


def replay(fitted):
    """The replay's residuals, and the fit's, by row."""
    working = WorkingRows.of(fitted, fitted.training)
    response = working.predictor + working.residual
    lanes = np.outer(response, np.arange(16) % 2 + 1).astype(np.float32)
    predictors = working.replay(fitted.terms, lanes, [{} for _ in fitted.terms])
    residuals = -np.hstack(predictors.eta)[:, working.slot]
    assert_allclose(residuals[1], 2 * residuals[0], atol=1e-3)  # It is linear, lane by lane.
    return residuals[0], working.residual


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("moving", [False, True])
def test_a_replay_of_the_real_response_gives_the_fit(kind, moving):
    options = {"formula": "y ~ x"} | KINDS[kind]
    fitted = xcfstm.fit(make_rows(kind, moving), weights="w", **options)._fitted
    assert bool(fitted.select(SiteEffect)) != moving
    assert bool(fitted.select(VaryingCoefficient)) == ("varying" in options)
    assert any(slope.turns for slope in fitted.select(LocalSlope)) == ("spatial_varying" in options)
    (common,) = fitted.select(CommonEffect)
    assert common.forecaster.extreme_steps.tolist() == [4] * (kind == "extreme step")
    assert_allclose(*replay(fitted), atol=3e-4)


def test_a_replay_leaves_the_trees_out():
    rows = make_rows("trees", moving=True)
    model = xcfstm.fit(rows, "y ~ x", weights="w", boost=True)
    fitted, targets = model._fitted, model._encoder.encode(rows)
    arguments = targets.locations, targets.site_of_location, targets.location, targets.step
    trees = fitted.predict_rows(*arguments, targets.design, None).boosted / fitted.link_unit
    assert trees.std() > 0.1
    replayed, residuals = replay(fitted)
    assert_allclose(np.sort(replayed - residuals), np.sort(trees), atol=0.01)


def test_a_replay_of_counts_comes_near_the_fit():
    """The fit's weights changed along its way, and the replay has only the last."""
    fitted = xcfstm.fit(observed("poisson", 200, 8), "y ~ x", family="poisson")._fitted
    weight = WorkingRows.of(fitted, fitted.training).weight
    replayed, residuals = replay(fitted)
    assert np.average((replayed - residuals) ** 2, weights=weight) < 0.1**2


def test_a_replay_follows_pooled_steps_and_chunks(monkeypatch):
    monkeypatch.setattr("xcfstm.engine.rows.chunks.SMALLEST_CHUNK", 500)
    monkeypatch.setattr("xcfstm.engine.search.loop.STATES_ALLOWED", 0)
    fitted = xcfstm.fit(observed("gaussian", 20, 100, moving=True, rho=0.99), "y ~ x")._fitted
    assert len(fitted.training.rows) > 1
    assert max(layer.stride for layer in fitted.field.layers) > 1
    assert_allclose(*replay(fitted), atol=3e-4)
