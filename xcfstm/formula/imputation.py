"""Predicts the factors that a row lacks from those that it has.

It is a factor's value that is imputed, such as log(x) or each column of a spline, and never x
itself. So a blank gets the mean effect of its likely values, and not the effect of their mean.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from xcfstm.engine.variance.blanks import BlankPattern, Blanks, find_patterns
from xcfstm.formula.blanks import (
    FEWEST_BLANKS,
    choose_flags,
    evaluate_known,
    find_blanks,
    is_flag,
    make_flag,
    standardise,
)
from xcfstm.formula.factors import Factor, Values
from xcfstm.formula.terms import CodedTerm, build_matrix, list_columns
from xcfstm.formula.values import Column

_SAMPLE_ROWS = 10_000
_MOST_ROUNDS = 50
_TOLERANCE = 1e-3  # Of the scores' means and covariances.
_LEAST_EIGENVALUE = 1e-9


@dataclass(frozen=True, eq=False)
class Imputer:
    """A normal distribution of the factors' columns, which for a category are its dummies.

    Factors that read the same covariates are a *block*. Each block's columns are turned into
    uncorrelated *scores* of variance 1, so neither units nor a spline's basis matter.
    """

    as_level: list[str]  # The categories whose blanks are a level instead.
    centre: np.ndarray  # (column,)
    bounds: np.ndarray  # (2, column) The lowest and highest values observed.
    to_scores: np.ndarray  # (column, score)
    loading: np.ndarray  # (score, column) The way back.
    block: np.ndarray  # (score,)
    mean: np.ndarray  # (score,)
    precision: np.ndarray  # (score, score)
    often_blank: list[str] = field(default_factory=list)  # In the observations.
    for_fit: Blanks | None = field(default=None, repr=False)  # It is not saved.

    @classmethod
    def fit(
        cls, factors: Sequence[Factor], values: Sequence[Values], blank: np.ndarray, as_level: list
    ) -> Imputer:
        """Fit it to padded values, of which `blank` (row, block) marks the unknown."""
        table, block_of_column = _join(factors, values), _number_columns(factors)[1]
        parts = [
            _whiten(table[np.ix_(~own, block_of_column == number)])
            for number, own in enumerate(blank.T)
        ]
        centre, bounds, to_scores, loading = zip(*parts, strict=True)
        order = np.argsort(np.argsort(block_of_column, kind="stable"))
        block = np.repeat(np.arange(len(parts)), list(map(len, loading)))
        imputer = cls(
            as_level=as_level,
            centre=np.concatenate(centre)[order],
            bounds=np.hstack(bounds)[:, order],
            to_scores=block_diag(*to_scores)[order],
            loading=block_diag(*loading)[:, order],
            block=block,
            mean=np.zeros(len(block)),
            precision=np.eye(len(block)),
        )
        rows = _sample(table, blank[:, block_of_column], imputer)
        scores = (table[rows] - imputer.centre) @ imputer.to_scores
        mean, precision = _estimate_normal(scores, list(find_patterns(blank[rows], block)))
        return replace(imputer, mean=mean, precision=precision)

    def fill(
        self, factors: Sequence[Factor], values: Sequence[Values], blank: np.ndarray
    ) -> list[Values]:
        """Replace the padding by imputed values. A category with any becomes shares of levels."""
        rows = np.flatnonzero(blank.any(axis=1))
        filled = list(values)
        if not len(rows):
            return filled
        table = _join(factors, [Values(own.array[rows]) for own in values])
        scores = (table - self.centre) @ self.to_scores - self.mean
        _expect(scores, list(find_patterns(blank[rows], self.block)), self.precision)
        table = np.clip((scores + self.mean) @ self.loading + self.centre, *self.bounds)
        starts, block_of_column = _number_columns(factors)
        for number, (start, end) in enumerate(pairwise(starts)):
            lacking = blank[rows, block_of_column[start]]
            if lacking.any():
                array = _spread(factors[number], values[number]).astype(float)
                array[rows[lacking]] = table[lacking, start:end]
                filled[number] = Values(array)
        return filled

    def to_dict(self) -> dict[str, Any]:
        arrays = {own.name: getattr(self, own.name).tolist() for own in fields(self)[1:-2]}
        return {"as_level": list(self.as_level), "often_blank": list(self.often_blank), **arrays}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], factors: Sequence[Factor]) -> Imputer:
        """Restore it. Raises ValueError if its parts do not fit the factors or each other."""
        block_of_column = _number_columns(factors)[1]
        n, k = len(block_of_column), len(data["block"])
        shapes = {"centre": n, "bounds": (2, n), "to_scores": (n, k), "loading": (k, n)}
        arrays: dict[str, Any] = {
            name: np.array(data[name], float).reshape(shape)
            for name, shape in (shapes | {"block": k, "mean": k, "precision": (k, k)}).items()
        }
        is_finite = all(np.isfinite(array).all() for array in arrays.values())
        if not (is_finite and np.isin(arrays["block"], block_of_column).all()):
            raise ValueError("its imputation is malformed")
        np.linalg.cholesky(arrays["precision"])
        if not set(data["as_level"]) <= {name for own in list_blocks(factors) for name in own}:
            raise ValueError("its imputation reads an unknown column")
        arrays["block"] = arrays["block"].astype(int)
        return cls(list(data["as_level"]), often_blank=list(data["often_blank"]), **arrays)


def list_blocks(factors: Sequence[Factor]) -> list[frozenset[str]]:
    """List the distinct sets of covariates that the factors read."""
    return list(dict.fromkeys(frozenset(f.inputs.values()) for f in factors if not is_flag(f)))


def mark_blanks(
    factors: Sequence[Factor], columns: Mapping[str, Column], n_rows: int
) -> np.ndarray:
    """Mark by (row, block) what must be imputed."""
    return np.column_stack([find_blanks(columns, own, n_rows) for own in list_blocks(factors)])


def fit_imputation(
    factors: list[Factor],
    coded_terms: list[CodedTerm],
    unpenalised: np.ndarray,
    values: Sequence[Values],
    columns: Mapping[str, Column],
    as_level: list[str],
) -> tuple[dict[str, Any], np.ndarray]:
    """Impute a design's padded values and add its flags. Returns its new fields and its matrix."""
    n_rows = len(values[0].array)
    blank = mark_blanks(factors, columns, n_rows)
    imputer = Imputer.fit(factors, values, blank, as_level)
    values = imputer.fill(factors, values, blank)
    matrix = build_matrix(coded_terms, factors, values, n_rows)

    names = list(dict.fromkeys(name for factor in factors for name in factor.inputs.values()))
    masks = [find_blanks(columns, [name], n_rows) for name in names]
    chosen = choose_flags(matrix[:, unpenalised], masks) if blank.any() else []
    flags = [make_flag(names[number]) for number in chosen]
    flag_values = [evaluate_known(flag, columns, n_rows).array for flag in flags]
    matrix = np.asfortranarray(np.hstack([matrix, *flag_values]))
    coded_terms = coded_terms + [[(len(factors) + i, False)] for i in range(len(flags))]
    parts = _describe_parts(factors, coded_terms[: len(coded_terms) - len(flags)], values, imputer)
    column = np.pad(parts.pop("column"), [(0, 0), (0, len(flags))])
    reading = _find_reading(matrix, blank)
    for_fit = Blanks(imputer.precision, imputer.block, reading, column, **parts)
    often = [name for name, mask in zip(names, masks, strict=True) if mask.sum() >= FEWEST_BLANKS]
    imputer = replace(imputer, often_blank=as_level + often, for_fit=for_fit)
    return {"factors": factors + flags, "coded_terms": coded_terms, "imputer": imputer}, matrix


def _spread(factor: Factor, values: Values) -> np.ndarray:
    """Give a factor's columns, which for a category are its dummies."""
    if values.array.ndim == 2:
        return values.array
    return values.array[:, None] == np.arange(len(factor.levels or ()))


def _join(factors: Sequence[Factor], values: Sequence[Values]) -> np.ndarray:
    own = [_spread(f, v) for f, v in zip(factors, values, strict=True) if not is_flag(f)]
    return np.hstack(own, dtype=float)


def _number_columns(factors: Sequence[Factor]) -> tuple[np.ndarray, np.ndarray]:
    """Give the column at which each factor starts, and each column's block. Flags have none."""
    blocks, factors = list_blocks(factors), [f for f in factors if not is_flag(f)]
    widths = [len(factor.levels or factor.full.suffixes) for factor in factors]
    block = [blocks.index(frozenset(factor.inputs.values())) for factor in factors]
    return np.cumsum([0, *widths]), np.repeat(block, widths)


def _whiten(known: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give a block's `centre`, `bounds`, `to_scores` and `loading`."""
    centre, bounds = known.mean(axis=0), np.array([known.min(axis=0), known.max(axis=0)])
    width = np.ptp(bounds, axis=0)
    inverse = np.divide(1, width, out=np.zeros(len(width)), where=width > 0)
    scaled = (known - centre) * inverse
    variance, axes = np.linalg.eigh(scaled.T @ scaled / len(known))
    is_kept = variance > _LEAST_EIGENVALUE * variance.max()
    sd, axes = np.sqrt(variance[is_kept]), axes[:, is_kept]
    return centre, bounds, inverse[:, None] * axes / sd, (width[:, None] * axes * sd).T


def _sample(table: np.ndarray, unknown: np.ndarray, imputer: Imputer) -> Any:
    """Choose rows by their values, so that neither their order nor their units matter."""
    if len(table) <= _SAMPLE_ROWS:
        return slice(None)
    width = np.maximum(np.ptp(imputer.bounds, axis=0), 1e-300)
    shares = np.where(unknown, -1, (table - imputer.bounds[0]) / width)
    order = np.argsort(shares @ np.sqrt(np.arange(len(width)) + np.pi))
    return order[np.linspace(0, len(table) - 1, _SAMPLE_ROWS).astype(int)]


def _expect(
    centred: np.ndarray, patterns: Sequence[BlankPattern], precision: np.ndarray
) -> np.ndarray:
    """Put each blank score's expected value in its place, and sum the covariances about those."""
    total = np.zeros(precision.size)
    for own in patterns:
        covariance = np.linalg.inv(own.select(precision))
        rows, lacking = own.rows[:, None], own.lacking[own.kind]
        centred[rows, lacking] = 0
        pull = np.take_along_axis(centred[own.rows] @ precision, lacking, axis=1)
        centred[rows, lacking] = -np.einsum("nij,nj->ni", covariance[own.kind], pull)
        places = own.select(np.arange(precision.size).reshape(precision.shape))
        summed = np.bincount(own.kind)[:, None, None] * covariance
        total += np.bincount(places.ravel(), summed.ravel(), precision.size)
    return total.reshape(precision.shape)


def _estimate_normal(
    scores: np.ndarray, patterns: Sequence[BlankPattern]
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the mean and the precision by expectation and maximisation.

    One made-up row for each score says that the blocks are unrelated, which steadies small data.
    """
    n_rows, n_scores = scores.shape
    mean, covariance = np.zeros(n_scores), np.eye(n_scores)
    for _ in range(_MOST_ROUNDS if n_scores else 0):
        centred = scores - mean
        products = _expect(centred, patterns, np.linalg.inv(covariance))
        change = centred.mean(axis=0)
        products += centred.T @ centred - n_rows * np.outer(change, change)
        updated = (products + n_scores * np.eye(n_scores)) / (n_rows + n_scores)
        moved = np.linalg.norm(change) + np.linalg.norm(updated - covariance)
        mean, covariance = mean + change, updated
        if moved < _TOLERANCE * n_scores:
            break
    return mean, np.linalg.inv(covariance)


def _describe_parts(
    factors: Sequence[Factor],
    coded_terms: Sequence[CodedTerm],
    values: Sequence[Values],
    imputer: Imputer,
) -> dict[str, np.ndarray]:
    """Give the `column`, `loading` and `moments` of `Blanks`."""
    starts = _number_columns(factors)[0]
    columns = list(list_columns(coded_terms, factors))
    n_rows = len(values[0].array) if max(map(len, columns)) > 1 else 1
    numbers, loadings, multipliers = [], [], []
    for number, parts in enumerate(columns):
        arrays = [values[i].code_column(coding, own)[:n_rows] for i, coding, own in parts]
        for place, (i, coding, own) in enumerate(parts):
            numbers.append(number)
            by_score = Values(imputer.loading[:, starts[i] : starts[i + 1]])
            loadings.append(by_score.code_column(coding, own))
            multipliers.append(np.prod([np.ones(n_rows), *arrays[:place], *arrays[place + 1 :]], 0))
    stacked = np.array(multipliers)
    return {
        "column": np.eye(len(columns))[numbers],
        "loading": np.array(loadings),
        "moments": stacked @ stacked.T / n_rows,
    }


def _find_reading(matrix: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """Regress each block's marks on the design, and keep those that it mostly reproduces."""
    reading = np.zeros((matrix.shape[1], blank.shape[1]))
    if blank.any():
        scaled, size = standardise(matrix)
        reading = np.linalg.lstsq(scaled, blank.astype(float), rcond=1e-9)[0] / size[:, None]
        n_wrong = np.sum((matrix @ reading > 0.5) != blank, axis=0)
        reading[:, n_wrong >= blank.sum(axis=0) / 2] = 0
    return reading
