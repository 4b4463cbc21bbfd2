"""The shape of a continuous family's held-out errors, which is seldom the family's own.

An observation's *normal score* is the standard normal quantile of its probability under the
family. If the family were right, held-out scores would be standard normal. Real ones are more
peaked, with longer tails. So their own quantile function replaces the normal one. Values still go
through the family's distribution, and so keep to its range.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

_KNOT_SPACING = 0.35  # In normal scores.
_TAIL_ROWS = 4  # At least so many independent rows lie beyond the outer knots.
_FARTHEST_KNOT = 3.2
_PRIOR_ROWS = 60  # The normal shape counts for as much as this many independent rows.
_BEYOND = 40.0  # A last knot on each side, past any probability that a float can hold.


@dataclass(frozen=True)
class ErrorShape:
    """An increasing, piecewise linear map from standard normal quantiles to those of the scores.

    Its methods take a `strength`, a number or an array, which runs from 0 for the family's own
    shape to 1 for this one.
    """

    normal: np.ndarray  # (knot,)
    actual: np.ndarray  # (knot,)

    def to_actual(self, normal: Any, strength: Any = 1.0) -> np.ndarray:
        """Find the score whose probability is that of a standard normal value."""
        normal = np.clip(normal, -_BEYOND, _BEYOND)
        return normal + strength * (np.interp(normal, self.normal, self.actual) - normal)

    def stretch_upper_tail(self, factor: float) -> ErrorShape:
        """Stretch the scores of the largest sixth or so, on which few rows bear."""
        start = self.actual[np.abs(self.normal - 1).argmin()]
        beyond = np.maximum(self.actual - start, 0)
        return ErrorShape(self.normal, self.actual + (factor - 1) * beyond)

    def to_normal(self, actual: np.ndarray, strength: Any = 1.0) -> np.ndarray:
        """Invert `to_actual`."""
        if np.ndim(strength) == 0:
            return np.interp(actual, self.to_actual(self.normal, strength), self.normal)
        # Each element has knots of its own. The inverse is the sum of its segments' rises.
        normal = np.full(np.broadcast(actual, strength).shape, self.normal[0])
        low = self.to_actual(self.normal[0], strength)
        for knot, rise in zip(self.normal[1:], np.diff(self.normal), strict=True):
            high = self.to_actual(knot, strength)
            normal += rise * np.clip((actual - low) / (high - low), 0, 1)
            low = high
        return normal


def fit_error_shape(
    scores: np.ndarray, n_independent: float, centre: bool = True
) -> ErrorShape | None:
    """Fit the shape of held-out normal scores (row,), which are worth `n_independent` rows."""
    if n_independent < 8 * _TAIL_ROWS:
        return None
    outer = min(-ndtri(_TAIL_ROWS / n_independent), _FARTHEST_KNOT)
    normal = np.linspace(-outer, outer, 2 * round(outer / _KNOT_SPACING) + 1)
    # Shrinking to the normal also keeps the map strictly rising where scores are tied.
    trust = n_independent / (n_independent + _PRIOR_ROWS)
    actual = normal + trust * (np.quantile(scores, ndtr(normal)) - normal)

    # Each tail goes on at the slope of its outer half, and is never shorter than the family's.
    half = len(normal) // 4
    run = normal[half] - normal[0]
    low_slope = max((actual[half] - actual[0]) / run, 1.0)
    high_slope = max((actual[-1] - actual[-1 - half]) / run, 1.0)
    rest = _BEYOND - outer
    normal = np.concatenate([[-_BEYOND], normal, [_BEYOND]])
    actual = np.concatenate(
        [[actual[0] - low_slope * rest], actual, [actual[-1] + high_slope * rest]]
    )
    if not centre:
        return ErrorShape(normal, actual)

    # The shape must not move the mean, which the fit has estimated better.
    nodes = ndtri((np.arange(1000) + 0.5) / 1000)
    return ErrorShape(normal, actual - np.interp(nodes, normal, actual).mean())
