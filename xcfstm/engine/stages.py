"""What a fit leaves behind on its way, from which the model and its report are made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.loop import Ladder, Rung, Search
from xcfstm.engine.paths import Paths
from xcfstm.engine.preparation import Start
from xcfstm.engine.step_effects import StepEffect


@dataclass(frozen=True)
class Stages:
    start: Start
    ladder: Ladder
    period: float | None
    model_chosen: bool  # By the user or the paper. If not, the fitted field's own past decides.
    before_scales: Paths
    common: StepEffect | None
    varying: list[StepEffect]
    search: Search  # The one that chose the scales,
    final: Search  # and the one whose states are kept.
    mapped: Paths  # All that maps show.
    with_sites: Paths
    site_effect: Rung | None

    def field_variance(self) -> float:
        """Of the spatial scales' sum, on the user's link scale."""
        watched, coefficients = self.start.watched, self.start.scaling.coefficients
        shift = coefficients(self.mapped.beta[0]) - coefficients(self.before_scales.beta[0])
        change = watched.eta(self.mapped)[1] - watched.eta(self.before_scales)[1]
        return float(np.mean((change - np.einsum("np,p->n", watched.design, shift)) ** 2))
