"""Runs a pass over the chunks as dask tasks, on threads or on a cluster.

A task never changes its arguments, so a cluster can replay whatever a lost worker held. What a
task returns is a handle: the value itself on threads, a future on a cluster.
"""

from __future__ import annotations

import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.threaded
import numpy as np
from dask.base import get_scheduler, is_dask_collection
from dask.local import get_sync

from xcfstm._errors import InputError

_this_thread = threading.local()


def _bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    return sum(map(_bytes, value)) if isinstance(value, list | tuple) else 0


class Bulky:
    """Tells a cluster how large a dataclass of arrays is, so that tasks go to it."""

    def __sizeof__(self) -> int:
        return _bytes(self)


def is_remote(handle: Any) -> bool:
    """Whether a cluster holds the value. Every use asks first, so this refuses one that is gone."""
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(handle, distributed.Future):
        return False
    if _is_gone(handle):
        raise InputError(
            "This model's states were kept on the workers of a cluster that has since closed, "
            "restarted or lost all its workers. Fit it again. To keep a model of a partitioned "
            "frame, save or pickle it while the cluster is running."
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
    """The values behind some handles."""
    remote = [handle for handle in handles if is_remote(handle)]
    return remote[0].client.gather(list(handles)) if remote else list(handles)


class Runner:
    """Runs tasks on dask's threads."""

    def place(self, values: Sequence[Any]) -> list[Any]:
        """Handles for values, or for dask collections."""
        if any(map(is_dask_collection, values)):
            return list(dask.compute(*values, traverse=False))
        return fetch(values)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        calls = [partial(function, *arguments, **shared) for arguments in zip(*each, strict=True)]
        if len(calls) == 1 or get_scheduler() is get_sync:
            return [call() for call in calls]
        graph: dict[Any, Any] = {
            ("chunk", i): (partial(_as_task, call),) for i, call in enumerate(calls)
        }
        return list(dask.threaded.get(graph, list(graph)))

    def split(self, pairs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """For tasks that return (large, small): handles of the large, values of the small."""
        large, small = ([self.submit(getitem, pair, i) for pair in pairs] for i in (0, 1))
        return large, fetch(small)


def _as_task(call: Callable[[], Any]) -> Any:
    _this_thread.in_task = True
    try:
        return call()
    finally:
        _this_thread.in_task = False


class ClusterRunner(Runner):
    """Runs tasks on the workers of a distributed client."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def place(self, values: Sequence[Any]) -> list[Any]:
        def place(value: Any) -> Any:
            if is_remote(value):
                return value
            if is_dask_collection(value):
                return self.client.compute(value)
            # The scheduler keeps a task, to run again. Scattered values die with their worker,
            # even if broadcast, since the cluster soon drops all copies but one.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
                return self.client.submit(partial(_same, value), key=f"rows-{uuid.uuid4().hex}")

        return [place(value) for value in values]

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(function, *arguments, pure=False)

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        task = partial(function, **shared)
        return self.client.map(task, *map(list, each), pure=False, key=function.__name__)


def _same(value: Any) -> Any:
    return value


def current_runner() -> Runner:
    """The active client's runner, or that of the threads, unless this already is a task."""
    if getattr(_this_thread, "in_task", False):
        return _InTask()
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return Runner()
    if getattr(distributed.worker.thread_state, "execution_state", None):
        return _InTask()
    client = getattr(get_scheduler(), "__self__", None)
    return ClusterRunner(client) if isinstance(client, distributed.Client) else Runner()


class _InTask(Runner):
    """A task, such as a fold's fit, has one thread to itself."""

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        return [function(*arguments, **shared) for arguments in zip(*each, strict=True)]


def runner_of(handles: Sequence[Any]) -> Runner:
    """The runner that works where some handles' values are."""
    if len(handles) and is_remote(handles[0]):
        return ClusterRunner(handles[0].client)
    runner = current_runner()
    return Runner() if isinstance(runner, ClusterRunner) else runner
