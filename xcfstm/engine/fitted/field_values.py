"""A field's values on any steps. An empty step is a weighted sum of occupied ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xcfstm.engine.fitted.field import Field
from xcfstm.engine.fitted.steps import TargetSteps
from xcfstm.engine.time.interpolation import Forecaster


class FieldValues(NamedTuple):
    """A field by (row,) or (step, cell)."""

    mean: np.ndarray  # On the user's link scale.
    unexplained: np.ndarray
    added_variance: np.ndarray  # What an empty step adds where the data explain the field.


def evaluate_rows(
    field: Field,
    forecaster: Forecaster,
    locations: np.ndarray,
    location: np.ndarray,
    when: TargetSteps,
    step_index: np.ndarray,
    link_unit: float,
) -> FieldValues:
    """Evaluate a field at rows, which index `locations` and `when`. See `Field.at_rows`."""
    nearest = when.nearest[step_index]
    mean, unexplained = field.at_rows(locations, location, nearest).astype(float)
    added = np.zeros(len(location))
    if not field.layers:
        return FieldValues(mean, unexplained + 1, added)
    if len(when.empty):
        # Each row at an empty step becomes one row for each of that step's sources.
        order = np.argsort(step_index, kind="stable")
        starts, ends = np.searchsorted(step_index[order], [when.empty, when.empty + 1])
        stencils = when.find_stencils(forecaster, field.steps)
        rows, sources, weights = [], [], []
        for start, end, stencil in zip(starts, ends, stencils, strict=True):
            own = order[start:end]
            mean[own] = 0.0
            added[own] = stencil.variance
            rows.append(np.repeat(own, len(stencil.sources)))
            sources.append(np.tile(stencil.sources, len(own)))
            weights.append(np.tile(stencil.weights, len(own)))
        row = np.concatenate(rows)
        values, _ = field.at_rows(locations, location[row], np.concatenate(sources))
        mean += np.bincount(row, np.concatenate(weights) * values, len(mean))
    return FieldValues(link_unit * mean, unexplained, added)


def evaluate_cells(
    field: Field,
    forecaster: Forecaster,
    at_steps: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    when: TargetSteps,
    link_unit: float,
) -> FieldValues:
    """Evaluate a field by (step, cell). `at_steps` does so on occupied steps, as `at_tiles`."""
    needed, stencils = when.find_sources(field, forecaster)
    values, unexplained = at_steps(needed)
    nearest = np.searchsorted(needed, when.nearest)
    mean = values[nearest]
    added = np.zeros((len(nearest), 1))
    for i, stencil in zip(when.empty, stencils, strict=False):
        sources = values[np.searchsorted(needed, stencil.sources)]
        mean[i] = np.einsum("s,sn->n", stencil.weights, sources)
        added[i] = stencil.variance
    unexplained = unexplained[nearest] + (not field.layers)
    return FieldValues(link_unit * mean, unexplained, added)
