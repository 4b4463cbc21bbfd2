"""Henderson's equations for shrunken effects of levels, beside the coefficients.

They hold one entry for each pair of levels that share a row, so their cost follows the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add, attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import Working, weighted_products

_TOLERANCE = 1e-5
_MOST_ITERATIONS = 300


class Patches(NamedTuple):
    """Small sets of neighbouring sites, within which a field is taken to be a plane."""

    of_site: np.ndarray
    offset: np.ndarray  # (site, 2) From the patch's middle, along axes that are uncorrelated there.

    @classmethod
    def of(cls, xy: np.ndarray, n_patches: int) -> Patches:
        """Cut sites that are in curve order into stretches, each of which is compact."""
        patch = np.arange(len(xy)) * n_patches // len(xy)

        def average(values: np.ndarray) -> np.ndarray:
            return (np.bincount(patch, values) / np.bincount(patch))[patch]

        east, north = (own - average(own) for own in xy.T)
        least = 1e-6 * average(east**2 + north**2) + 1e-300
        north -= east * average(east * north) / (average(east**2) + least)
        scaled = [own / np.sqrt(average(own**2) + least) for own in (east, north)]
        return cls(patch, np.column_stack(scaled))


@dataclass(frozen=True)
class LevelEquations(SizedForCluster):
    """The sums for one set of weights W. Z marks the rows' levels, and r are working residuals."""

    products: Any  # (level, level) Z'WZ, sparse.
    cross: np.ndarray  # (level, term) Z'WX.
    information: np.ndarray  # (term, term) X'WX.
    score: np.ndarray  # (response, level) Z'Wr.
    design_score: np.ndarray  # (response, term) X'Wr.
    squares: float  # r'Wr of the first response.
    rows: np.ndarray  # (level,)
    n_rows: int
    total_weight: float
    free_factors: list[slice]  # Any steps and patches among the levels.

    @classmethod
    def total(cls, parts: Sequence[LevelEquations]) -> LevelEquations:
        names = [field.name for field in fields(cls) if field.name != "free_factors"]
        sums: Any = {name: reduce(add, map(attrgetter(name), parts)) for name in names}
        return replace(parts[0], **sums)

    @property
    def mean_weight(self) -> float:
        return self.total_weight / max(self.n_rows, 1) or 1.0

    @property
    def weight(self) -> np.ndarray:
        """Of each level."""
        return self.products.diagonal()

    def solve(
        self, penalty: np.ndarray, effect: np.ndarray, response: int = 0, guess: Any = None
    ) -> np.ndarray:
        """Find the change in the levels' effects, if the coefficients are free to follow it."""
        regression = self.cross @ np.linalg.pinv(self.information, hermitian=True)
        gradient = self.score[response] - regression @ self.design_score[response]

        def multiply(change: np.ndarray) -> np.ndarray:
            return self.products @ change + penalty * change - regression @ (change @ self.cross)

        change, _ = cg(
            LinearOperator(self.products.shape, multiply, dtype=float),
            gradient - penalty * effect,
            x0=guess,
            M=self._invert_roughly(penalty),
            rtol=_TOLERANCE,
            maxiter=_MOST_ITERATIONS,
        )
        return change

    def _invert_roughly(self, penalty: np.ndarray) -> LinearOperator:
        """Invert the equations of each level alone, but those of each patch's plane together.

        A fold may leave a patch so few rows that its mean and slopes are nearly confounded.
        """
        diagonal, of_planes = self.weight + penalty, self.free_factors[1:]
        first = of_planes[0].start if of_planes else len(diagonal)
        among, n_patches = self.products[first:, first:].tocoo(), (len(diagonal) - first) // 3
        blocks = np.eye(3) * penalty[first:].reshape(3, n_patches).T[..., None]
        blocks[among.row % n_patches, among.row // n_patches, among.col // n_patches] += among.data
        inverse = np.linalg.inv(blocks).transpose(1, 2, 0).copy()

        def apply(values: np.ndarray) -> np.ndarray:
            planes = np.einsum("ijp,jp->ip", inverse, values[first:].reshape(3, n_patches))
            return np.append(values[:first] / diagonal[:first], planes)

        return LinearOperator(self.products.shape, apply, dtype=float)

    def after(self, change: np.ndarray) -> tuple[np.ndarray, float]:
        """Give the first response's Z'Wr and r'Wr, once the levels and the coefficients moved."""
        design_score = self.design_score[0] - change @ self.cross
        beta = np.linalg.pinv(self.information, hermitian=True) @ design_score
        score = self.score[0] - self.products @ change
        squares = self.squares - change @ (self.score[0] + score) - beta @ design_score
        return score - self.cross @ beta, squares

    def find_own_weight(self, penalty: np.ndarray, factors: list[slice]) -> np.ndarray:
        """Give the part of each level's weight that no other factor's levels could stand in for."""
        weight = self.weight
        own, squares = weight.copy(), self.products.power(2)
        for factor in factors:
            precision = np.zeros(len(weight))
            precision[factor] = 1 / (weight + penalty)[factor]
            shared = squares @ precision / np.maximum(weight, 1e-300)
            shared[factor] = 0
            own *= np.maximum(1 - shared, 0)
        return own

    def find_added_covariance(self, group: slice, penalty: float) -> np.ndarray:
        """Give what one group adds to the coefficients' covariance, for a noise of 1."""
        cross = self.cross[group]
        left = self.information - cross.T / (self.weight[group] + penalty) @ cross
        with_group, without = np.linalg.pinv([left, self.information], hermitian=True)
        values, vectors = np.linalg.eigh(with_group - without)
        return vectors * values.clip(0) @ vectors.T  # Rounding must not make a variance negative.


def sum_level_equations(
    chunk: Chunk,
    eta: np.ndarray,
    fit: int,
    family: Distribution,
    n_levels: int,
    patch: Patches | None,
    n_steps: int,
) -> LevelEquations:
    """Sum the equations of one fit or, if all fits share their weights, of all.

    With a `patch`, the steps, the patches and their slopes are further levels, after the groups'.
    """
    assert chunk.levels is not None
    responses = eta if len(chunk.weight) == 1 else eta[fit : fit + 1]
    # Damped weights would make rare counts seem far less noisy than they are.
    working = Working(family, damped=False)
    score, weight = working.linearise(chunk.response, responses, chunk.weight[fit : fit + 1])
    used = np.flatnonzero(weight[0] > 0)
    levels, free_factors = list(chunk.levels), []
    offset = np.empty((len(used), 0))
    if patch is not None:
        site = chunk.runs.spread(chunk.site)
        offset, place = patch.offset[site[used]], (patch.of_site[site], int(patch.of_site[-1]) + 1)
        for own, size in (chunk.first + chunk.step, n_steps), place, place, place:
            levels.append(n_levels + own)
            free_factors.append(slice(n_levels, n_levels + size))
            n_levels += size
    level = np.column_stack(levels)[used]
    starts = len(levels) * np.arange(len(used) + 1)
    values = (level >= 0).astype(float)
    values[:, len(levels) - offset.shape[1] :] = offset
    marks = sparse.csr_matrix(
        (values.ravel(), level.clip(0).ravel(), starts), (len(used), n_levels)
    )
    score, row_weight = score[:, used].astype(float), weight[0, used].astype(float)
    design = chunk.design[:, used].T
    weighted = (sparse.diags(row_weight) @ marks).T
    return LevelEquations(
        products=(weighted @ marks).tocsr(),
        cross=weighted @ design,
        information=weighted_products(chunk.design, chunk.design, weight[:1], symmetric=True)[0],
        score=score @ marks,
        design_score=score @ design,
        squares=float(np.sum(score[0] ** 2 / row_weight)),
        rows=np.bincount(level[level >= 0], minlength=n_levels),
        n_rows=len(used),
        total_weight=row_weight.sum(),
        free_factors=free_factors,
    )


def sum_levels(chunk: Chunk, effect: np.ndarray) -> np.ndarray:
    """Sum the effects (fit, level) of each row's levels, as (fit, slot)."""
    assert chunk.levels is not None
    padded = np.pad(effect.astype(np.float32), [(0, 0), (0, 1)])  # A row without a level has -1.
    return padded.take(chunk.levels, axis=1).sum(axis=1)


def take_held_levels(chunk: Chunk, by_level: np.ndarray, hidden: bool) -> np.ndarray:
    """Give (2, row): `sum_levels` at the validation rows, in the fit without each and in fit 0."""
    return sum_levels(chunk, by_level).take(chunk.holdout(hidden).sampled)
