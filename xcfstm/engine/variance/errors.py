"""The errors that a fit made on held-out rows, and what they show of the family's noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.error_shape import ErrorShape, fit_error_shape
from xcfstm.engine.rows.validation_sample import ValidationSample
from xcfstm.engine.variance.uncertainty import Variances
from xcfstm.engine.variance.variance_function import measure_design_effect

_LARGEST_SQUARE = 100.0  # No row counts for more than ten standard deviations.
_LIKELIHOOD_ROWS = 3000
_CLEAR_GAIN = 2.0  # In log likelihood.
_MEAN_CORRECTION_RANGE = (0.0, 1.0)  # 1 is right for a normal error of known variance.
_TAIL_STRETCH_RANGE = (0.3, 3.0)
_TOTAL_ROWS = 30  # So many rows, each with an equal share of the total, stand for all.
_SCORES = np.linspace(-4, 6, 51)  # Those over which a mean is integrated.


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
    is_amid : ndarray
        Marks the rows outside the gaps or, if there are none, all.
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
        self.is_amid = ~rows.in_gap | rows.in_gap.all()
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
        """Divide squared errors by their variances, under a dispersion that makes the mean 1."""
        link_variance, relative_dispersion = variances
        dispersion = self.fit_dispersion(link_variance, relative_dispersion)
        variance = self._predictive_variance(link_variance, dispersion * relative_dispersion)
        return np.minimum(self.miss**2 / variance, _LARGEST_SQUARE)

    def correct_mean(self, link_variance: np.ndarray) -> Errors:
        """Under a log link, move to the predictive mean that makes these rows' total right."""
        if self.family.is_probability:  # The tuning has made its prediction a mean already.
            return Errors(self.rows, self.eta, replace(self.family, mean_correction=0.0))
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
        # In a gap the field's own error, which is nearly normal, hides the shape of the noise.
        scores = scores[self.is_amid]
        design_effect = measure_design_effect(np.abs(scores), self.rows.site[self.is_amid])
        shape = fit_error_shape(scores, len(scores) / design_effect, centre=not family.is_amount)
        if shape is None or not family.is_amount:
            return shape
        return self.match_total(shape, family, mean, variance)

    def match_total(
        self, shape: ErrorShape, family: Distribution, mean: np.ndarray, variance: np.ndarray
    ) -> ErrorShape:
        """Give a shape the upper tail with which it implies these rows' total."""
        order = np.argsort(variance / mean**2)
        totals = np.cumsum((self.rows.weight * mean)[order])
        shares = (np.arange(_TOTAL_ROWS) + 0.5) / _TOTAL_ROWS
        some = order[np.searchsorted(totals, shares * totals[-1]), None]
        density = np.exp(-(_SCORES**2) / 2)

        def shortfall(factor: float) -> float:
            scores = shape.stretch_upper_tail(factor).to_actual(_SCORES)
            ratios = family.from_normal_score(scores, mean[some], variance[some]) / mean[some]
            implied = np.average(ratios.mean(axis=0), weights=density)
            return self.rows.weight @ self.rows.observed / totals[-1] - implied

        return shape.stretch_upper_tail(find_root(shortfall, *_TAIL_STRETCH_RANGE))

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
