"""Drawing on matplotlib axes: layout, map panels, overlays and colour bars."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import geopandas as gpd
import numpy as np
import shapely

from xcfstm._errors import InputError, count, warn
from xcfstm.outputs.plot_colors import Colors, number_text
from xcfstm.outputs.plot_layer import Cells, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Shapes: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries

# Text properties under which "$", "_" and "\" are only characters.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_MOST_INCHES = (11.0, 13.0)


@dataclass(frozen=True)
class Overlays:
    """Lines and points to draw over every panel, in the grid's coordinates."""

    lines: list[Floats]
    points: Floats

    @classmethod
    def place(cls, cells: Cells, boundary: Shapes | None, points: Shapes | None) -> Overlays:
        lines: list[Floats] = []
        dots = np.empty((0, 2))
        if boundary is not None:
            parts = shapely.get_parts(_on_grid(boundary, cells, "boundary"))
            is_area = shapely.get_dimensions(parts) == 2
            for line in (*shapely.get_rings(parts[is_area]), *parts[~is_area]):
                lines.append(_wrap_line(shapely.get_coordinates(line), cells))
            _warn_if_apart(np.concatenate([dots, *lines]), cells, "boundary")
        if points is not None:
            dots = shapely.get_coordinates(shapely.centroid(_on_grid(points, cells, "points")))
            dots = np.unique(dots[np.isfinite(dots).all(axis=1)], axis=0)
            dots[:, 0] = cells.wrap(dots[:, 0])
            _warn_if_apart(dots, cells, "points")
        return cls(lines, dots)

    def draw(self, ax: Axes) -> None:
        from matplotlib.collections import LineCollection
        from matplotlib.patheffects import withStroke

        if self.lines:
            lines = LineCollection(self.lines, colors="0.1", linewidths=0.6, zorder=3)
            # A pale edge keeps the line visible over dark cells.
            lines.set_path_effects([withStroke(linewidth=1.5, foreground="white", alpha=0.6)])
            ax.add_collection(lines, autolim=False)
        if n_points := len(self.points):
            # The more points, the finer: the map must still show through them.
            ax.scatter(
                self.points[:, 0],
                self.points[:, 1],
                s=np.clip(3000 / n_points, 0.6, 14),
                c="black",
                alpha=float(np.clip(5000 / n_points, 0.5, 1)),
                edgecolors="white" if n_points <= 500 else "none",
                linewidths=0.4 if n_points <= 500 else 0,
                rasterized=n_points > 2000,
                zorder=4,
            )


def _on_grid(shapes: Shapes, cells: Cells, argument: str) -> Any:
    if not isinstance(shapes, Shapes):
        raise InputError(
            f"{argument} must be a GeoDataFrame or a GeoSeries, not {type(shapes).__name__}."
        )
    if shapes.crs is None:
        raise InputError(f"{argument} has no CRS. Set it with {argument}.set_crs(...).")
    if cells.crs is None:
        raise InputError(
            f"The maps have no CRS, so {argument} cannot be placed on them. Set it with "
            "maps.rio.write_crs(...)."
        )
    geometry = shapes.geometry[~(shapes.geometry.isna() | shapes.geometry.is_empty)]
    # A straight edge in one CRS is a curve in another.
    west, south, east, north = geometry.total_bounds
    if (extent := math.hypot(east - west, north - south)) > 0:
        geometry = gpd.GeoSeries(
            shapely.segmentize(geometry.to_numpy(), extent / 100), crs=geometry.crs
        )
    return geometry.to_crs(cells.crs).to_numpy()


def _wrap_line(xy: Floats, cells: Cells) -> Floats:
    """Move a line whole to the grid's longitudes, so that it does not jump across the map."""
    xy = xy[np.isfinite(xy).all(axis=1)]
    if cells.is_geographic and len(xy):
        x = np.unwrap(xy[:, 0], period=360)
        xy[:, 0] = x + 360 * np.round((cells.wrap(x.mean()) - x.mean()) / 360)
    return xy


def _warn_if_apart(xy: Floats, cells: Cells, argument: str) -> None:
    low = np.array([cells.x_edges[0], cells.y_edges[0]])
    high = np.array([cells.x_edges[-1], cells.y_edges[-1]])
    if len(xy) and ((xy.max(axis=0) < low) | (xy.min(axis=0) > high)).any():
        warn(f"Nothing of {argument} lies on the map, so it does not show. Check its CRS.")


def grid_shape(n_panels: int, cells: Cells, ncols: int | None) -> tuple[int, int]:
    """Rows and columns that give a figure of a page's shape, with few empty places."""
    if ncols is not None and (not isinstance(ncols, int | np.integer) or ncols < 1):
        raise InputError(f"ncols must be a whole number of 1 or more, not {ncols!r}.")

    def awkwardness(columns: int) -> float:
        rows = math.ceil(n_panels / columns)
        shape = rows * cells.height_over_width / columns
        return abs(math.log(shape / 0.5)) + 3 * (rows * columns - n_panels) / n_panels

    columns = min(ncols or min(range(1, n_panels + 1), key=awkwardness), n_panels)
    return math.ceil(n_panels / columns), columns


def figure_size(
    shape: tuple[int, int], cells: Cells, *, is_table: bool = False, bar_per_panel: bool = False
) -> tuple[float, float]:
    """Inches for panels of the map's own shape, with room for titles, ticks and bars."""
    rows, columns = shape
    ratio = float(np.clip(cells.height_over_width, 0.1, 4))
    width = min(6.0, 5.5 / ratio, _MOST_INCHES[0] / columns, _MOST_INCHES[1] / rows / ratio)
    width = max(width, 1.3)
    bars = 0.8 * columns if bar_per_panel else 1.2
    titles = 0.25 * (1 if is_table else rows)
    row_names = 0.3 if is_table else 0
    return (
        columns * (width + 0.1) + bars + row_names + 0.7,
        rows * (width * ratio + 0.1) + titles + 0.6,
    )


def given_axes(ax: Any) -> list[Axes]:
    """The user's axes, in reading order."""
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.array(list(ax.values()) if isinstance(ax, dict) else ax, dtype=object)))
    if not axes or not all(isinstance(one, Axes) for one in axes):
        raise InputError("Give a matplotlib Axes to draw into, or a list or an array of them.")
    return axes


def require_axes(axes: Sequence[Axes], n_panels: int) -> None:
    if len(axes) < n_panels:
        raise InputError(
            f"There are {count(n_panels, 'panel')} to draw, but only {len(axes)} axes. Give an "
            "Axes for each panel, or none to get a new figure."
        )


def root_figure(ax: Axes) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    figure: Any = ax.figure
    return figure.figure


def draw_cells(ax: Axes, cells: Cells, values: Floats, colors: Colors) -> Any:
    """Draw one (y, x) array, and return its artist."""
    # Gaps must differ from zeros, which are near white among diverging colours.
    ax.set_facecolor("0.86" if colors.signed else "0.92")
    edges = (cells.x_edges, cells.y_edges)
    style: dict[str, Any] = {"cmap": colors.cmap, "norm": colors.norm}
    shown = np.ma.masked_invalid(colors.clip(values))
    if all(map(_is_even, edges)):
        extent = (edges[0][0], edges[0][-1], edges[1][0], edges[1][-1])
        return ax.imshow(shown, origin="lower", extent=extent, interpolation="nearest", **style)
    return ax.pcolormesh(*edges, shown, rasterized=True, **style)


def _is_even(edges: Floats) -> bool:
    """Whether an image would put every edge within a thousandth of the axis of its place."""
    even = np.linspace(edges[0], edges[-1], edges.size)
    return bool(np.abs(edges - even).max() < np.ptp(edges) / 1000)


def frame_map(ax: Axes, cells: Cells, *, x_labels: bool = True, y_labels: bool = True) -> None:
    """Give a panel its true shape and its ticks. Its data stay in the grid's own units."""
    from matplotlib.ticker import MaxNLocator

    ax.set_xlim(cells.x_edges[0], cells.x_edges[-1])
    ax.set_ylim(cells.y_edges[0], cells.y_edges[-1])
    ax.set_aspect(cells.aspect)
    ax.grid(False)
    ax.tick_params(labelsize="small", length=2.5, labelbottom=x_labels, labelleft=y_labels)
    ax.spines[:].set_linewidth(0.5)
    ratio = cells.height_over_width
    for axis, shown, share, (label, formatter) in zip(
        (ax.xaxis, ax.yaxis),
        (x_labels, y_labels),
        (1 / ratio, ratio),
        _axis_texts(cells),
        strict=True,
    ):
        # It takes two ticks to tell a distance.
        bins, fewest = (5, 3) if share > 0.6 else (3, 2) if share > 0.25 else (2, 1)
        axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=fewest))
        axis.set_major_formatter(formatter)
        axis.set_label_text(label if shown else "", fontsize="small", **PLAIN)


def _axis_texts(cells: Cells) -> list[tuple[str, Any]]:
    """The label and the tick formatter of x, then of y."""
    if cells.crs is None:
        return [("x", number_text), ("y", number_text)]
    if cells.is_geographic:
        return [
            ("Longitude", lambda x, _: _degrees((x + 180) % 360 - 180, "EW")),
            ("Latitude", lambda y, _: _degrees(y, "NS")),
        ]
    unit, size = cells.crs.axis_info[0].unit_name, 1
    unit = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}.get(unit, unit)
    if unit in ("m", "ft") and max(np.ptp(cells.x_edges), np.ptp(cells.y_edges)) > 2000:
        unit, size = "km" if unit == "m" else "1,000 ft", 1000
    return [(f"{name} ({unit})", lambda value, _: number_text(value / size)) for name in "xy"]


def _degrees(value: float, sides: str) -> str:
    value = round(value, 8)
    return f"{abs(value):.10g}°{'' if abs(value) in (0, 180) else sides[int(value < 0)]}"


def add_color_bar(axes: Sequence[Axes], colors: Colors, label: str, n_rows: int = 1) -> None:
    """One bar beside all these axes, which stand in `n_rows` rows."""
    from matplotlib.cm import ScalarMappable

    figure: Any = axes[0].figure
    bar = figure.colorbar(
        ScalarMappable(colors.norm, colors.cmap),
        ax=list(axes),
        extend=colors.extend,
        pad=0.04 / math.sqrt(len(axes)),
        aspect=min(18 * n_rows, 30),
        shrink=1.0 if n_rows <= 2 else 0.65,
    )
    bar.set_ticks(colors.ticks, labels=colors.tick_labels)
    bar.minorticks_off()
    bar.ax.tick_params(labelsize="small", length=2.5)
    bar.outline.set_linewidth(0.5)
    longest, size = (30, "small") if n_rows == 1 else (50, "medium")
    bar.set_label(_even_lines(label, longest), fontsize=size, **PLAIN)


def _even_lines(text: str, longest: int) -> str:
    """Break a label into as few lines as fit, of about equal length."""
    n_lines = len(textwrap.wrap(text, longest, break_long_words=False))
    for width in range(1, longest + 1):
        if len(lines := textwrap.wrap(text, width, break_long_words=False)) <= n_lines:
            break
    return "\n".join(lines)
