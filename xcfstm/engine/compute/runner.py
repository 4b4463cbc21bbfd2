"""Runs a pass over the chunks as tasks, on threads or on a cluster.

A task never changes its arguments, so a cluster can replay whatever a lost worker held. What a
task returns is a handle: the value itself on threads, a future on a cluster.
"""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from operator import getitem
from typing import Any

import dask
import numpy as np
from dask.base import get_scheduler, is_dask_collection

from xcfstm._errors import InputError
from xcfstm._threads import count_threads, is_inside_task, run_calls


def find_client(*, for_futures: bool = False) -> Any:
    """Return the `distributed.Client` that dask would compute on, or None.

    A user can keep a client open and still choose a local scheduler through dask's configuration.
    That choice is respected, unless `for_futures` is set: a collection that may have been
    persisted on the cluster can be computed only there, whichever scheduler is configured.
    """
    distributed = sys.modules.get("distributed")  # Slow to import, and no client exists without it.
    if distributed is None:
        return None
    if for_futures:
        try:
            return distributed.get_client()
        except ValueError:
            return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def _count_bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(_count_bytes, value)) if isinstance(value, list | tuple) else 0


class SizedForCluster:
    """Tells a cluster how large a dataclass of arrays is, so that tasks go to where it is."""

    def __sizeof__(self) -> int:
        return _count_bytes(self)


def is_remote(handle: Any) -> bool:
    """Tell whether a cluster holds a handle's value.

    Every use of a handle asks this first, so it is also where a value that is gone is refused.
    """
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(handle, distributed.Future):
        return False
    if _is_gone(handle):
        raise InputError(
            "This model's states were kept on the workers of a cluster that has since closed, "
            "restarted or lost all its workers.",
            "Fit it again. To keep a model of a partitioned frame, save or pickle it while the "
            "cluster is running.",
        )
    return True


def _is_gone(future: Any) -> bool:
    client = future.client
    if client.status in ("closing", "closed") or future.cancelled():
        return True
    if future.status == "lost":  # Any worker can make it again, even one that is just starting.
        try:
            client.wait_for_workers(1, dask.config.get("distributed.comm.timeouts.connect"))
        except TimeoutError:
            return True
    return False


def fetch(handles: Sequence[Any]) -> list[Any]:
    """Bring the values behind some handles into this process."""
    remote = [handle for handle in handles if is_remote(handle)]
    return remote[0].client.gather(list(handles)) if remote else list(handles)


class Runner:
    """Runs tasks on threads, where a handle is the value itself."""

    def __init__(self, n_threads: int = 1) -> None:
        self.n_threads = n_threads

    def put(self, values: Sequence[Any]) -> list[Any]:
        """Put values, or the results of dask collections, where tasks can use them."""
        if any(map(is_dask_collection, values)):
            return list(dask.compute(*values, traverse=False))
        return fetch(values)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run one task on values or handles, and return the handle of its result."""
        return function(*arguments)

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        """Run a task for each item of the iterables in `each`, and return the results' handles.

        Every task gets the keywords in `shared`, which must be values and not handles.
        """
        calls = [partial(function, *arguments, **shared) for arguments in zip(*each, strict=True)]
        return run_calls(calls, self.n_threads)

    def pick(self, handles: Sequence[Any], item: int) -> list[Any]:
        """Return handles of one item of each result, for tasks that return a tuple."""
        return [self.submit(getitem, handle, item) for handle in handles]

    def split(self, pairs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Leave the first item of each result where it is, and fetch the second.

        Tasks return a large array with a small summary, and only the summary need travel.
        """
        return self.pick(pairs, 0), fetch(self.pick(pairs, 1))


class ClusterRunner(Runner):
    """Runs tasks on the workers of a distributed client, where a handle is a future."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        self.client = client

    def put(self, values: Sequence[Any]) -> list[Any]:
        return [self._send(value) for value in values]

    def _send(self, value: Any) -> Any:
        if is_remote(value):
            return value
        if is_dask_collection(value):
            return self.client.compute(value)
        # The scheduler keeps a task, to run again. Scattered values die with their worker,
        # even if broadcast, since the cluster soon drops all copies but one.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self.client.submit(partial(_identity, value), key=f"rows-{uuid.uuid4().hex}")

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(function, *arguments, pure=False)

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        task = partial(function, **shared)
        return self.client.map(task, *map(list, each), pure=False, key=task.func.__name__)


def _identity(value: Any) -> Any:
    return value


def current_runner() -> Runner:
    """Return the runner for new work: the active client's, or else that of the threads."""
    if is_inside_task():
        return Runner()
    client = find_client()
    return Runner(count_threads()) if client is None else ClusterRunner(client)


def find_runner(handles: Sequence[Any]) -> Runner:
    """Return the runner that works where some handles' values already are."""
    if len(handles) and is_remote(handles[0]):
        return ClusterRunner(handles[0].client)
    return Runner(count_threads())
