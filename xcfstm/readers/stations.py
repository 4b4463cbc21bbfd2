"""An xarray Dataset of stations by time, taken apart into sites, times and values."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._text import format_list
from xcfstm.readers.column_names import MOST_NAMES
from xcfstm.readers.coordinates import add_geometry, assign_crs, choose_coordinates
from xcfstm.spatial.crs import parse_crs

# The CF conventions' standard names for x and y.
_CF_GEOGRAPHIC = ("longitude", "latitude")
_CF_PROJECTED = ("projection_x_coordinate", "projection_y_coordinate")
_SAMPLE_OBJECTS = 9  # The first few stations may lack a geometry.


class Panel(NamedTuple):
    """Quantities that are observed at the same sites over the same times."""

    sites: gpd.GeoDataFrame  # A row per site.
    times: pd.DataFrame  # A row per time: the column "time", and any covariates of time alone.
    values: dict[Hashable, pd.Series]  # Each of shape (n_sites * n_times,), site by site.


def split_stations(dataset: xr.Dataset, crs: Any) -> Panel:
    """Split a Dataset with a dimension of stations and one of time. `crs` overrules its own."""
    sites, station_dim = tabulate_sites(dataset, crs)
    quantities = [
        name
        for name, variable in dataset.data_vars.items()
        if station_dim in variable.dims and variable.ndim > 1
    ]
    dims = dict.fromkeys(dim for name in quantities for dim in dataset[name].dims)
    other_dims = [dim for dim in dims if dim != station_dim]
    if len(other_dims) != 1:
        raise InputError(
            f"Beside {station_dim!r}, the variables need one dimension, of time, but have "
            f"{format_list(other_dims, MOST_NAMES) or 'none'}.",
            "Select with .sel() until they are stations by time.",
        )
    (time_dim,) = other_dims
    times = _tabulate_times(dataset, time_dim)
    values = {
        name: pd.Series(_load(dataset[name].transpose(station_dim, time_dim)).ravel())
        for name in quantities
    }
    return Panel(sites, times, values)


def _tabulate_times(dataset: xr.Dataset, time_dim: Hashable) -> pd.DataFrame:
    names = _list_variables_along(dataset, time_dim)
    time = "time" if "time" in names else time_dim
    if time not in names:
        raise InputError(f"Dimension {time_dim!r} has no times.", "Set them with .assign_coords().")
    # A variable of time alone, such as a price index, is a covariate of every station.
    covariates = [name for name in names if name in dataset.data_vars and name != time]
    table = pd.DataFrame({name: _load(dataset[name]) for name in covariates})
    table.insert(0, "time", dataset[time].to_index())
    return table


def tabulate_sites(dataset: xr.Dataset, crs: Any) -> tuple[gpd.GeoDataFrame, Hashable]:
    """Make a row per station, and give the name of their dimension too."""
    crs = _find_stated_crs(dataset) if crs is None else parse_crs(crs)
    locations = _find_location_variables(dataset, crs)
    dims = dataset[locations[0]].dims if locations else ()
    if len(dims) != 1 or dataset[locations[-1]].dims != dims:
        raster_dims = tuple(dict.fromkeys(dim for name in locations for dim in dataset[name].dims))
        hint = "Call them lon and lat, or x and y."
        if len(raster_dims) > 1:
            hint = f"For a raster, first use .stack(station={raster_dims!r})."
        raise InputError(
            "Found no coordinates along one dimension of stations among "
            f"{format_list(dataset.variables, MOST_NAMES)}.",
            hint,
        )
    (station_dim,) = dims
    names = _list_variables_along(dataset, station_dim)
    table = pd.DataFrame({name: _load(dataset[name]) for name in names})
    if station_dim in table and station_dim not in locations:
        labels = table.pop(station_dim)
        if not isinstance(dataset.indexes.get(station_dim), pd.MultiIndex):
            table.index = pd.Index(labels)
    if len(locations) == 1:
        shapes = table.pop(locations[0]).to_numpy()
        return assign_crs(gpd.GeoDataFrame(table, geometry=shapes), crs), station_dim
    x, y = locations
    if crs is None and dataset[x].attrs.get("standard_name") == "longitude":
        crs = "EPSG:4326"
    return add_geometry(table, x=x, y=y, crs=crs), station_dim


def _list_variables_along(dataset: xr.Dataset, dim: Hashable) -> list[Hashable]:
    return [name for name, variable in dataset.variables.items() if variable.dims == (dim,)]


def _load(variable: xr.DataArray) -> np.ndarray:
    """Load values as pandas needs them: NetCDF may hold text as bytes, and numbers big-endian."""
    values = variable.to_numpy()
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder())


def _find_stated_crs(dataset: xr.Dataset) -> Any:
    """Find the CRS of a CF grid mapping, or of geometry as xvec keeps it."""
    for name, variable in dataset.variables.items():
        stated = getattr(dataset.xindexes.get(name), "crs", None)
        for attribute in ("crs_wkt", "spatial_ref", "crs"):
            stated = stated or variable.attrs.get(attribute)
        if stated:
            return parse_crs(stated)
    return None


def _find_location_variables(dataset: xr.Dataset, crs: Any) -> tuple[str, ...]:
    """Find the name of a variable of geometry, or the names of x and y, or none."""
    names = [name for name in dataset.variables if isinstance(name, str)]
    for name in names:
        if _holds_geometry(dataset[name]):
            return (name,)
    by_standard_name = {dataset[name].attrs.get("standard_name"): name for name in names}
    axes = _CF_GEOGRAPHIC if crs is None or crs.is_geographic else _CF_PROJECTED
    if all(axis in by_standard_name for axis in axes):
        return tuple(by_standard_name[axis] for axis in axes)
    return choose_coordinates(names, x=None, y=None, crs=crs) or ()


def _holds_geometry(variable: xr.DataArray) -> bool:
    if variable.ndim != 1 or variable.dtype.kind != "O":
        return False
    return any(isinstance(value, shapely.Geometry) for value in variable.values[:_SAMPLE_OBJECTS])
