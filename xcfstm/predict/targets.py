"""All that is to be mapped: a grid, checked against what a model read from its observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._errors import InputError, count
from xcfstm.inputs.crs import is_local, transform, unit_size
from xcfstm.inputs.encoder import Encoder
from xcfstm.inputs.extents import FAR_FOR_A_SLICE, box_lattice, check_extents
from xcfstm.inputs.grid import Grid
from xcfstm.inputs.grid_covariates import check_covariates
from xcfstm.inputs.grid_times import far_times_note, map_times
from xcfstm.inputs.layers import Decoder, Layer, missing_variables_error, read_layer, read_mask

MAX_CELL_STEPS = 10**12


@dataclass(frozen=True)
class GridTargets:
    grid: Grid
    steps: np.ndarray  # Of each map.
    time: xr.Variable | None  # The maps' coordinate; None for a model of space alone.
    covariates: list[Layer]  # The offset too.
    mask: Layer | None
    notes: list[str]  # Texts of warnings, not raised yet.


def read_targets(grid: Grid, encoder: Encoder) -> GridTargets:
    """Raise for any fault that would stop the maps. This needs nothing of the fit itself."""
    projection, axis = encoder.projection, encoder.axis
    sites = box_lattice(*(np.array(encoder.bounds) / unit_size(projection.crs)))
    crs: Any = projection.crs
    if is_local(crs):  # The user has never seen it, and swapped degrees show only as degrees.
        sites, crs = transform(*sites, crs, crs.geodetic_crs), crs.geodetic_crs
    far_note = check_extents(grid, *sites, crs, limit=FAR_FOR_A_SLICE)
    steps, time = map_times(grid, axis)
    n_cells = grid.shape[0] * grid.shape[1]
    if n_cells * steps.size > MAX_CELL_STEPS:
        raise InputError(
            f"{count(n_cells, 'cell')} at {count(steps.size, 'step')} pass the limit of "
            f"{MAX_CELL_STEPS:,} values in a map variable. Use a coarser grid or freq, or choose "
            "times with grid.assign_coords(time=[...])."
        )

    names = [*encoder.design.columns, *([] if encoder.offset is None else [encoder.offset])]
    names = list(dict.fromkeys(names))
    if absent := [name for name in names if name != encoder.time and grid.find(name) is None]:
        raise missing_variables_error(grid, absent)
    covariates = [
        _time_as_covariate(name, encoder, steps, time)
        if name == encoder.time
        else read_layer(grid, name)
        for name in names
    ]
    mask = read_mask(grid)
    for layer in [*covariates, mask]:
        if time is None and layer is not None and layer.varies_in_time:
            raise InputError(
                f"The grid's {layer.name!r} changes over time, but the model was fitted with "
                f"time=False. Choose one time, as in grid.isel({grid.time}=0)."
            )
    notes = [far_note, far_times_note(time, steps, axis)]
    notes += check_covariates(encoder.design, covariates, mask)
    return GridTargets(grid, steps, time, covariates, mask, [note for note in notes if note])


def _time_as_covariate(
    name: str, encoder: Encoder, steps: np.ndarray, time: xr.Variable | None
) -> Layer:
    """For a formula that reads the time itself, such as a trend, in the observations' type."""
    values = encoder.axis.labels(steps).to_numpy()
    if time is not None and (time.dtype.kind + values.dtype.kind).strip("iuf") in ("", "MM"):
        values = time.values
    return Layer(name, values[:, None, None], Decoder(), has_time=True, has_space=False)
