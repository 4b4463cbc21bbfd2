"""Maps on an interactive web map, with a legend and a slider through time."""

from __future__ import annotations

import base64
import io
import json
import math
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproj
from numpy.typing import NDArray

from xcfstm._errors import InputError, warn
from xcfstm.grids.grid import grid_crs
from xcfstm.grids.lookup import OUTSIDE, CellAxis
from xcfstm.plotting.colors import ColorScale
from xcfstm.plotting.options import PictureOptions
from xcfstm.plotting.overlays import Overlays
from xcfstm.plotting.panels import FADING_TEXT, HATCH_COLOR
from xcfstm.plotting.stack import CellEdges, Floats, Maps, MapStack
from xcfstm.spatial.crs import transform
from xcfstm.spatial.longitudes import enclose_longitudes, full_turn, wrap_longitudes

if TYPE_CHECKING:
    import folium

_DEFAULT_STEPS = 40
_MOST_STEPS = 400
_MOST_CELLS_A_SIDE = 800
_FEWEST_PIXELS, _MOST_PIXELS = 600, 1600  # Along an image's longer side.
_PIXELS_A_CELL = 4
_SAMPLES_A_SIDE = 201  # Of the grid, to find its extent in degrees.
_NARROWEST_GAP = 5  # In degrees. Longitudes with no wider gap go round the globe.
_LAST_LATITUDE = 85.05  # Where Web Mercator ends.
_LEGEND_PIXELS = 220
# The last entries of an image's palette. The others are the colour bar, and then its faded copy.
_HATCH, _TRANSPARENT = 254, 255
_HATCH_SPACING = 8  # Pixels.
_MOST_POINTS = 20_000  # At one step. A browser grows slow with more.
_DEGREE_DECIMALS = 5  # About a metre.


def explore(
    maps: Maps,
    variable: str,
    time: Any,
    options: PictureOptions,
    *,
    opacity: float,
    tiles: Any,
    m: folium.Map | None,
) -> folium.Map:
    """Show the maps on a web map, with a legend and a slider through time."""
    try:
        import folium
    except ImportError as error:
        raise ImportError("explore needs folium. Install it with: pip install folium") from error

    if not 0 <= opacity <= 1:
        raise InputError(f"opacity must be from 0 to 1, not {opacity}.")
    stack = MapStack.from_maps(maps, variable, _MOST_CELLS_A_SIDE, fade=options.fade)
    stack = stack.select_steps(time, _DEFAULT_STEPS)
    stack.require_one_row("A web map")
    stack.require_at_most(_MOST_STEPS, "step")
    view = _MercatorView.from_edges(stack.edges, grid_crs(maps))
    locations, locations_of_step = _list_points(
        Overlays.place(stack, None, options.points), grid_crs(maps), view
    )
    (values,), (is_faded,) = stack.compute()
    scale = options.choose_scale(stack, values)
    images = [view.encode_image(*step, scale) for step in zip(values, is_faded, strict=True)]

    if m is None:
        m = folium.Map(tiles=tiles, control_scale=True, zoom_snap=0.25)
        m.fit_bounds(view.bounds, padding_bottom_right=(_LEGEND_PIXELS, 0))
    # The overlay starts empty and the control fills it, so that no image is stored twice.
    overlay = folium.raster_layers.ImageOverlay(
        np.zeros((1, 1, 4), np.uint8), view.bounds, opacity=opacity, name="Maps"
    )
    overlay.add_to(m)
    label = options.label
    if label is None:
        label = ", ".join(filter(None, [stack.label, *stack.row_names]))
    arguments = [  # In the order of explore.js.
        label,
        *_describe_color_bar(scale),
        stack.step_names,
        images,
        options.title or "",
        FADING_TEXT if is_faded.any() else "",
        locations,
        locations_of_step,
    ]
    _build_control(overlay, arguments).add_to(m)
    return m


@dataclass(frozen=True)
class _MercatorView:
    """A north-up Web Mercator image over the grid, and the cell under each of its pixels."""

    bounds: list[list[float]]  # South-west and north-east corners, latitude first.
    row: NDArray[np.intp]  # Off the grid, it and `column` index a cell that is then masked.
    column: NDArray[np.intp]
    on_grid: NDArray[np.bool_]

    @classmethod
    def from_edges(cls, edges: CellEdges, crs: pyproj.CRS) -> _MercatorView:
        west, south, east, north = _find_degree_bounds(edges, crs)
        bottom, top = np.arcsinh(np.tan(np.radians([south, north])))
        spans = np.array([math.radians(east - west), top - bottom])
        n_cells = max(edges.x.size, edges.y.size)
        longest = np.clip(_PIXELS_A_CELL * n_cells, _FEWEST_PIXELS, _MOST_PIXELS)
        width, height = np.ceil(longest * spans / spans.max()).astype(int)
        lon = west + (east - west) * (np.arange(width) + 0.5) / width
        mercator = top - (top - bottom) * (np.arange(height) + 0.5) / height
        lat = np.degrees(np.arctan(np.sinh(mercator)))

        cell_lon, cell_lat = np.meshgrid(wrap_longitudes(lon), lat)
        x, y = transform(cell_lon, cell_lat, 4326, crs)
        column = CellAxis(edges.x, order=np.arange(edges.x.size - 1)).find(edges.wrap(x))
        row = CellAxis(edges.y, order=np.arange(edges.y.size - 1)).find(y)
        on_grid = (row != OUTSIDE) & (column != OUTSIDE)
        return cls([[south, west], [north, east]], row, column, on_grid)

    def encode_image(self, values: Floats, is_faded: np.ndarray, scale: ColorScale) -> str:
        """Draw one (y, x) array with its fading, and return it as the data URL of a PNG."""
        from matplotlib.colors import to_rgb
        from PIL import Image

        n_shades = _HATCH // 2 if is_faded.any() else _HATCH
        share = np.ma.filled(scale.norm(np.ma.masked_invalid(scale.clip(values))), np.nan)
        shade = np.clip(share * n_shades, 0, n_shades - 1) + n_shades * is_faded
        shade = np.where(np.isnan(shade), _TRANSPARENT, shade).astype(np.uint8)
        pixels = np.where(self.on_grid, shade[self.row, self.column], _TRANSPARENT)
        height, width = pixels.shape
        is_hatch = np.add.outer(np.arange(height), np.arange(width)) % _HATCH_SPACING == 0
        pixels[is_hatch & self.on_grid & is_faded[self.row, self.column]] = _HATCH

        ramp = scale.cmap((np.arange(n_shades) + 0.5) / n_shades)[:, :3]
        shades = np.vstack([ramp, scale.fade(ramp)])[:_HATCH]
        palette = np.vstack([shades, to_rgb(HATCH_COLOR), to_rgb("white")])
        image = Image.fromarray(pixels)
        image.putpalette((255 * palette).round().astype(np.uint8).tobytes())
        png = io.BytesIO()
        image.save(png, "PNG", transparency=_TRANSPARENT)
        return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _find_degree_bounds(edges: CellEdges, crs: pyproj.CRS) -> tuple[float, float, float, float]:
    """Find west, south, east and north. Across the antimeridian, east is past 180."""
    x = np.linspace(edges.x[0], edges.x[-1], _SAMPLES_A_SIDE)
    y = np.linspace(edges.y[0], edges.y[-1], _SAMPLES_A_SIDE)
    if edges.is_geographic:
        y = np.clip(y, -90, 90)
    # The whole area, not its outline: a pole inside it is further north than any edge.
    cell_x, cell_y = np.meshgrid(x, y)
    lon, lat = transform(cell_x, cell_y, crs, 4326)
    on_earth = np.isfinite(lon) & np.isfinite(lat)
    lat = lat[on_earth]
    if not (np.abs(lat) < _LAST_LATITUDE).any():
        raise InputError(
            "No part of the grid lies between 85°S and 85°N, where web maps end.",
            "Check its CRS, or use plot.",
        )
    if np.abs(lat).max() > _LAST_LATITUDE:
        warn("Web maps end at 85° of latitude, so the cells beyond are not shown. plot shows all.")
    west, east = enclose_longitudes(lon[on_earth])
    if east - west >= full_turn() - _NARROWEST_GAP:
        west, east = -180, 180
    south, north = np.clip([lat.min(), lat.max()], -_LAST_LATITUDE, _LAST_LATITUDE)
    return float(west), float(south), float(east), float(north)


def _list_points(
    overlays: Overlays, crs: pyproj.CRS, view: _MercatorView
) -> tuple[list[list[float]], list[list[int]]]:
    """List the latitude and longitude of the points that show, and their positions by step.

    If all steps have the same points, there is one list of positions.
    """
    by_step = overlays.locations_of_step
    if all(np.array_equal(positions, by_step[0]) for positions in by_step):
        by_step = by_step[:1]
    most = max(map(len, by_step))
    if most > _MOST_POINTS:
        stride = math.ceil(most / _MOST_POINTS)
        by_step = [positions[::stride] for positions in by_step]
        warn(
            f"A step has {most:,} points, and a web map shows {_MOST_POINTS:,} at most, so one in "
            f"{stride} is drawn. Pass fewer, or use plot."
        )
    shown = np.unique(np.concatenate(by_step))
    x, y = overlays.locations[shown].T
    lon, lat = transform(x, y, crs, "EPSG:4326")
    (_, west), (_, east) = view.bounds
    locations = np.column_stack([lat, wrap_longitudes(lon, middle=(west + east) / 2)])
    return (
        locations.round(_DEGREE_DECIMALS).tolist(),
        [np.searchsorted(shown, positions).tolist() for positions in by_step],
    )


def _describe_color_bar(scale: ColorScale) -> tuple[list[str], list[list[Any]]]:
    """List the bar's colours, and for each tick its height from 0 to 1 and its label."""
    from matplotlib.colors import to_hex

    colors = [to_hex(scale.cmap(share)) for share in np.linspace(0, 1, 33)]
    ticks = zip(scale.ticks, scale.tick_labels, strict=True)
    return colors, [[float(scale.norm(tick)), text] for tick, text in ticks]


def _build_control(overlay: Any, arguments: list[Any]) -> Any:
    """Build the legend and the slider, as an element of a folium map."""
    from branca.element import MacroElement
    from jinja2 import Template

    script = files(__package__).joinpath("explore.js").read_text(encoding="utf-8")
    data = ", ".join(map(_to_script_literal, arguments))
    control: Any = MacroElement()
    control._template = Template(
        "{% macro script(this, kwargs) %}"
        "({{ this.function }})({{ this._parent.get_name() }}, {{ this.arguments }});"
        "{% endmacro %}"
    )
    control.function = script.strip()
    control.arguments = f"{overlay.get_name()}, {data}"
    return control


def _to_script_literal(value: str | list[Any]) -> str:
    """Write JSON that is inert in a script element, and in the template that folium makes."""
    text = json.dumps(value)
    for character in "<>&{}":
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text
