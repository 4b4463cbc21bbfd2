"""The two sweeps of a scale: gather rows at centres (eq. 4), and blend centres at rows (eq. 8).

Arrays at centres have the shape (centre, knot, 2, fit). A run then meets one stretch of memory at
each centre, whatever its length and however many fits go through the sweep together. Where only
the first of the two sums or states is wanted, that axis has a length of 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.jit import force_inlined, inlined, kernel
from xcfstm.engine.compute.runs import Runs
from xcfstm.engine.compute.simd import LANES, aligned, filled, load, store
from xcfstm.engine.space.neighbours import Neighbours


class Blend(NamedTuple):
    """How the centres' states become a component: `gain` times a weighted mean.

    The two states of a centre are its mean and variance, and its weight is the kernel's. With
    `by_precision` (eq. 8), they are mean / variance and 1 / variance, and the weight is the
    kernel's times the latter. `fade` is the weight of one more centre that always says zero.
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
    less: np.ndarray | None = None,
    with_weight: bool = True,
) -> np.ndarray:
    """Sum `score` (w·r) and `weight` (w), which are (fit, slot), under each centre's kernel.

    All fits may share one row of weights. The result is (centre, knot, 2, fit). The first sum over
    the second is eq. 4's local mean. `less` (location, fit) is taken from each residual first.
    Without `with_weight`, only the scores are summed.
    """
    sums = aligned((n_centres, n_knots, 1 + with_weight, len(score)))
    sums.fill(0)
    assert with_weight or len(score) % 2 == 0  # The narrowest vector holds two numbers.
    less = np.zeros((1, len(score)), np.float32) if less is None else less
    _gather(runs, neighbours, score, weight, less, aligned(sums.shape[1:]), sums)
    return sums


def blend(
    runs: Runs, neighbours: Neighbours, states: np.ndarray, mix: Blend
) -> tuple[np.ndarray, np.ndarray]:
    """Blend states (centre, knot, 2, fit) at the rows, as eq. 8 does or as `mix` says.

    Returns the component and the kernel-weighted sum of the second state, both (fit, slot).
    If there is only one state, the second result is the first again.
    """
    blended = np.empty((*states.shape[2:], runs.start[-1]), np.float32)
    gain, fade = np.float32(mix.gain), np.float32(mix.fade)
    values = aligned(states.shape[1:])
    _blend(runs, neighbours, states, gain, fade, mix.by_precision, values, blended)
    return blended[0], blended[-1]


def blend_lanes(runs: Runs, neighbours: Neighbours, states: np.ndarray, mix: Blend) -> np.ndarray:
    """Blend means (centre, knot, lane) of `LANES` candidates at once, giving (slot, lane)."""
    mean = aligned((runs.start[-1], LANES))
    _blend_lanes(runs, neighbours, states, np.float32(mix.gain), np.float32(mix.fade), mean)
    return mean


# The next two move `size` numbers between one run and all its centres, as many as fit in vectors
# of `width`, and return how far they came. Their callers go on with ever narrower vectors.
# `links` holds the centres and weights, the run's first and last link, the numbers in one
# centre's series, and where the run starts in it. `values` holds the run, laid out as a centre is.


@inlined
def _add_to_centres(
    sums: np.ndarray, values: np.ndarray, done: int, size: int, links: tuple, width: int
) -> int:
    centre, weight, first, last, stride, offset = links
    while done + width <= size:
        vector = load(values, done, width)
        for j in range(first, last):
            at = centre[j] * stride + offset + done
            store(sums, at, load(sums, at, width) + weight[j] * vector)
        done += width
    return done


@inlined
def _add_from_centres(
    states: np.ndarray, values: np.ndarray, done: int, size: int, links: tuple, width: int
) -> int:
    centre, weight, first, last, stride, offset = links
    while done + width <= size:
        total = filled(np.float32(0), width)
        for j in range(first, last):
            total += weight[j] * load(states, centre[j] * stride + offset + done, width)
        store(values, done, total)
        done += width
    return done


# The next two move one fit's numbers at a run's slot t, between the rows and `values`. Their
# callers put the longer loop inside, which is up to three times as quick.


@force_inlined
def _read_slot(rows: tuple, values: np.ndarray, t: int, fit: int) -> None:
    score, weight, less, place, first_slot = rows
    slot = first_slot + np.uint64(t)
    own = weight[np.uint64(min(fit, len(weight) - 1)), slot]
    values[t, np.uint64(values.shape[1] - 1), fit] = own  # With one sum, the next line replaces it.
    values[t, 0, fit] = score[fit, slot] - less[place, fit] * own


@force_inlined
def _write_slot(rows: tuple, values: np.ndarray, t: int, fit: int) -> None:
    blended, first_slot, factor, gain, fade, by_precision = rows
    slot = first_slot + np.uint64(t)
    if by_precision:
        factor = gain / (values[t, 1, fit] + fade)
    blended[0, fit, slot] = factor * values[t, 0, fit]
    if len(blended) > 1:
        blended[1, fit, slot] = values[t, 1, fit]


@kernel
def _gather(
    runs: Runs,
    neighbours: Neighbours,
    score: np.ndarray,
    weight: np.ndarray,
    less: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    start, location, knot = runs
    link_start, centre, link_weight, _ = neighbours
    n_sums, n_fits = sums.shape[2:]
    for run in range(len(location)):
        length = start[run + 1] - start[run]
        place = np.uint64(min(location[run], len(less) - 1))
        rows = (score, weight, less, place, np.uint64(start[run]))
        if length > n_fits:
            for fit in range(n_fits):
                for t in range(length):
                    _read_slot(rows, values, t, fit)
        else:
            for t in range(length):
                for fit in range(n_fits):
                    _read_slot(rows, values, t, fit)
        first = np.uint64(link_start[location[run]])
        last = np.uint64(link_start[location[run] + 1])
        links = (centre, link_weight, first, last, values.size, knot[run] * n_sums * n_fits)
        size = length * n_sums * n_fits
        done = _add_to_centres(sums, values, 0, size, links, 64)
        done = _add_to_centres(sums, values, done, size, links, 16)
        done = _add_to_centres(sums, values, done, size, links, 4)
        _add_to_centres(sums, values, done, size, links, 2)


@kernel
def _blend(
    runs: Runs,
    neighbours: Neighbours,
    states: np.ndarray,
    gain: float,
    fade: float,
    by_precision: bool,
    values: np.ndarray,
    blended: np.ndarray,
) -> None:
    start, location, knot = runs
    link_start, centre, link_weight, support = neighbours
    n_sums, n_fits = states.shape[2:]
    for run in range(len(location)):
        length = start[run + 1] - start[run]
        first = np.uint64(link_start[location[run]])
        last = np.uint64(link_start[location[run] + 1])
        links = (centre, link_weight, first, last, values.size, knot[run] * n_sums * n_fits)
        size = length * n_sums * n_fits
        done = _add_from_centres(states, values, 0, size, links, 64)
        done = _add_from_centres(states, values, done, size, links, 16)
        done = _add_from_centres(states, values, done, size, links, 4)
        _add_from_centres(states, values, done, size, links, 2)
        factor = gain / (support[location[run]] + fade)
        rows = (blended, np.uint64(start[run]), factor, gain, fade, by_precision)
        if length > n_fits:
            for fit in range(n_fits):
                for t in range(length):
                    _write_slot(rows, values, t, fit)
        else:
            for t in range(length):
                for fit in range(n_fits):
                    _write_slot(rows, values, t, fit)


@kernel
def _blend_lanes(
    runs: Runs,
    neighbours: Neighbours,
    states: np.ndarray,
    gain: float,
    fade: float,
    mean: np.ndarray,
) -> None:
    start, location, knot = runs
    link_start, centre, link_weight, support = neighbours
    for run in range(len(location)):
        first = np.uint64(link_start[location[run]])
        last = np.uint64(link_start[location[run] + 1])
        factor = gain / (support[location[run]] + fade)
        for t in range(start[run + 1] - start[run]):
            total = filled(np.float32(0), LANES)
            for j in range(first, last):
                total += link_weight[j] * load(states, (centre[j], knot[run] + t), LANES)
            store(mean, (start[run] + t,), factor * total)
