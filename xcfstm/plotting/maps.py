"""Pictures of maps: small multiples, components by time, and animations."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xcfstm._errors import InputError, count
from xcfstm._progress import progress_bar
from xcfstm.outputs import plot_panels as panels
from xcfstm.outputs.atomic import local_path, replacing
from xcfstm.outputs.plot_colors import ColorChoice
from xcfstm.outputs.plot_layer import COMMON_EFFECT, Layer, Maps
from xcfstm.outputs.plot_panels import PLAIN, Overlays, Shapes
from xcfstm.outputs.plot_steps import spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure
    from PIL.Image import Image

_STEPS, _STEPS_WITH_ROWS, _FRAMES = 6, 4, 120
_SCALES, _SCALES_OF_ONE_STEP = 6, 12
_MOST_PANELS, _MOST_FRAMES = 120, 1000
_PANEL_SIDE, _FRAME_SIDE = 2000, 600  # Cells; no panel or frame has more pixels.


def plot(
    maps: Maps,
    variable: str = "prediction",
    time: Any = None,
    *,
    boundary: Shapes | None = None,
    points: Shapes | None = None,
    log: bool | None = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    label: str | None = None,
    ncols: int | None = None,
    ax: Any = None,
) -> Figure:
    """Draw a map for each of a few steps, on one colour bar."""
    choice = ColorChoice(log, cmap, vmin, vmax)
    axes = None if ax is None else panels.given_axes(ax)
    layer = _select(maps, variable, time, None, axes)
    overlays = Overlays.place(layer.cells, boundary, points)
    return _draw(layer, choice, overlays, label, ncols, axes, shared=True)


def plot_components(
    maps: Maps,
    time: Any = None,
    scales: int | Sequence[int] | None = None,
    *,
    shared: bool | None = None,
    boundary: Shapes | None = None,
    points: Shapes | None = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    label: str | None = None,
    ncols: int | None = None,
    ax: Any = None,
) -> Figure:
    """Draw the scales, or their groups, coarse first: a row for each and a column for each step."""
    choice = ColorChoice(None, cmap, vmin, vmax)
    axes = None if ax is None else panels.given_axes(ax)
    layer = _select(maps, "component", time, scales, axes)
    overlays = Overlays.place(layer.cells, boundary, points)
    shared = len(layer.step_names) == 1 if shared is None else shared
    return _draw(layer, choice, overlays, label, ncols, axes, shared)


def animate(
    maps: Maps,
    path: str | os.PathLike[str],
    variable: str = "prediction",
    time: Any = None,
    *,
    fps: float | None = None,
    boundary: Shapes | None = None,
    points: Shapes | None = None,
    log: bool | None = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    label: str | None = None,
    progress: bool | None = None,
) -> Path:
    """Write a looping GIF with a frame for each step, all on one colour bar."""
    path = local_path(path)
    if path.suffix.lower() != ".gif":
        raise InputError(f"animate writes a GIF, so the path must end in .gif: {str(path)!r}.")
    if fps is not None and not 0.01 <= fps <= 50:
        raise InputError(f"A GIF can play 0.01 to 50 frames a second, but fps is {fps}.")
    choice = ColorChoice(log, cmap, vmin, vmax)
    layer = Layer.of(maps, variable, _FRAME_SIDE).with_steps(time, _FRAMES)
    layer.require_one_row("An animation")
    layer.require_at_most(_MOST_FRAMES, "frame")
    if not layer.has_time:
        raise InputError("This map has no time, so there is nothing to animate. Use plot.")
    overlays = Overlays.place(layer.cells, boundary, points)
    n_frames = len(layer.step_names)
    milliseconds = round(1000 / (fps or np.clip(n_frames / 10, 1, 10)))
    with replacing(path) as temporary, progress_bar("Animating", n_frames, progress) as bar:
        frames = []
        for frame in _frames(layer, choice, overlays, label):
            frames.append(frame)
            bar.update(1)
        frames[0].save(
            temporary, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0
        )
    return path


def _select(maps: Maps, variable: str, time: Any, scales: Any, axes: list[Axes] | None) -> Layer:
    """The layer with the rows and steps to show: those asked for, else as many as suit."""
    layer = Layer.of(maps, variable, _PANEL_SIDE)
    if time is not None:
        layer = layer.with_steps(time, _MOST_PANELS)
    n_rows, n_steps = len(layer.row_names), len(layer.step_names)
    if scales is not None:
        rows = _scale_positions(scales, n_rows)
    elif layer.row_dim == "scale":
        most = _SCALES_OF_ONE_STEP if n_steps == 1 else _SCALES
        if axes is not None:
            most = max(len(axes) // n_steps, 1) if time is not None else min(most, len(axes))
        # Where some scales must go, the common time effect goes first: its map is flat.
        skipped = int(n_rows > most and layer.row_names[0] == COMMON_EFFECT)
        rows = skipped + spread(n_rows - skipped, most)
    else:
        rows = np.arange(n_rows)
    if time is None:
        steps = _STEPS if len(rows) == 1 else _STEPS_WITH_ROWS
        if axes is not None:
            steps = max(len(axes) // len(rows), 1)
        layer = layer.with_steps(None, steps)
    layer = layer.with_rows(rows)
    layer.require_at_most(_MOST_PANELS, "panel")
    return layer


def _scale_positions(scales: Any, n_scales: int) -> Any:
    rows = np.atleast_1d(scales)
    if (
        rows.dtype.kind not in "iu"
        or not rows.size
        or ((rows < -n_scales) | (rows >= n_scales)).any()
    ):
        raise InputError(
            f"scales={scales!r} cannot be drawn: the maps have {count(n_scales, 'scale')}. Give "
            f"whole numbers from 0 to {n_scales - 1}."
        )
    return rows


def _draw(
    layer: Layer,
    choice: ColorChoice,
    overlays: Overlays,
    label: str | None,
    ncols: int | None,
    axes: list[Axes] | None,
    shared: bool,
) -> Figure:
    n_rows, n_steps = len(layer.row_names), len(layer.step_names)
    n_panels = n_rows * n_steps
    is_table = n_rows > 1 and n_steps > 1
    shape = (n_rows, n_steps) if is_table else panels.grid_shape(n_panels, layer.cells, ncols)
    label = layer.label if label is None else label
    if axes is not None:
        panels.require_axes(axes, n_panels)

    values = layer.compute()
    groups = [slice(0, n_rows)] if shared else [slice(row, row + 1) for row in range(n_rows)]
    scales = [choice.fit(layer, values[group]) for group in groups]
    if axes is None:
        bar_per_panel = n_steps == 1 and len(groups) > 1
        size = panels.figure_size(
            shape, layer.cells, is_table=is_table, bar_per_panel=bar_per_panel
        )
        axes = _new_axes(shape, size)
    for spare in axes[n_panels:]:
        spare.set_visible(False)
    axes = axes[:n_panels]

    for position, (ax, edges) in enumerate(zip(axes, _outer_edges(axes), strict=True)):
        row, step = divmod(position, n_steps)
        panels.draw_cells(ax, layer.cells, values[row, step], scales[0 if shared else row])
        overlays.draw(ax)
        panels.frame_map(ax, layer.cells, x_labels=edges[0], y_labels=edges[1])
        if not is_table:
            _set_title(ax, layer.row_names[row], layer.step_names[step])
        elif row == 0:
            _set_title(ax, layer.step_names[step])
        if is_table and step == 0:
            _name_row(ax, layer.row_names[row])
    for group, colors in zip(groups, scales, strict=True):
        beside = axes[group.start * n_steps : group.stop * n_steps]
        height = len({round(ax.get_position(original=True).y0, 3) for ax in beside})
        panels.add_color_bar(beside, colors, label, height)
    return panels.root_figure(axes[0])


def _new_axes(shape: tuple[int, int], size: tuple[float, float]) -> list[Axes]:
    import matplotlib.pyplot as plt

    return list(plt.subplots(*shape, figsize=size, layout="compressed", squeeze=False)[1].flat)


def _outer_edges(axes: Sequence[Axes]) -> list[tuple[bool, bool]]:
    """For each panel, whether none stands below it, and whether none stands to its left."""
    corners = np.array([ax.get_position(original=True).p0 for ax in axes]).round(3)
    x, y = corners.T
    return [
        (not ((x == left) & (y < bottom)).any(), not ((y == bottom) & (x < left)).any())
        for left, bottom in corners
    ]


def _set_title(ax: Axes, *names: str) -> None:
    ax.set_title(", ".join(filter(None, names)), fontsize="medium", pad=4, **PLAIN)


def _name_row(ax: Axes, name: str) -> None:
    ax.annotate(
        name,
        xy=(0, 0.5),
        xycoords=(ax.yaxis.label, "axes fraction"),
        xytext=(-5, 0),
        textcoords="offset points",
        rotation=90,
        ha="right",
        va="center",
        **PLAIN,
    )


def _frames(
    layer: Layer, choice: ColorChoice, overlays: Overlays, label: str | None
) -> Iterator[Image]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    values = layer.compute()[0]
    colors = choice.fit(layer, values)
    figure = Figure(panels.figure_size((1, 1), layer.cells), dpi=100, layout="compressed")
    canvas, ax = FigureCanvasAgg(figure), figure.subplots()
    overlays.draw(ax)
    panels.add_color_bar([ax], colors, layer.label if label is None else label)
    palette = None
    for step, name in zip(values, layer.step_names, strict=True):
        cells = panels.draw_cells(ax, layer.cells, step, colors)
        panels.frame_map(ax, layer.cells)
        _set_title(ax, layer.row_names[0], name)
        if palette is None:  # Settle the layout once, so that the map does not jitter.
            figure.draw_without_rendering()
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
            palette = _palette(colors.cmap, [figure.get_facecolor(), ax.get_facecolor()])
        canvas.draw()
        frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield frame.quantize(palette=palette, dither=Image.Dither.NONE)
        cells.remove()


def _palette(cmap: Colormap, backgrounds: list[Any]) -> Image:
    """One set of 256 colours for all frames, so that a value never flickers between two."""
    from matplotlib.colors import to_rgba_array
    from PIL import Image

    greys = np.linspace(0, 1, 30)[:, None].repeat(3, axis=1)
    ramp = cmap(np.linspace(0, 1, 256 - len(greys) - len(backgrounds)))[:, :3]
    rgb = np.vstack([to_rgba_array(backgrounds)[:, :3], greys, ramp])
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * rgb).round().astype(np.uint8).tobytes())
    return palette
