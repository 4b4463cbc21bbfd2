"""The dimension `scale` of the components: single scales, or groups of them by bandwidth."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xcfstm._errors import warn
from xcfstm._text import format_length


def assign_groups(bandwidths: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each scale's group, from 0 for the coarsest, given edges that are largest first."""
    _warn_if_kilometres(bandwidths, edges)
    return (bandwidths[:, None] < edges).sum(axis=1)


def scale_coords(bandwidths: np.ndarray) -> dict[str, xr.Variable]:
    """Return the coordinates of single scales."""
    return {
        "scale": _number_scales(len(bandwidths), "scale, coarse first"),
        "bandwidth": _in_metres(bandwidths, "bandwidth, infinite for the common time effect"),
    }


def group_coords(edges: np.ndarray) -> dict[str, xr.Variable]:
    """Return the coordinates of the groups of scales that some edges make."""
    lowest, highest = np.append(edges, 0), np.append(np.inf, edges)
    return {
        "scale": _number_scales(edges.size + 1, "group of scales, coarse first"),
        "bandwidth_min": _in_metres(lowest, "bandwidth from which the group runs"),
        "bandwidth_max": _in_metres(highest, "bandwidth up to which the group runs"),
    }


def _warn_if_kilometres(bandwidths: np.ndarray, edges: np.ndarray) -> None:
    """Warn of edges that lie below every scale, and would lie near them as kilometres."""
    finite = bandwidths[np.isfinite(bandwidths) & (bandwidths > 0)]
    if finite.size and edges.max() < finite.min() and 1000 * edges.min() < 10 * finite.max():
        given = ", ".join(f"{edge:g}" for edge in edges)
        meant = ", ".join(f"{1000 * edge:_.0f}" for edge in edges)
        warn(
            f"The thresholds [{given}] are in metres, and the finest scale is "
            f"{format_length(finite.min())}, so all groups but the first are zero. For kilometres, "
            f"give [{meant}]."
        )


def _number_scales(size: int, long_name: str) -> xr.Variable:
    return xr.Variable("scale", np.arange(size, dtype=np.int32), {"long_name": long_name})


def _in_metres(lengths: np.ndarray, long_name: str) -> xr.Variable:
    return xr.Variable("scale", np.array(lengths, float), {"long_name": long_name, "units": "m"})
