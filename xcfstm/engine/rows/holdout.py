"""The rows that each path is judged on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.runs import Runs, lay_out

HIDDEN_SHARE = 0.05
PROBE_ROWS = 6000
_PROBE_PLACES = 150
_PROBE_STEPS = 24
_PROBE_PATCHES = 64


@dataclass(frozen=True)
class Probe:
    """The few held-out rows that tune a scale, as runs of their own in a window of steps."""

    rows: np.ndarray  # Into the Holdout.
    window: slice
    place: np.ndarray  # The chunk's place, and the path, of each of the probe's places.
    path: np.ndarray
    runs: Runs
    slot: np.ndarray


@dataclass(frozen=True)
class Holdout:
    slot: np.ndarray
    index: np.ndarray  # Into a flattened (path, slot) array.
    response: np.ndarray
    weight: np.ndarray
    watched: np.ndarray  # The sample of these rows that the driver follows,
    place: np.ndarray  # and where they lie.
    probe: Probe | None


@dataclass(frozen=True)
class Split:
    fold: np.ndarray  # By site, in curve order.
    hides_rows: bool
    watched_share: float
    salt: int

    @property
    def n_paths(self) -> int:
        return int(self.fold.max()) + 2

    def apply(
        self,
        sites: np.ndarray,
        place: np.ndarray,
        step: np.ndarray,
        first: int,
        response: np.ndarray,
        weight: np.ndarray,
    ) -> tuple[np.ndarray, Holdout, Holdout]:
        """Each path's weights, and the held and the hidden rows, from arrays by slot."""
        luck = _uniform(sites[place], step + first, self.salt)
        fold, real = self.fold.astype(np.int8)[sites][place], weight > 0
        weights = np.tile(weight, (self.n_paths, 1))
        held, hidden = [], []
        for path in range(1, self.n_paths):
            unlucky = (luck < path * HIDDEN_SHARE) & (luck >= (path - 1) * HIDDEN_SHARE)
            held.append(np.flatnonzero(real & (fold == path - 1)))
            hidden.append(np.flatnonzero(real & unlucky & (fold != path - 1) & self.hides_rows))
            weights[path, held[-1]] = weights[path, hidden[-1]] = 0

        def holdout(by_path: list[np.ndarray], share: float) -> Holdout:
            slot = np.concatenate(by_path)
            path = np.repeat(np.arange(1, self.n_paths), [len(slots) for slots in by_path])
            watched = np.flatnonzero(luck[slot] * 1024 % 1 < share)
            probe = _probe(path, place[slot], step[slot]) if len(slot) else None
            index = path * len(weight) + slot
            return Holdout(
                slot, index, response[slot], weight[slot], watched, place[slot[watched]], probe
            )

        return weights, holdout(held, self.watched_share), holdout(hidden, 4 * self.watched_share)


def _uniform(site: np.ndarray, step: np.ndarray, salt: int) -> np.ndarray:
    """A number from 0 to 1 that depends on the site and the step alone."""
    bits = site.astype(np.uint32) * np.uint32(0x9E3779B1) + np.uint32(salt)
    bits ^= step.astype(np.uint32) * np.uint32(0x85EBCA77)
    for factor in (0x7FEB352D, 0x846CA68B):
        bits ^= bits >> np.uint32(15)
        bits *= np.uint32(factor)
    return (bits >> np.uint32(8)).astype(np.float32) * np.float32(2**-24)


def _probe(path: np.ndarray, place: np.ndarray, step: np.ndarray) -> Probe:
    """Shorten the window while places are few, then keep whole places, in patches."""
    member = np.cumsum(np.append(0, (np.diff(place) != 0) | (np.diff(path) != 0)))
    n_places, per_step = member[-1] + 1, np.bincount(step)
    share = PROBE_ROWS / (len(step) * min(1, _PROBE_PLACES / n_places))
    width = min(max(int(share * len(per_step)), _PROBE_STEPS), len(per_step))
    total = np.append(0, np.cumsum(per_step))
    first = int(np.argmax(total[width:] - total[:-width]))
    share = PROBE_ROWS / (total[first + width] - total[first])
    in_patch = member * _PROBE_PATCHES / n_places % 1 < share
    inside = (step >= first) & (step < first + width)
    rows = np.flatnonzero(inside & in_patch if np.any(inside & in_patch) else inside)
    _, leaders, own = np.unique(member[rows], return_index=True, return_inverse=True)
    runs, slot = lay_out(own, step[rows] - first)
    window = slice(first, first + width)
    return Probe(rows, window, place[rows[leaders]], path[rows[leaders]], runs, slot)
