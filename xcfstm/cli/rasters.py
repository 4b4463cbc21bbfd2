"""Raster and boundary files, as the command line takes them, to a grid."""

from __future__ import annotations

import warnings
from itertools import compress
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import rioxarray
import shapely
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from xcfstm._errors import InputError, warn
from xcfstm._text import count, format_list
from xcfstm.grids.build import read_shapes
from xcfstm.grids.grid import MASK, Grid, grid_crs, read_grid
from xcfstm.grids.lookup import OUTSIDE, CellLookup
from xcfstm.readers.formats import check_path, is_netcdf
from xcfstm.spatial.crs import parse_crs
from xcfstm.spatial.longitudes import wrap_longitudes
from xcfstm.spatial.shapes import mend_areas, reproject_shapes
from xcfstm.timeaxis.labels import parse_short_times
from xcfstm.writers.geotiff.names import TIME, VARIABLE, Pattern

_NETCDF_SUFFIXES = {".nc", ".nc4", ".cdf"}
_CHUNK_SIDE = 2048


def open_grid(path: str) -> xr.Dataset:
    """Open a raster file lazily, on (time, y, x), with a variable a band and NaN for nodata."""
    file = check_path(path)
    opened = _open_raster(file)
    try:
        grid = read_grid(opened)
    except InputError as error:  # Its hint is for Python.
        raise InputError(
            f"{file.name} is no usable raster. {error.problem}", "Correct the file."
        ) from None
    return _standardise(grid)


def open_observations(path: str, crs: Any) -> xr.Dataset | None:
    """Open a cube or stations' series, or return None if the file is not NetCDF."""
    file = check_path(path)
    if not is_netcdf(file):
        return None
    try:
        dataset = xr.open_dataset(file, engine="netcdf4", decode_coords="all")
    except (OSError, ValueError) as error:
        raise InputError(f"{file.name} cannot be read ({error}).", "Copy it again.") from None
    return dataset if crs is None else dataset.rio.write_crs(parse_crs(crs))


def _open_raster(file: Path) -> xr.Dataset | xr.DataArray:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            if file.suffix.lower() == ".zarr":
                return xr.open_dataset(file, engine="zarr", decode_coords="all")
            if file.suffix.lower() in _NETCDF_SUFFIXES:
                return xr.open_dataset(file, engine="netcdf4", decode_coords="all")
            opened = rioxarray.open_rasterio(file, mask_and_scale=True)
    except (OSError, RasterioError, ValueError) as error:
        raise InputError(
            f"{file.name} cannot be read as a raster ({error}).", "Use a GeoTIFF or NetCDF file."
        ) from None
    if isinstance(opened, list):
        raise InputError(f"{file.name} holds several grids.", "Save the one to use as a GeoTIFF.")
    return opened if isinstance(opened, xr.Dataset) else opened.rename(None)


def _standardise(grid: Grid) -> xr.Dataset:
    """Give every file's dimensions and CRS the same names, so that their variables combine."""
    variables = {
        name: each
        for name, each in grid.variables.items()
        if grid.x in each.dims or set(each.dims) <= {grid.time, grid.y}
    }
    mask = grid.find(MASK)
    if mask is not None:
        variables[MASK] = mask.to_base_variable()
    dims = {grid.time: "time", grid.y: "y", grid.x: "x"}
    dims.pop(None, None)
    coordinates = {dim: grid.dataset[dim].variable for dim in dims}
    dataset = xr.Dataset(variables, coordinates).rename(dims)
    for variable in dataset.data_vars.values():
        variable.attrs.pop("grid_mapping", None)
        variable.encoding.pop("grid_mapping", None)
    return dataset.rio.write_crs(grid.crs)


def open_covariate(path: str, name: str) -> xr.Dataset:
    """Open a file's only band or variable, or the one called `name`, under that name."""
    if TIME in path:
        return _open_steps(path, name)
    raster = open_grid(path)
    bands = _list_bands(raster)
    if name not in raster.data_vars and len(bands) != 1:
        raise InputError(
            f"{path} has no band called {name!r}, but {format_list(bands, 20) or 'none'}.",
            "Use a file with one band, or one of those names in the formula.",
        )
    band = name if name in raster.data_vars else bands[0]
    return select_variable(raster, band).rename({band: name})


def find_steps(path: str, name: str) -> dict[Path, str]:
    """Find the GeoTIFFs that fit a pattern, each with its text for ``{time}``."""
    pattern = Pattern.from_path(path.replace(VARIABLE, name))
    times = {
        file: pattern.read_time(file.relative_to(pattern.folder).as_posix())
        for file in sorted(pattern.glob())
    }
    return {file: time for file, time in times.items() if time}


def _open_steps(path: str, name: str) -> xr.Dataset:
    """Open a GeoTIFF for each step as one variable over time."""
    files = find_steps(path, name)
    hint = f"{TIME} stands for a time of each file's own, such as 1998, 1998-03 or 1998-03-01."
    if not files:
        raise InputError(f"No file fits {path!r}.", hint)
    times = parse_short_times(list(files.values()))
    is_unclear = times.isna() | times.duplicated(keep=False)
    if is_unclear.any():
        names = format_list(file.name for file in compress(files, is_unclear))
        raise InputError(f"The times of {names} are unclear or repeated.", hint)
    steps = [open_covariate(str(file), name).chunk(_CHUNK_SIDE) for file in files]
    for file, step in zip(files, steps, strict=True):
        has_same_cells = all(step[dim].equals(steps[0][dim]) for dim in ("y", "x"))
        if "time" in step.dims or not has_same_cells or step.rio.crs != steps[0].rio.crs:
            raise InputError(
                f"{file.name} is not one step on the cells of {next(iter(files)).name}.",
                "Give each file one time, and all the same cells and CRS.",
            )
    joined = xr.concat(steps, times.rename("time"), coords="minimal", compat="override")
    return joined.sortby("time")


def select_variable(raster: xr.Dataset, name: Any) -> xr.Dataset:
    """Keep one variable, with the cells and the CRS even if it does not vary over them."""
    alone = raster.drop_vars([other for other in raster.data_vars if other != name])
    return alone if "time" in alone[name].coords else alone.drop_vars("time", errors="ignore")


def _list_bands(raster: xr.Dataset) -> list[Any]:
    """Name the variables that fill cells, unlike a series over time or a single value."""
    return [name for name, each in raster.data_vars.items() if name != MASK and "x" in each.dims]


def read_boundary(path: str) -> gpd.GeoSeries:
    """Read the shapes of a vector file that have an area."""
    shapes = read_polygon_file(path).geometry
    return shapes[shapely.area(shapes) > 0]


def read_polygon_file(path: str, layer: str | None = None) -> gpd.GeoDataFrame:
    """Read all rows of a vector file, which must have a CRS and some polygons."""
    frame = read_shapes(path, layer)
    if not (shapely.area(frame.geometry) > 0).any():
        raise InputError(
            f"{Path(path).name} has no polygons.", "Give a file of areas, not of lines or points."
        )
    return frame


def mask_cells(raster: xr.Dataset, boundary: gpd.GeoSeries | None) -> xr.Dataset:
    """Cut a raster to the boundary, and add a mask that is true where it has data inside."""
    inside: Any = True
    if boundary is not None:
        raster, inside = _clip(raster, boundary)
    raster = raster.chunk({"y": _CHUNK_SIDE, "x": _CHUNK_SIDE})
    if MASK in raster:
        has_data = raster[MASK].fillna(0).astype(bool)
    else:
        bands = [raster[name] for name in _list_bands(raster)]
        has_data = xr.DataArray(not bands)
        for band in bands:
            has_data = has_data | band.notnull().any(set(band.dims) - {"y", "x"})
    mask = (has_data & inside).compute()
    if not mask.any():
        raise InputError("The raster has no cell with data to map.", "Check it, and the boundary.")
    return raster.assign({MASK: mask.variable})


def _clip(raster: xr.Dataset, boundary: gpd.GeoSeries) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the part of a raster around a boundary, and whether each of its cells is inside."""
    crs = grid_crs(raster)
    polygons = reproject_shapes(boundary.to_numpy(), boundary.crs, crs)
    area = shapely.union_all(mend_areas(polygons))
    west, south, east, north = area.bounds
    x = wrap_longitudes(raster["x"].to_numpy(), (west + east) / 2, crs)
    y = raster["y"].to_numpy()
    columns = np.flatnonzero((x >= west) & (x <= east))
    rows = np.flatnonzero((y >= south) & (y <= north))
    if not columns.size or not rows.size:
        raise InputError("The boundary lies outside the raster.", "Check the CRS of both.")
    window = {"y": slice(rows[0], rows[-1] + 1), "x": slice(columns[0], columns[-1] + 1)}
    shapely.prepare(area)
    inside = shapely.contains_xy(area, x[None, window["x"]], y[window["y"], None])
    return raster.isel(window), xr.DataArray(inside, dims=("y", "x"))


def add_covariates(grid: xr.Dataset, given: dict[str, Any]) -> xr.Dataset:
    """Add to a grid, by name, one value for all cells or a raster's value at each cell's centre."""
    for name, source in given.items():
        is_raster = isinstance(source, xr.Dataset)
        grid = grid.assign({name: _read_on_grid(source, name, grid) if is_raster else source})
    return grid


def _read_on_grid(source: xr.Dataset, name: str, grid: xr.Dataset) -> xr.DataArray:
    if "time" in source.dims and "time" in grid.dims and not source.time.equals(grid.time):
        raise InputError(
            f"The raster of {name!r} has other times than an earlier one.", "Make them equal."
        )
    if not {"y", "x"} & set(source[name].dims):
        return source[name].drop_vars("spatial_ref")
    covariate = _resample_nearest(source, name, grid)
    is_missing = covariate.isnull().all(set(covariate.dims) - {"y", "x"})
    is_mapped = np.broadcast_to(grid.get(MASK, True), is_missing.shape)
    empty = is_missing.values & is_mapped
    if empty.sum() == is_mapped.sum():
        raise InputError(
            f"The raster of {name!r} has no data on the grid.", "Check its area and CRS."
        )
    if empty.any():
        warn(f"The raster of {name!r} has no data in {count(empty.sum(), 'cell')}, left unmapped.")
    return covariate


def _resample_nearest(source: xr.Dataset, name: str, grid: xr.Dataset) -> xr.DataArray:
    """Return a raster's value at the centre of each of the grid's cells, or NaN off the raster."""
    lookup = CellLookup.from_grid(source, grid_crs(source))
    x, y = np.meshgrid(grid["x"], grid["y"])
    found = lookup.find(x, y, grid_crs(grid))
    rows, columns = (xr.DataArray(positions, dims=("y", "x")) for positions in found)
    values = source[name].drop_vars(["x", "y", "spatial_ref"], errors="ignore")
    values = values.isel(y=rows.clip(min=0), x=columns.clip(min=0), missing_dims="ignore")
    return values.where((rows != OUTSIDE) & (columns != OUTSIDE)).drop_attrs()
