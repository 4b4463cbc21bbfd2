"""Slopes that vary in space: each scale of a slope is one more scale of the loop.

A slope's scale multiplies the covariate less its kernel mean at that bandwidth. Without that, a
covariate that is high in a whole district would pass for the field there, and the reverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import Working
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.search.holdout_tuning import Tuning
from xcfstm.engine.search.links import Links
from xcfstm.engine.search.scales import CandidateScale, KeptScale, SlopeSample
from xcfstm.engine.search.settings import MethodSettings
from xcfstm.engine.search.step_effects import Regressor
from xcfstm.engine.space.centres import Centres, Kernel
from xcfstm.engine.space.local_mean import LocalMean
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.space.sites import Layout
from xcfstm.engine.time.tuning import Space

# A scale that varies in time alone has one centre, and a bandwidth of so many diagonals.
_EVERYWHERE = 100.0

_FIRST_LOG_VARIANCE = -5.0
_FIRST_STRIDES = (2.0, 1.5)
_LATER_STRIDES = (1.5,)
_PATIENCE = 3  # Misses in a row, after which a term is left as it is.
_CHANCE_GAIN = 4.0  # In rows' worth of deviance. Tuning finds this much in noise.

# The model holds the slopes' states itself, even on a cluster, so their number is bounded.
_STATES_PER_ROW = 3
_STATES_RANGE = (80_000, 1_000_000)


@dataclass(frozen=True)
class SlopeScale:
    """One kept scale of a slope, in units of the standardised covariate."""

    scale: KeptScale
    local_mean: LocalMean
    sample: SlopeSample


@dataclass
class VaryingSlope:
    """What the search has found for one term so far."""

    regressor: Regressor
    scales: list[SlopeScale] = field(default_factory=list)
    misses: int = 0

    @property
    def departure(self) -> Any:
        """The sum of its scales at the validation rows, in fit 0."""
        return sum(scale.sample.full for scale in self.scales)

    @property
    def effect(self) -> Any:
        """What they add to the linear predictor there."""
        return sum(scale.sample.full * scale.sample.column for scale in self.scales)


class SlopeSearch:
    """Offers each term a scale, whenever the search for the field offers it some centres."""

    def __init__(
        self,
        regressors: Sequence[Regressor],
        *,
        settings: MethodSettings,
        space: Space,
        n_rows: int,
        n_held_rows: float,
        tuning_chunk: int,
    ) -> None:
        self.slopes = [VaryingSlope(regressor) for regressor in regressors]
        self._settings = settings
        self._space = space
        self._n_states = np.clip(_STATES_PER_ROW * n_rows, *_STATES_RANGE)
        self._least_gain = max(settings.least_gain, _CHANCE_GAIN / n_held_rows)
        self._tuning_chunk = tuning_chunk

    def try_in_time(self, predictors: Predictors, layout: Layout) -> Predictors:
        """Let each slope change from step to step, alike at all locations."""
        kernel = Kernel(_EVERYWHERE * layout.diagonal, self._settings.gaussian, self._settings.cut)
        middle = np.median(layout.xy, axis=0)
        centres = Centres.from_points(middle[None], kernel, corner=middle)
        predictors = self.try_scale(predictors, Links.to_centres(predictors.problem, centres))
        for slope in self.slopes:
            slope.misses = 0  # A slope that is steady in time may still vary in space.
        return predictors

    def try_scale(self, predictors: Predictors, links: Links) -> Predictors:
        """Give each term in turn a scale at some centres, if it lowers the holdout deviance."""
        for slope in self.slopes:
            if slope.misses >= _PATIENCE:
                continue
            local_mean, columns = self._centre(predictors, links, slope.regressor)
            candidate = CandidateScale(predictors, links, self._n_states, columns=columns)
            point = candidate.tune(self._tuning_chunk, self._plan_tuning(slope))
            trial = candidate.try_out(self._space, point, self._settings.blend)
            if trial.scale.gained > self._least_gain * predictors.loss:
                assert trial.slope_sample is not None
                slope.scales.append(SlopeScale(trial.scale, local_mean, trial.slope_sample))
                slope.misses = 0
                predictors = trial.predictors
            else:
                slope.misses += 1
        return predictors

    def _plan_tuning(self, slope: VaryingSlope) -> Tuning:
        space = self._space
        tuning = Tuning(
            space, space.start(_FIRST_LOG_VARIANCE), _FIRST_STRIDES, self._settings.tuning_blend
        )
        last = slope.scales[-1].scale if slope.scales else None
        if last is None or len(last.centres or ()) == 1:
            return tuning
        return replace(
            tuning, start=space.clipped(last.point, restart=True), strides=_LATER_STRIDES
        )

    def _centre(
        self, predictors: Predictors, links: Links, regressor: Regressor
    ) -> tuple[LocalMean, list]:
        """Return a covariate's kernel mean, and for each chunk a handle of what it leaves."""
        problem = predictors.problem
        parts = problem.collect(
            _sum_covariate,
            predictors.eta,
            links.neighbours,
            regressor=regressor,
            working=problem.working,
            n_centres=links.n_centres,
        )
        local_mean = LocalMean(np.sum(parts, axis=0) * np.float32(self._space.unit))
        columns = problem.map(
            _subtract_local_mean, links.neighbours, regressor=regressor, local_mean=local_mean
        )
        return local_mean, columns


def _sum_covariate(
    chunk: Chunk,
    eta: np.ndarray,
    neighbours: Neighbours,
    regressor: Regressor,
    working: Working,
    n_centres: int,
) -> np.ndarray:
    weight = chunk.weight[0] if working.family.is_linear else working(chunk, eta)[1][0]
    location = chunk.runs.spread(np.arange(len(chunk.site)))
    total = np.bincount(location, weight * regressor.evaluate(chunk))
    return LocalMean.sum_locations(neighbours, total, np.bincount(location, weight), n_centres)


def _subtract_local_mean(
    chunk: Chunk, neighbours: Neighbours, regressor: Regressor, local_mean: LocalMean
) -> np.ndarray:
    return regressor.evaluate(chunk) - chunk.runs.spread(local_mean.at_locations(neighbours))
