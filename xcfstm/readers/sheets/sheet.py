"""A sheet of text cells to a typed table: find the header, set notes aside, read the columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.column_names import listing, place_columns
from xcfstm.inputs.number_parsing import (
    NUMBER,
    find_numerals,
    is_missing,
    is_spreadsheet_error,
    read_numerals,
)

HEADER_SEARCH_ROWS = 200
_MAX_UNIT_ROWS = 3
_TOTAL = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal|mean|average|合計|総計|計|平均):?",
    re.IGNORECASE,
)
_GEOMETRY_TEXT = re.compile(r"(SRID=\d+;)?(MULTI)?(POINT|POLYGON|LINESTRING)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """The cells under a header, as trimmed text. Rows are labelled by line in the file."""

    header: list[str]
    text: pd.DataFrame
    stored: pd.DataFrame | None = None  # Cells that a workbook holds as numbers.
    separator: str | None = None


def find_header(rows: Sequence[Sequence[str]], x: str | None, y: str | None) -> int | None:
    """The position of the first row that names coordinates and is not a mere title."""
    widths = {number: filled(row) for number, row in enumerate(rows) if place_columns(row, x, y)}
    least = 2 / 3 * max(widths.values(), default=0)
    return next((number for number, width in widths.items() if width > least), None)


def filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def no_header_error(rows: Sequence[Sequence[str]], x: str | None, y: str | None) -> InputError:
    fullest = [cell for cell in max(rows, key=filled, default=[]) if cell]
    if not fullest:
        return InputError("The file is empty. Export it again.")
    if all(re.fullmatch(NUMBER, cell) for cell in fullest):
        return InputError("The file has numbers but no header. Add a first row of column names.")
    wanted = "coordinate columns" if x is None else f"columns {x!r} and {y!r}"
    return InputError(
        f"Found no {wanted} among {listing(fullest)}. Name the coordinates with x= and y=."
    )


def read_sheet(
    sheet: Sheet, x: str | None, y: str | None, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table with its numbers read, and the same cells as text."""
    text = sheet.text[(sheet.text != "").any(axis=1)]
    text = text[(text != sheet.header).any(axis=1)]  # Joined files repeat their header.
    used = [
        number for number, name in enumerate(sheet.header) if name or (text[number] != "").any()
    ]
    names = _distinct_names([sheet.header[number] or f"column_{number + 1}" for number in used])
    places = place_columns(names, x, y)
    text = _without_notes(text[used].set_axis(names, axis=1))
    if text.empty:
        raise InputError("The file has a header but no rows of data. Export it again.")
    if sheet.stored is None:
        stored = pd.DataFrame(False, index=text.index, columns=names)
    else:
        stored = sheet.stored.loc[text.index, used].set_axis(names, axis=1)

    numerals = {}
    for name in names:
        found = find_numerals(text[name], stored[name], is_place=name in places)
        if found is not None:
            numerals[name] = found
    numbers = read_numerals(numerals, decimal, sheet.separator)
    columns = {
        name: numbers[name].reindex(text.index) if name in numbers else _non_numbers(text[name])
        for name in names
    }
    return pd.DataFrame(columns), text


def _distinct_names(names: list[str]) -> list[str]:
    repeated = [name for name, times in Counter(names).items() if times > 1]
    if not repeated:
        return names
    distinct: list[str] = []
    for name in names:
        candidate, number = name, 1
        while candidate in distinct or (number > 1 and candidate in names):
            number += 1
            candidate = f"{name}_{number}"
        distinct.append(candidate)
    renamed = [new for new, old in zip(distinct, names, strict=True) if new != old]
    warn(f"The header repeats {listing(repeated)}. The later ones are now {listing(renamed)}.")
    return distinct


def _without_notes(text: pd.DataFrame) -> pd.DataFrame:
    """Leave out rows of units under the header, and totals and footnotes under the data."""
    start, stop = 0, len(text)
    while start < min(stop - 1, _MAX_UNIT_ROWS) and not any(map(_is_datum, text.iloc[start])):
        start += 1
    while stop > start + 1 and _is_footer(text, stop - 1):
        stop -= 1
    notes = pd.concat([text.iloc[:start], text.iloc[stop:]])
    if len(notes):
        first = " ".join(cell for cell in notes.iloc[0] if cell)
        warn(
            f"Left out {count(len(notes), 'row')} of units, totals or notes, in line "
            f"{listing(notes.index.tolist(), 5)}: {first[:60]!r}."
        )
    return text.iloc[start:stop]


def _is_datum(cell: str) -> bool:
    return bool(re.match(r"[^\w\[]{0,2}\d|[NSEW] ?\d", cell) or _GEOMETRY_TEXT.match(cell))


def _is_footer(text: pd.DataFrame, position: int) -> bool:
    row = text.iloc[position]
    row = row[row != ""]
    if not any(map(_is_datum, row)):
        return True
    label, rest = row.iloc[0], row.iloc[1:]
    if rest.empty and len(text.columns) > 1:
        return bool(re.search(r"[^\W\d]{3}", label)) and not _GEOMETRY_TEXT.match(label)
    # A site may be called Total, but it would have a date, or other rows.
    is_alone = (text[row.index[0]] == label).sum() == 1
    return bool(_TOTAL.fullmatch(label) and is_alone and rest.str.fullmatch(NUMBER).all())


def _non_numbers(text: pd.Series) -> pd.Series:
    """Booleans, dates in the one spelling that cannot mislead, or else text."""
    present = text[~is_missing(text)]
    lower = present.str.lower()
    if lower.isin(["true", "false"]).all():
        flags = (lower == "true").astype(bool)
        return flags if len(flags) == len(text) else flags.astype("boolean").reindex(text.index)
    if present.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?").all():
        dates = pd.to_datetime(present, format="ISO8601", errors="coerce")
        if dates.notna().all():
            return dates.reindex(text.index)
    # "NA" and "None" can be names or categories, so only blanks are missing here.
    kept = text[(text != "") & ~is_spreadsheet_error(text)]
    return kept.astype(str).reindex(text.index)
