"""The percentage change of maps from one time to another."""

from __future__ import annotations

import math
import numbers
import re
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm.analysis import lags
from xcfstm.analysis.inputs import make_lazy, read_variable
from xcfstm.grids.cf import georeference
from xcfstm.grids.grid import grid_crs
from xcfstm.predict.variables import MAP_VARIABLES

_TRANSFORM = re.compile(r"\b(log\w*|sqrt|cbrt|exp\w*|arc\w+|power|scale|center|standardize)\(")
_CALL = re.compile(r"^[\w.]+\((?P<argument>.*)\)$")


def change(
    maps: xr.Dataset | xr.DataArray,
    periods: int = 1,
    variable: str = "prediction",
    *,
    start: Any = None,
    end: Any = None,
) -> xr.DataArray:
    """Return the lazy percentage change, 100 × (now / then − 1), on the variable's dimensions."""
    _check_arguments(periods, start, end)
    maps, variable = read_variable(maps, variable)
    now = make_lazy(maps[[variable]])[variable]
    time = lags.get_time(now, "A change")
    attrs: dict[str, Any] = {"units": "%"}
    is_partial = lags.mark_partial_means(time)
    if start is None:
        earlier = lags.pair_by_steps(time, int(periods))
        if (earlier != lags.NO_EARLIER).any():
            span = f"over {lags.describe_steps(time, int(periods))}"
            attrs["periods"] = int(periods)
        else:  # As for monthly means of daily maps.
            earlier = lags.pair_by_order(time, int(periods))
            span = f"over {lags.describe_maps(time, int(periods))}"
        then = _take_earlier_maps(now, earlier)
    else:
        names = lags.name_times(time)
        first = lags.find_position(time, start, "start")
        then = now.variable.isel(time=first)
        attrs["start"] = names[first]
        span = f"since {names[first]}"
        if end is not None:
            last = lags.find_position(time, end, "end")
            now = now.isel(time=last)
            is_partial &= np.isin(np.arange(time.size), [first, last])
            span = f"from {names[first]} to {names[last]}"

    lags.warn_of_partial_means(time, is_partial)
    log_base = find_log_base(maps, variable)
    percent = compute_percent_change(now.variable, then, log_base)
    subject = name_subject(maps, variable, is_logged=log_base is not None)
    percent.attrs = {"long_name": f"Change in {subject} {span}", **attrs}
    return georeference(xr.Dataset({"change": percent}, now.coords), grid_crs(maps))["change"]


def _check_arguments(periods: Any, start: Any, end: Any) -> None:
    if not isinstance(periods, numbers.Integral) or isinstance(periods, bool) or periods < 1:
        raise InputError(
            f"periods must be a whole number of steps, 1 or more, not {periods!r}.",
            "To compare two times, give start= and end=.",
        )
    if start is None and end is not None:
        raise InputError(f"end={end!r} has no time to be compared with.", "Give start= too.")
    if start is not None and periods != 1:
        raise InputError(
            f"periods={periods} and start={start!r} each say what to compare with.",
            "Leave one out.",
        )


def _take_earlier_maps(now: xr.DataArray, earlier: np.ndarray) -> xr.Variable:
    has_earlier = xr.Variable("time", earlier != lags.NO_EARLIER)
    # A time without an earlier one is paired with itself, so that it costs no further map.
    then = now.variable.isel(time=np.where(has_earlier, earlier, np.arange(earlier.size)))
    return then.chunk(now.chunksizes).where(has_earlier)


def compute_percent_change(
    now: xr.Variable, then: xr.Variable, log_base: float | None
) -> xr.Variable:
    """Compute the change in percent between two values, or the numbers whose logs they are."""
    if log_base is not None:
        return 100 * xr.apply_ufunc(np.expm1, (now - then) * math.log(log_base), dask="allowed")
    then = then.where(then != 0)
    return 100 * (now - then) / then


def get_log_base(maps: xr.Dataset, variable: str) -> float | None:
    """Return the base of the log that a map is in, if the formula logged the response."""
    base = (maps.attrs | maps[variable].attrs).get("response_log_base")
    return float(base) if base is not None and _is_level(variable) else None


def find_transformed_response(maps: xr.Dataset, variable: str) -> str | None:
    """Return the response, such as "np.sqrt(price)", if a map is of some transform of it."""
    response = str((maps.attrs | maps[variable].attrs).get("response", ""))
    is_transformed = _TRANSFORM.search(response) or get_log_base(maps, variable) is not None
    return response if is_transformed and _is_level(variable) else None


def find_log_base(maps: xr.Dataset, variable: str) -> float | None:
    """Find the base of the log that a map is in, and warn of any other transform of it."""
    base = get_log_base(maps, variable)
    response = find_transformed_response(maps, variable)
    if base is None and response is not None:
        warn(
            f"The maps are of {response}, so the percentages are too. For those of the response "
            "itself, fit it untransformed with a family that suits it, such as 'lognormal'."
        )
    return base


def _is_level(variable: str) -> bool:
    """Tell whether a map shares the response's transform. The sd of a log is not a log."""
    description = MAP_VARIABLES.get(variable)
    return description is not None and description.kind == "level" and description.units != "slope"


def name_subject(maps: xr.Dataset, variable: str, is_logged: bool) -> str:
    """Name what changes: "price" for the prediction of either price or np.log(price)."""
    if variable not in ("prediction", "prediction_draw"):
        return variable
    response = str((maps.attrs | maps[variable].attrs).get("response", variable))
    return _CALL.sub(r"\g<argument>", response) if is_logged else response
