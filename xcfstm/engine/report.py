"""What a fit found on the way, for people to judge it by. Predictions need none of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.families.delta import multiply_moments
from xcfstm.engine.time.smoothing import Dynamics


@dataclass(frozen=True)
class ScaleReport:
    """One component: the common time effect or a spatial scale."""

    bandwidth: float  # Infinite for the common effect.
    n_centres: int
    parameters: dict[str, float]  # Variances are on the user's link scale.
    loss_gained: float  # The share of the plain GLM's holdout deviance that it removed.
    variance: float  # Its part of the fitted field's variance.
    dynamics: Dynamics


@dataclass(frozen=True)
class SlopeReport:
    """How one of the model's local slopes varies."""

    percentiles: np.ndarray  # The 5th, 50th and 95th of the whole slope, at the validation rows.
    loss_gained: float  # The share of the plain GLM's holdout deviance that its scales removed.


@dataclass(frozen=True)
class HeldOut:
    """The validation sample by row, with the model's and the plain GLM's predictive moments."""

    xy: np.ndarray
    step: np.ndarray
    observed: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    glm_mean: np.ndarray
    glm_variance: np.ndarray
    in_gap: np.ndarray | None  # Whether its fold saw no row near it. Formats 1 and 2 lack it.
    position: np.ndarray | None  # In the user's frame. A model of format 1 lacks it.
    design: np.ndarray | None  # (row, column) Formats 1 and 2 lack it.


@dataclass(frozen=True)
class Report:
    """The figures behind the summary, its checks and the diagnostic plots."""

    n_rows: int
    n_sites: int
    lowest_response: float  # Of all rows. NaN if it is not known.
    temporal: str  # The temporal model, in words.
    user_written: bool  # Whether the temporal model is the user's own.
    scales: list[ScaleReport]
    slopes: Sequence[SlopeReport]
    tried: np.ndarray  # (scale, 3): bandwidth, holdout deviance over the plain GLM's, and if kept.
    exhausted: bool  # The search ran out of bandwidths before it ran out of patience.
    rho: float | None  # The field's correlation between consecutive steps.
    process_sd: float  # Of one step's shock to the field.
    noise_sd: float  # Of a row's working residual.
    held_out: HeldOut
    glm_estimate: np.ndarray
    glm_dispersion: float
    separated: np.ndarray  # Terms that the data set no bound on.
    # Positions of the rows left out for lying absurdly far from all others,
    excluded_outliers: np.ndarray
    # and of those kept although they lie very far from the fit.
    flagged_outliers: np.ndarray
    # By term, the share of the held-out squared error that still depends on it.
    nonlinearity: np.ndarray | None
    confounded_steps: np.ndarray  # Those at which a change in time may be a change of place.

    def predict_glm(
        self, family: Distribution, design: np.ndarray, offset: np.ndarray | None, weight: Any
    ) -> tuple[Distribution, np.ndarray, np.ndarray]:
        """Give the plain GLM's family, predictive mean and variance at some rows."""
        eta = design[:, : len(self.glm_estimate)] @ self.glm_estimate
        eta += 0 if offset is None else offset
        mean, _, variance = family.moments(eta, np.zeros_like(eta), self.glm_dispersion, weight)
        return family.uncalibrated, mean, variance


@dataclass(frozen=True)
class DeltaReport:
    """The reports of a delta model's parts, and the held-out rows of the whole response."""

    presence: Report
    amount: Report
    held_out: HeldOut  # Some or all of the presence's, in their order.

    def predict_glm(
        self, family: Any, design: np.ndarray, offset: np.ndarray | None, weight: Any
    ) -> tuple[Distribution, np.ndarray, np.ndarray]:
        _, presence, _ = self.presence.predict_glm(family.of_presence, design, None, 1.0)
        _, mean, variance = self.amount.predict_glm(family.amount, design, offset, weight)
        return family.given(presence), *multiply_moments(presence, mean, variance)

    @property
    def user_written(self) -> bool:
        return self.amount.user_written

    @property
    def temporal(self) -> str:
        return self.amount.temporal

    @property
    def excluded_outliers(self) -> np.ndarray:
        return self.amount.excluded_outliers

    @property
    def flagged_outliers(self) -> np.ndarray:
        return self.amount.flagged_outliers

    @property
    def separated(self) -> np.ndarray:
        return self.presence.separated

    @property
    def confounded_steps(self) -> np.ndarray:
        """Those of all rows. Amounts that move from one area to another are no fault."""
        return self.presence.confounded_steps


AnyReport = Report | DeltaReport
