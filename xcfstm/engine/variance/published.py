"""The paper's variances (eq. 9 to 12), and those that releases before 0.3 built on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm.engine.variance.calibration import Calibration
from xcfstm.engine.variance.errors import Errors
from xcfstm.engine.variance.uncertainty import ErrorModel, Sources, Spread, Uncertainty

_LEAST_FROM_FIELD = 0.05  # Of the held-out error. Chance can make eq. 10 negative.


@dataclass(frozen=True, kw_only=True)
class PowerUncertainty(Uncertainty):
    """The field's variance is the sill times a power of its unexplained share: 1 in the paper.

    Only a loaded model of the adaptive method has other values than the defaults.
    """

    power: float = 1.0
    step_ratio: np.ndarray | None = None  # Each occupied step's error variance over the usual one.

    def field_share(self, unexplained: np.ndarray) -> np.ndarray:
        return np.clip(unexplained, 1e-12, 1) ** self.power

    def discount(self, added_variance: Any, unexplained: np.ndarray) -> np.ndarray:
        return added_variance * (1 - unexplained.clip(0, 1))

    def with_nugget(self, unexplained: np.ndarray) -> PowerUncertainty:
        """Set the variance at which support is 1, from the unexplained share at some rows."""
        nugget = self.new.sill * float(np.median(self.field_share(unexplained)))
        return replace(self, new=replace(self.new, nugget=nugget))

    def at_new_locations(self, sources: Sources) -> Spread:
        ratio = sources.ratio * self._find_step_ratio(sources)
        ratio = self.new.scale_ratio(sources.eta, sources.unexplained, ratio)
        share = self.field_share(sources.unexplained)
        slope_share = 1 - (1 - self.new.slope_share) * (1 - share)
        link_variance = self._scale_share(share, ratio) + slope_share * sources.slope_variance
        return Spread(sources.eta, link_variance, self.new.dispersion * ratio, share)

    def at_fitted_sites(self, sources: Sources) -> Spread:
        model, share = self.at_sites, sources.site_unexplained
        assert model is not None
        ratio = model.scale_ratio(sources.eta, share, self._find_step_ratio(sources))
        link_variance = model.sill * share * ratio + model.slope_share * sources.slope_variance
        return Spread(sources.eta, link_variance, model.dispersion * ratio, share)

    def _find_step_ratio(self, sources: Sources) -> Any:
        return 1.0 if self.step_ratio is None else self.step_ratio[sources.occupied]


def calibrate_as_published(errors: Errors, unexplained: np.ndarray, noise: float) -> Calibration:
    """Scale the field's variance to the held-out error less the `noise` variance (eq. 10 to 12).

    All scales have one prior, so `unexplained` is proportional to the variance of eq. 9.
    """
    raw = max(errors.mean_square - noise, _LEAST_FROM_FIELD * errors.mean_square)  # Eq. 10.
    sill = raw / max(errors.average(unexplained), 1e-12)  # Eq. 11, and the factor of eq. 12.
    link_variance = sill * unexplained
    errors = errors.fit_growth(link_variance)
    dispersion = errors.fit_dispersion(link_variance)
    model = ErrorModel(sill=sill, nugget=0.0, slope_share=1.0, dispersion=dispersion)
    found = PowerUncertainty(new=model).with_nugget(unexplained)
    spread = Spread(errors.eta, link_variance, dispersion, unexplained)
    return Calibration(found, errors.family, spread, shares=None)
