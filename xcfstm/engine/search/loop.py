"""The coarse-to-fine search, for both methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcfstm.engine.centres import Centres, Kernel, grid_centres, kmeans_centres
from xcfstm.engine.local_sums import Blend
from xcfstm.engine.paths import Paths
from xcfstm.engine.recipes import Recipe
from xcfstm.engine.scales import FIRST_STRIDES, STRIDES, Scale, Trial
from xcfstm.engine.sites import Layout
from xcfstm.engine.smoothing import Dynamics
from xcfstm.engine.tuning import Space

SITE_BLEND = Blend(gain=1.0, fade=0.0)


@dataclass(frozen=True)
class Rung:
    """A scale that was kept."""

    centres: Centres | None  # None for the site effect.
    stride: int
    parameters: dict[str, float]
    point: np.ndarray
    dynamics: Dynamics
    mix: Blend
    gained: float
    states: list  # Handles of path 0's (centre, knot, 2) arrays.
    second: np.ndarray
    support: np.ndarray

    @property
    def bandwidth(self) -> float:
        return 0.0 if self.centres is None else self.centres.kernel.bandwidth

    @property
    def prior(self) -> float:
        return float(self.dynamics.prior[0])


@dataclass(frozen=True)
class Search:
    paths: Paths
    rungs: list[Rung]
    tried: list[tuple[float, float, bool]]  # Bandwidth, holdout deviance, and whether kept.
    exhausted: bool = False


@dataclass(frozen=True)
class Ladder:
    """Everything that the search needs besides the current fit."""

    layout: Layout
    training: np.ndarray  # The sites that the first fold does not hold out.
    recipe: Recipe
    space: Space
    dispersion: float
    n_rows: int
    fullest: int  # The chunk to tune on.
    rng: np.random.Generator
    advance: Callable[[float], None]  # Told each share of the work that is done.

    @property
    def bandwidths(self) -> np.ndarray:
        recipe = self.recipe
        first = recipe.first_bandwidth * self.layout.diagonal
        last = min(recipe.last_bandwidth * self.layout.spacing, first)
        count = int(np.log(last / first) / np.log(recipe.bandwidth_ratio) + 1e-6) + 1
        return first * recipe.bandwidth_ratio ** np.arange(count)

    def descend(self, paths: Paths) -> Search:
        """Keep each scale that lowers the holdout deviance, until several in a row do not."""
        recipe, space, bandwidths = self.recipe, self.space, self.bandwidths
        rungs: list[Rung] = []
        tried, misses, idle, point = [], 0, 0, space.start(-3.0)
        for number, bandwidth in enumerate(bandwidths):
            self.advance(1 / len(bandwidths) / (1 + recipe.published))
            if misses >= recipe.patience:
                break
            # Far above the sites' spacing, detail may yet come: a dry spell only hurries us.
            dry = idle >= 2
            hopeful = bandwidth >= recipe.free_spacings * self.layout.spacing
            if number % 2 and dry and idle > misses and not recipe.published:
                misses += not hopeful
                continue
            centres = self._centres(bandwidth, self.training)
            scale = Scale(paths, centres, len(centres), self.n_rows, recipe.published)
            if not recipe.published:
                start = space.clipped(rungs[-1].point if rungs else point, restart=True)
                strides = STRIDES[: 1 if dry else None] if rungs else FIRST_STRIDES
                point = scale.tuned(self.fullest, space, start, strides, recipe.tuning_blend)
            elif number == 0:
                point = scale.most_likely(space, self.dispersion)
            dynamics = space.dynamics(point)
            trial = scale.tried(dynamics, recipe.blend(float(dynamics.prior[0])))
            gained = paths.loss - trial.paths.loss
            kept = bool(gained > max(recipe.least_gain * (1 if dry else 0.1), 1e-6) * paths.loss)
            tried.append((float(bandwidth), trial.paths.loss, kept))
            if gained > max(recipe.least_gain, 1e-6) * paths.loss:
                misses = idle = 0
            elif number >= recipe.free_scales:
                idle, misses = idle + 1, misses + (not hopeful)
            if kept:
                rungs.append(self._rung(centres, scale, trial, space, point, gained))
                paths = trial.paths
        return Search(paths, rungs, tried, misses < recipe.patience)

    def repeat(self, paths: Paths, chosen: list[Rung]) -> Search:
        """Fit the chosen scales again, with centres placed among all sites."""
        rungs = []
        for old in chosen:
            centres = self._centres(old.bandwidth, slice(None))
            scale = Scale(paths, centres, len(centres), self.n_rows, self.recipe.published)
            trial = scale.tried(old.dynamics, old.mix)
            rungs.append(self._rung(centres, scale, trial, self.space, old.point, old.gained))
            paths = trial.paths
            self.advance(0.5 / len(chosen))
        return Search(paths, rungs, [])

    def site_effect(self, paths: Paths, space: Space) -> tuple[Paths, Rung | None]:
        """Each site's own series, kept if it helps to predict the hidden rows."""
        scale = Scale(paths, None, len(self.layout.xy), self.n_rows)
        point = scale.tuned(
            self.fullest, space, space.start(-1.0), (2, 2, 2, 1, 1, 0.5), SITE_BLEND
        )
        trial = scale.tried(space.dynamics(point), SITE_BLEND)
        gained = paths.hidden_loss - trial.paths.hidden_loss
        if not gained > 5e-3 * paths.hidden_loss:
            return paths, None
        return trial.paths, self._rung(None, scale, trial, space, point, gained)

    def _centres(self, bandwidth: float, among: np.ndarray | slice) -> Centres:
        kernel = Kernel(float(bandwidth), self.recipe.gaussian, self.recipe.cut)
        if self.recipe.published:
            return kmeans_centres(self.layout.xy[among], kernel, self.layout.diagonal, self.rng)
        return grid_centres(self.layout.xy, kernel, self.rng)

    @staticmethod
    def _rung(
        centres: Centres | None,
        scale: Scale,
        trial: Trial,
        space: Space,
        point: np.ndarray,
        gained: float,
    ) -> Rung:
        return Rung(
            centres,
            scale.knots.stride,
            space.parameters(point),
            point,
            trial.dynamics,
            trial.mix,
            gained,
            trial.states,
            trial.second,
            trial.support,
        )
