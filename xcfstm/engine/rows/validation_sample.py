"""The sample of held-out rows that the driver keeps, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.chunks import Chunk
from xcfstm.engine.paths import Paths, Problem, rows_of
from xcfstm.engine.scaling import Scaling

MOST_WATCHED = 20_000


@dataclass(frozen=True)
class Watched:
    hidden: bool
    site: np.ndarray  # Rank on the curve.
    occupied: np.ndarray  # Index among the occupied steps.
    position: np.ndarray
    observed: np.ndarray
    weight: np.ndarray
    design: np.ndarray  # The user's.
    origin: np.ndarray  # The user's linear predictor where the engine's is zero.
    link_unit: float

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling, hidden: bool = False) -> Watched:
        parts = problem.collect(_describe, hidden=hidden)
        site, occupied, position, observed, response, weight, design = map(
            np.concatenate, zip(*parts, strict=True)
        )
        origin = np.full(len(site), np.log(scaling.unit))
        if scaling.is_linear:
            origin = problem.family.modelled(observed) - scaling.unit * response.astype(float)
        design = np.einsum("nq,qp->np", design, np.linalg.inv(scaling.basis))
        rest = weight.astype(float), design, origin, scaling.link_unit
        return cls(hidden, site, occupied, position, observed, *rest)

    def eta(self, paths: Paths) -> np.ndarray:
        """Linear predictors from the path that holds each row out, and from the full fit."""
        return self.origin + self.link_unit * paths.watched(self.hidden)


def _describe(chunk: Chunk, hidden: bool) -> tuple:
    rows = rows_of(chunk, hidden)
    slot = rows.slot[rows.watched]
    return (
        chunk.site[rows.place],
        chunk.step[slot] + chunk.first,
        chunk.position[slot],
        chunk.observed[slot],
        chunk.response[slot],
        chunk.weight[0, slot],
        chunk.design[:, slot].T,
    )
