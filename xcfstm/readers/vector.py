"""Files that state their own column types: GIS formats and Parquet."""

from __future__ import annotations

import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd

from xcfstm._errors import InputError
from xcfstm.inputs.column_names import listing
from xcfstm.inputs.decoding import check_encoding, find_encoding
from xcfstm.inputs.workbook import choose_layer


def read_vector(
    path: Path, layer: str | int | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """One layer of a GIS file: a GeoDataFrame, unless the layer has no geometry."""
    from pyogrio.errors import DataLayerError, DataSourceError

    if encoding is not None:
        check_encoding(encoding)
    try:
        layer = _choose(gpd.list_layers(path), layer)
        # Left to itself, GDAL takes 01/02/20 in GeoJSON for 2001, and moves local days to UTC.
        is_geojson = path.suffix.lower() in (".geojson", ".json")
        options = {"DATE_AS_STRING": "YES"} if is_geojson else {}
        frame = gpd.read_file(path, layer=layer, encoding=encoding, **options)
        if encoding is None and _is_shapefile_without_code_page(path):
            encoding = _true_encoding(frame)
            if encoding is not None:
                frame = gpd.read_file(path, layer=layer, encoding=encoding)
    except UnicodeError:
        raise InputError(
            f"The text in {path.name} is not {encoding or 'UTF-8'}. Name its true encoding, as in "
            f"encoding='cp1252'."
        ) from None
    except (DataLayerError, DataSourceError) as error:
        reason = str(error).split(";")[0].split(" Set SHAPE_")[0].rstrip(".")
        raise InputError(
            f"{path.name} cannot be read as a GIS file ({reason}). Check that it is complete."
        ) from None
    crs = frame.crs if isinstance(frame, gpd.GeoDataFrame) else None
    if crs is not None and crs.name.startswith("Undefined"):  # How a GeoPackage says "none".
        frame = frame.set_crs(None, allow_override=True)
    return frame


def read_parquet(path: Path) -> pd.DataFrame:
    """A Parquet file or folder, with a stored index turned back into columns."""
    import pyarrow
    import pyarrow.parquet

    try:
        is_geo = b"geo" in (pyarrow.parquet.ParquetDataset(path).schema.metadata or {})
        frame = gpd.read_parquet(path) if is_geo else pd.read_parquet(path)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(
            f"{path.name} cannot be read as Parquet ({error}). Check that it is complete."
        ) from None
    if frame.index.name is None and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return (frame.reset_index(levels) if levels else frame).reset_index(drop=True)


def _choose(layers: pd.DataFrame, layer: str | int | None) -> str:
    if layer is not None:
        return choose_layer(layers["name"].tolist(), layer)
    names = layers["name"][layers["geometry_type"].notna()].tolist() or layers["name"].tolist()
    if not names:
        raise InputError("The file has no layer of points or polygons. Export it again.")
    if len(names) > 1:
        raise InputError(
            f"The file has {len(names)} layers: {listing(names)}. "
            f"Choose one, as in layer={names[0]!r}."
        )
    return str(names[0])


def _is_shapefile_without_code_page(path: Path) -> bool:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            parts = [Path(name) for name in archive.namelist()]
    elif path.is_dir():
        parts = list(path.iterdir())
    elif path.suffix.lower() == ".shp":
        parts = [part for part in path.parent.iterdir() if part.stem == path.stem]
    else:
        return False
    suffixes = {part.suffix.lower() for part in parts}
    return ".shp" in suffixes and ".cpg" not in suffixes


def _true_encoding(frame: pd.DataFrame) -> str | None:
    """Told nothing, GDAL reads a Shapefile as Latin-1, which keeps the bytes for a better look."""
    texts = list(frame.columns)
    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            texts.extend(frame[name].dropna().unique())
    joined = ",".join(texts)
    if joined.isascii() or max(joined) > "\xff":
        return None
    encoding = find_encoding(joined.encode("latin-1"))
    return None if encoding == "cp1252" else encoding
