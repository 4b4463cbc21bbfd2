"""Rows or cells as the kernels of the simulation take them: grouped by location."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm.engine.compute.hashing import derive_key

_KEYS_PER_METRE = 100  # Locations that agree to a centimetre share their own part of the field.


@dataclass(frozen=True)
class Slots:
    """Locations, each with some steps. A slot is one location at one step.

    Attributes
    ----------
    xy : ndarray, shape (location, 2)
        In metres. The kernels are quickest when consecutive locations lie close together.
    site : ndarray, shape (location,)
        The rank of the fitted site that a location is, or -1.
    start : ndarray, shape (location + 1,)
        Each location's first slot, and then the number of slots.
    step : ndarray, shape (slot,)
    """

    xy: np.ndarray
    site: np.ndarray
    start: np.ndarray
    step: np.ndarray

    @classmethod
    def of_rows(
        cls, xy: np.ndarray, site: np.ndarray, location: np.ndarray, step: np.ndarray
    ) -> Slots:
        """Lay out rows that are sorted by `location`, which indexes `xy` and `site`."""
        start = np.flatnonzero(np.diff(location, prepend=-1, append=-1))
        used = location[start[:-1]]
        return cls(xy[used], site[used].astype(np.int64), start, step.astype(np.int64))

    @classmethod
    def of_cells(cls, xy: np.ndarray, steps: np.ndarray, site: Any = -1) -> Slots:
        """Lay out every cell at every step, so that slots have the shape (cell, step)."""
        start = np.arange(len(xy) + 1) * len(steps)
        return cls(
            xy, np.full(len(xy), site, np.int64), start, np.tile(steps.astype(np.int64), len(xy))
        )

    def __len__(self) -> int:
        return len(self.step)

    @property
    def location(self) -> np.ndarray:
        """The location of each slot."""
        return np.repeat(np.arange(len(self.xy)), np.diff(self.start))

    def take(self, chosen: np.ndarray) -> Slots:
        """Keep the slots at some ascending indices."""
        return Slots.of_rows(self.xy, self.site, self.location[chosen], self.step[chosen])

    def at(self, step: np.ndarray) -> Slots:
        """Move each slot to another step."""
        return replace(self, step=step)

    def location_keys(self) -> np.ndarray:
        """Give each location a key: that of its fitted site, or else of its coordinates."""
        # The odd shift keeps round coordinates away from where rounding errors would decide.
        whole = np.floor(self.xy * _KEYS_PER_METRE + 1 / np.pi).astype(np.int64)
        return np.where(self.site >= 0, derive_key(self.site), derive_key(*whole.T))
