"""From a formula and columns to a response and a design matrix, the same way every time.

formulaic supplies the grammar, the transforms and the contrasts. The matrix is put together here,
so that all a design has learned is plain data, and no row is dropped or recoded unnoticed.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xcfstm import _errors
from xcfstm._errors import InputError, count
from xcfstm.inputs.formula_factors import Factor, Values
from xcfstm.inputs.formula_parsing import ParsedFormula, aliases_in, parse_formula
from xcfstm.inputs.formula_terms import (
    Block,
    build_matrix,
    check_rank,
    check_widths,
    column_names,
    plan_blocks,
)
from xcfstm.inputs.formula_trust import untrusted_part
from xcfstm.inputs.formula_values import (
    Column,
    Kind,
    convert,
    factorize,
    kind_of,
    ordered_levels,
    pick,
    take,
    unusable,
)

Source: TypeAlias = Mapping[str, Any] | pd.DataFrame

_LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_CATEGORY_OF_COLUMN = re.compile(r"(_c\d+)|C\((_c\d+)(?:,.*)?\)")


def formula_columns(formula: str, available: Iterable[str]) -> tuple[list[str], list[str]]:
    """The columns that the response and the right-hand side read, available or not."""
    parsed = parse_formula(formula, set(available))
    return parsed.columns_in([parsed.response]), parsed.columns_in(parsed.factors)


@dataclass(frozen=True)
class Design:
    """A formula, with the levels, knots and means that it took from the observations."""

    formula: str
    kinds: dict[str, Kind]  # Of every column that it reads.
    outcome: Factor
    factors: list[Factor]
    blocks: list[Block]
    ranges: dict[str, tuple[float, float]]  # Of the numeric covariates.
    levels: dict[str, list[Any]]  # Of the categorical ones.

    @classmethod
    def fit(cls, formula: str, frame: pd.DataFrame) -> tuple[Design, np.ndarray, np.ndarray]:
        """The design, the response and the matrix.

        Rows that cannot be computed come back as NaN, and the design learns nothing from them.
        """
        parsed = parse_formula(formula, set(frame.columns))
        picked = pick(frame, parsed.columns_in([parsed.response, *parsed.factors]))
        kinds = {name: kind_of(values) for name, values in picked.items()}
        columns = {name: convert(name, values, kinds[name]) for name, values in picked.items()}
        n_rows = len(frame)
        if not n_rows:
            raise InputError("There are no rows to fit the formula to.")

        kept = np.arange(0)
        while True:
            size = kept.size or n_rows
            used = take(columns, kept) if kept.size else columns
            design, response, matrix, bad = cls._learn(formula, parsed, kinds, used, size)
            if bad is None:
                break
            if bad.all():
                raise InputError(
                    f"No row is left to fit: {design.explain_non_finite(used, bad)} "
                    "Correct the data or the formula."
                )
            kept = kept[~bad] if kept.size else np.flatnonzero(~bad)
        if kept.size:
            response, matrix = _spread(response, kept, n_rows), _spread(matrix, kept, n_rows)
        return design, response, matrix

    @classmethod
    def _learn(
        cls,
        formula: str,
        parsed: ParsedFormula,
        kinds: dict[str, Kind],
        columns: dict[str, Column],
        n_rows: int,
    ) -> tuple[Design, np.ndarray, np.ndarray, np.ndarray | None]:
        """One attempt. The last result marks the rows that cannot be computed, if there are any."""

        def learn(code: str) -> tuple[Factor, Values]:
            inputs = {f"_c{i}": parsed.columns[i] for i in aliases_in(code)}
            booleans = [alias for alias, name in inputs.items() if kinds[name] == "boolean"]
            return Factor.learn(parsed.spell(code), code, inputs, booleans, columns)

        _check_response(parsed, kinds, columns)
        outcome, observed = learn(parsed.response)
        if outcome.levels is not None or observed.array.shape[1] != 1:
            raise InputError(f"The response {outcome.name} must be one number for each row.")
        codes = parsed.factors
        learned = [learn(code) for code in codes]
        factors, values = [pair[0] for pair in learned], [pair[1] for pair in learned]
        blocks = plan_blocks([[codes.index(c) for c in term] for term in parsed.terms], factors)
        covariates = {name: columns[name] for name in parsed.columns_in(codes)}
        ranges, levels = _describe(covariates, kinds, factors)
        design = cls(formula, kinds, outcome, factors, blocks, ranges, levels)

        response, matrix = observed.array[:, 0], build_matrix(blocks, factors, values, n_rows)
        with np.errstate(all="ignore"):
            gram = matrix.T @ matrix
            total = gram.trace() + response.sum() + sum(map(sum, ranges.values()))
        # A finite total vouches for every number, which spares clean data a search by row.
        suspects = [v.bad_rows() for v in values if v.array.ndim == 1]
        suspects += [unusable(c) for name, c in covariates.items() if name not in ranges]
        if not np.isfinite(total):
            suspects += [~np.isfinite(response), ~np.isfinite(matrix).all(axis=1)]
            suspects += [unusable(covariates[name]) for name in ranges]
        bad = _any_of(suspects, n_rows)
        if bad is None:
            check_rank(matrix, gram, design.terms)
        return design, response, matrix, bad

    @property
    def terms(self) -> list[str]:
        """The names of the matrix's columns."""
        return column_names(self.blocks, self.factors)

    @property
    def columns(self) -> list[str]:
        """The names of the covariates."""
        used = {name for factor in self.factors for name in factor.inputs.values()}
        return [name for name in self.kinds if name in used]

    @property
    def response_name(self) -> str:
        return self.outcome.name

    @property
    def response_log_base(self) -> float | None:
        """The base, if the response is a logarithm and nothing more: not log(y + 1)."""
        operand = r"(?:_c\d+|[\d.]+(?:e[+-]?\d+)?)"
        product = rf"{operand}(?: [*/] {operand})*"
        match = re.fullmatch(rf"(?:np\.)?(log|log2|log10)\({product}\)", self.outcome.code)
        return _LOG_BASES[match[1]] if match else None

    def matrix(self, columns: Source, n_rows: int, *, warn: bool = True) -> np.ndarray:
        """The design matrix of new rows. A scalar, or an array of one value, stands for all rows.

        A row is all NaN if an input is missing, a level is new, or a term is not finite. With
        `warn`, the last two are counted in a warning.
        """
        inputs = self._read(columns, self.columns, n_rows)
        missing = _any_of(map(unusable, inputs.values()), n_rows)
        if not n_rows or (missing is not None and missing.all()):
            return np.full((n_rows, len(self.terms)), np.nan, order="F")
        if missing is not None and not self._is_plain:
            kept = np.flatnonzero(~missing)
            return _spread(self.matrix(take(inputs, kept), kept.size, warn=warn), kept, n_rows)

        values = [factor.evaluate(inputs) for factor in self.factors]
        matrix = build_matrix(self.blocks, self.factors, values, n_rows)
        bad = missing if self._is_plain else _any_of((v.bad_rows() for v in values), n_rows)
        if bad is not None:
            np.copyto(matrix, np.nan, where=bad[:, None])
            if warn and not self._is_plain:
                causes = _causes(self.factors, values, inputs, n_rows)
                rows = count(int(bad.sum()), "row")
                _errors.warn(f"The prediction is NaN in {rows}: {'; '.join(causes)}.")
        return matrix

    def response(self, frame: Source) -> np.ndarray:
        """The response of each row: not finite where it cannot be computed."""
        inputs = self._read(frame, list(self.outcome.inputs.values()), None)
        if not all(map(len, inputs.values())):
            return np.zeros(0)
        return self.outcome.evaluate(inputs).array[:, 0]

    def explain_non_finite(self, frame: Source, bad_mask: np.ndarray) -> str:
        """A sentence on why the marked rows cannot be computed, with a count for each cause."""
        rows = np.flatnonzero(bad_mask)
        factors = [self.outcome, *self.factors]
        inputs = take(self._read(frame, list(self.kinds), None), rows)
        computed, values = [], []
        for factor in factors:
            try:
                value = factor.evaluate(inputs)
            except InputError:  # A row that is bad for one term may lie outside another's spline.
                continue
            if not value.unseen:  # Nor were its levels learned, which is effect and not cause.
                computed.append(factor)
                values.append(value)
        causes = _causes(computed, values, inputs, rows.size)
        return (
            "; ".join(causes or [f"the formula is not finite in {count(rows.size, 'row')}"]) + "."
        )

    def to_dict(self) -> dict[str, Any]:
        data = asdict(self)
        data["blocks"] = [[list(part) for part in block] for block in self.blocks]
        data["ranges"] = {name: list(ends) for name, ends in self.ranges.items()}
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], trusted: bool = False) -> Design:
        """Restore a design without running any of it. Unless `trusted`, its code is vetted."""
        try:
            data = copy.deepcopy(data)
            design = cls(
                str(data["formula"]),
                dict(data["kinds"]),
                Factor.from_dict(data["outcome"]),
                [Factor.from_dict(factor) for factor in data["factors"]],
                [[(int(i), bool(reduced)) for i, reduced in block] for block in data["blocks"]],
                {name: (float(low), float(high)) for name, (low, high) in data["ranges"].items()},
                dict(data["levels"]),
            )
            factors = [design.outcome, *design.factors]
            refused = [(factor, untrusted_part(factor.code)) for factor in factors]
            if not all(name in design.kinds for f in factors for name in f.inputs.values()):
                raise ValueError("a term reads an unknown column")
            check_widths(design.blocks, design.factors)
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            SyntaxError,
            RecursionError,
        ) as e:
            raise InputError(
                f"The saved formula is damaged ({type(e).__name__}: {e}). Save the model again."
            ) from None
        for factor, part in refused:
            if part is not None and not trusted:
                for alias, name in factor.inputs.items():
                    part = name.join(re.split(rf"\b{re.escape(alias)}\b", part))
                raise InputError(
                    f"The saved formula would run {part!r}, which is more than columns, "
                    "arithmetic, NumPy's elementwise functions and formulaic's transforms. A "
                    "formula is code: pass trusted=True only if you trust where the file came from."
                )
        return design

    @property
    def _is_plain(self) -> bool:
        """Whether every factor is just a column of numbers."""
        return all(f.code in f.inputs and f.levels is None for f in self.factors)

    def _read(self, source: Source, names: Sequence[str], n_rows: int | None) -> dict[str, Column]:
        columns = {
            n: convert(n, values, self.kinds[n]) for n, values in pick(source, names).items()
        }
        for name, column in columns.items():
            if n_rows is not None and len(column) not in (1, n_rows):
                raise InputError(
                    f"{name!r} has {count(len(column), 'value')} for {count(n_rows, 'row')}. "
                    "Give one for each row, or one for all."
                )
        return columns


def _check_response(
    parsed: ParsedFormula, kinds: Mapping[str, Kind], columns: Mapping[str, Column]
) -> None:
    name = parsed.spell(parsed.response)
    if kinds.get(name) in ("label", "date"):
        texts = columns[name].drop_duplicates().astype(str)
        example = texts.iloc[np.argmax(pd.to_numeric(texts, errors="coerce").isna().to_numpy())]
        raise InputError(
            f"The response {name!r} must hold numbers, but holds values such as {example!r}. "
            f"Convert it with pandas.to_numeric, or for a yes or no, write "
            f"I({parsed.spellings[0]} == {example!r})."
        )


def _describe(
    covariates: Mapping[str, Column], kinds: Mapping[str, Kind], factors: Sequence[Factor]
) -> tuple[dict[str, tuple[float, float]], dict[str, list[Any]]]:
    """The range of each covariate that is used as a number, and the levels of the others."""
    levels: dict[str, list[Any]] = {}
    computed_with: set[str] = set()
    for factor in factors:
        match = _CATEGORY_OF_COLUMN.fullmatch(factor.code)
        if match and factor.levels is not None:
            levels[factor.inputs[match[1] or match[2]]] = factor.levels
        else:
            computed_with.update(factor.inputs.values())
    ranges = {}
    for name, column in covariates.items():
        if isinstance(column, np.ndarray) and name in computed_with:
            ranges[name] = (float(column.min()), float(column.max()))
        elif kinds[name] == "label" and name not in levels:
            levels[name] = ordered_levels(column, factorize(column)[1])
    return ranges, levels


def _causes(
    factors: Sequence[Factor], values: Sequence[Values], inputs: Mapping[str, Column], n_rows: int
) -> list[str]:
    causes = []
    for factor, value in zip(factors, values, strict=True):
        bad = np.broadcast_to(value.bad_rows(), n_rows)
        if not bad.any():
            continue
        rows = count(int(bad.sum()), "row")
        if value.unseen:
            unseen = sorted(value.unseen, key=str)
            causes.append(
                f"{factor.name} has {count(len(unseen), 'level')} that the fit never saw "
                f"({_listed(unseen)}) in {rows}, and knows only {_listed(factor.levels or [])}"
            )
            continue
        first = take({name: inputs[name] for name in factor.inputs.values()}, np.flatnonzero(bad))
        example = " and ".join(
            f"{name} is {column[0]:g}"
            if isinstance(column, np.ndarray)
            else f"{name} is {column[0]}"
            for name, column in first.items()
        )
        is_log = re.search(r"\blog(2|10)?\(", factor.code)
        hint = " (a logarithm needs values above zero)" if is_log else ""
        causes.append(f"{factor.name} is not finite in {rows}, such as where {example}{hint}")
    return causes


def _listed(levels: Sequence[Any]) -> str:
    return ", ".join(map(repr, levels[:8])) + ", ..." * (len(levels) > 8)


def _any_of(masks: Iterable[np.ndarray], n_rows: int) -> np.ndarray | None:
    """The rows that any mask marks, or None if there are none."""
    marked = None
    for mask in masks:
        if mask.any():
            marked = np.broadcast_to(mask, n_rows) if marked is None else marked | mask
    return marked


def _spread(values: np.ndarray, rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Put values back among all the rows, with NaN between them."""
    full = np.full((n_rows, *values.shape[1:]), np.nan, order="F")
    for target, column in zip(np.atleast_2d(full.T), np.atleast_2d(values.T), strict=True):
        target[rows] = column
    return full
