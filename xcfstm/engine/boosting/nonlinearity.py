"""Measures how far held-out residuals still depend on each covariate, which trees could mend."""

from __future__ import annotations

import numpy as np

_MOST_ROWS = 5000
# Bins end at these quantiles. They narrow in the tails, where a straight line fails most often.
_EDGES = np.array([1, 2, 4, 16, 32, 48, 64, 80, 96, 112, 124, 126, 127]) / 128
_BINS = len(_EDGES) + 1
_ALLOWED_VARIANCES = 3.0  # Chance gives a bin's mean residual a square of one variance, on average.


def measure_nonlinearity(
    design: np.ndarray, residual: np.ndarray, weight: np.ndarray, site: np.ndarray
) -> np.ndarray:
    """Return, by term, the share of the squared residuals that its bins explain beyond chance.

    `design` is (row, term), and the others are (row,). Rows of one site count as one case.
    """
    some = slice(None, None, len(site) // _MOST_ROWS + 1)
    weight = weight[some]
    residual = residual[some] - np.average(residual[some], weights=weight)
    total = max(np.sum(weight * residual**2), np.finfo(float).tiny)
    sites, site = np.unique(site[some], return_inverse=True)
    shares = np.zeros(design.shape[1])
    for term, column in enumerate(design[some].T):
        group = _find_bins(column)
        cell, size = site * _BINS + group, len(sites) * _BINS
        sums = np.bincount(cell, weight * residual, size).reshape(-1, _BINS)
        weights = np.bincount(group, weight, _BINS) + np.finfo(float).tiny
        excess = sums.sum(axis=0) ** 2 - _ALLOWED_VARIANCES * np.sum(sums**2, axis=0)
        shares[term] = max(np.sum(excess / weights) / total, 0)
    return shares


def _find_bins(column: np.ndarray) -> np.ndarray:
    """Number each value's bin. Values that differ only by rounding share one."""
    ordered = np.sort(column)
    edges = ordered[(_EDGES * len(column)).astype(int)]
    return np.searchsorted(edges + 1e-5 * np.abs(ordered[[0, -1]]).max(), column)
