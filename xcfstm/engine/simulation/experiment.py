"""The experiment behind the draws: make up a truth, observe it as the data were, and fit that.

The truth less its fit, at any location and step, is then one error that the real fit could have.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xcfstm._threads import limit_blas
from xcfstm.engine.compute.hashing import derive_key, normal_vectors
from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.evaluation.lanes import SlotRows
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.training import Training
from xcfstm.engine.simulation.prior import Prior
from xcfstm.engine.simulation.replay import WorkingRows
from xcfstm.engine.simulation.variogram import fit_prior
from xcfstm.engine.terms.base import LaneStates, Role, Simulation, Stream
from xcfstm.engine.terms.site_effect import SiteEffect


class Group(NamedTuple):
    """`LANES` simulations. Group g holds the draws from g × `LANES` on."""

    key: np.ndarray
    states: list[LaneStates]  # For each of the model's terms.

    def key_of(self, stream: Stream, *labels: int | np.ndarray) -> np.ndarray:
        return derive_key(self.key, stream, *labels)


@dataclass(frozen=True)
class Experiment(SizedForCluster):
    """A fit's rows, with the field and the noise that are simulated at them."""

    fitted: Fitted
    training: Training
    working: WorkingRows
    trends: np.ndarray  # See `Simulation`.
    prior: Prior
    noise_variance: np.ndarray  # By row.

    @classmethod
    def of(cls, fitted: Fitted, training: Training) -> Experiment:
        """Linearise the fit, and find a prior under which its working response is typical."""
        working = WorkingRows.of(fitted, training)
        slots, occupied = working.rows.slots, working.rows.occupied
        site = slots.site[slots.location]

        # This is the working response, less all that the covariates and the step explain.
        values = working.residual + fitted.field.at_rows(training.sites, site, occupied)[0]
        for effect in fitted.select(SiteEffect):
            values += effect.field.at_rows(np.arange(len(training.sites)), site, occupied)[0]
        noise = _find_relative_noise(fitted, working)
        ratio: Any = 1.0
        if fitted.uncertainty.variance_map is not None:
            ratio = fitted.uncertainty.variance_map.at_locations(training.sites)[site]
        # A step without any catch has no noise to show, which would pass for less in all steps.
        ordinary = np.flatnonzero(~np.isin(slots.step, fitted.spatial.forecaster.extreme_steps))
        prior, factor = fit_prior(
            slots.take(ordinary),
            values[ordinary],
            (noise * ratio)[ordinary],
            training.diagonal,
            training.spacing,
        )
        trends = fitted.spatial.trends.at_rows(training.sites, site, occupied)[0]
        # The simulation is as rough everywhere. Local differences come in with the model's `sd`.
        return cls(fitted, replace(training, rows=[]), working, trends, prior, factor * noise)

    @property
    def rows(self) -> SlotRows:
        return self.working.rows

    @limit_blas()
    def run(self, number: int) -> Group:
        """Simulate and fit one group. It is the same, whichever others are run."""
        key = derive_key(self.training.seed, number)
        rows, terms = self.rows, self.fitted.terms
        response = normal_vectors(derive_key(key, Stream.ROW_NOISE, np.arange(len(rows.slots))))
        response *= np.sqrt(self.noise_variance).astype(np.float32)[:, None]
        response += self.prior.sample(rows.slots, derive_key(key, Stream.FIELD))
        steps, dispersion = self.fitted.steps, self.training.dispersion
        simulation = Simulation(key, 0, steps, dispersion, rows, self.trends, response)
        states = [
            term.simulate(simulation._replace(number=number)) for number, term in enumerate(terms)
        ]
        self.working.replay(terms, response, states)
        return Group(key, states)


def evaluate_errors(
    fitted: Fitted,
    training: Training,
    groups: Sequence[Group],
    slots: Slots,
    design: np.ndarray,
    at_sites: bool,
) -> list[np.ndarray]:
    """Give each group's error by (slot, lane), but for the true field, which is yet to be added.

    An empty step takes the nearest occupied one. `design` is the user's, by (slot, column), and
    `at_sites` says whether the slots are fitted sites that get their site effect.
    """
    rows = SlotRows(slots, fitted.when(slots.step).nearest, design, training.basis)
    errors = [np.zeros((len(slots), LANES), np.float32) for _ in groups]
    for number, term in enumerate(fitted.terms):
        if at_sites or term.role != Role.SITE:
            term.add_errors(rows, [group.states[number] for group in groups], errors)
    return errors


def _find_relative_noise(fitted: Fitted, working: WorkingRows) -> np.ndarray:
    """Give the variance of each row's working residual, up to a factor that all share."""
    family = fitted.family
    if not family.growths:
        return 1 / working.weight.astype(float)
    # Real counts vary more than the weights of the fit allow for, and large ones most of all.
    mean = family.mean(working.predictor).astype(float)
    noise = family.noise(mean, fitted.uncertainty.new.dispersion)
    return noise / (mean**2 * working.prior_weight)
