"""Draws of a delta model: each is the product of an independent draw of each part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.fitted.delta import DeltaFitted, DeltaPrediction
from xcfstm.engine.simulation.draws import DrawBatch, Simulator


@dataclass(frozen=True)
class DeltaBatch(SizedForCluster):
    """It stands where a `DrawBatch` does."""

    presence: DrawBatch
    amount: DrawBatch

    def draw_cells(self, fitted: DeltaFitted, found: DeltaPrediction, *cells: Any) -> np.ndarray:
        draws = self.presence.draw_cells(fitted.presence, found.presence, *cells)
        draws *= self.amount.draw_cells(fitted.amount, found.amount, *cells)
        return draws

    def draw_rows(self, fitted: DeltaFitted, found: DeltaPrediction, *rows: Any) -> np.ndarray:
        draws = self.presence.draw_rows(fitted.presence, found.presence, *rows)
        draws *= self.amount.draw_rows(fitted.amount, found.amount, *rows)
        return draws


@dataclass(frozen=True)
class DeltaSimulator(SizedForCluster):
    """It stands where a `Simulator` does. The parts' seeds differ, as their responses do."""

    presence: Simulator
    amount: Simulator

    @classmethod
    def of(cls, fitted: DeltaFitted) -> DeltaSimulator:
        return cls(Simulator.of(fitted.presence), Simulator.of(fitted.amount))

    @property
    def fitted(self) -> DeltaFitted:
        return DeltaFitted(self.presence.fitted, self.amount.fitted)

    def simulate(self, draws: range) -> DeltaBatch:
        return DeltaBatch(self.presence.simulate(draws), self.amount.simulate(draws))
