"""Refuse points and a grid that do not belong together, and say why they may not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyproj

from xcfstm._errors import InputError
from xcfstm._text import format_length
from xcfstm.grids.grid import Grid
from xcfstm.spatial.coordinates import describe_extent, thin_out
from xcfstm.spatial.crs import WGS84, crs_name, parse_crs, transform, unit_size
from xcfstm.spatial.globe import EARTH_RADIUS, is_off_globe, measure_unit
from xcfstm.spatial.longitudes import unwrap_longitudes, wrap_longitudes

# Gaps between the points and the grid, in multiples of the points' own span.
FAR = 2.0
FAR_FOR_A_SLICE = 10.0  # A fitted model may be mapped a tile at a time, far corners included.

_ALWAYS_FAR = 1e6  # Metres.
_NO_GAP = 1e-3  # Metres.
_POLE_MARGIN = 0.5  # Degrees, for the rows of a global grid that straddle a pole.
_LATTICE_SIDE = 17


@dataclass(frozen=True)
class _Extent:
    """A few locations that show the extent of many."""

    x: np.ndarray
    y: np.ndarray
    crs: pyproj.CRS

    def to_crs(self, crs: pyproj.CRS) -> _Extent:
        x, y = transform(self.x, self.y, self.crs, crs)
        known = np.isfinite(x) & np.isfinite(y)
        return _Extent(x[known], y[known], crs)

    def swap_axes(self) -> _Extent:
        return _Extent(self.y, self.x, self.crs)

    def to_metres(self) -> np.ndarray:
        """Return a row for each location: on the plane, or in three dimensions on the globe."""
        if not self.crs.is_geographic:
            return np.column_stack([self.x, self.y]) * unit_size(self.crs)
        lon, lat = np.radians(np.array([self.x, self.y]) * unit_size(self.crs))
        return EARTH_RADIUS * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )

    @property
    def span(self) -> float:
        """The diagonal in metres."""
        return float(np.linalg.norm(np.ptp(self.to_metres(), axis=0))) if self.x.size else 0.0

    @property
    def is_impossible(self) -> bool:
        # Only latitudes count, since a grid's longitudes may run on past 360°.
        if not self.crs.is_geographic:
            return False
        return bool(is_off_globe(0, self.y, self.crs, margin=_POLE_MARGIN).any())

    @property
    def could_be_degrees(self) -> bool:
        return self.crs.is_projected and not is_off_globe(self.x, self.y).any()

    def measure_gap(self, other: _Extent) -> float:
        """Return the metres from the nearest of these locations to the box around the others."""
        if self.is_impossible or other.is_impossible:
            return np.inf
        here = self.to_crs(other.crs)
        if here.x.size == 0:
            return np.inf
        west, east = other.x.min(), other.x.max()
        x = wrap_longitudes(here.x, (west + east) / 2, other.crs)
        nearest = _Extent(x.clip(west, east), here.y.clip(other.y.min(), other.y.max()), other.crs)
        gap = float(np.linalg.norm(here.to_metres() - nearest.to_metres(), axis=1).min())
        return gap if gap > _NO_GAP else 0.0

    def describe(self) -> str:
        return f"{describe_extent(self.x, self.y)} in {crs_name(self.crs)}"


def check_overlap(
    grid: Grid, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, *, limit: float = FAR
) -> str | None:
    """Stop if the points are nowhere near the grid. Return a warning's text if they are far.

    `x` and `y` have shape (n,) and are in `crs`. `limit` is the widest gap that is let through, in
    multiples of the points' span.
    """
    points = _Extent(*thin_out(x, y), crs)
    if points.x.size == 0:
        return None
    columns = unwrap_longitudes(grid.centres(grid.x), grid.crs)
    rows = grid.centres(grid.y)
    cells = _Extent(*fill_box(columns.min(), rows.min(), columns.max(), rows.max()), grid.crs)
    gap = points.measure_gap(cells)
    # Points at a single location, or within a single cell, have no span to judge by.
    span = max(points.span, _measure_cell(grid))
    hint = _suggest_degrees(points, cells)
    if hint is None and gap > span / 2:
        hint = _suggest_swap(points, cells)
    extents = f"The points cover {points.describe()}, and the grid {cells.describe()}."
    apart = f"{format_length(gap)} from" if np.isfinite(gap) else "nowhere near"
    if hint is not None or gap > min(limit * span, max(_ALWAYS_FAR, span)):
        hint = hint or (
            "Check that each has the CRS that its coordinates are really in (set_crs and "
            "rio.write_crs only label them), and that x is east and y is north."
        )
        fault = f"are {apart}" if gap > span else "do not match"
        raise InputError(f"The points {fault} the grid. {extents}", hint)
    if gap > FAR * span:
        return (
            f"The grid is {apart} the points, so its maps rest on the covariates alone. {extents}"
        )
    return None


def fill_box(west: float, south: float, east: float, north: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of a coarse lattice over a box, which shows its extent in any CRS."""
    x, y = np.meshgrid(
        np.linspace(west, east, _LATTICE_SIDE), np.linspace(south, north, _LATTICE_SIDE)
    )
    return x.ravel(), y.ravel()


def _measure_cell(grid: Grid) -> float:
    """Return the longer side of a typical cell, in metres."""
    sides = [
        float(np.median(np.abs(np.diff(centres))))
        for centres in (grid.centres(grid.y), grid.centres(grid.x))
        if centres.size > 1
    ]
    return max(sides, default=0.0) * measure_unit(grid.crs)


def _suggest_degrees(points: _Extent, cells: _Extent) -> str | None:
    """Return a hint if either is in degrees that are labelled as a projection.

    This is checked even where the two touch, as they do if the grid includes its CRS's origin.
    """
    if _is_mislabelled_degrees(points, cells):
        whose, crs = "points'", points.crs
        call = "points = points.set_crs('EPSG:4326', allow_override=True)"
    elif _is_mislabelled_degrees(cells, points):
        whose, crs, call = "grid's", cells.crs, "grid = grid.rio.write_crs('EPSG:4326')"
    else:
        return None
    unit = crs.axis_info[0].unit_name
    return f"The {whose} coordinates look like degrees labelled as {unit}. If so, use {call}."


def _is_mislabelled_degrees(extent: _Extent, other: _Extent) -> bool:
    """Tell whether an extent is a speck beside the other, but read as degrees would match it."""
    if not extent.could_be_degrees or other.crs.geodetic_crs is None:
        return False
    as_degrees = _Extent(extent.x, extent.y, parse_crs(WGS84))
    is_speck = 0 < 100 * extent.span < other.span
    has_like_size = as_degrees.span < 30 * other.span
    return is_speck and has_like_size and as_degrees.measure_gap(other) < other.span / 10


def _suggest_swap(points: _Extent, cells: _Extent) -> str | None:
    if points.swap_axes().measure_gap(cells) == 0 or points.measure_gap(cells.swap_axes()) == 0:
        return (
            "They would overlap with x and y swapped in one of them. x is the longitude or "
            "easting, and comes first: geopandas.points_from_xy(lon, lat)."
        )
    return None
