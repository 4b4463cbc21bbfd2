"""Files that state their own column types: GIS formats and Parquet."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
from shapely.errors import ShapelyError

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import format_list
from xcfstm.readers.column_names import MOST_NAMES
from xcfstm.readers.formats import choose_layer, list_zip_members
from xcfstm.readers.sheets.decoding import check_encoding, detect_encoding


def read_vector(
    path: Path, layer: str | int | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read one layer of a GIS file. It is a GeoDataFrame, unless the layer has no geometry."""
    if encoding is not None:
        check_encoding(encoding)
    with explaining_gdal(path, encoding):
        layer = choose_vector_layer(path, layer)
        # Left to itself, GDAL takes 01/02/20 in GeoJSON for 2001, and moves local days to UTC.
        is_geojson = path.suffix.lower() in (".geojson", ".json")
        options: dict[str, Any] = {"DATE_AS_STRING": "YES"} if is_geojson else {}
        options["mixed_offsets_as_utc"] = False  # Summer time must not move local days either.
        frame = gpd.read_file(path, layer=layer, encoding=encoding, **options)
        if encoding is None and _is_shapefile_without_code_page(path):
            encoding = _detect_text_encoding(frame)
            if encoding is not None:
                frame = gpd.read_file(path, layer=layer, encoding=encoding, **options)
    return drop_undefined_crs(frame)


def drop_undefined_crs(frame: pd.DataFrame) -> pd.DataFrame:
    """Take off the CRS by which a GeoPackage says that it has none."""
    crs = frame.crs if isinstance(frame, gpd.GeoDataFrame) else None
    if crs is not None and crs.name.startswith("Undefined"):
        frame = frame.set_crs(None, allow_override=True)
    return frame


@contextmanager
def explaining_gdal(path: Path, encoding: str | None) -> Iterator[None]:
    """Turn the errors of reading a GIS file into ones with a cure."""
    try:
        yield
    except UnicodeError:
        raise InputError(
            f"The text in {path.name} is not {encoding or 'UTF-8'}.",
            spell("Name its true encoding, as in {encoding}.", encoding="cp1252"),
        ) from None
    except InputError:
        raise
    except (RuntimeError, ValueError, ShapelyError) as error:  # pyogrio's errors, and PROJ's.
        # GDAL goes on to advise options of its own, which our users cannot set.
        reason = str(error).split(";")[0].split(" Set SHAPE_")[0].rstrip(".")
        raise InputError(
            f"{path.name} cannot be read as a GIS file ({reason}).", "Check that it is complete."
        ) from None


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file or folder, with a stored index turned back into columns."""
    import pyarrow.parquet

    try:
        is_geo = b"geo" in (pyarrow.parquet.ParquetDataset(path).schema.metadata or {})
        frame = gpd.read_parquet(path) if is_geo else pd.read_parquet(path)
    except MemoryError:
        raise
    except Exception as error:  # pandas trusts the metadata, so damage comes out as any error.
        raise InputError(
            f"{path.name} cannot be read as Parquet ({error}).", "Check that it is complete."
        ) from None
    if frame.index.name is None and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    if levels:
        frame = frame.reset_index(levels)
    return frame.reset_index(drop=True)


def choose_vector_layer(path: Path, layer: str | int | None) -> str:
    """Name the layer that the user gave, or else the only one with shapes."""
    layers = gpd.list_layers(path)
    if layer is not None:
        return choose_layer(layers["name"].tolist(), layer)
    has_geometry = layers["geometry_type"].notna()
    names = layers["name"][has_geometry].tolist() or layers["name"].tolist()
    if not names:
        raise InputError("The file has no layer of points or polygons.", "Export it again.")
    if len(names) > 1:
        raise InputError(
            f"The file has {len(names)} layers: {format_list(names, MOST_NAMES)}.",
            spell("Choose one, as in {layer}.", layer=names[0]),
        )
    return str(names[0])


def _is_shapefile_without_code_page(path: Path) -> bool:
    if path.suffix.lower() == ".zip":
        parts = [Path(name) for name in list_zip_members(path)]
    elif path.is_dir():
        parts = list(path.iterdir())
    elif path.suffix.lower() == ".shp":
        parts = [part for part in path.parent.iterdir() if part.stem == path.stem]
    else:
        return False
    suffixes = {part.suffix.lower() for part in parts}
    return ".shp" in suffixes and ".cpg" not in suffixes


def _detect_text_encoding(frame: pd.DataFrame) -> str | None:
    """Detect the true encoding of a Shapefile's text, or give None if it was read rightly.

    Told nothing, GDAL reads it as Latin-1, which keeps every byte for a second look.
    """
    texts = list(frame.columns)
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            texts.extend(frame[name].dropna().unique())
    joined = ",".join(texts)
    if joined.isascii() or max(joined) > "\xff":
        return None
    encoding = detect_encoding(joined.encode("latin-1"))
    return None if encoding == "cp1252" else encoding
