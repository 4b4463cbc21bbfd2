"""The usual names of coordinate columns, and the lookup of a name that the user gave."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

from xcfstm._errors import InputError
from xcfstm.inputs import point_columns

_LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "longitudine", "längengrad"}
_LONGITUDE |= {"経度", "经度", "經度", "경도", "долгота"}
_LATITUDE = {"lat", "latitude", "latitud", "latitudine", "breitengrad"}
_LATITUDE |= {"緯度", "纬度", "위도", "широта"}
_EASTING = {"x", "xcoord", "coordx", "east", "easting", "eastings", "rechtswert", "ostwert"}
_NORTHING = {"y", "ycoord", "coordy", "north", "northing", "northings", "hochwert", "nordwert"}
_GEOMETRY = {"geometry", "geom", "wkt", "the geom", "wkt geom"}

Pair = tuple[str, str]


def words(name: object) -> list[str]:
    """The lower-case words of a name, without a unit in brackets: "siteLon (°)" -> site, lon."""
    text = re.sub(r"\(.*?\)|\[.*?\]", " ", unicodedata.normalize("NFKC", str(name)))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def is_longitude(name: str) -> bool:
    return not _LONGITUDE.isdisjoint(words(name))


def is_latitude(name: str) -> bool:
    return not _LATITUDE.isdisjoint(words(name))


def degree_pairs(names: Sequence[str]) -> list[Pair]:
    """The columns that could be longitude and latitude."""
    return _pairs(names, _LONGITUDE, _LATITUDE)


def plane_pairs(names: Sequence[str]) -> list[Pair]:
    """The columns that could be x and y."""
    return _pairs(names, _EASTING, _NORTHING)


def geometry_column(names: Sequence[str]) -> str | None:
    """The column that could hold geometry as well-known text."""
    return next((name for name in names if " ".join(words(name)) in _GEOMETRY), None)


def place_columns(names: Sequence[str], x: str | None, y: str | None) -> list[str]:
    """All of `names` that could say where a row is. A header is a row that has some."""
    if x is not None and y is not None:
        given = [name for name in (_match(names, x), _match(names, y)) if name is not None]
        return given if len(given) == 2 else []
    names = [name for name in names if name and not name.isdecimal()]  # Most cells of most rows.
    found = [name for pair in degree_pairs(names) + plane_pairs(names) for name in pair]
    geometry = geometry_column(names)
    return found or ([geometry] if geometry else [])


def given_column(names: Sequence[str], name: str, argument: str) -> str:
    """The column that the user means by `name`, whatever its letter case."""
    match = _match(names, name)
    if match is None:
        raise InputError(f"{argument}={name!r} is not a column. The columns are {listing(names)}.")
    return match


def listing(names: Iterable[object], limit: int = 20) -> str:
    """Names for a message. What stands in a file may be of any length, so each is cut short."""
    short = (name if len(str(name)) < 40 else f"{str(name)[:36]}..." for name in names)
    return point_columns.listing(short, limit)


def _match(names: Sequence[str], name: str) -> str | None:
    def fold(text: object) -> str:
        return unicodedata.normalize("NFKC", str(text)).strip().casefold()

    if name in names:
        return name
    matches = [other for other in names if fold(other) == fold(name)]
    return matches[0] if len(matches) == 1 else None


def _pairs(names: Sequence[str], first: set[str], second: set[str]) -> list[Pair]:
    """Names that differ in the axis alone. Bare ones (lon, lat) win over the rest (port_lon)."""

    def stems(axis: set[str]) -> list[tuple[str, list[str]]]:
        split = ((name, words(name)) for name in names)
        return [
            (name, [word for word in parts if word not in axis])
            for name, parts in split
            if not axis.isdisjoint(parts)
        ]

    found = [
        (x, y, stem)
        for x, stem in stems(first)
        for y, other in stems(second)
        if stem == other and x != y
    ]
    return [(x, y) for x, y, stem in found if not stem] or [(x, y) for x, y, _ in found]
