"""Lines and polygons in another CRS, where their straight edges become curves."""

from __future__ import annotations

import numpy as np
import pyproj
import shapely

from xcfstm.spatial.crs import same_crs, transform
from xcfstm.spatial.globe import measure_unit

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


def _densify(shapes: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    west, south, east, north = shapely.bounds(shapes).T
    diagonal = np.hypot(east - west, north - south)
    shortest = _SHORTEST_SEGMENT / measure_unit(crs)
    is_large = np.isfinite(diagonal) & (diagonal > shortest)
    segment = np.maximum(diagonal[is_large] / _SEGMENTS_PER_DIAGONAL, shortest)
    dense = shapes.copy()
    dense[is_large] = shapely.segmentize(shapes[is_large], segment)
    return dense
