"""The rows or cells to predict, and a field's values there on any steps.

An empty step is a weighted sum of occupied ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.evaluation.field import Field
from xcfstm.engine.evaluation.steps import TargetSteps
from xcfstm.engine.space.cells import Tiles
from xcfstm.engine.time.interpolation import Forecaster


class FieldValues(NamedTuple):
    """A field by (row,) or (step, cell)."""

    mean: np.ndarray  # On the user's link scale.
    unexplained: np.ndarray
    added_variance: np.ndarray  # What an empty step adds where the data explain the field.
    lasting: np.ndarray  # The part of `unexplained` that is the same at every step.


@dataclass(frozen=True, kw_only=True)
class TargetSet(ABC):
    """Rows or cells. Its arrays broadcast to (row,) or to (step, cell)."""

    when: TargetSteps
    step_index: np.ndarray  # Into `when`.
    xy: np.ndarray  # (location, 2)
    location: np.ndarray  # Into `xy`.
    site: np.ndarray | None = None  # (location,) The fitted site there, or -1.
    design: np.ndarray  # With a last axis of columns, which any groups' levels follow.
    offset: np.ndarray | None
    link_unit: float  # One unit of a field's states, on the user's link scale.

    @abstractmethod
    def evaluate(self, field: Field, forecaster: Forecaster) -> FieldValues: ...


@dataclass(frozen=True, kw_only=True)
class TargetRows(TargetSet):
    """Rows, each at its own location and step."""

    def evaluate(self, field: Field, forecaster: Forecaster) -> FieldValues:
        when, location = self.when, self.location
        nearest = when.nearest[self.step_index]
        mean, changing, lasting = field.at_rows(self.xy, location, nearest).astype(float)
        added = np.zeros(len(location))
        if not field.layers:
            return FieldValues(mean, changing + 1, added, lasting)
        if len(when.empty):
            # Each row at an empty step becomes one row for each of that step's sources.
            order = np.argsort(self.step_index, kind="stable")
            starts, ends = np.searchsorted(self.step_index[order], [when.empty, when.empty + 1])
            stencils = when.find_stencils(forecaster)
            rows, sources, weights = [], [], []
            for start, end, stencil in zip(starts, ends, stencils, strict=True):
                own = order[start:end]
                mean[own] = 0.0
                added[own] = stencil.variance
                rows.append(np.repeat(own, len(stencil.sources)))
                sources.append(np.tile(stencil.sources, len(own)))
                weights.append(np.tile(stencil.weights, len(own)))
            row = np.concatenate(rows)
            values = field.at_rows(self.xy, location[row], np.concatenate(sources))[0]
            mean += np.bincount(row, np.concatenate(weights) * values, len(mean))
        return FieldValues(self.link_unit * mean, changing + lasting, added, lasting)


@dataclass(frozen=True, kw_only=True)
class TargetCells(TargetSet):
    """Every cell of a map's block, at every step."""

    tiles: Tiles | None  # Without them a field is slower, but has a row's value to the last digit.

    def evaluate(self, field: Field, forecaster: Forecaster) -> FieldValues:
        at_steps: Any = partial(field.at_locations, self.xy)
        if self.tiles is not None:
            at_steps = partial(field.at_tiles, self.tiles, layers=range(len(field.layers)))
        return evaluate_cells(field, forecaster, at_steps, self.when, self.link_unit)


def evaluate_cells(
    field: Field,
    forecaster: Forecaster,
    at_steps: Callable[[np.ndarray], np.ndarray],
    when: TargetSteps,
    link_unit: float,
) -> FieldValues:
    """Evaluate a field by (step, cell). `at_steps` does so on occupied steps, as `at_tiles`."""
    needed, stencils = when.find_sources(field, forecaster)
    values, changing, lasting = at_steps(needed)
    nearest = np.searchsorted(needed, when.nearest)
    mean = values[nearest]
    added = np.zeros((len(nearest), 1))
    for i, stencil in zip(when.empty, stencils, strict=False):
        sources = values[np.searchsorted(needed, stencil.sources)]
        mean[i] = np.einsum("s,sn->n", stencil.weights, sources)
        added[i] = stencil.variance
    lasting = lasting[:1].copy()
    unexplained = changing[nearest] + (lasting + (not field.layers))
    return FieldValues(link_unit * mean, unexplained, added, lasting)
