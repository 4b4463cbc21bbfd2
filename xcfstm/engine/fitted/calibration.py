"""Matches the model's variances to the errors that it made on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import cKDTree

from xcfstm.engine.compute.runs import single_runs
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.error_shape import ErrorShape, fit_error_shape
from xcfstm.engine.fitted.field import Layer
from xcfstm.engine.fitted.uncertainty import LEAST_RATIO, Uncertainty, VarianceMap, Variances
from xcfstm.engine.fitted.variance_function import (
    VarianceFunction,
    fit_variance_function,
    measure_design_effect,
)
from xcfstm.engine.rows.validation_sample import ValidationSample
from xcfstm.engine.space.centres import Kernel, grid_centres
from xcfstm.engine.space.local_sums import Blend, blend, gather
from xcfstm.engine.space.neighbours import find_neighbours

_LARGEST_SQUARE = 100.0  # No row counts for more than ten standard deviations.
_LIKELIHOOD_ROWS = 3000
_CLEAR_GAIN = 2.0  # In log likelihood.
_POWER_RANGE = (0.2, 12.0)
_MEAN_CORRECTION_RANGE = (0.0, 1.0)  # 1 is right for a normal error of known variance.
_MOST_FROM_FIELD = 0.95  # The shares of the held-out error that the field's error may be,
_MOST_FROM_SLOPES = 0.1  # that the slopes' may be of the field's,
_LEAST_FROM_FIELD = 0.05  # and that eq. 10 must leave, since chance can make it negative.

# A step's or a neighbourhood's error variance is shrunk to the usual one, with these weights.
_PRIOR_ROWS = 20
_PRIOR_SITES = 5.0
_FEWEST_SITES = 20  # For a map of the error variance.
_LARGEST_RATIO = 9.0  # Else one odd sale in the country darkens the map of errors around it.


def find_root(falling: Callable[[float], float], low: float, high: float) -> float:
    """Find where a falling function is zero, or the end of the range that comes nearest."""
    falling = cache(falling)  # The solver asks for both ends again.
    if falling(low) <= 0:
        return low
    if falling(high) >= 0:
        return high
    return float(brentq(falling, low, high, xtol=1e-6))


class Errors:
    """The errors of one linear predictor `eta` (row,) on the validation sample.

    Attributes
    ----------
    miss : ndarray
        The modelled response less its mean.
    residual : ndarray
        The working residual, which is `miss` on the link scale, with extremes clipped.
    weight : ndarray
        The working weight.
    mean_square : float
        The weighted mean square of `residual`: the first term of eq. 10.
    """

    def __init__(self, rows: ValidationSample, eta: np.ndarray, family: Distribution) -> None:
        self.rows = rows
        self.eta = eta
        self.family = family
        self.mean = family.mean(eta)
        self.miss = family.modelled(rows.observed) - self.mean
        self.slope = family.slope(eta)
        # Rare catches where next to none are expected must not speak for the places with many.
        variance = self.mean if family.growths else family.variance(self.mean)
        self.weight = rows.weight * self.slope**2 / variance
        squares = self.weight * (self.miss / self.slope) ** 2
        self.pearson = max(float(squares.mean()), 1e-200)
        limit = np.sqrt(_LARGEST_SQUARE * self.pearson / self.weight)
        self.residual = np.clip(self.miss / self.slope, -limit, limit)
        self.mean_square = max(self.average(self.residual**2), 1e-200)

    def average(self, values: np.ndarray) -> float:
        """Average over the rows, by their working weights."""
        return float(np.sum(self.weight * values) / self.weight.sum())

    def squared_z(self, link_variance: Any, dispersion: Any) -> np.ndarray:
        """Divide the squared errors by their predictive variances."""
        variance = self._predictive_variance(link_variance, dispersion)
        return np.minimum(self.miss**2 / variance, _LARGEST_SQUARE)

    def _predictive_variance(self, link_variance: Any, dispersion: Any) -> np.ndarray:
        noise = self.family.noise(self.mean, dispersion) / self.rows.weight
        return self.slope**2 * link_variance + noise

    def fit_dispersion(self, link_variance: Any, ratio: Any = 1.0) -> float:
        """Find the dispersion that, times `ratio`, makes the variances right on average."""
        if self.family.has_units:
            low, high = 0.02 * self.pearson, 10 * self.pearson
        else:
            low, high = 1e-9, 50 * max(self.pearson, 1)

        # In every family, the variance is linear in the dispersion.
        squares, least = self.miss**2, self._predictive_variance(link_variance, 0.0)
        noise = self.family.noise
        per_unit = (noise(self.mean, ratio) - noise(self.mean, 0.0)) / self.rows.weight

        def excess(log_dispersion: float) -> float:
            variance = least + np.exp(log_dispersion) * per_unit
            return np.minimum(squares / variance, _LARGEST_SQUARE).mean() - 1

        return float(np.exp(find_root(excess, np.log(low), np.log(high))))

    def standardise(self, variances: Variances) -> np.ndarray:
        """Compute `squared_z`, with the dispersion rescaled so that they average 1."""
        link_variance, relative_dispersion = variances
        dispersion = self.fit_dispersion(link_variance, relative_dispersion)
        return self.squared_z(link_variance, dispersion * relative_dispersion)

    def regress_squares(
        self, variances: Variances, unexplained: np.ndarray, ratio: np.ndarray
    ) -> tuple[VarianceFunction, VarianceFunction]:
        """Call `fit_variance_function` on these errors, under `variances` that include `ratio`."""
        return fit_variance_function(
            eta=self.eta,
            unexplained=unexplained,
            ratio=ratio,
            squared_z=self.standardise(variances),
            site=self.rows.site,
            error_sd=np.sqrt(self.mean_square),
        )

    def correct_mean(self, link_variance: np.ndarray) -> Errors:
        """Under a log link, move to the predictive mean that makes these rows' total right."""
        if self.family.link != "log":
            return self
        weight = self.rows.weight
        total = np.sum(weight * self.rows.observed)
        half_variance = np.log1p(link_variance) / 2

        def shortfall(correction: float) -> float:
            return total - np.sum(weight * self.mean * np.exp(correction * half_variance))

        family = replace(self.family, mean_correction=find_root(shortfall, *_MEAN_CORRECTION_RANGE))
        return Errors(self.rows, family.correct_eta(self.eta, link_variance), family)

    def fit_shape(self, variances: Variances) -> ErrorShape | None:
        """Fit the shape of a continuous family's errors about `mean`."""
        if not self.family.is_continuous:
            return None
        family = replace(self.family, mean_correction=None)  # `eta` has any correction already.
        mean, _, variance = family.moments(self.eta, *variances, self.rows.weight)
        scores = family.to_normal_score(self.rows.observed, mean, variance)
        scores = scores.clip(-np.sqrt(_LARGEST_SQUARE), np.sqrt(_LARGEST_SQUARE))
        design_effect = measure_design_effect(np.abs(scores), self.rows.site)
        return fit_error_shape(scores, len(scores) / design_effect)

    def fit_dispersion_factor(self, variances: Variances) -> Distribution:
        """Return the family with the `dispersion_factor` that suits these rows."""
        variance = self._predictive_variance(*variances)
        return self.family.fit_dispersion_factor(self.rows.observed, self.mean, variance)

    def fit_growth(self, link_variance: Any) -> Errors:
        """Choose the power of the mean by which counts' extra variance grows."""
        if not self.family.growths:
            return self
        candidates = [
            Errors(self.rows, self.eta, replace(self.family, growth=growth))
            for growth in self.family.growths
        ]
        misfits = np.array([errors._count_misfit(link_variance) for errors in candidates])
        first_good = int(np.argmax(misfits <= misfits.min() + _CLEAR_GAIN))
        return candidates[first_good]

    def _count_misfit(self, link_variance: Any) -> float:
        """Compute minus the log likelihood of some rows' counts."""
        some = slice(None, None, len(self.eta) // _LIKELIHOOD_ROWS + 1)
        weight = self.rows.weight
        dispersion = self.fit_dispersion(link_variance)
        variance = self._predictive_variance(link_variance, dispersion) * weight**2
        predictive = self.family.predictive((self.mean * weight)[some], variance[some])
        return -predictive.logpmf((self.rows.observed * weight)[some].round()).sum()


class Calibration(NamedTuple):
    """What the validation sample taught."""

    uncertainty: Uncertainty
    family: Distribution  # With the mean's correction, and the growth of counts' variance.
    variances: Variances  # At those rows, as if each were new.


def calibrate(
    errors: Errors,
    *,
    full_eta: np.ndarray,
    unexplained: np.ndarray,
    field_variance: float,
    tree_bias: float,
    covariance: np.ndarray,
    n_rows: int,
    n_steps: int,
    xy: np.ndarray,
    rng: np.random.Generator,
) -> Calibration:
    """Find the adaptive method's variances at locations without data of their own.

    Parameters
    ----------
    errors : Errors
        Of each row's linear predictor in the fit that holds it out.
    full_eta, unexplained : ndarray, shape (row,)
        The same rows' linear predictor in the full fit, and the field's unexplained share there
        when they are held out.
    field_variance, tree_bias : float
        The variance of the fitted field and the squared bias of any trees, on the link scale.
    covariance : ndarray, shape (term, term)
        That of the coefficients.
    n_rows, n_steps : int
        The numbers of fitted rows and of occupied steps.
    xy : ndarray, shape (site, 2)
    rng : numpy.random.Generator
    """
    rows = errors.rows
    # What a row's own data would have added to the fit is what the fit did not know there.
    near = errors.average(errors.residual * (full_eta - errors.eta))
    unseen = 0.5 * errors.mean_square / np.sqrt(n_rows)  # A field too weak for the holdout to find.
    near = float(min(max(near, 0) + unseen + tree_bias, _MOST_FROM_FIELD * errors.mean_square))
    found = Uncertainty(
        far=near + field_variance,
        power=1.0,
        dispersion=0.0,
        average=np.average(rows.design, axis=0, weights=errors.weight),
        slope_share=1.0,
        step_ratio=np.ones(n_steps),
    )
    slope_variance = found.slope_variance(rows.design, covariance)
    slope_share = _MOST_FROM_SLOPES * near / max(errors.average(slope_variance), 1e-300)
    found = replace(found, slope_share=min(1, slope_share))

    def compute_variances(uncertainty: Uncertainty, ratio: Any = 1.0) -> Variances:
        return uncertainty.at_new_locations(errors.eta, unexplained, slope_variance, ratio)

    def excess(power: float) -> float:
        return errors.average(compute_variances(replace(found, power=power)).link_variance) - near

    found = replace(found, power=find_root(excess, *_POWER_RANGE), dispersion=1.0)
    ratio = np.ones(len(unexplained))
    if errors.family.has_units:
        squares = errors.standardise(compute_variances(found))
        step_ratio, by_step = _fit_step_ratios(rows.occupied, squares / squares.mean(), n_steps)
        variance_map, by_site = _fit_variance_map(xy, rows.site, squares / by_step, rng)
        found = replace(found, step_ratio=step_ratio, variance_map=variance_map)
        ratio = by_step * by_site
    widened = None
    if errors.family.is_continuous:
        best, widened = errors.regress_squares(compute_variances(found, ratio), unexplained, ratio)
        found = replace(found, variance_function=best)

    link_variance, relative_dispersion = compute_variances(found, ratio)
    corrected = errors.correct_mean(link_variance).fit_growth(link_variance)
    dispersion = corrected.fit_dispersion(link_variance, relative_dispersion)
    variances = Variances(link_variance, dispersion * relative_dispersion)
    shape = corrected.fit_shape(variances)
    found = replace(found, dispersion=dispersion, variance_function=widened, error_shape=shape)
    return Calibration(found, corrected.fit_dispersion_factor(variances), variances)


def _fit_step_ratios(
    step: np.ndarray, squares: np.ndarray, n_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Average `squares` by step, shrunk towards 1; and for each row, without that row."""
    total = np.bincount(step, squares, n_steps) + _PRIOR_ROWS
    count = np.bincount(step, minlength=n_steps) + _PRIOR_ROWS
    return total / count, (total[step] - squares) / (count[step] - 1)


def _fit_variance_map(
    xy: np.ndarray, site: np.ndarray, squares: np.ndarray, rng: np.random.Generator
) -> tuple[VarianceMap | None, Any]:
    """Smooth the sites' mean `squares` over space, and give each row its value without its site.

    A row that helped to set its own variance would never look extreme, as a new one can.
    """
    sites, site_index = np.unique(site, return_inverse=True)
    if len(sites) < _FEWEST_SITES:
        return None, 1.0
    xy = xy[sites]
    # A little over the usual distance to the sixth neighbour weighs some thirty sites at a time.
    distance, _ = cKDTree(xy, balanced_tree=False).query(xy[:: len(xy) // 200 + 1], [7])
    if not distance.any():
        return None, 1.0
    bandwidth = 1.2 * float(np.median(distance[distance > 0]))
    centres = grid_centres(xy, Kernel(bandwidth, gaussian=False, cut=4.5), rng)

    by_site = np.bincount(site_index, squares) / np.bincount(site_index)
    ratio = np.minimum(by_site / squares.mean(), _LARGEST_RATIO)
    excess = (ratio / ratio.mean() - 1)[None].astype(np.float32)
    runs = single_runs(np.arange(len(xy)), np.zeros(len(xy)))
    neighbours = find_neighbours(xy, centres)
    states = gather(runs, neighbours, excess, np.ones_like(excess), len(centres), 1)
    mix = Blend(gain=1.0, fade=_PRIOR_SITES, by_precision=True)
    layer = Layer(centres, stride=1, mix=mix, prior=1.0, edge=0.0, share=0.0)

    # A site reaches itself through each of its centres, with the square of their kernel weight.
    blended, weight = blend(runs, neighbours, states, mix)
    link_site = np.repeat(np.arange(len(xy)), np.diff(neighbours.start))
    own = np.bincount(link_site, neighbours.weight**2, len(xy))
    weight = weight[0] + _PRIOR_SITES
    from_others = (blended[0] * weight - own * excess[0]) / (weight - own)
    return VarianceMap(layer, states[..., 0]), np.maximum(1 + from_others, LEAST_RATIO)[site_index]


def calibrate_sites(
    found: Uncertainty,
    errors: Errors,
    *,
    unexplained: np.ndarray,
    prior: float,
    covariance: np.ndarray,
) -> Uncertainty:
    """Add the variances at fitted sites, from the errors on rows that were hidden there.

    `unexplained` is the site effect's share at those rows, and `prior` its prior variance over
    that of a row's noise.
    """
    ratio = found.step_ratio[errors.rows.occupied]
    noise = errors.weight.mean() / errors.weight
    scale = float(np.mean(errors.residual**2 / (noise + prior * unexplained) / ratio)) * prior
    slope_variance = found.slope_variance(errors.rows.design, covariance)
    allowed = _MOST_FROM_SLOPES * scale * errors.average(unexplained)
    slope_share = min(1, allowed / max(errors.average(slope_variance), 1e-300))
    found = replace(found, site_scale=max(scale, 1e-200), site_slope_share=slope_share)

    def compute_variances(uncertainty: Uncertainty) -> Variances:
        return uncertainty.at_fitted_sites(errors.eta, unexplained, slope_variance, ratio)

    found = replace(found, site_dispersion=1.0)
    widened = None
    if errors.family.is_continuous:
        best, widened = errors.regress_squares(compute_variances(found), unexplained, ratio)
        found = replace(found, site_variance_function=best)
    link_variance, relative_dispersion = compute_variances(found)
    family = errors.family
    corrected = Errors(errors.rows, family.correct_eta(errors.eta, link_variance), family)
    dispersion = corrected.fit_dispersion(link_variance, relative_dispersion)
    shape = corrected.fit_shape(Variances(link_variance, dispersion * relative_dispersion))
    return replace(
        found, site_dispersion=dispersion, site_variance_function=widened, site_error_shape=shape
    )


def calibrate_as_published(
    errors: Errors, *, unexplained: np.ndarray, noise: float, n_terms: int, n_steps: int
) -> Calibration:
    """Scale the field's variance to the held-out error less the `noise` variance (eq. 10 to 12).

    All scales have one prior, so `unexplained` is proportional to the variance of eq. 9.
    """
    raw = max(errors.mean_square - noise, _LEAST_FROM_FIELD * errors.mean_square)  # Eq. 10.
    far = raw / max(errors.average(unexplained), 1e-12)  # Eq. 11, and the factor of eq. 12.
    errors = errors.fit_growth(far * unexplained)
    found = Uncertainty(
        far=far,
        power=1.0,
        dispersion=errors.fit_dispersion(far * unexplained),
        average=np.zeros(n_terms),
        slope_share=1.0,
        step_ratio=np.ones(n_steps),
    )
    return Calibration(found, errors.family, Variances(far * unexplained, found.dispersion))
