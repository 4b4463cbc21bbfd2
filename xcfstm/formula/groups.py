"""The groups of a formula, such as `(1 | vessel)`. Their levels are numbers, never columns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xcfstm.formula.parsing import parse_formula
from xcfstm.formula.values import factorize

Level = tuple[Any, ...]  # A value of each of the group's columns.


def find_groupings(formula: str, available: Iterable[str]) -> tuple[tuple[str, ...], ...]:
    """List the columns of each group."""
    return parse_formula(formula, set(available)).groups


def grouping_columns(formula: str, available: Iterable[str]) -> list[str]:
    """List the columns that any group reads, available or not."""
    return list(dict.fromkeys(name for own in find_groupings(formula, available) for name in own))


def find_levels(columns: Sequence[Any]) -> tuple[np.ndarray, list[Level]]:
    """Give each row's position among the distinct levels, or -1 for a blank, and those levels."""
    position = np.zeros(len(columns[0]), np.int64)
    levels: list[Level] = [()]
    for column in columns:
        own, values = factorize(pd.Series(column, copy=False))
        is_blank = np.array([*map(_is_blank, values), True])[own] | (position < 0)
        pairs = position[~is_blank] * len(values) + own[~is_blank]
        position[is_blank] = -1
        position[~is_blank], distinct = pd.factorize(pairs)
        outer, inner = np.divmod(distinct, max(len(values), 1))
        levels = [(*levels[i], values[j]) for i, j in zip(outer, inner, strict=True)]
    return position, levels


def _is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else not math.isfinite(value)


def _spell(level: Level) -> tuple[str, ...]:
    """Vessel 7 is one level, whether a file holds it as a number or as text."""
    return tuple(map(str, level))


@dataclass(frozen=True)
class Grouping:
    """One `(1 | g)`, with the levels that the observations had."""

    columns: tuple[str, ...]
    levels: list[Level]

    @classmethod
    def of(cls, columns: tuple[str, ...], seen: Iterable[Level]) -> Grouping:
        """Put the levels in an order that the rows' order does not change."""
        ordered = sorted(seen, key=lambda level: [(isinstance(v, str), v) for v in level])
        return cls(columns, list({_spell(level): level for level in ordered}.values()))

    def to_dict(self) -> dict[str, Any]:
        return {"columns": list(self.columns), "levels": list(map(list, self.levels))}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Grouping:
        group = cls(tuple(map(str, data["columns"])), list(map(tuple, data["levels"])))
        if {len(group.columns)} != set(map(len, group.levels)) or not group.columns:
            raise ValueError("a group's levels and columns disagree")
        return group

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def labels(self) -> list[Any]:
        """The levels as a table shows them."""
        return [level[0] if len(level) == 1 else ":".join(_spell(level)) for level in self.levels]

    @cached_property
    def _numbers(self) -> dict[tuple[str, ...], int]:
        return {_spell(level): number for number, level in enumerate(self.levels)}

    def find_new(self, levels: Iterable[Level]) -> list[Level]:
        return [level for level in levels if _spell(level) not in self._numbers]

    def number(self, source: Mapping[str, Any] | pd.DataFrame, n_rows: int) -> np.ndarray:
        """Number each row's level. It is -1 if the level is new or blank, or a column is absent."""
        if not all(name in source for name in self.columns):
            return np.full(n_rows, -1)
        position, seen = find_levels([source[name] for name in self.columns])
        return np.array([*(self._numbers.get(_spell(level), -1) for level in seen), -1])[position]


def number_levels(
    groups: Sequence[Grouping], source: Mapping[str, Any] | pd.DataFrame, n_rows: int
) -> np.ndarray:
    """Give (row, group) numbers, which count on from one group's levels to the next."""
    numbers = np.empty((n_rows, len(groups)), np.int32)
    first = 0
    for column, group in enumerate(groups):
        own = group.number(source, n_rows)
        numbers[:, column] = np.where(own < 0, -1, first + own)
        first += len(group.levels)
    return numbers


def append_levels(
    matrix: np.ndarray, groups: Sequence[Grouping], source: Mapping[str, Any] | pd.DataFrame
) -> np.ndarray:
    """End a design matrix with the rows' levels, which is how a prediction is told of them."""
    if not groups:
        return matrix
    return np.column_stack([matrix, number_levels(groups, source, len(matrix))])
