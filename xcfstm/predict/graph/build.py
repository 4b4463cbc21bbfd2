"""The dask graph behind the maps.

Its layers over time are blockwise, so building it costs the same for any number of steps. The
layer that locates cells is written out task by task: dask would fuse a blockwise one into each
step, and so repeat it.
"""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.highlevelgraph import Layer as GraphLayer
from dask.task_spec import DataNode, List, Task, TaskRef

from xcfstm.engine.fitted import Fitted
from xcfstm.engine.runner import ClusterRunner, current_runner
from xcfstm.inputs.encoder import Encoder
from xcfstm.inputs.grid import Grid
from xcfstm.inputs.grid_covariates import all_in_memory
from xcfstm.inputs.grid_targets import GridTargets
from xcfstm.inputs.layers import Layer
from xcfstm.outputs import map_blocks
from xcfstm.outputs.map_blocks import DTYPE, Period, Recipe, Source
from xcfstm.outputs.map_options import Chunks

_SMALL_BLOCK = 64 * 64  # Cells. Up to here a step is quick enough by itself.
_MOST_TOGETHER, _MOST_CELL_STEPS = 8, 2**20


class MapGraph:
    """Lazy arrays on (time, y, x) for one model and one grid."""

    def __init__(
        self, targets: GridTargets, encoder: Encoder, fitted: Fitted, chunks: Chunks
    ) -> None:
        grid, covariates, mask = targets.grid, targets.covariates, targets.mask
        self._chunks = chunks
        self._token = uuid.uuid4().hex
        layers = [*covariates] if mask is None else [*covariates, mask]
        recipe = Recipe(
            fitted.without_states(),
            encoder.projection,
            encoder.design,
            encoder.offset,
            grid.crs,
            tuple(
                Source(None if layer is mask else layer.name, layer.decode, layer.varies_in_time)
                for layer in layers
            ),
            warn=not all_in_memory(covariates, mask),
        )
        node = dask.delayed(recipe, name=self._name("model"), traverse=False)
        constant = [self._in_blocks(layer) for layer in layers if not layer.varies_in_time]
        varying = [self._in_blocks(layer) for layer in layers if layer.varies_in_time]

        cells = self._locate(grid, node, constant)
        periods = self._periods(fitted, targets.steps)
        self._inputs: list[Any] = [node, None, periods, "t", cells, "yx"]
        if varying:
            blocks = [argument for array in varying for argument in (array, "tyx")]
            terms = self._blockwise(
                "terms", map_blocks.gather_terms, "tyx", [node, None, cells, "yx", *blocks], object
            )
            self._inputs += [terms, "tyx"]
        self._results = self._blockwise(
            "predict", map_blocks.predict_block, "tyx", self._inputs, object
        )
        n_cells = max(chunks[1]) * max(chunks[2])
        together = min(_MOST_TOGETHER, _MOST_CELL_STEPS // n_cells)
        if max(chunks[0]) == 1 and n_cells > _SMALL_BLOCK and together > 1:
            self._results = self._steps_together(self._results, together)

    def variable(self, attribute: str) -> da.Array:
        paint = partial(map_blocks.paint_variable, attribute)
        return self._blockwise(attribute, paint, "tyx", [self._results, "tyx"], DTYPE)

    def quantiles(self, method: str, probabilities: np.ndarray) -> da.Array:
        each = self._items(f"probability_of_{method}", probabilities)
        paint = partial(map_blocks.paint_quantiles, method)
        return self._blockwise(method, paint, "ptyx", [each, "p", self._results, "tyx"], DTYPE)

    def components(self, groups: Sequence[Sequence[int]]) -> da.Array:
        if not groups:
            shape = (0, *(sum(sizes) for sizes in self._chunks))
            return da.empty(shape, dtype=DTYPE, chunks=((0,), *self._chunks))
        arguments = [self._items("scales", groups), "s", *self._inputs]
        return self._blockwise("component", map_blocks.paint_components, "styx", arguments, DTYPE)

    def _name(self, label: str) -> str:
        return f"cfstm_{label}-{self._token}"

    def _blockwise(
        self, label: str, function: Callable, index: str, arguments: list[Any], dtype: Any
    ) -> da.Array:
        # Inputs of length 1 are broadcast, so their chunks cannot tell those of the output.
        sizes = dict(zip("tyx", self._chunks, strict=True))
        return da.blockwise(
            function,
            index,
            *arguments,
            name=self._name(label),
            align_arrays=False,
            adjust_chunks=sizes,
            meta=np.empty((0,) * len(index), dtype),
        )

    def _steps_together(self, results: da.Array, most: int) -> da.Array:
        model, periods, cells, *terms = self._inputs[::2]

        def task(key: Any, steps: list[int], block: tuple[int, int]) -> Task:
            each = List(*(TaskRef((periods.name, t)) for t in steps))
            varying = [List(*(TaskRef((array.name, t, *block)) for t in steps)) for array in terms]
            located = TaskRef((cells.name, *block))
            return Task(
                key, map_blocks.predict_together, TaskRef(model.key), each, located, *varying
            )

        name, graph = results.name, results.dask
        layers = {**graph.layers, name: _StepsTogether(graph.layers[name], task, most)}
        graph = HighLevelGraph(layers, graph.dependencies)
        return da.Array(graph, name, results.chunks, meta=np.empty((0, 0, 0), object))

    def _objects(
        self, name: str, tasks: Sequence[Any], chunks: Any, dependencies: Sequence[Any] = ()
    ) -> da.Array:
        """An array in name only: each block is one object, which blockwise hands on as it is."""
        layer = {task.key: task for task in tasks}
        graph = HighLevelGraph.from_collections(name, layer, dependencies=dependencies)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), object))

    def _items(self, label: str, items: Any) -> da.Array:
        name = self._name(label)
        nodes = [DataNode((name, i), items[i : i + 1]) for i in range(len(items))]
        return self._objects(name, nodes, ((1,) * len(items),))

    def _in_blocks(self, layer: Layer) -> da.Array:
        chunks = tuple(
            sizes if length > 1 else (1,)
            for length, sizes in zip(layer.stored.shape, self._chunks, strict=True)
        )
        if isinstance(layer.stored, da.Array):
            return layer.stored.rechunk(chunks)
        # This copies the values, so later changes to the grid do not reach the maps.
        return da.from_array(layer.stored, chunks, name=False)

    def _locate(self, grid: Grid, node: Any, constant: list[da.Array]) -> da.Array:
        name, tasks = self._name("locate"), []
        columns = _split(grid.centres(grid.x), self._chunks[2])
        for j, y in enumerate(_split(grid.centres(grid.y), self._chunks[1])):
            for i, x in enumerate(columns):
                blocks = [
                    TaskRef((array.name, 0, j % array.numblocks[1], i % array.numblocks[2]))
                    for array in constant
                ]
                tasks.append(
                    Task((name, j, i), map_blocks.locate_cells, TaskRef(node.key), y, x, *blocks)
                )
        return self._objects(name, tasks, self._chunks[1:], [node, *constant])

    def _periods(self, fitted: Fitted, steps: np.ndarray) -> da.Array:
        name = self._name("period")
        tasks: list[Any] = []
        for t, some in enumerate(_split(steps, self._chunks[0])):
            if futures := fitted.remote_states(some):
                assemble = partial(_period_with_states, some, tuple(futures))
                tasks.append(Task((name, t), assemble, List(*futures.values())))
            else:
                tasks.append(DataNode((name, t), Period(some, {})))
        return self._objects(name, tasks, self._chunks[:1])


class _StepsTogether(GraphLayer):
    """A layer of single steps, which joins them in tasks once dask says which ones are wanted.

    Weighing the centres is most of a step's work, and the same at every step. Longer chunks would
    share it too, but would compute steps that nobody asked for. A cluster gets the single steps,
    since its scheduler needs a key to have the same inputs in every graph.
    """

    has_legacy_tasks = False

    def __init__(self, single: GraphLayer, task: Callable[..., Task], most: int) -> None:
        super().__init__(single.annotations, single.collection_annotations)
        self._single, self._task, self._most = single, task, most

    def cull(self, keys: set[Any], all_hlg_keys: Any) -> tuple[GraphLayer, Any]:
        single, needs = self._single.cull(keys, all_hlg_keys)
        if isinstance(current_runner(), ClusterRunner):
            return single, needs
        wanted: dict[Any, list[int]] = defaultdict(list)
        wanted_keys: list[Any] = list(needs)
        for name, step, *block in sorted(wanted_keys):
            wanted[name, tuple(block)].append(step)
        tasks = {}
        for (name, block), steps in wanted.items():
            for start in range(0, len(steps), self._most):
                some = steps[start : start + self._most]
                joint = (f"{name}-{'-'.join(map(str, some))}", *block)
                tasks[joint] = self._task(joint, some, block)
                for i, key in enumerate((name, step, *block) for step in some):
                    tasks[key] = Task(key, getitem, TaskRef(joint), i)
        # Dask drops each key as it meets it, so a joint task must come after those that need it.
        needs = {key: set(task.dependencies) for key, task in reversed(tasks.items())}
        return MaterializedLayer(tasks, annotations=self.annotations), needs

    def __reduce__(self) -> tuple:
        return getitem, ([self._single], 0)

    def __getitem__(self, key: Any) -> Any:
        return self._single[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._single)

    def __len__(self) -> int:
        return len(self._single)

    def is_materialized(self) -> bool:
        return self._single.is_materialized()

    def get_output_keys(self) -> Any:
        return self._single.get_output_keys()


def _period_with_states(steps: np.ndarray, numbers: tuple[int, ...], states: list[Any]) -> Period:
    return Period(steps, dict(zip(numbers, states, strict=True)))


def _split(values: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    return np.split(values, np.cumsum(sizes)[:-1])
