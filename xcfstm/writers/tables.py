"""Tables as CSV in which a name such as ``=1+1`` stays text, also in a spreadsheet."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = r"^\s*[=+@-]"
_NUMBER = r"^\s*[+-][\d.,]*(?:\d[eE][+-]?\d+)?\s*$"  # A signed number runs nothing.


def format_csv(table: pd.DataFrame, float_format: str | None = None) -> str:
    """Write a table with its index. Text that a spreadsheet would run gets an apostrophe first."""
    table = table.reset_index(allow_duplicates=True)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_escape))
    table = table.rename(columns=_escape)
    return table.to_csv(index=False, float_format=float_format, lineterminator="\n")


def _escape(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = re.sub(r"\r\n?", "\n", cell)  # Python would not quote a lone return, which ends a row.
    return f"'{cell}" if re.match(_FORMULA, cell) and not re.match(_NUMBER, cell) else cell


def format_csv_rows(table: pa.Table) -> bytes:
    """Write a large table's rows as UTF-8, without a header, and escaped as in `format_csv`."""
    rows = pc.binary_join_element_wise(*map(_format_cells, table.columns), ",")
    return "".join(row + "\n" for row in rows.to_pylist()).encode()


def _format_cells(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        text = column.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # Lists, bytes and the like.
        text = pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()])
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return text
    match, join = pc.match_substring_regex, pc.binary_join_element_wise
    would_run = pc.and_not(match(text, _FORMULA), match(text, _NUMBER))
    text = pc.if_else(would_run, join("'", text, ""), text)
    quoted = join('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(match(text, r'[",;\t\r\n]'), quoted, text)
