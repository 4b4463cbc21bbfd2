"""The times at which a scale has a state."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcfstm.engine.time.smoothing import gaps_between


@dataclass(frozen=True)
class Knots:
    """A knot for every occupied step, unless that is too many.

    Where each centre sees a row only now and then, steps are pooled in bins of 2, 4, 8... so
    that the number of states stays proportional to the number of rows. No bin spans two chunks.
    """

    steps: np.ndarray  # The occupied steps.
    edges: np.ndarray  # Where each chunk starts among them, then their number.
    stride: int  # The steps in a bin.

    @classmethod
    def at_most(cls, allowed: float, steps: np.ndarray, edges: np.ndarray) -> Knots:
        """Pool as few steps as leave `allowed` knots, or one for each chunk."""
        knots = cls(steps, edges, stride=1)
        while knots.number[-1] + 1 > max(allowed, len(edges) - 1):
            knots = cls(steps, edges, stride=2 * knots.stride)
        return knots

    @cached_property
    def number(self) -> np.ndarray:
        """The knot of each occupied step."""
        is_new = np.append(True, np.diff(self.steps // self.stride) > 0)
        is_new[self.edges[:-1]] = True
        return np.cumsum(is_new) - 1

    @cached_property
    def all_gaps(self) -> np.ndarray:
        """The gap, in steps, before each knot and after the last."""
        middle = np.bincount(self.number, self.steps) / np.bincount(self.number)
        return gaps_between(middle.astype(np.int64))

    def within(self, chunk: int) -> np.ndarray:
        """Return the knot of each of a chunk's steps, counted from its first."""
        number = self.number[self.edges[chunk] : self.edges[chunk + 1]]
        return number - number[0]

    def gaps(self, chunk: int) -> np.ndarray:
        """Return the gaps before each of a chunk's knots and after its last."""
        first = self.number[self.edges[chunk]]
        last = self.number[self.edges[chunk + 1] - 1]
        return self.all_gaps[first : last + 2]
