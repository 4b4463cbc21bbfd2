"""The arrays that a fit starts from."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from xcfstm.engine.runner import Bulky


@dataclass(frozen=True)
class Rows(Bulky):
    """Complete, finite observations, in any order."""

    site: np.ndarray  # Integers, into Table.sites.
    step: np.ndarray  # Integers from 0.
    response: np.ndarray
    design: np.ndarray  # (rows, terms)
    offset: np.ndarray | None
    weight: np.ndarray | None  # Above zero.
    position: np.ndarray  # Of each row in the user's frame, to name it in a warning.

    def take(self, chosen: np.ndarray | slice) -> Rows:
        columns: list[Any] = [getattr(self, field.name) for field in fields(self)]
        taken: list[Any] = [None if column is None else column[chosen] for column in columns]
        return Rows(*taken)

    @classmethod
    def joined(cls, pieces: list[Rows]) -> Rows:
        if len(pieces) == 1:
            return pieces[0]
        columns = ([getattr(piece, field.name) for piece in pieces] for field in fields(cls))
        joined: list[Any] = [None if c[0] is None else np.concatenate(c) for c in columns]
        return cls(*joined)


@dataclass(frozen=True)
class Table:
    """All observations, with what the driver must know of them without seeing a row."""

    parts: list[Any]  # Each is Rows, or a dask Delayed or Future of Rows.
    part_steps: list[tuple[int, int]]  # First and last step of each part. No part is empty.
    sites: np.ndarray  # (sites, 2) in metres, numbered regardless of the order of rows.
    steps: np.ndarray  # The steps that have rows, ascending.
    rows_per_step: np.ndarray

    @property
    def n_rows(self) -> int:
        return int(self.rows_per_step.sum())
