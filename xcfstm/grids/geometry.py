"""Where a grid's cells lie: from coordinates, which are cell centres, to an affine transform."""

from __future__ import annotations

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from numpy.typing import NDArray

from xcfstm._errors import InputError, warn
from xcfstm.grids.grid import spatial_dims, stored_cell_size
from xcfstm.spatial.longitudes import unwrap_longitudes

Floats = NDArray[np.float64]

# As a share of a cell. Coordinates are often rounded: float32 longitudes stray by a few percent.
_SPACING_TOLERANCE = 0.05


def cell_centres(maps: xr.Dataset, crs: pyproj.CRS) -> tuple[Floats, Floats]:
    """Return the y and x of cell centres, with longitudes running on across 180°."""
    y, x = (np.asarray(maps[dim], dtype=float) for dim in _require_coordinates(maps))
    return y, unwrap_longitudes(x, crs)


def find_transform(maps: xr.Dataset, crs: pyproj.CRS) -> Affine | None:
    """Return the cells' transform in their own order, or None if irregular or of unknown size."""
    y, x = cell_centres(maps, crs)
    height, width = _measure_cells(maps, y, x)
    return None if height is None or width is None else _build_transform(y, x, height, width)


def north_up(maps: xr.Dataset, crs: pyproj.CRS, purpose: str) -> tuple[xr.Dataset, Affine]:
    """Return the maps with y descending and x ascending, and their transform.

    `purpose` names what needs regular cells, such as "A GeoTIFF", for the errors.
    """
    y_dim, x_dim = spatial_dims(maps)
    y, x = cell_centres(maps, crs)
    rows, columns = _find_sorter(-y), _find_sorter(x)
    y, x = y[rows], x[columns]
    height, width = _measure_cells(maps, y, x)
    for dim, values, size in ((y_dim, y, height), (x_dim, x, width)):
        if size is None and values.size > 1:
            gaps = np.abs(np.diff(values))
            raise InputError(
                f"{purpose} needs evenly spaced cells, but the gaps along {dim!r} run from "
                f"{gaps.min():g} to {gaps.max():g}.",
                "Predict on a regular grid, such as one from xcfstm.make_grid.",
            )
    side = height or width
    if side is None:
        raise InputError(
            f"{purpose} needs the size of a cell, which a single cell does not show.",
            "Use a larger grid, or store the size with grid.rio.write_transform.",
        )
    if height is None or width is None:
        warn("The grid is one cell wide and stores no cell size, so its cells are taken as square.")
    transform = _build_transform(y, x, -abs(height or side), abs(width or side))
    return maps.isel({y_dim: rows, x_dim: columns}), transform


def _require_coordinates(maps: xr.Dataset) -> tuple[str, str]:
    dims = spatial_dims(maps)
    for dim in dims:
        if dim not in maps.coords:
            raise InputError(
                f"The dimension {dim!r} has no coordinate, so its cells have no place.",
                f"Set one with maps = maps.assign_coords({dim}=...).",
            )
        if not maps.sizes[dim]:
            raise InputError(
                f"There are no cells along {dim!r}.",
                "If you sliced it, check that the slice runs in the direction of the coordinate.",
            )
    return dims


def _measure_cells(maps: xr.Dataset, y: Floats, x: Floats) -> tuple[float | None, float | None]:
    """Return a cell's signed height and width. A single row or column has only the stored size."""
    stored_height, stored_width = stored_cell_size(maps)
    height = _measure_spacing(y) if y.size > 1 else stored_height
    width = _measure_spacing(x) if x.size > 1 else stored_width
    return height, width


def _measure_spacing(values: Floats) -> float | None:
    """Return the step between two or more values, or None if they are not evenly spaced."""
    line, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    return float(step) if np.abs(values - line).max() < _SPACING_TOLERANCE * abs(step) else None


def _build_transform(y: Floats, x: Floats, height: float, width: float) -> Affine:
    return Affine(width, 0, float(x[0]) - width / 2, 0, height, float(y[0]) - height / 2)


def _find_sorter(values: Floats) -> slice | NDArray[np.intp]:
    """Return the indexer that sorts: a slice where possible, which keeps dask's chunks."""
    gaps = np.diff(values)
    if (gaps > 0).all():
        return slice(None)
    return slice(None, None, -1) if (gaps < 0).all() else np.argsort(values)
