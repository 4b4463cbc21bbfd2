"""Refuse points and a grid that do not belong together, and say why they may not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyproj

from xcfstm._errors import InputError
from xcfstm.inputs.crs import crs_name, transform, unit_size
from xcfstm.inputs.grid import Grid
from xcfstm.inputs.places import describe_extent, describe_length

# Gaps between the points and the grid, in multiples of the points' own span.
FAR = 2.0
FAR_FOR_A_SLICE = 10.0  # A fitted model may be mapped a tile at a time, far corners included.

_MOST_PLACES = 2000
_ALWAYS_FAR = 1e6  # Metres.
_EARTH_RADIUS = 6.371e6
_WGS84 = pyproj.CRS.from_epsg(4326)


@dataclass(frozen=True)
class _Cloud:
    """A few places that stand for many."""

    x: np.ndarray
    y: np.ndarray
    crs: pyproj.CRS

    def to(self, crs: pyproj.CRS) -> _Cloud:
        x, y = transform(self.x, self.y, self.crs, crs)
        known = np.isfinite(x) & np.isfinite(y)
        return _Cloud(x[known], y[known], crs)

    def in_metres(self) -> np.ndarray:
        if not self.crs.is_geographic:
            return np.column_stack([self.x, self.y]) * unit_size(self.crs)
        lon, lat = np.radians(np.array([self.x, self.y]) * unit_size(self.crs))
        return _EARTH_RADIUS * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )

    def span(self) -> float:
        return float(np.linalg.norm(np.ptp(self.in_metres(), axis=0))) if self.x.size else 0.0

    def is_off_globe(self) -> bool:
        # Half a degree spare, for the rows of a global grid that straddle a pole.
        return self.crs.is_geographic and np.abs(self.y).max() * unit_size(self.crs) > 90.5

    def could_be_degrees(self) -> bool:
        fits = np.abs(self.x).max() <= 360 and np.abs(self.y).max() <= 90
        return bool(fits and self.crs.is_projected)

    def gap_to_box_of(self, other: _Cloud) -> float:
        """Metres from the nearest of these places to the box around the others."""
        if self.is_off_globe() or other.is_off_globe():
            return np.inf
        here = self.to(other.crs)
        if here.x.size == 0:
            return np.inf
        x = here.x
        if other.crs.is_geographic:
            x = wrap_longitudes(x, (other.x.min() + other.x.max()) / 2, other.crs)
        nearest = _Cloud(
            x.clip(other.x.min(), other.x.max()),
            here.y.clip(other.y.min(), other.y.max()),
            other.crs,
        )
        gap = float(np.linalg.norm(here.in_metres() - nearest.in_metres(), axis=1).min())
        return gap if gap > 1e-3 else 0.0

    def describe(self) -> str:
        return f"{describe_extent(self.x, self.y)} in {crs_name(self.crs)}"


def check_extents(
    grid: Grid, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, *, limit: float = FAR
) -> str | None:
    """Stop if the points are nowhere near the grid. Returns a warning's text if they are far."""
    points = _Cloud(*thin_out(x, y), crs)
    if points.x.size == 0:
        return None
    columns = unwrap_longitudes(grid.centres(grid.x), grid.crs)
    rows = grid.centres(grid.y)
    cells = _Cloud(*box_lattice(columns.min(), rows.min(), columns.max(), rows.max()), grid.crs)
    gap = points.gap_to_box_of(cells)
    # Points at a single place, or within a single cell, have no span to judge by.
    span = max(points.span(), _cell_size(grid))
    cause = _degrees_as_metres(points, cells)
    if cause is None and gap > span / 2:
        cause = _swapped_axes(points, cells)
    extents = f"The points cover {points.describe()}, and the grid {cells.describe()}."
    apart = f"{describe_length(gap)} from" if np.isfinite(gap) else "nowhere near"
    if cause is not None or gap > min(limit * span, max(_ALWAYS_FAR, span)):
        cause = cause or (
            "Check that each has the CRS that its coordinates are really in (set_crs and "
            "rio.write_crs only label them), and that x is east and y is north."
        )
        fault = f"are {apart}" if gap > span else "do not match"
        raise InputError(f"The points {fault} the grid. {extents} {cause}")
    if gap > FAR * span:
        return (
            f"The grid is {apart} the points, so its maps rest on the covariates alone. {extents}"
        )
    return None


def box_lattice(
    west: float, south: float, east: float, north: float
) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.meshgrid(np.linspace(west, east, 17), np.linspace(south, north, 17))
    return x.ravel(), y.ravel()


def wrap_longitudes(lon: np.ndarray, middle: float, crs: pyproj.CRS) -> np.ndarray:
    """The same meridians, within half a turn of `middle`. Those already there stay exact."""
    turn = 360 / unit_size(crs)
    return lon - turn * np.floor((lon - middle) / turn + 0.5)


def unwrap_longitudes(centres: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """The x of a grid's columns, without the jump where they cross 180° or 0°."""
    if not crs.is_geographic or centres.size < 3:
        return centres
    turn = 360 / unit_size(crs)
    ordered = np.sort(centres)
    gaps = np.diff(ordered)
    outside = turn - (ordered[-1] - ordered[0])
    if outside <= 0 or gaps.max() < 1.5 * outside:
        return centres
    return np.where(centres <= ordered[gaps.argmax()], centres + turn, centres)


def thin_out(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Enough of the places that have coordinates to show their extent."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if x.size <= _MOST_PLACES:
        return x, y
    spread = np.linspace(0, x.size - 1, _MOST_PLACES).astype(int)
    kept = np.append(spread, [x.argmin(), x.argmax(), y.argmin(), y.argmax()])
    return x[kept], y[kept]


def _cell_size(grid: Grid) -> float:
    size = max(
        float(np.median(np.abs(np.diff(centres)))) if centres.size > 1 else 0.0
        for centres in (grid.centres(grid.y), grid.centres(grid.x))
    )
    size *= unit_size(grid.crs)
    return float(np.radians(size)) * _EARTH_RADIUS if grid.crs.is_geographic else size


def _degrees_as_metres(points: _Cloud, cells: _Cloud) -> str | None:
    """Checked even where the two touch, as they do if the grid includes its CRS's origin."""
    cures = (
        (points, cells, "points'", "points.set_crs('EPSG:4326', allow_override=True)"),
        (cells, points, "grid's", "grid.rio.write_crs('EPSG:4326')"),
    )
    for suspect, other, whose, cure in cures:
        if not suspect.could_be_degrees() or other.crs.geodetic_crs is None:
            continue
        relabelled = _Cloud(suspect.x, suspect.y, _WGS84)
        alike = 100 * suspect.span() < other.span() and relabelled.span() < 30 * other.span()
        if alike and suspect.span() > 0 and relabelled.gap_to_box_of(other) < other.span() / 10:
            return (
                f"The {whose} coordinates look like degrees labelled as "
                f"{suspect.crs.axis_info[0].unit_name}. If so, use {cure}."
            )
    return None


def _swapped_axes(points: _Cloud, cells: _Cloud) -> str | None:
    swapped_points = _Cloud(points.y, points.x, points.crs)
    swapped_cells = _Cloud(cells.y, cells.x, cells.crs)
    if swapped_points.gap_to_box_of(cells) == 0 or points.gap_to_box_of(swapped_cells) == 0:
        return (
            "They would overlap with x and y swapped in one of them. x is the longitude or "
            "easting, and comes first: geopandas.points_from_xy(lon, lat)."
        )
    return None
