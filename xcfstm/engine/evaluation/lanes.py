"""Evaluates replayed terms at some slots, for `LANES` simulations at once.

Arrays of values end in an axis of lanes. No lane ever meets another, and every sum runs in a
fixed order, so a simulation is the same whichever others it is computed with.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcfstm.engine.compute.jit import kernel
from xcfstm.engine.compute.simd import LANES, filled, load, store
from xcfstm.engine.evaluation.field import Layer
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.space.neighbours import Neighbours, find_neighbours


@dataclass(frozen=True)
class SlotRows:
    """Slots with their covariates."""

    slots: Slots
    occupied: np.ndarray  # For each, the index of the nearest occupied step.
    design: np.ndarray  # (slot, column) The user's, and then any groups' levels.
    basis: np.ndarray  # That times this is the engine's.

    @cached_property
    def engine_design(self) -> np.ndarray:
        """The engine's design, by (column, slot)."""
        design = self.design[:, : len(self.basis)]
        return (self.basis.T @ design.T).astype(np.float32, order="C")


class ScaleLinks:
    """How some slots are tied to the centres of one scale. `knot` has an entry for each slot."""

    def __init__(self, layer: Layer, slots: Slots, knot: np.ndarray) -> None:
        if layer.centres is None:
            is_site = (slots.site >= 0).astype(np.float32)
            self.neighbours = Neighbours.own(slots.site.clip(0))._replace(weight=is_site)
        else:
            self.neighbours = find_neighbours(slots.xy, layer.centres)
        gain, fade = np.float32(layer.mix.gain), np.float32(layer.mix.fade)
        factor = gain / (self.neighbours.support + fade)
        self._arrays = (slots.start, knot, *self.neighbours[:3], factor)

    def subtract(self, states: np.ndarray, values: np.ndarray) -> None:
        """Take the blend of some states (centre, knot, lane) from the values (slot, lane)."""
        _subtract_blend(*self._arrays, states, values)


@kernel
def _subtract_blend(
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


@kernel
def subtract_terms(design: np.ndarray, coefficients: np.ndarray, values: np.ndarray) -> None:
    """Take the design (term, slot) times some coefficients (term, lane) from the values."""
    for slot in range(np.uint64(len(values))):
        total = load(values, (slot,), LANES)
        for term in range(np.uint64(len(design))):
            total -= design[term, slot] * load(coefficients, (term,), LANES)
        store(values, (slot,), total)
