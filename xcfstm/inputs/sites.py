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
        close = np.flatnonzero(self._might_be_at(xy))
        if close.size:
            distance, nearest = self._tree.query(
                xy[close], k=2, distance_upper_bound=2 * self._reach.max()
            )
            found = np.isfinite(distance[:, 0])
            close, distance, nearest = close[found], distance[found], nearest[found, 0]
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

    def _might_be_at(self, xy: np.ndarray) -> np.ndarray:
        """Rule out most places by their cell, so that data without repeats builds no tree."""
        side, (low, high) = self._reach.max(), np.reshape(self.bounds, (2, 2))
        cell = _cells(np.clip(xy, low, high), low, side)
        order = np.argsort(cell)  # Searching in order is several times quicker.
        cell, occupied = cell[order], self._occupied
        possible = np.zeros(len(xy), bool)
        for column in (-_COLUMN, 0, _COLUMN):
            following = occupied[np.searchsorted(occupied, cell + (column - 1))]
            possible[order[following <= cell + (column + 1)]] = True
        return possible

    @cached_property
    def _occupied(self) -> np.ndarray:
        cells = _cells(self.xy, np.array(self.bounds[:2]), self._reach.max())
        return np.append(np.sort(cells), np.iinfo(np.int64).max)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.xy, balanced_tree=False)

    @cached_property
    def _median_spacing(self) -> float:
        some = self.xy[:: 1 + len(self) // 5000]
        return float(np.median(self._tree.query(some, k=2)[0][:, 1]))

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


def _corners(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y = xy.T  # Reducing along axis 0 of two columns is ten times slower.
    return np.array([x.min(), y.min()]), np.array([x.max(), y.max()])


def _tolerance(low: np.ndarray, high: np.ndarray) -> float:
    return max(_SAME_PLACE * float(np.hypot(*(high - low))), _ROUNDING)


def _cells(xy: np.ndarray, low: np.ndarray, side: float) -> np.ndarray:
    # The odd shift keeps round coordinates off the cells' edges, where rounding would decide.
    column, row = (((xy[:, i] - low[i]) / side + 1.381966).astype(np.int64) for i in (0, 1))
    return column * _COLUMN + row


def _join_close(xy: np.ndarray) -> np.ndarray:
    """Number the groups of places that share a cell, or lie close across a cell's edge."""
    low, high = _corners(xy)
    tolerance = _tolerance(low, high)
    cells, cell = np.unique(_cells(xy, low, tolerance), return_inverse=True)
    first, second = _touching(cells)
    if first.size == 0:
        return cell

    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    centres, _ = _centres(xy, np.ones(len(xy)), cell)
    close = np.hypot(*(centres[first] - centres[second]).T) <= tolerance
    links = coo_array((np.ones(close.sum()), (first[close], second[close])), (len(cells),) * 2)
    group = connected_components(links, directed=False)[1]
    is_chain = np.bincount(group)[group] > _LONGEST_CHAIN
    leader = np.full(len(cells), len(cells))
    np.minimum.at(leader, group, np.arange(len(cells)))
    leader = np.where(is_chain, np.arange(len(cells)), leader[group])
    is_leader = leader == np.arange(len(cells))
    return (np.cumsum(is_leader) - 1)[leader][cell]


def _touching(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs among sorted cells that share an edge or a corner."""
    padded = np.append(cells, [np.iinfo(np.int64).max] * 3)
    below = np.flatnonzero(np.diff(cells) == 1)
    first, second = [below], [below + 1]
    west, east = np.arange(len(cells)), np.searchsorted(cells, cells + (_COLUMN - 1))
    for _ in range(3):
        touches = padded[east] <= cells[west] + (_COLUMN + 1)
        west, east = west[touches], east[touches]
        first.append(west)
        second.append(east)
        east = east + 1
    return np.concatenate(first), np.concatenate(second)


def _centres(xy: np.ndarray, n_rows: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean place of each site's rows, and the distance to the farthest of them."""
    n_sites = int(site.max()) + 1
    member = np.empty(n_sites, np.intp)
    member[site] = np.arange(len(xy))
    centres, spread = xy.take(member, axis=0), np.zeros(n_sites)
    if n_sites < len(xy):
        # Averaging differences leaves a site with one place exactly there.
        total = np.bincount(site, n_rows)
        for along, centre in zip(xy.T, centres.T, strict=True):
            centre += np.bincount(site, n_rows * (along - centre[site])) / total
        np.maximum.at(spread, site, np.hypot(*(xy - centres.take(site, axis=0)).T))
    return centres, spread
