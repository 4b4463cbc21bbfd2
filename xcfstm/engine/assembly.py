"""Turns the stages of a fit into what predicts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.bridge import History
from xcfstm.engine.calibration import Errors, calibrate, calibrate_as_published, calibrate_sites
from xcfstm.engine.field import Field, Layer
from xcfstm.engine.fitted import Fitted, Series
from xcfstm.engine.glm import Residuals
from xcfstm.engine.loop import Rung
from xcfstm.engine.sandwich import coefficients_of
from xcfstm.engine.stages import Stages
from xcfstm.engine.step_effects import StepEffect
from xcfstm.engine.uncertainty import Uncertainty
from xcfstm.engine.watched import Watched

_EDGE = 0.9  # A total kernel weight: see `cells.unexplained`.
_HISTORY_SITES = 48
_HISTORY_STEPS = 4000


@dataclass(frozen=True)
class Evidence:
    """What the variances were calibrated on."""

    errors: Errors
    left: np.ndarray  # The field's unexplained share at those rows.
    field_variance: float
    residuals: Residuals


def assemble(stages: Stages) -> tuple[Fitted, Evidence]:
    start, rungs, layout = stages.start, stages.final.rungs, stages.ladder.layout
    published, bandwidths = stages.ladder.recipe.published, [rung.bandwidth for rung in rungs]
    coefficients = coefficients_of(stages.mapped, start.scaling, layout.xy, bandwidths, published)
    own = [stages.site_effect] if stages.site_effect else []
    field, sites = _field(stages, rungs, _shares(rungs, published)), _field(stages, own, np.ones(1))
    evidence = _evidence(stages, field)
    uncertainty, errors = _uncertainty(stages, evidence, sites, coefficients.covariance)
    evidence = replace(evidence, errors=errors)
    sample = np.unique(start.watched.site[:: len(start.watched.site) // _HISTORY_SITES + 1])
    leading = sorted(rungs, key=lambda rung: -rung.gained)[:4]
    near = uncertainty.field_share(evidence.left) * uncertainty.far
    fitted = Fitted(
        errors.family.net_of(errors.average(near)),
        coefficients,
        _series(stages, stages.common) if stages.common else None,
        [_series(stages, effect) for effect in stages.varying],
        field,
        _history(stages, field, layout.xy[sample], leading),
        sites,
        _history(stages, sites, sample, own),
        layout.rank,
        start.watched.link_unit,
        uncertainty,
    )
    return fitted, evidence


def _shares(rungs: list[Rung], published: bool) -> np.ndarray:
    """Each scale's weight in the unexplained share of the whole field."""
    if published or not rungs:
        return np.ones(len(rungs)) / max(len(rungs), 1)
    # A scale reaches much farther than it knows, so one of half its bandwidth speaks for it.
    logs = np.log([rung.bandwidth for rung in rungs])
    speaker = np.abs(logs[:, None] - np.log(2) - logs).argmin(axis=1)
    gained = np.bincount(speaker, [rung.gained for rung in rungs], len(rungs))
    return gained / gained.sum()


def _field(stages: Stages, rungs: list[Rung], shares: np.ndarray) -> Field:
    problem, edge = stages.mapped.problem, 0.0 if stages.ladder.recipe.published else _EDGE
    layers = [
        Layer(r.centres, r.stride, r.mix, r.prior, edge if r.centres else 0.0, float(share))
        for r, share in zip(rungs, shares, strict=False)
    ]
    by_chunk = [[rung.states[chunk] for rung in rungs] for chunk in range(len(problem.chunks))]
    states = problem.runner.map(list, by_chunk) if rungs else by_chunk
    return Field(layers, states, problem.steps, problem.edges)


def _evidence(stages: Stages, field: Field) -> Evidence:
    watched, family = stages.start.watched, stages.mapped.problem.family
    judged = stages.search.paths if stages.ladder.recipe.published else stages.mapped
    eta = watched.eta(judged)[0]
    family = family.refined(watched.observed, family.mean(eta), watched.weight)
    left = np.full(len(eta), float(not field.layers))
    for layer, rung in zip(field.layers, stages.search.rungs, strict=True):
        left += layer.left(rung.second, rung.support)
    errors = Errors(watched, eta, family)
    return Evidence(errors, left, stages.field_variance(), Residuals.of(stages.mapped))


def _uncertainty(
    stages: Stages, evidence: Evidence, sites: Field, covariance: np.ndarray
) -> tuple[Uncertainty, Errors]:
    start, ladder, problem = stages.start, stages.ladder, stages.mapped.problem
    errors, left, n_steps = evidence.errors, evidence.left, len(problem.steps)
    if ladder.recipe.published:
        noise = evidence.residuals.noise * start.watched.link_unit**2
        return calibrate_as_published(errors, left, noise, len(covariance), n_steps)
    full = start.watched.eta(stages.mapped)[1]
    rest = evidence.field_variance, covariance, ladder.n_rows, n_steps, ladder.layout.xy, ladder.rng
    found, errors = calibrate(errors, full, left, *rest)
    if (own := stages.site_effect) is None:
        return found, errors
    hidden = Watched.of(problem, start.scaling, hidden=True)
    at_sites = Errors(hidden, hidden.eta(stages.with_sites)[0], errors.family)
    left = sites.layers[0].left(own.second, own.support)
    return calibrate_sites(found, at_sites, left, own.prior / ladder.space.unit, covariance), errors


def _history(stages: Stages, field: Field, places: np.ndarray, leading: list[Rung]) -> History:
    occupied = np.arange(len(field.steps))[-_HISTORY_STEPS:]
    step, place = np.divmod(np.arange(len(occupied) * len(places)), len(places))
    values = field.at_rows(places, place, occupied[step])[0].reshape(len(occupied), -1)
    models = [rung.dynamics for rung in leading] * stages.model_chosen
    series = stages.start.watched.link_unit * values.astype(float)
    return History(field.steps[occupied], series, stages.period, models)


def _series(stages: Stages, effect: StepEffect) -> Series:
    start, regressor, recent = stages.start, effect.regressor, slice(-_HISTORY_STEPS, None)
    term, centre, sd = (regressor.term, regressor.mean, regressor.sd) if regressor else (None, 0, 1)
    mean = effect.mean[:, 0].astype(float) * start.scaling.link_unit / sd
    variance = effect.variance.astype(float) * start.variance_unit / sd**2
    models = [effect.dynamics] * stages.model_chosen
    past = History(start.paths.problem.steps[recent], mean[recent, None], stages.period, models)
    return Series(term, float(centre), mean, variance, past)
