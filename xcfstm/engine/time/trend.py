"""A damped trend: each step's change is a share of the change before, plus a shock.

With that share φ, the forecast h steps ahead adds φ + φ² + … + φ^h times the last change.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcfstm.engine.time.smoothing import Dynamics

_FEWEST_PAIRS = 4  # Of consecutive changes.
_PRIOR_PAIRS = 2  # The estimate of φ counts so many more, which showed no momentum.
_LEAST_DAMPING = 0.15  # Less is not worth carrying on,
_MOST_DAMPING = 0.8  # and more overshoots every turn.
_CLEAR_WIN = 0.98  # Of the error of carrying the last value forward.


class SurfacePart(NamedTuple):
    """The past of one term of the fitted surface, such as the field at some sites."""

    series: np.ndarray  # (step, sample)
    error_variance: float


def find_trends(steps: np.ndarray, parts: Sequence[SurfacePart]) -> list[Dynamics | None]:
    """Give each part a damped trend, or None, by whether one would have forecast their sum.

    The parts share one φ. Alone, the field's is set by a few steps of upheaval.
    """
    none: list[Dynamics | None] = [None] * len(parts)
    is_consecutive = steps[2:] - steps[:-2] == 2
    n_pairs = np.count_nonzero(is_consecutive)
    if n_pairs < _FEWEST_PAIRS:
        return none
    changes = [np.diff(part.series, axis=0) for part in parts]
    pairs = [np.stack([each[:-1], each[1:]])[:, is_consecutive] for each in changes]
    before, after = sum(pairs, np.zeros((2, 1, 1)))
    size = np.mean(before**2)
    if size == 0:
        return none

    by_smoothing = sum(map(_measure_smoothing, pairs, (part.error_variance for part in parts)))
    slope = (np.mean(before * after) - by_smoothing) / size
    damping = min(slope * n_pairs / (n_pairs + _PRIOR_PAIRS), _MOST_DAMPING)
    if damping < _LEAST_DAMPING:
        return none
    if _average_miss(after - damping * before) > _CLEAR_WIN * _average_miss(after):
        return none
    trend = build_damped_trend(damping)
    return [trend if _correlate_typical_pair(pair) > _LEAST_DAMPING else None for pair in pairs]


def build_damped_trend(damping: float) -> Dynamics:
    """Build the model whose states are the level and its last change, for shocks of variance 1."""
    change_variance = 1 / (1 - damping**2)
    return Dynamics(
        transition=np.array([[[1.0, damping], [0.0, damping]]]),
        noise=np.ones((1, 2, 2)),
        observation_matrix=np.array([[1.0, 0.0]]),
        initial=change_variance * np.eye(2)[None],  # The level's has no effect on a variogram.
        level=np.zeros(1),
    )


def _measure_smoothing(pairs: np.ndarray, error_variance: float) -> float:
    """Find how much of the mean product of consecutive changes the fit's smoothing may have made.

    The changes in a smoothed random walk have a lag-one correlation θ, though the walk's own have
    none. Its error variance is then θ / (1 - θ)² times the variance of those changes.
    """
    before, after = pairs
    size = np.mean(before**2)
    if size == 0:
        return 0.0
    ratio = error_variance / size
    theta = 2 * ratio / (1 + 2 * ratio + np.sqrt(1 + 4 * ratio))
    return float(np.clip(np.mean(before * after), 0, theta * size))


def _correlate_typical_pair(pairs: np.ndarray) -> float:
    """Correlate each change with the next, with every pair of steps counting the same."""
    products = np.mean(pairs[0] * pairs[1], axis=1)
    return float(np.mean(products / np.maximum(np.mean(pairs**2, axis=(0, 2)), 1e-300)))


def _average_miss(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2, axis=1)).mean())
