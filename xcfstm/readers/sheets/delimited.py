"""Delimited text to a sheet of cells."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO, NamedTuple

import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._text import count
from xcfstm.readers.cells import TEXT
from xcfstm.readers.sheets import compiled
from xcfstm.readers.sheets.decoding import decode
from xcfstm.readers.sheets.sheet import (
    HEADER_SEARCH_ROWS,
    Sheet,
    complete_header,
    count_filled,
    find_header,
    make_header_error,
)

_SEPARATORS = (",", ";", "\t", "|")
_BATCH_ROWS = 20_000  # Python strings are large, so few exist at once.
_HEAD_CHARACTERS = 2_000_000  # The header is looked for in these.
_BINARY_SAMPLE_BYTES = 4_000
_END_OF_FILE = "\x1a"  # As DOS marked it.
# Padding, byte order marks, and the spaces and marks of direction that come with pasted text.
_INVISIBLE = "\0\ufeff\u200b\u200e\u200f"
_QUOTED_LINES = re.compile(r'(?:"(?:[^"\n]|"")*"(?:\n|$)){2}')
_COMMENT_SIGNS = ("#", "%")


class _TextLayout(NamedTuple):
    separator: str
    header_line: int  # From 1.
    header: list[str]


def read_delimited(data: bytes, x: str | None, y: str | None, encoding: str | None) -> Sheet:
    """Split a text file into the cells under its header, which is the row that names x and y."""
    if _is_binary(data):
        raise InputError(
            "The file is not text, nor of another format that holds points.",
            "Use GeoPackage, Shapefile, GeoJSON, Parquet, Excel or delimited text.",
        )
    return split_text(decode(data, encoding), x, y)


def split_text(text: str, x: str | None, y: str | None) -> Sheet:
    """Do as `read_delimited` does, for text that is decoded already."""
    text = _unquote_lines(_normalize(text))
    head = text[:_HEAD_CHARACTERS]
    layout = _find_layout(head, x, y)
    cells = None
    first_row = next(_iterate_rows(head, layout.separator, after_line=layout.header_line), None)
    if first_row is not None and layout.separator != " ":
        first_line, _ = first_row
        cells = compiled.split_regular_rows(text, layout.separator, len(layout.header), first_line)
    if cells is None:
        cells = _split_cells(text, layout)
    if '="' in head:
        cells = cells.apply(_unwrap_codes)
    return Sheet(layout.header, cells, separator=layout.separator)


def stream_text(file: IO[str], x: str | None, y: str | None, n_rows: int) -> Iterator[Sheet]:
    """Do as `split_text` does, so many rows at a time, but leave the cells to `clean_cells`."""
    first_lines = file.readlines(_HEAD_CHARACTERS)
    lines: Iterable[str] = (line.rstrip(_END_OF_FILE) for line in chain(first_lines, file))
    quoted = _normalize("".join(first_lines))
    head = _unquote_lines(quoted)
    if head != quoted:
        lines = (",".join(row) + "\n" for _, row in _iterate_rows(lines, ",", strict=True))
    layout = _find_layout(head, x, y)
    # A space before a cell is part of it, unless the header shows that it is the file's style.
    header = head.split("\n")[layout.header_line - 1]
    is_padded = layout.separator == " " or layout.separator + " " in header
    for cells in _split_batches(lines, layout, n_rows, is_padded):
        yield Sheet(layout.header, cells.apply(_unwrap_codes), separator=layout.separator)


def clean_cells(cells: pd.Series) -> pd.Series:
    """Bring a column from `stream_text` to the form that `split_text` gives."""
    if cells.str.contains(r"[^ -~]").any():
        cells = cells.map(_normalize).astype(TEXT)
    return cells.str.strip()


def _unwrap_codes(cells: pd.Series) -> pd.Series:
    """Exports write ="007" so that a spreadsheet keeps the zeros."""
    if not cells.str.startswith('="').any():
        return cells
    return cells.str.replace(r'^="(.*)"$', r"\1", regex=True)


def _normalize(text: str) -> str:
    """Give the text one form of each accent and line end, and no invisible characters."""
    text = unicodedata.normalize("NFC", text)
    for character in _INVISIBLE:
        if character in text:
            text = text.replace(character, "")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip(_END_OF_FILE)


def _unquote_lines(text: str) -> str:
    """Undo what a spreadsheet does that opened the file with the wrong separator.

    It takes each line for one cell, and saves that in quotation marks.
    """
    if not _QUOTED_LINES.match(text, 0, _HEAD_CHARACTERS):
        return text
    rows = [row for _, row in _iterate_rows(text, ",", strict=True)]
    is_one_column = all(len(row) == 1 for row in rows)
    return "\n".join(row[0] for row in rows) if is_one_column else text


def _is_binary(data: bytes) -> bool:
    """Tell whether the start holds small integers, which no encoding of text resembles."""
    sample = data[:_BINARY_SAMPLE_BYTES]
    return sample.count(0) > 8 and re.search(rb"[\x01-\x08]\x00{4}", sample) is not None


def _find_layout(head: str, x: str | None, y: str | None) -> _TextLayout:
    """Find the separator under which a row names coordinates."""
    layouts = []
    rows: list[list[str]] = []
    for separator in _SEPARATORS:
        layout, first_rows = _try_separator(head, separator, x, y)
        rows += first_rows
        if layout is not None:
            layouts.append(layout)
    if layouts:
        return max(layouts, key=lambda layout: count_filled(layout.header))

    # Spaces also part the words of a title, so they count only if nothing else gives columns.
    widest = max(map(count_filled, rows), default=0)
    if widest <= 2:
        layout, first_rows = _try_separator(head, " ", x, y)
        if layout is not None:
            return layout
        if widest < 2:
            rows += first_rows
    # Commas within the numbers of a semicolon file make wide rows, which are no header.
    worded = [row for row in rows if not any(re.search(r"^\d|\d$", cell) for cell in row)]
    has_worded_columns = max(map(count_filled, worded), default=0) > 1
    raise make_header_error(worded if has_worded_columns else rows, x, y)


def _try_separator(
    head: str, separator: str, x: str | None, y: str | None
) -> tuple[_TextLayout | None, list[list[str]]]:
    """Give the layout under a separator, if a header shows, and the rows that were searched."""
    by_line = dict(islice(_iterate_rows(head, separator), HEADER_SEARCH_ROWS))
    rows = [[cell.strip() for cell in row] for row in by_line.values()]
    position = find_header(rows, x, y)
    if position is None:
        return None, rows
    header = rows[position] if separator == " " else complete_header(rows, position)
    if separator == " " and header[0] in _COMMENT_SIGNS:  # As NumPy writes it. It is no column.
        header = header[1:]
    return _TextLayout(separator, list(by_line)[position], header), rows


def _split_cells(text: str, layout: _TextLayout) -> pd.DataFrame:
    """Split the rows under the header into trimmed cells, labelled by their line."""
    batches = [
        cells.apply(lambda column: column.str.strip())
        for cells in _split_batches(text, layout, _BATCH_ROWS)
    ]
    if not batches:
        return pd.DataFrame(columns=range(len(layout.header)), dtype=TEXT)
    return pd.concat(batches)


def _split_batches(
    text: str | Iterable[str], layout: _TextLayout, n_rows: int, is_padded: bool = True
) -> Iterator[pd.DataFrame]:
    width = len(layout.header)
    named_width = max(number for number, name in enumerate(layout.header, start=1) if name)
    rows = _iterate_rows(
        text, layout.separator, after_line=layout.header_line, strict=True, is_padded=is_padded
    )
    short_lines = []
    while batch := dict(islice(rows, n_rows)):
        for line, row in batch.items():
            if len(row) != width:
                batch[line] = _fit_to_width(row, width, line, layout.separator)
            if 1 < len(row) < named_width:  # A lone cell is a note, not a row cut short.
                short_lines.append(line)
        yield pd.DataFrame(list(batch.values()), index=list(batch), dtype=TEXT)
    if short_lines:
        warn(
            f"The header has more fields than {count(len(short_lines), 'row')}, first in line "
            f"{short_lines[0]}. The last columns were left empty there: check that no field is "
            "missing further left, and that the file is complete."
        )


def _iterate_rows(
    text: str | Iterable[str], separator: str, *, after_line: int = 0, strict: bool = False,
    is_padded: bool = True,
) -> Iterator[tuple[int, list[str]]]:  # fmt: skip
    """Yield each row that is not blank, after the number of the line on which it starts.

    A quotation mark that is never closed is an error if `strict`, and else ends the rows.
    """
    lines = io.StringIO(text) if isinstance(text, str) else text
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=is_padded)
    line = 1
    try:
        for row in reader:
            if line > after_line and row:
                spans_lines = reader.line_num > line
                if strict and spans_lines and _has_swallowed_rows(row, separator):
                    raise _make_quote_error(line)
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise _make_quote_error(line) from None


def _has_swallowed_rows(row: list[str], separator: str) -> bool:
    """Tell whether a cell holds whole rows, as it does after a quote that is never closed."""
    later_lines = [line for cell in row for line in cell.split("\n")[1:]]
    most_separators = max((line.count(separator) for line in later_lines), default=0)
    return separator != " " and most_separators >= max(len(row) - 1, 2)


def _make_quote_error(line: int) -> InputError:
    return InputError(
        f'A quotation mark (") in line {line} is not closed, so the next rows run into it.',
        "Close or remove it.",
    )


def _fit_to_width(row: list[str], width: int, line: int, separator: str) -> list[str]:
    if any(cell.strip() for cell in row[width:]):
        raise InputError(
            f"Line {line} has {len(row)} fields, but the header has {width}.",
            f"Name every column, and put quotation marks around values that contain {separator!r}.",
        )
    return row[:width] + [""] * (width - len(row))
