"""Fitted slopes that vary in space and time, and their variance.

Each scale z of a slope adds z·(x − m) to the linear predictor, where x is the standardised
covariate and m its kernel mean at that scale. Together they add x·Σz − Σm·z, which is linear in x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xcfstm.engine.compute.runs import z_order
from xcfstm.engine.fitted.calibration import Errors, find_root
from xcfstm.engine.fitted.field import Field
from xcfstm.engine.search.slopes import VaryingSlope
from xcfstm.engine.space.cells import Tiles
from xcfstm.engine.space.local_mean import LocalMean
from xcfstm.engine.space.neighbours import find_neighbours
from xcfstm.engine.time.interpolation import Forecaster

_POWER_RANGE = (0.2, 12.0)
# A row's own data cannot show the detail that the search left out. In simulations, the slopes erred
# by about this many times the variance that those data showed.
_UNSEEN_FACTOR = 1.4


@dataclass(frozen=True)
class _Centring(Field):
    """The field Σm·z, from the layers z of a slope. It has no unexplained share of its own."""

    local_means: Sequence[LocalMean]

    def at_tiles(
        self, tiles: Tiles, occupied: np.ndarray, layers: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        total = np.zeros((len(occupied), tiles.n_cells), np.float32)
        for number in layers:
            centres = self.layers[number].centres
            assert centres is not None
            values, _ = super().at_tiles(tiles, occupied, [number])
            total += values * self.local_means[number].at_tiles(tiles, centres)
        return total, np.zeros_like(total)

    def at_rows(
        self, locations: np.ndarray, location: np.ndarray, occupied: np.ndarray
    ) -> np.ndarray:
        total = np.zeros((2, len(location)), np.float32)
        if not self.layers or not len(location):
            return total
        order = z_order(locations)
        rank = np.argsort(order)[location]
        for number, layer in enumerate(self.layers):
            assert layer.centres is not None
            states = [[of_chunk[number]] for of_chunk in self.states]
            alone = Field([layer], states, self.steps, self.edges)
            neighbours = find_neighbours(locations[order], layer.centres)
            mean = self.local_means[number].at_locations(neighbours)[rank]
            total[0] += mean * alone.at_rows(locations, location, occupied)[0]
        return total


@dataclass(frozen=True, kw_only=True)
class SpatialSlope:
    """One coefficient's departures from its mean. It has no layer if it came out constant."""

    term: int
    centre: float  # The covariate is standardised by this mean
    sd: float  # and this standard deviation.
    field: Field  # Σz. Its states are always in this process.
    local_means: list[LocalMean]  # One for each layer.
    forecaster: Forecaster
    far: float  # The variance of the whole slope where no data inform it.
    power: float  # It shrinks as this power of the unexplained share.

    @cached_property
    def centring(self) -> Field:
        """The field Σm·z."""
        field = self.field
        return _Centring(field.layers, field.states, field.steps, field.edges, self.local_means)

    @property
    def bandwidths(self) -> list[float]:
        """Those of its scales that vary in space, in metres. One centre varies in time alone."""
        every = [layer.centres for layer in self.field.layers if layer.centres]
        return [centres.kernel.bandwidth for centres in every if len(centres) > 1]


@dataclass(frozen=True)
class SlopeValues:
    """A whole slope by (row,) or (step, cell), in the user's units."""

    slope: SpatialSlope
    mean: np.ndarray
    unexplained: np.ndarray
    added_variance: Any  # From empty steps, and from any path that the term follows in time.

    @property
    def sd(self) -> np.ndarray:
        share = np.clip(self.unexplained, 1e-12, 1) ** self.slope.power
        return np.sqrt(self.slope.far * share + self.added_variance)


def widen_covariance(covariance: np.ndarray, slopes: Sequence[SpatialSlope]) -> np.ndarray:
    """Turn the covariance of the mean coefficients into that of local ones, far from the data."""
    widened = covariance.copy()
    for slope in slopes:
        widened[slope.term, slope.term] = slope.far
    return widened


def calibrate_slope(slope: SpatialSlope, found: VaryingSlope, errors: Errors) -> SpatialSlope:
    """Add a slope's own uncertainty to `slope.far`, which is that of its mean, and set `power`.

    As for the field, what a row's own data would have added to the fit is what the fit did not
    know there. `errors` are those of the validation rows.
    """
    if not found.scales:
        return slope
    unit = errors.rows.link_unit
    samples = [scale.sample for scale in found.scales]
    added = unit * np.sum([(each.full - each.held_out) * each.column for each in samples], axis=0)
    gains = np.array([scale.scale.gained for scale in found.scales])
    spread = np.average([errors.average(each.column**2) for each in samples], weights=gains)
    # The mean slope alone is this unsure, even if all rows were independent.
    least = errors.mean_square / len(added)
    near = _UNSEEN_FACTOR * max(errors.average(errors.residual * added), least)
    near /= spread * slope.sd**2
    departure = unit / slope.sd * found.departure
    far = near + slope.far + errors.average(departure**2)
    if not slope.bandwidths:  # No local data then speak for the mean slope.
        near += slope.far

    unexplained = sum(
        layer.unexplained_part(kept.scale.second, kept.scale.support)
        for layer, kept in zip(slope.field.layers, found.scales, strict=True)
    )
    unexplained = np.clip(unexplained, 1e-12, 1)
    power = find_root(lambda power: far * errors.average(unexplained**power) - near, *_POWER_RANGE)
    return replace(slope, far=float(far), power=power)
