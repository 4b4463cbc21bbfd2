"""The time of day, where a file keeps it in a column of its own beside the date.

Such a column goes by many names, and others look just like it: a duration, the sunrise, the hour of
the day's peak. So it is joined if its name says what it is, or if it tells apart rows that would
otherwise repeat a location and a day.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count
from xcfstm.readers.cells import FIRST_CELLS, all_match, drop_missing, name_first_row
from xcfstm.readers.column_names import (
    DATE_WORDS,
    HOUR_WORDS,
    MINUTE_WORDS,
    TIME_WORDS,
    is_named,
    split_words,
)
from xcfstm.timeaxis.parsing import parse_dates, parse_time_of_day

_CLOCK_WORDS = (
    TIME_WORDS | HOUR_WORDS | {"clock", "hhmm", "mm", "ss", "tod", "tijd", "時間", "时间"}
)
_START_WORDS = {"start", "starting", "begin", "beginning", "from", "von", "beginn", "début"}
# These leave a name that of the observation's own time, as in "Sample time (local)".
_NEUTRAL_WORDS = _START_WORDS | {
    *("of", "day", "de", "end", "ending", "local", "locale", "standard", "utc", "gmt", "lst", "z"),
    *("cet", "mez", "obs", "observation", "observed", "sample", "sampling", "sampled", "event"),
    *("measurement", "measured", "reading", "record", "recorded", "collection", "collected"),
    *("survey", "visit", "mesure"),
}
# These make it a length of time, or the time of something else.
_OTHER_WORDS = {
    *("duration", "dauer", "durée", "elapsed", "length", "total", "travel", "soak", "effort"),
    *("sunrise", "sunset", "sunshine", "daylight", "max", "min", "peak", "offset", "zone", "per"),
}
_LEAST_REPEATED = 0.5  # The share of rows that a column of an unknown name must tell apart.

# Databases and spreadsheets put their day zero before a bare time, and pandas "0 days".
_DAY_ZERO = r"^(?:1899-12-3[01]|1900-01-01|0 days)(?:[ T]|$)"
_END_OF_INTERVAL = r"\s*(?:[-–~〜]|to)\s*\d\d?:\d\d$"
_LOOKS_LIKE_CLOCK = r"(?i)^\d\d?(?::\d\d|h\d\d$|時| ?[ap]\.?m\.?$| ?uhr$)"
_NUMBER = r"\d{1,4}(?:[.,]\d+)?"


def choose_clock(
    cells: dict[str, pd.Series],
    clocks: list[str],
    date_name: str,
    days: pd.Series,
    locations: pd.Series,
) -> tuple[list[str], bool]:
    """Choose among the other columns those that may hold the time of day of `days`.

    `clocks` names the columns that pass `looks_like_clock`.

    Returns
    -------
    names : list of str
        None, a clock, or an hour and perhaps a minute.
    is_certain : bool
        Whether their names or their values leave no doubt.
    """
    date_words = set(split_words(date_name))
    candidates = [
        name
        for name, column in cells.items()
        if _OTHER_WORDS.isdisjoint(set(split_words(name)) - date_words)
        and (name in clocks or holds_hours(name, column))
    ]
    if not candidates:
        return [], False
    ranks = {name: _rank_name(name, date_words, is_clock=name in clocks) for name in candidates}
    best = min(candidates, key=ranks.__getitem__)
    names = [best] if best in clocks else [best, *_find_minutes(cells)]
    is_alone = list(ranks.values()).count(ranks[best]) == 1
    words = set(split_words(best))
    # A number that is just called "time" is as often a duration or a count of steps.
    is_called_so = _is_clock_name(words, date_words) and (
        best in clocks or not words.isdisjoint(HOUR_WORDS | {"hhmm"})
    )
    if is_called_so or _tells_rows_apart(cells[best], days, locations):
        return names, is_alone
    varies_in_a_day = cells[best].groupby(days).nunique().max() > 1
    return (names if varies_in_a_day else []), False


def add_clock(
    days: pd.Series, clock: pd.Series, minutes: pd.Series | None, without: list[str]
) -> pd.Series:
    """Add to each day its time of day. `without` is the `time` that would read the days alone."""
    text = _spell_as_clock(drop_missing(clock))
    parsed = {cell: parse_time_of_day(cell) for cell in text.unique()}
    hint = spell("or pass {time} for the days alone.", time=without)
    is_unread = text.isin([cell for cell, result in parsed.items() if result is None])
    if is_unread.any():
        raise InputError(
            f"Column {clock.name!r} is no time of day in {count(is_unread.sum(), 'row')}, such as "
            f"{str(clock[is_unread.idxmax()])!r} in {name_first_row(is_unread)}.",
            "Correct those, " + hint,
        )
    since_midnight = {cell: result[0] for cell, result in parsed.items() if result}
    if any(result[1] for result in parsed.values() if result):
        spelt = days.dt.strftime("%Y-%m-%d ") + text.astype(object)
        times = pd.Series(parse_dates(spelt.reindex(days.index)), index=days.index)
    else:
        elapsed = pd.to_timedelta(text.astype(object).map(since_midnight)).reindex(days.index)
        times = _add_on_wall_clock(days, elapsed)
    if minutes is not None:
        times = times + pd.to_timedelta(_parse_minutes(minutes, hint), unit="min")

    lacks_clock = days.notna() & times.isna()
    if lacks_clock.any():
        warn(
            f"The time of day in {clock.name!r} is missing in {count(lacks_clock.sum(), 'row')}, "
            f"first in {name_first_row(lacks_clock)}, and a fit leaves out rows without a time. "
            "Fill those in, " + hint
        )
    return times


def _read_first_cells(column: pd.Series) -> pd.Series:
    """Read the first cells that hold a value, which are seldom far down."""
    text = drop_missing(column.iloc[:FIRST_CELLS])
    return text if len(text) else drop_missing(column).iloc[:FIRST_CELLS]


def looks_like_clock(column: pd.Series) -> bool:
    """Tell whether a column is spelt as times of day, such as 14:30 or 2 PM.

    Most of its values will do, so that a few mistyped ones are named and not passed over.
    """
    kind = types.infer_dtype(column)
    if kind not in ("string", "time", "timedelta", "timedelta64", "datetime64"):
        return False
    if not _are_mostly_clocks(_read_first_cells(column)):
        return False
    distinct = drop_missing(column.drop_duplicates())
    # A series may well start on 1 January 1900.
    is_one_day = len(distinct) == 1 and distinct.str.contains(_DAY_ZERO).all()
    has_dates = distinct.str.match(r"\d{4}-\d\d-\d\d") & ~distinct.str.contains(_DAY_ZERO)
    return not is_one_day and not has_dates.any()


def _are_mostly_clocks(text: pd.Series) -> bool:
    return len(text) > 0 and _strip_day_zero(text).str.contains(_LOOKS_LIKE_CLOCK).mean() > 0.5


def holds_hours(name: str, column: pd.Series) -> bool:
    """Tell whether the name has a word for the time, and the numbers are hours or as 1430."""
    if _CLOCK_WORDS.difference(("mm", "ss")).isdisjoint(split_words(name)):
        return False
    if not all_match(_read_first_cells(column), _NUMBER):
        return False
    distinct = _spell_as_clock(drop_missing(column.drop_duplicates()))
    is_read = [parse_time_of_day(cell) is not None for cell in distinct]
    return len(is_read) > 0 and (all(is_read) or is_named(name, HOUR_WORDS))


def _find_minutes(cells: dict[str, pd.Series]) -> list[str]:
    has_maximum = any(is_named(name, {"max"}) for name in cells)  # Then "min" is a minimum.
    usual = MINUTE_WORDS if has_maximum else MINUTE_WORDS | {"min"}
    return [
        name
        for name, column in cells.items()
        if is_named(name, usual) and all_match(drop_missing(column), r"[0-5]?\d(?:\.0)?")
    ][:1]


def _is_clock_name(words: set[str], date_words: set[str]) -> bool:
    has_clock_word = not words.isdisjoint(_CLOCK_WORDS)
    return has_clock_word and words <= _CLOCK_WORDS | _NEUTRAL_WORDS | date_words


def _rank_name(name: str, date_words: set[str], *, is_clock: bool) -> tuple[bool, ...]:
    """Rank a column, lowest first. "Time Local" goes with "Date Local", and a start with a day."""
    words = set(split_words(name))
    qualifiers = words - _CLOCK_WORDS
    merits = (
        _is_clock_name(words, date_words),
        is_clock,
        qualifiers == date_words - DATE_WORDS,
        not words.isdisjoint(HOUR_WORDS) and not is_clock,
        "local" in qualifiers,
        not qualifiers.isdisjoint(_START_WORDS),
    )
    return tuple(not merit for merit in merits)


def _tells_rows_apart(column: pd.Series, days: pd.Series, locations: pd.Series) -> bool:
    rows = locations.bounds.assign(day=days)
    n_without = len(rows.drop_duplicates())
    n_with = len(rows.assign(clock=column).drop_duplicates())
    return n_with - n_without >= _LEAST_REPEATED * len(rows)


def _strip_day_zero(text: pd.Series) -> pd.Series:
    return text.str.replace(_DAY_ZERO, "", regex=True).replace("", "00:00")


def _spell_as_clock(text: pd.Series) -> pd.Series:
    """Spell each cell as "14:30" or the like. An interval stands for its start."""
    codes, distinct = text.factorize()
    cells = pd.Series(distinct)
    if len(cells) and cells.str.fullmatch(_NUMBER).mean() > 0.5:
        cells = _spell_numbers(cells)
    else:
        cells = _strip_day_zero(cells)
        # In "14:00-15:00" the second part is an end, and not an offset from UTC, if it moves.
        ends = cells.str.extract(f"({_END_OF_INTERVAL})", expand=False)
        if ends.nunique() > cells.str[:5].nunique() / 2 and ends.nunique() > 1:
            cells = cells.str.replace(_END_OF_INTERVAL, "", regex=True)
    return cells.take(codes).set_axis(text.index)


def _spell_numbers(cells: pd.Series) -> pd.Series:
    """Spell 14, 1430, 14.30, 14.5 or a spreadsheet's 0.604 of a day, as the whole column shows."""
    is_number = cells.str.fullmatch(_NUMBER).astype(bool)
    text = cells[is_number].str.replace(",", ".")
    numbers = text.astype(float)
    hundredths = (numbers % 1 * 100).round()
    if not hundredths.any() and (numbers.median() > 24 or all_match(text, r"\d{4}")):
        hours, minutes = np.divmod(numbers, 100)
    elif numbers.max() < 1:
        hours, minutes = np.divmod(numbers * 24 * 60, 60)
    elif _are_minutes_after_a_point(text, hundredths):
        hours, minutes = numbers // 1, hundredths
    else:
        hours, minutes = np.divmod(numbers * 60, 60)
    seconds = (3600 * hours + 60 * minutes).round().astype(int)[minutes < 60]
    spelt = seconds.map(lambda total: f"{total // 3600}:{total // 60 % 60:02}:{total % 60:02}")
    return spelt.astype(object).reindex(cells.index).fillna(cells.astype(object))


def _are_minutes_after_a_point(text: pd.Series, hundredths: pd.Series) -> bool:
    """Tell 14.30 from 14.5. Decimal hours reach .6 or more, unless they are halves or quarters."""
    has_two_decimals = all_match(text, r"\d+(?:\.\d\d?)?")
    return has_two_decimals and hundredths.max() < 60 and not hundredths.isin([0, 25, 50]).all()


def _parse_minutes(column: pd.Series, hint: str) -> pd.Series:
    text = drop_missing(column)
    minutes = pd.to_numeric(text.astype(object), errors="coerce").astype(float)
    is_unread = ~minutes.between(0, 60, inclusive="left")
    if is_unread.any():
        raise InputError(
            f"Column {column.name!r} is no minute in {count(is_unread.sum(), 'row')}, first in "
            f"{name_first_row(is_unread)}.",
            "Correct those, " + hint,
        )
    return minutes.reindex(column.index)


def _add_on_wall_clock(days: pd.Series, elapsed: pd.Series) -> pd.Series:
    """Add times of day as a clock shows them, also on a day of 23 or 25 hours."""
    zone = days.dt.tz
    times = days.dt.tz_localize(None) + elapsed
    if zone is None:
        return times
    is_summer = np.ones(len(times), dtype=bool)  # Of an hour that occurs twice, the first.
    return times.dt.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")
