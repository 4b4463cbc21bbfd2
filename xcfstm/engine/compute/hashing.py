"""Random numbers that are functions of a key, so that any task can make its own share of them.

A generator with a state gives values that depend on what was drawn before, and so on chunks and
threads. Here a value depends on its key alone, which is built from the seed and from what the
value belongs to.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba.extending import register_jitable
from scipy.special import ndtri

from xcfstm.engine.compute.jit import inlined
from xcfstm.engine.compute.simd import LANES, load

# Odd constants with well mixed bits: the fractions of the golden ratio, √3 and √5.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
ROOT_3 = np.uint64(0xBB67AE8584CAA73B)
ROOT_5 = np.uint64(0x3C6EF372FE94F82B)

_POOL_BITS = 14  # The pool of normal values then stays in a core's cache.


@register_jitable
def scramble(key: Any) -> Any:
    """Spread every bit of an unsigned 64-bit key, or of an array of them, over all its bits."""
    key = (key ^ (key >> np.uint64(32))) * ROOT_3
    key = (key ^ (key >> np.uint64(29))) * GOLDEN
    return key ^ (key >> np.uint64(32))


def derive_key(*labels: Any) -> np.ndarray:
    """Combine whole numbers, or arrays of them that broadcast, into keys of at least one axis."""
    key = np.full(1, ROOT_5)
    for label in labels:
        key = scramble(key * GOLDEN + np.asarray(label).astype(np.uint64) + ROOT_5)
    return key


@register_jitable
def to_uniform(key: Any) -> Any:
    """Turn a scrambled key, or an array of them, into a number strictly between 0 and 1."""
    return ((key >> np.uint64(12)) + 0.5) * 2.0**-52


def golden_sequence(count: int) -> np.ndarray:
    """Give numbers from 0 to 1 that spread evenly, and so keep clear of any cycle in the data."""
    return np.arange(count) * (np.sqrt(5) - 1) / 2 % 1


@cache
def normal_pool() -> np.ndarray:
    """Give evenly spaced quantiles of the standard normal distribution, in a shuffled order.

    One hash then picks a whole vector of normal values, which is many times quicker than making
    each. The first values are repeated at the end, so that a vector may start anywhere.
    """
    size = 2**_POOL_BITS
    rank = np.argsort(derive_key(np.arange(size)))
    values = ndtri((rank + 0.5) / size)
    values /= values.std()
    return np.append(values, values[:LANES]).astype(np.float32)


@inlined
def pick_normals(pool: np.ndarray, key: Any) -> Any:
    """Give the vector of `LANES` independent standard normal values that belongs to a key."""
    start = ((key ^ (key >> np.uint64(32))) * ROOT_3) >> np.uint64(64 - _POOL_BITS)
    return load(pool, start, LANES)


def normal_vectors(keys: np.ndarray) -> np.ndarray:
    """Give `LANES` standard normal values for each scrambled key, along a new last axis."""
    windows = np.lib.stride_tricks.sliding_window_view(normal_pool(), LANES)
    return windows[(keys >> np.uint64(64 - _POOL_BITS)).astype(np.intp)]
