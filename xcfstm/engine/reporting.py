"""Turns the stages of a fit into its report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcfstm.engine.assembly import Evidence
from xcfstm.engine.bridge import History
from xcfstm.engine.calibration import Errors
from xcfstm.engine.fitted import Fitted
from xcfstm.engine.glm import separated_direction
from xcfstm.engine.preparation import Start
from xcfstm.engine.report import HeldOut, Report, ScaleReport
from xcfstm.engine.smoothing import LEVEL, Dynamics
from xcfstm.engine.stages import Stages
from xcfstm.engine.temporal import Autoregressive

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])


def report_on(stages: Stages, fitted: Fitted, evidence: Evidence) -> Report:
    start, ladder, errors = stages.start, stages.ladder, evidence.errors
    plain = Errors(start.watched, start.watched.eta(start.paths)[0], fitted.family)
    glm_dispersion, plain_loss = plain.dispersion(0.0), max(start.paths.loss, 1e-300)
    held_out, latent = _held_out(stages, fitted, evidence, plain.eta, glm_dispersion)
    scales, tried = _spatial_scales(stages, evidence.field_variance), list(stages.search.tried)
    rho, shock = _persistence(stages, scales)
    if not (stages.model_chosen or ladder.space.fixed) and (own := _measured(fitted.field_past)):
        # Tuned parameters say how much to smooth. The field's own persistence is another matter.
        scales = [replace(scale, dynamics=own) for scale in scales]
        rho, shock = float(own.covariance(1)[1]), own.shock * evidence.field_variance
    if stages.common and fitted.common:
        loss, effect = stages.before_scales.loss, stages.common
        found = _described(stages, effect.parameters), 1 - loss / plain_loss
        scales.insert(0, ScaleReport(np.inf, 1, *found, fitted.common.mean.var(), effect.dynamics))
        tried.insert(0, (np.inf, loss, True))
    noise = errors.mean_square - errors.average(latent)
    if ladder.recipe.published:
        noise = evidence.residuals.noise * start.watched.link_unit**2
    temporal = str(ladder.space.model)
    if stages.period and "season" not in temporal:
        temporal += f", and a season of {stages.period:g} steps"
    return Report(
        n_rows=evidence.residuals.n_rows,
        n_sites=len(ladder.layout.xy),
        temporal=temporal,
        user_written=type(ladder.space.model).__module__ != Autoregressive.__module__,
        scales=scales,
        tried=np.array(tried, float).reshape(-1, 3) / [1, plain_loss, 1],
        exhausted=stages.search.exhausted,
        rho=rho,
        process_sd=float(np.sqrt(shock)),
        noise_sd=float(np.sqrt(max(noise, 0))),
        held_out=held_out,
        glm_estimate=start.scaling.coefficients(start.paths.beta[0]),
        glm_dispersion=glm_dispersion,
        separated=_separated_terms(start),
        wild=start.wild,
        suspect=_suspects(start, evidence),
    )


def _described(stages: Stages, parameters: dict[str, float]) -> dict[str, float]:
    kinds, unit = stages.ladder.space.kinds, stages.start.variance_unit
    return {k: v if kinds.get(k) == "correlation" else v * unit for k, v in parameters.items()}


def _spatial_scales(stages: Stages, variance: float) -> list[ScaleReport]:
    rungs = stages.final.rungs
    return [
        ScaleReport(
            rung.bandwidth,
            len(rung.centres or ()),
            _described(stages, rung.parameters),
            rung.gained / stages.start.paths.loss,
            variance * rung.gained / sum(other.gained for other in rungs),
            rung.dynamics,
        )
        for rung in rungs
    ]


def _persistence(stages: Stages, scales: list[ScaleReport]) -> tuple[float | None, float]:
    """The scales' average rho, and the variance of one step's shock."""
    if not scales:
        return None, 0.0
    rho, gains = None, [scale.loss_gained for scale in scales]
    if "rho" in scales[0].parameters:
        rho = float(np.average([scale.parameters["rho"] for scale in scales], weights=gains))
    if stages.ladder.recipe.published:
        return rho, scales[0].dynamics.shock * stages.start.variance_unit
    return rho, sum(s.variance * s.dynamics.shock / s.dynamics.prior[0] for s in scales)


def _measured(past: object) -> Dynamics | None:
    """The level plus AR(1), of variance 1, whose correlations are nearest a fitted field's."""
    if not isinstance(past, History) or len(past.steps) < 2 or not past.series.any():
        return None
    steps, series = past.steps, past.series / np.abs(past.series).max()
    lags, correlations = _LAGS[max(len(steps) // 2, 1) >= _LAGS], []
    for lag in lags:
        early, late = series[:-lag], series[lag:]
        correlations.append(2 * np.sum(early * late) / (np.sum(early**2 + late**2) + 1e-300))
    apart = [np.median(steps[lag:] - steps[:-lag]).round() for lag in lags]
    level, rho = np.meshgrid(np.arange(20) / 20, np.tanh(np.arange(-20, 80) / 20))
    implied = level[..., None] + (1 - level[..., None]) * rho[..., None] ** apart
    best = np.argmin(np.sum((implied - correlations) ** 2 / lags, axis=-1) + 1e-4 * level)
    values = {LEVEL: level.flat[best], "variance": 1 - level.flat[best], "rho": rho.flat[best]}
    return Dynamics.of(Autoregressive(), values)


def _held_out(
    stages: Stages, fitted: Fitted, evidence: Evidence, glm_eta: np.ndarray, glm_dispersion: float
) -> tuple[HeldOut, np.ndarray]:
    """The watched rows with both models' claims, and the variance of our linear predictor."""
    rows, family, uncertainty = stages.start.watched, fitted.family, fitted.uncertainty
    sites, own = np.unique(rows.site, return_inverse=True)
    xy, ratio = stages.ladder.layout.xy[sites], uncertainty.step_ratio[rows.occupied]
    if uncertainty.roughness is not None:
        ratio = ratio * uncertainty.roughness.at_places(xy)[own]
    slopes = uncertainty.slopes(rows.design, fitted.coefficients.covariance)
    latent, dispersion = uncertainty.at_new_places(evidence.left, slopes, ratio)
    claim = family.moments(evidence.errors.eta, latent, dispersion, rows.weight)[::2]
    glm_claim = family.moments(glm_eta, np.zeros(len(own)), glm_dispersion, rows.weight)[::2]
    step = fitted.field.steps[rows.occupied]
    return HeldOut(xy[own], step, rows.observed, rows.weight, *claim, *glm_claim), latent


def _suspects(start: Start, evidence: Evidence) -> np.ndarray:
    """Rows far from the finished fit or, since a fit bends towards them, from the plain GLM."""
    if not evidence.errors.family.is_linear:
        return np.empty(0, np.int64)
    return np.union1d(evidence.residuals.wild(1.7, 15.0), start.residuals.wild(1.9, 10.0))


def _separated_terms(start: Start) -> np.ndarray:
    directions = separated_direction(start.paths)
    if directions is None:
        return np.empty(0, np.int64)
    size = np.linalg.norm(np.linalg.inv(start.scaling.basis), axis=0)
    effect = np.abs(start.scaling.basis @ directions) * size[:, None]
    return np.flatnonzero(np.any(effect > 0.2 * effect.max(axis=0), axis=1))
