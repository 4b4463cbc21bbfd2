"""Lazy results from maps, fresh or reopened: change, series at places, and groups of scales."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.crs import transform
from xcfstm.inputs.extents import wrap_longitudes
from xcfstm.inputs.grid import grid_crs, spatial_dims
from xcfstm.inputs.places import describe_extent, frame_crs, point_coordinates
from xcfstm.outputs.cf import georeference
from xcfstm.outputs.map_options import group_coords, read_thresholds
from xcfstm.outputs.raster import centres, stored_cell_size
from xcfstm.outputs.steps import earlier_positions, span_text
from xcfstm.outputs.storage import as_dataset, map_names, require_map
from xcfstm.outputs.stream import default_chunks

# The maps that are logs of something when the formula logged the response. Spreads are not.
_LEVELS = ("prediction", "prediction_quantile", "observation_quantile", "fixed", "component")
_TRANSFORMED = re.compile(r"\b(log\w*|sqrt|cbrt|exp\w*|arc\w+|power|scale|center|standardize)\(")


def change(maps: xr.Dataset, periods: int = 1, variable: str = "prediction") -> xr.DataArray:
    """The percentage change over a number of steps: 100 × (now / then − 1)."""
    maps = as_dataset(maps)
    if not isinstance(periods, numbers.Integral) or isinstance(periods, bool) or periods < 1:
        raise InputError(f"periods must be a whole number of steps, 1 or more, not {periods!r}.")
    require_map(maps, variable)
    now = _lazy(maps[[variable]])[variable]
    positions = earlier_positions(now, int(periods))
    found = xr.Variable("time", positions >= 0)
    then = now.variable.isel(time=np.where(found, positions, np.arange(positions.size)))
    then = then.chunk(now.chunksizes).where(found)
    base = log_base(maps, variable)
    percent = percent_change(now.variable, then, base)
    response = (maps.attrs | now.attrs).get("response", variable)
    subject = str(response) if variable == "prediction" else variable
    if base is not None:
        subject = re.sub(r"^[\w.]+\((.*)\)$", r"\1", subject)
    long_name = f"Change in {subject} over {span_text(now['time'], int(periods))}"
    percent.attrs = {"long_name": long_name, "units": "%", "periods": int(periods)}
    return georeference(xr.Dataset({"change": percent}, now.coords), grid_crs(maps))["change"]


def percent_change(now: xr.Variable, then: xr.Variable, base: float | None) -> xr.Variable:
    """The change in percent between two values, or between the numbers whose logs they are."""
    if base is not None:
        return 100 * xr.apply_ufunc(np.expm1, (now - then) * math.log(base), dask="allowed")
    then = then.where(then != 0)
    return 100 * (now - then) / then


def log_base(maps: xr.Dataset, variable: str) -> float | None:
    """The base of the log that a map is in. Warns if the response had some other transform."""
    if variable not in _LEVELS:
        return None
    attrs = maps.attrs | maps[variable].attrs
    if "response_log_base" in attrs:
        return float(attrs["response_log_base"])
    if _TRANSFORMED.search(response := str(attrs.get("response", ""))):
        warn(
            f"The maps are of {response}, so the percentages are too. For those of the response "
            "itself, fit it untransformed with a family that suits it, such as 'lognormal'."
        )
    return None


def at(maps: xr.Dataset, points: gpd.GeoDataFrame | gpd.GeoSeries) -> xr.Dataset:
    """The series of every map in the cells that hold some points."""
    maps = as_dataset(maps)
    crs, (y_dim, x_dim) = grid_crs(maps), spatial_dims(maps)
    x, y = transform(*point_coordinates(points), frame_crs(points), crs)
    if not x.size:
        raise InputError("There are no points. Check the selection that made them.")
    cell_y, cell_x = centres(maps, crs)
    if crs.is_geographic:
        with np.errstate(invalid="ignore"):
            x = wrap_longitudes(x, (cell_x.min() + cell_x.max()) / 2, crs)
    height, width = stored_cell_size(maps)
    row = _containing(cell_y, y, height or np.ptp(cell_x) / max(cell_x.size - 1, 1))
    column = _containing(cell_x, x, width or np.ptp(cell_y) / max(cell_y.size - 1, 1))
    inside = xr.Variable("point", (row >= 0) & (column >= 0))
    if not inside.any():
        raise InputError(
            f"No point lies on the maps. In the maps' CRS the points cover {describe_extent(x, y)}"
            f", and the cells {describe_extent(*_corners(cell_x, cell_y))}. Check that the points "
            "have the CRS that their coordinates are really in."
        )
    # A point outside borrows the cell of one inside, so that it costs no block of its own.
    source = np.where(inside, np.arange(x.size), np.argmax(inside.values))
    cells = {y_dim: xr.Variable("point", row[source]), x_dim: xr.Variable("point", column[source])}
    series = _lazy(maps).isel(cells).transpose(..., "point")
    if not inside.all():
        outside = points.index[~inside.values].tolist()
        warn(
            f"{len(outside):,} of {count(x.size, 'point')} have no geometry or lie outside the "
            f"grid (the first is {outside[0]!r}), so their series are NaN."
        )
        for name in [*map_names(maps), y_dim, x_dim]:
            series[name] = series.variables[name].where(inside)
    index = points.index
    labels = np.arange(x.size) if isinstance(index, pd.MultiIndex) else index.rename("point")
    return series.assign_coords(point=labels)


def group_scales(maps: xr.Dataset, thresholds: Sequence[float]) -> xr.Dataset:
    """Sum the components into groups of scales, as ``components=thresholds`` does in a fit."""
    maps = as_dataset(maps)
    if "component" not in maps.data_vars or "scale" not in maps["component"].dims:
        raise InputError("These maps have no scales to group. Predict with components=True.")
    edges = read_thresholds(thresholds)
    group_of_scale = (_bandwidths(maps, edges)[:, None] < edges).sum(axis=1)
    lazy = _lazy(maps)
    component = lazy.variables["component"]
    # Any map shows where the cells are missing, which a sum of no scales cannot.
    if component.sizes["scale"]:
        pattern = component.isel(scale=0)
    else:
        pattern = require_map(lazy, "prediction").variable
    groups = [
        component.isel(scale=members).sum("scale", skipna=False)
        if (members := np.flatnonzero(group_of_scale == group)).size
        else xr.zeros_like(pattern).where(pattern.notnull())
        for group in range(edges.size + 1)
    ]
    grouped = xr.Variable.concat(groups, "scale").transpose(*component.dims)
    grouped.attrs = component.attrs
    grouped.encoding = {k: v for k, v in maps["component"].encoding.items() if k == "grid_mapping"}
    return maps.drop_dims("scale").assign(component=grouped).assign_coords(group_coords(edges))


def _bandwidths(maps: xr.Dataset, edges: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each scale's bandwidth or, if the scales are groups already, its smallest."""
    if "bandwidth" in maps.variables:
        return maps["bandwidth"].to_numpy()
    if not {"bandwidth_min", "bandwidth_max"} <= maps.variables.keys():
        raise InputError("The scales have lost their bandwidths. Keep the coordinate 'bandwidth'.")
    low, high = maps["bandwidth_min"].to_numpy(), maps["bandwidth_max"].to_numpy()
    if ((low[:, None] < edges) & (edges < high[:, None])).any():
        raise InputError(
            f"The scales are already grouped, at {low[low > 0].tolist()} metres, and a group "
            "cannot be split. Predict with components=True, or with the thresholds you want."
        )
    return low


def _containing(cells: NDArray[np.float64], places: np.ndarray, lone_size: float) -> np.ndarray:
    """The position of the cell that holds each place, or -1. Edges lie midway between centres."""
    order = np.argsort(cells)
    cells = cells[order]
    gaps = np.diff(cells) if cells.size > 1 else np.abs([lone_size])
    middles = (cells[:-1] + cells[1:]) / 2
    inside = (cells[0] - gaps[0] / 2 <= places) & (places <= cells[-1] + gaps[-1] / 2)
    return np.where(inside, order[np.searchsorted(middles, places, side="right")], -1)


def _corners(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.array([x.min(), x.max()]), np.array([y.min(), y.max()])


def _lazy(maps: xr.Dataset) -> xr.Dataset:
    """The maps backed by dask, as those of a plain ``open_dataset`` are not."""
    result = maps.copy()
    for name in map_names(maps):
        array = maps[name]
        if array.chunks is None:
            chunks = dict(zip(array.dims, default_chunks(maps, array.variable), strict=True))
            result[name] = array.chunk(chunks).variable
    return result
