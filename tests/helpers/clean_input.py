"""Clean stations, their grid and their maps, which messy forms of the same data must give."""

from functools import cache

import numpy as np
from made_up_grids import full_grid, stations

POINTS = stations(80)
GRID = full_grid()[["height", "soil"]]
X, Y = POINTS.get_coordinates().to_numpy().T


def fit(points=POINTS, grid=GRID, formula="z ~ height", **options):
    return grid.cfstm.fit(points, formula, components=False, **options)


@cache
def clean(formula="z ~ height", seed=0):
    return fit(formula=formula, seed=seed).prediction.values


def distance(values, others):
    return np.sqrt(np.mean((np.asarray(values) - others) ** 2))


def assert_same(maps, expected=None):
    expected = clean() if expected is None else expected
    np.testing.assert_allclose(maps.prediction, expected, rtol=1e-4)


def assert_like_another_seed(maps):
    between_seeds = max(distance(clean(seed=seed), clean()) for seed in (1, 2, 3))
    assert distance(maps.prediction, clean()) < 1.5 * between_seeds
