"""A slope that varies in space and time. Each of its scales is one more scale of the search.

A scale z adds z·(x − m) to the linear predictor, where x is the standardised covariate and m its
kernel mean at that bandwidth. Without m, a covariate that is high in a whole district would pass
for the field there, and the reverse. Together they add x·Σz − Σm·z, which is linear in x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from xcfstm.engine.compute.runner import fetch
from xcfstm.engine.compute.runs import z_order
from xcfstm.engine.evaluation.field import Field
from xcfstm.engine.evaluation.lanes import SlotRows
from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.report import SlopeReport
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import Working
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.regressor import Regressor
from xcfstm.engine.search.gathering import Gathering, gather_rows
from xcfstm.engine.search.holdout_tuning import Tuning
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.search.scales import CandidateScale, FittedScale
from xcfstm.engine.space.cells import Tiles
from xcfstm.engine.space.centres import Centres, Kernel
from xcfstm.engine.space.local_mean import LocalMean
from xcfstm.engine.space.neighbours import Neighbours, find_neighbours
from xcfstm.engine.terms.base import (
    Frame,
    LaneStates,
    Role,
    Slope,
    Summands,
    TermValues,
    find_term,
    select_terms,
)
from xcfstm.engine.terms.coefficients import Coefficients
from xcfstm.engine.terms.scales import ScaleSum, collect_members, sum_unexplained
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.terms.varying import VaryingCoefficient
from xcfstm.engine.time.temporal import Autoregressive, Independent
from xcfstm.engine.time.tuning import ParameterSpace
from xcfstm.engine.variance.errors import find_root

# A scale that varies in time alone has one centre, and a bandwidth of so many diagonals.
_EVERYWHERE = 100.0
_EVERY = 2  # A slope has its turn at every other bandwidth.
_FIRST_LOG_VARIANCE = -5.0
_FIRST_STRIDES = (2.0, 1.5)
_LATER_STRIDES = (1.5,)
# In rows' worth of deviance: what tuning finds in noise, in one try and in the best of a search.
_CHANCE_GAIN = 4.0
_FIRST_GAIN = 20.0
# The model holds the slopes' states itself, even on a cluster, so their number is bounded.
_STATES_PER_ROW = 3
_STATES_RANGE = (80_000, 1_000_000)
_POWER_RANGE = (0.2, 12.0)


@dataclass(frozen=True)
class _Centring(Field):
    """The field Σm·z, from the layers z of a slope. It has no unexplained share of its own."""

    local_means: Sequence[LocalMean]

    def at_tiles(self, tiles: Tiles, occupied: np.ndarray, layers: Sequence[int]) -> np.ndarray:
        total = np.zeros((3, len(occupied), tiles.n_cells), np.float32)
        for number in layers:
            centres = self.layers[number].centres
            assert centres is not None
            values = super().at_tiles(tiles, occupied, [number])[0]
            total[0] += values * self.local_means[number].at_tiles(tiles, centres)
        return total

    def at_rows(
        self, locations: np.ndarray, location: np.ndarray, occupied: np.ndarray
    ) -> np.ndarray:
        total = np.zeros((3, len(location)), np.float32)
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
class LocalSlope(ScaleSum):
    """One coefficient's departures from its mean. Its field is Σz, and always in this process."""

    column: int
    centre: float  # The covariate is standardised by this mean
    sd: float  # and this standard deviation.
    local_means: Sequence[LocalMean]  # One for each layer.
    sill: float  # The variance of the whole slope where no data inform it.
    power: float  # It shrinks as this power of the unexplained share.
    mean_variance: float  # The part of `sill` that `Coefficients` counts,
    average: float  # and the covariate's value in their average row.

    role = Role.FIXED

    @cached_property
    def _centring(self) -> Field:
        own = self.field
        return _Centring(own.layers, own.states, own.steps, own.edges, self.local_means)

    @property
    def bandwidths(self) -> list[float]:
        """Those of its scales that vary in space, in metres. One centre varies in time alone."""
        every = [layer.centres for layer in self.field.layers if layer.centres]
        return [centres.kernel.bandwidth for centres in every if len(centres) > 1]

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        own = targets.evaluate(self.field, self.forecaster)
        mean: Any = 0.0
        if self.field.layers:
            centring = targets.evaluate(self._centring, self.forecaster)
            mean = own.mean * self._standardise(targets.design) - centring.mean
        # Variances are in the user's units, whose squares a single float may not hold.
        variance = self.sill * np.clip(own.unexplained, 1e-12, 1, dtype=float) ** self.power
        slope = Slope(own.mean / self.sd, variance + own.added_variance / self.sd**2)
        slope_variance = self.compute_variance(targets.design)
        return TermValues(mean, slope_variance=slope_variance, slopes={self.column: [slope]})

    def _standardise(self, design: np.ndarray) -> np.ndarray:
        return (design[..., self.column] - self.centre) / self.sd

    def compute_variance(self, design: np.ndarray) -> np.ndarray:
        return (self.sill - self.mean_variance) * (design[..., self.column] - self.average) ** 2

    def _gather(
        self, predictors: Predictors, links: Links, knots: Knots, part: int, frame: Frame
    ) -> Gathering:
        regressor = Regressor.from_basis(frame.basis, self.column, self.centre, self.sd)
        columns = _centre_covariate(predictors, links, regressor, self.local_means[part])
        return gather_rows(predictors, links, knots, columns)

    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        for part in range(len(self.turns)):
            links = self._link(rows, part)
            mean = self.local_means[part].at_locations(links.neighbours)[rows.slots.location]
            column = (self._standardise(rows.design) - mean).astype(np.float32)
            for own, error in zip(states, errors, strict=True):
                values = np.zeros_like(error)
                links.subtract(own[part], values)
                error += column[:, None] * values


@dataclass
class _Found:
    """What the search has found for one covariate so far, in units of its sd."""

    regressor: Regressor
    scales: list[FittedScale] = field(default_factory=list)
    local_means: list[LocalMean] = field(default_factory=list)


class SlopeFit:
    """Offers each slope a scale whenever the search for the field offers it some centres."""

    def __init__(self, state: FitState) -> None:
        self._state = state
        columns = state.options.spatial_varying
        self._found = [_Found(Regressor.of(state.start, column)) for column in columns]
        has_time = len(state.steps) > 1
        model = Autoregressive() if has_time else Independent()
        self._space = ParameterSpace(model, has_level=has_time, unit=state.search.space.unit)

    def try_in_time(self, predictors: Predictors) -> Predictors:
        """Let each slope change from step to step, alike at all locations."""
        if not (self._found and self._space.has_level):
            return predictors
        layout, settings = self._state.layout, self._state.options.settings
        kernel = Kernel(_EVERYWHERE * layout.diagonal, settings.gaussian, settings.cut)
        middle = np.median(layout.xy, axis=0)
        centres = Centres.from_points(middle[None], kernel, corner=middle)
        return self.try_scale(predictors, Links.to_centres(predictors.problem, centres))

    def try_scale(self, predictors: Predictors, links: Links, number: int = 0) -> Predictors:
        """Give each slope in turn a scale at some centres, if it lowers the holdout deviance."""
        for found in self._found if number % _EVERY == 0 else ():
            predictors = self._offer(found, predictors, links)
        return predictors

    def _offer(self, found: _Found, predictors: Predictors, links: Links) -> Predictors:
        search, problem = self._state.search, predictors.problem
        local_mean = self._average_covariate(predictors, links, found.regressor)
        columns = _centre_covariate(predictors, links, found.regressor, local_mean)
        n_states = np.clip(_STATES_PER_ROW * search.n_rows, *_STATES_RANGE)
        knots = Knots.at_most(n_states / links.n_centres, problem.steps, problem.edges)
        gathering = gather_rows(predictors, links, knots, columns)
        candidate = CandidateScale(predictors, links, knots, gathering)
        point = candidate.tune(search.tuning_chunk, self._plan_tuning(found))
        trial, scale = candidate.try_out(self._space, point, search.settings.blend)
        n_held_rows = search.n_rows * np.mean(self._state.split.fold >= 0)
        by_chance = _CHANCE_GAIN if found.scales else _FIRST_GAIN
        least_gain = max(search.settings.least_gain, by_chance / n_held_rows)
        if not scale.gained > least_gain * predictors.loss:
            return predictors
        found.scales.append(scale)
        found.local_means.append(local_mean)
        return trial

    def _plan_tuning(self, found: _Found) -> Tuning:
        space, mix = self._space, self._state.options.settings.tuning_blend
        if not found.scales or len(found.scales[-1].centres or ()) == 1:
            return Tuning(space, space.start(_FIRST_LOG_VARIANCE), _FIRST_STRIDES, mix)
        start = space.clipped(found.scales[-1].point, restart=True)
        return Tuning(space, start, _LATER_STRIDES, mix)

    def _average_covariate(
        self, predictors: Predictors, links: Links, regressor: Regressor
    ) -> LocalMean:
        parts = predictors.problem.collect(
            _sum_covariate,
            predictors.eta,
            links.neighbours,
            regressor=regressor,
            working=predictors.problem.working,
            n_centres=links.n_centres,
        )
        return LocalMean(np.sum(parts, axis=0) * np.float32(self._space.unit))

    def add_terms(self, state: FitState) -> None:
        """Make a term of each slope, once the coefficients and the held-out errors are final."""
        coefficients = find_term(state.terms, Coefficients)
        for found in self._found:
            regressor, column = found.regressor, found.regressor.column
            members = collect_members(state, found.scales)
            members["field"] = replace(members["field"], states=fetch(members["field"].states))
            # The user's temporal model is the field's, and says nothing of a slope.
            members["forecaster"] = replace(members["forecaster"], models=[])
            mean_variance = float(coefficients.covariance[column, column])
            slope = LocalSlope(
                **members,
                column=column,
                centre=regressor.mean,
                sd=regressor.sd,
                local_means=found.local_means,
                sill=mean_variance,
                power=1.0,
                mean_variance=mean_variance,
                average=float(coefficients.average[column]),
            )
            unit = state.start.scaling.link_unit / regressor.sd
            departure = unit * sum(scale.sample.full.astype(float) for scale in found.scales)
            state.terms.append(_calibrate(slope, found, departure, state))
            state.slope_reports.append(_report(found, departure, state))


def _calibrate(slope: LocalSlope, found: _Found, departure: Any, state: FitState) -> LocalSlope:
    """Add a slope's own uncertainty to that of its mean.

    As for the field, what a row's own data would have added to the fit is what the fit did not
    know there. Those data cannot show the detail that the search left out, which is taken to be as
    large as their own effect on the fit.
    """
    if not found.scales:
        return slope
    errors, samples = state.errors, [scale.sample for scale in found.scales]
    added = np.sum([(each.full - each.held_out) * each.column for each in samples], axis=0)
    added = errors.rows.link_unit * added.astype(float)
    gains = [scale.gained for scale in found.scales]
    spread = np.average([errors.average(each.column**2) for each in samples], weights=gains)
    # The mean slope alone is this unsure, even if all rows were independent.
    least = errors.mean_square / len(added)
    shown = max(errors.average(errors.residual * added), least)
    nugget = (shown + errors.average(added**2)) / (spread * slope.sd**2)
    sill = nugget + slope.mean_variance + errors.average(departure**2)
    if not slope.bandwidths:  # No local data then speak for the mean slope.
        nugget += slope.mean_variance
    share = np.clip(sum_unexplained(slope.field, found.scales), 1e-12, 1, dtype=float)
    power = find_root(lambda power: sill * errors.average(share**power) - nugget, *_POWER_RANGE)
    return replace(slope, sill=float(sill), power=power)


def _report(found: _Found, departure: Any, state: FitState) -> SlopeReport:
    column, occupied = found.regressor.column, state.start.validation.occupied
    paths = select_terms(state.terms, VaryingCoefficient)
    whole = find_term(state.terms, Coefficients).estimate[column] + departure
    whole = whole + sum(path.mean[occupied] for path in paths if path.column == column)
    gained = sum(scale.gained for scale in found.scales)
    return SlopeReport(np.percentile(whole, [5, 50, 95]), state.share_of_loss(gained))


def _centre_covariate(
    predictors: Predictors, links: Links, regressor: Regressor, local_mean: LocalMean
) -> list:
    """Give for each chunk a handle of a covariate (slot,) less its kernel mean."""
    return predictors.problem.map(
        _subtract_local_mean, links.neighbours, regressor=regressor, local_mean=local_mean
    )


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
