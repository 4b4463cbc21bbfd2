"""Whether coordinates can be longitude and latitude."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyproj

from xcfstm.spatial.crs import unit_size

EARTH_RADIUS = 6.371e6  # Metres.

_ROUNDING = 1e-6  # Degrees. A pole that has been through a projection comes back a hair beyond 90.


def is_off_globe(x: Any, y: Any, crs: pyproj.CRS | None = None, *, margin: float = 0.0) -> Any:
    """Tell for each x and y whether no location has it as its longitude and latitude.

    PROJ would wrap some of these silently. Missing coordinates are not off the globe.

    Parameters
    ----------
    x, y : float, numpy.ndarray or pandas.Series
        In the unit of `crs`, which is geographic, or in degrees without one.
    margin : float
        The degrees by which the limits of ±360° and ±90° may be passed.
    """
    degrees = 1.0 if crs is None else unit_size(crs)
    tolerance = margin + _ROUNDING
    return (np.abs(x) * degrees > 360 + tolerance) | (np.abs(y) * degrees > 90 + tolerance)


def look_swapped(x: Any, y: Any, crs: pyproj.CRS | None = None) -> bool:
    """Tell whether many locations are off the globe, and none would be with x and y swapped.

    If only a few are off it, those are more likely mistyped.
    """
    many_are_off = np.mean(is_off_globe(x, y, crs)) > 0.1
    return bool(many_are_off and not np.any(is_off_globe(y, x, crs)))


def measure_unit(crs: pyproj.CRS) -> float:
    """Return the metres in one unit of a CRS: along a meridian, if that is an angle."""
    size = unit_size(crs)
    return float(np.radians(size)) * EARTH_RADIUS if crs.is_geographic else size
