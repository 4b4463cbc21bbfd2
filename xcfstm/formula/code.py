"""Running one expression of a formula, with NumPy and formulaic's transforms and nothing else."""

from __future__ import annotations

import ast
import builtins
import functools
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm.formula.transforms import (
    STATEFUL,
    Basis,
    Category,
    apply_transform,
    hash_levels,
    load_transforms,
)

# What to write in place of functions that R has.
_INSTEAD = {
    "offset": spell("Name the offset's column with {offset}."),
    "te": "For smooth effects, use s(a) + s(b).",
    "ns": "For a smooth effect, use s(x).",
    "factor": "For a category, use C(x).",
    "cbind": spell("Give the share of successes as the response, and the trials as {weights}."),
    "lag": "It would depend on the order of the rows. Add the lagged values as a column.",
}


def run_expression(
    code: str, columns: Mapping[str, pd.Series], states: list[Any], *, fitting: bool
) -> Any:
    """Evaluate an expression over aliased columns.

    `states` has an entry for each call of a stateful transform. With `fitting` it is filled in;
    without, it is only read, so threads can share it.
    """
    bases: list[Basis] = []

    def stateful(number: int, name: str, data: Any, /, *args: Any, **kwargs: Any) -> Any:
        if fitting:
            states.extend([None] * (number + 1 - len(states)))
        state = {} if fitting else _from_json(states[number])
        result = apply_transform(name, data, args, kwargs, state)
        if fitting:
            states[number] = _to_json(state)
        elif state.keys() - states[number].keys():  # It has just fitted itself to these rows.
            raise InputError(
                f"What {name}() learned in the fit is damaged.", "Fit the model again."
            )
        if isinstance(result, Basis):
            bases.append(result)
            return result.values
        return pd.Series(result, copy=False)

    namespace = {**_make_namespace(code), **columns, "_stateful": stateful}
    with np.errstate(all="ignore"):  # The rows that this leaves non-finite are counted later.
        result = eval(_compile(code), namespace)
    return next((basis for basis in bases if basis.values is result), result)


def count_stateful(code: str) -> int:
    """Count the calls of stateful transforms in an expression."""
    calls = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
    return sum(ast.unparse(call.func) in STATEFUL for call in calls)


def _make_namespace(code: str) -> Mapping[str, Any]:
    names = set(_compile(code).co_names)
    return {**load_transforms(), **_OWN} if names & _CONTRAST_NAMES else _OWN


_CONTRAST_NAMES = frozenset({"contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"})
_OWN: dict[str, Any] = {
    "np": np,
    "C": Category,
    "I": lambda data: data,
    "hashed": hash_levels,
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
        if name == "s" and (call is not tree.body or not call.args):
            raise InputError(
                "s() must be a term of its own, with its covariate first.",
                "Put any arithmetic inside it, as in s(np.log(x)).",
            )
        if name in STATEFUL:
            call.func = ast.Name("_stateful", ast.Load())
            call.args = [ast.Constant(number), ast.Constant(name), *call.args]
            number += 1
        elif _is_unknown(name):
            hint = _INSTEAD.get(name) or (
                f"Write np.{name}."
                if hasattr(np, name)
                else "A formula sees only columns, np and formulaic's transforms. Compute the "
                "values first and add them as a column."
            )
            raise InputError(f"There is no function {name}() in formulas.", hint)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _is_unknown(name: str) -> bool:
    if name.isidentifier():
        return not (name in FUNCTIONS or name.startswith("_c") or hasattr(builtins, name))
    return name.partition(".")[0] in ("pd", "numpy", "math")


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
