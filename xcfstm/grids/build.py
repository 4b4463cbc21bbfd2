"""A regular grid over points or polygons."""

from __future__ import annotations

from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr
from affine import Affine
from rasterio.features import geometry_mask

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.crs import crs_name, local_crs, parse_crs, to_degrees, transform, unit_size
from xcfstm.inputs.extents import thin_out, unwrap_longitudes, wrap_longitudes
from xcfstm.inputs.footprint import Footprint
from xcfstm.inputs.grid import MASK, check_cell_count
from xcfstm.inputs.places import describe_extent, describe_length

_WORLD_WIDE = 1e7  # Metres.


def make_grid(
    area: gpd.GeoDataFrame | gpd.GeoSeries, resolution: float, crs: Any = None
) -> xr.Dataset:
    """Make a grid of square cells that covers some points or polygons.

    Parameters
    ----------
    area : geopandas.GeoDataFrame or geopandas.GeoSeries
        Points, such as the observations, or polygons, such as a boundary. It must have a CRS.
    resolution : float
        The side of a cell, in the units of the grid's CRS.
    crs : optional
        The grid's CRS, in any form that pyproj reads. By default it is that of `area`, but
        longitude and latitude get a local projection in metres.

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
    if (
        isinstance(resolution, bool)
        or not isinstance(resolution, Real)
        or not 0 < resolution < np.inf
    ):
        raise InputError(
            f"resolution must be a number above zero, in the units of the grid's CRS, not "
            f"{resolution!r}."
        )
    shapes, source = _read_area(area)
    if crs is None and source.is_geographic:
        crs = local_crs(*to_degrees(*shapely.get_coordinates(shapes).T, source), datum_of=source)
    crs = source if crs is None else parse_crs(crs)
    if crs.is_geographic and resolution * unit_size(crs) > 20:
        raise InputError(
            f"resolution={resolution:g} is in degrees, because the grid's CRS is {crs_name(crs)}. "
            "Give it in degrees (0.01 is about 1 km), or leave out crs for a grid in metres."
        )

    is_point = shapely.get_dimensions(shapes) == 0
    points, polygons = _project(
        shapely.get_coordinates(shapes[is_point]), shapes[~is_point], source, crs
    )
    corners = [shapely.get_coordinates(polygons)]
    if len(points):
        # A degree of longitude is shorter than one of latitude.
        squeeze = (
            np.cos(np.radians(points[:, 1].mean() * unit_size(crs))) if crs.is_geographic else 1
        )
        footprint = Footprint.around(points, resolution, max(squeeze, 0.05))
        corners.append(footprint.corners)
    y, x, placement = _cover(np.concatenate(corners), resolution, crs)

    mask = np.zeros((y.size, x.size), bool)
    if len(polygons):
        mask |= geometry_mask(polygons, mask.shape, placement, invert=True)
    if len(points):
        mask |= footprint.covers(y, x)
        column = np.floor((points[:, 0] - placement.c) / resolution).clip(0, x.size - 1)
        row = np.floor((placement.f - points[:, 1]) / resolution).clip(0, y.size - 1)
        mask[row.astype(int), column.astype(int)] = True
    if not mask.any():
        raise InputError(
            f"No cell centre falls inside the polygons at resolution={resolution:g} "
            f"({crs.axis_info[0].unit_name}). Use a finer one."
        )
    return _as_dataset(mask, y, x, placement, crs)


def _read_area(area: Any) -> tuple[np.ndarray, pyproj.CRS]:
    """The single points and polygons of the area, and their CRS."""
    if not isinstance(area, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"area must be a GeoDataFrame or GeoSeries of points or polygons, not "
            f"{type(area).__name__}. Wrap a shape as geopandas.GeoSeries([shape], crs=...), and "
            "read a file with geopandas.read_file."
        )
    if getattr(area, "active_geometry_name", "") is None or area.crs is None:
        raise InputError(
            "The area has no CRS, so the grid would have no place. Say which one its "
            "coordinates are in: area.set_crs('EPSG:4326') for longitude and latitude."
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
            f"area must hold points or polygons, but it has {count(int(is_line.sum()), 'line')}. "
            "Give them a width with area.buffer(distance)."
        )
    if not len(shapes):
        raise InputError("The area has no geometry with coordinates, so there is nothing to cover.")
    x, y = shapely.get_coordinates(shapes).T
    if crs.is_geographic and np.abs(y).max() * unit_size(crs) > 90 + 1e-6:
        raise InputError(
            f"The area covers {describe_extent(x, y)}, which cannot be longitude and latitude in "
            f"{crs_name(crs)}. Swap x and y if they are, or else set the CRS that they are really "
            "in with area.set_crs(..., allow_override=True)."
        )
    return shapes[~is_line], crs


def _project(
    points: np.ndarray, polygons: np.ndarray, source: pyproj.CRS, target: pyproj.CRS
) -> tuple[np.ndarray, np.ndarray]:
    if len(polygons):  # An edge that is straight in one CRS bends in another.
        west, south, east, north = shapely.bounds(polygons).T
        longest = np.hypot(east - west, north - south).max()
        polygons = shapely.segmentize(polygons, longest / 256) if longest else polygons
    before = np.concatenate([points, shapely.get_coordinates(polygons)])
    after = np.column_stack(transform(before[:, 0], before[:, 1], source, target))
    if not np.isfinite(after).all():
        raise InputError(
            f"The area ({describe_extent(*before.T)} in {crs_name(source)}) cannot be projected "
            f"to {crs_name(target)}. Check its CRS, or choose another for the grid."
        )
    if target.is_geographic:
        after[:, 0] = _continuous_longitudes(after[:, 0], target)
    elif target.is_projected:
        _check_not_torn(*thin_out(*after.T), target)
    return after[: len(points)], shapely.set_coordinates(polygons.copy(), after[len(points) :])


def _check_not_torn(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS) -> None:
    """A world map is cut along 180°, so an area across it falls at both ends."""
    width = np.ptp(x) * unit_size(crs)
    if width < _WORLD_WIDE:
        return
    local = local_crs(*to_degrees(x, y, crs), datum_of=crs)
    across = float(np.hypot(*np.ptp(transform(x, y, crs, local), axis=1)))
    if width > 4 * across:
        warn(
            f"The area is {describe_length(across)} across, but {crs_name(crs)} tears or stretches "
            f"it to {describe_length(width)}, as world maps do at 180° and the poles. For a small "
            "grid, pass area.to_crs('EPSG:4326') and leave out crs."
        )


def _continuous_longitudes(lon: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Longitudes that run on across 180° or 0°, so that the grid does not circle the globe."""
    half_turn = 180 / unit_size(crs)
    if np.ptp(lon) <= half_turn:
        return lon
    unwrapped = unwrap_longitudes(wrap_longitudes(lon, 0, crs), crs)
    return unwrapped if np.ptp(unwrapped) <= half_turn else lon


def _cover(
    corners: np.ndarray, resolution: float, crs: pyproj.CRS
) -> tuple[np.ndarray, np.ndarray, Affine]:
    """Cell centres and transform of the smallest aligned grid around some places."""
    # The tolerance keeps 0.3 / 0.1 from adding an empty row.
    low = np.floor(corners.min(axis=0) / resolution + 1e-6)
    high = np.maximum(np.ceil(corners.max(axis=0) / resolution - 1e-6), low + 1)
    if crs.is_geographic:
        pole = np.floor(90 / unit_size(crs) / resolution + 0.5)
        low[1], high[1] = max(low[1], -pole), min(high[1], pole)
    check_cell_count(
        high[1] - low[1],
        high[0] - low[0],
        f"Raise resolution={resolution:g}, whose unit is the {crs.axis_info[0].unit_name}, or "
        f"remove stray places: the area covers {describe_extent(*corners.T)}.",
    )
    x = (np.arange(low[0], high[0]) + 0.5) * resolution
    y = (np.arange(high[1], low[1], -1) - 0.5) * resolution
    return y, x, Affine(resolution, 0, low[0] * resolution, 0, -resolution, high[1] * resolution)


def _as_dataset(
    mask: np.ndarray, y: np.ndarray, x: np.ndarray, placement: Affine, crs: pyproj.CRS
) -> xr.Dataset:
    grid = xr.Dataset({MASK: (("y", "x"), mask, {"long_name": "cell is mapped"})}, {"y": y, "x": x})
    grid = grid.rio.write_crs(crs, inplace=True).rio.write_transform(placement, inplace=True)
    grid = grid.rio.write_coordinate_system(inplace=True)
    # In attrs, the link to the CRS survives a plain to_netcdf and open_dataset.
    grid[MASK].attrs["grid_mapping"] = grid[MASK].encoding.pop("grid_mapping")
    return grid.copy(deep=False)
