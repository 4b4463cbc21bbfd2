"""Builds the dask graph behind the maps.

Its layers over time are blockwise, so building it costs the same for any number of steps. The
layer that locates cells is written out task by task: dask would fuse a blockwise one into each
step, and so repeat it.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task

from xcfstm.engine.fitted.delta import AnyFitted
from xcfstm.grids.grid import Grid
from xcfstm.grids.variables import GridVariable
from xcfstm.observations.encoder import Encoder
from xcfstm.predict.covariates import all_in_memory
from xcfstm.predict.dimensions import Items
from xcfstm.predict.graph import blocks
from xcfstm.predict.graph.blocks import DTYPE, InputVariable, MapModel, TimeChunk
from xcfstm.predict.graph.chunks import Chunks
from xcfstm.predict.graph.layers import FuturesLayer
from xcfstm.predict.targets import GridTargets
from xcfstm.predict.variables import MapVariable

# An input of a blockwise layer, with its axes: t, y, x, and i for a variable's own dimension.
# One that every task takes whole has None.
Operand = tuple[Any, str | None]


class MapGraph:
    """Lazy arrays on (time, y, x) for one model and one grid."""

    def __init__(
        self, targets: GridTargets, encoder: Encoder, fitted: AnyFitted, chunks: Chunks
    ) -> None:
        self._chunks = chunks
        self._token = uuid.uuid4().hex
        constant = [variable for variable in targets.inputs if not variable.varies_in_time]
        varying = [variable for variable in targets.inputs if variable.varies_in_time]

        def describe(variable: GridVariable) -> InputVariable:
            return InputVariable(variable.name, variable.decode, is_mask=variable is targets.mask)

        model = MapModel(
            fitted=fitted.without_rows().without_states(),
            projection=encoder.projection,
            design=encoder.design,
            groups=encoder.groups,
            offset=encoder.offset,
            grid_crs=targets.grid.crs,
            constant=tuple(map(describe, constant)),
            varying=tuple(map(describe, varying)),
            warn=not all_in_memory(targets.covariates, targets.mask),
            rasters=targets.rasters,
            sites=encoder.sites if targets.at_sites else None,
        )
        self._model = dask.delayed(model, name=self._name("model"), traverse=False)
        self._cells = self._locate_cells(targets.grid, constant)
        self._times = self._split_time(fitted, targets)
        self._covariates = [self._gather_covariates(varying)] if varying else []
        self._predictions = self._map_blocks(
            "predict", blocks.predict_block, "tyx", self._block_operands, object
        )

    def build_array(self, variable: MapVariable, items: Items | None) -> da.Array:
        """Return a variable on (time, y, x), or with the `items` of its dimension before those."""
        if items is not None and not len(items.values):
            shape = (0, *(sum(sizes) for sizes in self._chunks))
            return da.empty(shape, dtype=DTYPE, chunks=((0,), *self._chunks))
        if variable.from_prediction is not None:
            fill = partial(blocks.fill_from_prediction, variable.from_prediction)
            operands: list[Operand] = [(self._predictions, "tyx")]
        else:
            assert variable.from_block is not None
            fill = partial(blocks.fill_from_block, variable.from_block)
            operands = self._block_operands
        if items is None:
            return self._map_blocks(variable.name, partial(fill, None), "tyx", operands, DTYPE)
        operands = [(self._split_items(str(variable.dimension), items), "i"), *operands]
        return self._map_blocks(variable.name, fill, "ityx", operands, DTYPE)

    @property
    def _block_operands(self) -> list[Operand]:
        """The arguments of `blocks.predict_block`."""
        covariates = [(array, "tyx") for array in self._covariates]
        return [(self._model, None), (self._times, "t"), (self._cells, "yx"), *covariates]

    def _locate_cells(self, grid: Grid, constant: list[GridVariable]) -> da.Array:
        name = self._name("locate")
        arrays = [self._split_variable(variable) for variable in constant]
        rows = _split(grid.centres(grid.y), self._chunks[1])
        columns = _split(grid.centres(grid.x), self._chunks[2])
        tasks = {}
        for j, y in enumerate(rows):
            for i, x in enumerate(columns):
                # A variable that lacks an axis has a single block along it.
                stored = [(a.name, 0, j % a.numblocks[1], i % a.numblocks[2]) for a in arrays]
                tasks[name, j, i] = (partial(blocks.locate_cells, y, x), self._model.key, *stored)
        return _as_object_array(name, tasks, self._chunks[1:], [self._model, *arrays])

    def _split_time(self, fitted: AnyFitted, targets: GridTargets) -> da.Array:
        name = self._name("time")
        tasks: dict[Any, Any] = {}
        all_futures: dict[str, Any] = {}
        for t, steps in enumerate(_split(targets.steps, self._chunks[0])):
            if futures := fitted.remote_states(steps, targets.at_sites):
                all_futures |= futures
                assemble = partial(_assemble_time_chunk, steps, tuple(futures))
                tasks[name, t] = Task((name, t), assemble, List(*futures.values()))
            else:
                tasks[name, t] = DataNode((name, t), TimeChunk(steps, states={}))
        layer = FuturesLayer(tasks, list(all_futures.values())) if all_futures else tasks
        return _as_object_array(name, layer, self._chunks[:1])

    def _split_items(self, label: str, items: Items) -> da.Array:
        name = self._name(f"items_of_{label}")
        starts = range(0, len(items.values), items.per_chunk)
        parts = [items.values[start : start + items.per_chunk] for start in starts]
        if items.make_tasks is not None:
            tasks = items.make_tasks(name, parts)
        else:
            tasks = {(name, i): DataNode((name, i), part) for i, part in enumerate(parts)}
        return _as_object_array(name, tasks, (tuple(map(len, parts)),))

    def _split_variable(self, variable: GridVariable) -> da.Array:
        chunks = tuple(
            sizes if length > 1 else (1,)
            for length, sizes in zip(variable.stored.shape, self._chunks, strict=True)
        )
        if isinstance(variable.stored, da.Array):
            return variable.stored.rechunk(chunks)
        # This copies the values, so later changes to the grid do not reach the maps.
        return da.from_array(variable.stored, chunks, name=False)

    def _gather_covariates(self, varying: list[GridVariable]) -> da.Array:
        operands: list[Operand] = [(self._model, None), (self._cells, "yx")]
        operands += [(self._split_variable(variable), "tyx") for variable in varying]
        return self._map_blocks("covariates", blocks.gather_covariates, "tyx", operands, object)

    def _map_blocks(
        self, label: str, function: Callable, axes: str, operands: list[Operand], dtype: Any
    ) -> da.Array:
        return da.blockwise(
            function,
            axes,
            *(part for operand in operands for part in operand),
            name=self._name(label),
            align_arrays=False,
            # Inputs of length 1 are broadcast, so their chunks cannot tell those of the output.
            adjust_chunks=dict(zip("tyx", self._chunks, strict=True)),
            meta=np.empty((0,) * len(axes), dtype),
        )

    def _name(self, label: str) -> str:
        return f"cfstm_{label}-{self._token}"


def drop_time(array: da.Array) -> da.Array:
    """Take the only step of an array on (..., time, y, x). Dask cannot clone a slice of it."""
    axis = array.ndim - 3
    meta = np.empty((0,) * (array.ndim - 1), array.dtype)
    return array.map_blocks(np.squeeze, axis=axis, drop_axis=axis, meta=meta)


def _as_object_array(
    name: str, tasks: Mapping[Any, Any], chunks: Any, dependencies: Sequence[Any] = ()
) -> da.Array:
    """Make an array in name only: each block is one object, which blockwise hands on as it is."""
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=dependencies)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), object))


def _assemble_time_chunk(steps: np.ndarray, keys: tuple[str, ...], states: list[Any]) -> TimeChunk:
    return TimeChunk(steps, dict(zip(keys, states, strict=True)))


def _split(values: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    return np.split(values, np.cumsum(sizes)[:-1])
