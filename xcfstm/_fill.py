"""Filling a cube: fit it to itself, map it with each cell as a site, and keep what was observed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._fit import plan_fit
from xcfstm._messages import spell
from xcfstm._options import FitOptions
from xcfstm.formula.parsing import parse_formula
from xcfstm.grids.cubes import name_response
from xcfstm.grids.grid import MASK, Grid, read_grid
from xcfstm.grids.variables import GridVariable, read_variable
from xcfstm.predict.draws import require_adaptive
from xcfstm.predict.maps import lazy_maps, plan_maps
from xcfstm.predict.options import PredictOptions


def fill(
    obj: xr.Dataset | xr.DataArray,
    formula: str,
    options: FitOptions,
    map_options: PredictOptions,
    progress: bool | None,
) -> xr.Dataset:
    """Return the lazy maps of a cube, with ``filled``. See ``cfstm.fill``."""
    obj = name_response(obj, formula)
    cube = read_grid(obj, options.time)
    _check_fillable(cube, formula, options)
    plan = plan_fit(obj, formula, options)
    if map_options.draws:
        require_adaptive(plan.method)
    encoder = plan.observations.encoder
    (response,) = encoder.design.response_factor.inputs.values()
    observed = _read_observed(read_variable(cube, response))
    if len(observed) > 1 and cube.find(MASK) is None:
        is_ever_seen = np.asarray(np.isfinite(observed).any(axis=0))
        cube = read_grid(cube.dataset.assign({MASK: ((cube.y, cube.x), is_ever_seen)}), cube.time)
    targets = replace(plan_maps(cube, encoder, map_options), at_sites=True)
    maps = lazy_maps(targets, map_options, plan.run(progress))

    observed = observed if "time" in maps.dims else observed[0]
    observed = da.asarray(observed, name=False).rechunk(maps["prediction"].chunks)
    filled = {"filled": _keep_observed(observed, maps["prediction"], "")}
    if "observation_draw" in maps:
        filled["filled_draw"] = _keep_observed(observed, maps["observation_draw"], "Draw of ")
    return maps.assign(filled)[[*filled, *maps.data_vars]]


def _check_fillable(cube: Grid, formula: str, options: FitOptions) -> None:
    available = {*cube.variables, *map(str, cube.dataset.coords)}
    if not parse_formula(formula, available).response.isidentifier():
        raise InputError(
            "The response must be a plain variable, since its own values are kept.",
            spell("Compute it first. For a logarithm, use {family}.", family="lognormal"),
        )
    if options.time is False and (n_steps := cube.dataset.sizes.get(cube.time, 1)) > 1:
        raise InputError(
            spell("{time} is for one image, but the cube has ", time=False) + f"{n_steps:,}.",
            "Leave it out, or select one.",
        )


def _read_observed(variable: GridVariable) -> Any:
    """Decode the response by (time, y, x), into floats that hold every value exactly."""
    dtype = np.promote_types(variable.decode(np.zeros(1, variable.stored.dtype)).dtype, np.float32)
    if isinstance(variable.stored, da.Array):
        return variable.stored.map_blocks(variable.decode, meta=np.empty((0, 0, 0))).astype(dtype)
    return variable.decode(variable.stored).astype(dtype)  # A copy, as the maps are lazy.


def _keep_observed(observed: da.Array, modelled: xr.DataArray, prefix: str) -> xr.DataArray:
    filled = modelled.copy(data=da.where(da.isfinite(observed), observed, modelled.data))
    return filled.assign_attrs(long_name=f"{prefix}{modelled.attrs['response']}, gaps filled")
