"""The true mean of a delta family: a probability times an independent lognormal amount.

The probability is normal under the probit link, as in draws. So the mean's logarithm rises with
each of two standard normal values. We integrate over their difference, and solve for their sum,
which stays smooth even where one part is all but certain.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from xcfstm.engine.families.base import Moments
from xcfstm.engine.families.sampling import locate_probit

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS /= _WEIGHTS.sum()
_ROUNDS = 8  # Of Newton's method.
_FARTHEST = 8.0  # In standard deviations.


def _log_density(score: np.ndarray) -> np.ndarray:
    return -(score**2 + np.log(2 * np.pi)) / 2


class Product(NamedTuple):
    """The centres and sds of the two parts, as (..., 1), to leave an axis for the nodes."""

    probit: np.ndarray
    probit_sd: np.ndarray
    log_amount: np.ndarray
    log_sd: np.ndarray

    @classmethod
    def of(cls, presence: Moments, amount: Moments) -> Product:
        variance = np.log1p(amount.mean_variance / amount.mean**2)
        probit = locate_probit(presence.mean, presence.mean_variance)
        located = *probit, np.log(amount.mean) - variance / 2, np.sqrt(variance) + 1e-9
        return cls(*(np.asarray(values, float)[..., None] for values in located))

    def exceedance(self, threshold: float) -> np.ndarray:
        """Compute the probability of lying above a threshold."""
        if threshold <= 0:
            return 1 + 0 * (self.probit + self.log_amount)[..., 0]
        score: Any = 0.0
        for _ in range(_ROUNDS):
            value, slope = self._linearise(score)
            score = np.clip(score + (np.log(threshold) - value) / slope, -_FARTHEST, _FARTHEST)
        return ndtr(-score) @ _WEIGHTS

    def quantile(self, probability: float) -> np.ndarray:
        """Compute a quantile."""
        score = wanted = ndtri(probability)
        for _ in range(_ROUNDS):
            # Each node has a score at which it meets the quantile. All move in one Newton step.
            value, slope = self._linearise(score)
            reached = ndtri((ndtr(score + 0 * value) * _WEIGHTS).sum(-1, keepdims=True))
            weight = _WEIGHTS * np.exp(_log_density(score) - _log_density(reached)) / slope
            level = (weight * value).sum(-1, keepdims=True) + wanted - reached
            level /= weight.sum(-1, keepdims=True)
            move = np.clip((level - value) / slope, -2, 2)
            score = np.clip(score + move, -_FARTHEST, _FARTHEST)
        return np.exp(level[..., 0])

    def _linearise(self, score: Any) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean's logarithm at each node, and its derivative by the score of the sum."""
        probit = self.probit + self.probit_sd * (score + _NODES) / np.sqrt(2)
        log_presence = log_ndtr(probit)
        value = log_presence + self.log_amount + self.log_sd * (score - _NODES) / np.sqrt(2)
        slope = self.probit_sd * np.exp(_log_density(probit) - log_presence) + self.log_sd
        return value, slope / np.sqrt(2)
