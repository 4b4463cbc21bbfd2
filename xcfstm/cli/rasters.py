"""Raster and boundary files, as the command line takes them, to a grid."""

from __future__ import annotations

import warnings
from typing import Any

import geopandas as gpd
import numpy as np
import rioxarray
import shapely
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.column_names import listing
from xcfstm.inputs.crs import transform
from xcfstm.inputs.extents import wrap_longitudes
from xcfstm.inputs.files import existing_path
from xcfstm.inputs.grid import MASK, grid_crs, read_grid
from xcfstm.inputs.typed_files import read_parquet, read_vector

_NETCDF = {".nc", ".nc4", ".cdf"}
_CHUNK = 2048


def open_grid(path: str) -> xr.Dataset:
    """A raster file, not yet read, with a variable for each band and NaN for nodata."""
    file = existing_path(path)
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            opened: Any = (
                xr.open_dataset(file, engine="netcdf4", decode_coords="all")
                if file.suffix.lower() in _NETCDF
                else rioxarray.open_rasterio(file, mask_and_scale=True)
            )
    except (OSError, RasterioError, ValueError) as error:
        raise InputError(
            f"{file.name} cannot be read as a raster ({error}). Use a GeoTIFF or NetCDF file."
        ) from None
    if isinstance(opened, list):
        raise InputError(f"{file.name} holds several grids. Save the one to use as a GeoTIFF.")
    try:
        grid = read_grid(opened if isinstance(opened, xr.Dataset) else opened.rename(None))
    except InputError as error:
        cause = str(error).split(". ")[0]  # The rest is advice for Python.
        raise InputError(f"{file.name} is no usable raster. {cause}. Correct the file.") from None

    variables = {
        name: each
        for name, each in grid.variables.items()
        if grid.x in each.dims or set(each.dims) <= {grid.time, grid.y}
    }
    if (mask := grid.find(MASK)) is not None:
        variables[MASK] = mask.to_base_variable()
    coordinates = {dim: grid.dataset[dim].variable for dim in (grid.time, grid.y, grid.x) if dim}
    dataset = xr.Dataset(variables, coordinates)
    dataset = dataset.rename(
        {grid.y: "y", grid.x: "x", **({grid.time: "time"} if grid.time else {})}
    )
    for variable in dataset.data_vars.values():
        variable.attrs.pop("grid_mapping", None)
        variable.encoding.pop("grid_mapping", None)
    return dataset.rio.write_crs(grid.crs)


def open_covariate(path: str, name: str) -> xr.Dataset:
    """The file's only band or variable, or the one called `name`, under that name."""
    raster = open_grid(path)
    bands = _band_names(raster)
    if name not in raster.data_vars and len(bands) != 1:
        raise InputError(
            f"{path} has no band called {name!r}, but {listing(bands) or 'none'}. Use a file "
            f"with one band, or one of those names in the formula."
        )
    band = name if name in raster.data_vars else bands[0]
    return only(raster, band).rename({band: name})


def only(raster: xr.Dataset, name: Any) -> xr.Dataset:
    """One variable, with the cells and the CRS even if it does not vary over them."""
    alone = raster.drop_vars([other for other in raster.data_vars if other != name])
    return alone if "time" in alone[name].coords else alone.drop_vars("time", errors="ignore")


def _band_names(raster: xr.Dataset) -> list[Any]:
    """The variables that fill cells, unlike a series over time or a single value."""
    return [name for name, each in raster.data_vars.items() if name != MASK and "x" in each.dims]


def read_boundary(path: str) -> gpd.GeoSeries:
    file = existing_path(path)
    frame = read_parquet(file) if file.suffix.lower().endswith("parquet") else read_vector(file)
    if not isinstance(frame, gpd.GeoDataFrame) or not (shapely.area(frame.geometry) > 0).any():
        raise InputError(
            f"{file.name} has no polygons. A boundary is an area, not lines or points."
        )
    if frame.crs is None:
        raise InputError(
            f"{file.name} states no CRS. Set one in the file; a Shapefile needs its .prj."
        )
    return frame.geometry[shapely.area(frame.geometry) > 0]


def cells_with_data(raster: xr.Dataset, boundary: gpd.GeoSeries | None) -> xr.Dataset:
    """The raster with a mask: true where it has data, inside the boundary and cut to it."""
    inside: Any = True
    if boundary is not None:
        raster, inside = _clip(raster, boundary)
    raster = raster.chunk({"y": _CHUNK, "x": _CHUNK})
    if MASK in raster:
        has_data = raster[MASK].fillna(0).astype(bool)
    else:
        bands = [raster[name] for name in _band_names(raster)]
        has_data = xr.DataArray(not bands)
        for band in bands:
            has_data = has_data | band.notnull().any(set(band.dims) - {"y", "x"})
    mask = (has_data & inside).compute()
    if not mask.any():
        raise InputError("The raster has no cell with data to map. Check it, and the boundary.")
    return raster.assign({MASK: mask.variable})


def _clip(raster: xr.Dataset, boundary: gpd.GeoSeries) -> tuple[xr.Dataset, xr.DataArray]:
    west, south, east, north = boundary.total_bounds
    # A straight edge in one CRS is a curve in another.
    outline = boundary.segmentize(max(east - west, north - south) / 200).to_crs(raster.rio.crs)
    area = outline.make_valid().union_all()
    west, south, east, north = area.bounds
    x, y = raster["x"].to_numpy(), raster["y"].to_numpy()
    if outline.crs.is_geographic:
        x = wrap_longitudes(x, (west + east) / 2, outline.crs)
    columns, rows = (
        np.flatnonzero((x >= west) & (x <= east)),
        np.flatnonzero((y >= south) & (y <= north)),
    )
    if not columns.size or not rows.size:
        raise InputError("The boundary lies outside the raster. Check the CRS of both.")
    window = {"y": slice(rows[0], rows[-1] + 1), "x": slice(columns[0], columns[-1] + 1)}
    shapely.prepare(area)
    inside = shapely.contains_xy(area, x[None, window["x"]], y[window["y"], None])
    return raster.isel(window), xr.DataArray(inside, dims=("y", "x"))


def add_covariate(grid: xr.Dataset, name: str, source: Any) -> xr.Dataset:
    """The grid with one value for all cells, or with a raster's value at each cell's centre."""
    if not isinstance(source, xr.Dataset):
        return grid.assign({name: source})
    if "time" in source.dims and "time" in grid.dims and not source.time.equals(grid.time):
        raise InputError(
            f"The raster of {name!r} has other times than an earlier one. Make them equal."
        )
    if not {"y", "x"} & set(source[name].dims):
        return grid.assign({name: source[name].drop_vars("spatial_ref")})
    crs = grid_crs(source)
    x, y = transform(*np.meshgrid(grid["x"], grid["y"]), grid_crs(grid), crs)
    if crs.is_geographic:
        x = wrap_longitudes(x, float(source["x"].mean()), crs)
    (columns, within_x), (rows, within_y) = _nearest(source["x"], x), _nearest(source["y"], y)
    layer = source[name].drop_vars(["x", "y", "spatial_ref"], errors="ignore")
    layer = layer.isel(x=columns, y=rows, missing_dims="ignore")
    layer = layer.where(within_x & within_y).drop_attrs()

    empty = layer.isnull().all(set(layer.dims) - {"y", "x"}).values & grid[MASK].values
    if empty.sum() == grid[MASK].sum():
        raise InputError(f"The raster of {name!r} has no data on the grid. Check its area and CRS.")
    if empty.any():
        warn(f"The raster of {name!r} has no data in {count(empty.sum(), 'cell')}, left unmapped.")
    return grid.assign({name: layer})


def _nearest(axis: xr.DataArray, places: np.ndarray) -> tuple[xr.DataArray, xr.DataArray]:
    """The position along a raster's axis that is nearest each place, and whether it covers it."""
    order = np.argsort(axis.values)
    centres = axis.values[order].astype(float)
    positions = order[np.searchsorted((centres[1:] + centres[:-1]) / 2, places)]
    first, last = np.diff(centres)[[0, -1]] / 2 if centres.size > 1 else (0, 0)
    within = (places >= centres[0] - first) & (places <= centres[-1] + last)
    return xr.DataArray(positions, dims=("y", "x")), xr.DataArray(within, dims=("y", "x"))
