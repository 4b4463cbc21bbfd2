"""What a saved formula may contain when its file is not trusted. Nothing here runs the formula."""

from __future__ import annotations

import ast
import operator
import re
from typing import Any

import numpy as np

from xcfstm.inputs.formula_code import FUNCTIONS

_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: max,
    ast.BitOr: max,
    ast.BitXor: max,
}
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


def untrusted_part(code: str) -> str | None:
    """The first part of an expression that is more than columns, arithmetic and transforms."""
    node = _offender(ast.parse(code, mode="eval").body)
    return None if node is None else ast.unparse(node)


def _offender(node: ast.AST) -> ast.AST | None:
    children = _allowed_children(node)
    if children is None:
        return node
    return next(filter(None, map(_offender, children)), None)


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
            return [left, right] if _is_modest(node) else None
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


def _is_modest(node: ast.BinOp) -> bool:
    """False for arithmetic on constants that could fill the memory: 9**9**9, or a list times n."""
    try:
        _constant(node)
    except (ArithmeticError, TypeError):
        return False
    return True


def _constant(node: ast.AST) -> Any:
    """The value in floating point, where it overflows at once; None if it is not a constant."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Constant() | ast.List() | ast.Tuple() | ast.Dict():
            raise TypeError("not a number")
        case ast.UnaryOp(op=op, operand=operand):
            value = _constant(operand)
            return -value if value is not None and isinstance(op, ast.USub) else value
        case ast.Call(func=ast.Name(id="I" | "abs" as name), args=[argument]):
            value = _constant(argument)
            return abs(value) if value is not None and name == "abs" else value
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            operands = _constant(left), _constant(right)
            return None if None in operands else _ARITHMETIC[type(op)](*operands)
    return None
