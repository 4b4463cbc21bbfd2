"""Warn where a mean or total moves only because its steps stand for different cells or seasons."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import warn
from xcfstm._messages import python_only
from xcfstm._text import count
from xcfstm.analysis import lags
from xcfstm.analysis.change import compute_percent_change
from xcfstm.analysis.inputs import make_lazy

_TOLERANCE = 2  # Percent of a mean.
_COVERAGE_TOLERANCE = 0.01  # The share of a total's cells that a step may lack.
_PATTERN_STEPS = 8


def check_steps(
    array: xr.DataArray,
    estimate: xr.Variable,
    coverage: xr.Variable,
    labels: pd.Index,
    log_base: float | None,
    average: Callable[[xr.DataArray], np.ndarray] | None,
) -> None:
    """Check the `estimate` and `coverage` on (..., polygon) of a map on (..., y, x).

    `average` gives the means by polygon of another such map. It is None if `estimate` is a total.
    """
    if array.sizes.get("time", 0) < 2 or not coverage.size:
        return

    def differ(values: xr.Variable, others: xr.Variable) -> xr.Variable:
        return abs(compute_percent_change(values, others, log_base)) > _TOLERANCE

    is_partial = lags.mark_partial_means(array["time"])
    for position in np.flatnonzero(is_partial):
        neighbour = estimate.isel(time=position - 1 if position else 1)
        is_partial[position] = differ(estimate.isel(time=position), neighbour).any()
    lags.warn_of_partial_means(array["time"], is_partial)

    tolerance = _COVERAGE_TOLERANCE if average is None else 1e-9
    is_off = (coverage > 0) & (coverage < (1 - tolerance) * coverage.max("time"))
    if average is not None and is_off.any():
        # Gaps move a mean only if their cells are unlike the others.
        still = estimate.copy(data=average(_hold_still(array, estimate, coverage)))
        is_off = is_off & (differ(still.max("time"), still.min("time")) | still.isnull())
    if is_off.any():
        warn(
            f"In {name_polygons(is_off.values, labels)} some steps lack cells that others have, so "
            f"their {'totals' if average is None else 'means'} cannot be compared: see the column "
            "'coverage'.",
            "Fill the gaps in the covariates"
            + python_only(
                ", or keep the same cells in Python: "
                "maps = maps.where(maps.prediction.notnull().all('time'))"
            ),
        )


def name_polygons(is_marked: np.ndarray, labels: pd.Index) -> str:
    """Count the polygons that an array on (..., polygon) marks anywhere, and name the first."""
    marked = labels[is_marked.reshape(-1, len(labels)).any(axis=0)].tolist()
    return f"{len(marked):,} of {count(len(labels), 'polygon')} (the first is {marked[0]!r})"


def _hold_still(array: xr.DataArray, estimate: xr.Variable, coverage: xr.Variable) -> xr.DataArray:
    """Give every step the mean map of the fullest steps, in the cells that it has itself."""
    others = [dim for dim in coverage.dims if dim != "time"]
    fullest = np.sort(np.argsort(-coverage.sum(others).values, kind="stable")[:_PATTERN_STEPS])
    lazy = make_lazy(array.to_dataset(name="value"))["value"]
    # A cell that lacks a high step must not pass for a low cell.
    level = estimate.mean(others).isel(time=fullest)
    pattern = (lazy.isel(time=fullest) - (level - level.mean())).mean("time")
    return pattern.where(lazy.notnull()).transpose(*array.dims)
