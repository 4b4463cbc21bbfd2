"""Runs some calls side by side, on as many threads as dask would use.

A fit makes a hundred passes of a few milliseconds each, and dask's own scheduler takes about one
for every pass. Here the calling thread starts at once, and the others join in as they wake.
"""

from __future__ import annotations

import contextvars
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import dask
from dask.base import get_scheduler
from dask.local import get_sync
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

_this_thread = threading.local()
# In a helper thread, this is set once its caller has been stopped and wants no more results.
_abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # One for each fit under way.


def count_threads() -> int:
    """Return the number of threads that dask's configuration allows, which is 1 inside a task."""
    # Asked without a configured scheduler, dask would import `distributed` to look for a client.
    is_serial = dask.config.get("scheduler", None) and get_scheduler() is get_sync
    if is_serial or is_inside_task():
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def is_inside_task() -> bool:
    """Tell whether this is one of several calls, such as a fold's fit, or a cluster's task."""
    if getattr(_this_thread, "in_call", False):
        return True
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    return bool(getattr(distributed.worker.thread_state, "execution_state", None))


def map_on_threads(function: Callable[..., Any], *each: Iterable[Any]) -> list[Any]:
    """Do as `map` does, on `count_threads` threads."""
    calls = [partial(function, *arguments) for arguments in zip(*each, strict=True)]
    return run_calls(calls, count_threads())


def run_calls(calls: Sequence[Callable[[], Any]], n_threads: int) -> list[Any]:
    """Return the result of each call. After an error no more are started, and it is raised.

    After an error or Ctrl-C in this thread, the others end as soon as their own calls come here,
    as a fold's fit does for every pass.
    """
    if (outer := _abandoned.get(None)) and outer.is_set():
        raise CancelledError
    n_helpers = min(n_threads, len(calls)) - 1
    if n_helpers < 1:
        return [call() for call in calls]
    results: list[Any] = [None] * len(calls)
    waiting = list(enumerate(calls))[::-1]

    def work() -> None:
        _this_thread.in_call = True
        try:
            while True:
                try:
                    number, call = waiting.pop()
                except IndexError:
                    return
                results[number] = call()
        finally:
            waiting.clear()
            _this_thread.in_call = False

    pool = _get_pool(n_threads - 1, os.getpid())
    abandoned, context = threading.Event(), contextvars.copy_context()
    context.run(_abandoned.set, abandoned)
    helpers = [pool.submit(context.copy().run, work) for _ in range(n_helpers)]
    try:
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        abandoned.set()
        wait([helper for helper in helpers if not helper.cancel()])
    return results


def start_call(call: Callable[[], Any], n_threads: int) -> Callable[[], Any]:
    """Let another of two or more threads begin a call. Return a function that gives its result.

    That function makes the call itself if no thread has been free to begin it.
    """
    future = _get_pool(n_threads - 1, os.getpid()).submit(contextvars.copy_context().run, call)
    return lambda: call() if future.cancel() else future.result()


@contextmanager
def limit_blas() -> Iterator[None]:
    """Keep linear algebra to one thread, until the last of any simultaneous fits has ended.

    Our matrices are small, and OpenBLAS's threads spin for long after each call, on the very cores
    that our own passes need.
    """
    with _blas_lock:
        _blas_limits.append(_find_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


@cache
def _find_libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _get_pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """Keep a pool for each process, since a forked one inherits no threads."""
    return ThreadPoolExecutor(n_threads, thread_name_prefix="xcfstm")
