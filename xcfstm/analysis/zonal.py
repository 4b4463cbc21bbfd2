"""Means of maps over polygons."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import scipy.sparse
import shapely
import xarray as xr
from affine import Affine

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.grid import grid_crs, spatial_dims
from xcfstm.inputs.places import describe_extent
from xcfstm.outputs.analysis import log_base, percent_change
from xcfstm.outputs.raster import north_up
from xcfstm.outputs.steps import step_position
from xcfstm.outputs.storage import as_dataset, require_map
from xcfstm.outputs.stream import Region, stream

_AREA_SAMPLES = 512  # Along each axis. Cells nearer to each other than that share an area.


def zonal(
    maps: xr.Dataset,
    polygons: gpd.GeoDataFrame | gpd.GeoSeries,
    variable: str = "prediction",
    *,
    base: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The mean of a map in each polygon, at each step."""
    maps = as_dataset(maps)
    array = require_map(maps, variable)
    if variable in ("coverage", "index"):
        raise InputError(f"The table has a column {variable!r} of its own. Rename the variable.")
    base_step = None if base is None else step_position(array, base)
    crs = grid_crs(maps)
    shapes = _shapes(polygons, crs)
    upright, transform = north_up(maps[[variable]], crs, "A mean by polygon")
    array = upright[variable].transpose(..., *spatial_dims(maps))
    overlay = _overlay(shapes, transform, array.shape[-2:], crs)
    if overlay.empty:
        raise _no_overlap(shapes, transform, array.shape[-2:])

    total, ground, covered = _sums(array, overlay, len(shapes), progress)
    with np.errstate(divide="ignore", invalid="ignore"):
        size_in_cells = shapely.area(shapes) / abs(transform.determinant)
        mean, coverage = total / ground, np.nan_to_num(covered / size_in_cells).clip(0, 1)
    if (empty := np.isnan(mean).reshape(-1, len(shapes)).all(axis=0)).any():
        first = polygons.index[empty].tolist()[0]
        warn(
            f"No cell has a value in {np.count_nonzero(empty):,} of "
            f"{count(len(shapes), 'polygon')} (the first is {first!r}), "
            "so their means are NaN. They are empty, outside the grid or masked."
        )

    others = array.isel(dict.fromkeys(array.dims[-2:], 0), drop=True)
    dims = (*others.dims, "_polygon")
    table = xr.Dataset({variable: (dims, mean), "coverage": (dims, coverage)}, others.coords)
    if base_step is not None:
        means = table.variables[variable]
        table["index"] = 100 + percent_change(
            means, means.isel(time=base_step), log_base(maps, variable)
        )
    return _tidy(table, variable, others, polygons.index)


def _shapes(polygons: Any, crs: pyproj.CRS) -> np.ndarray:
    """Valid polygons in the grid's CRS, with empty ones for those that are missing."""
    if not isinstance(polygons, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"The polygons must be a GeoDataFrame or a GeoSeries, not {type(polygons).__name__}. "
            "Read them with geopandas.read_file, or use geopandas.GeoSeries([shape], crs=...)."
        )
    if polygons.crs is None:
        raise InputError("The polygons have no CRS. Set it with polygons.set_crs('EPSG:...').")
    if not len(polygons):
        raise InputError("There are no polygons. Check the selection that made them.")
    shapes = shapely.force_2d(np.array(polygons.geometry.array, dtype=object))
    shapes[shapely.is_missing(shapes) | shapely.is_empty(shapes)] = shapely.Polygon()
    if n_flat := np.count_nonzero(shapely.get_dimensions(shapes) < 2):
        raise InputError(
            f"A mean needs areas, but {n_flat:,} of {count(len(shapes), 'geometry row')} are "
            "points or lines. Buffer them, or use maps.cfstm.at(points) for values at points."
        )
    if not polygons.index.is_unique:
        warn(
            "The polygons' index repeats labels, so the table cannot be joined back to them. "
            "Use polygons.reset_index() first."
        )
    if not crs.equals(polygons.crs, ignore_axis_order=True):
        # A straight edge bends in another CRS.
        shapes = shapely.segmentize(shapes, np.where((n := shapely.length(shapes)) > 0, n / 256, 1))
        shapes = np.array(gpd.GeoSeries(shapes, crs=polygons.crs).to_crs(crs).array, dtype=object)
        shapes[~np.isfinite(shapely.length(shapes))] = shapely.Polygon()  # Beyond the projection.
        if crs.is_geographic and not polygons.crs.is_geographic:
            shapes[:] = [shapely.transform(shape, _across_180) for shape in shapes]
    odd = ~shapely.is_valid(shapes) | (shapely.get_type_id(shapes) == 7)  # 7: a mixed collection.
    shapes[odd] = [_polygonal(shapely.make_valid(shape)) for shape in shapes[odd]]
    return shapes


def _across_180(lon_lat: np.ndarray) -> np.ndarray:
    return np.column_stack([np.unwrap(lon_lat[:, 0], period=360), lon_lat[:, 1]])


def _polygonal(shape: Any) -> Any:
    parts = shapely.get_parts(shape)
    areas = parts[shapely.get_dimensions(parts) == 2]
    return shapely.union_all(areas) if areas.size else shapely.Polygon()


def _overlay(
    shapes: np.ndarray, transform: Affine, size: tuple[int, ...], crs: pyproj.CRS
) -> pd.DataFrame:
    """A row per polygon and cell that meet: the share of the cell covered, and that part's area."""
    from exactextract import exact_extract
    from exactextract.raster import NumPyRasterSource

    west, south, east, north = _bounds(transform, size)
    blank = np.zeros(size, dtype=np.uint8)
    polygon, cell, share = [np.empty(0, np.intp)], [np.empty(0, np.intp)], [np.empty(0)]
    for turn in (-360, 0, 360) if crs.is_geographic else (0,):
        box = (west + turn, south, east + turn, north)
        near = np.flatnonzero(shapely.intersects(shapes, shapely.box(*box)))
        if not near.size:
            continue
        found = exact_extract(
            NumPyRasterSource(blank, *box, srs_wkt=crs.to_wkt()),
            gpd.GeoDataFrame(geometry=shapes[near], crs=crs),
            ["cell_id", "coverage"],
            output="pandas",
        )
        polygon.append(np.repeat(near, [len(ids) for ids in found["cell_id"]]))
        cell += [np.asarray(ids, dtype=np.intp) for ids in found["cell_id"]]
        share += list(found["coverage"])
    row, column = np.divmod(np.concatenate(cell), size[1])
    shares = np.concatenate(share)
    overlay = {"polygon": np.concatenate(polygon), "row": row, "column": column, "share": shares}
    return pd.DataFrame(overlay | {"area": shares * _ground_areas(row, column, transform, crs)})


def _bounds(transform: Affine, size: tuple[int, ...]) -> tuple[float, float, float, float]:
    west, north = transform.c, transform.f
    return west, north + transform.e * size[0], west + transform.a * size[1], north


def _ground_areas(
    row: np.ndarray, column: np.ndarray, transform: Affine, crs: pyproj.CRS
) -> np.ndarray:
    """Areas on the ellipsoid: in degrees or in Web Mercator, equal cells are far from equal."""
    if crs.geodetic_crs is None or not row.size:
        return np.ones(row.size)
    stride = 1 + max(np.ptp(row), np.ptp(column)) // _AREA_SAMPLES
    patch, _ = pd.factorize(row // stride * (column.max() + 1) + column // stride)
    sample = np.empty(patch.max() + 1, dtype=np.intp)
    sample[patch] = np.arange(patch.size)
    to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    squared_eccentricity = pyproj.Geod(ellps="WGS84").es

    def position(right: float, down: float) -> np.ndarray:
        x = transform.c + transform.a * (column[sample] + right)
        y = transform.f + transform.e * (row[sample] + down)
        lon, lat = np.radians(to_degrees.transform(x, y.clip(-90, 90) if crs.is_geographic else y))
        radius = 1 / np.sqrt(1 - squared_eccentricity * np.sin(lat) ** 2)
        polar = (1 - squared_eccentricity) * np.sin(lat)
        return (radius * [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), polar]).T

    with np.errstate(invalid="ignore"):
        across, along = position(1, 0.5) - position(0, 0.5), position(0.5, 1) - position(0.5, 0)
        areas = np.linalg.norm(np.cross(across, along), axis=1)
    return np.nan_to_num(areas)[patch]  # A cell that is off the globe has no area.


def _sums(
    array: xr.DataArray, overlay: pd.DataFrame, n_polygons: int, progress: bool | None
) -> np.ndarray:
    """By step and polygon: the sum of value × area, and the area and cells that have a value."""
    window = [slice(overlay[axis].min(), overlay[axis].max() + 1) for axis in ("row", "column")]
    row = overlay["row"].to_numpy() - window[0].start
    column = overlay["column"].to_numpy() - window[1].start
    sums = np.zeros((3, *array.shape[:-2], n_polygons))

    @cache
    def weights(top: int, bottom: int, left: int, right: int) -> list[Any]:
        inside = (top <= row) & (row < bottom) & (left <= column) & (column < right)
        cell = (row[inside] - top) * (right - left) + column[inside] - left
        pairs = (overlay["polygon"].to_numpy()[inside], cell)
        shape = (n_polygons, (bottom - top) * (right - left))
        return [
            scipy.sparse.csr_array((overlay[name].to_numpy()[inside], pairs), shape=shape)
            for name in ("area", "share")
        ]

    def add(name: str, region: Region, values: np.ndarray) -> None:
        *outer, rows, columns = region
        area, share = weights(rows.start, rows.stop, columns.start, columns.stop)
        cells = values.reshape(math.prod(values.shape[:-2]), -1).T
        known = ~np.isnan(cells)
        parts = [area @ np.where(known, cells, 0), area @ known, share @ known]
        sums[:, *outer] += np.swapaxes(parts, 1, 2).reshape(3, *values.shape[:-2], n_polygons)

    stream(array[..., *window].to_dataset(), add, "Averaging by polygon", progress)
    return sums


def _tidy(table: xr.Dataset, variable: str, others: xr.DataArray, labels: pd.Index) -> pd.DataFrame:
    keys = [name for name, coord in others.coords.items() if coord.ndim or name == "time"]
    keys.sort(key=lambda name: name != "time")
    frame = table.to_dataframe(dim_order=["_polygon", *others.dims]).reset_index()
    keys += [dim for dim in others.dims if dim not in keys]
    columns = [*keys, variable, *(["index"] if "index" in table else []), "coverage"]
    return frame[columns].set_axis(labels.take(frame["_polygon"].to_numpy()))


def _no_overlap(shapes: np.ndarray, transform: Affine, size: tuple[int, ...]) -> InputError:
    west, south, east, north = _bounds(transform, size)
    x, y = shapely.get_coordinates(shapes).T
    return InputError(
        f"No polygon overlaps the maps. In the maps' CRS the polygons cover {describe_extent(x, y)}"
        f", and the maps {describe_extent(np.array([west, east]), np.array([south, north]))}. "
        "Check that the polygons have the CRS that their coordinates are really in."
    )
