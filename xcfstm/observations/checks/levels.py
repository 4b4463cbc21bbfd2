"""Levels of a category that look like slips of the keyboard."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from xcfstm._text import format_list
from xcfstm.observations.checks.locations import Warn


def simplify(text: str) -> str:
    """Drop what seldom tells two names apart: letter case, width, spaces and a full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def check_levels(by_name: Mapping[str, Sequence[Any]], warn: Warn) -> None:
    """Warn of blank levels, and of levels that are one word in several spellings."""
    for name, levels in by_name.items():
        spellings = defaultdict(list)
        for level in levels:
            if isinstance(level, str):
                spellings[simplify(level)].append(level)
        blank = spellings.pop("", None)
        if blank:
            warn(
                f"{name!r} has the blank level {format_list(blank)}, fitted as a class of its own.",
                "If it stands for no data, replace it with NaN.",
            )
        alike = [group for group in spellings.values() if len(group) > 1]
        if alike:
            warn(
                f"{name!r} has levels that differ only in letter case, width, spaces or a full "
                f"stop, each fitted as a class of its own: {format_list(alike, 3)}.",
                "If they are one class, spell them alike.",
            )
