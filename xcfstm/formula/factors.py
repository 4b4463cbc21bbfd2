"""One expression of a formula, with all that it took from the observations."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count
from xcfstm.formula.code import count_stateful, run_expression
from xcfstm.formula.number_text import advise_conversion, find_non_numbers, list_cells
from xcfstm.formula.parsing import parse_bare_alias
from xcfstm.formula.transforms import MAX_COLUMNS, Basis, Category
from xcfstm.formula.values import (
    Column,
    as_floats,
    factorize,
    find_kind,
    normalise_level,
    order_levels,
    take_rows,
)

_FEW_LEVELS = 20  # So many are allowed however few the rows.
_ROUNDING = 1e-9
_TRIAL_ROWS = 32


@dataclass(frozen=True)
class Coding:
    """How a factor becomes columns of the design matrix."""

    suffixes: list[str]  # Of the columns' names.
    picks: list[int] | None  # For each column, the level that it marks or the column it copies.
    weights: list[list[float]] | None = None  # Else for each column, its value at each level.

    def check(self, levels: list[Any] | None, n_columns: int) -> None:
        """Raise ValueError unless a restored coding fits these levels, or this many numbers."""
        n_choices = n_columns if levels is None else len(set(levels))
        if self.weights is None:
            columns: list[Any] = self.picks or []
            fits = all(type(pick) is int and 0 <= pick < n_choices for pick in columns)
        else:
            columns = self.weights
            fits = levels is not None and all(
                np.shape(column) == (n_choices,) and np.isfinite(column).all() for column in columns
            )
        if not fits or len(columns) != len(self.suffixes):
            raise ValueError("a term's columns do not match its names or levels")


@dataclass(frozen=True)
class Values:
    """A factor's value in each row: numbers (rows, columns), or positions among its levels."""

    array: np.ndarray
    # Levels that the fit never saw. Their rows have the position -1.
    unseen: list[Any] = field(default_factory=list)

    def find_bad_rows(self) -> np.ndarray:
        """Mark the rows that have no known level, or are not finite."""
        return self.array < 0 if self.array.ndim == 1 else ~np.isfinite(self.array).all(axis=1)

    def code_column(self, coding: Coding, number: int) -> np.ndarray:
        """Compute the values of one column of a coding."""
        if coding.weights is not None:
            weights = np.asarray(coding.weights[number], dtype=np.float64)
            return weights[self.array] if self.array.ndim == 1 else self.array @ weights
        assert coding.picks is not None
        pick = coding.picks[number]
        return self.array == pick if self.array.ndim == 1 else self.array[:, pick]


@dataclass(frozen=True)
class Factor:
    """An expression that gives each row numbers or a level, from that row alone."""

    name: str  # In the user's spelling.
    code: str
    inputs: dict[str, str]  # The column that each alias in the code stands for.
    booleans: list[str]  # The aliases of columns that are true or false.
    states: list[Any]  # What each stateful transform in the code took from the fit.
    levels: list[Any] | None
    full: Coding
    reduced: Coding | None  # Without the constant, if the full coding spans it.

    @classmethod
    def fit(
        cls,
        name: str,
        code: str,
        inputs: dict[str, str],
        booleans: list[str],
        columns: Mapping[str, Column],
    ) -> tuple[Factor, Values]:
        """Fit the expression to the observations, and return its values there too."""
        one_column = Coding(suffixes=[""], picks=[0])
        factor = cls(
            name, code, inputs, booleans, states=[], levels=None, full=one_column, reduced=None
        )
        result = factor._run(columns, fitting=True)
        if isinstance(result, Category):
            factor, values = factor._fit_levels(result)
        else:
            values = factor._to_values(result)
            if isinstance(result, Basis):
                factor = factor._fit_basis(result)
        if parse_bare_alias(code) is None:
            factor._check_rows_independent(columns, values)
        return factor, values

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Factor:
        """Restore a factor without running it. Raises ValueError if its parts do not fit."""
        reduced = data["reduced"] and Coding(**data["reduced"])
        factor = cls(**{**data, "full": Coding(**data["full"]), "reduced": reduced})
        # An input under any other name could stand in for a function that the code calls.
        if not factor.inputs or any(parse_bare_alias(alias) is None for alias in factor.inputs):
            raise ValueError("a term's inputs are misnamed")
        if len(factor.states) != count_stateful(factor.code):
            raise ValueError("a transform has lost its state")
        for coding in filter(None, (factor.full, factor.reduced)):
            coding.check(factor.levels, len(factor.full.suffixes))
        return factor

    @property
    def is_smooth(self) -> bool:
        return self.code.startswith("s(")

    def evaluate(self, columns: Mapping[str, Column]) -> Values:
        """Give one value for each row, or one in all if each column that it reads has only one."""
        return self._to_values(self._run(columns, fitting=False))

    def _run(
        self, columns: Mapping[str, Column], *, fitting: bool
    ) -> Category | Basis | np.ndarray:
        used = {alias: columns[name] for alias, name in self.inputs.items()}
        n_rows = max(map(len, used.values()))
        try:
            if self.code in used:
                result = used[self.code]
            else:
                series = {alias: self._to_series(alias, c, n_rows) for alias, c in used.items()}
                result = run_expression(self.code, series, self.states, fitting=fitting)
            return self._classify(result, n_rows, fitting)
        except InputError as error:
            raise error.with_context(f"Cannot compute {self.name}.") from None
        except MemoryError:
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            hint = "Write powers with **." if "^" in self.code else self._suggest_fix(used)
            raise InputError(
                f"Cannot compute {self.name}: {str(error).rstrip('.') or repr(error)}.", hint
            ) from error

    def _suggest_fix(self, used: Mapping[str, Column]) -> str:
        for alias, column in used.items():
            if isinstance(column, pd.Series) and find_kind(column) == "label":
                name = self.inputs[alias]
                return f"{name!r} holds text or categories." + _advise_if_numbers(name, column)
            if isinstance(column, pd.Series):
                return f"Turn {self.inputs[alias]!r} into numbers, or into a category with C(...)."
        return "Correct the formula."

    def _to_series(self, alias: str, column: Column, n_rows: int) -> pd.Series:
        if isinstance(column, pd.Series):
            return column if len(column) == n_rows else column.repeat(n_rows).reset_index(drop=True)
        # The view is read-only, so no function can write to the user's data.
        view = np.broadcast_to(column != 0 if alias in self.booleans else column, n_rows)
        return pd.Series(view, copy=False)

    def _classify(self, result: Any, n_rows: int, fitting: bool) -> Category | Basis | np.ndarray:
        data = result.values if isinstance(result, Basis) else result
        data = result.data if isinstance(result, Category) else data
        if np.ndim(data) not in (1, 2) or len(data) != n_rows:
            raise InputError("It must give one value for each row.", "Correct the formula.")
        if isinstance(result, Category | Basis):
            return result
        if np.ndim(data) == 2:
            names = getattr(data, "columns", range(np.shape(data)[1]))
            return Basis(np.asarray(data, dtype=np.float64), [str(name) for name in names])
        data = data if hasattr(data, "dtype") else np.asarray(data)
        is_category = find_kind(data) == "label" if fitting else self.levels is not None
        return Category(data) if is_category else as_floats(data)

    def _to_values(self, result: Category | Basis | np.ndarray) -> Values:
        if isinstance(result, Category):
            return self._find_positions(*factorize(result.data))
        return Values(result.values if isinstance(result, Basis) else result[:, None])

    def _find_positions(self, codes: np.ndarray, seen: list[Any]) -> Values:
        position = {level: i for i, level in enumerate(self.levels or [])}
        lookup = np.array([*(position.get(level, -1) for level in seen), -1], dtype=np.int16)
        return Values(lookup[codes], [level for level in seen if level not in position])

    def _fit_basis(self, basis: Basis) -> Factor:
        suffixes = [f"[{name}]" for name in basis.names]
        picks = list(range(len(suffixes)))
        totals = basis.values.sum(axis=1)
        # The columns of cr() and cc() add up to 1, so beside an intercept one of them must go.
        spans_constant = len(picks) > 1 and not np.any(np.abs(totals - 1) > _ROUNDING)
        reduced = Coding(suffixes[1:], picks[1:]) if spans_constant else None
        return replace(self, full=Coding(suffixes, picks), reduced=reduced)

    def _fit_levels(self, category: Category) -> tuple[Factor, Values]:
        codes, seen = factorize(category.data)
        column = self.inputs.get(self.code)
        if len(seen) > MAX_COLUMNS or len(seen) > max(_FEW_LEVELS, codes.size / 2):
            raise InputError(
                f"{self.name} is a category with {count(len(seen), 'level')} in "
                f"{count(codes.size, 'row')}, such as {min(seen, key=str)!r}. The limit is "
                f"{MAX_COLUMNS}, and one for every two rows.",
                spell(
                    "Write (1 | name) for a shrunken effect of each level or, if it identifies "
                    "sites, pass it as {site}."
                )
                + (_advise_if_numbers(column, seen) if column else ""),
            )
        if column is not None:
            self._check_not_measurements(column, category.data, seen)
        levels = order_levels(category.data, seen)
        if category.levels is not None:
            listed = dict.fromkeys(map(normalise_level, category.levels))
            if unlisted := [level for level in levels if level not in listed]:
                raise InputError(
                    f"{self.name} does not list {count(len(unlisted), 'level')} that the data "
                    f"have, such as {unlisted[0]!r}.",
                    "List them, or drop their rows.",
                )
            levels = [level for level in listed if level in set(levels)]
        full, reduced = self._make_codings(category.contrasts, levels)
        factor = replace(
            self, levels=levels, full=full, reduced=reduced if category.spans_intercept else None
        )
        return factor, factor._find_positions(codes, seen)

    def _check_not_measurements(self, column: str, data: Any, levels: list[Any]) -> None:
        """One "n/a" or a decimal comma makes text of a whole column, which is no category."""
        texts = sorted(map(str, levels))
        decimals = [text for text in texts if re.fullmatch(r"\s*[+-]?\d+(?:[.,]\d+)+\s*", text)]
        if len(decimals) >= len(texts) / 2 and not isinstance(data.dtype, pd.CategoricalDtype):
            raise InputError(
                f"{self.name} holds numbers as text, such as {decimals[0]!r}.",
                "If it is a category, put it inside C(...). " + advise_conversion(column, levels),
            )

    def _make_codings(self, contrasts: Any, levels: list[Any]) -> tuple[Coding, Coding]:
        """Make the full coding and the reduced one. Treatment contrasts are the default."""
        picks = list(range(len(levels)))
        if contrasts is None or len(levels) < 2:
            return (
                Coding([f"[{level}]" for level in levels], picks),
                Coding([f"[T.{level}]" for level in levels[1:]], picks[1:]),
            )
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts

        def coding(reduced: bool) -> Coding:
            table = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
            pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
            suffixes = [pattern.format(name="", field=column) for column in table.columns]
            return Coding(suffixes, None, table.to_numpy(dtype=np.float64).T.tolist())

        try:
            contrasts = contrasts() if inspect.isclass(contrasts) else contrasts
            if not isinstance(contrasts, Contrasts):
                contrasts = CustomContrasts(contrasts)
            return coding(False), coding(True)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The contrasts of {self.name} do not suit its levels {levels[:12]}: {error}"
            ) from error

    def _check_rows_independent(self, columns: Mapping[str, Column], values: Values) -> None:
        """Refuse the likes of `a - a.mean()`, which would change with each chunk of a map."""
        good = np.flatnonzero(~values.find_bad_rows())
        if good.size < 2:
            return
        first = values.array.reshape(len(values.array), -1)[good, 0]
        tolerance = _ROUNDING * max(-float(first.min()), float(first.max()))
        # The two extremes, each alone, and some rows in reverse must keep their values.
        reversed_sample = good[:: -max(2, good.size // _TRIAL_ROWS)]
        used = {name: columns[name] for name in self.inputs.values()}
        for rows in (good[[first.argmin()]], good[[first.argmax()]], reversed_sample):
            try:
                alone = self.evaluate(take_rows(used, rows)).array
                same = np.all(
                    np.abs(alone - values.array[rows]) <= tolerance + _ROUNDING * abs(alone)
                )
            except ValueError:
                same = np.False_
            if not same:
                raise InputError(
                    f"The value of {self.name} in one row depends on the other rows, so it would "
                    "change with what else is predicted.",
                    "Use center(x) or scale(x), which remember the observations, or write the "
                    "number into the formula.",
                )


def _advise_if_numbers(name: str, values: Any) -> str:
    """Give a further sentence for a hint, if most of a column's text spells numbers."""
    cells = list_cells(values)
    are_numbers = len(find_non_numbers(cells)) < len(cells) / 2
    return " " + advise_conversion(name, cells) if are_numbers else ""
