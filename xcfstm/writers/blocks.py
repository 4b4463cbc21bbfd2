"""How maps are cut into the blocks that are computed and written one at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from xcfstm.grids.grid import spatial_dims

TILE = 256  # The side, in cells, of the squares that NetCDF and GeoTIFF files compress.
_BLOCK_SIDE = 1024  # For maps that are not already in chunks.
_ENOUGH_CELLS = 512 * 512  # A block of this size is worth the fixed cost of a write.

Chunks = tuple[tuple[int, ...], ...]  # As in dask: the sizes of the blocks along each dimension.
Region = tuple[slice, ...]


def default_chunks(maps: xr.Dataset, variable: xr.Variable) -> Chunks:
    """Return a variable's own chunks, or else chunks of one step and a bounded number of cells."""
    if variable.chunks:
        return variable.chunks
    space = spatial_dims(maps)
    sides = tuple(_BLOCK_SIDE if dim in space else 1 for dim in variable.dims)
    return normalize_chunks(sides, variable.shape)


def choose_blocks(maps: xr.Dataset, variable: xr.Variable) -> Chunks:
    """Return the chunks in which to write a variable. The steps of a small grid go together."""
    chunks = dict(zip(variable.dims, default_chunks(maps, variable), strict=True))
    if "time" in chunks:
        n_cells = math.prod(max(1, *sizes) for dim, sizes in chunks.items() if dim != "time")
        n_steps = max(1, *chunks["time"])
        n_together = _ENOUGH_CELLS // (n_cells * n_steps)
        if n_together > 1:
            chunks["time"] = normalize_chunks(n_together * n_steps, (variable.sizes["time"],))[0]
    return tuple(chunks.values())


def align_to_tiles(maps: xr.Dataset) -> xr.Dataset:
    """Move the edges of spatial chunks to those of tiles, so that no tile is written twice."""
    aligned = maps.copy()
    for name in maps.data_vars:
        variable = aligned.variables[name]
        if not (variable.chunks and variable.size):
            continue
        chunks = dict(variable.chunksizes)
        for dim in set(spatial_dims(maps)) & chunks.keys():
            chunks[dim] = _round_to_tiles(chunks[dim])
        variable.data = variable.data.rechunk(tuple(chunks.values()))
    return aligned


def iterate_regions(chunks: Chunks) -> Iterator[tuple[tuple[int, ...], Region]]:
    """Yield the index and the slices of each block that holds any value."""
    edges = [[0, *itertools.accumulate(sizes)] for sizes in chunks]
    for index in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index, strict=True))
        if all(part.stop > part.start for part in region):
            yield index, region


def _round_to_tiles(sizes: tuple[int, ...]) -> tuple[int, ...]:
    total = sum(sizes)
    inner_edges = {min(round(edge / TILE) * TILE, total) for edge in np.cumsum(sizes[:-1])}
    return tuple(np.diff(sorted({0, *inner_edges, total})).tolist())
