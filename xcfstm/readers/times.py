"""Find the columns that date a file's rows, and join them into one column, `time`."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import pandas as pd
from pandas.api import types

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.readers.cells import FIRST_CELLS, all_match, drop_missing, name_first_row
from xcfstm.readers.clocks import add_clock, choose_clock, holds_hours, looks_like_clock
from xcfstm.readers.column_names import (
    DATE_WORDS,
    DAY_WORDS,
    MONTH_WORDS,
    MOST_NAMES,
    QUARTER_WORDS,
    TIME_WORDS,
    YEAR_WORDS,
    is_named,
    look_up_column,
    split_words,
)
from xcfstm.readers.date_parsing import has_date_type, read_times
from xcfstm.timeaxis.parsing import parse_month_name
from xcfstm.timeaxis.units import FIRST_YEAR, LAST_YEAR

_YEAR_FIRST = r"(?:1[89]|2[01])\d\d[-/]\d\d?[-/]\d\d?"
_YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.](?:19|20)\d\d"
_STARTS_WITH_DATE = f"(?:{_YEAR_FIRST}|{_YEAR_LAST})(?:$|[ T])"
_CALENDAR_FIELDS = ("year", "month", "day")


def add_time(
    points: gpd.GeoDataFrame,
    text: pd.DataFrame,
    *,
    time: str | Sequence[str] | None,
    date_format: str | None,
) -> gpd.GeoDataFrame:
    """Give the points a column `time`, if they have times.

    `text` has the same cells as the file spells them, or no columns if the file states its types.
    `time` and `date_format` are those of `read_points`.
    """
    names = [name for name in points.columns if isinstance(name, str)]
    names.remove(points.geometry.name)
    cells = {name: text[name] if name in text else points[name] for name in names}
    clocks = [
        name
        for name in names
        if not types.is_numeric_dtype(points[name]) and looks_like_clock(cells[name])
    ]
    if time is None:
        columns = _find_date_columns(points, [name for name in names if name not in clocks])
    else:
        given: Sequence[Any] = time if isinstance(time, list | tuple) else [time]
        columns = [look_up_column(names, name, "time") for name in given]
    if not columns:
        if date_format is not None:
            raise InputError(
                f"Found no dates among {format_list(names, MOST_NAMES)}.",
                spell("Name the column with {time}."),
            )
        return points

    points = points.copy(deep=False)
    while 1 < len(columns) <= len(_CALENDAR_FIELDS) and drop_missing(cells[columns[-1]]).empty:
        columns = columns[:-1]  # Monthly rows, say, in a table that has room for days.
    first = columns[0]
    times = read_times(points[first], cells[first], date_format)
    n_date_columns = 1
    if not types.is_numeric_dtype(times):
        points[first] = times
        columns = [first] if time is None else columns  # Dates need no month or day.
    elif len(columns) > 1:
        n_date_columns = min(len(columns), len(_CALENDAR_FIELDS))
        times = _join_calendar(times, [cells[name] for name in columns[1:n_date_columns]])
    date_columns, clock_columns = columns[:n_date_columns], columns[n_date_columns:]

    is_year_and_month = n_date_columns == 2
    if not isinstance(time, list | tuple) and _are_days(times) and not is_year_and_month:
        others = {name: column for name, column in cells.items() if name not in columns}
        clock_columns, is_certain = choose_clock(others, clocks, first, times, points.geometry)
        if clock_columns and (time is not None or not is_certain):
            _warn_of_unused_clock(date_columns, clock_columns)
            clock_columns = []
    if clock_columns:
        times = _join_clock(times, date_columns, [cells[name] for name in clock_columns])

    if "time" in points and first != "time":
        is_clock = "time" in clocks + clock_columns
        points = points.rename(columns={"time": "time_of_day" if is_clock else "time_in_file"})
    points["time"] = times
    return points


def _select(names: Sequence[str], usual: set[str]) -> list[str]:
    return [name for name in names if is_named(name, usual)]


def _find_date_columns(table: pd.DataFrame, names: list[str]) -> list[str]:
    """Find the column of times, or those of year, month and day as far as the file has them."""
    first = _find_time_column(table, names)
    if first is None:
        return []
    if not is_named(first, YEAR_WORDS):
        return [first]
    months = _select(names, MONTH_WORDS)
    days = _select(names, DAY_WORDS)
    if len(months) != 1:
        return [first, *_select(names, QUARTER_WORDS)[:1]]
    return [first, *months, *days] if len(days) == 1 else [first, *months]


def _find_time_column(table: pd.DataFrame, names: list[str]) -> str | None:
    """Find the one column of the best rank: usual names first, then anything that holds dates."""
    names = [name for name in names if table[name].notna().any()]
    called_time = _select(names, TIME_WORDS)
    numbers = [name for name in called_time if _holds_numbers(table[name])]
    dated = [name for name in names if _may_hold_dates(table[name])]
    calendar = [_select(names, usual) for usual in (YEAR_WORDS, MONTH_WORDS, DAY_WORDS)]
    day_columns = [found[0] for found in calendar] if all(calendar) else dated[:1]
    ranks = (
        [name for name in called_time if name not in numbers],
        _select(names, DATE_WORDS),
        # A number called time counts steps, unless it runs through the hours of each day.
        [name for name in numbers if not _cycles_daily(table, name, day_columns)],
        _select(names, YEAR_WORDS),
        [name for name in dated if "local" in split_words(name)] or dated,
        _select(names, MONTH_WORDS | QUARTER_WORDS | {"period", "yearmonth"}),
    )
    found = next((rank for rank in ranks if rank), [])
    if "time" in found:
        return "time"
    if len(found) > 1:
        warn(
            f"Any of {format_list(found, MOST_NAMES)} could be the time. "
            + spell("Choose one, as in {time}.", time=found[0])
        )
    return found[0] if len(found) == 1 else None


def _cycles_daily(table: pd.DataFrame, name: str, day_columns: list[str]) -> bool:
    """Tell whether a column could be hours, takes several values in a day, and repeats them."""
    if not day_columns or not holds_hours(name, table[name]):
        return False
    n_pairs = len(table[[*day_columns, name]].drop_duplicates())
    n_days = len(table[day_columns].drop_duplicates())
    return n_pairs >= 2 * max(n_days, table[name].nunique())


def _holds_numbers(column: pd.Series) -> bool:
    """Tell whether the cells are numbers, also if leading zeros have kept them text."""
    if types.is_numeric_dtype(column):
        return True
    return types.infer_dtype(column) == "string" and all_match(drop_missing(column), r"\d{1,4}")


def _may_hold_dates(column: pd.Series) -> bool:
    if has_date_type(column) or not DATE_WORDS.isdisjoint(split_words(column.name)):
        return True
    if types.infer_dtype(column) != "string":
        return False
    text = drop_missing(column.dropna().iloc[:FIRST_CELLS])
    return len(text) > 0 and bool(text.str.match(_STARTS_WITH_DATE).all())


def _are_days(times: pd.Series) -> bool:
    if not types.is_datetime64_any_dtype(times):
        return False
    local = times.dropna().dt.tz_localize(None)
    return bool((local == local.dt.normalize()).all())


def _warn_of_unused_clock(date_columns: list[str], clock_columns: list[str]) -> None:
    warn(
        f"Column {clock_columns[0]!r} may hold the time of day, but the times are whole days. "
        + spell("To join it, pass {time}", time=date_columns + clock_columns)
        + spell("; to confirm the days, {time}.", time=date_columns)
    )


def _join_clock(days: pd.Series, date_columns: list[str], columns: list[pd.Series]) -> pd.Series:
    if len(columns) > 2 or not _are_days(days):
        raise InputError(
            f"{format_list(column.name for column in columns)} cannot be added to the times in "
            f"{format_list(date_columns)}.",
            "List a date without a time of day, or a year, a month and a day; then a clock time, "
            "or an hour and a minute.",
        )
    minutes = columns[1] if len(columns) == 2 else None
    return add_clock(days, columns[0], minutes, without=date_columns)


def _join_calendar(years: pd.Series, columns: list[pd.Series]) -> pd.Series:
    """Make dates from years, a column of months or quarters, and perhaps one of days."""
    fields = dict(zip(_CALENDAR_FIELDS, [years, *map(_parse_field, columns)], strict=False))
    if is_named(columns[0].name, QUARTER_WORDS):
        fields["month"] = 3 * fields["month"] - 2
    rows = pd.DataFrame({"day": 1, **fields}).astype(float)
    lacks_day = rows["day"].isna() & rows["year"].notna() & rows["month"].notna()
    if lacks_day.any():
        warn(
            f"The day in {columns[-1].name!r} is missing in {count(lacks_day.sum(), 'row')}, first "
            f"in {name_first_row(lacks_day)}. Each was put on the first of its month.",
            "For steps shorter than a month, fill those in or drop them.",
        )
    rows = rows.fillna({"day": 1}).dropna()
    # pandas joins the fields as digits, so it would take month 101 for January of the next year.
    is_in_range = rows["year"].between(FIRST_YEAR, LAST_YEAR) & (rows % 1 == 0).all(axis=1)
    is_in_range &= rows["month"].between(1, 12) & rows["day"].between(1, 31)
    dates = pd.to_datetime(rows[is_in_range], errors="coerce").reindex(rows.index)
    if dates.isna().any():
        raise InputError(
            f"The columns of {', '.join(fields)} give no date in "
            f"{count(dates.isna().sum(), 'row')}, first in {name_first_row(dates.isna())}.",
            spell("Correct those, or pass {time} for the year alone.", time=years.name),
        )
    return dates.reindex(years.index)


def _parse_field(column: pd.Series) -> pd.Series:
    codes, distinct = column.factorize(use_na_sentinel=False)
    text = drop_missing(pd.Series(distinct))
    numbers = text.astype(object).map(_parse_field_cell).astype(float)
    return numbers.reindex(codes).set_axis(column.index)


def _parse_field_cell(cell: str) -> float:
    """Read 3, "03", "Q3" or "March". Anything else becomes -1, which is in no date."""
    with contextlib.suppress(ValueError):
        return float(cell.lstrip("Qq"))
    with contextlib.suppress(ValueError):
        return parse_month_name(cell.removesuffix("."))
    return -1
