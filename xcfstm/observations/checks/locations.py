"""Whether coordinates are believable in their CRS, and which plane suits them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pyproj

from xcfstm._errors import InputError, count
from xcfstm.inputs.crs import (
    TOLERATED_DISTORTION,
    Projection,
    crs_name,
    distortion,
    local_crs,
    metric_crs,
    same_crs,
    to_degrees,
    unit_size,
)
from xcfstm.inputs.places import describe_extent, describe_length
from xcfstm.inputs.sites import Sites

Note = Callable[[str, str], None]  # Takes a warning's gist and its advice.

_LARGE_DISTORTION = 0.05
_AREA_MARGIN = 10.0  # Degrees. A CRS is often used well beyond its official area.
_SWAP_CURE = "Build the points with longitude or easting first: points_from_xy(lon, lat)."
_RELABEL_CURE = "Set the right one with points.set_crs(..., allow_override=True)."


def project_places(
    x: np.ndarray, y: np.ndarray, source: pyproj.CRS, chosen: pyproj.CRS | None, note: Note
) -> tuple[Projection, np.ndarray]:
    """Check the observed places, choose the plane, and return them on it in metres."""
    if source.is_geographic and off_the_globe(x, y, source).any():
        raise InputError(off_the_globe_message(x, y, source))
    if source.is_projected:
        _check_not_degrees(x, y, source, note)
    suits = not source.is_geographic and distortion(x, y, source) < TOLERATED_DISTORTION
    if source.is_projected and not suits:
        _check_area_of_use(x, y, source, note)
    plane = chosen or (source if suits else local_crs(*to_degrees(x, y, source), datum_of=source))
    projection = Projection(plane)
    xy = projection.to_metres(x, y, source)
    if (lost := np.isnan(xy[:, 0])).any():
        raise InputError(
            f"{lost.sum():,} of {count(len(x), 'place')} cannot be projected from "
            f"{crs_name(source)} to {crs_name(plane)}: {describe_extent(x[lost], y[lost])}. Check "
            f"their coordinates and CRS{', or leave crs= out' if chosen else ''}."
        )
    if not (suits and same_crs(plane, source)):
        _check_distortion(xy, plane, chosen is not None, note)
    return projection, xy


def off_the_globe(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Which coordinates of a geographic CRS no place has. PROJ would wrap some silently."""
    degrees = unit_size(crs)
    return (np.abs(x) * degrees > 360 + 1e-9) | (np.abs(y) * degrees > 90 + 1e-9)


def off_the_globe_message(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS) -> str:
    impossible = off_the_globe(x, y, crs)
    if impossible.mean() > 0.1 and not off_the_globe(y, x, crs).any():
        cure = f"The axes look swapped. {_SWAP_CURE}"
    elif impossible.mean() > 0.5:
        cure = f"They look like metres or feet, so the CRS is probably wrong. {_RELABEL_CURE}"
    else:
        cure = "Correct or drop those rows."
    return (
        f"{crs_name(crs)} takes longitudes (x) from -360° to 360° and latitudes (y) from -90° to "
        f"90°, which rules out {impossible.sum():,} of {count(len(x), 'place')}: "
        f"{describe_extent(x[impossible], y[impossible])}. {cure}"
    )


def _check_not_degrees(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, note: Note) -> None:
    """Real places are hardly ever within 360 units of a standard projection's origin."""
    across, up = np.abs(x).max(), np.abs(y).max()
    if min(across, up) > 90 or max(across, up) > 360:
        return
    if 0 <= x.min() <= np.ptp(x) / 2 and 0 <= y.min() <= np.ptp(y) / 2:
        return  # A plot or a simulation, measured from its own corner.
    problem = (
        f"The coordinates ({describe_extent(x, y)}) look like degrees, but the unit of their "
        f"CRS, {crs_name(crs)}, is the {crs.axis_info[0].unit_name}."
    )
    cure = (
        "If they are longitude and latitude, use points.set_crs('EPSG:4326', "
        "allow_override=True); to_crs converts, while set_crs only labels."
    )
    surrounds_origin = x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max()
    if crs.area_of_use is None or surrounds_origin:
        note(problem, cure)
    else:
        raise InputError(f"{problem} It covers {_describe_area(crs)}. {cure}")


def _check_area_of_use(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, note: Note) -> None:
    middle_x, middle_y = np.median(x), np.median(y)
    if _in_area(middle_x, middle_y, crs):
        return
    problem = (
        f"The points ({describe_extent(x, y)}) lie far outside the area of their CRS, "
        f"{crs_name(crs)}, which covers {_describe_area(crs)}."
    )
    if _in_area(middle_y, middle_x, crs):
        raise InputError(f"{problem} With x and y swapped they lie inside it. {_SWAP_CURE}")
    if not np.isfinite(to_degrees(middle_x, middle_y, crs)).all():
        raise InputError(f"{problem} The CRS is probably wrong. {_RELABEL_CURE}")
    note(problem, f"The CRS may be wrong. {_RELABEL_CURE}")


def _in_area(x: float, y: float, crs: pyproj.CRS) -> bool:
    lon, lat = to_degrees(x, y, crs)
    area = crs.area_of_use
    if area is None or not np.isfinite(lon + lat):
        return bool(np.isfinite(lon + lat))
    span = area.east - area.west + (360 if area.east < area.west else 0)
    return bool(
        area.south - _AREA_MARGIN <= lat <= area.north + _AREA_MARGIN
        and (lon - area.west + _AREA_MARGIN) % 360 <= span + 2 * _AREA_MARGIN
    )


def _describe_area(crs: pyproj.CRS) -> str:
    if (area := crs.area_of_use) is None:
        return "an unstated area"
    return (
        f"longitudes {area.west:g}° to {area.east:g}°, latitudes {area.south:g}° to {area.north:g}°"
    )


def _check_distortion(xy: np.ndarray, plane: pyproj.CRS, is_chosen: bool, note: Note) -> None:
    x, y = xy.T / unit_size(plane)
    error = distortion(x, y, plane)
    if error < TOLERATED_DISTORTION:
        return
    amount = f"up to {error:.0%}" if error < 10 else "more than ten times"
    if is_chosen:
        local = metric_crs(x, y, plane)
        local_x, local_y = Projection(local).to_metres(x, y, plane).T
        if error > 2 * distortion(local_x, local_y, local):
            note(
                f"crs={crs_name(plane)} distorts distances between these points by {amount}.",
                "Bandwidths are off by as much. Leave crs= out to get a plane that suits them.",
            )
            return
    if error > _LARGE_DISTORTION:
        note(
            f"The extent is too large for one projection: distances are distorted by {amount}.",
            "The map is smoothed unevenly toward its edges. Check for stray points, or fit "
            "regions separately.",
        )


def misplaced_message(
    x: np.ndarray,
    y: np.ndarray,
    source: pyproj.CRS,
    xy: np.ndarray,
    projection: Projection,
    sites: Sites,
) -> str | None:
    """A warning if points to predict are so placed that their CRS or axes are in doubt.

    `x` and `y` are in `source`, and `xy` is the same places in metres.
    """
    gap = _gaps(xy, sites).min(initial=np.inf)
    if len(xy) == 0 or gap <= sites.diagonal:
        return None
    some = slice(None, None, 1 + len(x) // 200)
    for doubt, reading in _other_readings(x[some], y[some], source, projection):
        if np.median(_gaps(reading, sites)) <= sites.diagonal / 10:
            advice = f"They would lie among the sites {doubt}"
            break
    else:
        if gap <= max(10 * sites.diagonal, 1e5):
            return None
        advice = "If that is not meant, check their CRS and the order of their axes."
    distance = f"at least {describe_length(gap)}" if np.isfinite(gap) else "far"
    return (
        f"All points to predict lie {distance} from the fitted sites. "
        f"{both_extents(x, y, source, projection, sites)} {advice}"
    )


def both_extents(
    x: np.ndarray, y: np.ndarray, source: pyproj.CRS, projection: Projection, sites: Sites
) -> str:
    fitted = projection.from_metres(sites.xy[:: 1 + len(sites) // 10_000], source)
    return (
        f"In {crs_name(source)} the points span {describe_extent(x, y)}, and the sites "
        f"{describe_extent(*fitted)}."
    )


def _gaps(xy: np.ndarray, sites: Sites) -> np.ndarray:
    """Each place's distance from the box around the sites; infinite if it has no place."""
    west, south, east, north = sites.bounds
    x, y = xy.T
    gaps = np.hypot(x - np.clip(x, west, east), y - np.clip(y, south, north))
    return np.where(np.isnan(gaps), np.inf, gaps)


def _other_readings(
    x: np.ndarray, y: np.ndarray, source: pyproj.CRS, projection: Projection
) -> Iterator[tuple[str, np.ndarray]]:
    yield f"with x and y swapped. {_SWAP_CURE}", projection.to_metres(y, x, source)
    plane, degrees = projection.crs, projection.crs.geodetic_crs
    yield f"if their CRS were {crs_name(plane)}. {_RELABEL_CURE}", projection.to_metres(x, y, plane)
    if degrees is not None and not off_the_globe(x, y, degrees).any():
        doubt = f"if their CRS were longitude and latitude. {_RELABEL_CURE}"
        yield doubt, projection.to_metres(x, y, degrees)
