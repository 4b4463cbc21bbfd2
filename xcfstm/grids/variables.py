"""A grid's variables as covariates: their shape, their nodata and their packing."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import InputError
from xcfstm.inputs.grid import MASK, Grid

MISALIGNED_CURE = (
    "A raster with other cells turns to NaN when it is put on a grid: assign "
    "raster.rio.reproject_match(grid) instead."
)

_NODATA_ATTRS = ("_FillValue", "nodata", "missing_value")
_LARGEST_EAGER_READ = 1 << 28  # Bytes. A larger variable that is still on disk stays there.


@dataclass(frozen=True)
class Decoder:
    """Turns stored values into meant ones. It is applied a block at a time."""

    nodata: tuple[Any, ...] = ()
    scale: float = 1.0
    shift: float = 0.0
    labels: np.ndarray | None = None  # Of the codes 0, 1, ...

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        values = np.asarray(stored)
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        if values.dtype.kind == "S":
            values = np.strings.decode(values, "utf-8", "replace")
        if values.dtype.kind in "UT":
            return values.astype(object)
        if values.dtype.kind not in "fiu":
            return values
        if self.nodata or self.scale != 1 or self.shift != 0:
            # A float32 file gives its nodata as a float64, which it holds only roughly.
            with np.errstate(over="ignore"):
                nodata = np.array(self.nodata, values.dtype if values.dtype.kind == "f" else None)
            values = np.where(
                np.isin(values, nodata), np.nan, values.astype(float) * self.scale + self.shift
            )
        if self.labels is None:
            return values
        known = (values >= 0) & (values < len(self.labels))
        return np.array([*self.labels, None], object)[np.where(known, values, -1).astype(int)]


@dataclass(frozen=True)
class Layer:
    """A variable on (time, y, x), of length 1 along each axis that it lacks."""

    name: str
    stored: np.ndarray | da.Array
    decode: Decoder
    has_time: bool  # Whether it has the dimension, even if of length 1.
    has_space: bool

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.stored, da.Array)

    @property
    def varies_in_time(self) -> bool:
        return self.stored.shape[0] > 1

    @property
    def holds_text(self) -> bool:
        if self.decode.labels is not None or self.stored.dtype.kind in "SUT":
            return True
        if self.is_lazy or self.stored.dtype.kind != "O":
            return False
        return any(isinstance(value, str) for value in pd.unique(self.stored.ravel()))


def read_layer(grid: Grid, name: str) -> Layer:
    """The variable of that name, which the grid must have. A dask array stays one."""
    variable = grid.find(name)
    assert variable is not None
    if strays := stray_dims(grid, variable):
        raise InputError(
            f"The grid's variable {name!r} has {variable.sizes[strays[0]]:,} values along "
            f"{strays[0]!r}, but can vary only in time, {grid.y!r} and {grid.x!r}. Choose one, "
            f"as in grid.isel({{{strays[0]!r}: 0}}), or rename that dimension to 'time'."
        )
    decoder = _decoder(grid, name, variable)
    variable = variable.to_base_variable()
    if (
        variable.chunks is None
        and not variable._in_memory
        and variable.nbytes > _LARGEST_EAGER_READ
    ):
        variable = variable.chunk({dim: 1 if dim == grid.time else 1024 for dim in variable.dims})
    stored = variable.data if variable.chunks is not None else _as_numpy(variable.data)

    axes = (grid.time, grid.y, grid.x)
    dims = [dim for dim in variable.dims if dim in axes]
    stored = stored[(*(slice(None) if dim in axes else 0 for dim in variable.dims), ...)]
    stored = stored.transpose([dims.index(dim) for dim in axes if dim in dims])
    stored = stored[tuple(slice(None) if dim in dims else np.newaxis for dim in axes)]
    return Layer(name, stored, decoder, grid.time in dims, grid.y in dims or grid.x in dims)


def read_mask(grid: Grid) -> Layer | None:
    if grid.find(MASK) is None:
        return None
    mask = read_layer(grid, MASK)
    if mask.holds_text or mask.stored.dtype.kind in "mM":
        raise InputError(
            f"The grid's 'mask' must be true where cells are to be mapped, but it holds "
            f"{mask.stored.dtype} values. Make it a comparison, or rename it."
        )
    return mask


def is_true(mask: np.ndarray) -> np.ndarray:
    """Where decoded mask values keep a cell. Missing ones, as after a reindex, do not."""
    if mask.dtype.kind == "b":
        return mask
    return np.where(pd.isna(mask), False, mask).astype(bool)


def stray_dims(grid: Grid, variable: xr.Variable) -> list[Any]:
    axes = (grid.time, grid.y, grid.x)
    return [dim for dim, size in variable.sizes.items() if dim not in axes and size != 1]


def missing_variables_error(
    grid: Grid, names: list[str], lead: str = "The model needs"
) -> InputError:
    name = names[0]
    present = [repr(other) for other in grid.variables if other != MASK]
    message = (
        f"{lead} {', '.join(map(repr, names))} in every cell, but the grid has "
        f"{'only ' + ', '.join(present[:12]) if present else 'no covariates'}. Set one value for "
        f"all cells with grid[{name!r}] = <value>, or a raster with "
        f"grid[{name!r}] = raster.rio.reproject_match(grid)."
    )
    return InputError(message + renaming_hint(grid, name))


def renaming_hint(grid: Grid, name: str) -> str:
    """A sentence, after a space, if the grid may hold `name` as a band that has no name."""
    if list(grid.dataset.data_vars) == ["band_data"] and len(grid.variables) == 1:
        return f" If this raster holds it, name it: raster.to_dataset(name={name!r})."
    bands = [band for band in grid.dataset.data_vars if re.fullmatch(r"band_\d+", str(band))]
    return (
        f" If a band holds it, name it: grid.rename({{{bands[0]!r}: {name!r}}})." if bands else ""
    )


def _as_numpy(data: Any) -> np.ndarray:
    data = getattr(data, "array", data)
    if not isinstance(data, pd.api.extensions.ExtensionArray):
        return np.asarray(data)
    if data.dtype.kind in "fiu":
        return data.to_numpy(float, na_value=np.nan)
    return np.where(data.isna(), np.array(None), np.asarray(data, object))


def _decoder(grid: Grid, name: str, variable: xr.Variable) -> Decoder:
    """What a reader left in attrs is what it has not applied."""
    attrs = variable.attrs
    nodata = tuple(
        value
        for key in _NODATA_ATTRS
        for value in np.atleast_1d(attrs.get(key, ())).tolist()
        if isinstance(value, int | float) and not np.isnan(value)
    )
    scale, shift = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
    computed = variable.dtype.kind == "f" and "source" not in variable.encoding
    if (scale != 1 or shift != 0) and computed:
        raise InputError(
            f"The grid's variable {name!r} has scale_factor {scale:g} and add_offset {shift:g} in "
            "its attrs, and may or may not be unpacked yet. Open the file with "
            "mask_and_scale=True, or remove those attrs if its values are the real ones."
        )
    labels = grid.dataset.variables.get(f"{name}_categories")  # As geocube stores classes.
    if labels is None or labels.ndim != 1:
        return Decoder(nodata, scale, shift)
    return Decoder(nodata, scale, shift, labels.values.astype(object))
