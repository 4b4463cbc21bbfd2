"""The Tweedie distribution with a power between 1 and 2: a Poisson number of gamma amounts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, stats
from scipy.special import gammainc, gammaln, logsumexp

_TERMS = 48
_MANY = 2000.0  # With this many amounts expected, the sum is as good as gamma.


def _counts_near(middle: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers from 1 that cover `middle` ± 6 `spread`, and the step between them."""
    step = np.ceil(12 * spread / _TERMS).clip(1)
    first = np.maximum(np.round(middle - step * _TERMS / 2), 1)
    return first[:, None] + step[:, None] * np.arange(_TERMS), step


def log_density(y: np.ndarray, mean: np.ndarray, dispersion: np.ndarray, power: float) -> float:
    """The log likelihood, summed over rows."""
    shape = (2 - power) / (power - 1)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    some = y > 0
    size = (y * rate * shape / mean)[some]
    middle = y[some] ** (2 - power) / (dispersion[some] * (2 - power))
    n, step = _counts_near(middle, np.sqrt(middle * (power - 1)))
    terms = n * (np.log(rate[some]) + shape * np.log(size))[:, None]
    series = logsumexp(terms - gammaln(n + 1) - gammaln(n * shape), axis=1) + np.log(step)
    return float(np.sum(series - size - np.log(y[some])) - rate.sum())


def estimate_power(y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
    """Maximum likelihood given the means, with the dispersion free."""
    y, mean, weight = y / mean.mean(), mean / mean.mean(), weight / weight.mean()
    start = np.log(np.median(weight * (y - mean) ** 2 / mean**1.5) + 0.1)
    found = optimize.minimize(
        lambda v: -log_density(y, mean, np.exp(v[1]) / weight, v[0]),
        [1.5, start],
        method="Nelder-Mead",
        bounds=[(1.05, 1.95), (-12, 12)],
        options={
            "initial_simplex": [[1.5, start], [1.7, start], [1.5, start + 1]],
            "xatol": 5e-3,
            "fatol": 0.05,
        },
    )
    return round(float(found.x[0]), 2)


def _cdf(ratio: np.ndarray, rate: np.ndarray, shape: float) -> np.ndarray:
    """At `ratio` times the mean, where `rate` amounts are expected."""
    n, _ = _counts_near(rate, np.sqrt(rate))
    chance = stats.poisson.pmf(n, rate[:, None]) + 1e-300
    below = gammainc(n * shape, (ratio * rate * shape)[:, None])
    return np.exp(-rate) - np.expm1(-rate) * np.sum(chance * below, axis=1) / chance.sum(axis=1)


@lru_cache(maxsize=256)
def _quantile_table(probability: float, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Quantile over mean depends on the rate alone, so one table serves a whole map."""
    first = -np.log(probability)  # At lower rates the quantile is zero.
    rate = first + np.geomspace(1e-4 * first, _MANY, 120)
    low, high = np.full(len(rate), -30.0), np.full(len(rate), 15.0)
    for _ in range(18):
        middle = (low + high) / 2
        short = _cdf(np.exp(middle), rate, shape) < probability
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.log(np.append(first, rate)), np.append(0.0, np.exp((low + high) / 2))


@dataclass(frozen=True)
class TweedieLaw:
    mean: np.ndarray
    variance: np.ndarray
    power: float

    @property
    def _shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    @property
    def _rate(self) -> np.ndarray:
        return self.mean**2 / (self.variance * (2 - self.power))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) * _cdf(np.maximum(y, 0) / self.mean, self._rate, self._shape)

    def ppf(self, probability: float) -> np.ndarray:
        ratio = np.interp(np.log(self._rate), *_quantile_table(probability, self._shape))
        many = self._rate > _MANY
        size = self.mean[many] ** 2 / self.variance[many]
        ratio[many] = stats.gamma.ppf(probability, size) / size
        return ratio * self.mean
