"""The CF metadata that lets xarray, GDAL and GIS programs place the maps."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xcfstm.grids.geometry import find_transform
from xcfstm.grids.grid import CRS_ATTRS, spatial_dims

GRID_MAPPING = "spatial_ref"

_GDAL_TOLERANCE = 5e-4  # The share of a cell by which the steps between centres may differ.


def georeference(dataset: xr.Dataset, crs: Any) -> xr.Dataset:
    """Return a shallow copy whose CRS survives arithmetic and a plain ``to_netcdf``.

    The CRS and the transform go in the coordinate ``spatial_ref``, which every map names in its
    attrs. The axes get their CF attributes, and encodings that the CF conventions accept.
    """
    crs = pyproj.CRS.from_user_input(crs)
    y, x = spatial_dims(dataset)
    earlier_mappings = [
        name
        for name, variable in dataset.variables.items()
        if not variable.ndim and variable.attrs.keys() & CRS_ATTRS
    ]
    result = dataset.drop_vars([*earlier_mappings, GRID_MAPPING], errors="ignore").copy()
    result = result.assign_coords({GRID_MAPPING: _build_grid_mapping(dataset, crs)})

    for dim, attrs in zip((y, x), _describe_axes(crs), strict=True):
        # GDAL would take such an axis for a longitude, and subtract 360 from it.
        if dim == x and not crs.is_geographic and (abs(dataset[x].values - 360) <= 180).all():
            del attrs["axis"]
        result.variables[dim].attrs = attrs
        result.variables[dim].encoding = {"_FillValue": None}
    if "time" in result.coords:
        _describe_time(result.variables["time"])
    for name, variable in result.variables.items():
        variable.encoding.pop("grid_mapping", None)
        variable.attrs.pop("grid_mapping", None)
        if name in result.data_vars and {y, x} <= set(variable.dims):
            variable.attrs["grid_mapping"] = GRID_MAPPING
        if name in result.dims:
            variable.encoding["_FillValue"] = None
        variable.attrs.setdefault("long_name", str(name))
    result.attrs.pop("grid_mapping", None)
    result.attrs["Conventions"] = "CF-1.11"
    return result


def _build_grid_mapping(dataset: xr.Dataset, crs: pyproj.CRS) -> xr.Variable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # What CF cannot say is in the WKT.
        attrs = crs.to_cf()
    attrs |= {"spatial_ref": attrs["crs_wkt"], "long_name": "coordinate reference system"}
    transform = find_transform(dataset, crs)
    if transform is not None:
        # GDAL 3.12.3 reads north-up NetCDF upside down if it can use both these numbers and the
        # coordinates. Tabs hide the numbers from GDAL, though not from rioxarray.
        coordinates_suffice = all(_is_even(dataset[dim].values) for dim in spatial_dims(dataset))
        separator = "\t" if coordinates_suffice else " "
        attrs["GeoTransform"] = separator.join(str(float(number)) for number in transform.to_gdal())

    # Arithmetic with the user's own grid drops the coordinate if the two values differ.
    value: Any = np.int32(0)
    earlier = dataset.variables.get(GRID_MAPPING)
    if earlier is not None and not earlier.ndim:
        value = earlier.values
        if value.dtype.kind in "iu" and value == value.astype(np.int32):
            value = value.astype(np.int32)
    return xr.Variable((), value, attrs)


def _is_even(centres: np.ndarray) -> bool:
    """Tell whether GDAL can take the size of the cells from their centres along one axis."""
    steps = np.abs(np.diff(centres.astype(float)))
    return len(steps) > 0 and bool(np.ptp(steps) < _GDAL_TOLERANCE * steps.max())


def _describe_axes(crs: pyproj.CRS) -> list[dict[str, str]]:
    """Return the CF attributes of y and of x."""
    if crs.is_geographic and crs.is_derived:  # A rotated pole.
        axes = [
            (f"grid_{name}", f"rotated {name}", "degrees") for name in ("latitude", "longitude")
        ]
    elif crs.is_geographic:
        axes = [
            ("latitude", "latitude", "degrees_north"),
            ("longitude", "longitude", "degrees_east"),
        ]
    else:
        metres = crs.axis_info[0].unit_conversion_factor
        units = {1.0: "metre", 1000.0: "km"}.get(metres, f"{metres} metre")
        axes = [
            (f"projection_{name}_coordinate", f"{name} coordinate of projection", units)
            for name in "yx"
        ]
    return [
        {"axis": axis, "standard_name": standard_name, "long_name": long_name, "units": units}
        for axis, (standard_name, long_name, units) in zip("YX", axes, strict=True)
    ]


def _describe_time(time: xr.Variable) -> None:
    time.attrs.pop("bounds", None)  # The grid's bounds variable does not come with the maps.
    time.attrs |= {"standard_name": "time", "axis": "T"}
    time.encoding = {"_FillValue": None}
    calendar = "standard" if time.dtype.kind == "M" else None
    if time.dtype.kind == "O" and time.size:
        calendar = getattr(time.values.flat[0], "calendar", None)
    if calendar:
        time.encoding["dtype"] = "float64"
    if calendar in ("standard", "proleptic_gregorian", "julian"):
        time.attrs["units_metadata"] = "leap_seconds: none"
