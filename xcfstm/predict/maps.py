"""A fitted model on a grid, as a Dataset of lazy maps."""

from __future__ import annotations

from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm.diagnostics.summary import Summary
from xcfstm.grids.cf import GRID_MAPPING, georeference
from xcfstm.grids.grid import Grid, read_grid
from xcfstm.grids.times import assign_times
from xcfstm.observations.encoder import Encoder
from xcfstm.predict.covariates import check_offset
from xcfstm.predict.dimensions import select_variables
from xcfstm.predict.draws import require_rows
from xcfstm.predict.graph.build import MapGraph, drop_time
from xcfstm.predict.graph.chunks import choose_chunks
from xcfstm.predict.options import PredictOptions
from xcfstm.predict.support import describe_support
from xcfstm.predict.targets import GridTargets, read_targets
from xcfstm.predict.variables import MapVariable

if TYPE_CHECKING:
    from xcfstm.model import Model

_GEOGRAPHIC_NAMES = {"lat", "lon", "latitude", "longitude"}
_LONG_ATTRS = ("summary", "coefficients")


def build_maps(
    grid: xr.Dataset | xr.DataArray, model: Model, options: PredictOptions
) -> xr.Dataset:
    """Return the model's maps on a grid. Nothing is predicted until they are computed."""
    if not hasattr(model, "_map_attrs"):
        raise InputError(
            f"predict needs a model from xcfstm.fit or xcfstm.load, not {type(model).__name__}.",
            "To fit and map in one call, use grid.cfstm.fit(points, formula).",
        )
    if options.draws:
        require_rows(model._fitted, model._method)
    checked = read_grid(grid, model._encoder.time)
    return lazy_maps(plan_maps(checked, model._encoder, options), options, model)


def plan_maps(grid: Grid, encoder: Encoder, options: PredictOptions) -> GridTargets:
    """Check a grid against the observations, so that a fault in it stops the work before a fit."""
    if options.time is not None:
        grid = assign_times(grid, options.time, encoder.axis)
    targets = read_targets(grid, encoder, times_chosen=options.time is not None)
    choose_chunks(options, targets)
    return targets


def lazy_maps(targets: GridTargets, options: PredictOptions, model: Model) -> xr.Dataset:
    """Build the planned maps, and raise the warnings about their grid."""
    notes = [
        *targets.notes,
        *check_offset(targets.covariates, model._encoder.offset, model._fitted.family),
    ]
    for note in notes:
        warn(note)
    support = describe_support(targets, model._fitted, model._encoder.projection)
    attrs = _add_cf_attrs(model._map_attrs(support, notes))

    chunks = choose_chunks(options, targets, model._fitted)
    graph = MapGraph(targets, model._encoder, model._fitted, chunks)
    coords = _collect_grid_coords(targets)
    variables = {}
    for variable, items in select_variables(options, model._encoder, model._fitted):
        dims = ["time", targets.grid.y, targets.grid.x]
        if variable.dimension is not None and items is not None:
            dims.insert(0, variable.dimension)
            coords |= items.coords
        if parts := variable.split(model._fitted):
            dims.insert(0, "part")
            names = np.array(list(parts), object)
            coords["part"] = xr.Variable("part", names, {"long_name": "part of the delta model"})
            array = da.stack([graph.build_array(own, items) for own in parts.values()])
        else:
            array = graph.build_array(variable, items)
        if targets.time is None:
            dims.remove("time")
            array = drop_time(array)
        variables[variable.name] = xr.Variable(dims, array, _describe(variable, attrs))
    coords = {name: coord for name, coord in coords.items() if name not in variables}
    return georeference(xr.Dataset(variables, coords, attrs), targets.grid.crs)


def stored_summary(maps: xr.Dataset | xr.DataArray) -> Summary:
    """Return the summary that maps carry in their attributes."""
    if not {"summary", "formula"} <= maps.attrs.keys():
        raise InputError(
            "There is no summary of a fit in these attrs.",
            "It travels with the whole Dataset from grid.cfstm.fit or grid.cfstm.predict, and in "
            "its NetCDF and Zarr files.",
        )
    return Summary(maps.attrs["summary"])


def _add_cf_attrs(of_model: dict[str, Any]) -> dict[str, Any]:
    """Say first what the maps are, and put the attributes of many lines last.

    A notebook folds ten attributes or more, so with these the variables are what it shows.
    """
    described = {
        "title": f"Maps of {of_model['response']}",
        "comment": "Read the summary of the fit with maps.cfstm.summary()",
        "source": f"xcfstm {version('xcfstm')}",
        "references": "Murakami, arXiv:2608.03449",
    }
    short = {name: value for name, value in of_model.items() if name not in _LONG_ATTRS}
    return described | short | of_model


def _collect_grid_coords(targets: GridTargets) -> dict[str, xr.Variable]:
    """Collect those of the grid's coordinates that the maps keep."""
    grid = targets.grid
    variables = grid.dataset.variables
    coords = {dim: xr.Variable(dim, variables[dim].values) for dim in (grid.y, grid.x)}
    for name, coord in grid.dataset.coords.variables.items():
        # The true latitudes and longitudes that climate models give beside a projected grid.
        on_cells = set(coord.dims) == {grid.y, grid.x}
        if on_cells and {name, coord.attrs.get("standard_name")} & _GEOGRAPHIC_NAMES:
            attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
            coords[str(name)] = xr.Variable(coord.dims, coord.data, attrs).transpose(grid.y, grid.x)
    if targets.time is not None:
        coords = {"time": targets.time, **coords}
    # The grid mapping comes along for its value and its cell size, which georeference keeps.
    mappings = [variable for variable in variables.values() if "GeoTransform" in variable.attrs]
    mapping = variables.get(GRID_MAPPING, mappings[0] if mappings else None)
    if mapping is not None and not mapping.ndim:
        coords[GRID_MAPPING] = mapping.to_base_variable()
    return coords


def _describe(variable: MapVariable, map_attrs: dict[str, Any]) -> dict[str, Any]:
    """Give a variable enough attributes to be labelled and analysed outside its Dataset."""
    attrs = {"long_name": variable.long_name.format(response=map_attrs["response"])}
    attrs |= {key: map_attrs[key] for key in ("response", "family")}
    if variable.units == "1":
        attrs["units"] = "1"
    if variable.kind == "level" and "response_log_base" in map_attrs:
        attrs["response_log_base"] = map_attrs["response_log_base"]
    return attrs
