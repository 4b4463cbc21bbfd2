"""Turns the stages of a fit into what predicts and what is reported."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.calibration import Errors, calibrate, calibrate_as_published, calibrate_sites
from xcfstm.engine.field import Field, Layer
from xcfstm.engine.fitted import Fitted, History, Series
from xcfstm.engine.glm import Residuals, separated_direction
from xcfstm.engine.loop import Ladder, Rung, Search
from xcfstm.engine.paths import Paths
from xcfstm.engine.preparation import Start
from xcfstm.engine.report import HeldOut, Report, ScaleReport
from xcfstm.engine.sandwich import coefficients_of
from xcfstm.engine.smoothing import Dynamics
from xcfstm.engine.step_effects import StepEffect
from xcfstm.engine.watched import Watched

EDGE = 0.6
_HISTORY_SITES = 48
_HISTORY_STEPS = 4000
_SUSPECT_BEYOND = (1.4, 15.0)


@dataclass(frozen=True)
class Stages:
    start: Start
    before_scales: Paths
    common: StepEffect | None
    varying: list[StepEffect]
    search: Search  # The one that chose the scales,
    final: Search  # and the one whose states are kept.
    mapped: Paths  # All that maps show.
    with_sites: Paths
    site_effect: Rung | None


def assemble(
    stages: Stages, ladder: Ladder, period: float | None, chosen: bool
) -> tuple[Fitted, Report]:
    """`chosen` says that empty steps are to follow the temporal model, not the best forecaster."""
    start, rungs, published = stages.start, stages.final.rungs, ladder.recipe.published
    problem, watched, layout = start.paths.problem, start.watched, ladder.layout
    field, sites = _fields(stages, ladder)
    bandwidths = [rung.bandwidth for rung in rungs]
    coefficients = coefficients_of(stages.mapped, start.scaling, layout.xy, bandwidths, published)

    held_eta, full_eta = watched.eta(stages.search.paths if published else stages.mapped)
    family = problem.family.refined(watched.observed, problem.family.mean(held_eta), watched.weight)
    errors, residuals = Errors(watched, held_eta, family), Residuals.of(stages.mapped)
    left = np.ones(len(held_eta)) * (not rungs)
    for layer, rung in zip(field.layers, stages.search.rungs, strict=True):
        left += layer.left(rung.second, rung.support)
    shift = start.scaling.coefficients(stages.mapped.beta[0]) - start.scaling.coefficients(
        stages.before_scales.beta[0]
    )
    spatial = watched.eta(stages.mapped)[1] - watched.eta(stages.before_scales)[1]
    spatial -= np.einsum("np,p->n", watched.design, shift)
    variance, n_steps = float(np.mean(spatial**2)), len(problem.steps)
    if published:
        noise = residuals.dispersion / residuals.mean_weight * watched.link_unit**2
        uncertainty = calibrate_as_published(errors, left, noise, len(shift), n_steps)
    else:
        uncertainty = calibrate(
            errors,
            full_eta,
            left,
            variance,
            coefficients.covariance,
            n_steps,
            layout.xy,
            ladder.rng,
        )
    if (own := stages.site_effect) is not None:
        hidden = Watched.of(problem, start.scaling, hidden=True)
        own_errors = Errors(hidden, hidden.eta(stages.with_sites)[0], family)
        own_left = sites.layers[0].left(own.second, own.support)
        uncertainty = calibrate_sites(
            uncertainty, own_errors, own_left, own.prior, coefficients.covariance
        )

    def history(part: Field, places: np.ndarray, leading: list[Rung]) -> History:
        models = [rung.dynamics for rung in leading] if chosen else []
        return _history(part, places, watched.link_unit, period, models)

    def series(effect: StepEffect) -> Series:
        return _series(effect, start, period, [effect.dynamics] if chosen else [])

    sample = np.unique(watched.site[:: len(watched.site) // _HISTORY_SITES + 1])
    fitted = Fitted(
        family,
        coefficients,
        series(stages.common) if stages.common else None,
        [series(effect) for effect in stages.varying],
        field,
        history(field, layout.xy[sample], sorted(rungs, key=lambda rung: -rung.gained)[:4]),
        sites,
        history(sites, sample, [own] if own else []),
        layout.rank,
        watched.link_unit,
        uncertainty,
    )
    return fitted, _report(stages, ladder, fitted, errors, left, variance, residuals, period)


def _fields(stages: Stages, ladder: Ladder) -> tuple[Field, Field]:
    problem, recipe, rungs = stages.mapped.problem, ladder.recipe, stages.final.rungs

    def field(layers: list[Layer], own: list[Rung]) -> Field:
        by_chunk = [[rung.states[chunk] for rung in own] for chunk in range(len(problem.chunks))]
        states = problem.runner.map(list, by_chunk) if own else by_chunk
        return Field(layers, states, problem.steps, problem.edges)

    shares = np.array([1.0 if recipe.published else rung.gained for rung in rungs])
    edge = 0.0 if recipe.published else EDGE
    layers = [
        Layer(rung.centres, rung.stride, rung.mix, rung.prior, edge, float(share))
        for rung, share in zip(rungs, shares / shares.sum(), strict=True)
    ]
    own = [stages.site_effect] if stages.site_effect else []
    site_layers = [Layer(None, rung.stride, rung.mix, rung.prior, 0.0, 1.0) for rung in own]
    return field(layers, rungs), field(site_layers, own)


def _history(
    field: Field, places: np.ndarray, unit: float, period: float | None, models: list[Dynamics]
) -> History:
    occupied = np.arange(len(field.steps))[-_HISTORY_STEPS:]
    step, place = np.divmod(np.arange(len(occupied) * len(places)), len(places))
    values = field.at_rows(places, place, occupied[step])[0].reshape(len(occupied), -1)
    return History(field.steps[occupied], unit * values.astype(float), period, models)


def _series(
    effect: StepEffect, start: Start, period: float | None, models: list[Dynamics]
) -> Series:
    regressor, steps = effect.regressor, start.paths.problem.steps
    term, centre, sd = (regressor.term, regressor.mean, regressor.sd) if regressor else (None, 0, 1)
    mean = effect.mean[:, 0].astype(float) * start.scaling.link_unit / sd
    variance = effect.variance.astype(float) * start.variance_unit / sd**2
    recent = slice(-_HISTORY_STEPS, None)
    past = History(steps[recent], mean[recent, None], period, models)
    return Series(term, float(centre), mean, variance, past)


def _report(
    stages: Stages,
    ladder: Ladder,
    fitted: Fitted,
    errors: Errors,
    left: np.ndarray,
    variance: float,
    residuals: Residuals,
    period: float | None,
) -> Report:
    start, space, uncertainty = stages.start, ladder.space, fitted.uncertainty
    watched, family, plain_loss = start.watched, fitted.family, max(start.paths.loss, 1e-300)

    def described(parameters: dict[str, float]) -> dict[str, float]:
        is_correlation = lambda name: space.kinds.get(name) == "correlation"  # noqa: E731
        return {
            k: v * (1 if is_correlation(k) else start.variance_unit) for k, v in parameters.items()
        }

    rungs, scales, tried = stages.final.rungs, [], list(stages.search.tried)
    if stages.common and fitted.common:
        loss, spread = stages.before_scales.loss, float(fitted.common.mean.var())
        own = described(stages.common.parameters), 1 - loss / plain_loss, spread
        scales.append(ScaleReport(np.inf, 1, *own, stages.common.dynamics))
        tried.insert(0, (np.inf, loss, True))
    for rung in rungs:
        part = variance * rung.gained / sum(other.gained for other in rungs)
        own = described(rung.parameters), rung.gained / plain_loss, part
        scales.append(ScaleReport(rung.bandwidth, len(rung.centres or ()), *own, rung.dynamics))
    site_effect = None
    if (last := stages.site_effect) is not None:
        own = described(last.parameters), last.gained / stages.mapped.hidden_loss, 0.0
        site_effect = ScaleReport(0.0, len(ladder.layout.xy), *own, last.dynamics)

    xy, ratio = ladder.layout.xy[watched.site], uncertainty.step_ratio[watched.occupied]
    if uncertainty.roughness is not None:
        ratio = ratio * uncertainty.roughness.at_places(ladder.layout.xy)[watched.site]
    slopes = uncertainty.slopes(watched.design, fitted.coefficients.covariance)
    latent, dispersion = uncertainty.at_new_places(left, slopes, ratio)
    claim = family.moments(errors.eta, latent, dispersion, watched.weight)
    plain = Errors(watched, watched.eta(start.paths)[0], family)
    glm_dispersion = plain.dispersion(0.0)
    glm_claim = family.moments(plain.eta, np.zeros(len(xy)), glm_dispersion, watched.weight)
    step = fitted.field.steps[watched.occupied]
    held_out = HeldOut(xy, step, watched.observed, watched.weight, *claim[::2], *glm_claim[::2])

    season = f", and a season of {period:g} steps" if period else ""
    shock = max(rungs, key=lambda rung: rung.gained).dynamics.shock if rungs else 0.0
    noise = residuals.dispersion / residuals.mean_weight * watched.link_unit**2
    if not ladder.recipe.published:  # The fit's own residuals understate the noise.
        noise = errors.mean_square - errors.average(latent)
    return Report(
        residuals.n_rows,
        len(ladder.layout.xy),
        str(space.model) + season * ("season" not in str(space.model)),
        scales,
        site_effect,
        np.array(tried, float).reshape(-1, 3) / [1, plain_loss, 1],
        stages.search.exhausted,
        float(np.sqrt(shock * start.variance_unit)),
        float(np.sqrt(max(noise, 0))),
        held_out,
        start.scaling.coefficients(start.paths.beta[0]),
        glm_dispersion,
        _separated_terms(start),
        start.wild,
        residuals.wild(*_SUSPECT_BEYOND) if family.is_linear else start.wild[:0],
    )


def _separated_terms(start: Start) -> np.ndarray:
    directions = separated_direction(start.paths)
    if directions is None:
        return np.empty(0, np.int64)
    size = np.linalg.norm(np.linalg.inv(start.scaling.basis), axis=0)
    effect = np.abs(start.scaling.basis @ directions) * size[:, None]
    return np.flatnonzero(np.any(effect > 0.2 * effect.max(axis=0), axis=1))
