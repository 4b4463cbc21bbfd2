"""Coordinate columns to geometry, with a CRS that is stated and never guessed."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from xcfstm._errors import InputError, count
from xcfstm.inputs.column_names import (
    Pair,
    degree_pairs,
    geometry_column,
    given_column,
    is_latitude,
    is_longitude,
    listing,
    plane_pairs,
)
from xcfstm.inputs.crs import crs_name, parse_crs, same_crs, unit_size
from xcfstm.inputs.number_parsing import TEXT, is_missing

_ARC_SECONDS = 3600.0
_SEXAGESIMAL = (
    r"^(?P<before>[NSEW-])?\s*(?P<degrees>\d+(?:[.,]\d+)?)\s*[°º度]?\s*"
    r"(?:(?<=[°º度\s])(?P<minutes>[0-5]?\d(?:[.,]\d+)?)\s*['′分]\s*"
    r"(?:(?P<seconds>[0-5]?\d(?:[.,]\d+)?)\s*(?:[\"″秒]|''))?)?\s*(?P<after>[NSEW])?$"
)


def locate(
    table: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    arc_seconds: bool = False,
) -> gpd.GeoDataFrame:
    """The table with a geometry made from its coordinates. Rows without any get None."""
    crs = None if crs is None else parse_crs(crs)
    names = [name for name in table.columns if isinstance(name, str)]
    pair = coordinate_pair(names, x, y, crs)
    if pair is None:
        return _from_well_known(table, names, crs)
    x, y = pair
    if is_latitude(x) and is_longitude(y):
        raise InputError(f"x is the longitude and y the latitude. Pass x={y!r} and y={x!r}.")
    named_degrees = is_longitude(x) and is_latitude(y)
    east, north = _coordinates(table[x], "EW"), _coordinates(table[y], "NS")
    extent = f"{x!r} runs {_span(east)} and {y!r} {_span(north)}"
    if crs is None and not (named_degrees or arc_seconds):
        raise InputError(
            f"The coordinates have no CRS: {extent}. Name it, as in crs='EPSG:32632', or "
            f"crs='EPSG:4326' if they are longitude and latitude."
        )
    crs = crs or parse_crs("EPSG:4326")

    could_be_degrees = not _off_globe(east, north).any()
    if arc_seconds:
        if could_be_degrees or not crs.is_geographic:
            raise InputError(
                f"The coordinates do not look like arc-seconds in {crs_name(crs)}: {extent}. "
                f"Leave out arc_seconds=True."
            )
        east, north = (angle / (_ARC_SECONDS * unit_size(crs)) for angle in (east, north))
    if crs.is_geographic:
        _check_degrees(east * unit_size(crs), north * unit_size(crs), extent)
    elif named_degrees and could_be_degrees:
        raise InputError(
            f"{crs_name(crs)} is projected, but the coordinates look like degrees: {extent}. "
            f"Leave out crs=, which describes the input and does not convert it."
        )

    points = gpd.points_from_xy(east, north, crs=crs)
    points[(east.isna() | north.isna()).to_numpy()] = None
    if "geometry" in table and table["geometry"].dtype == "geometry":
        table = table.drop(columns="geometry")
    return gpd.GeoDataFrame(table.rename(columns={"geometry": "geometry_in_file"}), geometry=points)


def settle_crs(points: gpd.GeoDataFrame, crs: Any) -> gpd.GeoDataFrame:
    """Points that came with geometry, in the CRS that their file or the user states."""
    given = None if crs is None else parse_crs(crs)
    if points.crs is None and given is None:
        raise InputError(
            "The file states no CRS (a Shapefile keeps it in its .prj file). Name it, as in "
            "crs='EPSG:32632', or crs='EPSG:4326' for longitude and latitude."
        )
    if given is not None:
        # GeoJSON claims degrees whenever it states nothing.
        has_own = points.crs is not None and not _overruns(points)
        if has_own and not same_crs(parse_crs(points.crs), given):
            raise InputError(
                f"The file is in {crs_name(points.crs)}, not {crs_name(given)}. Leave out crs=, "
                f"which describes the input and does not convert it."
            )
        points = points.set_crs(given, allow_override=True)
    if _overruns(points):
        west, south, east, north = points.total_bounds
        raise InputError(
            f"{crs_name(points.crs)} is in degrees, but x runs from {west:.9g} to {east:.9g} and "
            f"y from {south:.9g} to {north:.9g}. Name the true CRS with crs=, or if x is the "
            f"latitude, swap the axes in the file."
        )
    return points


def _overruns(points: gpd.GeoDataFrame) -> bool:
    if not points.crs.is_geographic or points.empty:
        return False
    bounds = points.total_bounds * unit_size(points.crs)
    return bool(_off_globe(bounds[::2], bounds[1::2]).any())


def coordinate_pair(
    names: list[str], x: str | None, y: str | None, crs: pyproj.CRS | None
) -> Pair | None:
    """The columns named, or else the usual ones that suit the CRS."""
    if x is not None and y is not None:
        x, y = given_column(names, x, "x"), given_column(names, y, "y")
        if x == y:
            raise InputError(f"x= and y= both name {x!r}. Name two different columns.")
        return x, y
    degrees, plane = degree_pairs(names), plane_pairs(names)
    pairs = (degrees or plane) if crs is None or crs.is_geographic else (plane or degrees)
    if len(pairs) > 1:
        raise InputError(
            f"There are {len(pairs)} pairs of coordinates: {listing(pairs)}. Choose one, as in "
            f"x={pairs[0][0]!r} and y={pairs[0][1]!r}."
        )
    return pairs[0] if pairs else None


def _coordinates(column: pd.Series, hemispheres: str) -> pd.Series:
    """Floats from numbers, or from angles such as 7°38'13"E."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.astype(float)
        unread = np.isinf(values)
    else:
        text = column.astype(TEXT).fillna("").str.strip()
        values = pd.to_numeric(text.astype(object), errors="coerce").astype(float)
        if values.isna().any():
            values = values.fillna(_angles(text, hemispheres))
        unread = ~np.isfinite(values) & ~is_missing(text).astype(bool)
    if unread.any():
        raise InputError(
            f"Column {column.name!r} is no coordinate in {count(unread.sum(), 'row')}, such as "
            f"{str(column[unread].iloc[0])!r} in {_first_row(unread)}. Correct or empty those."
        )
    if values.isna().all():
        raise InputError(f"Column {column.name!r} is empty. Name the coordinates with x= and y=.")
    return values


def _angles(text: pd.Series, hemispheres: str) -> pd.Series:
    text = text.mask(text.str.fullmatch(r"-?\d+,\d{3}"), "")  # The comma may mark thousands.
    parts = text.astype(object).str.extract(_SEXAGESIMAL)
    degrees, minutes, seconds = (
        parts[unit].astype(TEXT).str.replace(",", ".").astype(float)
        for unit in ("degrees", "minutes", "seconds")
    )
    side = parts["before"].fillna("") + parts["after"].fillna("")
    signs = {"": 1.0, hemispheres[0]: 1.0, hemispheres[1]: -1.0, "-": -1.0}
    return side.map(signs) * (degrees + minutes.fillna(0) / 60 + seconds.fillna(0) / 3600)


def _off_globe(lon: Any, lat: Any) -> Any:
    return (abs(lon) > 360 + 1e-6) | (abs(lat) > 90 + 1e-6)


def _check_degrees(lon: pd.Series, lat: pd.Series, extent: str) -> None:
    off = _off_globe(lon, lat)
    if not off.any():
        return
    if off.sum() < 0.5 * lon.count():
        cure = "Correct or remove those."
    elif not _off_globe(lat, lon).any():
        cure = "They look swapped: name the longitude with x= and the latitude with y=."
    elif not _off_globe(lon / _ARC_SECONDS, lat / _ARC_SECONDS).any():
        cure = (
            "If they are arc-seconds, pass arc_seconds=True. If they are metres or feet, name "
            "their CRS with crs=."
        )
    else:
        cure = "If they are metres or feet, name their CRS with crs=."
    raise InputError(
        f"The coordinates are not degrees in {count(off.sum(), 'row')}, first in "
        f"{_first_row(off)}: {extent}. {cure}"
    )


def _from_well_known(
    table: pd.DataFrame, names: list[str], crs: pyproj.CRS | None
) -> gpd.GeoDataFrame:
    name = geometry_column(names)
    if name is None:
        raise InputError(
            f"Found no coordinate columns among {listing(table.columns)}. Name them with x= and y=."
        )
    cells = table[name].to_numpy(object, na_value=None)
    is_binary = any(isinstance(cell, bytes) for cell in cells)
    try:
        shapes = (shapely.from_wkb if is_binary else shapely.from_wkt)(cells, on_invalid="ignore")
    except TypeError:
        shapes = np.full(len(cells), None)
    unread = table[name].notna() & shapely.is_missing(shapes)
    if unread.any():
        raise InputError(
            f"Column {name!r} is not geometry such as 'POINT (7.6 50.5)' in "
            f"{count(unread.sum(), 'row')}, first in {_first_row(unread)}. Correct those, or "
            f"name coordinate columns with x= and y=."
        )
    return settle_crs(gpd.GeoDataFrame(table.drop(columns=name), geometry=shapes), crs)


def _span(values: pd.Series) -> str:
    return f"from {values.min():.9g} to {values.max():.9g}"


def _first_row(mask: pd.Series) -> str:
    return f"{mask.index.name or 'row'} {mask.idxmax()}"
