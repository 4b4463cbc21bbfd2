"""The work on rows. It sees one part of a frame at a time, so it can run on any worker.

Nothing here warns: each step counts what it finds, and the caller words the totals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xcfstm.engine.rows.table import Rows
from xcfstm.formula.design import Design
from xcfstm.formula.groups import Grouping, number_levels
from xcfstm.observations.point_columns import (
    MissingValueMask,
    find_missing,
    read_column,
    read_numbers,
)
from xcfstm.observations.sites import number_site_ids
from xcfstm.spatial.coordinates import describe_location, distinct_rows, read_coordinates
from xcfstm.timeaxis.columns import find_times


@dataclass(frozen=True)
class ColumnSpec:
    """The columns to read, by the arguments of `xcfstm.fit` that name them."""

    columns: list[str]  # Those of the formula,
    grouping: list[str]  # and of its groups, in which a blank loses no row.
    time: Any
    offset: str | None
    weights: str | None
    site: str | None
    # A lost part is read again, perhaps in another order, and must get the same numbers.
    sort: bool
    # Times by their text, parsed beforehand: one part may not show whether days come first.
    parsed_times: pd.Series | None = None
    covariates: tuple[str, ...] = ()  # Those of `columns` that could be imputed,
    impute: bool = False  # and whether they are.

    def read_times(self, frame: pd.DataFrame) -> tuple[str | None, pd.Index]:
        """Return the name of the time column, if it has one, and each row's time."""
        if self.parsed_times is None:
            return find_times(frame, self.time)
        number, texts = pd.factorize(read_column(frame, self.time), use_na_sentinel=False)
        return self.time, pd.Index(self.parsed_times.reindex(texts.astype(object))).take(number)


@dataclass(frozen=True)
class ScreeningCounts:
    """What screening found in a part."""

    n_rows: int
    n_incomplete: int
    n_missing: dict[str, int]  # By column.
    n_shapes: int  # Geometries that are not points.
    n_bad_weights: int
    n_zero_weights: int
    n_kept: int
    time_name: str | None


@dataclass(frozen=True)
class UniqueLocations:
    """Distinct combinations of location, in the frame's CRS, and site id."""

    x: np.ndarray
    y: np.ndarray
    ids: np.ndarray | None

    def take(self, which: np.ndarray) -> UniqueLocations:
        return UniqueLocations(self.x[which], self.y[which], _take(self.ids, which))


@dataclass(frozen=True)
class RowBatch:
    """The rows of a part that are still in use."""

    counts: ScreeningCounts
    locations: UniqueLocations
    times: pd.Index  # Distinct.
    position: np.ndarray  # In the part.
    location: np.ndarray  # Into locations.
    time: np.ndarray  # Into times.
    data: pd.DataFrame
    grouping: pd.DataFrame
    offset: np.ndarray | None
    weight: np.ndarray | None

    def keep(self, rows: np.ndarray) -> RowBatch:
        """Return the batch with only the rows that a mask marks."""
        if rows.all():
            return self
        return replace(
            self,
            position=self.position[rows],
            location=self.location[rows],
            time=self.time[rows],
            data=self.data[rows].reset_index(drop=True),
            grouping=self.grouping[rows],
            offset=_take(self.offset, rows),
            weight=_take(self.weight, rows),
        )


@dataclass(frozen=True)
class EvaluatedBatch:
    """A batch with the formula applied."""

    batch: RowBatch
    response: np.ndarray
    matrix: np.ndarray
    finite: np.ndarray  # Marks the rows whose response and terms are all finite.

    @classmethod
    def from_arrays(
        cls, batch: RowBatch, response: np.ndarray, matrix: np.ndarray
    ) -> EvaluatedBatch:
        return cls(batch, response, matrix, np.isfinite(response) & find_finite_rows(matrix))


@dataclass(frozen=True)
class PartitionSummary:
    """All that the driver needs of an evaluated part."""

    n_non_finite: int
    locations: UniqueLocations
    rows_per_location: np.ndarray
    times: pd.Index
    rows_per_time: np.ndarray
    n_outside: int  # Responses that the family cannot give.
    first_outside: np.ndarray  # The position of the first of them, if there are any,
    value_outside: float  # and its value.


def screen(frame: pd.DataFrame, spec: ColumnSpec) -> RowBatch:
    """Read the columns, and leave out the rows that are incomplete or have no weight."""
    n_rows = len(frame)
    missing = MissingValueMask(n_rows)
    x, y, n_shapes = read_coordinates(frame)
    missing.add("geometry", np.isnan(x))

    if spec.time is False:
        time_name = None
        time = np.zeros(n_rows, np.intp)
        times = pd.Index([0])
    else:
        time_name, row_times = spec.read_times(frame)
        time, times = number_times(row_times, sort=spec.sort)
        missing.add("time" if time_name is None else repr(time_name), time < 0)

    data = {name: read_column(frame, name) for name in spec.columns}
    for name, values in data.items():
        blank = find_missing(values)
        if not (spec.impute and name in spec.covariates):
            missing.add(repr(name), blank)
        elif blank is not None and blank.any():
            data[name] = values.mask(blank)  # An infinite value is a blank too.

    if spec.site is None:
        location, (x, y) = distinct_rows(x, y, sort=spec.sort)
        locations = UniqueLocations(x, y, None)
    else:
        id_number, ids = number_site_ids(read_column(frame, spec.site), sort=spec.sort)
        missing.add(repr(spec.site), id_number < 0)
        location, (id_number, x, y) = distinct_rows(
            id_number.astype(np.int64), x, y, sort=spec.sort
        )
        locations = UniqueLocations(x, y, np.append(ids.to_numpy(), "")[id_number])

    offset = weight = None
    if spec.offset is not None:
        offset = read_numbers(frame, spec.offset, "offset")
        missing.add(repr(spec.offset), ~np.isfinite(offset))
    if spec.weights is not None:
        weight = read_numbers(frame, spec.weights, "weights")
        missing.add(repr(spec.weights), np.isnan(weight))
    kept = missing.usable if weight is None else missing.usable & (weight != 0)

    n_complete = np.count_nonzero(missing.usable)
    n_kept = np.count_nonzero(kept)
    counts = ScreeningCounts(
        n_rows=n_rows,
        n_incomplete=int(n_rows - n_complete),
        n_missing=missing.causes,
        n_shapes=n_shapes,
        n_bad_weights=0 if weight is None else int(((weight < 0) | np.isinf(weight)).sum()),
        n_zero_weights=int(n_complete - n_kept),
        n_kept=int(n_kept),
        time_name=time_name,
    )
    table = pd.DataFrame(data, index=pd.RangeIndex(n_rows), copy=False)
    grouping = {name: read_column(frame, name) for name in spec.grouping}
    batch = RowBatch(
        counts=counts,
        locations=locations,
        times=times,
        position=np.arange(n_rows),
        location=location,
        time=time,
        data=table,
        grouping=pd.DataFrame(grouping, index=table.index, copy=False),
        offset=offset,
        weight=weight,
    )
    return batch.keep(kept)


def number_times(times: pd.Index, sort: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Number each row's time (-1 if it is missing or infinite), and list the distinct times."""
    number, distinct = pd.factorize(times, sort=sort)
    if distinct.dtype.kind == "f" and np.isinf(distinct.to_numpy()).any():
        return pd.factorize(times.where(np.isfinite(times)), sort=sort)
    return number, distinct


def list_distinct(frame: pd.DataFrame, name: str) -> np.ndarray:
    """List a column's distinct values, but for the missing ones."""
    return read_column(frame, name).dropna().drop_duplicates().to_numpy(object)


def get_screening_counts(batch: RowBatch) -> ScreeningCounts:
    return batch.counts


def evaluate(batch: RowBatch, design: Design) -> EvaluatedBatch:
    """Apply a fitted design to the rows."""
    n_rows = len(batch.position)
    if n_rows == 0:
        return EvaluatedBatch.from_arrays(batch, np.empty(0), np.empty((0, len(design.terms))))
    matrix = design.matrix(batch.data, n_rows, warn=False)
    return EvaluatedBatch.from_arrays(batch, design.response(batch.data), matrix)


def find_finite_rows(matrix: np.ndarray) -> np.ndarray:
    """Mark the rows of a matrix in which every number is finite."""
    finite = np.isfinite(matrix)
    return np.ones(len(matrix), bool) if finite.all() else finite.all(axis=1)


def summarise(part: EvaluatedBatch, family: Any) -> PartitionSummary:
    """Count the rows at each location and time, and those that the fit cannot use."""
    batch = part.batch
    n_non_finite = len(part.finite) - int(np.count_nonzero(part.finite))
    outside = np.empty(0, int) if n_non_finite else np.flatnonzero(family.is_outside(part.response))
    return PartitionSummary(
        n_non_finite=n_non_finite,
        locations=batch.locations,
        rows_per_location=np.bincount(batch.location, minlength=len(batch.locations.x)),
        times=batch.times,
        rows_per_time=np.bincount(batch.time, minlength=len(batch.times)),
        n_outside=len(outside),
        first_outside=batch.position[outside[:1]],
        value_outside=float(part.response[outside[0]]) if len(outside) else np.nan,
    )


def take_non_finite(part: EvaluatedBatch, most: int) -> pd.DataFrame:
    """Return the columns of up to `most` rows that the formula makes non-finite."""
    return part.batch.data.take(np.flatnonzero(~part.finite)[:most])


def drop_non_finite(part: EvaluatedBatch) -> RowBatch:
    return part.batch.keep(part.finite)


def to_rows(
    part: EvaluatedBatch,
    site_of_location: np.ndarray,
    step_of_time: np.ndarray,
    start: int,
    groups: Sequence[Grouping] = (),
) -> Rows:
    """Make the engine's arrays. `start` is the position of the part's first row in the frame."""
    batch = part.batch
    return Rows(
        site=site_of_location.take(batch.location),
        step=step_of_time.take(batch.time),
        response=part.response,
        design=part.matrix,
        offset=batch.offset,
        weight=batch.weight,
        position=batch.position + start if start else batch.position,
        levels=number_levels(groups, batch.grouping, len(batch.time)) if groups else None,
    )


def describe(frame: pd.DataFrame, positions: np.ndarray, spec: ColumnSpec) -> list[str]:
    """Name the row at each position, such as "row 17 (site 'A', x 5.2, y 51.7, time 2003)"."""
    rows = frame.iloc[positions]
    x, y, _ = read_coordinates(rows)
    details = [[describe_location(*location)] for location in zip(x, y, strict=True)]
    if spec.site is not None:
        for parts, site in zip(details, read_column(rows, spec.site).tolist(), strict=True):
            parts.insert(0, f"site {site!r}")
    if spec.time is not False:
        # The whole column, since it alone may show whether days or months come first.
        times = spec.read_times(frame)[1][positions]
        for parts, time in zip(details, times, strict=True):
            parts.append(f"time {_format_label(time)}")
    return [
        f"row {_format_label(label)} ({', '.join(parts)})"
        for label, parts in zip(rows.index.tolist(), details, strict=True)
    ]


def _format_label(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_format_label, value))})"
    return repr(value) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def find_labelled(frame: pd.DataFrame, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Find the positions of the rows with these index labels, and mark the labels that occur."""
    positions = np.flatnonzero(frame.index.isin(labels))
    return positions, labels.isin(frame.index[positions])


def find_sites_of_rows(rows: Rows, positions: np.ndarray) -> np.ndarray:
    """List the sites of the rows at these positions in the frame."""
    return np.unique(rows.site[np.isin(rows.position, positions)])


def _take(values: np.ndarray | None, which: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[which]
