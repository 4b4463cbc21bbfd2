"""Find the axes and the CRS of a user's grid."""

from __future__ import annotations

from typing import Any

import pyproj
import rioxarray  # noqa: F401  Registers the .rio accessor.
import xarray as xr
from rioxarray.exceptions import RioXarrayError

from xcfstm._errors import InputError

_LONGITUDES = ("lon", "longitude", "long")
_LATITUDES = ("lat", "latitude")
_AXIS_NAMES = {
    "X": ("x", *_LONGITUDES, "easting", "rlon"),
    "Y": ("y", *_LATITUDES, "northing", "rlat"),
}
_STANDARD_NAMES = {
    "X": ("projection_x_coordinate", "longitude", "grid_longitude"),
    "Y": ("projection_y_coordinate", "latitude", "grid_latitude"),
}


def spatial_dims(obj: xr.Dataset | xr.DataArray) -> tuple[str, str]:
    """The names of the y and x dimensions, found by name or else by their CF attributes."""
    y, x = _find_axis(obj, "Y"), _find_axis(obj, "X")
    if y is None or x is None or x == y:
        raise InputError(
            "A grid needs two spatial dimensions, named y and x or lat and lon, but its "
            f"dimensions are {list(obj.dims)}. Rename them, as in "
            "grid.rename({'row': 'y', 'column': 'x'}). To keep a single row or column, select it "
            "with a list or a slice: grid.isel(y=[0])."
        )
    return y, x


def grid_crs(obj: xr.Dataset | xr.DataArray) -> pyproj.CRS:
    """The grid's CRS. Longitude and latitude without one are taken as WGS 84."""
    cure = "Set it with grid = grid.rio.write_crs('EPSG:...')."
    try:
        # A copy, because rioxarray remembers an answer that may since have changed.
        crs: Any = obj.copy(deep=False).rio.crs or _unlinked_crs(obj)
    except (RioXarrayError, ValueError, pyproj.exceptions.CRSError) as error:
        raise InputError(f"The grid's CRS cannot be read: {error} {cure}") from error
    if crs is not None:
        return pyproj.CRS.from_user_input(crs)
    y, x = spatial_dims(obj)
    units = str(obj[x].attrs.get("units", "")).lower()
    if units in ("degrees_east", "degree_east") or (
        x.lower() in _LONGITUDES and y.lower() in _LATITUDES
    ):
        return pyproj.CRS.from_epsg(4326)
    raise InputError(f"The grid has no CRS. {cure}")


def _find_axis(obj: xr.Dataset | xr.DataArray, axis: str) -> str | None:
    dims = [dim for dim in obj.dims if isinstance(dim, str)]
    for name in _AXIS_NAMES[axis]:
        for dim in dims:
            if dim.lower() == name:
                return dim
    for dim in dims:
        attrs = obj[dim].attrs
        if attrs.get("axis") == axis or attrs.get("standard_name") in _STANDARD_NAMES[axis]:
            return dim
    return None


def _unlinked_crs(obj: xr.Dataset | xr.DataArray) -> pyproj.CRS | None:
    """The CRS in a grid-mapping variable that nothing points to, as after arithmetic."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    found = [
        pyproj.CRS.from_cf(variable.attrs)
        for variable in variables.values()
        if variable.attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    ]
    if found and all(crs.equals(found[0], ignore_axis_order=True) for crs in found):
        return found[0]
    return None
