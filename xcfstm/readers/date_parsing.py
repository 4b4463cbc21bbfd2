"""One column of a file to times: dates in any spelling, or numbers that count years or steps."""

from __future__ import annotations

import contextlib
import datetime
import re

import numpy as np
import pandas as pd
from pandas.api import types

from xcfstm._errors import InputError, warn
from xcfstm._messages import Message, spell
from xcfstm._text import count
from xcfstm.readers.cells import all_match, drop_missing, name_first_row
from xcfstm.readers.column_names import DATE_WORDS, YEAR_WORDS, is_named, split_words
from xcfstm.readers.sheets.number_parsing import are_whole
from xcfstm.timeaxis.packed import are_packed_dates, unpack_dates
from xcfstm.timeaxis.parsing import DateFormatError, parse_dates
from xcfstm.timeaxis.values import as_times
from xcfstm.timeaxis.zones import unify_zones

# The values of date_format that read numbers as dates: what they count, and since when.
_EPOCHS = {"excel": ("days", "1899-12-30"), "unix": ("seconds", "1970-01-01")}
_LONGEST_SECONDS = 9e9  # About 285 years, near the most that a Timedelta holds.
# Numbers in these ranges are likelier to be dates than counts of steps.
_UNIX_SECONDS = (1e8, 5e9)  # 1973 to 2128.
_SPREADSHEET_DAYS = (10_000, 80_000)  # 1927 to 2119.
_LATEST_YEAR = 3000


def read_times(column: pd.Series, spelling: pd.Series, date_format: str | None) -> pd.Series:
    """Read a column as dates, or as numbers if it counts years or steps.

    `spelling` is the same column as the file spells it, with any leading and trailing zeros.
    """
    if column.isna().all():
        raise InputError(
            f"Column {column.name!r} is empty.", spell("Name the times' column with {time}.")
        )
    # A format overrules the order in which the sheet's ISO dates were read.
    must_reread = (
        date_format and types.is_datetime64_dtype(column) and types.is_string_dtype(spelling)
    )
    if has_date_type(column) and not must_reread:
        if column.dtype != object:
            return column
        return pd.Series(as_times(column), index=column.index, name=column.name)

    text = drop_missing(spelling)
    if date_format is None and is_named(column.name, YEAR_WORDS) and _are_split_years(text):
        text = text.str[:4]
    numbers = _find_numbers(column, text)
    if numbers is not None and are_whole(numbers.dropna()):
        text = text.str.replace(r"\.0+$", "", regex=True)

    if date_format in (*_EPOCHS, "number"):
        if numbers is None:
            raise InputError(
                spell("{date_format} reads numbers, but column ", date_format=date_format)
                + f"{column.name!r} holds text such as {text.iloc[0]!r}.",
                "Leave it out, or give a format like '%d/%m/%Y'.",
            )
        return (
            _count_from_epoch(numbers, date_format) if date_format in _EPOCHS else _narrow(numbers)
        )
    if date_format is not None:
        dates = _parse_with_format(text, date_format)
    elif numbers is None:
        dates = _parse_any_spelling(text)
    elif are_packed_dates(numbers.dropna()):
        dates = pd.Series(unpack_dates(numbers.dropna()), index=numbers.dropna().index)
    else:
        _check_not_dates(numbers, text)
        return _narrow(numbers)
    return dates.reindex(column.index)


def has_date_type(column: pd.Series) -> bool:
    """Tell whether the values are dates by their type. Text that spells dates does not count."""
    return types.infer_dtype(column) in ("datetime64", "datetime", "date", "period")


def _are_split_years(text: pd.Series) -> bool:
    """Tell whether each cell spans two years, as 2010/11 does, which is no November."""
    if not text.str.fullmatch(r"\d{4}[-/](?:\d\d){1,2}").all():
        return False
    next_year = text.str[:4].astype(int) + 1
    return bool((next_year % 100 == text.str[-2:].astype(int)).all())


def _find_numbers(column: pd.Series, text: pd.Series) -> pd.Series | None:
    """Give the column as numbers, also if leading zeros have kept it text, or else None."""
    if types.is_numeric_dtype(column):
        return column
    if text.str.fullmatch(r"\d+(?:\.\d+)?").all():
        return text.astype(float).reindex(column.index)
    return None


def _narrow(numbers: pd.Series) -> pd.Series:
    return numbers.astype("int64") if are_whole(numbers) else numbers


def _count_from_epoch(numbers: pd.Series, date_format: str) -> pd.Series:
    unit, epoch = _EPOCHS[date_format]
    seconds = numbers.astype(float) * pd.Timedelta(1, unit).total_seconds()
    if seconds.abs().max() > _LONGEST_SECONDS:
        raise InputError(
            f"Column {numbers.name!r} reaches {numbers.abs().max():.12g}, too large for {unit} "
            f"since {epoch}.",
            spell("Check {date_format}."),
        )
    return pd.Timestamp(epoch) + pd.to_timedelta(seconds.round(), unit="s")


def _check_not_dates(numbers: pd.Series, text: pd.Series) -> None:
    """Refuse numbers that are likelier to be dates in disguise than years or steps."""
    low, high = numbers.min(), numbers.max()
    words = split_words(numbers.name)
    if _are_years_and_months(text):
        meaning, date_format = "a year and a month", "%Y.%m"
    elif text.str.fullmatch(r"(?:0?[1-9]|1[0-2])\.(?:19|20)\d\d").all():
        meaning, date_format = "a month and a year", "%m.%Y"
    elif _UNIX_SECONDS[0] <= low <= high <= _UNIX_SECONDS[1]:
        meaning, date_format = "seconds since 1970", "unix"
    elif _SPREADSHEET_DAYS[0] <= low <= high <= _SPREADSHEET_DAYS[1] and words != ["time"]:
        meaning, date_format = "a spreadsheet's count of days", "excel"
    elif low > _LATEST_YEAR and not DATE_WORDS.isdisjoint(words):
        meaning = "a date without separators, in day, month, year order"
        date_format = "%d%m%Y" if high >= 1_000_000 else "%d%m%y"
    else:
        return
    raise InputError(
        f"Column {numbers.name!r} holds numbers such as {text.iloc[0]}, not dates.",
        f"If that is {meaning}, "
        + spell("pass {date_format}", date_format=date_format)
        + spell("; if it counts steps, {date_format}.", date_format="number"),
    )


def _parse_with_format(text: pd.Series, date_format: str) -> pd.Series:
    try:
        dates = _apply_format(_restore_zeros(text, date_format), date_format)
    except (ValueError, re.error) as error:
        raise InputError(
            spell("{date_format} cannot read column ", date_format=date_format)
            + f"{text.name!r} ({error}).",
            "Give a format such as '%d/%m/%Y', or 'excel' or 'unix'.",
        ) from None
    is_unread = dates.isna()
    if not is_unread.any():
        return dates
    # A column may mix spellings, as where a spreadsheet leaves out 00:00. Then the format still
    # tells the order of day and month.
    order = "".join(re.findall("%([dmyY])", date_format)).lower()
    if not is_unread.all():
        with contextlib.suppress(InputError):
            _check_not_half_converted(text)
            mixed = pd.Series(parse_dates(text, order), index=text.index)
            if (mixed[~is_unread] == dates[~is_unread]).all():
                return mixed
    raise InputError(
        f"Column {text.name!r} does not follow {date_format!r} in "
        f"{count(is_unread.sum(), 'row')}, such as {text[is_unread].iloc[0]!r} in "
        f"{name_first_row(is_unread)}.",
        spell("Correct those, or give another {date_format}."),
    )


def _apply_format(text: pd.Series, date_format: str) -> pd.Series:
    """Read dates in a format, with NaT for the cells that do not follow it."""
    if "%z" not in date_format:
        return pd.to_datetime(text, format=date_format, errors="coerce")
    # pandas refuses offsets that change, as with summer time, unless it may convert to UTC.
    utc = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
    if utc.isna().any():
        return utc
    codes, distinct = text.factorize()
    times = [datetime.datetime.strptime(cell, date_format) for cell in distinct]
    return pd.Series(unify_zones(times).take(codes), index=text.index)


def _restore_zeros(text: pd.Series, date_format: str) -> pd.Series:
    """Restore the zeros that a date loses as a number: 1112021 is 01112021, and 2021.1 October."""
    if re.fullmatch("(?:%[YymdHMS])+", date_format) and all_match(text, r"\d+"):
        width = len(date_format) + 2 * date_format.count("Y")
        if (text.str.len() >= width - 1).all():
            return text.str.zfill(width)
    if date_format == "%Y.%m" and _are_years_and_months(text):
        return text.str.ljust(len("2021.10"), "0")
    return text


def _are_years_and_months(text: pd.Series) -> bool:
    """Tell whether the cells are as 2021.09, apart from any October that has lost its zero."""
    return all_match(text, r"\d{4}\.(?:0[1-9]|1[0-2]?)") and not all_match(text, r"\d{4}\.1")


def _parse_any_spelling(text: pd.Series) -> pd.Series:
    _check_not_half_converted(text)
    context = f"Column {text.name!r} cannot be the time."
    try:
        return pd.Series(parse_dates(text), index=text.index)
    except DateFormatError as error:
        if error.formats:
            dates = _take_likely_order(text, error.formats)
            if dates is not None:
                return dates
        # For a file, the cure is an argument and not a conversion.
        raise InputError(error.problem, _advise_format(text, error.formats)).with_context(
            context
        ) from None
    except InputError as error:
        raise error.with_context(context) from None


def _advise_format(text: pd.Series, formats: dict[str, str]) -> str:
    if formats:
        first, *others = (spell("{date_format}", date_format=each) for each in formats.values())
        choices = Message(first, *(" or " + other for other in others))
        return "Write them as 2020-01-31, or pass " + choices + ", whichever is right."
    if all_match(text, r"[A-Za-z]{3}[-/ ]\d\d"):  # As a spreadsheet saves 2021-03.
        return spell(
            "If those are months and years, pass {date_format}.",
            date_format=f"%b{text.iloc[0][3]}%y",
        )
    return spell(
        "Correct such values, write them as 2020-01-31, or give their format as {date_format}."
    )


def _take_likely_order(text: pd.Series, formats: dict[str, str]) -> pd.Series | None:
    """Read dates that fit several orders, with a warning, if all orders but one are far-fetched."""
    readings = {order: parse_dates(text, order) for order in formats}
    n_years = {order: dates.year.nunique() for order, dates in readings.items()}
    if "ymd" in readings and n_years["ymd"] > min(n_years.values()):
        del readings["ymd"]  # It takes the days of 23/11/21 and 24/11/21 for years.
    if len(readings) > 1 and "ymd" not in readings:
        # The other order makes of a monthly series the first days of each January.
        readings = {order: dates for order, dates in readings.items() if _are_months(dates)}
    if len(readings) != 1:
        return None
    ((order, dates),) = readings.items()
    meanings = [parse_dates(text, other) != dates for other in formats]
    example = np.argmax(np.any(meanings, axis=0))
    warn(
        f"The dates in column {text.name!r} can be read in several orders. They were read in the "
        f"likeliest, so that {text.iloc[example]!r} is {dates[example].date()}. "
        + spell(
            "Confirm it with {date_format}, or give the format that is right.",
            date_format=formats[order],
        )
    )
    return pd.Series(dates, index=text.index)


def _are_months(dates: pd.DatetimeIndex) -> bool:
    """Tell whether the dates are evenly spaced first days of months, over several years."""
    distinct = dates.unique().sort_values()
    gaps = np.diff(12 * distinct.year + distinct.month)
    return bool(
        (distinct.day == 1).all()
        and distinct.year.nunique() > 1
        and gaps.size > 1
        and np.ptp(gaps) == 0
    )


def _check_not_half_converted(text: pd.Series) -> None:
    """Refuse what a spreadsheet of another country leaves of dates such as 05/01/2021.

    It converts those that it can read, with day and month swapped, and keeps the rest as text.
    """
    kept = text[text.str.match(r"\d\d?[/.-]\d\d?[/.-]\d\d")]
    converted = text[text.str.match(r"\d{4}-\d\d-\d\d")]
    days = converted.str[8:10]
    if len(kept) and len(converted) and (days <= "12").all():
        raise InputError(
            f"Column {text.name!r} mixes dates such as {converted.iloc[0]!r} with text such as "
            f"{kept.iloc[0]!r}, so a spreadsheet may have swapped day and month in "
            f"{count(len(converted), 'row')}.",
            "Import the original again, with the dates as text.",
        )
