"""From a formula and columns to a response and a design matrix, the same way every time.

formulaic supplies the grammar, the transforms and the contrasts. The matrix is put together here,
so that a fitted design is plain data, and no row is dropped or recoded unnoticed.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xcfstm import _errors
from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.engine.rows.penalty import SmoothColumns, list_bends
from xcfstm.formula import blanks
from xcfstm.formula.covariates import describe_covariates, find_typical_values, read_typical_values
from xcfstm.formula.factors import Factor, Values
from xcfstm.formula.imputation import Imputer, fit_imputation, mark_blanks
from xcfstm.formula.number_text import LIMIT, advise_conversion, find_non_numbers, list_cells
from xcfstm.formula.parsing import ParsedFormula, find_aliases, parse_formula
from xcfstm.formula.terms import (
    CodedTerm,
    build_matrix,
    check_rank,
    check_widths,
    code_terms,
    find_smooths,
    name_columns,
)
from xcfstm.formula.trust import find_untrusted_part
from xcfstm.formula.values import (
    Column,
    Kind,
    convert,
    find_kind,
    find_missing,
    select_columns,
    take_rows,
)

Source: TypeAlias = Mapping[str, Any] | pd.DataFrame

_OPERAND = r"(?:_c\d+|[\d.]+(?:e[+-]?\d+)?)"
_PRODUCT = rf"{_OPERAND}(?: [*/] {_OPERAND})*"
_LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}


def formula_columns(formula: str, available: Iterable[str]) -> tuple[list[str], list[str]]:
    """List the columns that the response and the right-hand side read, available or not."""
    parsed = parse_formula(formula, set(available))
    return parsed.find_columns([parsed.response]), parsed.find_columns(parsed.factors)


@dataclass(frozen=True)
class Design:
    """A formula, with the levels, knots and means that it took from the observations."""

    formula: str
    kinds: dict[str, Kind]  # Of every column that it reads.
    response_factor: Factor
    factors: list[Factor]
    coded_terms: list[CodedTerm]
    ranges: dict[str, tuple[float, float]]  # Of the numeric covariates.
    levels: dict[str, list[Any]]  # Of the categorical ones.
    typical: dict[str, list[Any]]  # A number's percentiles, or a category's commonest level.
    imputer: Imputer | None = None  # Of blank covariates.

    @classmethod
    def fit(
        cls, formula: str, frame: pd.DataFrame, impute: bool = False
    ) -> tuple[Design, np.ndarray, np.ndarray]:
        """Fit a formula. Also returns the response (rows,) and the matrix (rows, terms).

        Rows that cannot be computed come back as NaN, and have no say in the knots and levels.
        """
        parsed = parse_formula(formula, set(frame.columns))
        picked = select_columns(frame, parsed.find_columns([parsed.response, *parsed.factors]))
        kinds = {name: find_kind(values) for name, values in picked.items()}
        as_level = (
            blanks.choose_levels(parsed, kinds, picked) if impute and parsed.factors else None
        )
        kinds.update((name, "label") for name in as_level or ())
        columns = {name: convert(name, values, kinds[name]) for name, values in picked.items()}
        columns = blanks.fill_levels(columns, as_level or ())
        n_rows = len(frame)
        if not n_rows:
            raise InputError("There are no rows to fit the formula to.")

        kept = None  # The positions of the rows still in use, once any have been left out.
        while True:
            size = n_rows if kept is None else len(kept)
            used = columns if kept is None else take_rows(columns, kept)
            design, response, matrix, bad = cls._try_fit(
                formula, parsed, kinds, used, size, as_level
            )
            if bad is None:
                break
            if bad.all():
                raise InputError(
                    f"No row is left to fit: {design.explain_non_finite(used, bad)}",
                    "Correct the data or the formula.",
                )
            kept = np.flatnonzero(~bad) if kept is None else kept[~bad]
        if kept is not None:
            response = _restore_rows(response, kept, n_rows)
            matrix = _restore_rows(matrix, kept, n_rows)
        return design, response, matrix

    @classmethod
    def _try_fit(
        cls,
        formula: str,
        parsed: ParsedFormula,
        kinds: dict[str, Kind],
        columns: dict[str, Column],
        n_rows: int,
        as_level: list[str] | None,
    ) -> tuple[Design, np.ndarray, np.ndarray, np.ndarray | None]:
        """Fit once. The last result marks the rows that cannot be computed, if there are any.

        Blanks are imputed unless `as_level` is None.
        """

        def fit_factor(code: str) -> tuple[Factor, Values]:
            inputs = {f"_c{i}": parsed.columns[i] for i in find_aliases(code)}
            booleans = [alias for alias, name in inputs.items() if kinds[name] == "boolean"]
            if as_level is None or code == parsed.response:
                return Factor.fit(parsed.spell(code), code, inputs, booleans, columns)
            known = blanks.drop_blanks(columns, inputs.values())
            factor, values = Factor.fit(parsed.spell(code), code, inputs, booleans, known)
            return factor, blanks.pad(values, blanks.find_blanks(columns, known, n_rows))

        _check_response(parsed, kinds, columns)
        response_factor, observed = fit_factor(parsed.response)
        if response_factor.levels is not None or observed.array.shape[1] != 1:
            raise InputError(
                f"The response {response_factor.name} must be one number for each row."
            )
        codes = parsed.factors
        fitted = [fit_factor(code) for code in codes]
        factors = [factor for factor, _ in fitted]
        values = [value for _, value in fitted]
        coded_terms = code_terms([[codes.index(c) for c in term] for term in parsed.terms], factors)
        covariates = {name: columns[name] for name in parsed.find_columns(codes)}
        if as_level is not None:
            covariates = {name: blanks.drop_blanks(columns, [name])[name] for name in covariates}
        ranges, levels = describe_covariates(covariates, kinds, factors)
        typical = find_typical_values(covariates, ranges, levels)
        design = cls(formula, kinds, response_factor, factors, coded_terms, ranges, levels, typical)

        response = observed.array[:, 0]
        matrix = build_matrix(coded_terms, factors, values, n_rows)
        with np.errstate(all="ignore"):
            gram = matrix.T @ matrix
            total = gram.trace() + response.sum() + sum(map(sum, ranges.values()))
        # A finite total vouches for every number, which spares clean data a search by row.
        masks = [v.find_bad_rows() for v in values if v.array.ndim == 1]
        masks += [find_missing(c) for name, c in covariates.items() if name not in ranges]
        if not np.isfinite(total):
            masks += [~np.isfinite(response), ~np.isfinite(matrix).all(axis=1)]
            masks += [find_missing(covariates[name]) for name in ranges]
        bad = _combine_masks(masks, n_rows)
        if bad is None and as_level is not None:
            changes, matrix = fit_imputation(
                factors, coded_terms, design.unpenalised, values, columns, as_level
            )
            design, gram = replace(design, **changes), matrix.T @ matrix
        if bad is None:
            check_rank(matrix, gram, design.terms, design.unpenalised)
        return design, response, matrix, bad

    @property
    def terms(self) -> list[str]:
        """The names of the matrix's columns."""
        return name_columns(self.coded_terms, self.factors)

    @property
    def smooths(self) -> dict[str, SmoothColumns]:
        """The columns of each ``s(x)``, by its name."""
        return find_smooths(self.coded_terms, self.factors)

    def name_terms(self, columns: Iterable[int]) -> list[str]:
        """Name some columns as `coefficients` does, which has one line for a smooth effect."""
        terms = self.terms
        for name, smooth in self.smooths.items():
            terms[smooth.columns] = [name] * len(terms[smooth.columns])
        return list(dict.fromkeys(terms[column] for column in columns))

    @property
    def unpenalised(self) -> np.ndarray:
        """The columns that the rows alone must determine: all but the bends of smooth effects."""
        return np.delete(np.arange(len(self.terms)), list_bends(list(self.smooths.values())))

    @property
    def columns(self) -> list[str]:
        """The names of the covariates."""
        used = {name for factor in self.factors for name in factor.inputs.values()}
        return [name for name in self.kinds if name in used]

    @property
    def flags(self) -> list[str]:
        """The names of the matrix's last columns, which mark where a covariate was imputed."""
        return [factor.name for factor in self.factors if blanks.is_flag(factor)]

    @property
    def response_name(self) -> str:
        return self.response_factor.name

    @property
    def response_log_base(self) -> float | None:
        """The base, if the response is a logarithm and nothing more: not log(y + 1)."""
        match = re.fullmatch(rf"(?:np\.)?(log|log2|log10)\({_PRODUCT}\)", self.response_factor.code)
        return _LOG_BASES[match[1]] if match else None

    @property
    def response_is_product(self) -> bool:
        """Whether the response is a column, or a product or quotient such as I(price / area)."""
        return bool(re.fullmatch(rf"{_PRODUCT}|I\({_PRODUCT}\)", self.response_factor.code))

    def matrix(
        self, columns: Source, n_rows: int, *, warn: bool = True, marks: bool = False
    ) -> np.ndarray:
        """Build the (rows, terms) matrix of new rows.

        A scalar, or an array of one value, stands for all rows. A row is all NaN if an input is
        missing, a level is new, or a term is not finite. With `warn`, the last two are counted in
        a warning. A design that imputes fills in what is missing and, with `marks`, says so in
        further columns, from which the engine finds the variance that this adds.
        """
        inputs = self._read(columns, self.columns, n_rows)
        if self.imputer is not None:
            return self._impute_matrix(self.imputer, inputs, n_rows, warn, marks)
        missing = _combine_masks(map(find_missing, inputs.values()), n_rows)
        if not n_rows or (missing is not None and missing.all()):
            return np.full((n_rows, len(self.terms)), np.nan, order="F")
        # Plain columns of numbers can be bad only where they are missing.
        is_plain = all(f.code in f.inputs and f.levels is None for f in self.factors)
        if missing is not None and not is_plain:
            kept = np.flatnonzero(~missing)
            return _restore_rows(
                self.matrix(take_rows(inputs, kept), kept.size, warn=warn), kept, n_rows
            )

        values = [factor.evaluate(inputs) for factor in self.factors]
        matrix = build_matrix(self.coded_terms, self.factors, values, n_rows)
        bad = missing if is_plain else _combine_masks((v.find_bad_rows() for v in values), n_rows)
        if bad is not None:
            np.copyto(matrix, np.nan, where=bad[:, None])
            if warn and not is_plain:
                _warn_of_bad_rows(bad, self.factors, values, inputs)
        return matrix

    def _impute_matrix(
        self, imputer: Imputer, inputs: dict[str, Column], n_rows: int, warn: bool, marks: bool
    ) -> np.ndarray:
        inputs = blanks.fill_levels(inputs, imputer.as_level)
        values = [blanks.evaluate_known(factor, inputs, n_rows) for factor in self.factors]
        blank = mark_blanks(self.factors, inputs, n_rows)
        with np.errstate(invalid="ignore"):
            filled = imputer.fill(self.factors, values, blank)
        matrix = build_matrix(self.coded_terms, self.factors, filled, n_rows)
        bad = _combine_masks((v.find_bad_rows() for v in values), n_rows)
        if bad is not None:
            matrix[bad] = np.nan
            if warn:
                _warn_of_bad_rows(bad, self.factors, values, inputs)
        return np.hstack([matrix, blank]) if marks else matrix

    def response(self, frame: Source) -> np.ndarray:
        """Compute the response of each row, which is not finite where it cannot be computed."""
        inputs = self._read(frame, list(self.response_factor.inputs.values()), None)
        if not all(map(len, inputs.values())):
            return np.zeros(0)
        return self.response_factor.evaluate(inputs).array[:, 0]

    def explain_non_finite(self, frame: Source, bad_mask: np.ndarray) -> str:
        """Say why the marked rows cannot be computed, with a count for each cause."""
        rows = np.flatnonzero(bad_mask)
        factors = [self.response_factor, *self.factors]
        inputs = take_rows(self._read(frame, list(self.kinds), None), rows)
        computed, values = [], []
        for factor in factors:
            try:
                value = (
                    factor.evaluate(inputs)
                    if self.imputer is None
                    else blanks.evaluate_known(factor, inputs, rows.size)
                )
            except InputError:  # A row that is bad for one term may lie outside another's spline.
                continue
            if not value.unseen:  # Nor were its levels fitted: an effect, and not a cause.
                computed.append(factor)
                values.append(value)
        causes = _explain_bad_rows(computed, values, inputs, rows.size)
        return (
            "; ".join(causes or [f"the formula is not finite in {count(rows.size, 'row')}"]) + "."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data. Saved models hold these keys, and the fields of `Factor`."""
        return {
            "formula": self.formula,
            "kinds": dict(self.kinds),
            "outcome": asdict(self.response_factor),
            "factors": [asdict(factor) for factor in self.factors],
            "blocks": [[list(part) for part in term] for term in self.coded_terms],
            "ranges": {name: list(ends) for name, ends in self.ranges.items()},
            "levels": copy.deepcopy(self.levels),
            "typical": copy.deepcopy(self.typical),
            "imputer": self.imputer and self.imputer.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], trusted: bool = False) -> Design:
        """Restore a design without running any of it. Unless `trusted`, its code is vetted."""
        try:
            data = copy.deepcopy(data)
            design = cls(
                formula=str(data["formula"]),
                kinds=dict(data["kinds"]),
                response_factor=Factor.from_dict(data["outcome"]),
                factors=[Factor.from_dict(factor) for factor in data["factors"]],
                coded_terms=[
                    [(int(i), bool(reduced)) for i, reduced in term] for term in data["blocks"]
                ],
                ranges={
                    name: (float(low), float(high)) for name, (low, high) in data["ranges"].items()
                },
                levels={name: list(known) for name, known in data["levels"].items()},
                typical=read_typical_values(data.get("typical", {})),  # Version 1 has none.
            )
            factors = [design.response_factor, *design.factors]
            if not all(name in design.kinds for f in factors for name in f.inputs.values()):
                raise ValueError("a term reads an unknown column")
            refused = [
                (factor, find_untrusted_part(factor.code, _list_text_inputs(factor, design.kinds)))
                for factor in factors
            ]
            check_widths(design.coded_terms, design.factors)
            if data.get("imputer") is not None:
                design = replace(design, imputer=Imputer.from_dict(data["imputer"], design.factors))
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            SyntaxError,
            RecursionError,
        ) as error:
            raise InputError(
                f"The saved formula is damaged ({type(error).__name__}: {error}).",
                "Save the model again.",
            ) from None
        for factor, part in refused:
            if part is not None and not trusted:
                for alias, name in factor.inputs.items():
                    part = name.join(re.split(rf"\b{re.escape(alias)}\b", part))
                raise InputError(
                    f"The saved formula would run {part!r}, which is more than columns, "
                    "modest arithmetic, NumPy's elementwise functions and formulaic's transforms.",
                    spell("A formula is code: pass {trusted} only if ", trusted=True)
                    + "you trust where the file came from.",
                )
        return design

    def _read(self, source: Source, names: Sequence[str], n_rows: int | None) -> dict[str, Column]:
        columns = {
            n: convert(n, values, self.kinds[n])
            for n, values in select_columns(source, names).items()
        }
        for name, column in columns.items():
            if n_rows is not None and len(column) not in (1, n_rows):
                raise InputError(
                    f"{name!r} has {count(len(column), 'value')} for {count(n_rows, 'row')}.",
                    "Give one for each row, or one for all.",
                )
        return columns


def _list_text_inputs(factor: Factor, kinds: Mapping[str, Kind]) -> list[str]:
    numeric = ("number", "boolean")
    return [alias for alias, name in factor.inputs.items() if kinds[name] not in numeric]


def _check_response(
    parsed: ParsedFormula, kinds: Mapping[str, Kind], columns: Mapping[str, Column]
) -> None:
    name = parsed.spell(parsed.response)
    if kinds.get(name) not in ("label", "date"):
        return
    cells = list_cells(columns[name])
    others = find_non_numbers(cells)
    problem = f"The response {name!r} must hold numbers, but holds"
    hint: str = advise_conversion(name, cells)
    if others.empty:
        raise InputError(f"{problem} them as text.", hint)
    if len(others) == len(cells) and not cells.str.match(LIMIT).any():
        hint = f"For a yes or no, write I({parsed.spellings[0]} == {others.iloc[0]!r})."
    raise InputError(
        f"{problem} values such as {others.iloc[0]!r} in {len(others):,} of "
        f"{count(len(columns[name]), 'row')}.",
        hint,
    )


def _warn_of_bad_rows(
    bad: np.ndarray, factors: Sequence[Factor], values: Sequence[Values], inputs: dict[str, Column]
) -> None:
    causes = _explain_bad_rows(factors, values, inputs, len(bad))
    _errors.warn(f"The prediction is NaN in {count(int(bad.sum()), 'row')}: {'; '.join(causes)}.")


def _explain_bad_rows(
    factors: Sequence[Factor], values: Sequence[Values], inputs: Mapping[str, Column], n_rows: int
) -> list[str]:
    causes = []
    for factor, value in zip(factors, values, strict=True):
        bad = np.broadcast_to(value.find_bad_rows(), n_rows)
        if not bad.any():
            continue
        rows = count(int(bad.sum()), "row")
        if value.unseen:
            unseen = sorted(value.unseen, key=str)
            causes.append(
                f"{factor.name} has {count(len(unseen), 'level')} that the fit never saw "
                f"({format_list(unseen, 8)}) in {rows}, and knows only "
                f"{format_list(factor.levels or [], 8)}"
            )
            continue
        first = take_rows(
            {name: inputs[name] for name in factor.inputs.values()}, np.flatnonzero(bad)
        )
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


def _combine_masks(masks: Iterable[np.ndarray], n_rows: int) -> np.ndarray | None:
    """Mark the rows that any mask marks, or return None if there are none."""
    marked = None
    for mask in masks:
        if mask.any():
            marked = np.broadcast_to(mask, n_rows) if marked is None else marked | mask
    return marked


def _restore_rows(values: np.ndarray, rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Put values back among all the rows, with NaN between them."""
    full = np.full((n_rows, *values.shape[1:]), np.nan, order="F")
    for target, column in zip(np.atleast_2d(full.T), np.atleast_2d(values.T), strict=True):
        target[rows] = column
    return full
