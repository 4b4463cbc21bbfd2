"""Rows laid out as runs, each of one location over consecutive steps.

A panel is a few long runs, so the kernels move whole vectors of steps. Rows with a location of
their own are runs of one. A *slot* is a position in this layout: every row has one, and short gaps
in a run are filled by idle slots, which have no weight. A *knot* is a position on the time axis of
a scale, which is a step with data unless the scale pools several.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LONGEST_GAP = 3  # Idle slots in a row. Past this, a new run is cheaper.

_CURVE_BITS = 20  # For each coordinate.
# Each shift and mask doubles the distance between groups of bits, until every other bit is free.
_INTERLEAVE = (
    (16, 0x0000FFFF0000FFFF),
    (8, 0x00FF00FF00FF00FF),
    (4, 0x0F0F0F0F0F0F0F0F),
    (2, 0x3333333333333333),
    (1, 0x5555555555555555),
)


class Runs(NamedTuple):
    """Which slots form each run, and where and when it lies."""

    start: np.ndarray  # (run + 1,) The first slot of each run, then the number of slots.
    location: np.ndarray  # (run,)
    knot: np.ndarray  # (run,) The knot of the run's first slot.

    def by_slot(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the location and the knot of every slot."""
        length = np.diff(self.start)
        knot = np.arange(self.start[-1]) + np.repeat(self.knot - self.start[:-1], length)
        return np.repeat(self.location, length), knot.astype(np.int32)

    def spread(self, by_location: np.ndarray) -> np.ndarray:
        """Give every slot the value of its location."""
        return np.repeat(by_location[self.location], np.diff(self.start))

    def on_knots(self, knot_of_step: np.ndarray) -> Runs:
        """Return the same slots, on a time axis where several steps may share a knot."""
        if knot_of_step[-1] + 1 == len(knot_of_step):
            return self
        location, step = self.by_slot()
        return single_runs(location, knot_of_step[step])


def single_runs(location: np.ndarray, knot: np.ndarray) -> Runs:
    """Make each row a run of its own, so that slots are rows, in any order."""
    return Runs(np.arange(len(location) + 1), location.astype(np.int32), knot.astype(np.int32))


def lay_out(location: np.ndarray, knot: np.ndarray) -> tuple[Runs, np.ndarray]:
    """Form runs from rows sorted by location and then knot. Also return the slot of each row."""
    location = location.astype(np.int32)
    knot = knot.astype(np.int32)
    jump = np.diff(knot)
    continues = (location[1:] == location[:-1]) & (jump > 0) & (jump <= _LONGEST_GAP + 1)
    slot = np.zeros(len(knot), np.int64)
    np.cumsum(np.where(continues, jump, np.int32(1)), out=slot[1:])
    first_row = np.append(0, np.flatnonzero(~continues) + 1)
    start = np.append(slot[first_row], slot[-1] + 1)
    return Runs(start, location[first_row], knot[first_row]), slot


def z_order(xy: np.ndarray) -> np.ndarray:
    """Return the indices that sort points (n, 2) along a Z-order curve, near ones together."""
    code = np.zeros(len(xy), np.uint64)
    extent = max(np.ptp(xy[:, 0]), np.ptp(xy[:, 1]), 1e-300)
    for axis in (0, 1):
        share = (xy[:, axis] - xy[:, axis].min()) / extent
        # The irrational shift keeps a lattice off the cell edges, where rounding would decide.
        bits = (share * (2**_CURVE_BITS - 2) + 1 / np.pi).astype(np.uint64)
        for shift, mask in _INTERLEAVE:
            bits = (bits | (bits << np.uint64(shift))) & np.uint64(mask)
        code |= bits << np.uint64(axis)
    return np.argsort(code, kind="stable")


def sort_by_location(
    site: np.ndarray, knot: np.ndarray, tie_breaks: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort rows by site, then knot, then each of `tie_breaks`. Number their sites from 0.

    Returns the order of the rows, each sorted row's new number (its location), and the site of
    each location.
    """
    n_rows = len(site)
    key = site.astype(np.int64) * (int(knot.max()) + 1) + knot
    if key.max() < 2**62 // n_rows:
        # Sorting values is much quicker than sorting indices, so the index rides in the value.
        key, order = np.divmod(np.sort(key * n_rows + np.arange(n_rows)), n_rows)
    else:
        order = np.argsort(key)
        key = key[order]
    if tie_breaks and np.any(key[1:] == key[:-1]):
        order = order[np.lexsort([*(each[order] for each in tie_breaks[::-1]), key])]
    site = site[order]
    is_new = np.append(True, site[1:] != site[:-1])
    location = np.cumsum(is_new, dtype=np.int32) - 1
    return order, location, site[is_new]
