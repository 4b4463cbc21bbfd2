"""The progress bar of long fits and writes."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, Protocol

_DELAY_SECONDS = 2.0
_WITH_TOTAL = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_WITHOUT_TOTAL = "{desc}: {n_fmt} done, {elapsed}"


class Bar(Protocol):
    """Something that is told how much more work is done."""

    def update(self, n: float = 1, /) -> Any: ...


class _Silent:
    def update(self, n: float = 1, /) -> None:
        pass


@contextmanager
def progress_bar(description: str, total: float | None, progress: bool | None) -> Iterator[Bar]:
    """A bar on standard error, which is cleared when the work ends.

    With ``progress=None`` it appears after two seconds, and only in a terminal or a notebook.
    True shows it at once, anywhere, and False never. `total` is None when it is not known.
    """
    wanted = (_in_notebook() or _in_terminal()) if progress is None else progress
    if not wanted or sys.stderr is None:
        yield _Silent()
        return
    with _bar_class()(
        desc=description,
        total=total,
        delay=0 if progress else _DELAY_SECONDS,
        leave=False,
        bar_format=_WITH_TOTAL if total else _WITHOUT_TOTAL,
    ) as bar:
        yield bar


def _bar_class() -> Any:
    # tqdm.auto would warn in every notebook that lacks ipywidgets.
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm import notebook

        return notebook.tqdm
    import tqdm

    return tqdm.tqdm


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # No stream, or a closed one.
        return False
