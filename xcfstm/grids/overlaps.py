"""How much of each cell lies in each polygon: as a share of the cell, and on the ground.

It is worked out for one tile of cells at a time, so that it never takes the memory of a whole grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import scipy.sparse
import shapely
from affine import Affine

from xcfstm._errors import InputError
from xcfstm.spatial.coordinates import describe_extent
from xcfstm.spatial.crs import transform
from xcfstm.spatial.longitudes import full_turn
from xcfstm.spatial.shapes import mend_areas

Tile = tuple[slice, slice]  # Rows and columns.

_AREA_SAMPLES = 512  # Along each axis. Cells nearer to each other than that share an area.
_WGS84 = pyproj.Geod(ellps="WGS84")


@dataclass(frozen=True)
class TileWeights:
    """The weights of a tile's cells in the polygons that meet it, as (polygon, cell) matrices."""

    polygons: np.ndarray  # Their positions among all polygons.
    share: scipy.sparse.csr_array  # Of the cell.
    area: scipy.sparse.csr_array  # In square metres.


@dataclass(frozen=True)
class Overlay:
    """Polygons on a north-up grid of `shape` cells."""

    pieces: np.ndarray  # A polygon that crosses the seam of a global grid has two.
    polygon_of_piece: np.ndarray
    affine: Affine
    shape: tuple[int, int]
    crs: pyproj.CRS

    @classmethod
    def place(
        cls, polygons: np.ndarray, affine: Affine, shape: tuple[int, int], crs: pyproj.CRS
    ) -> tuple[Overlay, Tile]:
        """Lay polygons on the smallest window of a grid that holds them, and return that too."""
        outline = outline_cells(affine, (slice(0, shape[0]), slice(0, shape[1])))
        # The polygons' longitudes may follow another convention than the grid's.
        shifts = (-full_turn(crs), 0, full_turn(crs)) if crs.is_geographic else (0,)
        pieces = np.concatenate([_move_east(polygons, shift) for shift in shifts])
        on_grid = np.flatnonzero(_mark_overlapping(pieces, outline))
        if not on_grid.size:
            polygon_extent = describe_extent(*shapely.get_coordinates(polygons).T)
            grid_extent = describe_extent(*shapely.get_coordinates(outline).T)
            raise InputError(
                f"No polygon overlaps the maps. In the maps' CRS the polygons cover "
                f"{polygon_extent}, and the maps {grid_extent}.",
                "Check that the polygons have the CRS that their coordinates are really in.",
            )
        west, south, east, north = shapely.total_bounds(pieces[on_grid])
        left, right = (np.array([west, east]) - affine.c) / affine.a
        top, bottom = (np.array([north, south]) - affine.f) / affine.e
        rows = slice(max(math.floor(top), 0), min(math.ceil(bottom), shape[0]))
        columns = slice(max(math.floor(left), 0), min(math.ceil(right), shape[1]))
        corner_x, corner_y = _to_coordinates(affine, rows.start, columns.start)
        overlay = cls(
            pieces=pieces[on_grid],
            polygon_of_piece=on_grid % len(polygons),
            affine=Affine(affine.a, 0, corner_x, 0, affine.e, corner_y),
            shape=(rows.stop - rows.start, columns.stop - columns.start),
            crs=crs,
        )
        return overlay, (rows, columns)

    def select(self, tile: Tile) -> Overlay | None:
        """Keep the polygons that meet a tile, or return None if none does."""
        meets = _mark_overlapping(self.pieces, outline_cells(self.affine, tile))
        if not meets.any():
            return None
        return replace(
            self, pieces=self.pieces[meets], polygon_of_piece=self.polygon_of_piece[meets]
        )

    def weigh(self, tile: Tile) -> TileWeights:
        """Find the weights of a tile's cells, in row-major order."""
        from exactextract import exact_extract
        from exactextract.raster import NumPyRasterSource

        rows, columns = tile
        blank = np.zeros((rows.stop - rows.start, columns.stop - columns.start), dtype=np.uint8)
        outline = outline_cells(self.affine, tile)
        # exactextract 0.3 crashes the process on a ring that touches the cells from outside.
        pieces = self.pieces.copy()
        is_cut = ~shapely.covers(outline, shapely.envelope(pieces))
        pieces[is_cut] = mend_areas(shapely.intersection(pieces[is_cut], outline))
        found = exact_extract(
            NumPyRasterSource(blank, *outline.bounds, srs_wkt=self.crs.to_wkt()),
            gpd.GeoDataFrame(geometry=pieces, crs=self.crs),
            ["cell_id", "coverage"],
            output="pandas",
        )
        cells = [np.asarray(ids, dtype=np.int32) for ids in found["cell_id"]]
        polygons, position = np.unique(self.polygon_of_piece, return_inverse=True)
        pairs = (np.repeat(position, [ids.size for ids in cells]), np.concatenate(cells))
        shares = np.concatenate(list(found["coverage"]), dtype=float)
        share = scipy.sparse.csr_array((shares, pairs), shape=(polygons.size, blank.size))
        area = share.copy()
        area.data *= self._measure_cells(tile).ravel()[share.indices]
        return TileWeights(polygons=polygons, share=share, area=area)

    def _measure_cells(self, tile: Tile) -> np.ndarray:
        """Measure a tile's cells in square metres, as (row, column)."""
        stride = math.ceil(max(self.shape) / _AREA_SAMPLES)
        rows, patch_of_row = _find_patch_middles(tile[0], stride, self.shape[0])
        columns, patch_of_column = _find_patch_middles(tile[1], stride, self.shape[1])
        column, row = np.meshgrid(columns, rows)
        if self.crs.geodetic_crs is None:
            metres = self.crs.axis_info[0].unit_conversion_factor
            areas = np.full(row.shape, abs(self.affine.determinant) * metres**2)
        else:
            # On the ellipsoid: in degrees or in Web Mercator, equal cells are far from equal.
            with np.errstate(invalid="ignore"):
                across = self._locate(row, column + 0.5) - self._locate(row, column - 0.5)
                along = self._locate(row + 0.5, column) - self._locate(row - 0.5, column)
                areas = np.linalg.norm(np.cross(across, along), axis=-1)
        areas = np.nan_to_num(areas)  # A cell that is off the globe has no area.
        return areas[np.ix_(patch_of_row, patch_of_column)]

    def _locate(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return the geocentric coordinates, on a last axis, of fractional rows and columns."""
        x, y = _to_coordinates(self.affine, row, column)
        if self.crs.is_geographic:
            y = y.clip(-full_turn(self.crs) / 4, full_turn(self.crs) / 4)
        lon, lat = np.radians(transform(x, y, self.crs, "EPSG:4326"))
        radius = _WGS84.a / np.sqrt(1 - _WGS84.es * np.sin(lat) ** 2)
        from_axis = radius * np.cos(lat)
        height = radius * (1 - _WGS84.es) * np.sin(lat)
        return np.stack([from_axis * np.cos(lon), from_axis * np.sin(lon), height], axis=-1)


def outline_cells(affine: Affine, tile: Tile) -> shapely.Polygon:
    """Return the rectangle that some rows and columns of a north-up grid cover."""
    rows, columns = tile
    west, north = _to_coordinates(affine, rows.start, columns.start)
    east, south = _to_coordinates(affine, rows.stop, columns.stop)
    return shapely.box(west, south, east, north)


def _to_coordinates(affine: Affine, row: Any, column: Any) -> tuple[Any, Any]:
    """Apply a north-up transform. The operator for that differs between versions of affine."""
    return affine.c + affine.a * column, affine.f + affine.e * row


def _move_east(shapes: np.ndarray, shift: float) -> np.ndarray:
    return shapely.transform(shapes, lambda xy: xy + np.array([shift, 0])) if shift else shapes


def _mark_overlapping(shapes: np.ndarray, rectangle: shapely.Polygon) -> np.ndarray:
    """Mark the shapes that share some area with a rectangle, and not just an edge."""
    west, south, east, north = rectangle.bounds
    margin = 1e-9 * min(east - west, north - south)
    inner = shapely.box(west + margin, south + margin, east - margin, north - margin)
    return shapely.intersects(shapes, inner)


def _find_patch_middles(cells: slice, stride: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut an axis into patches of `stride` cells. Return their middles, and each cell's patch."""
    patches, patch_of_cell = np.unique(
        np.arange(cells.start, cells.stop) // stride, return_inverse=True
    )
    starts = patches * stride
    return (starts + np.minimum(starts + stride, size)) / 2, patch_of_cell
