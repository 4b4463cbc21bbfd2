"""Record where a TIFF's tiles are, in a file that GDAL made without any.

GDAL writes everything else, but takes no tile that is already compressed. The layout that is read
here is that of section 2 of TIFF 6.0, and of BigTIFF, which differs in the widths of its fields.
"""

from __future__ import annotations

import struct
from typing import BinaryIO

import numpy as np

_BYTE_ORDERS = {b"II": "<", b"MM": ">"}
_BIGTIFF_VERSION = 43
_TILE_OFFSETS = 324
_TILE_BYTE_COUNTS = 325
_INTEGER_TYPES = {3: "u2", 4: "u4", 16: "u8"}


def write_tile_index(file: BinaryIO, offsets: np.ndarray, sizes: np.ndarray) -> None:
    """Overwrite the first image's empty lists of its tiles' positions and sizes, in bytes."""
    lists = _find_lists(file)
    for tag, values in ((_TILE_OFFSETS, offsets), (_TILE_BYTE_COUNTS, sizes)):
        position, dtype, length = lists[tag]
        if length != values.size or values.max() > np.iinfo(dtype).max:
            raise OSError("its tiles do not fit its index")
        file.seek(position)
        file.write(values.astype(dtype).tobytes())


def _find_lists(file: BinaryIO) -> dict[int, tuple[int, np.dtype, int]]:
    """Return the position, type and length of each list of integers in the first image, by tag."""
    file.seek(0)
    order = _BYTE_ORDERS.get(file.read(2), "")

    def read(layout: str) -> tuple[int, ...]:
        size = struct.calcsize(order + layout)
        content = file.read(size)
        if not order or len(content) < size:
            raise OSError("its header is cut short")
        return struct.unpack(order + layout, content)

    is_big = read("H") == (_BIGTIFF_VERSION,)
    pointer = "Q" if is_big else "I"
    pointer_size = struct.calcsize(order + pointer)
    (directory,) = read("4xQ" if is_big else "I")
    file.seek(directory)
    (n_entries,) = read("Q" if is_big else "H")

    lists = {}
    for _ in range(n_entries):
        tag, kind, length, position = read(f"HH{pointer}{pointer}")
        if kind in _INTEGER_TYPES:
            dtype = np.dtype(order + _INTEGER_TYPES[kind])
            # A short list stands in its pointer's place.
            if length * dtype.itemsize <= pointer_size:
                position = file.tell() - pointer_size
            lists[tag] = (position, dtype, length)
    if not {_TILE_OFFSETS, _TILE_BYTE_COUNTS} <= lists.keys():
        raise OSError("it has no index of tiles")
    return lists
