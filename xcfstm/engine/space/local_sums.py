"""The two sweeps of a scale: gather rows at centres, and blend centres at rows.

Arrays at centres have the shape (centre, knot, 2, path). A run then meets one stretch of
memory at each centre, whatever its length and however many paths are fitted together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcfstm.engine.jit import inlined, kernel
from xcfstm.engine.neighbours import Neighbours
from xcfstm.engine.runs import Runs
from xcfstm.engine.simd import LANES, aligned, filled, load, store


class Blend(NamedTuple):
    """How the centres' states become a component: `gain` times a weighted mean.

    States are the mean and the variance, and the weight is the kernel's. By precision (eq. 8),
    they are mean / variance and 1 / variance, and the weight is the kernel's times the latter.
    `fade` is the weight of one more centre that always says zero.
    """

    gain: float
    fade: float
    by_precision: bool = False


def gather(
    runs: Runs,
    neighbours: Neighbours,
    score: np.ndarray,
    weight: np.ndarray,
    n_centres: int,
    n_knots: int,
) -> np.ndarray:
    """Kernel-weighted sums of `score` (w·r) and `weight`, which are (path, slot)."""
    sums = np.zeros((n_centres, n_knots, 2, len(score)), np.float32)
    _gather(*runs, *neighbours[:3], score, weight, sums)
    return sums


def blend(
    runs: Runs, neighbours: Neighbours, states: np.ndarray, mix: Blend
) -> tuple[np.ndarray, np.ndarray]:
    """The component at each (path, slot), and the kernel-weighted sum of the second state."""
    mean, second = np.empty((2, states.shape[3], runs.start[-1]), np.float32)
    gain, fade = np.float32(mix.gain), np.float32(mix.fade)
    _blend(*runs, *neighbours, states, gain, fade, mix.by_precision, mean, second)
    return mean, second


def blend_lanes(runs: Runs, neighbours: Neighbours, states: np.ndarray, mix: Blend) -> np.ndarray:
    """As the first result of `blend`, but by (slot, lane), for `LANES` candidates at once."""
    mean = aligned((runs.start[-1], LANES))
    _blend_lanes(*runs, *neighbours, states, np.float32(mix.gain), np.float32(mix.fade), mean)
    return mean


@inlined
def _add_to_centres(
    sums: np.ndarray, row: np.ndarray, done: int, size: int, links: tuple, width: int
) -> int:
    centre, weight, first, last, stride, offset = links
    while done + width <= size:
        values = load(row, done, width)
        for j in range(first, last):
            at = centre[j] * stride + offset + done
            store(sums, at, load(sums, at, width) + weight[j] * values)
        done += width
    return done


@inlined
def _add_from_centres(
    states: np.ndarray, row: np.ndarray, done: int, size: int, links: tuple, width: int
) -> int:
    centre, weight, first, last, stride, offset = links
    while done + width <= size:
        total = filled(np.float32(0), width)
        for j in range(first, last):
            total += weight[j] * load(states, centre[j] * stride + offset + done, width)
        store(row, done, total)
        done += width
    return done


@kernel
def _gather(
    start: np.ndarray,
    place: np.ndarray,
    knot: np.ndarray,
    link_start: np.ndarray,
    centre: np.ndarray,
    link_weight: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
) -> None:
    n_knots, paths = sums.shape[1], sums.shape[3]
    row = np.empty((n_knots, 2, paths), np.float32)
    for run in range(len(place)):
        length = start[run + 1] - start[run]
        for path in range(paths):
            for t in range(length):
                slot = np.uint64(start[run] + t)
                row[t, 0, path], row[t, 1, path] = score[path, slot], weight[path, slot]
        first, last = np.uint64(link_start[place[run]]), np.uint64(link_start[place[run] + 1])
        links = (centre, link_weight, first, last, row.size, knot[run] * 2 * paths)
        size = length * 2 * paths
        done = _add_to_centres(sums, row, 0, size, links, 64)
        done = _add_to_centres(sums, row, done, size, links, 16)
        done = _add_to_centres(sums, row, done, size, links, 4)
        _add_to_centres(sums, row, done, size, links, 2)


@kernel
def _blend(
    start: np.ndarray,
    place: np.ndarray,
    knot: np.ndarray,
    link_start: np.ndarray,
    centre: np.ndarray,
    link_weight: np.ndarray,
    support: np.ndarray,
    states: np.ndarray,
    gain: float,
    fade: float,
    by_precision: bool,
    mean: np.ndarray,
    second: np.ndarray,
) -> None:
    n_knots, paths = states.shape[1], states.shape[3]
    row = np.empty((n_knots, 2, paths), np.float32)
    for run in range(len(place)):
        length = start[run + 1] - start[run]
        first, last = np.uint64(link_start[place[run]]), np.uint64(link_start[place[run] + 1])
        links = (centre, link_weight, first, last, row.size, knot[run] * 2 * paths)
        size = length * 2 * paths
        done = _add_from_centres(states, row, 0, size, links, 64)
        done = _add_from_centres(states, row, done, size, links, 32)
        done = _add_from_centres(states, row, done, size, links, 4)
        _add_from_centres(states, row, done, size, links, 2)
        factor = gain / (support[place[run]] + fade)
        for path in range(paths):
            for t in range(length):
                slot = np.uint64(start[run] + t)
                if by_precision:
                    factor = gain / (row[t, 1, path] + fade)
                mean[path, slot], second[path, slot] = factor * row[t, 0, path], row[t, 1, path]


@kernel
def _blend_lanes(
    start: np.ndarray,
    place: np.ndarray,
    knot: np.ndarray,
    link_start: np.ndarray,
    centre: np.ndarray,
    link_weight: np.ndarray,
    support: np.ndarray,
    states: np.ndarray,
    gain: float,
    fade: float,
    mean: np.ndarray,
) -> None:
    for run in range(len(place)):
        first, last = np.uint64(link_start[place[run]]), np.uint64(link_start[place[run] + 1])
        factor = gain / (support[place[run]] + fade)
        for t in range(start[run + 1] - start[run]):
            total = filled(np.float32(0), LANES)
            for j in range(first, last):
                total += link_weight[j] * load(states, (centre[j], knot[run] + t), LANES)
            store(mean, (start[run] + t,), factor * total)
