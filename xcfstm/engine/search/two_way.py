"""The linear step of the common effect, which is solved together with β and a rough lasting field.

    working response = effect(step) + x'β + field(district) + noise

Alone, the steps' means would swing with the area that each sampled, and could not take back what
the plain GLM gave to a covariate that changes with time, such as a new vessel. The rough field only
keeps place out of the effect, and is then dropped.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh, null_space
from scipy.spatial.distance import cdist

from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import sum_by_group, weighted_products
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.site_levels import pool_groups
from xcfstm.engine.search.gathering import linearise
from xcfstm.engine.space.centres import find_centroids
from xcfstm.engine.space.local_sums import gather
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.time.smoothing import Dynamics, gaps_between, smooth_centres

_MOST_DISTRICTS = 100
_MOST_SUMS = 200_000  # Of districts times steps.
_FINEST_DISTRICTS = 40  # Across the sites' box.
_RANGE = 0.5  # Of the field's correlation, as a share of that box.
_SLOPE_VARIANCE = 12.0  # A plane with such slopes varies over that box as much as the field does.
_RIDGE = 1e-5  # Of the information. It covers the smoother's rounding.
_ALL_BETWEEN = 0.999  # A term with this share of its variance between steps is one of time.


@dataclass(frozen=True)
class Districts:
    """Square cells over the sites."""

    of_site: np.ndarray
    centroids: np.ndarray  # (district, 2) Of their sites, in shares of the sites' box.
    side: float  # In the same unit.

    @classmethod
    def cover(cls, xy: np.ndarray, n_steps: int) -> Districts:
        """Lay the finest cells of which few enough are occupied."""
        most = np.clip(_MOST_SUMS // n_steps, 4, _MOST_DISTRICTS)
        low, high = np.quantile(xy[:: len(xy) // 1000 + 1], [0.02, 0.98], axis=0)
        extent = np.hypot(*(high - low)) or np.ptp(xy)
        position = ((xy - low) / extent).clip(-1, 2) + 1  # Stray sites join the rim.
        side = 1 / _FINEST_DISTRICTS
        while True:
            column, row = (position.T / side + 1 / np.pi).astype(np.int32)
            cell = row * (column.max() + 1) + column
            is_occupied = np.bincount(cell) > 0
            if is_occupied.sum() <= most:
                break
            side *= max(np.sqrt(is_occupied.sum() / most), 1.1)
        of_site = (np.cumsum(is_occupied) - 1)[cell]
        return cls(of_site, find_centroids(position, of_site), side)

    def find_root(self, weight: np.ndarray) -> np.ndarray:
        """Give a square root of the covariance of a field whose weighted mean is zero."""
        position = self.centroids - self.centroids.mean(axis=0)
        covariance = np.exp(-cdist(position, position) / _RANGE) + 1e-6 * np.eye(len(position))
        # A plane carries a gradient on from one survey's area into the next.
        root = np.linalg.cholesky(covariance + _SLOPE_VARIANCE * position @ position.T)
        return root - weight @ root / weight.sum()


class Solution(NamedTuple):
    effect: np.ndarray  # (step, fit)
    variance: np.ndarray  # (step,) In fit 0, given β and the field.
    change: np.ndarray  # (fit, column) Of β.


class TwoWay:
    """The normal equations about some predictors, which already hold an `effect` (step, fit)."""

    def __init__(self, predictors: Predictors, districts: Districts, effect: Any = 0.0) -> None:
        problem = predictors.problem
        self.predictors, self.districts = predictors, districts
        groups = problem.groups
        assert groups is not None
        linearised, by_group = linearise(predictors)
        own_level = None
        if np.ndim(effect):  # Before there is one, a site's level would hold that of its steps.
            district, level = districts.of_site[groups.site], groups.estimate_levels(by_group)
            by_group[:, 0] = level * by_group[:, 1]
            mean = pool_groups(by_group, district, len(districts.centroids))
            own_level = level - (mean[:, 0] / (mean[:, 1] + 1e-30)).astype(np.float32)[district]
        parts = problem.collect(
            _sum_chunk,
            linearised,
            groups.of_location,
            district=districts.of_site,
            own_level=own_level,
        )
        by_district, by_step, by_column, information, score = zip(*parts, strict=True)
        sums = np.concatenate(by_district, axis=1).astype(float)
        self.sums = sums.transpose(2, 3, 1, 0)  # (2, fit, step, district) Scores and weights.
        self.by_step = np.concatenate(by_step, axis=1)  # (fit or 1, step, column) X'W.
        self.effect = effect + np.zeros_like(self.weight)
        self._by_column, self._information = np.sum(by_column, 0), np.sum(information, 0)
        self._score = np.sum(score, 0)

    @property
    def weight(self) -> np.ndarray:
        """Each step's working weight, by (step, fit)."""
        return self.sums[1].sum(axis=2).T

    def measure_field(self) -> float:
        """Give the variance of the districts' mean residuals in fit 0."""
        score, weight = self.sums[:, 0].sum(axis=1)
        return float(np.sum(score**2 / (weight + 1e-30)) / weight.sum())

    def solve(self, dynamics: Dynamics, field_variance: float, is_held: Any = False) -> Solution:
        """Solve for all three. The steps that `is_held` (step, 1) marks keep their effect.

        β and the field's values are the *nuisance*, in coordinates whose prior is a unit ridge.
        """
        problem = self.predictors.problem
        score, weight = self.sums
        n_fits, n_columns = self._score.shape
        by_district = weight.sum(axis=1)
        root = np.sqrt(field_variance) * self.districts.find_root(by_district[0])
        free = np.eye(n_columns) if problem.level is None else null_space(problem.level[None])
        beside = np.broadcast_to(
            root.T @ self._by_column @ free, (n_fits, len(root), free.shape[1])
        )
        own = np.broadcast_to(free.T @ self._information @ free, (n_fits, *[free.shape[1]] * 2))
        gram = np.block([[root.T * by_district[:, None] @ root, beside], [beside.mT, own]])
        ridge = _RIDGE * own.diagonal(axis1=1, axis2=2).mean(axis=0) + problem.ridge
        gram += block_diag(np.eye(len(root)), np.diag(ridge))
        by_step = np.broadcast_to(self.by_step @ free, (*weight.shape[:2], free.shape[1]))
        cross = np.concatenate([weight @ root, by_step], axis=2)  # (fit, step, nuisance)
        right = np.hstack([score.sum(axis=1) @ root, self._score @ free])
        if problem.penalty is not None:
            penalty = problem.penalty.matrix @ free
            gram[:, len(root) :, len(root) :] += free.T @ penalty
            right[:, len(root) :] -= self.predictors.beta @ penalty

        # The effect goes back into the residuals, and the smoother then eliminates it.
        is_free = ~np.broadcast_to(is_held, self.effect.shape)
        effect, step_weight = self.effect * is_free, self.weight * is_free
        cross *= is_free.T[..., None]
        right += np.einsum("ftn,tf->fn", cross, effect)
        step_score = score.sum(axis=2).T * is_free + step_weight * effect
        series = np.empty((cross.shape[2] + 1, len(effect), 2, n_fits), np.float32)
        series[0, :, 0], series[1:, :, 0], series[:, :, 1] = step_score, cross.T, step_weight
        states = smooth_centres(series, gaps_between(problem.steps), dynamics)
        smoothed = np.ascontiguousarray(states[:, :, 0].T, float)  # (fit, step, 1 + nuisance)
        taken = cross.mT @ smoothed
        nuisance = np.linalg.solve(gram - taken[..., 1:], right[..., None] - taken[..., :1])
        solved = (smoothed[..., :1] - smoothed[..., 1:] @ nuisance)[..., 0].T
        change = nuisance[:, len(root) :, 0] @ free.T
        return Solution(np.where(is_free, solved, self.effect), states[0, :, 1, 0], change)

    def settle(self, solution: Solution) -> Predictors:
        """Apply the last solution, and hold the terms of time alone, such as C(year), there.

        A later refit knows nothing of the rough field, and would give them the place again.
        """
        by_step, information = self.by_step[0], self._information[0]
        between = by_step.T / (self.weight[:, 0] + 1e-30) @ by_step
        ridge = self.predictors.problem.ridge * np.eye(len(between))
        shares, directions = eigh(between, information + ridge)
        of_time = np.linalg.qr(directions[:, shares > _ALL_BETWEEN])[0].T
        predictors = self.apply(solution)
        if len(of_time) < 2 or predictors.problem.level is None:  # The constant is always one.
            return predictors
        return replace(predictors, problem=replace(predictors.problem, level=of_time))

    def apply(self, solution: Solution) -> Predictors:
        shift = (solution.effect - self.effect).astype(np.float32)
        eta = self.predictors.problem.map(_shift_chunk, self.predictors.eta, shift=shift)
        return self.predictors.move(eta, solution.change)


def _sum_chunk(
    chunk: Chunk,
    linearised: tuple,
    group: np.ndarray,
    district: np.ndarray,
    own_level: np.ndarray | None,
) -> tuple:
    score, weight, _ = linearised
    if own_level is not None:
        runs = chunk.runs
        score = score - weight * np.repeat(
            own_level[group[runs.location]].T, np.diff(runs.start), 1
        )
    n_districts, own = district.max() + 1, district[chunk.site]
    by_slot, design = chunk.runs.spread(own), chunk.design
    return (
        gather(chunk.runs, Neighbours.own(own), score, weight, n_districts, chunk.n_steps),
        np.array([sum_by_group(design, w, chunk.step, chunk.n_steps)[:, :-1] for w in weight]),
        np.array([sum_by_group(design, w, by_slot, n_districts)[:, :-1] for w in weight]),
        weighted_products(design, design, weight, symmetric=True),
        (score @ design.T).astype(float),
    )


def _shift_chunk(chunk: Chunk, eta: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return eta + chunk.spread_steps(shift)
