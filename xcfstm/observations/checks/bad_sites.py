"""Rules for sites that disagree with their neighbours in a way that nature does not.

Each yields the faulty rows of a `SiteTable`, the worst first, and the reason. A rule looks at the
response alone, which is cheap, and only then asks whether the covariates explain its suspects.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xcfstm.observations.checks.site_table import SiteTable, combine_hashes, mark_changes

_NEIGHBOURS = 8
_MOST_SUSPECTS = 256  # That are set against their neighbours.
SERIES_ROWS = 3  # Fewer are single visits.
_MEDIAN_SAMPLE = 2048

_SHORTEST_RUN = 12  # Times.
_RUN_EVIDENCE = 35  # Minus the logarithm of a frozen run's chance.
_BEYOND_USUAL_RUN = 3  # Times the longest run of the median site.
_EARLY_ROWS = 4  # Of each run. They show how readily values repeat, even if some sites are frozen.

_FEWEST_LOTS = 3
_MANY_LOTS = 5  # So many need to be close together or of one rare date and price, but not both.
_LEAST_DEED_FACTOR = 2.5
_COMPACT = 0.01  # The variance of a deed's places, as a share of that of all places.
_RARE_DATE = 0.1  # Its share of the rows.

_FEWEST_PILED = 30
_PILE_RATIO = 10  # To the rows at the median place.
_PILE_OVER_LOCAL = 1.1  # The spread in a pile, over that between neighbours
_PILE_OVER_REGION = 0.8  # and over that of the region.

Finding = tuple[np.ndarray, str]


@dataclass(frozen=True)
class Readings:
    """A table's responses, as the rules need them."""

    rows: SiteTable
    log_base: float | None  # If the formula has taken the response's logarithm.
    is_signed: bool  # A true level may lie near zero, as a temperature's does.
    is_named: np.ndarray  # Marks the rows that a warning has named already.

    @cached_property
    def is_amount(self) -> bool:
        return self.log_base is not None or self.rows.response.min() >= 0

    @cached_property
    def is_series(self) -> bool:
        return int(np.count_nonzero(self.rows.is_new_time)) >= SERIES_ROWS * self.rows.n_sites

    @cached_property
    def size(self) -> np.ndarray:
        """The logarithm of each response's size, which a wrong unit shifts."""
        values = self.rows.response
        size = log_size(values) if self.log_base is None else values * np.log(self.log_base)
        size[self.is_named] = np.nan
        return size

    def remove_steps(self, values: np.ndarray) -> np.ndarray:
        """Take each step's mean out of series. Among single visits it would spread a fault."""
        if not self.is_series:
            return values
        step, is_used = self.rows.step, np.isfinite(values)
        total = np.bincount(step, np.where(is_used, values, 0))
        return values - (total / np.bincount(step, is_used).clip(1))[step]

    def remove_covariates(self, values: np.ndarray) -> np.ndarray:
        terms, is_used = self.rows.covariates, np.isfinite(values)
        terms = terms / np.abs(terms).max(axis=0).clip(1e-300)
        return values - terms @ np.linalg.lstsq(terms[is_used], values[is_used])[0]


def find_frozen(readings: Readings) -> Iterator[Finding]:
    """Find runs of one value that are too long for chance, and that no neighbour shares."""
    rows, values = readings.rows, readings.rows.response
    if np.count_nonzero(values[1:] == values[:-1]) < _SHORTEST_RUN - 1:
        return
    start = np.flatnonzero(mark_changes(rows.number, values))
    stop = np.append(start[1:], len(rows))
    length = np.diff(np.cumsum(rows.is_new_time)[stop - 1], prepend=0).clip(1)
    # Dry days and detection limits repeat far more readily than other values.
    is_floor = np.isin(values[start], [0, values.min()])
    is_long = (length >= _SHORTEST_RUN) & ~readings.is_named[start]
    for kind in (is_floor, ~is_floor):
        if np.any(is_long & kind) and kind.sum() > 2 * _SHORTEST_RUN:
            early = length[kind].clip(max=_EARLY_ROWS + 1)
            chance = np.clip(np.sum(early - 1) / early.clip(max=_EARLY_ROWS).sum(), 1e-9, 0.999)
            longest = np.maximum.reduceat(length * kind, np.searchsorted(start, rows.start))
            least = max(_RUN_EVIDENCE / -np.log(chance), _BEYOND_USUAL_RUN * np.median(longest))
            is_long &= ~kind | (length >= least)

    def is_frozen(run: int) -> bool:
        site, (first, last) = rows.site[start[run]], rows.time[[start[run], stop[run] - 1]]
        if is_floor[run] and stop[run] - start[run] == rows.n_rows[site]:
            return False  # A site that has never caught anything is not broken.
        # The value must be rare in the site's other rows, and in its neighbours' at that time.
        for other in [site, *rows.find_neighbours(np.array([site]), _NEIGHBOURS)[1][0]]:
            own = slice(rows.start[other], rows.start[other] + rows.n_rows[other])
            is_during = (rows.time[own] >= first) & (rows.time[own] <= last)
            is_same = values[own][is_during != (other == site)] == values[start[run]]
            if is_same.sum() > len(is_same) * np.exp(-_RUN_EVIDENCE / length[run]):
                return False
        return True

    runs = np.flatnonzero(is_long)
    runs = runs[np.argsort(-length[runs], kind="stable")[:_MOST_SUSPECTS]]
    if frozen := [run for run in runs.tolist() if is_frozen(run)]:
        yield (
            np.concatenate([np.arange(start[run], stop[run]) for run in frozen]),
            f"is frozen at one value while its neighbours change ({values[start[frozen[0]]]:.8g} "
            f"is repeated {length[frozen[0]]:,} times in a row)",
        )


def find_deeds(readings: Readings) -> Iterator[Finding]:
    """Find lots that share a date and a price, which is more like their total than one lot's."""
    rows = readings.rows
    if readings.is_series or not readings.is_amount:
        return
    size = readings.size
    dear = np.flatnonzero(size > find_median(size))
    price = pd.factorize(size[dear])[0]
    deed = pd.factorize(combine_hashes(rows.time[dear], price))[0]
    is_shared = np.bincount(deed)[deed] >= _FEWEST_LOTS
    lots, deed = dear[is_shared], deed[is_shared]
    n_lots = np.bincount(deed)[deed]
    scatter = sum(
        np.bincount(deed, (along - np.bincount(deed, along)[deed] / n_lots) ** 2)[deed] / n_lots
        for along in rows.xy[rows.site[lots]].T
    )
    # Round prices meet on one date by chance, but not side by side, nor on that date alone.
    is_compact = scatter < _COMPACT * sum(along.var() for along in rows.xy.T)
    is_dated = np.bincount(rows.time)[rows.time[lots]] < _RARE_DATE * len(rows)
    is_unique = is_dated & (np.bincount(price)[price[is_shared]] < 1.5 * n_lots)
    is_plain = is_compact & is_dated & (scatter > 1e-6)  # Replicates at one point agree too.
    is_kept = np.where(n_lots < _MANY_LOTS, is_plain, is_compact | is_unique)
    lots, deed, n_lots = lots[is_kept], deed[is_kept], n_lots[is_kept]
    if not len(lots):
        return
    around = rows.middle[rows.find_neighbours(rows.site[lots], 4 * _NEIGHBOURS)[1]]
    lot, rank = np.nonzero(size[around] != size[lots, None])

    def measure_excess(values: np.ndarray) -> np.ndarray:
        excess = pd.Series(values[lots[lot]] - values[around[lot, rank]])
        return excess.groupby(deed[lot]).median().reindex(deed).to_numpy()

    least = np.log(np.maximum(np.sqrt(n_lots), _LEAST_DEED_FACTOR))
    excess = measure_excess(size)
    if np.any(excess > least):
        excess = np.minimum(excess, measure_excess(readings.remove_covariates(size)))
    found = np.flatnonzero(excess > least)
    if len(found):
        found = found[np.argsort(-n_lots[found], kind="stable")]
        total, factor = np.exp([size[lots[found[0]]], excess[found[0]]])
        yield (
            lots[found],
            f"looks like a deed's total on each of its lots ({n_lots[found[0]]:,} rows of one "
            f"date share {total:.10g}, which is {factor:.1f} times the neighbours')",
        )


def find_piles(readings: Readings) -> Iterator[Finding]:
    """Find crowded places whose rows differ as the whole region's do. Those of flats do not."""
    rows = readings.rows
    first_site = np.flatnonzero(mark_changes(*rows.xy.T))  # Several ids may share a place.
    start = rows.start[first_site]
    n_rows = np.diff(start, append=len(rows))
    is_pile = n_rows >= max(_FEWEST_PILED, _PILE_RATIO * find_median(n_rows))
    for place in np.flatnonzero(is_pile):
        times = np.sort(rows.time[start[place] : start[place] + n_rows[place]])
        # A monitor among single samples has one row at nearly every time.
        is_pile[place] = np.diff(times).min() == 0 or np.ptp(times) > 2 * len(times)
    if not is_pile.any() or np.sum(~is_pile) < _NEIGHBOURS:
        return
    is_positive = readings.log_base is not None or rows.response.min() > 0
    values = readings.size if is_positive else rows.response / (np.ptp(rows.response) or 1)
    values = readings.remove_covariates(readings.remove_steps(values))
    sites = first_site[~is_pile][:: len(first_site) // (4 * _MOST_SUSPECTS) + 1]
    pairs = values[rows.middle[[sites, rows.find_neighbours(sites, 1)[1][:, 0]]]]
    # Mean distances stand for spreads, because one odd sale would sway a variance.
    local = average(np.abs(pairs[0] - pairs[1]), [0]) / np.sqrt(2)
    others = values[np.repeat(~is_pile, n_rows)]
    region = average(np.abs(others - find_median(others)), [0])
    spread = average(np.abs(values - np.repeat(average(values, start), n_rows)), start)
    is_pile &= spread > _PILE_OVER_REGION * region
    is_pile &= spread > local * (_PILE_OVER_LOCAL + 3.5 / np.sqrt(n_rows))
    if is_pile.any():
        yield (
            np.flatnonzero(np.repeat(is_pile, n_rows)),
            f"varies as it does over the whole region, as when a geocoder piles addresses on a "
            f"centroid ({n_rows[is_pile].max():,} rows lie at one point)",
        )


def log_size(values: np.ndarray) -> np.ndarray:
    """Take the logarithm of each size. Zero has none."""
    return np.log(np.where(values == 0, np.nan, np.abs(values)))


def find_median(values: np.ndarray) -> float:
    """Find the median of a sample of the finite values, or NaN if there are none."""
    values = values[np.isfinite(values)]
    return float(np.median(values[:: len(values) // _MEDIAN_SAMPLE + 1])) if len(values) else np.nan


def average(values: np.ndarray, start: np.ndarray | list[int], fewest: int = 1) -> np.ndarray:
    """Average the finite values of each stretch of rows, or give NaN if they are too few."""
    is_used = np.isfinite(values)
    n_used = np.add.reduceat(is_used, start, dtype=np.int32)
    return np.add.reduceat(np.where(is_used, values, 0), start) / np.where(
        n_used < fewest, np.nan, n_used
    )
