"""What a downscaling reads of the grid, a step at a time: covariates, exposure and mask."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.downscaling.areas import Areas
from xcfstm.formula.design import Design
from xcfstm.grids.grid import MASK, Grid
from xcfstm.grids.times import read_map_times
from xcfstm.grids.variables import (
    Decoder,
    GridVariable,
    is_true,
    missing_variables_error,
    read_mask,
    read_variable,
)

_SAMPLED_CELLS = 100_000
_MOST_LEVELS = 1000


class Cells(NamedTuple):
    """One step's cells, flat and north-up."""

    design: np.ndarray  # (cell, term) 0 where a cell is not usable.
    exposure: np.ndarray  # Likewise.
    is_usable: np.ndarray
    is_gap: np.ndarray  # Not usable, and not known to be empty.


@dataclass(frozen=True)
class Decoding:
    """Turns the stored values of one step into cells. It holds none, so tasks can carry it."""

    names: list[str]
    decoders: list[Decoder]
    exposure: str | None
    areas: Areas

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Flatten values on the user's (y, x), north-up."""
        cells = self.areas.cells
        whole = np.broadcast_to(values, self.areas.grid_shape)
        return whole[np.ix_(cells.rows, cells.columns)].ravel()

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Put values by (cell, map) on (map, one step, the user's y, the user's x)."""
        rows, columns = np.argsort(self.areas.cells.rows), np.argsort(self.areas.cells.columns)
        maps = values.T.astype(np.float32).reshape(-1, 1, *self.areas.grid_shape)
        return maps[:, :, rows[:, None], columns]

    def decode(self, stored: Sequence[np.ndarray], step: int) -> tuple[dict[str, Any], np.ndarray]:
        """Return the columns by cell, and mark the cells to be mapped."""
        columns = {
            name: self.arrange(decode(values[0]))
            for name, decode, values in zip(self.names, self.decoders, stored, strict=True)
        }
        is_mapped = self.areas.ground > 0
        if self.areas.time_name is not None:
            time = self.areas.axis.labels([step]).to_numpy()
            columns[self.areas.time_name] = np.broadcast_to(time, is_mapped.shape)
        return columns, is_mapped & is_true(columns[MASK]) if MASK in columns else is_mapped

    def read_cells(self, stored: Sequence[np.ndarray], step: int, design: Design) -> Cells:
        columns, is_mapped = self.decode(stored, step)
        exposure = self.areas.ground if self.exposure is None else columns[self.exposure]
        exposure = exposure.astype(float)
        if n_negative := int(np.sum(is_mapped & (exposure < 0))):
            raise InputError(
                spell("{exposure} is negative in ", exposure=self.exposure)
                + f"{count(n_negative, 'cell')}.",
                "If that is a code for no data, replace it by 0.",
            )
        matrix = design.matrix(columns, len(exposure), warn=False)
        is_usable = is_mapped & np.isfinite(exposure) & np.isfinite(matrix).all(axis=1)
        return Cells(
            design=np.where(is_usable[:, None], matrix, 0),
            exposure=np.where(is_usable, exposure, 0),
            is_usable=is_usable,
            is_gap=~is_usable & (exposure != 0),
        )


@dataclass(frozen=True)
class Layers:
    """The grid's variables, and where each step lies among its times."""

    variables: list[GridVariable]
    positions: dict[int, int]  # By step, for those that are mapped.
    covariates: list[str]
    decoding: Decoding

    @classmethod
    def of(cls, grid: Grid, areas: Areas, covariates: list[str], exposure: str | None) -> Layers:
        names = [name for name in covariates if name != areas.time_name]
        names += [] if exposure is None else [exposure]
        if absent := [name for name in names if grid.find(name) is None]:
            raise missing_variables_error(grid, absent, "Downscaling needs")
        variables = [read_variable(grid, name) for name in names]
        if exposure is not None and variables[-1].holds_text:
            raise InputError(spell("{exposure} holds text, not amounts.", exposure=exposure))
        variables += [mask] if (mask := read_mask(grid)) else []
        timed = [variable.name for variable in variables if variable.varies_in_time]
        if timed and areas.axis.is_timeless:
            raise InputError(
                f"The grid's {format_list(timed)} "
                + spell("changes over time, but with {time} the polygons have none.", time=False),
                grid.advise_one_time(),
            )
        steps = read_map_times(grid, areas.axis)[0].tolist()
        if len(set(steps)) < len(steps):
            raise InputError(
                f"The grid has {len(steps):,} times in {count(len(set(steps)), 'step')} of the "
                "polygons, but a figure is shared out over space alone.",
                "Give the grid one time a step, as with its resample method.",
            )
        names, decoders = [v.name for v in variables], [v.decode for v in variables]
        positions = {step: position for position, step in enumerate(steps)}
        return cls(variables, positions, covariates, Decoding(names, decoders, exposure, areas))

    def has(self, step: int) -> bool:
        """Tell whether the variables have values at a step, even if it is not mapped."""
        return step in self.positions or not any(v.has_time for v in self.variables)

    def read(self, step: int) -> Sequence[np.ndarray]:
        at = [self.positions[step] if v.varies_in_time else 0 for v in self.variables]
        slices = [v.stored[t : t + 1] for v, t in zip(self.variables, at, strict=True)]
        return dask.compute(*slices, traverse=False)

    def read_cells(self, step: int, design: Design) -> Cells:
        return self.decoding.read_cells(self.read(step), step, design)

    def sample_cells(self, steps: Sequence[int]) -> pd.DataFrame:
        """Give covariates for the levels and knots. Cells vary far more than the areas' means."""
        changes = self.decoding.areas.time_name in self.covariates or any(
            variable.varies_in_time for variable in self.variables
        )
        steps = steps if changes else steps[:1]
        frame = pd.concat([self._sample(step, _SAMPLED_CELLS // len(steps) + 1) for step in steps])
        if not len(frame):
            raise InputError(
                "No cell inside the polygons has every covariate.", "Check them, and the mask."
            )
        return frame.reset_index(drop=True)

    def _sample(self, step: int, size: int) -> pd.DataFrame:
        columns, is_mapped = self.decoding.decode(self.read(step), step)
        index = np.flatnonzero(is_mapped)
        frame = pd.DataFrame({name: columns[name][index] for name in self.covariates}, index)
        frame = frame.dropna()
        chosen = set(frame.index[:: len(frame) // size + 1])
        for _, column in frame.items():
            chosen.update(_find_extremes(column))
        return frame.loc[sorted(chosen)]


def _find_extremes(column: pd.Series) -> Iterable[Any]:
    """Find a row of every level, or else of the lowest and the highest value."""
    distinct = column.drop_duplicates()
    if len(distinct) <= _MOST_LEVELS or column.dtype.kind != "f":
        return distinct.index
    return distinct.idxmin(), distinct.idxmax()
