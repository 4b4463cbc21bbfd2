"""The components of maps, summed into groups of scales."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xcfstm._errors import InputError
from xcfstm.analysis.inputs import make_lazy
from xcfstm.predict.options import read_thresholds
from xcfstm.predict.scales import assign_groups, group_coords
from xcfstm.writers.metadata import as_dataset, require_map


def group_scales(maps: xr.Dataset, thresholds: Sequence[float]) -> xr.Dataset:
    """Sum the components into groups of scales, as ``components=thresholds`` does in a fit."""
    maps = as_dataset(maps)
    if "component" not in maps.data_vars or "scale" not in maps["component"].dims:
        raise InputError("These maps have no scales to group.", "Predict with components=True.")
    edges = read_thresholds(thresholds)
    group_of_scale = assign_groups(_read_bandwidths(maps, edges), edges)
    lazy = make_lazy(maps)
    component = lazy.variables["component"]
    groups = []
    for group in range(edges.size + 1):
        members = np.flatnonzero(group_of_scale == group)
        if members.size:
            groups.append(component.isel(scale=members).sum("scale", skipna=False))
        else:
            groups.append(_make_zero_map(lazy))
    grouped = xr.Variable.concat(groups, "scale").transpose(*component.dims)
    grouped.attrs = component.attrs
    encoding = maps["component"].encoding
    grouped.encoding = {key: value for key, value in encoding.items() if key == "grid_mapping"}
    return maps.drop_dims("scale").assign(component=grouped).assign_coords(group_coords(edges))


def _make_zero_map(maps: xr.Dataset) -> xr.Variable:
    """Make the sum of no scales, which must be missing in the same cells as any other map."""
    if maps.sizes["scale"]:
        other = maps.variables["component"].isel(scale=0)
    else:
        sizes = {dim: size for dim, size in maps["component"].sizes.items() if dim != "scale"}
        other = require_map(maps, "prediction").variable.set_dims(sizes)
    return xr.zeros_like(other).where(other.notnull())


def _read_bandwidths(maps: xr.Dataset, edges: NDArray[np.float64]) -> NDArray[np.float64]:
    """Read each scale's bandwidth or, if the scales are groups already, its smallest."""
    if "bandwidth" in maps.variables:
        return maps["bandwidth"].to_numpy()
    if not {"bandwidth_min", "bandwidth_max"} <= maps.variables.keys():
        raise InputError(
            "The scales have lost their bandwidths.", "Keep the coordinate 'bandwidth'."
        )
    low = maps["bandwidth_min"].to_numpy()
    high = maps["bandwidth_max"].to_numpy()
    if ((low[:, None] < edges) & (edges < high[:, None])).any():
        raise InputError(
            f"The scales are already grouped, at {low[low > 0].tolist()} metres, and a group "
            "cannot be split.",
            "Predict with components=True, or with the thresholds you want.",
        )
    return low
