"""The kinds of value in a saved model. Each reads its own JSON, and refuses what does not fit.

Kernels check no bounds, so nothing from a file may reach them with a wrong type, shape or index.
Every refusal here is a ValueError, which `archive` reports as damage.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, MutableMapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Protocol

import numpy as np

SHARED_DIMENSIONS = frozenset({"term", "site", "group", "group_level", "axis_step", "step"})

_LARGEST_WHOLE = 2**53
_DTYPES: dict[type, tuple[type, ...]] = {float: (np.float32, np.float64), int: (np.int32, np.int64)}


def require(condition: Any, problem: str) -> None:
    """Refuse the file unless `condition` holds. `problem` is a clause, such as "it is empty"."""
    if not condition:
        raise ValueError(problem)


class Source(Protocol):
    """The open file that a document's arrays come from."""

    def read_array(self, name: str) -> np.ndarray: ...

    def reserve(self, n_bytes: float) -> None:
        """Refuse the file if it would now take more memory than its size allows."""


@dataclass(frozen=True)
class Reading:
    """What is known while one part of a file is read."""

    source: Source
    trusted: bool
    parts: Mapping[str, Part]
    shared_sizes: dict[str, int] = field(default_factory=dict)
    sizes: ChainMap[str, int] = field(default_factory=ChainMap)  # Of this part and those around it.

    def sizes_of(self, dimension: str) -> MutableMapping[str, int]:
        """Return the sizes among which that of a dimension is, once it has been met."""
        return self.shared_sizes if dimension in SHARED_DIMENSIONS else self.sizes


class Kind(Protocol):
    def read(self, data: Any, reading: Reading) -> Any: ...


@dataclass(frozen=True)
class Member:
    """One value of a part.

    Attributes
    ----------
    key : str
        Its name in the file, which never changes.
    kind : Kind
    attribute : str, optional
        Its name in the class, if that is not `key`.
    """

    key: str
    kind: Kind
    _: KW_ONLY
    attribute: str | None = None

    @property
    def name(self) -> str:
        return self.attribute or self.key


class Part:
    """A class whose instances are saved.

    Parameters
    ----------
    cls : type
    *members : Member
    build : callable, optional
        Makes an instance from the members, by keyword. By default `cls` does.
    memory : callable, optional
        Takes the same keywords, and returns the bytes that `build` will allocate.
    check : callable, optional
        Takes the instance, and calls `require` on what must hold between its members.
    """

    def __init__(
        self,
        cls: type,
        *members: Member,
        build: Callable[..., Any] | None = None,
        memory: Callable[..., float] | None = None,
        check: Callable[[Any], None] | None = None,
    ) -> None:
        self.cls = cls
        self.members = members
        self._build = build or cls
        self._memory = memory
        self._check = check

    def read(self, data: Any, reading: Reading) -> Any:
        # A dimension that is first met here is forgotten when this part ends.
        reading = replace(reading, sizes=reading.sizes.new_child())
        values = {member.name: _read_member(member, data, reading) for member in self.members}
        if self._memory is not None:
            reading.source.reserve(self._memory(**values))
        instance = self._build(**values)
        if self._check is not None:
            self._check(instance)
        return instance


def _read_member(member: Member, data: dict[str, Any], reading: Reading) -> Any:
    try:
        require(member.key in data, "it is missing")
        return member.kind.read(data[member.key], reading)
    except ValueError as error:
        error.add_note(member.key)  # The notes spell the way to the value, innermost first.
        raise


class Nested:
    """An instance of one of some parts."""

    def __init__(self, *parts: str) -> None:
        self._parts = parts

    def read(self, data: Any, reading: Reading) -> Any:
        is_such_a_part = isinstance(data, dict) and data.get("$part") in self._parts
        require(is_such_a_part, f"it is no {' or '.join(self._parts)}")
        return reading.parts[data["$part"]].read(data, reading)


@dataclass(frozen=True)
class Number:
    """A number from `low` to `high`. Unless it must be `finite`, it may also be NaN."""

    low: float = -math.inf
    high: float = math.inf
    finite: bool = True

    def read(self, data: Any, reading: Reading) -> float:
        value = float(data["$float"]) if isinstance(data, dict) else data
        is_whole = type(value) is int and abs(value) <= _LARGEST_WHOLE
        require(is_whole or type(value) is float, "it is no number")
        require(math.isfinite(value) or not self.finite, "it is not finite")
        require(not (value < self.low or value > self.high), f"{value:g} is out of range")
        return value


@dataclass(frozen=True)
class Whole:
    """A whole number from `low`, and `below` a number or the size of a named dimension."""

    low: int = 0
    below: int | str = _LARGEST_WHOLE

    def read(self, data: Any, reading: Reading) -> int:
        require(type(data) is int, "it is no whole number")
        require(self.low <= data < _resolve(self.below, reading), "it is out of range")
        return data


@dataclass(frozen=True)
class Flag:
    """True or false."""

    def read(self, data: Any, reading: Reading) -> bool:
        require(isinstance(data, bool), "it is neither true nor false")
        return data


@dataclass(frozen=True)
class Text:
    """Any text, or one of some `choices`."""

    choices: Collection[str] | None = None

    def read(self, data: Any, reading: Reading) -> str:
        require(isinstance(data, str), "it is no text")
        require(self.choices is None or data in self.choices, "it is not a known name")
        return data


class Array:
    """A NumPy array.

    Parameters
    ----------
    dtype : type
        A NumPy type; or `float` or `int`, for either of their 32-bit and 64-bit types.
    *shape : int, str or None
        For each axis its size, the name of a dimension, or None for any size. A name takes the
        size that it has when first met, for the rest of that part and the parts inside it; or, if
        it is one of `SHARED_DIMENSIONS`, for the rest of the file.
    low, below : optional
        The least value, and a number or the name of a dimension whose size all values are below.
    finite : bool, default True
    """

    def __init__(
        self,
        dtype: type,
        *shape: int | str | None,
        low: float | None = None,
        below: float | str | None = None,
        finite: bool = True,
    ) -> None:
        self._dtypes = _DTYPES.get(dtype, (dtype,))
        self._shape = shape
        self._low = low
        self._below = below
        self._finite = finite

    def read(self, data: Any, reading: Reading) -> np.ndarray:
        array = data  # An upgrade may have read it already.
        if not isinstance(data, np.ndarray):
            require(isinstance(data, dict) and "$array" in data, "it is no array")
            array = reading.source.read_array(data["$array"])
        require(array.dtype in self._dtypes, f"its type is {array.dtype}")
        require(array.ndim == len(self._shape), f"its shape is {array.shape}")
        for size, axis in zip(array.shape, self._shape, strict=True):
            if isinstance(axis, str):
                axis = reading.sizes_of(axis).setdefault(axis, size)
            require(axis in (None, size), f"its shape is {array.shape}")
        if array.size:
            self._check_range(array.min(), array.max(), reading)
        return array

    def _check_range(self, least: Any, most: Any, reading: Reading) -> None:
        if self._finite:
            require(np.isfinite(least) and np.isfinite(most), "it is not finite")
        if self._low is not None:
            require(not least < self._low, f"{least:g} is out of range")
        if self._below is not None:
            require(not most >= _resolve(self._below, reading), f"{most:g} is out of range")


@dataclass(frozen=True)
class OrNone:
    """A value of some kind, or None."""

    kind: Kind

    def read(self, data: Any, reading: Reading) -> Any:
        return None if data is None else self.kind.read(data, reading)


@dataclass(frozen=True)
class ListOf:
    """A list of values of one kind."""

    kind: Kind

    def read(self, data: Any, reading: Reading) -> list[Any]:
        require(isinstance(data, list), "it is no list")
        return [self.kind.read(entry, reading) for entry in data]


@dataclass(frozen=True)
class DictOf:
    """Values of one kind, by name."""

    kind: Kind

    def read(self, data: Any, reading: Reading) -> dict[str, Any]:
        require(isinstance(data, dict), "it has no names")
        entries = data.get("$dict", data)
        return {key: self.kind.read(entry, reading) for key, entry in entries.items()}


@dataclass(frozen=True)
class Unchecked:
    """Dicts, lists, arrays and plain values, for a class that checks its own."""

    def read(self, data: Any, reading: Reading) -> Any:
        if isinstance(data, list):
            return ListOf(self).read(data, reading)
        if not isinstance(data, dict):
            return data
        if "$array" in data:
            return reading.source.read_array(data["$array"])
        if "$float" in data:
            return float(data["$float"])
        return DictOf(self).read(data, reading)


def _resolve(bound: float | str, reading: Reading) -> float:
    return reading.sizes_of(bound)[bound] if isinstance(bound, str) else bound


def is_rising(values: np.ndarray) -> bool:
    """Tell whether each value is above the one before."""
    return bool(np.all(values[1:] > values[:-1]))
