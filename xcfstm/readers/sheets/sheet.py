"""A sheet of text cells to a typed table: find the header, set notes aside, read the columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._missing import SPREADSHEET_ERROR
from xcfstm._text import count, format_list, make_distinct
from xcfstm._threads import map_on_threads
from xcfstm.formula.number_text import NUMBER
from xcfstm.readers.cells import all_match, is_missing
from xcfstm.readers.column_names import (
    MOST_NAMES,
    advise_coordinates,
    find_location_columns,
    suggest_coordinates,
)
from xcfstm.readers.sheets.number_parsing import (
    convert_columns,
    find_numeric_text,
    find_plain_numbers,
)
from xcfstm.timeaxis.parsing import ISO_DATE

HEADER_SEARCH_ROWS = 200
_LEAST_HEADER_WIDTH = 2 / 3  # Of the widest row that names coordinates. A narrower one is a title.
_MOST_UNIT_ROWS = 3
_MOST_SUGGESTING_ROWS = 3
_TOTAL = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal|mean|average|合計|総計|計|平均):?",
    re.IGNORECASE,
)
_STARTS_AS_NUMBER = re.compile(r"[^\w\[]{0,2}\d|[NSEW] ?\d")  # Not "[1]", which marks a footnote.
_GEOMETRY_TEXT = re.compile(r"(SRID=\d+;)?(MULTI)?(POINT|POLYGON|LINESTRING)\b", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d]{3}")


@dataclass(frozen=True)
class Sheet:
    """The cells under a header, as trimmed text.

    Rows are labelled by their line in the file, and columns by their position from 0.
    """

    header: list[str]
    text: pd.DataFrame
    is_number: pd.DataFrame | None = None  # The cells that a workbook holds as numbers.
    separator: str | None = None  # Of delimited text.


def find_header(rows: Sequence[Sequence[str]], x: str | None, y: str | None) -> int | None:
    """Find the position of the first row that names coordinates and is not a mere title."""
    widths = {
        position: count_filled(row)
        for position, row in enumerate(rows)
        if find_location_columns(row, x, y)
    }
    least_width = _LEAST_HEADER_WIDTH * max(widths.values(), default=0)
    return next((position for position, width in widths.items() if width > least_width), None)


def complete_header(rows: Sequence[Sequence[str]], position: int) -> list[str]:
    """Give the header at `position`, with any blank name taken from the row above.

    In a header of two rows, a name that spans both stands in the upper one alone.
    """
    header = list(rows[position])
    if position == 0 or count_filled(rows[position - 1]) < 2:  # A lone cell is a title.
        return header
    above = [*rows[position - 1], *[""] * len(header)]
    return [name or upper for name, upper in zip(header, above, strict=False)]


def count_filled(row: Sequence[str]) -> int:
    """Count the cells that are not blank."""
    return sum(map(bool, row))


def make_header_error(rows: Sequence[Sequence[str]], x: str | None, y: str | None) -> InputError:
    """Make the error for a file of whose first rows none names coordinates."""
    fullest = [cell for cell in max(rows, key=count_filled, default=[]) if cell]
    if not fullest:
        return InputError("The file is empty.", "Export it again.")
    if all(re.fullmatch(NUMBER, cell) for cell in fullest):
        return InputError("The file has numbers but no header.", "Add a first row of column names.")
    suggestion = None
    # The header is among the first rows that are about as wide as the data.
    wide_rows = (row for row in rows if count_filled(row) > _LEAST_HEADER_WIDTH * len(fullest))
    for row in islice(wide_rows, _MOST_SUGGESTING_ROWS):
        suggestion = suggest_coordinates(row, x, y)
        if suggestion is not None:
            fullest = [cell for cell in row if cell]
            break
    wanted = "coordinate columns" if x is None else f"columns {x!r} and {y!r}"
    return InputError(
        f"Found no {wanted} among {format_list(fullest, MOST_NAMES)}.",
        advise_coordinates(suggestion),
    )


def parse_sheet(
    sheet: Sheet, x: str | None, y: str | None, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the table with its columns typed, and the same cells as text, both indexed by line."""
    text = sheet.text.rename_axis("line")
    text = _drop_rows_equal_to(text, [""] * len(sheet.header))
    text = _drop_rows_equal_to(text, sheet.header)  # Joined files repeat their header.
    used = [column for column in text if sheet.header[column] or (text[column] != "").any()]
    names = _rename_repeats([sheet.header[column] or f"column_{column + 1}" for column in used])
    text = _drop_notes(text[used].set_axis(names, axis=1))
    if text.empty:
        raise InputError("The file has a header but no rows of data.", "Export it again.")
    if sheet.is_number is None:
        is_number = pd.DataFrame(False, index=text.index, columns=names)
    else:
        is_number = sheet.is_number.loc[text.index, used].set_axis(names, axis=1)

    locations = find_location_columns(names, x, y)
    plain = map_on_threads(
        find_plain_numbers, [text[name] for name in names], [is_number[name] for name in names]
    )
    numeric = {}
    for name, found in zip(names, plain, strict=True):
        if found is None:
            found = find_numeric_text(text[name], is_number[name], is_location=name in locations)
        if found is not None:
            numeric[name] = found
    numbers = convert_columns(numeric, decimal, sheet.separator)
    columns = {name: numbers[name] if name in numbers else parse_text(text[name]) for name in names}
    columns = {name: cells.reindex(text.index) for name, cells in columns.items()}
    return pd.DataFrame(columns, copy=False), text


def _drop_rows_equal_to(text: pd.DataFrame, row: list[str]) -> pd.DataFrame:
    is_equal = np.ones(len(text), dtype=bool)
    for position, cell in enumerate(row):
        is_equal &= (text[position] == cell).to_numpy(bool)
        if not is_equal.any():
            return text
    return text[~is_equal]


def _rename_repeats(names: list[str]) -> list[str]:
    repeated = [name for name, n_times in Counter(names).items() if n_times > 1]
    if not repeated:
        return names
    distinct = make_distinct(names)
    renamed = [new for new, old in zip(distinct, names, strict=True) if new != old]
    warn(
        f"The header repeats {format_list(repeated, MOST_NAMES)}. The later ones are now "
        f"{format_list(renamed, MOST_NAMES)}.",
        columns=[*repeated, *renamed],
    )
    return distinct


def _drop_notes(text: pd.DataFrame) -> pd.DataFrame:
    """Leave out rows of units under the header, and totals and footnotes under the data."""
    start = 0
    stop = len(text)
    while start < min(stop - 1, _MOST_UNIT_ROWS) and not _holds_data(text.iloc[start]):
        start += 1
    while stop > start + 1 and _is_footer(text, stop - 1):
        stop -= 1
    notes = pd.concat([text.iloc[:start], text.iloc[stop:]])
    if len(notes):
        first = " ".join(cell for cell in notes.iloc[0] if cell)
        warn(
            f"Left out {count(len(notes), 'row')} of units, totals or notes, in line "
            f"{format_list(notes.index.tolist())}: {first[:60]!r}."
        )
    return text.iloc[start:stop]


def _holds_data(row: pd.Series) -> bool:
    return any(_STARTS_AS_NUMBER.match(cell) or _GEOMETRY_TEXT.match(cell) for cell in row)


def _is_footer(text: pd.DataFrame, position: int) -> bool:
    row = text.iloc[position]
    row = row[row != ""]
    if not _holds_data(row):
        return True
    label = row.iloc[0]
    rest = row.iloc[1:]
    if rest.empty and len(text.columns) > 1:
        return bool(_WORD.search(label)) and not _GEOMETRY_TEXT.match(label)
    if not _TOTAL.fullmatch(label):
        return False
    # A site may be called Total, but it would have a date, or other rows.
    is_alone = (text[row.index[0]] == label).sum() == 1
    return bool(is_alone and rest.str.fullmatch(NUMBER).all())


def parse_text(text: pd.Series) -> pd.Series:
    """Read the cells as booleans, as ISO dates, or else as text."""
    # Words and dates repeat, so each distinct one is read once.
    codes, distinct = text.factorize()
    values = _parse_distinct(pd.Series(distinct))
    return values.take(codes).set_axis(text.index)


def _parse_distinct(text: pd.Series) -> pd.Series:
    present = text[~is_missing(text)]
    if all_match(present, "(?i:true|false)"):
        dtype = bool if len(present) == len(text) else "boolean"
        return (present.str.lower() == "true").astype(dtype).reindex(text.index)
    if all_match(present, ISO_DATE):
        dates = pd.to_datetime(present, format="ISO8601", errors="coerce")
        if dates.notna().all():
            return dates.reindex(text.index)
    # "NA" and "None" can be names or categories, so only blanks and errors are missing here.
    kept = text[(text != "") & ~text.str.fullmatch(SPREADSHEET_ERROR)]
    return kept.astype(str).reindex(text.index)
