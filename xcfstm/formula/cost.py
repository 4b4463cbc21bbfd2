"""Finds arithmetic in a saved formula whose time or memory need not be linear in the rows.

NumPy's numbers have a fixed width, but Python's whole numbers, text and lists grow without limit,
as in 9**9**9 or "a" * 10**12. So each part of an expression is given the kind of value that it may
have, without running it.
"""

from __future__ import annotations

import ast
from collections.abc import Collection
from dataclasses import dataclass

_LARGEST_CONSTANT = 1e300
_LARGEST_ARGUMENT = 9e18  # NumPy leaves a larger whole number to Python.
_BASES = frozenset({"bs", "cc", "cr", "cs", "poly", "s"})
_PASS_TEXT_ON = frozenset({"np.where", "np.select"})
_READ_TEXT = frozenset({"np.isin", "np.equal", "np.not_equal"})


class _UnboundedError(Exception):
    def __init__(self, node: ast.AST) -> None:
        self.node = node


@dataclass(frozen=True)
class _Value:
    """What a part of an expression may be. By default it is a constant in floating point."""

    largest_whole: float = 0.0  # The largest size that it may have, if it is Python's `int`.
    has_text: bool = False  # Or any other object.
    is_list: bool = False
    n_dimensions: int = 0  # A column has one, and a spline two.


def find_costly_part(tree: ast.AST, text_columns: Collection[str]) -> ast.AST | None:
    """Find the first unbounded part of an expression that `trust` has allowed otherwise."""
    try:
        _describe(tree, text_columns)
    except _UnboundedError as error:
        return error.node
    return None


def _describe(node: ast.AST, text_columns: Collection[str]) -> _Value:
    """Give the kind of a node's value, or raise `_UnboundedError`."""
    operands = [_describe(child, text_columns) for child in _list_operands(node)]
    try:
        value = _combine(node, operands, text_columns)
    except OverflowError:
        value = None
    if value is None or value.largest_whole > _LARGEST_CONSTANT:
        raise _UnboundedError(node)
    return value


def _list_operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return [*node.args, *(keyword.value for keyword in node.keywords)]
    if isinstance(node, ast.Attribute):
        return []
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _combine(node: ast.AST, operands: list[_Value], text_columns: Collection[str]) -> _Value | None:
    largest = max((each.largest_whole for each in operands), default=0.0)
    has_text = any(each.has_text for each in operands)
    n_dimensions = max((each.n_dimensions for each in operands), default=0)
    match node:
        case ast.Constant(value=int() as whole):
            return _Value(largest_whole=max(float(whole), 1.0))
        case ast.Constant(value=constant):
            return _Value(has_text=not isinstance(constant, float))
        case ast.Name(id=name):
            return _Value(has_text=name in text_columns, n_dimensions=1)
        case ast.List() | ast.Tuple() | ast.Dict():
            return _Value(largest, has_text, is_list=True, n_dimensions=n_dimensions + 1)
        case ast.Call():
            return _call(ast.unparse(node.func), operands) if largest < _LARGEST_ARGUMENT else None
        case ast.Attribute():
            return _Value()
    if _may_spread(operands):
        return None
    match node:
        case ast.Compare():
            return _Value(largest_whole=float(not n_dimensions), n_dimensions=n_dimensions)
        case ast.UnaryOp():
            return _Value(largest and largest + 1, has_text, n_dimensions=n_dimensions)
    assert isinstance(node, ast.BinOp)
    if any(each.is_list for each in operands):
        return None
    if has_text and not isinstance(node.op, ast.Add | ast.Sub):
        return None
    return _Value(_bound_whole(node, *operands), has_text, n_dimensions=n_dimensions)


def _may_spread(operands: list[_Value]) -> bool:
    """Tell whether broadcasting could pair every row with every other."""
    shapes = {each.n_dimensions for each in operands} - {0}
    has_nested_list = any(each.is_list and each.n_dimensions > 1 for each in operands)
    return len(shapes) > 1 or has_nested_list


def _bound_whole(node: ast.BinOp, left: _Value, right: _Value) -> float:
    first, second = left.largest_whole, right.largest_whole
    if not (first and second):
        return 0.0
    match node:
        case ast.BinOp(op=ast.Div()):
            return 0.0
        case ast.BinOp(op=ast.Pow(), right=ast.UnaryOp(op=ast.USub(), operand=ast.Constant())):
            return 1.0
        case ast.BinOp(op=ast.Pow()):
            return first**second
        case ast.BinOp(op=ast.Mult()):
            return first * second
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return first + second
    return 2 * max(first, second)


def _call(name: str, arguments: list[_Value]) -> _Value | None:
    has_text = any(each.has_text for each in arguments)
    if name in ("I", "abs"):
        return arguments[0] if arguments else None
    if not name.startswith("np."):
        # These are formulaic's, which give a category or floats, in a limited number of columns.
        first = arguments[0].n_dimensions if arguments else 0
        if name in _BASES:
            return _Value(n_dimensions=2) if first == 1 else None
        return _Value(has_text=has_text, n_dimensions=first)
    if name == "np.select":  # Its lists hold the alternatives, and are no dimension.
        arguments = [_Value(n_dimensions=each.n_dimensions - each.is_list) for each in arguments]
    if _may_spread(arguments):
        return None
    if name == "np.clip":  # It takes None for a missing bound.
        has_text = bool(arguments) and arguments[0].has_text
    if has_text and name not in _PASS_TEXT_ON | _READ_TEXT:
        return None
    n_dimensions = max((each.n_dimensions for each in arguments), default=0)
    return _Value(has_text=has_text and name in _PASS_TEXT_ON, n_dimensions=n_dimensions)
