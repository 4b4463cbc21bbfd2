"""The centres within reach of each location, and their kernel weights (the k of eq. 4)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.compute.jit import force_inlined, kernel
from xcfstm.engine.compute.simd import LANES, filled, load, sqrt, store, store_where, summed
from xcfstm.engine.space.centres import CELLS_IN_REACH, CellIndex, Centres, KernelProfile

NO_CELLS = (1, 1, 0, 0)  # A box of cells (left, bottom, right, top) that equals no real one.
_USUAL_LINKS = 32  # Of a location. With a centre in every cell, about 28 are within reach.
_BLOCK = 4  # Cells each way. To weigh a few more candidates is quicker than to list them anew.
_PACKED = 8  # The candidates whose links are written at once.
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
    start = np.zeros(len(xy) + 1, np.int64)
    support = np.empty(len(xy), np.float32)
    found = np.empty(len(centres) + LANES, np.int32)
    candidates = np.zeros((3, len(found)), np.float32)
    # Room that is never written costs nothing, and NumPy's large pages are quicker to fill.
    room = len(xy) * min(len(centres), _USUAL_LINKS) + len(found)
    while True:
        links = Neighbours(start, np.empty(room, np.int32), np.empty(room, np.float32), support)
        n_done = _find_links(xy, centres.index, centres.profile, found, candidates, links)
        if n_done == len(xy):
            n_links = start[-1]
            return Neighbours(start, links.centre[:n_links], links.weight[:n_links], support)
        room = int(1.2 * room * len(xy) / n_done)


@force_inlined
def kernel_weight(dx: Any, dy: Any, gaussian: bool, floor: float) -> Any:
    """Weigh vectors of offsets, which are in bandwidths."""
    exponent = dx * dx + dy * dy
    if not gaussian:
        exponent = sqrt(exponent)
    # exp(-x) as a short series for x/16, squared four times. No cut lies beyond 8.
    x = min(exponent, 8.0) * (-1 / 16)
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    value *= value
    value *= value
    value *= value
    return max(value * value - floor, 0.0)


@force_inlined
def find_cell(coordinate: float, corner: float, side: float) -> int:
    """Return the row or column of the cell that holds a coordinate."""
    position = (coordinate - corner) / side
    return int(np.floor(min(max(position, -_FARTHEST_CELL), _FARTHEST_CELL)))


@force_inlined
def list_candidates(index: CellIndex, cells: tuple, found: np.ndarray) -> int:
    """List in `found` the centres that may reach a box of cells, and return their number."""
    row_start, column = index.row_start, index.column
    left, bottom, right, top = cells
    first_row = max(bottom - CELLS_IN_REACH, 0)
    end_row = min(top + CELLS_IN_REACH + 1, len(row_start) - 1)
    count = 0
    for row in range(first_row, end_row):
        first, end = row_start[np.uint64(row)], row_start[np.uint64(row + 1)]
        size = end - first
        while size > 1:  # A binary search without branches.
            half = size >> 1
            first += half * (column[np.uint64(first + half - 1)] < left - CELLS_IN_REACH)
            size -= half
        while first < end and column[np.uint64(first)] <= right + CELLS_IN_REACH:
            found[np.uint64(count)] = first
            count += column[np.uint64(first)] >= left - CELLS_IN_REACH
            first += 1
    return count


@kernel
def _find_links(
    xy: np.ndarray,
    index: CellIndex,
    profile: KernelProfile,
    found: np.ndarray,
    candidates: np.ndarray,
    links: Neighbours,
) -> int:
    """Fill `links` for as many locations as they have room for, and return that number.

    Locations in one block of cells share their candidates. Their numbers are kept in `found`, and
    the rows of `candidates` hold their offsets east and north of the block's corner, and their
    weights. So a location's weights do not depend on the other locations, even in their last digit.
    """
    centre_xy = index.xy
    per_metre, gaussian, floor = profile
    start, centre, weight, support = links
    n_links = 0
    cells = NO_CELLS
    count = 0
    anchor_x, anchor_y = 0.0, 0.0
    for location in range(len(xy)):
        x, y = xy[location, 0], xy[location, 1]
        column = _BLOCK * find_cell(x, index.west, _BLOCK * index.side)
        row = _BLOCK * find_cell(y, index.south, _BLOCK * index.side)
        block = (column, row, column + _BLOCK - 1, row + _BLOCK - 1)
        if block != cells:
            cells = block
            anchor_x, anchor_y = index.west + column * index.side, index.south + row * index.side
            count = list_candidates(index, cells, found)
            for j in range(count):  # Offsets from a near anchor are precise in single floats.
                other = np.uint64(found[j])
                candidates[0, j] = (centre_xy[other, 0] - anchor_x) * per_metre
                candidates[1, j] = (centre_xy[other, 1] - anchor_y) * per_metre
            # Spare lanes must weigh nothing.
            store(candidates, (0, count), filled(np.float32(1e9), LANES))
        if n_links + count + _PACKED > len(centre):
            return location

        total = filled(np.float32(0), LANES)
        for j in range(0, count, LANES):
            dx = load(candidates, (0, j), LANES) - (x - anchor_x) * per_metre
            dy = load(candidates, (1, j), LANES) - (y - anchor_y) * per_metre
            k = kernel_weight(dx, dy, gaussian, floor)
            store(candidates, (2, j), k)
            total += k
        support[location] = summed(total)

        for j in range(0, count, _PACKED):
            weights = load(candidates, (2, j), _PACKED)
            store_where(centre, n_links, load(found, j, _PACKED), weights)
            n_links += store_where(weight, n_links, weights, weights)
        start[location + 1] = n_links
    return len(xy)
