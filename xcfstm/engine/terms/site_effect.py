"""The site effect: each site's own level and changes. Maps leave it out, but for a cube's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xcfstm.engine.evaluation.targets import TargetRows, TargetSet, evaluate_cells
from xcfstm.engine.rows.validation_sample import ValidationSample
from xcfstm.engine.search.gathering import gather_rows
from xcfstm.engine.search.holdout_tuning import Tuning
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.search.loop import STATES_ALLOWED
from xcfstm.engine.search.scales import CandidateScale
from xcfstm.engine.space.local_sums import Blend
from xcfstm.engine.terms.base import Role, Summands, TermValues
from xcfstm.engine.terms.field import collect_evidence
from xcfstm.engine.terms.scales import ScaleSum, collect_members, sum_unexplained
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.variance.errors import Errors

_STATES_PER_ROW = 18  # With more, it pools its steps.
_FIRST_LOG_VARIANCE = -1.0
_STRIDES = (2, 2, 2, 1, 1)
_BLEND = Blend(gain=1.0, fade=0.0)
_LEAST_GAIN = 5e-3  # Of the hidden rows' deviance.


@dataclass(frozen=True, kw_only=True)
class SiteEffect(ScaleSum):
    """A field of one layer, in which each site is its own centre, in the order of the curve."""

    rank: np.ndarray  # Each site's row in the states.

    role = Role.SITE

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        """Evaluate it. Away from the sites it is zero, and its unexplained share is NaN."""
        if targets.site is None or not (at_site := targets.site[targets.location] >= 0).any():
            return TermValues()
        rank, field, forecaster = self.rank[targets.site], self.field, self.forecaster
        if isinstance(targets, TargetRows):
            values = np.zeros((4, len(at_site)))
            step_index, location = targets.step_index[at_site], targets.location[at_site]
            rows = replace(targets, xy=rank, step_index=step_index, location=location)
            values[:, at_site] = rows.evaluate(field, forecaster)
            mean, unexplained, added, _ = values
        else:
            at_steps = partial(field.at_sites, rank)
            found = evaluate_cells(field, forecaster, at_steps, targets.when, targets.link_unit)
            mean, unexplained, added = at_site * found.mean, found.unexplained, found.added_variance
        return TermValues(mean, added, unexplained=np.where(at_site, unexplained, np.nan))

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        return {"Scales": "a site effect"}


def fit_site_effect(state: FitState) -> None:
    """Give each site a series of its own, if that helps to predict the hidden rows."""
    if not state.split.hides_rows:
        return
    before, search = state.predictors, state.search
    problem, n_sites = before.problem, len(state.layout.xy)
    space = replace(search.space, fixed={})  # What the user fixes holds for spatial scales only.
    n_states = max(_STATES_PER_ROW * search.n_rows, STATES_ALLOWED)
    knots = Knots.at_most(n_states / n_sites, problem.steps, problem.edges)
    links = Links.to_sites(problem, n_sites)
    candidate = CandidateScale(before, links, knots, gather_rows(before, links, knots))
    tuning = Tuning(space, space.start(_FIRST_LOG_VARIANCE), _STRIDES, _BLEND)
    after, scale = candidate.try_out(space, candidate.tune(search.tuning_chunk, tuning), _BLEND)
    if not scale.gained > _LEAST_GAIN * before.hidden_loss:
        return

    state.predictors = after
    term = SiteEffect(**collect_members(state, [scale]), rank=state.layout.rank)
    state.terms.append(term)
    hidden = ValidationSample.of(problem, state.start.scaling, hidden=True)
    evidence = collect_evidence(state, Errors(hidden, hidden.eta(after)[0], state.errors.family))
    state.site_evidence = evidence._replace(
        site_unexplained=sum_unexplained(term.field, [scale]), site_prior=scale.prior / space.unit
    )
