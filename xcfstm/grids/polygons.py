"""The user's polygons: checked, mended, and brought into the CRS of the maps."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.spatial.longitudes import unwrap_line
from xcfstm.spatial.shapes import mend_areas, reproject_shapes


def read_polygons(polygons: Any, crs: pyproj.CRS, by: Any) -> tuple[np.ndarray, pd.Index]:
    """Return valid polygons in `crs`, and their labels: one for each row, or each value of `by`.

    A row without a geometry gets an empty polygon.
    """
    shapes = place_shapes(read_shapes(polygons), polygons.crs, crs)
    if by is not None:
        return _merge(shapes, _read_groups(polygons, by))
    if not polygons.index.is_unique:
        warn(
            spell(
                "The polygons' index repeats labels, so the table cannot be joined back to them. "
                "Pass polygons.reset_index(), or merge them with {by}."
            )
        )
    return shapes, polygons.index


def read_shapes(polygons: Any) -> np.ndarray:
    """Return each row's polygon in its own CRS, or an empty one. Refuse anything else."""
    if not isinstance(polygons, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"The polygons must be a GeoDataFrame or a GeoSeries, not {type(polygons).__name__}.",
            "Read them with geopandas.read_file, or use geopandas.GeoSeries([shape], crs=...).",
        )
    if polygons.crs is None:
        raise InputError(
            "The polygons have no CRS.", "Pass polygons.set_crs('EPSG:...') in their place."
        )
    if not len(polygons):
        raise InputError("There are no polygons.", "Check the selection that made them.")
    shapes = shapely.force_2d(np.array(polygons.geometry.array, dtype=object))
    shapes[shapely.is_missing(shapes) | shapely.is_empty(shapes)] = shapely.Polygon()
    if n_flat := np.count_nonzero(shapely.get_dimensions(shapes) < 2):
        raise InputError(
            f"A mean needs areas, but {n_flat:,} of {count(len(shapes), 'geometry row')} are "
            "points or lines.",
            "Buffer them, or use maps.cfstm.at(points) for values at points.",
        )
    return shapes


def _read_groups(polygons: gpd.GeoDataFrame | gpd.GeoSeries, by: Any) -> pd.DataFrame:
    """Read the columns or index levels that `by` names, with the rows numbered from 0."""
    columns = {name: polygons.index.get_level_values(name) for name in polygons.index.names if name}
    if isinstance(polygons, gpd.GeoDataFrame):
        columns |= dict(polygons.drop(columns=polygons.geometry.name).items())
    names = by if isinstance(by, list) else [by]
    if not names or not all(isinstance(name, Hashable) and name in columns for name in names):
        raise InputError(
            spell("{by} names no column of the polygons.", by=by),
            f"Choose from {format_list(columns, 12)}." if columns else "They have only a geometry.",
        )
    return pd.DataFrame({name: columns[name].array for name in names})


def _merge(shapes: np.ndarray, groups: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    """Merge the shapes of each group, so that ground that two of them share counts once."""
    names = list(groups.columns)
    n_missing = int(groups.isna().any(axis=1).sum())
    if n_missing:
        problem = (
            f"{format_list(names)} is missing in {n_missing:,} of {count(len(groups), 'polygon')}"
        )
        if n_missing == len(groups):
            raise InputError(f"{problem}.", "Choose another column.")
        warn(f"{problem}, so they are left out. Fill it in to keep them.")
    grouped = groups.groupby(names, observed=True)
    labels = grouped.size().index
    number = grouped.ngroup().to_numpy()
    merged = [shapely.union_all(shapes[number == group]) for group in range(len(labels))]
    return mend_areas(np.array(merged, dtype=object)), labels


def place_shapes(shapes: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    """Return valid polygons in another CRS. Those that it cannot reach are empty."""

    def unwrap(lon_lat: np.ndarray) -> np.ndarray:
        return np.column_stack([unwrap_line(lon_lat[:, 0], target), lon_lat[:, 1]])

    shapes = reproject_shapes(shapes, source, target)
    shapes[~np.isfinite(shapely.length(shapes))] = shapely.Polygon()  # Beyond the projection.
    if target.is_geographic and not source.is_geographic:
        # A polygon across 180° would otherwise go the long way round the globe.
        shapes[:] = [shapely.transform(shape, unwrap) for shape in shapes]
    return mend_areas(shapes)
