"""The series of maps at points."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm._text import count
from xcfstm.analysis.inputs import make_lazy
from xcfstm.grids.grid import grid_crs, spatial_dims
from xcfstm.grids.lookup import OUTSIDE, CellLookup
from xcfstm.spatial.coordinates import describe_extent, frame_crs, point_coordinates
from xcfstm.spatial.crs import transform
from xcfstm.writers.metadata import as_dataset, map_names


def at(maps: xr.Dataset, points: gpd.GeoDataFrame | gpd.GeoSeries) -> xr.Dataset:
    """Return every map, lazily, in the cells that hold some points: (..., y, x) to (..., point)."""
    maps = as_dataset(maps)
    crs = grid_crs(maps)
    y_dim, x_dim = spatial_dims(maps)
    x, y = transform(*point_coordinates(points), frame_crs(points), crs)
    if not x.size:
        raise InputError("There are no points.", "Check the selection that made them.")
    lookup = CellLookup.from_grid(maps, crs)
    row, column = lookup.find(x, y, crs)
    is_inside = (row != OUTSIDE) & (column != OUTSIDE)
    if not is_inside.any():
        grid_extent = describe_extent(lookup.columns.edges[[0, -1]], lookup.rows.edges[[0, -1]])
        raise InputError(
            f"No point lies on the maps. In the maps' CRS the points cover {describe_extent(x, y)}"
            f", and the cells {grid_extent}.",
            "Check that the points have the CRS that their coordinates are really in.",
        )

    # A point outside reads the cell of one inside, so that it costs no block of its own.
    source = np.where(is_inside, np.arange(x.size), np.argmax(is_inside))
    cells = {y_dim: xr.Variable("point", row[source]), x_dim: xr.Variable("point", column[source])}
    series = make_lazy(maps).isel(cells).transpose(..., "point")
    if not is_inside.all():
        outside = points.index[~is_inside].tolist()
        warn(
            f"{len(outside):,} of {count(x.size, 'point')} have no geometry or lie outside the "
            f"grid (the first is {outside[0]!r}), so their series are NaN."
        )
        for name in [*map_names(maps), y_dim, x_dim]:
            series[name] = series.variables[name].where(xr.Variable("point", is_inside))
    index = points.index
    labels = np.arange(x.size) if isinstance(index, pd.MultiIndex) else index.rename("point")
    return series.assign_coords(point=labels)
