"""A table of a map's mean or total in each polygon, as an index too, with intervals from draws."""

from __future__ import annotations

from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm._messages import python_only, spell
from xcfstm._text import count, format_list
from xcfstm.analysis import lags
from xcfstm.analysis.change import (
    compute_percent_change,
    find_log_base,
    find_transformed_response,
    get_log_base,
)
from xcfstm.analysis.check_steps import check_steps
from xcfstm.analysis.inputs import read_variable
from xcfstm.analysis.sums import PolygonSums, sum_by_polygon
from xcfstm.grids.geometry import north_up
from xcfstm.grids.grid import grid_crs, spatial_dims
from xcfstm.grids.overlaps import Overlay, outline_cells
from xcfstm.grids.polygons import read_polygons
from xcfstm.predict.variables import MAP_VARIABLES

# What a response may be per: the size in square metres, or None for one cell.
TOTAL_UNITS = {"km2": 1e6, "ha": 1e4, "m2": 1.0, "cell": None}
# The columns that may follow the mean or total, in their order.
STATISTICS = (
    "sd", "lower", "upper", "index", "index_lower", "index_upper", "support", "coverage",
)  # fmt: skip
INTERVAL = 0.95

_DRAWS = "prediction_draw"
_POLYGON = "_polygon"  # The dimension, under a name that no map has.
_FEWEST_DRAWS = 20  # The interval of so many holds 86% of the distribution that they come from.


def zonal(
    maps: xr.Dataset | xr.DataArray,
    polygons: gpd.GeoDataFrame | gpd.GeoSeries | None = None,
    variable: str = "prediction",
    *,
    base: Any = None,
    by: str | list[str] | None = None,
    total_per: str | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Tabulate the mean or the total of a map in each polygon, at each step."""
    if isinstance(polygons, str) and polygons in getattr(maps, "data_vars", ()):
        raise InputError(
            f"The first argument is the polygons, but {polygons!r} is a map.",
            spell("For its mean over the whole grid, use {variable}.", variable=polygons),
        )
    maps, variable = read_variable(maps, variable)
    _check_arguments(maps, variable, polygons, by, total_per)
    base_position = None
    if base is not None:
        base_position = lags.find_position(lags.get_time(maps[variable], "An index"), base, "base")

    crs = grid_crs(maps)
    y_dim, x_dim = spatial_dims(maps)
    selected, affine = north_up(_select_maps(maps, variable), crs, "A mean by polygon")
    shape = (selected.sizes[y_dim], selected.sizes[x_dim])
    if polygons is None:
        shapes = np.array([outline_cells(affine, (slice(0, shape[0]), slice(0, shape[1])))])
        labels = pd.Index([0])
    else:
        shapes, labels = read_polygons(polygons, crs, by)
    overlay, (rows, columns) = Overlay.place(shapes, affine, shape, crs)
    draws = _DRAWS if variable == "prediction" and _DRAWS in selected else None
    window = selected.isel({y_dim: rows, x_dim: columns})
    add_up = partial(
        sum_by_polygon,
        overlay=overlay,
        n_polygons=len(shapes),
        draws=draws,
        by_area=total_per != "cell",
        progress=progress,
    )
    sums = add_up(window)

    def average(array: xr.DataArray) -> np.ndarray:
        return _to_mean_or_total(add_up(array.to_dataset(name="value"))["value"], None)

    def summarise(name: str, total_per: str | None) -> xr.Variable:
        dims = (*selected[name].dims[:-2], _POLYGON)
        return xr.Variable(dims, _to_mean_or_total(sums[name], total_per))

    table = {variable: summarise(variable, total_per)}
    estimate = table[variable]
    with np.errstate(divide="ignore", invalid="ignore"):
        coverage = sums[variable].cells * abs(affine.determinant) / shapely.area(shapes)
    table["coverage"] = estimate.copy(data=np.nan_to_num(coverage).clip(0, 1))
    _warn_of_empty_polygons(estimate, labels)
    log_base = get_log_base(maps, variable)
    means = None if total_per else average
    check_steps(window[variable], estimate, table["coverage"], labels, log_base, means)
    if variable == "prediction" and "support" in selected:
        table["support"] = summarise("support", total_per=None).where(estimate.notnull())

    drawn = None if draws is None else summarise(draws, total_per)
    if drawn is not None:
        table["sd"] = _compute_sd(drawn)
        table["lower"], table["upper"] = _compute_interval(drawn)
        _warn_if_draws_differ(table, sums[variable], sums[_DRAWS])
    if base_position is not None:
        log_base = find_log_base(maps, variable)
        table["index"] = _compute_index(estimate, base_position, log_base)
        if drawn is not None:
            # Each draw has its own base, so the error that all steps share cancels.
            drawn_index = _compute_index(drawn, base_position, log_base)
            table["index_lower"], table["index_upper"] = _compute_interval(drawn_index)

    leading = selected[variable].isel({y_dim: 0, x_dim: 0}, drop=True)
    frame = _to_long_table(table, variable, leading, labels)
    frame.attrs = _describe_table(maps, variable, base_position, total_per)
    return frame


def _check_arguments(
    maps: xr.Dataset, variable: str, polygons: Any, by: Any, total_per: Any
) -> None:
    if variable in ("coverage", "index"):
        raise InputError(
            f"The table has a column {variable!r} of its own.",
            python_only(
                f"Use maps = maps.rename({variable}='value'), and variable='value'.",
                instead="Rename it in the file.",
            ),
        )
    if by is not None and polygons is None:
        raise InputError(
            spell("{by} merges polygons, but none were given.", by=by), "Give them too."
        )
    if total_per is None:
        return
    if not isinstance(total_per, str) or total_per not in TOTAL_UNITS:
        raise InputError(
            spell("{total_per} is not a unit of area.", total_per=total_per),
            f"Say what the response is per, from {format_list(TOTAL_UNITS)}.",
        )
    if variable in MAP_VARIABLES and MAP_VARIABLES[variable].kind == "spread":
        raise InputError(
            f"The total of {variable!r} is not the error of a total.",
            spell(
                "Predict with {draws}, and the total of 'prediction' comes with its own sd.",
                draws=200,
            ),
        )
    response = find_transformed_response(maps, variable)
    if response is not None:
        raise InputError(
            f"The maps are of {response}, so their sum is not a total of the response.",
            "Fit it untransformed with a family that suits it, such as 'lognormal' or 'tweedie'.",
        )


def _select_maps(maps: xr.Dataset, variable: str) -> xr.Dataset:
    """Select the variable and, for the prediction, its support and draws, on (draw, ..., y, x)."""
    names = [variable]
    dims = set(maps[variable].dims)
    if variable == "prediction" and "support" in maps and set(maps["support"].dims) == dims:
        names.append("support")
    has_draws = _DRAWS in maps and "draw" not in dims and set(maps[_DRAWS].dims) == {"draw", *dims}
    if variable == "prediction" and has_draws and maps.sizes["draw"]:
        names.append(_DRAWS)
        if maps.sizes["draw"] < _FEWEST_DRAWS:
            warn(
                f"With {count(maps.sizes['draw'], 'draw')}, the intervals come out too narrow. "
                + spell("Predict with {draws}.", draws=200)
            )
    space = spatial_dims(maps)
    leading = [dim for dim in maps[variable].dims if dim not in space]
    return maps[names].transpose(..., *leading, *space)


def _to_mean_or_total(sums: PolygonSums, total_per: str | None) -> np.ndarray:
    """Divide the totals in place, since those of draws can be large. No cells give NaN."""
    divisor = sums.weight if total_per is None else TOTAL_UNITS[total_per] or 1.0
    return np.divide(sums.total, np.where(sums.weight > 0, divisor, np.nan), out=sums.total)


def _compute_index(values: xr.Variable, base_position: int, log_base: float | None) -> xr.Variable:
    return 100 + compute_percent_change(values, values.isel(time=base_position), log_base)


def _compute_sd(drawn: xr.Variable) -> xr.Variable:
    if drawn.sizes["draw"] == 1:
        return xr.full_like(drawn.isel(draw=0), np.nan, dtype=float)
    return drawn.astype(float).std("draw", ddof=1, skipna=False)  # Totals have huge squares.


def _compute_interval(drawn: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    tail = (1 - INTERVAL) / 2
    lower, upper = drawn.quantile([tail, 1 - tail], "draw", skipna=False).astype(float)
    return lower, upper


def _warn_of_empty_polygons(estimate: xr.Variable, labels: pd.Index) -> None:
    is_empty = np.isnan(estimate.values).reshape(-1, len(labels)).all(axis=0)
    if estimate.size and is_empty.any():
        warn(
            f"No cell has a value in {np.count_nonzero(is_empty):,} of "
            f"{count(len(labels), 'polygon')} (the first is {labels[is_empty].tolist()[0]!r}), "
            "so their rows are NaN. They are empty, outside the grid or masked."
        )


def _warn_if_draws_differ(
    table: dict[str, xr.Variable], predicted: PolygonSums, drawn: PolygonSums
) -> None:
    """Warn if the prediction was masked or rescaled after the fit, and its draws were not."""
    estimate, lower, upper = table["prediction"], table["lower"], table["upper"]
    # An interval's width further out, chance is no longer the cause, even with few draws.
    margin = upper - lower + 1e-5 * abs(estimate)
    is_far = (estimate < lower - margin) | (estimate > upper + margin)
    are_shifted = len(drawn.total) >= _FEWEST_DRAWS and is_far.sum() > estimate.count() / 2
    if are_shifted or not np.allclose(drawn.cells[0], predicted.cells, rtol=1e-6):
        warn(
            "'prediction_draw' does not match 'prediction', so the sd and the intervals are wrong. "
            "If you masked or rescaled one of them, do the same to the other."
        )


def _to_long_table(
    table: dict[str, xr.Variable], variable: str, leading: xr.DataArray, labels: pd.Index
) -> pd.DataFrame:
    """Lay out a row for each polygon and each position along the dimensions of `leading`."""
    keys = [name for name, coord in leading.coords.items() if coord.ndim or name == "time"]
    keys.sort(key=lambda name: name != "time")
    keys += [dim for dim in leading.dims if dim not in keys]
    statistics = [name for name in STATISTICS if name in table and name != variable]
    dataset = xr.Dataset(table, leading.coords)
    frame = dataset.to_dataframe(dim_order=[_POLYGON, *leading.dims]).reset_index()
    return frame[[*keys, variable, *statistics]].set_axis(labels.take(frame[_POLYGON].to_numpy()))


def _describe_table(
    maps: xr.Dataset, variable: str, base_position: int | None, total_per: str | None
) -> dict[str, str]:
    """Return what `plot_zonal` needs for its labels, as text that any file format can hold."""
    attrs = maps[variable].attrs
    long_name = str(attrs.get("long_name", variable))
    described = {"variable": variable}
    described["long_name"] = f"{long_name}, {'total' if total_per else 'mean'}"
    if "units" in attrs and not total_per:
        described["units"] = str(attrs["units"])
    if base_position is not None:
        described["base"] = lags.name_times(maps["time"])[base_position]
    return described
