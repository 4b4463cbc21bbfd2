"""What a path holds: its format, the bytes packed in it, and the layer that the user means."""

from __future__ import annotations

import gzip
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import format_list

Format = Literal["text", "workbook", "parquet", "vector"]

_VECTOR_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".gdb"}
_PARQUET_SUFFIXES = {".parquet", ".geoparquet", ".pq"}
_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm"}
_OTHER_WORKBOOK_SUFFIXES = {".xls", ".xlsb", ".ods", ".numbers"}
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt"}

# The bytes that files of each format start with.
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF = (b"CDF\x01", b"CDF\x02", b"\x89HDF")
_ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"  # A workbook with a password has this wrapper too.
_PARQUET = b"PAR1"
_GEOPACKAGE = b"SQLite format"

# What Python's modules raise for a damaged archive, or for one with a password.
UNPACKING_ERRORS = (EOFError, OSError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error)


def check_path(path: str | os.PathLike[str]) -> Path:
    """Return the path, with "~" expanded, if it names a local file or folder that may be read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    found = Path(path).expanduser()
    if not os.path.exists(found):
        hint = "Download it first." if "://" in str(path) else "Check the name and the folder."
        raise InputError(f"There is no file {os.fspath(path)!r}.", hint)
    if not os.access(found, os.R_OK):
        raise InputError(f"{os.fspath(path)!r} may not be read.", "Check its permissions.")
    return found


def is_netcdf(path: Path) -> bool:
    """Tell by a file's first bytes whether it is NetCDF."""
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return file.read(4).startswith(_NETCDF)


def detect_format(path: Path) -> Format:
    """Tell the format by the file's first bytes where they show it, since suffixes often lie."""
    if path.is_dir():
        return _detect_folder_format(path)
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError(f"{path.name} is empty.", "Export it again.")
    if start.startswith(_TIFF):
        raise InputError(
            f"{path.name} is a raster: not text, and not a table of points.",
            "It can serve as a covariate or as the grid. Here, name a file of points or polygons.",
        )
    if start.startswith(_NETCDF):
        raise InputError(
            f"{path.name} is NetCDF: not text, and not a table of points.",
            "A fit takes xarray.open_dataset(...) as it is; xcfstm.from_wide makes points of it.",
        )
    members = list_zip_members(path) if start.startswith(_ZIP) else []
    if "xl/workbook.xml" in members:
        return "workbook"
    if start.startswith(_OLD_OFFICE) or (members and suffix in _OTHER_WORKBOOK_SUFFIXES):
        raise InputError(
            f"{path.name} is a workbook in an older or another format, or has a password.",
            "Save it as .xlsx, without a password, or as CSV.",
        )
    if members:
        is_one_text = len(members) == 1 and Path(members[0]).suffix.lower() in _TEXT_SUFFIXES
        return "text" if is_one_text else "vector"
    if suffix in _PARQUET_SUFFIXES or start.startswith(_PARQUET):
        return "parquet"
    if suffix in _VECTOR_SUFFIXES or start.startswith(_GEOPACKAGE):
        return "vector"
    return "workbook" if suffix in _WORKBOOK_SUFFIXES else "text"


def read_unpacked(path: Path) -> bytes:
    """Read the file's bytes, or those of the one file that is packed in it."""
    with path.open("rb") as file, open_unpacked(file, path) as unpacked:
        return unpacked.read()


@contextmanager
def open_unpacked(file: IO[bytes], path: Path) -> Iterator[Any]:
    """Yield an open file, or else the one file that is packed in it."""
    start = file.read(len(_ZIP))
    file.seek(0)
    members = list_zip_members(path) if start == _ZIP else []
    if not start.startswith(_GZIP) and len(members) != 1:
        yield file
        return
    try:
        with zipfile.ZipFile(file).open(members[0]) if members else gzip.open(file) as unpacked:
            yield unpacked
    except InputError:
        raise
    except UNPACKING_ERRORS as error:
        raise InputError(f"{path.name} cannot be unpacked ({error}).", "Unpack it first.") from None


def list_zip_members(path: Path) -> list[str]:
    """List the files in a ZIP archive, without its folders and what macOS adds."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except UNPACKING_ERRORS:
        raise InputError(f"{path.name} is cut short or damaged.", "Copy it again.") from None
    return [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]


def choose_layer(names: list[str], layer: str | int) -> str:
    """Choose the worksheet or layer at that position, or else the one of that name."""
    if isinstance(layer, int) and 0 <= layer < len(names):
        return names[layer]
    if str(layer) in names:
        return str(layer)
    raise InputError(
        spell("{layer} is not in the file, which has ", layer=layer) + f"{format_list(names, 20)}."
    )


def _detect_folder_format(path: Path) -> Format:
    suffix = path.suffix.lower()
    inner_suffixes = {part.suffix for part in path.iterdir()}
    if suffix in _PARQUET_SUFFIXES or inner_suffixes & _PARQUET_SUFFIXES:
        return "parquet"
    if suffix in _VECTOR_SUFFIXES or ".shp" in inner_suffixes:
        return "vector"
    raise InputError(f"{str(path)!r} is a folder.", "Name the file in it that has the points.")
