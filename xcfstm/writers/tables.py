"""Tables as CSV in which a name such as ``=1+1`` stays text, also in a spreadsheet."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"(?![+-][\d.]+$)\s*[=+@-]")  # A signed number runs nothing.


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
    return f"'{cell}" if _FORMULA.match(cell) else cell
