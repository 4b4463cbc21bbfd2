"""The geometry of the sites as a whole, and which of them each fold holds out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from xcfstm._errors import InputError
from xcfstm.engine.compute.runs import z_order

TRAINING = -1  # The fold of a site that is never held out.
_FOLDS = 4

_STRAY_MARGIN = 3  # A site this many diagonals outside the box of the middle 90% is a stray,
_FEW_STRAYS = 4  # unless there are more than so many,
_STRAY_SHARE = 0.005  # and than this share. They are then the outposts of a region.
_NEAR_METRES = 15.0  # Sites are near if no farther apart than this,
_NEAR_SHARE = 0.05  # nor than this share of their spacing if they were spread evenly.
_LEAST_NEAR = 0.1  # Fewer of the sites than this share cannot mislead the holdout.
_FEWEST_BUILDINGS = 20
_BOX_SAMPLE = 5000  # Sites that find that box.
_PATCH_SITES = 256  # The spacing is measured in patches of this many sites,
_TREE_SITES = 4096  # about this many sites in all,
_SPACING_SAMPLE = 1000  # of which this many look for their nearest neighbour.
_LEAST_SPACING = 1e-5  # Of the diagonal. It bounds the number of scales.


@dataclass(frozen=True)
class Layout:
    """The sites, sorted along a Z-order curve so that near ones are near in memory too."""

    order: np.ndarray  # (site,) The table's site numbers, in curve order.
    rank: np.ndarray  # (site,) The inverse: where each of the table's sites lies on the curve.
    xy: np.ndarray  # (site, 2) In metres, in curve order.
    diagonal: float  # Of the bounding box: the paper's D.
    spacing: float  # The median distance to the nearest other site.
    # (site,) Where near-copies exist, the place on the curve of the site that each one copies.
    original: np.ndarray | None = None

    @classmethod
    def of(cls, sites: np.ndarray, original_site: np.ndarray | None = None) -> Layout:
        """Sort and measure sites of the shape (site, 2). See `Table` for `original_site`."""
        order = z_order(sites)
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        xy = sites[order]
        diagonal = _measure_diagonal(xy)
        original = None if original_site is None else rank[original_site[order]]
        original = _join_near_sites(xy, diagonal, original)
        # A copy is no neighbour: its distance would call for scales that only memorise.
        distinct = xy if original is None else xy[np.unique(original)]
        spacing = max(_measure_spacing(distinct), _LEAST_SPACING * diagonal)
        return cls(order, rank, xy, diagonal=diagonal, spacing=spacing, original=original)


def _join_near_sites(
    xy: np.ndarray, diagonal: float, original: np.ndarray | None
) -> np.ndarray | None:
    """Treat as copies the sites that follow one another within metres, as a building's flats do."""
    radius = min(_NEAR_METRES, _NEAR_SHARE * diagonal / np.sqrt(len(xy)))
    is_first = np.append(True, np.hypot(*np.diff(xy, axis=0).T) > radius)
    if is_first.mean() > 1 - _LEAST_NEAR or is_first.sum() < _FEWEST_BUILDINGS:
        return original
    first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    return first if original is None else first[original]


def _measure_diagonal(xy: np.ndarray) -> float:
    """Measure the bounding box without stray sites, which would only add empty coarse scales."""
    sample = xy[:: len(xy) // _BOX_SAMPLE + 1]
    low, high = np.quantile(sample, [0.05, 0.95], axis=0, method="nearest")
    margin = _STRAY_MARGIN * np.hypot(*(high - low)) or np.inf
    is_near = np.all((xy >= low - margin) & (xy <= high + margin), axis=1)
    if np.count_nonzero(~is_near) > max(_FEW_STRAYS, _STRAY_SHARE * len(xy)):
        is_near[:] = True
    sides = [np.ptp(values[is_near]) for values in xy.T]
    if not any(sides):
        raise InputError(f"All {len(xy):,} sites lie at one place.", "Check their coordinates.")
    return float(np.hypot(*sides))


def _measure_spacing(xy: np.ndarray) -> float:
    """Find the median distance to the nearest site, in a few stretches of the curve.

    A stretch is a compact patch, so its sites keep their neighbours, as a random sample would not.
    """
    patch = np.arange(len(xy)) // _PATCH_SITES
    in_sample = patch % (len(xy) // _TREE_SITES + 1) == 0
    tree = cKDTree(xy[in_sample], balanced_tree=False)
    distances, _ = tree.query(tree.data[:: tree.n // _SPACING_SAMPLE + 1], k=2)
    nearest = distances[:, 1]  # The first is the site itself.
    return float(np.median(nearest[nearest > 0])) if nearest.any() else 0.0


def choose_folds(
    layout: Layout,
    share: float | None,
    given: np.ndarray | None,
    rotate: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the fold that holds out each site, in curve order, or `TRAINING`.

    There is one fold: the sites `given`, or else a `share` of them, evenly spread. With neither,
    `rotate` asks for four folds that between them hold out every site. A near-copy is in the fold
    of its original, or else holding either out would prove nothing.
    """
    held = None if given is None else layout.rank[given]
    if layout.original is None:
        return _assign_folds(len(layout.xy), share, held, rotate, rng)
    originals, group = np.unique(layout.original, return_inverse=True)
    held = None if held is None else group[held]
    return _assign_folds(len(originals), share, held, rotate, rng)[group]


def _assign_folds(
    n_sites: int,
    share: float | None,
    held: np.ndarray | None,
    rotate: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    fold = np.full(n_sites, TRAINING)
    if held is not None:
        fold[held] = 0
    elif share is None and rotate:
        # Every few neighbours along the curve are in different folds.
        groups = np.tile(np.arange(_FOLDS), (-(-n_sites // _FOLDS), 1))
        return rng.permuted(groups, axis=1).ravel()[:n_sites]
    else:
        wanted = round(n_sites * (share or 1 / _FOLDS))
        wanted = min(max(wanted, 1), n_sites - 2)
        edges = np.arange(wanted + 1) * n_sites // wanted
        fold[rng.integers(edges[:-1], edges[1:])] = 0  # One site from each stretch of the curve.
    n_held = np.count_nonzero(fold == 0)
    if not 0 < n_held < n_sites - 1:
        raise InputError(
            f"holdout_sites names {n_held:,} of the {n_sites:,} sites.",
            "Hold out at least one, and leave at least two to fit.",
        )
    return fold
