"""Maps as a looping GIF, with a frame for each step."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._paths import local_path, replacing
from xcfstm._progress import progress_bar
from xcfstm.plotting import figures, panels
from xcfstm.plotting.colors import ColorScale
from xcfstm.plotting.fonts import add_fallback_fonts
from xcfstm.plotting.options import PictureOptions
from xcfstm.plotting.overlays import Overlays
from xcfstm.plotting.stack import Maps, MapStack

if TYPE_CHECKING:
    from PIL.Image import Image

_DEFAULT_FRAMES = 120
_MOST_FRAMES = 1000
_MOST_CELLS_A_SIDE = 600  # No frame has more pixels.
_LOOP_SECONDS = 10
_GIF_COLORS = 256
_GREYS = 30  # For text and lines, with their smoothed edges.


def animate(
    maps: Maps,
    path: str | os.PathLike[str],
    variable: str,
    time: Any,
    options: PictureOptions,
    *,
    fps: float | None,
    progress: bool | None,
) -> Path:
    """Write a looping GIF with a frame for each step, all on one colour bar."""
    path = local_path(path)
    if path.suffix.lower() != ".gif":
        raise InputError(f"animate writes a GIF, so the path must end in .gif: {str(path)!r}.")
    if fps is not None and not 0.01 <= fps <= 50:
        raise InputError(f"A GIF can play 0.01 to 50 frames a second, but fps is {fps}.")
    stack = MapStack.from_maps(maps, variable, _MOST_CELLS_A_SIDE, fade=options.fade)
    stack = stack.select_steps(time, _DEFAULT_FRAMES)
    stack.require_one_row("An animation")
    stack.require_at_most(_MOST_FRAMES, "frame")
    if not stack.has_time:
        raise InputError("This map has no time, so there is nothing to animate.", "Use plot.")
    overlays = Overlays.place(stack, options.boundary, options.points)
    if fps is None:
        fps = float(np.clip(stack.n_steps / _LOOP_SECONDS, 1, 10))

    with replacing(path) as temporary, progress_bar("Animating", stack.n_steps, progress) as bar:
        frames = []
        for frame in _draw_frames(stack, options, overlays):
            frames.append(frame)
            bar.update(1)
        first, *others = frames
        milliseconds = round(1000 / fps)
        first.save(
            temporary, "GIF", save_all=True, append_images=others, duration=milliseconds, loop=0
        )
    return path


def _draw_frames(stack: MapStack, options: PictureOptions, overlays: Overlays) -> Iterator[Image]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    (values,), (is_faded,) = stack.compute()
    scale = options.choose_scale(stack, values)
    key = panels.describe_fading(scale) if is_faded.any() else {}
    inches = panels.choose_figure_size((1, 1), stack.edges, n_notes=len(key) + bool(options.title))
    figure = Figure(inches, dpi=100, layout="compressed")
    canvas = FigureCanvasAgg(figure)
    ax = figure.subplots()
    panels.add_color_bar([ax], scale, stack.label if options.label is None else options.label)
    figures.set_title([ax], options.title, owns_figure=True)
    figures.add_key([ax], key, owns_figure=True)
    palette = None
    for step, name in enumerate(stack.step_names):
        artists = [
            panels.draw_cells(ax, stack.edges, values[step], scale),
            *overlays.draw(ax, step),
        ]
        if is_faded[step].any():
            artists.append(panels.draw_fading(ax, stack.edges, is_faded[step], scale))
        panels.frame_map(ax, stack.edges)
        panels.set_panel_title(ax, stack.row_names[0], name)
        if palette is None:
            add_fallback_fonts(figure)
            # The layout takes two passes to settle. It is then frozen, or the map would jitter.
            figure.draw_without_rendering()
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
            backgrounds = [figure.get_facecolor(), ax.get_facecolor()]
            palette = _build_palette(scale, backgrounds, has_fading=bool(key))
        canvas.draw()
        frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield frame.quantize(palette=palette, dither=Image.Dither.NONE)
        for artist in artists:
            artist.remove()


def _build_palette(scale: ColorScale, backgrounds: list[Any], has_fading: bool) -> Image:
    """Build one set of colours for all frames, so that a value never flickers between two."""
    from matplotlib.colors import to_rgba_array
    from PIL import Image

    greys = np.linspace(0, 1, _GREYS)[:, None].repeat(3, axis=1)
    n_shades = (_GIF_COLORS - _GREYS - len(backgrounds)) // (2 if has_fading else 1)
    ramp = scale.cmap(np.linspace(0, 1, n_shades))[:, :3]
    ramps = [ramp, scale.fade(ramp)] if has_fading else [ramp]
    rgb = np.vstack([to_rgba_array(backgrounds)[:, :3], greys, *ramps])
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * rgb).round().astype(np.uint8).tobytes())
    return palette
