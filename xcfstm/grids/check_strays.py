"""Warn of a few misplaced points, such as at 0, 0, that stretch a grid over empty ground."""

from __future__ import annotations

import numpy as np

from xcfstm._errors import warn
from xcfstm._text import count, format_length, format_list
from xcfstm.observations.sites import Sites
from xcfstm.spatial.coordinates import describe_location, distinct_rows

_FEWEST_LOCATIONS = 4  # Among fewer, none can be told to be the odd one.
_LEAST_STRETCH = 1.5  # Of the width of all the points to that of the rest.
_BOX_MARGIN = 0.01  # Of the width of the rest, so that rounding the hint's numbers loses none.
_MOST_NAMED = 3


def warn_of_strays(given: np.ndarray, projected: np.ndarray, metres: float) -> None:
    """Warn if a few points lie far from all the rest.

    `given` and `projected` are the same (n, 2) points, as the user has them and on the grid, whose
    unit is so many `metres`.
    """
    location, columns = distinct_rows(*np.ascontiguousarray(projected.T))
    xy = np.column_stack(columns)
    if len(xy) < _FEWEST_LOCATIONS:
        return
    # Missing coordinates are often written as zeros, which need not lie as far out as other strays.
    is_stray = np.zeros(len(xy), bool)
    is_stray[location[(given == 0).all(axis=1)]] = True
    if _measure_width(xy) < _LEAST_STRETCH * _measure_width(xy[~is_stray]):
        is_stray[:] = False
    rest = np.flatnonzero(~is_stray)
    is_stray[rest[Sites(xy[rest], spread=np.zeros(rest.size)).find_remote()]] = True
    width, needed = _measure_width(xy), _measure_width(xy[~is_stray])
    if width < _LEAST_STRETCH * needed:
        return

    strays, kept = given[is_stray[location]], given[~is_stray[location]]
    named = format_list(
        np.unique(strays, axis=0), _MOST_NAMED, lambda point: f"({describe_location(*point)})"
    )
    margin = _BOX_MARGIN * _measure_width(kept)
    west, south = kept.min(axis=0) - margin
    east, north = kept.max(axis=0) + margin
    warn(
        f"The grid is {format_length(width * metres)} across because of {len(strays):,} of "
        f"{count(len(given), 'point')}, at {named}, while the rest lie within "
        f"{format_length(needed * metres)}. If those coordinates are wrong, correct them, or keep "
        f"only the rest: points = points.cx[{west:.9g}:{east:.9g}, {south:.9g}:{north:.9g}]."
    )


def _measure_width(xy: np.ndarray) -> float:
    return float(np.ptp(xy, axis=0).max())
