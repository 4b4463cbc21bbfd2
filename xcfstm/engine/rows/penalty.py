"""A smooth effect is a straight line plus *bends*: columns of the design that are shrunk to 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class SmoothColumns(NamedTuple):
    """Where a smooth effect lies in the design, and how it may bend."""

    has_line: bool  # It is the column before the bends. A cycle has none.
    bends: np.ndarray  # Columns whose values are of the order of 1.
    priors: np.ndarray  # (alternative, bend) The coefficients' variances, up to a factor.

    @property
    def columns(self) -> slice:
        return slice(self.bends[0] - self.has_line, self.bends[-1] + 1)


def list_bends(smooths: Sequence[SmoothColumns] | Sequence[Shrinkage]) -> np.ndarray:
    return np.array([column for smooth in smooths for column in smooth.bends], np.int64)


@dataclass(frozen=True)
class Shrinkage:
    """How far the data let one smooth effect bend, in the engine's unit."""

    bends: np.ndarray
    variance: np.ndarray  # (bend,) The prior's.
    strength: np.ndarray  # (bend,) What a squared coefficient adds to the deviance.
    degrees_of_freedom: float  # The effective ones, with that of any line.


@dataclass(frozen=True)
class Penalty:
    """The shrinkage of all smooth effects, for coefficients β in the engine's basis."""

    smooths: Sequence[Shrinkage]
    matrix: np.ndarray  # The P of β'Pβ.
    bias: np.ndarray  # The covariance of Pβ under the prior, by which the estimate is pulled aside.

    @classmethod
    def of(cls, smooths: Sequence[Shrinkage], basis: np.ndarray) -> Penalty | None:
        if not smooths:
            return None
        mix = basis[list_bends(smooths)]
        strength = np.concatenate([smooth.strength for smooth in smooths])
        variance = np.concatenate([smooth.variance for smooth in smooths])
        return cls(smooths, mix.T * strength @ mix, mix.T * (strength**2 * variance) @ mix)
