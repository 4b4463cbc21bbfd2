"""Turns a finished fit into its report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcfstm.engine.boosting.nonlinearity import measure_nonlinearity
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import HeldOut, Report, ScaleReport
from xcfstm.engine.rows.glm import find_separated_directions
from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.time.interpolation import Forecaster, History
from xcfstm.engine.time.smoothing import LEVEL, Dynamics
from xcfstm.engine.time.temporal import Autoregressive
from xcfstm.engine.variance.errors import Errors

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])  # At which the field's correlation is matched.
# A row is flagged when its residual is this many times the next largest, and this many sd.
_FLAG_BEYOND_FIT = (1.7, 15.0)
_FLAG_BEYOND_GLM = (1.9, 10.0)
_SEPARATED_SHARE = 0.2  # Of the largest term's part in a direction without bound.


def report_on(state: FitState, fitted: Fitted) -> Report:
    """Describe a fit: its scales, its persistence, its held-out rows and what looks wrong."""
    start, space, errors = state.start, state.search.space, state.errors
    glm_eta, _ = start.validation.eta(start.predictors)
    glm_dispersion = Errors(start.validation, glm_eta, fitted.family).fit_dispersion(0.0)

    n_common = len(state.scale_reports) - len(fitted.field.layers)
    common, scales = state.scale_reports[:n_common], state.scale_reports[n_common:]
    rho, shock = _average_persistence(state, scales)
    if not (state.model_chosen or space.fixed):
        # Tuned parameters say how much to smooth. The field's own persistence is another matter.
        measured = _measure_persistence(fitted.spatial.forecaster)
        if measured is not None:
            scales = [replace(scale, dynamics=measured) for scale in scales]
            rho = float(measured.covariance(1)[1])
            shock = measured.shock * state.field_variance

    temporal = str(space.model)
    if state.period and "season" not in temporal:
        temporal += f", and a season of {state.period:g} steps"
    return Report(
        n_rows=state.residuals.n_rows,
        n_sites=len(state.layout.xy),
        lowest_response=start.scaling.lowest_response,
        temporal=temporal,
        user_written=not space.model._is_built_in,
        scales=common + scales,
        slopes=state.slope_reports,
        tried=np.array(state.tried, float).reshape(-1, 3) * [1, state.share_of_loss(1.0), 1],
        exhausted=state.found.exhausted,
        rho=rho,
        process_sd=float(np.sqrt(shock)),
        noise_sd=float(np.sqrt(max(state.noise, 0))),
        held_out=_predict_held_out(state, fitted, glm_eta, glm_dispersion),
        glm_estimate=start.scaling.coefficients(start.predictors.beta[0]),
        glm_dispersion=glm_dispersion,
        separated=_find_separated_terms(start),
        excluded_outliers=start.excluded_outliers,
        confounded_steps=state.confounded_steps,
        flagged_outliers=_flag_outliers(state),
        nonlinearity=measure_nonlinearity(
            start.validation.design, errors.residual, errors.weight, start.validation.site
        ),
    )


def _average_persistence(state: FitState, scales: list[ScaleReport]) -> tuple[float | None, float]:
    """Average the scales' rho, and sum the variance of their shocks in one step."""
    if not scales:
        return None, 0.0
    rho = None
    if "rho" in scales[0].parameters:
        gains = [scale.loss_gained for scale in scales]
        rho = float(np.average([scale.parameters["rho"] for scale in scales], weights=gains))
    if state.options.settings.by_precision:  # Its parameters are the most likely ones.
        return rho, scales[0].dynamics.shock * state.start.variance_unit
    shocks = (scale.variance * scale.dynamics.shock / scale.dynamics.prior[0] for scale in scales)
    return rho, sum(shocks)


def _measure_persistence(history: Forecaster) -> Dynamics | None:
    """Find the level plus AR(1), of variance 1, whose correlations are nearest a fitted field's."""
    if not isinstance(history, History) or len(history.steps) < 2 or not history.series.any():
        return None
    steps = history.steps
    series = history.series / np.abs(history.series).max()
    lags = _LAGS[max(len(steps) // 2, 1) >= _LAGS]
    correlations = []
    for lag in lags:
        early, late = series[:-lag], series[lag:]
        correlations.append(2 * np.sum(early * late) / (np.sum(early**2 + late**2) + 1e-300))
    steps_apart = [np.median(steps[lag:] - steps[:-lag]).round() for lag in lags]

    level, rho = np.meshgrid(np.arange(20) / 20, np.tanh(np.arange(-20, 80) / 20))
    implied = level[..., None] + (1 - level[..., None]) * rho[..., None] ** steps_apart
    misfit = np.sum((implied - correlations) ** 2 / lags, axis=-1)
    best = np.argmin(misfit + 1e-4 * level)  # A tie goes to the smaller level.
    values = {LEVEL: level.flat[best], "variance": 1 - level.flat[best], "rho": rho.flat[best]}
    return Dynamics.of(Autoregressive(), values)


def _predict_held_out(
    state: FitState, fitted: Fitted, glm_eta: np.ndarray, glm_dispersion: float
) -> HeldOut:
    """Give the validation sample both models' predictive moments."""
    rows = state.start.validation
    family = fitted.family
    spread = state.calibration.spread
    own = family.moments(spread.centre, *spread.variances, rows.weight)
    glm = family.moments(glm_eta, np.zeros(len(glm_eta)), glm_dispersion, rows.weight)
    return HeldOut(
        xy=state.layout.xy[rows.site],
        step=fitted.steps[rows.occupied],
        observed=rows.observed,
        weight=rows.weight,
        mean=own.mean,
        variance=own.observation_variance,
        glm_mean=glm.mean,
        glm_variance=glm.observation_variance,
        in_gap=rows.in_gap,
        position=rows.position.astype(np.int64),
        design=rows.design,
    )


def _flag_outliers(state: FitState) -> np.ndarray:
    """Find rows far from the finished fit or, since a fit bends towards them, from the GLM."""
    if not state.errors.family.is_linear:
        # Only one that a neighbour confirmed can have stayed in.
        return state.start.residuals.find_outliers(*state.errors.family.outlier_beyond)
    return np.union1d(
        state.residuals.find_outliers(*_FLAG_BEYOND_FIT),
        state.start.residuals.find_outliers(*_FLAG_BEYOND_GLM),
    )


def _find_separated_terms(start: Start) -> np.ndarray:
    """Find the user's terms that make up the directions in which the data set no bound."""
    directions = find_separated_directions(start.predictors)
    if directions is None:
        return np.empty(0, np.int64)
    term_size = np.linalg.norm(np.linalg.inv(start.scaling.basis), axis=0)
    effect = np.abs(start.scaling.basis @ directions) * term_size[:, None]
    return np.flatnonzero(np.any(effect > _SEPARATED_SHARE * effect.max(axis=0), axis=1))
