"""A batch of a roll's rows to the points that a model reads.

The model says what each column holds, so a batch is read alike wherever it lies in the file. A cell
that cannot be read is missing, and never stops the other rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely
from pandas.api import types

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count, make_distinct
from xcfstm.formula.values import Kind
from xcfstm.readers.cells import is_missing, name_first_row, to_text
from xcfstm.readers.column_names import find_geometry_column
from xcfstm.readers.coordinates import (
    add_geometry,
    assign_crs,
    choose_coordinates,
    read_usable_coordinates,
)
from xcfstm.readers.date_parsing import read_times
from xcfstm.readers.rolls import Batch
from xcfstm.readers.sheets.delimited import clean_cells
from xcfstm.readers.sheets.number_parsing import convert_columns, find_most_numbers
from xcfstm.readers.sheets.sheet import parse_text
from xcfstm.readers.times import add_time
from xcfstm.readers.vector import drop_undefined_crs
from xcfstm.spatial.crs import parse_crs

_BOOLEANS = {"true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0}


@dataclass
class RollReader:
    """Reads the batches of one roll, in order. The arguments are those of `read_points`."""

    kinds: Mapping[str, Kind]  # Of the columns that the model reads.
    levels: Mapping[str, Sequence[Any]]
    x: str | None
    y: str | None
    crs: Any
    arc_seconds: bool
    decimal: str | None
    date_format: str | None
    _has_located: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        if (self.x is None) != (self.y is None):
            raise InputError(spell("Name both coordinates, with {x} and {y}, or neither."))
        self.crs = None if self.crs is None else parse_crs(self.crs)

    def read_points(self, batch: Batch) -> gpd.GeoDataFrame:
        """Return a point for each row, with those of the model's columns that the roll has."""
        names = _name_columns(batch)
        pair = None
        if batch.geometry is None or self.x is not None:
            pair = choose_coordinates(names, self.x, self.y, self.crs)
        place = pair or [batch.geometry or find_geometry_column(names)]
        wanted = [name for name in dict.fromkeys([*self.kinds, *place]) if name in names]
        table = _read_columns(batch, wanted)
        numeric = [name for name in wanted if self.kinds.get(name) == "number"]
        numbers = self._read_numbers(batch, table, [*numeric, *(pair or ())])
        if pair is None:
            geometry = self._read_shapes(batch, table, place[0])
        else:
            # Angles such as 7°38'13"E are no numbers, so the cells stand in where there are none.
            east, north = (_or_else(numbers[name], table[name]) for name in pair)
            geometry = self._read_coordinates(east, north)
        columns = {
            name: numbers[name] if name in numeric else self._read_other(table[name])
            for name in wanted
            if name in self.kinds
        }
        for name in numeric:
            _warn_of_unread(table[name], columns[name], "a number")
        return gpd.GeoDataFrame(pd.DataFrame(columns, batch.labels), geometry=geometry.array)

    def read_times(
        self, batch: Batch, points: gpd.GeoDataFrame, time: str | Sequence[str] | None
    ) -> pd.Series | None:
        """Return the times of the rows that have a place, if any has one. Notes have neither."""
        names = [name for name in _name_columns(batch) if name != batch.geometry]
        cells = _read_columns(batch, names)[points.geometry.notna()]
        table, text = cells, pd.DataFrame()
        if batch.sheet is not None:
            table, text = pd.DataFrame({name: _guess_type(cells[name]) for name in names}), cells
        geometry = make_distinct([*names, "geometry"])[-1]
        table = gpd.GeoDataFrame(table.assign(**{geometry: points.geometry}), geometry=geometry)
        dated = add_time(table, text, time=time, date_format=self.date_format)
        return dated["time"].reindex(points.index) if "time" in dated else None

    def _read_numbers(
        self, batch: Batch, table: pd.DataFrame, names: list[str]
    ) -> dict[str, pd.Series]:
        sheet, found = batch.sheet, {}
        for name in names:
            if not types.is_numeric_dtype(table[name]):
                is_number = pd.Series(False, batch.labels)
                if sheet is not None and sheet.is_number is not None:
                    is_number = sheet.is_number[_name_columns(batch).index(name)]
                found[name] = find_most_numbers(to_text(table[name]), is_number)
        readable = {name: each for name, each in found.items() if each is not None}
        numbers = convert_columns(readable, self.decimal, sheet.separator if sheet else ",")
        empty = pd.Series(dtype=float)
        return {
            name: (numbers.get(name, empty) if name in found else table[name])
            .astype(float)
            .reindex(batch.labels)
            .rename(name)
            for name in names
        }

    def _read_other(self, column: pd.Series) -> pd.Series:
        name = str(column.name)
        if types.infer_dtype(column) != "string":
            return column
        text = to_text(column)
        if self.kinds[name] == "date":
            if is_missing(text).all():
                return pd.Series(pd.NaT, text.index)
            return read_times(parse_text(text), text, self.date_format)
        if self.kinds[name] == "boolean":
            values = text.str.lower().map(_BOOLEANS).astype(float)
            _warn_of_unread(column, values, "true or false")
            return values
        known = {str(level): level for level in self.levels.get(name, ())}
        labels = {label: _find_level(label, known) for label in text.unique() if label}
        return text.astype(object).map(pd.Series(labels, dtype=object))

    def _read_coordinates(self, east: pd.Series, north: pd.Series) -> gpd.GeoSeries:
        crs = self.crs or parse_crs("EPSG:4326")  # Any other coordinates are refused below.
        usable = read_usable_coordinates(east, north, crs, self.arc_seconds, self._has_located)
        for cells in (east, north):
            _warn_of_unread(cells, usable[cells.name], "a possible coordinate")
        if usable.isna().any(axis=1).all():
            return gpd.GeoSeries([None] * len(usable), crs=crs)
        x, y = usable.columns
        points = add_geometry(usable, x=x, y=y, crs=self.crs, arc_seconds=self.arc_seconds)
        self._has_located = True
        return points.geometry

    def _read_shapes(self, batch: Batch, table: pd.DataFrame, name: str | None) -> gpd.GeoSeries:
        if name is None:  # This raises the error that suggests columns.
            return add_geometry(pd.DataFrame(columns=_name_columns(batch))).geometry
        cells = table[name].to_numpy(object, na_value=None)
        is_binary = any(isinstance(cell, bytes) for cell in cells)
        shapes = (shapely.from_wkb if is_binary else shapely.from_wkt)(cells, on_invalid="ignore")
        if not is_binary:
            _warn_of_unread(table[name], pd.Series(shapes, table.index), "a geometry")
        frame = drop_undefined_crs(gpd.GeoDataFrame(geometry=shapes, crs=batch.crs))
        return assign_crs(frame, self.crs).geometry


def _find_level(label: str, known: Mapping[str, Any]) -> Any:
    """Find a label among the fitted levels, where reading the sales may have made 7 of "007"."""
    number = known.get(label.lstrip("0").removesuffix(".0") or "0", label)
    return known.get(label, label if isinstance(number, str) else number)


def _name_columns(batch: Batch) -> list[str]:
    return make_distinct(batch.table.column_names)


def _read_columns(batch: Batch, wanted: list[str]) -> pd.DataFrame:
    positions = list(map(_name_columns(batch).index, wanted))
    if batch.sheet is None:
        columns = [batch.table[each].to_pandas().array for each in positions]
    else:
        columns = [clean_cells(batch.sheet.text[each]).array for each in positions]
    return pd.DataFrame(dict(zip(wanted, columns, strict=True)), batch.labels)


def _or_else(numbers: pd.Series, cells: pd.Series) -> pd.Series:
    return numbers if numbers.notna().all() else numbers.astype(object).fillna(cells)


def _guess_type(text: pd.Series) -> pd.Series:
    """Type a column well enough to tell whether it holds times."""
    codes, distinct = text.factorize()
    cells = pd.Series(distinct)
    try:
        numbers = pd.to_numeric(cells.mask(is_missing(cells)).to_numpy(object, na_value=None))
    except ValueError:
        return parse_text(text)
    return pd.Series(numbers[codes], text.index, name=text.name)


def _warn_of_unread(cells: pd.Series, values: pd.Series, expected: str) -> None:
    is_unread = ~is_missing(to_text(cells[values.isna()]))
    if is_unread.any():
        warn(
            f"Column {cells.name!r} is not {expected} in {count(is_unread.sum(), 'row')}, such as "
            f"{str(cells[is_unread.idxmax()])[:40]!r} in {name_first_row(is_unread)}.",
            "Those cells count as empty.",
        )
