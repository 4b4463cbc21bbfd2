"""Has glibc keep freed memory during a fit.

Otherwise each scale's arrays go back to the system, and the next scale pays to get them again. On
a cluster that is a fifth of the workers' time.
"""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from xcfstm.engine.compute.runner import ClusterRunner, current_runner

_KEPT_BLOCK = 30 * 2**20  # Bytes. Just under the largest block that glibc will keep.
_KEPT_IN_ALL = 256 * 2**20
_USUAL_BLOCK = 128 * 2**10
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.


@contextmanager
def keep_freed_memory() -> Iterator[None]:
    """Keep it in this process, and until the block ends on the workers of any cluster."""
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
