"""The dimensions that some variables have before (time, y, x), and what lies along them.

To add a dimension, add a row to `_DIMENSIONS` with a function that lists what lies along it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._messages import format_float
from xcfstm.engine.fitted.delta import AnyFitted, list_parts
from xcfstm.engine.terms.slopes import LocalSlope
from xcfstm.observations.encoder import Encoder
from xcfstm.predict.draws import DRAWS_PER_BATCH, make_batch_tasks
from xcfstm.predict.options import PredictOptions
from xcfstm.predict.scales import assign_groups, group_coords, scale_coords
from xcfstm.predict.variables import MAP_VARIABLES, MapVariable


@dataclass(frozen=True)
class Items:
    """What lies along a variable's own dimension."""

    values: Sequence[Any]  # As the variable's function takes them.
    coords: dict[str, xr.Variable]
    per_chunk: int = 1  # More, where the engine computes several for little more than one.
    format_value: Callable[[Any], str] = str  # For the end of a column's name, at points.
    # Where the items of a chunk must be computed before use, this takes a name and the values of
    # each chunk, and gives a dask graph in which ``(name, i)`` stands for those of the i-th.
    make_tasks: Callable[[str, list[Any]], Mapping[Any, Any]] | None = None


def select_variables(
    options: PredictOptions, encoder: Encoder, fitted: AnyFitted
) -> list[tuple[MapVariable, Items | None]]:
    """List the variables that this fit has and the options ask for, each with its items."""
    items = {name: list_items(options, encoder, fitted) for name, list_items in _DIMENSIONS.items()}
    selected: list[tuple[MapVariable, Items | None]] = []
    for variable in MAP_VARIABLES.values():
        if variable.applies_to is not None and not variable.applies_to(fitted):
            continue
        if variable.dimension is None:
            selected.append((variable, None))
        elif items[variable.dimension] is not None:
            selected.append((variable, items[variable.dimension]))
    return selected


def _list_scales(options: PredictOptions, encoder: Encoder, fitted: AnyFitted) -> Items | None:
    """List the scales that each component sums."""
    if options.components is False:
        return None
    bandwidths = np.asarray(fitted.bandwidths)
    if options.components is True:
        return Items([[scale] for scale in range(bandwidths.size)], scale_coords(bandwidths))
    edges = options.components
    group = assign_groups(bandwidths, edges)
    groups = [np.flatnonzero(group == number).tolist() for number in range(edges.size + 1)]
    return Items(groups, group_coords(edges))


def _list_probabilities(
    options: PredictOptions, encoder: Encoder, fitted: AnyFitted
) -> Items | None:
    if not options.quantiles.size:
        return None
    attrs = {"long_name": "probability", "units": "1"}
    coordinate = xr.Variable("probability", options.quantiles, attrs)
    return Items(options.quantiles.tolist(), {"probability": coordinate})


def _list_draws(options: PredictOptions, encoder: Encoder, fitted: AnyFitted) -> Items | None:
    if not options.draws:
        return None
    numbers = np.arange(options.draws, dtype=np.int32)
    coordinate = xr.Variable("draw", numbers, {"long_name": "number of the draw", "units": "1"})
    return Items(
        range(options.draws),
        {"draw": coordinate},
        per_chunk=DRAWS_PER_BATCH,
        make_tasks=partial(make_batch_tasks, fitted),
    )


def _list_thresholds(options: PredictOptions, encoder: Encoder, fitted: AnyFitted) -> Items | None:
    if not options.exceedance.size:
        return None
    attrs = {"long_name": f"threshold of {encoder.design.response_name}"}
    coords = {"threshold": xr.Variable("threshold", options.exceedance, attrs)}
    return Items(options.exceedance.tolist(), coords, format_value=format_float)


def _list_terms(options: PredictOptions, encoder: Encoder, fitted: AnyFitted) -> Items | None:
    """List the slopes that vary in space, by their columns of the design."""
    columns = [slope.column for slope in list_parts(fitted)[0].select(LocalSlope)]
    if not columns:
        return None
    names = encoder.design.terms
    values = np.array([names[column] for column in columns], object)
    coordinate = xr.Variable("term", values, {"long_name": "term"})
    return Items(columns, {"term": coordinate}, len(columns), format_value=names.__getitem__)


# Each function returns None if the variables along its dimension are to be left out.
_DIMENSIONS: dict[str, Callable[[PredictOptions, Encoder, AnyFitted], Items | None]] = {
    "scale": _list_scales,
    "term": _list_terms,
    "probability": _list_probabilities,
    "draw": _list_draws,
    "threshold": _list_thresholds,
}
