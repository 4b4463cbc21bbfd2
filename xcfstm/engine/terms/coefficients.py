"""The term x'β, with the offset. Every stage of the fit refits β, so this one only reads it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xcfstm.engine.evaluation.lanes import SlotRows, subtract_terms
from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.rows.glm import Residuals
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.terms.base import Frame, LaneStates, Role, Slope, Summands, Term, TermValues
from xcfstm.engine.terms.smooth import Smooth
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.variance.sandwich import Covariance


@dataclass(frozen=True)
class Coefficients(Term):
    """The estimate of β (column,) and its covariance, for the user's design and link scale."""

    estimate: np.ndarray
    covariance: np.ndarray
    degrees_of_freedom: float  # Of the t quantile for intervals.
    average: np.ndarray  # The row of the design at which the field makes up for any error in β.

    role = Role.FIXED
    turns = (np.inf,)  # A replay reads β when all other terms have moved it.

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        mean = np.einsum("...p,p->...", targets.design[..., : len(self.estimate)], self.estimate)
        return TermValues(
            mean=mean if targets.offset is None else mean + targets.offset,
            slope_variance=self.compute_variance(targets.design),
            slopes={column: [Slope(value)] for column, value in enumerate(self.estimate)},
        )

    def compute_variance(self, design: np.ndarray) -> np.ndarray:
        """Compute x'Σx of eq. 14 for a design (..., column), about the average row."""
        centred = design[..., : len(self.average)] - self.average
        return np.maximum(np.einsum("...i,...i->...", centred @ self.covariance, centred), 0)

    def replay(
        self, predictors: Predictors, part: int, states: LaneStates, frame: Frame
    ) -> Predictors:
        states["beta"] = np.ascontiguousarray(predictors.beta.T, np.float32)
        return predictors

    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        for own, error in zip(states, errors, strict=True):
            subtract_terms(rows.engine_design, own["beta"], error)


def add_coefficients(
    state: FitState, estimate_covariance: Callable[..., Covariance], average: np.ndarray
) -> None:
    """Read β off the predictors, once all that may move it has been fitted."""
    predictors, scaling = state.predictors, state.start.scaling
    bandwidths = [scale.bandwidth for scale in state.found.scales]
    covariance = estimate_covariance(predictors, scaling, state.layout.xy, bandwidths)
    if penalty := predictors.problem.penalty:
        state.terms += [Smooth(**vars(shrinkage)) for shrinkage in penalty.smooths]
    state.terms.append(Coefficients(scaling.coefficients(predictors.beta[0]), *covariance, average))
    if state.options.blanks is not None:
        state.blanks = state.options.blanks.with_coefficients(
            scaling.coefficients(predictors.beta[0])
        )
    state.residuals = Residuals.of(predictors)
