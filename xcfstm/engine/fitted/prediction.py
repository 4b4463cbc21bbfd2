"""What is predicted at some rows or cells, in the response's units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xcfstm.engine.families import Distribution


@dataclass(frozen=True)
class Prediction:
    family: Distribution
    fixed: np.ndarray
    eta: np.ndarray
    latent: np.ndarray  # Variance of `eta`.
    dispersion: Any

    @cached_property
    def _moments(self) -> tuple[np.ndarray, ...]:
        mean, spread, total = self.family.moments(self.eta, self.latent, self.dispersion)
        return mean, np.sqrt(spread), np.sqrt(total)

    @property
    def mean(self) -> np.ndarray:
        return self._moments[0]

    @property
    def sd(self) -> np.ndarray:
        return self._moments[1]

    @property
    def sd_observation(self) -> np.ndarray:
        return self._moments[2]

    @property
    def cv(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.sd / np.abs(self.mean)

    def mean_quantile(self, probability: float) -> np.ndarray:
        return self.family.mean_quantile(probability, self.eta, self.latent, self.dispersion)

    def observation_quantile(self, probability: float) -> np.ndarray:
        known = np.isfinite(self.mean)
        quantile = np.full(known.shape, np.nan)
        mean, sd = self.mean[known].astype(float), self.sd_observation[known].astype(float)
        quantile[known] = self.family.law(mean, sd**2).ppf(probability)
        return quantile

    def claim(self, weight: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance claimed for observations of some weight."""
        return self.family.moments(self.eta, self.latent, self.dispersion, weight)[::2]
