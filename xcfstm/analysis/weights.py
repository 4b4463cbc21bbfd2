"""Weights of cells, such as people or dwellings: checked, and laid on the cells of a map."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._messages import python_only, spell
from xcfstm._text import count, format_list
from xcfstm.grids.grid import grid_crs, spatial_dims
from xcfstm.spatial.crs import crs_name, same_crs

_SAME_CENTRE = 0.05  # As a share of a cell. Coordinates are often rounded.
_OTHER_CELLS_HINT = python_only(
    "Add them up on the maps' cells: "
    "weights = weights.rio.reproject_match(maps, resampling=rasterio.enums.Resampling.sum).",
    instead="Make the maps on their cells, with xcfstm map --grid.",
)


def read_weights(weights: Any, maps: xr.Dataset, variable: str) -> xr.Variable:
    """Return weights as floats, in the order of a map's cells and times. Nodata becomes NaN."""
    array = maps[variable]
    weights = _find_weights(weights, maps)
    with suppress(InputError):  # Weights need not have both axes, nor a CRS of their own.
        weights = weights.rename(dict(zip(spatial_dims(weights), spatial_dims(maps), strict=True)))
    _check_crs(weights, grid_crs(maps))
    if "time" in weights.indexes and "time" in array.coords and "time" not in array.dims:
        weights = weights.isel(time=_match_times(weights, array["time"])[0])
    extra = [dim for dim in weights.dims if dim not in array.dims]
    weights = weights.squeeze([dim for dim in extra if weights.sizes[dim] == 1])
    positions = {dim: _match_axis(weights, array, dim) for dim in weights.dims}
    matched = weights.variable.isel(positions)

    nodata = [weights.attrs[key] for key in ("_FillValue", "nodata") if key in weights.attrs]
    values = matched.to_base_variable().astype(float)
    for value in nodata:
        values = values.where(matched != value)
    n_bad = int(((values < 0) | np.isinf(values)).sum().values)
    if n_bad:
        raise InputError(
            f"The weights are negative or infinite in {count(n_bad, 'cell')}, and run from "
            f"{float(values.min().values):g} to {float(values.max().values):g}.",
            "If that is a code for no data, set those cells to 0"
            + python_only(": weights = weights.where(weights >= 0, 0)."),
        )
    return values


def _find_weights(weights: Any, maps: xr.Dataset) -> xr.DataArray:
    if isinstance(weights, str):
        if weights not in maps.variables:
            raise InputError(
                spell("{weights} is not in the maps, which have ", weights=weights)
                + f"{format_list(maps.data_vars, 12)}.",
                python_only(
                    f"If the grid has it, pass weights=grid[{weights!r}].",
                    instead="Name one of those, or a raster file.",
                ),
            )
        weights = maps[weights]
    if not isinstance(weights, xr.DataArray):
        raise InputError(
            f"weights must be a variable's name or a DataArray, not a {type(weights).__name__}."
        )
    if weights.dtype.kind not in "fiub":
        raise InputError(f"The weights must be numbers, but are of type {weights.dtype}.")
    return weights


def _check_crs(weights: xr.DataArray, crs: pyproj.CRS) -> None:
    own = crs
    with suppress(InputError):
        own = grid_crs(weights)
    if not same_crs(own, crs):
        raise InputError(
            f"The weights are in {crs_name(own)}, and the maps in {crs_name(crs)}.",
            _OTHER_CELLS_HINT,
        )


def _match_axis(weights: xr.DataArray, array: xr.DataArray, dim: Any) -> np.ndarray | slice:
    """Find where the weights have each of a map's positions along one dimension."""
    if dim not in array.dims:
        raise InputError(
            f"The weights have {weights.sizes[dim]:,} values along {dim!r}, which the map lacks.",
            "Choose one of them.",
        )
    if dim not in weights.indexes or dim not in array.indexes:
        if weights.sizes[dim] != array.sizes[dim]:
            raise InputError(
                f"The weights have {weights.sizes[dim]:,} values along {dim!r}, and the maps "
                f"{array.sizes[dim]:,}.",
                "Give both their coordinates.",
            )
        return slice(None)
    if weights.indexes[dim].equals(array.indexes[dim]):
        return slice(None)
    if dim not in spatial_dims(array):
        return _match_times(weights, array[dim])

    own, wanted = (each[dim].to_numpy().astype(float) for each in (weights, array))
    order = np.argsort(own)
    side = np.diff(own[order]).min() if own.size > 1 else 0
    ranks = pd.Index(own[order]).get_indexer(wanted, "nearest", tolerance=_SAME_CENTRE * side)
    # The centres of a finer raster can coincide with the maps', but most of it would go uncounted.
    if (ranks < 0).any() or np.ptp(ranks) >= ranks.size:
        raise InputError(
            f"The weights are not on the maps' cells: along {dim!r} they have {own.size:,} from "
            f"{own.min():.9g} to {own.max():.9g}, and the maps {wanted.size:,} from "
            f"{wanted.min():.9g} to {wanted.max():.9g}.",
            _OTHER_CELLS_HINT,
        )
    return order[ranks]


def _match_times(weights: xr.DataArray, time: xr.DataArray) -> np.ndarray:
    own, wanted = weights.indexes[time.name], pd.Index(np.atleast_1d(time))
    positions = own.get_indexer(wanted) if own.is_unique else np.full(len(wanted), -1)
    if (positions < 0).any():
        raise InputError(
            f"The weights have no single value for {np.count_nonzero(positions < 0):,} of the "
            f"maps' {count(len(wanted), str(time.name))}, such as {wanted[positions < 0][0]}.",
            "Give weights for every one, or the same for all"
            + python_only(", or use weights.reindex(time=maps.time, method='nearest')."),
        )
    return positions
