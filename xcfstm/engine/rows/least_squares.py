"""The working residuals of one chunk (eq. 3), and the sums that regress them on its design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.jit import force_inlined, kernel, reduction
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk

_BLOCK_SLOTS = 2048  # A block of this many slots of every term stays in the cache.


@dataclass(frozen=True)
class Working:
    """Linearises a family about a linear predictor, as eq. 3 does."""

    family: Distribution
    damped: bool  # Whether to guard a log link against overshooting.

    def __call__(self, chunk: Chunk, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score w·r and the working weight w, which like `eta` are (fit, slot)."""
        return self.linearise(chunk.response, eta, chunk.weight)

    def linearise(
        self, y: np.ndarray, eta: np.ndarray, prior_weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do the same for any rows."""
        if self.family.is_linear:
            score = y - eta
            score *= prior_weight
            return score, prior_weight
        score, weight = self.family.working(y, eta)
        if self.damped and self.family.link == "log":
            # Half the curvature at the observation: the same solution, without overshooting it.
            weight = np.maximum(weight + 0.5 * score, 0.5 * weight)
        score *= prior_weight
        weight *= prior_weight
        return score, weight


class NormalEquations(NamedTuple):
    """One chunk's part of the equations for a weighted least-squares step."""

    score: np.ndarray  # (fit, term) X'Wr.
    information: np.ndarray | None  # (fit, term, term) X'WX, unless it was known.


def sum_normal_equations(
    chunk: Chunk, eta: np.ndarray, working: Working, with_information: bool
) -> NormalEquations:
    """Sum the normal equations at the linear predictors `eta` (fit, slot)."""
    score = np.zeros((len(eta), len(chunk.design)))
    if working.family.is_linear:
        weight = chunk.weight
        _sum_residuals(chunk.design, chunk.response, eta, weight, score)
    else:
        weighted_residual, weight = working(chunk, eta)
        _sum_weighted(chunk.design, weighted_residual, score)
    information = None
    if with_information:
        information = weighted_products(chunk.design, chunk.design, weight, symmetric=True)
    return NormalEquations(score, information)


def weighted_products(
    terms: np.ndarray, design: np.ndarray, weight: np.ndarray, *, symmetric: bool
) -> np.ndarray:
    """Return Z'WX (fit, term, term) for `terms` Z and `design` X (term, slot), W (fit, slot)."""
    sums = np.zeros((len(weight), len(design), len(design)))
    _sum_products(terms, design, weight, symmetric, sums)
    return sums


def add_terms(eta: np.ndarray, design: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return `eta` (fit, slot) plus `change` (fit, term) times `design` (term, slot)."""
    moved = np.empty_like(eta)
    _add_terms(eta, design, change.astype(np.float32), moved)
    return moved


@force_inlined
def _block_from(first: int, n_slots: int) -> range:
    return range(np.uint64(first), np.uint64(min(first + _BLOCK_SLOTS, n_slots)))


@reduction
def _sum_weighted(design: np.ndarray, weight: np.ndarray, sums: np.ndarray) -> None:
    for fit in range(len(weight)):
        for term in range(len(design)):
            total = 0.0
            for slot in range(weight.shape[1]):
                total += weight[fit, slot] * design[term, slot]
            sums[fit, term] = total


@reduction
def _sum_residuals(
    design: np.ndarray, response: np.ndarray, eta: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    """Do as `_sum_weighted` does with a linear family's score, without writing that out."""
    for first in range(0, len(response), _BLOCK_SLOTS):
        for fit in range(len(eta)):
            own = min(fit, len(weight) - 1)
            for term in range(len(design)):
                total = np.float32(0)
                for slot in _block_from(first, len(response)):
                    score = (response[slot] - eta[fit, slot]) * weight[own, slot]
                    total += score * design[term, slot]
                sums[fit, term] += total


@reduction
def _sum_products(
    terms: np.ndarray, design: np.ndarray, weight: np.ndarray, symmetric: bool, sums: np.ndarray
) -> None:
    n_fits, n_slots = weight.shape
    for first in range(0, n_slots, _BLOCK_SLOTS):
        for fit in range(n_fits):
            for i in range(len(design)):
                for j in range(i + 1 if symmetric else len(design)):
                    total = 0.0
                    for slot in _block_from(first, n_slots):
                        total += weight[fit, slot] * terms[i, slot] * design[j, slot]
                    sums[fit, i, j] += total
                    if symmetric:
                        sums[fit, j, i] = sums[fit, i, j]


@kernel
def _add_terms(eta: np.ndarray, design: np.ndarray, change: np.ndarray, moved: np.ndarray) -> None:
    n_fits, n_slots = eta.shape
    for first in range(0, n_slots, _BLOCK_SLOTS):
        for fit in range(n_fits):
            for slot in _block_from(first, n_slots):
                moved[fit, slot] = eta[fit, slot]
            for term in range(len(design)):
                factor = change[fit, term]
                for slot in _block_from(first, n_slots):
                    moved[fit, slot] += factor * design[term, slot]


def sum_by_group(terms: np.ndarray, factor: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """Sum by group each term times `factor` and, in a last column, `factor` itself."""
    sums = np.zeros((size, len(terms) + 1))
    _add_by_group(terms, factor, group.astype(np.int32, copy=False), sums)
    return sums


@kernel
def _add_by_group(
    terms: np.ndarray, factor: np.ndarray, group: np.ndarray, sums: np.ndarray
) -> None:
    for slot in range(len(group)):
        row = np.uint64(group[slot])
        for term in range(len(terms)):
            sums[row, term] += terms[term, slot] * factor[slot]
        sums[row, len(terms)] += factor[slot]
