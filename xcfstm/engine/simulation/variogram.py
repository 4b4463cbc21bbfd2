"""Finds the variances of the prior's parts from how much pairs of rows differ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xcfstm.engine.compute.hashing import derive_key, to_uniform
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.simulation.prior import LASTING, OWN, Prior

_PAIRS = 300_000
_COARSEST_SIDE = 0.25  # As a share of the sites' diagonal.
_FINEST_SIDE = 0.5  # In spacings of the sites.
_PERIOD_RATIO = 3
_BINS_PER_DOUBLING = 2
_FULL_BIN = 3000  # More pairs than this share so many rows that they add little.
_ROUNDS = 4
_FEWEST_REPEATS = 30  # Pairs of rows at one site that are needed to tell its own part from noise.


class Variogram(NamedTuple):
    """Means over the pairs of rows in each bin of distance and lag."""

    distance: np.ndarray
    lag: np.ndarray
    semivariance: np.ndarray  # Half the squared difference.
    noise: np.ndarray  # What noise of the stated variances would add to it.
    n_pairs: np.ndarray


def fit_prior(
    slots: Slots, values: np.ndarray, noise: np.ndarray, diagonal: float, spacing: float
) -> tuple[Prior, float]:
    """Find the prior whose variogram is nearest to that of some rows.

    Parameters
    ----------
    slots : Slots
        The rows, sorted by step within each location, and with locations along a curve that
        keeps near ones together.
    values : ndarray, shape (slot,)
        The field plus noise.
    noise : ndarray, shape (slot,)
        The variance of each row's noise, up to a factor.
    diagonal, spacing : float
        The extent of the sites and the usual distance between neighbours, in metres.

    Returns
    -------
    prior : Prior
        With only those parts whose variance is above zero.
    noise_factor : float
    """
    variogram = measure_variogram(slots, values, noise, spacing)
    has_repeats = variogram.n_pairs[variogram.distance == 0].sum() >= _FEWEST_REPEATS
    parts = _list_parts(slots, diagonal, spacing, has_repeats)
    shapes = 1 - parts.covariance_by_part(variogram.distance, variogram.lag)
    shapes = np.column_stack([shapes, variogram.noise])
    trust = np.sqrt(np.minimum(variogram.n_pairs, _FULL_BIN))
    unit = max(float(np.average(variogram.semivariance, weights=variogram.n_pairs)), 1e-30)
    observed = variogram.semivariance / unit
    # A bin's error is in proportion to its true value. The observed one will not do for that: a
    # small bin that happens to be near zero would decide everything.
    expected = np.ones(len(observed))
    for _ in range(_ROUNDS):
        weight = trust / expected
        variance = nnls(shapes * weight[:, None], observed * weight, maxiter=100 * len(shapes.T))[0]
        expected = np.maximum(shapes @ variance, 1e-2 * expected)
    variance *= unit
    prior = Prior(parts.side, parts.period, variance[:-1], parts.label, parts.origin)
    return prior.select(prior.variance > 0), float(variance[-1])


def list_periods(span: int) -> np.ndarray:
    """Give the changing parts' periods, for data whose last step is `span` after the first."""
    periods = [1] if span else []
    period = 2
    while period <= 2 * span and span > 1:
        periods.append(period)
        period *= _PERIOD_RATIO
    return np.array(periods, np.int64)


def _list_parts(slots: Slots, diagonal: float, spacing: float, has_repeats: bool) -> Prior:
    """Every part that the prior may have, with a variance of 1."""
    coarsest = _COARSEST_SIDE * diagonal
    n_sides = 1 + max(int(np.log2(coarsest / (_FINEST_SIDE * spacing)) + 0.5), 0)
    sides = coarsest / 2.0 ** np.arange(n_sides)
    periods = np.append(LASTING, list_periods(int(np.ptp(slots.step))))
    parts = [(side, period) for side in sides for period in periods]
    if has_repeats:  # What a site has to itself for one step alone is noise.
        parts += [(OWN, period) for period in periods if period != 1]
    side, period = np.transpose(parts)
    label = np.arange(len(parts))
    return Prior(side, period.astype(np.int64), np.ones(len(parts)), label, slots.xy.min(axis=0))


def measure_variogram(
    slots: Slots, values: np.ndarray, noise: np.ndarray, spacing: float
) -> Variogram:
    """Bin a sample of pairs by the logarithms of their distance and their lag."""
    location = slots.location
    first, second = _choose_pairs(location, slots.step)
    east, north = (axis[location[first]] - axis[location[second]] for axis in slots.xy.T)
    distance = np.sqrt(east**2 + north**2)
    lag = np.abs(slots.step[first] - slots.step[second])

    # The odd shift keeps the distances of a regular network off the edges of the bins.
    doublings = np.log2(np.maximum(distance / spacing, 1 / 8)) + 3 + 1 / np.pi
    distance_bin = np.where(distance > 0, 1 + _BINS_PER_DOUBLING * doublings, 0).astype(np.int64)
    lag_bin = np.where(lag > 0, 1.5 + 1.5 * np.log2(np.maximum(lag, 1)), 0).astype(np.int64)
    bins = distance_bin * (lag_bin.max() + 1) + lag_bin

    # Pairs of noisy rows say less. The noise of a typical pair stands for what all pairs share.
    pair_noise = (noise[first] + noise[second]) / 2
    weight = 1 / (pair_noise + np.median(pair_noise[:: len(first) // 1000 + 1])) ** 2
    n_pairs = np.bincount(bins)
    used = n_pairs > 0
    total = np.bincount(bins, weight)[used]

    def average(of_pairs: np.ndarray) -> np.ndarray:
        return np.bincount(bins, weight * of_pairs)[used] / total

    return Variogram(
        distance=average(distance),
        lag=average(lag),
        semivariance=average((values[first] - values[second]) ** 2 / 2),
        noise=average(pair_noise),
        n_pairs=n_pairs[used],
    )


def _choose_pairs(location: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose distinct pairs of rows, with every order of distance and of lag about as likely.

    Rows that are few apart in their own order are near in space, at any lag. To meet the short
    lags as well where sites come and go, as many pairs are chosen from the rows in order of time.
    """
    n_rows, n_each = len(step), min(_PAIRS // 2, 50 * len(step))
    chance = to_uniform(derive_key(np.arange(5)[:, None], np.arange(n_each)))
    anchor = np.arange(n_each) * n_rows // n_each

    def offset(longest: np.ndarray | float, share: np.ndarray) -> np.ndarray:
        return np.exp(share**1.5 * np.log(longest + 1.0)).astype(np.int64)

    in_space = anchor, anchor + offset(n_rows, chance[0])

    occupied = np.unique(step, return_inverse=True)[1]
    n_steps, n_locations = occupied.max() + 1, location[-1] + 1
    order = np.argsort(occupied, kind="stable")
    key = (occupied * n_locations + location)[order]
    lag = np.where(chance[1] < 0.4, 0, offset(n_steps - 1, chance[2]))
    beside = np.searchsorted(key, key[anchor] + lag * n_locations)
    apart = offset(n_rows / n_steps, chance[3]) - (lag > 0)
    partner = beside + np.where(chance[4] < 0.5, apart, -apart)
    inside = (beside < n_rows) & (partner >= 0) & (partner < n_rows)
    in_time = order[anchor[inside]], order[partner[inside]]

    first, second = (np.concatenate(ends) for ends in zip(in_space, in_time, strict=True))
    valid = (second < n_rows) & (first != second)
    pairs = np.sort((np.minimum(first, second) * n_rows + np.maximum(first, second))[valid])
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], n_rows)
