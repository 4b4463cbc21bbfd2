"""The pieces behind joint draws, each against another route to the same answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import xcfstm
from xcfstm.engine.compute.hashing import derive_key, normal_vectors, to_uniform
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.families import sampling
from xcfstm.engine.families.distributions import Binomial
from xcfstm.engine.simulation.changes import simulate_change
from xcfstm.engine.simulation.prior import LASTING, OWN, Prior
from xcfstm.engine.simulation.variogram import fit_prior
from xcfstm.engine.terms.series import simulate_series
from xcfstm.engine.time.smoothing import Dynamics

KEYS = derive_key(np.arange(40_000))
NORMAL = np.random.default_rng(0).standard_normal(len(KEYS))


def make_prior(*parts):
    side, period, variance = np.transpose(parts)
    return Prior(side.copy(), period.astype(int), variance, np.arange(len(parts)), np.zeros(2))


def sample_many(simulate, n_groups=250):
    return np.hstack([simulate(derive_key(group)) for group in range(n_groups)])


def test_keys_give_uniform_and_independent_normal_values():
    assert stats.kstest(to_uniform(KEYS), "uniform").pvalue > 0.001
    normal = normal_vectors(KEYS)
    assert_allclose(np.cov(np.hstack([normal[1:], normal[:-1]]).T), np.eye(32), atol=0.04)
    assert stats.kstest(normal[:, 3], "norm").pvalue > 0.001


def test_a_prior_has_the_covariance_that_it_states():
    prior = make_prior((3, LASTING, 1), (3, 6, 2), (1, 1, 1), (1, 2, 0.5), (OWN, LASTING, 0.5))
    xy = np.array([[0, 0], [0.4, 0.3], [-1, 1], [0, -4], [50, 50]])
    slots = Slots.of_cells(xy, np.array([-1, 0, 1, 4, 30]))
    where = xy[slots.location]
    distance = np.linalg.norm(where[:, None] - where, axis=2).ravel()
    stated = prior.covariance_by_part(distance, (slots.step[:, None] - slots.step).ravel())
    found = np.cov(sample_many(lambda key: prior.sample(slots, key), 1000))
    assert_allclose(found.ravel(), stated.sum(axis=1), atol=0.17)


def test_a_priors_value_does_not_depend_on_what_else_is_asked():
    prior = make_prior((3, 18, 1), (1, 2, 1), (1, 1, 1), (OWN, 6, 1))
    xy, key = np.random.default_rng(0).normal(0, 5, (9, 2)), derive_key(4)
    whole = prior.sample(Slots.of_cells(xy, np.arange(40)), key).reshape(9, 40, -1)
    steps = np.array([33, 2, 3, 19])
    part = prior.sample(Slots.of_cells(xy[::-2], steps), key).reshape(5, 4, -1)
    np.testing.assert_array_equal(part, whole[::-2, steps])


def test_the_variogram_recovers_a_prior():
    true = make_prior((8, LASTING, 1), (4, 2, 0.5), (OWN, LASTING, 0.3))
    xy = np.random.default_rng(0).uniform(0, 90, (700, 2))
    slots = Slots.of_cells(xy[np.lexsort((xy[:, 0], xy[:, 1] // 6))], np.arange(10))
    fields = true.sample(slots, derive_key(1)).T[:4] + 0.5 * NORMAL[: len(slots)]
    fits = [fit_prior(slots, each, np.ones(len(slots)), 128, spacing=1.7) for each in fields]
    distance, lag = np.array([0, 0, 2, 2, 6, 15]), np.array([1, 5, 0, 3, 0, 0])

    def semivariance(prior, noise):
        return noise + prior.variance.sum() - prior.covariance_by_part(distance, lag).sum(axis=1)

    found = np.mean([semivariance(*each) for each in fits], axis=0)
    assert_allclose(found, semivariance(true, 0.25), rtol=0.15)


def test_a_simulated_series_has_the_covariance_of_its_model():
    values = {"variance": 1.0, "rho": 0.6, "seasonal_variance": 2.0, "level_variance": 0.5}
    dynamics, steps = Dynamics.of(xcfstm.Seasonal(6), values), np.array([0, 1, 3, 6, 20])
    found = np.cov(sample_many(lambda key: simulate_series(dynamics, steps, key), 400))
    assert_allclose(found, dynamics.covariance(20)[abs(steps[:, None] - steps)], atol=0.2)


def test_change_at_empty_steps_has_variance_one_and_builds_up():
    prior = make_prior((5, LASTING, 9), (5, 2, 1), (5, 6, 3), (5, 18, 9))
    slots = Slots.of_cells(np.zeros((1, 2)), np.array([-3, 2, 3, 9, 10, 15]))
    found = np.cov(sample_many(lambda key: simulate_change(prior, slots, np.array([0, 7]), key)))
    assert_allclose(found.diagonal(), 1, atol=0.12)
    assert found[1, 2] > 0.6
    assert found[3, 4] > found[3, 5] > 0.2


@pytest.mark.parametrize("shape", [0.05, 0.9, 3.0, 1e4])
def test_gamma_values_have_their_distribution(shape):
    values = sampling.to_gamma(NORMAL, shape, KEYS)
    assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 0.001
    assert stats.spearmanr(values, NORMAL).statistic > (0.9 if shape > 1 else 0)


@pytest.mark.parametrize("mean", [1e-3, 2.5, 99.0, 101.0, 1e6])
def test_poisson_counts_are_the_quantiles_of_their_normal_values(mean):
    expected = stats.poisson.ppf(special.ndtr(NORMAL[:2000]), mean)
    found = sampling.to_poisson(NORMAL[:2000], np.array(mean))
    assert np.abs(found - expected).max() <= 1
    assert np.mean(found == expected) > 0.99


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_drawn_probabilities_have_their_prediction_quantiles_and_exceedance(link):
    family = Binomial(link, mean_correction=0.0)
    eta, variance = np.array([[-3.0], [-2.0], [0.0], [1.0]]), np.array([[1.0], [0.01], [4], [0.2]])
    moments = family.moments(eta, variance, 1.0)
    draws = family.draw_mean(special.ndtri((np.arange(20_000) + 0.5) / 20_000), moments)
    assert draws.mean(axis=1) == pytest.approx(family.mean(eta).ravel(), rel=0.01)
    assert draws[1].var() == pytest.approx(moments.mean_variance[1, 0], rel=0.05)
    for probability in (0.025, 0.5, 0.975):
        quantile = family.mean_quantile(probability, eta, variance, 1.0)
        assert (draws < quantile).mean(axis=1) == pytest.approx(probability, abs=1e-3)
    above = family.mean_exceedance(0.1, eta, variance, 1.0).ravel()
    assert (draws > 0.1).mean(axis=1) == pytest.approx(above, abs=1e-3)
