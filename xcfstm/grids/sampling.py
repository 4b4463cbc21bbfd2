"""Give points the values of a grid's variables at their place and time, and polygons the means."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm._messages import python_only, spell
from xcfstm._text import count, format_list
from xcfstm.grids.area_sampling import (
    AreaValues,
    RegularCells,
    average_by_area,
    find_distinct_shapes,
)
from xcfstm.grids.check_overlap import check_overlap
from xcfstm.grids.grid import MASK, Grid, read_grid
from xcfstm.grids.lookup import OUTSIDE, CellLookup
from xcfstm.grids.periods import NO_TIME, spell_carrying_over
from xcfstm.grids.polygons import place_shapes
from xcfstm.grids.time_matching import TimeMatch, match_times
from xcfstm.grids.variables import (
    MISALIGNED_HINT,
    GridVariable,
    find_extra_dims,
    missing_variables_error,
    read_variable,
)
from xcfstm.observations.partitions import Parts, is_partitioned
from xcfstm.observations.point_columns import has_column
from xcfstm.spatial.coordinates import (
    CoordinateFrame,
    distinct_rows,
    frame_crs,
    point_coordinates,
    thin_out,
)
from xcfstm.timeaxis.columns import find_times

# Why a point gets no value, as the warning puts it.
_NO_LOCATION = "without a place"
_OFF_GRID = "outside the grid"
_OTHER_TIME = "at times that the grid lacks"

_LEAST_COVERAGE = 0.5  # The mean of less of a polygon may not stand for it.
_MOST_CODES = 20  # A variable with more whole numbers than this is taken to measure something.


def sample(
    grid: xr.Dataset | xr.DataArray,
    observations: Any,
    variables: str | Iterable[str] | None = None,
    *,
    time: Any = None,
    freq: Any = None,
) -> Any:
    """Copy the points and add the grid's `variables`: by default, all that the points lack."""
    checked = read_grid(grid, time)
    if variables is None:
        names = [
            name
            for name, variable in checked.variables.items()
            if name != MASK
            and not find_extra_dims(checked, variable)
            and is_absent(observations, name)
        ]
    else:
        names = [variables] if isinstance(variables, str) else list(variables)
        if absent := [name for name in names if checked.find(name) is None]:
            raise missing_variables_error(checked, absent, lead="Sampling needs")
        if present := [name for name in names if not is_absent(observations, name)]:
            raise InputError(
                f"The points already have {format_list(present)}.",
                "To replace the values with the grid's, drop them first: "
                f"points = points.drop(columns={present!r}).",
            )
    check_points_meet(checked, observations)
    return add_columns(checked, observations, names, time, freq) if names else observations.copy()


def read_header(observations: Any) -> Any:
    """Return a frame with the columns and the CRS of the points, with or without their rows."""
    header = observations._meta if is_partitioned(observations) else observations
    frame_crs(header)  # It raises for anything but geometry with a CRS.
    if not isinstance(header, pd.DataFrame):
        raise InputError("The points must be a GeoDataFrame.", "Convert them with .to_frame().")
    return header


def is_absent(observations: Any, name: str) -> bool:
    """Tell whether the points have no column or index level of that name."""
    return not has_column(read_header(observations), name)


def check_points_meet(grid: Grid, observations: Any) -> None:
    """Stop if the points, in memory or in partitions, are nowhere near the grid."""
    crs = frame_crs(read_header(observations))
    x, y = np.concatenate(Parts.of(observations).gather(_thin_locations), axis=1)
    check_overlap(grid, x, y, crs)


def add_columns(
    grid: Grid,
    observations: Any,
    names: list[str],
    time: Any,
    freq: Any,
    classes: Collection[str] | None = None,
) -> Any:
    """Copy the points and add these variables. A warning counts the points left without a value.

    `classes` names the numbers that are codes of categories, where a formula has told.
    """
    variables = [read_variable(grid, name) for name in names]
    parts = Parts.of(observations)
    declared = [variable.name for variable in variables if _holds_classes(grid, variable)]
    timed = [variable.name for variable in variables if variable.has_time]
    if time is False and any(variable.varies_in_time for variable in variables):
        raise InputError(
            f"The grid's {format_list(timed)} "
            + spell("changes over time, but with {time} the points have none.", time=False),
            grid.advise_one_time(),
        )
    time_positions = None
    time_hint = ""
    if timed and time is not False:
        times = _gather_times(parts, time)
        match = _match_some_times(times, grid, freq, timed)
        time_positions = pd.Series(match.positions, index=times)
        if (match.positions == NO_TIME).any():
            time_hint = spell_carrying_over(grid, times, freq)
        variables = [match.average(variable) for variable in variables]
    lookup = CellLookup.from_grid(grid.dataset, grid.crs)
    sampler = _Sampler(variables, lookup, time, time_positions)
    if any(parts.gather(_has_polygons)) and (cells := _find_regular_cells(grid)):
        sampler = replace(sampler, cells=cells, classes={*declared, *(classes or ())})
        if classes is None:
            _warn_of_codes([v for v in variables if v.name not in declared])
    if not is_partitioned(observations):
        sampled, missing = sampler.sample(observations)
        _warn_of_missing(missing, names, time_hint)
        return sampled
    _warn_of_missing(sum(parts.gather(sampler.count_missing), Counter()), names, time_hint)
    empty = {name: pd.Series(dtype=dtype) for name, dtype in sampler.nullable_dtypes.items()}
    meta = read_header(observations).assign(**empty)
    return observations.map_partitions(sampler.sample_partition, meta=meta)


@dataclass(frozen=True)
class _Sampler:
    """All that it takes to sample one frame, or one partition on a worker."""

    variables: list[GridVariable]
    lookup: CellLookup
    time: Any  # What the points call their time.
    time_positions: pd.Series | None  # The position among the grid's times, by the points' time.
    cells: RegularCells | None = None  # Only polygons need them.
    classes: Collection[str] = ()  # The variables of which polygons take no mean.

    @property
    def nullable_dtypes(self) -> dict[str, Any]:
        """Types that allow missing values, since all partitions must share them."""
        return {
            variable.name: float if self._is_averaged(variable) else _nullable_dtype(variable)
            for variable in self.variables
        }

    def sample(self, frame: Any) -> tuple[Any, Counter]:
        """Return the frame with its new columns, and how many rows got no value, by cause."""
        location, (x, y) = distinct_rows(*point_coordinates(frame, quiet=True))
        rows, columns = self.lookup.find(x, y, frame_crs(frame))
        row, column = rows[location], columns[location]
        time_position = self._find_times(frame)
        no_location = np.isnan(x)[location]
        off_grid = (row == OUTSIDE) | (column == OUTSIDE)
        other_time = time_position == NO_TIME
        is_polygon, of_polygons = self._average_polygons(frame, time_position)

        no_rows = np.zeros(len(frame), bool)
        is_sparse = no_rows.copy()
        causes = {_NO_LOCATION: no_rows, _OFF_GRID: no_rows, _OTHER_TIME: other_time}
        result = frame.copy()
        for variable in self.variables:
            untimely = other_time if variable.has_time else no_rows
            unmatched = untimely | off_grid if variable.has_space else untimely
            indexes = (time_position, row, column)
            if (averaged := of_polygons.get(variable.name)) is None:
                values = _read_values(variable, indexes, unmatched)
            else:
                values = _read_values(variable, indexes, unmatched | is_polygon)
                values = pd.Series(values).astype(self.nullable_dtypes[variable.name])
                values[is_polygon] = pd.array(averaged.values, values.dtype)
                values = values.mask(untimely).array
                is_sparse[is_polygon] |= (averaged.coverage > 0) & (
                    averaged.coverage < _LEAST_COVERAGE
                )
            is_missing = np.asarray(pd.isna(values))
            if variable.has_space:
                is_off = causes[_OFF_GRID] | (off_grid & is_missing & ~no_location)
                causes |= {_NO_LOCATION: no_location, _OFF_GRID: is_off}
            causes[f"on nodata in {variable.name!r}"] = is_missing & ~unmatched
            result[variable.name] = values
        missing = Counter({cause: int(affected.sum()) for cause, affected in causes.items()})
        missing.update(rows=len(frame), incomplete=int(np.any(list(causes.values()), axis=0).sum()))
        missing.update(sparse=int(is_sparse.sum()))
        return result, missing

    def count_missing(self, frame: Any) -> Counter:
        return self.sample(frame)[1]

    def sample_partition(self, frame: Any) -> Any:
        return self.sample(frame)[0].astype(self.nullable_dtypes)

    def _is_averaged(self, variable: GridVariable) -> bool:
        return self.cells is not None and variable.has_space and variable.name not in self.classes

    def _average_polygons(
        self, frame: Any, time_position: np.ndarray
    ) -> tuple[np.ndarray, dict[str, AreaValues]]:
        """Mark the rows that are polygons, and give their values of all that varies in space."""
        if self.cells is None:
            return np.zeros(len(frame), bool), {}
        is_polygon = _mark_polygons(frame)
        shape_of_row, shapes = find_distinct_shapes(np.asarray(frame.geometry.array)[is_polygon])
        shapes = place_shapes(shapely.force_2d(shapes), frame_crs(frame), self.cells.crs)
        spatial = [variable for variable in self.variables if variable.has_space]
        return is_polygon, average_by_area(
            self.cells, shapes, shape_of_row, time_position[is_polygon], spatial, self.classes
        )

    def _find_times(self, frame: Any) -> np.ndarray:
        if self.time_positions is None or not len(frame):
            return np.zeros(len(frame), np.int64)
        _, times = find_times(frame, self.time)
        found = self.time_positions.index.get_indexer(times)  # -1 for a missing time.
        return np.append(self.time_positions.to_numpy(), NO_TIME)[found]


def _mark_polygons(frame: Any) -> np.ndarray:
    return shapely.area(np.asarray(frame.geometry.array)) > 0


def _has_polygons(frame: Any) -> bool:
    return not isinstance(frame, CoordinateFrame) and bool(_mark_polygons(frame).any())


def _find_regular_cells(grid: Grid) -> RegularCells | None:
    try:
        return RegularCells.of(grid)
    except InputError as error:
        warn(
            f"{error.problem} So each polygon takes the values of one cell, which weakens a slope.",
            "Resample the grid to evenly spaced cells.",
        )
        return None


def _holds_classes(grid: Grid, variable: GridVariable) -> bool:
    """Tell whether a variable has no mean, or says that it holds codes, as CF's flags do."""
    attrs = getattr(grid.find(variable.name), "attrs", {})
    return variable.holds_text or variable.stored.dtype.kind not in "fiub" or "flag_values" in attrs


def _warn_of_codes(variables: list[GridVariable]) -> None:
    """Warn where a mean may be that of the codes of classes, and no formula tells."""
    for variable in variables:
        is_whole = variable.stored.dtype.kind in "iu" and variable.decode.scale == 1
        if not (is_whole and variable.has_space):
            continue
        stride = max(max(variable.stored.shape) // 512, 1)
        values = variable.decode(np.asarray(variable.stored[0, ::stride, ::stride]))
        if 2 < pd.Series(values.ravel()).nunique() <= _MOST_CODES:
            name = variable.name
            warn(
                f"The grid's {name!r} holds a few whole numbers, and polygons take their mean.",
                f"If they are classes, say so with grid[{name!r}].attrs['flag_values'] = [...], "
                "and polygons take the commonest. If not, store them as floats.",
            )


def _thin_locations(frame: Any) -> np.ndarray:
    return np.array(thin_out(*point_coordinates(frame, quiet=True)))


def _find_distinct_times(frame: Any, time: Any) -> pd.Index | None:
    return find_times(frame, time)[1].unique().dropna() if len(frame) else None


def _gather_times(parts: Parts, time: Any) -> pd.Index:
    found = [times for times in parts.gather(_find_distinct_times, time=time) if times is not None]
    return found[0].append(found[1:]).unique().sort_values() if found else pd.Index([])


def _match_some_times(times: pd.Index, grid: Grid, freq: Any, names: list[str]) -> TimeMatch:
    """Match the points' times with the grid's, and stop if none does."""
    if times.empty:
        return TimeMatch(np.empty(0, np.int64))
    match = match_times(times, grid, freq)
    if (match.positions == NO_TIME).all():
        grid_times: Any = grid.times()
        raise InputError(
            f"The points ({times[0]} to {times[-1]}) share no time with the grid's "
            f"{format_list(names)} ({grid_times.min()} to {grid_times.max()}).",
            "Correct the grid's times or, if the values hold at all times, remove them"
            + python_only(" in Python: " + grid.spell_call(f"isel({grid.time}=0, drop=True)")),
        )
    return match


def _read_values(
    variable: GridVariable, indexes: tuple[np.ndarray, ...], unmatched: np.ndarray
) -> Any:
    """Read a variable at each row's (time, row, column), or give a missing value if `unmatched`."""
    stored: Any = variable.stored
    # Along an axis that the variable lacks, every index is 0.
    wanted = [
        index[~unmatched] * (size > 1) for index, size in zip(indexes, stored.shape, strict=True)
    ]
    cell_of_row, distinct = pd.factorize(np.ravel_multi_index(wanted, stored.shape))
    cells = np.unravel_index(distinct, stored.shape)
    if not variable.is_lazy:
        values = stored[cells]
    elif distinct.size:
        values = stored.vindex[cells].compute()  # It reads only the chunks that hold a point.
    else:
        values = np.empty(0, stored.dtype)
    values = variable.decode(values)
    if not unmatched.any():
        return values[cell_of_row]
    position = np.full(unmatched.size, -1)
    position[~unmatched] = cell_of_row
    return pd.Series(values, dtype=_nullable_dtype(variable)).reindex(position).array


def _nullable_dtype(variable: GridVariable) -> Any:
    dtype = variable.decode(np.empty(0, variable.stored.dtype)).dtype
    return {"b": "boolean", "i": float, "u": float}.get(dtype.kind, dtype)


def _warn_of_missing(missing: Counter, names: list[str], time_hint: str) -> None:
    n_rows = missing.pop("rows", 0)
    n_incomplete = missing.pop("incomplete", 0)
    if n_sparse := missing.pop("sparse", 0):
        warn(
            f"The grid has values of {format_list(names)} in under half of the polygon in "
            f"{n_sparse:,} of {count(n_rows, 'row')}, so that part stands for the whole.",
            "Extend or fill the grid, or drop those rows.",
        )
    if not n_incomplete:
        return
    causes = ", ".join(f"{number:,} {cause}" for cause, number in missing.items() if number)
    hint = "Extend or fill the grid, or give the points their own column."
    if n_incomplete == n_rows and not (missing[_OFF_GRID] or missing[_OTHER_TIME]):
        hint = MISALIGNED_HINT
    if missing[_OTHER_TIME] and time_hint:
        hint += python_only(f" Or carry its values forward in Python: {time_hint}", instead="")
    warn(
        f"{n_incomplete:,} of {count(n_rows, 'point')} get no value from the grid for "
        f"{format_list(names)} ({causes}), so a fit leaves them out, or imputes it. " + hint
    )
