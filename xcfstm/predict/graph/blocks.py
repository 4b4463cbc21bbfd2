"""What the tasks of the map graph do, each on one block of cells.

A block is located once (`locate_cells`). For each chunk of time it then gets its covariates
(`gather_covariates`) and the engine's prediction (`predict_block`), from which each variable is
filled in. The engine sees only the usable cells, so arrays in between are on (step, cell), with
length 1 along an axis on which they are constant.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from xcfstm._errors import warn
from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.fitted.delta import AnyFitted, AnyPrediction
from xcfstm.engine.fitted.model import Locations
from xcfstm.formula.design import Design
from xcfstm.formula.groups import Grouping, append_levels
from xcfstm.grids.variables import Decoder, is_true
from xcfstm.observations.sites import Sites
from xcfstm.predict.blanks import describe_bare_cells, find_bare_cells
from xcfstm.spatial.crs import Projection

DTYPE = np.float32
_TILE_SIDE = 4  # The engine shares its search for centres among the 16 cells of a tile.


@dataclass(frozen=True)
class InputVariable:
    """A covariate, the offset or the mask, as far as a task must know it."""

    name: str
    decode: Decoder
    is_mask: bool


@dataclass(frozen=True)
class MapModel:
    """All that the tasks share. It is in the graph once."""

    fitted: AnyFitted
    projection: Projection
    design: Design
    groups: Sequence[Grouping]
    offset: str | None
    grid_crs: pyproj.CRS
    constant: tuple[InputVariable, ...]  # The grid's variables that are the same at every step.
    varying: tuple[InputVariable, ...]
    warn: bool  # Of unseen levels and the like, where lazy variables could not be checked before.
    rasters: tuple[str, ...] = ()  # If it imputes, the covariates of which a cell should have one.
    sites: Sites | None = None  # If cells that are fitted sites take their own effects.

    @property
    def design_columns(self) -> list[str]:
        return [*self.design.columns, *(name for group in self.groups for name in group.columns)]

    @property
    def design_varies(self) -> bool:
        return any(variable.name in self.design_columns for variable in self.varying)


@dataclass(frozen=True)
class BlockCells(SizedForCluster):
    """The usable cells of a block, with all about them that no step changes."""

    shape: tuple[int, int]
    index: np.ndarray  # (cell,): positions in the flattened block.
    locations: Locations | None  # None if there are no cells.
    columns: dict[str, np.ndarray]  # The constant variables that are still needed.
    design: np.ndarray | None  # None if it changes over time.


@dataclass(frozen=True)
class BlockCovariates(SizedForCluster):
    """The covariates of a block's cells at some steps."""

    design: np.ndarray  # (step, cell, term)
    offset: np.ndarray | None
    usable: np.ndarray | None  # None if every cell is usable at every step.


@dataclass(frozen=True)
class TimeChunk(SizedForCluster):
    """Some steps to map, with the model's states for them if a cluster holds those."""

    steps: np.ndarray
    states: dict[str, Any]


@dataclass(frozen=True)
class BlockInputs:
    """What the engine needs to compute a variable on a block that has usable cells."""

    fitted: AnyFitted
    locations: Locations
    steps: np.ndarray  # (step,), in any order.
    design: np.ndarray  # (step or 1, cell or 1, term)
    offset: np.ndarray | None  # (step or 1, cell or 1)

    def predict(self) -> AnyPrediction:
        return self.fitted.predict_cells(self.locations, self.steps, self.design, self.offset)


@dataclass(frozen=True)
class BlockLayout(SizedForCluster):
    """Where the values of the usable cells go in a block."""

    shape: tuple[int, int, int]
    index: np.ndarray
    usable: np.ndarray | None = None

    def blank(self, *leading: int) -> np.ndarray:
        return np.full((*leading, *self.shape), np.nan, DTYPE)

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Turn (step, cell) values into a (step, y, x) block, which is NaN elsewhere."""
        with np.errstate(over="ignore"):
            values = np.array(values, DTYPE)
        if self.usable is not None:
            np.copyto(values, np.nan, where=~self.usable)
        block = self.blank()
        for step, row in zip(block.reshape(len(block), -1), values, strict=True):
            step[self.index] = row
        return block

    def fill_each(self, arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.stack([self.fill(values) for values in arrays])


@dataclass(frozen=True)
class BlockPrediction(SizedForCluster):
    """The engine's prediction for a block, which several variables share."""

    layout: BlockLayout
    prediction: AnyPrediction | None  # None if no cell is usable.


def locate_cells(y: np.ndarray, x: np.ndarray, model: MapModel, *stored: np.ndarray) -> BlockCells:
    """Do a block's work that is the same at every step, given its constant variables."""
    shape = (y.size, x.size)
    wanted = np.ones(shape, bool)
    columns = {}
    for variable, block in zip(model.constant, stored, strict=True):
        values = variable.decode(block)
        if variable.is_mask:
            wanted &= is_true(values[0])
        else:
            if model.design.imputer is None or variable.name == model.offset:
                wanted &= ~pd.isna(values[0])
            columns[variable.name] = values
    index = order_by_tile(wanted)
    if index.size == 0:
        return BlockCells(shape, index, locations=None, columns={}, design=None)

    row, column = np.divmod(index, x.size)
    xy = model.projection.to_metres(x[column], y[row], model.grid_crs)
    columns = {name: _take_cells(values, shape, index) for name, values in columns.items()}
    design = None if model.design_varies else _build_design(model, columns)
    usable = np.isfinite(xy[:, 0]) & _find_finite(design, _read_offset(model, columns))[0]
    if not usable.all():
        index, xy = index[usable], xy[usable]
        columns = {name: _keep_cells(values, usable) for name, values in columns.items()}
        design = None if design is None else _keep_cells(design, usable)
    if design is not None:
        columns = {name: values for name, values in columns.items() if name == model.offset}
    locations = model.fitted.locate(xy) if index.size else None
    if locations is not None and model.sites is not None:
        locations = replace(locations, site=model.sites.find_by_location(xy))
    return BlockCells(shape, index, locations, columns, design)


def gather_covariates(
    model: MapModel, cells: BlockCells, *stored: np.ndarray
) -> BlockCovariates | None:
    """Join a block's constant variables with those that vary. Return None if no cell is usable."""
    if cells.locations is None:
        return None
    columns = dict(cells.columns)
    usable = np.ones((1, 1), bool)
    for variable, block in zip(model.varying, stored, strict=True):
        values = variable.decode(_take_cells(block, cells.shape, cells.index))
        if variable.is_mask:
            usable = is_true(values)
        else:
            columns[variable.name] = values
    design = _build_design(model, columns) if cells.design is None else cells.design
    offset = _read_offset(model, columns)
    if stored:  # What is constant was checked when the block was located.
        usable = usable & _find_finite(design if cells.design is None else None, offset)
    if not usable.any():
        return None
    return BlockCovariates(design, offset, usable=None if usable.all() else usable)


def predict_block(
    model: MapModel, time: TimeChunk, cells: BlockCells, *gathered: BlockCovariates | None
) -> BlockPrediction:
    """Predict a block. Its covariates are `gathered` only if some variable changes over time."""
    layout, inputs = _prepare_block(model, time, cells, *gathered)
    return BlockPrediction(layout, None if inputs is None else inputs.predict())


def fill_from_prediction(
    compute: Callable[..., np.ndarray], items: Sequence[Any] | None, block: BlockPrediction
) -> np.ndarray:
    """Return a variable's (step, y, x) block, or with `items` its (item, step, y, x) block."""
    layout, prediction = block.layout, block.prediction
    if prediction is None:
        return layout.blank() if items is None else layout.blank(len(items))
    if items is None:
        return layout.fill(compute(prediction))
    return layout.fill_each(compute(prediction, item) for item in items)


def fill_from_block(
    compute: Callable[..., Any],
    items: Sequence[Any],
    model: MapModel,
    time: TimeChunk,
    cells: BlockCells,
    *gathered: BlockCovariates | None,
) -> np.ndarray:
    """Do as `fill_from_prediction`, for a variable that asks the engine for itself."""
    layout, inputs = _prepare_block(model, time, cells, *gathered)
    return layout.blank(len(items)) if inputs is None else layout.fill_each(compute(inputs, items))


def order_by_tile(wanted: np.ndarray) -> np.ndarray:
    """Return the flat positions of a block's wanted cells, a square tile at a time.

    Whole tiles come first, so that a ragged edge does not put all later ones out of step.
    """
    position = np.where(wanted, np.arange(wanted.size).reshape(wanted.shape), -1)
    padding = [(0, -size % _TILE_SIDE) for size in wanted.shape]
    position = np.pad(position, padding, constant_values=-1)
    squares = position.reshape(len(position) // _TILE_SIDE, _TILE_SIDE, -1, _TILE_SIDE)
    tiles = squares.swapaxes(1, 2).reshape(-1, _TILE_SIDE**2)
    is_whole = tiles.min(axis=1) >= 0
    ragged = tiles[~is_whole].ravel()
    return np.concatenate([tiles[is_whole].ravel(), ragged[ragged >= 0]])


def _prepare_block(
    model: MapModel, time: TimeChunk, cells: BlockCells, *gathered: BlockCovariates | None
) -> tuple[BlockLayout, BlockInputs | None]:
    shape = (time.steps.size, *cells.shape)
    covariates = gathered[0] if gathered else gather_covariates(model, cells)
    if covariates is None or cells.locations is None:
        return BlockLayout(shape, cells.index), None
    inputs = BlockInputs(
        fitted=model.fitted.with_states(time.states) if time.states else model.fitted,
        locations=cells.locations,
        steps=time.steps,
        design=covariates.design,
        offset=covariates.offset,
    )
    return BlockLayout(shape, cells.index, covariates.usable), inputs


def _take_cells(block: np.ndarray, shape: tuple[int, int], index: np.ndarray) -> np.ndarray:
    """Turn a (step, y, x) block into (step, cell) values."""
    if block.shape[1:] == (1, 1):
        return block[:, 0]
    whole = np.broadcast_to(block, (len(block), *shape))
    return whole.reshape(len(block), -1).take(index, axis=1)


def _keep_cells(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return values if values.shape[1] == 1 else np.compress(usable, values, axis=1)


def _build_design(model: MapModel, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Build the design matrix, with rows only along the axes on which some covariate varies."""
    names = [name for name in model.design_columns if name in columns]
    shape = np.broadcast_shapes((1, 1), *(columns[name].shape for name in names))
    flat = {name: np.broadcast_to(columns[name], shape).ravel() for name in names}
    matrix = model.design.matrix(flat, shape[0] * shape[1], warn=model.warn, marks=True)
    matrix = append_levels(matrix, model.groups, flat)
    if model.rasters:
        is_bare = find_bare_cells([flat[name] for name in model.rasters])
        if not any(variable.is_mask for variable in (*model.constant, *model.varying)):
            matrix[is_bare] = np.nan
        elif model.warn and is_bare.any():
            warn(describe_bare_cells("Some cells", model.rasters))
    return matrix.reshape(*shape, matrix.shape[1])


def _read_offset(model: MapModel, columns: dict[str, np.ndarray]) -> np.ndarray | None:
    return np.asarray(columns[model.offset], float) if model.offset in columns else None


def _find_finite(design: np.ndarray | None, offset: np.ndarray | None) -> np.ndarray:
    finite = np.ones((1, 1), bool)
    if design is not None:  # One sum is quicker than a test of each term.
        with np.errstate(invalid="ignore"):
            finite = np.isfinite(np.einsum("tcp->tc", design))
    return finite if offset is None else finite & np.isfinite(offset)
