"""The screen of sites: it runs the rules on one table, and words what they find."""

from __future__ import annotations

from typing import Any

import numpy as np

from xcfstm._messages import Message, python_only, spell
from xcfstm._text import count, format_length, format_list
from xcfstm.engine.rows.table import Table
from xcfstm.formula.design import Design
from xcfstm.observations.checks.bad_sites import Readings, find_deeds, find_frozen, find_piles
from xcfstm.observations.checks.copies import MANY_TIMES, Repeats, count_repeats, find_near_copies
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.checks.site_table import SiteTable
from xcfstm.observations.checks.units import find_other_thermometers, find_other_units
from xcfstm.observations.partitions import Each, Parts
from xcfstm.observations.user_frame import UserFrame

# Only the first applies to counts.
_RULES = (find_frozen, find_other_units, find_other_thermometers, find_deeds, find_piles)
_MOST_ROWS = 2**18
_MOST_ROWS_OF_COPIES = 2_000_000
_MOST_BUSY = 8  # Sites with many more rows than the others, which no sample may miss.
_MOST_REMOVED = 300  # Sites that a line of Python lists.
_MOST_NAMED = 10


def screen_rows(
    table: Table,
    parts: Parts,
    each: Each,
    rows_per_site: np.ndarray,
    design: Design,
    family: Any,
    heaped: list[float],
    source: UserFrame,
    warn: Warn,
) -> np.ndarray | None:
    """Warn of repeats, near-copies and bad sites, and return `Table.original_site`."""
    busy = np.empty(0, int)
    if table.n_rows > _MOST_ROWS:
        busy = np.flatnonzero(rows_per_site >= np.quantile(rows_per_site, 0.9) + MANY_TIMES - 1)
        busy = busy[np.argsort(-rows_per_site[busy], kind="stable")[:_MOST_BUSY]]
    rows = SiteTable.of(table, parts, each, _MOST_ROWS, busy)
    is_whole = len(rows) == table.n_rows
    if (repeats := count_repeats(rows)) is not None:
        examined = ("" if is_whole else "a sample of ") + count(len(rows), "row")
        warn(_describe_repeats(repeats, examined, source), source.advise_deduplication())
    elif not family.is_probability:
        log_base = design.response_log_base
        is_signed = family.allows_negative and log_base is None
        readings = Readings(rows, log_base, is_signed, is_named=np.isin(rows.response, heaped))
        for rule in _RULES if family.has_units else _RULES[:1]:
            for found, reason in rule(readings):
                if not readings.is_named[found].all():
                    warn(*_describe_sites(rows, found, f"{design.response_name} {reason}", source))
                readings.is_named[found] = True

    most = max(_MOST_ROWS_OF_COPIES, 4 * len(table.sites))
    copies = find_near_copies(
        rows, lambda: rows if is_whole else SiteTable.of(table, parts, each, most)
    )
    if copies is None:
        return None
    n_copies = np.count_nonzero(copies.original != np.arange(len(table.sites)))
    warn(
        f"{n_copies:,} of {count(len(table.sites), 'site')} look like copies: each repeats the "
        f"values of another site within {format_length(copies.distance)}, as in "
        f"{source.describe(copies.example)}. Copies are held out together, but count twice in "
        "the fit.",
        "If two sources list the same observations, keep those of one.",
    )
    return copies.original


def _describe_repeats(repeats: Repeats, examined: str, source: UserFrame) -> str:
    positions, counts, is_many = repeats
    if not is_many:
        return (
            f"{np.sum(counts - 1):,} of {examined} are duplicates, with the place, time and values "
            f"of another row, such as {source.describe(positions.min())}. The fit counts every "
            "copy as a new observation."
        )
    others = (
        f", and {count(len(counts) - 1, 'other row')} many times too" if counts[1:].size else ""
    )
    return (
        f"One row is repeated {counts.max():,} times with identical place, time and values"
        f"{others}: {source.describe(positions[counts == counts.max()].min())}. The fit counts "
        "every copy, so the map there follows it."
    )


def _describe_sites(
    rows: SiteTable, found: np.ndarray, reason: str, source: UserFrame
) -> tuple[str, str]:
    """Word the problem and the hint, for rows of the table that come worst first."""
    first = found[np.sort(np.unique(rows.site[found], return_index=True)[1])]
    n_places = len(np.unique(rows.xy[rows.site[first]], axis=0))
    has_ids = source.spec.site is not None and len(first) <= n_places + _MOST_NAMED  # Not a pile.
    expression, keys = source.identify_sites(rows.position[found], by_id=has_ids)
    names = f" ({format_list(keys, _MOST_NAMED)})" if has_ids else ""
    problem = (
        f"At {count(len(first), 'site')}{names}, {reason}. The map near there follows it. "
        f"See {source.describe(rows.position[first[:1] if has_ids else first])}."
    )
    hint = "Unless the values are true, correct them"
    if source.is_xarray:
        return problem, hint + " or set them to NaN."
    if len(keys) > _MOST_REMOVED:
        return problem, hint + "."
    line = f", or remove those sites: points = points[~{expression}.isin({keys})]"
    if not has_ids or len(keys) > _MOST_NAMED:
        return problem, hint + python_only(line)
    flags = [spell(" {drop}", drop=f"{source.spec.site}={key}") for key in keys]
    return problem, hint + python_only(line, Message(", or remove those sites with", *flags))
