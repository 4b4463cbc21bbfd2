"""The ground that a set of points can be said to cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.spatial import KDTree

_PIXELS = 600  # Along the longer side of the raster that the outline is drawn on.


@dataclass(frozen=True)
class Footprint:
    """The points with the gaps between them closed, plus a margin.

    The outline is what a disc leaves as it rolls around the points. Disc and margin grow with
    their spacing, so dense sales give a tight outline and a few stations one broad region.
    """

    depth: np.ndarray  # Distance inside the outline, negative outside; rows are y, ascending.
    y: np.ndarray
    x: np.ndarray
    corners: np.ndarray  # South-west and north-east, as (x, y).

    @classmethod
    def around(cls, points: np.ndarray, resolution: float, squeeze: float = 1.0) -> Footprint:
        """`squeeze` is the length on the ground of a unit of x, in units of y."""
        stretch = np.array([squeeze, 1.0])
        places = _distinct(points * stretch)
        span, spacing = _span_and_spacing(places)
        margin = max(0.6 * spacing, 0.015 * span, resolution)
        radius = max(2.5 * spacing, 0.06 * span, 2 * margin)

        low, high = places.min(axis=0), places.max(axis=0)
        pixel = ((high - low).max() + 2 * radius) / _PIXELS
        origin = low - radius - 3 * pixel
        n_columns, n_rows = np.ceil((high - low + 2 * radius) / pixel).astype(int) + 7
        empty = np.ones((n_rows, n_columns), bool)
        column, row = np.rint((places - origin) / pixel).astype(int).T
        empty[row, column] = False
        reached = distance_transform_edt(empty) * pixel <= radius
        depth = distance_transform_edt(reached) * pixel - (radius - margin)
        return cls(
            gaussian_filter(depth, 1.5),  # Takes out the stairs of the pixels.
            origin[1] + pixel * np.arange(n_rows),
            (origin[0] + pixel * np.arange(n_columns)) / squeeze,
            np.array([low - margin, high + margin]) / stretch,
        )

    def covers(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which cells of a grid are inside the outline."""
        along_x = np.array([np.interp(x, self.x, row) for row in self.depth], np.float32)
        position = np.interp(y, self.y, np.arange(self.y.size))
        below = np.minimum(position.astype(int), self.y.size - 2)
        inside = np.empty((y.size, x.size), bool)
        for row, (first, share) in enumerate(zip(below, position - below, strict=True)):
            inside[row] = (1 - share) * along_x[first] + share * along_x[first + 1] > 0
        return inside


def _distinct(places: np.ndarray) -> np.ndarray:
    """The places, thinned so that repeats and near repeats do not count as close neighbours."""
    low, side = places.min(axis=0), np.ptp(places, axis=0).max() / 1000
    if side == 0:
        return places[:1]
    column, row = np.rint((places - low) / side).astype(np.int64).T
    return low + side * np.column_stack(np.divmod(pd.unique(column * 1001 + row), 1001))


def _span_and_spacing(places: np.ndarray) -> tuple[float, float]:
    """The diagonal, and the distance between neighbours where places are sparse.

    Both are quantiles, so that a stray point far away widens nothing.
    """
    if len(places) < 2:
        return 0.0, 0.0
    low, high = np.quantile(places, [0.02, 0.98], axis=0, method="nearest")
    # The second neighbour, because stations often come in pairs.
    distance, _ = KDTree(places).query(places, k=[min(3, len(places))])
    return float(np.hypot(*(high - low))), float(np.quantile(distance, 0.8))
