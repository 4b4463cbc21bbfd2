import lightgbm
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm.engine.boosting.features import RowInputs, SiteMeans
from xcfstm.engine.boosting.nearest import BoxTree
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


def walk(trees, features):
    rows, total = np.arange(len(features)), np.zeros(len(features))
    for root in trees.root:
        node = np.full(len(features), root)
        for _ in range(MAX_DEPTH):
            is_above = features[rows, trees.feature[node]] > trees.threshold[node]
            node = trees.children[node, is_above.astype(int)]
        total += trees.value[node]
    return total


@pytest.mark.parametrize("n_rows", [0, 1, 64, 513, 1700])
def test_pruning_changes_no_rows_sum_even_where_a_file_has_made_the_trees_loop(n_rows):
    rng = np.random.default_rng(2)
    nodes = np.arange(300)
    children = rng.choice(nodes, (len(nodes), 2))
    children[:40] = nodes[:40, None]
    children[40, 1], children[41, 0] = 40, 41  # Their own children on one side, so no leaves.
    children[-2:] = nodes[-2:][::-1, None]  # From these, every path takes all its steps.
    trees = Trees(
        root=nodes[::-3].astype(np.uint32),
        feature=rng.integers(5, size=len(nodes), dtype=np.uint32),
        threshold=rng.normal(size=len(nodes)).round(1).astype(np.float32),
        children=children.astype(np.uint32),
        value=rng.normal(size=len(nodes)).astype(np.float32),
    )
    trees.feature[-2:] = 0
    features = rng.normal(size=(n_rows, 5)).round(1).astype(np.float32)
    features[:, 1] = 0.3
    features[:, 2].sort()
    features[700::90, 2:] = np.nan, np.inf, -np.inf
    assert_array_equal(trees.predict(features), walk(trees, features))


@pytest.mark.parametrize(("n_points", "count"), [(1, 1), (8, 8), (9, 4), (65, 65), (700, 65)])
@pytest.mark.parametrize("on_lattice", [False, True])
def test_the_nearest_points_are_those_of_a_full_sort(n_points, count, on_lattice):
    rng = np.random.default_rng(3)
    points = rng.normal(size=(n_points, 2)) * rng.choice([1, 30], (n_points, 1))
    xy = np.vstack([rng.normal(size=(200, 2)) * 20, points[:20], [[1e6, -1e6]]])
    if on_lattice:  # Distances tie, and points coincide.
        points, xy = points.round(), xy.round()
    distance, number = BoxTree.of(points).find_nearest(xy, count)
    square = ((xy[:, None] - points) ** 2).sum(axis=-1)
    assert_array_equal(number, np.argsort(square, kind="stable")[:, :count])
    assert_allclose(distance, np.sqrt(np.sort(square)[:, :count]))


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


def test_a_rows_features_are_the_same_alone_as_after_others_at_its_place():
    sites, _, _ = site_means(300)
    location, zeros = np.array([0, 0, 0, 1, 1]), np.zeros(5)
    design = np.column_stack([np.ones(5), [0.5, 0.5, -1, -1, -1]])
    rows = RowInputs(location, np.arange(5), design, zeros, zeros)
    alone = [sites.build_features(sites.xy, rows.take([row])) for row in range(5)]
    assert_array_equal(sites.build_features(sites.xy, rows), np.vstack(alone))
