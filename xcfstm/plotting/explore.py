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
from xcfstm.inputs.grid import grid_crs
from xcfstm.outputs.plot_colors import ColorChoice, Colors
from xcfstm.outputs.plot_layer import Cells, Floats, Layer, Maps

if TYPE_CHECKING:
    import folium
    from matplotlib.colors import Colormap

_STEPS, _MOST_STEPS = 40, 400
_CELLS_A_SIDE, _PIXELS_A_SIDE, _PIXELS_A_CELL = 800, (600, 1600), 4
_LAST_LATITUDE = 85.05  # Where Web Mercator ends.
_LEGEND_PIXELS = 220
_CLEAR = 255  # The palette's last entry; the others are the colour bar.


def explore(
    maps: Maps,
    variable: str = "prediction",
    time: Any = None,
    *,
    log: bool | None = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    label: str | None = None,
    opacity: float = 0.8,
    tiles: Any = "OpenStreetMap",
    m: folium.Map | None = None,
) -> folium.Map:
    """Show the maps on a web map, with a legend and a slider through time."""
    try:
        import folium
    except ImportError as error:
        raise ImportError("explore needs folium. Install it with: pip install folium") from error

    if not 0 <= opacity <= 1:
        raise InputError(f"opacity must be from 0 to 1, not {opacity}.")
    choice = ColorChoice(log, cmap, vmin, vmax)
    layer = Layer.of(maps, variable, _CELLS_A_SIDE).with_steps(time, _STEPS)
    layer.require_one_row("A web map")
    layer.require_at_most(_MOST_STEPS, "step")
    view = _View.of(layer.cells, grid_crs(maps))
    values = layer.compute()[0]
    colors = choice.fit(layer, values)
    images = [view.image(step, colors) for step in values]

    if m is None:
        m = folium.Map(tiles=tiles, control_scale=True, zoom_snap=0.25)
        m.fit_bounds(view.bounds, padding_bottom_right=(_LEGEND_PIXELS, 0))
    # The overlay starts empty and the control fills it, so that no image is stored twice.
    overlay = folium.raster_layers.ImageOverlay(
        np.zeros((1, 1, 4), np.uint8), view.bounds, opacity=opacity, name="Maps"
    )
    overlay.add_to(m)
    title = ", ".join(filter(None, [layer.label, *layer.row_names])) if label is None else label
    _control(overlay, _legend(title, colors), layer.step_names, images).add_to(m)
    return m


@dataclass(frozen=True)
class _View:
    """A north-up Web Mercator image over the grid, and the cell under each of its pixels."""

    bounds: list[list[float]]  # South-west and north-east corners, latitude first.
    row: NDArray[np.intp]
    column: NDArray[np.intp]
    on_grid: NDArray[np.bool_]

    @classmethod
    def of(cls, cells: Cells, crs: pyproj.CRS) -> _View:
        west, south, east, north = _degree_bounds(cells, crs)
        bottom, top = np.arcsinh(np.tan(np.radians([south, north])))
        spans = np.array([math.radians(east - west), top - bottom])
        n_cells = max(cells.x_edges.size, cells.y_edges.size)
        longest = np.clip(_PIXELS_A_CELL * n_cells, *_PIXELS_A_SIDE)
        width, height = np.ceil(longest * spans / spans.max()).astype(int)
        lon = west + (east - west) * (np.arange(width) + 0.5) / width
        mercator = top - (top - bottom) * (np.arange(height) + 0.5) / height
        lat = np.degrees(np.arctan(np.sinh(mercator)))

        to_grid = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
        x, y = to_grid.transform(*np.meshgrid((lon + 180) % 360 - 180, lat))
        with np.errstate(invalid="ignore"):  # Pixels that the grid's CRS cannot reach are inf.
            column = np.searchsorted(cells.x_edges, cells.wrap(x)) - 1
        row = np.searchsorted(cells.y_edges, y) - 1
        on_grid = (column >= 0) & (column < cells.x_edges.size - 1)
        on_grid &= (row >= 0) & (row < cells.y_edges.size - 1)
        return cls([[south, west], [north, east]], row * on_grid, column * on_grid, on_grid)

    def image(self, values: Floats, colors: Colors) -> str:
        """One step as the data URL of a PNG."""
        from PIL import Image

        share = np.ma.filled(colors.norm(np.ma.masked_invalid(colors.clip(values))), np.nan)
        shade = np.clip(share * _CLEAR, 0, _CLEAR - 1)
        shade = np.where(np.isnan(shade), _CLEAR, shade).astype(np.uint8)
        image = Image.fromarray(np.where(self.on_grid, shade[self.row, self.column], _CLEAR))
        ramp = colors.cmap((np.arange(_CLEAR + 1) + 0.5) / _CLEAR, bytes=True)
        image.putpalette(ramp[:, :3].tobytes())
        png = io.BytesIO()
        image.save(png, "PNG", transparency=_CLEAR)
        return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _degree_bounds(cells: Cells, crs: pyproj.CRS) -> tuple[float, float, float, float]:
    """West, south, east and north. Across the antimeridian, east is past 180."""
    x, y = (np.linspace(edges[0], edges[-1], 201) for edges in (cells.x_edges, cells.y_edges))
    if cells.is_geographic:
        y = np.clip(y, -90, 90)
    # The whole area, not its outline: a pole inside it is further north than any edge.
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    on_earth = np.isfinite(lon) & np.isfinite(lat)
    lon, lat = np.sort((lon[on_earth] + 180) % 360 - 180), lat[on_earth]
    if not (np.abs(lat) < _LAST_LATITUDE).any():
        raise InputError(
            "No part of the grid lies between 85°S and 85°N, where web maps end. Check its CRS, "
            "or use plot."
        )
    if np.abs(lat).max() > _LAST_LATITUDE:
        warn("Web maps end at 85° of latitude, so the cells beyond are not shown. plot shows all.")
    gaps = np.diff(lon, append=lon[0] + 360)
    widest = int(gaps.argmax())
    west = lon[(widest + 1) % lon.size]
    west, east = (west, west + 360 - gaps[widest]) if gaps[widest] > 5 else (-180, 180)
    south, north = np.clip([lat.min(), lat.max()], -_LAST_LATITUDE, _LAST_LATITUDE)
    return float(west), float(south), float(east), float(north)


def _legend(title: str, colors: Colors) -> dict[str, Any]:
    from matplotlib.colors import to_hex

    return {
        "title": title,
        "colors": [to_hex(colors.cmap(share)) for share in np.linspace(0, 1, 33)],
        "ticks": [
            [float(colors.norm(tick)), text]
            for tick, text in zip(colors.ticks, colors.tick_labels, strict=True)
        ],
    }


def _control(overlay: Any, legend: dict[str, Any], names: list[str], images: list[str]) -> Any:
    """The legend and the slider, as an element of a folium map."""
    from branca.element import MacroElement
    from jinja2 import Template

    script = files(__package__).joinpath("explore.js").read_text(encoding="utf-8")
    data = ", ".join(map(_script_literal, [*legend.values(), names, images]))
    control: Any = MacroElement()
    control._template = Template(
        "{% macro script(this, kwargs) %}"
        "({{ this.function }})({{ this._parent.get_name() }}, {{ this.arguments }});"
        "{% endmacro %}"
    )
    control.function, control.arguments = script.strip(), f"{overlay.get_name()}, {data}"
    return control


def _script_literal(value: str | list[Any]) -> str:
    """JSON that is inert in a script element, and in the template that folium makes of that."""
    text = json.dumps(value)
    for character in "<>&{}":
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text
