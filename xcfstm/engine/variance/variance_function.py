"""How the error variance changes from row to row, beyond what the family and the field say.

Dear houses and polluted days are harder to predict than the rest. So the squared held-out errors
are regressed on the prediction itself, and on what else sets a row's variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

# Where the knots lie among the held-out rows.
_LEVEL_QUANTILES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
_SHARE_QUANTILES = (0.1, 0.7, 0.97)
# Nearer knots would fit differences that are only those of folds, or of rounding.
_LEAST_LEVEL_GAP = 0.1  # In standard deviations of the error.
_LEAST_SHARE_GAP = 0.005
# Prior standard deviations, which matter only where the rows are few.
_RISE_SD = 2.0  # Of the change in log variance from one level's knot to the next,
_BEND_SD = 1.5  # of the change in that change,
_SHARE_RISE_SD = 0.3  # of the change from one share's knot to the next,
_POWER_SD = 0.3  # and of `power` about 1.
_POWER_RANGE = (0.0, 1.5)
_LARGEST_SQUARE = 50.0
_MOST_DOUBT = 1.0  # As a variance of the log ratio.
_MOST_ITERATIONS = 12


@dataclass(frozen=True)
class VarianceFunction:
    """Turns the variance ratio of a step and location into that of a row.

    The logarithm of the row's ratio is a sum of three parts: `power` times the logarithm of the
    former, a function of the linear predictor, and one of the unexplained share. Both functions
    are linear between their knots, and constant beyond them.
    """

    levels: np.ndarray  # Knots on the link scale,
    by_level: np.ndarray  # and the values there.
    shares: np.ndarray
    by_share: np.ndarray
    power: float

    def apply(self, eta: np.ndarray, unexplained: np.ndarray, ratio: Any) -> np.ndarray:
        """Compute the ratio for linear predictors `eta`, in their shape."""
        log_ratio = np.interp(eta, self.levels, self.by_level)
        log_ratio += np.interp(unexplained, self.shares, self.by_share)
        return np.exp(log_ratio) * ratio**self.power


def measure_design_effect(values: np.ndarray, site: np.ndarray) -> float:
    """Measure how many rows are worth one independent row, since a site's rows err alike."""
    centred = values - values.mean()
    by_site = np.bincount(site, centred)
    return max(float(np.sum(by_site**2) / max(np.sum(centred**2), 1e-300)), 1.0)


def fit_variance_function(
    *,
    eta: np.ndarray,
    unexplained: np.ndarray,
    ratio: np.ndarray,
    squared_z: np.ndarray,
    site: np.ndarray,
    error_sd: float,
) -> tuple[VarianceFunction, VarianceFunction]:
    """Fit the function to squared held-out z, by a penalised gamma GLM.

    All arrays are by (row,), and the variances behind `squared_z` already include `ratio`.
    `error_sd` is the usual error on the link scale.

    Returns
    -------
    best : VarianceFunction
        The one that fits these rows.
    widened : VarianceFunction
        The one for new rows. As Student's t is wider than the normal, it is larger at the levels
        where `best` rests on few rows.
    """
    levels, level_basis = _build_basis(eta, _LEVEL_QUANTILES, _LEAST_LEVEL_GAP * error_sd)
    shares, share_basis = _build_basis(unexplained, _SHARE_QUANTILES, _LEAST_SHARE_GAP)
    n_levels = len(levels)
    # The levels' basis holds the constant, so the first share's value is fixed at zero.
    design = np.vstack([level_basis, share_basis[1:], np.log(ratio)])
    prior = block_diag(
        _penalise(n_levels, order=1, sd=_RISE_SD) + _penalise(n_levels, order=2, sd=_BEND_SD),
        _penalise(len(shares), order=1, sd=_SHARE_RISE_SD)[1:, 1:],
        1 / _POWER_SD**2,
    )
    squares = np.clip(squared_z, 1e-6, _LARGEST_SQUARE)
    beta, covariance = _fit_gamma_glm(squares / squares.mean(), design, prior, site, eta)
    best = VarianceFunction(
        levels=levels,
        by_level=beta[:n_levels],
        shares=shares,
        by_share=np.append(0.0, beta[n_levels:-1]),
        power=float(np.clip(1 + beta[-1], *_POWER_RANGE)),
    )
    at_levels = np.tile(design.mean(axis=1), (n_levels, 1))
    at_levels[:, :n_levels] = np.eye(n_levels)
    doubt = np.minimum(np.sum(at_levels @ covariance * at_levels, axis=1), _MOST_DOUBT)
    # The logarithm of a mean square is too low by half its variance, and a lognormal's mean lies
    # above its median by as much again.
    return best, replace(best, by_level=best.by_level + doubt)


def _build_basis(
    values: np.ndarray, quantiles: tuple[float, ...], least_gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Place knots at some quantiles, and evaluate each knot's linear B-spline, by (knot, row)."""
    first, *others = np.quantile(values, quantiles)
    apart = [first]
    for knot in others:
        if knot > apart[-1] + least_gap:
            apart.append(knot)
    knots = np.array(apart)
    number = np.arange(len(knots))
    position = np.interp(values, knots, number)
    return knots, np.maximum(1 - np.abs(position - number[:, None]), 0)


def _penalise(size: int, order: int, sd: float) -> np.ndarray:
    """Build the precision matrix of a normal prior on the differences of some order."""
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences / sd**2


def _fit_gamma_glm(
    squares: np.ndarray, design: np.ndarray, prior: np.ndarray, site: np.ndarray, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate coefficients under a log link, and their covariance, for a design (term, row)."""
    information = design @ design.T
    beta = np.zeros(len(design))
    for _ in range(_MOST_ITERATIONS):
        relative = squares * np.exp(-(beta @ design))
        # Squared normal errors have a dispersion of 2, and real ones never less.
        # Rows of one site count as one only so far as they also share their level.
        design_effect = measure_design_effect((relative - 1) * (eta - eta.mean()), site)
        dispersion = max(relative.var(), 2.0) * design_effect
        penalty = dispersion * prior
        score = design @ (relative - 1) - penalty @ beta
        # The mean of the observed and the expected curvature never overshoots far.
        curvature = ((design * relative) @ design.T + information) / 2
        change = np.linalg.solve(curvature + penalty, score)
        beta += change
        if np.abs(change).max() < 0.01:
            break
    return beta, dispersion * np.linalg.inv(information + penalty)
