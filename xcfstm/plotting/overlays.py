"""The boundaries and points that are drawn over maps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import geopandas as gpd
import numpy as np
import shapely

from xcfstm._errors import InputError, warn
from xcfstm._text import count
from xcfstm.analysis.lags import find_rows_by_step
from xcfstm.plotting.stack import CellEdges, Floats, MapStack
from xcfstm.plotting.steps import Positions
from xcfstm.spatial.longitudes import unwrap_line
from xcfstm.spatial.shapes import reproject_shapes
from xcfstm.timeaxis.columns import find_times, has_default_times

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Shapes: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries

_NOWHERE = -1
_MOST_OUTLINED_POINTS = 500
_MOST_VECTOR_POINTS = 2000  # More would make a PDF or an SVG slow to open.


@dataclass(frozen=True)
class Overlays:
    """Lines and points in the grid's coordinates."""

    lines: list[Floats]  # Each of shape (vertices, 2).
    locations: Floats  # The distinct points, of shape (n, 2).
    locations_of_step: list[Positions]

    @classmethod
    def place(cls, stack: MapStack, boundary: Shapes | None, points: Shapes | None) -> Overlays:
        """Bring the user's shapes, in any CRS, onto the grid, and share the points among steps."""
        lines = [] if boundary is None else _place_lines(boundary, stack.edges)
        if points is None:
            return cls(lines, np.empty((0, 2)), [np.empty(0, np.intp)] * stack.n_steps)
        locations, location_of_row = _place_points(points, stack.edges)
        rows_of_step = _find_rows_of_steps(points, stack)
        if rows_of_step is None:
            return cls(lines, locations, [np.arange(len(locations))] * stack.n_steps)
        by_step = [np.setdiff1d(location_of_row[rows], [_NOWHERE]) for rows in rows_of_step]
        return cls(lines, locations, by_step)

    def draw(self, ax: Axes, step: int) -> list[Artist]:
        """Draw the lines and one step's points, and return their artists."""
        from matplotlib.collections import LineCollection
        from matplotlib.patheffects import withStroke

        artists: list[Artist] = []
        if self.lines:
            lines = LineCollection(self.lines, colors="0.1", linewidths=0.6, zorder=3)
            # A pale edge keeps the line visible over dark cells.
            lines.set_path_effects([withStroke(linewidth=1.5, foreground="white", alpha=0.6)])
            artists.append(ax.add_collection(lines, autolim=False))
        x, y = self.locations[self.locations_of_step[step]].T
        if x.size:
            # The more points, the finer: the map must still show through. All steps look alike.
            n_points = max(map(len, self.locations_of_step))
            is_outlined = n_points <= _MOST_OUTLINED_POINTS
            points = ax.scatter(
                x,
                y,
                s=np.clip(3000 / n_points, 0.6, 14),
                c="black",
                alpha=float(np.clip(5000 / n_points, 0.5, 1)),
                edgecolors="white" if is_outlined else "none",
                linewidths=0.4 if is_outlined else 0,
                rasterized=n_points > _MOST_VECTOR_POINTS,
                zorder=4,
            )
            artists.append(points)
        return artists


def _place_lines(boundary: Shapes, edges: CellEdges) -> list[Floats]:
    parts = shapely.get_parts(_reproject(boundary, edges, "boundary"))
    parts = parts[~shapely.is_empty(parts)]
    is_area = shapely.get_dimensions(parts) == 2
    outlines = [*shapely.get_rings(parts[is_area]), *parts[~is_area]]
    lines = [_wrap_line(shapely.get_coordinates(outline), edges) for outline in outlines]
    if lines:
        _warn_if_off_map(np.concatenate(lines), edges, "boundary")
    return lines


def _place_points(points: Shapes, edges: CellEdges) -> tuple[Floats, Positions]:
    """Return the distinct locations, and the position of each row's among them or `_NOWHERE`."""
    centroids = shapely.centroid(_reproject(points, edges, "points"))
    xy, row = shapely.get_coordinates(centroids, return_index=True)
    is_finite = np.isfinite(xy).all(axis=1)
    locations, positions = np.unique(xy[is_finite], axis=0, return_inverse=True)
    locations[:, 0] = edges.wrap(locations[:, 0])
    _warn_if_off_map(locations, edges, "points")
    location_of_row = np.full(len(points), _NOWHERE)
    location_of_row[row[is_finite]] = positions.ravel()
    return locations, location_of_row


def _find_rows_of_steps(points: Shapes, stack: MapStack) -> list[Positions] | None:
    """List the rows that belong to each step, or return None if all belong to every step."""
    if not stack.has_time or not isinstance(points, gpd.GeoDataFrame) or points.empty:
        return None
    name = stack.time_column if stack.time_column in [*points, *points.index.names] else None
    if name is None and not has_default_times(points):
        return None
    hint = "Pass points=points.geometry to draw them all on every map."
    try:
        _, times = find_times(points, name)
        dated = np.flatnonzero(times.notna())
        rows_of_step = find_rows_by_step(stack.array["time"], times[dated])
    except InputError:
        warn(
            "The points' times cannot be matched to the maps' steps, so every map shows all the "
            "points. Give them times like the maps' own, or pass points=points.geometry."
        )
        return None
    if dated.size < len(points):
        n_undated = len(points) - dated.size
        warn(f"{n_undated:,} of {count(len(points), 'point')} have no time to be drawn at. {hint}")
    elif not any(map(len, rows_of_step)):
        warn(f"No point has a time in the steps that are drawn, so none shows. {hint}")
    return [dated[rows] for rows in rows_of_step]


def _reproject(shapes: Shapes, edges: CellEdges, argument: str) -> np.ndarray:
    if not isinstance(shapes, Shapes):
        raise InputError(
            f"{argument} must be a GeoDataFrame or a GeoSeries, not {type(shapes).__name__}."
        )
    if shapes.crs is None:
        raise InputError(
            f"{argument} has no CRS.", f"Pass {argument}.set_crs('EPSG:...') in its place."
        )
    if edges.crs is None:
        raise InputError(
            f"The maps have no CRS, so {argument} cannot be placed on them.",
            "Set it with maps = maps.rio.write_crs('EPSG:...').",
        )
    return reproject_shapes(shapes.geometry.to_numpy(), shapes.crs, edges.crs)


def _wrap_line(xy: Floats, edges: CellEdges) -> Floats:
    """Move a line whole to the grid's longitudes, so that it does not jump across the map."""
    xy = xy[np.isfinite(xy).all(axis=1)]
    if edges.is_geographic and len(xy):
        lon = unwrap_line(xy[:, 0], edges.crs)
        xy[:, 0] = lon + (edges.wrap(lon.mean()) - lon.mean())
    return xy


def _warn_if_off_map(xy: Floats, edges: CellEdges, argument: str) -> None:
    low = np.array([edges.x[0], edges.y[0]])
    high = np.array([edges.x[-1], edges.y[-1]])
    if len(xy) and ((xy.max(axis=0) < low) | (xy.min(axis=0) > high)).any():
        warn(f"Nothing of {argument} lies on the map, so it does not show. Check its CRS.")
