"""Takes units, levels and collinearity out of the rows, so that single floats are enough."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from xcfstm._errors import InputError
from xcfstm.engine.families import Distribution
from xcfstm.engine.runner import Runner, fetch
from xcfstm.engine.table import Rows

_LARGEST = 1e30  # Maps are single floats.
_WIDEST_OFFSET = 30.0  # No efforts differ by a factor of exp(30).


@dataclass(frozen=True)
class Scaling:
    """The engine fits `response / unit`, less a first guess if linear, on `design @ basis`."""

    basis: np.ndarray
    start: np.ndarray  # Coefficients of the first guess.
    unit: float
    is_linear: bool
    mean_weight: float
    constant: np.ndarray | None  # The coefficients that give 1 in every row, if any do.

    @property
    def link_unit(self) -> float:
        """What one unit of the engine's linear predictor is on the user's link scale."""
        return self.unit if self.is_linear else 1.0

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        return self.start + self.link_unit * self.basis @ beta

    def guess(self, rows: Rows) -> np.ndarray:
        guess = np.einsum("np,p->n", rows.design, self.start)
        return guess if rows.offset is None else guess + rows.offset

    def scaled(self, rows: Rows, family: Distribution) -> tuple[np.ndarray, np.ndarray]:
        """The response and the starting linear predictor, in the engine's units."""
        response, guess = family.modelled(rows.response), self.guess(rows)
        if self.is_linear:
            return (response - guess) / self.unit, np.zeros(len(guess))
        return response / self.unit, guess - np.log(self.unit)


def find_scaling(parts: list, family: Distribution, runner: Runner) -> Scaling:
    totals = np.array(fetch(runner.map(_totals, parts)))
    weight, average = totals[:, 0].sum(), totals[:, 1].sum() / totals[:, 0].sum()
    if totals[:, 2].min() == totals[:, 3].max():
        raise InputError(
            f"The response is {totals[0, 2]:g} in all {int(totals[:, 4].sum()):,} rows, so there "
            "is nothing to map. Check the column and any filter on the rows."
        )
    largest = np.abs(totals[totals[:, 4] > 0, 2:4]).max()
    if not 1 / _LARGEST < largest < _LARGEST:
        raise InputError(
            f"The response reaches {largest:.3g}, but maps hold sizes from {1 / _LARGEST:g} to "
            f"{_LARGEST:g}. Rescale it to other units."
        )
    offsets = totals[totals[:, 4] > 0, 5:7]
    if not family.is_linear and np.ptp(offsets) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset runs from {offsets.min():g} to {offsets.max():g}, but it is added on the "
            f"{family.link} scale. Give the logarithm of an effort or an area."
        )
    if average <= 0 and not family.is_linear:
        raise InputError("A log link needs a response that is mostly above zero. Use the identity.")
    factors = fetch(runner.map(_factor, parts, family=family, average=average))
    factor = _triangle(np.vstack(factors)) / np.sqrt(weight)
    factor *= np.where(factor.diagonal() < 0, -1, 1)[:, None]
    n_terms = factor.shape[1] - 1
    if np.any(factor.diagonal()[:-1] <= 1e-13 * np.linalg.norm(factor[:, :-1], axis=0)):
        raise InputError("The terms of the formula are collinear in these rows. Remove one.")
    basis = solve_triangular(factor[:-1, :-1], np.eye(n_terms))
    if family.is_linear:
        unit = max(factor[-1, -1], 1e-9 * np.linalg.norm(factor[:, -1]), 1e-100)
    else:
        unit = average if family.has_units else 1.0
    # The engine's columns are orthonormal, so their means are a constant's regression on them.
    means = totals[:, 7:].sum(axis=0) / weight @ basis
    constant = means if means @ means > 1 - 1e-6 else None
    start, mean_weight = basis @ factor[:-1, -1], weight / totals[:, 4].sum()
    return Scaling(basis, start, float(unit), family.is_linear, mean_weight, constant)


def _totals(rows: Rows) -> list[float]:
    y = rows.response
    if not len(y):
        return [0, 0, np.inf, -np.inf, 0, 0, 0, *rows.design.sum(axis=0)]
    weight = np.ones(len(y)) if rows.weight is None else rows.weight
    offsets = (0, 0) if rows.offset is None else (rows.offset.min(), rows.offset.max())
    sums = (np.einsum("n,n->", weight, column) for column in (y, *rows.design.T))
    return [weight.sum(), next(sums), y.min(), y.max(), len(y), *offsets, *sums]


def _factor(rows: Rows, family: Distribution, average: float) -> np.ndarray:
    """The triangular factor of the weighted design, with the first guess as a last column."""
    guess = family.first_guess(family.modelled(rows.response), average)
    n_rows, n_terms = rows.design.shape
    both = np.empty((n_rows, n_terms + 1), order="F")
    both[:, :-1], both[:, -1] = rows.design, guess if rows.offset is None else guess - rows.offset
    if rows.weight is not None:
        both *= np.sqrt(rows.weight)[:, None]
    size = max(1024, 8 * n_terms)  # Small blocks stay in the cache.
    whole = n_rows // size * size
    blocks = _triangle(both[:whole].reshape(-1, size, n_terms + 1))
    rest = [blocks.reshape(-1, n_terms + 1), both[whole:], np.zeros((n_terms + 1, n_terms + 1))]
    return _triangle(np.vstack(rest))


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
