"""How every kernel is compiled: on first use, serial, without the GIL, cached where possible."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import njit

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls."""
    try:
        return njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # No writable cache directory.
        return njit(**_OPTIONS, **options)(function)


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be reordered, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it, keeping constant arguments constant."""
    return njit(inline="always", **_OPTIONS)(function)
