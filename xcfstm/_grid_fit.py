"""Sample, fit and map in one call, with every check of the grid made before the fit."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xcfstm._errors import InputError
from xcfstm._fit import plan_fit
from xcfstm.inputs.formula import formula_columns
from xcfstm.inputs.grid import MASK, Grid, read_grid
from xcfstm.inputs.layers import renaming_hint
from xcfstm.inputs.point_columns import data_columns, listing, require_columns
from xcfstm.inputs.sampling import add_columns, check_points_meet, header_of, lacks
from xcfstm.outputs.maps import lazy_maps, plan_maps


def fit_maps(
    obj: xr.Dataset | xr.DataArray,
    observations: Any,
    formula: str,
    *,
    components: Any,
    quantiles: Any,
    chunks: Any,
    progress: bool | None,
    **arguments: Any,
) -> xr.Dataset:
    """`arguments` are all the other keywords of `xcfstm.fit`."""
    time, freq = arguments["time"], arguments["freq"]
    grid = read_grid(obj, time)
    check_points_meet(grid, observations)
    if borrowed := _to_borrow(grid, observations, formula, arguments):
        observations = add_columns(grid, observations, borrowed, time, freq)
    fit = plan_fit(observations, formula, **arguments)
    maps = plan_maps(grid, fit.observations.encoder, components, quantiles, chunks)
    return lazy_maps(maps, fit.run(progress))


def _to_borrow(grid: Grid, observations: Any, formula: str, arguments: dict[str, Any]) -> list[str]:
    """The columns that the fit reads, the points lack and the grid has."""
    header = header_of(observations)
    levels = [name for name in header.index.names if isinstance(name, str)]
    available = [*data_columns(header), *levels, *grid.variables, *map(str, grid.dataset.coords)]
    response, covariates = formula_columns(formula, available)
    others = [*response, *(arguments[name] for name in ("offset", "weights", "site"))]
    unknown = [name for name in covariates if name not in available]
    if unknown and (offered := [name for name in grid.variables if name != MASK]):
        try:
            require_columns(header, unknown, "The formula reads", "the observations")
        except InputError as error:
            hint = renaming_hint(grid, unknown[0])
            raise InputError(f"{error} The grid has only {listing(offered, 12)}.{hint}") from None
    # A covariate may be a coordinate, such as lat. A missing response named y is just missing.
    names = [name for name in covariates if name != grid.time and grid.find(name) is not None]
    names += [name for name in others if isinstance(name, str) and name in grid.variables]
    return [name for name in dict.fromkeys(names) if lacks(observations, name)]
