"""Cut the dask graph of some maps into batches, so that each task belongs to exactly one."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode

from xcfstm.writers.blocks import Region, choose_blocks, iterate_regions

_BATCH_BYTES = 32 * 2**20
# A block holds 32 draws, so with many threads a block for each would fill the memory.
MOST_DRAW_BYTES = 2 * _BATCH_BYTES

Key = Any  # The name of a task in a dask graph.
Graph = dict[Key, Any]


@dataclass(frozen=True)
class Block:
    """One chunk of one variable."""

    name: str
    region: Region
    start: dict[Hashable, int]  # Its first position along each dimension.
    n_bytes: int
    key: Key


@dataclass
class BlockBatch:
    """Blocks that are computed together."""

    blocks: list[Block]
    tasks: list[Key] = field(default_factory=list)  # Those that no earlier batch has run.
    inputs: set[Key] = field(default_factory=set)  # The results that it takes from earlier batches.
    # Its results that later batches take, each with the number of the last batch that does.
    kept_until: dict[Key, int] = field(default_factory=dict)


def build_graph(maps: xr.Dataset, names: Sequence[str]) -> tuple[Graph, list[Block]]:
    """Return the graph of some dask-backed variables of the maps, and their blocks."""
    variables = {}
    for name in names:
        variable = maps.variables[name]
        in_blocks = variable.data.rechunk(choose_blocks(maps, variable))
        variables[name] = variable.copy(deep=False, data=in_blocks)
    arrays = [variable.data for variable in variables.values()]
    keys = set(flatten([array.__dask_keys__() for array in arrays]))
    graph = dict(HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays)).cull(keys))
    return graph, _list_blocks(variables)


def plan_batches(
    graph: Graph, blocks: list[Block], space: tuple[str, str], n_threads: int, caps_draws: bool
) -> list[BlockBatch]:
    """Put blocks into batches, in the order to run them.

    They go by place, by step or by draw, whichever keeps fewest results between batches.
    With `caps_draws`, threads are rather left idle than given more draws than a few blocks hold.
    """
    dependencies = {key: get_dependencies(graph, key) for key in graph}
    plans = []
    orders = [(*space, "time", "draw"), ("time", *space, "draw")]
    if any(block.start.get("draw") for block in blocks):
        orders = [("draw", *order[:-1]) for order in orders] + orders
    for order in orders:
        batches = _group_blocks(
            blocks, order, n_threads, MOST_DRAW_BYTES if caps_draws else math.inf
        )
        _assign_tasks(dependencies, batches)
        plans.append(batches)
    # The graph holds its constants anyway, so keeping them costs nothing.
    constants = {key for key, node in graph.items() if isinstance(node, DataNode)}
    return min(plans, key=partial(_count_most_kept, constants))


def _list_blocks(variables: Mapping[str, xr.Variable]) -> list[Block]:
    blocks = []
    for name, variable in variables.items():
        array = variable.data
        for index, region in iterate_regions(array.chunks):
            start = {dim: part.start for dim, part in zip(variable.dims, region, strict=True)}
            n_bytes = array.dtype.itemsize * math.prod(part.stop - part.start for part in region)
            blocks.append(Block(name, region, start, n_bytes, key=(array.name, *index)))
    return blocks


def _group_blocks(
    blocks: list[Block], order: Sequence[str], n_threads: int, most_draw_bytes: float
) -> list[BlockBatch]:
    """Fill batches with blocks. Those at one position share their work, so go together."""
    by_position = defaultdict(list)
    for block in blocks:
        by_position[tuple(block.start.get(dim, 0) for dim in order)].append(block)
    batches: list[BlockBatch] = []
    n_bytes = n_draw_bytes = n_positions = 0
    for position in sorted(by_position):
        # One position with many scales has work enough for all threads.
        keeps_threads_busy = n_positions % n_threads == 0 or n_bytes >= n_threads * _BATCH_BYTES
        is_full = n_bytes >= _BATCH_BYTES and keeps_threads_busy
        if not batches or is_full or n_draw_bytes >= most_draw_bytes:
            batches.append(BlockBatch(blocks=[]))
            n_bytes = n_draw_bytes = n_positions = 0
        here = by_position[position]
        batches[-1].blocks += here
        n_bytes += sum(block.n_bytes for block in here)
        n_draw_bytes += sum(block.n_bytes for block in here if "draw" in block.start)
        n_positions += 1
    return batches


def _assign_tasks(dependencies: Mapping[Key, Any], batches: list[BlockBatch]) -> None:
    """Give each task to the first batch that needs it, and record what passes between batches."""
    owner: dict[Key, int] = {}
    for number, batch in enumerate(batches):
        pending = [block.key for block in batch.blocks]
        while pending:
            key = pending.pop()
            if key not in dependencies:  # A future, which the cluster already holds.
                continue
            if key not in owner:
                owner[key] = number
                batch.tasks.append(key)
                pending.extend(dependencies[key])
            elif owner[key] != number:
                batch.inputs.add(key)
                batches[owner[key]].kept_until[key] = number


def _count_most_kept(constants: set[Key], batches: list[BlockBatch]) -> int:
    """Count the results that are kept for later batches, at the moment when they are most."""
    changes = np.zeros(len(batches), dtype=int)
    for number, batch in enumerate(batches):
        for key in batch.kept_until.keys() - constants:
            changes[number] += 1
            changes[batch.kept_until[key]] -= 1
    return int(changes.cumsum().max())
