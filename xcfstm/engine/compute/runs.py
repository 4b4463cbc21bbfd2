"""Rows laid out as runs: one place over consecutive steps.

A panel is a few long runs, so the kernels move whole vectors of steps. Rows with a place of
their own are runs of one. Short gaps are bridged by idle slots.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcfstm.engine.jit import kernel

_LONGEST_GAP = 3


class Runs(NamedTuple):
    start: np.ndarray  # First slot of each run, then the number of slots.
    place: np.ndarray
    knot: np.ndarray  # Position in time of the run's first slot.

    def by_slot(self) -> tuple[np.ndarray, np.ndarray]:
        """The place and the knot of every slot."""
        length = np.diff(self.start)
        knot = np.arange(self.start[-1]) + np.repeat(self.knot - self.start[:-1], length)
        return np.repeat(self.place, length), knot.astype(np.int32)

    def on_knots(self, knot_of_step: np.ndarray) -> Runs:
        """The same slots, on an axis where several steps may share a knot."""
        if knot_of_step[-1] + 1 == len(knot_of_step):
            return self
        place, step = self.by_slot()
        return single_runs(place, knot_of_step[step])


def single_runs(place: np.ndarray, knot: np.ndarray) -> Runs:
    return Runs(np.arange(len(place) + 1), place.astype(np.int32), knot.astype(np.int32))


def lay_out(place: np.ndarray, knot: np.ndarray) -> tuple[Runs, np.ndarray]:
    """Runs for rows sorted by place and then knot, and the slot of each row."""
    start, first, slot = _lay_out(place.astype(np.int32), knot.astype(np.int32))
    return Runs(start, place[first].astype(np.int32), knot[first].astype(np.int32)), slot


@kernel
def _lay_out(place: np.ndarray, knot: np.ndarray) -> tuple:
    start, first = np.empty(len(place) + 1, np.int64), np.empty(len(place), np.int64)
    slot = np.empty(len(place), np.int64)
    n_runs, current = 0, -1
    for row in range(len(place)):
        jump = knot[row] - knot[row - 1] if row > 0 and place[row] == place[row - 1] else 0
        if 0 < jump <= _LONGEST_GAP + 1:
            current += jump
        else:
            current += 1
            start[n_runs], first[n_runs] = current, row
            n_runs += 1
        slot[row] = current
    start[n_runs] = current + 1
    return start[: n_runs + 1].copy(), first[:n_runs], slot


def z_order(xy: np.ndarray) -> np.ndarray:
    """Indices that put places along a curve which keeps near ones together."""
    code = np.zeros(len(xy), np.uint64)
    extent = max(np.ptp(xy[:, 0]), np.ptp(xy[:, 1]), 1e-300)
    for axis in (0, 1):
        # The odd shift keeps a lattice off the cell edges, where rounding would decide.
        share = (xy[:, axis] - xy[:, axis].min()) / extent
        bits = (share * (2**20 - 2) + 1 / np.pi).astype(np.uint64)
        for shift, mask in _INTERLEAVE:
            bits = (bits | (bits << np.uint64(shift))) & np.uint64(mask)
        code |= bits << np.uint64(axis)
    return np.argsort(code, kind="stable")


_INTERLEAVE = (
    (16, 0x0000FFFF0000FFFF),
    (8, 0x00FF00FF00FF00FF),
    (4, 0x0F0F0F0F0F0F0F0F),
    (2, 0x3333333333333333),
    (1, 0x5555555555555555),
)


def sorted_by_place(
    site: np.ndarray, knot: np.ndarray, tie_break: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order of rows by site and knot, each sorted row's place, and the site of each place."""
    key = site.astype(np.int64) * (int(knot.max()) + 1) + knot
    if key.max() < 2**62 // len(key):  # Sorting values is much quicker than sorting indices.
        key, order = np.divmod(np.sort(key * len(key) + np.arange(len(key))), len(key))
    else:
        order = np.argsort(key)
        key = key[order]
    if tie_break is not None and np.any(key[1:] == key[:-1]):
        order = order[np.lexsort((tie_break[order], key))]
    site = site[order]
    is_new = np.append(True, site[1:] != site[:-1])
    return order, np.cumsum(is_new, dtype=np.int32) - 1, site[is_new]
