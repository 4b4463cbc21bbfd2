"""Columns of text cells, as every reader of text holds them."""

from __future__ import annotations

import re

import pandas as pd

from xcfstm._missing import MISSING_VALUE

TEXT = pd.StringDtype("pyarrow")
FIRST_CELLS = 100  # These are enough to rule out most readings of a column.


def to_text(column: pd.Series) -> pd.Series:
    """Convert a column of any type to trimmed text, which is blank where a value is missing."""
    return column.astype(TEXT).fillna("").str.strip()


def is_missing(text: pd.Series) -> pd.Series:
    """Flag blanks, the usual words for no value, and spreadsheet errors."""
    return text.str.fullmatch(MISSING_VALUE).astype(bool)


def drop_missing(column: pd.Series) -> pd.Series:
    """Convert a column to trimmed text, without the cells that hold no value."""
    text = to_text(column)
    return text[~is_missing(text)]


def all_match(text: pd.Series, pattern: str) -> bool:
    """Tell whether every whole cell matches a regular expression. A "no" is usually quick."""
    first_match = all(re.fullmatch(pattern, cell) for cell in text.iloc[:FIRST_CELLS].tolist())
    return first_match and bool(text.str.fullmatch(pattern).all())


def name_first_row(flags: pd.Series) -> str:
    """Name the first flagged row for a message: "line 7" in a sheet, and else "row 5"."""
    return f"{flags.index.name or 'row'} {flags.idxmax()}"
