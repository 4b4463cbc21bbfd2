"""Boosted trees, as a term. The `boosting` folder grows them, and a replay leaves them fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcfstm._text import count
from xcfstm.engine.boosting.booster import Booster
from xcfstm.engine.boosting.features import RowInputs
from xcfstm.engine.boosting.stage import fit_booster
from xcfstm.engine.compute.hashing import normal_vectors
from xcfstm.engine.evaluation.field import Field
from xcfstm.engine.evaluation.lanes import SlotRows
from xcfstm.engine.evaluation.targets import TargetSet
from xcfstm.engine.terms.base import (
    LaneStates,
    Role,
    Simulation,
    Stream,
    Summands,
    Term,
    TermValues,
    find_term,
)
from xcfstm.engine.terms.field import SpatialField
from xcfstm.engine.terms.state import FitState

# A smoother follows a row as far as it is unsure there, but trees follow much farther. In
# simulations, 0.2 to 0.4 of that distance measured their error.
_LEVERAGE_SHARE = 0.35
# Trees also make steps of smooth curves, which no row's pull shows. In simulations, the variance of
# that error was about this times the rms of their part, times that of the held-out error.
_BIAS = 0.04
_SHARED_BIAS = 0.5  # The share of that which is the same at all places.
_BIAS_RANGE = 0.2  # In standard deviations of a covariate.


@dataclass(frozen=True, kw_only=True)
class BoostedTrees(Term):
    """A correction of all terms before it. It is zero if the trees did not clearly help."""

    booster: Booster | None = None
    regional_change: Field | None = None  # The part of the field that the trees never see.
    gain: float = 0.0  # The share of the holdout deviance that they removed.
    bias_sd: float = 0.0  # Of the error that they make alike wherever the covariates are the same.

    role = Role.BOOSTED
    turns = ()

    @property
    def needs_exact_digits(self) -> bool:  # type: ignore[override]
        return self.booster is not None

    def evaluate(self, targets: TargetSet, earlier: Summands) -> TermValues:
        if self.booster is None or self.regional_change is None:
            return TermValues()
        forecaster = find_term(earlier.terms, SpatialField).forecaster
        change = targets.evaluate(self.regional_change, forecaster).mean
        eta = earlier.eta - change
        if targets.offset is not None:
            eta = eta - targets.offset
        n_columns = targets.design.shape[-1]
        design = np.broadcast_to(targets.design, (*eta.shape, n_columns))
        field = np.broadcast_to(earlier[Role.FIELD].mean - change, eta.shape)
        rows = RowInputs(
            location=np.broadcast_to(targets.location, eta.shape).ravel(),
            step=np.broadcast_to(targets.when.steps[targets.step_index], eta.shape).ravel(),
            design=design.reshape(eta.size, n_columns),
            field=field.ravel() / targets.link_unit,
            eta=eta.ravel() / targets.link_unit,
        )
        correction = self.booster.predict(targets.xy, rows).reshape(eta.shape)
        return TermValues(targets.link_unit * correction)

    def simulate(self, simulation: Simulation) -> LaneStates:
        n_columns = len(simulation.rows.basis)
        keys = simulation.key_of(Stream.TREE_ERROR, np.arange(n_columns + 2))
        return {"wave": normal_vectors(keys)}

    def add_errors(
        self, rows: SlotRows, states: Sequence[LaneStates], errors: Sequence[np.ndarray]
    ) -> None:
        """Give each lane a wave over the covariates.

        So the error is the same all over a map of one standard house, but averages out over many.
        """
        for own, error in zip(states, errors, strict=True) if self.bias_sd else ():
            cosine, sine, frequencies = own["wave"][0], own["wave"][1], own["wave"][2:]
            phase = np.einsum("qn,ql->nl", rows.engine_design, frequencies) / _BIAS_RANGE
            error += self.bias_sd * (cosine * np.cos(phase) + sine * np.sin(phase))

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        if self.booster is None:
            return {"Boost": "no trees kept, as they did not clearly help at the held-out sites"}
        trees = count(len(self.booster.trees.root), "tree")
        return {"Boost": f"{trees}, which removed {self.gain:.0%} of the held-out deviance"}


def fit_trees(state: FitState) -> None:
    """Grow trees on the held-out errors, and take those errors anew."""
    if not state.options.boost:
        return
    before, regional = state.predictors, state.found.regional
    assert regional is not None
    field = find_term(state.terms, SpatialField).field
    change = field.extract_changes(regional.bandwidth)
    # A smooth effect's line, or a cycle's first two waves, tell the trees all that the rest would.
    smooths = state.options.smooths
    skipped = [bend for own in smooths for bend in own.bends[0 if own.has_line else 2 :]]
    booster, state.predictors = fit_booster(
        before,
        field.at_rows,
        change.at_rows,
        regional,
        state.level_effects,
        state.start.scaling,
        state.layout,
        state.search.n_rows,
        state.options.seed,
        skipped,
    )
    if booster is None:
        state.terms.append(BoostedTrees())
        return
    eta, leverage = state.errors.eta, state.leverage
    state.measure_errors()
    errors = state.errors
    state.leverage = leverage + _LEVERAGE_SHARE * (state.leverage - leverage)
    size = errors.average((errors.eta - eta) ** 2)
    state.bias_variance = _BIAS * np.sqrt(size * errors.mean_square)
    bias_sd = np.sqrt(_SHARED_BIAS * state.bias_variance) / state.start.scaling.link_unit
    gain = 1 - state.predictors.loss / max(before.loss, 1e-300)
    term = BoostedTrees(booster=booster, regional_change=change, gain=gain, bias_sd=float(bias_sd))
    state.terms.append(term)
