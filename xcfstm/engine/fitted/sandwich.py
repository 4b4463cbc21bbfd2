"""The covariance of the coefficients, robust to dependence within blocks (eq. 13).

Eq. 13 describes the plain GLM's estimate. But once the scales have taken what varies smoothly,
a slope rests on how a covariate differs from its surroundings. So the adaptive method puts that
contrast in the covariate's place, as an instrument.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from xcfstm.engine.chunks import Chunk
from xcfstm.engine.families import Distribution
from xcfstm.engine.jit import kernel
from xcfstm.engine.paths import Paths, weighted_products
from xcfstm.engine.scaling import Scaling

BLOCKS_A_SIDE = 3
BLOCKS_OF_TIME = (3, 8)
_SURROUNDING = 6  # Sites, or rows of one step, that a row is contrasted with.
_SMOOTH_SHARE = 0.01  # What is left of a covariate that has no local contrast.


@dataclass(frozen=True)
class Coefficients:
    estimate: np.ndarray
    covariance: np.ndarray
    freedom: float  # Of the t quantile for intervals.


def spatial_blocks(xy: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Cut each coordinate at its quantiles."""
    block = np.zeros(len(xy), np.int64)
    for axis, count in enumerate(counts):
        values = xy[:, axis]
        cuts = np.quantile(values, np.arange(1, count) / count, method="lower")
        block = block * count + np.searchsorted(cuts + 1e-7 * np.ptp(values), values)
    return np.unique(block, return_inverse=True)[1]


def coefficients_of(
    paths: Paths, scaling: Scaling, xy: np.ndarray, bandwidths: list[float], published: bool
) -> Coefficients:
    problem, beta = paths.problem, paths.beta[0]
    counts = np.full(2, BLOCKS_A_SIDE)
    if published:
        side = np.median(bandwidths) if bandwidths else 1e-9
        counts = np.round(np.ptp(xy, axis=0) / side).clip(2, 8).astype(int)
    block = spatial_blocks(xy, counts).astype(np.int32)
    shared = {"beta": beta, "block": block, "family": problem.family}
    parts = problem.collect(_scores, paths.eta, local=bool(bandwidths) and not published, **shared)
    information, by_block = (np.sum([part[i] for part in parts], axis=0) for i in (0, 1))
    information += problem.ridge * np.eye(len(beta))
    bread = scaling.link_unit * scaling.basis @ np.linalg.inv(information)
    estimate = scaling.coefficients(beta)
    if published:
        influence = by_block[:, :-1] @ bread.T
        return Coefficients(estimate, influence.T @ influence, np.inf)

    def sandwich(sums: np.ndarray) -> np.ndarray:
        influence, share = sums[:, :-1] @ bread.T, sums[:, -1:] / sums[:, -1].sum()
        influence -= share * influence.sum(axis=0)
        return influence.T @ influence * len(sums) / max(len(sums) - 1, 1)

    # What a whole step shares looks the same in every spatial block, so it needs blocks of time.
    by_step = np.vstack([part[2] for part in parts])
    eras = np.array_split(by_step, min(len(by_step), np.clip(len(by_step) // 3, *BLOCKS_OF_TIME)))
    freedom = max(float(block.max()), 1.0)
    widen = stdtrit(max(len(eras) - 1, 2), 0.975) / stdtrit(freedom, 0.975)
    over_time = sandwich(np.array([era.sum(axis=0) for era in eras]))
    return Coefficients(estimate, sandwich(by_block) + widen**2 * over_time, freedom)


def _scores(
    chunk: Chunk,
    eta: np.ndarray,
    beta: np.ndarray,
    block: np.ndarray,
    family: Distribution,
    local: bool,
) -> tuple:
    """The information; and by block and by step, the scores and the total weight."""
    score, weight = (part * chunk.weight[0] for part in family.working(chunk.response, eta[0]))
    field = eta[0] - chunk.start - np.einsum("p,pn->n", beta.astype(np.float32), chunk.design)
    score += weight * field  # The field stays in the residual.
    place = np.repeat(chunk.runs.place, np.diff(chunk.runs.start))
    terms = _contrasts(chunk, place, weight) if local else chunk.design

    by_block = _group_sums(terms, score, weight, block[chunk.site][place], block.max() + 1)
    by_step = _group_sums(terms, weight, weight, chunk.step, chunk.n_steps)
    shared = np.bincount(chunk.step, score, chunk.n_steps) / np.maximum(by_step[:, -1], 1e-30)
    by_step[:, :-1] *= shared[:, None]
    return weighted_products(terms, chunk.design, weight[None], False)[0], by_block, by_step


def _contrasts(chunk: Chunk, place: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The design less its means among near sites, and then among near rows of the same step."""
    sites_a_row = len(chunk.site) * chunk.n_steps / np.count_nonzero(weight)
    patch = place // int(np.ceil(_SURROUNDING * max(sites_a_row, 1)))
    terms = chunk.design.copy()
    for group in (place // _SURROUNDING, patch * np.int32(chunk.n_steps) + chunk.step):
        sums = _group_sums(terms, weight, weight, group, group.max() + 1)
        means = (sums[:, :-1] / np.maximum(sums[:, -1:], 1e-30)).T.astype(np.float32)
        terms -= means.take(group, axis=1)
    terms += np.float32(_SMOOTH_SHARE) * (chunk.design - terms)
    return terms


@kernel
def _group_sums(
    terms: np.ndarray, factor: np.ndarray, weight: np.ndarray, group: np.ndarray, size: int
) -> np.ndarray:
    """By group, each term times `factor`, and then `weight`."""
    sums = np.zeros((size, len(terms) + 1))
    for slot in range(len(group)):
        row = np.uint64(group[slot])
        for term in range(len(terms)):
            sums[row, term] += terms[term, slot] * factor[slot]
        sums[row, len(terms)] += weight[slot]
    return sums
