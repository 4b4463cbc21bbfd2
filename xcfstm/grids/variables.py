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
from xcfstm._text import format_list
from xcfstm.grids.grid import MASK, Grid

MISALIGNED_HINT = (
    "A raster with other cells turns to NaN when it is put on a grid: assign "
    "raster.rio.reproject_match(grid) instead."
)

_NODATA_ATTRS = ("_FillValue", "nodata", "missing_value")
_LARGEST_EAGER_READ = 1 << 28  # Bytes. A larger variable that is still on disk stays there.
_BLOCK_SIDE = 1024  # Of the chunks in which it is then read.
_MOST_NAMES_SHOWN = 12


@dataclass(frozen=True)
class Decoder:
    """Applies nodata, packing and class labels to stored values, a block at a time."""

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
            unpacked = values.astype(float) * self.scale + self.shift
            values = np.where(np.isin(values, nodata), np.nan, unpacked)
        if self.labels is None:
            return values
        known = (values >= 0) & (values < len(self.labels))
        return np.array([*self.labels, None], object)[np.where(known, values, -1).astype(int)]


@dataclass(frozen=True)
class GridVariable:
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

    def may_change(self) -> bool:
        """Tell whether its values differ between times. A lazy one is not read to find out."""
        if self.is_lazy or not self.varies_in_time:
            return self.varies_in_time
        first = pd.Series(self.stored[0].ravel())
        return not all(first.equals(pd.Series(later.ravel())) for later in self.stored[1:])


def read_variable(grid: Grid, name: str) -> GridVariable:
    """Read the variable of that name, which the grid must have. A dask array stays one."""
    variable = grid.find(name)
    assert variable is not None
    if extra := find_extra_dims(grid, variable):
        raise InputError(
            f"The grid's variable {name!r} has {variable.sizes[extra[0]]:,} values along "
            f"{extra[0]!r}, but can vary only in time, {grid.y!r} and {grid.x!r}.",
            f"Choose one, as in grid = grid.isel({{{extra[0]!r}: 0}}), or rename that dimension to "
            "'time'.",
        )
    decoder = _build_decoder(grid, name, variable)
    variable = variable.to_base_variable()
    if variable.nbytes > _LARGEST_EAGER_READ and is_on_disk(variable):
        sizes = {dim: 1 if dim == grid.time else _BLOCK_SIDE for dim in variable.dims}
        variable = variable.chunk(sizes)
    stored = variable.data if variable.chunks is not None else _as_numpy(variable.data)
    return GridVariable(
        name,
        _arrange_axes(stored, variable.dims, axes=(grid.time, grid.y, grid.x)),
        decoder,
        has_time=grid.time in variable.dims,
        has_space=grid.y in variable.dims or grid.x in variable.dims,
    )


def is_on_disk(variable: xr.Variable) -> bool:
    """Tell whether a variable of an open file is yet to be read, and is no dask array.

    xarray has no public way to ask, so this is our one use of its private names.
    """
    return variable.chunks is None and not variable._in_memory


def _arrange_axes(stored: Any, dims: tuple[Any, ...], axes: tuple[Any, ...]) -> Any:
    """Put an array on `axes`, with length 1 along those that it lacks. Others are of length 1."""
    kept = [dim for dim in dims if dim in axes]
    without_others = tuple(slice(None) if dim in axes else 0 for dim in dims)
    stored = stored[(*without_others, ...)]  # The ellipsis keeps a single value an array.
    stored = stored.transpose([kept.index(dim) for dim in axes if dim in kept])
    return stored[tuple(slice(None) if dim in kept else np.newaxis for dim in axes)]


def read_mask(grid: Grid) -> GridVariable | None:
    """Read the variable that says which cells to map, if the grid has one."""
    if grid.find(MASK) is None:
        return None
    mask = read_variable(grid, MASK)
    if mask.holds_text or mask.stored.dtype.kind in "mM":
        raise InputError(
            f"The grid's 'mask' must be true where cells are to be mapped, but it holds "
            f"{mask.stored.dtype} values.",
            "Make it a comparison, or rename it.",
        )
    return mask


def is_true(mask: np.ndarray) -> np.ndarray:
    """Tell where decoded mask values keep a cell. Missing ones, as after a reindex, do not."""
    if mask.dtype.kind == "b":
        return mask
    return np.where(pd.isna(mask), False, mask).astype(bool)


def find_extra_dims(grid: Grid, variable: xr.Variable) -> list[Any]:
    """List the dimensions, other than time, y and x, along which a variable has many values."""
    axes = (grid.time, grid.y, grid.x)
    return [dim for dim, size in variable.sizes.items() if dim not in axes and size != 1]


def missing_variables_error(
    grid: Grid, names: list[str], lead: str = "The model needs"
) -> InputError:
    """Make the error for variables that the grid lacks. `lead` says who needs them."""
    name = names[0]
    present = [other for other in grid.variables if other != MASK]
    offered = f"only {format_list(present, _MOST_NAMES_SHOWN)}" if present else "no covariates"
    return InputError(
        f"{lead} {', '.join(map(repr, names))} in every cell, but the grid has {offered}.",
        f"Set one value for all cells with grid[{name!r}] = <value>, or a raster with "
        f"grid[{name!r}] = raster.rio.reproject_match(grid).{renaming_hint(grid, name)}",
    )


def renaming_hint(grid: Grid, name: str) -> str:
    """Return a sentence, after a space, if the grid may hold `name` as a band without a name."""
    if list(grid.dataset.data_vars) == ["band_data"] and len(grid.variables) == 1:
        return f" If this raster holds it, name it: grid = raster.to_dataset(name={name!r})."
    bands = [band for band in grid.dataset.data_vars if re.fullmatch(r"band_\d+", str(band))]
    return (
        f" If a band holds it, name it: grid = grid.rename({{{bands[0]!r}: {name!r}}})."
        if bands
        else ""
    )


def _as_numpy(data: Any) -> np.ndarray:
    data = getattr(data, "array", data)
    if not isinstance(data, pd.api.extensions.ExtensionArray):
        return np.asarray(data)
    if data.dtype.kind in "fiu":
        return data.to_numpy(float, na_value=np.nan)
    return np.where(data.isna(), np.array(None), np.asarray(data, object))


def _build_decoder(grid: Grid, name: str, variable: xr.Variable) -> Decoder:
    """Build the decoder from the attrs, where a reader leaves what it has not applied."""
    attrs = variable.attrs
    nodata = tuple(
        value
        for key in _NODATA_ATTRS
        for value in np.atleast_1d(attrs.get(key, ())).tolist()
        if isinstance(value, int | float) and not np.isnan(value)
    )
    scale = float(attrs.get("scale_factor", 1))
    shift = float(attrs.get("add_offset", 0))
    # Arithmetic keeps the attrs of a packed variable, but drops the name of its file.
    computed = variable.dtype.kind == "f" and "source" not in variable.encoding
    if (scale != 1 or shift != 0) and computed:
        raise InputError(
            f"The grid's variable {name!r} has scale_factor {scale:g} and add_offset {shift:g} in "
            "its attrs, and may or may not be unpacked yet.",
            "Open the file with mask_and_scale=True, or remove those attrs if its values are the "
            "real ones.",
        )
    labels = grid.dataset.variables.get(f"{name}_categories")  # As geocube stores classes.
    if labels is None or labels.ndim != 1:
        return Decoder(nodata, scale, shift)
    return Decoder(nodata, scale, shift, labels.values.astype(object))
