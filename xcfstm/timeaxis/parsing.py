"""Dates written as text. The order of day and month comes from the values, never a guess."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count

BLANKS = frozenset({"", "-", "na", "n/a", "#n/a", "<na>", "nan", "nat", "none", "null"})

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
_ERA_YEAR_ZERO = {"明治": 1867, "大正": 1911, "昭和": 1925, "平成": 1988, "令和": 2018}
_ERA_YEAR_ZERO |= {"s": 1925, "h": 1988, "r": 2018}

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:t|[\s,_]+(?:at\s+)?)(?P<hour>\d{1,2})"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t _]?(\d\d)(\d\d)(\d\d)?(z)?)?")
_ERA = re.compile(rf"({'|'.join(_ERA_YEAR_ZERO)})\s*(\d\d?|元)(?=[年./-])")
_QUARTER = re.compile(r"(\d{4})[\s/-]*q([1-4])|q([1-4])[\s/-]*(\d{4})")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?")
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|de)\b"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b|(?<=^\d{4})m(?=\d\d?$)|\([月火水木金土日]\)"
)
_SEPARATORS = re.compile(r"[\s,./\-年月日년월일]+")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_FORMATS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}

# What one text can mean, by the order of its fields.
_Readings = dict[str, dt.datetime]


def parse_dates(strings: Any) -> pd.DatetimeIndex:
    """Read dates, with or without a time of day, in the usual spellings.

    Parameters
    ----------
    strings : array-like of str
        Such as "2020-01-31", "31.1.2020", "Jan 31, 2020 2:30 PM", "2020年1月31日" or "2020Q1".
        A year, quarter, month or week stands for its first day.

    Returns
    -------
    pandas.DatetimeIndex
        One value per string, NaT for blanks.

    Raises
    ------
    InputError
        If a value is not a date, or the values fit more than one order of day, month and year.
    """
    if not isinstance(strings, pd.Series | pd.Index):
        strings = np.asarray(strings, dtype=object)
    codes, distinct = pd.factorize(strings)
    texts = np.array([str(value).strip() for value in distinct.tolist()], dtype=object)
    filled = np.array([text.lower() not in BLANKS for text in texts], dtype=bool)
    dates = _parse_distinct(texts[filled].tolist())
    position = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1)
    return dates.take(position[codes], allow_fill=True, fill_value=pd.NaT)


def on_one_clock(moments: Sequence[dt.datetime]) -> pd.DatetimeIndex:
    """An index of datetimes that may each carry a zone of their own."""
    naive = [moment for moment in moments if moment.tzinfo is None]
    if 0 < len(naive) < len(moments):
        aware = next(moment for moment in moments if moment.tzinfo is not None)
        raise InputError(
            f"Some times have a time zone ({aware}) and some have none ({naive[0]}; "
            f"{count(len(naive), 'distinct value')}). Give all of them a zone, or none."
        )
    if len({str(moment.tzinfo) for moment in moments}) <= 1:
        return pd.DatetimeIndex(moments).as_unit("us")
    if len({moment.time() for moment in moments}) == 1:
        # Local midnights across daylight saving: in UTC they would fall on other days.
        return pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments]).as_unit("us")
    return pd.DatetimeIndex(pd.to_datetime(list(moments), utc=True)).as_unit("us")


def _parse_distinct(texts: list[str]) -> pd.DatetimeIndex:
    if all(map(_ISO.fullmatch, texts)):
        with contextlib.suppress(ValueError):  # The slower route names the value at fault.
            return pd.DatetimeIndex(np.array(texts, dtype="datetime64[us]"))
    readings = {text: _read(text) for text in texts}
    if unread := sorted(text for text, reading in readings.items() if not reading):
        raise InputError(
            f"Cannot read {', '.join(map(repr, unread[:3]))} as a date "
            f"({count(len(unread), 'distinct value')} of {len(readings):,}). Correct such values, "
            "write them as 2020-01-31, or convert them with pandas.to_datetime(..., format=...)."
        )
    order = _only_order(readings)
    return on_one_clock([readings[text][order] for text in texts])


def _only_order(readings: dict[str, _Readings]) -> str:
    """The one order of fields that fits every text."""
    fitting = [order for order in _ORDERS if all(order in one for one in readings.values())]
    if not fitting:
        examples = {tuple(one): text for text, one in readings.items() if len(one) < len(_ORDERS)}
        shown = ", ".join(
            f"{text!r} is {' or '.join(_ORDERS[order] for order in orders)}"
            for orders, text in examples.items()
        )
        raise InputError(
            f"The dates do not share one order of day and month: {shown}. "
            "Write them all as 2020-01-31."
        )
    doubtful = [text for text, one in readings.items() if len({one[o] for o in fitting}) > 1]
    if doubtful:
        text = min(doubtful)
        meanings = " or ".join(
            f"{readings[text][order].date()} ({_ORDERS[order]})" for order in fitting
        )
        raise InputError(
            f"The dates are ambiguous: {text!r} may be {meanings}, and no other value settles it "
            f"({count(len(doubtful), 'distinct value')} in doubt). Write them as 2020-01-31, or "
            f"convert them with pandas.to_datetime(..., format={_FORMATS[fitting[0]]!r}) or the "
            "format that is right."
        )
    return fitting[0]


def _read(text: str) -> _Readings:
    text = _plain(text)
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, z = match.groups("")
        text = f"{year}-{month}-{day}" + (hour and f" {hour}:{minute}:{second or '00'}{z}")
    elapsed, zone = dt.timedelta(), None
    try:
        if match := _CLOCK.search(text):
            text, (elapsed, zone) = text[: match.start()], _read_clock(match)
        midnight = dt.time(tzinfo=zone)
        days = _read_day(text)
        return {order: dt.datetime.combine(day, midnight) + elapsed for order, day in days.items()}
    except (ValueError, OverflowError):
        return {}


def _plain(text: str) -> str:
    """Lower case, with no accents or full-width digits, and Japanese clock times as 9:30."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFC", text))
        text = re.sub(
            r"\s*(\d+)時(?:(\d+)分)?(?:(\d+)秒)?$",
            lambda match: " " + ":".join(part.zfill(2) for part in match.groups("0")),
            text,
        )
    return text.lower()


def _read_clock(match: re.Match[str]) -> tuple[dt.timedelta, dt.timezone | None]:
    """The time since midnight, and the zone. Monitoring stations end their day at 24:00."""
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if max(minute, second) > 59 or (hour, minute, second) > (24, 0, 0):
        raise ValueError(match[0])
    if match["half"]:
        if hour > 12:
            raise ValueError(match[0])
        hour = hour % 12 + 12 * (match["half"] == "p")
    zone = dt.UTC if match["zone"] else None
    if match["sign"]:
        offset = dt.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        zone = dt.timezone(-offset if match["sign"] == "-" else offset)
    micro = int((match["fraction"] or "").ljust(6, "0")[:6])
    return dt.timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micro), zone


def _read_day(text: str) -> dict[str, dt.date]:
    if match := _ERA.match(text):
        year = _ERA_YEAR_ZERO[match[1]] + int(match[2].replace("元", "1"))
        text = f"{year}{text[match.end() :]}"
    if match := _QUARTER.fullmatch(text):
        year, quarter = int(match[1] or match[4]), int(match[2] or match[3])
        return dict.fromkeys(_ORDERS, dt.date(year, 3 * quarter - 2, 1))
    if match := _WEEK.fullmatch(text):
        return dict.fromkeys(_ORDERS, dt.date.fromisocalendar(*map(int, match.groups("1"))))
    if re.fullmatch(r"\d{4}\.\d", text):  # A decimal year, or October with its zero lost.
        return {}

    text = re.sub(r"(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)", " ", _FILLER.sub(" ", text))
    fields = [field for field in _SEPARATORS.split(text) if field]
    numbers = [field for field in fields if field.isdecimal()]
    words = [field for field in fields if not field.isdecimal()]
    lengths = [len(number) for number in numbers]
    if len(words) == 1 and (lengths == [4] or len(numbers) == 2):
        day, year_text = ["1", *numbers][-2:] if lengths[0] != 4 else [*numbers, "1"][1::-1]
        return dict.fromkeys(_ORDERS, dt.date(_year(year_text), _month(words[0]), int(day)))
    if words or not 1 <= len(numbers) <= 3:
        return {}
    if lengths[1:] == [4]:
        numbers.reverse()
    if len(numbers[0]) == 4 and all(len(number) <= 2 for number in numbers[1:]):
        return dict.fromkeys(_ORDERS, dt.date(*map(int, [*numbers, "1", "1"][:3])))
    if len(numbers) < 3 or max(lengths[:2]) > 2:
        return {}

    days = {}
    for order in _ORDERS:
        if order != "ymd" or lengths[2] <= 2:
            part = dict(zip(order, numbers, strict=True))
            with contextlib.suppress(ValueError):
                days[order] = dt.date(_year(part["y"]), int(part["m"]), int(part["d"]))
    return days


def _year(text: str) -> int:
    """Two digits mean the latest such year that is at most ten years from now."""
    if len(text) == 4:
        return int(text)
    if len(text) != 2:
        raise ValueError(text)
    latest = dt.date.today().year + 10
    return latest - (latest - int(text)) % 100


def _month(word: str) -> int:
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if any(name.startswith(word) for name in names.split())
    ]
    if len(word) < 3 or len(months) != 1:
        raise ValueError(word)
    return months[0]
