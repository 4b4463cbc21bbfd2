"""Near-copies: sites that repeat the values of a site right beside them.

They come from merging two sources, whose coordinates differ by rounding or geocoding. A held-out
row whose copy is fitted is predicted perfectly, so the search would add scales that only memorise,
and report an error that is far too small.

Neighbours also agree by chance, above all in counts and round prices. So each site's nearest
neighbour is set against some that are a little farther off, and copies are reported only where the
odds of agreeing are many times higher.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from xcfstm._text import count, format_length
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.checks.row_sample import (
    RowSampler,
    combine_hashes,
    measure_evidence,
)

_CONTROL_RANKS = (10, 11, 12)  # The neighbours that show how often sites agree by chance.
_LEAST_SHARE = 0.01  # Of the sites. Real data often hold a few copies, which do no harm.
_QUERIED_SITES = 1000
_MOST_COPIES = 8  # Of one site, that are looked at. More are found through each other.
_MARGIN = 2  # Copies are sought this many times as far apart as those in the sample.
_TWIN_RATIO = 30  # Twins are this many times closer than the controls.
_TWIN_SHARE = 0.1
_BINS = 20  # Of equally many responses each.
_ROUNDED_SHARE = 0.15  # By chance, a tenth of all values end in one more zero.


@dataclass(frozen=True)
class _NearCopies:
    """The sites that are copies of others."""

    original: np.ndarray  # (sites,) The first site of each site's group of copies: often itself.
    distance: float  # The greatest between a site and its copy, in metres.
    example: np.ndarray  # The positions of a row and of its copy.

    @property
    def n_copies(self) -> int:
        return int(np.count_nonzero(self.original != np.arange(len(self.original))))


@dataclass(frozen=True)
class _Match:
    """A sense in which two sites agree."""

    column: str  # Of the sample, which must be equal,
    share: float  # in this share of their rows at the steps that both have.
    twins_only: bool = False  # Then the same share of all twins must agree.


_SAME_RESPONSE = _Match("response", share=0.95)
_SAME_CONTENT = _Match("content", share=0.95)
# One of two copies may have been rounded. Among any sites but twins, a smooth field would match.
_SIMILAR_RESPONSE = _Match("bin", share=0.8, twins_only=True)
_SAME_COVARIATES_SHARE = 0.8


def check_near_copies(
    sampler: RowSampler, describe_rows: Callable[[Any], str], warn: Warn
) -> np.ndarray | None:
    """Warn of near-copies, and return `Table.original_site`."""
    copies = _find_near_copies(sampler, sampler.table.sites)
    if copies is None:
        return None
    warn(
        f"{copies.n_copies:,} of {count(len(copies.original), 'site')} look like copies: each "
        f"repeats the values of another site within {format_length(copies.distance)}, as in "
        f"{describe_rows(copies.example)}. Copies are held out together, but count twice in "
        "the fit.",
        "If two sources list the same observations, keep those of one.",
    )
    return copies.original


def _find_near_copies(sampler: RowSampler, xy: np.ndarray) -> _NearCopies | None:
    """Find the copies among sites at (sites, 2) metres. Sound data cost only a small sample."""
    sample = sampler.screening_sample
    sites = np.unique(sample["site"])
    if len(sites) <= len(_CONTROL_RANKS) + 1:
        return None
    pairs = _Pairs.from_sites(sites, xy)
    for match in (_SAME_RESPONSE, _SIMILAR_RESPONSE):
        radius = _find_copy_radius(sample, pairs, match)
        if radius is not None:
            return _group_copies(sampler.full_sample, xy, match, _MARGIN * radius)
    return None


@dataclass(frozen=True)
class _Pairs:
    """Some sites with their nearest neighbours and their controls, the closest pair first."""

    site: np.ndarray
    nearest: np.ndarray
    distance: np.ndarray
    is_twin: np.ndarray
    controls: np.ndarray  # (pairs, controls)

    @classmethod
    def from_sites(cls, sites: np.ndarray, xy: np.ndarray) -> _Pairs:
        queried = np.arange(len(sites))[:: len(sites) // _QUERIED_SITES + 1]
        n_found = min(max(_CONTROL_RANKS) + 1, len(sites))
        tree = KDTree(xy[sites], balanced_tree=False)
        distances, found = tree.query(xy[sites[queried]], k=n_found)
        # Where two ids share a location, a site need not be the first that is found for it.
        nearest = np.where(found[:, 0] == queried, found[:, 1], found[:, 0])
        order = np.argsort(distances[:, 1], kind="stable")
        return cls(
            site=sites[queried[order]],
            nearest=sites[nearest[order]],
            distance=distances[order, 1],
            is_twin=(_TWIN_RATIO * distances[:, 1] < distances[:, -1])[order],
            controls=sites[found[order, -len(_CONTROL_RANKS) :]],
        )


def _find_copy_radius(sample: pd.DataFrame, pairs: _Pairs, match: _Match) -> float | None:
    """Find the distance within which neighbours agree far too often, if there is one."""
    if match.twins_only and pairs.is_twin.mean() < _TWIN_SHARE:
        return None
    if match.twins_only and sample["response"].nunique() < 2 * _BINS:
        return None  # Small counts are never rounded, and those of twins are alike by nature.
    keys = _number_keys(sample, match)
    if keys.max() + 1 == len(keys):  # No two rows agree.
        return None
    others = np.column_stack([pairs.nearest, pairs.controls])
    overlap, agree = _compare_sites(
        sample, keys, np.repeat(pairs.site, others.shape[1]), others.ravel(), match
    )
    overlap, agree = overlap.reshape(others.shape), agree.reshape(others.shape)

    # Two sites that are each other's nearest make one pair, not two.
    low, high = np.minimum(pairs.site, pairs.nearest), np.maximum(pairs.site, pairs.nearest)
    is_counted = overlap[:, 0] & ~pd.Index(combine_hashes(low, high)).duplicated()
    if match.twins_only:
        is_counted &= pairs.is_twin
    is_copy = agree[:, 0] & is_counted
    if not is_copy.any() or (match.twins_only and is_copy.sum() < match.share * is_counted.sum()):
        return None
    evidence = measure_evidence(
        n_agreeing=np.cumsum(is_copy),
        n_compared=np.cumsum(is_counted),
        control_agreeing=agree[:, 1:].sum(),
        control_compared=overlap[:, 1:].sum(),
        weight=_weigh_pairs(sample, pairs.site, is_copy),
    )
    last = int(np.argmax(evidence))
    least_share = _TWIN_SHARE / 2 if match.twins_only else _LEAST_SHARE
    if evidence[last] <= 0 or is_copy[: last + 1].sum() < least_share * len(is_copy):
        return None
    return float(pairs.distance[last])


def _weigh_pairs(sample: pd.DataFrame, site: np.ndarray, is_copy: np.ndarray) -> np.ndarray:
    """Give the mean weight of the agreeing pairs so far: long, varied series count for more."""
    is_first = ~pd.Index(combine_hashes(sample["site"], sample["response"])).duplicated()
    n_distinct = np.bincount(sample["site"][is_first])[site]
    weight = np.clip(n_distinct // 2, 1, 5)
    return np.cumsum(weight * is_copy) / np.maximum(np.cumsum(is_copy), 1)


def _number_keys(sample: pd.DataFrame, match: _Match) -> np.ndarray:
    """Number the rows so that those which agree, at one step, share a number."""
    if match.column == "bin":
        response = _round_as_coarser_source(sample["response"].to_numpy(float))
        values = np.searchsorted(np.quantile(response, np.arange(1, _BINS) / _BINS), response)
    else:
        values = sample[match.column].to_numpy()
    return pd.factorize(combine_hashes(sample["step"], values))[0]


def _round_as_coarser_source(response: np.ndarray) -> np.ndarray:
    """Round to the coarsest power of ten that many values keep to, so that no bin parts copies."""
    coarsest = np.floor(np.log10(response.std() or 1))
    for unit in 10.0 ** (coarsest - np.arange(3)):
        in_units = response / unit
        if np.mean(np.abs(in_units - in_units.round()) < 1e-3) > _ROUNDED_SHARE:
            return in_units.round()
    return response


def _compare_sites(
    sample: pd.DataFrame, keys: np.ndarray, first: np.ndarray, second: np.ndarray, match: _Match
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the pairs of sites that have a step in common, and those that agree at such steps."""
    site = sample["site"].to_numpy()
    n_sites = max(site.max(), first.max(), second.max()) + 1

    def count_rows(column: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        table = sparse.csr_array((np.ones(len(site)), (site, column)), (n_sites, column.max() + 1))
        return table[first], table[second]

    keys_of_first, keys_of_second = count_rows(keys)
    n_matching = keys_of_first.minimum(keys_of_second).sum(axis=1)
    steps_of_first, steps_of_second = count_rows(sample["step"].to_numpy())
    is_shared = steps_of_first.multiply(steps_of_second).sign()
    n_compared = steps_of_first.maximum(steps_of_second).multiply(is_shared).sum(axis=1)
    overlap = n_compared > 0
    return overlap, overlap & (n_matching >= match.share * n_compared)


def _group_copies(
    sample: pd.DataFrame, xy: np.ndarray, match: _Match, radius: float
) -> _NearCopies | None:
    """Join all the sites that agree with one within the radius."""
    from scipy.sparse.csgraph import connected_components

    n_sites = len(xy)
    bound = radius + 1e-6  # The bound is strict, and the radius is zero if ids share a location.
    distances, found = KDTree(xy).query(xy, k=_MOST_COPIES + 1, distance_upper_bound=bound)
    site = np.broadcast_to(np.arange(n_sites)[:, None], found.shape)
    is_pair = np.isfinite(distances) & (found != site)
    first, second, distances = site[is_pair], found[is_pair], distances[is_pair]
    if not is_pair.any():
        return None
    keys = _number_keys(sample, match)
    _, agree = _compare_sites(sample, keys, first, second, match)
    if not agree.any():
        return None
    first, second, distances = first[agree], second[agree], distances[agree]
    # If most copies have the same covariates too, the other pairs agree by chance. But covariates
    # cannot be required, since those that were read off a raster may differ.
    _, agree = _compare_sites(
        sample, _number_keys(sample, _SAME_CONTENT), first, second, _SAME_CONTENT
    )
    if agree.mean() >= _SAME_COVARIATES_SHARE:
        first, second, distances = first[agree], second[agree], distances[agree]

    links = sparse.coo_array((np.ones(len(first)), (first, second)), (n_sites, n_sites))
    _, group = connected_components(links, directed=False)
    _, first_of_group = np.unique(group, return_index=True)

    typical = np.argsort(distances, kind="stable")[len(distances) // 2]
    rows = [np.flatnonzero(sample["site"] == end[typical]) for end in (first, second)]
    _, *shared = np.intersect1d(keys[rows[0]], keys[rows[1]], return_indices=True)
    example = [own[matching[0]] for own, matching in zip(rows, shared, strict=True)]
    return _NearCopies(
        original=first_of_group[group],
        distance=float(distances.max()),
        example=np.sort(sample["position"].to_numpy()[example]),
    )
