"""The rows by site and time, on which the rules for bad sites, repeats and copies all work.

Of many rows it holds a sample. A random one would seldom hold a row and its copy, so this takes
every row at some steps and at some strips of neighbouring sites. It depends neither on the order of
the rows nor on their partitions, because the copies that it finds decide the folds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xcfstm.engine.compute.hashing import GOLDEN
from xcfstm.engine.rows.table import Table
from xcfstm.observations.batches import EvaluatedBatch
from xcfstm.observations.partitions import Each, Parts

_SHORTEST_STRIP = 128  # Sites.
_MOST_TERMS = 64  # That may explain a suspect. Each brings a column of the sample to this process.

# Reads one value, or one line of values, for each of some rows of a part.
_Reader = Callable[[EvaluatedBatch, np.ndarray, int], np.ndarray]


@dataclass(frozen=True)
class SiteTable:
    """Rows sorted by site, time and response. What only a suspect needs is read on demand."""

    number: np.ndarray  # (row,) Into `Table.sites`.
    time: np.ndarray  # (row,) The rank of the row's own time.
    step: np.ndarray
    response: np.ndarray
    all_xy: np.ndarray  # `Table.sites`.
    _order: np.ndarray  # (row,) Into what `_gather` returns.
    _gather: Callable[[_Reader], np.ndarray]

    @classmethod
    def of(cls, table: Table, parts: Parts, each: Each, most: int, busy: Any = ()) -> SiteTable:
        """Take about `most` rows at most, and all those of the sites that are `busy`."""
        sites, steps = _choose(len(table.sites), len(table.steps), table.n_rows, most, most)
        chosen = {
            "takes_site": sites,
            "takes_step": np.isin(np.arange(table.steps[-1] + 1), table.steps[steps]),
            "is_busy": np.isin(np.arange(len(sites)), busy),
        }

        def gather(read: _Reader) -> np.ndarray:
            return np.concatenate(parts.gather(_take_rows, each, read=read, **chosen))

        pieces = parts.gather(_take_rows, each, read=None, **chosen)
        site, time, step, response = map(np.concatenate, zip(*pieces, strict=True))
        cell = site * np.int64(time.max() + 1) + time
        order = np.argsort(cell)
        tied = np.flatnonzero(np.diff(cell[order]) == 0)
        tied = np.union1d(tied, tied + 1)
        order[tied] = order[tied][np.lexsort([response[order[tied]], cell[order[tied]]])]
        return cls(
            site[order], time[order], step[order], response[order], table.sites, order, gather
        )

    def thin(self, most_sites: int, most_rows: int) -> SiteTable:
        """Take a smaller sample of the same kind."""
        is_occupied = np.bincount(self.step) > 0
        sites, steps = _choose(self.n_sites, is_occupied.sum(), len(self), most_sites, most_rows)
        is_occupied[is_occupied] = steps
        rows = np.flatnonzero(sites[self.site] & is_occupied[self.step])
        names = ("number", "time", "step", "response", "_order")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def __len__(self) -> int:
        return len(self.number)

    @cached_property
    def start(self) -> np.ndarray:
        """The first row of each site that is in this sample."""
        return np.flatnonzero(mark_changes(self.number))

    @property
    def n_sites(self) -> int:
        return len(self.start)

    @cached_property
    def n_rows(self) -> np.ndarray:
        """By site."""
        return np.diff(self.start, append=len(self))

    @cached_property
    def site(self) -> np.ndarray:
        """Each row's site, counted among those in this sample."""
        return np.repeat(np.arange(self.n_sites), self.n_rows)

    @property
    def middle(self) -> np.ndarray:
        """A row to stand for each site. The first would be the lowest of those at one time."""
        return self.start + self.n_rows // 2

    @cached_property
    def xy(self) -> np.ndarray:
        return self.all_xy.take(self.number[self.start], axis=0)

    @cached_property
    def is_new_time(self) -> np.ndarray:
        """Marks each site's first row at each time."""
        return mark_changes(self.number, self.time)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.xy, balanced_tree=False, compact_nodes=False)

    def find_neighbours(self, sites: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the distances to the `k` nearest other sites, and those sites, as (sites, k)."""
        ranks = np.arange(1, min(k + 1, self.n_sites) + 1)
        distance, found = self.tree.query(self.xy[sites], k=ranks)
        # Where ids share a location, a site need not be the first that is found for it.
        return distance[:, 1:], np.where(found == sites[:, None], found[:, :1], found)[:, 1:]

    @cached_property
    def position(self) -> np.ndarray:
        """Of each row in the user's frame."""
        return self._gather(_read_position)[self._order]

    @cached_property
    def content(self) -> np.ndarray:
        """A hash of each row's response, terms, offset and weight."""
        return self._gather(_hash_content)[self._order]

    @cached_property
    def covariates(self) -> np.ndarray:
        """The terms and any offset, as (row, column)."""
        return self._gather(_read_covariates)[self._order]


def _choose(
    n_sites: int, n_steps: int, n_rows: int, most_sites: int, most_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the sites and the steps of a sample."""
    # Sites are numbered from west to east, so a run of numbers is a strip.
    strip = np.arange(n_sites) // max(_SHORTEST_STRIP, int(np.sqrt(n_sites)))
    sites = strip % ((n_sites - 1) // most_sites + 1) == 0
    n_wanted = int(min(np.ceil(n_steps * most_rows / (n_rows * sites.mean())), n_steps))
    steps = np.zeros(n_steps, bool)
    steps[np.linspace(0, n_steps - 1, n_wanted).round().astype(int)] = True
    return sites, steps


def _take_rows(
    part: EvaluatedBatch,
    site_of_location: np.ndarray,
    step_of_time: np.ndarray,
    rank_of_time: np.ndarray,
    start: int,
    takes_site: np.ndarray,
    takes_step: np.ndarray,
    is_busy: np.ndarray,
    read: _Reader | None,
) -> Any:
    location, time = part.batch.location, part.batch.time
    is_taken = takes_site[site_of_location][location] & takes_step[step_of_time][time]
    if is_busy.any():
        is_taken |= is_busy[site_of_location][location]
    rows = np.flatnonzero(is_taken)
    if read is not None:
        return read(part, rows, start)
    site, time = site_of_location[location[rows]], time[rows]
    return site, rank_of_time[time], step_of_time[time], part.response[rows]


def _read_position(part: EvaluatedBatch, rows: np.ndarray, start: int) -> np.ndarray:
    return part.batch.position[rows] + start


def _hash_content(part: EvaluatedBatch, rows: np.ndarray, start: int) -> np.ndarray:
    columns = [part.response, *part.matrix.T, part.batch.offset, part.batch.weight]
    return combine_hashes(*(to_single(column[rows]) for column in columns if column is not None))


def _read_covariates(part: EvaluatedBatch, rows: np.ndarray, start: int) -> np.ndarray:
    columns = [np.ones(len(part.response)), *part.matrix.T[:_MOST_TERMS], part.batch.offset]
    return np.column_stack([column[rows] for column in columns if column is not None])


def to_single(values: np.ndarray) -> np.ndarray:
    """Hash by the digits of a single float, to which a file may have rounded one of two copies."""
    return ((values + 0.0).view(np.uint64) + np.uint64(1 << 28)) >> np.uint64(29)  # No -0.0.


def combine_hashes(*columns: np.ndarray) -> np.ndarray:
    """Give each row of some numeric columns one 64-bit number, the same for equal rows."""
    combined = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        combined ^= column.view(f"u{column.itemsize}")
        combined *= GOLDEN
        combined ^= combined >> np.uint64(32)
    return combined


def mark_changes(*columns: np.ndarray) -> np.ndarray:
    """Mark the first row, and each that differs from the one before it in any column."""
    is_new = np.zeros(len(columns[0]), bool)
    is_new[:1] = True
    for column in columns:
        is_new[1:] |= column[1:] != column[:-1]
    return is_new
