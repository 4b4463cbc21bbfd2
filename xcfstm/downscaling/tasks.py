"""The lazy maps of a downscaling. A task matches one whole step."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xcfstm.downscaling.figures import Meaning
from xcfstm.downscaling.layers import Decoding, Layers
from xcfstm.downscaling.matching import FIELDS_AT_ONCE, CellErrors, StepMatch
from xcfstm.formula.design import Design


@dataclass(frozen=True)
class Matcher:
    """All that the tasks share."""

    decoding: Decoding
    design: Design
    meaning: Meaning
    errors: CellErrors
    rows: Mapping[int, np.ndarray]  # By step.

    def match(self, step: int, modelled: np.ndarray, stored: Sequence[np.ndarray]) -> StepMatch:
        cells = self.decoding.read_cells(stored, step, self.design)
        rows = self.rows.get(step, np.empty(0, int))
        figures = self.meaning.place(self.decoding.areas, rows, cells).matched
        return StepMatch(
            self.meaning, self.errors, step, cells, figures, self._flatten(modelled)[:, 0]
        )

    def predict(self, step: np.ndarray, modelled: np.ndarray, *stored: np.ndarray) -> np.ndarray:
        match = self.match(step.item(), modelled, stored)
        return self._finish(match, match.rate)

    def measure_errors(
        self, step: np.ndarray, modelled: np.ndarray, sd: np.ndarray, *stored: np.ndarray
    ) -> np.ndarray:
        """Give the sd of each cell's mean, and that of its own figure."""
        match = self.match(step.item(), modelled, stored)
        variance, exposure = match.variance(self._flatten(sd)[:, 0]), match.cells.exposure
        chance = self.meaning.chance(match.rate[:, 0]) / np.where(exposure > 0, exposure, np.inf)
        return self._finish(match, np.sqrt(np.column_stack([variance, variance + chance])))

    def draw(
        self, step: np.ndarray, modelled: np.ndarray, numbers: np.ndarray, draws: np.ndarray,
        *stored: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        match = self.match(step.item(), modelled, stored)
        return self._finish(match, match.draw(numbers[0] // FIELDS_AT_ONCE, self._flatten(draws)))

    def _flatten(self, maps: np.ndarray) -> np.ndarray:
        layers = maps.reshape(-1, *maps.shape[-2:])
        return np.column_stack([self.decoding.arrange(layer) for layer in layers])

    def _finish(self, match: StepMatch, rates: np.ndarray) -> np.ndarray:
        cells = match.cells
        values = np.where(cells.is_usable[:, None], rates, np.nan)
        if self.meaning.total:
            is_empty = ~cells.is_usable & ~cells.is_gap & (self.decoding.areas.ground > 0)
            values = np.where(is_empty[:, None], 0, values * cells.exposure[:, None])
        return self.decoding.restore(values)


def match_lazily(maps: xr.Dataset, layers: Layers, matcher: Matcher) -> xr.Dataset:
    """Replace a model's maps by matched ones, and drop those that no longer hold."""
    has_time = maps.prediction.ndim == 3
    token = uuid.uuid4().hex
    shared = dask.delayed(matcher, name=f"cfstm_matcher-{token}", traverse=False)
    steps = da.from_array(np.array(list(layers.positions)), 1)
    stored = [da.asarray(variable.stored).rechunk((1, -1, -1)) for variable in layers.variables]

    def by_step(name: str) -> da.Array:
        array = maps[name].data if has_time else maps[name].data[..., None, :, :]
        return array.rechunk((FIELDS_AT_ONCE, 1, -1, -1)[-array.ndim :])

    def apply(method: Callable, sizes: tuple[int, ...], *operands: Any) -> da.Array:
        modelled = by_step("prediction")
        array = da.blockwise(
            method, "ityx", shared, None, steps, "t", modelled, "tyx", *operands,
            *(part for each in stored for part in (each, "tyx")),
            name=f"cfstm_match_{method.__name__}-{token}",
            new_axes={} if method is Matcher.draw else {"i": sizes},
            align_arrays=False,
            adjust_chunks=dict(zip("ityx", (sizes, *modelled.chunks), strict=True)),
            meta=np.empty((0,) * 4, np.float32),
        )  # fmt: skip
        return array if has_time else array[:, 0]

    prediction = apply(Matcher.predict, (1,))[0]
    sd, sd_observation = apply(Matcher.measure_errors, (2,), by_step("sd"), "tyx")
    cv = sd / da.where(prediction == 0, np.float32(np.nan), abs(prediction))
    arrays = {"prediction": prediction, "sd": sd, "cv": cv, "sd_observation": sd_observation}
    if "prediction_draw" in maps:
        draws = by_step("prediction_draw")
        numbers = da.arange(len(draws), chunks=FIELDS_AT_ONCE)
        arrays["prediction_draw"] = apply(
            Matcher.draw, draws.chunks[0], numbers, "i", draws, "ityx"
        )
    matched = maps.drop_vars([name for name in maps.data_vars if name not in arrays])
    return matched.copy(data=arrays)
