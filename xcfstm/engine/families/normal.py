"""The normal and lognormal distributions, without `scipy.stats`, which is slow to import."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri


@dataclass(frozen=True)
class Normal:
    """Normal distributions of a value or, if `is_logged`, of its logarithm, as SciPy has them."""

    centre: np.ndarray
    sd: np.ndarray
    is_logged: bool = False

    def cdf(self, y: Any) -> np.ndarray:
        return ndtr(self._standardise(y))

    def sf(self, y: Any) -> np.ndarray:
        return ndtr(-self._standardise(y))

    def ppf(self, probability: Any) -> np.ndarray:
        return self._restore(ndtri(probability))

    def isf(self, probability: Any) -> np.ndarray:
        return self._restore(-ndtri(probability))

    def _standardise(self, y: Any) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.log(np.maximum(y, 0.0)) if self.is_logged else y
            return (value - self.centre) / self.sd

    def _restore(self, score: Any) -> np.ndarray:
        value = self.centre + self.sd * score
        return np.exp(value) if self.is_logged else value
