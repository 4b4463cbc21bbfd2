"""Covariates that a fit would take at their word, though they look like faults in the data."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from xcfstm._errors import count
from xcfstm.inputs.batches import Evaluated
from xcfstm.inputs.formula import Design
from xcfstm.inputs.formula_values import as_floats
from xcfstm.inputs.partitions import Parts
from xcfstm.inputs.plausible_places import Note
from xcfstm.inputs.point_columns import listing

# The gap that sets an extreme value apart, in widths of the range of all the others.
_FAR, _FAR_FOR_A_CODE = 10.0, 0.5
# In any unit, since arithmetic on a raster that was opened without masking scales its nodata.
_CODE_DIGITS = {"999", "9999", "99999", "999999", "32767", "32768", "65535"}


def check_observed_covariates(design: Design, evaluated: Parts, n_rows: int, note: Note) -> None:
    """Warn of codes for "no data" among numbers, and of slips of the keyboard among levels."""
    for name, levels in design.levels.items():
        _check_levels(name, [level for level in levels if isinstance(level, str)], note)
    if not design.ranges:
        return
    parts = np.array(evaluated.gather(_ends, ranges=design.ranges))
    for (name, (low, high)), ends in zip(design.ranges.items(), parts.swapaxes(0, 1), strict=True):
        n_low, n_high = ends[:, 2:].sum(axis=0).astype(int)
        for value, rest in _set_apart(low, ends[:, 0].min(), ends[:, 1].max(), high):
            note(
                f"{name!r} is {value:g} in {n_low if value == low else n_high:,} of "
                f"{count(n_rows, 'row')}, far from all its other values ({rest[0]:g} to "
                f"{rest[1]:g}), and that sways its effect.",
                "If it stands for no data, replace it with NaN; open a raster with masked=True "
                "before any arithmetic.",
            )


def _ends(part: Evaluated, ranges: dict[str, tuple[float, float]]) -> list[list[Any]]:
    """By covariate: the range within its extremes, and the number of rows at each extreme."""
    ends = []
    for name, (low, high) in ranges.items():
        values = as_floats(part.batch.data[name])
        above, below = values > low, values < high
        inner = [values.min(initial=high, where=above), values.max(initial=low, where=below)]
        ends.append([*inner, *(values.size - np.count_nonzero(rows) for rows in (above, below))])
    return ends


def _set_apart(
    low: float, next_low: float, next_high: float, high: float
) -> Iterator[tuple[float, tuple[float, float]]]:
    """Each extreme that lies far out, with the range of the values that do not."""
    if next_low > next_high:  # Two values at most, as of an indicator.
        return

    def is_far(value: float, gap: float, width: float) -> bool:
        digits = f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0")
        return gap > width * (_FAR_FOR_A_CODE if digits in _CODE_DIGITS else _FAR)

    below, above, inner = next_low - low, high - next_high, next_high - next_low
    if inner > 0 and is_far(low, below, inner) and is_far(high, above, inner):
        yield from ((value, (next_low, next_high)) for value in (low, high))
    elif is_far(low, below, high - next_low):
        yield low, (next_low, high)
    elif is_far(high, above, next_high - low):
        yield high, (low, next_high)


def _check_levels(name: str, levels: list[str], note: Note) -> None:
    spellings = defaultdict(list)
    for level in levels:
        words = unicodedata.normalize("NFKC", level).casefold().split()
        spellings[" ".join(words).removesuffix(".")].append(level)
    if blank := spellings.pop("", None):
        note(
            f"{name!r} has the blank level {listing(blank)}, fitted as a class of its own.",
            "If it stands for no data, replace it with NaN.",
        )
    if alike := [group for group in spellings.values() if len(group) > 1]:
        note(
            f"{name!r} has levels that differ only in letter case, width, spaces or a full stop, "
            f"each fitted as a class of its own: {listing(alike, 3)}.",
            "If they are one class, spell them alike.",
        )
