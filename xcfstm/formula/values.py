"""The columns that a formula reads, brought to the same types at every fit and prediction."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._text import format_list
from xcfstm.formula.number_text import advise_conversion, find_non_numbers, list_cells
from xcfstm.timeaxis.values import as_times

Kind = Literal["number", "boolean", "date", "label"]
# Numbers and booleans are float64 arrays, with NaN for gaps. Dates and labels are Series.
Column = Any

MISSING_LEVEL = "(missing)"

_MOST_LISTED = 12
_KIND_OF_OBJECTS: dict[str, Kind] = {
    "floating": "number",
    "integer": "number",
    "mixed-integer-float": "number",
    "decimal": "number",
    "boolean": "boolean",
    "date": "date",
    "datetime": "date",
}


def find_kind(values: Any) -> Kind:
    """Tell what a Series or an array holds, looking at the values if they are objects."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "label"
    if dtype == object:  # noqa: E721
        return _KIND_OF_OBJECTS.get(pd.api.types.infer_dtype(values), "label")
    kinds: dict[str, Kind] = {"b": "boolean", "M": "date", "m": "date"}
    return "number" if dtype.kind in "iuf" else kinds.get(dtype.kind, "label")


def select_columns(
    source: Mapping[str, Any] | pd.DataFrame, names: Iterable[str]
) -> dict[str, Any]:
    """Return the named columns as Series or flat arrays."""
    absent = [name for name in names if name not in source]
    if absent:
        raise InputError(
            f"The formula needs {format_list(absent)}, which the data lack. They have "
            f"{format_list(source, _MOST_LISTED) or 'no columns'}."
        )
    columns = {}
    for name in names:
        values = source[name]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"{values.shape[1]} columns are named {name!r}.", "Keep one of them.")
        if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
            values = pd.Series(values, copy=False)
        elif isinstance(values, list | tuple | pd.Timestamp):
            values = pd.Series(values)
        elif isinstance(values, np.ma.MaskedArray):
            values = pd.Series(values.reshape(-1))
        elif not isinstance(values, pd.Series):
            values = np.asarray(values).reshape(-1)
        columns[name] = values
    return columns


def convert(name: str, values: Any, kind: Kind) -> Column:
    """Bring a column to the kind that it had in the fit."""
    if kind in ("number", "boolean"):
        # Floats also spare whole numbers an overflow: an int16 elevation cannot hold its square.
        try:
            return as_floats(values)
        except (TypeError, ValueError):
            cells = list_cells(values)
            example = next(chain(find_non_numbers(cells), cells, values))
            raise InputError(
                f"{name!r} held numbers in the fit, but here holds values such as "
                f"{normalise_level(example)!r}.",
                advise_conversion(name, cells),
            ) from None
    if kind == "date" and values.dtype.kind != "m":
        values = as_times(values)
    if isinstance(values, np.ndarray):
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return pd.Series(native, dtype=object if native.dtype.kind in "OUS" else None, copy=False)
    return pd.Series(values.array, dtype=values.dtype, copy=False)


def as_floats(values: Any) -> np.ndarray:
    """Return float64 values with NaN for the missing ones, without a copy if possible."""
    if values.dtype.kind in "mMc":
        raise TypeError(f"values of type {values.dtype} are not plain numbers")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        array = values if isinstance(values, np.ndarray) else values.to_numpy()
        return array.astype(np.float64, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind not in "iufb":
        objects = np.asarray(values, dtype=object)
        return np.where(pd.isna(objects), np.nan, objects).astype(np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def find_missing(column: Column) -> np.ndarray:
    """Mark the values that are missing or infinite."""
    return ~np.isfinite(column) if isinstance(column, np.ndarray) else column.isna().to_numpy()


def take_rows(columns: Mapping[str, Column], rows: np.ndarray) -> dict[str, Column]:
    """Take some rows of each column. A column of one value stands for all rows, and stays."""
    return {name: c if len(c) == 1 else _take(c, rows) for name, c in columns.items()}


def _take(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, np.ndarray):
        return column[rows]
    return pd.Series(column.array[rows], dtype=column.dtype, copy=False)


def normalise_level(level: Any) -> str | int | float | bool:
    """Return a level as JSON can hold it. Class 3 is one level, whether stored as 3 or 3.0."""
    if isinstance(level, bool | np.bool_):
        return bool(level)
    if isinstance(level, numbers.Integral) and not isinstance(level, np.timedelta64):
        return int(level)
    if isinstance(level, float | np.floating | Decimal):
        number = float(level)
        return int(number) if number.is_integer() else number
    return level.decode(errors="replace") if isinstance(level, bytes) else str(level)


def factorize(values: Any) -> tuple[np.ndarray, list[Any]]:
    """Give each row's position among the distinct levels (-1 if it has none), and the levels."""
    codes, distinct = pd.factorize(values)
    return codes, [normalise_level(level) for level in distinct.tolist()]


def order_levels(values: Any, seen: Iterable[Any]) -> list[Any]:
    """Order the levels in use as a categorical does, or else by sorting, never as the rows do."""
    used = set(seen)
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = dict.fromkeys(map(normalise_level, values.dtype.categories.tolist()))
        return [level for level in levels if level in used]
    return sorted(used, key=lambda level: (level == MISSING_LEVEL, isinstance(level, str), level))
