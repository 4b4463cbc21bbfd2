"""What a fit leaves behind on its way, from which the model and its report are made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.boosting.stage import Boosting
from xcfstm.engine.fitted.field import Field
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.search.loop import BandwidthSequence, Search
from xcfstm.engine.search.scales import KeptScale
from xcfstm.engine.search.slopes import VaryingSlope
from xcfstm.engine.search.step_effects import StepEffect


@dataclass(frozen=True, kw_only=True)
class Stages:
    """The stages of one fit, in the order in which they were reached."""

    start: Start  # The plain GLM.
    confounded_steps: np.ndarray  # Those at which a change in time may be one of place.
    period: float | None  # Of the season, in steps.
    # Whether the user or the paper chose the temporal model. If not, empty steps are filled by
    # whichever model best forecasts the fitted field.
    model_chosen: bool
    common: StepEffect | None
    varying: list[StepEffect]
    before_scales: Predictors
    sequence: BandwidthSequence
    search: Search  # The pass that chose the scales,
    final: Search  # and the one whose states are kept. Only the paper's method has two.
    slopes: list[VaryingSlope]  # Their scales were chosen along with the field's.
    mapped: Predictors  # With all that maps show, but for the trees.
    boosting: Boosting | None = None
    regional_change: Field | None = None  # See `Fitted`.
    site_effect: KeptScale | None
    with_sites: Predictors

    @property
    def corrected(self) -> Predictors:
        """With all that maps show."""
        return self.boosting.predictors if self.boosting else self.mapped

    @property
    def extreme_steps(self) -> np.ndarray:
        """The steps that have a level of their own, and so say nothing of any other."""
        steps = self.mapped.problem.steps
        return steps[self.common.is_extreme] if self.common else steps[:0]
