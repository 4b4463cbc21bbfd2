"""What a fit found on the way, for people to judge it by. Predictions need none of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.smoothing import Dynamics


@dataclass(frozen=True)
class ScaleReport:
    bandwidth: float  # Infinite for the common effect.
    n_centres: int
    parameters: dict[str, float]  # Variances are on the user's link scale.
    loss_gained: float  # Share of the holdout deviance that it found.
    variance: float  # Its part of the fitted field's variance.
    dynamics: Dynamics


@dataclass(frozen=True)
class HeldOut:
    """Some held-out rows, with the mean and variance that the model and the plain GLM claimed."""

    xy: np.ndarray
    step: np.ndarray
    observed: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    glm_mean: np.ndarray
    glm_variance: np.ndarray


@dataclass(frozen=True)
class Report:
    n_rows: int
    n_sites: int
    temporal: str
    user_written: bool  # The temporal model.
    scales: list[ScaleReport]
    tried: np.ndarray  # (scale, 3): bandwidth, holdout deviance over the plain GLM's, and if kept.
    exhausted: bool  # The search ran out of bandwidths before it ran out of patience.
    rho: float | None
    process_sd: float  # Of one step's shock to the field.
    noise_sd: float  # Of a row's working residual.
    held_out: HeldOut
    glm_estimate: np.ndarray
    glm_dispersion: float
    separated: np.ndarray  # Terms that the data set no bound on.
    wild: np.ndarray  # Positions of rows left out for lying absurdly far from all others,
    suspect: np.ndarray  # and of rows kept although they lie very far from the fit.
