"""The centres within reach of each place, and their kernel weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.centres import CELLS_IN_REACH, Centres
from xcfstm.engine.jit import inlined, kernel
from xcfstm.engine.simd import LANES, filled, load, maximum, minimum, sqrt, store, summed


class Neighbours(NamedTuple):
    """A sparse matrix of places by centres, stored by rows."""

    start: np.ndarray
    centre: np.ndarray
    weight: np.ndarray
    support: np.ndarray  # Each place's total weight.

    @classmethod
    def own(cls, centre: np.ndarray) -> Neighbours:
        """Each place has one centre to itself."""
        ones = np.ones(len(centre), np.float32)
        return cls(np.arange(len(centre) + 1), centre.astype(np.int32), ones, ones)


def find_neighbours(xy: np.ndarray, centres: Centres) -> Neighbours:
    """Quickest when consecutive places lie close together."""
    # Room that is never written costs nothing, and NumPy's large pages are quicker to fill.
    room = int(1.2 * len(xy) * _mean_candidates(xy, centres.index)) + len(centres)
    while True:
        centre, weight = np.empty(room, np.int32), np.empty(room, np.float32)
        start, support = _find(xy, centres.index, centres.profile, centre, weight)
        if start[-1] >= 0:
            return Neighbours(start, centre[: start[-1]], weight[: start[-1]], support)
        room *= 2


@inlined
def kernel_weight(dx: Any, dy: Any, gaussian: bool, floor: float) -> Any:
    """Weights for vectors of offsets in bandwidths."""
    exponent = dx * dx + dy * dy
    if not gaussian:
        exponent = sqrt(exponent)
    # exp(-x) as a short series for x/16, squared four times. No cut lies beyond 8.
    x = minimum(exponent, 8.0) * (-1 / 16)
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    value *= value
    value *= value
    value *= value
    return maximum(value * value - floor, 0.0)


@inlined
def cell_of(coordinate: float, corner: float, side: float) -> int:
    return int(np.floor(min(max((coordinate - corner) / side, -1e15), 1e15)))


@inlined
def centres_around(index: tuple, cells: tuple, found: np.ndarray) -> int:
    """List in `found` the centres that may reach a box of cells, and return their number."""
    _, row_start, column, _, _, _ = index
    left, bottom, right, top = cells
    count = 0
    for row in range(
        max(bottom - CELLS_IN_REACH, 0), min(top + CELLS_IN_REACH + 1, len(row_start) - 1)
    ):
        first, end = row_start[row], row_start[row + 1]
        size = end - first
        while size > 1:  # A binary search without branches.
            half = size >> 1
            first += half * (column[first + half - 1] < left - CELLS_IN_REACH)
            size -= half
        while first < end and column[first] <= right + CELLS_IN_REACH:
            found[count] = first
            count += column[first] >= left - CELLS_IN_REACH
            first += 1
    return count


@kernel
def _mean_candidates(xy: np.ndarray, index: tuple) -> float:
    centre_xy, _, _, x0, y0, side = index
    found, total, n_sampled = np.empty(len(centre_xy) + 1, np.int32), 0, 0
    for place in range(0, len(xy), len(xy) // 100 + 1):
        column, row = cell_of(xy[place, 0], x0, side), cell_of(xy[place, 1], y0, side)
        total += centres_around(index, (column, row, column, row), found)
        n_sampled += 1
    return total / max(n_sampled, 1)


@kernel
def _find(
    xy: np.ndarray, index: tuple, profile: tuple, centre: np.ndarray, weight: np.ndarray
) -> tuple:
    centre_xy, _, _, x0, y0, side = index
    per_metre, gaussian, floor = profile
    room = len(centre_xy) + LANES
    found = np.empty(room, np.int32)
    east, north = np.zeros(room, np.float32), np.zeros(room, np.float32)
    trial = np.empty(room, np.float32)
    start, support = np.empty(len(xy) + 1, np.int64), np.empty(len(xy), np.float32)
    cells, count, n_links, anchor_x, anchor_y = (1, 1, 0, 0), 0, 0, 0.0, 0.0
    for place in range(len(xy)):
        x, y = xy[place, 0], xy[place, 1]
        column, row = cell_of(x, x0, side), cell_of(y, y0, side)
        if cells != (column, row, column, row):
            cells, anchor_x, anchor_y = (column, row, column, row), x, y
            count = centres_around(index, cells, found)
            for j in range(count):  # Offsets from a near anchor are precise in single floats.
                east[j] = (centre_xy[found[j], 0] - x) * per_metre
                north[j] = (centre_xy[found[j], 1] - y) * per_metre
            store(east, count, filled(np.float32(1e9), LANES))  # Spare lanes must weigh nothing.
        total = filled(np.float32(0), LANES)
        for j in range(0, count, LANES):
            dx = load(east, j, LANES) - (x - anchor_x) * per_metre
            dy = load(north, j, LANES) - (y - anchor_y) * per_metre
            k = kernel_weight(dx, dy, gaussian, floor)
            store(trial, j, k)
            total += k
        if n_links + count > len(centre):
            n_links = -1  # Out of room.
            break
        start[place], support[place] = n_links, summed(total)
        for j in range(count):
            at = np.uint64(n_links)
            centre[at], weight[at] = found[j], trial[j]
            n_links += trial[j] > 0
    start[len(xy)] = n_links
    return start, support
