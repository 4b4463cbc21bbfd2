"""What the file formats share: which maps go in, and metadata that any of them can hold."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import InputError
from xcfstm.inputs.grid import grid_crs, spatial_dims
from xcfstm.outputs.cf import georeference

FORMAT_ATTR = "xcfstm_format"
FORMAT_VERSION = 1
TILE = 256

# Readers act on these, so they must describe the bytes that are written and no earlier ones.
_ENCODING_ATTRS = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def as_dataset(maps: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The maps as a Dataset."""
    if isinstance(maps, xr.DataArray):
        if maps.name is None:
            raise InputError("This DataArray has no name. Give it one: array.rename('price').")
        return maps.to_dataset()
    if not isinstance(maps, xr.Dataset):
        raise InputError(f"Expected an xarray Dataset or DataArray, not {type(maps).__name__}.")
    return maps


def map_names(maps: xr.Dataset) -> list[str]:
    """The data variables that are maps: numbers on both spatial dimensions."""
    space = set(spatial_dims(maps))
    return [
        str(name)
        for name, variable in maps.data_vars.items()
        if space <= set(variable.dims) and variable.dtype.kind in "fiub"
    ]


def require_map(maps: xr.Dataset, name: str) -> xr.DataArray:
    """The map of that name."""
    if name not in (names := map_names(maps)):
        raise InputError(f"There is no map named {name!r}. Choose from {names}.")
    return maps[name]


def storable(maps: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A shallow copy, ordered (..., time, y, x), with fresh CF metadata and no old encoding."""
    dataset = as_dataset(maps)
    if odd := [name for name in dataset.variables if not isinstance(name, str)]:
        raise InputError(f"Variables need text for names, but one is {odd[0]!r}. Rename it.")
    crs = grid_crs(dataset)
    dataset = dataset.copy()
    for name in map_names(dataset):
        if dataset[name].attrs.keys() & _ENCODING_ATTRS:
            dataset[name] = _unpacked(name, dataset.variables[name])
    dataset = georeference(dataset.drop_encoding(), crs)
    dataset = dataset.transpose(..., "time", *spatial_dims(dataset), missing_dims="ignore")
    for variable in dataset.variables.values():
        variable.attrs = flat_attrs(variable.attrs)
    release = f"xcfstm {version('xcfstm')}"
    defaults = {"title": "Maps by xcfstm", "source": release, "history": f"Written by {release}"}
    dataset.attrs = defaults | flat_attrs(dataset.attrs) | {FORMAT_ATTR: np.int32(FORMAT_VERSION)}
    return dataset


def require_plain_names(maps: xr.Dataset, file_format: str) -> None:
    """Refuse names that would be read as paths, inside the file or outside it."""
    for name in map(str, maps.variables):
        if not re.fullmatch(r"[\w\x80-\U0010ffff][^/\\\x00-\x1f\x7f]*(?<! )", name):
            raise InputError(
                f"{file_format} cannot hold a variable named {name!r}: a name starts with a letter "
                f"or a digit and has no slash. Use maps.rename({{{name!r}: 'new_name'}})."
            )


def flat_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as strings, numbers and flat lists. Anything else becomes text."""
    return {
        re.sub(r"^[^\w]|[/\x00-\x1f\x7f]| $|^$", "_", str(name)): _flat(value)
        for name, value in attrs.items()
        if value is not None and name != "coordinates"
    }


def time_labels(values: np.ndarray) -> list[str]:
    """ISO dates, with the time of day only if some value has one. Numbers stay numbers."""
    times = pd.DatetimeIndex(values) if values.dtype.kind == "M" else values
    if not all(hasattr(time, "isoformat") for time in times):
        return [number_label(time) for time in times]
    labels = [time.isoformat() for time in times]
    if all(label.endswith("T00:00:00") for label in labels):
        return [label.removesuffix("T00:00:00") for label in labels]
    return labels


def number_label(value: Any) -> str:
    """The shortest text that gives the number back, such as 2020 or 0.05."""
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, trim="-")
    return str(value)


def _unpacked(name: str, variable: xr.Variable) -> xr.Variable:
    """A raster opened without masking, with its nodata and scaling applied."""
    alone = xr.Dataset({name: variable}).drop_encoding()
    return xr.decode_cf(alone, decode_times=False, decode_coords=False).variables[name]


def _flat(value: Any) -> Any:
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
