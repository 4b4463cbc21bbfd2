"""Arrow's compiled readers, for the files and columns that hold no surprise.

Reading row by row, and matching each cell against every spelling of a number, is ten times slower.
Each function here gives exactly what that careful path would, or else None, and the caller then
takes the careful path. No warning or error comes from here, so every check has one home.
"""

from __future__ import annotations

import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from xcfstm._threads import map_on_threads
from xcfstm.readers.cells import FIRST_CELLS, TEXT

_BLOCK_BYTES = 8 * 2**20


def split_regular_rows(
    text: str, separator: str, width: int, first_line: int
) -> pd.DataFrame | None:
    """Split the lines from `first_line` on into trimmed cells, if each is a row of `width` cells.

    Lines end with "\\n" and count from 1. They label the rows, and positions label the columns.
    """
    data = text.encode(errors="replace")
    start = 0
    for _ in range(first_line - 1):
        start = data.index(b"\n", start) + 1
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data)[start:],
            pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in data),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    # A blank line among the rows, or a cell of several lines, would shift the rows' labels.
    if table.num_rows != _count_lines(data, start):
        return None
    trimmed = map_on_threads(_trim, table.columns)
    if any(cells is None for cells in trimmed):
        return None
    columns = {position: pd.array(cells, dtype=TEXT) for position, cells in enumerate(trimmed)}
    lines = pd.RangeIndex(first_line, first_line + table.num_rows)
    return pd.DataFrame(columns, index=lines, copy=False)


def parse_plain_numbers(text: pd.Series, most_digits: int) -> pd.Series | None:
    """Parse cells that are all written as programs write numbers, such as -12, 0.5 or 1e-3.

    They are integers if no cell has a fraction or an exponent. A cell of digits alone may be a
    code, if it starts with a zero or is longer than `most_digits`, and so gives None.
    """
    cells = _to_arrow(text)
    characters, offsets = _view_bytes(cells)
    signs = characters[(characters < ord("0")) | (characters > ord("9"))].tobytes()
    if not characters.size or signs.translate(None, b"-+.eE"):
        return None
    are_integers = not signs.translate(None, b"-+")
    lengths = np.diff(offsets)
    if lengths.min() == 0 or (are_integers and lengths.max() > most_digits):
        return None
    starts_with_zero = characters[offsets[:-1]] == ord("0")
    may_be_code = (starts_with_zero & (lengths > 1)) | (lengths > most_digits)
    if pc.any(pc.ascii_is_decimal(cells.filter(pa.array(may_be_code)))).as_py():
        return None
    kind = pa.int64() if are_integers else pa.float64()
    try:
        cells[:FIRST_CELLS].cast(kind)  # Arrow is slow to refuse a whole column, such as of dates.
        numbers = cells.cast(kind)
    except pa.ArrowInvalid:
        return None
    values = numbers.to_numpy(zero_copy_only=False, writable=True)
    return pd.Series(values, index=text.index, name=text.name, copy=False)


def _count_lines(data: bytes, start: int) -> int:
    """Count the lines from `start` on, without any blank ones at the end."""
    stop = len(data)
    while data.endswith(b"\n", start, stop):
        stop -= 1
    return data.count(b"\n", start, stop) + 1


def _trim(cells: pa.ChunkedArray) -> pa.Array | None:
    """Trim the cells, unless Python's csv module would have read any of them differently."""
    joined = cells.combine_chunks()
    characters, offsets = _view_bytes(joined)
    if np.diff(offsets).max() > csv.field_size_limit():
        return None
    if not characters.size or characters.min() > ord(" "):
        return joined
    trimmed = pc.utf8_trim_whitespace(joined)
    # After a space, a quotation mark opens a quoted cell for Python, but not for Arrow.
    return None if pc.any(pc.starts_with(trimmed, '"')).as_py() else trimmed


def _to_arrow(text: pd.Series) -> pa.Array:
    cells = pa.array(text, type=pa.large_string())
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _view_bytes(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """View n large strings as their bytes, end to end, and the n + 1 offsets of their bounds.

    The bytes are signed, so those beyond ASCII are negative.
    """
    _, offset_buffer, character_buffer = cells.buffers()
    if not len(cells) or character_buffer is None:
        return np.zeros(0, np.int8), np.zeros(len(cells) + 1, np.int64)
    offsets = np.frombuffer(offset_buffer, np.int64)[cells.offset : cells.offset + len(cells) + 1]
    characters = np.frombuffer(character_buffer, np.int8)[offsets[0] : offsets[-1]]
    return characters, offsets - offsets[0] if offsets[0] else offsets
