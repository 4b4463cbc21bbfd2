"""Turns the stages of a fit into its report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcfstm.engine.assembly import Evidence
from xcfstm.engine.boosting.nonlinearity import measure_nonlinearity
from xcfstm.engine.fitted.calibration import Errors
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import HeldOut, Report, ScaleReport, SlopeReport
from xcfstm.engine.rows.glm import find_separated_directions
from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.stages import Stages
from xcfstm.engine.time.interpolation import Forecaster, History
from xcfstm.engine.time.smoothing import LEVEL, Dynamics
from xcfstm.engine.time.temporal import Autoregressive

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])  # At which the field's correlation is matched.
# A row is flagged when its residual is this many times the next largest, and this many sd.
_FLAG_BEYOND_FIT = (1.7, 15.0)
_FLAG_BEYOND_GLM = (1.9, 10.0)
_SEPARATED_SHARE = 0.2  # Of the largest term's part in a direction without bound.


def report_on(stages: Stages, fitted: Fitted, evidence: Evidence) -> Report:
    """Describe a fit: its scales, its persistence, its held-out rows and what looks wrong."""
    start = stages.start
    sequence = stages.sequence
    glm_eta, _ = start.validation.eta(start.predictors)
    glm_dispersion = Errors(start.validation, glm_eta, fitted.family).fit_dispersion(0.0)
    glm_loss = max(start.predictors.loss, 1e-300)
    held_out = _predict_held_out(stages, fitted, evidence, glm_eta, glm_dispersion)

    scales = _describe_scales(stages, evidence.field_variance)
    rho, shock = _average_persistence(stages, scales)
    if not (stages.model_chosen or sequence.space.fixed):
        # Tuned parameters say how much to smooth. The field's own persistence is another matter.
        measured = _measure_persistence(fitted.field_forecaster)
        if measured is not None:
            scales = [replace(scale, dynamics=measured) for scale in scales]
            rho = float(measured.covariance(1)[1])
            shock = measured.shock * evidence.field_variance

    tried = list(stages.search.tried)
    if stages.common and fitted.common:
        loss = stages.before_scales.loss
        common = ScaleReport(
            bandwidth=np.inf,
            n_centres=1,
            parameters=_convert_parameters(stages, stages.common.parameters),
            loss_gained=1 - loss / glm_loss,
            variance=fitted.common.mean.var(),
            dynamics=stages.common.dynamics,
        )
        scales.insert(0, common)
        tried.insert(0, (np.inf, loss, True))

    if sequence.settings.published:
        noise = evidence.residuals.noise * start.validation.link_unit**2
    else:
        assert evidence.variances is not None
        errors = evidence.errors
        noise = errors.mean_square - errors.average(evidence.variances.link_variance)
    temporal = str(sequence.space.model)
    if stages.period and "season" not in temporal:
        temporal += f", and a season of {stages.period:g} steps"
    return Report(
        n_rows=evidence.residuals.n_rows,
        n_sites=len(sequence.layout.xy),
        lowest_response=start.scaling.lowest_response,
        temporal=temporal,
        user_written=not sequence.space.model._is_built_in,
        scales=scales,
        slopes=_describe_slopes(stages, fitted),
        tried=np.array(tried, float).reshape(-1, 3) / [1, glm_loss, 1],
        exhausted=stages.search.exhausted,
        rho=rho,
        process_sd=float(np.sqrt(shock)),
        noise_sd=float(np.sqrt(max(noise, 0))),
        held_out=held_out,
        glm_estimate=start.scaling.coefficients(start.predictors.beta[0]),
        glm_dispersion=glm_dispersion,
        separated=_find_separated_terms(start),
        excluded_outliers=start.excluded_outliers,
        confounded_steps=stages.confounded_steps,
        flagged_outliers=_flag_outliers(start, evidence),
        boost_gain=1 - stages.corrected.loss / max(stages.mapped.loss, 1e-300),
        nonlinearity=measure_nonlinearity(
            start.validation.design,
            evidence.errors.residual,
            evidence.errors.weight,
            start.validation.site,
        ),
    )


def _convert_parameters(stages: Stages, parameters: dict[str, float]) -> dict[str, float]:
    """Put the variances among some temporal parameters on the user's link scale."""
    kinds = stages.sequence.space.kinds
    unit = stages.start.variance_unit
    return {
        name: value if kinds.get(name) == "correlation" else value * unit
        for name, value in parameters.items()
    }


def _describe_scales(stages: Stages, field_variance: float) -> list[ScaleReport]:
    """Describe the spatial scales, sharing the field's variance by the loss that each gained."""
    scales = stages.final.scales
    total_gain = sum(scale.gained for scale in scales)
    return [
        ScaleReport(
            bandwidth=scale.bandwidth,
            n_centres=len(scale.centres or ()),
            parameters=_convert_parameters(stages, scale.parameters),
            loss_gained=scale.gained / stages.start.predictors.loss,
            variance=field_variance * scale.gained / total_gain,
            dynamics=scale.dynamics,
        )
        for scale in scales
    ]


def _describe_slopes(stages: Stages, fitted: Fitted) -> list[SlopeReport]:
    rows = stages.start.validation
    paths = {series.term: series.mean[rows.occupied] for series in fitted.varying}
    reports = []
    for found in stages.slopes:
        term = found.regressor.term
        departure = rows.link_unit * found.departure / found.regressor.sd
        whole = fitted.coefficients.estimate[term] + paths.get(term, 0.0) + departure
        gained = sum(kept.scale.gained for kept in found.scales)
        loss_gained = gained / max(stages.start.predictors.loss, 1e-300)
        reports.append(SlopeReport(np.percentile(whole, [5, 50, 95]), loss_gained))
    return reports


def _average_persistence(stages: Stages, scales: list[ScaleReport]) -> tuple[float | None, float]:
    """Average the scales' rho, and sum the variance of their shocks in one step."""
    if not scales:
        return None, 0.0
    rho = None
    if "rho" in scales[0].parameters:
        gains = [scale.loss_gained for scale in scales]
        rho = float(np.average([scale.parameters["rho"] for scale in scales], weights=gains))
    if stages.sequence.settings.published:
        return rho, scales[0].dynamics.shock * stages.start.variance_unit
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
    stages: Stages, fitted: Fitted, evidence: Evidence, glm_eta: np.ndarray, glm_dispersion: float
) -> HeldOut:
    """Give the validation sample both models' predictive moments."""
    assert evidence.variances is not None
    rows = stages.start.validation
    family = fitted.family
    own = family.moments(evidence.errors.eta, *evidence.variances, rows.weight)
    glm = family.moments(glm_eta, np.zeros(len(glm_eta)), glm_dispersion, rows.weight)
    return HeldOut(
        xy=stages.sequence.layout.xy[rows.site],
        step=fitted.field.steps[rows.occupied],
        observed=rows.observed,
        weight=rows.weight,
        mean=own.mean,
        variance=own.observation_variance,
        glm_mean=glm.mean,
        glm_variance=glm.observation_variance,
        position=rows.position.astype(np.int64),
    )


def _flag_outliers(start: Start, evidence: Evidence) -> np.ndarray:
    """Find rows far from the finished fit or, since a fit bends towards them, from the GLM."""
    if not evidence.errors.family.is_linear:
        return np.empty(0, np.int64)
    return np.union1d(
        evidence.residuals.find_outliers(*_FLAG_BEYOND_FIT),
        start.residuals.find_outliers(*_FLAG_BEYOND_GLM),
    )


def _find_separated_terms(start: Start) -> np.ndarray:
    """Find the user's terms that make up the directions in which the data set no bound."""
    directions = find_separated_directions(start.predictors)
    if directions is None:
        return np.empty(0, np.int64)
    term_size = np.linalg.norm(np.linalg.inv(start.scaling.basis), axis=0)
    effect = np.abs(start.scaling.basis @ directions) * term_size[:, None]
    return np.flatnonzero(np.any(effect > _SEPARATED_SHARE * effect.max(axis=0), axis=1))
