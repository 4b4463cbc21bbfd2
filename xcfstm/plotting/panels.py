"""Map panels on matplotlib axes: their layout, cells, ticks, titles and colour bars."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm.plotting.charts import format_tick
from xcfstm.plotting.colors import ColorScale
from xcfstm.plotting.figures import LITERAL_TEXT
from xcfstm.plotting.stack import CellEdges, Floats
from xcfstm.predict.variables import LITTLE_SUPPORT
from xcfstm.spatial.longitudes import wrap_longitudes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

TickFormatter = Callable[[float, Any], str]

FADING_TEXT = f"Extrapolated: support below {LITTLE_SUPPORT:g}"
HATCH_COLOR = "0.55"
LONGEST_SIDE_IN_UNITS = 2000  # Longer axes are labelled in thousands of metres or feet.

_PAGE_HEIGHT_OVER_WIDTH = 0.5
_COST_OF_EMPTY_PLACES = 3
# In inches.
_PAGE_WIDTH, _PAGE_HEIGHT = 11.0, 13.0
_WIDEST_PANEL, _TALLEST_PANEL, _NARROWEST_PANEL = 6.0, 5.5, 1.3
_PANEL_GAP, _TITLE_HEIGHT, _ROW_NAME_WIDTH = 0.1, 0.25, 0.3
_SHARED_BAR_WIDTH, _PANEL_BAR_WIDTH = 1.2, 0.8
_TICKS_WIDTH, _TICKS_HEIGHT = 0.7, 0.6

_UNIT_SYMBOLS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}
_THOUSANDS = {"m": "km", "ft": "1,000 ft"}


def arrange_panels(n_panels: int, edges: CellEdges, ncols: int | None) -> tuple[int, int]:
    """Choose rows and columns that give a figure of a page's shape, with few empty places."""
    if ncols is not None and (not isinstance(ncols, int | np.integer) or ncols < 1):
        raise InputError(f"ncols must be a whole number of 1 or more, not {ncols!r}.")

    def measure_misfit(columns: int) -> float:
        rows = math.ceil(n_panels / columns)
        height_over_width = rows * edges.height_over_width / columns
        distortion = abs(math.log(height_over_width / _PAGE_HEIGHT_OVER_WIDTH))
        return distortion + _COST_OF_EMPTY_PLACES * (rows * columns - n_panels) / n_panels

    columns = min(ncols or min(range(1, n_panels + 1), key=measure_misfit), n_panels)
    return math.ceil(n_panels / columns), columns


def choose_figure_size(
    shape: tuple[int, int],
    edges: CellEdges,
    *,
    is_table: bool = False,
    bar_per_panel: bool = False,
    n_notes: int = 0,
) -> tuple[float, float]:
    """Choose inches for panels of the map's own shape, with room for titles, ticks and bars.

    A table has titles only over its first row, and a name beside each row. `n_notes` counts the
    lines above and below all panels: the figure's title, and those of its key.
    """
    rows, columns = shape
    ratio = float(np.clip(edges.height_over_width, 0.1, 4))
    height_allows = min(_TALLEST_PANEL, _PAGE_HEIGHT / rows) / ratio
    width = max(min(_WIDEST_PANEL, _PAGE_WIDTH / columns, height_allows), _NARROWEST_PANEL)
    bars = _PANEL_BAR_WIDTH * columns if bar_per_panel else _SHARED_BAR_WIDTH
    titles = _TITLE_HEIGHT * (n_notes + (1 if is_table else rows))
    row_names = _ROW_NAME_WIDTH if is_table else 0
    return (
        columns * (width + _PANEL_GAP) + bars + row_names + _TICKS_WIDTH,
        rows * (width * ratio + _PANEL_GAP) + titles + _TICKS_HEIGHT,
    )


def draw_cells(ax: Axes, edges: CellEdges, values: Floats, scale: ColorScale) -> Any:
    """Draw one (y, x) array, and return its artist."""
    # Gaps must differ from zeros, which are near white among diverging colours.
    ax.set_facecolor("0.86" if scale.is_signed else "0.92")
    style: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm}
    shown = np.ma.masked_invalid(scale.clip(values))
    if _is_even(edges.x) and _is_even(edges.y):
        extent = (edges.x[0], edges.x[-1], edges.y[0], edges.y[-1])
        return ax.imshow(shown, origin="lower", extent=extent, interpolation="nearest", **style)
    return ax.pcolormesh(edges.x, edges.y, shown, rasterized=True, **style)


def draw_fading(ax: Axes, edges: CellEdges, is_faded: np.ndarray, scale: ColorScale) -> Any:
    """Fade and hatch some cells of a (y, x) array, and return the artist."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    # A rectangle for each run of cells in a row. As parts of one path, they show no seams.
    turns = np.diff(is_faded.astype(np.int8), axis=1, prepend=0, append=0)
    row, start = np.nonzero(turns == 1)
    _, stop = np.nonzero(turns == -1)
    x = edges.x[np.column_stack([start, stop, stop, start])]
    y = edges.y[np.column_stack([row, row, row + 1, row + 1])]
    path = Path.make_compound_path_from_polys(np.stack([x, y], axis=-1))
    patch = PathPatch(path, zorder=2, in_layout=False, **_style_fading(scale))
    return ax.add_artist(patch)


def describe_fading(scale: ColorScale) -> dict[str, Any]:
    """Return the entry of a figure's key that explains the faded cells."""
    from matplotlib.patches import Patch

    return {FADING_TEXT: Patch(**_style_fading(scale))}


def _style_fading(scale: ColorScale) -> dict[str, Any]:
    return {
        "facecolor": (1, 1, 1, scale.fading),
        "edgecolor": HATCH_COLOR,
        "hatch": "///",
        "linewidth": 0,
    }


def _is_even(edges: Floats) -> bool:
    """Say whether an image would put every edge within a thousandth of the axis of its place."""
    even = np.linspace(edges[0], edges[-1], edges.size)
    return bool(np.abs(edges - even).max() < np.ptp(edges) / 1000)


def frame_map(ax: Axes, edges: CellEdges, *, x_labels: bool = True, y_labels: bool = True) -> None:
    """Give a panel its true shape and its ticks. Its data stay in the grid's own units."""
    ax.set_xlim(edges.x[0], edges.x[-1])
    ax.set_ylim(edges.y[0], edges.y[-1])
    ax.set_aspect(edges.aspect)
    ax.grid(False)
    ax.tick_params(labelsize="small", length=2.5, labelbottom=x_labels, labelleft=y_labels)
    ax.spines[:].set_linewidth(0.5)
    (x_label, x_formatter), (y_label, y_formatter) = _describe_axes(edges)
    _set_ticks(ax.xaxis, x_label if x_labels else "", x_formatter, 1 / edges.height_over_width)
    _set_ticks(ax.yaxis, y_label if y_labels else "", y_formatter, edges.height_over_width)


def _set_ticks(axis: Axis, label: str, formatter: TickFormatter, relative_length: float) -> None:
    """Give fewer ticks to an axis that is short beside the other."""
    from matplotlib.ticker import MaxNLocator

    if relative_length > 0.6:
        n_bins, fewest = 5, 3
    elif relative_length > 0.25:
        n_bins, fewest = 3, 2  # It takes two ticks to tell a distance.
    else:
        n_bins, fewest = 2, 1
    axis.set_major_locator(MaxNLocator(n_bins, steps=[1, 2, 5, 10], min_n_ticks=fewest))
    axis.set_major_formatter(formatter)
    axis.set_label_text(label, fontsize="small", **LITERAL_TEXT)


def _describe_axes(edges: CellEdges) -> list[tuple[str, TickFormatter]]:
    """Return the label and the tick formatter of x, and then those of y."""
    if edges.crs is None:
        return [("x", format_tick), ("y", format_tick)]
    if edges.is_geographic:
        return [
            ("Longitude", lambda x, _: _format_degrees(wrap_longitudes(x), "E", "W")),
            ("Latitude", lambda y, _: _format_degrees(y, "N", "S")),
        ]
    unit_name = edges.crs.axis_info[0].unit_name
    unit = _UNIT_SYMBOLS.get(unit_name, unit_name)
    divisor = 1
    if unit in _THOUSANDS and max(np.ptp(edges.x), np.ptp(edges.y)) > LONGEST_SIDE_IN_UNITS:
        unit = _THOUSANDS[unit]
        divisor = 1000
    return [(f"{name} ({unit})", lambda value, _: format_tick(value / divisor)) for name in "xy"]


def _format_degrees(value: float, positive: str, negative: str) -> str:
    value = round(value, 8)
    hemisphere = negative if value < 0 else positive
    return f"{abs(value):.10g}°{'' if abs(value) in (0, 180) else hemisphere}"


def set_panel_title(ax: Axes, *names: str) -> None:
    ax.set_title(", ".join(filter(None, names)), fontsize="medium", pad=4, **LITERAL_TEXT)


def set_row_name(ax: Axes, name: str) -> None:
    """Write a name to the left of a row's first panel."""
    ax.annotate(
        name,
        xy=(0, 0.5),
        xycoords=(ax.yaxis.label, "axes fraction"),
        xytext=(-5, 0),
        textcoords="offset points",
        rotation=90,
        ha="right",
        va="center",
        **LITERAL_TEXT,
    )


def add_color_bar(axes: Sequence[Axes], scale: ColorScale, label: str) -> None:
    """Add one colour bar beside all these axes."""
    from matplotlib.cm import ScalarMappable

    n_rows = len({round(ax.get_position(original=True).y0, 3) for ax in axes})
    figure: Any = axes[0].figure
    bar = figure.colorbar(
        ScalarMappable(scale.norm, scale.cmap),
        ax=list(axes),
        extend=scale.extend,
        pad=0.04 / math.sqrt(len(axes)),
        aspect=min(18 * n_rows, 30),
        shrink=1.0 if n_rows <= 2 else 0.65,
    )
    bar.set_ticks(scale.ticks, labels=scale.tick_labels)
    bar.minorticks_off()
    bar.ax.tick_params(labelsize="small", length=2.5)
    bar.outline.set_linewidth(0.5)
    if n_rows == 1:
        bar.set_label(_wrap_evenly(label, longest=30), fontsize="small", **LITERAL_TEXT)
    else:
        bar.set_label(_wrap_evenly(label, longest=50), fontsize="medium", **LITERAL_TEXT)


def _wrap_evenly(text: str, longest: int) -> str:
    """Break a label into as few lines as fit, of about equal length."""
    n_lines = len(textwrap.wrap(text, longest, break_long_words=False))
    for width in range(1, longest + 1):
        lines = textwrap.wrap(text, width, break_long_words=False)
        if len(lines) <= n_lines:
            break
    return "\n".join(lines)
