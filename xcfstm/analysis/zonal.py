"""A table of a map's mean or total in each polygon, as an index too, with intervals from draws."""

from __future__ import annotations

from dataclasses import replace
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
    name_subject,
)
from xcfstm.analysis.check_steps import check_steps, name_polygons
from xcfstm.analysis.inputs import make_lazy, read_variable
from xcfstm.analysis.sums import PolygonSums, sum_by_polygon
from xcfstm.analysis.weights import read_weights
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

_DRAWS = {"prediction": "prediction_draw", "filled": "filled_draw"}
_POLYGON = "_polygon"  # The dimension, under a name that no map has.
_WEIGHTS = "_weights"
_FEWEST_DRAWS = 20  # The interval of so many holds 86% of the distribution that they come from.


def zonal(
    maps: xr.Dataset | xr.DataArray,
    polygons: gpd.GeoDataFrame | gpd.GeoSeries | None = None,
    variable: str = "prediction",
    *,
    base: Any = None,
    by: str | list[str] | None = None,
    total_per: str | None = None,
    weights: str | xr.DataArray | None = None,
    geometric: bool = False,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Tabulate the mean or the total of a map in each polygon, at each step."""
    if isinstance(polygons, str) and polygons in getattr(maps, "data_vars", ()):
        raise InputError(
            f"The first argument is the polygons, but {polygons!r} is a map.",
            spell("For its mean over the whole grid, use {variable}.", variable=polygons),
        )
    maps, variable = read_variable(maps, variable)
    _check_arguments(maps, variable, polygons, by, total_per, geometric)
    base_steps = None
    if base is not None:
        base_steps = lags.find_base(lags.get_time(maps[variable], "An index"), base)

    crs = grid_crs(maps)
    y_dim, x_dim = spatial_dims(maps)
    selected = _select_maps(maps, variable)
    if weights is not None:
        selected[_WEIGHTS] = read_weights(weights, maps, variable)
    selected, affine = north_up(selected, crs, "A mean by polygon")
    shape = (selected.sizes[y_dim], selected.sizes[x_dim])
    if polygons is None:
        shapes = np.array([outline_cells(affine, (slice(0, shape[0]), slice(0, shape[1])))])
        labels = pd.Index([0])
    else:
        shapes, labels = read_polygons(polygons, crs, by)
    overlay, (rows, columns) = Overlay.place(shapes, affine, shape, crs)
    draws = _DRAWS[variable] if _DRAWS.get(variable) in selected else None
    window = selected.isel({y_dim: rows, x_dim: columns})
    log_base = get_log_base(maps, variable)
    logged = list(filter(None, [variable, draws])) if geometric and log_base is None else []
    # Weights are per cell, so they hold its area already.
    by_area = weights is None if total_per is None else total_per != "cell"

    def add_up(some: xr.Dataset, logged: list[str]) -> dict[str, PolygonSums]:
        terms = _weigh(some, variable, logged) if logged or weights is not None else some
        return sum_by_polygon(
            terms, overlay, len(shapes), draws=draws, by_area=by_area, progress=progress
        )

    def average(array: xr.DataArray) -> np.ndarray:
        some = window.drop_vars(set(window.data_vars) - {_WEIGHTS}).assign({variable: array})
        return _to_mean_or_total(add_up(some, logged=[]), variable, None)

    def summarise(name: str, total_per: str | None) -> xr.Variable:
        dims = (*selected[name].dims[:-2], _POLYGON)
        return xr.Variable(dims, _to_mean_or_total(sums, name, total_per))

    def undo_log(means: xr.Variable) -> xr.Variable:
        return (log_base or np.e) ** means.astype(float) if geometric else means

    sums = add_up(window, logged)
    _warn_of_empty_polygons(sums[variable], labels)
    if logged:
        _check_positive(sums, variable, labels)
    if weights is not None:
        _check_weights(sums[_WEIGHTS], sums[variable], labels, is_mean=total_per is None)
    mean_or_total = summarise(variable, total_per)
    estimate = undo_log(mean_or_total)
    table = {variable: estimate}
    with np.errstate(divide="ignore", invalid="ignore"):
        coverage = sums[variable].cells * abs(affine.determinant) / shapely.area(shapes)
    table["coverage"] = estimate.copy(data=np.nan_to_num(coverage).clip(0, 1))
    means = None if total_per else average
    in_map_units = estimate if logged else mean_or_total
    check_steps(window[variable], in_map_units, table["coverage"], labels, log_base, means)
    if variable == "prediction" and "support" in selected:
        table["support"] = summarise("support", total_per=None).where(estimate.notnull())

    drawn = None if draws is None else undo_log(summarise(draws, total_per))
    if drawn is not None:
        table["sd"] = _compute_sd(drawn)
        if logged:
            # Each cell's prediction holds the skew of its error, which a draw's logarithm loses.
            drawn = drawn * estimate / drawn.mean("draw")
        table["lower"], table["upper"] = _compute_interval(drawn)
        _warn_if_draws_differ(table, sums, variable)
    if base_steps is not None:
        find_log_base(maps, variable)  # It warns of any other transform.
        table_base = None if geometric else log_base
        table["index"] = _compute_index(estimate, base_steps, table_base)
        if drawn is not None:
            # Each draw has its own base, so the error that all steps share cancels.
            drawn_index = _compute_index(drawn, base_steps, table_base)
            table["index_lower"], table["index_upper"] = _compute_interval(drawn_index)

    leading = selected[variable].isel({y_dim: 0, x_dim: 0}, drop=True)
    frame = _to_long_table(table, variable, leading, labels)
    statistic = "total" if total_per else "geometric mean" if geometric else "mean"
    frame.attrs = _describe_table(maps, variable, base_steps, statistic, weights is not None)
    return frame


def _check_arguments(
    maps: xr.Dataset, variable: str, polygons: Any, by: Any, total_per: Any, geometric: Any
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
    if not isinstance(geometric, bool | np.bool_):
        raise InputError(f"geometric must be True or False, not {geometric!r}.")
    if total_per is None:
        return
    if geometric:
        raise InputError(
            spell("{geometric} asks for a mean, ", geometric=True)
            + spell("and {total_per} for a total.", total_per=total_per),
            "Leave one out.",
        )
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
    draws = _DRAWS.get(variable)
    has_draws = draws in maps and "draw" not in dims and set(maps[draws].dims) == {"draw", *dims}
    if draws and has_draws and maps.sizes["draw"]:
        names.append(draws)
        if maps.sizes["draw"] < _FEWEST_DRAWS:
            warn(
                f"With {count(maps.sizes['draw'], 'draw')}, the intervals come out too narrow. "
                + spell("Predict with {draws}.", draws=200)
            )
    space = spatial_dims(maps)
    leading = [dim for dim in maps[variable].dims if dim not in space]
    return maps[names].transpose(..., *leading, *space)


def _weigh(maps: xr.Dataset, variable: str, logged: list[str]) -> xr.Dataset:
    """Return the lazy terms of the sums: each map or its log times its weight, and the weights.

    A value that has no log gives minus infinity, which a sum keeps, whereas it would skip NaN.
    """
    lazy = make_lazy(maps.drop_vars(_WEIGHTS, errors="ignore"))
    array = lazy[variable].variable
    given = maps[_WEIGHTS].variable if _WEIGHTS in maps else xr.Variable((), 1)
    if given.ndim:
        given = given.chunk({dim: array.chunksizes[dim] for dim in given.dims})
    weights = given.fillna(0)
    terms = {}
    for name in lazy.data_vars:
        values = lazy[name].variable
        counted = values.where(weights > 0, 1)  # A cell without weight may hold anything.
        if name in logged:
            counted = np.log(counted.where(counted > 0)).fillna(-np.inf)
        terms[name] = (counted * weights).where(values.notnull() & array.notnull())
    if _WEIGHTS in maps:
        terms[_WEIGHTS] = given.where(array.notnull()).transpose(*array.dims)
    return xr.Dataset(terms, maps.coords)


def _to_mean_or_total(all_sums: dict[str, PolygonSums], name: str, total_per: Any) -> np.ndarray:
    """Divide the totals in place, since those of draws can be large. No cells give NaN."""
    sums = all_sums[name]
    if _WEIGHTS in all_sums and total_per is None:
        sums = replace(sums, weight=all_sums[_WEIGHTS].total)
    divisor = sums.weight if total_per is None else TOTAL_UNITS[total_per] or 1.0
    return np.divide(sums.total, np.where(sums.weight > 0, divisor, np.nan), out=sums.total)


def _compute_index(values: xr.Variable, base: np.ndarray, log_base: float | None) -> xr.Variable:
    """Scale the values, or the numbers whose logs they are, to a mean of 100 over the base."""
    if log_base is not None:
        values = log_base ** (values - values.isel(time=base[0]))
    level = values.isel(time=base).mean("time", skipna=False)
    return 100 + compute_percent_change(values, level, log_base=None)


def _compute_sd(drawn: xr.Variable) -> xr.Variable:
    if drawn.sizes["draw"] == 1:
        return xr.full_like(drawn.isel(draw=0), np.nan, dtype=float)
    return drawn.astype(float).std("draw", ddof=1, skipna=False)  # Totals have huge squares.


def _compute_interval(drawn: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    tail = (1 - INTERVAL) / 2
    lower, upper = drawn.quantile([tail, 1 - tail], "draw", skipna=False).astype(float)
    return lower, upper


def _warn_of_empty_polygons(sums: PolygonSums, labels: pd.Index) -> None:
    is_empty = (sums.weight == 0).reshape(-1, len(labels)).all(axis=0)
    if sums.weight.size and is_empty.any():
        warn(
            f"No cell has a value in {name_polygons(is_empty, labels)}, so their rows are NaN. "
            "They are empty, outside the grid or masked."
        )


def _check_positive(sums: dict[str, PolygonSums], variable: str, labels: pd.Index) -> None:
    """Refuse a map that has no log. Where only its draws have none, blank their sums."""
    problem = "A geometric mean needs values above zero, but {!r} has others in {}."
    hint = "Fit a family for positive values, such as 'lognormal', or leave out " + spell(
        "{geometric}.", geometric=True
    )
    has_no_log = np.isneginf(sums[variable].total)
    if has_no_log.any():
        raise InputError(problem.format(variable, name_polygons(has_no_log, labels)), hint)
    draws = _DRAWS.get(variable, "")
    if draws in sums and (has_no_log := np.isneginf(sums[draws].total)).any():
        sums[draws].total[has_no_log] = np.nan
        places = name_polygons(has_no_log, labels)
        warn(problem.format(draws, places) + " Their sd and intervals are NaN.", hint)


def _check_weights(
    weights: PolygonSums, values: PolygonSums, labels: pd.Index, is_mean: bool
) -> None:
    lacking = values.cells - weights.cells
    if (is_lacking := lacking > 1e-6).any():
        warn(
            f"The weights are missing in mapped cells of {name_polygons(is_lacking, labels)}, in "
            f"up to {np.ceil(lacking.max() - 1e-6):,.0f} of one. Those cells count for nothing.",
            "If that is right, give them the weight 0" + python_only(": weights.fillna(0)."),
        )
    if is_mean and (is_weightless := (weights.total == 0) & (values.weight > 0)).any():
        warn(
            f"No mapped cell has any weight in {name_polygons(is_weightless, labels)}, so their "
            "means are NaN.",
            "Check the weights, or leave out those polygons.",
        )


def _warn_if_draws_differ(
    table: dict[str, xr.Variable], sums: dict[str, PolygonSums], name: str
) -> None:
    """Warn if the prediction was masked or rescaled after the fit, and its draws were not."""
    predicted, drawn = sums[name], sums[_DRAWS[name]]
    estimate, lower, upper = table[name], table["lower"], table["upper"]
    # An interval's width further out, chance is no longer the cause, even with few draws.
    margin = upper - lower + 1e-5 * abs(estimate)
    is_far = (estimate < lower - margin) | (estimate > upper + margin)
    are_shifted = len(drawn.total) >= _FEWEST_DRAWS and is_far.sum() > estimate.count() / 2
    if are_shifted or not np.allclose(drawn.cells[0], predicted.cells, rtol=1e-6):
        warn(
            f"{_DRAWS[name]!r} does not match {name!r}, so the sd and the intervals are wrong. "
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
    maps: xr.Dataset, variable: str, base: np.ndarray | None, statistic: str, is_weighted: bool
) -> dict[str, str]:
    """Return what `plot_zonal` needs for its labels, as text that any file format can hold."""
    attrs = maps[variable].attrs
    long_name = str(attrs.get("long_name", variable))
    described = {"variable": variable}
    is_unlogged = statistic == "geometric mean" and get_log_base(maps, variable) is not None
    if is_unlogged:
        long_name = name_subject(maps, variable, is_logged=True)
    described["long_name"] = f"{long_name}, {'weighted ' if is_weighted else ''}{statistic}"
    if "units" in attrs and statistic != "total" and not is_unlogged:
        described["units"] = str(attrs["units"])
    if base is not None:
        names = lags.name_times(maps["time"])
        described["base"] = " to ".join(dict.fromkeys([names[base[0]], names[base[-1]]]))
    return described
