"""One expression of a formula, with all that it learned from the observations."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count
from xcfstm.inputs.formula_code import MAX_COLUMNS, Basis, Category, count_stateful, run
from xcfstm.inputs.formula_parsing import bare_alias
from xcfstm.inputs.formula_values import (
    Column,
    as_floats,
    factorize,
    kind_of,
    ordered_levels,
    plain,
    take,
)


@dataclass(frozen=True)
class Coding:
    """How a factor becomes columns of the design matrix."""

    suffixes: list[str]  # Of the columns' names.
    picks: list[int] | None  # For each column, the level that it marks or the column it copies.
    weights: list[list[float]] | None = None  # Else for each column, its value at each level.


@dataclass(frozen=True)
class Values:
    """A factor's value in each row: numbers (rows, columns), or positions among its levels."""

    array: np.ndarray
    unseen: list[Any] = field(
        default_factory=list
    )  # Levels that the fit never saw; their rows: -1.

    def bad_rows(self) -> np.ndarray:
        return self.array < 0 if self.array.ndim == 1 else ~np.isfinite(self.array).all(axis=1)

    def column(self, coding: Coding, number: int) -> np.ndarray:
        if coding.weights is not None:
            return np.asarray(coding.weights[number], dtype=np.float64)[self.array]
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
    states: list[Any]  # What each stateful transform in the code learned.
    levels: list[Any] | None
    full: Coding
    reduced: Coding | None  # Without the constant, if the full coding spans it.

    @classmethod
    def learn(
        cls,
        name: str,
        code: str,
        inputs: dict[str, str],
        booleans: list[str],
        columns: Mapping[str, Column],
    ) -> tuple[Factor, Values]:
        factor = cls(name, code, inputs, booleans, [], None, Coding([""], [0]), None)
        result = factor._run(columns, learn=True)
        if isinstance(result, Category):
            factor, values = factor._learn_levels(result)
        else:
            values = factor._values(result)
            if isinstance(result, Basis):
                factor = factor._learn_basis(result)
        if bare_alias(code) is None:
            factor._check_rows_stand_alone(columns, values)
        return factor, values

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Factor:
        """Restore a factor without running it. Raises ValueError if its parts do not fit."""
        reduced = data["reduced"] and Coding(**data["reduced"])
        factor = cls(**{**data, "full": Coding(**data["full"]), "reduced": reduced})
        # An input under any other name could stand in for a function that the code calls.
        if not factor.inputs or any(bare_alias(alias) is None for alias in factor.inputs):
            raise ValueError("a term's inputs are misnamed")
        if len(factor.states) != count_stateful(factor.code):
            raise ValueError("a transform has lost its state")
        for coding in filter(None, (factor.full, factor.reduced)):
            if len(coding.weights or coding.picks or []) != len(coding.suffixes):
                raise ValueError("a term's columns do not match their names")
        return factor

    def evaluate(self, columns: Mapping[str, Column]) -> Values:
        """One value for each row, or one in all if each column that it reads has only one."""
        return self._values(self._run(columns, learn=False))

    def _run(self, columns: Mapping[str, Column], *, learn: bool) -> Category | Basis | np.ndarray:
        used = {alias: columns[name] for alias, name in self.inputs.items()}
        n_rows = max(map(len, used.values()))
        try:
            if self.code in used:
                result = used[self.code]
            else:
                series = {alias: self._series(alias, c, n_rows) for alias, c in used.items()}
                result = run(self.code, series, self.states, learn=learn)
            return self._classify(result, n_rows, learn)
        except InputError as error:
            raise InputError(f"Cannot compute {self.name}. {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            cure = "Write powers with **." if "^" in self.code else self._advice(used)
            raise InputError(
                f"Cannot compute {self.name}: {str(error).rstrip('.') or repr(error)}. {cure}"
            ) from error

    def _advice(self, used: Mapping[str, Column]) -> str:
        for alias, column in used.items():
            if isinstance(column, pd.Series) and kind_of(column) == "label":
                return (
                    f"{self.inputs[alias]!r} holds text or categories; if they are numbers, "
                    "convert it with pandas.to_numeric."
                )
            if isinstance(column, pd.Series):
                return f"Turn {self.inputs[alias]!r} into numbers, or into a category with C(...)."
        return "Correct the formula."

    def _series(self, alias: str, column: Column, n_rows: int) -> pd.Series:
        if isinstance(column, pd.Series):
            return column if len(column) == n_rows else column.repeat(n_rows).reset_index(drop=True)
        # The view is read-only, so no function can write to the user's data.
        view = np.broadcast_to(column != 0 if alias in self.booleans else column, n_rows)
        return pd.Series(view, copy=False)

    def _classify(self, result: Any, n_rows: int, learn: bool) -> Category | Basis | np.ndarray:
        data = result.values if isinstance(result, Basis) else result
        data = result.data if isinstance(result, Category) else data
        if np.ndim(data) not in (1, 2) or len(data) != n_rows:
            raise InputError("It must give one value for each row. Correct the formula.")
        if isinstance(result, Category | Basis):
            return result
        if np.ndim(data) == 2:
            names = getattr(data, "columns", range(np.shape(data)[1]))
            return Basis(np.asarray(data, dtype=np.float64), [str(name) for name in names])
        data = data if hasattr(data, "dtype") else np.asarray(data)
        is_category = kind_of(data) == "label" if learn else self.levels is not None
        return Category(data) if is_category else as_floats(data)

    def _values(self, result: Category | Basis | np.ndarray) -> Values:
        if isinstance(result, Category):
            return self._positions(*factorize(result.data))
        return Values(result.values if isinstance(result, Basis) else result[:, None])

    def _positions(self, codes: np.ndarray, seen: list[Any]) -> Values:
        position = {level: i for i, level in enumerate(self.levels or [])}
        lookup = np.array([*(position.get(level, -1) for level in seen), -1], dtype=np.int16)
        return Values(lookup[codes], [level for level in seen if level not in position])

    def _learn_basis(self, basis: Basis) -> Factor:
        suffixes, picks = [f"[{name}]" for name in basis.names], list(range(len(basis.names)))
        totals = basis.values.sum(axis=1)
        # The columns of cr() and cc() add up to 1, so beside an intercept one of them must go.
        spans_constant = len(picks) > 1 and not np.any(np.abs(totals - 1) > 1e-9)
        reduced = Coding(suffixes[1:], picks[1:]) if spans_constant else None
        return replace(self, full=Coding(suffixes, picks), reduced=reduced)

    def _learn_levels(self, category: Category) -> tuple[Factor, Values]:
        codes, seen = factorize(category.data)
        if len(seen) > MAX_COLUMNS or len(seen) > max(20, codes.size / 2):
            raise InputError(
                f"{self.name} is a category with {count(len(seen), 'level')} in "
                f"{count(codes.size, 'row')}, such as {min(seen, key=str)!r}. The limit is "
                f"{MAX_COLUMNS}, and one for every two rows. If it identifies sites, pass it as "
                "site= instead; if it holds numbers, convert it with pandas.to_numeric; or else "
                "merge its levels."
            )
        if bare_alias(self.code) is not None:
            self._check_not_measurements(category.data, seen)
        levels = ordered_levels(category.data, seen)
        if category.levels is not None:
            listed = dict.fromkeys(map(plain, category.levels))
            if unlisted := [level for level in levels if level not in listed]:
                raise InputError(
                    f"{self.name} does not list {count(len(unlisted), 'level')} that the data "
                    f"have, such as {unlisted[0]!r}. List them, or drop their rows."
                )
            levels = [level for level in listed if level in set(levels)]
        full, reduced = self._codings(category.contrasts, levels)
        factor = replace(
            self, levels=levels, full=full, reduced=reduced if category.spans_intercept else None
        )
        return factor, factor._positions(codes, seen)

    def _check_not_measurements(self, data: Any, levels: list[Any]) -> None:
        """One "n/a" or a decimal comma makes text of a whole column, which is no category."""
        texts = sorted(map(str, levels))
        decimals = [text for text in texts if re.fullmatch(r"\s*[+-]?\d+(?:[.,]\d+)+\s*", text)]
        if len(decimals) >= len(texts) / 2 and not isinstance(data.dtype, pd.CategoricalDtype):
            raise InputError(
                f"{self.name} holds numbers as text, such as {decimals[0]!r}. Convert it with "
                "pandas.to_numeric, or if it is a category, put it inside C(...)."
            )

    def _codings(self, contrasts: Any, levels: list[Any]) -> tuple[Coding, Coding]:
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

    def _check_rows_stand_alone(self, columns: Mapping[str, Column], values: Values) -> None:
        """Refuse the likes of `a - a.mean()`, which would change with each chunk of a map."""
        good = np.flatnonzero(~values.bad_rows())
        if good.size < 2:
            return
        first = values.array.reshape(len(values.array), -1)[good, 0]
        tolerance = 1e-9 * max(-float(first.min()), float(first.max()))
        spread = good[:: -max(2, good.size // 32)]
        used = {name: columns[name] for name in self.inputs.values()}
        for rows in (good[[first.argmin()]], good[[first.argmax()]], spread):
            try:
                alone = self.evaluate(take(used, rows)).array
                same = np.all(np.abs(alone - values.array[rows]) <= tolerance + 1e-9 * abs(alone))
            except ValueError:
                same = np.False_
            if not same:
                raise InputError(
                    f"The value of {self.name} in one row depends on the other rows, so it would "
                    "change with what else is predicted. Use center(x) or scale(x), which "
                    "remember the observations, or write the number into the formula."
                )
