"""What a design keeps of its covariates: their ranges, their levels and their typical values."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from xcfstm.formula.factors import Factor
from xcfstm.formula.parsing import parse_formula
from xcfstm.formula.values import (
    Column,
    Kind,
    factorize,
    order_levels,
)

_PERCENTILES = np.array([1, *range(5, 100, 5), 99])
_TYPICAL_ROWS = 2000
_CATEGORY_OF_COLUMN = re.compile(r"(_c\d+)|C\((_c\d+)(?:,.*)?\)")
_USE_AS_CLASS = re.compile(r"\bC\(_c\d+[,)]|_c\d+(?: [=!]= |\.isin\()|isin\(_c\d+,")


def find_class_columns(formula: str, available: Collection[str]) -> list[str]:
    """List the columns that a formula reads as codes, as in C(cover) or I(cover == 3)."""
    parsed = parse_formula(formula, available)
    return parsed.find_columns(_USE_AS_CLASS.findall(" ".join(parsed.factors)))


def describe_covariates(
    covariates: Mapping[str, Column], kinds: Mapping[str, Kind], factors: Sequence[Factor]
) -> tuple[dict[str, tuple[float, float]], dict[str, list[Any]]]:
    """Give the range of each covariate that is used as a number, and the others' levels."""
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
            levels[name] = order_levels(column, factorize(column)[1])
    return ranges, levels


def find_typical_values(
    covariates: Mapping[str, Column], numeric: Collection[str], categorical: Collection[str]
) -> dict[str, list[Any]]:
    """Summarise each covariate from evenly spaced rows. The middle value is the typical one."""
    typical = {}
    for name, column in covariates.items():
        some = column[:: len(column) // _TYPICAL_ROWS + 1]
        if name in categorical:
            codes, levels = factorize(some)
            if levels:
                typical[name] = [levels[np.bincount(codes[codes >= 0]).argmax()]]
        elif name in numeric:
            typical[name] = np.sort(some)[_PERCENTILES * len(some) // 100].tolist()
    return typical


def read_typical_values(data: Mapping[str, Any]) -> dict[str, list[Any]]:
    typical = {name: list(values) for name, values in data.items()}
    for values in typical.values():
        if not 0 < len(values) <= len(_PERCENTILES) or not all(map(np.isscalar, values)):
            raise ValueError("a covariate's typical values are malformed")
    return typical
