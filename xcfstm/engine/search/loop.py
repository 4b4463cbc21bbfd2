"""The coarse-to-fine search (section 3.4 of the paper)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xcfstm._threads import start_call
from xcfstm.engine.rows.predictors import Predictors, Problem
from xcfstm.engine.search.gathering import gather_within_sites
from xcfstm.engine.search.holdout_tuning import Tuning
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.search.scales import CandidateScale, FittedScale
from xcfstm.engine.search.settings import MethodSettings
from xcfstm.engine.space.cells import Reach
from xcfstm.engine.space.centres import Centres, Kernel, grid_centres
from xcfstm.engine.space.sites import Layout
from xcfstm.engine.time.tuning import ParameterSpace

STATES_PER_ROW = 6  # A scale with more pools its steps,
STATES_ALLOWED = 80_000  # but this many are allowed however few the rows.

_REGIONAL_SITES = 100  # A scale is regional if it has so many sites for each centre.

ROUNDING_GAIN = 1e-6  # A deviance that falls by a smaller share has not fallen.
_KEPT_MISS = 0.1  # A miss is still kept if it gains this share of the least gain.
_STALLED = 2  # Misses in a row, after which the search hurries.

# Where tuning starts, as the log of a variance over a row's noise, and how far each round looks.
_FIRST_LOG_VARIANCE = -3.0
_FIRST_STRIDES = (2.0, 2.0, 1.5)
_LATER_STRIDES = (1.5,)  # Once a scale has been kept.

# Takes the predictors, a bandwidth's links and its number, and has its turn after the field.
AfterScale = Callable[[Predictors, Links, int], Predictors]


class RegionalScales(NamedTuple):
    """The scales down to a bandwidth, with the predictors before and after they were added."""

    bandwidth: float
    before: Predictors
    after: Predictors


@dataclass(frozen=True)
class SearchResult:
    """The outcome of one pass from coarse to fine."""

    predictors: Predictors
    scales: list[FittedScale]
    tried: list[tuple[float, float, bool]]  # Bandwidth, holdout deviance, and whether kept.
    exhausted: bool  # Whether it ran out of bandwidths before it ran out of patience.
    regional: RegionalScales


@dataclass
class _Misses:
    """The scales in a row that have gained too little."""

    tried: int = 0
    # The paper's Q. Misses far above the sites' spacing do not count, as detail may yet come.
    # Bandwidths that are skipped below it do.
    counted: int = 0

    @property
    def is_stalled(self) -> bool:
        return self.tried >= _STALLED

    @property
    def allows_skipping(self) -> bool:
        """Whether the search has stalled, with misses that the patience will not soon end."""
        return self.is_stalled and self.tried > self.counted


@dataclass(frozen=True)
class ScaleSearch:
    """The bandwidths to try, and all else that the search needs besides the current fit."""

    layout: Layout
    settings: MethodSettings
    space: ParameterSpace  # Of the temporal parameters.
    n_rows: int
    tuning_chunk: int
    seed: int
    advance: Callable[[float], None]  # It is told each share of the work that is done.

    may_hurry = True  # Whether it may skip bandwidths once it has stalled, and link ahead.

    @property
    def bandwidths(self) -> np.ndarray:
        settings = self.settings
        first = settings.first_bandwidth * self.layout.diagonal
        last = min(settings.last_bandwidth * self.layout.spacing, first)
        count = int(np.log(last / first) / np.log(settings.bandwidth_ratio) + 1e-6) + 1
        return first * settings.bandwidth_ratio ** np.arange(count)

    def descend(
        self, predictors: Predictors, after_scale: AfterScale | None = None
    ) -> SearchResult:
        """Keep each scale that lowers the holdout deviance, until several in a row do not."""
        settings, bandwidths = self.settings, self.bandwidths
        kept: list[FittedScale] = []
        regional = RegionalScales(np.inf, predictors, predictors)
        tried = []
        misses = _Misses()
        point, problem = None, predictors.problem
        # An idle thread finds the next scale's links. Chunks with sites of their own leave none.
        n_threads = (
            problem.runner.n_threads if self.may_hurry and not any(problem.same_sites_as) else 1
        )
        upcoming: dict[int, Callable[[], Links]] = {}
        for number, bandwidth in enumerate(bandwidths):
            self.advance(1 / len(bandwidths))
            if misses.counted >= settings.patience:
                break
            is_fine = bandwidth < settings.free_spacings * self.layout.spacing
            if number % 2 and misses.allows_skipping and self.may_hurry:
                misses.counted += is_fine
                continue

            links = upcoming[number]() if number in upcoming else self.link(problem, bandwidth)
            if n_threads > 1 and number + 1 < len(bandwidths):
                link_next = partial(self.link, problem, bandwidths[number + 1])
                upcoming = {number + 1: start_call(link_next, n_threads)}
            candidate = self.gather(predictors, links)
            point = self.tune(candidate, point, kept)
            reach = self.choose_reach(len(kept))
            trial, scale = candidate.try_out(self.space, point, settings.blend, reach)

            least_kept = settings.least_gain * (1 if misses.is_stalled else _KEPT_MISS)
            is_kept = bool(scale.gained > max(least_kept, ROUNDING_GAIN) * predictors.loss)
            tried.append((float(bandwidth), trial.loss, is_kept))
            if scale.gained > max(settings.least_gain, ROUNDING_GAIN) * predictors.loss:
                misses = _Misses()
            elif number >= settings.free_scales:
                misses.tried += 1
                misses.counted += is_fine
            if is_kept:
                kept.append(scale)
                predictors = trial
                if links.n_centres * _REGIONAL_SITES <= len(self.layout.xy):
                    regional = regional._replace(bandwidth=bandwidth, after=predictors)
            if after_scale is not None:
                predictors = after_scale(predictors, links, number)
            del links, candidate  # The next scale's links are as large again.
        exhausted = misses.counted < settings.patience
        return SearchResult(predictors, kept, tried, exhausted, regional)

    def link(self, problem: Problem, bandwidth: float) -> Links:
        kernel = Kernel(float(bandwidth), self.settings.gaussian, self.settings.cut)
        return Links.to_centres(problem, self.place_centres(kernel))

    def place_centres(self, kernel: Kernel) -> Centres:
        # Each bandwidth has a generator of its own, so the order of the calls cannot matter.
        number = int(np.sum(self.bandwidths > kernel.bandwidth))
        return grid_centres(self.layout.xy, kernel, np.random.default_rng([self.seed, number]))

    def choose_knots(self, problem: Problem, links: Links) -> Knots:
        n_states = max(STATES_PER_ROW * self.n_rows, STATES_ALLOWED)
        return Knots.at_most(n_states / links.n_centres, problem.steps, problem.edges)

    def gather(self, predictors: Predictors, links: Links) -> CandidateScale:
        knots = self.choose_knots(predictors.problem, links)
        gathering = gather_within_sites(predictors, links, knots)
        return CandidateScale(predictors, links, knots, gathering)

    def choose_reach(self, n_kept: int) -> Reach:
        """Let the scales take turns at measuring how near the data are: ever, and at each step."""
        return "step" if n_kept % 2 and self.space.has_level else "lasting"

    def tune(
        self, candidate: CandidateScale, last: np.ndarray | None, kept: list[FittedScale]
    ) -> np.ndarray:
        """Tune from the `last` parameters, kept or not, so that a poor start is left behind."""
        start = self.space.start(_FIRST_LOG_VARIANCE) if last is None else last
        strides = _LATER_STRIDES if kept else _FIRST_STRIDES
        start = self.space.clipped(start, restart=True)
        tuning = Tuning(self.space, start, strides, self.settings.tuning_blend, within_sites=True)
        return candidate.tune(self.tuning_chunk, tuning)
