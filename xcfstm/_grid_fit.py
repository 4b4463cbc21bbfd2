"""Sample, fit and map in one call, with every check of the grid made before the fit."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._errors import DataWarning
from xcfstm.inputs.encoder import Encoder
from xcfstm.inputs.formula import formula_columns
from xcfstm.inputs.grid import Grid, read_grid
from xcfstm.inputs.observations import read_observations
from xcfstm.inputs.point_columns import data_columns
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
    **arguments: Any,
) -> xr.Dataset:
    """`arguments` are all the keywords of `xcfstm.fit`."""
    from xcfstm.model import fit

    time, freq = arguments["time"], arguments["freq"]
    grid = read_grid(obj, time)
    check_points_meet(grid, observations)
    if borrowed := _to_borrow(grid, observations, formula, arguments):
        observations = add_columns(grid, observations, borrowed, time, freq)
    encoder = _preview_encoder(observations, formula, arguments)
    plan = plan_maps(grid, encoder, components, quantiles, chunks)
    return lazy_maps(plan, fit(observations, formula, **arguments))


class _AnyResponse:
    """Stands in for the family, which has no say in how a grid is read."""

    @staticmethod
    def outside(response: np.ndarray) -> np.ndarray:
        return np.zeros(len(response), bool)


def _preview_encoder(observations: Any, formula: str, arguments: dict[str, Any]) -> Encoder:
    """Read the observations as the fit will, leaving their warnings to it."""
    keywords = {
        name: arguments[name] for name in ("time", "freq", "offset", "weights", "site", "crs")
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return read_observations(observations, formula, family=_AnyResponse, **keywords).encoder


def _to_borrow(grid: Grid, observations: Any, formula: str, arguments: dict[str, Any]) -> list[str]:
    """The columns that the fit reads, the points lack and the grid has."""
    header = header_of(observations)
    levels = [name for name in header.index.names if isinstance(name, str)]
    available = [*data_columns(header), *levels, *grid.variables, *map(str, grid.dataset.coords)]
    response, covariates = formula_columns(formula, available)
    others = [*response, *(arguments[name] for name in ("offset", "weights", "site"))]
    # A covariate may be a coordinate, such as lat. A missing response named y is just missing.
    names = [name for name in covariates if name != grid.time and grid.find(name) is not None]
    names += [name for name in others if isinstance(name, str) and name in grid.variables]
    return [name for name in dict.fromkeys(names) if lacks(observations, name)]
