"""Tells a change in time from a change of place, where the sampled area moves between steps.

If north and south are surveyed in turn, the steps' means swing with the place. So the common
effect is fitted beside a rough lasting field, from a two-way model of coarse cells and steps:

    working response = field(cell) + trend · step + effect(step) + noise(cell, step)

The field is a sum of Matérn processes, the effects are independent, and the likelihood sets both.
Overlaps between steps, the field's continuity and the size of the effects then all have their say.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from xcfstm.engine.compute.hashing import golden_sequence
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import Working
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.space.centres import find_centroids
from xcfstm.engine.space.sites import Layout

_FULL_PANEL = 0.9  # With rows for this share of all sites and steps, the area cannot move much.
_MOST_CELLS = 150
_FINEST_CELLS = 40  # Across the diagonal.
_MOST_STEPS = 1024  # Of more, a sample is used.
_LEAST_DRIFT = 0.004  # See `_measure_drift`. Steady networks and markets have a third of it,
_CLEAR_DRIFT = 0.03  # and few rows may have this much by chance.
_DRIFT_RANGE = 1 / 4  # Of the diagonal.

_NEWTON_STEPS = 4  # For a family that is not linear.
_RANGES = (1 / 2, 1 / 5, 1 / 12, 1 / 30)  # Of the diagonal.
_ROUGHNESSES = (0.05, 0.3, 1.0)  # To try, as each range's variance over that of the one before.
# Variances to try, over that of the cells' means.
_FIELD_VARIANCES = (0.005, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_EFFECT_VARIANCES = (1e-3, 0.01, 0.04, 0.15, 0.6, 3.0)
_FLAT_VARIANCE = 100.0  # Of the intercept and the trend.

_TOUCHING = 2.5  # Cells' sides. Cells that are no farther apart belong to one area.
_LEAST_AREA = 0.05  # Of the weight. A smaller area that stands apart is not worth a warning.
# Time and place are confounded if some contrast between steps is in doubt by this share of the
# variance that the covariates leave.
_MOST_DOUBT = 0.005
_LEAST_SEPARATION = 0.85  # Steps do not overlap if a row's cell tells this much of their variance.


@dataclass(frozen=True)
class MovingArea:
    """What the two-way model found."""

    lasting_field: np.ndarray  # (site,) In curve order, and in the engine's units.
    confounded_steps: np.ndarray  # Those whose level cannot be compared with the others'.


@dataclass(frozen=True)
class _Cells:
    of_site: np.ndarray
    distance: np.ndarray  # (cell, cell) Between the centroids of their sites, in diagonals.
    side: float  # In diagonals.

    @classmethod
    def cover(cls, layout: Layout) -> _Cells:
        """Lay the finest square cells over the sites of which few enough are occupied."""
        position = (layout.xy - np.median(layout.xy[:: len(layout.xy) // 1000 + 1], axis=0)).T
        position = (position / layout.diagonal).clip(-1, 1) + 1  # Stray sites join the rim.
        side = 1 / _FINEST_CELLS
        while True:
            column, row = (position / side + 1 / np.pi).astype(np.int32)
            cell = row * (column.max() + 1) + column
            is_occupied = np.bincount(cell) > 0
            if np.count_nonzero(is_occupied) <= _MOST_CELLS:
                break
            side *= max(np.sqrt(np.count_nonzero(is_occupied) / _MOST_CELLS), 1.1)
        of_site = (np.cumsum(is_occupied) - 1)[cell]
        centroids = find_centroids(layout.xy, of_site) / layout.diagonal
        return cls(of_site, cdist(centroids, centroids), side)

    def correlate(self, reach: float) -> np.ndarray:
        """Return the Matérn correlations, of smoothness 3/2, between cells."""
        scaled = np.sqrt(3) * self.distance / reach
        return (1 + scaled) * np.exp(-scaled)


def find_moving_area(start: Start, layout: Layout) -> MovingArea | None:
    """Fit the two-way model, unless the steps cover much the same area."""
    predictors = start.predictors
    problem = predictors.problem
    n_steps = len(problem.steps)
    n_pairs = sum(problem.collect(_count_pairs))
    if n_pairs >= _FULL_PANEL * len(layout.xy) * n_steps:
        return None
    cells = _Cells.cover(layout)
    sampled = np.arange(n_steps)
    if n_steps > _MOST_STEPS:
        sampled = np.unique((golden_sequence(_MOST_STEPS) * n_steps).astype(int))

    def sum_by_cell(field: np.ndarray, effect: np.ndarray) -> np.ndarray:
        parts = problem.collect(
            _sum_chunk_by_cell,
            predictors.eta,
            cell_of_site=cells.of_site,
            sampled=sampled,
            field=field,
            effect=effect,
            working=problem.working,
        )
        return np.concatenate(parts, axis=2)

    field, effect = np.zeros(len(cells.distance)), np.zeros(len(sampled))
    sums = sum_by_cell(field, effect)
    counts = sums[2]
    drift = _measure_drift(counts, cells)
    if drift < _LEAST_DRIFT:
        return None
    steps = problem.steps[sampled]
    for done in range(1 if problem.family.is_linear else _NEWTON_STEPS):
        if done:
            sums = sum_by_cell(field, effect)
        model = _TwoWayModel(sums, field[:, None] + effect, steps, start.residuals.dispersion)
        if done < 2:  # The first working response is too rough to settle the variances.
            prior = model.choose_prior(cells)
        field, effect = model.solve(prior)

    lasting_field = field[cells.of_site].astype(np.float32)
    if drift < _CLEAR_DRIFT:
        return MovingArea(lasting_field, steps[:0])
    is_confounded = _find_separate_areas(counts, cells)
    if not is_confounded.any():
        is_confounded = model.find_unresolved_steps(prior, start.residuals.noise)
    if not is_confounded.any():
        effect = effect + _sum_terms_of_time(start)[sampled]
        is_confounded = _find_border_jump(counts, effect, start.residuals.noise)
    return MovingArea(lasting_field, steps[is_confounded])


def shift_sites(predictors: Predictors, change: np.ndarray) -> Predictors:
    """Add `change` (site,) to every fit's predictor at all steps, and score the result."""
    eta = predictors.problem.map(_shift_chunk, predictors.eta, change=change)
    return predictors.move(eta, np.zeros_like(predictors.beta))


def _shift_chunk(chunk: Chunk, eta: np.ndarray, change: np.ndarray) -> np.ndarray:
    return eta + chunk.runs.spread(change[chunk.site])


def _count_pairs(chunk: Chunk) -> int:
    """Count the pairs of a site and a step that have a row."""
    runs = chunk.runs
    # A second row of one site and step starts a run at the step where the last one ended.
    last_knot = runs.knot + np.diff(runs.start) - 1
    repeats = (runs.location[1:] == runs.location[:-1]) & (runs.knot[1:] == last_knot[:-1])
    return int(np.count_nonzero(chunk.weight[0]) - np.count_nonzero(repeats))


def _sum_chunk_by_cell(
    chunk: Chunk,
    eta: np.ndarray,
    cell_of_site: np.ndarray,
    sampled: np.ndarray,
    field: np.ndarray,
    effect: np.ndarray,
    working: Working,
) -> np.ndarray:
    """Return fit 0's scores, weights and counts (3, cell, step) at the chunk's sampled steps."""
    is_own = (sampled >= chunk.first) & (sampled < chunk.first + chunk.n_steps)
    n_own = np.count_nonzero(is_own)
    column_of_step = np.full(chunk.n_steps, n_own)  # One more column takes the other steps.
    column_of_step[sampled[is_own] - chunk.first] = np.arange(n_own)
    column = column_of_step[chunk.step]
    cell = chunk.runs.spread(cell_of_site[chunk.site])
    if field.any():
        eta = eta + (field[cell] + np.append(effect[is_own], 0)[column]).astype(np.float32)
    score, weight = working(chunk, eta)
    shape = len(field), n_own + 1
    entry = cell * shape[1] + column
    sums = [
        np.bincount(entry, values, shape[0] * shape[1]).reshape(shape)
        for values in (score[0], weight[0], chunk.weight[0] > 0)
    ]
    return np.array(sums)[:, :, :-1]


def _measure_drift(counts: np.ndarray, cells: _Cells) -> float:
    """Find the share of a smooth field's variance that would pass for a change between steps.

    What chance would give, if every step drew its rows from the same area, is taken off.
    """
    correlation = cells.correlate(_DRIFT_RANGE)
    n_rows = counts.sum()
    per_step = counts.sum(axis=0)
    overall = counts.sum(axis=1) / n_rows
    common = overall @ correlation @ overall
    within_steps = np.sum(counts * (correlation @ counts), axis=0) / np.maximum(per_step, 1)
    share = (within_steps.sum() / n_rows - common) / max(1 - common, 1e-9)
    return float(share - (np.count_nonzero(per_step) - 1) / max(n_rows - 1, 1))


def _find_separate_areas(counts: np.ndarray, cells: _Cells) -> np.ndarray:
    """Mark the steps of the areas that neither touch the largest, nor share a step with it."""
    is_linked = (counts @ counts.T > 0) | (cells.distance <= _TOUCHING * cells.side)
    _, area = connected_components(is_linked, directed=False)
    share = np.bincount(area, counts.sum(axis=1)) / counts.sum()
    is_apart = share >= _LEAST_AREA
    is_apart[np.argmax(share)] = False
    return counts[is_apart[area]].any(axis=0)


def _sum_terms_of_time(start: Start) -> np.ndarray:
    """Sum, by step, the plain GLM's terms that depend on the step alone, such as C(year)."""
    rows, n_steps = start.validation, len(start.predictors.problem.steps)
    by_step = np.tile(rows.design.mean(axis=0), (n_steps, 1))
    by_step[rows.occupied] = rows.design
    spread_within = np.std(rows.design - by_step[rows.occupied], axis=0)
    is_of_time = spread_within < 1e-3 * rows.design.std(axis=0)
    coefficients = start.scaling.coefficients(start.predictors.beta[0])
    return by_step @ (is_of_time * coefficients) / rows.link_unit


def _find_border_jump(
    counts: np.ndarray, effect: np.ndarray, residual_variance: float
) -> np.ndarray:
    """If steps that do not overlap differ in their effects, mark those on the smaller side.

    Only the field's smoothness then says that the difference is one of time. It could as well be a
    jump at the border between their areas.
    """
    # Correspondence analysis finds the scores of the steps that a row's cell predicts best.
    by_cell, by_step = np.maximum(counts.sum(axis=1), 1e-30), counts.sum(axis=0)
    step_share = by_step / by_step.sum()
    expected = np.outer(by_cell, step_share)
    standardised = (counts - expected) / np.sqrt(np.maximum(expected * by_step.sum(), 1e-30))
    _, correlations, axes = np.linalg.svd(standardised, full_matrices=False)
    contrast = axes[0] @ (np.sqrt(step_share) * effect)
    # However noisy the catches, a ratio between steps that is large on the log scale matters.
    is_small = contrast**2 < _MOST_DOUBT * min(residual_variance, 1)
    if is_small or correlations[0] ** 2 < _LEAST_SEPARATION:
        return np.zeros(len(effect), bool)
    return _take_smaller_side(axes[0] > 0, step_share)


def _take_smaller_side(side: np.ndarray, step_share: np.ndarray) -> np.ndarray:
    return side if step_share[side].sum() < 0.5 else ~side


@dataclass(frozen=True)
class _Prior:
    root: np.ndarray  # Of the covariance of the cells' field and, last, of the trend.
    effect_variance: float


class _TwoWayModel:
    """The weighted means of cells and steps, and the linear algebra of the model for them."""

    def __init__(
        self, sums: np.ndarray, current: np.ndarray, steps: np.ndarray, dispersion: float
    ) -> None:
        score, weight, _ = sums
        self.mean = current + score / np.maximum(weight, 1e-30)
        self.time = (steps - steps.mean()) / steps.std()
        precision = weight / dispersion
        self.variance = max(float(np.average(self.mean**2, weights=precision)), 1e-12)
        self.precision = precision / (1 + precision * self._measure_interaction(precision))

    def _measure_interaction(self, precision: np.ndarray) -> float:
        """Find by how much the means stray from any sum of cells and steps, beyond their noise."""
        residual = self.mean.copy()
        for axis in (0, 1) * 5:
            total = np.maximum(precision.sum(axis=axis, keepdims=True), 1e-30)
            residual -= np.sum(precision * residual, axis=axis, keepdims=True) / total
        n_free = np.count_nonzero(precision) - sum(precision.shape)
        excess = np.sum(precision * residual**2) - n_free
        return max(excess / precision.sum(), 0.0) if n_free > 0 else 0.0

    def _absorb_effects(self, effect_variance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Integrate out the steps' effects.

        Returns the information and the score of the field and the trend, and what the effects add
        to minus twice the log likelihood.
        """
        precision, time = self.precision, self.time
        weighted = precision * self.mean
        step_precision, step_total = precision.sum(axis=0), weighted.sum(axis=0)
        information = np.diag(np.append(precision.sum(axis=1), step_precision @ time**2))
        information[-1, :-1] = information[:-1, -1] = precision @ time
        score = np.append(weighted.sum(axis=1), step_total @ time)
        cross = np.vstack([precision, step_precision * time])
        variance = 1 / (step_precision + 1 / effect_variance)
        misfit = np.log1p(effect_variance * step_precision).sum() - variance @ step_total**2
        information -= (cross * variance) @ cross.T
        return information, score - cross @ (variance * step_total), float(misfit)

    def choose_prior(self, cells: _Cells) -> _Prior:
        """Choose the most likely roughness and variances."""
        n_cells = len(cells.distance)
        flat = np.zeros((n_cells + 1, 2))
        flat[:-1, 0] = flat[-1, 1] = np.sqrt(_FLAT_VARIANCE * self.variance)
        absorbed = [self._absorb_effects(ratio * self.variance) for ratio in _EFFECT_VARIANCES]
        options = []
        correlations = np.array([cells.correlate(reach) for reach in _RANGES])
        for roughness in _ROUGHNESSES:
            covariance = np.tensordot(roughness ** np.arange(len(_RANGES)), correlations, 1)
            root = np.linalg.cholesky(covariance + 1e-6 * np.eye(n_cells))
            root = np.hstack([np.vstack([root, np.zeros(n_cells)]), flat])
            whitened = [(root.T @ q @ root, root.T @ b, misfit) for q, b, misfit in absorbed]
            for (ratio, (information, score, misfit)), field_ratio in product(
                zip(_EFFECT_VARIANCES, whitened, strict=True), _FIELD_VARIANCES
            ):
                sd = np.append(np.full(n_cells, np.sqrt(field_ratio * self.variance)), [1, 1])
                factor = cho_factor(sd[:, None] * information * sd + np.eye(len(sd)))
                misfit += 2 * np.log(factor[0].diagonal()).sum()
                misfit -= (sd * score) @ cho_solve(factor, sd * score)
                options.append((misfit, root, sd, ratio))
        _, root, sd, ratio = min(options, key=lambda option: option[0])
        return _Prior(root * sd, ratio * self.variance)

    def _condition(self, prior: _Prior) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and covariance of the field and the trend."""
        information, score, _ = self._absorb_effects(prior.effect_variance)
        root = prior.root
        factor = cho_factor(root.T @ information @ root + np.eye(root.shape[1]))
        covariance = root @ cho_solve(factor, root.T)
        return covariance @ score, covariance

    def solve(self, prior: _Prior) -> tuple[np.ndarray, np.ndarray]:
        """Return the field by cell, and the trend plus the effect by step."""
        estimate, _ = self._condition(prior)
        field, trend = estimate[:-1], estimate[-1] * self.time
        total = np.sum(self.precision * (self.mean - field[:, None] - trend), axis=0)
        return field, trend + total / (self.precision.sum(axis=0) + 1 / prior.effect_variance)

    def find_unresolved_steps(self, prior: _Prior, residual_variance: float) -> np.ndarray:
        """If what the place adds to the steps is in doubt, mark those on the smaller side."""
        step_precision = self.precision.sum(axis=0)
        step_share = step_precision / step_precision.sum()
        mix = self.precision / np.maximum(step_precision, 1e-30)
        contrast = (mix - (mix @ step_share)[:, None]) * np.sqrt(step_share)
        _, covariance = self._condition(prior)
        spreads, axes = np.linalg.eigh(contrast @ contrast.T)
        # The steps may be many, so work with a square root of their contrasts that is by cell.
        root = axes * np.sqrt(spreads.clip(0))
        doubts, directions = np.linalg.eigh(root.T @ covariance[:-1, :-1] @ root)
        if doubts[-1] < _MOST_DOUBT * residual_variance:
            return np.zeros(len(step_share), bool)
        side = contrast.T @ covariance[:-1, :-1] @ root @ directions[:, -1] > 0
        return _take_smaller_side(side, step_share)
