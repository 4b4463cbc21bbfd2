"""The usual names of coordinate and time columns, and the lookup of a name that the user gave."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Sequence

from xcfstm._errors import InputError
from xcfstm._messages import spell, spell_argument
from xcfstm._text import format_list

MOST_NAMES = 20  # In a message that lists columns.

_LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "longitudine", "längengrad"}
_LONGITUDE |= {"経度", "经度", "經度", "경도", "долгота"}
_LATITUDE = {"lat", "latitude", "latitud", "latitudine", "breitengrad"}
_LATITUDE |= {"緯度", "纬度", "위도", "широта"}
_EASTING = {"x", "xcoord", "coordx", "east", "easting", "eastings", "rechtswert", "ostwert"}
_NORTHING = {"y", "ycoord", "coordy", "north", "northing", "northings", "hochwert", "nordwert"}
_GEOMETRY = {"geometry", "geom", "wkt", "the geom", "wkt geom"}
_LOCATION_WORDS = _LONGITUDE | _LATITUDE | _EASTING | _NORTHING | _GEOMETRY
_LETTER = re.compile(r"[^\W\d_]")

# What may hint at coordinates, but is too doubtful to be taken without asking.
_LONGITUDE_HINTS = _LONGITUDE | {"länge", "laenge"}
_LATITUDE_HINTS = _LATITUDE | {"breite"}
_EASTING_HINTS = _EASTING | {"e", "utme", "utmx", "xkoord", "xcoordinate"}
_NORTHING_HINTS = _NORTHING | {"n", "utmn", "utmy", "ykoord", "ycoordinate"}
_LOOKALIKES = {"altitude", "altitud", "altitudine", "attitude", "amplitude", "magnitude"}
_LEAST_SIMILARITY = 0.75  # As difflib measures it: about one slip in four letters.
_LONGEST_NAME = 40

TIME_WORDS = {"time", "datetime", "timestamp", "zeit", "uhrzeit", "heure", "hora", "日時", "時刻"}
DATE_WORDS = {"date", "datum", "fecha", "日付", "年月日", "年月", "日期"}
YEAR_WORDS = {"year", "yr", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "年", "年度"}
QUARTER_WORDS = {"quarter", "quartal", "trimestre", "四半期"}
MONTH_WORDS = {"month", "monat", "mois", "mes", "mese", "maand", "月"}
DAY_WORDS = {"day", "tag", "jour", "día", "dia", "giorno", "dag", "日"}
HOUR_WORDS = {"hour", "hr", "hh", "stunde", "heure", "hora", "ora", "uur", "時", "时", "小时"}
MINUTE_WORDS = {"minute", "minuto", "minuut", "分"}

Pair = tuple[str, str]  # The names of an x and a y.


def split_words(name: object) -> list[str]:
    """Split a name into lower-case words, without a unit: "siteLon (°)" gives site and lon."""
    text = unicodedata.normalize("NFKC", str(name))
    without_unit = re.sub(r"\(.*?\)|\[.*?\]", " ", text)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit)
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_named(name: object, usual: set[str]) -> bool:
    """Tell whether the whole name, without its spaces and any unit, is one of the usual ones."""
    return "".join(split_words(name)) in usual


def is_longitude(name: str) -> bool:
    return not _LONGITUDE.isdisjoint(split_words(name))


def is_latitude(name: str) -> bool:
    return not _LATITUDE.isdisjoint(split_words(name))


def find_geographic_pairs(names: Sequence[str]) -> list[Pair]:
    """Find the columns that could be longitude and latitude."""
    return _find_pairs(names, _LONGITUDE, _LATITUDE)


def find_projected_pairs(names: Sequence[str]) -> list[Pair]:
    """Find the columns that could be x and y."""
    return _find_pairs(names, _EASTING, _NORTHING)


def find_geometry_column(names: Sequence[str]) -> str | None:
    """Find the column that could hold geometry as well-known text."""
    return next((name for name in names if " ".join(split_words(name)) in _GEOMETRY), None)


def find_location_columns(names: Sequence[str], x: str | None, y: str | None) -> list[str]:
    """Find all of `names` that could say where a row is. A header is a row that has some."""
    if x is not None and y is not None:
        given = [name for name in (_match(names, x), _match(names, y)) if name is not None]
        return given if len(given) == 2 else []
    # Every cell of a file's first rows comes here, and few have a word for a coordinate.
    names = [name for name in names if _LETTER.search(name)]
    names = [name for name in names if not _LOCATION_WORDS.isdisjoint(split_words(name))]
    pairs = find_geographic_pairs(names) + find_projected_pairs(names)
    if pairs:
        return [name for pair in pairs for name in pair]
    geometry = find_geometry_column(names)
    return [] if geometry is None else [geometry]


def look_up_column(names: Sequence[str], name: str, argument: str) -> str:
    """Look up the column that the user gave as `argument`, whatever its letter case."""
    match = _match(names, name)
    if match is None:
        closest = _find_closest(names, name)
        suggestion = (
            "" if closest is None else "Perhaps " + spell_argument(argument, closest) + "? "
        )
        raise InputError(
            spell_argument(argument, name) + " is not a column.",
            suggestion + f"The columns are {format_list(names, MOST_NAMES)}.",
        )
    return match


def suggest_coordinates(names: Sequence[str], x: str | None, y: str | None) -> Pair | None:
    """Suggest the columns that are spelt most like `x` and `y`, or else like any coordinates."""
    names = [name for name in names if len(name) <= _LONGEST_NAME and _LETTER.search(name)]
    candidates = [
        (_find_likest(names, _LONGITUDE_HINTS), _find_likest(names, _LATITUDE_HINTS)),
        (_find_likest(names, _EASTING_HINTS), _find_likest(names, _NORTHING_HINTS)),
    ]
    if x is not None and y is not None:
        candidates.insert(0, (_find_closest(names, x), _find_closest(names, y)))
    return next(((x, y) for x, y in candidates if x and y and x != y), None)


def advise_coordinates(suggestion: Pair | None) -> str:
    """Word the hint for coordinates that were not found."""
    if suggestion is None:
        return spell("Name the coordinates with {x} and {y}.")
    return spell(
        "Perhaps {x}, {y}? Name the coordinates in that way.", x=suggestion[0], y=suggestion[1]
    )


def resemble_degrees(x: str, y: str) -> bool:
    """Tell whether two names are those of longitude and latitude, perhaps misspelt."""
    return bool(_find_likest([x], _LONGITUDE_HINTS) and _find_likest([y], _LATITUDE_HINTS))


def _find_closest(names: Sequence[str], name: str) -> str | None:
    by_spelling = {_fold(other): other for other in names}
    matches = difflib.get_close_matches(_fold(name), by_spelling, n=1, cutoff=_LEAST_SIMILARITY)
    return by_spelling[matches[0]] if matches else None


def _find_likest(names: Sequence[str], usual: set[str]) -> str | None:
    scores = {name: _measure_similarity(name, usual) for name in names}
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best is not None and scores[best] >= _LEAST_SIMILARITY else None


def _measure_similarity(name: str, usual: set[str]) -> float:
    """Measure from 0 to 1 how like a usual word any word of the name is, or all of them joined."""
    words = split_words(name)
    best = 0.0
    for word in {*words, "".join(words)} - _LOOKALIKES:
        for target in usual:
            if word == target:
                return 1.0
            if len(target) >= 3 and (word.startswith(target) or word.endswith(target)):
                best = max(best, _LEAST_SIMILARITY)  # As in "gpslat" and "latdd".
            if len(target) >= 4:
                best = max(best, difflib.SequenceMatcher(None, word, target).ratio())
    return best


def _match(names: Sequence[str], name: str) -> str | None:
    if name in names:
        return name
    matches = [other for other in names if _fold(other) == _fold(name)]
    return matches[0] if len(matches) == 1 else None


def _fold(name: object) -> str:
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def _find_pairs(names: Sequence[str], x_words: set[str], y_words: set[str]) -> list[Pair]:
    """Find names that differ in the axis alone. Bare ones (lon) win over the rest (port_lon)."""
    y_stems = _list_stems(names, y_words)
    bare: list[Pair] = []
    qualified: list[Pair] = []
    for x, x_stem in _list_stems(names, x_words):
        for y, y_stem in y_stems:
            if x_stem == y_stem and x != y:
                (qualified if x_stem else bare).append((x, y))
    return bare or qualified


def _list_stems(names: Sequence[str], axis_words: set[str]) -> list[tuple[str, list[str]]]:
    """List each name that has a word for the axis, with its other words."""
    stems = []
    for name in names:
        words = split_words(name)
        if not axis_words.isdisjoint(words):
            stems.append((name, [word for word in words if word not in axis_words]))
    return stems
