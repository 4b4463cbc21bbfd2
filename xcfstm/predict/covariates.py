"""Check a grid's covariates against a model's. No dask array is computed for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count
from xcfstm.inputs.formula import Design
from xcfstm.inputs.formula_values import convert, factorize, plain
from xcfstm.inputs.layers import MISALIGNED_CURE, Layer, is_true
from xcfstm.inputs.point_columns import listing

# Distances beyond the fitted range, in its widths. A few far cells are usual, such as the deepest
# of a survey; a single absurd one may be nodata that the file does not declare.
_FAR, _ABSURD = 0.5, 3.0
_FEW = 0.01
_SLAB = 1 << 18  # Values looked at in one go.
_SPREAD_PROBES = 2000


@dataclass
class _Survey:
    """What a variable holds in the mapped cells."""

    n_values: int = 0
    n_far: int = 0
    low: float = np.inf
    high: float = -np.inf
    levels: Counter = field(default_factory=Counter)
    probes: list[np.ndarray] = field(default_factory=list)  # Flat positions of telling values.


def check_covariates(design: Design, layers: Sequence[Layer], mask: Layer | None) -> list[str]:
    """Raise if the formula cannot use these variables. Returns the texts of any warnings."""
    for layer in layers:
        _check_type(design, layer)
    mapped = np.ones((1, 1, 1), bool)
    if mask is not None and not mask.is_lazy:
        mapped = is_true(mask.decode(np.asarray(mask.stored)))
        if not mapped.any():
            return ["The grid's mask is false in every cell, so the maps are all NaN."]

    notes: list[str] = []
    surveys = {}
    for layer in layers:
        if not layer.is_lazy:
            surveys[layer.name] = survey = _survey(design, layer, mapped)
            notes += _remarks(design, layer, survey)
    terms = [layer for layer in layers if layer.name in design.columns]
    if terms and all_in_memory(terms, mask):
        notes += _try_formula(design, terms, surveys, mapped)
    return notes


def all_in_memory(layers: Sequence[Layer], mask: Layer | None) -> bool:
    return not any(layer.is_lazy for layer in [*layers, mask] if layer is not None)


def _check_type(design: Design, layer: Layer) -> None:
    if design.kinds.get(layer.name, "number") not in ("number", "boolean"):
        return
    if layer.holds_text or layer.stored.dtype.kind in "mMc":
        held = "text" if layer.holds_text else f"values of type {layer.stored.dtype}"
        raise InputError(
            f"The model takes {layer.name!r} as numbers, but on the grid it holds {held}. Give "
            "it in the same form as in the observations."
        )


def _survey(design: Design, layer: Layer, mapped: np.ndarray) -> _Survey:
    survey = _Survey()
    kind = design.kinds.get(layer.name, "number")
    low, high = design.ranges.get(layer.name, (-np.inf, np.inf))
    for position, values in _mapped_values(layer, mapped):
        survey.n_values += values.size
        if layer.name in design.levels:
            codes, levels = factorize(convert(layer.name, values, kind))
            survey.levels.update(dict(zip(levels, np.bincount(codes).tolist(), strict=True)))
            survey.probes.append(position[~pd.Index(codes).duplicated()][:_SPREAD_PROBES])
        if kind == "number":
            numbers = values.astype(float, copy=False)
            telling = [numbers.argmin(), numbers.argmax(), np.abs(numbers).argmin()]
            survey.probes.append(position[telling])
            survey.low = min(survey.low, numbers[telling[0]])
            survey.high = max(survey.high, numbers[telling[1]])
            spare = _FAR * (high - low)
            survey.n_far += int(
                np.count_nonzero((numbers < low - spare) | (numbers > high + spare))
            )
    return survey


def _mapped_values(layer: Layer, mapped: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Slabs of the values that are neither missing nor masked, each with their flat positions."""
    stored = np.asarray(layer.stored)
    constant = tuple(axis for axis, size in enumerate(stored.shape) if size == 1)
    wanted = np.broadcast_to(mapped.any(axis=constant, keepdims=True), stored.shape)
    n_steps, n_rows, n_columns = stored.shape
    rows = max(_SLAB // n_columns, 1)
    steps = max(rows // n_rows, 1)
    for step in range(0, n_steps, steps):
        for row in range(0, n_rows, rows):
            slab = np.s_[step : step + steps, row : row + rows]
            values = layer.decode(stored[slab]).ravel()
            kept = np.flatnonzero(wanted[slab].ravel() & ~pd.isna(values))
            if kept.size:
                yield kept + (step * n_rows + row) * n_columns, values[kept]


def _remarks(design: Design, layer: Layer, survey: _Survey) -> Iterator[str]:
    name = layer.name
    if survey.n_values == 0:
        yield (
            f"The grid's {name!r} is missing in every mapped cell, so the maps are all NaN. "
            + (MISALIGNED_CURE if layer.has_space else "Give it a value.")
        )
        return
    if unseen := [level for level in survey.levels if level not in design.levels[name]]:
        yield (
            f"The grid's {name!r} has {count(len(unseen), 'level')} that the fit never saw "
            f"({listing(sorted(unseen, key=str), 8)})"
            f"{_share(sum(survey.levels[level] for level in unseen), layer, survey)}, so the maps "
            f"are NaN there. Recode to a fitted level: {listing(design.levels[name], 8)}."
        )
    if name in design.ranges:
        low, high = design.ranges[name]
        # Kilometres for metres fall short by little of the range's width, but by a large factor.
        dwarfed = 0 < survey.high < low / 3 or high / 3 < survey.low < 0
        n_far = survey.n_values if dwarfed else survey.n_far
        absurd = max(low - survey.low, survey.high - high) > _ABSURD * (high - low)
        if absurd or n_far > _FEW * survey.n_values:
            held = f"{survey.low:g}" + (f" to {survey.high:g}" if survey.high > survey.low else "")
            yield (
                f"The grid's {name!r} ({held}) lies far outside the fitted range ({low:g} to "
                f"{high:g}){_share(n_far, layer, survey)}, so the maps extrapolate. Check its "
                "units and nodata value, or mask or clip it."
            )


def _share(number: int, layer: Layer, survey: _Survey) -> str:
    if survey.n_values == 1:
        return ""
    noun = "value" if layer.varies_in_time else "cell"
    return f" in {number:,} of {count(survey.n_values, noun)}"


def _try_formula(
    design: Design, layers: list[Layer], surveys: dict[str, _Survey], mapped: np.ndarray
) -> list[str]:
    """Run the formula on the cells most likely to trouble it, and count only if one does."""
    shape = np.broadcast_shapes(*(layer.stored.shape for layer in layers))
    constant = tuple(axis for axis, size in enumerate(shape) if size == 1)
    mapped = np.broadcast_to(mapped.any(axis=constant, keepdims=True), shape)
    spread = np.linspace(0, mapped.size - 1, min(mapped.size, _SPREAD_PROBES)).astype(int)
    probes = [np.array(np.unravel_index(spread, shape))]
    anchor = np.unravel_index(mapped[0].argmax(), shape[1:])
    for layer in layers:
        for flat in surveys[layer.name].probes:
            position = np.array(np.unravel_index(flat, layer.stored.shape))
            if layer.stored.shape[1:] == (1, 1):  # Any mapped cell will do.
                position[1:] = np.array(anchor)[:, None]
            probes.append(position)
    failed = _failures(design, layers, mapped, np.concatenate(probes, axis=1))
    if not failed.size:
        return []

    first = failed[:, :1]
    example = " and ".join(
        f"{layer.name!r} is {plain(_values_at(layer, first)[0])!r}" for layer in layers
    )
    where = "anywhere"
    if (n_cells := shape[1] * shape[2]) > 1:
        n_failed = 0
        for start in range(0, n_cells, _SLAB):
            flat = first[0, 0] * n_cells + np.arange(start, min(start + _SLAB, n_cells))
            cells = np.array(np.unravel_index(flat, shape))
            n_failed += _failures(design, layers, mapped, cells).shape[1]
        where = f"in {count(n_failed, 'cell')}" + (" of one step alone" if shape[0] > 1 else "")
    elif shape[0] > 1:
        where = "at some steps"
    return [
        f"The formula has no finite value {where}, such as where {example}, so the maps are NaN "
        "there. A logarithm needs values above zero: clip or mask the grid."
    ]


def _failures(
    design: Design, layers: list[Layer], mapped: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """Those positions (3, n) where known values of mapped cells give terms that are not finite."""
    columns = {layer.name: _values_at(layer, position) for layer in layers}
    known = mapped[tuple(position)]
    for name, values in columns.items():
        known = known & ~pd.isna(values)
        if name in design.levels:
            codes, levels = factorize(convert(name, values, design.kinds[name]))
            known &= np.array([*(level in design.levels[name] for level in levels), False])[codes]
    columns = {name: values[known] for name, values in columns.items()}
    try:
        matrix = design.matrix(columns, int(known.sum()), warn=False)
    except InputError as error:
        raise InputError(f"The formula cannot use the grid's values. {error}") from None
    return position[:, known][:, ~np.isfinite(matrix).all(axis=1)]


def _values_at(layer: Layer, position: np.ndarray) -> Any:
    stored = np.asarray(layer.stored)
    return layer.decode(stored[tuple(position % np.array(stored.shape)[:, None])])
