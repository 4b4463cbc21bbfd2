"""What is predicted at some rows or cells, in the response's units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from xcfstm.engine.families.base import Distribution, Moments
from xcfstm.engine.terms.base import Slope
from xcfstm.engine.variance.uncertainty import Uncertainty


@dataclass(frozen=True)
class Prediction:
    """The linear predictor by (row,) or (step, cell). All else is computed when it is asked for.

    Attributes
    ----------
    family : Distribution
    uncertainty : Uncertainty
    fixed : ndarray
        The part of `eta` from the offset and the covariates.
    eta, link_variance : ndarray
        The linear predictor, and the variance of its error.
    centre : ndarray
        See `Spread`.
    dispersion : ndarray or float
    field_unexplained : ndarray or None
        The spatial field's unexplained share, if the model has such a field.
    field_added_variance : ndarray
        What an empty step adds to its variance where the data explain it.
    unexplained : ndarray
        The `share` of `Spread`.
    empty_step_variance : ndarray or float
        The part of `link_variance` that is there because a step has no data.
    at_site : ndarray or None
        Marks the rows with a site effect, if any have one.
    boosted : ndarray or float
        The part of `eta` from the trees.
    slopes : mapping of int to sequence of Slope
        By column of the design, the parts of its slope. Their effect is in `fixed`.
    level_variance, new_level_variance : ndarray or float
        See `TermValues`. Only the first is a part of `link_variance`.
    """

    family: Distribution
    uncertainty: Uncertainty
    fixed: np.ndarray
    eta: np.ndarray
    centre: np.ndarray
    link_variance: np.ndarray
    dispersion: Any
    field_unexplained: np.ndarray | None
    field_added_variance: np.ndarray
    unexplained: np.ndarray
    empty_step_variance: Any
    at_site: np.ndarray | None
    boosted: Any
    slopes: Mapping[int, Sequence[Slope]]
    level_variance: Any
    new_level_variance: Any

    def find_moments(self, weight: Any = 1.0) -> Moments:
        family, centre = self.family, self.centre
        link_variance, dispersion = self.link_variance, self.dispersion
        moments = family.moments(centre, link_variance, dispersion, weight)
        if not np.any(self.new_level_variance):
            return moments
        wider = link_variance + self.new_level_variance
        if family.has_mean_shift:  # A new level leaves the mean where it is.
            centre = centre + family.shift_mean(link_variance, dispersion)
            centre -= family.shift_mean(wider, dispersion)
        variance = family.moments(centre, wider, dispersion, weight).observation_variance
        return moments._replace(observation_variance=variance)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, ...]:
        mean, spread, total = self.find_moments()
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

    @property
    def support(self) -> np.ndarray:
        """How well the data inform the field: 1 as amid the sites, and 0 not at all."""
        support = self.uncertainty.support(self.field_unexplained, self.field_added_variance)
        return np.where(np.isnan(self.eta), np.nan, support)

    def slope(self, column: int) -> Any:
        return sum(part.mean for part in self.slopes[column])

    def slope_sd(self, column: int) -> np.ndarray:
        return np.sqrt(sum(part.variance for part in self.slopes[column]))

    def predictive_moments(self, weight: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Compute the predictive mean and variance of observations of some weight."""
        moments = self.find_moments(weight)
        return moments.mean, moments.observation_variance

    def mean_quantile(self, probability: float) -> np.ndarray:
        """Compute a quantile of the true mean."""
        return self.family.mean_quantile(
            probability, self.centre, self.link_variance, self.dispersion
        )

    def mean_exceedance(self, threshold: float) -> np.ndarray:
        """Compute the probability that the true mean lies above a threshold."""
        return self.family.mean_exceedance(
            threshold, self.centre, self.link_variance, self.dispersion
        )

    def observation_quantile(self, probability: Any) -> np.ndarray:
        """Compute a quantile of a new observation of weight 1. `probability` may be an array."""
        family = self.family
        quantile = np.full(self.eta.shape, np.nan)
        for mask, mean, variance, shape, strength in self._group_by_shape():
            own = probability[mask] if np.ndim(probability) else probability
            if shape is None:
                quantile[mask] = family.predictive(mean, variance).ppf(own)
            else:
                score = shape.to_actual(ndtri(own), strength)
                quantile[mask] = family.from_normal_score(score, mean, variance)
        return quantile

    def observation_exceedance(self, threshold: float) -> np.ndarray:
        """Compute the probability that a new observation of weight 1 lies above a threshold."""
        family = self.family
        above = np.full(self.eta.shape, np.nan)
        for mask, mean, variance, shape, strength in self._group_by_shape():
            if shape is None:
                above[mask] = family.predictive(mean, variance).sf(threshold)
            else:
                score = family.to_normal_score(threshold, mean, variance)
                above[mask] = ndtr(-shape.to_normal(score, strength))
        return above

    def reshape_observations(self, values: np.ndarray) -> np.ndarray:
        """Turn draws from the family's own shape into draws from that behind the quantiles.

        `values` has the shape of `eta`, after any leading axes. Their ranks do not change.
        """
        reshaped = values.astype(float)
        for mask, mean, variance, shape, strength in self._group_by_shape():
            if shape is not None:
                normal = self.family.to_normal_score(reshaped[..., mask], mean, variance)
                score = shape.to_actual(normal, strength)
                reshaped[..., mask] = self.family.from_normal_score(score, mean, variance)
        return reshaped

    def _group_by_shape(self) -> Iterator[tuple]:
        """Give each mask whose errors have one shape, their moments, the shape and its strength.

        The mean and variance are flat, in double floats. A shape of None is the family's own.
        """
        known = np.isfinite(self.mean)
        groups = [(known, self.uncertainty.new.shape)]
        if self.at_site is not None and self.uncertainty.at_sites is not None:
            groups = [
                (known & ~self.at_site, self.uncertainty.new.shape),
                (known & self.at_site, self.uncertainty.at_sites.shape),
            ]
        for mask, shape in groups:
            mean = self.mean[mask].astype(float)
            variance = self.sd_observation[mask].astype(float) ** 2
            strength = 1.0
            if shape is not None and np.any(self.empty_step_variance):
                strength = self._calibrated_share[mask]
            yield mask, mean, variance, shape, strength

    @cached_property
    def _calibrated_share(self) -> np.ndarray:
        """The share of an observation's variance that held-out rows, all at occupied steps, had."""
        link_variance = np.maximum(self.link_variance - self.empty_step_variance, 0)
        moments = replace(self, link_variance=link_variance).find_moments()
        return np.minimum(moments.observation_variance / self.sd_observation**2, 1)
