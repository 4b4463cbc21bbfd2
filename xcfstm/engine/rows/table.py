"""The arrays that a fit starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm.engine.compute.runner import SizedForCluster


@dataclass(frozen=True)
class Rows(SizedForCluster):
    """Complete, finite observations, in any order. Every array has an entry for each row."""

    site: np.ndarray  # Integers, into `Table.sites`.
    step: np.ndarray  # Integers from 0.
    response: np.ndarray
    design: np.ndarray  # (row, term)
    offset: np.ndarray | None
    weight: np.ndarray | None  # Above zero.
    position: np.ndarray  # Of each row in the user's frame, to name it in a warning.
    levels: np.ndarray | None = None  # (row, group) Numbered across all groups, with -1 for none.

    def take(self, chosen: np.ndarray | slice) -> Rows:
        """Select rows by indices, a mask or a slice."""
        taken = {name: column[chosen] for name, column in vars(self).items() if column is not None}
        return replace(self, **taken)

    @classmethod
    def concatenate(cls, pieces: list[Rows]) -> Rows:
        """Put pieces of one table end to end."""
        if len(pieces) == 1:
            return pieces[0]
        names = [name for name, column in vars(pieces[0]).items() if column is not None]
        joined = {name: np.concatenate([vars(piece)[name] for piece in pieces]) for name in names}
        return replace(pieces[0], **joined)


@dataclass(frozen=True)
class Table:
    """All observations, with what the main process must know of them without seeing a row."""

    parts: list[Any]  # Each is Rows, or a dask Delayed or Future of Rows.
    part_steps: list[tuple[int, int]]  # The first and last step of each part. No part is empty.
    sites: np.ndarray  # (site, 2) In metres, numbered regardless of the order of rows.
    steps: np.ndarray  # The occupied steps, which are those that have rows, ascending.
    rows_per_step: np.ndarray  # For each occupied step.
    # (site,) If some sites are near-copies of others, the first site of each one's group.
    original_site: np.ndarray | None = None

    @property
    def n_rows(self) -> int:
        return int(self.rows_per_step.sum())
