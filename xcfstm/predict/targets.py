"""All that is to be mapped: a grid, checked against what a model read from its observations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._messages import python_only, spell
from xcfstm._text import count
from xcfstm.grids.check_overlap import FAR_FOR_A_SLICE, check_overlap, fill_box
from xcfstm.grids.grid import Grid
from xcfstm.grids.periods import describe_long_periods
from xcfstm.grids.times import describe_far_times, read_map_times
from xcfstm.grids.variables import (
    Decoder,
    GridVariable,
    missing_variables_error,
    read_mask,
    read_variable,
)
from xcfstm.observations.encoder import Encoder
from xcfstm.observations.groups import describe_misspelt
from xcfstm.predict.blanks import describe_blanks, list_rasters
from xcfstm.predict.covariates import blank_unseen_times, check_covariates
from xcfstm.spatial.crs import is_local, transform, unit_size
from xcfstm.timeaxis.units import may_be_years

MAX_CELL_STEPS = 10**12


@dataclass(frozen=True)
class GridTargets:
    """The cells and times to map, with the grid's variables that the model reads."""

    grid: Grid
    steps: np.ndarray  # Of each map.
    time: xr.Variable | None  # The maps' coordinate; None for a model of space alone.
    covariates: list[GridVariable]  # The offset too.
    mask: GridVariable | None
    notes: list[str]  # Texts of warnings, not raised yet.
    rasters: tuple[str, ...]  # See `list_rasters`.
    at_sites: bool = False  # Whether the cells are the fitted sites, and take their own effects.

    @property
    def inputs(self) -> list[GridVariable]:
        return self.covariates if self.mask is None else [*self.covariates, self.mask]


def read_targets(grid: Grid, encoder: Encoder, *, times_chosen: bool = False) -> GridTargets:
    """Raise for any fault that would stop the maps. This needs nothing of the fit itself."""
    far_grid = _check_near_sites(grid, encoder)
    steps, time = read_map_times(grid, encoder.axis)
    _check_size(grid, steps.size)

    def read(name: str) -> GridVariable:
        if name == encoder.time:
            return _make_time_covariate(name, encoder, steps, time)
        return read_variable(grid, name)

    covariates = list(map(read, _require_covariates(grid, encoder)))
    grouping = list(map(read, _find_grouping(grid, encoder)))
    mask = read_mask(grid)
    for variable in [*covariates, *grouping, mask]:
        if time is None and variable is not None and variable.varies_in_time:
            raise InputError(
                f"The grid's {variable.name!r} "
                + spell("changes over time, but the model was fitted with {time}.", time=False),
                grid.advise_one_time(),
            )
    notes = [far_grid, describe_far_times(time, steps, encoder.axis)]
    changing = [
        variable.name
        for variable in covariates
        if not times_chosen and variable.name != encoder.time and variable.may_change()
    ]
    if changing:
        notes.append(describe_long_periods(grid, encoder.axis, changing))
    notes += check_covariates(encoder.design, covariates, mask, encoder.time)
    notes += _check_grouping(encoder, grouping)
    rasters = list_rasters(encoder.design, covariates, grid)
    notes += describe_blanks(encoder.design, rasters, mask)
    notes += [
        f"The grid's {variable.name!r} is the same at every step, so the maps leave out its change "
        "over time. " + _advise_year_covariate(variable.name, encoder)
        for variable in covariates
        if steps.size > 1
        and not variable.varies_in_time
        and _is_year_of_step(variable.name, encoder)
    ]
    covariates = [
        blank_unseen_times(encoder.design, variable) if variable.name == encoder.time else variable
        for variable in covariates
    ]
    covariates += grouping
    return GridTargets(
        grid,
        steps,
        time,
        covariates,
        mask,
        [note for note in notes if note],
        tuple(raster.name for raster in rasters),
    )


def _check_near_sites(grid: Grid, encoder: Encoder) -> str | None:
    """Stop if the grid is nowhere near the fitted sites. Return a warning's text if it is far."""
    crs = encoder.projection.crs
    x, y = fill_box(*(np.array(encoder.bounds) / unit_size(crs)))
    # The user has never seen a local projection, and swapped degrees show only as degrees.
    if is_local(crs) and crs.geodetic_crs is not None:
        x, y = transform(x, y, crs, crs.geodetic_crs)
        crs = crs.geodetic_crs
    return check_overlap(grid, x, y, crs, limit=FAR_FOR_A_SLICE)


def _check_size(grid: Grid, n_steps: int) -> None:
    n_cells = grid.shape[0] * grid.shape[1]
    if n_cells * n_steps > MAX_CELL_STEPS:
        raise InputError(
            f"{count(n_cells, 'cell')} at {count(n_steps, 'step')} pass the limit of "
            f"{MAX_CELL_STEPS:,} values in a map variable.",
            "Use a coarser grid or freq"
            + python_only(", or choose times with predict(model, time=[...])."),
        )


def _require_covariates(grid: Grid, encoder: Encoder) -> list[str]:
    """Name the covariates and the offset, and refuse a grid that lacks one."""
    names = list(encoder.design.columns)
    if encoder.offset is not None and encoder.offset not in names:
        names.append(encoder.offset)
    absent = [name for name in names if name != encoder.time and grid.find(name) is None]
    if years := [name for name in absent if _is_year_of_step(name, encoder)]:
        raise InputError(
            f"The model needs {years[0]!r} at every step, but the grid lacks it.",
            _advise_year_covariate(years[0], encoder),
        )
    if absent == [encoder.offset]:
        name = absent[0]
        raise InputError(
            f"The model needs its offset {name!r} in every cell, but the grid lacks it.",
            "If it is the log of an effort, 0 gives maps per unit of effort: "
            + python_only(
                f"grid[{name!r}] = 0", instead=spell("{covariate}", covariate=f"{name}=0")
            ),
        )
    if absent:
        raise missing_variables_error(grid, absent)
    return names


def _find_grouping(grid: Grid, encoder: Encoder) -> list[str]:
    """Name the groups' columns that are no covariates. A grid need not have them."""
    names = dict.fromkeys(name for group in encoder.groups for name in group.columns)
    return [
        name
        for name in names
        if name not in (*encoder.design.columns, encoder.offset)
        and (name == encoder.time or grid.find(name) is not None)
    ]


def _check_grouping(encoder: Encoder, grouping: list[GridVariable]) -> Iterator[str]:
    for own in (variable for variable in grouping if not variable.is_lazy):
        values = own.decode(np.asarray(own.stored)).ravel()
        yield from describe_misspelt(encoder.groups, {own.name: values})


def _is_year_of_step(name: str, encoder: Encoder) -> bool:
    """Tell whether a covariate seems to be the year, as it runs over just the fitted years."""
    axis, design = encoder.axis, encoder.design
    values = design.ranges.get(name) or design.levels.get(name)
    if axis.is_timeless or not values:
        return False
    ends = axis.labels(np.array([0, axis.n_steps - 1]))
    first, last = getattr(ends, "year", ends)
    return may_be_years(first, last) and (values[0], values[-1]) == (first, last)


def _advise_year_covariate(name: str, encoder: Encoder) -> str:
    year = encoder.time if encoder.axis.is_numeric else f"{encoder.time}.dt.year"
    condition = "If it is the year of the observation, "
    in_python = (
        "give the grid one for each step in Python: "
        f"grid = grid.assign_coords(time=years).assign({{{name!r}: ('time', years)}})"
    )
    if not encoder.time:
        return condition + in_python
    return f"{condition}write {year} for it in the formula" + python_only(f", or {in_python}")


def _make_time_covariate(
    name: str, encoder: Encoder, steps: np.ndarray, time: xr.Variable | None
) -> GridVariable:
    """Give a formula that reads the time, as a trend does, the observations' kind of time."""
    values = encoder.axis.labels(steps).to_numpy()
    if time is not None:
        both_numbers = time.dtype.kind in "iuf" and values.dtype.kind in "iuf"
        both_dates = time.dtype.kind == values.dtype.kind == "M"
        if both_numbers or both_dates:
            values = time.values
    return GridVariable(name, values[:, None, None], Decoder(), has_time=True, has_space=False)
