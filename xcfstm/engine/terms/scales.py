"""What the terms that are sums of scales have in common: the field, local slopes, site effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm._text import format_length
from xcfstm.engine.evaluation.field import Field, Layer
from xcfstm.engine.evaluation.lanes import ScaleLinks, SlotRows
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.search.gathering import Gathering, gather_rows
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.search.scales import CandidateScale, FittedScale
from xcfstm.engine.terms.base import Frame, LaneStates, Term
from xcfstm.engine.terms.state import HISTORY_STEPS, FitState
from xcfstm.engine.time.interpolation import Forecaster
from xcfstm.engine.time.smoothing import Dynamics

_EDGE = 0.9  # See `Layer.edge`.
_HISTORY_SITES = 48  # Trial forecasts use a field at so many sites,
_HISTORY_MODELS = 4  # and choose among the parameters of so many scales, if the model was given.


@dataclass(frozen=True, kw_only=True)
class ScaleSum(Term):
    """A field, with how to carry it to empty steps and how each of its layers was smoothed."""

    field: Field
    forecaster: Forecaster
    dynamics: Sequence[Dynamics]  # A model without rows may lack these, and its turns.
    turns: Sequence[float]

    def with_states(self, states: list) -> ScaleSum:
        return replace(self, field=replace(self.field, states=states))

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        layer, problem, turn = self.field.layers[part], predictors.problem, self.turns[part]
        if layer.centres is None:
            links = Links.to_sites(problem, len(self.field.states[0][part]))
        else:
            links = frame.links.get(turn) or Links.to_centres(problem, layer.centres)
        knots = self.field.knots(layer)
        gathering = self._gather(predictors, links, knots, part, frame)
        candidate = CandidateScale(predictors, links, knots, gathering)
        predictors, means, _ = candidate.add(self.dynamics[part], layer.mix, keep=_take_means)
        states[part] = means[0] if len(means) == 1 else np.hstack(means)
        # The links of fine scales are the slowest to find, and add little to the memory.
        if sum(own.weight.size for own in links.neighbours) < states[part].size:
            frame.links.setdefault(turn, links)
        return predictors

    def _gather(
        self, predictors: Predictors, links: Links, knots: Knots, part: int, frame: Frame
    ) -> Gathering:
        """Gather the residuals for one layer, as the fit did."""
        return gather_rows(predictors, links, knots)

    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        for part in range(len(self.turns)):
            links = self._link(rows, part)
            for own, error in zip(states, errors, strict=True):
                links.subtract(own[part], error)

    def _link(self, rows: SlotRows, part: int) -> ScaleLinks:
        layer = self.field.layers[part]
        return ScaleLinks(layer, rows.slots, self.field.knots(layer).number[rows.occupied])


def _take_means(states: np.ndarray) -> np.ndarray:
    return states[:, :, 0]


def _build_field(state: FitState, scales: Sequence[FittedScale]) -> Field:
    """Put the states of some scales in the form that predicts."""
    problem = state.predictors.problem
    layers = [
        Layer(
            centres=scale.centres,
            stride=scale.stride,
            mix=scale.mix,
            prior=scale.prior,
            edge=_EDGE if scale.centres and not (scale.mix.by_precision or scale.reach) else 0.0,
            share=float(share),
            reach=scale.reach,
        )
        for scale, share in zip(scales, _weigh_scales(scales), strict=True)
    ]
    by_chunk = [[scale.states[chunk] for scale in scales] for chunk in range(len(problem.chunks))]
    states = problem.runner.map(list, by_chunk) if scales else by_chunk
    return Field(layers, states, problem.steps, problem.edges)


def _weigh_scales(scales: Sequence[FittedScale]) -> np.ndarray:
    """Find each scale's weight in the unexplained share of their sum."""
    if len(scales) < 2 or scales[0].mix.by_precision:  # Eq. 9 sums variances with one prior.
        return np.ones(len(scales)) / max(len(scales), 1)
    # A scale's kernel reaches much farther than its data inform it. So the loss that it gained
    # goes to the scale of half its bandwidth.
    logs = np.log([scale.bandwidth for scale in scales])
    half_as_wide = np.abs(logs[:, None] - np.log(2) - logs).argmin(axis=1)
    gained = np.bincount(half_as_wide, [scale.gained for scale in scales], len(scales))
    return gained / gained.sum()


def collect_members(state: FitState, scales: Sequence[FittedScale]) -> dict[str, Any]:
    """Give the members of a `ScaleSum`, with a sample of the field's past for trial forecasts."""
    field = _build_field(state, scales)
    held_sites = state.start.validation.site
    sites = np.unique(held_sites[:: len(held_sites) // _HISTORY_SITES + 1])
    locations = state.layout.xy[sites] if all(scale.centres for scale in scales) else sites
    occupied = np.arange(len(field.steps))[-HISTORY_STEPS:]
    step, location = np.divmod(np.arange(len(occupied) * len(sites)), len(sites))
    values = field.at_rows(locations, location, occupied[step])[0]
    series = state.start.scaling.link_unit * values.reshape(len(occupied), -1).astype(float)
    leading = sorted(scales, key=lambda scale: -scale.gained)[:_HISTORY_MODELS]
    return {
        "field": field,
        "forecaster": state.make_history(series, [scale.dynamics for scale in leading]),
        "dynamics": [scale.dynamics for scale in scales],
        "turns": [scale.turn for scale in scales],
    }


def sum_unexplained(field: Field, scales: Sequence[FittedScale]) -> Any:
    """Give a field's unexplained share at the validation rows, with each held out."""
    parts = (
        layer.unexplained_part(scale.sample.second, scale.sample.support)
        for layer, scale in zip(field.layers, scales, strict=True)
    )
    return sum(parts, np.float64(not scales))


def describe_bandwidths(bandwidths: Sequence[float]) -> str:
    coarsest, finest = format_length(max(bandwidths)), format_length(min(bandwidths))
    return coarsest if coarsest == finest else f"{coarsest} to {finest}"
