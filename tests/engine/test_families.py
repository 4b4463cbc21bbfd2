"""Families and links, against statsmodels, sampling and known parameters."""

import numpy as np
import pytest
import statsmodels.api as sm
from made_up_fits import (
    FAMILIES,
    POWER,
    SIZE,
    VARIABLES,
    draw_tweedie,
    error,
    observed,
    respond,
    rms,
    split,
    survey,
)
from scipy import special, stats

import xcfstm
from xcfstm import Family, InputError
from xcfstm._options import resolve_family
from xcfstm.engine.families.tweedie import TweedieDistribution

LINKS = sm.families.links
PEERS = {
    Family("gaussian"): sm.families.Gaussian(),
    Family("gaussian", "log"): sm.families.Gaussian(LINKS.Log()),
    Family("lognormal"): sm.families.Gaussian(),
    Family("gamma"): sm.families.Gamma(LINKS.Log()),
    Family("poisson"): sm.families.Poisson(),
    Family("negative_binomial", shape=SIZE): sm.families.NegativeBinomial(alpha=1 / SIZE),
    Family("tweedie", shape=POWER): sm.families.Tweedie(var_power=POWER),
    Family("binomial"): sm.families.Binomial(),
    Family("binomial", "probit"): sm.families.Binomial(LINKS.Probit()),
    Family("binomial", "cloglog"): sm.families.Binomial(LINKS.CLogLog()),
}
every_peer = pytest.mark.parametrize("family", PEERS, ids=lambda f: f"{f.name}-{f.link}")


@every_peer
@pytest.mark.parametrize("extras", [{}, {"offset": "effort", "weights": "w"}], ids=["", "weighted"])
def test_plain_glm_matches_statsmodels(family, extras):
    rows = observed("gamma" if family.link == "log" else family.name, 80, 5)
    rng = np.random.default_rng(2)
    rows["height"] = rng.normal(2000, 30, len(rows))
    rows["effort"], rows["w"] = rng.normal(0, 0.3, len(rows)), rng.integers(1, 6, len(rows))
    model = xcfstm.fit(rows, "y ~ x + height", family=family, **extras)
    peer = sm.GLM(
        np.log(rows.y) if family.name == "lognormal" else rows.y,
        sm.add_constant(rows[["x", "height"]]),
        PEERS[family],
        **({"offset": rows.effort, "var_weights": rows.w} if extras else {}),
    ).fit(tol=1e-12)
    np.testing.assert_allclose((model._report.glm_estimate - peer.params) / peer.bse, 0, atol=0.01)


@every_peer
def test_deviance_matches_statsmodels(family):
    rows = observed(family.name, 80, 5)
    distribution, mean = resolve_family(family), rows.truth.to_numpy()
    y = distribution.modelled(rows.y.to_numpy(float))
    np.testing.assert_allclose(
        distribution.deviance(y, mean), PEERS[family].resid_dev(y, mean) ** 2, 1e-7
    )


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("family", FAMILIES)
def test_slope_and_field_are_recovered(family, method):
    frame = survey(200, 10)
    strength = 1.5 if family == "binomial" else 0.7
    rows, new = split(respond(frame, 0.5 + 0.5 * frame.x + strength * frame.field, family))
    model = xcfstm.fit(rows, "y ~ x", family=family, method=method)
    assert model.coefficients.estimate["x"] == pytest.approx(0.5, abs=0.12)
    assert error(model, new) < 0.65 * new.truth.std()
    assert model.predict(new).prediction.mean() == pytest.approx(new.truth.mean(), rel=0.1)


@pytest.mark.parametrize(
    ("link", "inverse"), [("probit", special.ndtr), ("cloglog", lambda v: -np.expm1(-np.exp(v)))]
)
def test_other_binomial_links_are_recovered_from_shares(link, inverse):
    frame = survey(200, 6).assign(trials=30)
    frame["truth"] = inverse(-0.5 + 0.5 * frame.x + 0.5 * frame.field)
    frame["y"] = np.random.default_rng(0).binomial(30, frame.truth) / 30
    rows, new = split(frame)
    model = xcfstm.fit(rows, "y ~ x", family=Family("binomial", link), weights="trials")
    assert model.coefficients.estimate["x"] == pytest.approx(0.5, abs=0.04)
    assert error(model, new) < 0.06
    assert model.validation.coverage["cfstm"] == pytest.approx(0.95, abs=0.03)


def test_gaussian_log_link_takes_values_below_zero():
    frame = survey(200, 6)
    rows, new = split(respond(frame, np.exp(0.5 * frame.x + 0.5 * frame.field), noise=0.5))
    assert (rows.y < 0).sum() > 20
    model = xcfstm.fit(rows, "y ~ x", family=Family("gaussian", "log"))
    assert model.coefficients.estimate["x"] == pytest.approx(0.5, abs=0.05)
    assert error(model, new) < 0.35 * new.truth.std()


@pytest.mark.parametrize(
    ("family", "shape", "within"), [("negative_binomial", SIZE, 0.6), ("tweedie", POWER, 0.06)]
)
def test_shape_is_estimated_unless_given(family, shape, within):
    frame = survey(300, 10)
    rows = respond(frame, 1 + 0.5 * frame.x + 0.3 * frame.field, family)
    estimated = xcfstm.fit(rows, "y ~ x", family=family)
    assert estimated._fitted.family.shape == pytest.approx(shape, abs=within)
    given = xcfstm.fit(rows, "y ~ x", family=Family(family, shape=1.75))
    assert "1.75" in given.summary().splitlines()[1]


def test_an_offset_multiplies_the_prediction():
    frame = survey(200, 6)
    frame["effort"] = np.random.default_rng(0).normal(0, 1, len(frame))
    rows, new = split(respond(frame, 1 + frame.effort + 0.7 * frame.field, "poisson"))
    model = xcfstm.fit(rows, "y ~ 1", family="poisson", offset="effort")
    assert rms(np.log(model.predict(new).prediction / new.truth)) < 0.35
    doubled = model.predict(new.assign(effort=new.effort + np.log(2)))
    np.testing.assert_allclose(doubled.prediction, 2 * model.predict(new).prediction, 1e-5)


def test_weights_discount_noisy_rows():
    frame = survey(200, 6)
    frame["w"] = np.random.default_rng(0).choice([1, 0.01], len(frame))
    rows, new = split(respond(frame, frame.field, noise=0.2 / np.sqrt(frame.w)))
    weighted = xcfstm.fit(rows, "y ~ 1", weights="w")
    assert error(weighted, new) < 0.6 * error(xcfstm.fit(rows, "y ~ 1"), new)
    at_weight_one = np.hypot(0.2, error(weighted, new))
    assert rms(weighted.predict(new).sd_observation) == pytest.approx(at_weight_one, rel=0.25)


@pytest.mark.parametrize("dtype", [bool, "boolean", float])
def test_binomial_takes_booleans_and_numbers_alike(dtype):
    rows = observed("binomial")
    first, second = (
        xcfstm.fit(frame, "y ~ x", family="binomial").predict(rows)[VARIABLES]
        for frame in (rows, rows.astype({"y": dtype}))
    )
    np.testing.assert_array_equal(first, second)


def test_shares_with_trials_equal_their_single_trials():
    frame = survey(120, 4)
    singles = frame.loc[frame.index.repeat(8)].reset_index(names="row")
    singles = respond(singles, 0.5 * singles.x + singles.field, "binomial")
    shares = frame.assign(y=singles.groupby("row").y.mean(), trials=8)
    one = xcfstm.fit(singles, "y ~ x", family="binomial")
    other = xcfstm.fit(shares, "y ~ x", family="binomial", weights="trials")
    np.testing.assert_allclose(one._report.glm_estimate, other._report.glm_estimate, atol=1e-3)
    elsewhere = survey(100, 4, seed=5)
    assert rms(one.predict(elsewhere).prediction - other.predict(elsewhere).prediction) < 0.04


def _sample(name, mean, variance, size=400_000):
    rng, ratio = np.random.default_rng(0), variance / mean**2
    if name == "gaussian":
        return rng.normal(mean, np.sqrt(variance), size)
    if name == "lognormal":
        return mean / np.sqrt(1 + ratio) * rng.lognormal(0, np.sqrt(np.log1p(ratio)), size)
    if name == "gamma":
        return rng.gamma(1 / ratio, mean * ratio, size)
    return draw_tweedie(rng, np.full(size, mean), variance / mean**POWER, POWER)


@pytest.mark.parametrize("name", ["gaussian", "lognormal", "gamma", "tweedie"])
@pytest.mark.parametrize(("mean", "variance"), [(0.5, 1.0), (40.0, 90.0)])
def test_crps_matches_sampling(name, mean, variance):
    draws = _sample(name, mean, variance)
    y = np.append(np.quantile(draws, [0.02, 0.5, 0.9]), 3 * draws.max())
    sampled = np.abs(draws - y[:, None]).mean(axis=1) - np.abs(np.diff(draws)).mean() / 2
    family = resolve_family(Family(name, shape=POWER if name == "tweedie" else None))
    np.testing.assert_allclose(
        family.crps(y, np.full(4, mean), np.full(4, variance)), sampled, 0.03
    )


@pytest.mark.parametrize("mean", [0.02, 3.0, 2000.0])
@pytest.mark.parametrize("size", [0.3, 5.0, np.inf])
def test_crps_of_counts_matches_direct_summation(mean, size):
    predictive = stats.poisson(mean) if np.isinf(size) else stats.nbinom(size, size / (size + mean))
    y, counts = (
        np.array([0, predictive.median(), predictive.ppf(0.999) + 2]),
        np.arange(predictive.ppf(1 - 1e-9) + 9),
    )
    summed = np.sum((predictive.cdf(counts) - (counts >= y[:, None])) ** 2, axis=1)
    found = resolve_family("poisson").crps(y, np.full(3, mean), np.full(3, predictive.var()))
    np.testing.assert_allclose(found, summed, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("dispersion", [1e-4, 0.05, 1.0, 8.0])
def test_tweedie_cdf_and_quantiles_match_sampling(power, dispersion):
    draws = draw_tweedie(np.random.default_rng(0), np.full(200_000, 2.0), dispersion, power)
    predictive = TweedieDistribution(np.array([2.0]), np.array([dispersion * 2**power]), power)
    for value in (0.0, *np.quantile(draws, [0.1, 0.6, 0.97])):
        assert predictive.cdf(np.array([value]))[0] == pytest.approx(
            np.mean(draws <= value), abs=0.005
        )
    for probability in (0.025, 0.3, 0.5, 0.8, 0.975):
        quantile = predictive.ppf(probability)[0]
        assert np.mean(draws < quantile) - 0.005 < probability < np.mean(draws <= quantile) + 0.005


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["normal"], "unknown.*gaussian"),
        (["poisson", "probit"], "links.*log"),
        (["gamma", None, 2], "no shape"),
        (["tweedie", None, 2], "between 1 and 2"),
        (["negative_binomial", None, 0], "between 0 and inf"),
    ],
)
def test_a_bad_family_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Family(*arguments)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_response_outside_the_family_is_refused(family):
    rows = observed(family, 30, 2)
    rows.loc[7, "y"] = -1
    with pytest.raises(InputError, match=r"1 of 60 rows.*row 7"):
        xcfstm.fit(rows, "y ~ x", family=family)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_response_without_noise_is_predicted_and_drawn(family):
    frame = survey(60, 4)
    rows = respond(frame, 1 + 0.5 * frame.x, family).eval("y = truth")
    model = xcfstm.fit(rows, "y ~ x", family=family, spatial_varying=True)
    found = model.predict(rows, quantiles=[0.1], exceedance=[0.7]).drop(columns="geometry")
    np.testing.assert_allclose(found.prediction, rows.y, atol=0.01)
    assert np.isfinite(found).all(axis=None)
    assert np.isfinite(model.draw(rows, 2, observation=True)).all(axis=None)
