"""Check the arguments that say which maps to make, and in what chunks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from xcfstm._errors import InputError
from xcfstm.inputs.grid import Grid

Chunks = tuple[tuple[int, ...], ...]  # Along time, y and x.

_TILE = 256  # That of a GeoTIFF, which is written fastest in whole tiles.
_BLOCK_SIDE = 2 * _TILE
_MAX_BLOCKS = 100_000  # In one step. The default needs under 2,000 for the largest grid.


def read_components(components: Any) -> bool | np.ndarray:
    """True, False, or the bandwidths at which to group the scales."""
    if isinstance(components, bool | np.bool_):
        return bool(components)
    return read_thresholds(components, "components must be True, False or")


def read_thresholds(thresholds: Any, lead: str = "thresholds must be") -> np.ndarray:
    """Distinct bandwidths in metres, largest first."""
    edges = _numbers(thresholds)
    if edges is None or not edges.size or not np.all((edges > 0) & np.isfinite(edges)):
        raise InputError(
            f"{lead} a list of bandwidths in metres, above zero, such as [10_000, 3_000]; not "
            f"{thresholds!r}."
        )
    return np.unique(edges)[::-1]


def group_coords(edges: np.ndarray) -> dict[str, xr.Variable]:
    """The coordinates of the groups of scales that these thresholds make."""
    return {
        "scale": _scale_numbers(edges.size + 1, "group of scales, coarse first"),
        "bandwidth_min": _lengths(np.append(edges, 0), "bandwidth from which the group runs"),
        "bandwidth_max": _lengths(np.append(np.inf, edges), "bandwidth up to which the group runs"),
    }


def scale_coords(bandwidths: np.ndarray) -> dict[str, xr.Variable]:
    return {
        "scale": _scale_numbers(len(bandwidths), "scale, coarse first"),
        "bandwidth": _lengths(bandwidths, "bandwidth, infinite for the common time effect"),
    }


def read_probabilities(quantiles: Any) -> np.ndarray:
    """Distinct probabilities, ascending."""
    values = np.empty(0) if quantiles is None else _numbers(quantiles)
    if values is None or not np.all((values > 0) & (values < 1)):
        raise InputError(
            "quantiles must be probabilities between 0 and 1, such as [0.05, 0.95]; not "
            f"{quantiles!r}."
        )
    return np.unique(values)


def read_chunks(chunks: Any, grid: Grid, n_steps: int) -> Chunks:
    """One step at a time and blocks of bounded size, but for what `chunks` says."""
    dims = ("time", grid.y, grid.x)
    sizes: dict[Any, Any] = dict(zip(dims, (1, *_block_shape(*grid.shape)), strict=True))
    if isinstance(chunks, Mapping):
        given = {"time" if dim == grid.time else dim: size for dim, size in chunks.items()}
    elif isinstance(chunks, tuple | list) and len(chunks) in (2, 3):
        given = dict(zip(dims[-len(chunks) :], chunks, strict=True))
    else:
        given = {} if chunks is None else dict.fromkeys(dims, chunks)
    fault = InputError(
        f"chunks must give whole sizes for some of {dims}, such as "
        f"{{'time': 12, {grid.y!r}: 256}}, with -1 for a whole dimension; not {chunks!r}."
    )
    if not given.keys() <= sizes.keys():
        raise fault
    sizes |= {dim: size for dim, size in given.items() if size is not None and size != "auto"}
    try:
        if not all(np.asarray(size).dtype.kind in "iu" for size in sizes.values()):
            raise fault
        result = normalize_chunks(tuple(sizes.values()), (n_steps, *grid.shape))
    except (ValueError, TypeError, ZeroDivisionError):
        raise fault from None
    if not all(along and min(along) > 0 for along in result):
        raise fault
    if (n_blocks := len(result[1]) * len(result[2])) > _MAX_BLOCKS:
        raise InputError(
            f"chunks={chunks!r} cuts each step into {n_blocks:,} blocks, and the limit is "
            f"{_MAX_BLOCKS:,}. Use larger chunks, or leave the argument out."
        )
    return result


def _block_shape(n_rows: int, n_columns: int) -> tuple[int, int]:
    """About 512 x 512 cells. A narrow grid gets longer blocks, so as not to get more of them."""
    area = _BLOCK_SIDE**2
    if n_rows * n_columns <= area:
        return n_rows, n_columns
    rows, columns = (
        max(_BLOCK_SIDE, _TILE * math.floor(area / across / _TILE))
        for across in (n_columns, n_rows)
    )
    return rows, columns


def _numbers(values: Any) -> np.ndarray | None:
    if isinstance(values, str):
        return None
    listed = list(values) if np.iterable(values) else [values]
    listed = [value.item() if isinstance(value, xr.DataArray) else value for value in listed]
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in listed):
        return np.array(listed, float)
    return None


def _scale_numbers(size: int, long_name: str) -> xr.Variable:
    return xr.Variable("scale", np.arange(size, dtype=np.int32), {"long_name": long_name})


def _lengths(metres: np.ndarray, long_name: str) -> xr.Variable:
    return xr.Variable("scale", np.array(metres, float), {"long_name": long_name, "units": "m"})
