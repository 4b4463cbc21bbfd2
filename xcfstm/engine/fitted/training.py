"""What a model keeps of its fit, so that the fit can be repeated on simulated data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.rows.chunks import Chunk


@dataclass(frozen=True)
class TrainingRows(SizedForCluster):
    """The rows of one chunk of steps in the engine's units, as runs of one site over some steps.

    Attributes
    ----------
    run_start : ndarray, shape (run + 1,)
        Each run's first slot, and then the number of slots.
    run_site, run_step : ndarray, shape (run,)
        The rank of its site, and its first step among the occupied steps.
    response, predictor, weight : ndarray, shape (slot,)
        The predictor is the fitted linear one. A slot without a row has a weight of zero.
    design : ndarray, shape (term, slot)
    levels : ndarray of shape (group, slot), or None
    """

    run_start: np.ndarray
    run_site: np.ndarray
    run_step: np.ndarray
    response: np.ndarray
    predictor: np.ndarray
    weight: np.ndarray
    design: np.ndarray
    levels: np.ndarray | None


def keep_rows(chunk: Chunk, eta: np.ndarray) -> TrainingRows:
    """Take from a chunk what belongs to the fit on all rows, so that the rest can be freed."""
    return TrainingRows(
        run_start=chunk.runs.start,
        run_site=chunk.site[chunk.runs.location],
        run_step=chunk.runs.knot + np.int32(chunk.first),
        response=chunk.response,
        predictor=eta[0].copy(),
        weight=chunk.weight[0].copy(),
        design=chunk.design,
        levels=chunk.levels,
    )


@dataclass(frozen=True)
class Training:
    """The rows of a fit, and what else a replay needs besides the terms.

    Attributes
    ----------
    rows : list
        For each chunk, a handle of its `TrainingRows`.
    sites : ndarray, shape (site, 2)
        In metres, by rank.
    rank : ndarray, shape (site,)
        That of each of the table's sites.
    diagonal, spacing : float
        The extent of the sites and the usual distance between neighbours.
    basis : ndarray, shape (term, term)
        The user's design times this is the engine's.
    level : ndarray of shape (term,), or None
        The average row of the engine's design, whose value the scales were not let to move.
    ridge : float
    dispersion : float
        The unit of the variances in the smoothers' dynamics.
    bias : float
        The mean error at the held-out sites.
    seed : int
    """

    rows: list
    sites: np.ndarray
    rank: np.ndarray
    diagonal: float
    spacing: float
    basis: np.ndarray
    level: np.ndarray | None
    ridge: float
    dispersion: float
    bias: float
    seed: int
