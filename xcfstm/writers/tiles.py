"""Cut blocks of maps into tiles, and compress those as NetCDF and GeoTIFF readers expect.

Compressing is most of the work of writing. HDF5 and GDAL would do it in the one thread that holds
the file, and take longer than the maps took to compute. So each block is compressed by the thread
or worker that computed it, with ISA-L, whose output is ordinary deflate. The file gets only bytes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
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
    arrange : callable
        Takes tiles (tile, row, column), and returns for each the bytes to compress.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    arrange: Callable[[np.ndarray], np.ndarray]

    def compress(self, block: np.ndarray) -> list[bytes]:
        """Return the compressed tiles of a block, in the order of `locate`."""
        tiles = self._cut(np.asarray(block))
        return [isal_zlib.compress(content, _LEVEL) for content in self.arrange(tiles)]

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


def shuffle_bytes(tiles: np.ndarray) -> np.ndarray:
    """Apply HDF5's shuffle filter: the first byte of every value, then every second byte, ..."""
    by_value = tiles.view(np.uint8).reshape(len(tiles), -1, tiles.itemsize)
    return np.ascontiguousarray(by_value.transpose(0, 2, 1))


def difference_floats(tiles: np.ndarray) -> np.ndarray:
    """Apply TIFF's floating-point predictor.

    It shuffles the bytes of each row, most significant first, and stores each byte's difference
    from the one before.
    """
    by_value = tiles.view(np.uint8).reshape(*tiles.shape, tiles.itemsize)
    if np.little_endian:
        by_value = by_value[..., ::-1]
    rows = np.ascontiguousarray(by_value.swapaxes(-1, -2)).reshape(*tiles.shape[:2], -1)
    differences = np.empty_like(rows)
    differences[..., 0] = rows[..., 0]
    np.subtract(rows[..., 1:], rows[..., :-1], out=differences[..., 1:])
    return differences
