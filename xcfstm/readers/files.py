"""Read dated points from a file of any usual format."""

from __future__ import annotations

import gzip
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, Literal

import geopandas as gpd
import pandas as pd

from xcfstm._errors import InputError
from xcfstm.inputs.cells import read_sheet
from xcfstm.inputs.delimited import read_delimited
from xcfstm.inputs.file_places import locate, settle_crs
from xcfstm.inputs.file_times import add_time
from xcfstm.inputs.typed_files import read_parquet, read_vector
from xcfstm.inputs.workbook import read_workbook

_VECTOR = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".gdb"}
_PARQUET = {".parquet", ".geoparquet", ".pq"}
_WORKBOOK = {".xlsx", ".xlsm"}
_OTHER_WORKBOOKS = {".xls", ".xlsb", ".ods", ".numbers"}
_RASTER_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"CDF\x01", b"CDF\x02", b"\x89HDF")
_TEXT = {".csv", ".tsv", ".txt"}


def read_points(
    path: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | Literal[False] | None = None,
    crs: Any = None,
    encoding: str | None = None,
    layer: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    arc_seconds: bool = False,
) -> gpd.GeoDataFrame:
    """Read dated points from GeoPackage, Shapefile, GeoJSON, Parquet, Excel or delimited text.

    Most files need no argument but `path`. Where a file can be read in two ways, the error or
    warning names the argument that settles it.

    Parameters
    ----------
    path : str or path-like
        A local file. Delimited text may be zipped or gzipped, and a Shapefile zipped.
    x, y : str, optional
        The coordinate columns. By default the file's geometry, else columns with usual names such
        as ``lon`` and ``lat``, ``経度`` and ``緯度``, ``x`` and ``y`` or ``easting`` and
        ``northing``, else a column ``geometry`` or ``wkt`` of well-known text.
    time : str or False, optional
        The time column. By default one with a usual name such as ``time``, ``date`` or ``year``,
        else the only one that holds dates. Then ``year`` is joined with ``quarter``, or with
        ``month``, ``day`` and ``hour``, and a date with a clock time.
        ``False`` looks for none.
    crs : str, int or pyproj.CRS, optional
        The CRS that the coordinates are in; nothing is converted. Columns named as longitude and
        latitude default to WGS 84. Other coordinates need it unless the file states one.
    encoding : str, optional
        The encoding of text or of a Shapefile. UTF-8, UTF-16 and cp932 are recognised, and
        cp1252 is assumed, with a warning, for text that looks Western European.
    layer : str or int, optional
        The layer or worksheet, by name or position, where the file has several.
    decimal : {".", ","}, optional
        The decimal mark of columns such as ``1.234`` that can be read both ways. By default it is
        that of the file's other columns.
    date_format : str, optional
        How the time column is spelt: a ``strptime`` format such as ``"%d/%m/%Y"``, ``"excel"``
        for a spreadsheet's count of days, ``"unix"`` for seconds since 1970, or ``"number"`` for
        numbers that only look like dates.
    arc_seconds : bool
        Whether longitude and latitude are in arc-seconds, as in Japan's land price files.

    Returns
    -------
    geopandas.GeoDataFrame
        The file's rows and columns, with ``geometry`` and, if the file has times, a column
        ``time``: ready for `xcfstm.fit`. Another column of that name is kept as ``time_of_day``
        or ``time_in_file``. A row without coordinates has None as its geometry.

    Raises
    ------
    InputError
        If the file is unreadable or ambiguous. Day-first or month-first dates, the CRS of x and
        y, and a decimal mark that nothing in the file settles are never guessed.

    Notes
    -----
    In text and worksheets, the header is the row that names the coordinates. Titles above it and
    blank rows are skipped; rows of units, totals and footnotes are left out with a warning.
    Codes with leading zeros stay text. Among numbers, blanks, ``NA``, ``-``, ``_`` and spreadsheet
    errors are missing values.

    Examples
    --------
    >>> sales = xcfstm.read_points("sales.csv")  # doctest: +SKIP
    >>> model = xcfstm.fit(sales, "price ~ area", freq="Y")  # doctest: +SKIP
    """
    path = existing_path(path)
    if (x is None) != (y is None):
        raise InputError("Name both coordinates, with x= and y=, or neither.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} is no decimal mark. Use '.' or ','.")

    kind = _format_of(path)
    if layer is not None and kind in ("text", "parquet"):
        raise InputError(f"{path.name} has no layers or sheets. Leave out layer=.")
    if kind in ("vector", "parquet"):
        table = read_vector(path, layer, encoding) if kind == "vector" else read_parquet(path)
        text = pd.DataFrame()
        if table.empty:
            raise InputError(f"{path.name} has no rows. Export it again.")
    else:
        if kind == "workbook":
            sheet = read_workbook(_unpacked(path), x, y, layer)
        else:
            sheet = read_delimited(_unpacked(path), x, y, encoding)
        table, text = (part.rename_axis("line") for part in read_sheet(sheet, x, y, decimal))

    if isinstance(table, gpd.GeoDataFrame) and x is None and table.geometry.notna().any():
        if arc_seconds:
            raise InputError("arc_seconds=True applies to columns: name them with x= and y=.")
        points = settle_crs(table, crs)
    else:
        points = locate(pd.DataFrame(table), x, y, crs, arc_seconds)
    if time is not False:
        points = add_time(points, text, time, date_format)
    return points.reset_index(drop=True)


def existing_path(path: str | os.PathLike[str]) -> Path:
    """The path of a local file that can be read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    found = Path(path).expanduser()
    if not os.path.exists(found):
        cure = "Download it first" if "://" in str(path) else "Check the name and the folder"
        raise InputError(f"There is no file {os.fspath(path)!r}. {cure}.")
    if not os.access(found, os.R_OK):
        raise InputError(f"{os.fspath(path)!r} may not be read. Check its permissions.")
    return found


def _format_of(path: Path) -> str:
    """By the file's first bytes where they tell, since suffixes often lie."""
    suffix = path.suffix.lower()
    if path.is_dir():
        if suffix in _PARQUET or any(part.suffix in _PARQUET for part in path.iterdir()):
            return "parquet"
        if suffix in _VECTOR or any(path.glob("*.shp")):
            return "vector"
        raise InputError(f"{str(path)!r} is a folder. Name the file in it that has the points.")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError(f"{path.name} is empty. Export it again.")
    if start.startswith(_RASTER_MARKS):
        raise InputError(
            f"{path.name} is a raster or NetCDF: not text, and not a table of points. For "
            "stations in NetCDF, use xcfstm.from_wide(xarray.open_dataset(...))."
        )
    members = _zip_members(path) if start.startswith(b"PK\x03\x04") else []
    if "xl/workbook.xml" in members:
        return "workbook"
    if start.startswith(b"\xd0\xcf\x11\xe0") or (members and suffix in _OTHER_WORKBOOKS):
        raise InputError(
            f"{path.name} is a workbook in an older or another format, or has a password. "
            f"Save it as .xlsx, without a password, or as CSV."
        )
    if members:
        return "text" if len(members) == 1 and Path(members[0]).suffix in _TEXT else "vector"
    if suffix in _PARQUET or start.startswith(b"PAR1"):
        return "parquet"
    if suffix in _VECTOR or start.startswith(b"SQLite format"):
        return "vector"
    return "workbook" if suffix in _WORKBOOK else "text"


def _zip_members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        raise InputError(f"{path.name} is cut short or damaged. Copy it again.") from None
    return [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]


def _unpacked(path: Path) -> bytes:
    """The file's bytes, or those of the one file packed in it."""
    data = path.read_bytes()
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if data.startswith(b"PK\x03\x04") and len(members := _zip_members(path)) == 1:
            with zipfile.ZipFile(path) as archive:
                return archive.read(members[0])
    except (EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path.name} cannot be unpacked ({error}). Unpack it first.") from None
    return data
