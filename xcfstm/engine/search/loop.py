"""The coarse-to-fine search (section 3.4 of the paper), for both methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xcfstm.engine.rows.predictors import Predictors, Problem
from xcfstm.engine.search.holdout_tuning import Tuning
from xcfstm.engine.search.links import LinkPrefetcher, Links
from xcfstm.engine.search.scales import CandidateScale, KeptScale
from xcfstm.engine.search.settings import MethodSettings
from xcfstm.engine.search.slopes import SlopeSearch
from xcfstm.engine.space.centres import Kernel, grid_centres, kmeans_centres
from xcfstm.engine.space.local_sums import Blend
from xcfstm.engine.space.sites import Layout
from xcfstm.engine.time.tuning import Space

STATES_PER_ROW = 6  # A scale with more pools its steps,
SITE_STATES_PER_ROW = 18  # and so does the site effect,
STATES_ALLOWED = 80_000  # but this many are allowed however few the rows.

_REGIONAL_SITES = 100  # A scale is regional if it has so many sites for each centre.

ROUNDING_GAIN = 1e-6  # A deviance that falls by a smaller share has not fallen.
_KEPT_MISS = 0.1  # A miss is still kept if it gains this share of the least gain.
_SLOPE_EVERY = 2
_STALLED = 2  # Misses in a row, after which the search hurries.

# Where tuning starts, as the log of a variance over a row's noise, and how far each round looks.
_FIRST_LOG_VARIANCE = -3.0
_FIRST_STRIDES = (2.0, 2.0, 1.5)
_LATER_STRIDES = (1.5,)  # From the parameters of the last scale that was kept.

_FINEST_LASTING = 1 / 50  # Of the diagonal.
_NO_VARIANCE = 1e-7  # Of a row's noise. The smoother needs some.

_SITE_LOG_VARIANCE = -1.0
_SITE_STRIDES = (2, 2, 2, 1, 1)
_SITE_BLEND = Blend(gain=1.0, fade=0.0)
_SITE_LEAST_GAIN = 5e-3  # Of the hidden rows' deviance.


class RegionalScales(NamedTuple):
    """The scales down to a bandwidth, with the predictors before and after they were added."""

    bandwidth: float
    before: Predictors
    after: Predictors


@dataclass(frozen=True)
class Search:
    """The outcome of one pass from coarse to fine."""

    predictors: Predictors
    scales: list[KeptScale]
    tried: list[tuple[float, float, bool]]  # Bandwidth, holdout deviance, and whether kept.
    exhausted: bool = False  # Whether it ran out of bandwidths before it ran out of patience.
    regional: RegionalScales | None = None

    def merge(self, earlier: Search) -> Search:
        """Add what an earlier pass tried and kept, with all scales in order from coarse to fine."""
        scales = sorted(earlier.scales + self.scales, key=lambda scale: -scale.bandwidth)
        return replace(self, scales=scales, tried=earlier.tried + self.tried)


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
class BandwidthSequence:
    """The bandwidths to try, and all else that the search needs besides the current fit."""

    layout: Layout
    training: np.ndarray  # (site,) True where the first fold does not hold the site out.
    settings: MethodSettings
    space: Space  # Of the temporal parameters.
    dispersion: float
    n_rows: int
    tuning_chunk: int
    rng: np.random.Generator
    advance: Callable[[float], None]  # It is told each share of the work that is done.
    is_lasting: bool = False  # Whether its scales are the same at every step.

    @property
    def bandwidths(self) -> np.ndarray:
        settings = self.settings
        first = settings.first_bandwidth * self.layout.diagonal
        last = min(settings.last_bandwidth * self.layout.spacing, first)
        count = int(np.log(last / first) / np.log(settings.bandwidth_ratio) + 1e-6) + 1
        return first * settings.bandwidth_ratio ** np.arange(count)

    def make_lasting(self) -> BandwidthSequence:
        """Return a sequence of scales that do not change in time, at bandwidths between these."""
        settings, space = self.settings, self.space
        first = settings.first_bandwidth * np.sqrt(settings.bandwidth_ratio)
        finest = _FINEST_LASTING * self.layout.diagonal / self.layout.spacing
        settings = replace(
            settings,
            first_bandwidth=first,
            last_bandwidth=max(settings.last_bandwidth, finest),
        )
        still = {
            name: _NO_VARIANCE * space.unit if kind == "variance" else 0.0
            for name, kind in space.model.parameters.items()
        }
        return replace(
            self,
            settings=settings,
            space=replace(space, fixed=still),
            advance=lambda share: None,
            is_lasting=True,
        )

    def descend(self, predictors: Predictors, slopes: SlopeSearch | None = None) -> Search:
        """Keep each scale that lowers the holdout deviance, until several in a row do not.

        At every other bandwidth, the varying `slopes` have their turn after the field.
        """
        settings, bandwidths = self.settings, self.bandwidths
        n_passes = 2 if settings.published else 1
        kept: list[KeptScale] = []
        regional = RegionalScales(np.inf, predictors, predictors)
        tried = []
        misses = _Misses()
        point = self.space.start(_FIRST_LOG_VARIANCE)
        prefetcher = self._make_prefetcher(predictors.problem)
        for number, bandwidth in enumerate(bandwidths):
            self.advance(1 / len(bandwidths) / n_passes)
            if misses.counted >= settings.patience:
                break
            is_fine = bandwidth < settings.free_spacings * self.layout.spacing
            if number % 2 and misses.allows_skipping and not settings.published:
                misses.counted += is_fine
                continue

            following = bandwidths[number + 1] if number + 1 < len(bandwidths) else None
            links = prefetcher.get(bandwidth, following)
            candidate = self._gather(predictors, links)
            if not settings.published:
                point = self._tune(candidate, point, kept)
            elif number == 0:
                point = candidate.find_most_likely(self.space, self.dispersion)
            trial = candidate.try_out(self.space, point, settings.blend)

            gained = trial.scale.gained
            least_kept = settings.least_gain * (1 if misses.is_stalled else _KEPT_MISS)
            is_kept = bool(gained > max(least_kept, ROUNDING_GAIN) * predictors.loss)
            tried.append((float(bandwidth), trial.predictors.loss, is_kept))
            if gained > max(settings.least_gain, ROUNDING_GAIN) * predictors.loss:
                misses = _Misses()
            elif number >= settings.free_scales:
                misses.tried += 1
                misses.counted += is_fine
            if is_kept:
                kept.append(trial.scale)
                predictors = trial.predictors
                if links.n_centres * _REGIONAL_SITES <= len(self.layout.xy):
                    regional = regional._replace(bandwidth=bandwidth, after=predictors)
            if slopes is not None and number % _SLOPE_EVERY == 0:
                predictors = slopes.try_scale(predictors, links)
            del links, candidate  # The next scale's links are as large again.
        exhausted = misses.counted < settings.patience
        return Search(predictors, kept, tried, exhausted, regional)

    def repeat(self, predictors: Predictors, chosen: list[KeptScale]) -> Search:
        """Fit the chosen scales again with centres among all sites, as the paper's last pass."""
        kept = []
        for old in chosen:
            links = self._link(predictors.problem, slice(None), old.bandwidth, self.rng)
            candidate = self._gather(predictors, links)
            trial = candidate.try_out(self.space, old.point, self.settings.blend)
            kept.append(replace(trial.scale, gained=old.gained))
            predictors = trial.predictors
            self.advance(0.5 / len(chosen))
            del links, candidate
        return Search(predictors, kept, tried=[])

    def fit_site_effect(self, predictors: Predictors) -> tuple[Predictors, KeptScale | None]:
        """Give each site a series of its own, if that helps to predict the hidden rows."""
        space = replace(self.space, fixed={})  # What the user fixes holds for spatial scales only.
        links = Links.to_sites(predictors.problem, len(self.layout.xy))
        candidate = self._gather(predictors, links)
        tuning = Tuning(space, space.start(_SITE_LOG_VARIANCE), _SITE_STRIDES, _SITE_BLEND)
        trial = candidate.try_out(space, candidate.tune(self.tuning_chunk, tuning), _SITE_BLEND)
        if trial.scale.gained > _SITE_LEAST_GAIN * predictors.hidden_loss:
            return trial.predictors, trial.scale
        return predictors, None

    def _gather(self, predictors: Predictors, links: Links) -> CandidateScale:
        per_row = STATES_PER_ROW if links.centres else SITE_STATES_PER_ROW
        n_states = 0 if self.is_lasting else max(per_row * self.n_rows, STATES_ALLOWED)
        return CandidateScale(predictors, links, n_states, effective=self.settings.published)

    def _make_prefetcher(self, problem: Problem) -> LinkPrefetcher:
        # Chunks with sites of their own keep all threads busy, and the paper's links are large.
        may_prefetch = not (any(problem.same_sites_as) or self.settings.published)
        n_threads = problem.runner.n_threads if may_prefetch else 1
        return LinkPrefetcher(partial(self._link, problem, self.training), self.rng, n_threads)

    def _link(
        self,
        problem: Problem,
        among: np.ndarray | slice,
        bandwidth: float,
        rng: np.random.Generator,
    ) -> Links:
        """Place centres among all sites or, for the paper's method, `among` some."""
        layout = self.layout
        kernel = Kernel(float(bandwidth), self.settings.gaussian, self.settings.cut)
        if self.settings.published:
            centres = kmeans_centres(layout.xy[among], kernel, layout.diagonal, rng)
        else:
            centres = grid_centres(layout.xy, kernel, rng)
        return Links.to_centres(problem, centres)

    def _tune(
        self, candidate: CandidateScale, last: np.ndarray, kept: list[KeptScale]
    ) -> np.ndarray:
        """Tune from the last kept scale's parameters or, without one, from the `last` tried."""
        strides: tuple[float, ...] = _FIRST_STRIDES
        if kept:
            last, strides = kept[-1].point, _LATER_STRIDES
        start = self.space.clipped(last, restart=True)
        tuning = Tuning(self.space, start, strides, self.settings.tuning_blend)
        return candidate.tune(self.tuning_chunk, tuning)
