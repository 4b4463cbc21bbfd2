"""Where a grid's cells lie: from coordinates, which are cell centres, to an affine transform."""

from __future__ import annotations

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from numpy.typing import NDArray

from xcfstm._errors import InputError, warn
from xcfstm.inputs.extents import unwrap_longitudes
from xcfstm.inputs.grid import spatial_dims, stored_cell_size

Floats = NDArray[np.float64]

# As a share of a cell. Coordinates are often rounded: float32 longitudes stray by a few percent.
_SPACING_TOLERANCE = 0.05


def centres(maps: xr.Dataset, crs: pyproj.CRS) -> tuple[Floats, Floats]:
    """The y and x of cell centres, with longitudes running on across 180°."""
    y, x = (np.asarray(maps[dim], dtype=float) for dim in _labelled_dims(maps))
    return y, unwrap_longitudes(x, crs)


def known_transform(maps: xr.Dataset, crs: pyproj.CRS) -> Affine | None:
    """The transform of the cells as they are ordered, or None if irregular or of unknown size."""
    y, x = centres(maps, crs)
    height, width = _cell_size(maps, y, x)
    return None if height is None or width is None else _transform(y, x, height, width)


def north_up(maps: xr.Dataset, crs: pyproj.CRS, purpose: str) -> tuple[xr.Dataset, Affine]:
    """The maps with y descending and x ascending, and their transform."""
    y_dim, x_dim = spatial_dims(maps)
    y, x = centres(maps, crs)
    rows, columns = _order(-y), _order(x)
    y, x = y[rows], x[columns]
    height, width = _cell_size(maps, y, x)
    for dim, values, size in ((y_dim, y, height), (x_dim, x, width)):
        if size is None and values.size > 1:
            gaps = np.abs(np.diff(values))
            raise InputError(
                f"{purpose} needs evenly spaced cells, but the gaps along {dim!r} run from "
                f"{gaps.min():g} to {gaps.max():g}. Predict on a regular grid, such as one "
                "from xcfstm.make_grid."
            )
    side = height or width
    if side is None:
        raise InputError(
            f"{purpose} needs the size of a cell, which a single cell does not show. Use a "
            "larger grid, or store the size with grid.rio.write_transform."
        )
    if height is None or width is None:
        warn("The grid is one cell wide and stores no cell size, so its cells are taken as square.")
    transform = _transform(y, x, -abs(height or side), abs(width or side))
    return maps.isel({y_dim: rows, x_dim: columns}), transform


def _labelled_dims(maps: xr.Dataset) -> tuple[str, str]:
    dims = spatial_dims(maps)
    for dim in dims:
        if dim not in maps.coords:
            raise InputError(
                f"The dimension {dim!r} has no coordinate, so its cells have no place. Set one "
                f"with assign_coords({dim}=...)."
            )
        if not maps.sizes[dim]:
            raise InputError(
                f"There are no cells along {dim!r}. If you sliced it, check that the slice runs "
                "in the direction of the coordinate."
            )
    return dims


def _cell_size(maps: xr.Dataset, y: Floats, x: Floats) -> tuple[float | None, float | None]:
    height, width = stored_cell_size(maps)
    return (_spacing(y) if y.size > 1 else height), (_spacing(x) if x.size > 1 else width)


def _spacing(values: Floats) -> float | None:
    if values.size < 2:
        return None
    line, step = np.linspace(values[0], values[-1], values.size, retstep=True)
    return float(step) if np.abs(values - line).max() < _SPACING_TOLERANCE * abs(step) else None


def _transform(y: Floats, x: Floats, height: float, width: float) -> Affine:
    return Affine(width, 0, float(x[0]) - width / 2, 0, height, float(y[0]) - height / 2)


def _order(values: Floats) -> slice | NDArray[np.intp]:
    """The indexer that sorts: a slice where possible, which keeps dask's chunks."""
    gaps = np.diff(values)
    if (gaps > 0).all():
        return slice(None)
    return slice(None, None, -1) if (gaps < 0).all() else np.argsort(values)
