"""One scale: gather (eq. 4), tune, smooth (eq. 5 and 6), blend (eq. 8), and refit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.compute.runner import fetch
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import NormalEquations, Working
from xcfstm.engine.rows.predictors import Predictors, SumEquations
from xcfstm.engine.search.holdout_tuning import Gathered, Tuning, tune_on_holdout
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.space.centres import Centres
from xcfstm.engine.space.local_sums import Blend, blend, gather
from xcfstm.engine.space.neighbours import Neighbours
from xcfstm.engine.time.smoothing import Dynamics, Sweep, from_lanes, to_lanes
from xcfstm.engine.time.tuning import Space, most_likely


@dataclass(frozen=True)
class KeptScale:
    """A fitted scale, or the site effect, as the model keeps it."""

    centres: Centres | None  # None for the site effect.
    stride: int  # The steps that share a knot.
    parameters: dict[str, float]  # The temporal ones, in the engine's units,
    point: np.ndarray  # and the same as a point of the space in which they were tuned.
    dynamics: Dynamics
    mix: Blend
    gained: float  # By how much it lowered the holdout deviance.
    states: list  # For each chunk, the handle of fit 0's (centre, knot, 2) array.
    second: np.ndarray  # The blend's second sum at the validation rows,
    support: np.ndarray  # and their total kernel weight.

    @property
    def bandwidth(self) -> float:
        return 0.0 if self.centres is None else self.centres.kernel.bandwidth

    @property
    def prior(self) -> float:
        """The variance of a state that no data inform."""
        return float(self.dynamics.prior[0])


class SlopeSample(NamedTuple):
    """One scale of a slope, at the validation rows."""

    held_out: np.ndarray  # Its value in the fit without the row,
    full: np.ndarray  # and in fit 0.
    column: np.ndarray  # What it multiplies.


class Trial(NamedTuple):
    """A scale, and the predictors that it would lead to if it were kept."""

    scale: KeptScale
    predictors: Predictors
    slope_sample: SlopeSample | None


class CandidateScale:
    """The current residuals, summed at the centres of a scale.

    Parameters
    ----------
    predictors : Predictors
    links : Links
    n_states : float
        The most states that it may have. It pools steps to stay within that, as far as it can.
    effective : bool
        Whether to give each local mean its sampling precision, as the paper does.
    columns : list, optional
        For the scale of a slope, each chunk's handle of the covariate (slot,) that it multiplies.
    """

    def __init__(
        self,
        predictors: Predictors,
        links: Links,
        n_states: float,
        *,
        effective: bool = False,
        columns: list | None = None,
    ) -> None:
        problem = predictors.problem
        n_chunks = len(problem.chunks)
        self.predictors = predictors
        self.centres = links.centres
        self.is_site_effect = links.centres is None
        self.knots = Knots.at_most(n_states / links.n_centres, problem.steps, problem.edges)
        self.gathered = problem.map(
            _gather_chunk,
            predictors.eta,
            links.neighbours,
            map(self.knots.within, range(n_chunks)),
            columns or [None] * n_chunks,
            n_centres=links.n_centres,
            working=problem.working,
            effective=effective,
        )

    def find_most_likely(self, space: Space, dispersion: float) -> np.ndarray:
        """Return the point that makes the first fold's series most likely, as the paper does."""
        series = fetch(self.predictors.problem.runner.map(_take_first_fold, self.gathered))
        gaps = self.knots.all_gaps
        return most_likely(np.concatenate(series, axis=1), gaps, space, dispersion)

    def tune(self, chunk: int, tuning: Tuning) -> np.ndarray:
        """Return the point that best predicts the tuning sample of one chunk."""
        problem = self.predictors.problem
        handle = problem.runner.submit(
            tune_on_holdout,
            problem.chunks[chunk],
            self.predictors.eta[chunk],
            self.gathered[chunk],
            self.knots.gaps(chunk),
            tuning,
            problem.family,
            self.is_site_effect,
        )
        return fetch([handle])[0]

    def try_out(self, space: Space, point: np.ndarray, mix: Blend) -> Trial:
        """Smooth with the parameters at `point`, add the blend to every fit, and refit."""
        before = self.predictors
        problem = before.problem
        dynamics = space.dynamics(point)
        if mix.by_precision:  # The centre that says zero is as unsure as the prior.
            mix = mix._replace(fade=mix.fade / float(dynamics.prior[0]))
        blended = problem.map(
            _blend_chunk,
            before.eta,
            self.gathered,
            self._smooth(dynamics),
            mix=mix,
            hidden=self.is_site_effect,
            sum_equations=before.sum_equations,
        )
        eta, summaries = problem.runner.split(blended)
        if self.is_site_effect:  # Maps never hold it, so it must not move their coefficients.
            after = before.move(eta, np.zeros_like(before.beta))
            gained = before.hidden_loss - after.hidden_loss
        else:
            after = before.refit(eta, [summary.equations for summary in summaries])
            gained = before.loss - after.loss
        scale = KeptScale(
            centres=self.centres,
            stride=self.knots.stride,
            parameters=space.parameters(point),
            point=point,
            dynamics=dynamics,
            mix=mix,
            gained=gained,
            states=problem.runner.pick(blended, 2),
            second=np.concatenate([summary.second for summary in summaries]),
            support=np.concatenate([summary.support for summary in summaries]),
        )
        samples = [summary.slope_sample for summary in summaries]
        sample = None if samples[0] is None else SlopeSample(*np.hstack(samples))
        return Trial(scale, after, sample)

    def _smooth(self, dynamics: Dynamics) -> list:
        """Run the Kalman filter forward through the chunks, and the smoother back.

        Only the states at the chunks' edges pass between tasks.
        """
        submit = self.predictors.problem.runner.submit
        ahead: list[Any] = [None]
        for chunk, gathered in enumerate(self.gathered[:-1]):
            gaps = self.knots.gaps(chunk)
            ahead.append(submit(_filter_chunk, gathered, gaps, dynamics, ahead[-1]))
        sweeps = []
        behind = None
        for chunk, gathered in reversed(list(enumerate(self.gathered))):
            gaps = self.knots.gaps(chunk)
            sweeps.append(submit(_smooth_chunk, gathered, gaps, dynamics, ahead[chunk], behind))
            behind = submit(_take_behind, sweeps[-1]) if chunk else None
        return sweeps[::-1]


def _gather_chunk(
    chunk: Chunk,
    eta: np.ndarray,
    neighbours: Neighbours,
    knot_of_step: np.ndarray,
    column: np.ndarray | None,
    n_centres: int,
    working: Working,
    effective: bool,
) -> Gathered:
    runs = chunk.runs.on_knots(knot_of_step)
    n_knots = knot_of_step[-1] + 1
    score, weight = working(chunk, eta)
    if column is not None:
        score, weight = score * column, weight * column**2
    sums = gather(runs, neighbours, score, weight, n_centres, n_knots)
    if effective:  # The sampling precision of a weighted mean (eq. 5) is (Σkw)² / Σk²w.
        squared = neighbours._replace(weight=neighbours.weight**2)
        squares = gather(runs, squared, score, weight, n_centres, n_knots)
        sums *= sums[:, :, 1:] / np.maximum(squares[:, :, 1:], 1e-30)
    return Gathered(neighbours, runs, knot_of_step, column, to_lanes(sums), sums.shape)


def _take_first_fold(gathered: Gathered) -> np.ndarray:
    return from_lanes(gathered.lanes, gathered.shape)[..., 1].copy()


def _filter_chunk(
    gathered: Gathered, gaps: np.ndarray, dynamics: Dynamics, ahead: np.ndarray | None
) -> np.ndarray:
    return dynamics.sweep(gathered.lanes, gaps, smooth=False, ahead=ahead).ahead


def _smooth_chunk(
    gathered: Gathered,
    gaps: np.ndarray,
    dynamics: Dynamics,
    ahead: np.ndarray | None,
    behind: np.ndarray | None,
) -> Sweep:
    return dynamics.sweep(gathered.lanes, gaps, smooth=True, ahead=ahead, behind=behind)


def _take_behind(swept: Sweep) -> np.ndarray:
    return swept.behind


class _BlendSummary(NamedTuple):
    """What the main process needs of one chunk's blend. See `KeptScale` and `Trial`."""

    equations: NormalEquations
    second: np.ndarray
    support: np.ndarray
    slope_sample: SlopeSample | None


def _blend_chunk(
    chunk: Chunk,
    eta: np.ndarray,
    gathered: Gathered,
    smoothed: Sweep,
    mix: Blend,
    hidden: bool,
    sum_equations: SumEquations,
) -> tuple[np.ndarray, _BlendSummary, np.ndarray]:
    """Return the predictors with the scale added, a summary, and fit 0's states."""
    states = from_lanes(smoothed.out, gathered.shape)
    if mix.by_precision:
        states[:, :, 1] = 1 / states[:, :, 1]
        states[:, :, 0] *= states[:, :, 1]
    moved, second = blend(gathered.runs, gathered.neighbours, states, mix)
    rows = chunk.holdout(hidden)
    index = rows.index[rows.validation]
    slope_sample = None
    if gathered.column is not None:
        slot = rows.slot[rows.validation]
        slope_sample = SlopeSample(moved.take(index), moved[0, slot], gathered.column[slot])
        moved *= gathered.column
    moved += eta
    summary = _BlendSummary(
        equations=sum_equations(chunk, moved),
        second=second.take(index),
        support=gathered.neighbours.support[rows.location],
        slope_sample=slope_sample,
    )
    # This is states[..., 0], which NumPy copies much faster as one flat stride.
    full_fit = states.reshape(-1)[:: len(eta)].reshape(states.shape[:3]).copy()
    return moved, summary, full_fit
