"""Response families: the distribution F and the link g of eq. 2.

To add a family, write one class here and list it in `FAMILIES`. The rest of the package asks a
family for its traits, and never for its name.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy  # It imports `scipy.stats` on first use, which most fits never make.
from scipy import optimize, special

from xcfstm.engine.families import sampling
from xcfstm.engine.families.links import LINKS
from xcfstm.engine.families.normal import Normal
from xcfstm.engine.families.tweedie import TweedieDistribution, estimate_bulk_share, estimate_power

_CRPS_NODES = 24  # Of the Gauss-Legendre rule over probabilities.
_FREQUENCY_NODES = 40  # Of the rule over the frequencies of a characteristic function.
_FARTHEST_SCORE = 30.0  # A standard normal value whose tail a float can still hold.
_ROWS_FOR_POWER = 2000  # Enough to estimate the Tweedie power, whose likelihood is a series.


class Moments(NamedTuple):
    """Predictive moments, in the response's units."""

    mean: np.ndarray
    mean_variance: np.ndarray  # Of the error of `mean`.
    observation_variance: np.ndarray  # Of a new observation about `mean`.

    @property
    def noise(self) -> np.ndarray:
        """The variance of an observation about the true mean, on average."""
        return np.maximum(self.observation_variance - self.mean_variance, 0)

    @property
    def mean_square(self) -> np.ndarray:
        """The expected square of the true mean."""
        return self.mean**2 + self.mean_variance


def _log_ratio(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Compute y log(y / mean), which is zero at zero."""
    return y * np.log(np.maximum(y, 1e-20) / mean)


def _log_near_one(excess: np.ndarray) -> np.ndarray:
    """Compute log(1 + excess) for a ratio that single floats would round to 1. Finite at -1."""
    return np.log1p(np.maximum(excess, -1 + np.finfo(excess.dtype).eps))


@dataclass(frozen=True)
class Distribution:
    """A family with its link and shape. Methods work element by element on arrays of any shape.

    The methods here are the Gaussian's, and other families override what differs.

    Attributes
    ----------
    link : str
        A key of `LINKS`.
    shape : float or None
        The negative binomial's size, or the Tweedie power.
    shape_given : bool
        Whether the user fixed `shape`. If not, the fit estimates it.
    growth : float
        Counts vary more than Poisson ones, by a multiple of this power of the mean.
    mean_correction : float or None
        Under a log link, the c that makes exp(eta + c v / 2) the predictive mean, where v is the
        variance of the true mean's logarithm. With None the prediction is exp(eta), as in eq. 14.
    bulk_share : float
        The share of a Tweedie observation's variance that shapes its distribution. The rest comes
        from a few huge values, which the family could match only by having far too many zeros.
    """

    link: str
    shape: float | None = None
    shape_given: bool = False
    growth: float = 2.0
    mean_correction: float | None = None
    bulk_share: float = 1.0

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)  # The first is the default.

    # The values that the response may take.
    needs: ClassVar[str] = "finite numbers"  # In words, for error messages.
    allows_negative: ClassVar[bool] = False
    is_positive: ClassVar[bool] = False  # Always above zero, so it suits a logarithmic axis.
    is_probability: ClassVar[bool] = False  # The mean lies between 0 and 1.
    # Where a value y can have a probability of its own, P(Y < y) is cdf(y - point_mass).
    point_mass: ClassVar[float] = 0.0

    # The shape parameter, if there is one.
    shape_name: ClassVar[str | None] = None
    shape_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    shape_start: ClassVar[float | None] = None

    # The noise.
    has_units: ClassVar[bool] = True  # Then the noise has a free scale, which the fit estimates.
    is_equidispersed: ClassVar[bool] = False  # The fit takes the variance to equal the mean.
    growths: ClassVar[tuple[float, ...]] = ()  # The values of `growth` to try, usual one first.
    # A row is excluded as an outlier when its residual is this many times the next largest, and
    # this many standard deviations.
    outlier_beyond: ClassVar[tuple[float, float]] = (6.0, 30.0)

    def __str__(self) -> str:
        link = f", {self.link} link" if self.link != "identity" else ""
        shape = f", {self.shape_name} {self.shape:.3g}" if self.shape else ""
        return f"{self.name}{link}{shape}"

    @property
    def is_linear(self) -> bool:
        """Whether the link is the identity, so that one least-squares step is the whole GLM."""
        return self.link == "identity"

    @property
    def is_continuous(self) -> bool:
        """Whether no value has a probability of its own."""
        return not self.point_mass

    @property
    def plain(self) -> Distribution:
        """The family as the plain GLM has it."""
        return replace(self, bulk_share=1.0)

    def outside(self, y: np.ndarray) -> np.ndarray:
        """Mark the responses that this family cannot produce."""
        return np.zeros(len(y), bool)

    def modelled(self, y: np.ndarray) -> np.ndarray:
        """Return the quantity whose mean the link describes: the response, or its logarithm."""
        return y

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Apply the inverse link to a linear predictor."""
        return LINKS[self.link].mean(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Differentiate the mean with respect to the linear predictor."""
        return LINKS[self.link].slope(eta)

    def first_guess(self, y: np.ndarray, average: float) -> np.ndarray:
        """Return a linear predictor to start from: that of each response, pulled to `average`."""
        return y if self.is_linear else LINKS[self.link].link((np.maximum(y, 0) + average) / 2)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Evaluate the variance function V(μ)."""
        return np.ones_like(mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Compute each row's unit deviance, the loss that scales are judged by."""
        return (y - mean) ** 2

    def working(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the working weight times the working residual, and that weight (eq. 3)."""
        mean = self.mean(eta)
        slope = mean if self.link == "log" else self.slope(eta)
        ratio = slope / self.variance(mean)
        return (y - mean) * ratio, slope * ratio

    def refined(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> Distribution:
        """Return the family with its shape estimated about these means, unless it was given."""
        if self.shape_name is None or self.shape_given:
            return self
        return replace(self, shape=self._estimate_shape(y, mean, weight))

    def _estimate_shape(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
        raise NotImplementedError

    def correct_shape(self, link_variance: float) -> Distribution:
        """Allow for a shape that was estimated about means with this link-scale error variance."""
        return self

    def match_bulk(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Distribution:
        """Return the family with its `bulk_share` fitted to held-out rows with these moments."""
        return self

    def noise(self, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """Compute the variance of an observation of weight 1 about its true mean."""
        return dispersion * self.variance(mean)

    def correct_eta(self, eta: np.ndarray, link_variance: np.ndarray) -> np.ndarray:
        """Compute the link of the predictive mean. See `mean_correction`."""
        if not self.mean_correction:
            return eta
        return eta + self.mean_correction / 2 * np.log1p(link_variance)

    def moments(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> Moments:
        """Carry a linear predictor and its variance to the response's units (eq. 14)."""
        eta = self.correct_eta(eta, link_variance)
        mean = self.mean(eta)
        spread = link_variance if self.is_linear else self.slope(eta) ** 2 * link_variance
        return Moments(mean, spread, spread + self.noise(mean, dispersion) / weight)

    def _locate_true_mean(
        self, eta: np.ndarray, link_variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the centre and sd of the true mean on the link scale, where it is normal."""
        if self.mean_correction is None:
            return eta, np.sqrt(link_variance)
        variance = np.log1p(link_variance)  # This lognormal has the mean and variance of `moments`.
        return self.correct_eta(eta, link_variance) - variance / 2, np.sqrt(variance)

    def mean_quantile(
        self, probability: float, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        """Compute a quantile of the true mean."""
        centre, sd = self._locate_true_mean(eta, link_variance)
        return self.mean(centre + special.ndtri(probability) * sd)

    def mean_exceedance(
        self, threshold: float, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        """Compute the probability that the true mean lies above a threshold."""
        centre, sd = self._locate_true_mean(eta, link_variance)
        return special.ndtr((centre - LINKS[self.link].link_anywhere(threshold)) / sd)

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        """Return the member of the family with these moments. It has `cdf`, `sf` and `ppf`."""
        return Normal(mean, np.sqrt(variance))

    def to_normal_score(self, y: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Find the standard normal value with the probability of `y`, in a continuous family."""
        predictive = self.predictive(mean, variance)
        below = predictive.cdf(y)
        # Each tail is precise only when it is measured from its own end.
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(predictive.sf(y)))

    def from_normal_score(self, score: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Invert `to_normal_score`."""
        score, mean, variance = np.broadcast_arrays(score, mean, variance)
        tail = special.ndtr(-np.minimum(np.abs(score), _FARTHEST_SCORE))
        low = score < 0
        y = np.empty(score.shape)
        y[low] = self.predictive(mean[low], variance[low]).ppf(tail[low])
        y[~low] = self.predictive(mean[~low], variance[~low]).isf(tail[~low])
        return y

    def draw_mean(self, normal: np.ndarray, moments: Moments) -> np.ndarray:
        """Turn standard normal values into true means with these moments."""
        if self.is_linear and self.allows_negative:
            return moments.mean + np.sqrt(moments.mean_variance) * normal
        return sampling.to_lognormal(normal, moments.mean, moments.mean_variance)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        """Add noise to the draws of `draw_mean`. See `sampling` for `normal` and `keys`."""
        return mean + np.sqrt(moments.noise) * normal

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Compute the continuous ranked probability score, as twice the mean quantile loss."""
        predictive = self.predictive(mean, variance)
        total = np.zeros(len(y))
        for node, weight in zip(*np.polynomial.legendre.leggauss(_CRPS_NODES), strict=True):
            probability = (node + 1) / 2
            miss = y - predictive.ppf(probability)
            total += weight * miss * (probability - (miss < 0))
        return total

    def linear(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Recover the mean of the `modelled` quantity from the response's predictive moments."""
        return mean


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
    """A Gaussian model of the logarithm, whose predictions are in the response's own units."""

    name = "lognormal"
    links = ("identity",)
    needs = "values above zero"
    is_positive = True
    outlier_beyond = (3.0, 12.0)

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

    def modelled(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def moments(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> Moments:
        total = link_variance + dispersion / weight
        mean = LINKS["log"].mean(np.asarray(eta + total / 2, float))
        return Moments(mean, mean**2 * np.expm1(link_variance), mean**2 * np.expm1(total))

    def mean_quantile(
        self, probability: float, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        mean_log = super().mean_quantile(probability, eta, link_variance, dispersion)
        return np.exp(mean_log + dispersion / 2)

    def mean_exceedance(
        self, threshold: float, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        log_threshold = LINKS["log"].link_anywhere(threshold)
        return super().mean_exceedance(log_threshold, eta + dispersion / 2, link_variance, 0.0)

    def to_normal_score(self, y: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        total = np.log1p(variance / mean**2)
        return (LINKS["log"].link_anywhere(y / mean) + total / 2) / np.sqrt(total)

    def from_normal_score(self, score: Any, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        total = np.log1p(variance / mean**2)
        return mean * np.exp(score * np.sqrt(total) - total / 2)

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        total = np.log1p(variance / mean**2)
        return Normal(np.log(mean) - total / 2, np.sqrt(total), is_logged=True)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        return mean * sampling.to_lognormal(normal, 1.0, moments.noise / moments.mean_square)

    def linear(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.log(mean) - np.log1p(variance / mean**2) / 2


class Gamma(Distribution):
    name = "gamma"
    needs = "values above zero"
    is_positive = True

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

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
        factor = sampling.to_gamma_factor(normal, moments.noise / moments.mean_square, keys)
        return np.maximum(mean * factor, np.finfo(np.float32).tiny)


class Counts(Distribution):
    """What the count families share: their predictive distribution is negative binomial."""

    needs = "counts of zero or more"
    growths = (2.0, 1.75, 1.5, 1.25, 1.0)
    has_units = False
    point_mass = 1.0

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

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

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**self.shape

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        p: Any = self.shape
        own = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (own + mean ** (1 - p) * (mean / (2 - p) - y / (1 - p)))

    def _estimate_shape(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
        some = slice(None, None, len(y) // _ROWS_FOR_POWER + 1)
        return estimate_power(y[some], mean[some], weight[some])

    def match_bulk(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Distribution:
        power: Any = self.shape
        some = slice(None, None, len(y) // _ROWS_FOR_POWER + 1)
        share = estimate_bulk_share(y[some], mean[some], variance[some], power)
        return replace(self, bulk_share=share)

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        power: Any = self.shape
        return TweedieDistribution(mean, self.bulk_share * variance, power)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        """Sum a Poisson number of gamma values."""
        p: Any = self.shape
        # This is the average of the true mean's p-th power, for the true mean is lognormal.
        average = moments.mean**p * (moments.mean_square / moments.mean**2) ** (p * (p - 1) / 2)
        noise = np.maximum(self.bulk_share * moments.noise, 1e-12 * moments.mean_square)
        dispersion = noise / average
        of_count, of_size = sampling.split_normal(normal, 2 - p, keys)
        count = sampling.to_poisson(of_count, mean ** (2 - p) / (dispersion * (2 - p)))
        total = sampling.to_gamma(of_size, count * (2 - p) / (p - 1), keys)
        return total * dispersion * (p - 1) * mean ** (p - 1)


class Binomial(Distribution):
    name = "binomial"
    links = ("logit", "probit", "cloglog")
    needs = "values from 0 to 1 (booleans, or shares with the trials as weights)"
    is_probability = True
    outlier_beyond = (np.inf, np.inf)
    has_units = False
    point_mass = 1.0

    def outside(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > 1)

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

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return scipy.stats.bernoulli(mean)

    def draw_mean(self, normal: np.ndarray, moments: Moments) -> np.ndarray:
        return sampling.to_share(normal, moments.mean, moments.mean_variance)

    def draw_observation(
        self, mean: np.ndarray, moments: Moments, normal: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        return np.heaviside(mean - special.ndtr(-normal), 0.0)

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return y * (1 - mean) ** 2 + (1 - y) * mean**2


FAMILIES: dict[str, type[Distribution]] = {
    family.name: family
    for family in (Gaussian, Lognormal, Gamma, Poisson, NegativeBinomial, Tweedie, Binomial)
}
