"""A fitted model on a grid, as a Dataset of lazy maps."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm.inputs.encoder import Encoder
from xcfstm.inputs.grid import Grid, read_grid
from xcfstm.inputs.grid_targets import GridTargets, read_targets
from xcfstm.outputs.cf import GRID_MAPPING, georeference
from xcfstm.outputs.map_graph import MapGraph
from xcfstm.outputs.map_options import (
    Chunks,
    group_coords,
    read_chunks,
    read_components,
    read_probabilities,
    scale_coords,
)
from xcfstm.outputs.summary import WIDTH, Summary

if TYPE_CHECKING:
    from xcfstm.model import Model

_LONG_NAMES = {
    "prediction": "Predicted {}",
    "sd": "Standard deviation of predicted {}",
    "cv": "Coefficient of variation of predicted {}",
    "sd_observation": "Standard deviation of a new observation of {}",
    "fixed": "Effect of covariates and offset on {}, link scale",
    "component": "Effect of each scale on {}, link scale",
    "prediction_quantile": "Quantile of mean {}",
    "observation_quantile": "Quantile of a new observation of {}",
}
_GEOGRAPHIC_NAMES = {"lat", "lon", "latitude", "longitude"}
_SPREADS = ("sd", "cv", "sd_observation")


@dataclass(frozen=True)
class MapPlan:
    """The maps that were asked for, checked as far as they can be without a fit."""

    targets: GridTargets
    components: bool | np.ndarray
    probabilities: np.ndarray
    chunks: Chunks


def build_maps(
    grid: xr.Dataset | xr.DataArray,
    model: Model,
    *,
    components: bool | Sequence[float] = True,
    quantiles: Sequence[float] = (),
    chunks: Any = None,
) -> xr.Dataset:
    """The model's maps on a grid. Nothing is predicted until they are computed."""
    if not hasattr(model, "_map_attrs"):
        raise InputError(
            f"predict needs a model from xcfstm.fit or xcfstm.load, not {type(model).__name__}. "
            "To fit and map in one call, use grid.cfstm.fit(points, formula)."
        )
    checked = read_grid(grid, model._encoder.time)
    return lazy_maps(plan_maps(checked, model._encoder, components, quantiles, chunks), model)


def plan_maps(
    grid: Grid, encoder: Encoder, components: Any, quantiles: Any, chunks: Any
) -> MapPlan:
    components, probabilities = read_components(components), read_probabilities(quantiles)
    targets = read_targets(grid, encoder)
    return MapPlan(
        targets, components, probabilities, read_chunks(chunks, grid, targets.steps.size)
    )


def lazy_maps(plan: MapPlan, model: Model) -> xr.Dataset:
    targets = plan.targets
    attrs = dict(model._map_attrs())
    for note in targets.notes:
        warn(note)
        attrs["summary"] = _with_problem(attrs["summary"], note)

    graph = MapGraph(targets, model._encoder, model._fitted, plan.chunks)
    coords = _grid_coords(targets)
    cube = ("time", targets.grid.y, targets.grid.x)
    arrays: dict[str, Any] = {"prediction": (cube, graph.variable("mean"))}
    arrays |= {name: (cube, graph.variable(name)) for name in (*_SPREADS, "fixed")}
    if plan.components is not False:
        groups, labels = _scale_groups(np.asarray(model._fitted.bandwidths), plan.components)
        arrays["component"] = (("scale", *cube), graph.components(groups))
        coords |= labels
    if plan.probabilities.size:
        for name, method in (("prediction", "mean"), ("observation", "observation")):
            quantiles = graph.quantiles(f"{method}_quantile", plan.probabilities)
            arrays[f"{name}_quantile"] = (("probability", *cube), quantiles)
        coords["probability"] = xr.Variable(
            "probability", plan.probabilities, {"long_name": "probability", "units": "1"}
        )

    variables = {
        name: xr.Variable(dims, array, _variable_attrs(name, attrs))
        for name, (dims, array) in arrays.items()
    }
    if targets.time is None:
        variables = {name: variable.isel(time=0) for name, variable in variables.items()}
    coords = {name: coord for name, coord in coords.items() if name not in variables}
    return georeference(xr.Dataset(variables, coords, attrs), targets.grid.crs)


def stored_summary(maps: xr.Dataset | xr.DataArray) -> Summary:
    if not {"summary", "formula"} <= maps.attrs.keys():
        raise InputError(
            "There is no summary of a fit in these attrs. It travels with the whole Dataset from "
            "grid.cfstm.fit or grid.cfstm.predict, and in its NetCDF and Zarr files."
        )
    return Summary(maps.attrs["summary"])


def _with_problem(summary: str, note: str) -> str:
    lines = textwrap.fill(
        note, WIDTH, initial_indent="! ", subsequent_indent="  ", break_on_hyphens=False
    )
    return summary.removesuffix("\nAll checks passed.") + "\n" + lines


def _scale_groups(
    bandwidths: np.ndarray, components: bool | np.ndarray
) -> tuple[list[list[int]], dict[str, xr.Variable]]:
    """The scales that each component sums, and the components' coordinates."""
    if not isinstance(components, np.ndarray):
        return [[scale] for scale in range(bandwidths.size)], scale_coords(bandwidths)
    group = (bandwidths[:, None] < components).sum(axis=1)
    groups = [np.flatnonzero(group == number).tolist() for number in range(components.size + 1)]
    return groups, group_coords(components)


def _grid_coords(targets: GridTargets) -> dict[str, xr.Variable]:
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
    # For its value and its cell size, both of which georeference keeps.
    mappings = [variable for variable in variables.values() if "GeoTransform" in variable.attrs]
    mapping = variables.get(GRID_MAPPING, mappings[0] if mappings else None)
    if mapping is not None and not mapping.ndim:
        coords[GRID_MAPPING] = mapping.to_base_variable()
    return coords


def _variable_attrs(name: str, map_attrs: dict[str, Any]) -> dict[str, Any]:
    """Enough to label and analyse a variable that has been taken out of its Dataset."""
    attrs = {"long_name": _LONG_NAMES[name].format(map_attrs["response"])}
    attrs |= {key: map_attrs[key] for key in ("response", "family")}
    if name == "cv":
        attrs["units"] = "1"
    if name not in _SPREADS and "response_log_base" in map_attrs:
        attrs["response_log_base"] = map_attrs["response_log_base"]
    return attrs
