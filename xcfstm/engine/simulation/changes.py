"""Simulates the change between the occupied steps and an empty one."""

from __future__ import annotations

import numpy as np

from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.simulation.prior import LASTING, OWN, Prior, correlate_in_time
from xcfstm.engine.simulation.variogram import list_periods

_LONGEST_WALK = 500  # Steps. Farther apart, the changes of a series are independent.


def simulate_change(
    prior: Prior, slots: Slots, occupied: np.ndarray, key: np.ndarray
) -> np.ndarray:
    """Give how a field at empty steps departs from the occupied steps around them.

    That is the field less the straight line between the occupied steps on either side, or less
    the nearest beyond their ends. It is scaled to a variance of 1, and is by (slot, lane).
    """
    steps, which = np.unique(slots.step, return_inverse=True)
    position = np.searchsorted(occupied, steps)
    before, after = occupied[(position - 1).clip(0)], occupied[position.clip(0, len(occupied) - 1)]
    share = np.where(after > before, (steps - before) / np.maximum(after - before, 1), 0.0)
    times = np.array([steps, before, after])
    weights = np.array([np.ones(len(steps)), share - 1, -share])

    changing = prior.select(prior.period != LASTING)
    lags = times[:, None] - times
    covariance = correlate_in_time(lags[..., None], changing.period) @ changing.variance
    weights /= np.sqrt(np.einsum("it,ijt,jt->t", weights, covariance, weights))
    change = np.zeros((len(slots), LANES), np.float32)
    for time, weight in zip(times, weights.astype(np.float32), strict=True):
        if weight.any():
            change += weight[which, None] * changing.sample(slots.at(time[which]), key)
    return change


def simulate_common_change(step: np.ndarray, occupied: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Do as `simulate_change` for a series that all locations share, and that walks at random."""
    period = list_periods(_LONGEST_WALK)
    walk = Prior(
        side=np.full(len(period), OWN),
        period=period,
        variance=np.where(period == 1, 0.25, period),
        label=np.arange(len(period)),
        origin=np.zeros(2),
    )
    steps, which = np.unique(step, return_inverse=True)
    return simulate_change(walk, Slots.of_cells(np.zeros((1, 2)), steps), occupied, key)[which]
