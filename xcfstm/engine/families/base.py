"""What every response family has: the distribution F and the link g of eq. 2, and its traits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from xcfstm.engine.families import sampling
from xcfstm.engine.families.links import LINKS, Link
from xcfstm.engine.families.normal import Normal

_CRPS_NODES = 24  # Of the Gauss-Legendre rule over probabilities.
_FARTHEST_SCORE = 30.0  # A standard normal value whose tail a float can still hold.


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
        variance of the true mean's logarithm. A probability's is 0. With None the prediction is
        that of eq. 14, and the median of the true mean.
    dispersion_factor : float
        The share of a Tweedie observation's variance that shapes its distribution. The rest comes
        from a few huge values, which the family could match only by having far too many zeros.
    is_amount : bool
        Whether it is a delta model's amount. Catches and rain are so skewed that the mean, the
        quantiles and the drawn observations must each be held to the total of the held-out rows.
    """

    link: str
    shape: float | None = None
    shape_given: bool = False
    growth: float = 2.0
    mean_correction: float | None = None
    dispersion_factor: float = 1.0
    is_amount: bool = False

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
    def uncalibrated(self) -> Distribution:
        """The family as the plain GLM has it."""
        return replace(self, dispersion_factor=1.0)

    def is_outside(self, y: np.ndarray) -> np.ndarray:
        """Mark the responses that this family cannot produce."""
        if self.allows_negative:
            return np.zeros(len(y), bool)
        return y <= 0 if self.is_positive else (y < 0) | (self.is_probability & (y > 1))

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

    def with_fitted_shape(
        self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray
    ) -> Distribution:
        """Return the family with its shape estimated about these means, unless it was given."""
        if self.shape_name is None or self.shape_given:
            return self
        return replace(self, shape=self._estimate_shape(y, mean, weight))

    def _estimate_shape(self, y: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
        raise NotImplementedError

    def correct_shape(self, link_variance: float) -> Distribution:
        """Allow for a shape that was estimated about means with this link-scale error variance."""
        return self

    def fit_dispersion_factor(
        self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> Distribution:
        """Return the family with the `dispersion_factor` of held-out rows with these moments."""
        return self

    def noise(self, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """Compute the variance of an observation of weight 1 about its true mean."""
        return dispersion * self.variance(mean)

    def correct_eta(self, eta: np.ndarray, link_variance: np.ndarray) -> np.ndarray:
        """Compute the link of the predictive mean. See `mean_correction`."""
        if not self.mean_correction:
            return eta
        return eta + self.shift_mean(link_variance, 0.0)

    @property
    def has_mean_shift(self) -> bool:
        """Whether the predictive mean rises with the variances."""
        return bool(self.mean_correction)

    def shift_mean(self, link_variance: Any, dispersion: Any) -> Any:
        """Compute what the variances add to the logarithm of the predictive mean."""
        return (self.mean_correction or 0.0) / 2 * np.log1p(link_variance)

    def moments(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any, weight: Any = 1.0
    ) -> Moments:
        """Carry a linear predictor and its variance to the response's units (eq. 14)."""
        eta = self.correct_eta(eta, link_variance)
        mean = self.mean(eta)
        spread = link_variance if self.is_linear else self.slope(eta) ** 2 * link_variance
        return Moments(mean, spread, spread + self.noise(mean, dispersion) / weight)

    def _locate_true_mean(
        self, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> tuple[Link, np.ndarray, np.ndarray]:
        """Give the link under which the true mean is normal, and its centre and sd there."""
        link = LINKS[self.link]
        if self.mean_correction is None:
            return link, eta, np.sqrt(link_variance)
        variance = np.log1p(link_variance)  # This lognormal has the mean and variance of `moments`.
        return link, self.correct_eta(eta, link_variance) - variance / 2, np.sqrt(variance)

    def mean_quantile(
        self, probability: float, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        """Compute a quantile of the true mean."""
        link, centre, sd = self._locate_true_mean(eta, link_variance, dispersion)
        return link.mean(centre + special.ndtri(probability) * sd)

    def mean_exceedance(
        self, threshold: float, eta: np.ndarray, link_variance: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        """Compute the probability that the true mean lies above a threshold."""
        link, centre, sd = self._locate_true_mean(eta, link_variance, dispersion)
        return special.ndtr((centre - link.link_anywhere(threshold)) / sd)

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

    def recover_modelled_mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Recover the mean of the `modelled` quantity from the response's predictive moments."""
        return mean
