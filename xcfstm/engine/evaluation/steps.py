"""The steps to predict, and how the empty ones are made from the occupied."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.evaluation.field import Field
from xcfstm.engine.time.interpolation import Forecaster, Stencil


@dataclass(frozen=True)
class TargetSteps:
    """The steps to predict, placed among the occupied ones."""

    occupied: np.ndarray
    steps: np.ndarray
    nearest: np.ndarray  # For each, the index of the nearest occupied step.
    empty: np.ndarray  # Indices of those without data.

    @classmethod
    def among(cls, occupied: np.ndarray, steps: np.ndarray) -> TargetSteps:
        steps = np.asarray(steps, np.int64)
        nearest = np.searchsorted((occupied[1:] + occupied[:-1]) / 2, steps)
        return cls(occupied, steps, nearest, np.flatnonzero(occupied[nearest] != steps))

    def find_stencils(self, forecaster: Forecaster) -> list[Stencil]:
        """Find how each empty step is made from the occupied ones."""
        if not len(self.empty):  # Choosing an interpolator takes time, and most uses need none.
            return []
        return forecaster.find_stencils(self.occupied, self.steps[self.empty])

    def find_sources(
        self, field: Field, forecaster: Forecaster
    ) -> tuple[np.ndarray, list[Stencil]]:
        """Find the occupied steps that a field needs for these, and the empty ones' stencils."""
        stencils = self.find_stencils(forecaster) if field.layers else []
        sources = [stencil.sources for stencil in stencils]
        return np.unique(np.concatenate([self.nearest, *sources])), stencils
