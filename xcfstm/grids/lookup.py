"""Find the cell of a grid that holds a point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from xcfstm.grids.geometry import cell_centres
from xcfstm.grids.grid import stored_cell_size
from xcfstm.spatial.crs import transform
from xcfstm.spatial.longitudes import wrap_longitudes

OUTSIDE = -1

_EDGE_TOLERANCE = 1e-6  # Of a cell. Rounding must not put a point on the grid's border outside it.


@dataclass(frozen=True)
class CellAxis:
    """The rows or the columns of a grid.

    A point on an edge belongs to the cell with the larger coordinate. The edges are kept in
    ascending order, so that flipping the grid moves no point to another cell.
    """

    edges: np.ndarray  # (cells + 1,), ascending.
    order: np.ndarray  # (cells,): the position in the grid of the cell after each edge.

    @classmethod
    def from_centres(cls, centres: np.ndarray, lone_width: float) -> CellAxis:
        """Put the edges midway between centres. A single cell is `lone_width` wide."""
        order = np.argsort(centres, kind="stable")
        centres = centres[order]
        gaps = np.diff(centres) if centres.size > 1 else np.array([lone_width])
        first = centres[0] - gaps[0] / 2
        last = centres[-1] + gaps[-1] / 2
        return cls(np.concatenate([[first], (centres[:-1] + centres[1:]) / 2, [last]]), order)

    @property
    def middle(self) -> float:
        return float(self.edges[0] + self.edges[-1]) / 2

    def find(self, values: np.ndarray) -> np.ndarray:
        """Return the position in the grid of the cell that holds each value, or `OUTSIDE`."""
        tolerance = _EDGE_TOLERANCE * (self.edges[1] - self.edges[0])
        inside = (values >= self.edges[0] - tolerance) & (values <= self.edges[-1] + tolerance)
        position = self.order[np.searchsorted(self.edges[1:-1], values, side="right")]
        return np.where(inside, position, OUTSIDE)


@dataclass(frozen=True)
class CellLookup:
    """The rows and columns of a grid, in its CRS."""

    rows: CellAxis
    columns: CellAxis
    crs: pyproj.CRS

    @classmethod
    def from_grid(cls, grid: xr.Dataset, crs: pyproj.CRS) -> CellLookup:
        """Read a grid's cells. A single row or column without a stored size has square cells."""
        y, x = cell_centres(grid, crs)
        height, width = stored_cell_size(grid)
        gaps = [np.abs(np.diff(centres)).min() for centres in (y, x) if centres.size > 1]
        side = min(gaps, default=0.0)
        rows = CellAxis.from_centres(y, lone_width=abs(height or side))
        columns = CellAxis.from_centres(x, lone_width=abs(width or side))
        return cls(rows, columns, crs)

    def find(self, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of points in any CRS, each in the shape of `x`.

        A point is off the grid if either is `OUTSIDE`, as both are for missing coordinates.
        """
        x, y = transform(x, y, crs, self.crs)
        x = wrap_longitudes(x, self.columns.middle, self.crs)
        return self.rows.find(y), self.columns.find(x)
