"""Blank covariates in a formula: its values without them, their flags, and their own level."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm.formula.factors import Coding, Factor, Values
from xcfstm.formula.parsing import ParsedFormula, find_aliases
from xcfstm.formula.values import MISSING_LEVEL, Column, Kind, find_missing, take_rows

FEWEST_BLANKS = 10  # With fewer, a flag or a level would be mostly noise.
_FLAG_CODE = "_c0 != _c0"


def choose_levels(
    parsed: ParsedFormula, kinds: Mapping[str, Kind], columns: Mapping[str, pd.Series]
) -> list[str]:
    """Name the covariates that are only categories, and are blank often enough for a level."""
    is_category: dict[str, bool] = {}
    for code in parsed.factors:
        for alias in find_aliases(code):
            name = parsed.columns[alias]
            is_plain = code == f"_c{alias}" and kinds[name] == "label"
            is_coded = code.startswith((f"C(_c{alias})", f"C(_c{alias},")) and kinds[name] != "date"
            is_category[name] = is_category.get(name, True) and (is_plain or is_coded)
    names = [name for name in is_category if is_category[name]]
    return [name for name in names if columns[name].isna().sum() >= FEWEST_BLANKS]


def fill_levels(columns: Mapping[str, Column], names: Collection[str]) -> dict[str, Column]:
    """Give the blanks of some categories their level."""
    filled = dict(columns)
    for name in names:
        column = columns[name]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        elif MISSING_LEVEL not in column.cat.categories:
            column = column.cat.add_categories(MISSING_LEVEL)
        filled[name] = column.where(column.notna(), MISSING_LEVEL)
    return filled


def find_blanks(columns: Mapping[str, Column], names: Collection[str], n_rows: int) -> np.ndarray:
    """Mark the rows in which any of the named columns is blank."""
    blank = np.zeros(n_rows, bool)
    for name in names:
        blank |= find_missing(columns[name])
    return blank


def drop_blanks(columns: Mapping[str, Column], names: Collection[str]) -> dict[str, Column]:
    """Take the named columns, in the rows that have them all."""
    own = {name: columns[name] for name in names}
    known = np.flatnonzero(~find_blanks(own, names, max(map(len, own.values()))))
    if not len(known):
        raise InputError(
            f"No row has a value of {' and '.join(map(repr, names))}, so it cannot be imputed.",
            "Remove it from the formula.",
        )
    return take_rows(own, known)


def pad(values: Values, blank: np.ndarray) -> Values:
    """Put the known rows' values among all rows, with zero or the first level in the blank ones."""
    array = np.zeros((len(blank), *values.array.shape[1:]), values.array.dtype)
    array[~blank] = values.array
    return replace(values, array=array)


def evaluate_known(factor: Factor, columns: Mapping[str, Column], n_rows: int) -> Values:
    """Evaluate a factor in the rows that have its columns, and `pad` it."""
    names = factor.inputs.values()
    blank = find_blanks(columns, names, n_rows)
    if is_flag(factor):
        return Values(blank[:, None].astype(float))
    if blank.all():
        shape = (n_rows,) if factor.levels else (n_rows, len(factor.full.suffixes))
        return Values(np.zeros(shape, np.int16 if factor.levels else float))
    return pad(factor.evaluate(drop_blanks(columns, names)), blank)


def make_flag(name: str) -> Factor:
    """Make the factor that is 1 where a column is blank."""
    return Factor(
        f"missing({name})", _FLAG_CODE, {"_c0": name}, [], [], None, Coding([""], [0]), None
    )


def is_flag(factor: Factor) -> bool:
    return factor.code == _FLAG_CODE and factor.name.startswith("missing(")


def choose_flags(matrix: np.ndarray, blanks: Sequence[np.ndarray]) -> list[int]:
    """Number the masks that differ in enough rows from what the matrix and earlier ones span."""
    masks = np.column_stack(blanks).astype(float)
    scaled = standardise(matrix)[0]
    left = masks - scaled @ np.linalg.lstsq(scaled, masks, rcond=1e-9)[0]
    left = left.T @ left
    chosen = []
    for number in range(len(left)):
        if left[number, number] > FEWEST_BLANKS - 1.5:  # The other terms take a little of any mask.
            chosen.append(number)
            left = left - np.outer(left[number], left[number] / left[number, number])
    return chosen


def standardise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide each column by its root mean square, and return those too."""
    size = np.sqrt(np.mean(matrix**2, axis=0))
    size[size == 0] = 1
    return matrix / size, size
