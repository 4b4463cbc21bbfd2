"""Which places are one site, and which site a new point is at."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError

_SAME_PLACE = 1e-6  # Of the diagonal.
_ROUNDING = 1e-7  # Metres: what projecting there and back may change.
_COLUMN = 1 << 21  # More cells than a side has, so that one integer names a cell.
_LONGEST_CHAIN = 4  # Cells. Beyond it, near neighbours are a dense survey and not one site.
_SMALL_DRIFT = 0.002  # Of the diagonal.


@dataclass(frozen=True, eq=False)
class Sites:
    """The fitted sites, numbered from west to east whatever the order of the rows."""

    xy: np.ndarray  # (sites, 2) in metres.
    spread: np.ndarray  # From each site to the farthest of its rows.
    ids: pd.Index | None = None  # As `id_texts` spells them.

    @classmethod
    def from_places(cls, xy: np.ndarray, n_rows: np.ndarray) -> tuple[Sites, np.ndarray]:
        """Join places that all but coincide. Also returns the site of each place."""
        site = _join_close(xy)
        return cls(*_centres(xy, n_rows, site)), site

    @classmethod
    def from_ids(
        cls, xy: np.ndarray, n_rows: np.ndarray, id_number: np.ndarray, ids: pd.Index
    ) -> tuple[Sites, np.ndarray]:
        """Join the places of each of the sorted `ids`. Also returns the site of each place."""
        centres, spread = _centres(xy, n_rows, id_number)
        low, high = _corners(centres)
        order = np.argsort(_cells(centres, low, _tolerance(low, high)), kind="stable")
        site_of_id = np.empty_like(order)
        site_of_id[order] = np.arange(len(order))
        return cls(centres[order], spread[order], ids[order]), site_of_id[id_number]

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        low, high = _corners(self.xy)
        return float(low[0]), float(low[1]), float(high[0]), float(high[1])

    @property
    def diagonal(self) -> float:
        west, south, east, north = self.bounds
        return float(np.hypot(east - west, north - south))

    def n_places(self) -> int:
        """Fewer than the sites where several ids share a place."""
        return len(self) if self.ids is None else int(_join_close(self.xy).max()) + 1

    def is_drift(self, distance: np.ndarray) -> np.ndarray:
        """Whether a row that far from its site can still be the same site."""
        small = distance <= _SMALL_DRIFT * self.diagonal
        return small if small.all() else small | (distance <= self._median_spacing / 2)

    def named(self, ids: pd.Index) -> np.ndarray:
        """The site of each id, or -1."""
        return np.full(len(ids), -1) if self.ids is None else self.ids.get_indexer(ids)

    def at(self, xy: np.ndarray) -> np.ndarray:
        """The site at each finite place, or -1. A place that several ids share is no one's."""
        site = np.full(len(xy), -1)
        close, candidates = self._in_touching_cells(xy)
        if close.size:
            distance, nearest = _tree(self.xy[candidates]).query(xy[close], k=2)
            nearest = candidates[nearest[:, 0]]
            within = distance[:, 0] <= self._reach[nearest]
            if self.ids is not None:
                within &= distance[:, 1] - distance[:, 0] > _ROUNDING
            site[close[within]] = nearest[within]
        return site

    def remote(self) -> np.ndarray:
        """The few sites, if any, that lie several times farther out than all the rest."""
        n_sites = len(self)
        middle = np.median(self.xy[:: 1 + n_sites // 500], axis=0)
        squared = (self.xy[:, 0] - middle[0]) ** 2 + (self.xy[:, 1] - middle[1]) ** 2
        n_inner = n_sites - 1 - n_sites // 50
        outer = np.sqrt(np.sort(np.partition(squared, n_inner - 1)[n_inner - 1 :]))
        # Among few sites, wide gaps also arise by chance.
        jumps = np.flatnonzero(outer[1:] > (3 + 20 / n_sites) * outer[:-1])
        if jumps.size == 0:
            return jumps
        remote = np.flatnonzero(np.sqrt(squared) > outer[jumps[0]])
        return remote[np.argsort(-squared[remote], kind="stable")]

    @cached_property
    def _reach(self) -> np.ndarray:
        """How far from each site a point without an id is still at it."""
        corners = np.reshape(self.bounds, (2, 2))
        return np.where(self.is_drift(self.spread), self.spread, 0.0) + _tolerance(*corners)

    @cached_property
    def _cell_side(self) -> float:
        return float(self._reach.max())

    def _in_touching_cells(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places and sites that may match. Where places never repeat, they are very few."""
        side, (low, high) = self._cell_side, np.reshape(self.bounds, (2, 2))
        inside = np.clip(xy, low, high)
        cells, cell = _distinct_cells(_cells(inside, low, side))
        occupied, cell_of_site = self._occupied
        near_site, near_place = np.zeros(len(cells), bool), np.zeros(len(occupied), bool)
        for column in (-1, 0, 1):
            mine, theirs = _beside(cells, occupied, column)
            near_site[mine] = near_place[theirs] = True
        close = near_site[cell] & (np.abs(xy[:, 0] - inside[:, 0]) <= side)
        close &= np.abs(xy[:, 1] - inside[:, 1]) <= side
        return np.flatnonzero(close), np.flatnonzero(near_place[cell_of_site])

    @cached_property
    def _occupied(self) -> tuple[np.ndarray, np.ndarray]:
        cells = _cells(self.xy, np.array(self.bounds[:2]), self._cell_side)
        order = np.argsort(cells, kind="stable")  # Quick, as the sites are almost in this order.
        return _distinct_cells(cells, order)

    @cached_property
    def _median_spacing(self) -> float:
        some = self.xy[:: 1 + len(self) // 5000]
        return float(np.median(_tree(self.xy).query(some, k=2)[0][:, 1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Sites, (self.xy, self.spread, self.ids)  # Leaves the caches behind.

    def to_dict(self) -> dict[str, Any]:
        ids = None if self.ids is None else self.ids.tolist()
        return {"xy": self.xy, "spread": self.spread, "ids": ids}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Sites:
        ids = None if data["ids"] is None else pd.Index(data["ids"], dtype=object)
        return cls(np.asarray(data["xy"], float), np.asarray(data["spread"], float), ids)


def id_texts(values: Any, sort: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Number site ids (-1 if missing), and spell the distinct ones.

    As text, 7, 7.0 and "7" are one id: a column's type changes with a gap or a trip to a file.
    """
    try:
        number, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Site ids must be numbers or text ({error}).") from error
    texts = np.array([_id_text(value) for value in distinct.tolist()], dtype=object)
    merged, texts = pd.factorize(texts, sort=sort)
    return np.append(merged, -1)[number], pd.Index(texts, dtype=object)


def _id_text(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).strip() or None


def _tree(xy: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(xy, balanced_tree=False)


def _corners(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y = xy.T  # Reducing along axis 0 of two columns is ten times slower.
    return np.array([x.min(), y.min()]), np.array([x.max(), y.max()])


def _tolerance(low: np.ndarray, high: np.ndarray) -> float:
    return max(_SAME_PLACE * float(np.hypot(*(high - low))), _ROUNDING)


def _cells(xy: np.ndarray, low: np.ndarray, side: float) -> np.ndarray:
    # The odd shift keeps round coordinates off the cells' edges, where rounding would decide.
    column, row = (((xy[:, i] - low[i]) / side + 1.381966).astype(np.int64) for i in (0, 1))
    return column * _COLUMN + row


def _distinct_cells(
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
    """Number the groups of places that share a cell, or lie close across a cell's edge."""
    low, high = _corners(xy)
    tolerance = _tolerance(low, high)
    cells, cell = _distinct_cells(_cells(xy, low, tolerance))
    below = np.flatnonzero(np.diff(cells) == 1)
    pairs = np.hstack([[below, below + 1], _beside(cells, cells, 1)])
    if pairs.size == 0:
        return cell

    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # Only the cells that touch another are looked at, as nodes of a graph.
    touching = np.unique(pairs)
    first, second = np.searchsorted(touching, pairs)
    inside = np.flatnonzero(np.isin(cell, touching, kind="table"))
    centres, _ = _centres(xy[inside], np.ones(len(inside)), np.searchsorted(touching, cell[inside]))
    close = np.hypot(*(centres[first] - centres[second]).T) <= tolerance
    links = coo_array((np.ones(close.sum()), (first[close], second[close])), (len(touching),) * 2)
    group = connected_components(links, directed=False)[1]
    _, leader, size = np.unique(group, return_index=True, return_counts=True)
    leader = np.where(size[group] > _LONGEST_CHAIN, touching, touching[leader[group]])
    is_leader = np.ones(len(cells), bool)
    is_leader[touching] = leader == touching
    number = np.cumsum(is_leader) - 1
    number[touching] = number[leader]
    return number[cell]


def _beside(cells: np.ndarray, others: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a cell and another, `column` to its east and at most a row off. Both are sorted."""
    lowest = cells + (column * _COLUMN - 1)
    start = np.searchsorted(others, lowest)
    found = np.flatnonzero((others.take(start, mode="clip") <= lowest + 2) & (start < len(others)))
    start = start[found]
    n_each = np.searchsorted(others, lowest[found] + 2, side="right") - start
    earlier = np.cumsum(n_each) - n_each
    return np.repeat(found, n_each), np.repeat(start - earlier, n_each) + np.arange(n_each.sum())


def _centres(xy: np.ndarray, n_rows: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean place of each site's rows, and the distance to the farthest of them."""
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
