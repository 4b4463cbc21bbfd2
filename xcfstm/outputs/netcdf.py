"""Stream maps to one compressed CF-NetCDF file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    """Write maps to a compressed NetCDF file, a few blocks at a time.

    Parameters
    ----------
    maps : xarray.Dataset or xarray.DataArray
        Maps with a CRS, lazy or not. A DataArray needs a name.
    path : str or pathlib.Path
        The file to write. An earlier file is replaced only once the new one is whole.
    progress : bool, optional
        Whether to show a progress bar. By default, only for a long write in a terminal or a
        notebook.

    Returns
    -------
    pathlib.Path
        The file, which ``xarray.open_dataset`` and GDAL open with its CRS and dates.
    """
    import netCDF4

    target = local_path(path)
    dataset = align_chunks(storable(maps), TILE)
    require_plain_names(dataset, "NetCDF")
    names = map_names(dataset)
    rest = dataset.drop_vars(names).compute()

    with replacing(target) as temporary:
        with _explained(target):
            rest.to_netcdf(temporary, engine="netcdf4")
        # HDF5 is not thread-safe, and other threads may be reading covariates through xarray.
        with _explained(target), NETCDF4_PYTHON_LOCK:
            file = netCDF4.Dataset(temporary, "a")

        def write(name: str, region: Region, values: np.ndarray) -> None:
            with _explained(target), NETCDF4_PYTHON_LOCK:
                file.variables[name][region] = values

        try:
            with _explained(target), NETCDF4_PYTHON_LOCK:
                _define(file, dataset, names)
            stream(dataset[names], write, f"Writing {target.name}", progress)
            with _explained(target), NETCDF4_PYTHON_LOCK:
                file.close()
        except BaseException:
            with NETCDF4_PYTHON_LOCK:
                _abandon(file, temporary)
            raise
    return target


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


def _abandon(file: Any, path: Path) -> None:
    try:
        if file.isopen():
            file.close()
    except (RuntimeError, OSError):
        # HDF5 holds on to a file that it cannot flush. Give the space back, and let it try again.
        with suppress(RuntimeError, OSError):
            os.truncate(path, 0)
            file.close()


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    """netCDF reports a full disk as no more than "HDF error"."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        raise OSError(
            f"Could not write {str(target)!r} ({error}). Check that the disk has room. "
            "Any earlier file is unchanged."
        ) from error
