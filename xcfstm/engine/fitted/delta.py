"""A delta model and its prediction, which stand where `Fitted` and `Prediction` do.

Each is two ordinary ones, its *parts*: the presence of anything above zero, and the amount if so.
Both take the same sites and the same design. The offset and the weights are the amount's alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xcfstm.engine.families.delta import Delta, multiply_moments
from xcfstm.engine.families.distributions import FAMILIES
from xcfstm.engine.families.product import Product
from xcfstm.engine.fitted.model import Chunked, Fitted, Locations
from xcfstm.engine.fitted.prediction import Prediction


@dataclass(frozen=True)
class DeltaPrediction:
    """The product of two predictions, whose errors are taken to be independent."""

    presence: Prediction
    amount: Prediction

    @property
    def family(self) -> Delta:
        return _join_families(self.amount).given(self.presence.mean)

    @property
    def mean(self) -> np.ndarray:
        return self.presence.mean * self.amount.mean

    @property
    def sd(self) -> np.ndarray:
        presence, amount = self.presence, self.amount
        return np.hypot(np.hypot(presence.mean, presence.sd) * amount.sd, presence.sd * amount.mean)

    @property
    def sd_observation(self) -> np.ndarray:
        return np.sqrt(self.predictive_moments()[1])

    @property
    def cv(self) -> np.ndarray:
        return self.sd / self.mean

    @property
    def support(self) -> np.ndarray:
        """That of the presence, if it has a field: where all is zero, no amount is missed."""
        has_field = self.presence.field_unexplained is not None
        return (self.presence if has_field else self.amount).support

    def predictive_moments(self, weight: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        return multiply_moments(self.presence.mean, *self.amount.predictive_moments(weight))

    @cached_property
    def _true_mean(self) -> Product:
        return Product.of(self.presence.find_moments(), self.amount.find_moments())

    def mean_quantile(self, probability: float) -> np.ndarray:
        return self._true_mean.quantile(probability)

    def mean_exceedance(self, threshold: float) -> np.ndarray:
        return self._true_mean.exceedance(threshold)

    def observation_quantile(self, probability: float) -> np.ndarray:
        of_amount = 1 - (1 - probability) / self.presence.mean.astype(float)
        is_present = of_amount > 0
        return is_present * self.amount.observation_quantile(np.where(is_present, of_amount, 0.5))

    def observation_exceedance(self, threshold: float) -> np.ndarray:
        if threshold < 0:
            return 1 + 0 * self.mean
        return self.presence.mean * self.amount.observation_exceedance(threshold)


@dataclass(frozen=True)
class DeltaFitted(Chunked):
    """Two fits to the same rows. See `Fitted` for the methods."""

    presence: Fitted
    amount: Fitted

    @property
    def parts(self) -> dict[str, Fitted]:
        return {"presence": self.presence, "amount": self.amount}

    @property
    def family(self) -> Delta:
        return _join_families(self.amount)

    @property
    def bandwidths(self) -> np.ndarray:
        """Those that either part has, coarse first. Both have tried the same ones."""
        return np.union1d(self.presence.bandwidths, self.amount.bandwidths)[::-1]

    def number_scales(self, part: str) -> np.ndarray:
        """Give the place in `bandwidths` of each of a part's own components."""
        return np.searchsorted(-self.bandwidths, -self.parts[part].bandwidths)

    @property
    def is_boosted(self) -> bool:
        return self.amount.is_boosted

    def predict_rows(self, *arguments: Any) -> DeltaPrediction:
        *rows, offset = arguments
        presence, amount = self.presence.predict_rows, self.amount.predict_rows
        return DeltaPrediction(presence(*rows, None), amount(*rows, offset))  # type: ignore[call-arg]

    def locate(self, xy: np.ndarray) -> Locations:
        """Prepare a map's cells, with a `ratio` for each part."""
        presence = self.presence.locate(xy)
        variance_map = self.amount.uncertainty.variance_map
        ratio = 1.0 if variance_map is None else variance_map.at_tiles(presence.tiles)
        return Locations(xy, presence.tiles, (presence.ratio, ratio))

    def predict_cells(
        self, locations: Locations, steps: np.ndarray, design: np.ndarray, offset: np.ndarray | None
    ) -> DeltaPrediction:
        first, second = (replace(locations, ratio=own) for own in locations.ratio)
        return DeltaPrediction(
            self.presence.predict_cells(first, steps, design, None),
            self.amount.predict_cells(second, steps, design, offset),
        )

    def measure_support(self, xy: np.ndarray, step: np.ndarray) -> np.ndarray:
        part = self.presence if self.presence.field.layers else self.amount
        return part.measure_support(xy, step)

    def sum_scales(
        self, locations: Locations, steps: np.ndarray, scales: Sequence[int], part: str
    ) -> np.ndarray:
        """Sum a part's components among some of `bandwidths`. One that it lacks is zero."""
        own = np.flatnonzero(np.isin(self.number_scales(part), scales))
        return self.parts[part].sum_scales(locations, steps, own.tolist())

    @property
    def chunks(self) -> list[list]:
        return [*self.presence.chunks, *self.amount.chunks]

    def with_chunks(self, *chunks: list) -> DeltaFitted:
        cut = len(self.presence.chunks)
        return DeltaFitted(
            self.presence.with_chunks(*chunks[:cut]), self.amount.with_chunks(*chunks[cut:])
        )

    def remote_states(self, steps: np.ndarray, at_sites: bool = False) -> dict[str, Any]:
        first, second = (part.remote_states(steps, at_sites) for part in self.parts.values())
        return first | second

    def without_rows(self) -> DeltaFitted:
        return DeltaFitted(self.presence.without_rows(), self.amount.without_rows())


AnyFitted = Fitted | DeltaFitted
AnyPrediction = Prediction | DeltaPrediction


def list_parts(fitted: AnyFitted) -> list[Fitted]:
    """List the ordinary fits that a model is made of: its two parts, or itself."""
    return list(fitted.parts.values()) if isinstance(fitted, DeltaFitted) else [fitted]


def _join_families(amount: Fitted | Prediction) -> Delta:
    kind: Any = FAMILIES[f"delta_{amount.family.name}"]
    return kind("log", amount=amount.family)
