"""Takes units, levels and collinearity out of the rows, so that single floats are enough."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.engine.compute.runner import Runner, fetch
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.table import Rows

_LARGEST = 1e30  # Maps are single floats.
WIDEST_OFFSET = 30.0  # No efforts differ by a factor of exp(30).
_COLLINEAR = 1e-13  # A column of which the earlier ones leave only this share adds nothing.
# Each bend of a smooth effect gets a made-up row of this size, so the basis exists even where the
# rows leave the bend to its penalty.
_BEND_ROW = 3e-3
_LEAST_UNIT = 1e-9  # Of the response's size, for a formula that fits it exactly.
_BLOCK_ROWS = 1024  # Rows are factored in blocks, which stay in the cache.


@dataclass(frozen=True)
class Scaling:
    """How the engine's rows relate to the user's.

    The engine's design is `design @ basis`, whose columns are orthonormal. Its response is
    `response / unit`, after a linear family has had a first guess taken off.
    """

    basis: np.ndarray  # (term, term)
    start: np.ndarray  # (term,) The coefficients of the first guess.
    unit: float
    is_linear: bool
    mean_weight: float
    lowest_response: float  # In the user's units.
    constant: np.ndarray | None  # The engine's coefficients that give 1 in every row, if any do.

    @property
    def link_unit(self) -> float:
        """What one unit of the engine's linear predictor is on the user's link scale."""
        return self.unit if self.is_linear else 1.0

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """Turn the engine's coefficients (term,) into the user's."""
        return self.start + self.link_unit * self.basis @ beta

    def scaled(self, rows: Rows, family: Distribution) -> tuple[np.ndarray, np.ndarray]:
        """Return the response and the starting linear predictor, in the engine's units."""
        response = family.modelled(rows.response)
        guess = np.einsum("np,p->n", rows.design, self.start)
        if rows.offset is not None:
            guess += rows.offset
        if self.is_linear:
            return (response - guess) / self.unit, np.zeros(len(guess))
        return response / self.unit, guess - np.log(self.unit)


@dataclass(frozen=True)
class RowTotals:
    """Sums and extremes of some rows. Those of no rows are zeros and empty ranges."""

    n_rows: int
    weight: float
    response: float  # This sum and the design's are weighted.
    design: np.ndarray  # (term,)
    response_range: tuple[float, float]
    offset_range: tuple[float, float]

    @classmethod
    def of(cls, rows: Rows) -> RowTotals:
        n_rows = len(rows.response)
        weight = np.ones(n_rows) if rows.weight is None else rows.weight
        offset = np.zeros(min(n_rows, 1)) if rows.offset is None else rows.offset
        return cls(
            n_rows=n_rows,
            weight=weight.sum(),
            response=np.einsum("n,n->", weight, rows.response),
            design=np.array([np.einsum("n,n->", weight, column) for column in rows.design.T]),
            response_range=_find_range(rows.response),
            offset_range=_find_range(offset),
        )

    @classmethod
    def combine(cls, parts: list[RowTotals]) -> RowTotals:
        return cls(
            n_rows=sum(part.n_rows for part in parts),
            weight=np.sum([part.weight for part in parts]),
            response=np.sum([part.response for part in parts]),
            design=np.sum([part.design for part in parts], axis=0),
            response_range=_join_ranges([part.response_range for part in parts]),
            offset_range=_join_ranges([part.offset_range for part in parts]),
        )

    @property
    def is_constant(self) -> bool:
        """Whether the response has one value in all rows."""
        lowest, highest = self.response_range
        return bool(lowest == highest)


def _find_range(values: np.ndarray) -> tuple[float, float]:
    return values.min(initial=np.inf), values.max(initial=-np.inf)


def _join_ranges(ranges: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def find_scaling(parts: list, family: Distribution, runner: Runner, bends: np.ndarray) -> Scaling:
    """Regress a first guess of the linear predictor on the design, given handles of `Rows`.

    The guess leaves out the columns `bends`, so that their penalty draws the engine's β to zero.
    """
    totals = RowTotals.combine(fetch(runner.map(RowTotals.of, parts)))
    average = totals.response / totals.weight
    _check_totals(totals, family)

    # One QR factor gives the basis, the regression and its residual sd, which is its last entry.
    factors = fetch(runner.map(_factor_rows, parts, family=family, average=average))
    made_up = _BEND_ROW * np.eye(len(factors[0]))
    factor = _find_triangle(
        np.vstack([np.vstack(factors) / np.sqrt(totals.weight), made_up[bends]])
    )
    while len(aliased := _find_aliased(factor)):
        if not family.is_amount:
            raise InputError("The terms of the formula are collinear in these rows.", "Remove one.")
        # A class without any catch says nothing of the amount, so its coefficient is held at zero.
        size = np.linalg.norm(factor[:, aliased[0]]) or 1.0
        factor = _find_triangle(np.vstack([factor, size * made_up[aliased[0]]]))
    factor *= np.where(factor.diagonal() < 0, -1, 1)[:, None]
    n_terms = factor.shape[1] - 1
    basis = solve_triangular(factor[:-1, :-1], np.eye(n_terms))
    guess = factor[:-1, -1]
    if len(bends):
        straight, _ = np.linalg.qr(np.delete(factor[:-1, :-1], bends, axis=1))
        guess = straight @ (guess @ straight)
    if family.is_linear:
        unit = max(factor[-1, -1], _LEAST_UNIT * np.linalg.norm(factor[:, -1]), 1e-100)
    else:
        unit = average if family.has_units else 1.0

    # The engine's columns are orthonormal, so their means are a constant's regression on them.
    means = totals.design / totals.weight @ basis
    return Scaling(
        basis=basis,
        start=basis @ guess,
        unit=float(unit),
        is_linear=family.is_linear,
        mean_weight=totals.weight / totals.n_rows,
        lowest_response=float(totals.response_range[0]),
        constant=means if means @ means > 1 - 1e-6 else None,
    )


def _find_aliased(factor: np.ndarray) -> np.ndarray:
    """Find the columns of the design that earlier ones span, from the triangle of its QR."""
    sizes = np.linalg.norm(factor[:, :-1], axis=0)
    return np.flatnonzero(np.abs(factor.diagonal()[:-1]) <= _COLLINEAR * sizes)


def _check_totals(totals: RowTotals, family: Distribution) -> None:
    lowest, highest = totals.response_range
    if totals.is_constant:
        raise InputError(
            f"The response is {lowest:g} in all {totals.n_rows:,} rows, so there is nothing to "
            "map.",
            "Check the column and any filter on the rows.",
        )
    largest = max(abs(lowest), abs(highest))
    if not 1 / _LARGEST < largest < _LARGEST:
        raise InputError(
            f"The response reaches {largest:.3g}, but maps hold sizes from {1 / _LARGEST:g} to "
            f"{_LARGEST:g}.",
            "Rescale it to other units.",
        )
    if not 1 / _LARGEST < (weight := totals.weight / totals.n_rows) < _LARGEST:
        raise InputError(f"The weights average {weight:.3g}.", "Divide them by that.")
    if family.is_linear:
        return
    lowest, highest = totals.offset_range
    if highest - lowest > WIDEST_OFFSET:
        raise InputError(
            f"The offset runs from {lowest:g} to {highest:g}, but it is added on the "
            f"{family.link} scale.",
            "Give the logarithm of an effort or an area.",
        )
    if totals.response <= 0:
        raise InputError(
            "A log link needs a response that is mostly above zero.",
            spell("Use {family}, whose link is the identity.", family="gaussian"),
        )


def _factor_rows(rows: Rows, family: Distribution, average: float) -> np.ndarray:
    """Return the triangular factor of the weighted design, with the first guess as last column."""
    guess = family.first_guess(family.modelled(rows.response), average)
    n_rows, n_terms = rows.design.shape
    width = n_terms + 1
    columns = np.empty((n_rows, width), order="F")
    columns[:, :-1] = rows.design
    columns[:, -1] = guess if rows.offset is None else guess - rows.offset
    if rows.weight is not None:
        columns *= np.sqrt(rows.weight)[:, None]
    block_rows = max(_BLOCK_ROWS, 8 * n_terms)
    in_blocks = n_rows // block_rows * block_rows
    triangles = _find_triangle(columns[:in_blocks].reshape(-1, block_rows, width))
    padding = np.zeros((width, width))  # The factor is square however few the rows.
    return _find_triangle(np.vstack([triangles.reshape(-1, width), columns[in_blocks:], padding]))


def _find_triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
