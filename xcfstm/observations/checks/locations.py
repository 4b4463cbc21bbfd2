"""Whether coordinates are believable in their CRS, and which projection suits them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pyproj

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count, format_length
from xcfstm.observations.sites import Sites
from xcfstm.spatial.coordinates import describe_extent
from xcfstm.spatial.crs import (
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
from xcfstm.spatial.globe import is_off_globe, look_swapped

Warn = Callable[[str, str], None]  # Raises a warning, from its problem and its hint.

_LARGE_DISTORTION = 0.05
_AREA_MARGIN = 10.0  # Degrees. A CRS is often used well beyond its official area.
_SAMPLE_POINTS = 200
# Points to predict that lie beyond both are in doubt, even if no other CRS explains them.
_FAR_IN_DIAGONALS = 10
_FAR_IN_METRES = 1e5
_SWAP_HINT = "Build the points with longitude or easting first: points_from_xy(lon, lat)."
_RELABEL_HINT = "Set the right one with points = points.set_crs(..., allow_override=True)."


def project_locations(
    x: np.ndarray, y: np.ndarray, source: pyproj.CRS, chosen: pyproj.CRS | None, warn: Warn
) -> tuple[Projection, np.ndarray]:
    """Check the observed locations, and choose the plane on which distances are measured.

    `x` and `y` are in `source`, and `chosen` is the user's `crs=`. Returns the projection, and the
    locations in metres with the shape (locations, 2).
    """
    if source.is_geographic and is_off_globe(x, y, source).any():
        raise explain_off_globe(x, y, source)
    if source.is_projected:
        _check_not_degrees(x, y, source, warn)
    source_suits = not source.is_geographic and distortion(x, y, source) < TOLERATED_DISTORTION
    if source.is_projected and not source_suits:
        _check_area_of_use(x, y, source, warn)
    plane = chosen or (
        source if source_suits else local_crs(*to_degrees(x, y, source), datum_of=source)
    )
    projection = Projection(plane)
    xy = projection.to_metres(x, y, source)
    lost = np.isnan(xy[:, 0])
    if lost.any():
        raise InputError(
            f"{lost.sum():,} of {count(len(x), 'place')} cannot be projected from "
            f"{crs_name(source)} to {crs_name(plane)}: {describe_extent(x[lost], y[lost])}.",
            "Check their coordinates and CRS" + (spell(", or leave {crs} out.") if chosen else "."),
        )
    if not (source_suits and same_crs(plane, source)):
        _check_distortion(xy, plane, chosen is not None, warn)
    return projection, xy


def explain_off_globe(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS) -> InputError:
    """Make the error for coordinates that cannot be longitude and latitude."""
    impossible = is_off_globe(x, y, crs)
    if look_swapped(x, y, crs):
        hint = f"The axes look swapped. {_SWAP_HINT}"
    elif impossible.mean() > 0.5:
        hint = f"They look like metres or feet, so the CRS is probably wrong. {_RELABEL_HINT}"
    else:
        hint = "Correct or drop those rows."
    return InputError(
        f"{crs_name(crs)} takes longitudes (x) from -360° to 360° and latitudes (y) from -90° to "
        f"90°, which rules out {impossible.sum():,} of {count(len(x), 'place')}: "
        f"{describe_extent(x[impossible], y[impossible])}.",
        hint,
    )


def _check_not_degrees(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, warn: Warn) -> None:
    """Catch degrees under a projected CRS.

    Real locations are hardly ever within 360 units of a standard projection's origin.
    """
    across, up = np.abs(x).max(), np.abs(y).max()
    if min(across, up) > 90 or max(across, up) > 360:
        return
    if 0 <= x.min() <= np.ptp(x) / 2 and 0 <= y.min() <= np.ptp(y) / 2:
        return  # A plot or a simulation, measured from its own corner.
    problem = (
        f"The coordinates ({describe_extent(x, y)}) look like degrees, but the unit of their "
        f"CRS, {crs_name(crs)}, is the {crs.axis_info[0].unit_name}."
    )
    hint = (
        "If they are longitude and latitude, use points = points.set_crs('EPSG:4326', "
        "allow_override=True); to_crs converts, while set_crs only labels."
    )
    surrounds_origin = x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max()
    if crs.area_of_use is None or surrounds_origin:
        warn(problem, hint)
    else:
        raise InputError(f"{problem} It covers {_describe_area(crs)}.", hint)


def _check_area_of_use(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, warn: Warn) -> None:
    middle_x, middle_y = np.median(x), np.median(y)
    if _is_in_area(middle_x, middle_y, crs):
        return
    problem = (
        f"The points ({describe_extent(x, y)}) lie far outside the area of their CRS, "
        f"{crs_name(crs)}, which covers {_describe_area(crs)}."
    )
    if _is_in_area(middle_y, middle_x, crs):
        raise InputError(f"{problem} With x and y swapped they lie inside it.", _SWAP_HINT)
    if not np.isfinite(to_degrees(middle_x, middle_y, crs)).all():
        raise InputError(f"{problem} The CRS is probably wrong.", _RELABEL_HINT)
    warn(problem, f"The CRS may be wrong. {_RELABEL_HINT}")


def _is_in_area(x: float, y: float, crs: pyproj.CRS) -> bool:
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
    area = crs.area_of_use
    if area is None:
        return "an unstated area"
    return f"longitudes {area.west:g} to {area.east:g}, latitudes {area.south:g} to {area.north:g}"


def _check_distortion(xy: np.ndarray, plane: pyproj.CRS, is_chosen: bool, warn: Warn) -> None:
    x, y = xy.T / unit_size(plane)
    error = distortion(x, y, plane)
    if error < TOLERATED_DISTORTION:
        return
    amount = f"up to {error:.0%}" if error < 10 else "more than ten times"
    if is_chosen:
        local = metric_crs(x, y, plane)
        local_x, local_y = Projection(local).to_metres(x, y, plane).T
        if error > 2 * distortion(local_x, local_y, local):
            warn(
                spell("{crs} distorts distances between these points by ", crs=crs_name(plane))
                + f"{amount}.",
                spell(
                    "Bandwidths are off by as much. Leave {crs} out to get a plane that suits them."
                ),
            )
            return
    if error > _LARGE_DISTORTION:
        warn(
            f"The extent is too large for one projection: distances are distorted by {amount}.",
            "The map is smoothed unevenly toward its edges. Check for stray points, or fit "
            "regions separately.",
        )


def describe_misplaced(
    x: np.ndarray,
    y: np.ndarray,
    source: pyproj.CRS,
    xy: np.ndarray,
    projection: Projection,
    sites: Sites,
) -> str | None:
    """Word a warning if points to predict lie so far off that their CRS or axes are in doubt.

    `x` and `y` are in `source`, and `xy` is the same locations in metres.
    """
    gap = _measure_distance_outside(xy, sites).min(initial=np.inf)
    if len(xy) == 0 or gap <= sites.diagonal:
        return None
    some = slice(None, None, 1 + len(x) // _SAMPLE_POINTS)
    for condition, reinterpreted in _reinterpret(x[some], y[some], source, projection):
        if np.median(_measure_distance_outside(reinterpreted, sites)) <= sites.diagonal / 10:
            hint = f"They would lie among the sites {condition}"
            break
    else:
        if gap <= max(_FAR_IN_DIAGONALS * sites.diagonal, _FAR_IN_METRES):
            return None
        hint = "If that is not meant, check their CRS and the order of their axes."
    distance = f"at least {format_length(gap)}" if np.isfinite(gap) else "far"
    return (
        f"All points to predict lie {distance} from the fitted sites. "
        f"{describe_both_extents(x, y, source, projection, sites)} {hint}"
    )


def describe_both_extents(
    x: np.ndarray, y: np.ndarray, source: pyproj.CRS, projection: Projection, sites: Sites
) -> str:
    """Say where the points and the fitted sites lie, both in the points' CRS."""
    fitted = projection.from_metres(sites.xy[:: 1 + len(sites) // 10_000], source)
    return (
        f"In {crs_name(source)} the points span {describe_extent(x, y)}, and the sites "
        f"{describe_extent(*fitted)}."
    )


def _measure_distance_outside(xy: np.ndarray, sites: Sites) -> np.ndarray:
    """Give each location's distance from the box around the sites; infinite if it is NaN."""
    west, south, east, north = sites.bounds
    x, y = xy.T
    distance = np.hypot(x - np.clip(x, west, east), y - np.clip(y, south, north))
    return np.where(np.isnan(distance), np.inf, distance)


def _reinterpret(
    x: np.ndarray, y: np.ndarray, source: pyproj.CRS, projection: Projection
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each likely mistake, with the points in metres once it is undone."""
    yield f"with x and y swapped. {_SWAP_HINT}", projection.to_metres(y, x, source)
    plane = projection.crs
    degrees = plane.geodetic_crs
    yield f"if their CRS were {crs_name(plane)}. {_RELABEL_HINT}", projection.to_metres(x, y, plane)
    if degrees is not None and not is_off_globe(x, y, degrees).any():
        condition = f"if their CRS were longitude and latitude. {_RELABEL_HINT}"
        yield condition, projection.to_metres(x, y, degrees)
