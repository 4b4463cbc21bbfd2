"""Longitudes, which name the same meridian again after a full turn.

The functions that take a CRS work in its unit, and leave the x of a planar CRS as it is, so callers
need not ask which kind they have. Without a CRS, longitudes are in degrees.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyproj

from xcfstm.spatial.crs import unit_size

# A gap between columns is the outside of the grid if it is this much wider than the gap that the
# stored longitudes leave. The margin keeps rounding from cutting a global grid open elsewhere.
_OUTSIDE_GAP_RATIO = 1.5


def full_turn(crs: pyproj.CRS | None = None) -> float:
    """Return 360° in the unit of a geographic CRS."""
    return 360.0 if crs is None else 360 / unit_size(crs)


def wrap_longitudes(lon: Any, middle: float = 0.0, crs: pyproj.CRS | None = None) -> Any:
    """Return the same meridians, from half a turn west of `middle` to just short of half east.

    Those that are already there stay exact, and those that are not finite become NaN.
    """
    if _is_planar(crs):
        return lon
    turn = full_turn(crs)
    with np.errstate(invalid="ignore"):
        return lon - turn * np.floor((lon - middle) / turn + 0.5)


def unwrap_longitudes(lon: np.ndarray, crs: pyproj.CRS | None = None) -> np.ndarray:
    """Remove the jump at 180° or 0° from longitudes in any order, such as a grid's columns."""
    if _is_planar(crs) or lon.size < 3:
        return lon
    turn = full_turn(crs)
    ordered = np.sort(lon)
    gaps = np.diff(ordered)
    outside = turn - (ordered[-1] - ordered[0])
    if outside <= 0 or gaps.max() < _OUTSIDE_GAP_RATIO * outside:
        return lon
    return np.where(lon <= ordered[gaps.argmax()], lon + turn, lon)


def unwrap_line(lon: np.ndarray, crs: pyproj.CRS | None = None) -> np.ndarray:
    """Remove the jumps from the longitudes along a line, keeping its first vertex where it is."""
    return lon if _is_planar(crs) else np.unwrap(lon, period=full_turn(crs))


def enclose_longitudes(lon: np.ndarray) -> tuple[float, float]:
    """Return the west and east ends of the shortest arc that holds some finite longitudes.

    All are in degrees. West lies between -180 and 180, and east may pass 180.
    """
    ordered = np.sort(wrap_longitudes(lon))
    gaps = np.diff(ordered, append=ordered[0] + full_turn())
    widest = int(gaps.argmax())
    west = ordered[(widest + 1) % ordered.size]
    return float(west), float(west + full_turn() - gaps[widest])


def _is_planar(crs: pyproj.CRS | None) -> bool:
    return crs is not None and not crs.is_geographic
