"""The work on rows. It sees one part of a frame at a time, so it can run on any worker.

Nothing here warns: each step counts what it finds, and the caller words the totals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xcfstm.engine.table import Rows
from xcfstm.inputs.formula import Design
from xcfstm.inputs.places import describe_place, distinct_rows, read_coordinates
from xcfstm.inputs.point_columns import Gaps, column, numbers, unusable
from xcfstm.inputs.sites import id_texts
from xcfstm.inputs.times import find_times


@dataclass(frozen=True)
class Request:
    """The columns to read."""

    columns: list[str]  # Those of the formula.
    time: Any
    offset: str | None
    weights: str | None
    site: str | None
    # A lost part is read again, perhaps in another order, and must get the same numbers.
    sort: bool
    # Times by their text, parsed beforehand: one part may not show whether days come first.
    parsed_times: pd.Series | None = None

    def times(self, frame: pd.DataFrame) -> tuple[str | None, pd.Index]:
        if self.parsed_times is None:
            return find_times(frame, self.time)
        number, texts = pd.factorize(column(frame, self.time), use_na_sentinel=False)
        return self.time, pd.Index(self.parsed_times.reindex(texts.astype(object))).take(number)


@dataclass(frozen=True)
class Tally:
    """What screening found in a part."""

    n_rows: int
    n_incomplete: int
    gaps: dict[str, int]
    n_shapes: int
    n_bad_weights: int
    n_zero_weights: int
    n_kept: int
    time_name: str | None


@dataclass(frozen=True)
class Spots:
    """Distinct combinations of place, in the frame's CRS, and site id."""

    x: np.ndarray
    y: np.ndarray
    ids: np.ndarray | None

    def take(self, which: np.ndarray) -> Spots:
        return Spots(self.x[which], self.y[which], _take(self.ids, which))


@dataclass(frozen=True)
class Batch:
    """The rows of a part that are still in use."""

    tally: Tally
    spots: Spots
    times: pd.Index  # Distinct.
    position: np.ndarray  # In the part.
    spot: np.ndarray  # Into spots.
    time: np.ndarray  # Into times.
    data: pd.DataFrame
    offset: np.ndarray | None
    weight: np.ndarray | None

    def keep(self, rows: np.ndarray) -> Batch:
        if rows.all():
            return self
        return replace(
            self,
            position=self.position[rows],
            spot=self.spot[rows],
            time=self.time[rows],
            data=self.data[rows].reset_index(drop=True),
            offset=_take(self.offset, rows),
            weight=_take(self.weight, rows),
        )


@dataclass(frozen=True)
class Evaluated:
    """A batch with the formula applied."""

    batch: Batch
    response: np.ndarray
    matrix: np.ndarray
    finite: np.ndarray

    @classmethod
    def of(cls, batch: Batch, response: np.ndarray, matrix: np.ndarray) -> Evaluated:
        return cls(batch, response, matrix, np.isfinite(response) & finite_rows(matrix))


@dataclass(frozen=True)
class Census:
    """All that the driver needs of an evaluated part."""

    n_non_finite: int
    spots: Spots
    rows_per_spot: np.ndarray
    times: pd.Index
    rows_per_time: np.ndarray
    n_outside: int  # Responses that the family cannot give.
    some_outside: np.ndarray  # Their positions.
    value_outside: float


def screen(frame: pd.DataFrame, request: Request) -> Batch:
    """Read the columns, and leave out the rows that are incomplete or have no weight."""
    n_rows = len(frame)
    gaps = Gaps(n_rows)
    x, y, n_shapes = read_coordinates(frame)
    gaps.add("geometry", np.isnan(x))

    time_name, time, times = None, np.zeros(n_rows, np.intp), pd.Index([0])
    if request.time is not False:
        time_name, row_times = request.times(frame)
        time, times = distinct_times(row_times, sort=request.sort)
        gaps.add("time" if time_name is None else repr(time_name), time < 0)

    data = {name: column(frame, name) for name in request.columns}
    for name, values in data.items():
        gaps.add(repr(name), unusable(values))

    if request.site is None:
        spot, (x, y) = distinct_rows(x, y, sort=request.sort)
        spots = Spots(x, y, None)
    else:
        id_number, ids = id_texts(column(frame, request.site), sort=request.sort)
        gaps.add(repr(request.site), id_number < 0)
        spot, (id_number, x, y) = distinct_rows(id_number.astype(np.int64), x, y, sort=request.sort)
        spots = Spots(x, y, np.append(ids.to_numpy(), "")[id_number])

    offset = weight = None
    if request.offset is not None:
        offset = numbers(frame, request.offset, "offset")
        gaps.add(repr(request.offset), ~np.isfinite(offset))
    if request.weights is not None:
        weight = numbers(frame, request.weights, "weights")
        gaps.add(repr(request.weights), np.isnan(weight))
    kept = gaps.usable if weight is None else gaps.usable & (weight != 0)

    n_complete, n_kept = np.count_nonzero(gaps.usable), np.count_nonzero(kept)
    tally = Tally(
        n_rows=n_rows,
        n_incomplete=int(n_rows - n_complete),
        gaps=gaps.causes,
        n_shapes=n_shapes,
        n_bad_weights=0 if weight is None else int(((weight < 0) | np.isinf(weight)).sum()),
        n_zero_weights=int(n_complete - n_kept),
        n_kept=int(n_kept),
        time_name=time_name,
    )
    table = pd.DataFrame(data, index=pd.RangeIndex(n_rows), copy=False)
    batch = Batch(tally, spots, times, np.arange(n_rows), spot, time, table, offset, weight)
    return batch.keep(kept)


def distinct_times(times: pd.Index, sort: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Number each row's time; -1 if it is missing or infinite."""
    number, distinct = pd.factorize(times, sort=sort)
    if distinct.dtype.kind == "f" and np.isinf(distinct.to_numpy()).any():
        return pd.factorize(times.where(np.isfinite(times)), sort=sort)
    return number, distinct


def distinct_values(frame: pd.DataFrame, name: str) -> np.ndarray:
    return column(frame, name).dropna().drop_duplicates().to_numpy(object)


def tally_of(batch: Batch) -> Tally:
    return batch.tally


def evaluate(batch: Batch, design: Design) -> Evaluated:
    n_rows = len(batch.position)
    if n_rows == 0:
        return Evaluated.of(batch, np.empty(0), np.empty((0, len(design.terms))))
    matrix = design.matrix(batch.data, n_rows, warn=False)
    return Evaluated.of(batch, design.response(batch.data), matrix)


def finite_rows(matrix: np.ndarray) -> np.ndarray:
    finite = np.isfinite(matrix)
    return np.ones(len(matrix), bool) if finite.all() else finite.all(axis=1)


def take_census(part: Evaluated, family: Any) -> Census:
    batch = part.batch
    n_non_finite = len(part.finite) - int(np.count_nonzero(part.finite))
    outside = np.empty(0, int) if n_non_finite else np.flatnonzero(family.outside(part.response))
    return Census(
        n_non_finite=n_non_finite,
        spots=batch.spots,
        rows_per_spot=np.bincount(batch.spot, minlength=len(batch.spots.x)),
        times=batch.times,
        rows_per_time=np.bincount(batch.time, minlength=len(batch.times)),
        n_outside=len(outside),
        some_outside=batch.position[outside[:1]],
        value_outside=float(part.response[outside[0]]) if len(outside) else np.nan,
    )


def non_finite_data(part: Evaluated, most: int) -> pd.DataFrame:
    return part.batch.data.take(np.flatnonzero(~part.finite)[:most])


def without_non_finite(part: Evaluated) -> Batch:
    return part.batch.keep(part.finite)


def to_rows(
    part: Evaluated, site_of_spot: np.ndarray, step_of_time: np.ndarray, start: int
) -> Rows:
    batch = part.batch
    return Rows(
        site=site_of_spot.take(batch.spot),
        step=step_of_time.take(batch.time),
        response=part.response,
        design=part.matrix,
        offset=batch.offset,
        weight=batch.weight,
        position=batch.position + start if start else batch.position,
    )


def describe(frame: pd.DataFrame, positions: np.ndarray, request: Request) -> list[str]:
    """Such as "row 17 (site 'A', x 5.2, y 51.7, 2003)" for each of the positions."""
    rows = frame.iloc[positions]
    x, y, _ = read_coordinates(rows)
    details = [[describe_place(*place)] for place in zip(x, y, strict=True)]
    if request.site is not None:
        for parts, site in zip(details, column(rows, request.site).tolist(), strict=True):
            parts.insert(0, f"site {site!r}")
    if request.time is not False:
        # The whole column, since it alone may show whether days or months come first.
        times = request.times(frame)[1][positions]
        for parts, time in zip(details, times, strict=True):
            parts.append(f"time {_label(time)}")
    return [
        f"row {_label(label)} ({', '.join(parts)})"
        for label, parts in zip(rows.index.tolist(), details, strict=True)
    ]


def _label(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_label, value))})"
    return repr(value) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def labelled(frame: pd.DataFrame, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows with these index labels, and which labels occur."""
    positions = np.flatnonzero(frame.index.isin(labels))
    return positions, labels.isin(frame.index[positions])


def sites_of_rows(rows: Rows, positions: np.ndarray) -> np.ndarray:
    return np.unique(rows.site[np.isin(rows.position, positions)])


def _take(values: np.ndarray | None, which: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[which]
