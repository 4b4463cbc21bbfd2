"""Variances on the link scale, from the constants that `calibration` finds on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.compute.runs import single_runs
from xcfstm.engine.families.error_shape import ErrorShape
from xcfstm.engine.fitted.field import Layer
from xcfstm.engine.fitted.variance_function import VarianceFunction
from xcfstm.engine.space.cells import Tiles
from xcfstm.engine.space.local_sums import blend
from xcfstm.engine.space.neighbours import find_neighbours

LEAST_RATIO = 0.1


@dataclass(frozen=True)
class VarianceMap:
    """A map, fixed in time, of the error variance near a location over the usual one."""

    layer: Layer
    states: np.ndarray  # (centre, 1, 2), of that ratio less 1.

    def at_tiles(self, tiles: Tiles) -> np.ndarray:
        """Evaluate the ratio at a map's cells, by (cell,)."""
        excess = tiles.zeros(1)
        self.layer.add_at_tiles(tiles, self.states, np.zeros(1, int), excess, tiles.zeros(1))
        return np.maximum(1 + excess[0, : tiles.n_cells], LEAST_RATIO)

    def at_locations(self, xy: np.ndarray) -> np.ndarray:
        """Evaluate the ratio at coordinates (location, 2), by (location,)."""
        assert self.layer.centres is not None
        runs = single_runs(np.arange(len(xy)), np.zeros(len(xy)))
        neighbours = find_neighbours(xy, self.layer.centres)
        excess, _ = blend(runs, neighbours, self.states[..., None], self.layer.mix)
        return np.maximum(1 + excess[0].astype(float), LEAST_RATIO)


def discount_added_variance(added_variance: Any, unexplained: np.ndarray) -> np.ndarray:
    """Reduce what an empty step adds, since where the data say nothing there is nothing to lose."""
    return added_variance * (1 - unexplained.clip(0, 1))


class Variances(NamedTuple):
    """The two sources of an observation's variance."""

    link_variance: Any  # Of the error of the linear predictor.
    dispersion: Any  # Of the family's noise.


@dataclass(frozen=True)
class Uncertainty:
    """The constants that turn the field's unexplained share into variances.

    Attributes
    ----------
    far : float
        The link-scale variance of the field where no data inform it.
    power : float
        Nearer the data, the variance is `far` times this power of the unexplained share.
    dispersion : float
        That of the family's noise at a location without data of its own.
    average : ndarray, shape (term,)
        The row of the design at which the field makes up for any error in the coefficients.
    slope_share : float
        How much of the slopes' variance is left beside the data.
    step_ratio : ndarray, shape (occupied step,)
        Each step's error variance over the usual one.
    variance_map : VarianceMap or None
        The same ratio over space.
    site_scale : float
        The link-scale variance at a fitted site, over the unexplained share of its site effect.
    site_slope_share, site_dispersion : float
        As `slope_share` and `dispersion`, at a fitted site.
    near_share : float or None
        The median of `field_share` amid the sites, where support is 1. None until it is measured.
    variance_function, site_variance_function : VarianceFunction or None
        How the variances change with the prediction, away from the fitted sites and at them.
    error_shape, site_error_shape : ErrorShape or None
        The shape of an observation's error, away from the fitted sites and at them.
    """

    far: float
    power: float
    dispersion: float
    average: np.ndarray
    slope_share: float
    step_ratio: np.ndarray
    variance_map: VarianceMap | None = None
    site_scale: float = 0.0
    site_slope_share: float = 0.0
    site_dispersion: float = 0.0
    near_share: float | None = None
    variance_function: VarianceFunction | None = None
    site_variance_function: VarianceFunction | None = None
    error_shape: ErrorShape | None = None
    site_error_shape: ErrorShape | None = None

    def slope_variance(self, design: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Compute x'Σx of eq. 14 for a design (..., term), about the average row."""
        centred = design - self.average
        return np.maximum(np.einsum("...i,...i->...", centred @ covariance, centred), 0)

    def field_share(self, unexplained: np.ndarray) -> np.ndarray:
        """Compute the field's error variance as a share of `far`."""
        # NumPy has vector code for these two on more processors than for a power.
        return np.exp(self.power * np.log(np.clip(unexplained, 1e-12, 1)))

    def support(self, unexplained: np.ndarray | None, added_variance: Any) -> Any:
        """Place the field's error variance between `far`, at 0, and that amid the sites, at 1.

        `added_variance` is what an empty step adds. `unexplained` is None without a spatial
        field, and then no location is better informed than another.
        """
        if unexplained is None:
            return 1.0
        assert self.near_share is not None
        share = self.field_share(unexplained)
        if np.any(added_variance):
            share = share + discount_added_variance(added_variance, unexplained) / self.far
        return np.clip((1 - share) / max(1 - self.near_share, 1e-6), 0, 1)

    def with_near_share(self, unexplained: np.ndarray) -> Uncertainty:
        """Measure `near_share`, from the field's unexplained share at some fitted rows."""
        return replace(self, near_share=float(np.median(self.field_share(unexplained))))

    def at_new_locations(
        self, eta: np.ndarray, unexplained: np.ndarray, slope_variance: np.ndarray, ratio: Any
    ) -> Variances:
        """Compute the variances away from the fitted sites (eq. 12, and the right of eq. 14).

        `ratio` is the error variance at that step and location over the usual one.
        """
        if self.variance_function is not None:
            ratio = self.variance_function.apply(eta, unexplained, ratio)
        share = self.field_share(unexplained)
        known = 1 - share
        raised = share * ratio  # The ratio scales the odds, so `far` still bounds the variance.
        field = np.float64(self.far) * (raised / (known + raised))
        link_variance = field + slope_variance * (1 - (1 - self.slope_share) * known)
        return Variances(link_variance, np.float64(self.dispersion) * ratio)

    def at_fitted_sites(
        self, eta: np.ndarray, unexplained: np.ndarray, slope_variance: np.ndarray, ratio: Any
    ) -> Variances:
        """Compute the variances at fitted sites, from the site effect's unexplained share."""
        if self.site_variance_function is not None:
            ratio = self.site_variance_function.apply(eta, unexplained, ratio)
        own = self.site_scale * unexplained * ratio
        return Variances(own + self.site_slope_share * slope_variance, self.site_dispersion * ratio)
