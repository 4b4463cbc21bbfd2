"""Read dated points from a file of any usual format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import geopandas as gpd
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.readers.coordinates import add_geometry, assign_crs
from xcfstm.readers.formats import check_path, detect_format, read_unpacked
from xcfstm.readers.sheets.delimited import read_delimited
from xcfstm.readers.sheets.excel import read_workbook
from xcfstm.readers.sheets.sheet import parse_sheet
from xcfstm.readers.times import add_time
from xcfstm.readers.vector import read_parquet, read_vector


def read_points(
    path: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | Literal[False] | None = None,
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
    time : str, list of str or False, optional
        The time column. By default one with a usual name such as ``time``, ``date`` or ``year``,
        else the only one that holds dates. Then ``year`` is joined with ``quarter``, or with
        ``month`` and ``day``, and a day with a column of clock times or hours. A list names the
        columns to join: a date, or a year, month and day; then a clock time, or an hour and a
        minute. ``["date"]`` reads the days alone, and ``False`` looks for no times.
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
    errors are missing values. Times whose offset from UTC follows summer time keep their local
    days: they get a time zone that has those offsets.

    Examples
    --------
    >>> sales = xcfstm.read_points("sales.csv")  # doctest: +SKIP
    >>> model = xcfstm.fit(sales, "price ~ area", freq="Y")  # doctest: +SKIP
    """
    path = check_path(path)
    if (x is None) != (y is None):
        raise InputError(spell("Name both coordinates, with {x} and {y}, or neither."))
    if isinstance(time, list | tuple) and not time:
        raise InputError(
            "time=[] names no column.", spell("To look for no times, pass {time}.", time=False)
        )
    if decimal not in (None, ".", ","):
        raise InputError(spell("{decimal} is no decimal mark.", decimal=decimal), "Use '.' or ','.")

    table, text = _read_table(path, x=x, y=y, encoding=encoding, layer=layer, decimal=decimal)
    if isinstance(table, gpd.GeoDataFrame) and x is None and table.geometry.notna().any():
        if arc_seconds:
            raise InputError(
                spell(
                    "{arc_seconds} applies to columns: name them with {x} and {y}.",
                    arc_seconds=True,
                )
            )
        points = assign_crs(table, crs)
    else:
        points = add_geometry(pd.DataFrame(table), x=x, y=y, crs=crs, arc_seconds=arc_seconds)
    if time is not False:
        points = add_time(points, text, time=time, date_format=date_format)
    return points.reset_index(drop=True)


def _read_table(
    path: Path,
    *,
    x: str | None,
    y: str | None,
    encoding: str | None,
    layer: str | int | None,
    decimal: str | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the typed table, and its cells as the file spells them, where it has a spelling."""
    file_format = detect_format(path)
    if layer is not None and file_format in ("text", "parquet"):
        raise InputError(f"{path.name} has no layers or sheets.", spell("Leave out {layer}."))
    if file_format == "text":
        return parse_sheet(read_delimited(read_unpacked(path), x, y, encoding), x, y, decimal)
    if file_format == "workbook":
        return parse_sheet(read_workbook(read_unpacked(path), x, y, layer), x, y, decimal)
    table = read_vector(path, layer, encoding) if file_format == "vector" else read_parquet(path)
    if table.empty:
        raise InputError(f"{path.name} has no rows.", "Export it again.")
    return table, pd.DataFrame()
