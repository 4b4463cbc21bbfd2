"""What a saved formula may contain when its file is not trusted. Nothing here runs the formula."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from xcfstm.formula.code import FUNCTIONS
from xcfstm.formula.cost import find_costly_part

_ARITHMETIC = (
    ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow,
    ast.BitAnd, ast.BitOr, ast.BitXor,
)  # fmt: skip
_CONTRASTS = frozenset(
    {"Treatment", "Poly", "Sum", "Helmert", "Diff"}
    | {f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")}
)
_CONSTANTS = frozenset({"np.pi", "np.e", "np.inf", "np.nan", "np.euler_gamma"})
# Elementwise, though not ufuncs: the most positional arguments (the next is `out`), and keywords.
_ELEMENTWISE: dict[str, tuple[int, set[str]]] = {
    "abs": (1, set()),
    "np.around": (2, {"decimals"}),
    "np.clip": (3, {"a_min", "a_max", "min", "max"}),
    "np.digitize": (3, {"bins", "right"}),
    "np.interp": (3, {"xp", "fp", "left", "right", "period"}),
    "np.isin": (2, {"invert"}),
    "np.nan_to_num": (1, {"nan", "posinf", "neginf"}),
    "np.round": (2, {"decimals"}),
    "np.select": (3, {"default"}),
    "np.sinc": (1, set()),
    "np.where": (3, set()),
}
_ELEMENTWISE |= {name: (1, set()) for name in ("log", "log2", "log10", "exp", "exp2")}
_ELEMENTWISE |= {
    f"np.{name}": (function.nin, set())
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.signature is None
}


def find_untrusted_part(code: str, text_columns: Collection[str]) -> str | None:
    """Find the first part of an expression that is not columns, bounded arithmetic or transforms.

    `text_columns` holds the aliases of the columns that need not be numbers.
    """
    tree = ast.parse(code, mode="eval").body
    node = _find_offender(tree) or find_costly_part(tree, text_columns)
    return None if node is None else ast.unparse(node)


def _find_offender(node: ast.AST) -> ast.AST | None:
    children = _allowed_children(node)
    if children is None:
        return node
    return next(filter(None, map(_find_offender, children)), None)


def _allowed_children(node: ast.AST) -> list[Any] | None:
    """The parts still to check, or None if the node itself is not allowed."""
    match node:
        case ast.Constant(value=None | int() | float() | str()):
            return []
        case ast.Name() | ast.Attribute():
            name = ast.unparse(node)
            return [] if re.fullmatch(r"_c\d+", name) or name in _CONSTANTS | _CONTRASTS else None
        case ast.List(elts=parts) | ast.Tuple(elts=parts):
            return list(parts)
        case ast.Dict(keys=keys, values=values) if None not in keys:
            return [*keys, *values]
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return [left, right]
        case ast.Call(args=args, keywords=keywords) if _is_allowed_call(node):
            return [*args, *(keyword.value for keyword in keywords)]
    return None


def _is_allowed_call(call: ast.Call) -> bool:
    name = ast.unparse(call.func)
    keywords = [keyword.arg for keyword in call.keywords]
    if name in _ELEMENTWISE:
        n_positional, allowed = _ELEMENTWISE[name]
        return len(call.args) <= n_positional and allowed.issuperset(keywords)
    is_public = all(keyword and not keyword.startswith("_") for keyword in keywords)
    return is_public and name in FUNCTIONS | _CONTRASTS
