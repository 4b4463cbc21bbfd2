"""Dates written as text. The order of day and month comes from the values, never from a guess."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._missing import is_missing_word
from xcfstm._text import count, format_list
from xcfstm.timeaxis.packed import PACKED_DATE
from xcfstm.timeaxis.zones import unify_zones

# The one spelling that cannot mislead: ISO 8601, without a zone.
ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# The year before the first of each Japanese era, by its name or its initial.
_ERA_YEAR_ZERO = {"明治": 1867, "大正": 1911, "昭和": 1925, "平成": 1988, "令和": 2018}
_ERA_YEAR_ZERO |= {"s": 1925, "h": 1988, "r": 2018}
_YEARS_AHEAD = 10  # How far into the future a year of two digits may lie.

# Abbreviations of time zones that have one usual meaning, by their hours ahead of UTC.
_ZONES_BY_OFFSET = {
    0: "z utc gmt wet",
    1: "cet mez bst west",
    2: "cest mesz eet",
    3: "eest",
    9: "jst kst",
    10: "aest",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
    -4: "edt",
    -5: "est cdt",
    -6: "mdt",
    -7: "mst pdt",
    -8: "pst",
}
_OFFSET_BY_ZONE = {
    name: hours for hours, names in _ZONES_BY_OFFSET.items() for name in names.split()
}

_ISO_DATE = re.compile(ISO_DATE, re.ASCII)
_TIME_OF_DAY = re.compile(
    r"(?:t|[\s,_]+(?:at\s+)?)(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"|(?=\s*(?:[ap]\.?m|uhr)))"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?"
    rf"\s*(?P<zone>{'|'.join(_OFFSET_BY_ZONE)})?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
# Unix and Java put the year after the clock, and JavaScript ends with the zone's name.
_YEAR_AFTER_CLOCK = re.compile(r"^(\D+\d\d?\D*?)(\s\d\d?:\d\d.*)(\s\d{4})$")
_ZONE_IN_BRACKETS = re.compile(r"(?<=[+-]\d{4}) \([^)]*\)$")
_ZONE_LETTERS = re.compile(r"(?:(?<=:\d\d)|(?<=[AP]M)) (?![AP]M|UHR)([A-Z]{3,5})(?=(?: \d{4})?$)")
_ERA = re.compile(rf"(?P<era>{'|'.join(_ERA_YEAR_ZERO)})\s*(?P<year>\d\d?|元)(?=[年./-])")
_QUARTERS = (
    re.compile(r"(?P<year>\d{4})[\s/-]*q(?P<quarter>[1-4])"),
    re.compile(r"q(?P<quarter>[1-4])[\s/-]*(?P<year>\d{4})"),
)
_WEEK = re.compile(r"(?P<year>\d{4})-?w(?P<week>\d\d)(?:-?(?P<day>[1-7]))?")
# Words that add nothing: weekdays, "of", the "rd" of "3rd", and the "m" of "2020m03".
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|de)\b"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b|(?<=^\d{4})m(?=\d\d?$)|\([月火水木金土日]\)"
)
_LETTER_MEETS_DIGIT = re.compile(r"(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)")
_SEPARATORS = re.compile(r"[\s,./\-年月日년월일]+")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# What one text means under each order of day, month and year that it allows.
_Meanings = dict[str, dt.datetime]


class DateFormatError(InputError):
    """Dates that a format would make readable. A caller that takes one can say so in its hint.

    Attributes
    ----------
    formats : dict of str to str
        The format of one of the values, under each order of day, month and year that fits them
        all, such as ``{"dmy": "%d.%m.%Y", "mdy": "%m.%d.%Y"}``. It is empty if no order does.
    """

    def __init__(
        self, problem: str = "", hint: str = "", formats: dict[str, str] | None = None
    ) -> None:
        super().__init__(problem, hint)
        self.formats = formats or {}


def parse_dates(strings: Any, order: str | None = None) -> pd.DatetimeIndex:
    """Read dates, with or without a time of day, in the usual spellings.

    Parameters
    ----------
    strings : array-like of str, shape (n,)
        Such as "2020-01-31", "31.1.2020", "Jan 31, 2020 2:30 PM", "2020年1月31日" or "2020Q1".
        A year, quarter, month or week stands for its first day.
    order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year to take where the values allow several.

    Returns
    -------
    pandas.DatetimeIndex, shape (n,)
        NaT stands for blanks and for words such as "NA".

    Raises
    ------
    InputError
        If a value is not a date, or the values fit more than one order of day, month and year.
    """
    if not isinstance(strings, pd.Series | pd.Index):
        strings = np.asarray(strings, dtype=object)
    codes, distinct = pd.factorize(strings)
    texts = np.array([str(value).strip() for value in distinct.tolist()], dtype=object)
    is_present = np.array([not is_missing_word(text) for text in texts], dtype=bool)
    dates = _parse_distinct(texts[is_present].tolist(), order)
    positions = np.where(is_present, np.cumsum(is_present) - 1, -1)
    positions = np.append(positions, -1)  # For the code -1, which factorize gives to None.
    return dates.take(positions[codes], allow_fill=True, fill_value=pd.NaT)


def parse_time_of_day(text: str) -> tuple[dt.timedelta, dt.timezone | None] | None:
    """Read "14:30", "2 PM" or "14:30+01:00" as the time since midnight and a zone, or give None."""
    match = _TIME_OF_DAY.fullmatch(_normalize(f" {text}"))
    if match is None:
        return None
    try:
        return _parse_time_of_day(match), _parse_zone(match)
    except ValueError:
        return None


def parse_month_name(word: str) -> int:
    """Give the number of the month whose name starts with `word`, or raise ValueError."""
    word = _normalize(word)
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if any(name.startswith(word) for name in names.split())
    ]
    if len(word) < 3 or len(months) != 1:
        raise ValueError(word)
    return months[0]


def _parse_distinct(texts: list[str], preferred_order: str | None) -> pd.DatetimeIndex:
    if all(map(_ISO_DATE.fullmatch, texts)):
        with contextlib.suppress(ValueError):  # The slower route names the value at fault.
            return pd.DatetimeIndex(np.array(texts, dtype="datetime64[us]"))
    texts = _drop_unknown_zones(texts)
    meanings = {text: _parse_datetime(text) for text in texts}
    unread = sorted(text for text in texts if not meanings[text])
    if unread:
        raise DateFormatError(
            f"Cannot read {format_list(unread, 3)} as a date "
            f"({count(len(unread), 'distinct value')} of {len(meanings):,}).",
            "Correct such values, write them as 2020-01-31, or convert them with "
            "pd.to_datetime(..., format=...).",
        )
    order = _find_order(meanings, preferred_order)
    return unify_zones([meanings[text][order] for text in texts])


def _drop_unknown_zones(texts: list[str]) -> list[str]:
    """Keep just the wall clock if some zone's letters have no one meaning, as with CST or IST."""
    letters = {match[1] for text in texts if (match := _ZONE_LETTERS.search(text))}
    if all(name.lower() in _OFFSET_BY_ZONE for name in letters):
        return texts
    clocks = {clock for text in texts for clock in re.findall(r"\d\d?:\d\d", text)}
    if len(letters) > 1 and len(clocks) > 1:
        warn(
            f"Not all of the zones {format_list(sorted(letters))} have one meaning, so the times "
            "were read as each clock showed them.",
            "If the hours between the zones matter, write offsets such as -06:00 in their place.",
        )
    return [_ZONE_LETTERS.sub("", text) for text in texts]


def _find_order(meanings: dict[str, _Meanings], preferred: str | None) -> str:
    """Find the one order of day, month and year that fits every text."""
    orders = [order for order in _ORDERS if all(order in dates for dates in meanings.values())]
    if not orders:
        examples = {
            tuple(dates): text for text, dates in meanings.items() if len(dates) < len(_ORDERS)
        }
        conflict = ", ".join(
            f"{text!r} is {' or '.join(_ORDERS[order] for order in allowed)}"
            for allowed, text in examples.items()
        )
        raise InputError(
            f"The dates do not share one order of day and month: {conflict}.",
            "Write them all as 2020-01-31.",
        )
    if preferred in orders:
        return preferred
    ambiguous = [
        text for text, dates in meanings.items() if len({dates[order] for order in orders}) > 1
    ]
    if ambiguous:
        text = min(ambiguous)
        choices = " or ".join(
            f"{meanings[text][order].date()} ({_ORDERS[order]})" for order in orders
        )
        formats = {order: _infer_format(text, order) for order in orders}
        raise DateFormatError(
            f"The dates are ambiguous: {text!r} may be {choices}, and no other value settles it "
            f"({count(len(ambiguous), 'distinct value')} in doubt).",
            "Write them as 2020-01-31, or convert them with "
            f"pd.to_datetime(..., format={formats[orders[0]]!r}) or the format that is right.",
            formats,
        )
    return orders[0]


def _infer_format(text: str, order: str) -> str:
    """Write the `strptime` format of text such as "01.02.20 14:30", which starts in `order`."""
    has_half = re.search(r"(?i)[ap]m\b", text) is not None
    codes = iter([*order, "I" if has_half else "H", "M", "S", "f"])

    def replace_number(number: re.Match[str]) -> str:
        code = next(codes, "f")
        return "%Y" if code == "y" and len(number[0]) == 4 else f"%{code}"

    without_offset, n_offsets = re.subn(r"(:\d\d ?)(?:Z|[+-]\d\d:?\d\d)$", r"\1", text)
    pattern = re.sub(r"\d+", replace_number, without_offset)
    return re.sub(r"(?i)[ap]m\b", "%p", pattern) + "%z" * n_offsets


def _parse_datetime(text: str) -> _Meanings:
    """Give all that one text can mean, which is nothing if it is no date."""
    text = _separate_packed_fields(_normalize(text))
    text = _YEAR_AFTER_CLOCK.sub(r"\1\3\2", _ZONE_IN_BRACKETS.sub("", text))
    since_midnight = dt.timedelta()
    zone = None
    try:
        if match := _TIME_OF_DAY.search(text):
            text = text[: match.start()]
            since_midnight = _parse_time_of_day(match)
            zone = _parse_zone(match)
        midnight = dt.time(tzinfo=zone)
        return {
            order: dt.datetime.combine(day, midnight) + since_midnight
            for order, day in _parse_day(text).items()
        }
    except (ValueError, OverflowError):
        return {}


def _normalize(text: str) -> str:
    """Make text lower case, with no accents or full-width digits, and 9時30分 as 09:30:00."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFC", text))
        text = re.sub(
            r"\s*(\d+)時(?:(\d+)分)?(?:(\d+)秒)?$",
            lambda match: " " + ":".join(part.zfill(2) for part in match.groups("0")),
            text,
        )
    return text.lower()


def _separate_packed_fields(text: str) -> str:
    match = PACKED_DATE.fullmatch(text)
    if match is None:
        return text
    day = match.expand(r"\g<year>-\g<month>-\g<day>")
    if match["hour"] is None:
        return day
    return f"{day} {match['hour']}:{match['minute']}:{match['second'] or '00'}{match['zone'] or ''}"


def _parse_time_of_day(match: re.Match[str]) -> dt.timedelta:
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    # Monitoring stations end their day at 24:00.
    if max(minute, second) > 59 or (hour, minute, second) > (24, 0, 0):
        raise ValueError(match[0])
    if match["half"]:
        if hour > 12:
            raise ValueError(match[0])
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    microsecond = int((match["fraction"] or "").ljust(6, "0")[:6])
    return dt.timedelta(hours=hour, minutes=minute, seconds=second, microseconds=microsecond)


def _parse_zone(match: re.Match[str]) -> dt.timezone | None:
    if match["sign"]:
        offset = dt.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return dt.timezone(-offset if match["sign"] == "-" else offset)
    if match["zone"]:
        return dt.timezone(dt.timedelta(hours=_OFFSET_BY_ZONE[match["zone"]]))
    return None


def _parse_day(text: str) -> dict[str, dt.date]:
    """Give the day that the text means under each order of day, month and year that it allows."""
    text = _replace_era(text)
    if re.fullmatch(r"\d{4}\.\d", text):  # A decimal year, or October with its zero lost.
        return {}
    spaced = _LETTER_MEETS_DIGIT.sub(" ", _FILLER.sub(" ", text))
    fields = [field for field in _SEPARATORS.split(spaced) if field]
    numbers = [field for field in fields if field.isdecimal()]
    words = [field for field in fields if not field.isdecimal()]

    day = _parse_quarter_or_week(text)
    if day is None:
        day = _parse_named_month(words, numbers) if words else _parse_year_first(numbers)
    if day is not None:
        return dict.fromkeys(_ORDERS, day)
    return {} if words else _parse_in_each_order(numbers)


def _replace_era(text: str) -> str:
    match = _ERA.match(text)
    if match is None:
        return text
    year_of_era = 1 if match["year"] == "元" else int(match["year"])
    return f"{_ERA_YEAR_ZERO[match['era']] + year_of_era}{text[match.end() :]}"


def _parse_quarter_or_week(text: str) -> dt.date | None:
    for pattern in _QUARTERS:
        if match := pattern.fullmatch(text):
            return dt.date(int(match["year"]), 3 * int(match["quarter"]) - 2, 1)
    if match := _WEEK.fullmatch(text):
        weekday = int(match["day"] or 1)
        return dt.date.fromisocalendar(int(match["year"]), int(match["week"]), weekday)
    return None


def _parse_named_month(words: list[str], numbers: list[str]) -> dt.date | None:
    """Read the fields of "March 2020", "2020 March 5" or "5 March 20"."""
    starts_with_year = bool(numbers) and len(numbers[0]) == 4
    if len(words) != 1:
        return None
    if len(numbers) == 1 and starts_with_year:
        year, day = numbers[0], "1"
    elif len(numbers) == 2 and starts_with_year:
        year, day = numbers
    elif len(numbers) == 2:
        day, year = numbers
    else:
        return None
    return dt.date(_parse_year(year), parse_month_name(words[0]), int(day))


def _parse_year_first(numbers: list[str]) -> dt.date | None:
    """Read the fields of "2020", "2020-03" or "2020-03-05", and of "03/2020" as of "2020-03"."""
    if len(numbers) == 2 and len(numbers[1]) == 4:
        numbers = numbers[::-1]
    if not 1 <= len(numbers) <= 3:
        return None
    year, month, day = [*numbers, "1", "1"][:3]
    if len(year) != 4 or len(month) > 2 or len(day) > 2:
        return None
    return dt.date(int(year), int(month), int(day))


def _parse_in_each_order(numbers: list[str]) -> dict[str, dt.date]:
    """Read the fields of "01/02/2020" or "01/02/20" in every order that gives a day."""
    if len(numbers) != 3:
        return {}
    days = {}
    for order in _ORDERS:
        field = dict(zip(order, numbers, strict=True))
        if len(field["d"]) <= 2 and len(field["m"]) <= 2:
            with contextlib.suppress(ValueError):
                days[order] = dt.date(_parse_year(field["y"]), int(field["m"]), int(field["d"]))
    return days


def _parse_year(text: str) -> int:
    """Read a year. Two digits mean the latest such year that is not far in the future."""
    if len(text) == 4:
        return int(text)
    if len(text) != 2:
        raise ValueError(text)
    latest = dt.date.today().year + _YEARS_AHEAD
    return latest - (latest - int(text)) % 100
