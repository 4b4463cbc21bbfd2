"""The random fields that stand in for the truth, and their values at any location and step.

The field is a sum of independent parts. Each is white noise on a lattice in space and time,
spread between the nodes so that its variance is the same everywhere. A node's value comes from a
hash of its position, so no lattice is ever stored, and any chunk of a map can make its own values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from xcfstm.engine.compute.hashing import (
    GOLDEN,
    ROOT_3,
    ROOT_5,
    derive_key,
    normal_pool,
    pick_normals,
    scramble,
    to_uniform,
)
from xcfstm.engine.compute.jit import allocating, inlined, kernel
from xcfstm.engine.compute.simd import LANES, filled, load, store
from xcfstm.engine.evaluation.slots import Slots

OWN = 0.0  # The side of a part that each location has to itself.
LASTING = 0  # The period of a part that never changes.

_PHASES = 1024  # Positions between two nodes in time that are told apart.
_FARTHEST_NODE = 1e15


@dataclass(frozen=True)
class Prior:
    """The parts of a field, with those of one side next to each other.

    Attributes
    ----------
    side : ndarray, shape (part,)
        Metres between the nodes of its lattice, or `OWN`.
    period : ndarray, shape (part,)
        Steps between the nodes, or `LASTING`. With 1, every step is independent.
    variance : ndarray, shape (part,)
    label : ndarray, shape (part,)
        A number that keys its random values, and that stays with it when others are left out.
    origin : ndarray, shape (2,)
        The location from which nodes are counted.
    """

    side: np.ndarray
    period: np.ndarray
    variance: np.ndarray
    label: np.ndarray
    origin: np.ndarray

    def select(self, chosen: np.ndarray) -> Prior:
        """Keep the parts that a mask chooses. They take the values that they had in the whole."""
        return replace(
            self,
            side=self.side[chosen],
            period=self.period[chosen],
            variance=self.variance[chosen],
            label=self.label[chosen],
        )

    def with_part(self, side: float, period: int, variance: float) -> Prior:
        """Add one more part, which is independent of the others."""
        return replace(
            self,
            side=np.append(self.side, side),
            period=np.append(self.period, period),
            variance=np.append(self.variance, variance),
            label=np.append(self.label, self.label.max(initial=0) + 1),
        )

    def covariance_by_part(self, distance: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Give the covariance at some pairs of distance and lag, by (pair, part)."""
        in_space = correlate_in_space(distance[:, None], self.side)
        return self.variance * in_space * correlate_in_time(lag[:, None], self.period)

    def sample(self, slots: Slots, key: np.ndarray) -> np.ndarray:
        """Give `LANES` independent fields at some slots, by (slot, lane).

        The lattices are shifted by amounts that depend on the key, so that over many keys no
        location is special.
        """
        values = np.zeros((len(slots), LANES), np.float32)
        if not len(self.side):
            return values
        keys = derive_key(key, self.label)
        shift = to_uniform(derive_key(key, [-1, -2]))
        phase = np.where(self.period > 1, to_uniform(scramble(keys)), 0.0)
        has_own_part = bool(np.any(self.side == OWN))
        _add_parts(
            slots.xy - self.origin,
            slots.location_keys() if has_own_part else keys,
            slots.start,
            slots.step,
            self.side,
            self.period,
            np.sqrt(self.variance).astype(np.float32),
            keys,
            shift,
            phase,
            _weights_in_time(),
            normal_pool(),
            values,
        )
        return values


def correlate_in_space(distance: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Give the correlation of a part, averaged over directions and shifts of its lattice."""
    in_sides = distance / np.where(side == OWN, 1.0, side)
    return np.where(side == OWN, distance == 0, np.exp(-_spatial_decay(in_sides)))


def _spatial_decay(in_sides: np.ndarray) -> np.ndarray:
    """Minus the log correlation. A cubic B-spline spreads noise nearly as a Gaussian does."""
    squared = np.minimum(in_sides, 10.0) ** 2
    return 0.694 * squared + 0.0125 * squared**2


def correlate_in_time(lag: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Give the correlation of a part at whole lags, averaged over shifts of its lattice."""
    apart = np.minimum(np.abs(lag) / np.maximum(period, 1), 2.0)
    angle = np.pi / 2 * apart
    # This is the overlap of two arches of a cosine, each of which is two periods wide.
    overlap = (1 - apart / 2) * np.cos(angle) + np.sin(angle) / np.pi
    return np.select([period == LASTING, period == 1], [1.0, lag == 0], overlap)


@cache
def _weights_in_time() -> np.ndarray:
    """The weights of the nodes before and after a time. Their squares sum to 1."""
    angle = np.pi / 2 * np.arange(_PHASES + 1) / _PHASES
    return np.column_stack([np.cos(angle), np.sin(angle)]).astype(np.float32)


@kernel
def _weigh_nodes(position: float, weights: np.ndarray) -> int:
    """Fill in the cubic B-spline's weights of four nodes in a row, and give the first node."""
    position = min(max(position, -_FARTHEST_NODE), _FARTHEST_NODE)
    node = np.floor(position)
    after = position - node
    before = 1 - after
    first, last = before**3, after**3
    second = 4 - 6 * after**2 + 3 * last
    third = 4 - 6 * before**2 + 3 * first
    scale = 1 / np.sqrt(first**2 + second**2 + third**2 + last**2)
    weights[0], weights[1] = first * scale, second * scale
    weights[2], weights[3] = third * scale, last * scale
    return int(node)


@inlined
def _spread_nodes(pool: np.ndarray, key: Any, weights: np.ndarray, is_own: bool) -> Any:
    """Sum the 4 × 4 nodes around a location. `key` is that of the first."""
    total = filled(np.float32(0), LANES)
    if is_own:
        total += pick_normals(pool, scramble(key))
    else:
        for row in range(4):
            along = filled(np.float32(0), LANES)
            for column in range(4):
                node = key + np.uint64(row) * ROOT_5 + np.uint64(column) * GOLDEN
                along += weights[0, column] * pick_normals(pool, node)
            total += weights[1, row] * along
    return total


@allocating
def _add_parts(
    xy: np.ndarray,
    location_keys: np.ndarray,
    start: np.ndarray,
    step: np.ndarray,
    side: np.ndarray,
    period: np.ndarray,
    sd: np.ndarray,
    keys: np.ndarray,
    shift: np.ndarray,
    phase: np.ndarray,
    in_time: np.ndarray,
    pool: np.ndarray,
    values: np.ndarray,
) -> None:
    weights = np.zeros((2, 4), np.float32)
    across, along = weights[0], weights[1]
    for location in range(len(xy)):
        corner = np.uint64(0)
        for part in range(len(side)):
            is_own = side[part] == OWN
            if is_own:
                corner = location_keys[location]
            elif part == 0 or side[part] != side[part - 1]:
                column = _weigh_nodes(xy[location, 0] / side[part] + shift[0], across)
                row = _weigh_nodes(xy[location, 1] / side[part] + shift[1], along)
                corner = np.uint64(column) * GOLDEN + np.uint64(row) * ROOT_5
            rate = 0.0 if period[part] == LASTING else 1 / period[part]
            is_smooth = period[part] > 1
            earlier = later = filled(np.float32(0), LANES)
            held = 0  # The node in time that `earlier` belongs to.
            for slot in range(start[location], start[location + 1]):
                position = step[slot] * rate + phase[part]
                node = int(np.floor(position))
                is_first = slot == start[location]
                if is_first or node != held:
                    key = corner + keys[part] + np.uint64(node) * ROOT_3
                    if is_smooth and not is_first and node == held + 1:
                        earlier = later
                    else:
                        earlier = sd[part] * _spread_nodes(pool, key, weights, is_own)
                    if is_smooth:
                        later = sd[part] * _spread_nodes(pool, key + ROOT_3, weights, is_own)
                    held = node
                between = np.uint64((position - node) * _PHASES)
                value = in_time[between, 0] * earlier + in_time[between, 1] * later
                store(values, (slot,), load(values, (slot,), LANES) + value)
