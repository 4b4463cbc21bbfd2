"""The ground that a set of points can be said to cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.spatial import KDTree

# The margin around the points, and the radius of the disc that closes the gaps between them. Each
# is the larger of a multiple of the points' spacing and a share of their span.
_MARGIN_SPACINGS = 0.6
_MARGIN_SHARE = 0.015
_RADIUS_SPACINGS = 2.5
_RADIUS_SHARE = 0.06

_PIXELS = 600  # Along the longer side of the raster that the outline is drawn on.
_BORDER_PIXELS = 3
_SMOOTHING_PIXELS = 1.5  # Enough to take out the stairs of the pixels.
_THINNING_CELLS = 1000  # Along the longer side. Points in one such cell count once.


@dataclass(frozen=True)
class Footprint:
    """The points with the gaps between them closed, plus a margin.

    The outline is what a disc leaves as it rolls around the points: a morphological closing. Disc
    and margin grow with their spacing, so dense sales give a tight outline and a few stations one
    broad region.
    """

    depth: np.ndarray  # Distance inside the outline, negative outside; rows are y, ascending.
    y: np.ndarray
    x: np.ndarray
    corners: np.ndarray  # South-west and north-east, as (x, y).

    @classmethod
    def from_points(cls, points: np.ndarray, resolution: float, aspect: float = 1.0) -> Footprint:
        """Outline (n, 2) points. `aspect` is the ground length of a unit of x, in units of y."""
        to_ground = np.array([aspect, 1.0])
        locations = _thin_locations(points * to_ground)
        span, spacing = _measure_span_and_spacing(locations)
        margin = max(_MARGIN_SPACINGS * spacing, _MARGIN_SHARE * span, resolution)
        radius = max(_RADIUS_SPACINGS * spacing, _RADIUS_SHARE * span, 2 * margin)

        low, high = locations.min(axis=0), locations.max(axis=0)
        pixel = ((high - low).max() + 2 * radius) / _PIXELS
        origin = low - radius - _BORDER_PIXELS * pixel
        inner_size = np.ceil((high - low + 2 * radius) / pixel).astype(int) + 1
        n_columns, n_rows = inner_size + 2 * _BORDER_PIXELS
        empty = np.ones((n_rows, n_columns), bool)
        column, row = np.rint((locations - origin) / pixel).astype(int).T
        empty[row, column] = False
        dilated = distance_transform_edt(empty) * pixel <= radius
        depth = distance_transform_edt(dilated) * pixel - (radius - margin)
        return cls(
            depth=gaussian_filter(depth, _SMOOTHING_PIXELS),
            y=origin[1] + pixel * np.arange(n_rows),
            x=(origin[0] + pixel * np.arange(n_columns)) / aspect,
            corners=np.array([low - margin, high + margin]) / to_ground,
        )

    def covers(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Tell which cells of a grid are inside the outline, by bilinear interpolation."""
        along_x = np.array([np.interp(x, self.x, row) for row in self.depth], np.float32)
        position = np.interp(y, self.y, np.arange(self.y.size))
        below = np.minimum(position.astype(int), self.y.size - 2)
        inside = np.empty((y.size, x.size), bool)
        for row, (first, share) in enumerate(zip(below, position - below, strict=True)):
            inside[row] = (1 - share) * along_x[first] + share * along_x[first + 1] > 0
        return inside


def _thin_locations(points: np.ndarray) -> np.ndarray:
    """Thin the points, so that repeats and near repeats do not count as close neighbours."""
    low = points.min(axis=0)
    side = np.ptp(points, axis=0).max() / _THINNING_CELLS
    if side == 0:
        return points[:1]
    column, row = np.rint((points - low) / side).astype(np.int64).T
    n_rows = _THINNING_CELLS + 1
    occupied = pd.unique(column * n_rows + row)
    return low + side * np.column_stack(np.divmod(occupied, n_rows))


def _measure_span_and_spacing(locations: np.ndarray) -> tuple[float, float]:
    """Return the diagonal, and the distance between neighbours where locations are sparse.

    Both are quantiles, so that a stray point far away widens nothing.
    """
    if len(locations) < 2:
        return 0.0, 0.0
    low, high = np.quantile(locations, [0.02, 0.98], axis=0, method="nearest")
    # Itself and two more: the second neighbour counts, because stations often come in pairs.
    distance, _ = KDTree(locations).query(locations, k=[min(3, len(locations))])
    return float(np.hypot(*(high - low))), float(np.quantile(distance, 0.8))
