"""The figure that a picture is drawn in: a new one, or the one that holds the user's axes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._text import count
from xcfstm.plotting.fonts import add_fallback_fonts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Text properties under which "$", "_" and "\" are only characters.
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_KEY_CHARACTERS = 105  # So many fit under a chart, counting six for each mark.


def create_figure(inches: tuple[float, float], layout: str = "constrained") -> Figure:
    """Create an empty figure that pyplot knows of, so that ``pyplot.show`` shows it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=inches, layout=layout)


def read_axes(ax: Any) -> list[Axes]:
    """List the user's axes in reading order. They may be one, an array, or a mosaic's dict."""
    from matplotlib.axes import Axes

    given = list(ax.values()) if isinstance(ax, dict) else ax
    axes = list(np.ravel(np.array(given, dtype=object)))
    if not axes or not all(isinstance(one, Axes) for one in axes):
        raise InputError("Give a matplotlib Axes to draw into, or a list or an array of them.")
    return axes


def require_axes(axes: Sequence[Axes], n_panels: int) -> None:
    if len(axes) < n_panels:
        raise InputError(
            f"There are {count(n_panels, 'panel')} to draw, but only {len(axes)} axes.",
            "Give an Axes for each panel, or none to get a new figure.",
        )


def hide_spare_axes(axes: Sequence[Axes], n_panels: int) -> list[Axes]:
    """Hide the axes that no panel needs, and return the others, which must be enough."""
    require_axes(axes, n_panels)
    for spare in axes[n_panels:]:
        spare.set_visible(False)
    return list(axes[:n_panels])


def get_root_figure(ax: Axes) -> Figure:
    """Return the whole figure, also for axes in a subfigure."""
    figure: Any = ax.figure
    return figure.figure


def set_title(axes: Sequence[Axes], title: str | None, *, owns_figure: bool) -> None:
    """Put a title over some panels. The rest of a user's figure is not ours to name."""
    if not title:
        return
    if owns_figure:
        get_root_figure(axes[0]).suptitle(title, **LITERAL_TEXT)
    elif len(axes) == 1:
        axes[0].title.update({"text": title, **LITERAL_TEXT})
    else:
        axes[0].annotate(
            title,
            xy=(0, 1),
            xycoords="axes fraction",
            xytext=(0, 20),  # Above the panel's own title.
            textcoords="offset points",
            fontsize="large",
            **LITERAL_TEXT,
        )


def add_key(
    axes: Sequence[Axes], entries: dict[str, Any], *, owns_figure: bool, is_chart: bool = False
) -> None:
    """Explain some marks under a figure, or in the last of a user's axes.

    `entries` maps each text to the artist that it explains, or to None for a plain note. A
    chart is wide enough for several in a line, and has empty places that a map lacks.
    """
    from matplotlib.legend import Legend
    from matplotlib.patches import Patch

    if not entries:
        return
    handles = [Patch(visible=False) if mark is None else mark for mark in entries.values()]
    style: dict[str, Any] = {"edgecolor": "none"}
    if all(mark is None for mark in entries.values()):
        style |= {"handlelength": 0, "handletextpad": 0}
    if owns_figure:
        figure = get_root_figure(axes[0])
        fits_one_line = sum(len(text) + 6 for text in entries) <= _KEY_CHARACTERS
        style["ncols"] = (len(entries) if fits_one_line else 2) if is_chart else 1
        key = figure.legend(handles, entries, loc="outside lower center", fontsize="small", **style)
    else:
        key = Legend(
            axes[-1],
            handles,
            entries,
            loc="best" if is_chart else "lower right",
            fontsize="x-small",
            **style,
        )
        key.set_in_layout(False)
        axes[-1].add_artist(key).set_clip_on(False)
    for text in key.get_texts():
        text.update(LITERAL_TEXT)


def finish_figure(axes: Sequence[Axes]) -> Figure:
    """Make the figure of some axes ready to return: with its fonts, and to be shown once."""
    import matplotlib

    figure: Any = get_root_figure(axes[0])
    add_fallback_fonts(figure)
    if figure.canvas.manager is not None and "inline" in matplotlib.get_backend():
        figure._repr_mimebundle_ = partial(_close_when_shown, figure)
    return figure


def _close_when_shown(figure: Figure, **_: Any) -> dict[str, Any]:
    """Close a figure that a notebook is showing, and leave the image to matplotlib.

    A notebook shows the value of a cell's last line, and then every figure that is still open.
    Closing it any earlier would show nothing for a call in a loop or an assignment.
    """
    import matplotlib.pyplot as plt

    plt.close(figure)
    return {}
