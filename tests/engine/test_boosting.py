import lightgbm
import numpy as np
import pytest
from numpy.testing import assert_allclose

from xcfstm.engine.boosting.features import RowInputs, SiteMeans
from xcfstm.engine.boosting.trees import MAX_DEPTH, Trees


@pytest.mark.parametrize("signal", [1.0, 0.0])
def test_our_walk_gives_what_lightgbm_predicts(signal):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(900, 4)).round(1).astype(np.float32)  # With ties, and zeros.
    response = 2 + signal * (np.sin(3 * features[:, 0]) + features[:, 1] * features[:, 2])
    settings = {"max_depth": MAX_DEPTH, "use_missing": False, "verbose": -1, "num_threads": 1}
    model = lightgbm.train(settings, lightgbm.Dataset(features, response), 15)
    trees = Trees.from_lightgbm(model.model_to_string())
    new = np.vstack([features[:70], rng.normal(size=(131, 4)).astype(np.float32)])
    assert_allclose(trees.predict(new), model.predict(new), atol=1e-5)
    assert_allclose(Trees.concatenate([trees, trees], 0.5).predict(new), model.predict(new), 1e-5)


def site_means(n_sites, residual=None):
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 1000, (n_sites, 2))
    design = np.column_stack([np.ones(n_sites), rng.normal(size=n_sites)])
    zeros = np.zeros(n_sites)
    rows = RowInputs(np.arange(n_sites), zeros, design, zeros, zeros)
    residual = rng.normal(size=n_sites) if residual is None else residual
    return SiteMeans.from_rows(xy, rows, residual, np.ones(n_sites)), rows, residual


@pytest.mark.parametrize("n_sites", [25, 300])
def test_a_held_rows_local_mean_is_that_of_the_other_sites(n_sites):
    sites, rows, residual = site_means(n_sites)
    features = sites.build_features(sites.xy, rows, leave_out=np.full(len(sites.xy), 0.01))
    assert features.shape == (n_sites, sites.n_features)
    distance = np.linalg.norm(sites.xy[:, None] - sites.xy, axis=-1)
    np.fill_diagonal(distance, np.inf)
    reach = np.sort(distance)[:, [12]]
    weights = np.clip(1 - distance / reach, 0, None) ** 2
    assert_allclose(features[:, 0], weights @ residual / weights.sum(axis=1), atol=1e-3)


def test_features_change_smoothly_from_place_to_place():
    """Sites enter and leave the means all along this line, and none makes them jump."""
    sites, _, _ = site_means(3000)
    line = np.linspace([200, 300], [500, 400], 6000)
    zeros = np.zeros(len(line))
    rows = RowInputs(np.arange(len(line)), zeros, np.ones((len(line), 2)), zeros, zeros)
    features = sites.build_features(line, rows)
    assert np.all(np.abs(np.diff(features, axis=0)) <= 0.02 * np.ptp(features, axis=0) + 1e-6)
