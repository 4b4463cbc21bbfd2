"""The centres within reach of each location, and their kernel weights (the k of eq. 4)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.compute.jit import inlined, kernel
from xcfstm.engine.compute.simd import LANES, filled, load, maximum, minimum, sqrt, store, summed
from xcfstm.engine.space.centres import CELLS_IN_REACH, CellIndex, Centres, KernelProfile

NO_CELLS = (1, 1, 0, 0)  # A box of cells (left, bottom, right, top) that equals no real one.
_OUT_OF_ROOM = -1
_SIZING_SAMPLE = 100  # Locations whose neighbours are counted, to guess the room for all.
_FARTHEST_CELL = 1e15  # Keeps the cell of an absurd coordinate within an integer.


class Neighbours(NamedTuple):
    """A sparse matrix of kernel weights, locations by centres, in compressed rows."""

    start: np.ndarray  # (location + 1,) Each location's first link, then the number of links.
    centre: np.ndarray  # (link,)
    weight: np.ndarray  # (link,)
    support: np.ndarray  # (location,) The total weight of its links.

    @classmethod
    def own(cls, centre: np.ndarray) -> Neighbours:
        """Link each location to the one centre given for it, with a weight of 1."""
        ones = np.ones(len(centre), np.float32)
        start = np.arange(len(centre) + 1)
        return cls(start=start, centre=centre.astype(np.int32), weight=ones, support=ones)


def find_neighbours(xy: np.ndarray, centres: Centres) -> Neighbours:
    """Link locations (n, 2) to centres. It is quickest when consecutive ones lie close together."""
    # Room that is never written costs nothing, and NumPy's large pages are quicker to fill.
    room = int(1.2 * len(xy) * _count_mean_candidates(xy, centres.index)) + len(centres)
    while True:
        centre = np.empty(room, np.int32)
        weight = np.empty(room, np.float32)
        start, support = _find_links(xy, centres.index, centres.profile, centre, weight)
        n_links = start[-1]
        if n_links != _OUT_OF_ROOM:
            return Neighbours(start, centre[:n_links], weight[:n_links], support)
        room *= 2


@inlined
def kernel_weight(dx: Any, dy: Any, gaussian: bool, floor: float) -> Any:
    """Weigh vectors of offsets, which are in bandwidths."""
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
def find_cell(coordinate: float, corner: float, side: float) -> int:
    """Return the row or column of the cell that holds a coordinate."""
    position = (coordinate - corner) / side
    return int(np.floor(min(max(position, -_FARTHEST_CELL), _FARTHEST_CELL)))


@inlined
def list_candidates(index: CellIndex, cells: tuple, found: np.ndarray) -> int:
    """List in `found` the centres that may reach a box of cells, and return their number."""
    row_start, column = index.row_start, index.column
    left, bottom, right, top = cells
    first_row = max(bottom - CELLS_IN_REACH, 0)
    end_row = min(top + CELLS_IN_REACH + 1, len(row_start) - 1)
    count = 0
    for row in range(first_row, end_row):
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
def _count_mean_candidates(xy: np.ndarray, index: CellIndex) -> float:
    found = np.empty(len(index.xy) + 1, np.int32)
    total = 0
    n_sampled = 0
    for location in range(0, len(xy), len(xy) // _SIZING_SAMPLE + 1):
        column = find_cell(xy[location, 0], index.west, index.side)
        row = find_cell(xy[location, 1], index.south, index.side)
        total += list_candidates(index, (column, row, column, row), found)
        n_sampled += 1
    return total / max(n_sampled, 1)


@kernel
def _find_links(
    xy: np.ndarray, index: CellIndex, profile: KernelProfile, centre: np.ndarray, weight: np.ndarray
) -> tuple:
    """Fill `centre` and `weight`, and return the other two members of `Neighbours`."""
    centre_xy = index.xy
    per_metre, gaussian, floor = profile
    start = np.empty(len(xy) + 1, np.int64)
    support = np.empty(len(xy), np.float32)
    n_links = 0

    # Locations in one cell share their candidates, whose offsets are kept from the first of them.
    room = len(centre_xy) + LANES
    found = np.empty(room, np.int32)
    east = np.zeros(room, np.float32)
    north = np.zeros(room, np.float32)
    candidate_weight = np.empty(room, np.float32)
    cells = NO_CELLS
    count = 0
    anchor_x, anchor_y = 0.0, 0.0

    for location in range(len(xy)):
        x, y = xy[location, 0], xy[location, 1]
        column = find_cell(x, index.west, index.side)
        row = find_cell(y, index.south, index.side)
        if cells != (column, row, column, row):
            cells = (column, row, column, row)
            anchor_x, anchor_y = x, y
            count = list_candidates(index, cells, found)
            for j in range(count):  # Offsets from a near anchor are precise in single floats.
                east[j] = (centre_xy[found[j], 0] - x) * per_metre
                north[j] = (centre_xy[found[j], 1] - y) * per_metre
            store(east, count, filled(np.float32(1e9), LANES))  # Spare lanes must weigh nothing.
        total = filled(np.float32(0), LANES)
        for j in range(0, count, LANES):
            dx = load(east, j, LANES) - (x - anchor_x) * per_metre
            dy = load(north, j, LANES) - (y - anchor_y) * per_metre
            k = kernel_weight(dx, dy, gaussian, floor)
            store(candidate_weight, j, k)
            total += k
        if n_links + count > len(centre):
            n_links = _OUT_OF_ROOM
            break
        start[location] = n_links
        support[location] = summed(total)
        for j in range(count):  # A link without weight is overwritten by the next.
            at = np.uint64(n_links)
            centre[at] = found[j]
            weight[at] = candidate_weight[j]
            n_links += candidate_weight[j] > 0
    start[len(xy)] = n_links
    return start, support
