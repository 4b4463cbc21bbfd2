"""The covariance of the coefficients, robust to dependence within blocks (eq. 13).

Eq. 13 describes the plain GLM's estimate. But once the scales have taken what varies smoothly,
a slope rests on how a covariate differs from its surroundings. So the adaptive method puts that
contrast in the covariate's place, as an instrument.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import sum_by_group, weighted_products
from xcfstm.engine.rows.mixed_model import sum_levels
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.scaling import Scaling

_BLOCKS_A_SIDE = 3
_PUBLISHED_BLOCKS_A_SIDE = (2, 8)  # The fewest and the most.
_SPENT_FREQUENCIES = 2  # The estimate itself has taken these from the residuals.
_SURROUNDING = 6  # Sites, or rows of one step, that a row is contrasted with.
_SMOOTH_SHARE = 0.02  # What each contrast leaves of a covariate that has none.
# Eq. 13 leaves the whole field in the residual, but a slope that is refitted after each scale
# escapes some of it. With this share, simulated intervals held for smooth and rough covariates.
_FIELD_SHARE = 2 / 3


class Covariance(NamedTuple):
    """That of the coefficients, for the user's design and link scale."""

    matrix: np.ndarray
    degrees_of_freedom: float  # Of the t quantile for intervals.


class _Scores(NamedTuple):
    """One chunk's sums. The last column of those by block and by step is for a term of ones."""

    information: np.ndarray  # (term, term)
    by_block: np.ndarray  # (block, term + 1) Each term times the score: the q of eq. 13.
    block_weight: np.ndarray  # (block, term + 1) Each term times the weight,
    step_weight: np.ndarray  # (step, term + 1) and the same by step.
    step_score: np.ndarray  # (step,)


def _assign_blocks(xy: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Number each site's spatial block, cutting each coordinate into `counts` at its quantiles."""
    block = np.zeros(len(xy), np.int64)
    for axis, count in enumerate(counts):
        values = xy[:, axis]
        cuts = np.quantile(values, np.arange(1, count) / count, method="lower")
        block = block * count + np.searchsorted(cuts + 1e-7 * np.ptp(values), values)
    return np.unique(block, return_inverse=True)[1]


def _sum_by_block(
    predictors: Predictors,
    scaling: Scaling,
    block: np.ndarray,
    use_contrasts: bool,
    level_effects: np.ndarray | None = None,
) -> tuple[list[_Scores], np.ndarray]:
    """Return each chunk's sums, and the outer factor of eq. 13 in the user's units."""
    problem = predictors.problem
    parts = problem.collect(
        _sum_scores,
        predictors.eta,
        beta=predictors.beta[0],
        block=block.astype(np.int32),
        family=problem.family,
        use_contrasts=use_contrasts,
        level_effects=level_effects,
    )
    information = np.sum([part.information for part in parts], axis=0)
    return parts, scaling.link_unit * scaling.basis @ np.linalg.inv(problem.penalise(information))


def _vary_by_bias(predictors: Predictors, bread: np.ndarray) -> np.ndarray | float:
    """Find the square of the bias that a penalty leaves, on average over the prior's curves."""
    penalty = predictors.problem.penalty
    return 0.0 if penalty is None else bread @ penalty.bias @ bread.T


def estimate_as_published(
    predictors: Predictors, scaling: Scaling, xy: np.ndarray, bandwidths: list[float]
) -> Covariance:
    """Compute eq. 13, with blocks as wide as the median bandwidth."""
    side = np.median(bandwidths) if bandwidths else 1e-9
    counts = np.round(np.ptp(xy, axis=0) / side).clip(*_PUBLISHED_BLOCKS_A_SIDE).astype(int)
    parts, bread = _sum_by_block(predictors, scaling, _assign_blocks(xy, counts), False)
    influence = np.sum([part.by_block for part in parts], axis=0)[:, :-1] @ bread.T
    return Covariance(influence.T @ influence + _vary_by_bias(predictors, bread), np.inf)


def estimate_covariance(
    predictors: Predictors,
    scaling: Scaling,
    xy: np.ndarray,
    bandwidths: list[float],
    level_effects: np.ndarray | None = None,
) -> Covariance:
    """Estimate the covariance of the full fit's coefficients, from the covariates' contrasts.

    `xy` (site, 2) holds the sites in curve order, and `bandwidths` those of the kept scales.
    """
    block = _assign_blocks(xy, np.full(2, _BLOCKS_A_SIDE))
    parts, bread = _sum_by_block(predictors, scaling, block, bool(bandwidths), level_effects)
    by_block = np.sum([part.by_block for part in parts], axis=0)

    # Under a log link the field's mean is far from zero, and it is no error of any coefficient.
    block_weight = np.sum([part.block_weight for part in parts], axis=0)
    by_block -= block_weight * by_block[:, -1].sum() / block_weight[:, -1].sum()

    degrees_of_freedom = max(float(block.max()), 1.0)
    covariance = _vary_by_block(by_block[:, :-1] @ bread.T, block_weight[:, -1])

    # What a whole step shares looks the same in every spatial block, so it needs a part of its own.
    step_weight = np.vstack([part.step_weight for part in parts])
    step_score = np.concatenate([part.step_score for part in parts])
    sensitivity = step_weight[:, :-1] @ bread.T
    covariance += _vary_by_step(sensitivity, step_score, step_weight[:, -1], degrees_of_freedom)
    return Covariance(covariance + _vary_by_bias(predictors, bread), degrees_of_freedom)


def _vary_by_block(influence: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Compute eq. 13 from `influence` (block, term), centred and corrected for few blocks."""
    influence = influence - np.outer(weight / weight.sum(), influence.sum(axis=0))
    return influence.T @ influence * len(weight) / max(len(weight) - 1, 1)


def _vary_by_step(
    sensitivity: np.ndarray, score: np.ndarray, weight: np.ndarray, degrees_of_freedom: float
) -> np.ndarray:
    """Find how the estimate would vary if the steps' mean residuals were shifted round in time.

    `sensitivity` (step, term) is what a shift of one whole step does to the estimate. Blocks of
    time would not do, since a coefficient for each step rests on a single block.
    """
    n_steps = len(score)
    shared = score / np.maximum(weight, 1e-30) - score.sum() / weight.sum()
    shared *= np.sqrt(np.minimum(weight / weight.mean(), 1))  # A thin step's mean is mostly noise.
    spectrum = np.fft.fft(sensitivity, axis=0)[1:]
    influence = spectrum * np.fft.fft(shared)[1:, None]
    # A slow term, such as a trend, meets few frequencies. Intervals use one t quantile, so its
    # part is widened to its own.
    power = np.abs(spectrum / (np.abs(spectrum).max(axis=0, initial=0) + 1e-300)) ** 2
    n_frequencies = power.sum(axis=0) ** 2 / np.maximum(np.sum(power**2, axis=0), 1)
    own_quantile = stdtrit(np.maximum(n_frequencies - _SPENT_FREQUENCIES, 2), 0.975)
    influence *= own_quantile / stdtrit(degrees_of_freedom, 0.975)
    return (influence.conj().T @ influence).real / (n_steps * max(n_steps - 2, 1))


def _sum_scores(
    chunk: Chunk,
    eta: np.ndarray,
    beta: np.ndarray,
    block: np.ndarray,
    family: Distribution,
    use_contrasts: bool,
    level_effects: np.ndarray | None,
) -> _Scores:
    score, weight = (part * chunk.weight[0] for part in family.working(chunk.response, eta[0]))
    field = eta[0] - chunk.start - np.einsum("p,pn->n", beta.astype(np.float32), chunk.design)
    if level_effects is not None:  # The groups add a covariance of their own.
        field -= sum_levels(chunk, level_effects[:1])[0]
    local_score = score + np.float32(_FIELD_SHARE if use_contrasts else 1) * weight * field
    score += weight * field
    location = np.repeat(chunk.runs.location, np.diff(chunk.runs.start))
    terms = _take_contrasts(chunk, location, weight) if use_contrasts else chunk.design

    row_block = block[chunk.site][location]
    return _Scores(
        information=weighted_products(terms, chunk.design, weight[None], symmetric=False)[0],
        by_block=sum_by_group(terms, local_score, row_block, block.max() + 1),
        block_weight=sum_by_group(terms, weight, row_block, block.max() + 1),
        step_weight=sum_by_group(terms, weight, chunk.step, chunk.n_steps),
        step_score=np.bincount(chunk.step, score, chunk.n_steps),
    )


def _take_contrasts(chunk: Chunk, location: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Take from the design its means among near rows of the same step, then among near sites.

    In this order, a term that changes only in time keeps its contrast between steps.
    """
    sites_a_row = len(chunk.site) * chunk.n_steps / np.count_nonzero(weight)
    patch = location // int(np.ceil(_SURROUNDING * max(sites_a_row, 1)))
    terms = chunk.design.copy()
    for group in (patch * np.int32(chunk.n_steps) + chunk.step, location // _SURROUNDING):
        sums = sum_by_group(terms, weight, group, group.max() + 1)
        means = (sums[:, :-1] / np.maximum(sums[:, -1:], 1e-30)).T.astype(np.float32)
        terms -= (np.float32(1 - _SMOOTH_SHARE) * means).take(group, axis=1)
    return terms
