"""Turns the stages of a fit into the model that predicts, and calibrates its variances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm.engine.compute.runner import fetch
from xcfstm.engine.fitted.calibration import (
    Calibration,
    Errors,
    calibrate,
    calibrate_as_published,
    calibrate_sites,
)
from xcfstm.engine.fitted.field import Field, Layer
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.sandwich import estimate_coefficients
from xcfstm.engine.fitted.slopes import SpatialSlope, calibrate_slope, widen_covariance
from xcfstm.engine.fitted.steps import Series
from xcfstm.engine.fitted.training import StepSmoother, Training, keep_rows
from xcfstm.engine.fitted.uncertainty import Variances
from xcfstm.engine.rows.glm import Residuals
from xcfstm.engine.rows.predictors import Problem
from xcfstm.engine.rows.validation_sample import ValidationSample
from xcfstm.engine.search.scales import KeptScale
from xcfstm.engine.search.slopes import VaryingSlope
from xcfstm.engine.search.step_effects import StepEffect
from xcfstm.engine.stages import Stages
from xcfstm.engine.time.interpolation import History
from xcfstm.engine.time.trend import SurfacePart, find_trends

_EDGE = 0.9  # See `Layer.edge`.
# A smoother follows a row as far as it is unsure there, but trees follow much farther. In
# simulations, 0.2 to 0.4 of that distance measured their error.
_TREE_ERROR_SHARE = 0.35
# Trees also make steps of smooth curves, which no row's pull shows. In simulations, the variance of
# that error was about this times the rms of their part, times that of the held-out error.
_TREE_BIAS = 0.04
_SHARED_TREE_BIAS = 0.5  # The share of that which is the same at all places.
_SEEDS = 2**53  # A saved model holds no larger whole number.
# Trial forecasts use the field at so many sites, over so many of the latest steps,
_HISTORY_SITES = 48
_HISTORY_STEPS = 4000
_HISTORY_MODELS = 4  # and choose among the parameters of so many scales, if the model was given.


@dataclass(frozen=True)
class Evidence:
    """What the variances were calibrated on."""

    errors: Errors  # Of the validation sample, with each row held out.
    full_eta: np.ndarray  # The same rows' linear predictor in the full fit,
    unexplained: np.ndarray  # and the field's unexplained share there when they are held out.
    field_variance: float
    tree_bias: float  # As a variance.
    residuals: Residuals  # Of all rows, in the full fit.
    variances: Variances | None = None  # At the validation sample, once they are calibrated.


def assemble(stages: Stages) -> tuple[Fitted, Evidence]:
    """Build the fitted model, and keep what the report needs to know of its calibration."""
    start = stages.start
    layout = stages.sequence.layout
    published = stages.sequence.settings.published
    scales = stages.final.scales
    site_effect = [stages.site_effect] if stages.site_effect else []

    bandwidths = [scale.bandwidth for scale in scales]
    coefficients = estimate_coefficients(
        stages.mapped, start.scaling, layout.xy, bandwidths, published
    )
    field = build_field(stages.mapped.problem, scales, published)
    sites = build_field(stages.mapped.problem, site_effect, published)

    evidence = _gather_evidence(stages, field)
    held_sites = start.validation.site
    sample = np.unique(held_sites[:: len(held_sites) // _HISTORY_SITES + 1])
    slopes = [
        _build_slope(stages, found, coefficients.covariance, evidence.errors, layout.xy[sample])
        for found in stages.slopes
    ]
    covariance = widen_covariance(coefficients.covariance, slopes)
    uncertainty, family, variances = _calibrate(stages, evidence, sites, covariance)
    field_error = uncertainty.field_share(evidence.unexplained) * uncertainty.far

    leading = sorted(scales, key=lambda scale: -scale.gained)[:_HISTORY_MODELS]
    fitted = Fitted(
        family=family.correct_shape(evidence.errors.average(field_error)),
        coefficients=coefficients,
        common=_build_series(stages, stages.common) if stages.common else None,
        varying=[_build_series(stages, effect) for effect in stages.varying],
        field=field,
        field_forecaster=_sample_history(stages, field, layout.xy[sample], leading),
        sites=sites,
        sites_forecaster=_sample_history(stages, sites, sample, site_effect),
        site_rank=layout.rank,
        link_unit=start.validation.link_unit,
        uncertainty=uncertainty.with_near_share(evidence.unexplained),
        spatial_slopes=slopes,
        is_boosted=stages.boosting is not None,
        booster=stages.boosting.booster if stages.boosting else None,
        regional_change=stages.regional_change,
    )
    if not (stages.model_chosen or stages.period or len(stages.extreme_steps)):
        fitted = _offer_trend(fitted, evidence.errors.average(field_error))
    return fitted, replace(evidence, variances=variances)


def keep_training(stages: Stages, evidence: Evidence, seed: int) -> Training:
    """Keep the rows and the tuning, with which draws repeat the fit."""
    start, layout = stages.start, stages.sequence.layout
    problem = stages.mapped.problem
    effects = ([stages.common] if stages.common else []) + stages.varying
    scales = stages.final.scales + ([stages.site_effect] if stages.site_effect else [])
    # The scales are listed from coarse to fine, but lasting ones were fitted before the others.
    tried = [bandwidth for bandwidth, _, _ in stages.search.tried]
    turn = [tried.index(scale.bandwidth) for scale in stages.final.scales]
    # Under the other links the mean error is mostly skew, which the prediction allows for.
    errors = evidence.errors
    bias = errors.average(errors.residual) if problem.family.is_linear else 0.0
    return Training(
        rows=problem.map(keep_rows, stages.with_sites.eta),
        sites=layout.xy,
        diagonal=float(layout.diagonal),
        spacing=float(layout.spacing),
        basis=np.ascontiguousarray(start.scaling.basis),  # As it is once loaded.
        level=problem.level,
        ridge=float(problem.ridge),
        dispersion=float(start.dispersion),
        bias=bias / start.scaling.link_unit,
        tree_sd=float(np.sqrt(_SHARED_TREE_BIAS * evidence.tree_bias)) / start.scaling.link_unit,
        step_smoothers=[
            StepSmoother(each.dynamics, each.trust, each.regressor.sd if each.regressor else 1.0)
            for each in effects
        ],
        scale_dynamics=[scale.dynamics for scale in scales],
        scale_order=np.argsort(turn),
        seed=int(seed) % _SEEDS,
    )


def _weigh_scales(scales: list[KeptScale], published: bool) -> np.ndarray:
    """Find each scale's weight in the unexplained share of the whole field."""
    if published or len(scales) < 2:  # Eq. 9 sums the variances, and the scales have one prior.
        return np.ones(len(scales)) / max(len(scales), 1)
    # A scale's kernel reaches much farther than its data inform it. So the loss that it gained
    # goes to the scale of half its bandwidth.
    logs = np.log([scale.bandwidth for scale in scales])
    half_as_wide = np.abs(logs[:, None] - np.log(2) - logs).argmin(axis=1)
    gained = np.bincount(half_as_wide, [scale.gained for scale in scales], len(scales))
    return gained / gained.sum()


def build_field(problem: Problem, scales: list[KeptScale], published: bool) -> Field:
    """Put the states of some scales, or of the site effect, in the form that predicts."""
    shares = _weigh_scales(scales, published)
    edge = 0.0 if published else _EDGE
    layers = [
        Layer(
            centres=scale.centres,
            stride=scale.stride,
            mix=scale.mix,
            prior=scale.prior,
            edge=edge if scale.centres else 0.0,
            share=float(share),
        )
        for scale, share in zip(scales, shares, strict=True)
    ]
    by_chunk = [[scale.states[chunk] for scale in scales] for chunk in range(len(problem.chunks))]
    states = problem.runner.map(list, by_chunk) if scales else by_chunk
    return Field(layers, states, problem.steps, problem.edges)


def _gather_evidence(stages: Stages, field: Field) -> Evidence:
    rows = stages.start.validation
    eta, full_eta = rows.eta(stages.mapped)
    field_variance = _measure_field_variance(stages, full_eta)
    from_trees = np.zeros(len(eta))
    if stages.corrected is not stages.mapped:
        field_leverage, without_trees = full_eta - eta, eta
        eta, full_eta = rows.eta(stages.corrected)
        from_trees = eta - without_trees
        tree_leverage = full_eta - eta - field_leverage
        full_eta = eta + field_leverage + _TREE_ERROR_SHARE * tree_leverage
    if stages.sequence.settings.published:  # Its final pass puts centres at held-out sites too.
        eta, _ = rows.eta(stages.search.predictors)
    family = stages.mapped.problem.family
    family = family.with_fitted_shape(rows.observed, family.mean(eta), rows.weight)
    unexplained = np.full(len(eta), float(not field.layers))
    for layer, scale in zip(field.layers, stages.search.scales, strict=True):
        unexplained += layer.unexplained_part(scale.second, scale.support)
    errors = Errors(rows, eta, family)
    return Evidence(
        errors=errors,
        full_eta=full_eta,
        unexplained=unexplained,
        field_variance=field_variance,
        tree_bias=_TREE_BIAS * np.sqrt(errors.average(from_trees**2) * errors.mean_square),
        residuals=Residuals.of(stages.mapped),
    )


def _measure_field_variance(stages: Stages, full_eta: np.ndarray) -> float:
    """Measure the mean square of the spatial scales' sum, on the user's link scale."""
    rows = stages.start.validation
    coefficients = stages.start.scaling.coefficients
    _, eta_before = rows.eta(stages.before_scales)
    shift = coefficients(stages.mapped.beta[0]) - coefficients(stages.before_scales.beta[0])
    field = full_eta - eta_before - np.einsum("np,p->n", rows.design, shift)
    field -= rows.link_unit * sum(slope.effect for slope in stages.slopes)
    # An extreme step's rows have next to no weight, so the scales are free to stray there.
    return float(np.mean(field**2, where=_find_ordinary_rows(stages)))


def _find_ordinary_rows(stages: Stages) -> np.ndarray:
    """Mark the validation rows that lie in no extreme step or, if there are none, all."""
    is_extreme = np.isin(stages.mapped.problem.steps, stages.extreme_steps)
    is_ordinary = ~is_extreme[stages.start.validation.occupied]
    return is_ordinary | ~is_ordinary.any()


def _calibrate(
    stages: Stages, evidence: Evidence, sites: Field, covariance: np.ndarray
) -> Calibration:
    start = stages.start
    sequence = stages.sequence
    problem = stages.mapped.problem
    if sequence.settings.published:
        return calibrate_as_published(
            evidence.errors,
            unexplained=evidence.unexplained,
            noise=evidence.residuals.noise * start.validation.link_unit**2,
            n_terms=len(covariance),
            n_steps=len(problem.steps),
        )
    uncertainty, family, variances = _calibrate_field(stages, evidence, covariance)
    effect = stages.site_effect
    if effect is not None:
        hidden = ValidationSample.of(problem, start.scaling, hidden=True)
        eta, _ = hidden.eta(stages.with_sites)
        uncertainty = calibrate_sites(
            uncertainty,
            Errors(hidden, eta, family),
            unexplained=sites.layers[0].unexplained_part(effect.second, effect.support),
            prior=effect.prior / sequence.space.unit,
            covariance=covariance,
        )
    return Calibration(uncertainty, family, variances)


def _calibrate_field(stages: Stages, evidence: Evidence, covariance: np.ndarray) -> Calibration:
    errors, sequence = evidence.errors, stages.sequence
    # A step without any catch is predicted perfectly, which would make all errors seem smaller.
    is_used = _find_ordinary_rows(stages) | errors.family.is_continuous
    uncertainty, family, variances = calibrate(
        Errors(errors.rows.take(is_used), errors.eta[is_used], errors.family),
        full_eta=evidence.full_eta[is_used],
        unexplained=evidence.unexplained[is_used],
        field_variance=evidence.field_variance,
        tree_bias=evidence.tree_bias,
        covariance=covariance,
        n_rows=sequence.n_rows,
        n_steps=len(stages.mapped.problem.steps),
        xy=sequence.layout.xy,
        rng=sequence.rng,
    )
    if not is_used.all():
        slope_variance = uncertainty.slope_variance(errors.rows.design, covariance)
        ratio = uncertainty.step_ratio[errors.rows.occupied]
        variances = uncertainty.at_new_locations(
            errors.eta, evidence.unexplained, slope_variance, ratio
        )
    return Calibration(uncertainty, family, variances)


def _sample_history(
    stages: Stages, field: Field, locations: np.ndarray, scales: list[KeptScale]
) -> History:
    """Evaluate a field's past at some locations, for trial forecasts."""
    occupied = np.arange(len(field.steps))[-_HISTORY_STEPS:]
    step, location = np.divmod(np.arange(len(occupied) * len(locations)), len(locations))
    values, _ = field.at_rows(locations, location, occupied[step])
    series = stages.start.validation.link_unit * values.reshape(len(occupied), -1).astype(float)
    models = [scale.dynamics for scale in scales] if stages.model_chosen else []
    return History(field.steps[occupied], series, stages.period, models, stages.extreme_steps)


def _offer_trend(fitted: Fitted, field_error: float) -> Fitted:
    """Let the terms of the surface forecast by a damped trend, if that would have won."""
    common = fitted.common
    histories: list[Any] = [fitted.field_forecaster, fitted.sites_forecaster]
    parts = [SurfacePart(history.series, field_error) for history in histories]
    if common is not None:
        histories.append(common.forecaster)
        parts.append(SurfacePart(histories[-1].series, common.variance.mean()))
    trends = find_trends(histories[0].steps, parts)
    field, sites, *others = (
        replace(history, models=[trend]) if trend else history
        for history, trend in zip(histories, trends, strict=True)
    )
    if common is not None:
        common = replace(common, forecaster=others[0])
    return replace(fitted, field_forecaster=field, sites_forecaster=sites, common=common)


def _build_slope(
    stages: Stages, found: VaryingSlope, covariance: np.ndarray, errors: Errors, sample: np.ndarray
) -> SpatialSlope:
    """Put a slope's scales in the form that predicts. `sample` holds sites for trial forecasts."""
    regressor = found.regressor
    field = build_field(stages.mapped.problem, [kept.scale for kept in found.scales], False)
    field = replace(field, states=fetch(field.states))
    slope = SpatialSlope(
        term=regressor.term,
        centre=regressor.mean,
        sd=regressor.sd,
        field=field,
        local_means=[kept.local_mean for kept in found.scales],
        forecaster=_sample_history(stages, field, sample, scales=[]),
        far=float(covariance[regressor.term, regressor.term]),
        power=1.0,
    )
    return calibrate_slope(slope, found, errors)


def _build_series(stages: Stages, effect: StepEffect) -> Series:
    """Put the common effect, or a varying coefficient, on the user's link scale."""
    start = stages.start
    regressor = effect.regressor
    sd = regressor.sd if regressor else 1.0
    mean = effect.mean[:, 0].astype(float) * start.scaling.link_unit / sd
    steps = start.predictors.problem.steps
    recent = slice(-_HISTORY_STEPS, None)
    models = [effect.dynamics] if stages.model_chosen else []
    return Series(
        term=regressor.term if regressor else None,
        centre=float(regressor.mean) if regressor else 0.0,
        mean=mean,
        variance=effect.variance.astype(float) * start.variance_unit / sd**2,
        forecaster=History(
            steps[recent], mean[recent, None], stages.period, models, stages.extreme_steps
        ),
    )
