"""Response families. Each is one class here, listed in `FAMILIES`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, stats

from xcfstm.engine.links import LINKS
from xcfstm.engine.tweedie import TweedieLaw, estimate_power


def _log_ratio(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """y log(y / mean), which is zero at zero."""
    return y * np.log(np.maximum(y, 1e-20) / mean)


def _log_near_one(excess: np.ndarray) -> np.ndarray:
    """log(1 + excess), for a ratio that single floats would round to 1. Finite at -1."""
    return np.log1p(np.maximum(excess, -1 + np.finfo(excess.dtype).eps))


@dataclass(frozen=True)
class Distribution:
    """A family with its link and shape. The defaults here are the Gaussian's."""

    link: str
    shape: float | None = None
    shape_given: bool = False
    growth: float = 2.0  # Counts vary more than Poisson ones, by this power of the mean.

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)  # The first is the default.
    needs: ClassVar[str] = "finite numbers"
    shape_name: ClassVar[str | None] = None
    shape_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    shape_start: ClassVar[float | None] = None
    growths: ClassVar[tuple[float, ...]] = ()  # Those to try.
    has_units: ClassVar[bool] = True  # Then the noise has a free scale, which the fit estimates.
    atom: ClassVar[float] = 0.0  # A step down from a value that leaves its own mass behind.
    # A row is wild when its residual is this many times the next one, and this many sd.
    wild_beyond: ClassVar[tuple[float, float]] = (6.0, 30.0)

    def __str__(self) -> str:
        link = f", {self.link} link" if self.link != "identity" else ""
        shape = f", {self.shape_name} {self.shape:.3g}" if self.shape else ""
        return f"{self.name}{link}{shape}"

    @property
    def is_linear(self) -> bool:
        return self.link == "identity"

    def outside(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y), bool)

    def modelled(self, y: np.ndarray) -> np.ndarray:
        """The quantity whose mean the link describes."""
        return y

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return LINKS[self.link].mean(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return LINKS[self.link].slope(eta)

    def first_guess(self, y: np.ndarray, average: float) -> np.ndarray:
        """A linear predictor to start from."""
        return y if self.is_linear else LINKS[self.link].link((np.maximum(y, 0) + average) / 2)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return (y - mean) ** 2

    def working(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weight times working residual, and the weight (eq. 3)."""
        mean = self.mean(eta)
        slope = mean if self.link == "log" else self.slope(eta)
        ratio = slope / self.variance(mean)
        return (y - mean) * ratio, slope * ratio

    def refined(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> Distribution:
        """With its shape estimated about these means, unless it was given."""
        if self.shape_name is None or self.shape_given:
            return self
        return replace(self, shape=self._estimate_shape(y, mean, weight))

    def _estimate_shape(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
        raise NotImplementedError

    def net_of(self, latent: float) -> Distribution:
        """With its shape corrected for means whose logs had this error variance."""
        return self

    def noise(self, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """Variance of an observation of weight 1 about its true mean."""
        return dispersion * self.variance(mean)

    def moments(
        self, eta: np.ndarray, latent: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The prediction, its variance (eq. 14), and the variance of a new observation."""
        mean = self.mean(eta)
        spread = latent if self.is_linear else self.slope(eta) ** 2 * latent
        return mean, spread, spread + self.noise(mean, dispersion) / weight

    def mean_quantile(
        self, probability: float, eta: np.ndarray, latent: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        return self.mean(eta + stats.norm.ppf(probability) * np.sqrt(latent))

    def law(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        """The member of the family with these moments: it has `cdf` and `ppf`."""
        return stats.norm(mean, np.sqrt(variance))

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Twice the quantile loss, integrated over the probabilities."""
        law, total = self.law(mean, variance), np.zeros(len(y))
        for node, weight in zip(*np.polynomial.legendre.leggauss(24), strict=True):
            miss, probability = y - law.ppf((node + 1) / 2), (node + 1) / 2
            total += weight * miss * (probability - (miss < 0))
        return total

    def linear(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean of the modelled quantity, back from the response's moments."""
        return mean


class Gaussian(Distribution):
    name = "gaussian"
    links = ("identity", "log")
    wild_beyond = (3.0, 12.0)

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        miss, sd = y - mean, np.sqrt(variance)
        return miss * (2 * stats.norm.cdf(miss / sd) - 1) + sd * (
            2 * stats.norm.pdf(miss / sd) - 1 / np.sqrt(np.pi)
        )


class Lognormal(Distribution):
    name = "lognormal"
    links = ("identity",)
    wild_beyond = (3.0, 12.0)
    needs = "values above zero"

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

    def modelled(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def moments(
        self, eta: np.ndarray, latent: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        total = latent + dispersion / weight
        mean = LINKS["log"].mean(np.asarray(eta + total / 2, float))
        return mean, mean**2 * np.expm1(latent), mean**2 * np.expm1(total)

    def mean_quantile(
        self, probability: float, eta: np.ndarray, latent: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        return np.exp(super().mean_quantile(probability, eta, latent, dispersion) + dispersion / 2)

    def law(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        total = np.log1p(variance / mean**2)
        return stats.lognorm(np.sqrt(total), scale=mean * np.exp(-total / 2))

    def linear(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.log(mean) - np.log1p(variance / mean**2) / 2


class Gamma(Distribution):
    name = "gamma"
    needs = "values above zero"

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * mean

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def law(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return stats.gamma(mean**2 / variance, scale=variance / mean)


class Poisson(Distribution):
    name = "poisson"
    needs = "counts of zero or more"
    growths = (2.0, 1.75, 1.5, 1.25, 1.0)
    has_units = False
    atom = 1.0

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (_log_ratio(y, mean) - (y - mean))

    def noise(self, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        # Real counts vary more than Poisson ones, and intervals must say so.
        return mean + dispersion * mean**self.growth

    def law(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        size = mean**2 / np.maximum(variance - mean, 1e-8 * mean**2 + 1e-12 * mean)
        return stats.nbinom(size, size / (size + mean))

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """E|X - y| - E|X - X'| / 2, the second from the characteristic function."""
        law = self.law(mean, variance)
        size, chance = law.args
        to_y = y * (2 * law.cdf(y) - 1) - mean * (2 * stats.nbinom.cdf(y - 1, size + 1, chance) - 1)
        spread, apart = mean * (1 + mean / size), np.zeros(len(y))
        # Frequencies go by their logarithm, from far below the reciprocal of the sd up to pi.
        span = np.log(1e4 * (1 + np.sqrt(spread) + mean / size))
        for node, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
            angle = np.pi * np.exp(span * (node - 1) / 2)
            wave = 2 * np.sin(angle / 2) ** 2
            apart -= weight * angle * np.expm1(-size * np.log1p(2 * wave * spread / size)) / wave
        return to_y - apart * span / (4 * np.pi) - spread * np.exp(-span)


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    shape_name = "size"
    shape_start = 5.0

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean + mean * mean / self.shape

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        size: Any = self.shape
        # The usual form is a small difference of two terms that grow with the count.
        own = y * _log_near_one(size / (y + size) * (y - mean) / mean)
        return 2 * (own - size * np.log((y + size) / (mean + size)))

    def _estimate_shape(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
        def misfit(log_size: float) -> float:
            size = np.exp(log_size)
            return -weight @ stats.nbinom.logpmf(np.round(y), size, size / (size + mean))

        found = optimize.minimize_scalar(misfit, bounds=(-5, 9), options={"xatol": 1e-3})
        return float(np.exp(round(found.x, 2)))

    def net_of(self, latent: float) -> Distribution:
        if self.shape_given or self.shape is None:
            return self
        excess = (1 + 1 / self.shape) * float(np.exp(-latent)) - 1
        return replace(self, shape=1 / max(excess, 0.25 / self.shape))


class Tweedie(Distribution):
    name = "tweedie"
    needs = "values of zero or more"
    shape_name = "power"
    shape_range = (1.0, 2.0)
    shape_start = 1.5
    atom = 1e-300

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**self.shape

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        p: Any = self.shape
        own = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (own + mean ** (1 - p) * (mean / (2 - p) - y / (1 - p)))

    def _estimate_shape(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
        some = slice(None, None, len(y) // 2000 + 1)
        return estimate_power(y[some], mean[some], weight[some])

    def law(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        power: Any = self.shape
        return TweedieLaw(mean, variance, power)


class Binomial(Distribution):
    name = "binomial"
    links = ("logit", "probit", "cloglog")
    needs = "values from 0 to 1 (booleans, or shares with the trials as weights)"
    wild_beyond = (np.inf, np.inf)
    has_units = False
    atom = 1.0

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > 1)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (_log_ratio(y, mean) + (1 - y) * _log_near_one((mean - y) / (1 - mean)))

    def moments(
        self, eta: np.ndarray, latent: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # One trial has variance p(1 - p) however unsure p is, and p cannot vary by more.
        mean = self.mean(eta)
        single = self.variance(mean)
        spread = np.minimum(self.slope(eta) ** 2 * latent, 0.99 * single)
        return mean, spread, spread + (single - spread) / weight

    def law(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return stats.bernoulli(mean)

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return y * (1 - mean) ** 2 + (1 - y) * mean**2


FAMILIES: dict[str, type[Distribution]] = {
    family.name: family
    for family in (Gaussian, Lognormal, Gamma, Poisson, NegativeBinomial, Tweedie, Binomial)
}
