"""One map variable made ready to draw: checked, named, and computed for the chosen steps only."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError, count
from xcfstm.inputs.grid import grid_crs, spatial_dims
from xcfstm.outputs.plot_steps import change_names, choose_steps, step_names

Maps = xr.Dataset | xr.DataArray
Floats = NDArray[np.floating[Any]]

COMMON_EFFECT = "Common time effect"


@dataclass(frozen=True)
class Cells:
    """Where the cells lie: ascending edges in the grid's CRS."""

    x_edges: Floats
    y_edges: Floats
    crs: pyproj.CRS | None

    @property
    def is_geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def aspect(self) -> float:
        """The ground length of a unit of y over that of a unit of x."""
        if not self.is_geographic:
            return 1.0
        latitude = (self.y_edges[0] + self.y_edges[-1]) / 2
        return 1 / max(math.cos(math.radians(latitude)), 0.01)

    @property
    def height_over_width(self) -> float:
        return float(self.aspect * np.ptp(self.y_edges) / np.ptp(self.x_edges))

    def wrap(self, x: Floats) -> Floats:
        """Longitudes in the grid's own convention; other coordinates as they are."""
        if not self.is_geographic:
            return x
        west = (self.x_edges[0] + self.x_edges[-1]) / 2 - 180
        return (x - west) % 360 + west


@dataclass(frozen=True)
class Layer:
    """A lazy variable on (row, time, y, x), with x and y ascending.

    Rows are the scales or probabilities, if the variable has them.
    """

    array: xr.DataArray
    cells: Cells
    name: str
    label: str
    family: str | None
    row_dim: str | None
    row_names: list[str]
    step_names: list[str]

    @classmethod
    def of(cls, maps: Maps, variable: str, side: int) -> Layer:
        """All steps of a variable, with `side` cells a side at most."""
        array = _variable(maps, variable)
        y_dim, x_dim = spatial_dims(array)
        row_dim = _row_dim(array, (y_dim, x_dim))
        row_names = _row_names(array, row_dim)
        attrs = array.attrs
        if "time" not in array.dims:
            array = array.expand_dims("time")
        array, cells = _arrange(array, y_dim, x_dim, _crs_or_none(maps), side)
        array = array.reset_coords(drop=True)
        array = array.expand_dims("row") if row_dim is None else array.rename({row_dim: "row"})
        name = "" if array.name is None else str(array.name)
        steps = step_names(array["time"]) if "time" in array.coords else [""]
        if name == "change" and "periods" in attrs and "time" in array.coords:
            steps = change_names(array["time"], int(attrs["periods"]))
        return cls(
            array=array.transpose("row", "time", y_dim, x_dim),
            cells=cells,
            name=name,
            label=_label(name, attrs),
            family=attrs.get("family", maps.attrs.get("family")),
            row_dim=row_dim,
            row_names=row_names,
            step_names=steps,
        )

    @property
    def has_time(self) -> bool:
        return "time" in self.array.coords

    def with_steps(self, time: Any, most: int) -> Layer:
        """The steps that `time` names or, for None, up to `most` well-spread ones."""
        if not self.has_time:
            if time is not None:
                raise InputError(f"time={time!r} was given, but the map has no time. Leave it out.")
            return self
        layer = self._without_blank_start() if time is None and self.name == "change" else self
        return layer._take(choose_steps(layer.array["time"], time, most))

    def _take(self, steps: NDArray[np.intp]) -> Layer:
        names = [self.step_names[step] for step in steps]
        return replace(self, array=self.array.isel(time=steps), step_names=names)

    def _without_blank_start(self) -> Layer:
        """Leave out the first steps of a change map, which have nothing to be compared with."""
        steps = np.argsort(self.array["time"].to_numpy())
        first = bisect_left(
            steps, True, key=lambda step: bool(self.array.isel(time=step).notnull().any())
        )
        return self._take(steps[min(first, steps.size - 1) :])

    def with_rows(self, rows: NDArray[np.intp]) -> Layer:
        names = [self.row_names[row] for row in rows]
        return replace(self, array=self.array.isel(row=rows), row_names=names)

    def require_one_row(self, purpose: str) -> None:
        if len(self.row_names) > 1:
            raise InputError(
                f"{purpose} shows one map a step, but {self.name!r} has {len(self.row_names)} "
                f"along {self.row_dim!r}. Choose one first: maps.isel({self.row_dim}=0)."
            )

    def require_at_most(self, most: int, noun: str) -> None:
        if (asked := len(self.row_names) * len(self.step_names)) > most:
            raise InputError(
                f"That would be {count(asked, noun)}, and the limit is {most:,}. Ask for fewer "
                "steps, such as every tenth with time=slice(None, None, 10)."
            )

    def compute(self) -> Floats:
        """The values, with NaN for all that is not finite."""
        values = self.array.to_numpy()
        values = values.astype(np.result_type(values, np.float32))
        values[np.isinf(values)] = np.nan
        if np.isnan(values).all():
            raise InputError(
                f"There is nothing to draw: {self.name or 'the map'!r} is missing in every cell "
                "of the chosen steps. Check the grid's mask and covariates, or choose other steps."
            )
        return values


def distance_text(metres: float) -> str:
    """Such as "12.5 km" or "340 m"."""
    rounded = float(f"{metres:.3g}")
    return f"{rounded / 1000:,g} km" if rounded >= 1000 else f"{rounded:g} m"


def _variable(maps: Maps, variable: str) -> xr.DataArray:
    if isinstance(maps, xr.DataArray):
        array = maps
    elif isinstance(variable, str) and variable in maps.data_vars:
        array = maps[variable]
    else:
        names = ", ".join(repr(name) for name, array in maps.data_vars.items() if array.ndim > 1)
        cure = " Predict with components=True." if variable == "component" else ""
        raise InputError(f"The maps have no variable {variable!r}. They have: {names}.{cure}")
    if array.dtype.kind not in "biuf":
        raise InputError(f"Only numbers can be drawn, but {array.name!r} holds {array.dtype}.")
    if empty := [str(dim) for dim, size in array.sizes.items() if not size]:
        raise InputError(
            f"There is nothing to draw: {array.name!r} has length 0 along {empty[0]!r}. "
            + (
                "The fit accepted no scale; see its summary."
                if empty[0] == "scale"
                else "Check the selection that made it; a slice must follow the axis's direction."
            )
        )
    return array


def _crs_or_none(maps: Maps) -> pyproj.CRS | None:
    try:
        return grid_crs(maps)
    except InputError:
        return None


def _row_dim(array: xr.DataArray, spatial: tuple[str, str]) -> str | None:
    others = [str(dim) for dim in array.dims if dim not in (*spatial, "time")]
    if len(others) > 1:
        raise InputError(
            f"{array.name!r} has too many dimensions to draw: {', '.join(others)} beside time and "
            f"space. Choose along one first: maps.isel({others[0]}=0)."
        )
    if "time" in array.dims and "time" not in array.coords:
        raise InputError("The dimension 'time' has no coordinate. Set one with assign_coords.")
    return others[0] if others else None


def _row_names(array: xr.DataArray, row_dim: str | None) -> list[str]:
    """Names from the coordinates, which a selected scale or probability keeps as scalars."""

    def along(name: str) -> NDArray[Any]:
        return np.atleast_1d(array[name].to_numpy())

    def describes_rows(name: str) -> bool:
        return name in array.coords and array[name].dims == ((row_dim,) if row_dim else ())

    if describes_rows("bandwidth_min") and describes_rows("bandwidth_max"):
        return list(map(_group_name, along("bandwidth_min"), along("bandwidth_max")))
    if describes_rows("bandwidth"):
        return [
            distance_text(bandwidth) if np.isfinite(bandwidth) else COMMON_EFFECT
            for bandwidth in along("bandwidth")
        ]
    if describes_rows("probability"):
        return [f"{100 * probability:.4g}% quantile" for probability in along("probability")]
    if row_dim is None or array.sizes[row_dim] == 1:
        return [""]
    return [f"{row_dim} {value}" for value in along(row_dim)]


def _group_name(low: float, high: float) -> str:
    if not np.isfinite(high):
        return f"{distance_text(low)} and above" if low > 0 else "All scales"
    if low > 0:
        return f"{distance_text(low)} to {distance_text(high)}"
    return f"Below {distance_text(high)}"


def _label(name: str, attrs: dict[Any, Any]) -> str:
    label = str(attrs.get("long_name", name))
    units = str(attrs.get("units", "%" if name == "change" else ""))
    units = {"1": "", "percent": "%"}.get(units, units)
    return f"{label} ({units})" if units else label


def _arrange(
    array: xr.DataArray, y_dim: str, x_dim: str, crs: pyproj.CRS | None, side: int
) -> tuple[xr.DataArray, Cells]:
    """Turn both axes to ascend, and thin out cells that would be smaller than a pixel."""
    centres = {dim: array[dim].to_numpy().astype(float) for dim in (x_dim, y_dim)}
    if crs is not None and crs.is_geographic:
        centres[x_dim] = np.unwrap(centres[x_dim], period=360)
    gaps = [np.abs(np.diff(values)).min() for values in centres.values() if values.size > 1]
    edges = {}
    for dim, values in centres.items():
        order = np.argsort(values)
        all_edges = _edges(values[order], lone_width=min(gaps, default=1.0))
        stride = math.ceil(values.size / side)
        starts = np.arange(0, values.size, stride)
        edges[dim] = np.append(all_edges[starts], all_edges[-1])
        array = array.isel({dim: order[np.minimum(starts + stride // 2, values.size - 1)]})
    return array, Cells(edges[x_dim], edges[y_dim], crs)


def _edges(centres: Floats, lone_width: float) -> Floats:
    if centres.size == 1:
        return centres[0] + lone_width * np.array([-0.5, 0.5])
    inner = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])
