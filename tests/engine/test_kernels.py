"""The compiled kernels against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acf

from xcfstm.engine.compute.runs import lay_out
from xcfstm.engine.space.centres import Kernel, grid_centres, kmeans_centres
from xcfstm.engine.space.local_sums import Blend, blend, blend_lanes, gather
from xcfstm.engine.space.neighbours import find_neighbours
from xcfstm.engine.time.smoothing import Dynamics, from_lanes, gaps_between, to_lanes
from xcfstm.engine.time.temporal import (
    Autoregressive,
    Independent,
    RandomWalk,
    Seasonal,
    StateSpace,
    TemporalModel,
)


def dense_weights(xy, centres):
    kernel = centres.kernel
    exponent = (cdist(xy, centres.xy) / kernel.bandwidth) ** (2 if kernel.gaussian else 1)
    return np.maximum(np.exp(-exponent) - np.exp(-kernel.cut), 0)


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("bandwidth", [8.0, 60.0, 900.0])
@pytest.mark.parametrize("kmeans", [False, True])
def test_neighbours_match_all_pairs(gaussian, bandwidth, kmeans):
    rng = np.random.default_rng(0)
    sites = rng.random((300, 2)) * [1000, 400] + 5e6
    kernel = Kernel(bandwidth, gaussian, 6.9 if kmeans else 4.5)
    centres = (
        kmeans_centres(sites, kernel, 1100, rng) if kmeans else grid_centres(sites, kernel, rng)
    )
    locations = np.vstack([sites, rng.random((200, 2)) * 3000 - 1000 + 5e6, [[0, 1e12]]])
    found = find_neighbours(locations, centres)
    sparse = np.zeros((len(locations), len(centres)))
    np.add.at(
        sparse, (np.repeat(range(len(locations)), np.diff(found.start)), found.centre), found[2]
    )
    assert_allclose(sparse, dense_weights(locations, centres), atol=3e-6)
    assert_allclose(found.support, sparse.sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize(("n_rows", "n_fits"), [(60, 1), (900, 2), (4000, 5), (500, 16)])
def test_gather_and_blend_match_dense_products(n_rows, n_fits):
    rng = np.random.default_rng(1)
    sites, n_knots = rng.random((50, 2)), 45
    site, knot = np.divmod(np.sort(rng.integers(0, 50 * n_knots, n_rows)), n_knots)
    centres = grid_centres(sites, Kernel(0.07, False, 4.5), rng)
    neighbours, k = find_neighbours(sites, centres), dense_weights(sites, centres)[site]
    runs, slot = lay_out(site, knot)
    values = np.zeros((2, n_fits, runs.start[-1]), np.float32)
    values[:, :, slot] = rng.random((2, n_fits, n_rows))

    sums = gather(runs, neighbours, *values, len(centres), n_knots)
    expected = np.einsum("rc,rt,vpr->ctvp", k, np.eye(n_knots)[knot], values[:, :, slot])
    assert_allclose(sums, expected, atol=2e-5)

    states, fade = rng.random(sums.shape, np.float32), 0.4
    first, second = np.einsum("rc,crvp->vpr", k, states[:, knot])
    for by_precision, total in ((True, second), (False, k.sum(axis=1))):
        found = blend(runs, neighbours, states, Blend(1.5, fade, by_precision))
        assert_allclose(found[0][:, slot], 1.5 * first / (total + fade), rtol=1e-4)
        assert_allclose(found[1][:, slot], second, rtol=1e-4)
    if n_fits == 16:
        lanes = blend_lanes(runs, neighbours, states[:, :, 0].copy(), Blend(1.5, fade))
        assert_allclose(lanes.T, found[0], rtol=1e-4)


class MovingAverage(TemporalModel):
    parameters = {"variance": "variance", "theta": "correlation"}  # noqa: RUF012

    def state_space(self, variance, theta):
        return StateSpace([[0, 0], [1, 0]], [[variance, 0], [0, 0]], [1, theta])


def seasonal_covariance(s, t):
    lag, shares = abs(s - t), np.array([36, 9, 4]) / 49
    waves = sum(a * np.cos(2 * np.pi * (j + 1) * lag / 7.5) for j, a in enumerate(shares))
    return 0.5 * 0.4**lag + 2 * 0.99 ** (lag / 7.5) * waves


MODELS = {
    "ar1": (Autoregressive(), {"variance": 2, "rho": 0.95}, lambda s, t: 2 * 0.95 ** abs(s - t)),
    "negative": (
        Autoregressive(),
        {"variance": 1, "rho": -0.5},
        lambda s, t: (-0.5) ** abs(s - t),
    ),
    "ar2": (
        Autoregressive(2),
        {"variance": 2, "rho": 0.6, "partial_2": -0.5},
        lambda s, t: 2 * arma_acf([1, -0.9, 0.5], [1], 60)[abs(s - t)],
    ),
    "ar3": (
        Autoregressive(3),
        {"variance": 1, "rho": 0.6, "partial_2": -0.5, "partial_3": 0.2},
        lambda s, t: arma_acf([1, -1.0, 0.68, -0.2], [1], 60)[abs(s - t)],
    ),
    "walk": (RandomWalk(), {"variance": 0.3}, lambda s, t: 0.3 * (10 + np.minimum(s, t))),
    "independent": (Independent(), {"variance": 0.7}, lambda s, t: 0.7 * (s == t)),
    "seasonal": (
        Seasonal(7.5),
        {"variance": 0.5, "rho": 0.4, "seasonal_variance": 2},
        seasonal_covariance,
    ),
    "user": (
        MovingAverage(),
        {"variance": 2, "theta": 0.5},
        lambda s, t: 2.5 * (s == t) + 1.0 * (abs(s - t) == 1),
    ),
}
TIMES = np.array([0, 1, 2, 3, 4, 7, 8, 9, 10, 21, 22, 23, 25, 26])


def awkward_sums(n_fits):
    rng = np.random.default_rng(2)
    precision = np.exp(rng.normal(0, 2.5, (9, len(TIMES), n_fits)))
    precision[:, [0, 1, 6, 7, -1]] = precision[3] = 0  # Empty start, middle, end and series.
    return np.stack([precision * rng.normal(size=precision.shape), precision], 2).astype("f4")


@pytest.mark.parametrize("cuts", [[], [1, 5, 9]])
@pytest.mark.parametrize("level", [0.0, 1.5])
@pytest.mark.parametrize("name", MODELS)
def test_smoother_matches_dense_conditioning(name, level, cuts):
    model, values, covariance = MODELS[name]
    dynamics = Dynamics.of(model, {**values, "level_variance": level})
    sums, gaps = awkward_sums(n_fits=2), gaps_between(TIMES)
    edges = zip([0, *cuts], [*cuts, len(TIMES)], strict=True)
    chunks = [(to_lanes(sums[:, a:b].copy()), gaps[a : b + 1]) for a, b in edges]
    ahead, behind, pieces = [None], None, []
    for chunk in chunks[:-1]:
        ahead.append(dynamics.sweep(*chunk, False, ahead[-1]).ahead)
    for chunk, edge in zip(chunks[::-1], ahead[::-1], strict=True):
        piece, _, behind = dynamics.sweep(*chunk, True, edge, behind)
        pieces.insert(0, piece)
    states = from_lanes(np.concatenate(pieces, axis=1), sums.shape)

    prior = covariance(TIMES[:, None], TIMES) + level
    assert_allclose(dynamics.covariance(26)[TIMES], prior[0], atol=1e-9)
    assert_allclose(dynamics.variogram(26)[TIMES], (prior[0, 0] + prior.diagonal()) / 2 - prior[0])
    for centre, fit in np.ndindex(9, 2):
        total, precision = sums[centre, :, :, fit].T
        posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision))
        mean, variance = states[centre, :, :, fit].T
        assert_allclose(variance, posterior.diagonal(), rtol=1e-4)
        assert_allclose(mean, posterior @ total, atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_matches_the_multivariate_normal(name):
    model, values, covariance = MODELS[name]
    series = awkward_sums(n_fits=1)[:1]
    total, precision = series[0, :, :, 0].T.astype(float)
    seen = precision > 0
    spread = covariance(TIMES[seen, None], TIMES[seen]) + np.diag(1 / precision[seen])
    density = multivariate_normal(cov=spread).logpdf(total[seen] / precision[seen])
    misfit = Dynamics.of(model, values).misfit(series, gaps_between(TIMES))
    assert_allclose(misfit, -2 * density - seen.sum() * np.log(2 * np.pi), rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_means_alone_are_those_of_the_whole_smoother(name):
    model, values, _ = MODELS[name]
    dynamics = Dynamics.of(model, {**values, "level_variance": 0.0})
    sums, gaps = awkward_sums(n_fits=2), gaps_between(TIMES)
    expected = dynamics.sweep(to_lanes(sums.copy()), gaps).out[:, :, 0]
    lanes = to_lanes(sums.copy())
    means = dynamics.sweep(lanes[:, :, :1].copy(), gaps, precisions=lanes).out[:, :, 0]
    assert_allclose(means, expected, atol=1e-6)


def test_neighbours_are_whole_when_they_outgrow_their_first_room(monkeypatch):
    monkeypatch.setattr("xcfstm.engine.space.neighbours._USUAL_LINKS", 1)
    rng = np.random.default_rng(2)
    centres = kmeans_centres(rng.random((400, 2)), Kernel(0.05, False, 6.9), 1.4, rng)
    locations = rng.random((300, 2))
    locations[:100] += 100  # These have no links, so the second guess is too small as well.
    found = find_neighbours(locations, centres)
    assert_allclose(found.support, dense_weights(locations, centres).sum(axis=1), atol=1e-3)
    assert found.weight.sum() == pytest.approx(found.support.sum(), rel=1e-4)
    assert len(found.weight) > len(locations) + len(centres)
