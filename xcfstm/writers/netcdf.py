"""Stream maps to one compressed CF-NetCDF file."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xcfstm.inputs.grid import spatial_dims
from xcfstm.outputs.atomic import PathLike, local_path, replacing
from xcfstm.outputs.storage import TILE, map_names, require_plain_names, storable
from xcfstm.outputs.stream import Region, align_chunks, stream


def to_netcdf(
    maps: xr.Dataset | xr.DataArray, path: PathLike, *, progress: bool | None = None
) -> Path:
    """Write maps to a compressed NetCDF file, a few blocks at a time."""
    target = local_path(path)
    dataset = align_chunks(storable(maps), TILE)
    require_plain_names(dataset, "NetCDF")
    names = map_names(dataset)
    rest = dataset.drop_vars(names).compute()

    with replacing(target) as temporary, closing(_File(temporary, target)) as file:
        file.create(dataset, names, rest)
        stream(dataset[names], file.write, f"Writing {target.name}", progress)
        file.finish()
    return target


class _File:
    """A NetCDF file being written.

    HDF5 is not thread-safe and dask may be reading covariates, so each call holds xarray's lock.
    Calls are made in a thread of their own, out of reach of Ctrl-C, which could otherwise strike
    just before the lock is released and hang every later use of NetCDF.
    """

    def __init__(self, path: Path, shown_as: Path) -> None:
        self._path, self._shown_as = path, shown_as
        self._thread = ThreadPoolExecutor(1)
        self._handle: Any = None

    def create(self, dataset: xr.Dataset, names: list[str], rest: xr.Dataset) -> None:
        import netCDF4

        def define() -> None:
            self._handle = netCDF4.Dataset(self._path, "a")
            _define(self._handle, dataset, names)

        self._call(lambda: rest.to_netcdf(self._path, engine="netcdf4"), lock=nullcontext())
        self._call(define)

    def write(self, name: str, region: Region, values: np.ndarray) -> None:
        self._call(lambda: self._handle.variables[name].__setitem__(region, values))

    def finish(self) -> None:
        self._call(self._handle.close)

    def close(self) -> None:
        """Let go of the file, whatever state it is in."""
        with self._thread, suppress(OSError):
            self._call(self._abandon)

    def _abandon(self) -> None:
        try:
            if self._handle is not None and self._handle.isopen():
                self._handle.close()
        except (RuntimeError, OSError):
            # HDF5 holds on to a file that it cannot flush. Give the space back and try again.
            os.truncate(self._path, 0)
            self._handle.close()

    def _call(self, action: Callable[[], Any], lock: Any = NETCDF4_PYTHON_LOCK) -> None:
        def locked() -> None:
            with lock:
                action()

        try:
            self._thread.submit(locked).result()
        except (RuntimeError, OSError) as error:  # A full disk is no more than "HDF error".
            raise OSError(
                f"Could not write {str(self._shown_as)!r} ({error}). Check that the disk has "
                "room. Any earlier file is unchanged."
            ) from error


def _define(file: Any, dataset: xr.Dataset, names: list[str]) -> None:
    """Add the maps' empty variables to a file that holds their coordinates."""
    space = spatial_dims(dataset)
    unclaimed = set(getattr(file, "coordinates", "").split())
    for name in names:
        array = dataset[name]
        for dim, size in array.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        attrs, dtype = dict(array.attrs), array.dtype.newbyteorder("=")
        if dtype.kind == "b":
            attrs["dtype"], dtype = "bool", np.dtype("int8")  # As xarray stores booleans.
        elif dtype == np.float16:
            dtype = np.dtype("float32")
        auxiliary = sorted(str(coord) for coord in array.coords if coord not in array.dims)
        attrs["coordinates"] = " ".join(auxiliary)
        unclaimed -= set(auxiliary)
        variable = file.createVariable(
            name,
            dtype,
            array.dims,
            compression="zlib",
            complevel=1,
            shuffle=True,
            chunksizes=[min(n, TILE) if dim in space else 1 for dim, n in array.sizes.items()],
            fill_value=np.nan if dtype.kind == "f" else None,
            chunk_cache=TILE * TILE * dtype.itemsize,  # Tiles arrive whole, so none need wait.
        )
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
    if unclaimed:
        file.coordinates = " ".join(sorted(unclaimed))
    elif "coordinates" in file.ncattrs():
        file.delncattr("coordinates")
