"""The geometry of the sites as a whole, and which of them each fold holds out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from xcfstm._errors import InputError
from xcfstm.engine.runs import z_order

TRAINING = -1  # The fold of a site that is never held out.
_FOLDS = 4


@dataclass(frozen=True)
class Layout:
    order: np.ndarray  # Site numbers along a Z-order curve.
    rank: np.ndarray  # The inverse: where each site lies on the curve.
    xy: np.ndarray  # In curve order, like `fold`.
    diagonal: float
    spacing: float  # Median distance to the nearest other site.

    @classmethod
    def of(cls, sites: np.ndarray) -> Layout:
        order = z_order(sites)
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        xy = sites[order]
        diagonal = _diagonal(xy)
        return cls(order, rank, xy, diagonal, max(_spacing(xy), 1e-5 * diagonal))


def _diagonal(xy: np.ndarray) -> float:
    """Of the bounding box, less any stray site, which would only add empty coarse scales."""
    low, high = np.quantile(xy[:: len(xy) // 5000 + 1], [0.05, 0.95], axis=0, method="nearest")
    margin = 3 * np.hypot(*(high - low)) or np.inf
    sides = []
    for axis in (0, 1):
        values = xy[:, axis]
        sides.append(
            np.ptp(values[(values >= low[axis] - margin) & (values <= high[axis] + margin)])
        )
    if not any(sides):
        raise InputError(f"All {len(xy):,} sites lie at one place. Check their coordinates.")
    return float(np.hypot(*sides))


def _spacing(xy: np.ndarray) -> float:
    """Stretches of the curve are compact patches, so a few of them stand for many sites."""
    patches = np.arange(len(xy)) // 256 % (len(xy) // 4096 + 1) == 0
    tree = cKDTree(xy[patches], balanced_tree=False)
    distance = tree.query(tree.data[:: tree.n // 1000 + 1], 2)[0][:, 1]
    return float(np.median(distance[distance > 0])) if distance.any() else 0.0


def deal_folds(n_sites: int, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """A fold for each site along the curve: every few neighbours are dealt one to each fold."""
    hands = np.tile(np.arange(n_folds), (-(-n_sites // n_folds), 1))
    return rng.permuted(hands, axis=1).ravel()[:n_sites]


def choose_folds(
    layout: Layout,
    share: float | None,
    given: np.ndarray | None,
    rotate: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """The fold that holds out each site, in curve order, or TRAINING."""
    n_sites = len(layout.xy)
    fold = np.full(n_sites, TRAINING)
    if given is not None:
        fold[layout.rank[given]] = 0
    elif share is None and rotate:
        return deal_folds(n_sites, _FOLDS, rng)
    else:
        wanted = min(max(round(n_sites * (share or 1 / _FOLDS)), 1), n_sites - 2)
        edges = np.arange(wanted + 1) * n_sites // wanted
        fold[rng.integers(edges[:-1], edges[1:])] = 0
    if not 0 < np.count_nonzero(fold == 0) < n_sites - 1:
        raise InputError(
            f"holdout_sites names {np.count_nonzero(fold == 0):,} of the {n_sites:,} sites. "
            "Hold out at least one, and leave at least two to fit."
        )
    return fold
