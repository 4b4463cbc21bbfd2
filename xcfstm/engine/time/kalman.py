"""Kalman filters and smoothers for eq. 5 and 6, which run a vector of series at once.

`sums` is (block, knot, 2, lane): each lane's weighted sum and precision, both zero at an empty
step. With one lane in place of `LANES`, all lanes see the same series under their own parameters.
`precisions` is the same array or, where the lanes share theirs, (block, knot, 2, 1). `sums` then
holds only the weighted sums.

A series may be cut into chunks of time. `ahead` is what the filter knows on entering the chunk,
and is updated in place for the next. `behind` is what the smoother brings back from later chunks,
and is updated likewise. `out` has the shape of `sums`, and receives each knot's mean and variance:
given all knots when smoothing, otherwise given those before it. For `scalar_sweep`, `out` may
have room for the mean alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from xcfstm.engine.compute.jit import allocating, force_inlined, inlined, kernel
from xcfstm.engine.compute.simd import LANES, filled, load, store

SCALAR_EDGE = 5  # The numbers that `scalar_sweep` carries between chunks, for each series.


@inlined
def _load_lanes(sums: np.ndarray, block: int, t: int, which: int) -> Any:
    if sums.shape[3] == 1:
        return filled(sums[block, t, which, 0], LANES)
    return load(sums, (block, t, which), LANES)


@force_inlined
def _load_edge(edges: np.ndarray, block: int) -> tuple:
    return (
        load(edges, (block, 0), LANES),
        load(edges, (block, 1), LANES),
        load(edges, (block, 2), LANES),
        load(edges, (block, 3), LANES),
        load(edges, (block, 4), LANES),
    )


@force_inlined
def _store_edge(edges: np.ndarray, block: int, values: tuple) -> None:
    for i in range(SCALAR_EDGE):
        store(edges, (block, i), values[i])


@kernel
def scalar_sweep(
    sums: np.ndarray,
    precisions: np.ndarray,
    decay: np.ndarray,
    noise: np.ndarray,
    level_prior: np.ndarray,
    ahead: np.ndarray,
    behind: np.ndarray,
    smooth: bool,
    is_first: bool,
    is_last: bool,
    filtered: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sweep one moving state plus a lasting level. `decay[t]` and `noise[t]` lead into knot t.

    The level is a regression coefficient beside the filter, and `free` is the share of it that
    the moving state has not taken up. No variance is then a difference, so single floats do.

    `filtered` is room to work in, (knot, 3, lane). If the chunk is the whole series, nothing
    crosses its edges, and one block of zeros serves for each.
    """
    n_knots = sums.shape[1]
    has_variance = out.shape[2] > 1
    for block in range(len(sums)):
        edge = 0 if is_first and is_last else block
        mean, free, variance, level_sum, level_weight = _load_edge(ahead, edge)
        for t in range(n_knots):
            total, precision = _load_lanes(sums, block, t, 0), _load_lanes(precisions, block, t, 1)
            rho = load(decay, (t,), LANES)
            mean = rho * mean
            free = (1 - rho) + rho * free
            variance = rho * rho * variance + load(noise, (t,), LANES)
            if has_variance and not smooth:
                store(out, (block, t, 0), mean)
                store(out, (block, t, 1), variance)
            keep = 1 / (1 + variance * precision)  # One less the Kalman gain.
            surprise = (total - precision * mean) * keep
            level_sum += surprise * free
            level_weight += precision * keep * free * free
            mean = mean + variance * surprise
            free = free * keep
            variance = variance * keep
            store(filtered, (t, 0), mean)
            store(filtered, (t, 1), free)
            store(filtered, (t, 2), variance)
        if not is_last:
            _store_edge(ahead, edge, (mean, free, variance, level_sum, level_weight))
        if not smooth:
            continue
        mean, free, variance, level, level_variance = _load_edge(behind, edge)
        if is_last:
            prior = load(level_prior, 0, LANES)
            level_variance = prior / (1 + prior * level_weight)
            level = level_variance * level_sum
        for t in range(n_knots - 1, -1, -1):
            rho, shock = load(decay, (t + 1,), LANES), load(noise, (t + 1,), LANES)
            own_mean, own_free = load(filtered, (t, 0), LANES), load(filtered, (t, 1), LANES)
            own_variance = load(filtered, (t, 2), LANES)
            ratio = own_variance / (rho * rho * own_variance + shock)
            gain = rho * ratio
            mean = own_mean + gain * (mean - rho * own_mean)
            free = own_free + gain * (free - (1 - rho) - rho * own_free)
            variance = ratio * shock + gain * gain * variance
            store(out, (block, t, 0), mean + free * level)
            if has_variance:
                store(out, (block, t, 1), variance + free * free * level_variance)
        if not is_first:
            _store_edge(behind, edge, (mean, free, variance, level, level_variance))


@kernel
def _propagate(
    matrix: np.ndarray, entries: np.ndarray, state: np.ndarray, scratch: np.ndarray
) -> None:
    """Turn `state`, a matrix S with a vector v as its last row, into M S M' and M v."""
    size = state.shape[1]
    for rows in (size + 1, size):  # Each round multiplies by M' from the right, and transposes.
        scratch.fill(0.0)
        for entry in range(len(entries)):
            i, j = entries[entry, 0], entries[entry, 1]
            factor = load(matrix, (i, j), LANES)
            for row in range(rows):
                total = load(scratch, (row, i), LANES) + factor * load(state, (row, j), LANES)
                store(scratch, (row, i), total)
        for i in range(size):
            for j in range(size):
                store(state, (i, j), load(scratch, (j, i), LANES))
            if rows > size:
                store(state, (size, i), load(scratch, (size, i), LANES))


@inlined
def _dot(left: np.ndarray, i: int, right: np.ndarray, j: int) -> Any:
    total = filled(0.0, LANES)
    for k in range(left.shape[1]):
        total += load(left, (i, k), LANES) * load(right, (j, k), LANES)
    return total


@inlined
def _add_to_row(target: np.ndarray, i: int, factor: Any, source: np.ndarray, j: int) -> None:
    for k in range(target.shape[1]):
        store(target, (i, k), load(target, (i, k), LANES) + factor * load(source, (j, k), LANES))


@allocating
def vector_sweep(
    sums: np.ndarray,
    precisions: np.ndarray,
    transition: np.ndarray,
    noise: np.ndarray,
    move: np.ndarray,
    entries: np.ndarray,
    observation_matrix: np.ndarray,
    ahead: np.ndarray,
    behind: np.ndarray,
    smooth: bool,
    out: np.ndarray,
) -> None:
    """Sweep any linear state-space model, in double floats, with the smoother of de Jong.

    `transition[move[t]]` and `noise[move[t]]` lead into knot t; `entries` lists where any
    transition is not zero. An edge is a matrix with a vector as its last row.
    """
    n_knots, size = sums.shape[1], observation_matrix.shape[1]
    backward = np.ascontiguousarray(transition.transpose(0, 2, 1, 3))
    backward_entries = np.ascontiguousarray(entries[:, ::-1])
    cross = np.empty((n_knots, size, LANES))  # The covariance of the state with the process.
    kept = np.empty((n_knots, 5, LANES))  # What the smoother needs of the filter.
    scratch, pull = np.empty((size + 1, size, LANES)), np.empty((1, size, LANES))
    for block in range(len(sums)):
        state = ahead[block]
        for t in range(n_knots):
            _propagate(transition[move[t]], entries, state, scratch)
            for i in range(size):
                _add_to_row(state, i, 1.0, noise[move[t]], i)
                store(cross, (t, i), _dot(state, i, observation_matrix, 0))
            mean = _dot(state, size, observation_matrix, 0)
            variance = _dot(cross, t, observation_matrix, 0)
            store(out, (block, t, 0), mean)
            store(out, (block, t, 1), variance)
            total, precision = _load_lanes(sums, block, t, 0), _load_lanes(precisions, block, t, 1)
            keep = 1 / (1 + variance * precision)
            surprise = (total - precision * mean) * keep  # The innovation over its variance.
            information = precision * keep
            store(kept, (t, 0), mean + variance * surprise)
            store(kept, (t, 1), variance * keep)
            store(kept, (t, 2), keep)
            store(kept, (t, 3), surprise)
            store(kept, (t, 4), information)
            _add_to_row(state, size, surprise, cross, t)
            for i in range(size):
                _add_to_row(state, i, 0 - information * load(cross, (t, i), LANES), cross, t)
        if not smooth:
            continue
        state = behind[block]
        for t in range(n_knots - 1, -1, -1):
            _propagate(backward[move[t + 1]], backward_entries, state, scratch)
            for i in range(size):
                store(pull, (0, i), _dot(state, i, cross, t))
            shift, drop = _dot(state, size, cross, t), _dot(pull, 0, cross, t)
            keep, information = load(kept, (t, 2), LANES), load(kept, (t, 4), LANES)
            own_variance = load(kept, (t, 1), LANES)
            smoothed = max(own_variance - keep * keep * drop, 1e-12 * own_variance)
            store(out, (block, t, 0), load(kept, (t, 0), LANES) + keep * shift)
            store(out, (block, t, 1), smoothed)
            surprise = load(kept, (t, 3), LANES)
            _add_to_row(state, size, surprise - information * shift, observation_matrix, 0)
            for i in range(size):
                read = information * load(observation_matrix, (0, i), LANES)
                own = read * (1 + information * drop) - information * load(pull, (0, i), LANES)
                _add_to_row(state, i, own, observation_matrix, 0)
                _add_to_row(state, i, 0 - read, pull, 0)
