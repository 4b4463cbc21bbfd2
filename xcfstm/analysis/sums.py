"""Sum maps over polygons, a block at a time.

Draws can be a thousand times the size of memory. So each block is reduced to its sums in a task of
its own, wherever it was computed, and only the sums are kept.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef

from xcfstm._progress import progress_bar
from xcfstm.grids.grid import spatial_dims
from xcfstm.grids.overlaps import Overlay, Tile, TileWeights
from xcfstm.writers.batches import Key, build_graph
from xcfstm.writers.blocks import Region
from xcfstm.writers.stream import read_blocks, run_graph

_VALUES_AT_ONCE = 2**18  # The products copy them as float64, and such a copy stays in the cache.


@dataclass(frozen=True)
class PolygonSums:
    """Sums over the cells that have a value, on the map's leading dimensions and then polygon."""

    total: np.ndarray  # Of value × weight.
    weight: np.ndarray
    cells: np.ndarray  # Counting each by its share in the polygon.

    @classmethod
    def allocate(cls, shape: tuple[int, ...], *, are_draws: bool) -> PolygonSums:
        """Start at zero. Draws, on the first axis, all lack the same cells, so share a weight."""
        if not are_draws:
            return cls(total=np.zeros(shape), weight=np.zeros(shape), cells=np.zeros(shape))
        one_draw = (1, *shape[1:])
        return cls(np.zeros(shape, np.float32), np.zeros(one_draw), np.zeros(one_draw))

    def add(self, region: Region, polygons: np.ndarray, block: PolygonSums) -> None:
        leading = region[:-2]
        self.total[leading][..., polygons] += block.total
        for sums, part in ((self.weight, block.weight), (self.cells, block.cells)):
            view = sums[leading]  # Of draws, it holds the first or none.
            view[..., polygons] += part[: len(view)] if leading else part


_BlockSums = tuple[np.ndarray, PolygonSums]  # The polygons that meet a block, and its sums in them.
_Results = Generator[tuple[str, Region, _BlockSums], None, None]


def sum_by_polygon(
    maps: xr.Dataset,
    overlay: Overlay,
    n_polygons: int,
    *,
    draws: str | None,
    by_area: bool,
    progress: bool | None,
) -> dict[str, PolygonSums]:
    """Sum every variable of some maps in one pass, so that what they share is computed once.

    Parameters
    ----------
    maps : xarray.Dataset
        Variables on (..., y, x), with the cells of the overlay.
    draws : str or None
        The name of the variable that holds draws along its first dimension.
    by_area : bool
        Whether a cell's weight is its area inside the polygon, in square metres, or its share.
    """
    sums = {
        str(name): PolygonSums.allocate((*array.shape[:-2], n_polygons), are_draws=name == draws)
        for name, array in maps.data_vars.items()
    }
    names = [name for name in sums if maps[name].size]
    lazy = [name for name in names if maps[name].chunks]
    stored = [name for name in names if name not in lazy]
    n_values = sum(maps[name].size for name in names)
    with progress_bar("Summing by polygon", n_values, progress) as bar:
        for results in (
            _sum_stored(maps, stored, overlay, by_area),
            _sum_lazy(maps, lazy, overlay, by_area),
        ):
            with closing(results):
                for name, region, block in results:
                    sums[name].add(region, *block)
                    n_block = int(np.prod([part.stop - part.start for part in region]))
                    n_values -= n_block
                    bar.update(n_block)
        bar.update(n_values)  # The blocks that no polygon meets.
    return sums


def _sum_stored(maps: xr.Dataset, names: list[str], overlay: Overlay, by_area: bool) -> _Results:
    """Sum variables that are in memory or in an open file, which a cluster may not see."""
    weights: dict[Any, TileWeights | None] = {}
    with closing(read_blocks(maps, names)) as blocks:
        for name, region, values in blocks:
            tile = _get_tile(region)
            key = _name_tile(tile)
            if key not in weights:
                near = overlay.select(tile)
                weights[key] = None if near is None else near.weigh(tile)
            tile_weights = weights[key]
            if tile_weights is not None:
                yield name, region, _sum_block(values, tile_weights, by_area)


def _sum_lazy(maps: xr.Dataset, names: list[str], overlay: Overlay, by_area: bool) -> _Results:
    """Sum dask-backed variables, and compute no block that no polygon meets."""
    if not names:
        return
    graph, blocks = build_graph(maps, names)
    token = uuid4().hex
    tiles = {_name_tile(_get_tile(block.region)): _get_tile(block.region) for block in blocks}
    for name, tile in tiles.items():
        near = overlay.select(tile)
        if near is not None:
            key = (f"cfstm_weights-{token}", *name)
            graph[key] = Task(key, partial(near.weigh, tile))

    summed = []
    for number, block in enumerate(blocks):
        weights: Key = (f"cfstm_weights-{token}", *_name_tile(_get_tile(block.region)))
        if weights in graph:
            key = (f"cfstm_sums-{token}", number)
            graph[key] = Task(key, _sum_block, TaskRef(block.key), TaskRef(weights), by_area)
            summed.append(replace(block, key=key))
    with closing(run_graph(graph, summed, spatial_dims(maps))) as results:
        for block, block_sums in results:
            yield block.name, block.region, block_sums


def _get_tile(region: Region) -> Tile:
    return region[-2], region[-1]


def _name_tile(tile: Tile) -> tuple[int, ...]:
    """Name a tile by its edges, since slices cannot be keys before Python 3.12."""
    rows, columns = tile
    return rows.start, rows.stop, columns.start, columns.stop


def _sum_block(values: np.ndarray, weights: TileWeights, by_area: bool) -> _BlockSums:
    """Reduce a block on (..., y, x) to its sums on (..., polygon)."""
    weight = weights.area if by_area else weights.share
    n_polygons, n_cells = weight.shape
    maps = np.reshape(values, (-1, n_cells))
    sums = np.empty((3, len(maps), n_polygons))
    at_once = max(_VALUES_AT_ONCE // n_cells, 1)
    for start in range(0, len(maps), at_once):
        some = slice(start, start + at_once)
        is_known = ~np.isnan(maps[some])
        sums[0, some] = (weight @ np.where(is_known, maps[some], 0).T).T
        # Maps mostly lack the same cells, and the first can then stand for all.
        known = is_known[:1] if (is_known == is_known[0]).all() else is_known
        sums[1, some] = (weight @ known.T).T
        sums[2, some] = (weights.share @ known.T).T
    return weights.polygons, PolygonSums(*sums.reshape(3, *values.shape[:-2], n_polygons))
