"""Turns standard normal values into values of other distributions.

A larger normal value gives a larger result, always or nearly so. What normal values share with
one another, such as a site's lasting part, therefore carries over to the results. Where a method
needs more chance than one value holds, it takes that from a key, and never from a state.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from xcfstm.engine.compute.hashing import GOLDEN, scramble, to_uniform
from xcfstm.engine.compute.jit import allocating

_LARGE_COUNT = 100.0  # From this mean on, a skewed normal distribution is as good as Poisson.
_LEAST_VARIANCE = 1e-8  # Of a gamma factor, whose shape must be finite.


def to_lognormal(normal: np.ndarray, mean: Any, variance: Any) -> np.ndarray:
    """Give lognormal values with some mean and variance."""
    log_variance = np.log1p(variance / mean**2)
    log_sd, shift = (
        part.astype(normal.dtype) for part in (np.sqrt(log_variance), log_variance / 2)
    )
    return mean * np.exp(log_sd * normal - shift)


def locate_probit(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the centre and sd of a normal probit, whose share has this mean exactly.

    `variance` is the share's by the delta method, which carries it back to the probit.
    """
    threshold = ndtri(np.asarray(mean, float))
    spread = variance * 2 * np.pi * np.exp(threshold**2)
    return threshold * np.sqrt(1 + spread), np.sqrt(spread)


def to_gamma(normal: np.ndarray, shape: Any, keys: np.ndarray) -> np.ndarray:
    """Give gamma values of scale 1. A shape of zero gives zero."""
    flat = (np.ravel(np.broadcast_to(part, keys.shape).astype(float)) for part in (normal, shape))
    return _to_gamma(*flat, keys.ravel()).reshape(keys.shape)


def to_gamma_factor(normal: np.ndarray, variance: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Give gamma values of mean 1."""
    shape = 1 / np.maximum(variance, _LEAST_VARIANCE)
    return to_gamma(normal, shape, keys) / shape


def to_poisson(normal: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Give Poisson counts, as floats."""
    flat = (np.ravel(np.broadcast_to(part, normal.shape).astype(float)) for part in (normal, mean))
    return _to_poisson(*flat).reshape(normal.shape)


def split_normal(normal: np.ndarray, share: Any, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give two independent standard normal values, which make up `share` and the rest of one."""
    other = ndtri(to_uniform(scramble(~keys)))
    first, second = np.sqrt(share), np.sqrt(1 - share)
    return first * normal + second * other, second * normal - first * other


@allocating
def _to_gamma(normal: np.ndarray, shape: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The method of Marsaglia and Tsang, which nearly always accepts its first normal value."""
    values = np.empty(len(keys))
    for i in range(len(keys)):
        if not (0 < shape[i] < np.inf and np.isfinite(normal[i])):
            values[i] = 0.0 if shape[i] == 0 else np.nan
            continue
        key, proposal = keys[i], normal[i]
        middle = shape[i] + (shape[i] < 1) - 1 / 3
        while True:
            cube = (1 + proposal / math.sqrt(9 * middle)) ** 3
            key = scramble(key + GOLDEN)
            if cube > 0:
                bound = proposal**2 / 2 + middle * (1 - cube + math.log(cube))
                if math.log(to_uniform(key)) < bound:
                    break
            key = scramble(key + GOLDEN)
            radius = math.sqrt(-2 * math.log(to_uniform(key)))
            key = scramble(key + GOLDEN)
            proposal = radius * math.cos(2 * math.pi * to_uniform(key))
        values[i] = middle * cube
        if shape[i] < 1:  # The method needs a shape of 1, from which this steps down.
            values[i] *= to_uniform(scramble(key + GOLDEN)) ** (1 / shape[i])
    return values


@allocating
def _to_poisson(normal: np.ndarray, mean: np.ndarray) -> np.ndarray:
    counts = np.empty(len(normal))
    for i in range(len(normal)):
        if not (mean[i] < _LARGE_COUNT and np.isfinite(normal[i])):
            skewed = mean[i] + np.sqrt(mean[i]) * normal[i] + (normal[i] ** 2 - 1) / 6
            counts[i] = np.maximum(np.rint(skewed), 0.0)
            continue
        count, chance = 0, math.exp(-mean[i])
        left = min(math.erfc(-normal[i] / math.sqrt(2.0)) / 2, 1 - 1e-12) - chance
        while left > 0 and chance > 0:
            count += 1
            chance *= mean[i] / count
            left -= chance
        counts[i] = count
    return counts
