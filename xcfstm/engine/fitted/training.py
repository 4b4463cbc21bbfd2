"""What a model keeps of its fit, so that the fit can be repeated on simulated data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.time.smoothing import Dynamics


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
    """

    run_start: np.ndarray
    run_site: np.ndarray
    run_step: np.ndarray
    response: np.ndarray
    predictor: np.ndarray
    weight: np.ndarray
    design: np.ndarray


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
    )


@dataclass(frozen=True)
class StepSmoother:
    """How the common time effect, or a varying coefficient, was smoothed."""

    dynamics: Dynamics
    trust: float  # What a row's precision was taken to be worth.
    sd: float  # Of the term, by which it was divided. It is 1 for the common effect.


@dataclass(frozen=True)
class Training:
    """The rows of a fit, and the tuning that its `Fitted` needs no more in order to predict.

    Attributes
    ----------
    rows : list
        For each chunk, a handle of its `TrainingRows`.
    sites : ndarray, shape (site, 2)
        In metres, by rank.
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
    tree_sd : float
        That of the error which trees make alike wherever the covariates are the same.
    step_smoothers : list of StepSmoother
        For the common effect, if there is one, and then for each varying coefficient.
    scale_dynamics : list of Dynamics
        For each spatial scale, and then for the site effect, if there is one.
    scale_order : ndarray
        The spatial scales, in the order in which they were fitted.
    seed : int
    """

    rows: list
    sites: np.ndarray
    diagonal: float
    spacing: float
    basis: np.ndarray
    level: np.ndarray | None
    ridge: float
    dispersion: float
    bias: float
    tree_sd: float
    step_smoothers: list[StepSmoother]
    scale_dynamics: list[Dynamics]
    scale_order: np.ndarray
    seed: int
