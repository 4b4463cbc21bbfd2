"""One map variable made ready to draw: checked, labelled, and computed for chosen steps only."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError
from xcfstm._text import count, format_length
from xcfstm.analysis.lags import name_times
from xcfstm.grids.grid import grid_crs, spatial_dims
from xcfstm.grids.lookup import CellAxis
from xcfstm.plotting.steps import Positions, choose_steps, name_changes, spread_positions
from xcfstm.predict.variables import LITTLE_SUPPORT, MAP_VARIABLES
from xcfstm.spatial.longitudes import unwrap_longitudes, wrap_longitudes

Maps = xr.Dataset | xr.DataArray
Floats = NDArray[np.floating[Any]]

COMMON_EFFECT = "Common time effect"

_LARGEST_ASPECT = 100  # A degree of longitude has no length at a pole.
_SUPPORT = "_support"  # The coordinate that carries the support through every selection.
_STEPS_FOR_MEAN_SUPPORT = 12
# How to get the variables that not all maps have, by the dimension that comes with them.
_HINTS_BY_DIMENSION = {
    "scale": "Predict with components=True.",
    "probability": "Predict with quantiles=[0.05, 0.95].",
    "threshold": "Predict with exceedance=, a list of thresholds.",
    "draw": "Predict with draws=200.",
    "term": "Fit with spatial_varying=True.",
}


@dataclass(frozen=True)
class CellEdges:
    """The edges of a picture's cells, ascending, in the grid's CRS if it has one."""

    x: Floats
    y: Floats
    crs: pyproj.CRS | None

    @property
    def is_geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def aspect(self) -> float:
        """The ground length of a unit of y over that of a unit of x."""
        if not self.is_geographic:
            return 1.0
        latitude = (self.y[0] + self.y[-1]) / 2
        return 1 / max(math.cos(math.radians(latitude)), 1 / _LARGEST_ASPECT)

    @property
    def height_over_width(self) -> float:
        return float(self.aspect * np.ptp(self.y) / np.ptp(self.x))

    def wrap(self, x: Floats) -> Floats:
        """Put longitudes in the grid's own convention, and leave other coordinates as they are."""
        if self.crs is None:
            return x
        return wrap_longitudes(x, (self.x[0] + self.x[-1]) / 2, self.crs)


@dataclass(frozen=True)
class MapStack:
    """The maps of one variable that a picture shows, still lazy.

    Attributes
    ----------
    array : xarray.DataArray
        On (row, time, y, x), with x and y ascending. The rows are the variable's one further
        dimension, such as its scales. Where it has none, or no time, that length is 1.
    label : str
        The default label of the colour bar.
    row_dim : str or None
        The name that the rows' dimension has in the maps.
    time_column : str or None
        Where the observations had their times, if the maps record it.
    """

    array: xr.DataArray
    edges: CellEdges
    name: str
    label: str
    family: str | None
    row_dim: str | None
    row_names: list[str]
    step_names: list[str]
    time_column: str | None

    @classmethod
    def from_maps(
        cls, maps: Maps, variable: str, most_cells_a_side: int, *, fade: bool
    ) -> MapStack:
        """Take all steps of a variable, thinned to no more cells than the picture has pixels.

        With `fade`, take the maps' support too, if they have one.
        """
        array = _get_variable(maps, variable)
        name = "" if array.name is None else str(array.name)
        attrs = array.attrs
        y_dim, x_dim = spatial_dims(array)
        row_dim = _find_row_dim(array, (y_dim, x_dim))
        row_names = _name_rows(array, row_dim)
        support = _find_support(maps, array) if fade else None

        if "time" not in array.dims:
            array = array.expand_dims("time")
        array = array.reset_coords(drop=True)
        if support is not None:
            array = array.assign_coords({_SUPPORT: support})
        array, edges = _sort_and_thin(array, _find_crs(maps), most_cells_a_side)
        array = array.expand_dims("row") if row_dim is None else array.rename({row_dim: "row"})

        if "time" not in array.coords:
            step_names = [""]
        elif name == "change":
            step_names = name_changes(array["time"], attrs)
        else:
            step_names = name_times(array["time"])
        return cls(
            array=array.transpose("row", "time", y_dim, x_dim),
            edges=edges,
            name=name,
            label=_write_label(name, attrs),
            family=attrs.get("family", maps.attrs.get("family")),
            row_dim=row_dim,
            row_names=row_names,
            step_names=step_names,
            time_column=maps.attrs.get("time_column"),
        )

    @property
    def has_time(self) -> bool:
        return "time" in self.array.coords

    @property
    def n_rows(self) -> int:
        return len(self.row_names)

    @property
    def n_steps(self) -> int:
        return len(self.step_names)

    def select_steps(self, time: Any, most: int) -> MapStack:
        """Keep the steps that `time` names or, for None, up to `most` well-spread ones."""
        if not self.has_time:
            if time is not None:
                raise InputError(
                    f"time={time!r} was given, but the map has no time.", "Leave it out."
                )
            return self
        stack = self._drop_blank_start() if time is None and self.name == "change" else self
        return stack._take_steps(choose_steps(stack.array["time"], time, most))

    def select_rows(self, rows: Positions) -> MapStack:
        names = [self.row_names[row] for row in rows]
        return replace(self, array=self.array.isel(row=rows), row_names=names)

    def require_one_row(self, purpose: str) -> None:
        if self.n_rows > 1:
            raise InputError(
                f"{purpose} shows one map a step, but {self.name!r} has {self.n_rows} along "
                f"{self.row_dim!r}.",
                f"Choose one first: maps.isel({self.row_dim}=0).",
            )

    def require_at_most(self, most: int, noun: str) -> None:
        n_maps = self.n_rows * self.n_steps
        if n_maps > most:
            raise InputError(
                f"That would be {count(n_maps, noun)}, and the limit is {most:,}.",
                f"Ask for at most {count(max(most // self.n_rows, 1), 'step')}, as a list of times "
                "or as a slice with a stride."
                if self.n_rows <= most
                else f"Choose fewer along {self.row_dim!r}: maps.isel({self.row_dim}=slice(6)).",
            )

    def compute(self) -> tuple[Floats, NDArray[np.bool_]]:
        """Compute the maps and their support together.

        Returns
        -------
        values : numpy.ndarray
            On (row, time, y, x), with NaN for all that is not finite.
        is_faded : numpy.ndarray
            Of the same shape: whether a cell has a value, but little support.
        """
        array = self.array.compute()
        values = array.to_numpy()
        values = values.astype(np.result_type(values, np.float32))
        values[np.isinf(values)] = np.nan
        if np.isnan(values).all():
            raise InputError(
                f"There is nothing to draw: {self.name or 'the map'!r} is missing in every cell "
                "of the chosen steps.",
                "Check the grid's mask and covariates, or choose other steps.",
            )
        is_faded = np.zeros(values.shape, dtype=bool)
        if _SUPPORT in array.coords:
            support = array[_SUPPORT].variable.set_dims(dict(array.sizes)).to_numpy()
            is_faded = (support < LITTLE_SUPPORT) & ~np.isnan(values)
        return values, is_faded

    def _take_steps(self, steps: Positions) -> MapStack:
        names = [self.step_names[step] for step in steps]
        return replace(self, array=self.array.isel(time=steps), step_names=names)

    def _drop_blank_start(self) -> MapStack:
        """Leave out the first steps of a change map, which have nothing to be compared with."""

        def has_values(step: int) -> bool:
            return bool(self.array.isel(time=step).notnull().any())

        steps = np.argsort(self.array["time"].to_numpy())
        first = bisect_left(steps, True, key=has_values)  # Bisection computes few of the steps.
        return self._take_steps(steps[min(first, steps.size - 1) :])


def _get_variable(maps: Maps, variable: str) -> xr.DataArray:
    if isinstance(maps, xr.DataArray):
        array = maps
    elif isinstance(variable, str) and variable in maps.data_vars:
        array = maps[variable]
    else:
        names = ", ".join(repr(name) for name, array in maps.data_vars.items() if array.ndim > 1)
        description = MAP_VARIABLES.get(str(variable))
        hint = _HINTS_BY_DIMENSION.get(str(description.dimension), "") if description else ""
        if variable == "boosted":
            hint = "Fit with boost=True."
        if variable == "presence":
            hint = "Fit with family='delta_gamma' or 'delta_lognormal'."
        raise InputError(f"The maps have no variable {variable!r}. They have: {names}.", hint)
    if array.dtype.kind not in "biuf":
        raise InputError(f"Only numbers can be drawn, but {array.name!r} holds {array.dtype}.")
    for dim, size in array.sizes.items():
        if not size:
            hint = "Check the selection that made it; a slice must follow the axis's direction."
            raise InputError(
                f"There is nothing to draw: {array.name!r} has length 0 along {str(dim)!r}.",
                "The fit accepted no scale; see its summary." if dim == "scale" else hint,
            )
    return array


def _find_support(maps: Maps, array: xr.DataArray) -> xr.Variable | None:
    """Find the support of a map. That of one without time, such as a mean, is the usual support."""
    if not isinstance(maps, xr.Dataset) or "support" not in maps or array.name == "support":
        return None
    support = maps["support"].variable
    if "time" in support.dims and "time" not in array.dims:
        steps = spread_positions(support.sizes["time"], _STEPS_FOR_MEAN_SUPPORT)
        support = support.isel(time=steps).mean("time", skipna=False)
    return support if set(support.dims) <= set(array.dims) else None


def _find_crs(maps: Maps) -> pyproj.CRS | None:
    try:
        return grid_crs(maps)
    except InputError:  # A picture needs no CRS until shapes are to be placed on it.
        return None


def _find_row_dim(array: xr.DataArray, spatial: tuple[str, str]) -> str | None:
    others = [str(dim) for dim in array.dims if dim not in (*spatial, "time")]
    if len(others) > 1:
        raise InputError(
            f"{array.name!r} has too many dimensions to draw: {', '.join(others)} beside time and "
            "space.",
            f"Choose along one first: maps.isel({others[0]}=0).",
        )
    if "time" in array.dims and "time" not in array.coords:
        raise InputError(
            "The dimension 'time' has no coordinate.",
            "Set one with maps = maps.assign_coords(time=...).",
        )
    return others[0] if others else None


def _name_rows(array: xr.DataArray, row_dim: str | None) -> list[str]:
    """Name the rows by their coordinates, which a selected scale or quantile keeps as scalars."""

    def get_values(name: str) -> NDArray[Any]:
        return np.atleast_1d(array[name].to_numpy())

    def describes_rows(name: str) -> bool:
        return name in array.coords and array[name].dims == ((row_dim,) if row_dim else ())

    if describes_rows("bandwidth_min") and describes_rows("bandwidth_max"):
        return list(map(_name_group, get_values("bandwidth_min"), get_values("bandwidth_max")))
    if describes_rows("bandwidth"):
        return [
            format_length(bandwidth) if np.isfinite(bandwidth) else COMMON_EFFECT
            for bandwidth in get_values("bandwidth")
        ]
    if describes_rows("probability"):
        return [f"{100 * probability:.4g}% quantile" for probability in get_values("probability")]
    if describes_rows("threshold"):
        return [f"Above {threshold:,.10g}" for threshold in get_values("threshold")]
    if describes_rows("draw"):
        return [f"Draw {draw}" for draw in get_values("draw")]
    for name in ("term_name", "term", "part_name", "part"):  # Files have numbers beside names.
        if describes_rows(name):
            return [str(term) for term in get_values(name)]
    if row_dim is None or array.sizes[row_dim] == 1:
        return [""]
    return [f"{row_dim} {value}" for value in get_values(row_dim)]


def _name_group(finest: float, coarsest: float) -> str:
    if not np.isfinite(coarsest):
        return f"Broad patterns\n{format_length(finest)} and above" if finest > 0 else "All scales"
    if finest > 0:
        return f"Middle-sized patterns\n{format_length(finest)} to {format_length(coarsest)}"
    return f"Local detail\nbelow {format_length(coarsest)}"


def _write_label(name: str, attrs: dict[Any, Any]) -> str:
    label = str(attrs.get("long_name", name))
    units = str(attrs.get("units", "%" if name == "change" else ""))
    units = {"1": "", "percent": "%"}.get(units, units)
    return f"{label} ({units})" if units else label


def _sort_and_thin(
    array: xr.DataArray, crs: pyproj.CRS | None, most_cells_a_side: int
) -> tuple[xr.DataArray, CellEdges]:
    """Turn both axes to ascend, and keep the middle cell of each run that shares a pixel."""
    y_dim, x_dim = spatial_dims(array)
    centres = {dim: array[dim].to_numpy().astype(float) for dim in (x_dim, y_dim)}
    if crs is not None:
        centres[x_dim] = unwrap_longitudes(centres[x_dim], crs)
    gaps = [np.abs(np.diff(values)).min() for values in centres.values() if values.size > 1]
    edges = {}
    for dim, values in centres.items():
        cells = CellAxis.from_centres(values, lone_width=min(gaps, default=1.0))
        stride = math.ceil(values.size / most_cells_a_side)
        starts = np.arange(0, values.size, stride)
        middles = np.minimum(starts + stride // 2, values.size - 1)
        edges[dim] = np.append(cells.edges[starts], cells.edges[-1])
        array = array.isel({dim: cells.order[middles]})
    return array, CellEdges(x=edges[x_dim], y=edges[y_dim], crs=crs)
