"""Lets the data choose how far each smooth effect bends, by restricted maximum likelihood.

The rows are not independent: those of one site, one district or one step err alike, and a covariate
such as elevation would bend to follow that. So, as in a nested analysis of variance, they are split
into *strata* that each have their own variance: rows within sites, sites within small patches,
those within larger ones, and likewise for steps. The field need then not be known.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.glm import fit_glm
from xcfstm.engine.rows.least_squares import sum_by_group, weighted_products
from xcfstm.engine.rows.penalty import Penalty, Shrinkage, SmoothColumns, list_bends
from xcfstm.engine.rows.predictors import Predictors, Problem

_MOST_GROUPS = 20_000  # More sites are pooled, since their sums travel between workers.
_NESTED = 4  # So many groups make one of the next stratum.
_PRIOR_DEGREES = 2  # A stratum's variance leans on that of all rows, with this weight.
_SWEEPS = 4  # Over the strata's variances and each effect in turn.
_LINEARISATIONS = 3  # Of a family that is not linear.
# The ratios of signal to noise that are tried, for the bend that the data show best.
_SIGNALS = np.exp(np.arange(-4, 28, 0.2))
_LEAST_EVIDENCE = 1.0  # In log likelihood. An effect that gains less stays straight.
_STRONGEST = 1e4  # Times the rows' weight. A stronger penalty would only cost digits.


class _Stratum(NamedTuple):
    products: np.ndarray  # Weighted, of the design's columns and then the working response.
    degrees_of_freedom: float


def fit_smooth_glm(
    problem: Problem, n_fits: int, smooths: Sequence[SmoothColumns], basis: np.ndarray, n_sites: int
) -> Predictors:
    """Fit the plain GLM, in turn with the penalty of any smooth effects."""
    if not smooths:
        return fit_glm(problem, n_fits, len(basis))
    weight = sum(problem.collect(_sum_weights))
    ones = [np.ones(len(smooth.bends)) for smooth in smooths]
    stiff = [Shrinkage(s.bends, one, weight * one, 0) for s, one in zip(smooths, ones, strict=True)]
    problem = replace(problem, penalty=problem.penalty or Penalty.of(stiff, basis))
    predictors = fit_glm(problem, n_fits, len(basis))
    for _ in range(1 if problem.family.is_linear else _LINEARISATIONS):
        strata = _split_rows(predictors, n_sites, basis[list_bends(smooths)])
        chosen = _choose_shrinkage(strata, smooths, 0.0 if problem.family.has_units else 1.0)
        problem = replace(problem, penalty=Penalty.of(chosen, basis))
        predictors = fit_glm(problem, n_fits, len(basis), start=predictors)
    return predictors


def _sum_weights(chunk: Chunk) -> float:
    return float(chunk.weight[0].sum())


def _split_rows(predictors: Predictors, n_sites: int, mix: np.ndarray) -> list[_Stratum]:
    """Sum the strata, in columns that start with the bends, whose coefficients are `mix` @ β."""
    problem = predictors.problem
    parts = problem.collect(_sum_chunk, predictors.eta, family=problem.family, n_sites=n_sites)
    products, sites, steps, counts = zip(*parts, strict=True)
    by_site, by_step, n_rows = np.sum(sites, axis=0), np.vstack(steps), sum(counts)
    by_site, by_step = by_site[by_site[:, -1] > 0], by_step[by_step[:, -1] > 0]
    rows = _Stratum(sum(products) - _multiply_means(by_site), n_rows - len(by_site))
    left = 1 - len(by_step) / n_rows  # The steps' means have taken the rest.
    strata = [_Stratum(own, left * count) for own, count in (rows, *_nest(by_site))]
    strata += _nest(by_step)

    change = np.eye(mix.shape[1] + 1)
    change[:-1, :-1] = np.hstack([np.linalg.pinv(mix), null_space(mix)])
    change[:-1, -1] = predictors.beta[0]  # This turns the residual into the response.
    return [_Stratum(change.T @ own @ change, count) for own, count in strata]


def _sum_chunk(chunk: Chunk, eta: np.ndarray, family: Distribution, n_sites: int) -> tuple:
    """Sum the design and the residuals by step and, less those means, by site and in products."""
    score, weight = family.working(chunk.response, eta[0])
    columns = np.vstack([chunk.design, score / weight], dtype=np.float32)
    weight = (weight * chunk.weight[0]).astype(np.float32)
    by_step = sum_by_group(columns, weight, chunk.step, chunk.n_steps)
    for column, sums in zip(columns, by_step.T, strict=False):
        column -= (sums / (by_step[:, -1] + 1e-30)).astype(np.float32)[chunk.step]
    n_groups = min(n_sites, _MOST_GROUPS)
    group = chunk.runs.spread(chunk.site).astype(np.int64) * n_groups // n_sites
    products = weighted_products(columns, columns, weight[None], symmetric=True)[0]
    by_site = sum_by_group(columns, weight, group, n_groups)
    return products, by_site, by_step, np.count_nonzero(chunk.weight[0])


def _multiply_means(sums: np.ndarray) -> np.ndarray:
    """Sum the products that rows would have at their groups' means. The last sum is the weight."""
    return sums[:, :-1].T / sums[:, -1] @ sums[:, :-1]


def _nest(sums: np.ndarray) -> Iterator[_Stratum]:
    """Contrast each group with its neighbours, then merge those, until few are left."""
    while len(sums) > _NESTED**2:
        merged = np.add.reduceat(sums, np.arange(0, len(sums), _NESTED))
        yield _Stratum(_multiply_means(sums) - _multiply_means(merged), len(sums) - len(merged))
        sums = merged
    yield _Stratum(_multiply_means(sums), len(sums))


def _choose_shrinkage(
    strata: list[_Stratum], smooths: Sequence[SmoothColumns], least_noise: float
) -> list[Shrinkage]:
    products, counts = map(np.array, zip(*strata, strict=True))
    unweighted = products.sum(axis=0)
    ends = np.cumsum([len(smooth.bends) for smooth in smooths])
    columns = np.arange(len(unweighted) - 1)
    *places, free = np.split(columns, ends)
    ridge = 1e-9 * unweighted.diagonal()[free].mean() if len(free) else 0.0
    noise = np.full(len(strata), max(unweighted[-1, -1] / counts.sum(), least_noise, 1e-12))
    least_noise = max(least_noise, 1e-6 * noise[0])
    precision = np.full(len(columns), np.inf)  # Every effect starts straight.
    for _ in range(_SWEEPS):
        precision[free] = ridge / noise.max()
        noise = np.maximum(_estimate_noise(products, counts, noise, precision), least_noise)
        weighted = np.tensordot(1 / noise, products, 1)
        for smooth, own in zip(smooths, places, strict=True):
            others = np.setdiff1d(np.flatnonzero(np.isfinite(precision)), own)
            evidence = _eliminate(weighted, own, others, precision[others])
            precision[own] = 1 / _find_most_likely(evidence, smooth.priors)

    chosen = []
    for smooth, own in zip(smooths, places, strict=True):
        # The fit weighs all strata alike, so its penalty is what leaves it as free as this.
        variance = 1 / precision[own]
        information = _eliminate(unweighted, own, free, np.full(len(free), ridge))
        values, _ = _decompose(information, variance)
        wanted, _ = _decompose(_eliminate(weighted, own, free, precision[free]), variance)
        factors = _SIGNALS / values[-1]
        degrees = _count_degrees(wanted)
        factor = np.interp(degrees, _count_degrees(np.outer(factors, values)), factors)
        strongest = _STRONGEST * unweighted.diagonal()[own].max()
        strength = np.minimum(1 / (factor * variance), strongest)
        chosen.append(Shrinkage(smooth.bends, variance, strength, degrees + smooth.has_line))
    return chosen


def _estimate_noise(
    products: np.ndarray, counts: np.ndarray, noise: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Update each stratum's variance, from the residuals of a fit that weighs by the last ones."""
    used = np.flatnonzero(np.isfinite(precision))
    weighted = np.tensordot(1 / noise, products, 1)
    covariance = np.linalg.inv(weighted[np.ix_(used, used)] + np.diag(precision[used]))
    residual = np.zeros(len(weighted))
    residual[used], residual[-1] = -covariance @ weighted[used, -1], 1
    squares = products @ residual @ residual
    spent = np.einsum("sij,ji->s", products[:, used][:, :, used], covariance) / noise
    lean = _PRIOR_DEGREES * squares.sum() / counts.sum()
    return (squares + lean) / (np.maximum(counts - spent, 0) + _PRIOR_DEGREES)


def _eliminate(
    products: np.ndarray, own: np.ndarray, others: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Give the products of some columns and the response, once others have been fitted to them."""
    kept = np.append(own, -1)
    cross = products[np.ix_(others, kept)]
    curvature = products[np.ix_(others, others)] + np.diag(precision)
    return products[np.ix_(kept, kept)] - cross.T @ np.linalg.solve(curvature, cross)


def _decompose(products: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the information, ascending, and the score of independent bends whose prior is 1."""
    sd = np.sqrt(prior)
    values, vectors = np.linalg.eigh(products[:-1, :-1] * np.outer(sd, sd))
    is_seen = values > 1e-14 * np.abs(values).max()
    return np.where(is_seen, values, 1e-100), is_seen * ((sd * products[:-1, -1]) @ vectors)


def _count_degrees(signals: np.ndarray) -> np.ndarray:
    return np.sum(signals / (1 + signals), axis=-1)


def _find_most_likely(products: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Choose one of the priors and its factor, and return the bends' variances."""
    gains, variances = [], []
    for prior in priors:
        values, scores = _decompose(products, prior)
        factors = _SIGNALS[:, None] / values[-1]
        signals = factors * values
        gains.append(np.sum(factors * scores**2 / (1 + signals) - np.log1p(signals), axis=1) / 2)
        variances.append(factors * prior)
    gain = np.concatenate(gains)
    # Priors that are alike must not be told apart by rounding.
    best = np.argmax(gain > gain.max() - 1e-3) if gain.max() > _LEAST_EVIDENCE else 0
    return np.vstack(variances)[best]
