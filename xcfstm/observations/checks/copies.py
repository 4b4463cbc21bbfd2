"""Copies: rows that repeat others exactly, and sites that repeat a site right beside them.

Near-copies come from merging two sources, whose coordinates differ by rounding or geocoding. A
held-out row whose copy is fitted is predicted perfectly, so the search would add scales that only
memorise, and report an error that is far too small.

Rows also agree by chance, above all in counts and round prices. So they are set against controls,
which lie a little farther apart, and are copies only where the odds of agreeing are far higher.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import xlogy

from xcfstm.observations.checks.site_table import SiteTable, combine_hashes, mark_changes, to_single

_LEAST_ODDS_RATIO = 30
_LEAST_LOG_LIKELIHOOD_RATIO = 15

_DUPLICATE_SHARE = 0.04  # Of the rows. Real data often hold a few duplicates, which do no harm.
MANY_TIMES = 20
# Sound data can have many equal rows at one site and time, such as traps that caught nothing. A
# row must be repeated this many times as often as a busy site has rows at one time.
_BEYOND_USUAL = 10
_BEYOND_USUAL_IF_COMMON = 100  # If its response is also that of
_COMMON_SHARE = 0.05  # this share of the other rows.

_SCREENING_SITES = 4096
_SCREENING_ROWS = 8192
_QUERIED_SITES = 1000
_NEIGHBOURS = 12
_CONTROLS = 3  # The farthest of those show how often sites agree by chance.
_COPIED_SHARE = 0.01  # Of the sites.
_MOST_COPIES = 8  # Of one site, that are looked at. More are found through each other.
_MARGIN = 2  # Copies are sought this many times as far apart as those in the sample.
_TWIN_RATIO = 30  # Twins are this many times closer than the controls.
_TWIN_SHARE = 0.1
_BINS = 20  # Of equally many responses each.
_ROUNDED_SHARE = 0.15  # By chance, a tenth of all values end in one more zero.
_EQUAL_SHARE = 0.95  # Of the rows of two copies, at the steps that both have.
_SIMILAR_SHARE = 0.8  # The same for rounded values, and of the copies that share covariates.


class NearCopies(NamedTuple):
    original: np.ndarray  # `Table.original_site`.
    distance: float  # The greatest between a site and its copy, in metres.
    example: np.ndarray  # The positions of a row and of its copy.


class Repeats(NamedTuple):
    position: np.ndarray  # Of the first of each row that is repeated,
    n_times: np.ndarray  # and how often it occurs.
    is_many: bool  # A few rows are repeated many times, and not many rows a few times.


def count_repeats(rows: SiteTable) -> Repeats | None:
    """Find the rows that are repeated many times, or else all duplicates if those are common."""
    first = np.flatnonzero(rows.is_new_time)
    n_extra = len(rows) - len(first)
    fewest = min(MANY_TIMES - 1, _DUPLICATE_SHARE * len(first))
    if n_extra < fewest or np.sum(~mark_changes(to_single(rows.response))) < fewest:
        return None
    n_at_once = np.diff(first, append=len(rows))
    cell = np.cumsum(rows.is_new_time) - 1
    key = combine_hashes(cell, rows.content)
    _, distinct, counts = np.unique(key, return_index=True, return_counts=True)

    response = rows.response[distinct]
    _, value, n_with_value = np.unique(response, return_inverse=True, return_counts=True)
    is_common = n_with_value[value] > _COMMON_SHARE * len(distinct)
    usual = np.quantile(n_at_once, 0.9, method="lower")
    limit = usual * np.where(is_common, _BEYOND_USUAL_IF_COMMON, _BEYOND_USUAL)
    is_many = counts >= np.maximum(limit, MANY_TIMES)
    if not is_many.any():
        n_all_equal = np.sum((counts > 1) & (counts == n_at_once[cell[distinct]]))
        # The controls are rows of two sites in turn, as a rule at the same time. Their covariates
        # would differ just because the sites do, so only their responses are compared.
        controls = ~mark_changes(rows.response[first[np.argsort(rows.time[first], kind="stable")]])
        evidence = _measure_evidence(n_all_equal, np.sum(n_at_once > 1), controls[1:])
        if evidence <= 0 or n_all_equal < _DUPLICATE_SHARE * len(first):
            return None
    named = is_many if is_many.any() else counts > 1
    position = pd.Series(rows.position).groupby(key).min().to_numpy()
    return Repeats(position[named], counts[named], bool(is_many.any()))


def find_near_copies(rows: SiteTable, read_all: Callable[[], SiteTable]) -> NearCopies | None:
    """Group the sites that are copies. Sound data cost only a small sample."""
    sample = rows.thin(_SCREENING_SITES, _SCREENING_ROWS)
    if sample.n_sites <= _CONTROLS + 1:
        return None
    sites = np.arange(0, sample.n_sites, sample.n_sites // _QUERIED_SITES + 1)
    distance, nearest = (each[:, 0] for each in sample.find_neighbours(sites, 1))
    order = np.argsort(distance, kind="stable")
    sites, distance, nearest = sites[order], distance[order], nearest[order]
    # Two sites that are each other's nearest make one pair, not two.
    is_pair = ~pd.Index(combine_hashes(*np.sort([sites, nearest], axis=0))).duplicated()

    def mark_twins(stride: int) -> np.ndarray:
        farthest = sample.find_neighbours(sites[::stride], _NEIGHBOURS)[0][:, -1]
        return _TWIN_RATIO * distance[::stride] < farthest

    # One of two copies may have been rounded. Among any sites but twins, a smooth field would
    # match then. Small counts are never rounded, and those of twins are alike by nature.
    has_twins = mark_twins(len(sites) // 100 + 1).mean() >= _TWIN_SHARE
    for is_rounded in (False, True):
        if is_rounded and not (has_twins and len(np.unique(sample.response)) >= 2 * _BINS):
            break
        keys, share = _number_keys(sample, is_rounded)
        if keys.max() + 1 == len(keys):  # No two rows agree.
            continue
        overlap, agree = _compare_sites(sample, keys, share, sites, nearest)
        is_counted = overlap & is_pair & (mark_twins(1) if is_rounded else True)
        is_copy = agree & is_counted
        fewest = (_TWIN_SHARE / 2 if is_rounded else _COPIED_SHARE) * len(sites)
        if is_copy.sum() < fewest or (is_rounded and agree[is_counted].mean() < share):
            continue
        controls = sample.find_neighbours(sites, _NEIGHBOURS)[1][:, -_CONTROLS:].ravel()
        overlap, agree = _compare_sites(sample, keys, share, sites.repeat(_CONTROLS), controls)
        # Long, varied series count for more.
        is_first = ~pd.Index(combine_hashes(sample.site, sample.response)).duplicated()
        weight = np.clip(np.bincount(sample.site[is_first])[sites] // 2, 1, 5)
        n_copies = np.cumsum(is_copy)
        weight = np.cumsum(weight * is_copy) / np.maximum(n_copies, 1)
        evidence = _measure_evidence(n_copies, np.cumsum(is_counted), agree[overlap], weight)
        last = np.argmax(evidence)
        if evidence[last] > 0 and n_copies[last] >= fewest:
            return _group_copies(read_all(), is_rounded, _MARGIN * distance[last])
    return None


def _measure_evidence(n_agreeing: Any, n_pairs: Any, controls: np.ndarray, weight: Any = 1) -> Any:
    """Give the log likelihood ratio that pairs agree more often than the controls do.

    It is zero unless the difference is both beyond chance and very large, since nearer neighbours
    are always somewhat more alike. Each pair counts as `weight` independent ones.
    """
    # Half an agreement and half a disagreement keep the odds finite.
    chance = (controls.sum() + 0.5) / (len(controls) + 1)
    n_differing = n_pairs - n_agreeing
    odds = (n_agreeing + 0.5) / (n_differing + 0.5)
    evidence = weight * (
        xlogy(n_agreeing, n_agreeing / np.maximum(n_pairs, 1) / chance)
        + xlogy(n_differing, n_differing / np.maximum(n_pairs, 1) / (1 - chance))
    )
    is_large = odds > _LEAST_ODDS_RATIO * chance / (1 - chance)
    return np.where(is_large & (evidence > _LEAST_LOG_LIKELIHOOD_RATIO), evidence, 0.0)


def _number_keys(rows: SiteTable, is_rounded: bool) -> tuple[np.ndarray, float]:
    """Give rows that agree at one step one number, and say what share of a copy's rows agree."""
    values = rows.response
    if not is_rounded:
        return pd.factorize(combine_hashes(rows.step, to_single(values)))[0], _EQUAL_SHARE
    values = values.clip(-1e100, 1e100)  # Their squares must stay finite.
    # Round to the coarsest power of ten that many values keep to, so that no bin parts copies.
    for unit in 10.0 ** (np.floor(np.log10(values.std() or 1)) - np.arange(3)):
        if np.mean(np.abs(values / unit - (values / unit).round()) < 1e-3) > _ROUNDED_SHARE:
            values = (values / unit).round()
            break
    bins = np.searchsorted(np.quantile(values, np.arange(1, _BINS) / _BINS), values)
    return pd.factorize(combine_hashes(rows.step, bins))[0], _SIMILAR_SHARE


def _compare_sites(
    rows: SiteTable, keys: np.ndarray, share: float, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the pairs of sites that have a step in common, and those that agree at such steps."""

    def count_rows(column: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        table = sparse.csr_array(
            (np.ones(len(rows)), column.copy(), np.append(rows.start, len(rows)))
        )
        table.sum_duplicates()
        return table[first], table[second]

    keys_of_first, keys_of_second = count_rows(keys)
    n_matching = keys_of_first.minimum(keys_of_second).sum(axis=1)
    steps_of_first, steps_of_second = count_rows(rows.step)
    is_shared = steps_of_first.multiply(steps_of_second).sign()
    n_compared = steps_of_first.maximum(steps_of_second).multiply(is_shared).sum(axis=1)
    return n_compared > 0, (n_compared > 0) & (n_matching >= share * n_compared)


def _group_copies(rows: SiteTable, is_rounded: bool, radius: float) -> NearCopies | None:
    """Join all the sites that agree with one within the radius."""
    from scipy.sparse.csgraph import connected_components

    bound = radius + 1e-6  # The bound is strict, and the radius is zero if ids share a location.
    distances, found = rows.tree.query(rows.xy, k=_MOST_COPIES + 1, distance_upper_bound=bound)
    first, rank = np.nonzero(np.isfinite(distances) & (found != np.arange(rows.n_sites)[:, None]))
    second, distances = found[first, rank], distances[first, rank]
    keys, share = _number_keys(rows, is_rounded)
    agree = _compare_sites(rows, keys, share, first, second)[1]
    if not agree.any():
        return None
    # If most copies have the same covariates too, the other pairs agree by chance. But covariates
    # cannot be required, since those that were read off a raster may differ.
    contents = pd.factorize(combine_hashes(rows.step, rows.content))[0]
    is_same = agree & _compare_sites(rows, contents, _EQUAL_SHARE, first, second)[1]
    agree = is_same if is_same.sum() >= _SIMILAR_SHARE * agree.sum() else agree
    first, second, distances = first[agree], second[agree], distances[agree]

    ends = rows.number[rows.start[first]], rows.number[rows.start[second]]
    links = sparse.coo_array((np.ones(len(first)), ends), (len(rows.all_xy),) * 2)
    group = connected_components(links, directed=False)[1]
    typical = np.argsort(distances, kind="stable")[len(distances) // 2]
    mine, theirs = (np.flatnonzero(rows.site == end[typical]) for end in (first, second))
    _, i, j = np.intersect1d(keys[mine], keys[theirs], return_indices=True)
    example = np.sort(rows.position[[mine[i[0]], theirs[j[0]]]])
    return NearCopies(np.unique(group, return_index=True)[1][group], distances.max(), example)
