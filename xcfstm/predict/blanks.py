"""Which of a grid's blank cells a model that imputes will map, and when that needs a warning.

A raster is often blank just where no map is wanted, as over the sea.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from xcfstm._text import count, format_list
from xcfstm.formula.design import Design
from xcfstm.grids.grid import Grid
from xcfstm.grids.variables import GridVariable, is_true
from xcfstm.predict.covariates import all_in_memory

_CURE = "If no map is wanted there, as over the sea, leave them out of the grid's mask."


def list_rasters(
    design: Design, variables: Sequence[GridVariable], grid: Grid
) -> list[GridVariable]:
    """List the covariates that may be imputed cell by cell: no constants, and no coordinates."""
    names = [] if design.imputer is None else design.columns
    names = [name for name in names if name not in grid.dataset.coords]
    return [variable for variable in variables if variable.name in names and variable.has_space]


def find_bare_cells(rasters: Sequence[np.ndarray]) -> np.ndarray:
    """Mark the cells that have none of some covariates."""
    return reduce(np.logical_and, map(_find_blanks, rasters))


def describe_bare_cells(cells: str, names: Sequence[str]) -> str:
    return (
        f"{cells} in the grid's mask have no covariate at all ({format_list(names)}), so the maps "
        f"there rest on imputed values alone. {_CURE}"
    )


def describe_blanks(
    design: Design, rasters: Sequence[GridVariable], mask: GridVariable | None
) -> list[str]:
    """Warn of mapped cells that lack all rasters, or one that nearly all observations had."""
    if not rasters or not all_in_memory(rasters, mask):
        return []
    assert design.imputer is not None
    n_steps = max(len(variable.stored) for variable in [*rasters, mask] if variable is not None)
    bare, lacking = np.zeros((1, 1), bool), [np.zeros((1, 1), bool)] * len(rasters)
    for step in range(n_steps):
        blanks = [_find_blanks(_read_step(raster, step)) for raster in rasters]
        is_bare = reduce(np.logical_and, blanks)
        wanted = np.False_ if mask is None else is_true(_read_step(mask, step))
        bare = bare | is_bare & wanted
        mapped = ~is_bare if mask is None else ~is_bare & wanted
        lacking = [before | blank & mapped for before, blank in zip(lacking, blanks, strict=True)]
    names = [raster.name for raster in rasters]
    notes = [describe_bare_cells(count(int(bare.sum()), "cell"), names)] if bare.any() else []
    return notes + [
        f"The grid's {name!r} is missing in {count(int(cells.sum()), 'mapped cell')}, and is "
        f"imputed there, though hardly any observation lacks it. {_CURE}"
        for name, cells in zip(names, lacking, strict=True)
        if cells.any() and name not in design.imputer.often_blank
    ]


def _read_step(variable: GridVariable, step: int) -> np.ndarray:
    return variable.decode(np.asarray(variable.stored[step % len(variable.stored)]))


def _find_blanks(values: np.ndarray) -> np.ndarray:
    return ~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values)
