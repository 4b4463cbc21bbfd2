"""Intervals at each level and of each width, and totals, against rows that the fit never saw."""

from functools import cache

import numpy as np
import pytest
from made_up_fits import observed, respond, split, survey
from scipy import stats

import xcfstm
from xcfstm.engine.families.error_shape import fit_error_shape
from xcfstm.engine.variance.variance_function import fit_variance_function

ENDS = [0.005, 0.025, 0.25, 0.75, 0.975, 0.995]


def inside(found, y, width):
    low, high = (round(0.5 + sign * width / 2, 3) for sign in (-1, 1))
    return y.between(found[f"observation_quantile_{low}"], found[f"observation_quantile_{high}"])


@cache
def uneven(family):
    """Errors with long tails, five times as wide at the highest level as at the lowest."""
    frame = survey(1500, 6, moving=True)
    level = frame.x + 0.5 * frame.field
    noise = np.random.default_rng(1).laplace(0, 0.1 * np.exp(0.4 * level.clip(-2, 2)))
    frame["y"] = level + noise if family == "gaussian" else np.exp(level + noise)
    rows, new = split(frame, every=2)
    return xcfstm.fit(rows, "y ~ x", family=family), new


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma"])
def test_intervals_hold_at_every_level_and_width(family):
    model, new = uneven(family)
    found = model.predict(new, ENDS)
    fifth = np.ceil(5 * found.prediction.rank(pct=True))
    np.testing.assert_allclose(inside(found, new.y, 0.95).groupby(fifth).mean(), 0.95, atol=0.025)
    # The folds leave gaps and so err more than the whole fit, which widens its intervals a little.
    assert 0.465 < inside(found, new.y, 0.5).mean() < 0.555
    assert inside(found, new.y, 0.99).mean() == pytest.approx(0.99, abs=0.006)
    if family != "gaussian":
        far_out = model.predict(new[:50], [1e-12, 1 - 1e-12]).filter(like="observation_quantile")
        assert ((far_out > 0) & np.isfinite(far_out)).all(axis=None)


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma"])
def test_reshaped_draws_follow_the_quantiles(family):
    model, new = uneven(family)
    targets = model._encoder.encode(new[:4].assign(time=[0, 3, 6, 9]))
    found = model._fitted.predict_rows(*targets.rows, None)
    own = found.family.predictive(found.mean, found.sd_observation**2)
    probabilities = np.array(ENDS)[:, None]
    reshaped = found.reshape_observations(own.ppf(probabilities))
    np.testing.assert_allclose(reshaped, [found.observation_quantile(p) for p in ENDS], rtol=1e-6)


def test_a_saved_model_keeps_its_calibration(tmp_path):
    model, new = uneven("gamma")
    model.save(tmp_path / "m.xcfstm")
    loaded = xcfstm.load(tmp_path / "m.xcfstm")
    assert loaded.predict(new[:200], ENDS).equals(model.predict(new[:200], ENDS))


@pytest.mark.parametrize("family", ["negative_binomial", "tweedie", "gamma"])
def test_totals_under_a_log_link_are_unbiased(family):
    """A field too rough for the sites to follow leaves exp(eta) well short of the mean."""
    totals = np.zeros(3)
    for seed in range(3):
        frame = survey(1600, 1, reach=3000.0, seed=seed)
        rows, new = split(respond(frame, 1.5 + 1.1 * frame.field, family, seed=seed), every=2)
        model = xcfstm.fit(rows, "y ~ 1", family=family, time=False)
        found = model._fitted.predict_rows(*model._encoder.encode(new).rows, None)
        totals += new.truth.sum(), found.mean.sum(), np.exp(found.eta).sum()
    truth, predicted, uncorrected = totals
    assert uncorrected < 0.92 * truth
    assert predicted == pytest.approx(truth, rel=0.08)
    assert abs(predicted - truth) < 0.5 * (truth - uncorrected)


def test_quantiles_of_the_mean_average_to_the_prediction():
    rows, new = split(observed("tweedie", 150, 4))
    probabilities = (np.arange(400) + 0.5) / 400
    found = xcfstm.fit(rows, "y ~ x", family="tweedie").predict(new[:3], probabilities)
    quantiles = found.filter(like="prediction_quantile")
    np.testing.assert_allclose(quantiles.mean(axis=1), found.prediction, rtol=2e-3)
    np.testing.assert_allclose(quantiles.std(axis=1), found.sd, rtol=0.02)


def test_the_published_method_predicts_the_inverse_link():
    rows, new = split(observed("gamma", 80, 4))
    model = xcfstm.fit(rows, "y ~ x", family="gamma", method="paper")
    found = model._fitted.predict_rows(*model._encoder.encode(new).rows, None)
    np.testing.assert_array_equal(found.mean, np.exp(found.eta))


def test_the_shape_of_known_errors_is_recovered():
    truth = stats.t(5, scale=np.sqrt(3 / 5))
    shape = fit_error_shape(truth.rvs(50_000, random_state=0), 50_000)
    normal = stats.norm.ppf(ENDS)
    np.testing.assert_allclose(shape.to_actual(normal), truth.ppf(ENDS), rtol=0.04)
    strength = np.linspace(0, 1, len(normal))
    np.testing.assert_allclose(shape.to_normal(shape.to_actual(normal, strength), strength), normal)


def test_tied_errors_give_a_rising_shape_and_few_give_none():
    tied = np.repeat([-1.0, 0.0, 3.0], [100, 850, 50])
    assert (np.diff(fit_error_shape(tied, 1000).actual) > 0).all()
    assert fit_error_shape(tied, 10) is None


def fit_function(eta, squared_z, site):
    ones = np.ones(len(eta))
    return fit_variance_function(
        eta=eta, unexplained=ones, ratio=ones, squared_z=squared_z, site=site, error_sd=1.0
    )


def test_a_known_variance_function_is_recovered():
    rng = np.random.default_rng(0)
    eta = rng.normal(size=20_000)
    best, _ = fit_function(eta, np.exp(0.6 * eta) * rng.normal(size=20_000) ** 2, np.arange(20_000))
    at = np.linspace(-2, 2, 9)
    np.testing.assert_allclose(best.apply(at, 1.0, 1.0), np.exp(0.6 * at - 0.18), rtol=0.12)


def test_repeating_each_site_adds_no_confidence():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=200), rng.laplace(size=200) ** 2, np.arange(200)
    once = fit_function(*columns)
    often = fit_function(*(np.repeat(column, 30) for column in columns))
    widening = [(widened.by_level - best.by_level).mean() for best, widened in (once, often)]
    assert widening[0] > 0.05
    assert widening[1] == pytest.approx(widening[0], rel=0.1)
