"""Layers of the map graph that act when dask culls them, just before it computes.

This is the one place where we extend dask's `Layer` class.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task, TaskRef

from xcfstm._errors import InputError
from xcfstm.engine.compute.runner import ClusterRunner, current_runner, is_remote

# Takes a key, the positions of some steps and that of a block. Its task returns a result a step.
MakeTask = Callable[[Any, list[int], tuple[int, ...]], Task]


def join_steps(single_steps: da.Array, make_task: MakeTask, most_steps: int) -> da.Array:
    """Return the same array of objects, whose tasks cover up to `most_steps` wanted steps.

    Weighing the centres is most of a step's work, and the same at every step. Longer chunks would
    share it too, but on a large grid would compute many values that nobody asked for. So chunks
    stay one step long, and the steps are joined only once dask says which of them are wanted.
    """
    name, graph = single_steps.name, single_steps.dask
    layers = {**graph.layers, name: _JointSteps(graph.layers[name], make_task, most_steps)}
    joined = HighLevelGraph(layers, graph.dependencies)
    return da.Array(joined, name, single_steps.chunks, meta=np.empty((0, 0, 0), object))


class _JointSteps(Layer):
    """A layer of single steps, which it joins when it is culled. For all else it is that layer."""

    has_legacy_tasks = False

    def __init__(self, single_steps: Layer, make_task: MakeTask, most_steps: int) -> None:
        super().__init__(single_steps.annotations, single_steps.collection_annotations)
        self._single_steps = single_steps
        self._make_task = make_task
        self._most_steps = most_steps

    def cull(self, keys: set[Any], all_hlg_keys: Any) -> tuple[Layer, Any]:
        culled, dependencies = self._single_steps.cull(keys, all_hlg_keys)
        # A cluster's scheduler needs a key to have the same inputs in every graph.
        if isinstance(current_runner(), ClusterRunner):
            return culled, dependencies
        tasks = self._join(list(dependencies))
        # Dask drops each key as it meets it, so a joint task must come after those that need it.
        dependencies = {key: set(task.dependencies) for key, task in reversed(tasks.items())}
        return MaterializedLayer(tasks, annotations=self.annotations), dependencies

    def _join(self, wanted_keys: list[Any]) -> dict[Any, Task]:
        steps_of_block: dict[Any, list[int]] = defaultdict(list)
        for name, step, *block in sorted(wanted_keys):
            steps_of_block[name, tuple(block)].append(step)
        tasks = {}
        for (name, block), wanted in steps_of_block.items():
            for start in range(0, len(wanted), self._most_steps):
                steps = wanted[start : start + self._most_steps]
                joint_key = (f"{name}-{'-'.join(map(str, steps))}", *block)
                tasks[joint_key] = self._make_task(joint_key, steps, block)
                for position, step in enumerate(steps):
                    key = (name, step, *block)
                    tasks[key] = Task(key, getitem, TaskRef(joint_key), position)
        return tasks

    def clone(self, keys: set, seed: Any, bind_to: Any = None) -> tuple[Layer, bool]:
        return self._single_steps.clone(keys, seed, bind_to)

    def __reduce__(self) -> tuple:
        return getitem, ([self._single_steps], 0)  # It is pickled as the plain layer.

    def __getitem__(self, key: Any) -> Any:
        return self._single_steps[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._single_steps)

    def __len__(self) -> int:
        return len(self._single_steps)

    def is_materialized(self) -> bool:
        return self._single_steps.is_materialized()

    def get_output_keys(self) -> Any:
        return self._single_steps.get_output_keys()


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
