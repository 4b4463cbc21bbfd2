"""The plan of the default method."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xcfstm.engine.methods.temporal_choice import choose_temporal_model
from xcfstm.engine.terms.base import Role
from xcfstm.engine.terms.coefficients import add_coefficients
from xcfstm.engine.terms.common_effect import CommonEffect, CommonFit
from xcfstm.engine.terms.field import SpatialField, add_field, collect_evidence
from xcfstm.engine.terms.groups import GroupFit
from xcfstm.engine.terms.site_effect import fit_site_effect
from xcfstm.engine.terms.slopes import SlopeFit
from xcfstm.engine.terms.state import FitState, Stage
from xcfstm.engine.terms.trees import fit_trees
from xcfstm.engine.terms.varying import VaryingFit
from xcfstm.engine.time.trend import SurfacePart, find_trends
from xcfstm.engine.variance.calibration import FieldEvidence, calibrate
from xcfstm.engine.variance.sandwich import estimate_covariance


def plan_adaptive(state: FitState) -> list[Stage]:
    """List the stages of the fit."""
    groups, common, varying, slopes = GroupFit(state), CommonFit(), VaryingFit(), SlopeFit(state)
    return [
        groups.fit,
        common.measure_steps,
        partial(choose_temporal_model, has_level=len(state.steps) > 1),
        common.smooth,
        varying.fit,
        partial(_fit_field, slopes=slopes),
        varying.refit,
        groups.fit,
        FitState.measure_errors,
        _add_coefficients,
        groups.add_term,
        fit_trees,
        slopes.add_terms,
        fit_site_effect,
        _calibrate,
        _offer_trend,
    ]


def _fit_field(state: FitState, slopes: SlopeFit) -> None:
    """Choose the scales of the field, and those of any slopes that vary in space."""
    state.found = state.search.descend(slopes.try_in_time(state.predictors), slopes.try_scale)
    state.predictors = state.found.predictors
    add_field(state, state.found.scales)


def _add_coefficients(state: FitState) -> None:
    weight = state.errors.weight * _find_telling_rows(state)
    average = np.average(state.errors.rows.design, axis=0, weights=weight)
    estimate = partial(estimate_covariance, level_effects=state.level_effects)
    add_coefficients(state, estimate, average)


def _find_telling_rows(state: FitState) -> np.ndarray:
    """A step without any catch is predicted perfectly, which would make all errors seem smaller."""
    return state.is_ordinary | state.errors.family.is_continuous


def _calibrate(state: FitState) -> None:
    """Find the variances, and give each of the field's scales its share of them."""
    number = [type(term) for term in state.terms].index(SpatialField)
    term: Any = state.terms[number]
    layers, scales = term.field.layers, state.found.scales
    unit, zeros = state.start.scaling.link_unit, np.zeros(len(state.leverage))
    field = FieldEvidence(
        is_lasting=np.array([layer.reach == "lasting" for layer in layers], bool),
        guess=np.array([layer.share for layer in layers]),
        change_variance=float(term.forecaster.series.var(axis=0).mean()),
        held_out=unit * sum((scale.sample.held_out for scale in scales), zeros),
        full=unit * sum((scale.sample.full for scale in scales), zeros),
        leverage=state.leverage,
        bias_variance=state.bias_variance,
    )
    held = collect_evidence(state, state.errors)
    state.calibration = found = calibrate(
        held,
        state.site_evidence,
        field,
        _find_telling_rows(state),
        state.layout.xy,
        state.search.n_rows,
        state.rng,
    )
    state.terms[number] = replace(term, field=term.field.with_shares(found.shares))
    state.noise = held.amid_weight @ (state.errors.residual**2 - found.spread.link_variance)


def _offer_trend(state: FitState) -> None:
    """Let the terms of the surface forecast by a damped trend, if that would have won."""
    if state.model_chosen or state.period or len(state.extreme_steps):
        return
    surface: dict[int, Any] = {
        number: term
        for number, term in enumerate(state.terms)
        if term.role in (Role.TIME, Role.FIELD, Role.SITE)
    }
    parts = [
        SurfacePart(
            term.forecaster.series,
            term.variance.mean()
            if isinstance(term, CommonEffect)
            else state.calibration.uncertainty.new.nugget,
        )
        for term in surface.values()
    ]
    trends = find_trends(state.steps[-len(parts[0].series) :], parts)
    for (number, term), trend in zip(surface.items(), trends, strict=True):
        if trend:
            state.terms[number] = replace(term, forecaster=replace(term.forecaster, models=[trend]))
