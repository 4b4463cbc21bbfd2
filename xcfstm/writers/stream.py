"""Compute lazy maps a few blocks at a time, on threads or on a cluster, running no task twice.

One ``dask.compute`` cannot feed a file that only this process may write: nothing would stop a
cluster's workers from running ahead of the writer until their memory is full. One compute per
block would repeat what blocks share, such as sending the model and locating the cells. So the
graph is cut into batches, and a result that a later batch needs is kept until then.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.threaded
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from xcfstm._progress import progress_bar
from xcfstm.inputs.grid import spatial_dims

_BATCH_BYTES = 32 * 2**20
_BLOCK_SIDE = 1024
_ENOUGH_CELLS = 512 * 512

Region = tuple[slice, ...]
Receiver = Callable[[str, Region, np.ndarray], None]


@dataclass(frozen=True)
class _Block:
    name: str
    region: Region
    start: dict[Hashable, int]
    n_bytes: int
    key: Any


@dataclass
class _Batch:
    blocks: list[_Block]
    tasks: list[Any] = field(default_factory=list)  # The keys first needed by this batch.
    borrowed: set[Any] = field(default_factory=set)  # Results of earlier batches.
    lent: dict[Any, int] = field(default_factory=dict)  # Key: the last batch that needs it.


def stream(
    maps: xr.Dataset,
    receive: Receiver,
    description: str,
    progress: bool | None,
    *,
    in_tasks: bool = False,
) -> None:
    """Call ``receive(name, region, values)`` for every block of every data variable.

    It is called in this thread while the next blocks are computed or, with `in_tasks`, in
    parallel wherever the block is. Either way no call is running once this function has ended.
    """
    variables = {str(name): maps.variables[name] for name in maps.data_vars if maps[name].size}
    chunks = {name: stream_chunks(maps, variable) for name, variable in variables.items()}
    lazy = {
        name: variable.copy(deep=False, data=variable.data.rechunk(chunks[name]))
        for name, variable in variables.items()
        if variable.chunks
    }
    total = sum(variable.nbytes for variable in variables.values())
    with progress_bar(description, total, progress) as bar:
        # In this thread, Ctrl-C could end a read from NetCDF with xarray's lock still held.
        with ThreadPoolExecutor(1) as reader:
            for name in [name for name in variables if name not in lazy]:
                for _, region in _regions(chunks[name]):
                    values = reader.submit(variables[name][region].to_numpy).result()
                    receive(name, region, values)
                    bar.update(values.nbytes)
        if not lazy:
            return
        graph, blocks = _graph_and_blocks(lazy, receive if in_tasks else None)
        with closing(_runner()) as runner:
            batches = _cheapest_plan(graph, blocks, spatial_dims(maps), runner.n_threads)
            for block, values in _run(graph, batches, runner):
                if not in_tasks:
                    receive(block.name, block.region, np.asarray(values))
                bar.update(block.n_bytes)


def default_chunks(maps: xr.Dataset, variable: xr.Variable) -> tuple[tuple[int, ...], ...]:
    """A variable's own chunks, or else chunks of one step and a bounded number of cells."""
    space = spatial_dims(maps)
    return variable.chunks or tuple(
        _even_chunks(size, _BLOCK_SIDE if dim in space else 1)
        for dim, size in variable.sizes.items()
    )


def stream_chunks(maps: xr.Dataset, variable: xr.Variable) -> tuple[tuple[int, ...], ...]:
    """The blocks that `stream` hands over. Small steps go together, since each write has a cost."""
    chunks = dict(zip(variable.dims, default_chunks(maps, variable), strict=True))
    n_cells = math.prod(max(1, *sizes) for dim, sizes in chunks.items() if dim != "time")
    if "time" in chunks and (n_steps := _ENOUGH_CELLS // n_cells) > max(chunks["time"]):
        chunks["time"] = _even_chunks(variable.sizes["time"], n_steps)
    return tuple(chunks.values())


def align_chunks(maps: xr.Dataset, tile: int) -> xr.Dataset:
    """Move the edges of spatial chunks to multiples of `tile`, so no tile is written twice."""
    result = maps.copy()
    for name in maps.data_vars:
        variable = result.variables[name]
        if not (variable.chunks and variable.size):
            continue
        chunks = dict(variable.chunksizes)
        for dim in set(spatial_dims(maps)) & chunks.keys():
            size = variable.sizes[dim]
            inner = {min(round(edge / tile) * tile, size) for edge in np.cumsum(chunks[dim][:-1])}
            chunks[dim] = tuple(np.diff(sorted({0, *inner, size})).tolist())
        variable.data = variable.data.rechunk(tuple(chunks.values()))
    return result


def _even_chunks(size: int, chunk: int) -> tuple[int, ...]:
    return tuple(min(chunk, size - start) for start in range(0, size, chunk)) or (0,)


def _regions(chunks: Sequence[Sequence[int]]) -> Iterator[tuple[tuple[int, ...], Region]]:
    edges = [[0, *itertools.accumulate(sizes)] for sizes in chunks]
    for index in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index, strict=True))
        if all(part.stop > part.start for part in region):
            yield index, region


def _graph_and_blocks(
    variables: Mapping[str, xr.Variable], receive: Receiver | None
) -> tuple[dict[Any, Any], list[_Block]]:
    arrays = [variable.data for variable in variables.values()]
    keys = set(flatten([array.__dask_keys__() for array in arrays]))
    graph = dict(HighLevelGraph.merge(*(array.dask for array in arrays)).cull(keys))
    blocks: list[_Block] = []
    receiver_name = f"write-{uuid4().hex}"
    for name, variable in variables.items():
        for index, region in _regions(variable.data.chunks):
            key: Any = (variable.data.name, *index)
            if receive is not None:
                source, key = TaskRef(key), (receiver_name, len(blocks))
                graph[key] = Task(key, partial(receive, name, region), source)
            start = {dim: part.start for dim, part in zip(variable.dims, region, strict=True)}
            n_bytes = variable.dtype.itemsize * math.prod(part.stop - part.start for part in region)
            blocks.append(_Block(name, region, start, n_bytes, key))
    return graph, blocks


def _cheapest_plan(
    graph: Mapping[Any, Any], blocks: list[_Block], space: tuple[str, str], n_threads: int
) -> list[_Batch]:
    """Go place by place or step by step, whichever keeps fewer results between batches."""
    needs = {key: get_dependencies(graph, key) for key in graph}
    plans = [
        _plan(needs, _batches(blocks, order, n_threads))
        for order in ((*space, "time"), ("time", *space))
    ]
    # The graph holds its constants anyway, so keeping them costs nothing.
    constants = {key for key, node in graph.items() if isinstance(node, DataNode)}
    return min(plans, key=partial(_most_kept, constants))


def _batches(blocks: list[_Block], order: Sequence[str], n_threads: int) -> list[_Batch]:
    together = defaultdict(list)
    for block in blocks:
        together[tuple(block.start.get(dim, 0) for dim in order)].append(block)
    batches: list[_Batch] = []
    n_bytes = n_groups = 0
    for position in sorted(together):
        if not batches or (n_bytes >= _BATCH_BYTES and n_groups % n_threads == 0):
            batches.append(_Batch([]))
            n_bytes = n_groups = 0
        batches[-1].blocks += together[position]
        n_bytes += sum(block.n_bytes for block in together[position])
        n_groups += 1
    return batches


def _plan(needs: Mapping[Any, Any], batches: list[_Batch]) -> list[_Batch]:
    """Give each task to the first batch that needs it, and note what passes between batches."""
    owner: dict[Any, int] = {}
    for number, batch in enumerate(batches):
        pending = [block.key for block in batch.blocks]
        while pending:
            key = pending.pop()
            if key not in needs:  # A future, which the cluster already holds.
                continue
            if key not in owner:
                owner[key] = number
                batch.tasks.append(key)
                pending.extend(needs[key])
            elif owner[key] != number:
                batch.borrowed.add(key)
                batches[owner[key]].lent[key] = number
    return batches


def _most_kept(constants: set[Any], batches: list[_Batch]) -> int:
    changes = np.zeros(len(batches), dtype=int)
    for number, batch in enumerate(batches):
        for key in batch.lent.keys() - constants:
            changes[number] += 1
            changes[batch.lent[key]] -= 1
    return int(changes.cumsum().max())


def _run(
    graph: Mapping[Any, Any], batches: list[_Batch], runner: _Threads | _Cluster
) -> Iterator[tuple[_Block, Any]]:
    """Yield each batch's blocks while the next batch is being computed."""
    kept: dict[Any, tuple[Any, int]] = {}

    def submit(batch: _Batch) -> Any:
        tasks = {key: graph[key] for key in batch.tasks}
        tasks |= {key: runner.node(key, kept[key][0]) for key in batch.borrowed}
        return runner.submit(tasks, [block.key for block in batch.blocks], list(batch.lent))

    job = submit(batches[0])
    for number, batch in enumerate(batches):
        values, lent = runner.collect(job)
        kept = {key: entry for key, entry in kept.items() if entry[1] > number}
        kept |= dict(zip(batch.lent, zip(lent, batch.lent.values(), strict=True), strict=True))
        if number + 1 < len(batches):
            job = submit(batches[number + 1])
        yield from zip(batch.blocks, values, strict=True)


def _runner() -> _Threads | _Cluster:
    get = get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    return _Cluster(client) if hasattr(client, "gather") else _Threads(get)


class _Threads:
    """Runs batches with one of dask's local schedulers, in the background."""

    def __init__(self, get: Callable[..., Any]) -> None:
        self.n_threads = dask.config.get("num_workers", None) or CPU_COUNT
        self._driver = ThreadPoolExecutor(1)
        # A pool of our own can be waited for: dask leaves tasks running when one of them fails.
        self._pool = ThreadPoolExecutor(self.n_threads)
        self._get = partial(get, pool=self._pool) if get is dask.threaded.get else get

    def node(self, key: Any, value: Any) -> Any:
        return DataNode(key, value)

    def submit(self, tasks: dict[Any, Any], wanted: list[Any], lent: list[Any]) -> Any:
        return self._driver.submit(self._get, tasks, [wanted, lent])

    def collect(self, job: Any) -> Any:
        return job.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._driver.shutdown()


class _Cluster:
    """Runs batches on a distributed Client. What later batches need stays on the workers."""

    def __init__(self, client: Any) -> None:
        self.n_threads = max(sum(client.nthreads().values()), 1)
        self._client = client
        self._running: list[Any] = []

    def node(self, key: Any, future: Any) -> Any:
        return future

    def submit(self, tasks: dict[Any, Any], wanted: list[Any], lent: list[Any]) -> Any:
        job = self._client.get(tasks, [wanted, lent], sync=False)
        self._running = list(job[0])
        return job

    def collect(self, job: Any) -> Any:
        return self._client.gather(job[0]), job[1]

    def close(self) -> None:
        # A task cannot be stopped once begun, and one that writes must not outlive its folder.
        if self._client.status == "running" and self._client.nthreads():
            for future in self._running:
                if not future.done():
                    future.exception()
