"""How every kernel is compiled: on first use, serial, without the GIL, cached where possible.

numba drops a cached kernel when its own file changes, but not when a function that it calls or a
constant that it reads does, and pip leaves the cache behind at an upgrade. So the name of each
cached kernel carries a hash of all the engine's source that it can see.

Kernels cast an index to `np.uint64` where it matters, which spares numba's test for a negative one.
They fill arrays that their callers allocate. numba then counts no references and compiles no
`np.empty`, which nearly halves the wait after an install.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import config, njit

from xcfstm._errors import InputError

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_ENGINE = "xcfstm.engine"
_ROOT = Path(__file__).parents[3]
# The vector type adds operators to numba itself, so a kernel can use it without importing it.
_ALWAYS_SEEN = (_ENGINE, f"{_ENGINE}.compute.simd")
_IMPORT = re.compile(rb"^\s*from (xcfstm\.engine[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls."""
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse_to_interpret
    options = _OPTIONS | {"_nrt": False} | options
    name = function.__qualname__
    try:
        # numba names the cache's files as the function is named at this moment.
        function.__qualname__ = f"{name}_{_hash_source(function.__module__)}"
        return njit(cache=True, **options)(function)
    except (OSError, RuntimeError):  # No source to read, or no cache directory to write to.
        return njit(**options)(function)
    finally:
        function.__qualname__ = name


def _refuse_to_interpret(*arguments: Any, **keywords: Any) -> None:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but fits and predictions run only as compiled code.",
        "Unset it, and start Python again.",
    )


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be reordered, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc", "contract"})


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that makes arrays of its own."""
    return kernel(function, _nrt=True)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it, keeping constant arguments constant."""
    return njit(inline="always", **_OPTIONS)(function)


def force_inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do as `inlined` does, but translate the function only once for all its callers."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return njit(**_OPTIONS | options)(function)


@cache
def _hash_source(module: str) -> str:
    """Hash a module and every module of the engine that it imports, directly or not."""
    digest = hashlib.sha256()
    for name in sorted(_list_dependencies(module)):
        digest.update(_find_file(name).read_bytes())
    return digest.hexdigest()[:12]


def _list_dependencies(module: str) -> set[str]:
    found: set[str] = set()
    waiting = [module, *_ALWAYS_SEEN]
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting += _list_imports(name)
    return found


@cache
def _list_imports(module: str) -> tuple[str, ...]:
    """List the modules of the engine that a module imports, always as `from ... import`."""
    imported = []
    for source, names in _IMPORT.findall(_find_file(module).read_bytes()):
        parent = source.decode()
        imported.append(parent)
        if _find_file(parent).name == "__init__.py":  # The names may be modules.
            members = (f"{parent}.{name}" for name in re.findall(r"\w+", names.decode()))
            imported += [member for member in members if _find_file(member).exists()]
    return tuple(imported)


@cache
def _find_file(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
