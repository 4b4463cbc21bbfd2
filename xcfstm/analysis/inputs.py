"""The maps that an analysis starts from: fresh or reopened, a Dataset or one variable."""

from __future__ import annotations

import xarray as xr

from xcfstm.writers.blocks import default_chunks
from xcfstm.writers.metadata import as_dataset, map_names, require_map


def read_variable(maps: xr.Dataset | xr.DataArray, variable: str) -> tuple[xr.Dataset, str]:
    """Return the maps as a Dataset, and the name of the map to analyse.

    A DataArray is that map whatever its name, unless the user asked for another.
    """
    dataset = as_dataset(maps)
    if isinstance(maps, xr.DataArray) and variable == "prediction":
        variable = str(maps.name)
    require_map(dataset, variable)
    return dataset, variable


def make_lazy(maps: xr.Dataset) -> xr.Dataset:
    """Back every map by dask, as those of a plain ``open_dataset`` are not."""
    result = maps.copy()
    for name in map_names(maps):
        array = maps[name]
        if array.chunks is None:
            chunks = dict(zip(array.dims, default_chunks(maps, array.variable), strict=True))
            result[name] = array.chunk(chunks).variable
    return result
