"""Coordinates out of a GeoDataFrame, and the distinct locations among them."""

from __future__ import annotations

from typing import Any, ClassVar

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from xcfstm._errors import InputError, warn
from xcfstm._text import count
from xcfstm._threads import map_on_threads
from xcfstm.spatial.crs import parse_crs

_BLOCK = 1 << 15  # Rows read at a time, so that their bounds stay in the processor's cache.
_MOST_THINNED = 2000


class CoordinateFrame(pd.DataFrame):
    """Rows whose places are plain numbers, which cost far less than geometries.

    These are in the columns 0 and 1, which no formula can name.
    """

    _metadata: ClassVar[list[str]] = ["crs"]

    @property
    def _constructor(self) -> Any:
        return CoordinateFrame

    @classmethod
    def of(cls, table: pd.DataFrame, x: np.ndarray, y: np.ndarray, crs: Any) -> CoordinateFrame:
        columns = dict(table.items()) | {0: x, 1: y}
        return cls(columns, copy=False).with_crs(crs)

    def with_crs(self, crs: Any) -> CoordinateFrame:
        object.__setattr__(self, "crs", crs)
        return self

    def make_points(self) -> gpd.array.GeometryArray:
        return gpd.points_from_xy(self[0], self[1], crs=frame_crs(self))


def point_coordinates(frame: Any, *, quiet: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's x and y in the frame's own CRS, with NaN for missing or empty geometry.

    Heights are ignored. Any other shape gives a point on it, with a warning unless `quiet`.
    """
    x, y, n_shapes = read_coordinates(frame)
    if n_shapes and not quiet:
        warn(" ".join(shapes_message(n_shapes, len(x))))
    return x, y


def read_coordinates(frame: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """Return x and y as `point_coordinates` does, and the number of shapes that are not points."""
    if isinstance(frame, CoordinateFrame):
        return frame[0].to_numpy(), frame[1].to_numpy(), 0
    geometry = np.asarray(_read_geometry(frame))
    x, y = np.empty(len(geometry)), np.empty(len(geometry))

    def read_block(start: int) -> int:
        block = slice(start, start + _BLOCK)
        # One call gives both coordinates and tells points from shapes.
        west, south, east, north = shapely.bounds(geometry[block]).T
        x[block], y[block] = west, south
        shapes = start + np.flatnonzero((west < east) | (south < north))
        if shapes.size:
            representative = shapely.point_on_surface(geometry[shapes])
            x[shapes], y[shapes] = shapely.bounds(representative).T[:2]
        return shapes.size

    n_shapes = sum(map_on_threads(read_block, range(0, len(geometry), _BLOCK)))
    known = np.isfinite(x) & np.isfinite(y)
    if not known.all():
        x[~known] = y[~known] = np.nan
    return x, y, n_shapes


def shapes_message(n_shapes: int, n_rows: int) -> tuple[str, str]:
    """Return the problem and the hint of a warning about shapes that are not points."""
    return (
        f"The geometry is not a single point in {n_shapes:,} of {count(n_rows, 'row')}, so a "
        "representative point on each shape stands for it.",
        "If the figures are means or totals of large areas, downscale them. "
        "To choose the points yourself, use points = points.set_geometry(points.centroid).",
    )


def frame_crs(frame: Any) -> pyproj.CRS:
    """Return the horizontal CRS of a GeoDataFrame or GeoSeries, which must have one."""
    crs = vars(frame)["crs"] if isinstance(frame, CoordinateFrame) else _read_geometry(frame).crs
    if crs is None:
        raise InputError(
            "The points have no CRS, so distances between them are unknown.",
            "Say which one their coordinates are in: points = points.set_crs('EPSG:4326') for "
            "longitude and latitude.",
        )
    return parse_crs(crs)


def _read_geometry(frame: Any) -> gpd.array.GeometryArray:
    if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"The points must be a GeoDataFrame, not {type(frame).__name__}.",
            "Make one with geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy("
            "table.lon, table.lat), crs='EPSG:4326'), or read a file with xcfstm.read_points.",
        )
    try:
        return frame.geometry.array
    except AttributeError as error:
        raise InputError(
            "The GeoDataFrame has no active geometry column.",
            "Choose one with points = points.set_geometry(name).",
        ) from error


def distinct_rows(*columns: np.ndarray, sort: bool = False) -> tuple[np.ndarray, list[np.ndarray]]:
    """Number the distinct rows of float64 or int64 columns, by hashing.

    Returns each row's number, and the columns of the distinct rows. With `sort`, the numbers
    do not depend on the order of the rows.
    """
    first, *others = (column.view(np.int64) for column in columns)
    number, values = _factorize(first, sort)
    distinct = [values]
    for column in others:
        values = np.empty(len(distinct[0]), np.int64)
        values[number] = column
        # Most often x alone tells locations apart, and checking that is cheaper than hashing y.
        splits_rows = len(values) < len(column) and not np.array_equal(values[number], column)
        if splits_rows:
            codes, levels = _factorize(column, sort)
            number, pairs = _factorize(number * len(levels) + codes, sort)
            earlier_number, code = np.divmod(pairs, len(levels))
            distinct = [earlier[earlier_number] for earlier in distinct]
            values = levels[code]
        distinct.append(values)
    return number, [bits.view(column.dtype) for bits, column in zip(distinct, columns, strict=True)]


def _factorize(values: np.ndarray, sort: bool) -> tuple[np.ndarray, np.ndarray]:
    is_long = len(values) > 4 * _BLOCK
    if is_long and not sort and _all_differ(values[: _BLOCK // 2]) and _all_differ(values):
        return np.arange(len(values)), values.copy()
    # By default the table is sized for all values being distinct, and falls out of the cache.
    return pd.factorize(values, sort=sort, size_hint=min(len(values), _BLOCK) or None)


def _all_differ(values: np.ndarray) -> bool:
    """Tell by a sort, which is quicker than a hash table that is too big for the cache."""
    ordered = np.sort(values)
    return not (ordered[1:] == ordered[:-1]).any()


def thin_out(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep enough of the locations that have coordinates to show their extent."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if x.size <= _MOST_THINNED:
        return x, y
    spread = np.linspace(0, x.size - 1, _MOST_THINNED).astype(int)
    kept = np.append(spread, [x.argmin(), x.argmax(), y.argmin(), y.argmax()])
    return x[kept], y[kept]


def describe_extent(x: np.ndarray, y: np.ndarray) -> str:
    """Write a range, such as "x 6.1 to 14.9, y 47.5 to 54.9"."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return "no finite coordinates"
    return f"x {_format_range(x[known])}, y {_format_range(y[known])}"


def describe_location(x: float, y: float) -> str:
    """Write one location, such as "x 6.1, y 47.5"."""
    return f"x {_format_coordinate(x)}, y {_format_coordinate(y)}"


def _format_range(values: np.ndarray) -> str:
    return f"{_format_coordinate(values.min())} to {_format_coordinate(values.max())}"


def _format_coordinate(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.7g}"
