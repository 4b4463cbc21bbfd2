"""Cut blocks of maps into tiles, and compress those as NetCDF readers expect.

Compressing is most of the work of writing. HDF5 would do it in the one thread that holds
the file, and take longer than the maps took to compute. So each block is compressed by the thread
or worker that computed it, with ISA-L, whose output is ordinary deflate. The file gets only bytes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from isal import isal_zlib

from xcfstm.writers.blocks import TILE, Chunks, Region

_LEVEL = 1  # Higher ones gain under 1% on maps.


@dataclass(frozen=True)
class Tiling:
    """How one variable is stored.

    Attributes
    ----------
    shape : tuple of int
        Of a tile, with a size for each of the variable's dimensions. Blocks start at a tile's edge.
    dtype : numpy.dtype
        In the file.
    """

    shape: tuple[int, ...]
    dtype: np.dtype

    def compress(self, block: np.ndarray) -> list[bytes]:
        """Return the compressed tiles of a block, in the order of `locate`."""
        tiles = self._cut(np.asarray(block))
        return [isal_zlib.compress(content, _LEVEL) for content in _shuffle_bytes(tiles)]

    def locate(self, region: Region) -> Iterator[tuple[int, ...]]:
        """Yield the position of the first value of each of a block's tiles."""
        parts = zip(region, self.shape, strict=True)
        return itertools.product(*(range(part.start, part.stop, side) for part, side in parts))

    def _cut(self, block: np.ndarray) -> np.ndarray:
        """Return a block's tiles as (tile, row, column). Those at its far edges are padded."""
        corners = list(self.locate(tuple(slice(0, size) for size in block.shape)))
        tiles = np.zeros((len(corners), *self.shape), self.dtype)
        for tile, corner in zip(tiles, corners, strict=True):
            spans = zip(corner, self.shape, strict=True)
            values = block[tuple(slice(start, start + side) for start, side in spans)]
            tile[tuple(map(slice, values.shape))] = values
        return tiles.reshape(len(tiles), -1, self.shape[-1])


def choose_tile_sides(blocks: Chunks, multiple: int = 1) -> tuple[int, int]:
    """Return the rows and columns of a tile, for blocks that `align_to_tiles` has aligned.

    Where one block spans the map, its tiles are made equal, so that little of the last is padding.
    """

    def choose_side(sizes: tuple[int, ...]) -> int:
        if len(sizes) > 1:
            return TILE
        n_tiles = math.ceil(sizes[0] / TILE)
        return math.ceil(sizes[0] / n_tiles / multiple) * multiple

    return choose_side(blocks[-2]), choose_side(blocks[-1])


def _shuffle_bytes(tiles: np.ndarray) -> np.ndarray:
    """Apply HDF5's shuffle filter: the first byte of every value, then every second byte, ..."""
    by_value = tiles.view(np.uint8).reshape(len(tiles), -1, tiles.itemsize)
    return np.ascontiguousarray(by_value.transpose(0, 2, 1))
