"""The steps to predict, and the effects that depend on the step alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.fitted.field import Field
from xcfstm.engine.time.interpolation import Forecaster, Stencil


@dataclass(frozen=True)
class TargetSteps:
    """The steps to predict, placed among the occupied ones."""

    steps: np.ndarray
    nearest: np.ndarray  # For each, the index of the nearest occupied step.
    empty: np.ndarray  # Indices of those without data.

    @classmethod
    def among(cls, occupied: np.ndarray, steps: np.ndarray) -> TargetSteps:
        steps = np.asarray(steps, np.int64)
        nearest = np.searchsorted((occupied[1:] + occupied[:-1]) / 2, steps)
        return cls(steps, nearest, np.flatnonzero(occupied[nearest] != steps))

    def find_stencils(self, forecaster: Forecaster, occupied: np.ndarray) -> list[Stencil]:
        """Find how each empty step is made from the occupied ones."""
        if not len(self.empty):  # Choosing an interpolator takes time, and most uses need none.
            return []
        return forecaster.find_stencils(occupied, self.steps[self.empty])

    def find_sources(
        self, field: Field, forecaster: Forecaster
    ) -> tuple[np.ndarray, list[Stencil]]:
        """Find the occupied steps that a field needs for these, and the empty ones' stencils."""
        stencils = self.find_stencils(forecaster, field.steps) if field.layers else []
        sources = [stencil.sources for stencil in stencils]
        return np.unique(np.concatenate([self.nearest, *sources])), stencils


@dataclass(frozen=True)
class Series:
    """The common time effect, or a coefficient's departures from its mean, by occupied step."""

    term: int | None  # None for the common effect.
    centre: float  # The value of the term at which a departure has no effect.
    mean: np.ndarray
    variance: np.ndarray
    forecaster: Forecaster

    def at(self, occupied: np.ndarray, when: TargetSteps) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the mean at some steps, and the variance that an empty one adds."""
        mean = self.mean[when.nearest]
        added = np.zeros(len(when.steps))
        stencils = when.find_stencils(self.forecaster, occupied)
        for i, stencil in zip(when.empty, stencils, strict=True):
            mean[i] = stencil.weights @ self.mean[stencil.sources]
            added[i] = stencil.variance
        return mean, added
