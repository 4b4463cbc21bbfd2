"""The Tweedie distribution with a power between 1 and 2: a Poisson number of gamma amounts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from scipy import optimize
from scipy.special import gammainc, gammaln, logsumexp

_TERMS = 48  # Of the series over the number of amounts.
_ROWS_AT_ONCE = 8192  # Each row holds all its terms, so a map's would fill the memory.
_MANY = 2000.0  # With this many amounts expected, the sum is as good as gamma.
_MOST = 1e10  # With more, as in data without noise, rounding swamps their Poisson probabilities.


def _counts_near(middle: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List whole numbers from 1 that cover `middle` ± 6 `spread`, and the step between them."""
    step = np.ceil(12 * spread / _TERMS).clip(1)
    first = np.maximum(np.round(middle - step * _TERMS / 2), 1)
    return first[:, None] + step[:, None] * np.arange(_TERMS), step


def log_density(y: np.ndarray, mean: np.ndarray, dispersion: np.ndarray, power: float) -> float:
    """Sum the log likelihood over rows, by the series over the number of amounts."""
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
    """Estimate the power by maximum likelihood given the means, with the dispersion free."""
    y = y / mean.mean()
    mean = mean / mean.mean()
    weight = weight / weight.mean()

    def misfit(point: np.ndarray) -> float:
        power, log_dispersion = point
        return -log_density(y, mean, np.exp(log_dispersion) / weight, power)

    start = np.log(np.median(weight * (y - mean) ** 2 / mean**1.5) + 0.1)
    found = optimize.minimize(
        misfit,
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


def estimate_dispersion_factor(
    y: np.ndarray, mean: np.ndarray, variance: np.ndarray, power: float
) -> float:
    """Find the share of `variance` under which these values are most likely, up to all of it."""
    unit = mean.mean()
    y, mean = y / unit, mean / unit
    dispersion = variance / unit**2 / mean**power

    def misfit(log_share: float) -> float:
        return -log_density(y, mean, np.exp(log_share) * dispersion, power)

    found = optimize.minimize_scalar(misfit, bounds=(-4, 0), options={"xatol": 1e-3})
    return float(np.exp(round(found.x, 2)))


def _cdf(ratio: np.ndarray, rate: np.ndarray, shape: float) -> np.ndarray:
    """Evaluate the cdf at `ratio` times the mean, where `rate` amounts are expected."""
    n, _ = _counts_near(rate, np.sqrt(rate))
    chance = scipy.stats.poisson.pmf(n, rate[:, None]) + 1e-300
    below = gammainc(n * shape, (ratio * rate * shape)[:, None])
    return np.exp(-rate) - np.expm1(-rate) * np.sum(chance * below, axis=1) / chance.sum(axis=1)


@lru_cache(maxsize=256)
def _quantile_table(probability: float, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate a quantile over the mean against the log rate, by bisection.

    That ratio depends on the rate alone, so one table serves a whole map.
    """
    first = -np.log(probability)  # At lower rates the quantile is zero.
    rate = first + np.geomspace(1e-4 * first, _MANY, 120)
    low, high = np.full(len(rate), -30.0), np.full(len(rate), 15.0)
    for _ in range(18):
        middle = (low + high) / 2
        short = _cdf(np.exp(middle), rate, shape) < probability
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.log(np.append(first, rate)), np.append(0.0, np.exp((low + high) / 2))


@dataclass(frozen=True)
class TweedieDistribution:
    """Tweedie distributions by their moments (rows,), with the methods of SciPy's."""

    mean: np.ndarray
    variance: np.ndarray
    power: float

    @property
    def _shape(self) -> float:
        """The shape of one gamma amount."""
        return (2 - self.power) / (self.power - 1)

    @property
    def _rate(self) -> np.ndarray:
        """The expected number of amounts."""
        return self.mean**2 / (self.variance * (2 - self.power))

    def cdf(self, y: np.ndarray | float) -> np.ndarray:
        ratio = np.maximum(y, 0) / self.mean
        rate = np.minimum(self._rate, _MOST)
        below = np.empty(len(rate))
        for first in range(0, len(rate), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            below[rows] = _cdf(ratio[rows], rate[rows], self._shape)
        return (y >= 0) * below

    def sf(self, y: np.ndarray | float) -> np.ndarray:
        return np.maximum(1 - self.cdf(y), 0)

    def ppf(self, probability: float) -> np.ndarray:
        ratio = np.interp(np.log(self._rate), *_quantile_table(probability, self._shape))
        many = self._rate > _MANY
        size = self.mean[many] ** 2 / self.variance[many]
        ratio[many] = scipy.stats.gamma.ppf(probability, size) / size
        return ratio * self.mean
