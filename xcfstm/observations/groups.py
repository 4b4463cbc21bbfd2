"""The levels of each `(1 | g)`: those of the observations, and those of points to predict."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from xcfstm import _errors
from xcfstm._errors import InputError
from xcfstm._text import count, format_list
from xcfstm.engine.rows.table import Rows
from xcfstm.formula.groups import Grouping, Level, find_levels
from xcfstm.observations.batches import EvaluatedBatch
from xcfstm.observations.checks.levels import check_levels, simplify
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.partitions import Parts
from xcfstm.observations.point_columns import data_columns, has_column, read_column

_MOST_SUCCESSORS = 100  # More levels show their variance, whatever the steps are.
_LEAST_SUCCESSION = 0.3


def read_groups(groupings: Sequence[tuple[str, ...]], parts: Parts, warn: Warn) -> list[Grouping]:
    """Collect each group's levels from all the parts, and refuse a group that cannot be fitted."""
    groups = []
    for columns in groupings:
        levels, n_rows = zip(*parts.gather(_list_levels, columns=columns), strict=True)
        group = Grouping.of(columns, set().union(*levels))
        term, n_levels = f"(1 | {group.name})", len(group.levels)
        if n_levels < 2:
            raise InputError(
                f"{term} needs at least 2 levels, but the rows have {n_levels}.", "Leave it out."
            )
        if n_levels == sum(n_rows):
            raise InputError(
                f"Each of the {n_levels:,} levels of {term} has one row, so its effect cannot be "
                "told from the noise.",
                "Leave it out, or group by something that rows share.",
            )
        check_levels({group.name: group.labels}, warn)
        groups.append(group)
    return groups


def _list_levels(part: EvaluatedBatch, columns: tuple[str, ...]) -> tuple[list[Level], int]:
    position, levels = find_levels([part.batch.grouping[name] for name in columns])
    return levels, int((position >= 0).sum())


def describe_succession(groups: Sequence[Grouping], rows: Parts) -> Iterator[str]:
    """Yield a note for each group whose levels the step tells much of, as of successive vessels."""
    for number, group in enumerate(groups):
        if len(group.levels) > _MOST_SUCCESSORS:
            continue
        table = pd.concat(rows.gather(_count_by_step, number=number)).groupby(level=[0, 1]).sum()
        by_step, by_level = (table.groupby(level=level).sum() for level in (0, 1))
        # Two rows share a level with these chances, at any steps and at one.
        usual = ((by_level / table.sum()) ** 2).sum()
        at_one_step = (table * (table - 1)).sum() / max((by_step * (by_step - 1)).sum(), 1)
        if at_one_step - usual > _LEAST_SUCCESSION * (1 - usual):
            yield (
                f"The levels of {group.name!r} succeed each other in time, so a drift in their "
                f"effects could pass for a change in the map. Compare a fit with C({group.name})."
            )


def _count_by_step(rows: Rows, number: int) -> pd.Series:
    assert rows.levels is not None
    pairs = pd.DataFrame({"step": rows.step, "level": rows.levels[:, number]})
    return pairs[pairs["level"] >= 0].value_counts()


def read_grouping(points: pd.DataFrame, groups: Sequence[Grouping]) -> dict[str, pd.Series]:
    """Read those of the groups' columns that the points have, and warn of what seems misspelt."""
    names = dict.fromkeys(name for group in groups for name in group.columns)
    columns = {name: read_column(points, name) for name in names if has_column(points, name)}
    for name in names.keys() - columns.keys():
        if alike := [own for own in data_columns(points) if simplify(str(own)) == simplify(name)]:
            _errors.warn(
                f"The points have {alike[0]!r} but no {name!r}, so they get no effect of it.",
                "Rename the column.",
            )
    for note in describe_misspelt(groups, columns):
        _errors.warn(note)
    return columns


def describe_misspelt(groups: Sequence[Grouping], columns: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning's text for each group with new levels that resemble fitted ones."""
    for group in (group for group in groups if columns.keys() >= set(group.columns)):
        new = group.find_new(find_levels([columns[name] for name in group.columns])[1])
        known = {_loosen(level): level for level in group.levels} if new else {}
        if alike := [(level, known[_loosen(level)]) for level in new if _loosen(level) in known]:
            given, fitted = (format_list(level) for level in alike[0])
            yield (
                f"{group.name!r} has {count(len(alike), 'new level')} spelt almost like a fitted "
                f"one, such as {given} for {fitted}. A new level gets no effect. Spell them as in "
                "the observations."
            )


def _loosen(level: Level) -> tuple[str, ...]:
    """A file reader may have made 7 or 7.0 of "007"."""
    return tuple(simplify(str(value)).lstrip("0").removesuffix(".0") for value in level)
