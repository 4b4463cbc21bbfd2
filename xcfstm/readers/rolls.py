"""A roll, which is a file of points to value, read a batch of rows at a time.

Unlike `read_points` this keeps every row and every cell as the file has it, so that the values can
be written beside them.
"""

from __future__ import annotations

import json
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import make_distinct
from xcfstm.readers.formats import detect_format, open_unpacked, read_unpacked
from xcfstm.readers.sheets.decoding import check_encoding, open_text
from xcfstm.readers.sheets.delimited import stream_text
from xcfstm.readers.sheets.excel import read_workbook
from xcfstm.readers.sheets.sheet import Sheet
from xcfstm.readers.vector import choose_vector_layer, explaining_gdal

BATCH_ROWS = 50_000


@dataclass(frozen=True)
class Batch:
    """Some rows of a roll."""

    table: pa.Table  # The file's own columns. Those of text and workbooks are all text.
    labels: pd.Index  # Each row's line or position, for messages.
    share_read: float  # Of the file, with this batch.
    sheet: Sheet | None = None  # The same cells, if the file does not state their types.
    geometry: str | None = None  # The column of well-known binary, if the file has one.
    crs: Any = None  # Of that column.


def read_batches(
    path: Path, x: str | None, y: str | None, encoding: str | None, layer: str | int | None
) -> Generator[Batch, None, None]:
    """Yield all the rows of a file in any format of `read_points`, which has the arguments too."""
    file_format = detect_format(path)
    if layer is not None and file_format in ("text", "parquet"):
        raise InputError(f"{path.name} has no layers or sheets.", spell("Leave out {layer}."))
    if file_format == "text":
        batches = _read_text(path, x, y, encoding)
    elif file_format == "workbook":
        batches = iter([_from_sheet(read_workbook(read_unpacked(path), x, y, layer), 1.0)])
    elif file_format == "parquet":
        batches = _read_parquet(path)
    else:
        batches = _read_vector(path, layer, encoding)
    is_empty = True
    for batch in batches:
        if batch.table.num_rows:
            is_empty = False
            yield batch
    if is_empty:
        raise InputError(f"{path.name} has no rows of data.", "Export it again.")


def _read_text(path: Path, x: str | None, y: str | None, encoding: str | None) -> Iterator[Batch]:
    with path.open("rb") as file, open_unpacked(file, path) as unpacked:
        size = path.stat().st_size
        with open_text(unpacked, encoding) as text:
            for sheet in stream_text(text, x, y, BATCH_ROWS):
                yield _from_sheet(sheet, file.tell() / size)


def _from_sheet(sheet: Sheet, share_read: float) -> Batch:
    is_filled = (sheet.text != "").any(axis=1)
    is_number = None if sheet.is_number is None else sheet.is_number[is_filled]
    sheet = Sheet(sheet.header, sheet.text[is_filled], is_number, sheet.separator)
    columns = [pa.array(cells.mask(cells == ""), pa.string()) for _, cells in sheet.text.items()]
    table = pa.table(columns, names=sheet.header)
    return Batch(table, sheet.text.index.rename("line"), share_read, sheet)


def _read_parquet(path: Path) -> Iterator[Batch]:
    try:
        dataset = pyarrow.dataset.dataset(path, format="parquet", partitioning="hive")
        geometry, crs = _find_geometry(dataset.schema.metadata or {})
        parts = dataset.to_batches(batch_size=BATCH_ROWS, batch_readahead=0, fragment_readahead=0)
        yield from _number_rows(parts, dataset.count_rows(), geometry, crs)
    except InputError:
        raise
    except (ValueError, LookupError, OSError) as error:
        raise InputError(
            f"{path.name} cannot be read as Parquet ({error}).", "Check that it is complete."
        ) from None


def _find_geometry(metadata: dict[bytes, bytes]) -> tuple[str | None, Any]:
    """Return the name and the CRS of the geometry in GeoParquet."""
    if b"geo" not in metadata:
        return None, None
    described = json.loads(metadata[b"geo"])
    name = described["primary_column"]
    column = described["columns"][name]
    if column["encoding"] != "WKB":
        raise InputError(
            f"The geometry is stored as {column['encoding']!r}.", "Save it as WKB, the usual form."
        )
    return name, column.get("crs", "OGC:CRS84")


def _read_vector(path: Path, layer: str | int | None, encoding: str | None) -> Iterator[Batch]:
    import pyogrio

    if encoding is not None:
        check_encoding(encoding)
    with explaining_gdal(path, encoding):
        layer = choose_vector_layer(path, layer)
        info = pyogrio.read_info(path, layer, encoding, force_feature_count=True)
        # A GeoPackage's key is the user's own column, unless it has the name that GDAL gives it.
        has_own_key = info["fid_column"] not in ("", "fid", *info["fields"])
        is_geojson = info["driver"] == "GeoJSON"
        with pyogrio.open_arrow(
            path, layer=layer, encoding=encoding, return_fids=has_own_key, batch_size=BATCH_ROWS,
            use_pyarrow=True, **({"DATE_AS_STRING": "YES"} if is_geojson else {}),
        ) as (meta, reader):  # fmt: skip
            names, geometry = reader.schema.names, None
            if meta["geometry_type"]:
                names = make_distinct([*names[:-1], meta["geometry_name"] or "geometry"])
                geometry = names[-1]
            parts = (pa.record_batch(part.columns, names=names) for part in reader)
            for batch in _number_rows(parts, info["features"], geometry, meta["crs"]):
                _check_text(batch.table)
                yield batch


def _check_text(table: pa.Table) -> None:
    """GDAL passes on bytes in an unknown encoding as if they were UTF-8."""
    try:
        table.validate(full=True)
    except pa.ArrowInvalid:
        raise UnicodeError from None


def _number_rows(
    parts: Iterator[pa.RecordBatch], n_rows: int, geometry: str | None, crs: Any
) -> Iterator[Batch]:
    n_read = 0
    for part in parts:
        labels = pd.RangeIndex(n_read + 1, n_read + part.num_rows + 1, name="row")
        n_read += part.num_rows
        table = pa.Table.from_batches([part])
        yield Batch(table, labels, n_read / max(n_rows, 1), None, geometry, crs)
