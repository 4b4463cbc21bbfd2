"""An Excel workbook to a sheet of cells."""

from __future__ import annotations

import contextlib
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import format_list
from xcfstm.readers.cells import TEXT
from xcfstm.readers.column_names import MOST_NAMES
from xcfstm.readers.formats import choose_layer
from xcfstm.readers.sheets.delimited import split_text
from xcfstm.readers.sheets.sheet import (
    HEADER_SEARCH_ROWS,
    Sheet,
    complete_header,
    find_header,
    make_header_error,
)


class _Cell(NamedTuple):
    text: str
    is_number: bool = False  # Whether the workbook holds it as one.


def read_workbook(data: bytes, x: str | None, y: str | None, layer: str | int | None) -> Sheet:
    """Read the cells under the header of the worksheet `layer`, or of the one that has points."""
    import openpyxl

    with _explaining_damage():
        # The read-only mode is the faster, but knows nothing of merged cells.
        read_only = not _has_merged_cells(data)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=read_only, data_only=True)
        worksheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        titles = list(worksheets) if layer is None else [choose_layer(list(worksheets), layer)]
        heads = {title: _read_rows(worksheets[title], HEADER_SEARCH_ROWS) for title in titles}
    title, header_position = _choose_worksheet(heads, x, y)
    with _explaining_damage():
        rows = _read_rows(worksheets[title])
    if header_position is None:
        return split_text("\n".join(row[0].text if row else "" for row in rows), x, y)
    return _make_sheet(rows, header_position)


@contextlib.contextmanager
def _explaining_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # It warns of styles and extensions that it ignores, none of which holds data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl checks nothing, so damage comes out as any error at all.
        raise InputError(
            f"The file is not a whole Excel workbook ({error}).", "Save it again as .xlsx."
        ) from None


def _has_merged_cells(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        return any(b"mergeCell " in archive.read(name) for name in names)


def _read_rows(worksheet: Any, most: int | None = None) -> list[list[_Cell]]:
    """Read the first rows, or all. A cell that is merged down a column counts in each row."""
    if worksheet.parent.read_only:
        worksheet.reset_dimensions()  # Some programs state a size that cuts rows off.
    rows = [list(map(_convert_cell, row)) for row in islice(worksheet.iter_rows(), most)]
    for merged in [] if worksheet.parent.read_only else worksheet.merged_cells.ranges:
        column = merged.min_col - 1
        for row in rows[merged.min_row : merged.max_row]:
            row[column] = rows[merged.min_row - 1][column]
    return rows


def _choose_worksheet(
    heads: dict[str, list[list[_Cell]]], x: str | None, y: str | None
) -> tuple[str, int | None]:
    """Choose by its first rows the one worksheet that names coordinates.

    Give its title and its header's position, which is None if it holds a text file in one column,
    as where a spreadsheet opened that with the wrong separator.
    """
    texts = {title: _get_text(rows) for title, rows in heads.items()}
    positions = {title: find_header(rows, x, y) for title, rows in texts.items()}
    titles = [title for title, position in positions.items() if position is not None]
    titles = titles or [title for title, rows in texts.items() if _holds_delimited_text(rows, x, y)]
    if not titles:
        raise make_header_error([row for rows in texts.values() for row in rows], x, y)
    if len(titles) > 1:
        raise InputError(
            f"The workbook has points on {len(titles)} sheets: {format_list(titles, MOST_NAMES)}.",
            spell("Choose one, as in {layer}.", layer=titles[0]),
        )
    return titles[0], positions[titles[0]]


def _holds_delimited_text(rows: list[list[str]], x: str | None, y: str | None) -> bool:
    if any(any(row[1:]) for row in rows):
        return False
    return find_header([re.split(r'[,;\t|"]', row[0]) for row in rows if row], x, y) is not None


def _make_sheet(rows: list[list[_Cell]], header_position: int) -> Sheet:
    width = max(map(len, rows[header_position:]))
    rows = [row[:width] + [_Cell("")] * (width - len(row)) for row in rows]
    header = complete_header(_get_text(rows[: header_position + 1]), header_position)
    body = rows[header_position + 1 :]
    labels = {"index": range(header_position + 2, len(rows) + 1), "columns": range(width)}
    text = pd.DataFrame(_get_text(body), dtype=TEXT, **labels)
    is_number = pd.DataFrame([[cell.is_number for cell in row] for row in body], **labels)
    return Sheet(header, text, is_number=is_number)


def _get_text(rows: list[list[_Cell]]) -> list[list[str]]:
    return [[cell.text for cell in row] for row in rows]


def _convert_cell(cell: Any) -> _Cell:
    value = cell.value
    if value is None:
        return _Cell("")
    if isinstance(value, datetime.datetime):
        return _Cell(value.isoformat(" ").removesuffix(" 00:00:00"))
    if isinstance(value, datetime.timedelta):  # A time in a format that allows 24:00.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return _Cell(f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return _Cell(unicodedata.normalize("NFC", str(value)).strip())
    if not float(value).is_integer():
        return _Cell(repr(value), is_number=True)
    digits = str(int(value))
    is_code = re.fullmatch("00+", cell.number_format or "") and value >= 0  # Shown with its zeros.
    return (
        _Cell(digits.zfill(len(cell.number_format))) if is_code else _Cell(digits, is_number=True)
    )
