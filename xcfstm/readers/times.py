"""Find the column that dates a file's rows, and read it into a column `time`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TypeVar

import pandas as pd
from pandas.api import types

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.column_names import given_column, listing, words
from xcfstm.inputs.number_parsing import TEXT, is_missing, is_whole
from xcfstm.inputs.time_parsing import parse_dates

Frame = TypeVar("Frame", bound=pd.DataFrame)

_INSTANT = {"time", "datetime", "timestamp", "zeit", "uhrzeit", "heure", "hora", "日時", "時刻"}
_DATE = {"date", "datum", "fecha", "日付", "年月日", "年月", "日期"}
_YEAR = {"year", "yr", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "年", "年度"}
_MONTH = {"month", "monat", "mois", "mes", "mese", "maand", "月"}
_QUARTER = {"quarter", "quartal", "trimestre", "四半期"}
_DAY = {"day", "tag", "jour", "día", "dia", "giorno", "dag", "日"}
_HOUR = {"hour", "stunde", "時"}
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_ANY_DATE = r"(?:(?:1[89]|2[01])\d\d[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](?:19|20)\d\d)(?:$|[ T])"
_EPOCHS = {"excel": ("D", "1899-12-30"), "unix": ("s", "1970-01-01")}
_PACKED_DATES = {
    r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])": "%Y%m",
    r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])[0-3]\d": "%Y%m%d",
    r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d": "%Y%m%d%H%M",
    r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d": "%Y%m%d%H%M%S",
}


def add_time(table: Frame, text: pd.DataFrame, time: str | None, date_format: str | None) -> Frame:
    """The table with a column `time`, if it has times. `text` has cells as the file spells them."""
    names = [name for name in table.columns if isinstance(name, str)]

    def spelling(name: str) -> pd.Series:
        return text[name] if name in text else table[name]

    clock = next((name for name in _named(names, _INSTANT) if _is_clock(spelling(name))), None)
    names = [name for name in names if name != clock or time is not None]
    source = _find_source(table, names) if time is None else given_column(names, time, "time")
    if source is None:
        if date_format is not None:
            raise InputError(f"Found no dates among {listing(names)}. Name the column with time=.")
        return table

    table = table.copy()
    times = _read_times(table[source], spelling(source), date_format)
    if not types.is_numeric_dtype(times):
        table[source] = times
    if time is None and _named([source], _YEAR) and types.is_numeric_dtype(times):
        times = _with_month_and_day(table, names, times)
    if time is None and clock is not None and _is_midnight(times):
        times = times + _time_of_day(spelling(clock))
    if "time" in table and source != "time":
        spare = "time_of_day" if clock == "time" else "time_in_file"
        table = table.rename(columns={"time": spare})
    table["time"] = times
    return table


def _named(names: Sequence[str], usual: set[str]) -> list[str]:
    return [name for name in names if "".join(words(name)) in usual]


def _find_source(table: pd.DataFrame, names: list[str]) -> str | None:
    """The one column of the best rank: usual names first, then anything that holds dates."""
    names = [name for name in names if table[name].notna().any()]
    dated = [name for name in names if _holds_dates(table[name]) or _spells_dates(table[name])]
    instants = _named(names, _INSTANT)
    ranks = (
        # Beside a date, a number called time is an hour or a duration.
        [name for name in instants if not types.is_numeric_dtype(table[name])],
        _named(names, _DATE),
        instants,
        _named(names, _YEAR),
        [name for name in names if name in dated or not _DATE.isdisjoint(words(name))],
        _named(names, _MONTH | _QUARTER | {"period", "yearmonth"}),
    )
    found = next((rank for rank in ranks if rank), [])
    if len(found) > 1 and "time" not in found:
        warn(f"Any of {listing(found)} could be the time. Choose one, as in time={found[0]!r}.")
        return None
    return "time" if "time" in found else next(iter(found), None)


def _holds_dates(column: pd.Series) -> bool:
    return types.infer_dtype(column) in ("datetime64", "datetime", "date", "period")


def _spells_dates(column: pd.Series) -> bool:
    if types.infer_dtype(column) != "string":
        return False
    text = _present(column.dropna().iloc[:100])
    return len(text) > 0 and bool(text.str.match(_ANY_DATE).all())


def _is_clock(column: pd.Series) -> bool:
    if types.infer_dtype(column) not in ("string", "time"):
        return False
    text = _present(column)
    return len(text) > 0 and bool(text.str.fullmatch(_CLOCK).all())


def _is_midnight(times: pd.Series) -> bool:
    if not types.is_datetime64_any_dtype(times):
        return False
    return bool((times.dropna() == times.dropna().dt.normalize()).all())


def _time_of_day(column: pd.Series) -> pd.Series:
    parts = _present(column).str.extract(r"(\d+):(\d+)(?::([\d.]+))? ?([AaPp])?")
    hours, minutes, seconds = (parts[number].fillna("0").astype(float) for number in range(3))
    half = parts[3].fillna("").str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "p").astype(float))
    return pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s").reindex(column.index)


def _present(column: pd.Series) -> pd.Series:
    text = column.dropna().astype(str).astype(TEXT).str.strip()
    return text[~is_missing(text)]


def _read_times(column: pd.Series, spelling: pd.Series, date_format: str | None) -> pd.Series:
    if column.isna().all():
        raise InputError(f"Column {column.name!r} is empty. Name the times' column with time=.")
    is_naive = types.is_datetime64_dtype(column)
    if _holds_dates(column) and not (is_naive and date_format and types.is_string_dtype(spelling)):
        return pd.to_datetime(column) if types.infer_dtype(column) == "date" else column

    text = _present(spelling)
    if date_format is None and _named([str(column.name)], _YEAR) and _spans_two_years(text):
        text = text.str[:4]
    numbers = column
    if not types.is_numeric_dtype(column) and text.str.fullmatch(r"\d+(?:\.\d+)?").all():
        numbers = text.astype(float).reindex(column.index)
    is_numeric = types.is_numeric_dtype(numbers)
    if is_numeric and is_whole(numbers.dropna()):
        text = text.str.replace(r"\.0+$", "", regex=True)

    if date_format in (*_EPOCHS, "number"):
        if not is_numeric:
            raise InputError(
                f"date_format={date_format!r} reads numbers, but column {column.name!r} holds "
                f"text such as {text.iloc[0]!r}. Leave it out, or give a format like '%d/%m/%Y'."
            )
        if date_format == "number":
            return numbers.astype("int64") if is_whole(numbers) else numbers
        return _since_epoch(numbers, *_EPOCHS[str(date_format)])
    if date_format is None and is_numeric:
        packed = (code for form, code in _PACKED_DATES.items() if text.str.fullmatch(form).all())
        date_format = next(packed, None)
        if date_format is None:
            _check_plain_numbers(numbers, text)
            return numbers.astype("int64") if is_whole(numbers) else numbers
    dates = _any_spelling(text) if date_format is None else _one_spelling(text, date_format)
    return dates.reindex(column.index)


def _spans_two_years(text: pd.Series) -> bool:
    """Such as 2010/11, which is no November."""
    if not text.str.fullmatch(r"\d{4}[-/](?:\d\d){1,2}").all():
        return False
    return bool(((text.str[:4].astype(int) + 1) % 100 == text.str[-2:].astype(int)).all())


def _since_epoch(numbers: pd.Series, unit: str, epoch: str) -> pd.Series:
    seconds = numbers.astype(float) * pd.Timedelta(1, unit).total_seconds()
    if seconds.abs().max() > 9e9:
        raise InputError(
            f"Column {numbers.name!r} reaches {numbers.abs().max():.12g}, too large for "
            f"{'days' if unit == 'D' else 'seconds'} since {epoch}. Check date_format=."
        )
    return pd.Timestamp(epoch) + pd.to_timedelta(seconds.round(), unit="s")


def _check_plain_numbers(numbers: pd.Series, text: pd.Series) -> None:
    """Refuse numbers that are likelier to be dates in disguise than years or steps."""
    low, high = numbers.min(), numbers.max()
    if text.str.fullmatch(r"\d{4}\.(?:0[1-9]|1[0-2])").all():
        reading, cure = "a year and a month", "%Y.%m"
    elif text.str.fullmatch(r"(?:0?[1-9]|1[0-2])\.(?:19|20)\d\d").all():
        reading, cure = "a month and a year", "%m.%Y"
    elif low >= 1e8 and high <= 5e9:
        reading, cure = "seconds since 1970", "unix"
    elif low >= 10_000 and high <= 80_000 and words(numbers.name) != ["time"]:
        reading, cure = "a spreadsheet's count of days", "excel"
    elif high > 3000 and low > 3000 and not _DATE.isdisjoint(words(numbers.name)):
        reading, cure = "a date without separators, in day, month, year order", "%d%m%Y"
    else:
        return
    raise InputError(
        f"Column {numbers.name!r} holds numbers such as {text.iloc[0]}, not dates. If that is "
        f"{reading}, pass date_format={cure!r}; if it counts steps, date_format='number'."
    )


def _one_spelling(text: pd.Series, date_format: str) -> pd.Series:
    try:
        dates = pd.to_datetime(text, format=date_format, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(
            f"date_format={date_format!r} cannot read column {text.name!r} ({error}). Give a "
            f"format such as '%d/%m/%Y', or 'excel' or 'unix'."
        ) from None
    if dates.isna().any():
        wrong = text[dates.isna()]
        raise InputError(
            f"Column {text.name!r} does not follow {date_format!r} in {count(len(wrong), 'row')}, "
            f"such as {wrong.iloc[0]!r} in {text.index.name or 'row'} {wrong.index[0]}. Correct "
            f"those, or give another date_format=."
        )
    return dates


def _any_spelling(text: pd.Series) -> pd.Series:
    _check_half_converted(text)
    try:
        return pd.Series(parse_dates(text), index=text.index)
    except InputError as error:
        # For a file, the cure is an argument and not a conversion.
        message = re.sub(
            r"convert them with pandas\.to_datetime\(\.\.\., format=(.*?)\)",
            r"pass date_format=\1",
            str(error),
        )
        message = message.replace("date_format=...", "date_format=")
        raise InputError(f"Column {text.name!r} cannot be the time. {message}") from None


def _check_half_converted(text: pd.Series) -> None:
    """A spreadsheet of another country swaps day and month where it can, and skips the rest."""
    skipped = text[text.str.match(r"\d\d?[/.-]\d\d?[/.-]\d\d")]
    converted = text[text.str.match(r"\d{4}-\d\d-\d\d")]
    if len(skipped) and len(converted) and (converted.str[8:10] <= "12").all():
        raise InputError(
            f"Column {text.name!r} mixes dates such as {converted.iloc[0]!r} with text such as "
            f"{skipped.iloc[0]!r}, so a spreadsheet may have swapped day and month in "
            f"{count(len(converted), 'row')}. Import the original again, with the dates as text."
        )


def _with_month_and_day(table: pd.DataFrame, names: list[str], years: pd.Series) -> pd.Series:
    """Dates from columns of year, month, day and hour, as far as the file has them."""
    parts = {"year": years}
    for part, usual in (("month", _MONTH), ("day", _DAY), ("hour", _HOUR)):
        found = _named(names, usual)
        if len(found) != 1:
            break
        parts[part] = _calendar_numbers(table[found[0]])
    if len(parts) == 1 and (quarters := _named(names, _QUARTER)):
        parts["month"] = 3 * _calendar_numbers(table[quarters[0]]) - 2
    if len(parts) == 1:
        return years
    frame = pd.DataFrame({"day": 1, **parts}).astype(float)
    complete = frame.dropna()
    dates = pd.to_datetime(complete, errors="coerce")
    if dates.isna().any():
        raise InputError(
            f"The columns of {', '.join(parts)} give no date in {count(dates.isna().sum(), 'row')}"
            f", first in {table.index.name or 'row'} {dates.isna().idxmax()}. Correct those, or "
            f"pass time={years.name!r} for the year alone."
        )
    return dates.reindex(table.index)


def _calendar_numbers(column: pd.Series) -> pd.Series:
    """Numbers from 3, "03", "Q3" or "March". What is neither becomes -1, which is in no date."""
    text = _present(column).str.lstrip("Qq").astype(object)
    named = pd.to_datetime(text.str[:3], format="%b", errors="coerce").dt.month
    return pd.to_numeric(text, errors="coerce").fillna(named).fillna(-1).reindex(column.index)
