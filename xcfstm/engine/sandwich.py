"""The covariance of the coefficients, robust to dependence within blocks (eq. 13)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.chunks import Chunk
from xcfstm.engine.families import Distribution
from xcfstm.engine.paths import Paths, weighted_squares
from xcfstm.engine.scaling import Scaling

BLOCKS_A_SIDE = 3
BLOCKS_OF_TIME = 8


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
    block = spatial_blocks(xy, counts)
    parts = problem.collect(_scores, paths.eta, beta=beta, block=block, family=problem.family)
    information = sum(part[0] for part in parts) + problem.ridge * np.eye(len(beta))
    bread = scaling.link_unit * scaling.basis @ np.linalg.inv(information)

    def sandwich(scores: np.ndarray) -> np.ndarray:
        influence = scores @ bread.T
        return influence.T @ influence * (1 if published else len(scores) / max(len(scores) - 1, 1))

    covariance = sandwich(np.sum([part[1] for part in parts], axis=0))
    estimate = scaling.coefficients(beta)
    if published:
        return Coefficients(estimate, covariance, np.inf)
    # A covariate that changes only in time looks the same in every spatial block.
    by_step = np.vstack([part[2] for part in parts])
    eras = np.array_split(by_step, min(BLOCKS_OF_TIME, len(by_step)))
    over_time = sandwich(np.array([era.sum(axis=0) for era in eras])).diagonal()
    widen = np.sqrt(np.maximum(over_time / np.maximum(covariance.diagonal(), 1e-300), 1))
    return Coefficients(estimate, covariance * np.outer(widen, widen), max(float(block.max()), 1.0))


def _scores(
    chunk: Chunk, eta: np.ndarray, beta: np.ndarray, block: np.ndarray, family: Distribution
) -> tuple:
    """X'WX, and the scores by block and by step. The field stays in the residual."""
    score, weight = family.working(chunk.response, eta[0])
    field = eta[0] - chunk.start - np.einsum("p,pn->n", beta.astype(np.float32), chunk.design)
    terms = chunk.design * ((score + weight * field) * chunk.weight[0])
    own = np.repeat(block[chunk.site][chunk.runs.place], np.diff(chunk.runs.start))
    return (
        weighted_squares(chunk.design, weight * chunk.weight[:1])[0],
        np.column_stack([np.bincount(own, term, block.max() + 1) for term in terms]),
        np.column_stack([np.bincount(chunk.step, term, chunk.n_steps) for term in terms]),
    )
