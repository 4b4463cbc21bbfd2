"""Give points the values of a grid's variables at their place and time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.crs import transform
from xcfstm.inputs.extents import check_extents, thin_out, unwrap_longitudes, wrap_longitudes
from xcfstm.inputs.grid import MASK, Grid, read_grid, stored_cell_size
from xcfstm.inputs.grid_times import match_times
from xcfstm.inputs.layers import (
    MISALIGNED_CURE,
    Layer,
    missing_variables_error,
    read_layer,
    stray_dims,
)
from xcfstm.inputs.partitions import Parts, is_partitioned
from xcfstm.inputs.places import distinct_rows, frame_crs, point_coordinates
from xcfstm.inputs.point_columns import has_column, listing
from xcfstm.inputs.times import find_times

_OUTSIDE, _UNTIMELY = "outside the grid", "at times that the grid lacks"


def sample(
    grid: xr.Dataset | xr.DataArray,
    observations: Any,
    variables: str | Iterable[str] | None = None,
    *,
    time: Any = None,
    freq: Any = None,
) -> Any:
    """A copy of the points with the grid's `variables`: by default, all that the points lack."""
    checked = read_grid(grid, time)
    if variables is None:
        names = [
            name
            for name, variable in checked.variables.items()
            if name != MASK and not stray_dims(checked, variable) and lacks(observations, name)
        ]
    else:
        names = [variables] if isinstance(variables, str) else list(variables)
        if absent := [name for name in names if checked.find(name) is None]:
            raise missing_variables_error(checked, absent, "Sampling needs")
        if present := [name for name in names if not lacks(observations, name)]:
            raise InputError(
                f"The points already have {listing(present)}. To replace the values with the "
                f"grid's, drop them first: points.drop(columns={present!r})."
            )
    check_points_meet(checked, observations)
    return add_columns(checked, observations, names, time, freq) if names else observations.copy()


def header_of(observations: Any) -> Any:
    """A frame with the columns and the CRS of the points, whether or not it has their rows."""
    header = observations._meta if is_partitioned(observations) else observations
    frame_crs(header)
    if not isinstance(header, pd.DataFrame):
        raise InputError("The points must be a GeoDataFrame. Convert them with .to_frame().")
    return header


def lacks(observations: Any, name: str) -> bool:
    return not has_column(header_of(observations), name)


def check_points_meet(grid: Grid, observations: Any) -> None:
    crs = frame_crs(header_of(observations))
    x, y = np.concatenate(Parts.of(observations).gather(_some_places), axis=1)
    check_extents(grid, x, y, crs)


def add_columns(grid: Grid, observations: Any, names: list[str], time: Any, freq: Any) -> Any:
    """The points with these variables, and a warning that counts those left without a value."""
    layers = [read_layer(grid, name) for name in names]
    parts = Parts.of(observations)
    times = None
    if timed := [layer.name for layer in layers if layer.has_time]:
        if time is not False:
            times = _time_positions(grid, parts, time, freq, timed)
        elif any(layer.varies_in_time for layer in layers):
            raise InputError(
                f"The grid's {listing(timed)} changes over time, but with time=False the points "
                f"have none. Choose one time, as in grid.isel({grid.time}=0)."
            )
    sampler = _Sampler(layers, *_axes(grid), grid.crs, time, times)
    if not is_partitioned(observations):
        sampled, gaps = sampler.sample(observations)
        _report(gaps, layers)
        return sampled
    _report(sum(parts.gather(sampler.gaps), Counter()), layers)
    meta = observations._meta.assign(
        **{layer.name: pd.Series(dtype=_dtype_with_gaps(layer)) for layer in layers}
    )
    return observations.map_partitions(sampler.partition, meta=meta)


@dataclass(frozen=True)
class _Axis:
    """Cell edges in ascending order, so that a flip of the grid moves no point to another cell."""

    edges: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, lone_width: float) -> _Axis:
        order = np.argsort(centres, kind="stable")
        centres = centres[order]
        gaps = np.diff(centres) if centres.size > 1 else np.array([lone_width])
        ends = [centres[0] - gaps[0] / 2], [centres[-1] + gaps[-1] / 2]
        return cls(np.concatenate([ends[0], (centres[:-1] + centres[1:]) / 2, ends[1]]), order)

    def cell_of(self, values: np.ndarray) -> np.ndarray:
        """The position in the grid of the cell that holds each value, or -1."""
        spare = 1e-6 * (self.edges[1] - self.edges[0])
        inside = (values >= self.edges[0] - spare) & (values <= self.edges[-1] + spare)
        return np.where(inside, self.order[np.searchsorted(self.edges[1:-1], values, "right")], -1)


@dataclass(frozen=True)
class _Sampler:
    layers: list[Layer]
    rows: _Axis
    columns: _Axis
    crs: pyproj.CRS
    time: Any
    times: pd.Series | None  # The position among the grid's times, by the points' time.

    def sample(self, frame: Any) -> tuple[Any, Counter]:
        """The frame with its new columns, and how many rows got no value, by cause."""
        place, (x, y) = distinct_rows(*point_coordinates(frame, quiet=True))
        unplaced = np.isnan(x)[place]
        x, y = transform(x, y, frame_crs(frame), self.crs)
        if self.crs.is_geographic:
            with np.errstate(invalid="ignore"):
                x = wrap_longitudes(x, self.columns.edges[[0, -1]].mean(), self.crs)
        row, column = self.rows.cell_of(y)[place], self.columns.cell_of(x)[place]
        outside = (row < 0) | (column < 0)
        moment = np.zeros(len(frame), np.int64)
        if self.times is not None and len(frame):
            found = self.times.index.get_indexer(find_times(frame, self.time)[1])
            moment = np.append(self.times.to_numpy(), -1)[found]

        nowhere = np.zeros(len(frame), bool)
        causes = {"without a place": nowhere, _OUTSIDE: nowhere, _UNTIMELY: moment < 0}
        result = frame.copy()
        for layer in self.layers:
            unmatched = moment < 0 if layer.has_time else nowhere
            if layer.has_space:
                unmatched = unmatched | outside
                causes |= {"without a place": unplaced, _OUTSIDE: outside & ~unplaced}
            values = _look_up(layer, (moment, row, column), unmatched)
            causes[f"on nodata in {layer.name!r}"] = np.asarray(pd.isna(values)) & ~unmatched
            result[layer.name] = values
        gaps = Counter({cause: int(rows.sum()) for cause, rows in causes.items()})
        gaps.update(rows=len(frame), incomplete=int(np.any(list(causes.values()), axis=0).sum()))
        return result, gaps

    def gaps(self, frame: Any) -> Counter:
        return self.sample(frame)[1]

    def partition(self, frame: Any) -> Any:
        """With the types that allow gaps, which all partitions must share."""
        dtypes = {layer.name: _dtype_with_gaps(layer) for layer in self.layers}
        return self.sample(frame)[0].astype(dtypes)


def _axes(grid: Grid) -> tuple[_Axis, _Axis]:
    y, x = grid.centres(grid.y), unwrap_longitudes(grid.centres(grid.x), grid.crs)
    height, width = stored_cell_size(grid.dataset)
    square = min((np.abs(np.diff(c)).min() for c in (y, x) if c.size > 1), default=0.0)
    return _Axis.of(y, abs(height or square)), _Axis.of(x, abs(width or square))


def _some_places(frame: Any) -> np.ndarray:
    return np.array(thin_out(*point_coordinates(frame, quiet=True)))


def _distinct_times(frame: Any, time: Any) -> pd.Index | None:
    return find_times(frame, time)[1].unique().dropna() if len(frame) else None


def _time_positions(grid: Grid, parts: Parts, time: Any, freq: Any, names: list[str]) -> pd.Series:
    found = [times for times in parts.gather(_distinct_times, time=time) if times is not None]
    times = found[0].append(found[1:]).unique().sort_values() if found else pd.Index([])
    if times.empty:
        return pd.Series(dtype=np.int64)
    positions = match_times(times, grid, freq)
    if (positions < 0).all():
        own: Any = grid.times()
        raise InputError(
            f"The points ({times[0]} to {times[-1]}) share no time with the grid's "
            f"{listing(names)} ({own.min()} to {own.max()}). Correct the grid's times or, if the "
            f"values hold at all times, remove them: grid.isel({grid.time}=0, drop=True)."
        )
    return pd.Series(positions, index=times)


def _look_up(layer: Layer, indexes: tuple[np.ndarray, ...], unmatched: np.ndarray) -> Any:
    shape = layer.stored.shape
    wanted = [i[~unmatched] * (size > 1) for i, size in zip(indexes, shape, strict=True)]
    which, distinct = pd.factorize(np.ravel_multi_index(wanted, shape))
    cells = np.unravel_index(distinct, shape)
    stored: Any = layer.stored
    if layer.is_lazy and distinct.size:  # Reads only the chunks that hold a point.
        values = stored.vindex[cells].compute()
    else:
        values = np.empty(0, stored.dtype) if layer.is_lazy else stored[cells]
    values = layer.decode(values)
    if not unmatched.any():
        return values[which]
    position = np.full(unmatched.size, -1)
    position[~unmatched] = which
    return pd.Series(values, dtype=_dtype_with_gaps(layer)).reindex(position).array


def _dtype_with_gaps(layer: Layer) -> Any:
    dtype = layer.decode(np.empty(0, layer.stored.dtype)).dtype
    return {"b": "boolean", "i": float, "u": float}.get(dtype.kind, dtype)


def _report(gaps: Counter, layers: list[Layer]) -> None:
    n_rows, n_incomplete = gaps.pop("rows", 0), gaps.pop("incomplete", 0)
    if not n_incomplete:
        return
    causes = ", ".join(f"{number:,} {cause}" for cause, number in gaps.items() if number)
    cure = "Extend or fill the grid, or give the points their own column."
    if n_incomplete == n_rows and not gaps[_OUTSIDE] + gaps[_UNTIMELY]:
        cure = MISALIGNED_CURE
    if gaps[_UNTIMELY]:
        cure += " To carry values over in time, use grid.reindex(time=..., method='ffill')."
    warn(
        f"{n_incomplete:,} of {count(n_rows, 'point')} get no value from the grid for "
        f"{listing(layer.name for layer in layers)} ({causes}), so a fit leaves them out. {cure}"
    )
