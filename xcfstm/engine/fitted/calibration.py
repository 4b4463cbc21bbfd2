"""Matches the model's variances to the errors that it made on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import cKDTree

from xcfstm.engine.centres import Kernel, grid_centres
from xcfstm.engine.families import Distribution
from xcfstm.engine.field import Layer
from xcfstm.engine.local_sums import Blend, gather
from xcfstm.engine.neighbours import find_neighbours
from xcfstm.engine.runs import single_runs
from xcfstm.engine.uncertainty import Roughness, Uncertainty
from xcfstm.engine.watched import Watched

_LARGEST_SQUARE = 100.0  # No row counts for more than ten standard deviations.
_MADE_UP_ROWS = 20
_MADE_UP_SITES = 5.0
_ROUGHEST = 9.0  # Else one odd sale in the country darkens the map of errors around it.


def _solve(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function is zero, or the end of the range that comes nearest."""
    if falling(low) <= 0:
        return low
    return high if falling(high) >= 0 else float(brentq(falling, low, high, xtol=1e-6))


class Errors:
    """The watched rows' errors under one linear predictor."""

    def __init__(self, rows: Watched, eta: np.ndarray, family: Distribution) -> None:
        self.rows, self.eta, self.family = rows, eta, family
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
        return float(np.sum(self.weight * values) / self.weight.sum())

    def squares(self, latent: Any, dispersion: Any) -> np.ndarray:
        """Squared errors over the variance claimed for them."""
        return np.minimum(self.miss**2 / self._claimed(latent, dispersion), _LARGEST_SQUARE)

    def _claimed(self, latent: Any, dispersion: Any) -> np.ndarray:
        return self.slope**2 * latent + self.family.noise(self.mean, dispersion) / self.rows.weight

    def dispersion(self, latent: Any, ratio: Any = 1.0) -> float:
        """The one that makes the claimed variances right on average."""
        low, high = (0.02 * self.pearson, 10 * self.pearson)
        if not self.family.has_units:
            low, high = 1e-9, 50 * max(self.pearson, 1)
        excess = lambda log: self.squares(latent, np.exp(log) * ratio).mean() - 1  # noqa: E731
        return float(np.exp(_solve(excess, np.log(low), np.log(high))))

    def with_growth(self, latent: Any) -> Errors:
        """With counts' extra variance growing as the power of the mean that suits them best."""
        if not self.family.growths:
            return self
        options = [
            Errors(self.rows, self.eta, replace(self.family, growth=g)) for g in self.family.growths
        ]
        misfits = np.array([errors._count_misfit(latent) for errors in options])
        return options[int(np.argmax(misfits <= misfits.min() + 2))]  # The square, unless beaten.

    def _count_misfit(self, latent: Any) -> float:
        """Minus the log likelihood of some rows' counts."""
        some, weight = slice(None, None, len(self.eta) // 3000 + 1), self.rows.weight
        variance = self._claimed(latent, self.dispersion(latent)) * weight**2
        law = self.family.law((self.mean * weight)[some], variance[some])
        return -law.logpmf((self.rows.observed * weight)[some].round()).sum()


def calibrate(
    errors: Errors,
    full_eta: np.ndarray,
    left: np.ndarray,
    field_variance: float,
    covariance: np.ndarray,
    n_rows: int,
    n_steps: int,
    xy: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Uncertainty, Errors]:
    """The adaptive method's variances at places without data of their own."""
    rows = errors.rows
    # What a row's own data would have added to the fit is what the fit did not know there.
    near = errors.average(errors.residual * (full_eta - errors.eta))
    unseen = 0.5 * errors.mean_square / np.sqrt(n_rows)  # A field too weak for the holdout to find.
    near = float(min(max(near, 0) + unseen, 0.95 * errors.mean_square))
    far = near + field_variance
    average = np.average(rows.design, axis=0, weights=errors.weight)
    found = Uncertainty(far, 1.0, 0.0, average, 1.0, np.ones(n_steps))
    slopes = found.slopes(rows.design, covariance)
    found = replace(found, slope_share=min(1, 0.1 * near / max(errors.average(slopes), 1e-300)))

    def excess(power: float) -> float:
        return errors.average(replace(found, power=power).at_new_places(left, slopes, 1)[0]) - near

    found = replace(found, power=_solve(excess, 0.2, 12.0))
    latent, ratio = found.at_new_places(left, slopes, 1.0)[0], np.ones(len(left))
    if errors.family.has_units:
        squares = errors.squares(latent, errors.dispersion(latent))
        by_step = _shrunk_ratio(rows.occupied, squares / squares.mean(), n_steps)
        ratio = by_step[rows.occupied]
        roughness, at_rows = _roughness(xy, rows.site, squares / ratio, rng)
        found, ratio = replace(found, step_ratio=by_step, roughness=roughness), ratio * at_rows
        latent = found.at_new_places(left, slopes, ratio)[0]
    errors = errors.with_growth(latent)
    return replace(found, dispersion=errors.dispersion(latent, ratio)), errors


def _shrunk_ratio(group: np.ndarray, squares: np.ndarray, size: int) -> np.ndarray:
    total, count = np.bincount(group, squares, size), np.bincount(group, minlength=size)
    return (total + _MADE_UP_ROWS) / (count + _MADE_UP_ROWS)


def _roughness(
    xy: np.ndarray, site: np.ndarray, squares: np.ndarray, rng: np.random.Generator
) -> tuple[Roughness | None, Any]:
    """A smooth map of the sites' mean squared errors, over some thirty sites at a time."""
    sites, own = np.unique(site, return_inverse=True)
    if len(sites) < 20:
        return None, 1.0
    xy = xy[sites]
    distance = cKDTree(xy, balanced_tree=False).query(xy[:: len(xy) // 200 + 1], [7])[0]
    if not distance.any():
        return None, 1.0
    centres = grid_centres(
        xy, Kernel(1.2 * float(np.median(distance[distance > 0])), False, 4.5), rng
    )
    ratio = np.minimum(np.bincount(own, squares) / np.bincount(own) / squares.mean(), _ROUGHEST)
    excess = ratio / ratio.mean() - 1
    values = np.array([excess[None], np.ones((1, len(xy)))], np.float32)
    runs = single_runs(np.arange(len(xy)), np.zeros(len(xy)))
    states = gather(runs, find_neighbours(xy, centres), values[0], values[1], len(centres), 1)
    roughness = Roughness(
        Layer(centres, 1, Blend(1.0, _MADE_UP_SITES, True), 1.0, 0.0, 0.0), states[..., 0]
    )
    return roughness, roughness.at_places(xy)[own]


def calibrate_sites(
    found: Uncertainty, errors: Errors, left: np.ndarray, prior: float, covariance: np.ndarray
) -> Uncertainty:
    """Add the variances at fitted sites. `prior` is the site effect's, against a row's noise."""
    ratio = found.step_ratio[errors.rows.occupied]
    noise = errors.weight.mean() / errors.weight
    scale = float(np.mean(errors.residual**2 / (noise + prior * left) / ratio)) * prior
    slopes = found.slopes(errors.rows.design, covariance)
    share = min(1, 0.1 * scale * errors.average(left) / max(errors.average(slopes), 1e-300))
    found = replace(found, site_scale=max(scale, 1e-200), site_slope_share=share)
    latent = found.at_fitted_sites(left, slopes, ratio)[0]
    return replace(found, site_dispersion=errors.dispersion(latent, ratio))


def calibrate_as_published(
    errors: Errors, left: np.ndarray, noise: float, n_terms: int, n_steps: int
) -> tuple[Uncertainty, Errors]:
    """Eq. 10 to 12. All scales have one prior, so `left` is proportional to eq. 9's variance."""
    raw = max(errors.mean_square - noise, 0.05 * errors.mean_square)  # Chance can make it negative.
    far = raw / max(errors.average(left), 1e-12)
    errors = errors.with_growth(far * left)
    dispersion = errors.dispersion(far * left)
    return Uncertainty(far, 1.0, dispersion, np.zeros(n_terms), 1.0, np.ones(n_steps)), errors
