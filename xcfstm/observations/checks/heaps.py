"""Heaps: one value that rows share, away from all the others, such as -99 or a price of $1.

No single row of a heap is an outlier, so the fit would follow them all. A heap is found by how it
stands apart, whatever the number. It is a spike, with far more rows than the values next to it,
and a wide gap parts it from the rest. Rounded prices are spikes without a gap, and the altitude of
a lone mountain station has a gap but is no spike.
"""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._messages import format_float, python_only, spell
from xcfstm._text import count
from xcfstm._threads import map_on_threads
from xcfstm.formula.design import Design
from xcfstm.formula.values import as_floats
from xcfstm.observations.batches import EvaluatedBatch
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.no_data import is_no_data_code
from xcfstm.observations.partitions import Parts
from xcfstm.observations.user_frame import UserFrame

_XARRAY_HINT = "If it stands for no data, make it NaN, as with .where or a _FillValue."
_SAMPLE_ROWS = 16_384  # Heaps are looked for among so many rows, and then counted in all.
_FEWEST_ROWS = 5
_FEWEST_LOCATIONS = 3  # Of a covariate's heap. One site may well have an unusual value.
_NEIGHBOURS = 5  # The distinct values that a spike is compared with,
_SPIKE = 2.5  # and how many times their rows it has.
_MOST_HEAPS = 6  # On each side.
_STRAY_SHARE = 0.01  # So many of the other rows may lie in the gap, if the heap is much larger.

# The gap that sets a spike apart, in spreads of the other values.
_GAP = 1.25
_GAP_IF_NATURAL = 4.0  # For a value that sound data often pile up at, such as a covariate's zero.
_GAP_TO_ZERO_RESPONSE = 1 / 3  # Amounts that can truly be zero also come close to it.
_RESOLUTIONS = 3  # The least spread. Whole numbers and classes have gaps between all their values.
_SMALLEST_RATIO = 5  # On the log scale. Half a detection limit is no heap.

# The gap that sets an extreme apart even if it is no spike, in ranges of all the other values.
_FAR = 10.0
_FAR_FOR_A_CODE = 0.5
_FAR_FOR_A_RESPONSE = 2.0  # If it has the rows of a heap.


@dataclass(frozen=True)
class _Column:
    """A numeric column to examine."""

    name: str
    is_response: bool = False
    is_offset: bool = False
    expects_zeros: bool = False  # The family gives zero a probability of its own.

    def read(self, part: EvaluatedBatch) -> np.ndarray:
        return as_floats(part.batch.offset if self.is_offset else part.batch.data[self.name])


def check_heaps(
    design: Design, evaluated: Parts, n_rows: int, family: Any, source: UserFrame, warn: Warn
) -> list[float]:
    """Warn of each heap in the response, the numeric covariates and the offset.

    Returns the responses that come of the heaps in the response's own columns.
    """
    columns, heaped = _list_columns(design, family, source.spec.offset), []
    stride = max(n_rows // _SAMPLE_ROWS, 1)
    samples = evaluated.gather(_sample_columns, columns=columns, stride=stride)
    for column, by_part in zip(columns, zip(*samples, strict=True), strict=True):
        values, counts = np.unique(np.concatenate(by_part), return_counts=True)
        heaps = _find_heaps(values, counts, column)
        for value, is_far in heaps.items():
            found = evaluated.gather(_count_heap, column=column, value=value)
            n_heaped, n_locations = np.sum([sums for sums, _ in found], axis=0)
            if column.is_response:
                # The fit itself names or leaves out a few far responses, as outliers.
                is_reported = n_heaped >= _FEWEST_ROWS
                heaped += [response for _, responses in found for response in responses]
            else:
                is_reported = is_far or n_locations >= _FEWEST_LOCATIONS
            if is_reported:
                others = values[~np.isin(values, list(heaps))]
                problem, hint = _describe(column, value, n_heaped, n_rows, others)
                warn(problem, _XARRAY_HINT if source.is_xarray else hint)
    return heaped


def describe_codes(cells: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """Yield a problem and a hint for each value that lies far beyond all others in its column."""
    for name, column in cells.select_dtypes("number").items():
        for value in _find_far_extremes(np.unique(column)):
            yield (
                f"The grid's {name!r} is {value:g} in some cells, far from all its other values.",
                "If that stands for no data, replace it by NaN.",
            )


def _list_columns(design: Design, family: Any, offset: str | None) -> list[_Column]:
    """List the columns as the user has them, since a logarithm would disguise the value."""
    columns = {name: _Column(name) for name in design.ranges}
    if offset is not None:
        columns[offset] = _Column(offset, is_offset=True)
    if not family.is_probability:  # Shares of few trials pile up at 0 and at 1.
        expects_zeros = not (family.allows_negative or family.is_positive)
        for name in design.response_factor.inputs.values():
            if design.kinds[name] == "number":
                columns[name] = _Column(name, is_response=True, expects_zeros=expects_zeros)
    return list(columns.values())


def _sample_columns(part: EvaluatedBatch, columns: list[_Column], stride: int) -> list[np.ndarray]:
    """Take evenly spaced ranks of each column, and its two outermost values on each side."""

    def sample_column(column: _Column) -> np.ndarray:
        values = column.read(part)
        values = values[~np.isnan(values)]  # Blanks that are imputed.
        if stride == 1 or not len(values):
            return values
        values.sort()
        inner = values.searchsorted(values[0], "right"), values.searchsorted(values[-1]) - 1
        sample = values[stride // 2 :: stride]
        outermost = values.take([0, *inner, len(values)], mode="clip")
        return np.append(sample, np.setdiff1d(outermost, sample))

    return map_on_threads(sample_column, columns)


def _count_heap(part: EvaluatedBatch, column: _Column, value: float) -> tuple[tuple, np.ndarray]:
    """Count the rows that have the value and their locations, and list their responses."""
    rows = np.flatnonzero(column.read(part) == value)
    return (len(rows), len(np.unique(part.batch.location[rows]))), np.unique(part.response[rows])


def _find_heaps(values: np.ndarray, counts: np.ndarray, column: _Column) -> dict[float, bool]:
    """Find the heaps among ascending distinct values, each with its number of rows.

    With each comes whether it is so far out that it needs neither many rows nor many locations.
    """
    with np.errstate(over="ignore"):  # Some rasters mark no data by the largest float.
        far = set(_find_far_extremes(values))
        spikes = set(_find_spikes_apart(values, counts, column))
        spikes |= set(_find_spikes_apart(values[::-1], counts[::-1], column))
    zero_share = counts[values == 0].sum() / counts.sum()
    found = far | spikes
    if column.expects_zeros or zero_share > 0.5:  # Then zero means "none", as in a year of repair.
        found.discard(0.0)
    if values[0] >= 0 and values[-1] == 1:  # Shares of a few trials pile up at 1.
        found.discard(1.0)
    return {value: value in far for value in sorted(found)}


def _find_far_extremes(values: np.ndarray) -> Iterator[float]:
    """Yield the lowest or highest value, or both, if far beyond the whole range of the others."""
    if len(values) < 3:  # An indicator.
        return

    def is_far(value: float, nearest: float, farthest: float) -> bool:
        widths = _FAR_FOR_A_CODE if is_no_data_code(value) else _FAR
        return abs(value - nearest) > widths * abs(farthest - nearest)

    low, next_low, next_high, high = values[[0, 1, -2, -1]].tolist()
    both_are_far = is_far(low, next_low, next_high) and is_far(high, next_high, next_low)
    if both_are_far and next_low < next_high:
        yield from (low, high)
    elif is_far(low, next_low, high):
        yield low
    elif is_far(high, next_high, low):
        yield high


def _find_spikes_apart(values: np.ndarray, counts: np.ndarray, column: _Column) -> Iterator[float]:
    """Yield the heaps at the start of the values, which run from one end inwards."""
    frequent = np.flatnonzero(counts[:-2] >= _FEWEST_ROWS)[:_MOST_HEAPS]
    is_rest = np.ones(len(values), bool)
    # The innermost comes first, so that sales at $10 cannot hide those at $1.
    for rank, i in reversed(list(enumerate(frequent))):
        n_scattered_beyond = counts[:i].sum() - counts[frequent[:rank]].sum()
        if n_scattered_beyond > counts[i] / 2:
            continue  # It is part of a tail, or of a second mode.
        is_rest_here = is_rest[i + 1 :]
        rest = values[i + 1 :][is_rest_here]
        if _stands_apart(values[i], counts[i], rest, counts[i + 1 :][is_rest_here], column):
            is_rest[i] = False
            yield float(values[i])


def _stands_apart(
    value: float, n_rows: int, rest: np.ndarray, counts: np.ndarray, column: _Column
) -> bool:
    """Tell whether a value is a heap beside the `rest`, which run away from it."""
    is_spike = n_rows >= _SPIKE * statistics.median(counts[:_NEIGHBOURS])
    # Among counts the next values are frequent too, so a wide enough gap stands in for the spike.
    is_spike |= column.is_response and abs(value - rest[0]) > _FAR_FOR_A_RESPONSE * np.ptp(rest)
    is_low = value < rest[0]
    is_typed = round(value, 2) == value or is_no_data_code(value)  # Not the result of a sum.
    # The only negative value of an amount, such as -1, is a code unless it is the next step down.
    is_only_negative = value < 0 <= rest[0] and (value % 1 == 0 or (is_spike and is_typed))
    if is_only_negative and rest[0] - value > _RESOLUTIONS * _measure_resolution(rest):
        return True
    if not is_spike:
        return False

    cumulative = np.cumsum(counts)
    n_rest = cumulative[-1]
    n_strays = min(n_rows / 4, _STRAY_SHARE * n_rest)
    ranks = [n_strays, n_rest / 4, n_rest / 2, 3 * n_rest / 4]
    landmarks = np.searchsorted(cumulative, ranks, side="right")

    def measure_gap(value: float, rest: np.ndarray) -> float:
        edge, near_quartile, median, far_quartile = rest[landmarks]
        resolution = _measure_resolution(rest[landmarks[0] :])
        spread = max(
            abs(median - edge), abs(far_quartile - near_quartile), _RESOLUTIONS * resolution
        )
        return abs(edge - value) / spread

    gap = measure_gap(value, rest)
    if value == 0 and column.is_response:
        is_minority = n_rows < n_rest / 3 and len(rest) > 10 * _NEIGHBOURS
        return gap > (_GAP_TO_ZERO_RESPONSE if is_low and is_minority else _GAP_IF_NATURAL)
    is_natural = value == 0 or n_rows > n_rest or not (is_typed or column.is_response)
    if gap > (_GAP_IF_NATURAL if is_natural else _GAP):
        return True
    if is_low and 0 < _SMALLEST_RATIO * value < rest[landmarks[0]]:
        log_gap = measure_gap(np.log(value), np.log(rest))
        return log_gap > (_GAP if column.is_response else _GAP_IF_NATURAL)
    return False


def _measure_resolution(values: np.ndarray) -> float:
    """Measure the usual step between the first few distinct values."""
    steps = np.abs(np.diff(values[: _NEIGHBOURS + 1]))
    return statistics.median(steps) if len(steps) else np.inf


def _describe(
    column: _Column, value: float, n_heaped: int, n_rows: int, others: np.ndarray
) -> tuple[str, str]:
    """Word the problem and the hint. The line of code has the value to its last digit."""
    effect = (
        "distorts the whole map" if column.is_response or column.is_offset else "sways its effect"
    )
    problem = (
        f"{column.name!r} is {value:.8g} in {n_heaped:,} of {count(n_rows, 'row')}, far from "
        f"the bulk of its values ({others[0]:g} to {others[-1]:g}), and that {effect}."
    )
    literal = format_float(value)
    line = f"points = points[points[{column.name!r}] != {literal}]"
    if not column.is_response:
        line += " (if it comes from a raster, open that with masked=True before any arithmetic)"
    cure = python_only(line, instead=spell("{drop}", drop=f"{column.name}={literal}"))
    return problem, "If it stands for no data or is no true measurement, remove those rows: " + cure
