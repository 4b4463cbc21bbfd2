"""Rules for sites that report in other units. They yield as those in `bad_sites` do."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xcfstm.observations.checks.bad_sites import (
    SERIES_ROWS,
    Finding,
    Readings,
    average,
    find_median,
    log_size,
)
from xcfstm.observations.checks.site_table import mark_changes

_NEIGHBOURS = 8
_QUERIED_SITES = 128  # The highest, the lowest and twice as many others meet their neighbours.
_LEAST_SDS = 5
_BLOCK_ROWS = 8  # A change of units shows between the means of so many rows,
_MOST_BLOCKS = 24  # or of longer blocks in a long series.

# Factors between sites, as logarithms.
_UNEVEN, _NATURAL = np.log([2.5, 4])
_LEAST = np.log(7)  # A kerbside monitor reads up to five times what its neighbours do.
_LEAST_IF_SHARED = np.log(30)  # For what neighbours show too, and for single visits.
_UNNATURAL = np.log(500)
_MOST_UNEVEN = 5  # Sites.

# The slope and intercept of each scale, and the range of a climate, in Celsius.
_THERMOMETERS = {"Fahrenheit": (1.8, 32.0), "kelvin": (1.0, 273.15)}
_CLIMATE = (-60, 40)
_DEGREES = 15  # By which a sound site may differ from the rest.
_SLOPE_TOLERANCE = 0.25


def find_other_units(readings: Readings) -> Iterator[Finding]:
    """Find sites that are many times off, throughout or for a part of their record."""
    rows = readings.rows
    if not (readings.is_series or readings.is_amount):
        return
    size = readings.remove_steps(readings.size)
    for measure, select, reason in [
        (_measure_levels, _select_levels, "is about {:,g} times that of other sites"),
        (_measure_jumps, _select_jumps, "jumps by a factor of about {:,g} between periods"),
    ][: 1 + readings.is_series]:
        shift = measure(readings, size)
        sites = np.flatnonzero(select(readings, shift))
        if not len(sites):
            continue
        others = [readings.remove_covariates(size)]
        if readings.is_signed and readings.is_series:
            # A summit's temperature may be a tenth of the valley's, but it varies as much.
            changes = np.diff(rows.response, prepend=0) * ~mark_changes(rows.number)
            others.append(readings.remove_steps(log_size(changes)))
        for other in others:
            sites = sites[measure(readings, other)[sites] / shift[sites] > 0.5]
        if len(sites):
            factor = np.exp(np.median(shift[sites][shift[sites] * shift[sites[0]] > 0]))
            reason = reason.format(float(f"{factor:.2g}"))
            yield np.flatnonzero(np.isin(rows.site, sites)), f"{reason}, as in other units"
            return


def _measure_levels(readings: Readings, size: np.ndarray) -> np.ndarray:
    level = average(size, readings.rows.start, SERIES_ROWS if readings.is_series else 1)
    return level - find_median(level)


def _select_levels(readings: Readings, level: np.ndarray) -> np.ndarray:
    """Mark the sites that stand apart from all others, or if series from their neighbours."""
    rows = readings.rows
    # The fit itself leaves out a single visit or two, as outliers.
    is_apart = _mark_apart(level, _LEAST_IF_SHARED, level, fewest=SERIES_ROWS)
    sites = np.flatnonzero(np.isfinite(level))
    if not readings.is_series or not len(sites) or np.ptp(level[sites]) < _LEAST:
        return is_apart
    by_level = sites[np.argsort(level[sites], kind="stable")]
    usual = sites[:: len(sites) // (2 * _QUERIED_SITES) + 1]
    sites = np.unique(np.r_[by_level[:_QUERIED_SITES], by_level[-_QUERIED_SITES:], usual])
    around = np.nan_to_num(level[rows.find_neighbours(sites, _NEIGHBOURS)[1]])
    local = np.full(rows.n_sites, np.nan)
    local[sites] = level[sites] - np.median(around, axis=1)
    # The sound neighbours of a group in other units stand apart too, but from that group alone.
    local[local * level < local**2 / 4] = 0
    # Where neighbours often differ severalfold, as uses of land do, forest is a hundred times off.
    n_uneven = np.sum((np.abs(local) > _UNEVEN) & (np.abs(local) < _NATURAL))
    least = _UNNATURAL if n_uneven > _MOST_UNEVEN else max(_LEAST, _measure_chance(level) / 2)
    return is_apart | _mark_apart(local, least, local[usual])


def _measure_jumps(readings: Readings, size: np.ndarray) -> np.ndarray:
    """Measure how much more each site's level differs between periods than the usual site's."""
    rows = readings.rows
    n_blocks = np.clip(rows.n_rows // _BLOCK_ROWS, rows.n_rows.clip(max=2), _MOST_BLOCKS)
    first = np.cumsum(n_blocks) - n_blocks
    site = np.repeat(np.arange(rows.n_sites), n_blocks)
    within = (np.arange(len(site)) - first[site]) * rows.n_rows[site] // n_blocks[site]
    level = average(size, rows.start[site] + within, fewest=_BLOCK_ROWS // 2)
    jump = np.fmax.reduceat(level, first) - np.fmin.reduceat(level, first)
    return jump - find_median(jump)


def _select_jumps(readings: Readings, jump: np.ndarray) -> np.ndarray:
    # The range of many means has a long tail, so chance gets more room.
    is_apart = _mark_apart(jump, _LEAST, 1.5 * jump) & (jump > 0)
    sites = np.flatnonzero(is_apart & (jump < _LEAST_IF_SHARED))
    if len(sites):  # A release reaches the neighbours too.
        around = jump[readings.rows.find_neighbours(sites, _NEIGHBOURS // 2)[1]]
        is_apart[sites] = ~np.any(around > jump[sites, None] / 2, axis=1)
    return is_apart


def _mark_apart(shift: np.ndarray, least: float, usual: np.ndarray, fewest: int = 1) -> np.ndarray:
    """Mark the shifts that form a group of their own, with few between it and the rest."""
    is_apart = np.zeros(len(shift), bool)
    if not np.any(np.abs(shift) > least):
        return is_apart
    chance = _measure_chance(usual)
    least = max(least, chance)
    for side in (shift, -shift):
        # Beyond all of nature, only the end of a long tail needs ruling out.
        for limit, nearest in ((least, 1 / 3), (max(least, _UNNATURAL), 1 / 2)):
            if np.sum(side > limit) >= fewest:
                centre = np.median(side[side > limit])
                is_beyond = side > 0.7 * centre
                n_between = np.sum(side[~is_beyond] > max(nearest * centre, _NATURAL))
                is_apart |= side > max(_UNNATURAL, 2 * chance)
                is_apart |= is_beyond & (is_beyond.sum() > 2 * n_between)
    return is_apart


def _measure_chance(shift: np.ndarray) -> float:
    """Measure how far from zero a sound site may lie, by a robust standard deviation."""
    return _LEAST_SDS * 1.48 * find_median(np.abs(shift))


def find_other_thermometers(readings: Readings) -> Iterator[Finding]:
    """Find series whose level and spread are both those of the others on another scale."""
    rows = readings.rows
    if not (readings.is_signed and readings.is_series):
        return
    mean = np.add.reduceat(rows.response, rows.start) / rows.n_rows
    usual = find_median(mean)
    if not (np.abs(mean - usual).max() > _DEGREES and _CLIMATE[0] < usual < _CLIMATE[1] + 273):
        return
    values = np.where(readings.is_named, np.nan, rows.response)
    shift = _measure_levels(readings, readings.remove_steps(values))
    is_far = np.abs(shift) > max(_measure_chance(shift) / 2, _DEGREES)
    spread = log_size(average(np.abs(values - mean[rows.site]), rows.start))
    spread -= find_median(spread)
    for name, (slope, intercept) in _THERMOMETERS.items():
        for sign in (1, -1):
            celsius, other = (usual, usual + shift)[::sign]
            fits = is_far & (celsius > _CLIMATE[0]) & (celsius < _CLIMATE[1])
            fits &= np.abs(other - slope * celsius - intercept) < _DEGREES
            # Other quantities can lie as far apart, but then they vary by another factor.
            if abs(sign * find_median(spread[fits]) - np.log(slope)) < _SLOPE_TOLERANCE:
                own, others = (name, "Celsius")[::sign]
                yield np.flatnonzero(fits[rows.site]), f"looks like {own} among {others}"
