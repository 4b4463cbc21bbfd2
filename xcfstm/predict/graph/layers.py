"""A layer of the map graph that checks its cluster just before dask computes it.

This is the one place where we extend dask's `Layer` class.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import Task

from xcfstm._errors import InputError
from xcfstm.engine.compute.runner import is_remote


class FuturesLayer(MaterializedLayer):
    """Tasks that take a model's states from a cluster, which may have closed since.

    Dask would then speak of a missing dependency or a cancelled future, without a cause.
    """

    def __init__(self, tasks: Mapping[Any, Any], futures: Sequence[Any]) -> None:
        super().__init__(tasks)
        self._futures = futures

    def _check_cluster(self) -> None:
        for future in self._futures:
            is_remote(future)  # It raises if the value is gone.

    def cull(self, keys: set[Any], all_hlg_keys: Any) -> tuple[Layer, Any]:
        self._check_cluster()
        return super().cull(keys, all_hlg_keys)

    def __reduce__(self) -> tuple:
        tasks = self.mapping
        try:
            self._check_cluster()  # Another cluster culls on its scheduler, out of our reach.
        except InputError as error:  # Raised here, it would be reported as a failure to pickle.
            tasks = {key: Task(key, partial(_raise, error)) for key in tasks}
        return MaterializedLayer, (tasks, self.annotations, self.collection_annotations)


def _raise(error: Exception) -> None:
    raise error
