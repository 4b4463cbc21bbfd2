"""What the tasks of the map graph do, each on one block of cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from xcfstm.engine.fitted import Fitted, Places
from xcfstm.engine.prediction import Prediction
from xcfstm.engine.runner import Bulky
from xcfstm.inputs.crs import Projection
from xcfstm.inputs.formula import Design
from xcfstm.inputs.layers import Decoder, is_true

DTYPE = np.float32
_TILE = 4  # The engine shares its search for centres among the cells of a tile.


@dataclass(frozen=True)
class Source:
    """One of the grid's variables, as far as a task must know it."""

    name: str | None  # None for the mask.
    decode: Decoder
    varies_in_time: bool


@dataclass(frozen=True)
class Recipe:
    """All that the tasks share. It is in the graph once."""

    fitted: Fitted
    projection: Projection
    design: Design
    offset: str | None
    crs: pyproj.CRS
    sources: tuple[Source, ...]
    warn: bool  # Of unseen levels and the like, where lazy variables could not be checked before.

    def among(self, *, varying: bool) -> list[Source]:
        return [source for source in self.sources if source.varies_in_time == varying]

    @property
    def design_varies(self) -> bool:
        return any(source.name in self.design.columns for source in self.among(varying=True))


@dataclass(frozen=True)
class Cells(Bulky):
    """The n usable cells of a block, with all about them that no step changes.

    Arrays have axes (steps, cells), with length 1 along an axis on which they are constant.
    """

    shape: tuple[int, int]
    index: np.ndarray  # Into the flattened block.
    places: Places | None  # None if there are no cells.
    columns: dict[str, np.ndarray]
    design: np.ndarray | None


@dataclass(frozen=True)
class Terms(Bulky):
    """The covariates of those cells at some steps."""

    design: np.ndarray
    offset: np.ndarray | None
    usable: np.ndarray | None  # None if all are.


@dataclass(frozen=True)
class Period(Bulky):
    """The steps of a chunk of time, with their states if a cluster holds those."""

    steps: np.ndarray
    states: dict[int, Any]

    def ready(self, fitted: Fitted) -> Fitted:
        return fitted.with_states(self.states) if self.states else fitted


@dataclass(frozen=True)
class Result(Bulky):
    """The engine's answer for the usable cells, and where they go in the block."""

    shape: tuple[int, int, int]
    index: np.ndarray
    usable: np.ndarray | None
    answer: Prediction | None  # None if no cell is usable.

    def paint(self, values: np.ndarray | None) -> np.ndarray:
        block = np.full(self.shape, np.nan, DTYPE)
        if values is not None:
            with np.errstate(over="ignore"):
                values = np.array(values, DTYPE)
            if self.usable is not None:
                np.copyto(values, np.nan, where=~self.usable)
            for step, row in zip(block.reshape(len(block), -1), values, strict=True):
                step[self.index] = row
        return block


def locate_cells(recipe: Recipe, y: np.ndarray, x: np.ndarray, *stored: np.ndarray) -> Cells:
    """Do a block's work that is the same at every step, given its constant variables."""
    shape = (y.size, x.size)
    wanted, columns = np.ones(shape, bool), {}
    for source, block in zip(recipe.among(varying=False), stored, strict=True):
        values = source.decode(block)
        if source.name is None:
            wanted &= is_true(values[0])
        else:
            wanted &= ~pd.isna(values[0])
            columns[source.name] = values
    index = _in_tiles(wanted)
    if index.size == 0:
        return Cells(shape, index, None, {}, None)

    row, column = np.divmod(index, x.size)
    xy = recipe.projection.to_metres(x[column], y[row], recipe.crs)
    columns = {name: _pick(values, shape, index) for name, values in columns.items()}
    design = None if recipe.design_varies else _design(recipe, columns)
    usable = np.isfinite(xy[:, 0]) & _usable(design, _offset(recipe, columns))[0]
    if not usable.all():
        index, xy = index[usable], xy[usable]
        columns = {name: _keep(values, usable) for name, values in columns.items()}
        design = None if design is None else _keep(design, usable)
    if design is not None:
        columns = {name: values for name, values in columns.items() if name == recipe.offset}
    return Cells(shape, index, recipe.fitted.locate(xy) if index.size else None, columns, design)


def gather_terms(recipe: Recipe, cells: Cells, *stored: np.ndarray) -> Terms | None:
    """Join a block's constant variables with those that vary in time."""
    if cells.places is None:
        return None
    columns, usable = dict(cells.columns), np.ones((1, 1), bool)
    for source, block in zip(recipe.among(varying=True), stored, strict=True):
        values = source.decode(_pick(block, cells.shape, cells.index))
        if source.name is None:
            usable = is_true(values)
        else:
            columns[source.name] = values
    design = _design(recipe, columns) if cells.design is None else cells.design
    offset = _offset(recipe, columns)
    if stored:
        usable = usable & _usable(design if cells.design is None else None, offset)
    if not usable.any():
        return None
    return Terms(design, offset, None if usable.all() else usable)


def predict_block(recipe: Recipe, period: Period, cells: Cells, *varying: Terms | None) -> Result:
    shape = (period.steps.size, *cells.shape)
    terms = varying[0] if varying else gather_terms(recipe, cells)
    if terms is None or cells.places is None:
        return Result(shape, cells.index, None, None)
    fitted = period.ready(recipe.fitted)
    prediction = fitted.predict_cells(cells.places, period.steps, terms.design, terms.offset)
    return Result(shape, cells.index, terms.usable, prediction)


def predict_together(
    recipe: Recipe, periods: list[Period], cells: Cells, *varying: list[Terms | None]
) -> list[Result]:
    """As `predict_block` for each of some single steps, but weighing the centres only once."""
    terms = varying[0] if varying else [gather_terms(recipe, cells)] * len(periods)
    results = [Result((1, *cells.shape), cells.index, None, None)] * len(periods)
    live = {i: each for i, each in enumerate(terms) if each is not None}
    if not live or cells.places is None:
        return results
    states = {chunk: held for period in periods for chunk, held in period.states.items()}
    period = Period(np.concatenate([periods[i].steps for i in live]), states)
    design = _by_step([each.design for each in live.values()])
    offset = _by_step([each.offset for each in live.values()])
    answer = period.ready(recipe.fitted).predict_cells(cells.places, period.steps, design, offset)
    for row, (i, each) in enumerate(live.items()):
        results[i] = replace(results[i], usable=each.usable, answer=_one_step(answer, row))
    return results


def _by_step(arrays: list[Any]) -> Any:
    return arrays[0] if all(array is arrays[0] for array in arrays) else np.concatenate(arrays)


def _one_step(answer: Prediction, row: int) -> Prediction:
    parts: dict[str, Any] = {
        name: values[row : row + 1]
        for name, values in vars(answer).items()
        if isinstance(values, np.ndarray) and values.ndim == 2 and len(values) > 1
    }
    return replace(answer, **parts)


def paint_variable(attribute: str, result: Result) -> np.ndarray:
    return result.paint(None if result.answer is None else getattr(result.answer, attribute))


def paint_quantiles(method: str, probabilities: np.ndarray, result: Result) -> np.ndarray:
    if result.answer is None:
        return np.stack([result.paint(None) for _ in probabilities])
    quantile = getattr(result.answer, method)
    return np.stack([result.paint(quantile(float(p))) for p in probabilities])


def paint_components(
    groups: Sequence[Sequence[int]],
    recipe: Recipe,
    period: Period,
    cells: Cells,
    *varying: Terms | None,
) -> np.ndarray:
    terms = varying[0] if varying else gather_terms(recipe, cells)
    shape = (period.steps.size, *cells.shape)
    if terms is None or cells.places is None:
        return np.full((len(groups), *shape), np.nan, DTYPE)
    result = Result(shape, cells.index, terms.usable, None)
    fitted = period.ready(recipe.fitted)
    return np.stack(
        [result.paint(fitted.sum_scales(cells.places, period.steps, scales)) for scales in groups]
    )


def _in_tiles(wanted: np.ndarray) -> np.ndarray:
    """Flat positions of the wanted cells, a tile at a time.

    Whole tiles come first, so that a ragged edge does not put all later ones out of step.
    """
    position = np.where(wanted, np.arange(wanted.size).reshape(wanted.shape), -1)
    position = np.pad(position, [(0, -size % _TILE) for size in wanted.shape], constant_values=-1)
    squares = position.reshape(len(position) // _TILE, _TILE, -1, _TILE).swapaxes(1, 2)
    tiles = squares.reshape(-1, _TILE * _TILE)
    whole = tiles.min(axis=1) >= 0
    ragged = tiles[~whole].ravel()
    return np.concatenate([tiles[whole].ravel(), ragged[ragged >= 0]])


def _pick(block: np.ndarray, shape: tuple[int, int], index: np.ndarray) -> np.ndarray:
    if block.shape[1:] == (1, 1):
        return block[:, 0]
    return np.broadcast_to(block, (len(block), *shape)).reshape(len(block), -1).take(index, axis=1)


def _keep(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return values if values.shape[1] == 1 else np.compress(usable, values, axis=1)


def _design(recipe: Recipe, columns: dict[str, np.ndarray]) -> np.ndarray:
    """The matrix, with rows only along the axes on which some covariate varies."""
    names = recipe.design.columns
    shape = np.broadcast_shapes((1, 1), *(columns[name].shape for name in names))
    flat = {name: np.broadcast_to(columns[name], shape).ravel() for name in names}
    matrix = recipe.design.matrix(flat, shape[0] * shape[1], warn=recipe.warn)
    return matrix.reshape(*shape, matrix.shape[1])


def _offset(recipe: Recipe, columns: dict[str, np.ndarray]) -> np.ndarray | None:
    return np.asarray(columns[recipe.offset], float) if recipe.offset in columns else None


def _usable(design: np.ndarray | None, offset: np.ndarray | None) -> np.ndarray:
    usable = np.ones((1, 1), bool)
    if design is not None:  # One product is quicker than a test of each term.
        with np.errstate(invalid="ignore"):
            usable = np.isfinite(np.einsum("tcp->tc", design))
    return usable if offset is None else usable & np.isfinite(offset)
