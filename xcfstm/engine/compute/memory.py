"""Keeps glibc and Python from tidying memory at times when that only costs."""

from __future__ import annotations

import ctypes
import gc
import operator
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from xcfstm.engine.compute.runner import ClusterRunner, current_runner

_KEPT_BLOCK = 30 * 2**20  # Bytes. Just under the largest block that glibc will keep.
_KEPT_IN_ALL = 256 * 2**20
_USUAL_BLOCK = 128 * 2**10
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.
_MANY_OBJECTS = 1_000_000
_usual: dict[str, int] = {}  # The garbage collector's threshold, while ours stands in for it.


@contextmanager
def keep_freed_memory() -> Iterator[None]:
    """Keep it in this process, and until the block ends on the workers of any cluster.

    Otherwise each scale's arrays go back to the system, and the next scale pays to get them again.
    On a cluster that is a fifth of the workers' time.
    """
    np.empty(_KEPT_BLOCK, np.uint8)  # Freeing one large block teaches glibc to keep as much.
    runner = current_runner()
    if not isinstance(runner, ClusterRunner):
        yield
        return
    runner.client.run(set_thresholds, keep=True, on_error="ignore")
    try:
        yield
    finally:
        if runner.client.status == "running":
            runner.client.run(set_thresholds, keep=False, on_error="ignore")


def set_thresholds(keep: bool) -> bool:
    """Raise a worker's thresholds or put them back, and tell whether glibc took them.

    dask starts its workers with a low threshold for trimming, which stops glibc from learning.
    Workers that the user has set up otherwise are left alone.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_usual = trim.isdecimal() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_usual or platform.libc_ver()[0] != "glibc":
        return False
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_TRIM_THRESHOLD, max(_KEPT_IN_ALL, int(trim)) if keep else int(trim))
    libc.malloc_trim(0)
    return bool(libc.mallopt(_M_MMAP_THRESHOLD, _KEPT_BLOCK if keep else _USUAL_BLOCK))


@contextmanager
def defer_garbage_collection(client: Any = None) -> Iterator[None]:
    """Have Python seldom search for cycles, on a client's workers or else in this process.

    It would search new geometries or compiled code again and again, which can take longer than
    making them. It is not turned off, since a client that dies could not turn it on again.
    """
    run = partial(client.run, on_error="ignore") if client else operator.call
    run(_defer_collection, True)
    try:
        yield
    finally:
        if client is None or client.status == "running":
            run(_defer_collection, False)


def _defer_collection(defer: bool) -> None:
    """Raise this process's threshold, or put it back. Calls may overlap, or never end."""
    threshold = gc.get_threshold()[0]
    if defer and 0 < threshold < _MANY_OBJECTS:
        _usual["threshold"] = threshold
        gc.set_threshold(_MANY_OBJECTS)
    elif not defer and (usual := _usual.pop("threshold", None)):
        gc.set_threshold(usual)
