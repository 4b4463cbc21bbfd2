"""Where a frame keeps its times: in a column, in its index or in a level of that."""

from __future__ import annotations

from typing import Any

import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import format_list
from xcfstm.timeaxis.values import as_times, holds_dates

_WORDS_FOR_TIME = ("time", "date", "year")


def find_times(frame: pd.DataFrame, time: str | None) -> tuple[str | None, pd.Index]:
    """Find the times of a frame's rows.

    They are in the column or index level named by `time`; else in an index of dates or periods,
    or one named "time"; else in the column "time".

    Returns
    -------
    name : str or None
        The column or index level. It is None for an index without a name.
    times : pandas.Index, shape (n_rows,)
        As `as_times` gives them, with NaN or NaT where they are missing.
    """
    if time is None:
        name, values = _find_default_times(frame)
    else:
        name, values = time, _get_named_times(frame, time)
    try:
        return name, as_times(values)
    except InputError as error:
        where = "the index" if name is None else repr(name)
        raise error.with_context(f"The times in {where} cannot be used.") from None


def has_default_times(frame: pd.DataFrame) -> bool:
    """Tell whether a frame has times where `find_times` looks when it is given no name."""
    return "time" in frame.columns or bool(_find_time_levels(frame.index))


def _get_named_times(frame: pd.DataFrame, time: str) -> Any:
    if not isinstance(time, str | int) or isinstance(time, bool):
        raise InputError(
            "time must be the name of a column or index level, or False to fit space alone, "
            f"not a value of type {type(time).__name__}."
        )
    if time in frame.columns:
        column = frame[time]
        if column.ndim > 1:
            raise InputError(f"{column.shape[1]} columns are named {time!r}.", "Keep one of them.")
        return column
    if time in frame.index.names:
        return frame.index.get_level_values(list(frame.index.names).index(time))
    raise InputError(
        f"There is no column or index level {time!r} for the times.", _suggest_column(frame)
    )


def _find_time_levels(index: pd.Index) -> list[int]:
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    named = [position for position, level in enumerate(levels) if level.name == "time"]
    return named or [position for position, level in enumerate(levels) if holds_dates(level)]


def _find_default_times(frame: pd.DataFrame) -> tuple[str | None, Any]:
    index = frame.index
    found = _find_time_levels(index)
    if len(found) > 1:
        names = " and ".join(repr(index.names[position]) for position in found)
        raise InputError(
            f"The index levels {names} all hold times.", spell("Choose one with {time}.")
        )
    if found:
        return index.names[found[0]], index.get_level_values(found[0])
    if "time" in frame.columns:
        return "time", _get_named_times(frame, "time")
    raise InputError(
        "The points have no times: no index of dates, and no column or index level 'time'.",
        spell("Name the column with {time}")
        + spell(", or pass {time} to fit space alone. ", time=False)
        + _suggest_column(frame),
    )


def _suggest_column(frame: pd.DataFrame) -> str:
    names = [name for name in [*frame.index.names, *frame.columns] if name is not None]
    likely = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    likely += [name for name in names if any(word in str(name).lower() for word in _WORDS_FOR_TIME)]
    if likely:
        return spell("Perhaps {time}?", time=likely[0])
    return f"The columns are {format_list(names, 12)}."
