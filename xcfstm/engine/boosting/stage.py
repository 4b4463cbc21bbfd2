"""The boosting stage of a fit: sample the held rows, train, and correct every linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcfstm.engine.boosting.booster import Booster, iterate_features
from xcfstm.engine.boosting.features import RowInputs, SiteMeans
from xcfstm.engine.boosting.training import (
    HeldRows,
    average_boosters,
    grow_district_trees,
    train_boosters,
)
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.mixed_model import sum_levels
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.scaling import Scaling
from xcfstm.engine.search.loop import RegionalScales
from xcfstm.engine.space.sites import Layout

MAX_TRAINING_ROWS = 200_000
_FEWEST_SITES = 20
_PANEL_ROWS = 10  # For each site.
# A held row must not see its own site or its copies, nor any within this share of the spacing.
_UNSEEN_SPACINGS = 0.05

# Evaluates the spatial field, given coordinates and each row's location and occupied step.
FieldAtRows = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Boosting(NamedTuple):
    """The trees, or None if they did not clearly help, and the predictors with them added."""

    booster: Booster | None
    predictors: Predictors


class _Sample(NamedTuple):
    """Some held rows. `held` and `full` differ in the fit that gave their field and predictor."""

    held: RowInputs  # Its locations are the sites' ranks on the curve.
    full: RowInputs
    fold: np.ndarray
    response: np.ndarray
    weight: np.ndarray
    held_eta: np.ndarray  # As the engine has them, with the offset.
    full_eta: np.ndarray


class _HeldFields(NamedTuple):
    """Parts of the linear predictor at a chunk's held rows."""

    field: np.ndarray
    regional_change: np.ndarray
    regional_fold_effect: np.ndarray  # See `_measure_fold_effects`.
    level_fold_effect: np.ndarray  # The same, of the groups.


@dataclass(frozen=True)
class _Reader:
    """Reads the trees' inputs from a chunk."""

    scaling: Scaling
    steps: np.ndarray

    def read(self, chunk: Chunk, eta: np.ndarray, fields: _HeldFields, chosen: slice) -> _Sample:
        field, regional_change, regional_fold_effect, of_levels = (part[chosen] for part in fields)
        slot, index = chunk.held.slot[chosen], chunk.held.index[chosen]
        design = np.einsum("qn,qp->np", chunk.design[:, slot], np.linalg.inv(self.scaling.basis))
        guess = np.einsum("np,p->n", design, self.scaling.start) / self.scaling.link_unit
        held_eta, full_eta = eta.take(index).astype(float), eta[0, slot].astype(float)
        full = RowInputs(
            location=chunk.site[chunk.runs.by_slot()[0][slot]],
            step=self.steps[chunk.first + chunk.step[slot]],
            design=design,
            field=field - regional_change,
            eta=full_eta - chunk.start[slot] + guess - regional_change,
        )
        # The folds' fits keep no states, but they differ from fit 0 in little but their field.
        # The regional change taken out must be the fold's too, or it would give the row away.
        change = held_eta - full_eta - regional_fold_effect
        return _Sample(
            held=full._replace(field=full.field + change - of_levels, eta=full.eta + change),
            full=full,
            fold=index // eta.shape[1] - 1,
            response=chunk.held.response[chosen].astype(float),
            weight=chunk.held.weight[chosen].astype(float),
            held_eta=held_eta,
            full_eta=full_eta,
        )


def fit_booster(
    predictors: Predictors,
    field_at_rows: FieldAtRows,
    change_at_rows: FieldAtRows,
    regional: RegionalScales,
    level_effects: np.ndarray | None,
    scaling: Scaling,
    layout: Layout,
    n_rows: int,
    seed: int,
    skipped: list[int],
) -> Boosting:
    """Train the trees and add them. Every row must be held out by one of the folds.

    The trees never see `change_at_rows`, which is how the `regional` scales change over time. They
    pull the field toward the mean of nearby sites, and would so give every region the same index.
    """
    problem = predictors.problem
    reader = _Reader(scaling, problem.steps)
    fold_effects = problem.collect(
        _measure_fold_effects, regional.before.eta, regional.after.eta, level_effects=level_effects
    )
    fields = [
        _HeldFields(field_at_rows(*located)[0], change_at_rows(*located)[0], *fold_effect)
        for located, fold_effect in zip(
            problem.collect(_locate_held_rows), fold_effects, strict=True
        )
    ]
    stride = -(-n_rows // MAX_TRAINING_ROWS)
    every = slice(None, None, stride)
    sample = _concatenate(problem.collect(reader.read, predictors.eta, fields, chosen=every))
    ranks, site = np.unique(sample.full.location, return_inverse=True)
    rows_by_fold = np.bincount(sample.fold, minlength=2)
    if len(ranks) < _FEWEST_SITES or not rows_by_fold.all():
        return Boosting(None, predictors)

    in_sample = HeldRows(problem.family, sample.response, sample.weight, sample.full_eta)
    score, weight = in_sample.compute_working()
    full = sample.full._replace(location=site)
    sites = SiteMeans.from_rows(layout.xy[ranks], full, score / weight, weight, skipped)

    held = HeldRows(problem.family, sample.response, sample.weight, sample.held_eta)
    by_district = sites.build_district_features(sites.xy, full)
    district_mean = by_district[:, -1]
    # In a panel the field changes at each site, which the trees would spend long trying to copy.
    is_panel = n_rows > _PANEL_ROWS * len(layout.xy)
    start = held if is_panel else held.add(district_mean - sample.held.field)
    district_trees = grow_district_trees(start, by_district, sample.fold, seed)
    sites = sites.with_remainders(site, district_mean + district_trees.predicted, weight)

    unseen = _find_unseen_radius(layout)
    features = np.empty((len(site), sites.n_features), np.float32)
    for batch, values in iterate_features(sites, layout.xy, sample.held, unseen):
        features[batch] = values
    by_fold = train_boosters(held, sites, features, district_trees, site, sample.fold, seed)
    if not by_fold:
        return Boosting(None, predictors)

    booster = average_boosters(by_fold)
    eta = problem.map(
        _correct_chunk,
        predictors.eta,
        fields,
        reader=reader,
        booster=booster,
        by_fold=by_fold,
        xy=layout.xy,
        unseen=unseen,
    )
    return Boosting(booster, predictors.move(eta, np.zeros_like(predictors.beta)))


def _find_unseen_radius(layout: Layout) -> np.ndarray:
    """Return, by site, the distance within which a row held out there sees no site."""
    radius = np.full(len(layout.xy), _UNSEEN_SPACINGS * layout.spacing)
    if layout.original is None:
        return radius
    from_original = np.hypot(*(layout.xy - layout.xy[layout.original]).T)
    farthest_copy = np.zeros(len(radius))
    np.maximum.at(farthest_copy, layout.original, from_original)
    return radius + from_original + farthest_copy[layout.original]


def _locate_held_rows(chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    slot = chunk.held.slot
    return chunk.xy, chunk.runs.by_slot()[0][slot], chunk.first + chunk.step[slot]


def _measure_fold_effects(
    chunk: Chunk, before: np.ndarray, after: np.ndarray, level_effects: np.ndarray | None
) -> list[np.ndarray]:
    """Give what some scales, and the groups, add to each held row in its fold, less in fit 0."""
    of_levels = np.zeros_like(after) if level_effects is None else sum_levels(chunk, level_effects)
    held = chunk.held
    return [added.take(held.index) - added[0, held.slot] for added in (after - before, of_levels)]


def _concatenate(parts: list) -> _Sample:
    """Join tuples of arrays, or of such tuples, column by column."""
    columns = (
        _concatenate(list(column)) if isinstance(column[0], tuple) else np.concatenate(column)
        for column in zip(*parts, strict=True)
    )
    return type(parts[0])(*columns)


def _correct_chunk(
    chunk: Chunk,
    eta: np.ndarray,
    fields: _HeldFields,
    reader: _Reader,
    booster: Booster,
    by_fold: list[Booster],
    xy: np.ndarray,
    unseen: np.ndarray,
) -> np.ndarray:
    """Give fit 0 the correction that predictions get, and the others one that never saw the row."""
    rows = reader.read(chunk, eta, fields, slice(None))
    held_out = np.zeros(len(rows.fold))
    for batch, features in iterate_features(booster.sites, xy, rows.held, unseen):
        for fold, own in enumerate(by_fold):
            chosen = rows.fold[batch] == fold
            held_out[batch[chosen]] = own.predict_features(features[chosen])
    corrected = eta.copy()
    corrected[0, chunk.held.slot] += booster.predict(xy, rows.full)
    corrected[1:, chunk.held.slot] += held_out
    return corrected
