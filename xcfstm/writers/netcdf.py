"""Stream maps to one compressed CF-NetCDF file."""

from __future__ import annotations

import math
import os
import unicodedata
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._paths import PathLike, describe_failed_write, local_path, replacing
from xcfstm.writers._private import NETCDF_LOCK
from xcfstm.writers.blocks import Region, align_to_tiles, choose_blocks
from xcfstm.writers.metadata import (
    map_names,
    number_text_labels,
    prepare_for_storage,
    require_plain_names,
)
from xcfstm.writers.stream import stream
from xcfstm.writers.tiles import Tiling, choose_tile_sides

# Booleans are bytes, as xarray stores them.
_STORED_DTYPES = {"bool": "int8", "float16": "float32"}
# On a grid of so few cells, a tile of one step would cost more to index than to compress.
_FEW_CELLS = 128 * 128
_MOST_VALUES_IN_TILE = 2**19


def to_netcdf(
    maps: xr.Dataset | xr.DataArray, path: PathLike, *, progress: bool | None = None
) -> Path:
    """Write maps to a compressed NetCDF file, a few blocks at a time."""
    target = local_path(path)
    dataset = align_to_tiles(number_text_labels(prepare_for_storage(maps)))
    require_plain_names(dataset, "NetCDF")
    names = map_names(dataset)
    all_but_maps = dataset.drop_vars(names).compute()
    tilings = {name: _choose_tiling(dataset, name) for name in names}

    with replacing(target) as temporary, closing(_NetcdfFile(temporary, target, tilings)) as file:
        file.create(all_but_maps, dataset[names])
        encoders = {name: tiling.compress for name, tiling in tilings.items()}
        stream(dataset[names], file.write, encoders, f"Writing {target.name}", progress)
        file.finish()
    return target


def _choose_tiling(maps: xr.Dataset, name: str) -> Tiling:
    variable = maps.variables[name]
    dtype = variable.dtype.newbyteorder("=")
    blocks = choose_blocks(maps, variable)
    sides = choose_tile_sides(blocks)
    shape = [*[1] * (variable.ndim - 2), *sides]
    n_cells = math.prod(variable.shape[-2:])
    if "time" in variable.dims and n_cells <= _FEW_CELLS:
        steps = blocks[-3]
        n_steps = math.gcd(*steps[:-1]) or steps[0]  # So that every block starts a tile.
        if 0 < n_steps * n_cells <= _MOST_VALUES_IN_TILE:
            shape[-3] = n_steps
    return Tiling(tuple(shape), np.dtype(_STORED_DTYPES.get(dtype.name, dtype)))


class _NetcdfFile:
    """A NetCDF file being written. netCDF4 lays it out, and h5py adds the compressed tiles.

    HDF5 is not thread-safe and dask may be reading covariates, so each call holds xarray's lock.
    Calls are made in a thread of their own, out of reach of Ctrl-C, which could otherwise strike
    just before the lock is released and hang every later use of NetCDF.
    """

    def __init__(self, path: Path, final_path: Path, tilings: Mapping[str, Tiling]) -> None:
        self._path = path
        self._final_path = final_path
        self._tilings = tilings
        self._thread = ThreadPoolExecutor(1)
        self._handle: Any = None
        self._variables: dict[str, Any] = {}

    def create(self, all_but_maps: xr.Dataset, maps: xr.Dataset) -> None:
        """Write the coordinates, attributes and small variables, and define the empty maps."""
        import h5py
        import netCDF4

        def define() -> None:
            with netCDF4.Dataset(self._path, "a") as file:
                _define_maps(file, maps, self._tilings)
            self._handle = h5py.File(self._path, "r+")
            for name in self._tilings:
                stored_name = unicodedata.normalize("NFC", name)
                self._variables[name] = self._handle[stored_name].id

        self._path.touch()  # Else conda's HDF5 prints a page of errors as it looks for the file.
        # xarray takes its lock itself.
        self._call(lambda: all_but_maps.to_netcdf(self._path, engine="netcdf4"), lock=nullcontext())
        self._call(define)

    def write(self, name: str, region: Region, tiles: list[bytes]) -> None:
        def add_tiles() -> None:
            for corner, tile in zip(self._tilings[name].locate(region), tiles, strict=True):
                self._variables[name].write_direct_chunk(corner, tile)

        self._call(add_tiles)

    def finish(self) -> None:
        """Close the whole file, which is when a full disk may come to light."""
        self._call(self._handle.close)

    def close(self) -> None:
        """Let go of the file, whatever state it is in."""
        with self._thread, suppress(OSError):
            self._call(self._abandon)

    def _abandon(self) -> None:
        try:
            if self._handle:  # It is open.
                self._handle.close()
        except (RuntimeError, OSError):
            # HDF5 holds on to a file that it cannot flush. Give the space back and try again.
            os.truncate(self._path, 0)
            self._handle.close()

    def _call(self, action: Callable[[], Any], lock: Any = NETCDF_LOCK) -> None:
        def call_with_lock() -> None:
            with lock:
                action()

        try:
            self._thread.submit(call_with_lock).result()
        except (RuntimeError, OSError) as error:  # Of a full disk, HDF5 says only "HDF error".
            raise describe_failed_write(self._final_path, error) from error


def _define_maps(file: Any, maps: xr.Dataset, tilings: Mapping[str, Tiling]) -> None:
    """Add the maps' empty variables to a netCDF4.Dataset that holds their coordinates."""
    # xarray has listed in a global attribute the coordinates that no variable named.
    global_coordinates = set(getattr(file, "coordinates", "").split())
    for name, array in maps.data_vars.items():
        auxiliary = sorted(str(coord) for coord in array.coords if coord not in array.dims)
        variable = _define_map(file, str(name), array, tilings[str(name)])
        variable.coordinates = " ".join(auxiliary)
        global_coordinates -= set(auxiliary)
    if global_coordinates:
        file.coordinates = " ".join(sorted(global_coordinates))
    elif "coordinates" in file.ncattrs():
        file.delncattr("coordinates")


def _define_map(file: Any, name: str, array: xr.DataArray, tiling: Tiling) -> Any:
    for dim, size in array.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    attrs = dict(array.attrs)
    if array.dtype.kind == "b":
        attrs["dtype"] = "bool"  # By which xarray turns the bytes back into booleans.
    variable = file.createVariable(
        name,
        tiling.dtype,
        array.dims,
        compression="zlib",
        complevel=1,
        shuffle=True,
        chunksizes=tiling.shape,
        fill_value=np.nan if tiling.dtype.kind == "f" else None,
    )
    variable.setncatts(attrs)
    return variable
