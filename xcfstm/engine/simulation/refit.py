"""Repeats a fit on simulated data, with all that was tuned held as it was.

The fit is then linear in the working response, and `LANES` data sets go through it as one vector.
The stages and their order are those of `engine.fitting`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.compute.simd import LANES, aligned
from xcfstm.engine.fitted.field import Layer
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.training import StepSmoother, Training
from xcfstm.engine.search.knots import Knots
from xcfstm.engine.simulation.slots import Slots
from xcfstm.engine.simulation.sums import (
    gather_at_centres,
    gather_weights,
    subtract_blend,
    subtract_terms,
    sum_by_term,
)
from xcfstm.engine.space.neighbours import Neighbours, find_neighbours
from xcfstm.engine.time.smoothing import Dynamics, gaps_between

_STATES_AT_ONCE = 4096  # The smoother's own arrays then stay in the cache.


@dataclass(frozen=True)
class WorkingRows(SizedForCluster):
    """All rows of a fit in one piece, as the weighted least squares of its last step saw them."""

    slots: Slots
    occupied: np.ndarray  # Each row's step, among those with data.
    design: np.ndarray  # (term, row), in the engine's columns.
    weight: np.ndarray
    columns: list[np.ndarray]  # The standardised term of each varying coefficient.

    @cached_property
    def information(self) -> np.ndarray:
        """X'WX."""
        weighted = self.design * self.weight
        return np.einsum("in,jn->ij", weighted, self.design, dtype=float)


@dataclass
class Refit(SizedForCluster):
    """What the fit makes of `LANES` data sets, in the engine's units."""

    coefficients: np.ndarray  # (term, lane)
    series: np.ndarray  # (effect, occupied step, lane): the common one, then the varying.
    states: dict[int, np.ndarray]  # (centre, knot, lane), numbered as in `list_layers`.


class ScaleLinks:
    """How some slots are tied to the centres and knots of one scale."""

    def __init__(self, layer: Layer, knots: Knots, slots: Slots, occupied: np.ndarray) -> None:
        if layer.centres is None:
            is_site = (slots.site >= 0).astype(np.float32)
            neighbours = Neighbours.own(slots.site.clip(0))._replace(weight=is_site)
        else:
            neighbours = find_neighbours(slots.xy, layer.centres)
        self.arrays = (slots.start, knots.number[occupied], *neighbours[:3])
        self.factor = np.float32(layer.mix.gain) / (neighbours.support + np.float32(layer.mix.fade))

    def subtract(self, states: np.ndarray, values: np.ndarray) -> None:
        """Take the blend of some states (centre, knot, lane) from the values (slot, lane)."""
        subtract_blend(*self.arrays, self.factor, states, values)


def list_layers(fitted: Fitted) -> list[tuple[Layer, Knots]]:
    """Give the spatial scales and then the site effect, each with its knots."""
    steps, edges = fitted.field.steps, fitted.field.edges
    layers = [*fitted.field.layers, *fitted.sites.layers]
    knots = {layer.stride: Knots(steps, edges, layer.stride) for layer in layers}
    return [(layer, knots[layer.stride]) for layer in layers]


def refit(
    fitted: Fitted, training: Training, rows: WorkingRows, responses: list[np.ndarray]
) -> list[Refit]:
    """Fit each of some working responses (row, lane), which are left holding the residuals."""
    fits = [_LinearFit(training, rows, response, fitted.field.steps) for response in responses]
    n_common = int(fitted.common is not None)
    columns = [None] * n_common + list(rows.columns)
    effects = list(enumerate(zip(training.step_smoothers, columns, strict=True)))
    layers = list(zip(list_layers(fitted), training.scale_dynamics, strict=True))
    n_scales = len(fitted.field.layers)

    def add_effects(chosen: list) -> None:
        for fit in fits:
            for number, (smoother, column) in chosen:
                fit.update_step_effect(number, smoother, column)

    def add_layers(numbers: Iterable[int]) -> None:
        for number in numbers:
            (layer, knots), dynamics = layers[number]
            links = ScaleLinks(layer, knots, rows.slots, rows.occupied)
            n_centres = len(training.sites if layer.centres is None else layer.centres)
            precision = np.zeros((n_centres, knots.number[-1] + 1), np.float32)
            gather_weights(*links.arrays, rows.weight, precision)
            for fit in fits:
                fit.add_scale(number, links, precision, knots.all_gaps, dynamics)
                if layer.centres is not None:
                    fit.update_coefficients(training.level)

    for fit in fits:
        fit.update_coefficients(level=None)
    add_effects(effects)
    add_layers(training.scale_order.tolist())
    add_effects(effects[n_common:])
    add_layers(range(n_scales, len(layers)))
    return [fit.result for fit in fits]


class _LinearFit:
    """A fit under way. Each method explains some more of the residuals."""

    def __init__(
        self, training: Training, rows: WorkingRows, response: np.ndarray, steps: np.ndarray
    ) -> None:
        self.training, self.rows, self.residual, self.steps = training, rows, response, steps
        series = np.zeros((len(training.step_smoothers), len(steps), LANES), np.float32)
        self.result = Refit(np.zeros((len(rows.design), LANES)), series, {})

    def update_coefficients(self, level: np.ndarray | None) -> None:
        """Take a least-squares step that leaves the value of the row `level` as it is."""
        rows, ridge = self.rows, self.training.ridge
        damped = rows.information + ridge * np.eye(len(rows.design))
        score = sum_by_term(rows.design, rows.weight, self.residual)
        change = np.linalg.solve(damped, score - ridge * self.result.coefficients)
        if level is not None:
            direction = np.linalg.solve(damped, level)
            change -= np.outer(direction, level @ change) / (direction @ level)
        subtract_terms(rows.design, np.ascontiguousarray(change, np.float32), self.residual)
        self.result.coefficients += change

    def add_scale(
        self,
        number: int,
        links: ScaleLinks,
        precision: np.ndarray,
        gaps: np.ndarray,
        dynamics: Dynamics,
    ) -> None:
        states = aligned((*precision.shape, LANES))
        states.fill(0)
        gather_at_centres(*links.arrays, self.rows.weight, self.residual, states)
        _smooth_in_place(states, precision, gaps, dynamics)
        links.subtract(states, self.residual)
        self.result.states[number] = states

    def update_step_effect(
        self, number: int, smoother: StepSmoother, column: np.ndarray | None
    ) -> None:
        """Smooth the common effect anew, or with a `column` that term's varying coefficient."""
        rows, series = self.rows, self.result.series[number]
        totals, precision = self._sum_by_step(rows.weight), self._count_by_step(rows.weight)
        if column is not None:
            # As in the fit, a shift of the whole step does not pass for a change of slope.
            weighted = rows.weight * column
            cross = self._count_by_step(weighted)
            share = cross / (precision + 2 * rows.weight.mean())
            totals = self._sum_by_step(weighted) - share * totals
            precision = np.maximum(self._count_by_step(weighted * column) - share * cross, 0)
        states = (smoother.trust * (totals + precision * series)).astype(np.float32)[None]
        gaps = gaps_between(self.steps)
        _smooth_in_place(states, smoother.trust * precision.T, gaps, smoother.dynamics)
        change = (states[0] - series)[rows.occupied]
        self.residual -= change if column is None else change * column[:, None]
        series[:] = states[0]
        self.update_coefficients(self.training.level)

    def _count_by_step(self, weight: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows.occupied, weight, len(self.steps))[:, None]

    def _sum_by_step(self, weight: np.ndarray) -> np.ndarray:
        """Sum the weighted residuals by (step, lane), as if all rows met at one centre."""
        totals = np.zeros((1, len(self.steps), LANES), np.float32)
        all_rows, link = np.array([0, len(weight)]), Neighbours.own(np.zeros(1))
        gather_at_centres(all_rows, self.rows.occupied, *link[:3], weight, self.residual, totals)
        return totals[0]


def _smooth_in_place(
    totals: np.ndarray, precision: np.ndarray, gaps: np.ndarray, dynamics: Dynamics
) -> None:
    """Turn weighted sums (centre, knot, lane) into smoothed means."""
    n_centres, n_knots = precision.shape
    size = max(_STATES_AT_ONCE // n_knots, 1)
    sums = aligned((min(size, n_centres), n_knots, 2, LANES))
    for first in range(0, n_centres, size):
        some = totals[first : first + size]
        sums[: len(some), :, 0] = some
        sums[: len(some), :, 1] = precision[first : first + size, :, None]
        some[:] = dynamics.smooth_means(sums[: len(some)], gaps)
