"""Check new covariates against a model's. No dask array is computed for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import python_only
from xcfstm._text import count, format_list
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.scaling import WIDEST_OFFSET
from xcfstm.formula.design import Design
from xcfstm.formula.values import as_floats, convert, factorize, normalise_level
from xcfstm.grids.variables import MISALIGNED_HINT, GridVariable, is_true
from xcfstm.observations.point_columns import read_column

# Distances beyond the fitted range, in its widths. A few far cells are usual, such as the deepest
# of a survey; a single absurd one may be nodata that the file does not declare.
_FAR = 0.5
_ABSURD = 3.0
_TOLERATED_FAR_SHARE = 0.01
# Kilometres for metres fall short of the range by little of its width, but by a large factor.
_OTHER_UNIT_FACTOR = 3
_SLAB_SIZE = 1 << 18  # Values looked at in one go.
_MOST_TRIAL_CELLS = 2000
_MOST_LEVELS_SHOWN = 8


@dataclass
class _ValueSummary:
    """What a variable holds in the mapped cells."""

    fitted_range: tuple[float, float]
    n_values: int = 0
    n_far: int = 0
    low: float = np.inf
    high: float = -np.inf
    levels: Counter = field(default_factory=Counter)
    # Flat positions of the values on which to try the formula: the extremes, and each level.
    trial_positions: list[np.ndarray] = field(default_factory=list)

    def add_numbers(self, numbers: np.ndarray) -> None:
        """Note how far some numbers reach beyond the fitted range."""
        low, high = self.fitted_range
        self.low = numbers.min(initial=self.low)
        self.high = numbers.max(initial=self.high)
        margin = _FAR * (high - low)
        self.n_far += int(np.count_nonzero((numbers < low - margin) | (numbers > high + margin)))

    def count_extrapolated(self) -> int:
        """Count the values far outside the fitted range, or give 0 if they need no warning."""
        low, high = self.fitted_range
        in_other_unit = (
            0 < self.high < low / _OTHER_UNIT_FACTOR or high / _OTHER_UNIT_FACTOR < self.low < 0
        )
        n_far = self.n_values if in_other_unit else self.n_far
        is_absurd = max(low - self.low, self.high - high) > _ABSURD * (high - low)
        return n_far if is_absurd or n_far > _TOLERATED_FAR_SHARE * self.n_values else 0

    def describe_range(self) -> str:
        low, high = self.fitted_range
        held = f"{self.low:g}" + (f" to {self.high:g}" if self.high > self.low else "")
        return f"({held}) lies far outside the fitted range ({low:g} to {high:g})"


def check_covariates(
    design: Design, variables: Sequence[GridVariable], mask: GridVariable | None, time: str | None
) -> list[str]:
    """Raise if the formula cannot use these variables. Return the texts of any warnings.

    `time` is the name by which the formula reads the maps' times.
    """
    for variable in variables:
        _check_type(design, variable)
    mapped = np.ones((1, 1, 1), bool)
    if mask is not None and not mask.is_lazy:
        mapped = is_true(mask.decode(np.asarray(mask.stored)))
        if not mapped.any():
            return ["The grid's mask is false in every cell, so the maps are all NaN."]

    notes: list[str] = []
    summaries = {}
    for variable in variables:
        if not variable.is_lazy:
            summaries[variable.name] = _summarise_values(design, variable, mapped)
            notes += _describe_problems(design, variable, summaries[variable.name], time)
    in_formula = [variable for variable in variables if variable.name in design.columns]
    if in_formula and all_in_memory(in_formula, mask):
        notes += _try_formula(design, in_formula, summaries, mapped)
    return notes


def check_points(design: Design, points: pd.DataFrame, time: str | None) -> Iterator[str]:
    """Yield a warning's text for each covariate of some points that lies far from the fit's."""
    for name, fitted_range in design.ranges.items():
        if name == time or design.kinds[name] != "number":
            continue
        numbers = as_floats(read_column(points, name))
        numbers = numbers[np.isfinite(numbers)]
        summary = _ValueSummary(fitted_range, n_values=len(numbers))
        summary.add_numbers(numbers)
        if n_far := summary.count_extrapolated():
            yield (
                f"{name!r} {summary.describe_range()} in {n_far:,} of "
                f"{count(len(points), 'point')}, so their predictions and intervals may be far "
                "off. Check its units and codes, or clip it."
            )


def check_offset(
    variables: Sequence[GridVariable], offset: str | None, family: Distribution
) -> Iterator[str]:
    """Yield a warning's text if the grid's offset is too large to be a logarithm."""
    for variable in variables:
        if variable.name == offset and not (family.is_linear or variable.is_lazy):
            slabs = _iterate_mapped_values(variable, np.ones((1, 1, 1), bool))
            highest = max((values.max() for _, values in slabs), default=0)
            if highest > WIDEST_OFFSET:
                yield (
                    f"The grid's offset {offset!r} reaches {highest:g}, but it is added on the "
                    f"{family.link} scale. Give the logarithm of an effort or an area."
                )


def blank_unseen_times(design: Design, time: GridVariable) -> GridVariable:
    """Make the times without a level missing, so that computing does not warn of them again."""
    if time.name not in design.levels or design.imputer is not None:
        return time
    values = np.ravel(time.stored)
    known = pd.Series(values).where(_is_fitted_level(design, time.name, values))
    return replace(time, stored=known.to_numpy().reshape(time.stored.shape))


def all_in_memory(variables: Sequence[GridVariable], mask: GridVariable | None) -> bool:
    """Tell whether the variables and the mask can be checked without computing anything."""
    return not any(variable.is_lazy for variable in [*variables, mask] if variable is not None)


def _check_type(design: Design, variable: GridVariable) -> None:
    if design.kinds.get(variable.name, "number") not in ("number", "boolean"):
        return
    if variable.holds_text or variable.stored.dtype.kind in "mMc":
        held = "text" if variable.holds_text else f"values of type {variable.stored.dtype}"
        raise InputError(
            f"The model takes {variable.name!r} as numbers, but on the grid it holds {held}.",
            "Give it in the same form as in the observations.",
        )


def _summarise_values(design: Design, variable: GridVariable, mapped: np.ndarray) -> _ValueSummary:
    summary = _ValueSummary(design.ranges.get(variable.name, (-np.inf, np.inf)))
    kind = design.kinds.get(variable.name, "number")
    for positions, values in _iterate_mapped_values(variable, mapped):
        summary.n_values += values.size
        if variable.name in design.levels:
            codes, levels = factorize(convert(variable.name, values, kind))
            summary.levels.update(dict(zip(levels, np.bincount(codes).tolist(), strict=True)))
            is_first_of_level = ~pd.Index(codes).duplicated()
            summary.trial_positions.append(positions[is_first_of_level][:_MOST_TRIAL_CELLS])
        if kind == "number":
            numbers = values.astype(float, copy=False)
            lowest, highest = numbers.argmin(), numbers.argmax()
            nearest_zero = np.abs(numbers).argmin()
            summary.trial_positions.append(positions[[lowest, highest, nearest_zero]])
            summary.add_numbers(numbers)
    return summary


def _iterate_mapped_values(
    variable: GridVariable, mapped: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield flat positions and values, a slab at a time, that are neither missing nor masked."""
    stored = np.asarray(variable.stored)
    wanted = _fit_mask(mapped, stored.shape)
    n_steps, n_rows, n_columns = stored.shape
    slab_rows = max(_SLAB_SIZE // n_columns, 1)
    slab_steps = max(slab_rows // n_rows, 1)
    for step in range(0, n_steps, slab_steps):
        for row in range(0, n_rows, slab_rows):
            slab = np.s_[step : step + slab_steps, row : row + slab_rows]
            values = variable.decode(stored[slab]).ravel()
            kept = np.flatnonzero(wanted[slab].ravel() & ~pd.isna(values))
            if kept.size:
                yield kept + (step * n_rows + row) * n_columns, values[kept]


def _fit_mask(mapped: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Tell for each value of an array of this shape whether any mapped cell uses it."""
    constant_axes = tuple(axis for axis, size in enumerate(shape) if size == 1)
    return np.broadcast_to(mapped.any(axis=constant_axes, keepdims=True), shape)


def _describe_problems(
    design: Design, variable: GridVariable, summary: _ValueSummary, time: str | None
) -> Iterator[str]:
    name = variable.name
    if summary.n_values == 0:
        hint = MISALIGNED_HINT if variable.has_space else "Give it a value."
        effect = "are all NaN" if design.imputer is None else "are NaN or rest on imputing it"
        yield f"The grid's {name!r} is missing in every mapped cell, so the maps {effect}. {hint}"
        return
    unseen = [level for level in summary.levels if level not in design.levels[name]]
    if unseen and name == time:
        fitted = [level for level in summary.levels if level not in unseen] or design.levels[name]
        yield (
            f"The formula has no level for {len(unseen):,} of the maps' "
            f"{count(len(summary.levels), 'time')} ({format_list(unseen, _MOST_LEVELS_SHOWN)}), "
            "which have no observations, so those maps are NaN. Use only the fitted times"
            + python_only(
                ", or map just those in Python: "
                f"maps = grid.cfstm.predict(model, time={list(fitted)})"
            )
        )
    elif unseen:
        n_unseen = sum(summary.levels[level] for level in unseen)
        yield (
            f"The grid's {name!r} has {count(len(unseen), 'level')} that the fit never saw "
            f"({format_list(sorted(unseen, key=str), _MOST_LEVELS_SHOWN)})"
            f"{_describe_share(n_unseen, variable, summary)}, so the maps are NaN there. Recode to "
            f"a fitted level: {format_list(design.levels[name], _MOST_LEVELS_SHOWN)}."
        )
    if name in design.ranges and (n_far := summary.count_extrapolated()):
        yield (
            f"The grid's {name!r} {summary.describe_range()}"
            f"{_describe_share(n_far, variable, summary)}, so the maps extrapolate. Check "
            "its units and nodata value, or mask or clip it."
        )


def _describe_share(number: int, variable: GridVariable, summary: _ValueSummary) -> str:
    if summary.n_values == 1:
        return ""
    noun = "value" if variable.varies_in_time else "cell"
    return f" in {number:,} of {count(summary.n_values, noun)}"


def _try_formula(
    design: Design,
    variables: list[GridVariable],
    summaries: dict[str, _ValueSummary],
    mapped: np.ndarray,
) -> list[str]:
    """Run the formula on the cells most likely to trouble it, and count only if one does."""
    shape = np.broadcast_shapes(*(variable.stored.shape for variable in variables))
    mapped = _fit_mask(mapped, shape)
    trial_cells = _choose_trial_cells(variables, summaries, mapped)
    failed = _find_failures(design, variables, mapped, trial_cells)
    if not failed.size:
        return []

    first = failed[:, :1]
    example = " and ".join(
        f"{variable.name!r} is {normalise_level(_read_values(variable, first)[0])!r}"
        for variable in variables
    )
    has_steps = shape[0] > 1
    if shape[1:] == (1, 1):
        where = "at some steps" if has_steps else "anywhere"
    else:
        n_failed = _count_failures(design, variables, mapped, step=first[0, 0])
        where = f"in {count(n_failed, 'cell')}" + (" of one step alone" if has_steps else "")
    return [
        f"The formula has no finite value {where}, such as where {example}, so the maps are NaN "
        "there. A logarithm needs values above zero: clip or mask the grid."
    ]


def _choose_trial_cells(
    variables: list[GridVariable], summaries: dict[str, _ValueSummary], mapped: np.ndarray
) -> np.ndarray:
    """Return (step, row, column) by cell: an even spread, and each variable's extremes."""
    spread = np.linspace(0, mapped.size - 1, min(mapped.size, _MOST_TRIAL_CELLS)).astype(int)
    chosen = [np.array(np.unravel_index(spread, mapped.shape))]
    any_mapped_cell = np.array(np.unravel_index(mapped[0].argmax(), mapped.shape[1:]))
    for variable in variables:
        for flat in summaries[variable.name].trial_positions:
            cells = np.array(np.unravel_index(flat, variable.stored.shape))
            if variable.stored.shape[1:] == (1, 1):
                cells[1:] = any_mapped_cell[:, None]
            chosen.append(cells)
    return np.concatenate(chosen, axis=1)


def _count_failures(
    design: Design, variables: list[GridVariable], mapped: np.ndarray, step: int
) -> int:
    n_cells = mapped[0].size
    n_failed = 0
    for start in range(0, n_cells, _SLAB_SIZE):
        flat = step * n_cells + np.arange(start, min(start + _SLAB_SIZE, n_cells))
        cells = np.array(np.unravel_index(flat, mapped.shape))
        n_failed += _find_failures(design, variables, mapped, cells).shape[1]
    return n_failed


def _find_failures(
    design: Design, variables: list[GridVariable], mapped: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Return those of the (3, n) mapped cells whose known values give terms that are not finite."""
    columns = {variable.name: _read_values(variable, cells) for variable in variables}
    known = mapped[tuple(cells)]
    for name, values in columns.items():
        known = known & ~pd.isna(values)
        if name in design.levels:
            known &= _is_fitted_level(design, name, values)
    columns = {name: values[known] for name, values in columns.items()}
    try:
        matrix = design.matrix(columns, int(known.sum()), warn=False)
    except InputError as error:
        raise error.with_context("The formula cannot use the grid's values.") from None
    return cells[:, known][:, ~np.isfinite(matrix).all(axis=1)]


def _is_fitted_level(design: Design, name: str, values: np.ndarray) -> np.ndarray:
    codes, levels = factorize(convert(name, values, design.kinds[name]))
    is_fitted = [level in design.levels[name] for level in levels]
    return np.array([*is_fitted, False])[codes]  # A missing value's code is -1.


def _read_values(variable: GridVariable, cells: np.ndarray) -> Any:
    stored = np.asarray(variable.stored)
    own_cells = cells % np.array(stored.shape)[:, None]  # Zero along an axis that it lacks.
    return variable.decode(stored[tuple(own_cells)])
