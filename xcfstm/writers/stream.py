"""Compute lazy maps a few blocks at a time, on threads or on a cluster, running no task twice.

One ``dask.compute`` cannot feed a file that only this process may write: nothing would stop a
cluster's workers from running ahead of the writer until their memory is full. One compute per
block would repeat what blocks share, such as sending the model and locating the cells. So the
graph is cut into batches, and a result that a later batch needs is kept until then.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.threaded
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.task_spec import DataNode, Task, TaskRef

from xcfstm._progress import progress_bar
from xcfstm._threads import count_threads
from xcfstm.engine.compute.runner import find_client
from xcfstm.grids.grid import spatial_dims
from xcfstm.writers.batches import Block, BlockBatch, Graph, Key, build_graph, plan_batches
from xcfstm.writers.blocks import Region, choose_blocks, iterate_regions

Encoders = Mapping[str, Callable[[np.ndarray], Any]]  # By variable.
Receiver = Callable[[str, Region, Any], None]
_Blocks = Generator[tuple[str, Region, Any], None, None]


def stream(
    maps: xr.Dataset,
    receive: Receiver,
    encoders: Encoders,
    description: str,
    progress: bool | None,
) -> None:
    """Call ``receive(name, region, content)`` for every block of every data variable.

    `region` has a slice for each of the variable's dimensions, and `content` is what its encoder
    made of the block, where that was computed. The calls are made in this thread, while the next
    blocks are computed. `description` labels the progress bar.
    """
    names = [str(name) for name in maps.data_vars if maps[name].size]
    lazy = [name for name in names if maps[name].chunks]
    stored = [name for name in names if name not in lazy]
    n_values = sum(maps[name].size for name in names)
    with progress_bar(description, n_values, progress) as bar:
        for blocks in (
            _encode_stored(maps, stored, encoders),
            _encode_lazy(maps, lazy, encoders),
        ):
            with closing(blocks):
                for name, region, content in blocks:
                    receive(name, region, content)
                    bar.update(math.prod(part.stop - part.start for part in region))


def read_blocks(maps: xr.Dataset, names: list[str]) -> _Blocks:
    """Yield the blocks of variables that are in memory or in an open file."""
    # In the main thread, Ctrl-C could end a read from NetCDF with xarray's lock still held.
    with ThreadPoolExecutor(1) as reader:
        for name in names:
            variable = maps.variables[name]
            for _, region in iterate_regions(choose_blocks(maps, variable)):
                yield name, region, reader.submit(variable[region].to_numpy).result()


def _encode_stored(maps: xr.Dataset, names: list[str], encoders: Encoders) -> _Blocks:
    """Encode blocks that need no computing in this process, one a thread."""
    n_threads = count_threads()
    with closing(read_blocks(maps, names)) as blocks, ThreadPoolExecutor(n_threads) as pool:
        while some := list(itertools.islice(blocks, n_threads)):
            jobs = [pool.submit(encoders[name], values) for name, _, values in some]
            for (name, region, _), job in zip(some, jobs, strict=True):
                yield name, region, job.result()


def _encode_lazy(maps: xr.Dataset, names: list[str], encoders: Encoders) -> _Blocks:
    """Encode the blocks of dask-backed variables wherever they are computed."""
    if not names:
        return
    graph, blocks = build_graph(maps, names)
    label = f"encode-{uuid4().hex}"
    encoded = [replace(block, key=(label, number)) for number, block in enumerate(blocks)]
    for block, result in zip(blocks, encoded, strict=True):
        graph[result.key] = Task(result.key, encoders[block.name], TaskRef(block.key))
    with closing(run_graph(graph, encoded, spatial_dims(maps), caps_draws=True)) as results:
        for block, content in results:
            yield block.name, block.region, content


def run_graph(
    graph: Graph, blocks: list[Block], space: tuple[str, str], *, caps_draws: bool = False
) -> Generator[tuple[Block, Any], None, None]:
    """Yield each block with the result of its key, while the next batch is being computed."""
    client = find_client()
    with closing(_LocalBatchRunner() if client is None else _ClusterBatchRunner(client)) as runner:
        caps_draws &= client is None  # A cluster's threads bring their own memory.
        batches = plan_batches(graph, blocks, space, runner.n_threads, caps_draws)
        kept: dict[Key, Any] = {}
        kept_until: dict[Key, int] = {}

        def submit(batch: BlockBatch) -> Any:
            tasks = {key: graph[key] for key in batch.tasks}
            tasks |= {key: runner.make_node(key, kept[key]) for key in batch.inputs}
            wanted = [block.key for block in batch.blocks]
            return runner.submit(tasks, wanted, to_keep=list(batch.kept_until))

        job = submit(batches[0])
        for number, batch in enumerate(batches):
            values, to_keep = runner.collect(job)
            kept_until |= batch.kept_until
            kept = {key: result for key, result in kept.items() if kept_until[key] > number}
            kept |= zip(batch.kept_until, to_keep, strict=True)
            if number + 1 < len(batches):
                job = submit(batches[number + 1])
            yield from zip(batch.blocks, values, strict=True)


class _LocalBatchRunner:
    """Runs batches with one of dask's local schedulers, in the background."""

    def __init__(self) -> None:
        self.n_threads = count_threads()
        self._driver = ThreadPoolExecutor(1)
        # A pool of our own can be waited for: dask leaves tasks running when one of them fails.
        self._pool = ThreadPoolExecutor(self.n_threads)
        get = get_scheduler() or dask.threaded.get
        self._get = partial(get, pool=self._pool) if get is dask.threaded.get else get

    def make_node(self, key: Key, value: Any) -> Any:
        return DataNode(key, value)

    def submit(self, tasks: Graph, wanted: list[Key], to_keep: list[Key]) -> Any:
        return self._driver.submit(self._get, tasks, [wanted, to_keep])

    def collect(self, job: Any) -> Any:
        return job.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._driver.shutdown()


class _ClusterBatchRunner:
    """Runs batches on a distributed Client. What later batches need stays on the workers."""

    def __init__(self, client: Any) -> None:
        self.n_threads = max(sum(client.nthreads().values()), 1)
        self._client = client

    def make_node(self, key: Key, future: Any) -> Any:
        return future

    def submit(self, tasks: Graph, wanted: list[Key], to_keep: list[Key]) -> Any:
        return self._client.get(tasks, [wanted, to_keep], sync=False)

    def collect(self, job: Any) -> Any:
        wanted, to_keep = job
        return self._client.gather(wanted), to_keep

    def close(self) -> None:
        """Do nothing: the cluster drops a batch once its futures are forgotten."""
