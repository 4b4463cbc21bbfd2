"""Sums between rows, centres and coefficients, for `LANES` simulations at once.

Arrays of values end in an axis of lanes. No lane ever meets another, and every sum runs in a
fixed order, so a simulation is the same whichever others it is computed with.
"""

from __future__ import annotations

import numpy as np

from xcfstm.engine.compute.jit import allocating, kernel
from xcfstm.engine.compute.simd import LANES, filled, load, store

_BLOCK = 512  # Rows that are summed in single floats, before the total takes them in double.


@kernel
def gather_at_centres(
    start: np.ndarray,
    knot: np.ndarray,
    link_start: np.ndarray,
    centre: np.ndarray,
    link_weight: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each slot's weighted values to the `totals` (centre, knot, lane) of its centres."""
    for location in range(len(start) - 1):
        first, last = np.uint64(link_start[location]), np.uint64(link_start[location + 1])
        for slot in range(start[location], start[location + 1]):
            value = weight[slot] * load(values, (slot,), LANES)
            at = knot[slot]
            for j in range(first, last):
                total = load(totals, (centre[j], at), LANES) + link_weight[j] * value
                store(totals, (centre[j], at), total)


@kernel
def gather_weights(
    start: np.ndarray,
    knot: np.ndarray,
    link_start: np.ndarray,
    centre: np.ndarray,
    link_weight: np.ndarray,
    weight: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each slot's weight to the `totals` (centre, knot) of its centres."""
    for location in range(len(start) - 1):
        first, last = np.uint64(link_start[location]), np.uint64(link_start[location + 1])
        for slot in range(start[location], start[location + 1]):
            at, own = np.uint64(knot[slot]), weight[slot]
            for j in range(first, last):
                totals[np.uint32(centre[j]), at] += link_weight[j] * own


@kernel
def subtract_blend(
    start: np.ndarray,
    knot: np.ndarray,
    link_start: np.ndarray,
    centre: np.ndarray,
    link_weight: np.ndarray,
    factor: np.ndarray,
    states: np.ndarray,
    values: np.ndarray,
) -> None:
    """Take from each slot its location's `factor` times the weighted sum of its centres' states."""
    one = np.uint64(1)
    for location in range(len(start) - 1):
        first, last = np.uint64(link_start[location]), np.uint64(link_start[location + 1])
        for slot in range(start[location], start[location + 1]):
            # With two sums, an addition need not wait for the one before it.
            even = odd = filled(np.float32(0), LANES)
            at, j = knot[slot], first
            while j + one < last:
                even += link_weight[j] * load(states, (centre[j], at), LANES)
                odd += link_weight[j + one] * load(states, (centre[j + one], at), LANES)
                j += one + one
            if j < last:
                even += link_weight[j] * load(states, (centre[j], at), LANES)
            store(values, (slot,), load(values, (slot,), LANES) - factor[location] * (even + odd))


@allocating
def sum_by_term(design: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give X'W times the values, by (term, lane), for a design by (term, slot)."""
    sums, part = np.zeros((len(design), LANES)), np.empty(LANES, np.float32)
    for first in range(0, len(weight), _BLOCK):
        for term in range(len(design)):
            total = filled(np.float32(0), LANES)
            for slot in range(np.uint64(first), np.uint64(min(first + _BLOCK, len(weight)))):
                total += (design[term, slot] * weight[slot]) * load(values, (slot,), LANES)
            store(part, 0, total)
            for lane in range(LANES):
                sums[term, lane] += part[lane]
    return sums


@kernel
def subtract_terms(design: np.ndarray, coefficients: np.ndarray, values: np.ndarray) -> None:
    """Take the design (term, slot) times some coefficients (term, lane) from the values."""
    for slot in range(np.uint64(len(values))):
        total = load(values, (slot,), LANES)
        for term in range(np.uint64(len(design))):
            total -= design[term, slot] * load(coefficients, (term,), LANES)
        store(values, (slot,), total)
