"""The nearest points to many locations, where each search starts from the answer to the last.

A k-d tree starts each search afresh, which takes several times as long for the cells of a map.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.jit import force_inlined, kernel
from xcfstm.engine.compute.runs import z_order
from xcfstm.engine.compute.simd import load, store

_BRANCHES = 8


class BoxTree(NamedTuple):
    """Boxes around stretches of points. It is quickest if consecutive points lie together."""

    xy: np.ndarray  # (point, 2)
    # From the top down, each level is (box, 4, branch): the west, south, east and north of the
    # boxes within each box. Those of the last level are the points, and spare ones are NaN.
    boxes: np.ndarray
    level_start: np.ndarray

    @classmethod
    def of(cls, xy: np.ndarray) -> BoxTree:
        levels: list[np.ndarray] = []
        boxes = np.hstack([xy, xy])
        while not levels or len(boxes) > 1:
            boxes = np.pad(boxes, [(0, -len(boxes) % _BRANCHES), (0, 0)], constant_values=np.nan)
            level = boxes.reshape(-1, _BRANCHES, 4).swapaxes(1, 2)
            levels.insert(0, level)
            boxes = np.hstack([np.nanmin(level[:, :2], axis=2), np.nanmax(level[:, 2:], axis=2)])
        level_start = np.cumsum([0] + [len(level) for level in levels[:-1]])
        return cls(xy, np.ascontiguousarray(np.concatenate(levels)), level_start)

    def find_nearest(self, xy: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances and numbers of `count` points, which must exist, by location.

        They are sorted by distance and then by number, so no location's depend on the others.
        """
        square = np.full((len(xy), count), np.inf)
        number = np.tile(np.arange(count), (len(xy), 1))
        room = len(self.xy) + _BRANCHES
        scratch = np.empty(room), *np.empty((3, room), np.uint32)
        _fill_nearest(self, xy, z_order(xy), scratch, square, number)
        return np.sqrt(square, out=square), number


@force_inlined
def _list_within(tree: BoxTree, x: float, y: float, bound: float, scratch: tuple) -> int:
    """List the points whose squared distance is under `bound`, in order, and count them."""
    squares, found, parents, _ = scratch
    boxes = tree.boxes
    found[0], n_found = 0, 1
    for start in tree.level_start:
        n_parents, n_found = n_found, 0
        for j in range(n_parents):
            parents[j] = found[j]
        for j in range(n_parents):
            box, first = start + parents[j], n_found
            west, south = load(boxes, (box, 0), _BRANCHES), load(boxes, (box, 1), _BRANCHES)
            east, north = load(boxes, (box, 2), _BRANCHES), load(boxes, (box, 3), _BRANCHES)
            dx, dy = max(0.0, max(west - x, x - east)), max(0.0, max(south - y, y - north))
            store(squares, first, dx * dx + dy * dy)
            for branch in range(_BRANCHES):  # One that is too far is overwritten by the next.
                at, square = np.uint64(n_found), squares[np.uint64(first + branch)]
                found[at], squares[at] = parents[j] * _BRANCHES + branch, square
                n_found += square < bound
    return n_found


@force_inlined
def _sort_roughly(
    squares: np.ndarray, n: int, bound: float, tally: np.ndarray, order: np.ndarray
) -> None:
    """Order `n` numbers under `bound` by which of as many equal bins each falls in."""
    scale = (n - 1) / bound
    for j in range(n + 1):
        tally[j] = 0
    for j in range(n):
        tally[np.uint64(np.int64(squares[j] * scale) + 1)] += 1
    for j in range(n):
        tally[j + 1] += tally[j]
    for j in range(n):
        own = np.uint64(np.int64(squares[j] * scale))
        order[tally[own]] = j
        tally[own] += 1


@kernel
def _fill_nearest(
    tree: BoxTree,
    xy: np.ndarray,
    path: np.ndarray,
    scratch: tuple,
    square: np.ndarray,
    number: np.ndarray,
) -> None:
    squares, found, order, tally = scratch
    count, last = number.shape[1], path[0]
    for location in path:
        x, y = xy[location, 0], xy[location, 1]
        # The last location's points are enough, so none farther than all of them is needed.
        bound = 0.0
        for rank in range(count):
            point = np.uint64(number[last, rank])
            bound = max(bound, (tree.xy[point, 0] - x) ** 2 + (tree.xy[point, 1] - y) ** 2)
        bound += 1e-9 * (bound + 1)
        n_found = _list_within(tree, x, y, bound, scratch)
        _sort_roughly(squares, n_found, bound, tally, order)
        best, best_number = square[location], number[location]
        for j in range(n_found):  # An insertion sort, which has little left to do.
            own = squares[order[j]]
            if own < best[count - 1]:
                rank = min(j, count - 1)
                while rank and own < best[np.uint64(rank - 1)]:
                    to, of = np.uint64(rank), np.uint64(rank - 1)
                    best[to], best_number[to] = best[of], best_number[of]
                    rank -= 1
                best[np.uint64(rank)], best_number[np.uint64(rank)] = own, found[order[j]]
        last = location
