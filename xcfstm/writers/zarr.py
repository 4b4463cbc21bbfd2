"""Write maps to a Zarr store, in parallel."""

from __future__ import annotations

from functools import partial
from importlib.util import find_spec
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr

from xcfstm._errors import InputError
from xcfstm.outputs.atomic import PathLike, local_path, publish, staging
from xcfstm.outputs.storage import map_names, require_plain_names, storable
from xcfstm.outputs.stream import Region, stream, stream_chunks

_STORE_MARKERS = (".zgroup", "zarr.json")
_LARGEST_SIDE = 2048


def to_zarr(
    maps: xr.Dataset | xr.DataArray, path: PathLike, *, progress: bool | None = None
) -> Path:
    """Write a consolidated Zarr 2 store. Each thread or worker writes the blocks it computes."""
    if find_spec("zarr") is None:
        raise ImportError("Writing Zarr needs the zarr package: pip install 'xcfstm[cluster]'.")
    given = local_path(path)
    target = given.resolve()
    _require_replaceable(target)
    dataset = storable(maps)
    require_plain_names(dataset, "Zarr")
    names = map_names(dataset)

    template = dataset.drop_vars(names).compute()
    for name in names:
        variable = dataset.variables[name]
        own = dict(zip(variable.dims, stream_chunks(dataset, variable), strict=True))
        # Zarr's chunks are all of one size, and no two tasks may write to the same one.
        even = {dim: max(1, *sizes) for dim, sizes in own.items()}
        if variable.chunks and variable.size:
            variable.data = variable.data.rechunk(tuple(even.values()))
        chunks = tuple(_part(size) for size in even.values())
        # Only the metadata of this stand-in is written.
        empty = dask.array.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        template[name] = xr.Variable(variable.dims, empty, variable.attrs, {"chunks": chunks})

    with staging(target.parent) as folder:
        store = folder / target.name
        template.to_zarr(store, compute=False, zarr_format=2, consolidated=True)
        write = partial(_write_block, store)
        stream(dataset[names], write, f"Writing {given.name}", progress, in_tasks=True)
        publish([store], target.parent)
    return given


def _part(side: int) -> int:
    """A side of a block, halved for as long as it is large and even."""
    while side > _LARGEST_SIDE and side % 2 == 0:
        side //= 2
    return side


def _require_replaceable(target: Path) -> None:
    if not target.exists() or any((target / marker).is_file() for marker in _STORE_MARKERS):
        return
    if target.is_file() or any(target.iterdir()):
        raise InputError(
            f"{str(target)!r} exists and is not a Zarr store, so it is not replaced. Give a new "
            "path, such as 'maps.zarr'."
        )


def _write_block(store: Path, name: str, region: Region, values: np.ndarray) -> None:
    import zarr

    if not store.is_dir():
        raise OSError(
            f"A worker cannot see the folder {str(store.parent.parent)!r}. Write to a disk that "
            "all workers share, or use to_netcdf, which writes from this process."
        )
    zarr.open_array(store / name, mode="r+", zarr_format=2)[region] = values
