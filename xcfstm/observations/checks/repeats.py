"""Exact repeats: rows with the same site, time and values, as from a file appended twice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._text import count
from xcfstm.observations.batches import ColumnSpec, EvaluatedBatch
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.checks.row_sample import (
    RowSampler,
    combine_hashes,
    hash_content,
    measure_evidence,
)

_LEAST_SHARE = 0.04  # Of the rows. Real data often hold a few duplicates, which do no harm.
_MANY_TIMES = 20
# Sound data can have many equal rows at one site and time, such as traps that caught nothing. A
# row must be repeated this many times as often as a busy site has rows at one time.
_BEYOND_USUAL = 10
_BEYOND_USUAL_IF_COMMON = 100  # If its response is also that of
_COMMON_SHARE = 0.05  # this share of the other rows.


@dataclass(frozen=True)
class _RepeatedRows:
    """Rows that are each repeated many times, the most repeated first."""

    positions: np.ndarray  # Of the first of each.
    counts: np.ndarray


@dataclass(frozen=True)
class _Duplicates:
    """How many of the rows that were examined repeat an earlier one."""

    n_repeats: int
    n_examined: int
    example: int  # A position.


def check_repeats(
    sampler: RowSampler, describe_rows: Callable[[Any], str], hint: str, warn: Warn
) -> None:
    """Warn of a row that is repeated many times, or else of many rows that are repeated."""
    repeated = _find_repeated_rows(sampler)
    if repeated is not None:
        n_others = len(repeated.counts) - 1
        others = f", and {count(n_others, 'other row')} many times too" if n_others else ""
        warn(
            f"One row is repeated {repeated.counts[0]:,} times with identical place, time and "
            f"values{others}: {describe_rows(repeated.positions[0])}. The fit counts every "
            "copy, so the map there follows it.",
            hint,
        )
        return
    duplicates = _find_duplicates(sampler)
    if duplicates is not None:
        examined = count(duplicates.n_examined, "row")
        if duplicates.n_examined < sampler.table.n_rows:
            examined = f"a sample of {examined}"
        warn(
            f"{duplicates.n_repeats:,} of {examined} are duplicates, with the place, time and "
            f"values of an earlier row, such as {describe_rows(duplicates.example)}. The fit "
            "counts every copy as a new observation.",
            hint,
        )


def suggest_dropping_repeats(header: Any, spec: ColumnSpec, time_name: str | None) -> str:
    """Write the line that keeps one of each row. Other columns, such as a key, may differ."""
    names = [spec.site or header.active_geometry_name, *spec.columns, spec.offset, spec.weights]
    if spec.time is not False:
        names.append("index" if time_name is None else time_name)
    names = [name for name in dict.fromkeys(names) if name is not None]
    if all(name in header.columns for name in names):
        line = f"points.drop_duplicates({names})"
    else:
        line = f"points[~points.reset_index().duplicated({names}).to_numpy()]"
    return f"Unless they are separate observations, keep one of each: points = {line}"


def _find_repeated_rows(sampler: RowSampler) -> _RepeatedRows | None:
    """Find the rows that occur far more often than any site has rows at one time."""
    found = [
        rows for rows in sampler.parts.gather(_count_rows, sampler.numbering) if rows is not None
    ]
    if not found:
        return None
    totals = {"count": "sum", "position": "min", "response": "first"}
    repeated = pd.concat(found).groupby("key").agg(totals)

    sample = sampler.screening_sample
    _, rows_at_once = np.unique(combine_hashes(sample["site"], sample["time"]), return_counts=True)
    usual = np.quantile(rows_at_once, 0.9, method="lower")
    distinct = sample[~pd.Index(_identify(sample)).duplicated()]
    shares = distinct["response"].value_counts(normalize=True)
    is_common = repeated["response"].isin(shares.index[shares > _COMMON_SHARE])
    limit = usual * np.where(is_common, _BEYOND_USUAL_IF_COMMON, _BEYOND_USUAL)
    repeated = repeated[repeated["count"] >= limit]
    if repeated.empty:
        return None
    repeated = repeated.sort_values(["count", "position"], ascending=[False, True])
    return _RepeatedRows(repeated["position"].to_numpy(), repeated["count"].to_numpy())


def _count_rows(
    part: EvaluatedBatch, site_of_location: np.ndarray, step_of_time: np.ndarray, start: int
) -> pd.DataFrame | None:
    """Count the rows that a part holds many times, if there are any."""
    batch = part.batch
    n_locations, n_times = len(batch.locations.x), len(batch.times)
    if n_locations * n_times <= 8 * len(batch.time):  # A panel, whose cells can all be counted.
        group = batch.location * n_times + batch.time
    else:
        group = batch.location
    sizes = np.bincount(group)
    if sizes.max() < _MANY_TIMES:
        return None
    rows = np.flatnonzero(sizes[group] >= _MANY_TIMES)
    time = pd.util.hash_pandas_object(batch.times).to_numpy()[batch.time[rows]]
    site = site_of_location[batch.location[rows]]
    keys, first, counts = np.unique(
        combine_hashes(site, time, hash_content(part, rows)), return_index=True, return_counts=True
    )
    is_many = counts >= _MANY_TIMES
    if not is_many.any():
        return None
    first = rows[first[is_many]]
    columns = {
        "key": keys[is_many],
        "count": counts[is_many],
        "position": batch.position[first] + start,
        "response": part.response[first].astype(np.float32),
    }
    return pd.DataFrame(columns)


def _find_duplicates(sampler: RowSampler) -> _Duplicates | None:
    """Count the repeats, if rows at one site and time are equal far more often than by chance."""
    sample = sampler.screening_sample
    cell = combine_hashes(sample["site"], sample["time"])
    if pd.Index(cell).is_unique:
        return None
    order = np.lexsort([sample["content"], sample["site"], sample["time"]])
    cell, content = cell[order], sample["content"].to_numpy()[order]
    first = np.flatnonzero(np.append(True, cell[1:] != cell[:-1]))
    last = np.append(first[1:], len(cell)) - 1
    has_several = last > first
    is_all_equal = has_several & (content[first] == content[last])
    # The controls are rows of two sites in turn, as a rule at the same time. Their covariates
    # would differ just because the sites do, so only their responses are compared.
    response = sample["response"].to_numpy()[order[first]]
    evidence = measure_evidence(
        n_agreeing=is_all_equal.sum(),
        n_compared=has_several.sum(),
        control_agreeing=np.sum(response[1:] == response[:-1]),
        control_compared=len(first) - 1,
    )
    if evidence <= 0 or is_all_equal.sum() < _LEAST_SHARE * len(first):
        return None
    sample = sampler.full_sample
    is_repeat = pd.Index(_identify(sample)).duplicated()
    return _Duplicates(int(is_repeat.sum()), len(sample), int(sample["position"][is_repeat].min()))


def _identify(sample: pd.DataFrame) -> np.ndarray:
    return combine_hashes(sample["site"], sample["time"], sample["content"])
