"""An xarray Dataset of stations by time, taken apart into sites, times and values."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xcfstm._errors import InputError
from xcfstm.inputs.column_names import listing
from xcfstm.inputs.crs import parse_crs
from xcfstm.inputs.file_places import coordinate_pair, locate, settle_crs

_CF_DEGREES = ("longitude", "latitude")
_CF_PLANE = ("projection_x_coordinate", "projection_y_coordinate")


def split_stations(
    dataset: xr.Dataset, crs: Any
) -> tuple[gpd.GeoDataFrame, pd.DataFrame, dict[Hashable, pd.Series]]:
    """A row per site, a row per time, and each variable's values, site by site."""
    sites, station = _sites(dataset, crs)
    varying = [
        name
        for name, variable in dataset.data_vars.items()
        if station in variable.dims and variable.ndim > 1
    ]
    others = list({dim: 0 for name in varying for dim in dataset[name].dims if dim != station})
    if len(others) != 1:
        raise InputError(
            f"Beside {station!r}, the variables need one dimension, of time, but have "
            f"{listing(others) or 'none'}. Select with .sel() until they are stations by time."
        )
    (time,) = others
    by_time = _along(dataset, time)
    stamps = "time" if "time" in by_time else time
    if stamps not in by_time:
        raise InputError(f"Dimension {time!r} has no times. Set them with .assign_coords().")

    values = {
        name: pd.Series(_values(dataset[name].transpose(station, time)).ravel()) for name in varying
    }
    # A variable of time alone, such as a price index, is a covariate of every station.
    shared = [name for name in by_time if name in dataset.data_vars and name != stamps]
    steps = pd.DataFrame({name: _values(dataset[name]) for name in shared})
    steps.insert(0, "time", dataset[stamps].to_index())
    return sites, steps, values


def _sites(dataset: xr.Dataset, crs: Any) -> tuple[gpd.GeoDataFrame, Hashable]:
    """A row per station, and the name of their dimension."""
    crs = _stated_crs(dataset) if crs is None else parse_crs(crs)
    places = _place_variables(dataset, crs)
    dims = {dataset[place].dims for place in places}
    if len(dims) != 1 or len(next(iter(dims))) != 1:
        raise InputError(
            f"Found no coordinates along one dimension of stations among "
            f"{listing(dataset.variables)}. Call them lon and lat, or x and y. For a raster, "
            f"first use .stack(station=('y', 'x'))."
        )
    ((station,),) = dims
    table = pd.DataFrame({name: _values(dataset[name]) for name in _along(dataset, station)})
    if station in table and station not in places:
        labels = table.pop(station)
        if not isinstance(dataset.indexes.get(station), pd.MultiIndex):
            table.index = pd.Index(labels)
    if len(places) == 1:
        shapes = table.pop(places[0]).to_numpy()
        return settle_crs(gpd.GeoDataFrame(table, geometry=shapes), crs), station
    if crs is None and dataset[places[0]].attrs.get("standard_name") == _CF_DEGREES[0]:
        crs = "EPSG:4326"
    return locate(table, places[0], places[1], crs), station


def _along(dataset: xr.Dataset, dim: Hashable) -> list[Hashable]:
    return [name for name, variable in dataset.variables.items() if variable.dims == (dim,)]


def _values(variable: xr.DataArray) -> np.ndarray:
    values = variable.to_numpy()
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder())


def _stated_crs(dataset: xr.Dataset) -> Any:
    """The CRS of a CF grid mapping, or of geometry as xvec keeps it."""
    for name, variable in dataset.variables.items():
        stated = getattr(dataset.xindexes.get(name), "crs", None)
        for attribute in ("crs_wkt", "spatial_ref", "crs"):
            stated = stated or variable.attrs.get(attribute)
        if stated:
            return parse_crs(stated)
    return None


def _place_variables(dataset: xr.Dataset, crs: Any) -> tuple[str, ...]:
    """The name of a variable of geometry, or the names of x and y."""
    names = [name for name in dataset.variables if isinstance(name, str)]
    for name in names:
        variable = dataset[name]
        is_objects = variable.ndim == 1 and variable.dtype.kind == "O"
        if is_objects and any(isinstance(each, shapely.Geometry) for each in variable.values[:9]):
            return (name,)
    standard = {dataset[name].attrs.get("standard_name"): name for name in names}
    axes = _CF_DEGREES if crs is None or crs.is_geographic else _CF_PLANE
    if all(axis in standard for axis in axes):
        return tuple(standard[axis] for axis in axes)
    return coordinate_pair(names, None, None, crs) or ()
