"""A covariate whose coefficient varies, as the engine reads it off its own columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.preparation import Start


@dataclass(frozen=True)
class Regressor:
    """A column of the user's design, standardised."""

    column: int
    mix: np.ndarray  # The column as a combination of the engine's columns.
    mean: float
    sd: float

    @classmethod
    def of(cls, start: Start, column: int) -> Regressor:
        values = start.validation.design[:, column]
        regressor = cls.from_basis(start.scaling.basis, column, values.mean(), values.std())
        return replace(regressor, sd=max(regressor.sd, 1e-6 * float(np.linalg.norm(regressor.mix))))

    @classmethod
    def from_basis(cls, basis: np.ndarray, column: int, mean: float, sd: float) -> Regressor:
        return cls(column, np.linalg.inv(basis)[:, column], float(mean), float(sd))

    def evaluate(self, chunk: Chunk) -> np.ndarray:
        """Return the standardised column, by slot."""
        column = np.einsum("p,pn->n", self.mix, chunk.design)
        return ((column - self.mean) / self.sd).astype(np.float32)
