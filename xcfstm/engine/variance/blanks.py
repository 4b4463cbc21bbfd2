"""What it costs a prediction that some of its covariates were blank, and were imputed.

The formula's values are taken to be jointly normal, as *scores* of variance 1. Those that go blank
together are a *block*. Rows to predict may have, after the design's own columns, one for each
block, which is 1 where that was imputed. Any groups' levels come after these *marks*.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.families.base import Distribution

_VALUES_AT_ONCE = 2**21
_MOST_IN_MEAN = 1.0  # No more of the variance raises a mean.


class BlankPattern(NamedTuple):
    """Some rows that lack equally many scores."""

    rows: np.ndarray
    kind: np.ndarray  # (row,) Into `lacking`.
    lacking: np.ndarray  # (kind, blank) Which scores those are.

    def select(self, matrix: np.ndarray) -> np.ndarray:
        """Cut each kind's square out of a matrix (score, score)."""
        return matrix[self.lacking[:, :, None], self.lacking[:, None, :]]


def find_patterns(blank: np.ndarray, block: np.ndarray) -> Iterator[BlankPattern]:
    """Group the rows that lack any score. `blank` is (row, block), and `block` is by score."""
    n_lacking = blank @ np.bincount(block, minlength=blank.shape[1])
    for size in np.unique(n_lacking[n_lacking > 0]):
        alike = np.flatnonzero(n_lacking == size)
        for rows in np.array_split(alike, len(alike) * size**2 // _VALUES_AT_ONCE + 1):
            packed = np.ascontiguousarray(np.packbits(blank[rows], axis=1))
            keys = packed.view(f"S{packed.shape[1]}").ravel()
            _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
            lacking = np.nonzero(blank[rows[first]][:, block])[1]
            yield BlankPattern(rows, kind, lacking.reshape(-1, size))


@dataclass(frozen=True)
class BlankVariance:
    """The variance that imputing adds to a fitted linear predictor."""

    precision: np.ndarray  # (score, score)
    block: np.ndarray  # (score,)
    slope_moments: np.ndarray  # (score, score) The mean products of its slopes by the scores.
    reading: np.ndarray  # (term, block) The design times this marks the blanks that have a flag.

    @property
    def marks(self) -> slice:
        n_terms, n_blocks = self.reading.shape
        return slice(n_terms, n_terms + n_blocks)

    def read_marks(self, design: np.ndarray) -> np.ndarray:
        """Mark by (..., block) what was imputed, as the marks or else the flags show."""
        has_marks = design.shape[-1] > len(self.reading)
        return (design[..., self.marks] if has_marks else design @ self.reading) > 0.5

    def evaluate(self, blank: np.ndarray) -> np.ndarray:
        """Compute the variance for marks (..., block)."""
        flat = blank.reshape(-1, blank.shape[-1])
        variance = np.zeros(len(flat))
        for own in find_patterns(flat, self.block):
            covariance = np.linalg.inv(own.select(self.precision))
            by_kind = np.sum(covariance * own.select(self.slope_moments), axis=(1, 2))
            variance[own.rows] = np.maximum(by_kind, 0)[own.kind]
        return variance.reshape(blank.shape[:-1])


class BlankCost(NamedTuple):
    """What imputing adds at some rows or cells, on the link scale."""

    variance: Any
    shift: Any  # The rise of the mean that comes of that variance, or None.


NO_BLANKS = BlankCost(0.0, None)


def assess_blanks(
    blanks: BlankVariance | None, design: np.ndarray, family: Distribution
) -> BlankCost:
    """Find what imputing adds, for a design (..., column)."""
    if blanks is None:
        return NO_BLANKS
    marks = blanks.read_marks(design)
    variance = unfitted = blanks.evaluate(marks)
    if family.link == "log":  # A flag was fitted to the mean, and so holds its rise already.
        unfitted = variance - blanks.evaluate(marks & blanks.reading.any(axis=0))
    elif not family.has_mean_shift:
        return BlankCost(variance, None)
    return BlankCost(variance, np.minimum(unfitted, _MOST_IN_MEAN) / 2)


@dataclass(frozen=True)
class Blanks:
    """What a fit must know of the imputation. A *part* is one factor of one column of the design.

    Attributes
    ----------
    precision, block, reading : ndarray
        See `BlankVariance`.
    column : ndarray, shape (part, term)
        Marks each part's column.
    loading : ndarray, shape (part, score)
        Its slope by each score.
    moments : ndarray, shape (part, part)
        The mean products of what the parts are multiplied by, which is 1 but in an interaction.
    """

    precision: np.ndarray
    block: np.ndarray
    reading: np.ndarray
    column: np.ndarray
    loading: np.ndarray
    moments: np.ndarray

    def select(self, terms: np.ndarray) -> Blanks:
        """Keep only some columns of the design."""
        return replace(self, reading=self.reading[terms], column=self.column[:, terms])

    def mark(self, design: np.ndarray) -> np.ndarray:
        """Mark by (row, block) the blanks that a design's flags show."""
        return design @ self.reading > 0.5

    def with_coefficients(self, estimate: np.ndarray) -> BlankVariance:
        slopes = (self.column @ estimate)[:, None] * self.loading
        moments = slopes.T @ self.moments @ slopes
        return BlankVariance(self.precision, self.block, moments, self.reading)
