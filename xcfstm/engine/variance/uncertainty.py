"""Variances on the link scale, from the constants that `calibration` finds on held-out rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.error_shape import ErrorShape
from xcfstm.engine.variance.blanks import NO_BLANKS, BlankCost
from xcfstm.engine.variance.variance_function import VarianceFunction
from xcfstm.engine.variance.variance_map import VarianceMap

_LEAST_NUGGET = 0.3  # The share of it that is left where the data are densest.
_MOST_IN_MEAN = 1.0  # Beyond the nugget, no more of the link's variance raises a mean.


class Variances(NamedTuple):
    """The two sources of an observation's variance."""

    link_variance: Any  # Of the error of the linear predictor.
    dispersion: Any  # Of the family's noise.


class Sources(NamedTuple):
    """What the variances depend on, at some rows or cells on occupied steps."""

    eta: np.ndarray
    unexplained: np.ndarray  # The field's unexplained share,
    lasting: Any  # and the part of that which is the same at every step.
    slope_variance: Any  # The x'Σx of eq. 14.
    occupied: np.ndarray  # The index of the step.
    ratio: Any = 1.0  # The error variance at that location over the usual one.
    site_unexplained: Any = None  # The site effect's share. It is NaN away from the sites.
    level_variance: Any = 0.0  # Of the groups' effects.
    blanks: BlankCost = NO_BLANKS

    @property
    def known_variance(self) -> Any:
        """The part of the error's variance that needs no calibration."""
        return self.level_variance + self.blanks.variance


class Spread(NamedTuple):
    """The variances there."""

    centre: np.ndarray  # The linear predictor, moved so that the variances give a steady mean.
    link_variance: Any
    dispersion: Any
    share: np.ndarray  # It rises to 1 as the data run out, and ignores how rough the place is.

    @property
    def variances(self) -> Variances:
        return Variances(self.link_variance, self.dispersion)


@dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """The errors at one kind of location: new ones, or the fitted sites.

    Attributes
    ----------
    sill, nugget : float
        The link-scale variance where no data inform a location, and on average amid the data.
    slope_share : float
        How much of the slopes' variance is left amid the data.
    dispersion : float
        That of the family's noise.
    variance_function : VarianceFunction or None
        How the variances change with the prediction.
    shape : ErrorShape or None
        The shape of an observation's error, if it is not the family's own.
    """

    sill: float
    nugget: float
    slope_share: float
    dispersion: float
    variance_function: VarianceFunction | None = None
    shape: ErrorShape | None = None

    def scale_ratio(self, eta: np.ndarray, unexplained: np.ndarray, ratio: Any) -> Any:
        """Turn the variance ratio of a location into that of a row."""
        function = self.variance_function
        return ratio if function is None else function.apply(eta, unexplained, ratio)


@dataclass(frozen=True, kw_only=True)
class Uncertainty(ABC):
    """The constants that turn unexplained shares into variances."""

    new: ErrorModel  # At a location without data of its own,
    at_sites: ErrorModel | None = None  # and at the fitted sites, if they have a site effect.
    variance_map: VarianceMap | None = None

    @abstractmethod
    def field_share(self, unexplained: np.ndarray) -> np.ndarray:
        """Compute the field's error variance as a share of the sill."""

    @abstractmethod
    def at_new_locations(self, sources: Sources) -> Spread:
        """Compute the variances away from the fitted sites (eq. 12, and the right of eq. 14)."""

    @abstractmethod
    def at_fitted_sites(self, sources: Sources) -> Spread: ...

    def evaluate(self, sources: Sources, family: Distribution, added: Any = None) -> Spread:
        """Compute the variances, with any that is `added` at empty steps."""
        spread = self.at_new_locations(sources)
        if sources.site_unexplained is not None:
            at_site = np.isfinite(sources.site_unexplained)
            own = self.at_fitted_sites(sources)
            spread = Spread(
                *np.where(at_site, np.broadcast_arrays(*own), np.broadcast_arrays(*spread))
            )
        if added is not None:
            spread = spread._replace(link_variance=spread.link_variance + added)
        return spread

    def discount(self, added_variance: Any, unexplained: np.ndarray) -> np.ndarray:
        """Reduce what an empty step adds, since where the data say nothing it loses nothing."""
        return added_variance * (1 - self.field_share(unexplained))

    def support(self, unexplained: np.ndarray | None, added_variance: Any) -> Any:
        """Place the field's error variance between the sill, at 0, and the nugget, at 1.

        `added_variance` is what an empty step adds. `unexplained` is None without a spatial
        field, and then no location is better informed than another.
        """
        if unexplained is None:
            return 1.0
        share = self.field_share(unexplained)
        if np.any(added_variance):
            share = share + self.discount(added_variance, unexplained) / self.new.sill
        return self._place(share)

    def _place(self, share: np.ndarray) -> np.ndarray:
        return np.clip((1 - share) / max(1 - self.new.nugget / self.new.sill, 1e-6), 0, 1)

    def _scale_share(self, share: np.ndarray, ratio: Any) -> np.ndarray:
        """Give the field's variance. The ratio scales the odds, so the sill still bounds it."""
        raised = share * ratio
        return np.float64(self.new.sill) * (raised / (1 - share + raised))


@dataclass(frozen=True, kw_only=True)
class GapUncertainty(Uncertainty):
    """The adaptive method's, in which each scale has its share of the variance in a gap."""

    usual: float  # The field's unexplained share amid the data,
    usual_lasting: float  # and its lasting part.
    far_slope_share: float  # How much of the slopes' variance counts far from the data.
    site_ceiling: float = (
        0.0  # The link variance at which a site is known no better than a new one.
    )

    def field_share(self, unexplained: np.ndarray) -> np.ndarray:
        amid = self.new.nugget / self.new.sill
        return np.clip(unexplained + np.float32(amid - self.usual), _LEAST_NUGGET * amid, 1)

    def at_new_locations(self, sources: Sources) -> Spread:
        model, share = self.new, self.field_share(sources.unexplained)
        ratio = model.scale_ratio(sources.eta, share, sources.ratio)
        left = self.far_slope_share - (self.far_slope_share - model.slope_share) * self._place(
            share
        )
        # Calm surroundings say nothing of a place far from them, but an episode passes the sill.
        field = self._scale_share(share, np.minimum(ratio, 1)) * np.maximum(ratio, 1)
        link_variance = field + left * sources.slope_variance + sources.known_variance
        variances = Variances(link_variance, np.float64(model.dispersion) * ratio)
        return Spread(sources.eta, *variances, share)

    def at_fitted_sites(self, sources: Sources) -> Spread:
        """Compute the variances at fitted sites: the site effect's, and that of any gap in time."""
        model = self.at_sites
        assert model is not None
        own = np.minimum(model.sill * sources.site_unexplained, self.site_ceiling)
        link_variance = own + self.find_gap_variance(sources)
        share = link_variance / (self.site_ceiling + self.new.sill)
        ratio = model.scale_ratio(sources.eta, share, 1.0)
        link_variance = link_variance * ratio + model.slope_share * sources.slope_variance
        link_variance = link_variance + sources.known_variance
        return Spread(sources.eta, link_variance, model.dispersion * ratio, share)

    def find_gap_variance(self, sources: Sources) -> np.ndarray:
        """Give what the field's changes add where fewer neighbours report than usual."""
        excess = sources.unexplained - sources.lasting - (self.usual - self.usual_lasting)
        return self.new.sill * np.maximum(excess, 0)

    def find_steady(self, sources: Sources, at_sites: bool) -> Variances:
        """Give the variances that may raise a mean: bounded, and the same at every step."""
        of_levels = np.minimum(sources.level_variance, _MOST_IN_MEAN)
        if at_sites and self.at_sites is not None:
            return Variances(self.at_sites.nugget + of_levels, self.at_sites.dispersion)
        share = self.field_share(sources.lasting + np.float32(self.usual - self.usual_lasting))
        most = self.new.nugget + _MOST_IN_MEAN
        link_variance = np.minimum(self._scale_share(share, sources.ratio), most) + of_levels
        return Variances(link_variance, self.new.dispersion * sources.ratio)

    def evaluate(self, sources: Sources, family: Distribution, added: Any = None) -> Spread:
        spread = super().evaluate(sources, family, added)
        if sources.blanks.shift is not None:
            spread = spread._replace(centre=spread.centre + sources.blanks.shift)
        if not family.has_mean_shift:
            return spread
        shift = family.shift_mean(*self.find_steady(sources, at_sites=False))
        if sources.site_unexplained is not None:
            own = family.shift_mean(*self.find_steady(sources, at_sites=True))
            shift = np.where(np.isfinite(sources.site_unexplained), own, shift)
        return spread._replace(centre=spread.centre + shift - family.shift_mean(*spread.variances))
