"""Which locations are one site, and which site a new point is at."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError

_SAME_LOCATION = 1e-6  # Of the diagonal.
_ROUNDING = 1e-7  # Metres: what projecting there and back may change.
_CELLS_PER_COLUMN = 1 << 21  # More cells than a side has, so that one integer names a cell.
_LONGEST_CHAIN = 4  # Cells. Beyond it, near neighbours are a dense survey and not one site.
_SMALL_DRIFT = 0.002  # Of the diagonal.
_SITES_PER_REMOTE_SITE = 50  # Any more remote sites than that are a region of their own.
_REMOTE_RATIO = 3  # Of their distance from the middle to that of the next site.
# An odd shift, in cells, keeps round coordinates off the edges, where rounding would decide.
_CELL_SHIFT = 1.381966


@dataclass(frozen=True, eq=False)
class Sites:
    """The fitted sites, numbered from west to east whatever the order of the rows."""

    xy: np.ndarray  # (sites, 2) in metres.
    spread: np.ndarray  # From each site to the farthest of its rows.
    ids: pd.Index | None = None  # As `number_site_ids` spells them.

    @classmethod
    def from_locations(cls, xy: np.ndarray, n_rows: np.ndarray) -> tuple[Sites, np.ndarray]:
        """Join locations that all but coincide. Also returns the site of each location."""
        site = _join_close(xy)
        return cls(*_average_locations(xy, n_rows, site)), site

    @classmethod
    def from_ids(
        cls, xy: np.ndarray, n_rows: np.ndarray, id_number: np.ndarray, ids: pd.Index
    ) -> tuple[Sites, np.ndarray]:
        """Join the places of each of the sorted `ids`. Also returns the site of each location."""
        centres, spread = _average_locations(xy, n_rows, id_number)
        low, high = _find_corners(centres)
        order = np.argsort(_assign_cells(centres, low, _choose_tolerance(low, high)), kind="stable")
        site_of_id = np.empty_like(order)
        site_of_id[order] = np.arange(len(order))
        return cls(centres[order], spread[order], ids[order]), site_of_id[id_number]

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        low, high = _find_corners(self.xy)
        return float(low[0]), float(low[1]), float(high[0]), float(high[1])

    @property
    def diagonal(self) -> float:
        west, south, east, north = self.bounds
        return float(np.hypot(east - west, north - south))

    def count_locations(self) -> int:
        """Count the distinct locations, which are fewer than the sites if ids share some."""
        return len(self) if self.ids is None else int(_join_close(self.xy).max()) + 1

    def is_drift(self, distance: np.ndarray) -> np.ndarray:
        """Tell whether a row that far from its site can still be the same site."""
        small = distance <= _SMALL_DRIFT * self.diagonal
        return small if small.all() else small | (distance <= self._median_spacing / 2)

    def find_by_id(self, ids: pd.Index) -> np.ndarray:
        """Find the site of each id, or -1."""
        return np.full(len(ids), -1) if self.ids is None else self.ids.get_indexer(ids)

    def find_by_location(self, xy: np.ndarray) -> np.ndarray:
        """Find the site at each of (locations, 2), or -1, as also where several ids share one."""
        site = np.full(len(xy), -1)
        close, candidates = self._find_candidates(xy)
        if close.size:
            distance, nearest = _build_tree(self.xy[candidates]).query(xy[close], k=2)
            nearest = candidates[nearest[:, 0]]
            within = distance[:, 0] <= self._reach[nearest]
            if self.ids is not None:
                within &= distance[:, 1] - distance[:, 0] > _ROUNDING
            site[close[within]] = nearest[within]
        return site

    def find_remote(self) -> np.ndarray:
        """List, farthest first, the few sites that lie several times as far out as the rest."""
        n_sites = len(self)
        middle = np.median(self.xy[:: 1 + n_sites // 500], axis=0)
        squared = (self.xy[:, 0] - middle[0]) ** 2 + (self.xy[:, 1] - middle[1]) ** 2
        n_inner = n_sites - 1 - n_sites // _SITES_PER_REMOTE_SITE
        outer = np.sqrt(np.sort(np.partition(squared, n_inner - 1)[n_inner - 1 :]))
        # Among few sites, wide gaps also arise by chance.
        jumps = np.flatnonzero(outer[1:] > (_REMOTE_RATIO + 20 / n_sites) * outer[:-1])
        if jumps.size == 0:
            return jumps
        remote = np.flatnonzero(np.sqrt(squared) > outer[jumps[0]])
        return remote[np.argsort(-squared[remote], kind="stable")]

    @cached_property
    def _reach(self) -> np.ndarray:
        """How far from each site a point without an id is still at it."""
        corners = np.reshape(self.bounds, (2, 2))
        return np.where(self.is_drift(self.spread), self.spread, 0.0) + _choose_tolerance(*corners)

    @cached_property
    def _cell_side(self) -> float:
        return float(self._reach.max())

    def _find_candidates(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List the locations and the sites that may match: very few, unless locations repeat."""
        side = self._cell_side
        low, high = np.reshape(self.bounds, (2, 2))
        inside = np.clip(xy, low, high)
        cells, cell = _number_cells(_assign_cells(inside, low, side))
        occupied, cell_of_site = self._occupied
        near_site = np.zeros(len(cells), bool)
        near_location = np.zeros(len(occupied), bool)
        for column in (-1, 0, 1):
            mine, theirs = _pair_adjacent_cells(cells, occupied, column)
            near_site[mine] = True
            near_location[theirs] = True
        close = near_site[cell] & (np.abs(xy[:, 0] - inside[:, 0]) <= side)
        close &= np.abs(xy[:, 1] - inside[:, 1]) <= side
        return np.flatnonzero(close), np.flatnonzero(near_location[cell_of_site])

    @cached_property
    def _occupied(self) -> tuple[np.ndarray, np.ndarray]:
        cells = _assign_cells(self.xy, np.array(self.bounds[:2]), self._cell_side)
        order = np.argsort(cells, kind="stable")  # Quick, as the sites are almost in this order.
        return _number_cells(cells, order)

    @cached_property
    def _median_spacing(self) -> float:
        some = self.xy[:: 1 + len(self) // 5000]
        return float(np.median(_build_tree(self.xy).query(some, k=2)[0][:, 1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Sites, (self.xy, self.spread, self.ids)  # Leaves the caches behind.

    def to_dict(self) -> dict[str, Any]:
        ids = None if self.ids is None else self.ids.tolist()
        return {"xy": self.xy, "spread": self.spread, "ids": ids}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Sites:
        ids = None if data["ids"] is None else pd.Index(data["ids"], dtype=object)
        return cls(np.asarray(data["xy"], float), np.asarray(data["spread"], float), ids)


def number_site_ids(values: Any, sort: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Number site ids (-1 if missing), and spell the distinct ones.

    As text, 7, 7.0 and "7" are one id: a column's type changes with a gap or a trip to a file.
    """
    try:
        number, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Site ids must be numbers or text ({error}).") from error
    texts = np.array([_format_id(value) for value in distinct.tolist()], dtype=object)
    merged, texts = pd.factorize(texts, sort=sort)
    return np.append(merged, -1)[number], pd.Index(texts, dtype=object)


def _format_id(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).strip() or None


def _build_tree(xy: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(xy, balanced_tree=False)


def _find_corners(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y = xy.T  # Reducing along axis 0 of two columns is ten times slower.
    return np.array([x.min(), y.min()]), np.array([x.max(), y.max()])


def _choose_tolerance(low: np.ndarray, high: np.ndarray) -> float:
    return max(_SAME_LOCATION * float(np.hypot(*(high - low))), _ROUNDING)


def _assign_cells(xy: np.ndarray, low: np.ndarray, side: float) -> np.ndarray:
    """Name the square cell of each location by one integer, which sorts from west to east."""
    column, row = (((xy[:, i] - low[i]) / side + _CELL_SHIFT).astype(np.int64) for i in (0, 1))
    return column * _CELLS_PER_COLUMN + row


def _number_cells(
    cells: np.ndarray, order: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """As np.unique with its inverse, but the caller may know a quicker way to sort."""
    order = np.argsort(cells) if order is None else order
    cells = cells[order]
    is_new = np.ones(len(cells), bool)
    is_new[1:] = cells[1:] != cells[:-1]
    number = np.empty_like(order)
    number[order] = np.cumsum(is_new) - 1
    return cells[is_new], number


def _join_close(xy: np.ndarray) -> np.ndarray:
    """Number the groups of locations that share a cell, or lie close across a cell's edge."""
    low, high = _find_corners(xy)
    tolerance = _choose_tolerance(low, high)
    cells, cell = _number_cells(_assign_cells(xy, low, tolerance))
    below = np.flatnonzero(np.diff(cells) == 1)
    pairs = np.hstack([[below, below + 1], _pair_adjacent_cells(cells, cells, 1)])
    if pairs.size == 0:
        return cell

    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # Only the cells that touch another are looked at, as nodes of a graph.
    touching = np.unique(pairs)
    first, second = np.searchsorted(touching, pairs)
    inside = np.flatnonzero(np.isin(cell, touching, kind="table"))
    centres, _ = _average_locations(
        xy[inside], np.ones(len(inside)), np.searchsorted(touching, cell[inside])
    )
    close = np.hypot(*(centres[first] - centres[second]).T) <= tolerance
    links = coo_array((np.ones(close.sum()), (first[close], second[close])), (len(touching),) * 2)
    group = connected_components(links, directed=False)[1]
    # Each group takes the number of its first cell, unless it is too long a chain to be one site.
    _, leader, size = np.unique(group, return_index=True, return_counts=True)
    leader = np.where(size[group] > _LONGEST_CHAIN, touching, touching[leader[group]])
    is_leader = np.ones(len(cells), bool)
    is_leader[touching] = leader == touching
    number = np.cumsum(is_leader) - 1
    number[touching] = number[leader]
    return number[cell]


def _pair_adjacent_cells(
    cells: np.ndarray, others: np.ndarray, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pair sorted `cells` with sorted `others` that lie `column` east and at most a row off."""
    lowest = cells + (column * _CELLS_PER_COLUMN - 1)
    start = np.searchsorted(others, lowest)
    found = np.flatnonzero((others.take(start, mode="clip") <= lowest + 2) & (start < len(others)))
    start = start[found]
    n_each = np.searchsorted(others, lowest[found] + 2, side="right") - start
    earlier = np.cumsum(n_each) - n_each
    return np.repeat(found, n_each), np.repeat(start - earlier, n_each) + np.arange(n_each.sum())


def _average_locations(
    xy: np.ndarray, n_rows: np.ndarray, site: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean location of each site's rows, and the distance to the farthest of them."""
    n_sites = int(site.max()) + 1
    member = np.empty(n_sites, np.intp)
    member[site] = np.arange(len(xy))
    centres, spread = xy.take(member, axis=0), np.zeros(n_sites)
    if n_sites < len(xy):
        shared = np.flatnonzero((np.bincount(site) > 1)[site])
        xy, n_rows, site = xy[shared], n_rows[shared], site[shared]
        which, group = np.unique(site, return_inverse=True)
        total = np.bincount(group, n_rows)
        for along, centre in zip(xy.T, centres.T, strict=True):
            centre[which] += np.bincount(group, n_rows * (along - centre[site])) / total
        np.maximum.at(spread, site, np.hypot(*(xy - centres[site]).T))
    return centres, spread
