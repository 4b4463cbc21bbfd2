"""Time zones: their names, and one zone for times that each state their own."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._text import count, format_list

# Many zones share their rules. Offsets cannot tell them apart, so a well-known city names them.
_BEST_KNOWN_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("America/Anchorage", "America/Halifax", "America/Santiago", "America/Sao_Paulo"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


def to_timestamps(times: pd.DatetimeIndex, zone: str | None = None) -> np.ndarray:
    """Count microseconds since 1970 on the wall clock of a zone, by default the times' own."""
    if times.tz is not None:
        times = times if zone is None else times.tz_convert(zone)
        times = times.tz_localize(None)
    return times.to_numpy().astype("datetime64[us]", copy=False).view(np.int64)


def get_zone_name(times: pd.DatetimeIndex) -> str | None:
    """Get a name from which pandas restores the times' zone, or None if they have no zone."""
    zone = times.tz
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's.
    if name:
        return str(name)
    file = getattr(zone, "_filename", None)  # dateutil keeps no other record of the name.
    if file:
        return str(file).rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    if offset is None:
        raise InputError(
            f"The time zone {zone!r} has no name.",
            "Convert the times to a named zone, such as with .tz_convert('Europe/Berlin').",
        )
    return str(dt.timezone(offset))


def is_fixed_offset(zone: str | None) -> bool:
    """Tell whether a zone's name is a mere offset, such as "UTC+02:00"."""
    return zone is not None and zone.startswith(("UTC+", "UTC-"))


def unify_zones(times: Sequence[dt.datetime]) -> pd.DatetimeIndex:
    """Make one index of datetimes that may each have a zone of their own.

    Offsets that change with summer time, as in ISO text, become a named zone with those rules, so
    that each time keeps its local day.
    """
    naive = [time for time in times if time.tzinfo is None]
    if 0 < len(naive) < len(times):
        aware = next(time for time in times if time.tzinfo is not None)
        raise InputError(
            f"Some times have a time zone ({aware}) and some have none ({naive[0]}; "
            f"{count(len(naive), 'distinct value')}).",
            "Give all of them a zone, or none.",
        )
    if len({str(time.tzinfo) for time in times}) <= 1:
        return pd.DatetimeIndex(times).as_unit("us")
    if len({time.time() for time in times}) == 1:
        # Local midnights across a change to summer time: in UTC they would fall on other days.
        return pd.DatetimeIndex([time.replace(tzinfo=None) for time in times]).as_unit("us")
    utc = pd.DatetimeIndex(pd.to_datetime(list(times), utc=True)).as_unit("us")
    zone = _find_zone(times, utc)
    if zone is not None:
        return utc.tz_convert(zone)
    offsets = sorted({time.strftime("%z") for time in times})
    warn(
        f"The times have offsets ({format_list(offsets, format_item=str)}) that no one time zone "
        "explains, so they were converted to UTC, and days, months and years start at midnight "
        "UTC. For those of one zone, use pd.to_datetime(..., utc=True) and then, for example, "
        ".dt.tz_convert('America/Chicago')."
    )
    return utc


def _find_zone(times: Sequence[dt.datetime], utc: pd.DatetimeIndex) -> str | None:
    """Find a named zone in which every time shows the same wall clock as it does now."""
    offsets = pd.to_timedelta([time.utcoffset() for time in times]).as_unit("us")
    wall_clock = utc.tz_localize(None) + offsets
    examples = list({time.utcoffset(): time for time in times}.values())
    for name in _list_zones(times):
        try:
            zone = zoneinfo.ZoneInfo(name)
            fits_examples = all(
                time.astimezone(zone).utcoffset() == time.utcoffset() for time in examples
            )
        except (zoneinfo.ZoneInfoNotFoundError, OverflowError, ValueError):
            continue
        if fits_examples and utc.tz_convert(name).tz_localize(None).equals(wall_clock):
            return name
    return None


def _list_zones(times: Sequence[dt.datetime]) -> Iterator[str]:
    """List the zones to try: the times' own, the best known, and only then all the others."""
    yield from sorted({getattr(time.tzinfo, "key", None) or "UTC" for time in times})
    yield from _BEST_KNOWN_ZONES
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)
