import gc
import os
import platform
import subprocess
import sys

import pytest

from xcfstm.engine.compute.memory import defer_garbage_collection

COUNT_FAULTS = """
import resource
import numpy as np
from xcfstm.engine.compute.memory import set_thresholds

for keep in (True, False):
    set_thresholds(keep)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**21, np.uint8)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_a_dask_worker_keeps_freed_memory_only_during_a_fit():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=environment)
    during, after = map(int, output.split())
    assert during < after / 10


def count_collections():
    before = sum(generation["collections"] for generation in gc.get_stats())
    objects = [[] for _ in range(50_000)]
    del objects
    return sum(generation["collections"] for generation in gc.get_stats()) - before


def test_garbage_collection_waits_and_resumes_even_if_two_waits_overlap():
    usual = gc.get_threshold()
    first, second = defer_garbage_collection(), defer_garbage_collection()
    first.__enter__()
    with second:
        assert count_collections() == 0
        first.__exit__(None, None, None)
    assert gc.get_threshold() == usual
    assert count_collections() > 0
