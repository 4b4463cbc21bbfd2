"""Still pictures of maps: a panel for each step, and for each scale or quantile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._text import count
from xcfstm.plotting import figures, panels
from xcfstm.plotting.options import PictureOptions
from xcfstm.plotting.overlays import Overlays
from xcfstm.plotting.stack import COMMON_EFFECT, Maps, MapStack
from xcfstm.plotting.steps import Positions, spread_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_STEPS = 6
_DEFAULT_STEPS_IN_TABLE = 4
_DEFAULT_ROWS = {"scale": 6, "draw": 3}  # A single step has room for twice as many.
_MOST_PANELS = 120
_MOST_CELLS_A_SIDE = 2000  # No panel has more pixels.


def plot(
    maps: Maps, variable: str, time: Any, options: PictureOptions, *, ncols: int | None, ax: Any
) -> Figure:
    """Draw a map for each of a few steps, on one colour bar."""
    axes = None if ax is None else figures.read_axes(ax)
    stack = MapStack.from_maps(maps, variable, _MOST_CELLS_A_SIDE, fade=options.fade)
    stack, note = _select_panels(stack, time, scales=None, axes=axes)
    shared = stack.row_dim not in ("term", "part")  # Each of these has units of its own.
    return _draw_panels(stack, options, note, ncols=ncols, axes=axes, shared=shared)


def plot_components(
    maps: Maps,
    time: Any,
    scales: int | Sequence[int] | None,
    options: PictureOptions,
    *,
    shared: bool | None,
    ncols: int | None,
    ax: Any,
) -> Figure:
    """Draw the scales, or their groups, coarse first: a row for each and a column for each step."""
    axes = None if ax is None else figures.read_axes(ax)
    stack = MapStack.from_maps(maps, "component", _MOST_CELLS_A_SIDE, fade=options.fade)
    stack, note = _select_panels(stack, time, scales=scales, axes=axes)
    if shared is None:
        shared = stack.n_steps == 1
    return _draw_panels(stack, options, note, ncols=ncols, axes=axes, shared=shared)


def _select_panels(
    stack: MapStack, time: Any, *, scales: Any, axes: list[Axes] | None
) -> tuple[MapStack, str | None]:
    """Select the rows and steps that were asked for, or else as many as suit.

    If that leaves out rows, also return a note that says so.
    """
    if time is not None:
        stack = stack.select_steps(time, _MOST_PANELS)
    if scales is not None:
        rows = _read_scale_positions(scales, stack.n_rows)
    else:
        rows = _choose_rows(stack, axes, are_steps_chosen=time is not None)
    note = None
    if scales is None and len(rows) < stack.n_rows:
        note = f"Showing {len(rows)} of {count(stack.n_rows, str(stack.row_dim))}."
        if stack.row_dim == "scale":
            note += f" plot_components(scales=range({stack.n_rows})) shows all."
    if time is None:
        if axes is not None:
            n_steps = max(len(axes) // len(rows), 1)
        else:
            n_steps = _DEFAULT_STEPS if len(rows) == 1 else _DEFAULT_STEPS_IN_TABLE
            n_steps = min(n_steps, max(_MOST_PANELS // len(rows), 1))
        stack = stack.select_steps(None, n_steps)
    stack = stack.select_rows(rows)
    stack.require_at_most(_MOST_PANELS, "panel")
    return stack, note


def _choose_rows(stack: MapStack, axes: list[Axes] | None, are_steps_chosen: bool) -> Positions:
    """Choose among scales or draws, which can be many. Other rows were each asked for."""
    if stack.row_dim not in _DEFAULT_ROWS:
        return np.arange(stack.n_rows)
    most = _DEFAULT_ROWS[stack.row_dim] * (2 if stack.n_steps == 1 else 1)
    if axes is not None:
        most = max(len(axes) // stack.n_steps, 1) if are_steps_chosen else min(most, len(axes))
    if stack.row_dim == "draw":
        return np.arange(min(most, stack.n_rows))  # The first, which are computed together.
    # Where some scales must go, the common time effect goes first: its map is flat.
    first = int(stack.n_rows > most and stack.row_names[0] == COMMON_EFFECT)
    return first + spread_positions(stack.n_rows - first, most)


def _read_scale_positions(scales: Any, n_scales: int) -> Positions:
    rows = np.atleast_1d(scales)
    are_whole = rows.dtype.kind in "iu" and rows.size > 0
    if not are_whole or ((rows < -n_scales) | (rows >= n_scales)).any():
        raise InputError(
            f"scales={scales!r} cannot be drawn: the maps have {count(n_scales, 'scale')}.",
            f"Give whole numbers from 0 to {n_scales - 1}.",
        )
    return rows


def _draw_panels(
    stack: MapStack,
    options: PictureOptions,
    note: str | None,
    *,
    ncols: int | None,
    axes: list[Axes] | None,
    shared: bool,
) -> Figure:
    """Draw every map of the stack, with one colour bar for each row unless it is `shared`."""
    overlays = Overlays.place(stack, options.boundary, options.points)
    n_rows, n_steps = stack.n_rows, stack.n_steps
    n_panels = n_rows * n_steps
    is_table = n_rows > 1 and n_steps > 1
    shape = (n_rows, n_steps) if is_table else panels.arrange_panels(n_panels, stack.edges, ncols)
    if axes is not None:
        figures.require_axes(axes, n_panels)

    # All that can fail comes before the figure, so that an error leaves no empty one behind.
    values, is_faded = stack.compute()
    rows_of_bars = [slice(0, n_rows)] if shared else [slice(row, row + 1) for row in range(n_rows)]
    scales = [options.choose_scale(stack, values[rows]) for rows in rows_of_bars]
    key = panels.describe_fading(scales[0]) if is_faded.any() else {}
    if note is not None:
        key[note] = None
    owns_figure = axes is None
    if axes is None:
        inches = panels.choose_figure_size(
            shape,
            stack.edges,
            is_table=is_table,
            bar_per_panel=n_steps == 1 and len(scales) > 1,
            n_notes=len(key) + bool(options.title),
        )
        axes = list(
            figures.create_figure(inches, "compressed").subplots(*shape, squeeze=False).flat
        )
    axes = figures.hide_spare_axes(axes, n_panels)

    is_lowest, is_leftmost = _find_outer_panels(axes)
    for position, ax in enumerate(axes):
        row, step = divmod(position, n_steps)
        scale = scales[0 if shared else row]
        panels.draw_cells(ax, stack.edges, values[row, step], scale)
        if is_faded[row, step].any():
            panels.draw_fading(ax, stack.edges, is_faded[row, step], scale)
        overlays.draw(ax, step)
        panels.frame_map(
            ax, stack.edges, x_labels=is_lowest[position], y_labels=is_leftmost[position]
        )
        if not is_table:
            panels.set_panel_title(ax, stack.row_names[row], stack.step_names[step])
        elif row == 0:
            panels.set_panel_title(ax, stack.step_names[step])
        if is_table and step == 0:
            panels.set_row_name(ax, stack.row_names[row])
    for rows, scale in zip(rows_of_bars, scales, strict=True):
        beside = axes[rows.start * n_steps : rows.stop * n_steps]
        panels.add_color_bar(beside, scale, stack.label if options.label is None else options.label)
    figures.set_title(axes, options.title, owns_figure=owns_figure)
    figures.add_key(axes, key, owns_figure=owns_figure)
    return figures.finish_figure(axes)


def _find_outer_panels(axes: Sequence[Axes]) -> tuple[list[bool], list[bool]]:
    """Say for each panel whether none stands below it, and whether none stands to its left."""
    corners = np.array([ax.get_position(original=True).p0 for ax in axes]).round(3)
    x, y = corners.T
    is_lowest = [not ((x == left) & (y < bottom)).any() for left, bottom in corners]
    is_leftmost = [not ((y == bottom) & (x < left)).any() for left, bottom in corners]
    return is_lowest, is_leftmost
