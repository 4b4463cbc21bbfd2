"""Runs a pass over the chunks as dask tasks, on threads or on a cluster.

A task never changes its arguments, so a cluster can replay whatever a lost worker held. What a
task returns is a handle: the value itself on threads, a future on a cluster.
"""

from __future__ import annotations

import sys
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
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(handle, distributed.Future)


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
        graph: dict[Any, Any] = {("chunk", i): (call,) for i, call in enumerate(calls)}
        return list(dask.threaded.get(graph, list(graph)))

    def split(self, pairs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """For tasks that return (large, small): handles of the large, values of the small."""
        large, small = ([self.submit(getitem, pair, i) for pair in pairs] for i in (0, 1))
        return large, fetch(small)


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
            # Nothing could rebuild a value that came from here, so every worker gets a copy.
            return self.client.scatter([value], broadcast=True, hash=False)[0]

        return [place(value) for value in values]

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(function, *arguments, pure=False)

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        task = partial(function, **shared)
        return self.client.map(task, *map(list, each), pure=False, key=function.__name__)


def current_runner() -> Runner:
    """The active client's runner, unless this already is one of its tasks."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return Runner()
    if getattr(distributed.worker.thread_state, "execution_state", None):
        return _InTask()
    client = getattr(get_scheduler(), "__self__", None)
    return ClusterRunner(client) if isinstance(client, distributed.Client) else Runner()


class _InTask(Runner):
    """A worker's task has one thread to itself."""

    def map(self, function: Callable[..., Any], *each: Iterable[Any], **shared: Any) -> list[Any]:
        return [function(*arguments, **shared) for arguments in zip(*each, strict=True)]


def runner_of(handles: Sequence[Any]) -> Runner:
    """The runner that works where some handles' values are."""
    if len(handles) and is_remote(handles[0]):
        return ClusterRunner(handles[0].client)
    runner = current_runner()
    return Runner() if isinstance(runner, ClusterRunner) else runner
