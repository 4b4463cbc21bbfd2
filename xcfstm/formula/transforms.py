"""formulaic's transforms, such as splines, applied to plain arrays.

formulaic has no public way to call a transform with its state, or to unwrap the result. This is
the only module that does either.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._text import count
from xcfstm.formula.smooths import check_arguments, expand_smooth
from xcfstm.formula.values import as_floats, factorize

MAX_COLUMNS = 500  # Of the design matrix, which is dense.
# These take knots, a mean or the like from the observations, and keep it as their state.
STATEFUL = frozenset({"bs", "cc", "cr", "cs", "center", "poly", "s", "scale", "standardize"})
_SIZE_COMES_FIRST = frozenset({"bs", "cc", "cr", "poly"})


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


@functools.cache
def load_transforms() -> Mapping[str, Any]:
    """Import formulaic's transforms, which is slow, and which most formulas do not need."""
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS


def hash_levels(data: Any, levels: int, contrasts: Any = None) -> Category:
    """Stand in for formulaic's hashed(), so that 3 and 3.0 fall in one bucket."""
    codes, distinct = factorize(data)
    hashed = load_transforms()["hashed"]([str(level) for level in distinct], levels)
    return Category(np.asarray(hashed.__wrapped__)[codes], contrasts)


def apply_transform(
    name: str, data: Any, args: tuple[Any, ...], kwargs: dict[str, Any], state: dict[str, Any]
) -> np.ndarray | Basis:
    """Apply a stateful transform, which fills `state` in if it is empty.

    It sees only the finite rows, as one NaN would spoil its state. The others come back as NaN.
    """
    if name == "s":
        check_arguments(args, kwargs)
    _check_size(name, args, kwargs)
    values = as_floats(data)
    finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    usable = values if finite.all() else values[finite]
    if not len(usable):
        if not state and name != "poly":
            raise InputError(f"What {name}() is given is not finite in any row.", "Correct it.")
        # One made-up row shows how many columns there are.
        usable = np.full((1, *values.shape[1:]), state.get("lower_bound", 0.0))
    transform = expand_smooth if name == "s" else load_transforms()[name]
    try:
        result = transform(usable, *args, _state=state, **kwargs)
    except ValueError:
        _check_bounds(name, usable, state)
        raise

    result, names = _unwrap(result)
    if not finite.all():
        full = np.full((len(values), *result.shape[1:]), np.nan)
        full[finite] = result[: np.count_nonzero(finite)]
        result = full
    if result.size == 0 and len(result):
        raise InputError(f"{name}() makes no column.", "Ask for at least one.")
    if result.ndim == 1:
        return result
    return Basis(result, [str(name) for name in names or range(result.shape[1])])


def _check_size(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    sizes = [kwargs.get("df"), kwargs.get("degree")]
    if name in _SIZE_COMES_FIRST:
        sizes += args[:1]
    if any(np.any(np.greater(size, MAX_COLUMNS)) for size in sizes if size is not None):
        raise InputError(f"{name}() may make at most {MAX_COLUMNS} columns.", "Ask for fewer.")


def _check_bounds(name: str, values: np.ndarray, state: dict[str, Any]) -> None:
    """Explain a spline's failure, if it was given values beyond its ends."""
    low = state.get("lower_bound", -np.inf)
    high = state.get("upper_bound", np.inf)
    outside = values[(values < low) | (values > high)]
    if outside.size:
        raise InputError(
            f"{name}() is defined from {low:g} to {high:g}, and cannot take "
            f"{count(outside.size, 'value')} outside that, such as {outside[0]:g}.",
            f"Fit again with {name}(..., extrapolation='clip') to hold the value at the ends, "
            "'extend' to continue the curve or 'na' to leave gaps, or widen lower_bound and "
            "upper_bound.",
        ) from None


def _unwrap(result: Any) -> tuple[np.ndarray, Any]:
    """Return a transform's values as an array, and the names of its columns if it has any."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    values = getattr(result, "__wrapped__", result)
    if isinstance(values, dict):
        return np.array(list(values.values())).T, list(values)
    return values, getattr(metadata, "column_names", None)
