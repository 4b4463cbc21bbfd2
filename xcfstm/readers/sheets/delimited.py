"""Delimited text to a sheet of cells."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.cells import HEADER_SEARCH_ROWS, Sheet, filled, find_header, no_header_error
from xcfstm.inputs.decoding import decode
from xcfstm.inputs.number_parsing import TEXT

_SEPARATORS = (",", ";", "\t", "|")
_BATCH_ROWS = 20_000  # Python strings are large, so few exist at once.
_HEAD_CHARACTERS = 2_000_000


def read_delimited(data: bytes, x: str | None, y: str | None, encoding: str | None) -> Sheet:
    if data[:4000].count(0) > 8 and re.search(rb"[\x01-\x08]\x00\x00\x00\x00", data[:4000]):
        raise InputError(
            "The file is not text, nor of another format that holds points. Use GeoPackage, "
            "Shapefile, GeoJSON, Parquet, Excel or delimited text."
        )
    text = unicodedata.normalize("NFC", decode(data, encoding))
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    separator, header_line, header = _find_layout(text[:_HEAD_CHARACTERS], x, y)

    batches, short_lines = [], []
    rows = _rows(text, separator, after_line=header_line, strict=True)
    while batch := dict(islice(rows, _BATCH_ROWS)):
        for line, row in batch.items():
            if len(row) != len(header):
                if 1 < len(row) < max(n for n, name in enumerate(header, 1) if name):
                    short_lines.append(line)
                batch[line] = _fitted(row, len(header), line, separator)
        cells = pd.DataFrame(list(batch.values()), index=list(batch), dtype=TEXT)
        batches.append(cells.apply(lambda column: column.str.strip()))
    if short_lines:
        warn(
            f"The header has more fields than {count(len(short_lines), 'row')}, first in line "
            f"{short_lines[0]}. The last columns were left empty there: check that no field is "
            f"missing further left, and that the file is complete."
        )
    empty = pd.DataFrame(columns=range(len(header)), dtype=TEXT)
    return Sheet(header, pd.concat(batches) if batches else empty, separator=separator)


def _find_layout(head: str, x: str | None, y: str | None) -> tuple[str, int, list[str]]:
    """The separator under which a row names coordinates, with that row's line and cells."""
    seen: list[list[str]] = []
    for separators in (_SEPARATORS, (" ",)):
        layouts = []
        for separator in separators:
            numbered = list(islice(_rows(head, separator), HEADER_SEARCH_ROWS))
            rows = [[cell.strip() for cell in row] for _, row in numbered]
            position = find_header(rows, x, y)
            if position is not None:
                layouts.append((separator, numbered[position][0], rows[position]))
            if separator != " " or max(map(filled, seen), default=0) < 2:
                seen += rows
        if layouts:
            return max(layouts, key=lambda layout: filled(layout[2]))
        if max(map(filled, seen), default=0) > 2:
            break
    # Commas within the numbers of a semicolon file make wide rows, which are no header.
    worded = [row for row in seen if not any(re.search(r"^\d|\d$", cell) for cell in row)]
    raise no_header_error(worded if max(map(filled, worded), default=0) > 1 else seen, x, y)


def _rows(
    text: str, separator: str, after_line: int = 0, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with the line on which it starts."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if line > after_line and row:
                if strict and reader.line_num > line:
                    _check_quotes(row, line, separator)
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise _open_quote_error(line) from None


def _check_quotes(row: list[str], line: int, separator: str) -> None:
    """A quote that is never closed takes the next rows into one cell."""
    later_lines = [later for cell in row for later in cell.split("\n")[1:]]
    most = max((later.count(separator) for later in later_lines), default=0)
    if separator != " " and most >= max(len(row) - 1, 2):
        raise _open_quote_error(line)


def _open_quote_error(line: int) -> InputError:
    return InputError(
        f'A quotation mark (") in line {line} is not closed, so the next rows run into it. '
        f"Close or remove it."
    )


def _fitted(row: list[str], width: int, line: int, separator: str) -> list[str]:
    if any(cell.strip() for cell in row[width:]):
        raise InputError(
            f"Line {line} has {len(row)} fields, but the header has {width}. Name every column, "
            f"and put quotation marks around values that contain {separator!r}."
        )
    return row[:width] + [""] * (width - len(row))
