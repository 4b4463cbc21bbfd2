"""The chunks in which maps are computed.

Every task has a fixed cost, so a chunk should hold many values. But selecting one step computes
its whole chunk, so it should hold no more than it must. The default is a few steps of 512 × 512
cells of a large grid, or about 512 × 512 values over many steps of a small one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from xcfstm._errors import InputError
from xcfstm.engine.fitted.delta import AnyFitted, list_parts
from xcfstm.predict.options import PredictOptions
from xcfstm.predict.targets import GridTargets

Chunks = tuple[tuple[int, ...], ...]  # Along time, y and x.

_TILE_SIDE = 256  # That of a GeoTIFF, which is written fastest in whole tiles.
_BLOCK_SIDE = 2 * _TILE_SIDE
_CHUNK_VALUES = _BLOCK_SIDE**2
_MAX_BLOCKS = 100_000  # In one step. The default needs under 2,000 for the largest grid.
# Weighing the centres is most of one step's work, and the steps of a chunk share it.
_SHARING_STEPS = 8
_MOST_CHUNK_VALUES = 4 * _CHUNK_VALUES
_MOST_STEPS = 512  # However few its cells, a step reads the states of all the model's centres.


def choose_chunks(
    options: PredictOptions, targets: GridTargets, fitted: AnyFitted | None = None
) -> Chunks:
    """Check the sizes that the user requested, and choose the others.

    Without `fitted` the request is checked all the same, so that a fault shows before the fit.
    """
    grid, requested = targets.grid, options.chunks
    dims = ("time", grid.y, grid.x)
    given = _name_sizes(requested, dims, grid.time)
    sizes = dict(zip(dims, (1, *_choose_block_shape(*grid.shape)), strict=True))
    chosen = {dim: size for dim, size in given.items() if size is not None and size != "auto"}
    chunks = _expand_sizes(tuple((sizes | chosen).values()), (targets.steps.size, *grid.shape))
    if chunks is None or not given.keys() <= set(dims):
        raise InputError(
            f"chunks must give whole sizes for some of {dims}, such as "
            f"{{'time': 12, {grid.y!r}: 256}}, with -1 for a whole dimension; not {requested!r}."
        )
    n_blocks = len(chunks[1]) * len(chunks[2])
    if n_blocks > _MAX_BLOCKS:
        raise InputError(
            f"chunks={requested!r} cuts each step into {n_blocks:,} blocks, and the limit is "
            f"{_MAX_BLOCKS:,}.",
            "Use larger chunks, or leave the argument out.",
        )
    if "time" in chosen:
        return chunks
    n_steps = _choose_steps(max(chunks[1]) * max(chunks[2]), targets, fitted, options.draws)
    return normalize_chunks((n_steps, *chunks[1:]), (targets.steps.size, *grid.shape))


def _choose_steps(
    n_cells: int, targets: GridTargets, fitted: AnyFitted | None, n_draws: int
) -> int:
    """Choose the number of steps in a chunk whose block has so many cells."""
    n_steps = min(_CHUNK_VALUES // n_cells, _MOST_STEPS)
    if n_steps >= _SHARING_STEPS:
        # One step should need no more of a lazy covariate than that covariate's own chunk.
        for variable in targets.inputs:
            if isinstance(variable.stored, da.Array) and variable.varies_in_time:
                n_steps = min(n_steps, max(variable.stored.chunks[0]))
    elif not n_draws:  # A chunk holds a batch of draws, so it has no room for more steps.
        n_steps = min(_SHARING_STEPS, _MOST_CHUNK_VALUES // n_cells)
    # No task should draw the states that a whole cluster holds onto one worker.
    if fitted is not None and fitted.remote_states(targets.steps[:1]):
        n_steps = min(n_steps, int(np.diff(list_parts(fitted)[0].field.edges).max()))
    return max(n_steps, 1)


def _name_sizes(requested: Any, dims: tuple[str, ...], grid_time: str | None) -> dict[Any, Any]:
    """Read any form of the `chunks` argument as sizes by dimension."""
    if requested is None:
        return {}
    if isinstance(requested, Mapping):
        return {"time" if dim == grid_time else dim: size for dim, size in requested.items()}
    if isinstance(requested, tuple | list) and len(requested) in (2, 3):
        return dict(zip(dims[-len(requested) :], requested, strict=True))
    return dict.fromkeys(dims, requested)


def _expand_sizes(sizes: tuple[Any, ...], shape: tuple[int, ...]) -> Chunks | None:
    """Return the size of every chunk, or None if `sizes` do not describe any."""
    try:
        if not all(np.asarray(size).dtype.kind in "iu" for size in sizes):
            return None
        chunks = normalize_chunks(sizes, shape)
    except (ValueError, TypeError, ZeroDivisionError):
        return None
    return chunks if all(along and min(along) > 0 for along in chunks) else None


def _choose_block_shape(n_rows: int, n_columns: int) -> tuple[int, int]:
    """Take about 512 × 512 cells. A narrow grid gets longer blocks, and not more of them."""
    if n_rows * n_columns <= _CHUNK_VALUES:
        return n_rows, n_columns

    def choose_length(breadth: int) -> int:
        return max(_BLOCK_SIDE, _TILE_SIDE * math.floor(_CHUNK_VALUES / breadth / _TILE_SIDE))

    return choose_length(n_columns), choose_length(n_rows)
