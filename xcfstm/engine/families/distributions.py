"""The response families.

To add a family, write one class here and list it in `FAMILIES`. The rest of the package asks a
family for its traits, and never for its name.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # It imports `scipy.stats` on first use, which most fits never make.
from scipy import optimize, special

from xcfstm.engine.families import sampling
from xcfstm.engine.families.base import Distribution, Moments
from xcfstm.engine.families.delta import Delta
from xcfstm.engine.families.links import LINKS, Link
from xcfstm.engine.families.normal import Normal
from xcfstm.engine.families.tweedie import (
    TweedieDistribution,
    estimate_dispersion_factor,
    estimate_power,
)

_FREQUENCY_NODES = 40  # Of the rule over the frequencies of a characteristic function.
_ROWS_FOR_POWER = 2000  # Enough to estimate the Tweedie power, whose likelihood is a series.


def _log_ratio(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Compute y log(y / mean), which is zero at zero."""
    return y * np.log(np.maximum(y, 1e-20) / mean)


def _log_near_one(excess: np.ndarray) -> np.ndarray:
    """Compute log(1 + excess) for a ratio that single floats would round to 1. Finite at -1."""
    return np.log1p(np.maximum(excess, -1 + np.finfo(excess.dtype).eps))


class Gaussian(Distribution):
    name = "gaussian"
    links = ("identity", "log")
    allows_negative = True
    outlier_beyond = (3.0, 12.0)

    def to_normal_score(self, y: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return (y - mean) / np.sqrt(variance)

    def from_normal_score(self, score: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return mean + score * np.sqrt(variance)

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        miss = y - mean
        sd = np.sqrt(variance)
        z = miss / sd
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        return miss * (2 * special.ndtr(z) - 1) + sd * (2 * density - 1 / np.sqrt(np.pi))


class Lognormal(Distribution):
    """A Gaussian model of the logarithm, whose predictions are in the response's own units.

    With a `mean_correction` c, the mean is exp(eta + c v / 2), where v is the logarithm's variance.
    That allows for logarithms that are not normal, and moves no quantile of an observation.
    """

    name = "lognormal"
    links = ("identity",)
    needs = "values above zero"
    is_positive = True
    has_mean_shift = True
    outlier_beyond = (3.0, 12.0)

    def modelled(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def shift_mean(self, link_variance: Any, dispersion: Any) -> Any:
        share = 1.0 if self.mean_correction is None else self.mean_correction
        return share * (link_variance + dispersion) / 2

    def correct_eta(self, eta: np.ndarray, link_variance: np.ndarray) -> np.ndarray:
        return eta

    def moments(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> Moments:
        total = link_variance + dispersion / weight
        mean = LINKS["log"].mean(np.asarray(eta + self.shift_mean(total, 0.0), float))
        return Moments(mean, mean**2 * np.expm1(link_variance), mean**2 * np.expm1(total))

    def _locate_true_mean(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> tuple[Link, np.ndarray, np.ndarray]:
        centre = eta + self.shift_mean(link_variance, dispersion) - link_variance / 2
        return LINKS["log"], np.asarray(centre, float), np.sqrt(link_variance)

    def to_normal_score(self, y: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        total = np.log1p(variance / mean**2)
        return (LINKS["log"].link_anywhere(y / mean) + self.shift_mean(total, 0.0)) / np.sqrt(total)

    def from_normal_score(self, score: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        total = np.log1p(variance / mean**2)
        return mean * np.exp(score * np.sqrt(total) - self.shift_mean(total, 0.0))

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        total = np.log1p(variance / mean**2)
        return Normal(np.log(mean) - self.shift_mean(total, 0.0), np.sqrt(total), is_logged=True)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        drawn = mean * sampling.to_lognormal(normal, 1.0, moments.noise / moments.mean_square)
        if self.mean_correction is None:
            return drawn
        total = np.log1p(moments.observation_variance / moments.mean**2)
        return drawn * np.exp(total / 2 - self.shift_mean(total, 0.0))

    def recover_modelled_mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.log(mean) - self.shift_mean(np.log1p(variance / mean**2), 0.0)


def _score_observation(mean: np.ndarray, moments: Moments, normal: np.ndarray) -> np.ndarray:
    """Join a drawn mean and its noise into one standard normal value.

    Noise about a very unsure mean has a far longer tail than the distribution behind the
    quantiles. So observations come from that distribution, at this value, which keeps their order.
    """
    drawn = mean * sampling.to_lognormal(normal, 1.0, moments.noise / moments.mean_square)
    return Lognormal("identity").to_normal_score(drawn, moments.mean, moments.observation_variance)


class Gamma(Distribution):
    name = "gamma"
    needs = "values above zero"
    is_positive = True

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * mean

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return scipy.stats.gamma(mean**2 / variance, scale=variance / mean)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        if self.is_amount:
            score = _score_observation(mean, moments, normal)
            drawn = self.from_normal_score(score, moments.mean, moments.observation_variance)
        else:
            relative_noise = moments.noise / moments.mean_square
            drawn = mean * sampling.to_gamma_factor(normal, relative_noise, keys)
        return np.maximum(drawn, np.finfo(np.float32).tiny)


class Counts(Distribution):
    """What the count families share: their predictive distribution is negative binomial."""

    needs = "counts of zero or more"
    growths = (2.0, 1.75, 1.5, 1.25, 1.0)
    has_units = False
    point_mass = 1.0

    def noise(self, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        # Real counts vary more than Poisson ones, and intervals must say so.
        return mean + dispersion * mean**self.growth

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        size = mean**2 / np.maximum(variance - mean, 1e-8 * mean**2 + 1e-12 * mean)
        return scipy.stats.nbinom(size, size / (size + mean))

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        excess = np.maximum(moments.noise - moments.mean, 0)
        of_rate, of_count = sampling.split_normal(normal, excess / (excess + moments.mean), keys)
        factor = sampling.to_gamma_factor(of_rate, excess / moments.mean_square, keys)
        return sampling.to_poisson(of_count, mean * factor)

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Compute E|X - y| - E|X - X'| / 2, the second term from the characteristic function."""
        predictive = self.predictive(mean, variance)
        size, chance = predictive.args
        size_biased_cdf = scipy.stats.nbinom.cdf(y - 1, size + 1, chance)
        to_y = y * (2 * predictive.cdf(y) - 1) - mean * (2 * size_biased_cdf - 1)
        spread = mean * (1 + mean / size)
        # Frequencies go by their logarithm, from far below the reciprocal of the sd up to pi.
        span = np.log(1e4 * (1 + np.sqrt(spread) + mean / size))
        apart = np.zeros(len(y))
        for node, weight in zip(*np.polynomial.legendre.leggauss(_FREQUENCY_NODES), strict=True):
            angle = np.pi * np.exp(span * (node - 1) / 2)
            wave = 2 * np.sin(angle / 2) ** 2
            apart -= weight * angle * np.expm1(-size * np.log1p(2 * wave * spread / size)) / wave
        return to_y - apart * span / (4 * np.pi) - spread * np.exp(-span)


class Poisson(Counts):
    name = "poisson"
    is_equidispersed = True

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (_log_ratio(y, mean) - (y - mean))


class NegativeBinomial(Counts):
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
            return -weight @ scipy.stats.nbinom.logpmf(np.round(y), size, size / (size + mean))

        found = optimize.minimize_scalar(misfit, bounds=(-5, 9), options={"xatol": 1e-3})
        return float(np.exp(round(found.x, 2)))

    def correct_shape(self, link_variance: float) -> Distribution:
        if self.shape_given or self.shape is None:
            return self
        # An error in the means passes for overdispersion. At least a quarter is taken to be real.
        excess = (1 + 1 / self.shape) * float(np.exp(-link_variance)) - 1
        return replace(self, shape=1 / max(excess, 0.25 / self.shape))


class Tweedie(Distribution):
    name = "tweedie"
    needs = "values of zero or more"
    shape_name = "power"
    shape_range = (1.0, 2.0)
    shape_start = 1.5
    point_mass = 1e-300

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**self.shape

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        p: Any = self.shape
        own = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (own + mean ** (1 - p) * (mean / (2 - p) - y / (1 - p)))

    def _estimate_shape(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
        some = slice(None, None, len(y) // _ROWS_FOR_POWER + 1)
        return estimate_power(y[some], mean[some], weight[some])

    def fit_dispersion_factor(
        self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> Distribution:
        power: Any = self.shape
        some = slice(None, None, len(y) // _ROWS_FOR_POWER + 1)
        share = estimate_dispersion_factor(y[some], mean[some], variance[some], power)
        return replace(self, dispersion_factor=share)

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        power: Any = self.shape
        return TweedieDistribution(mean, self.dispersion_factor * variance, power)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        """Sum a Poisson number of gamma values, as the distribution behind the quantiles does."""
        p: Any = self.shape
        relative_variance = self.dispersion_factor * moments.observation_variance / moments.mean**2
        rate = 1 / ((2 - p) * np.maximum(relative_variance, 1e-12))
        score = _score_observation(mean, moments, normal)
        of_count, of_size = sampling.split_normal(score, 2 - p, keys)
        shape = (2 - p) / (p - 1)
        total = sampling.to_gamma(of_size, sampling.to_poisson(of_count, rate) * shape, keys)
        return total * moments.mean / (rate * shape)


class Binomial(Distribution):
    name = "binomial"
    links = ("logit", "probit", "cloglog")
    needs = "values from 0 to 1 (booleans, or shares with the trials as weights)"
    is_probability = True
    outlier_beyond = (np.inf, np.inf)
    has_units = False
    point_mass = 1.0

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (_log_ratio(y, mean) + (1 - y) * _log_near_one((mean - y) / (1 - mean)))

    def moments(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> Moments:
        # One trial has variance p(1 - p) however unsure p is, and p cannot vary by more.
        mean = self.mean(eta)
        single = self.variance(mean)
        spread = np.minimum(self.slope(eta) ** 2 * link_variance, 0.99 * single)
        return Moments(mean, spread, spread + (single - spread) / weight)

    def _locate_true_mean(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> tuple[Link, np.ndarray, np.ndarray]:
        if self.mean_correction is None:
            return super()._locate_true_mean(eta, link_variance, dispersion)
        # Normal errors about eta would lift the average of a rare event far above its prediction.
        mean, variance, _ = self.moments(eta, link_variance, 0.0)
        return LINKS["probit"], *sampling.locate_probit(mean, variance)

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return scipy.stats.bernoulli(mean)

    def draw_mean(self, normal: np.ndarray, moments: Moments) -> np.ndarray:
        centre, sd = sampling.locate_probit(moments.mean, moments.mean_variance)
        return LINKS["probit"].mean(centre + sd * normal)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        return np.heaviside(mean - special.ndtr(-normal), 0.0)

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return y * (1 - mean) ** 2 + (1 - y) * mean**2


@dataclass(frozen=True, kw_only=True)
class DeltaGamma(Delta):
    name = "delta_gamma"
    of_presence = Binomial("logit")
    amount: Distribution = Gamma("log", is_amount=True)  # noqa: RUF009 (It is frozen.)


@dataclass(frozen=True, kw_only=True)
class DeltaLognormal(Delta):
    name = "delta_lognormal"
    of_presence = Binomial("logit")
    amount: Distribution = Lognormal("identity", is_amount=True)  # noqa: RUF009


FAMILIES: dict[str, type[Distribution]] = {
    family.name: family
    for family in (
        Gaussian, Lognormal, Gamma, Poisson, NegativeBinomial, Tweedie, Binomial,
        DeltaGamma, DeltaLognormal,
    )
}  # fmt: skip
