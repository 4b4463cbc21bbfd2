"""A progress bar for computing boosted maps, which are several times slower than plain ones.

Maps are lazy, so their work starts in a call of xarray's that knows nothing of us. A callback of
dask's local schedulers therefore watches for graphs that hold a boosted model.
"""

from __future__ import annotations

import threading
from contextlib import ExitStack
from typing import Any

from dask.callbacks import Callback

from xcfstm._progress import Bar, progress_bar

BOOSTED_MODEL = "boosted_model"  # In the key of such a model's task.


class _MapProgress(Callback):
    def __init__(self) -> None:
        super().__init__()
        self._bar: Bar | None = None
        self._open = ExitStack()

    def _start_state(self, graph: Any, state: dict[str, Any]) -> None:
        if _is_main_thread() and any(BOOSTED_MODEL in str(key) for key in state["dependencies"]):
            n_tasks = len(state["ready"]) + len(state["waiting"])
            self._bar = self._open.enter_context(progress_bar("Mapping", n_tasks, None))

    def _posttask(self, *task: Any) -> None:
        if self._bar is not None and _is_main_thread():
            self._bar.update()

    def _finish(self, *outcome: Any) -> None:
        if _is_main_thread():
            self._bar = None
            self._open.close()


def _is_main_thread() -> bool:
    """The writers compute in the background, under a bar of their own."""
    return threading.current_thread() is threading.main_thread()


# Registering it again changes nothing.
watch_boosted_maps = _MapProgress().register
