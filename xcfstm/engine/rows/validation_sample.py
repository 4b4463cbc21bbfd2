"""The sample of held-out rows that the main process keeps, to calibrate and report on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.predictors import Predictors, Problem
from xcfstm.engine.rows.scaling import Scaling

MAX_VALIDATION_ROWS = 20_000


@dataclass(frozen=True)
class ValidationSample:
    """Some held rows, or hidden ones, in the user's units. Every array has an entry for each."""

    hidden: bool
    site: np.ndarray  # Its rank on the curve.
    occupied: np.ndarray  # Its step's index among the occupied steps.
    in_gap: np.ndarray  # Of the fit that holds it out.
    position: np.ndarray  # In the user's frame.
    observed: np.ndarray
    weight: np.ndarray
    design: np.ndarray  # (row, term)
    origin: np.ndarray  # The user's linear predictor where the engine's is zero.
    link_unit: float

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling, hidden: bool = False) -> ValidationSample:
        parts = problem.collect(_take_columns, hidden=hidden)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        response = scaling.unit * columns.pop("response").astype(float)
        if scaling.is_linear:
            origin = problem.family.modelled(columns["observed"]) - response
        else:
            origin = np.full(len(response), np.log(scaling.unit))
        columns["design"] = columns["design"] @ np.linalg.inv(scaling.basis)
        return cls(hidden=hidden, origin=origin, link_unit=scaling.link_unit, **columns)

    def take(self, chosen: np.ndarray) -> ValidationSample:
        """Select rows by a mask. The result no longer gives `eta`."""
        columns = {name: value[chosen] for name, value in vars(self).items() if np.ndim(value)}
        return replace(self, **columns)

    def eta(self, predictors: Predictors) -> np.ndarray:
        """Return (2, row): the linear predictor from the fit without each row, and from fit 0."""
        parts = predictors.problem.collect(_take_rows, predictors.eta, hidden=self.hidden)
        return self.origin + self.link_unit * np.hstack(parts).astype(float)


def _take_rows(chunk: Chunk, eta: np.ndarray, hidden: bool) -> np.ndarray:
    return eta.take(chunk.holdout(hidden).sampled)


def _take_columns(chunk: Chunk, hidden: bool) -> dict[str, np.ndarray]:
    rows = chunk.holdout(hidden)
    _, slot = rows.sampled
    return {
        "site": chunk.site[rows.location],
        "occupied": chunk.step[slot] + chunk.first,
        "in_gap": rows.in_gap,
        "position": chunk.position[slot],
        "observed": chunk.observed[slot],
        "response": chunk.response[slot],
        "weight": chunk.weight[0, slot].astype(float),
        "design": chunk.design[:, slot].T,
    }
