"""Read the members of a model's archive, in memory that is bounded by the size of the file.

A few bytes of a ZIP archive can unpack to gigabytes, and an array's header can claim any shape. So
each size is compared with a limit before anything is allocated. docs/formats.md states the limits.
"""

from __future__ import annotations

import json
import math
import zipfile
from typing import Any

import numpy as np

from xcfstm.saving.kinds import require

DOCUMENT_NAME = "model.json"

_MIB = 2**20
# Each limit is an allowance, plus a multiple of the bytes on disk. `save` does not compress arrays,
# and the multiple is for an archive that another tool has packed again.
_MEMORY_ALLOWANCE = 64 * _MIB
_MEMORY_MULTIPLE = 20
# Parsed JSON can take 25 times its size. It grows only with the sites' ids, and so with the arrays.
_DOCUMENT_ALLOWANCE = 4 * _MIB
_DOCUMENT_MULTIPLE = 8
_TRUSTED_FACTOR = 16
# The other methods of ZIP unpack whole blocks, however little is asked for.
_COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


class TooLargeError(Exception):
    """A file needs more memory than a model of its size does."""


def limit_document(array_bytes: int) -> int:
    """Give the bytes that the document may gain by being unpacked, beside arrays of this size."""
    return _DOCUMENT_ALLOWANCE + _DOCUMENT_MULTIPLE * array_bytes


class ArchiveSource:
    """An open archive of `n_bytes`, whose members are each read once."""

    def __init__(self, archive: zipfile.ZipFile, n_bytes: int, trusted: bool) -> None:
        self._archive = archive
        self._unread = {info.filename: info for info in archive.infolist()}
        self._n_bytes = n_bytes
        self._factor = _TRUSTED_FACTOR if trusted else 1
        self._limit = self._factor * (_MEMORY_ALLOWANCE + _MEMORY_MULTIPLE * n_bytes)
        self._reserved = 0.0

    def reserve(self, n_bytes: float) -> None:
        """Count memory that is about to be allocated, and refuse more than the limit."""
        self._reserved += n_bytes
        if self._reserved > self._limit:
            raise TooLargeError(_describe_excess("its arrays", self._limit))

    def read_document(self) -> Any:
        """Parse the JSON document."""
        info = self._take(DOCUMENT_NAME)
        of_arrays = sum(other.compress_size for other in self._unread.values())
        limit = limit_document(min(of_arrays, self._n_bytes))
        limit += min(info.compress_size, self._n_bytes)
        if info.file_size > self._factor * limit:
            raise TooLargeError(_describe_excess(DOCUMENT_NAME, self._factor * limit))
        with self._archive.open(info) as member:
            # A plain read() would unpack any excess.
            return json.loads(member.read(info.file_size))

    def read_array(self, name: str) -> np.ndarray:
        """Read an array of numbers, in this machine's byte order and C's layout."""
        info = self._take(name)
        self.reserve(info.file_size)
        with self._archive.open(info) as member:
            require(np.lib.format.read_magic(member) == (1, 0), "its array has an unknown header")
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
            require(dtype.kind in "fiub", "its array does not hold numbers")
            n_bytes = info.file_size - member.tell()
            require(math.prod(shape) * dtype.itemsize == n_bytes, "its array is not of its shape")
            content = np.empty(n_bytes, np.uint8)
            for start in range(0, n_bytes, _MIB):  # Reading the last byte compares the checksum.
                piece = np.frombuffer(member.read(_MIB), np.uint8)
                require(len(piece) == min(_MIB, n_bytes - start), "its array is cut short")
                content[start : start + _MIB] = piece
        array = content.view(dtype).reshape(shape, order="F" if is_fortran else "C")
        return np.asarray(array, dtype.newbyteorder("="), order="C")

    def _take(self, name: str) -> zipfile.ZipInfo:
        require(name in self._unread, f"the member {name!s:.40} is missing, or used twice")
        info = self._unread.pop(name)
        require(info.compress_type in _COMPRESSIONS, "it is compressed by an unknown method")
        return info


def _describe_excess(what: str, limit: float) -> str:
    return f"{what} would pass the limit of {limit / _MIB:,.0f} MiB for a file of this size"
