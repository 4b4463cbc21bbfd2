"""The bends of a smooth effect. They are columns of the design, so x'β already holds their value.

What sets them apart is that they are shrunk: a replay needs their penalty, and draws their prior.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.compute.hashing import normal_vectors
from xcfstm.engine.evaluation.lanes import SlotRows, subtract_terms
from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.rows.penalty import Shrinkage
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.terms.base import (
    Frame,
    LaneStates,
    Role,
    Simulation,
    Stream,
    Summands,
    Term,
    TermValues,
)


@dataclass(frozen=True)
class Smooth(Shrinkage, Term):
    """One ``s(x)``. It stands before `Coefficients` among the terms."""

    role = Role.FIXED
    turns = (np.inf,)

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        return TermValues()

    def simulate(self, simulation: Simulation) -> LaneStates:
        """Make up true bends, so that the draws hold what the penalty would flatten."""
        rows = simulation.rows
        keys = simulation.key_of(Stream.BENDS, self.bends)
        bends = np.sqrt(self.variance)[:, None] * normal_vectors(keys)
        truth = np.ascontiguousarray(np.linalg.inv(rows.basis)[:, self.bends] @ bends, np.float32)
        subtract_terms(rows.engine_design, -truth, simulation.response)
        return {"truth": truth}

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        """Take the truth from β, which `Coefficients` then reads as its error."""
        return replace(predictors, beta=predictors.beta - np.transpose(states.get("truth", 0.0)))

    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        """`Coefficients` adds them."""

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        name = names[self.bends[0]].rpartition("[")[0]
        return {"Smooths": f"{name} with {self.degrees_of_freedom:.1f} effective df"}
