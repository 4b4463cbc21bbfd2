"""Filling a cube: fit it to itself, map it with each cell as a site, and keep what was observed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._fit import plan_fit
from xcfstm._messages import spell
from xcfstm._options import FitOptions
from xcfstm._text import count
from xcfstm.formula.parsing import parse_formula
from xcfstm.grids.cubes import complete_labels
from xcfstm.grids.grid import MASK, Grid, read_grid, spatial_dims
from xcfstm.grids.variables import GridVariable, is_true, read_variable
from xcfstm.observations.encoder import Encoder
from xcfstm.predict.draws import require_adaptive
from xcfstm.predict.maps import lazy_maps, plan_maps
from xcfstm.predict.options import PredictOptions
from xcfstm.predict.targets import GridTargets
from xcfstm.predict.variables import MAP_VARIABLES


def fill(
    obj: xr.Dataset | xr.DataArray,
    formula: str,
    options: FitOptions,
    map_options: PredictOptions,
    progress: bool | None,
) -> xr.Dataset:
    """Return the lazy maps of a cube, with ``filled``. See ``cfstm.fill``."""
    obj = complete_labels(obj, formula)
    _require_raster(obj)
    cube = read_grid(obj, options.time)
    _check_fillable(cube, formula, options)
    plan = plan_fit(obj, formula, options)
    if map_options.draws:
        require_adaptive(plan.method)
    encoder = plan.observations.encoder
    (response,) = encoder.design.response_factor.inputs.values()
    observed = _read_observed(read_variable(cube, response))
    is_ever_seen = np.asarray(np.isfinite(observed).any(axis=0)) | (len(observed) == 1)
    if len(observed) > 1 and cube.find(MASK) is None:
        cube = read_grid(cube.dataset.assign({MASK: ((cube.y, cube.x), is_ever_seen)}), cube.time)
    targets = replace(plan_maps(cube, encoder, map_options), at_sites=True)
    is_gap = ~np.isfinite(observed) & is_ever_seen
    targets.notes.extend(_describe_unfilled(is_gap, targets, encoder))
    maps = lazy_maps(targets, map_options, plan.run(progress))

    observed = observed if "time" in maps.dims else observed[0]
    observed = da.asarray(observed, name=False).rechunk(maps["prediction"].chunks)
    filled = {"filled": _keep_observed(observed, maps["prediction"], "")}
    if "observation_draw" in maps:
        filled["filled_draw"] = _keep_observed(observed, maps["observation_draw"], "Draw of ")
    maps = maps.assign(filled)[[*filled, *maps.data_vars]]
    if units := getattr(cube.find(response), "attrs", {}).get("units"):
        for name in maps:
            if name in filled or MAP_VARIABLES[str(name)].units == "response":
                maps[name].attrs["units"] = units
    return maps


def _require_raster(obj: xr.Dataset | xr.DataArray) -> None:
    try:
        spatial_dims(obj)
    except InputError as error:
        raise InputError(
            error.problem,
            "Rename a raster's axes, or regrid a swath. Fit stations, and predict at them.",
        ) from None


def _describe_unfilled(is_gap: Any, targets: GridTargets, encoder: Encoder) -> Iterator[str]:
    """Yield a warning's text for each variable that keeps gaps from being filled."""
    imputes = encoder.design.imputer is not None
    needed = [encoder.offset, *(() if imputes else encoder.design.columns)]
    counts = {
        own.name: (is_gap & _apply(own, pd.isna, bool)).sum()
        for own in targets.covariates
        if own.name in needed
    }
    n_mapped = n_coded = 0
    if mask := targets.mask:
        n_mapped = (is_gap & _apply(mask, is_true, bool)).sum()
        n_coded = _apply(mask, lambda values: is_true(values) & (values != 1), bool).sum()
    n_gaps, counts, n_mapped, n_coded = dask.compute(is_gap.sum(), counts, n_mapped, n_coded)
    for name in filter(counts.get, counts):
        yield (
            f"{counts[name]:,} of {count(n_gaps, 'gap')} stay NaN, as {name!r} is missing there "
            "too. Mask the response alone, or fill that first, or "
            + spell("pass {missing}.", missing="impute")
        )
    if n_coded or (mask and n_gaps and not n_mapped):
        problem = "holds codes other than 0 and 1" if n_coded else "leaves out every gap"
        yield f"The variable 'mask' says which cells to fill, but it {problem}. Recode or drop it."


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
    return _apply(variable, np.asarray, dtype)


def _apply(variable: GridVariable, function: Callable, dtype: Any) -> Any:
    """Give a function of the decoded values as a new array, which is lazy if they are."""

    def convert(stored: np.ndarray) -> np.ndarray:
        return function(variable.decode(stored)).astype(dtype)

    if isinstance(variable.stored, da.Array):
        return variable.stored.map_blocks(convert, meta=np.empty((0, 0, 0), dtype))
    return convert(variable.stored)


def _keep_observed(observed: da.Array, modelled: xr.DataArray, prefix: str) -> xr.DataArray:
    filled = modelled.copy(data=da.where(da.isfinite(observed), observed, modelled.data))
    return filled.assign_attrs(long_name=f"{prefix}{modelled.attrs['response']}, gaps filled")
