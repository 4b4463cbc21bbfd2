"""The spatial field: the sum of the scales that the search kept (eq. 9)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xcfstm.engine.compute.hashing import normal_vectors
from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.evaluation.field import Field
from xcfstm.engine.evaluation.lanes import subtract_terms
from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.report import ScaleReport
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.search.gathering import Gathering, gather_within_sites
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.search.scales import FittedScale
from xcfstm.engine.space.cells import unreached
from xcfstm.engine.terms.base import (
    Frame,
    LaneStates,
    Role,
    Simulation,
    Stream,
    Summands,
    TermValues,
)
from xcfstm.engine.terms.scales import ScaleSum, collect_members, describe_bandwidths
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.variance.calibration import Evidence
from xcfstm.engine.variance.errors import Errors

_SHRINKAGE_SD = np.float32(2.5)  # The fit keeps about 40% of a faint trend.


@dataclass(frozen=True, kw_only=True)
class SpatialField(ScaleSum):
    """Every model has one, though it may have no scale."""

    role = Role.FIELD

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        mean, unexplained, added, lasting = targets.evaluate(self.field, self.forecaster)
        return TermValues(mean, added, unexplained=unexplained, lasting=lasting)

    @cached_property
    def trends(self) -> Field:
        """The straight line in time through each centre's states, less its mean."""
        field, lines = self.field, []
        for layer, by_chunk in zip(field.layers, zip(*field.states, strict=True), strict=True):
            states, time = np.hstack(by_chunk), np.cumsum(field.knots(layer).all_gaps[:-1])
            time = time - time.mean()
            states[..., 0] = np.outer(states[..., 0] @ time / (time @ time or 1), time)
            lines.append(np.split(states, np.cumsum([own.shape[1] for own in by_chunk[:-1]]), 1))
        by_layer = [
            [np.ascontiguousarray(own[chunk]) for own in lines]
            for chunk in range(len(field.states))
        ]
        return replace(field, states=by_layer)

    def simulate(self, simulation: Simulation) -> LaneStates:
        """Add a random multiple of the fitted field's trends to the truth.

        The prior is alike everywhere, so it makes light of one district that parts from the rest.
        The replay shrinks this multiple as the fit shrank that district, and so shows its error.
        """
        multiple = _SHRINKAGE_SD * normal_vectors(simulation.key_of(Stream.SHRINKAGE))[0]
        simulation.response[:] += np.outer(simulation.trends, multiple)
        return {"multiple": multiple}

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        predictors = super().replay(predictors, part, states, frame)
        if "multiple" in states:
            trends = np.hstack([of_chunk[part][..., 0] for of_chunk in self.trends.states])
            by_state = states[part].reshape(-1, LANES)
            subtract_terms(trends.reshape(1, -1), states["multiple"][None], by_state)
        return predictors

    def _gather(
        self, predictors: Predictors, links: Links, knots: Knots, part: int, frame: Frame
    ) -> Gathering:
        return gather_within_sites(predictors, links, knots)

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        bandwidths = self.field.bandwidths
        if not bandwidths:
            return {"Scales": "no spatial scale"}
        return {"Scales": f"{len(bandwidths)} spatial, bandwidth {describe_bandwidths(bandwidths)}"}


def add_field(state: FitState, scales: Sequence[FittedScale]) -> None:
    """Make a term of some scales that the predictors hold, and describe them."""
    state.terms.append(SpatialField(**collect_members(state, scales)))
    n_rows = len(state.start.validation.site)
    values = sum((scale.sample.full for scale in scales), np.zeros(n_rows))
    # An extreme step's rows have next to no weight, so the scales are free to stray there.
    mean_square = np.mean(values**2, where=state.is_ordinary)
    state.field_variance = float(mean_square * state.start.scaling.link_unit**2)

    total_gain = sum(scale.gained for scale in scales)
    state.tried += state.found.tried
    state.scale_reports += [
        ScaleReport(
            bandwidth=scale.bandwidth,
            n_centres=len(scale.centres or ()),
            parameters=state.convert_parameters(state.search.space.parameters(scale.point)),
            loss_gained=state.share_of_loss(scale.gained),
            variance=state.field_variance * scale.gained / total_gain,
            dynamics=scale.dynamics,
        )
        for scale in scales
    ]


def collect_evidence(state: FitState, errors: Errors) -> Evidence:
    """Put beside the errors of some held or hidden rows how far the data were from each."""
    scales = state.found.scales
    found = np.empty((len(scales), len(errors.eta)))
    for own, scale in zip(found, scales, strict=True):
        sums = scale.sample.second, scale.sample.support
        if errors.rows.hidden:
            sums = scale.sample.hidden_second, scale.sample.hidden_support
        own[:] = unreached(*sums, scale.reach == "lasting")
    level_variance, _ = state.sum_levels(state.level_variances, errors.rows)
    parts = (term.compute_variance(errors.rows.design) for term in state.terms)
    slope_variance = sum(parts, np.zeros(len(errors.eta)))
    return Evidence(errors, found, slope_variance, level_variance, blanks=state.blanks)
