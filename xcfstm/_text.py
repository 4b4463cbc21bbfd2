"""Counts, lists and lengths as they appear in messages, summaries and plots."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

_LONGEST_ITEM = 60  # Characters. What stands in a file may be of any length.


def count(number: int, noun: str) -> str:
    """Write a count with its noun, such as "1 row" or "2,500 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_list(
    values: Iterable[Any], most: int = 5, format_item: Callable[[Any], str] = repr
) -> str:
    """Write the first `most` values and count the rest, such as "'a', 'b' and 3 more"."""
    items = list(values)
    shown = ", ".join(_shorten(format_item(item)) for item in items[:most])
    return f"{shown} and {len(items) - most:,} more" if len(items) > most else shown


def format_length(metres: float) -> str:
    """Write a length, such as "340 m", "12.5 km" or "1,235 km"."""
    if metres >= 1e5:
        return f"{metres / 1000:,.0f} km"
    return f"{metres / 1000:.3g} km" if metres >= 999.5 else f"{metres:.3g} m"


def make_distinct(names: Iterable[str], ignore_case: bool = False) -> list[str]:
    """Name blank columns by position, and number the repeats of a name: "area", "area_2"."""
    fold = str.casefold if ignore_case else str
    filled = [name or f"column_{position}" for position, name in enumerate(names, start=1)]
    given, taken, distinct = set(map(fold, filled)), set(), []
    for name in filled:
        candidate, number = name, 1
        while fold(candidate) in taken or (number > 1 and fold(candidate) in given):
            number += 1
            candidate = f"{name}_{number}"
        taken.add(fold(candidate))
        distinct.append(candidate)
    return distinct


def _shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_ITEM else f"{text[: _LONGEST_ITEM - 3]}..."
