"""Observations that come as xarray: a raster cube, or series at stations, turned into rows."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._options import FitOptions
from xcfstm._text import format_list
from xcfstm.engine.compute.runner import find_client
from xcfstm.formula.design import formula_columns
from xcfstm.formula.groups import grouping_columns
from xcfstm.grids.grid import Grid, read_grid, spatial_dims
from xcfstm.grids.variables import Decoder, read_variable
from xcfstm.readers.stations import tabulate_sites
from xcfstm.readers.wide import from_wide
from xcfstm.spatial.coordinates import CoordinateFrame, point_coordinates
from xcfstm.spatial.crs import distortion, local_crs, to_degrees, transform

_HEMISPHERE = 0.6  # The distortion of distances at the rim of half the globe.
_TRIAL_CELLS = 40  # Along each axis.


def tabulate_xarray(
    observations: Any, formula: str, options: FitOptions, lent: Collection[str] = ()
) -> tuple[Any, FitOptions]:
    """Give an xarray object a row for each observed value, and the options the name of its time.

    Other observations pass through. `lent` names the covariates that a grid could supply.
    """
    if not isinstance(observations, xr.Dataset | xr.DataArray):
        return observations, options
    observations = complete_labels(observations, formula)
    try:
        spatial_dims(observations)
    except InputError:
        return _tabulate_stations(observations, formula, options)
    cube = read_grid(observations, options.time)
    has_time = options.time is not False and cube.time in cube.dataset.dims
    options = replace(options, time=has_time and cube.time)
    return _tabulate_cube(cube, formula, options, lent), options


def complete_labels(obj: Any, formula: str) -> xr.Dataset | xr.DataArray:
    """Decode any times that are still CF's numbers, and name a nameless array as the response."""
    variables = (obj if isinstance(obj, xr.Dataset) else obj.coords).variables
    coded = {k: v for k, v in variables.items() if " since " in str(v.attrs.get("units"))}
    obj = obj.assign_coords(xr.decode_cf(xr.Dataset(coded)).variables)
    if isinstance(obj, xr.Dataset) or obj.name is not None:
        return obj
    response, _ = formula_columns(formula, map(str, obj.coords))
    return obj.rename(response[0] if len(response) == 1 else None)


def _list_columns(
    formula: str, options: FitOptions, available: list[str]
) -> tuple[list[str], list[str]]:
    """List the columns of the response, and all that the fit reads."""
    response, covariates = formula_columns(formula, available)
    named = [options.offset, options.weights, options.site]
    others = [*grouping_columns(formula, available), *(n for n in named if isinstance(n, str))]
    return response, list(dict.fromkeys([*response, *covariates, *others]))


def _tabulate_stations(
    obj: xr.Dataset | xr.DataArray, formula: str, options: FitOptions
) -> tuple[CoordinateFrame, FitOptions]:
    dataset = obj if isinstance(obj, xr.Dataset) else obj.to_dataset()
    dataset = _expand_ragged(xr.decode_cf(dataset, decode_times=False, decode_timedelta=False))
    response, names = _list_columns(formula, options, list(map(str, dataset.variables)))
    _refuse_absent([name for name in response if name not in dataset], list(dataset.data_vars))
    unused = [name for name, own in dataset.data_vars.items() if own.ndim > 1 and name not in names]
    dataset = dataset.drop_vars(unused)
    time: Any
    if dataset[response[0]].ndim > 1:
        points, time = from_wide(dataset), options.time is not False and "time"
    else:  # Each value has its own place, and perhaps its own time.
        points = tabulate_sites(dataset, crs=None)[0].reset_index()
        dates = [name for name in points if points[name].dtype.kind == "M" or name == "time"]
        time = next(iter(dates), False) if options.time is None else options.time
    points = points.dropna(subset=response, ignore_index=True)
    table = pd.DataFrame(points.drop(columns=points.geometry.name))
    frame = CoordinateFrame.of(table, *point_coordinates(points), points.crs)
    return frame, replace(options, time=time)


def _expand_ragged(dataset: xr.Dataset) -> xr.Dataset:
    """Give each observation of CF's ragged arrays all that its station has."""
    for variable in dataset.variables.values():
        if rows := variable.attrs.get("sample_dimension"):
            station = np.repeat(np.arange(variable.size), variable.values.astype(int))
            return dataset.isel({variable.dims[0]: xr.Variable(rows, station)})
        if stations := variable.attrs.get("instance_dimension"):
            return dataset.isel({stations: xr.Variable(variable.dims, variable.values.astype(int))})
    return dataset


def _refuse_absent(absent: list[str], present: Sequence[Any]) -> None:
    if absent:
        raise InputError(
            f"The fit reads {format_list(absent)}, but the observations have only "
            f"{format_list(present, 12) or 'coordinates'}.",
            "Correct the name, or add it as a variable.",
        )


def _tabulate_cube(cube: Grid, formula: str, options: FitOptions, lent: Collection[str]) -> Any:
    _refuse_worldwide(cube)
    available = [*cube.variables, *map(str, cube.dataset.coords), *lent]
    response, names = _list_columns(formula, options, available)
    absent = [name for name in names if cube.find(name) is None]
    _refuse_absent([n for n in absent if n in response or n not in lent], list(cube.variables))
    variables = [read_variable(cube, name) for name in names if name not in (*absent, cube.time)]
    shape = (cube.dataset.sizes.get(cube.time, 1), *cube.shape)
    if variables[0].stored.shape[1:] != cube.shape:
        raise InputError(
            f"The response {response[0]!r} does not vary over both {cube.y!r} and {cube.x!r}.",
            "Name a variable that fills the cells.",
        )
    if not variables[0].has_time and shape[0] > 1:
        raise InputError(
            f"The response {response[0]!r} does not change over {cube.time!r}.",
            f"Select one step, as with .isel({cube.time}=0, drop=True).",
        )

    times = cube.times()
    read = partial(
        _tabulate_block,
        {variable.name: variable.decode for variable in variables},
        len(response),
        cube.time,
        cube.crs,
    )
    axes = pd.Index([0]) if times is None else times, cube.centres(cube.y), cube.centres(cube.x)
    arrays: list[Any] = [variable.stored for variable in variables]
    if not any(variable.is_lazy for variable in variables):
        return read(*axes, *arrays)
    partitions = list(_plan_blocks(read, axes, arrays))
    if find_client(for_futures=True) is None:
        return pd.concat(dask.compute(*partitions), ignore_index=True).with_crs(cube.crs)
    nothing = [np.empty((0, 0, 0), array.dtype) for array in arrays]
    return PartitionedCube(partitions, read(*(axis[:0] for axis in axes), *nothing))


def _refuse_worldwide(cube: Grid) -> None:
    x, y = (cube.centres(dim) for dim in (cube.x, cube.y))
    x, y = np.meshgrid(*(np.quantile(own, np.linspace(0, 1, _TRIAL_CELLS)) for own in (x, y)))
    if cube.crs.geodetic_crs is None:
        return
    plane = local_crs(*to_degrees(x, y, cube.crs), datum_of=cube.crs)
    if distortion(*transform(x, y, cube.crs, plane), plane) > _HEMISPHERE:
        raise InputError(
            "The cube reaches too far round the globe for one projection to keep its distances.",
            f"Work by region: select each with a margin, as in .sel({cube.x}=slice(...), "
            f"{cube.y}=slice(...)), and join the results.",
        )


def _plan_blocks(read: Any, axes: tuple, arrays: list) -> Iterator[Any]:
    """Yield a task for each chunk of the first lazy array, to whose chunks the rest are cut."""
    shape = tuple(map(len, axes))
    first = next(array for array in arrays if isinstance(array, da.Array))
    chunks = [own if sum(own) == n else (n,) for own, n in zip(first.chunks, shape, strict=True)]
    blocks = []
    for array in arrays:
        own = tuple(c if n > 1 else (1,) for c, n in zip(chunks, array.shape, strict=True))
        blocks.append(da.asarray(array).rechunk(own).to_delayed())
    edges = [np.cumsum([0, *own]) for own in chunks]
    for at in np.ndindex(*map(len, chunks)):
        own_axes = [axis[e[i] : e[i + 1]] for axis, e, i in zip(axes, edges, at, strict=True)]
        own_blocks = [each[tuple(np.mod(at, each.shape))] for each in blocks]
        yield dask.delayed(partial(read, *own_axes))(*own_blocks)


def _tabulate_block(
    decoders: dict[str, Decoder],
    n_responses: int,
    time_name: str | None,
    crs: Any,
    times: pd.Index,
    y: np.ndarray,
    x: np.ndarray,
    *stored: np.ndarray,
) -> CoordinateFrame:
    """Make a row of each cell and step that has a response. The responses come first."""
    shape = len(times), len(y), len(x)
    values = [decode(block) for decode, block in zip(decoders.values(), stored, strict=True)]
    is_observed = np.broadcast_to(
        reduce(np.logical_and, map(pd.notna, values[:n_responses])), shape
    )

    def take(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, shape)[is_observed]

    columns: dict[Any, Any] = dict(zip(decoders, map(take, values), strict=True))
    if time_name is not None:
        columns[time_name] = times.repeat(np.count_nonzero(is_observed, axis=(1, 2))).array
    return CoordinateFrame.of(pd.DataFrame(columns, copy=False), take(x), take(y[:, None]), crs)


@dataclass(frozen=True)
class PartitionedCube:
    """A cube's rows as a task for each chunk. It has what a fit uses of a dask frame."""

    partitions: list[Any]
    _meta: CoordinateFrame

    @property
    def npartitions(self) -> int:
        return len(self.partitions)

    def to_delayed(self) -> list[Any]:
        return self.partitions

    def map_partitions(self, function: Any, meta: CoordinateFrame) -> PartitionedCube:
        return PartitionedCube(list(map(dask.delayed(partial(function)), self.partitions)), meta)
