"""A regular grid over points or polygons."""

from __future__ import annotations

import os
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr
from affine import Affine
from rasterio.features import geometry_mask

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._paths import PathLike
from xcfstm._text import count, format_length
from xcfstm.grids.check_strays import warn_of_strays
from xcfstm.grids.footprint import Footprint
from xcfstm.grids.grid import MASK, check_cell_count
from xcfstm.grids.lookup import CellAxis
from xcfstm.spatial.coordinates import describe_extent, thin_out
from xcfstm.spatial.crs import (
    crs_name,
    local_crs,
    local_grid_crs,
    parse_crs,
    to_degrees,
    transform,
    unit_size,
)
from xcfstm.spatial.globe import is_off_globe, measure_unit
from xcfstm.spatial.longitudes import full_turn, unwrap_longitudes, wrap_longitudes
from xcfstm.spatial.shapes import reproject_shapes

_WORLD_WIDE = 1e7  # Metres.
_TORN_RATIO = 4  # Of an area's width on the map to its width on the ground.
_COARSEST_DEGREES = 20  # A larger resolution was meant in metres.
_LEAST_ASPECT = 0.05  # Towards a pole, a degree of longitude shrinks to nothing.
_EDGE_TOLERANCE = 1e-6  # Of a cell. It keeps 0.3 / 0.1 from adding an empty row.


def make_grid(
    area: gpd.GeoDataFrame | gpd.GeoSeries | PathLike, resolution: float, crs: Any = None
) -> xr.Dataset:
    """Make a grid of square cells that covers some points or polygons.

    Parameters
    ----------
    area : geopandas.GeoDataFrame, geopandas.GeoSeries, str or path-like
        Points, such as the observations, or polygons, such as a boundary; or the path of a vector
        file that holds them. It must have a CRS.
    resolution : float
        The side of a cell, in the units of the grid's CRS.
    crs : optional
        The grid's CRS, in any form that pyproj reads. By default it is that of `area`, but
        longitude and latitude get a local equal-area projection in metres.

    Returns
    -------
    xarray.Dataset
        Cell centres ``y`` (north to south) and ``x``, the CRS, and a boolean ``mask``. The mask
        is true in cells whose centre is inside a polygon, or near the points: within a margin
        that follows their spacing, with the bays and gaps between them closed. Cell edges are
        multiples of `resolution`, so grids of one CRS and resolution line up.

    Examples
    --------
    >>> sales = xcfstm.datasets.lucas_houses()
    >>> grid = xcfstm.make_grid(sales, resolution=250)
    >>> grid["TLA"] = 1500  # A covariate: one value, or an array over time, y and x.
    """
    _check_resolution(resolution)
    if isinstance(area, str | os.PathLike):
        area = read_shapes(area, hint="Read it with geopandas.read_file, and pass the result.")
    shapes, source = _read_area(area)
    crs = _choose_crs(shapes, source, crs, resolution)
    points, polygons = _project_area(shapes, source, crs)
    if not len(polygons):
        warn_of_strays(shapely.get_coordinates(shapes), points, measure_unit(crs))

    corners = shapely.get_coordinates(polygons)
    if len(points):
        footprint = Footprint.from_points(points, resolution, _measure_aspect(points, crs))
        corners = np.concatenate([corners, footprint.corners])
    y, x, affine = _lay_out_cells(corners, resolution, crs)

    mask = np.zeros((y.size, x.size), bool)
    if len(polygons):
        mask |= geometry_mask(polygons, mask.shape, affine, invert=True)
    if len(points):
        mask |= footprint.covers(y, x)
        # However coarse the cells, one that holds a point is mapped.
        row = CellAxis.from_centres(y, resolution).find(points[:, 1].clip(y[-1], y[0]))
        column = CellAxis.from_centres(x, resolution).find(points[:, 0].clip(x[0], x[-1]))
        mask[row, column] = True
    if not mask.any():
        raise InputError(
            spell(
                "No cell centre falls inside the polygons at {resolution} ", resolution=resolution
            )
            + f"({crs.axis_info[0].unit_name}).",
            "Use a finer one.",
        )
    return _build_dataset(mask, y, x, affine, crs)


def read_shapes(path: PathLike, layer: str | None = None, hint: str = "") -> gpd.GeoDataFrame:
    """Read a vector file, which must state its CRS.

    `hint` replaces that of the vector reader, for callers that have no `layer` or `encoding`.
    """
    from xcfstm.readers.formats import check_path, detect_format
    from xcfstm.readers.vector import read_parquet, read_vector

    file = check_path(path)
    file_format = detect_format(file)
    frame = read_parquet(file) if file_format == "parquet" else None
    if file_format == "vector":
        try:
            frame = read_vector(file, layer)
        except InputError as error:
            raise InputError(error.problem, hint or error.hint) from None
    if not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(
            f"{file.name} has no polygons or points.",
            "Use a vector file, such as a GeoPackage, GeoJSON or Shapefile. Read a table of "
            "coordinates with xcfstm.read_points first.",
        )
    if frame.crs is None:
        raise InputError(
            f"{file.name} states no CRS.", "Set one in the file; a Shapefile needs its .prj."
        )
    return frame


def _check_resolution(resolution: Any) -> None:
    is_number = isinstance(resolution, Real) and not isinstance(resolution, bool)
    if not (is_number and 0 < resolution < np.inf):
        raise InputError(
            "resolution must be a number above zero, in the units of the grid's CRS, not "
            f"{resolution!r}."
        )


def _choose_crs(
    shapes: np.ndarray, source: pyproj.CRS, requested: Any, resolution: float
) -> pyproj.CRS:
    if requested is None:
        if not source.is_geographic:
            return source
        x, y = shapely.get_coordinates(shapes).T
        return local_grid_crs(*to_degrees(x, y, source), datum_of=source)
    crs = parse_crs(requested)
    if crs.is_geographic and resolution * unit_size(crs) > _COARSEST_DEGREES:
        raise InputError(
            spell("{resolution} is in degrees, because the grid's CRS is ", resolution=resolution)
            + f"{crs_name(crs)}.",
            "Give it in degrees (0.01 is about 1 km), or leave out crs for a grid in metres.",
        )
    return crs


def _measure_aspect(points: np.ndarray, crs: pyproj.CRS) -> float:
    """Return the ground length of a unit of x, in units of y."""
    if not crs.is_geographic:
        return 1.0
    latitude = np.radians(points[:, 1].mean() * unit_size(crs))
    return max(float(np.cos(latitude)), _LEAST_ASPECT)


def _read_area(area: Any) -> tuple[np.ndarray, pyproj.CRS]:
    """Return the single points and polygons of the area, and their CRS."""
    if not isinstance(area, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            "area must be a GeoDataFrame or GeoSeries of points or polygons, or the path of a "
            f"vector file, not {type(area).__name__}.",
            "Wrap a shape as geopandas.GeoSeries([shape], crs=...).",
        )
    if getattr(area, "active_geometry_name", "") is None or area.crs is None:
        raise InputError(
            "The area has no CRS, so the grid would have no place.",
            "Say which one its coordinates are in: area = area.set_crs('EPSG:4326') for "
            "longitude and latitude.",
        )
    crs = parse_crs(area.crs)
    shapes = np.asarray(area.geometry.array)
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes = shapely.get_parts(shapes)
    shapes = shapes[np.isfinite(shapely.bounds(shapes)).all(axis=1)]
    is_line = shapely.get_dimensions(shapes) == 1
    # Clipping leaves stray lines beside polygons, and those add no area.
    if is_line.any() and not (shapely.get_dimensions(shapes) == 2).any():
        raise InputError(
            f"area must hold points or polygons, but it has {count(int(is_line.sum()), 'line')}.",
            "Give them a width with area = area.buffer(distance).",
        )
    if not len(shapes):
        raise InputError("The area has no geometry with coordinates, so there is nothing to cover.")
    x, y = shapely.get_coordinates(shapes).T
    if crs.is_geographic and is_off_globe(x, y, crs).any():
        raise InputError(
            f"The area covers {describe_extent(x, y)}, which cannot be longitude and latitude in "
            f"{crs_name(crs)}.",
            "Swap x and y if they are, or else set the CRS that they are really in with "
            "area = area.set_crs(..., allow_override=True).",
        )
    return shapes[~is_line], crs


def _project_area(
    shapes: np.ndarray, source: pyproj.CRS, target: pyproj.CRS
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points as an (n, 2) array and the polygons as shapes, both in `target`."""
    is_point = shapely.get_dimensions(shapes) == 0
    x, y = shapely.get_coordinates(shapes[is_point]).T
    points = np.column_stack(transform(x, y, source, target))
    polygons = reproject_shapes(shapes[~is_point], source, target)
    xy = np.concatenate([points, shapely.get_coordinates(polygons)])
    if not np.isfinite(xy).all():
        raise InputError(
            f"The area ({describe_extent(*shapely.get_coordinates(shapes).T)} in "
            f"{crs_name(source)}) cannot be projected to {crs_name(target)}.",
            "Check its CRS, or choose another for the grid.",
        )
    if target.is_geographic:
        xy[:, 0] = _join_longitudes(xy[:, 0], target)
    elif target.is_projected:
        _check_not_torn(*thin_out(*xy.T), target)
    return xy[: len(points)], shapely.set_coordinates(polygons, xy[len(points) :])


def _check_not_torn(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS) -> None:
    """Warn of an area across 180°, which falls at both ends of a world map."""
    width = np.ptp(x) * unit_size(crs)
    if width < _WORLD_WIDE:
        return
    local = local_crs(*to_degrees(x, y, crs), datum_of=crs)
    across = float(np.hypot(*np.ptp(transform(x, y, crs, local), axis=1)))
    if width > _TORN_RATIO * across:
        warn(
            f"The area is {format_length(across)} across, but {crs_name(crs)} tears or stretches "
            f"it to {format_length(width)}, as world maps do at 180° and the poles. For a small "
            "grid, pass area.to_crs('EPSG:4326') and leave out crs."
        )


def _join_longitudes(lon: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Let longitudes run on across 180° or 0°, so that the grid does not circle the globe."""
    half_turn = full_turn(crs) / 2
    if np.ptp(lon) <= half_turn:
        return lon
    unwrapped = unwrap_longitudes(wrap_longitudes(lon, 0, crs), crs)
    return unwrapped if np.ptp(unwrapped) <= half_turn else lon


def _lay_out_cells(
    corners: np.ndarray, resolution: float, crs: pyproj.CRS
) -> tuple[np.ndarray, np.ndarray, Affine]:
    """Return the y, x and transform of the smallest aligned grid around (n, 2) locations."""
    # The outer edges as (x, y), counted in cells from the origin of the CRS.
    low = np.floor(corners.min(axis=0) / resolution + _EDGE_TOLERANCE)
    high = np.maximum(np.ceil(corners.max(axis=0) / resolution - _EDGE_TOLERANCE), low + 1)
    if crs.is_geographic:
        pole = np.floor(90 / unit_size(crs) / resolution + 0.5)
        low[1], high[1] = max(low[1], -pole), min(high[1], pole)
    check_cell_count(
        n_rows=high[1] - low[1],
        n_columns=high[0] - low[0],
        hint=(
            spell("Raise {resolution}, whose unit is the ", resolution=resolution)
            + f"{crs.axis_info[0].unit_name}, or remove stray places: the area covers "
            f"{describe_extent(*corners.T)}."
        ),
    )
    x = (np.arange(low[0], high[0]) + 0.5) * resolution
    y = (np.arange(high[1], low[1], -1) - 0.5) * resolution
    return y, x, Affine(resolution, 0, low[0] * resolution, 0, -resolution, high[1] * resolution)


def _build_dataset(
    mask: np.ndarray, y: np.ndarray, x: np.ndarray, affine: Affine, crs: pyproj.CRS
) -> xr.Dataset:
    grid = xr.Dataset({MASK: (("y", "x"), mask, {"long_name": "cell is mapped"})}, {"y": y, "x": x})
    grid = grid.rio.write_crs(crs, inplace=True).rio.write_transform(affine, inplace=True)
    grid = grid.rio.write_coordinate_system(inplace=True)
    # In attrs, the link to the CRS survives a plain to_netcdf and open_dataset.
    grid[MASK].attrs["grid_mapping"] = grid[MASK].encoding.pop("grid_mapping")
    return grid.copy(deep=False)
