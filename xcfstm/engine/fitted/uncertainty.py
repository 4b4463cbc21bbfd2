"""Variances on the link scale, given what the holdout taught (see `calibration`)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcfstm.engine.cells import Tiles
from xcfstm.engine.field import Layer
from xcfstm.engine.local_sums import blend
from xcfstm.engine.neighbours import find_neighbours
from xcfstm.engine.runs import single_runs

LEAST_RATIO = 0.1


@dataclass(frozen=True)
class Roughness:
    """How much larger than usual the errors are around a place: one more blend, fixed in time."""

    layer: Layer
    states: np.ndarray  # (centre, 1, 2)

    def at_tiles(self, tiles: Tiles) -> np.ndarray:
        out = tiles.zeros(1), tiles.zeros(1)
        self.layer.at_tiles(tiles, self.states, np.zeros(1, int), out)
        return np.maximum(1 + out[0][0, : tiles.n_cells], LEAST_RATIO)

    def at_places(self, xy: np.ndarray) -> np.ndarray:
        assert self.layer.centres is not None
        runs = single_runs(np.arange(len(xy)), np.zeros(len(xy)))
        neighbours = find_neighbours(xy, self.layer.centres)
        excess = blend(runs, neighbours, self.states[..., None], self.layer.mix)[0][0]
        return np.maximum(1 + excess.astype(float), LEAST_RATIO)


@dataclass(frozen=True)
class Uncertainty:
    far: float  # Variance of the field where no data inform it.
    power: float  # It shrinks as this power of the unexplained share.
    dispersion: float
    average: np.ndarray  # Row of the design about which the field makes up for the coefficients.
    slope_share: float  # How much of the slopes' variance is left beside the data.
    step_ratio: np.ndarray  # Error variance of each occupied step against the usual.
    roughness: Roughness | None = None
    site_scale: float = 0.0  # Variance at a fitted site, for each unexplained share of its effect.
    site_slope_share: float = 0.0
    site_dispersion: float = 0.0

    def slopes(self, design: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """x'Σx of eq. 14, about the average row."""
        centred = design - self.average
        return np.maximum(np.einsum("...i,...i->...", centred @ covariance, centred), 0)

    def field_share(self, left: np.ndarray) -> np.ndarray:
        return np.clip(left, 1e-12, 1) ** self.power

    def at_new_places(self, left: np.ndarray, slopes: np.ndarray, ratio: Any) -> tuple[Any, Any]:
        """Variance of the linear predictor, and the dispersion."""
        share = self.field_share(left)
        near, raised = 1 - share, share * ratio  # The ratio scales the odds, so `far` still bounds.
        field = np.float64(self.far) * (raised / (near + raised))
        latent = field + slopes * (1 - (1 - self.slope_share) * near)
        return latent, np.float64(self.dispersion) * ratio

    def at_fitted_sites(self, left: np.ndarray, slopes: np.ndarray, ratio: Any) -> tuple[Any, Any]:
        latent = self.site_scale * left * ratio + self.site_slope_share * slopes
        return latent, self.site_dispersion * ratio
