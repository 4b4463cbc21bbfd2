"""Levels of a category that look like slips of the keyboard, or are too rare to fit alone."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from xcfstm._text import format_list
from xcfstm.observations.batches import EvaluatedBatch
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.partitions import Parts

_FEW_ROWS = 5
_MANY_RARE = 20  # Levels,
_RARE_SHARE = 0.25  # and their share of all.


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


def check_rare_levels(by_name: Mapping[str, Sequence[Any]], parts: Parts, warn: Warn) -> None:
    """Suggest a group for a category whose many rare levels would each follow their noise."""
    for name in (name for name, levels in by_name.items() if len(levels) >= _MANY_RARE):
        rows = pd.concat(parts.gather(_count_levels, name=name)).groupby(level=0, sort=False).sum()
        n_rare = int((rows < _FEW_ROWS).sum())
        if n_rare >= max(_MANY_RARE, _RARE_SHARE * len(rows)):
            warn(
                f"{n_rare:,} of the {len(rows):,} levels of {name!r} have fewer than {_FEW_ROWS} "
                "rows, so their effects are mostly noise.",
                f"Write (1 | {name}) in its place, which shrinks them.",
            )


def _count_levels(part: EvaluatedBatch, name: str) -> pd.Series:
    return part.batch.data[name].astype(object).value_counts()
