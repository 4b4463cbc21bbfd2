"""The plan of the paper's method, and its own choices within the search."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xcfstm.engine.methods.temporal_choice import choose_temporal_model
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import Working
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.search.gathering import gather_rows
from xcfstm.engine.search.links import Links
from xcfstm.engine.search.loop import ScaleSearch
from xcfstm.engine.search.scales import CandidateScale, FittedScale
from xcfstm.engine.space.centres import Centres, Kernel, kmeans_centres
from xcfstm.engine.terms.base import find_term
from xcfstm.engine.terms.coefficients import add_coefficients
from xcfstm.engine.terms.field import SpatialField, add_field
from xcfstm.engine.terms.scales import sum_unexplained
from xcfstm.engine.terms.state import FitState, Stage
from xcfstm.engine.terms.varying import VaryingFit
from xcfstm.engine.variance.published import calibrate_as_published
from xcfstm.engine.variance.sandwich import estimate_as_published

# Shares of a row's noise. The first scale may be too broad to see a field, and its variance would
# then shrink all finer scales to nothing.
_UNSEEN_VARIANCE = 0.025
_ASSUMED_VARIANCE = 0.1


def plan_published(state: FitState) -> list[Stage]:
    """List the stages of the fit."""
    varying, origin = VaryingFit(), np.zeros(len(state.start.scaling.basis))
    return [
        _average_steps,
        partial(choose_temporal_model, has_level=False, carries_season=True),
        varying.fit,
        _fit_field,
        varying.refit,
        partial(add_coefficients, estimate_covariance=estimate_as_published, average=origin),
        _calibrate,
    ]


@dataclass(frozen=True, kw_only=True)
class _PublishedSearch(ScaleSearch):
    """k-means centres, the sampling precision of eq. 5, and the most likely parameters."""

    sites: np.ndarray  # (site, 2) Those among which the centres are placed.
    dispersion: float
    rng: np.random.Generator

    may_hurry = False

    def place_centres(self, kernel: Kernel) -> Centres:
        return kmeans_centres(self.sites, kernel, self.layout.diagonal, self.rng)

    def gather(self, predictors: Predictors, links: Links) -> CandidateScale:
        knots = self.choose_knots(predictors.problem, links)
        gathering = gather_rows(predictors, links, knots, effective=True)
        return CandidateScale(predictors, links, knots, gathering)

    def choose_reach(self, n_kept: int) -> None:
        return None

    def tune(
        self, candidate: CandidateScale, last: np.ndarray | None, kept: list[FittedScale]
    ) -> np.ndarray:
        if last is not None:
            return last
        space = self.space
        point = candidate.find_most_likely(space, self.dispersion)
        share = space.dynamics(point).prior[0] / space.unit
        if share >= _UNSEEN_VARIANCE:
            return point
        is_variance = np.array([kind == "variance" for kind in space.free.values()])
        return point + is_variance * np.log(_ASSUMED_VARIANCE / share)


def _average_steps(state: FitState) -> None:
    problem = state.predictors.problem
    sums = problem.collect(_sum_steps, state.predictors.eta, working=problem.working)
    score, weight = np.concatenate(sums)[..., 0].T
    state.step_levels = score / np.maximum(weight, 1e-30)


def _sum_steps(chunk: Chunk, eta: np.ndarray, working: Working) -> np.ndarray:
    return chunk.sum_by_step(*working(chunk, eta))


def _fit_field(state: FitState) -> None:
    """Choose the scales with centres among the training sites, and refit with them among all."""
    xy, advance = state.layout.xy, state.search.advance
    members: dict = vars(state.search) | {"advance": lambda share: advance(share / 2)}
    search = _PublishedSearch(
        **members, sites=xy[state.split.fold != 0], dispersion=state.start.dispersion, rng=state.rng
    )
    predictors = state.predictors
    state.found = search.descend(predictors)
    # The last pass puts centres at the held-out sites too, so the errors are those of the first.
    state.predictors = state.found.predictors
    state.measure_errors()

    search, scales = replace(search, sites=xy), []
    for chosen in state.found.scales:
        candidate = search.gather(predictors, search.link(predictors.problem, chosen.bandwidth))
        predictors, scale = candidate.try_out(search.space, chosen.point, search.settings.blend)
        scales.append(replace(scale, gained=chosen.gained))
        search.advance(1 / len(state.found.scales))
        del candidate  # The next scale's links are as large again.
    state.predictors = predictors
    add_field(state, scales)


def _calibrate(state: FitState) -> None:
    state.noise = state.residuals.noise * state.start.scaling.link_unit**2
    field = find_term(state.terms, SpatialField).field
    unexplained = np.zeros(len(state.leverage)) + sum_unexplained(field, state.found.scales)
    state.calibration = calibrate_as_published(state.errors, unexplained, state.noise)
