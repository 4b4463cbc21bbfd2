"""One scale: gather (eq. 4), tune, smooth (eq. 5 and 6), blend (eq. 8), and refit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.compute.runner import fetch
from xcfstm.engine.rows.chunks import Chunk
from xcfstm.engine.rows.least_squares import NormalEquations
from xcfstm.engine.rows.predictors import Predictors, SumEquations
from xcfstm.engine.search.gathering import Gathered, Gathering, to_lane_rows
from xcfstm.engine.search.holdout_tuning import Tuning, tune_on_holdout
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.search.links import Links
from xcfstm.engine.space.cells import Reach
from xcfstm.engine.space.centres import Centres
from xcfstm.engine.space.local_sums import Blend, blend
from xcfstm.engine.time.smoothing import Dynamics, Sweep, from_lanes
from xcfstm.engine.time.tuning import ParameterSpace, most_likely

_HALF_REACHED = 0.3  # Of the usual weight at a centre.
_SAMPLED_WEIGHTS = 1000


class ScaleSample(NamedTuple):
    """One scale at the validation rows."""

    held_out: np.ndarray  # Its value in the fit without the row,
    full: np.ndarray  # and in fit 0.
    column: np.ndarray  # What it multiplies: a covariate, or 1.
    second: np.ndarray  # The blend's second sum in the fit without the row,
    support: np.ndarray  # and its total kernel weight.
    hidden_second: np.ndarray  # The same two at the hidden rows.
    hidden_support: np.ndarray


@dataclass(frozen=True)
class FittedScale:
    """A scale of the field or of a slope, or the site effect."""

    centres: Centres | None  # None for the site effect.
    stride: int  # The steps that share a knot.
    point: np.ndarray  # The temporal parameters, in the space in which they were tuned.
    dynamics: Dynamics
    mix: Blend
    reach: Reach
    gained: float  # By how much it lowered the holdout deviance.
    turn: int  # See `Predictors`.
    states: list  # For each chunk, the handle of fit 0's (centre, knot, 2) array.
    sample: ScaleSample

    @property
    def bandwidth(self) -> float:
        return 0.0 if self.centres is None else self.centres.kernel.bandwidth

    @property
    def prior(self) -> float:
        """The variance of a state that no data inform."""
        return float(self.dynamics.prior[0])


class CandidateScale:
    """The current residuals, summed at the centres of a scale."""

    def __init__(
        self, predictors: Predictors, links: Links, knots: Knots, gathering: Gathering
    ) -> None:
        self.predictors = predictors
        self.centres = links.centres
        self.is_site_effect = links.centres is None
        self.knots = knots
        self.gathered, self._weight = gathering

    def find_most_likely(self, space: ParameterSpace, dispersion: float) -> np.ndarray:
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
            problem.working,
            self.is_site_effect,
        )
        return fetch([handle])[0]

    def try_out(
        self, space: ParameterSpace, point: np.ndarray, mix: Blend, reach: Reach = None
    ) -> tuple[Predictors, FittedScale]:
        """Add the scale with the parameters at `point`, and see what that gains."""
        before = self.predictors
        dynamics = space.dynamics(point)
        if mix.by_precision:  # The centre that says zero is as unsure as the prior.
            mix = mix._replace(fade=mix.fade / float(dynamics.prior[0]))
        after, states, samples = self.add(dynamics, mix, _take_full_fit, reach)
        gained = before.loss - after.loss
        if self.is_site_effect:
            gained = before.hidden_loss - after.hidden_loss
        return after, FittedScale(
            centres=self.centres,
            stride=self.knots.stride,
            point=point,
            dynamics=dynamics,
            mix=mix,
            reach=reach,
            gained=gained,
            turn=after.turn,
            states=states,
            sample=ScaleSample(*map(np.concatenate, zip(*samples, strict=True))),
        )

    def add(
        self,
        dynamics: Dynamics,
        mix: Blend,
        keep: Callable[[np.ndarray], np.ndarray],
        reach: Reach = None,
    ) -> tuple[Predictors, list, list[ScaleSample]]:
        """Smooth, add the blend to every fit, and refit: the step that fit and replay share.

        Also returns by chunk the handle of what `keep` takes from the states, and a sample.
        """
        before = self.predictors
        problem = before.problem
        blended = problem.map(
            _blend_chunk,
            before.eta,
            self.gathered,
            self._smooth(dynamics),
            mix=mix,
            hidden=self.is_site_effect,
            sum_equations=before.sum_equations,
            keep=keep,
            reach=reach,
            usual=self._measure_usual(reach),
        )
        eta, summaries = problem.runner.split(blended)
        equations, samples = map(list, zip(*summaries, strict=True))
        if self.is_site_effect:  # Maps never hold it, so it must not move their coefficients.
            after = before.move(eta, np.zeros_like(before.beta))
        else:
            after = before.refit(eta, equations)
        return after, problem.runner.pick(blended, 2), samples

    def _measure_usual(self, reach: Reach) -> Any:
        """Give each series' lasting reach or, for a step's reach, its usual weight at a knot."""
        if reach is None:
            return None
        weight = to_lane_rows(self._weight)
        if reach == "step":
            return weight / np.float32(self.knots.number[-1] + 1)
        some = self._weight[:: len(self._weight) // _SAMPLED_WEIGHTS + 1, 0]
        return weight / (weight + _HALF_REACHED * np.median(some) + 1e-30)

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
            behind = submit(attrgetter("behind"), sweeps[-1]) if chunk else None
        return sweeps[::-1]


def _take_first_fold(gathered: Gathered) -> np.ndarray:
    return from_lanes(gathered.lanes, gathered.shape)[..., 1].copy()


def _filter_chunk(
    gathered: Gathered, gaps: np.ndarray, dynamics: Dynamics, ahead: np.ndarray | None
) -> np.ndarray:
    dynamics = dynamics.without_level() if gathered.lasting else dynamics
    return dynamics.sweep(gathered.lanes, gaps, False, ahead, precisions=gathered.shared).ahead


def _smooth_chunk(
    gathered: Gathered,
    gaps: np.ndarray,
    dynamics: Dynamics,
    ahead: np.ndarray | None,
    behind: np.ndarray | None,
) -> Sweep:
    of_changes = dynamics.without_level() if gathered.lasting else dynamics
    swept = of_changes.sweep(gathered.lanes, gaps, True, ahead, behind, gathered.shared)
    if gathered.lasting:
        swept.out[:, :, 0] += to_lane_rows(gathered.lasting.shrink(dynamics))
    return swept


def _take_full_fit(states: np.ndarray) -> np.ndarray:
    """Return states[..., 0], which NumPy copies much faster as one flat stride."""
    return states.reshape(-1)[:: states.shape[3]].reshape(states.shape[:3]).copy()


def _blend_chunk(
    chunk: Chunk,
    eta: np.ndarray,
    gathered: Gathered,
    smoothed: Sweep,
    mix: Blend,
    hidden: bool,
    sum_equations: SumEquations,
    keep: Callable[[np.ndarray], np.ndarray],
    reach: Reach,
    usual: Any,
) -> tuple[np.ndarray, tuple[NormalEquations, ScaleSample], np.ndarray]:
    """Return the predictors with the scale added, what the main process needs, and the states."""
    lanes = smoothed.out
    if reach:
        lanes = lanes.copy()  # A task never changes its arguments.
        lanes[:, :, 1] = (
            usual if reach == "lasting" else (usual - gathered.weight).clip(0) / (usual + 1e-30)
        )
    states = from_lanes(lanes, gathered.shape)
    if mix.by_precision:
        states[:, :, 1] = 1 / states[:, :, 1]
        states[:, :, 0] *= states[:, :, 1]
    moved, second = blend(gathered.runs, gathered.neighbours, states, mix)
    rows = chunk.holdout(hidden)
    index, slot = rows.sampled
    column = gathered.column
    sample = ScaleSample(
        held_out=moved.take(index),
        full=moved.take(slot),
        column=np.ones(len(slot), np.float32) if column is None else column[slot],
        second=second.take(index),
        support=gathered.neighbours.support.take(rows.location),
        hidden_second=second.take(chunk.hidden.sampled[0]),
        hidden_support=gathered.neighbours.support.take(chunk.hidden.location),
    )
    if column is not None:
        moved *= column
    moved += eta
    return moved, (sum_equations(chunk, moved), sample), keep(states)
