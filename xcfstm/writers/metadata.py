"""What the file formats share: which maps go in, and metadata that any of them can hold."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._errors import InputError
from xcfstm.grids.cf import georeference
from xcfstm.grids.grid import grid_crs, spatial_dims

FORMAT_ATTR = "xcfstm_format"
FORMAT_VERSION = 2
# In a Zarr store, which may also be the user's, these list what we wrote.
OWN_ARRAYS_ATTR = "xcfstm_arrays"
OWN_ATTRS_ATTR = "xcfstm_attrs"

_LABELLED_BY_TEXT = ("term", "part")

# Readers act on these, so they must describe the bytes that are written and no earlier ones.
_ENCODING_ATTRS = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# NetCDF's rule for a name, which also keeps one from being a path in a Zarr store.
_PLAIN_NAME = re.compile(r"[\w\x80-\U0010ffff][^/\\\x00-\x1f\x7f]*(?<! )")
_FORBIDDEN_IN_ATTR_NAME = re.compile(r"^[^\w]|[/\x00-\x1f\x7f]| $|^$")


def as_dataset(maps: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return the maps as a Dataset."""
    if isinstance(maps, xr.DataArray):
        if maps.name is None:
            raise InputError("This DataArray has no name.", "Give it one: array.rename('price').")
        return maps.to_dataset()
    if not isinstance(maps, xr.Dataset):
        raise InputError(f"Expected an xarray Dataset or DataArray, not {type(maps).__name__}.")
    return maps


def map_names(maps: xr.Dataset) -> list[str]:
    """Name the data variables that are maps: numbers on both spatial dimensions."""
    space = set(spatial_dims(maps))
    return [
        str(name)
        for name, variable in maps.data_vars.items()
        if space <= set(variable.dims) and variable.dtype.kind in "fiub"
    ]


def require_map(maps: xr.Dataset, name: str) -> xr.DataArray:
    """Return the map of that name."""
    names = map_names(maps)
    if name not in names:
        raise InputError(f"There is no map named {name!r}.", f"Choose from {names}.")
    return maps[name]


def prepare_for_storage(maps: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return a shallow copy on (..., time, y, x), with fresh CF metadata and no old encoding."""
    dataset = as_dataset(maps)
    for key in dataset.variables:
        if not isinstance(key, str):
            raise InputError(f"Variables need text for names, but one is {key!r}.", "Rename it.")
    crs = grid_crs(dataset)
    dataset = dataset.copy()
    for name in map_names(dataset):
        if dataset[name].attrs.keys() & _ENCODING_ATTRS:
            dataset[name] = _unpack(name, dataset.variables[name])
    dataset.encoding = {}
    for variable in dataset.variables.values():
        variable.encoding = {}  # In older xarray, `drop_encoding` would load a file's maps.
    dataset = georeference(dataset, crs)
    dataset = dataset.transpose(..., "time", *spatial_dims(dataset), missing_dims="ignore")
    for variable in dataset.variables.values():
        variable.attrs = _flatten_attrs(variable.attrs)
    release = f"xcfstm {version('xcfstm')}"
    defaults = {"title": "Maps by xcfstm", "source": release, "history": f"Written by {release}"}
    dataset.attrs = defaults | _flatten_attrs(dataset.attrs)
    for name in (OWN_ARRAYS_ATTR, OWN_ATTRS_ATTR):  # Of a store that the maps were read from.
        dataset.attrs.pop(name, None)
    dataset.attrs[FORMAT_ATTR] = np.int32(FORMAT_VERSION)
    return dataset


def number_text_labels(maps: xr.Dataset) -> xr.Dataset:
    """Count terms and parts from 0, with labels such as ``term_name``: CF wants numeric axes."""
    for dim in _LABELLED_BY_TEXT:
        if dim in maps.indexes and maps[dim].dtype.kind not in "fiu":
            labels = np.array([str(label) for label in maps[dim].values], dtype=str)
            numbers = np.arange(len(labels), dtype=np.int32)
            coords = {
                dim: xr.Variable(dim, numbers, {"long_name": f"number of the {dim}"}),
                f"{dim}_name": xr.Variable(dim, labels, {"long_name": f"name of the {dim}"}),
            }
            maps = maps.assign_coords(coords)
    return maps


def restore_text_labels(maps: xr.Dataset) -> xr.Dataset:
    """Label the terms and parts of maps from a NetCDF file by their names again."""
    for dim in _LABELLED_BY_TEXT:
        if (name := f"{dim}_name") in maps.coords and maps[name].dims == (dim,):
            maps = maps.assign_coords({dim: maps[name].values}).drop_vars(name)
    return maps


def require_plain_names(maps: xr.Dataset, file_format: str) -> None:
    """Refuse names that would be read as paths, inside the file or outside it."""
    for name in map(str, maps.variables):
        if not _PLAIN_NAME.fullmatch(name):
            raise InputError(
                f"{file_format} cannot hold a variable named {name!r}: a name starts with a letter "
                "or a digit and has no slash.",
                f"Use maps.rename({{{name!r}: 'new_name'}}).",
            )


def _flatten_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes as strings, numbers and flat lists. Anything else becomes text."""
    return {
        _FORBIDDEN_IN_ATTR_NAME.sub("_", str(name)): _flatten(value)
        for name, value in attrs.items()
        if value is not None and name != "coordinates"
    }


def _unpack(name: str, variable: xr.Variable) -> xr.Variable:
    """Apply the nodata value and the scaling of a raster that was opened without masking."""
    alone = xr.Dataset({name: variable}).drop_encoding()
    return xr.decode_cf(alone, decode_times=False, decode_coords=False).variables[name]


def _flatten(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, str | int | float | np.integer | np.floating):
        return value
    if isinstance(value, list | tuple | np.ndarray | Mapping):
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(items, list | tuple) and items:
            if all(isinstance(item, str) for item in items):
                return list(items)
            if all(np.isscalar(item) and np.asarray(item).dtype.kind in "fiu" for item in items):
                return np.asarray(value)
        return json.dumps(items, default=str, ensure_ascii=False, skipkeys=True)
    return str(value)
