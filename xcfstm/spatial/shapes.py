"""Lines and polygons: made valid, and in another CRS, where straight edges become curves."""

from __future__ import annotations

import numpy as np
import pyproj
import shapely

from xcfstm.spatial.crs import same_crs, transform
from xcfstm.spatial.globe import measure_unit

_AREA_TYPES = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_SEGMENTS_PER_DIAGONAL = 256
_SHORTEST_SEGMENT = 500.0  # Metres. One this long bends by about a centimetre.


def reproject_shapes(shapes: np.ndarray, source: pyproj.CRS, target: pyproj.CRS) -> np.ndarray:
    """Add vertices along the edges of shapes, and convert them to another CRS.

    Parameters
    ----------
    shapes : numpy.ndarray
        Shapely geometries of any type, shape (n,). Missing and empty ones stay so.

    Returns
    -------
    numpy.ndarray
        A new array, shape (n,). Vertices that `target` cannot reach are not finite.
    """
    shapes = np.array(shapes, dtype=object)
    if same_crs(source, target):
        return shapes

    def convert(xy: np.ndarray) -> np.ndarray:
        return np.column_stack(transform(xy[:, 0], xy[:, 1], source, target))

    return shapely.transform(_densify(shapes, source), convert)


def mend_areas(shapes: np.ndarray) -> np.ndarray:
    """Make shapes (n,) valid, and drop any points and lines that they hold beside their areas.

    Ground that two parts of a shape share counts once.
    """
    shapes = shapes.copy()
    is_mixed = ~np.isin(shapely.get_type_id(shapes), _AREA_TYPES)
    for position in np.flatnonzero(is_mixed | ~shapely.is_valid(shapes)):
        # The default method would make a hole of an overlap.
        parts = np.array([shapely.make_valid(shapes[position], method="structure")])
        while (shapely.get_type_id(parts) == shapely.GeometryType.GEOMETRYCOLLECTION).any():
            parts = shapely.get_parts(parts)
        areas = parts[shapely.get_dimensions(parts) == 2]
        shapes[position] = shapely.union_all(areas) if areas.size else shapely.Polygon()
    return shapes


def _densify(shapes: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    west, south, east, north = shapely.bounds(shapes).T
    diagonal = np.hypot(east - west, north - south)
    shortest = _SHORTEST_SEGMENT / measure_unit(crs)
    is_large = np.isfinite(diagonal) & (diagonal > shortest)
    segment = np.maximum(diagonal[is_large] / _SEGMENTS_PER_DIAGONAL, shortest)
    dense = shapes.copy()
    dense[is_large] = shapely.segmentize(shapes[is_large], segment)
    return dense
