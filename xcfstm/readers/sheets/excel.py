"""An Excel workbook to a sheet of cells."""

from __future__ import annotations

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from itertools import islice
from typing import Any

import pandas as pd

from xcfstm._errors import InputError
from xcfstm.inputs.cells import HEADER_SEARCH_ROWS, Sheet, find_header, no_header_error
from xcfstm.inputs.column_names import listing
from xcfstm.inputs.number_parsing import TEXT


def read_workbook(data: bytes, x: str | None, y: str | None, layer: str | int | None) -> Sheet:
    import openpyxl

    try:
        with warnings.catch_warnings():
            # It warns of styles and extensions that it ignores, none of which holds data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _read_cells(*_choose_sheet(book.worksheets, x, y, layer))
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"The file is not a whole Excel workbook ({error}). Save it again as .xlsx."
        ) from None


def choose_layer(names: list[str], layer: str | int) -> str:
    """The sheet or layer with that name, or at that position."""
    if str(layer) in names and not (isinstance(layer, int) and 0 <= layer < len(names)):
        return str(layer)
    if isinstance(layer, int) and 0 <= layer < len(names):
        return names[layer]
    raise InputError(f"layer={layer!r} is not in the file, which has {listing(names)}.")


def _choose_sheet(
    worksheets: list[Any], x: str | None, y: str | None, layer: str | int | None
) -> tuple[Any, int]:
    """The one worksheet that names coordinates, and the position of its header."""
    by_title = {worksheet.title: worksheet for worksheet in worksheets}
    titles = list(by_title) if layer is None else [choose_layer(list(by_title), layer)]
    headers, seen = {}, []
    for title in titles:
        by_title[title].reset_dimensions()  # Some programs state a size that cuts rows off.
        head = islice(by_title[title].iter_rows(), HEADER_SEARCH_ROWS)
        rows = [[_cell_text(cell)[0] for cell in row] for row in head]
        seen += rows
        if (position := find_header(rows, x, y)) is not None:
            headers[title] = position
    if not headers:
        raise no_header_error(seen, x, y)
    if len(headers) > 1:
        raise InputError(
            f"The workbook has points on {len(headers)} sheets: {listing(headers)}. "
            f"Choose one, as in layer={next(iter(headers))!r}."
        )
    ((title, position),) = headers.items()
    return by_title[title], position


def _read_cells(worksheet: Any, header_position: int) -> Sheet:
    rows = [list(map(_cell_text, row)) for row in worksheet.iter_rows(min_row=header_position + 1)]
    width = max(map(len, rows))
    rows = [row + [("", False)] * (width - len(row)) for row in rows]
    lines = range(header_position + 1, header_position + 1 + len(rows))
    text = pd.DataFrame([[cell[0] for cell in row] for row in rows], index=lines, dtype=TEXT)
    stored = pd.DataFrame([[cell[1] for cell in row] for row in rows], index=lines)
    return Sheet(text.iloc[0].tolist(), text.iloc[1:], stored.iloc[1:])


def _cell_text(cell: Any) -> tuple[str, bool]:
    """A cell as text, and whether the workbook holds it as a number."""
    value = cell.value
    if value is None:
        return "", False
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00"), False
    if isinstance(value, bool) or not isinstance(value, int | float):
        return unicodedata.normalize("NFC", str(value)).strip(), False
    if not float(value).is_integer():
        return repr(value), True
    digits = str(int(value))
    if re.fullmatch("00+", cell.number_format or "") and value >= 0:
        return digits.zfill(len(cell.number_format)), False  # A code, shown with its zeros.
    return digits, True
