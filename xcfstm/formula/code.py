"""Running one expression of a formula, with NumPy and formulaic's transforms and nothing else."""

from __future__ import annotations

import ast
import builtins
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count
from xcfstm.inputs.formula_values import as_floats, factorize

MAX_COLUMNS = 500  # Of the design matrix, which is dense.
STATEFUL = frozenset({"bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"})

_INSTEAD = {
    "offset": "Name the offset's column with offset=.",
    "s": "For a smooth term, use cr(x, df=4) or bs(x, df=4).",
    "ns": "For a natural spline, use cr(x, df=4).",
    "factor": "For a category, use C(x).",
    "as.factor": "For a category, use C(x).",
    "cbind": "Give the share of successes as the response, and the trials as weights=.",
    "lag": "It would depend on the order of the rows. Add the lagged values as a column.",
}


@dataclass(frozen=True)
class Category:
    """What C(...) gives: values to be coded as levels."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@dataclass(frozen=True)
class Basis:
    """Several named columns, as from a spline."""

    values: np.ndarray
    names: list[str]


def run(code: str, columns: Mapping[str, pd.Series], states: list[Any], *, learn: bool) -> Any:
    """Evaluate an expression over aliased columns.

    `states` has an entry for each call of a stateful transform. With `learn` it is filled in;
    without, it is only read, so threads can share it.
    """
    bases: list[Basis] = []

    def stateful(number: int, name: str, data: Any, /, *args: Any, **kwargs: Any) -> Any:
        if learn:
            states.extend([None] * (number + 1 - len(states)))
        state = {} if learn else _from_json(states[number])
        result = _transform(name, data, args, kwargs, state)
        if learn:
            states[number] = _to_json(state)
        elif state.keys() - states[number].keys():  # It has just learned from these rows instead.
            raise InputError(f"What {name}() learned in the fit is damaged. Fit the model again.")
        if isinstance(result, Basis):
            bases.append(result)
            return result.values
        return pd.Series(result, copy=False)

    with np.errstate(all="ignore"):  # The rows that this leaves non-finite are counted later.
        result = eval(_compile(code), {**_context(code), **columns, "_stateful": stateful})
    return next((basis for basis in bases if basis.values is result), result)


def count_stateful(code: str) -> int:
    calls = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
    return sum(ast.unparse(call.func) in STATEFUL for call in calls)


def _context(code: str) -> Mapping[str, Any]:
    names = set(_compile(code).co_names)
    return _transforms() if names & _CONTRAST_NAMES else _OWN


@functools.cache
def _transforms() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS  # Slow to import, and most formulas need none.

    return {**TRANSFORMS, **_OWN}


def _hashed(data: Any, levels: int, contrasts: Any = None) -> Category:
    from formulaic.transforms import hashed

    codes, distinct = factorize(data)
    buckets = np.asarray(hashed([str(level) for level in distinct], levels).__wrapped__)
    return Category(buckets[codes], contrasts)


_CONTRAST_NAMES = frozenset({"contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"})
_OWN: dict[str, Any] = {
    "np": np,
    "C": Category,
    "I": lambda data: data,
    "hashed": _hashed,
    # formulaic's own raises the data to the tenth power.
    "exp10": lambda data: np.power(10.0, data),
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2")},
}
FUNCTIONS = frozenset(_OWN) - {"np"} | STATEFUL | _CONTRAST_NAMES - {"contr"}


@functools.lru_cache(maxsize=1024)
def _compile(code: str) -> CodeType:
    """Route each call of a stateful transform through `_stateful`, numbered as they are written."""
    tree = ast.parse(code, mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    number = 0
    for call in sorted(calls, key=lambda node: (node.lineno, node.col_offset)):
        name = ast.unparse(call.func)
        if name in STATEFUL:
            call.func = ast.Name("_stateful", ast.Load())
            call.args = [ast.Constant(number), ast.Constant(name), *call.args]
            number += 1
        elif _is_unknown(name):
            cure = _INSTEAD.get(name) or (
                f"Write np.{name}."
                if hasattr(np, name)
                else "A formula sees only columns, np and formulaic's transforms. Compute the "
                "values first and add them as a column."
            )
            raise InputError(f"There is no function {name}() in formulas. {cure}")
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _is_unknown(name: str) -> bool:
    if name.isidentifier():
        return not (name in FUNCTIONS or name.startswith("_c") or hasattr(builtins, name))
    return name.partition(".")[0] in ("pd", "numpy", "math")


def _transform(
    name: str, data: Any, args: tuple[Any, ...], kwargs: dict[str, Any], state: dict[str, Any]
) -> np.ndarray | Basis:
    """Apply a stateful transform to the finite rows: one NaN would spoil what it learns."""
    sizes = [kwargs.get("df"), kwargs.get("degree"), *args[: name in ("bs", "cc", "cr", "poly")]]
    if any(isinstance(size, int | float) and size > MAX_COLUMNS for size in sizes):
        raise InputError(f"{name}() may make at most {MAX_COLUMNS} columns. Ask for fewer.")
    values = as_floats(data)
    finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    usable = values if finite.all() else values[finite]
    if not len(usable):
        if not state and name != "poly":
            raise InputError(f"What {name}() is given is not finite in any row. Correct it.")
        # One made-up row shows how many columns there are.
        usable = np.full((1, *values.shape[1:]), state.get("lower_bound", 0.0))
    try:
        result = _transforms()[name](usable, *args, _state=state, **kwargs)
    except ValueError as error:
        if "extend beyond" not in str(error):
            raise
        low, high = state["lower_bound"], state["upper_bound"]
        outside = usable[(usable < low) | (usable > high)]
        raise InputError(
            f"{name}() is defined from {low:g} to {high:g}, and cannot take "
            f"{count(outside.size, 'value')} outside that, such as {outside[0]:g}. Fit again with "
            f"{name}(..., extrapolation='clip') to hold the value at the ends, 'extend' to "
            "continue the curve or 'na' to leave gaps, or widen lower_bound and upper_bound."
        ) from None

    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        names, result = list(result), np.array(list(result.values())).T
    if not finite.all():
        full = np.full((len(values), *result.shape[1:]), np.nan)
        full[finite] = result[: np.count_nonzero(finite)]
        result = full
    if result.ndim == 1:
        return result
    return Basis(result, [str(name) for name in names or range(result.shape[1])])


def _to_json(state: Any) -> Any:
    if isinstance(state, dict):
        if state and all(isinstance(key, int) for key in state):  # poly() counts from 0.
            return [_to_json(state[key]) for key in range(len(state))]
        return {key: _to_json(value) for key, value in state.items()}
    if isinstance(state, list | tuple):
        return [_to_json(value) for value in state]
    return state.tolist() if isinstance(state, np.ndarray | np.generic) else state


def _from_json(state: dict[str, Any]) -> dict[str, Any]:
    return {k: np.array(v, np.float64) if isinstance(v, list) else v for k, v in state.items()}
