"""How much of a grid is extrapolated, judged on a sample so that the maps can stay lazy."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xcfstm.engine.compute.hashing import golden_sequence
from xcfstm.engine.fitted.delta import AnyFitted, list_parts
from xcfstm.grids.variables import is_true
from xcfstm.predict.targets import GridTargets
from xcfstm.predict.variables import LITTLE_SUPPORT
from xcfstm.spatial.crs import Projection

_LATTICE_SIDE = 256  # The mask is read at up to this many cells a side.
_SAMPLED_CELLS = 1000
_SAMPLED_STEPS = 7


def describe_support(targets: GridTargets, fitted: AnyFitted, projection: Projection) -> str:
    """Say what share of the mapped cells and times has little support."""
    if not any(part.field.layers for part in list_parts(fitted)):
        return "the same everywhere, as the model has no spatial scale"
    row, column = _sample_cells(targets)
    grid = targets.grid
    xy = projection.to_metres(grid.centres(grid.x)[column], grid.centres(grid.y)[row], grid.crs)
    xy = xy[np.isfinite(xy[:, 0])]
    if not len(xy):
        return "not measured, as the grid has too few usable cells"
    steps = np.sort(targets.steps)
    steps = steps[_spread_indices(len(steps), _SAMPLED_STEPS)]
    support = fitted.measure_support(xy, np.resize(steps, len(xy)))
    share = np.mean(support < LITTLE_SUPPORT)
    amount = f"about {share:.0%}" if share >= 0.01 else "under 1%"
    # Nothing may be computed yet, so a lazy mask or covariate cannot say which cells are mapped.
    has_lazy_input = any(variable.is_lazy and variable.has_space for variable in targets.inputs)
    whole = "the grid, blank cells included," if has_lazy_input else "the map"
    return f"{amount} of {whole} is extrapolated (support below {LITTLE_SUPPORT:g})"


def _sample_cells(targets: GridTargets) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows and columns of some cells, spread evenly over those that will have values."""
    rows, columns = (_spread_indices(size, _LATTICE_SIDE) for size in targets.grid.shape)
    is_mapped = np.ones((len(rows), len(columns)), bool)
    for variable in targets.inputs:
        if variable.is_lazy or not variable.has_space:
            continue
        last = np.broadcast_to(variable.stored[-1], targets.grid.shape)
        values = variable.decode(last[np.ix_(rows, columns)][None])[0]
        is_mapped &= is_true(values) if variable is targets.mask else ~pd.isna(values)
    row, column = np.nonzero(is_mapped)
    chosen = np.arange(len(row))
    if len(row) > _SAMPLED_CELLS:
        fraction = golden_sequence(_SAMPLED_CELLS)
        chosen = ((np.arange(_SAMPLED_CELLS) + fraction) * len(row) / _SAMPLED_CELLS).astype(int)
    return rows[row[chosen]], columns[column[chosen]]


def _spread_indices(size: int, most: int) -> np.ndarray:
    """Index the middles of up to `most` equal parts of a range."""
    n_parts = min(size, most)
    return ((np.arange(n_parts) + 0.5) * size / n_parts).astype(int)
