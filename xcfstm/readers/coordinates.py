"""Coordinate columns to geometry, with a CRS that is stated and never guessed."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.engine.compute.memory import defer_garbage_collection
from xcfstm.readers.cells import TEXT, is_missing, name_first_row, to_text
from xcfstm.readers.column_names import (
    MOST_NAMES,
    Pair,
    advise_coordinates,
    find_geographic_pairs,
    find_geometry_column,
    find_projected_pairs,
    is_latitude,
    is_longitude,
    look_up_column,
    resemble_degrees,
    suggest_coordinates,
)
from xcfstm.spatial.crs import crs_name, parse_crs, same_crs, unit_size
from xcfstm.spatial.globe import is_off_globe, look_swapped

_ARC_SECONDS_PER_DEGREE = 3600.0
_SEXAGESIMAL = (
    r"^(?P<before>[NSEW-])?\s*(?P<degrees>\d+(?:[.,]\d+)?)\s*[°º度]?\s*"
    r"(?:(?<=[°º度\s])(?P<minutes>[0-5]?\d(?:[.,]\d+)?)\s*['′分]\s*"
    r"(?:(?P<seconds>[0-5]?\d(?:[.,]\d+)?)\s*(?:[\"″秒]|''))?)?\s*(?P<after>[NSEW])?$"
)
_X_SIGNS = {"": 1.0, "-": -1.0, "E": 1.0, "W": -1.0}
_Y_SIGNS = {"": 1.0, "-": -1.0, "N": 1.0, "S": -1.0}


class CoordinateError(InputError):
    """An error whose hint names x=, y= or arc_seconds=. A caller without those gives its own."""


def add_geometry(
    table: pd.DataFrame,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    arc_seconds: bool = False,
) -> gpd.GeoDataFrame:
    """Give the table a geometry made from its coordinates. Rows without any get None."""
    crs = None if crs is None else parse_crs(crs)
    names = [name for name in table.columns if isinstance(name, str)]
    pair = choose_coordinates(names, x, y, crs)
    if pair is None:
        return _parse_well_known(table, names, crs)
    x, y = pair
    east = _parse_coordinates(table[x], _X_SIGNS)
    north = _parse_coordinates(table[y], _Y_SIGNS)
    are_named_in_reverse = is_latitude(x) and is_longitude(y)
    # The values overrule the names only where those cannot be right.
    if are_named_in_reverse and not look_swapped(north, east):
        raise InputError(
            "x is the longitude and y the latitude.", spell("Pass {x} and {y}.", x=y, y=x)
        )

    are_named_as_degrees = are_named_in_reverse or (is_longitude(x) and is_latitude(y))
    extent = f"{x!r} runs {_describe_range(east)} and {y!r} {_describe_range(north)}"
    if crs is None and not (are_named_as_degrees or arc_seconds or resemble_degrees(x, y)):
        raise InputError(
            f"The coordinates have no CRS: {extent}.",
            spell("Name it, as in {crs}", crs="EPSG:32632")
            + spell(", or {crs} if they are longitude and latitude.", crs="EPSG:4326"),
        )
    crs = crs or parse_crs("EPSG:4326")
    could_be_degrees = not is_off_globe(east, north).any()
    if arc_seconds:
        if could_be_degrees or not crs.is_geographic:
            raise InputError(
                f"The coordinates do not look like arc-seconds in {crs_name(crs)}: {extent}.",
                spell("Leave out {arc_seconds}.", arc_seconds=True),
            )
        east = east / (_ARC_SECONDS_PER_DEGREE * unit_size(crs))
        north = north / (_ARC_SECONDS_PER_DEGREE * unit_size(crs))
    if crs.is_geographic:
        _check_degrees(east * unit_size(crs), north * unit_size(crs), extent)
    elif are_named_as_degrees and could_be_degrees:
        raise InputError(
            f"{crs_name(crs)} is projected, but the coordinates look like degrees: {extent}.",
            spell("Leave out {crs}, which describes the input and does not convert it."),
        )

    with defer_garbage_collection():
        points = gpd.points_from_xy(east, north, crs=crs)
    is_unlocated = (east.isna() | north.isna()).to_numpy()
    if is_unlocated.any():
        points[is_unlocated] = None
    if "geometry" in table and table["geometry"].dtype == "geometry":
        table = table.drop(columns="geometry")
    table = table.rename(columns={"geometry": "geometry_in_file"})
    return gpd.GeoDataFrame(table, geometry=points, copy=False)


def read_usable_coordinates(
    x: pd.Series, y: pd.Series, crs: pyproj.CRS, arc_seconds: bool, is_crs_proven: bool
) -> pd.DataFrame:
    """Give two columns as floats, with NaN in the cells that `add_geometry` would refuse.

    If most are off the globe it is the CRS that is wrong, so they stay, unless that is proven.
    """
    values = pd.DataFrame(
        {x.name: _convert_coordinates(x, _X_SIGNS), y.name: _convert_coordinates(y, _Y_SIGNS)}
    )
    values = values.where(np.isfinite(values))
    if crs.is_geographic:
        degrees = values * (1 / _ARC_SECONDS_PER_DEGREE if arc_seconds else unit_size(crs))
        is_off = is_off_globe(degrees[x.name], degrees[y.name])
        if is_crs_proven or is_off.sum() < 0.5 * values[x.name].count():
            values[is_off] = np.nan
    return values


def assign_crs(points: gpd.GeoDataFrame, crs: Any) -> gpd.GeoDataFrame:
    """Give points that came with geometry the CRS that their file or the user states."""
    given = None if crs is None else parse_crs(crs)
    if points.crs is None and given is None:
        raise InputError(
            "The file states no CRS (a Shapefile keeps it in its .prj file).",
            spell("Name it, as in {crs}", crs="EPSG:32632")
            + spell(", or {crs} for longitude and latitude.", crs="EPSG:4326"),
        )
    if given is not None:
        # GeoJSON claims degrees whenever it states nothing.
        has_own_crs = points.crs is not None and not _reach_off_globe(points)
        if has_own_crs and not same_crs(parse_crs(points.crs), given):
            raise InputError(
                f"The file is in {crs_name(points.crs)}, not {crs_name(given)}.",
                spell("Leave out {crs}, which describes the input and does not convert it."),
            )
        points = points.set_crs(given, allow_override=True)
    if _reach_off_globe(points):
        west, south, east, north = points.total_bounds
        raise InputError(
            f"{crs_name(points.crs)} is in degrees, but x runs from {west:.9g} to {east:.9g} and "
            f"y from {south:.9g} to {north:.9g}.",
            spell(
                "Name the true CRS with {crs}, or if x is the latitude, swap the axes in the file."
            ),
        )
    return points


def choose_coordinates(
    names: list[str], x: str | None, y: str | None, crs: pyproj.CRS | None
) -> Pair | None:
    """Choose the columns named by `x` and `y`, or else the usual ones that suit the CRS."""
    if x is not None and y is not None:
        x = look_up_column(names, x, "x")
        y = look_up_column(names, y, "y")
        if x == y:
            raise InputError(
                spell("{x} and {y} both name ") + f"{x!r}.", "Name two different columns."
            )
        return x, y
    geographic = find_geographic_pairs(names)
    projected = find_projected_pairs(names)
    expects_degrees = crs is None or crs.is_geographic
    pairs = (geographic or projected) if expects_degrees else (projected or geographic)
    if len(pairs) > 1:
        x, y = pairs[0]
        raise CoordinateError(
            f"There are {len(pairs)} pairs of coordinates: {format_list(pairs, MOST_NAMES)}.",
            spell("Choose one, as in {x} and {y}.", x=x, y=y),
        )
    return pairs[0] if pairs else None


def _reach_off_globe(points: gpd.GeoDataFrame) -> bool:
    if not points.crs.is_geographic or points.empty:
        return False
    west, south, east, north = points.total_bounds
    return bool(is_off_globe([west, east], [south, north], points.crs).any())


def _parse_coordinates(column: pd.Series, signs: dict[str, float]) -> pd.Series:
    """Make floats of numbers, or of angles such as 7°38'13"E."""
    values = _convert_coordinates(column, signs)
    is_unread = np.isinf(values)
    if not pd.api.types.is_numeric_dtype(column):
        is_unread = ~np.isfinite(values) & ~is_missing(to_text(column))
    if is_unread.any():
        raise InputError(
            f"Column {column.name!r} is no coordinate in {count(is_unread.sum(), 'row')}, such as "
            f"{str(column[is_unread].iloc[0])!r} in {name_first_row(is_unread)}.",
            "Correct or empty those.",
        )
    if values.isna().all():
        raise CoordinateError(
            f"Column {column.name!r} is empty.", spell("Name the coordinates with {x} and {y}.")
        )
    return values.rename(column.name)


def _convert_coordinates(column: pd.Series, signs: dict[str, float]) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = to_text(column)
    values = pd.to_numeric(text.astype(object), errors="coerce").astype(float)
    return values.fillna(_parse_angles(text[values.isna()], signs)) if values.hasnans else values


def _parse_angles(text: pd.Series, signs: dict[str, float]) -> pd.Series:
    text = text.mask(text.str.fullmatch(r"-?\d+,\d{3}"), "")  # The comma may mark thousands.
    parts = text.astype(object).str.extract(_SEXAGESIMAL)
    degrees, minutes, seconds = (
        parts[unit].astype(TEXT).str.replace(",", ".").astype(float)
        for unit in ("degrees", "minutes", "seconds")
    )
    hemisphere = parts["before"].fillna("") + parts["after"].fillna("")
    return hemisphere.map(signs) * (degrees + minutes.fillna(0) / 60 + seconds.fillna(0) / 3600)


def _check_degrees(lon: pd.Series, lat: pd.Series, extent: str) -> None:
    is_off = is_off_globe(lon, lat)
    if not is_off.any():
        return
    if look_swapped(lon, lat):
        hint = spell("They look swapped: if so, pass {x} and {y}.", x=lat.name, y=lon.name)
    elif is_off.sum() < 0.5 * lon.count():
        hint = "Correct or remove those."
    elif not is_off_globe(lon / _ARC_SECONDS_PER_DEGREE, lat / _ARC_SECONDS_PER_DEGREE).any():
        hint = spell(
            "If they are arc-seconds, pass {arc_seconds}. If they are metres or feet, name "
            "their CRS with {crs}.",
            arc_seconds=True,
        )
    else:
        hint = spell("If they are metres or feet, name their CRS with {crs}.")
    raise CoordinateError(
        f"The coordinates are not degrees in {count(is_off.sum(), 'row')}, first in "
        f"{name_first_row(is_off)}: {extent}.",
        hint,
    )


def _parse_well_known(
    table: pd.DataFrame, names: list[str], crs: pyproj.CRS | None
) -> gpd.GeoDataFrame:
    """Make the geometry from a column of well-known text or binary."""
    name = find_geometry_column(names)
    if name is None:
        raise CoordinateError(
            f"Found no coordinate columns among {format_list(table.columns, MOST_NAMES)}.",
            advise_coordinates(suggest_coordinates(names, x=None, y=None)),
        )
    cells = table[name].to_numpy(object, na_value=None)
    parse = shapely.from_wkb if any(isinstance(cell, bytes) for cell in cells) else shapely.from_wkt
    try:
        shapes = parse(cells, on_invalid="ignore")
    except TypeError:  # The cells are neither text nor bytes.
        shapes = np.full(len(cells), None)
    is_unread = table[name].notna() & shapely.is_missing(shapes)
    if is_unread.any():
        raise CoordinateError(
            f"Column {name!r} is not geometry such as 'POINT (7.6 50.5)' in "
            f"{count(is_unread.sum(), 'row')}, first in {name_first_row(is_unread)}.",
            spell("Correct those, or name coordinate columns with {x} and {y}."),
        )
    return assign_crs(gpd.GeoDataFrame(table.drop(columns=name), geometry=shapes), crs)


def _describe_range(values: pd.Series) -> str:
    return f"from {values.min():.9g} to {values.max():.9g}"
