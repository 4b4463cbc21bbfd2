"""The working residuals of one chunk (eq. 3), and the sums that regress them on its design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.jit import kernel, reduction
from xcfstm.engine.families.distributions import Distribution
from xcfstm.engine.rows.chunks import Chunk

_BLOCK_SLOTS = 2048  # A block of this many slots of every term stays in the cache.


@dataclass(frozen=True)
class Working:
    """Linearises a family about a linear predictor, as eq. 3 does."""

    family: Distribution
    damped: bool  # Whether to guard a log link against overshooting.

    def __call__(self, chunk: Chunk, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score w·r and the working weight w, which like `eta` are (fit, slot)."""
        if self.family.is_linear:
            score = chunk.response - eta
            score *= chunk.weight
            return score, chunk.weight
        score, weight = self.family.working(chunk.response, eta)
        if self.damped and self.family.link == "log":
            # Half the curvature at the observation: the same solution, without overshooting it.
            weight = np.maximum(weight + 0.5 * score, 0.5 * weight)
        score *= chunk.weight
        weight *= chunk.weight
        return score, weight


class NormalEquations(NamedTuple):
    """One chunk's part of the equations for a weighted least-squares step."""

    score: np.ndarray  # (fit, term) X'Wr.
    information: np.ndarray | None  # (fit, term, term) X'WX, unless it was known.


def sum_normal_equations(
    chunk: Chunk, eta: np.ndarray, working: Working, with_information: bool
) -> NormalEquations:
    """Sum the normal equations at the linear predictors `eta` (fit, slot)."""
    if working.family.is_linear and not with_information:
        return NormalEquations(
            _sum_residuals(chunk.design, chunk.response, eta, chunk.weight), None
        )
    score, weight = working(chunk, eta)
    information = None
    if with_information:
        information = weighted_products(chunk.design, chunk.design, weight, True)
    return NormalEquations(_sum_weighted(chunk.design, score), information)


@reduction
def _sum_weighted(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    sums = np.empty((len(weight), len(design)))
    for fit in range(len(weight)):
        for term in range(len(design)):
            total = 0.0
            for slot in range(weight.shape[1]):
                total += weight[fit, slot] * design[term, slot]
            sums[fit, term] = total
    return sums


@reduction
def _sum_residuals(
    design: np.ndarray, response: np.ndarray, eta: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Do as `_sum_weighted` does with a linear family's score, without writing that out."""
    sums = np.zeros((len(weight), len(design)))
    for first in range(0, len(response), _BLOCK_SLOTS):
        y = response[first : first + _BLOCK_SLOTS]
        for fit in range(len(weight)):
            fitted, w = eta[fit, first:], weight[fit, first:]
            for term in range(len(design)):
                x = design[term, first:]
                total = 0.0
                for slot in range(len(y)):
                    total += (y[slot] - fitted[slot]) * w[slot] * x[slot]
                sums[fit, term] += total
    return sums


@reduction
def weighted_products(
    terms: np.ndarray, design: np.ndarray, weight: np.ndarray, symmetric: bool
) -> np.ndarray:
    """Return Z'WX (fit, term, term) for `terms` Z and `design` X (term, slot), W (fit, slot)."""
    sums = np.zeros((len(weight), len(design), len(design)))
    for first in range(0, weight.shape[1], _BLOCK_SLOTS):
        for fit in range(len(weight)):
            block = weight[fit, first : first + _BLOCK_SLOTS]
            for i in range(len(design)):
                for j in range(i + 1 if symmetric else len(design)):
                    left, right = terms[i, first:], design[j, first:]
                    total = 0.0
                    for slot in range(len(block)):
                        total += block[slot] * left[slot] * right[slot]
                    sums[fit, i, j] += total
                    if symmetric:
                        sums[fit, j, i] = sums[fit, i, j]
    return sums


@kernel
def add_terms(eta: np.ndarray, design: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return `eta` (fit, slot) plus `change` (fit, term) times `design` (term, slot)."""
    moved = eta.copy()
    for fit in range(len(eta)):
        for term in range(len(design)):
            factor = change[fit, term]
            for slot in range(eta.shape[1]):
                moved[fit, slot] += factor * design[term, slot]
    return moved
