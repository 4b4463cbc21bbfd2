"""Find the axes, the CRS and the variables of a user's grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import rioxarray  # noqa: F401  Registers the .rio accessor.
import xarray as xr
from affine import Affine
from rioxarray.exceptions import RioXarrayError

from xcfstm._errors import InputError
from xcfstm._messages import python_only
from xcfstm._text import count
from xcfstm.grids.bands import convert_dated_bands, spell_band_conversion, split_bands
from xcfstm.spatial.crs import parse_crs

MAX_CELLS = 400_000_000
MASK = "mask"
CRS_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}

_TIME_NAMES = ("time", "date", "datetime", "year")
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


@dataclass(frozen=True)
class Grid:
    """A checked grid. No variable has been read yet."""

    dataset: xr.Dataset
    y: str
    x: str
    time: str | None  # A dimension, or a scalar coordinate that slicing has left of one.
    crs: pyproj.CRS
    variables: dict[str, xr.Variable]  # The data variables, by the names that formulas use.
    source: xr.Dataset | xr.DataArray  # As the user holds it, with any dated bands.

    @property
    def shape(self) -> tuple[int, int]:
        return self.dataset.sizes[self.y], self.dataset.sizes[self.x]

    def centres(self, dim: str) -> np.ndarray:
        return self.dataset[dim].to_numpy().astype(float)

    def times(self) -> pd.Index | None:
        if self.time is None:
            return None
        variable = self.dataset.variables[self.time]
        return (variable if variable.ndim else variable.set_dims("time")).to_index()

    def find(self, name: str) -> xr.Variable | None:
        """Return the data variable or coordinate of that name."""
        return self.variables.get(name, self.dataset.coords.variables.get(name))

    def spell_call(self, call: str) -> str:
        """Write a hint's line that calls a method on the grid's time, which may still be bands."""
        return f"grid = grid{spell_band_conversion(self.source, self.time)}.{call}"

    def advise_one_time(self) -> str:
        """Give the hint for a variable that changes over time, where nothing else does."""
        line = self.spell_call(f"isel({self.time}=0)")
        return "Choose one time" + python_only(f" in Python: {line}")


def read_grid(obj: xr.Dataset | xr.DataArray, time_name: Any = None) -> Grid:
    """Check a grid. `time_name` is what the points call time, which the grid may do too."""
    y, x = spatial_dims(obj)
    crs = parse_crs(grid_crs(obj))
    check_cell_count(obj.sizes[y], obj.sizes[x], "Use a coarser grid, or map it in parts.")
    for dim in (y, x):
        _check_axis(obj, dim)
    dataset = obj if isinstance(obj, xr.Dataset) else _as_dataset(obj)
    dataset = convert_dated_bands(dataset, _find_time(dataset, time_name))
    return Grid(dataset, y, x, _find_time(dataset, time_name), crs, _name_variables(dataset), obj)


def check_cell_count(n_rows: float, n_columns: float, hint: str) -> None:
    """Refuse a grid whose mask alone would strain the memory."""
    if not float(n_rows) * float(n_columns) <= MAX_CELLS:
        raise InputError(
            f"A grid of {n_rows:,.12g} rows and {n_columns:,.12g} columns passes the limit of "
            f"{MAX_CELLS:,} cells.",
            hint,
        )


def spatial_dims(obj: xr.Dataset | xr.DataArray) -> tuple[str, str]:
    """Return the names of the y and x dimensions, found by name or else by their CF attributes."""
    y, x = _find_axis(obj, "Y"), _find_axis(obj, "X")
    if y is None or x is None or x == y:
        raise InputError(
            "A grid needs two spatial dimensions, named y and x or lat and lon, but its "
            f"dimensions are {list(obj.dims)}.",
            "Rename them, as in grid = grid.rename({'row': 'y', 'column': 'x'}). To keep a single "
            "row or column, select it with a list or a slice: grid.isel(y=[0]).",
        )
    return y, x


def grid_crs(obj: xr.Dataset | xr.DataArray) -> pyproj.CRS:
    """Return the grid's CRS. Longitude and latitude without one are taken as WGS 84."""
    hint = "Set it with grid = grid.rio.write_crs('EPSG:...')."
    try:
        # A copy, because rioxarray remembers an answer that may since have changed.
        crs: Any = obj.copy(deep=False).rio.crs or _find_unlinked_crs(obj)
    except (RioXarrayError, ValueError, pyproj.exceptions.CRSError) as error:
        raise InputError(f"The grid's CRS cannot be read: {error}", hint) from error
    if crs is not None:
        return pyproj.CRS.from_user_input(crs)
    y, x = spatial_dims(obj)
    units = str(obj[x].attrs.get("units", "")).lower()
    if units in ("degrees_east", "degree_east") or (
        x.lower() in _LONGITUDES and y.lower() in _LATITUDES
    ):
        return pyproj.CRS.from_epsg(4326)
    raise InputError("The grid has no CRS.", hint)


def stored_cell_size(obj: xr.Dataset | xr.DataArray) -> tuple[float | None, float | None]:
    """Return the stored GeoTransform's signed height and width. A strided slice makes it stale."""
    affine = _read_geotransform(obj)
    return affine.e or None, affine.a or None


def _read_geotransform(obj: xr.Dataset | xr.DataArray) -> Affine:
    """Return the stored transform, or one of zeros."""
    for variable in _list_variables(obj):
        numbers = str(variable.attrs.get("GeoTransform", "")).split()
        if len(numbers) == 6:
            return Affine.from_gdal(*map(float, numbers))
    return Affine(0, 0, 0, 0, 0, 0)


def _list_variables(obj: xr.Dataset | xr.DataArray) -> list[xr.Variable]:
    return list((obj if isinstance(obj, xr.Dataset) else obj.coords).variables.values())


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


def _find_unlinked_crs(obj: xr.Dataset | xr.DataArray) -> pyproj.CRS | None:
    """Return the CRS in a grid-mapping variable that nothing points to, as after arithmetic."""
    found = [
        pyproj.CRS.from_cf(variable.attrs)
        for variable in _list_variables(obj)
        if variable.attrs.keys() & CRS_ATTRS
    ]
    if found and all(crs.equals(found[0], ignore_axis_order=True) for crs in found):
        return found[0]
    return None


def _check_axis(obj: xr.Dataset | xr.DataArray, dim: str) -> None:
    if dim not in obj.coords:
        affine = _read_geotransform(obj)
        if affine.b or affine.d:
            raise InputError(
                "The raster is rotated, so its rows and columns do not follow the axes of its CRS.",
                "Resample it: raster = raster.rio.reproject(raster.rio.crs).",
            )
        raise InputError(
            f"The grid's dimension {dim!r} has no coordinates, so its cells have no place.",
            f"Give their centres: grid = grid.assign_coords({dim}=...).",
        )
    centres = obj[dim].to_numpy()
    if centres.size == 0:
        raise InputError(
            f"The grid has no cells along {dim!r}.",
            "If you sliced it, the slice must run in the direction of the coordinate, which is "
            "often north to south.",
        )
    if centres.dtype.kind not in "fiu":
        raise InputError(
            f"The grid's coordinate {dim!r} must hold numbers, not {centres.dtype}.",
            f"Convert it: grid = grid.assign_coords({dim}=grid[{dim!r}].astype(float)).",
        )
    n_missing = int(np.count_nonzero(~np.isfinite(centres)))
    if n_missing:
        raise InputError(
            f"The grid's coordinate {dim!r} has {count(n_missing, 'missing or infinite value')}.",
            "Correct the coordinate, or drop those cells.",
        )


def _find_time(dataset: xr.Dataset, time_name: Any) -> str | None:
    """Find time: a dimension by its name, else one by its values, else a scalar coordinate."""
    names = [time_name, *_TIME_NAMES] if isinstance(time_name, str) else list(_TIME_NAMES)
    dims = [dim for dim in dataset.dims if isinstance(dim, str)]
    found = [dim for name in names for dim in dims if dim.lower() == name.lower()]
    found += [dim for dim in dims if dim in dataset.coords and _holds_times(dataset[dim])]
    found += [
        name for name in (time_name, "time") if name in dataset.coords and not dataset[name].ndim
    ]
    if not found:
        return None
    if found[0] not in dataset.coords:
        raise InputError(
            f"The grid's dimension {found[0]!r} has no coordinates, so its times are unknown.",
            f"Give them: grid = grid.assign_coords({found[0]}=...).",
        )
    return found[0]


def _holds_times(coordinate: xr.DataArray) -> bool:
    return (
        isinstance(coordinate.to_index(), pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex)
        or coordinate.attrs.get("axis") == "T"
        or coordinate.attrs.get("standard_name") == "time"
    )


def _as_dataset(raster: xr.DataArray) -> xr.Dataset:
    if raster.name in raster.coords:  # Such as `grid.mask`, where the mask is a coordinate.
        return raster.coords.to_dataset()
    return raster.to_dataset(name="band_data" if raster.name is None else raster.name)


def _name_variables(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    variables = {
        name: dataset.variables[name]
        for name in dataset.data_vars
        if isinstance(name, str) and not dataset[name].attrs.keys() & CRS_ATTRS
    }
    if "band_data" in variables:  # xarray's name for a whole raster file.
        return split_bands(dataset["band_data"]) | {
            name: variable for name, variable in variables.items() if name != "band_data"
        }
    return variables
