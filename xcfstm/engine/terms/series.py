"""What the terms that depend on the step alone have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcfstm.engine.compute.hashing import derive_key, normal_vectors
from xcfstm.engine.compute.jit import kernel
from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.evaluation.lanes import SlotRows
from xcfstm.engine.evaluation.steps import TargetSteps
from xcfstm.engine.terms.base import LaneStates, Simulation, Stream, Term
from xcfstm.engine.time.interpolation import Forecaster
from xcfstm.engine.time.smoothing import Dynamics, gaps_between


@dataclass(frozen=True, kw_only=True)
class Series(Term):
    """A value for each occupied step, on the user's link scale, times some `multiplier`."""

    mean: np.ndarray
    variance: np.ndarray
    forecaster: Forecaster
    dynamics: Dynamics | None  # Of its smoother. A model without rows may lack them.
    turns: Sequence[float]

    @abstractmethod
    def multiplier(self, design: np.ndarray) -> Any:
        """Give what the series multiplies, for a design (..., column)."""

    @property
    def unit(self) -> float:
        """The `multiplier` that a unit of the smoother's states stands for."""
        return 1.0

    def at(self, when: TargetSteps) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the mean at some steps, and the variance that an empty one adds."""
        mean = self.mean[when.nearest]
        added = np.zeros(len(when.steps))
        for i, stencil in zip(when.empty, when.find_stencils(self.forecaster), strict=True):
            mean[i] = stencil.weights @ self.mean[stencil.sources]
            added[i] = stencil.variance
        return mean, added

    def simulate(self, simulation: Simulation) -> LaneStates:
        assert self.dynamics is not None
        key = simulation.key_of(Stream.SERIES, simulation.number)
        series = simulate_series(self.dynamics, simulation.steps, key)
        true = (np.sqrt(simulation.dispersion) * series).astype(np.float32)
        simulation.response[:] += self._spread(true, simulation.rows)
        return {"true": true}

    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        for own, error in zip(states, errors, strict=True):
            error += self._spread(own["true"] - own["fitted"], rows)

    def _spread(self, by_step: np.ndarray, rows: SlotRows) -> np.ndarray:
        values = by_step.take(rows.occupied, axis=0)
        values *= np.reshape(self.multiplier(rows.design) / self.unit, (-1, 1)).astype(np.float32)
        return values


def simulate_series(dynamics: Dynamics, steps: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Give `LANES` independent series under a temporal model, by (step, lane)."""
    gaps, move = np.unique(gaps_between(steps)[:-1], return_inverse=True)
    jumps = [dynamics.jump(gap) for gap in gaps.tolist()]
    transition, noise = (np.concatenate(part) for part in zip(*jumps, strict=True))
    values, vectors = np.linalg.eigh(noise)
    # Of all square roots, the symmetric one alone does not depend on how eigenvectors are chosen.
    root = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT
    size = noise.shape[1]
    normal = normal_vectors(derive_key(key, np.arange(len(steps))[:, None], np.arange(size)))
    states = np.einsum("tij,tjl->til", root[move], normal, order="C")
    _carry_forward(np.ascontiguousarray(transition), move, states)
    level = np.sqrt(dynamics.level[0]) * normal_vectors(derive_key(key, -1))
    return np.einsum("i,til->tl", dynamics.observation_matrix[0], states) + level


@kernel
def _carry_forward(transition: np.ndarray, move: np.ndarray, states: np.ndarray) -> None:
    """Turn the shocks (step, state, lane) into the states that they lead to."""
    for t in range(1, len(states)):
        for i in range(states.shape[1]):
            for j in range(states.shape[1]):
                for lane in range(LANES):
                    states[t, i, lane] += transition[move[t], i, j] * states[t - 1, j, lane]
