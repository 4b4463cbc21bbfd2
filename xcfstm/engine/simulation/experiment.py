"""The experiment behind the draws: make up a truth, observe it as the data were, and fit that.

The truth less its fit, at any location and step, is then one error that the real fit could have.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from xcfstm.engine.compute.hashing import derive_key, normal_vectors
from xcfstm.engine.compute.runner import SizedForCluster, fetch
from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.training import Training, TrainingRows
from xcfstm.engine.simulation.prior import Prior
from xcfstm.engine.simulation.refit import Refit, ScaleLinks, WorkingRows, list_layers, refit
from xcfstm.engine.simulation.series import simulate_series
from xcfstm.engine.simulation.slots import Slots
from xcfstm.engine.simulation.sums import subtract_terms
from xcfstm.engine.simulation.variogram import fit_prior

_TREE_ERROR_RANGE = 0.2  # In standard deviations of a covariate.


class Stream(IntEnum):
    """The independent sources of chance in one group of draws."""

    FIELD = 0
    ROW_NOISE = 1
    SERIES = 2
    FIELD_CHANGE = 3
    SERIES_CHANGE = 4
    NEW_NOISE = 5
    TREE_ERROR = 6


class Group(NamedTuple):
    """`LANES` simulations. Group g holds the draws from g × `LANES` on."""

    key: np.ndarray
    fit: Refit  # Its series are the fitted ones less the true ones.

    def key_of(self, stream: Stream, *labels: int | np.ndarray) -> np.ndarray:
        return derive_key(self.key, stream, *labels)


@dataclass(frozen=True)
class Experiment(SizedForCluster):
    """A fit's rows, with the field and the noise that are simulated at them."""

    fitted: Fitted
    training: Training
    rows: WorkingRows
    prior: Prior
    noise_variance: np.ndarray  # By row.

    @classmethod
    def of(cls, fitted: Fitted, training: Training) -> Experiment:
        """Linearise the fit, and find a prior under which its working response is typical."""
        joined = _join_chunks(fetch(training.rows))
        site, occupied = joined.run_site, joined.run_step
        ranks = np.arange(len(training.sites))
        score, weight = fitted.family.working(joined.response, joined.predictor)
        unmixed = np.linalg.inv(training.basis)
        smoothers = training.step_smoothers[fitted.common is not None :]
        columns = [
            (np.einsum("p,pn->n", unmixed[:, series.term], joined.design) - series.centre) / own.sd
            for series, own in zip(fitted.varying, smoothers, strict=True)
        ]
        rows = WorkingRows(
            slots=Slots.of_rows(training.sites, ranks, site, fitted.field.steps[occupied]),
            occupied=occupied,
            design=joined.design,
            weight=weight * joined.weight,
            columns=[column.astype(np.float32) for column in columns],
        )

        # This is the working response, less all that the covariates and the step explain.
        values = score.astype(float) / weight
        values += fitted.field.at_rows(training.sites, site, occupied)[0]
        values += fitted.sites.at_rows(ranks, site, occupied)[0]
        noise = _find_relative_noise(fitted, joined, rows.weight)
        ratio = fitted.uncertainty.step_ratio[occupied]
        if fitted.uncertainty.variance_map is not None:
            ratio = ratio * fitted.uncertainty.variance_map.at_locations(training.sites)[site]
        # A step without any catch has no noise to show, which would pass for less in all steps.
        extreme_steps = fitted.field_forecaster.extreme_steps
        ordinary = np.flatnonzero(~np.isin(rows.slots.step, extreme_steps))
        prior, factor = fit_prior(
            rows.slots.take(ordinary),
            values[ordinary],
            (noise * ratio)[ordinary],
            training.diagonal,
            training.spacing,
        )
        # The simulation is as rough everywhere. Local differences come in with the model's `sd`.
        return cls(fitted, replace(training, rows=[]), rows, prior, factor * noise)

    def run(self, numbers: Sequence[int]) -> list[Group]:
        """Simulate and fit some groups. Each is the same, whichever others it is run with."""
        keys = [derive_key(self.training.seed, number) for number in numbers]
        true_series = [self._simulate_series(key) for key in keys]
        responses = list(map(self._simulate_response, keys, true_series))
        fits = refit(self.fitted, self.training, self.rows, responses)
        for fit, series in zip(fits, true_series, strict=True):
            fit.series -= series
        return list(map(Group, keys, fits))

    def _simulate_series(self, key: np.ndarray) -> np.ndarray:
        """Give a true common effect and varying coefficients, by (effect, step, lane)."""
        steps, sd = self.fitted.field.steps, np.sqrt(self.training.dispersion)
        series = [
            sd * simulate_series(smoother.dynamics, steps, derive_key(key, Stream.SERIES, number))
            for number, smoother in enumerate(self.training.step_smoothers)
        ]
        return np.reshape(np.array(series, np.float32), (len(series), len(steps), LANES))

    def _simulate_response(self, key: np.ndarray, series: np.ndarray) -> np.ndarray:
        rows = self.rows
        response = normal_vectors(derive_key(key, Stream.ROW_NOISE, np.arange(len(rows.slots))))
        response *= np.sqrt(self.noise_variance).astype(np.float32)[:, None]
        response += self.prior.sample(rows.slots, derive_key(key, Stream.FIELD))
        response += _sum_series(series, rows.occupied, rows.columns)
        return response


def evaluate_fits(
    fitted: Fitted,
    training: Training,
    groups: Sequence[Group],
    slots: Slots,
    design: np.ndarray,
    at_sites: bool,
) -> list[np.ndarray]:
    """Give each group's error by (slot, lane), but for the true field, which is yet to be added.

    An empty step takes the nearest occupied one. `design` is the user's, by (slot, term), and
    `at_sites` says whether the slots are fitted sites that get their site effect.
    """
    occupied = fitted.when(slots.step).nearest
    engine_design = np.einsum("np,pq->qn", design, training.basis, order="C").astype(np.float32)
    smoothers = training.step_smoothers[fitted.common is not None :]
    columns = [
        ((design[:, series.term] - series.centre) / own.sd).astype(np.float32)
        for series, own in zip(fitted.varying, smoothers, strict=True)
    ]
    errors = []
    for group in groups:
        error = np.zeros((len(slots), LANES), np.float32)
        error -= _sum_series(group.fit.series, occupied, columns)
        subtract_terms(engine_design, group.fit.coefficients.astype(np.float32), error)
        if training.tree_sd:
            error += training.tree_sd * _simulate_tree_error(engine_design, group)
        errors.append(error)
    for number, (layer, knots) in enumerate(list_layers(fitted)):
        if at_sites or layer.centres is not None:
            links = ScaleLinks(layer, knots, slots, occupied)
            for group, error in zip(groups, errors, strict=True):
                links.subtract(group.fit.states[number], error)
    return errors


def _simulate_tree_error(design: np.ndarray, group: Group) -> np.ndarray:
    """Give each lane a wave over the covariates (term, slot), of variance 1, by (slot, lane).

    So the error is the same all over a map of one standard house, but averages out over many.
    """
    keys = group.key_of(Stream.TREE_ERROR, np.arange(len(design) + 2))
    cosine, sine, *frequencies = normal_vectors(keys)
    phase = np.einsum("qn,ql->nl", design, np.array(frequencies)) / _TREE_ERROR_RANGE
    return cosine * np.cos(phase) + sine * np.sin(phase)


def _sum_series(
    series: np.ndarray, occupied: np.ndarray, columns: list[np.ndarray]
) -> np.ndarray | float:
    """Add up the common effect, if there is one, and each varying coefficient times its column."""
    n_common = len(series) - len(columns)
    total = series[0].take(occupied, axis=0) if n_common else 0.0
    for path, column in zip(series[n_common:], columns, strict=True):
        total = total + path.take(occupied, axis=0) * column[:, None]
    return total


def _join_chunks(chunks: list[TrainingRows]) -> TrainingRows:
    """Give all rows in order of site and then step, each as a run of its own."""
    site, step = [], []
    for chunk in chunks:
        length = np.diff(chunk.run_start)
        site.append(np.repeat(chunk.run_site, length))
        first_slot = np.repeat(chunk.run_step - chunk.run_start[:-1], length)
        step.append(first_slot + np.arange(len(first_slot)))
    all_sites = np.concatenate(site)
    weight = np.concatenate([chunk.weight for chunk in chunks])
    real = np.flatnonzero(weight > 0)
    order = real[np.argsort(all_sites[real], kind="stable")]
    return TrainingRows(
        run_start=np.arange(len(order) + 1),
        run_site=all_sites[order],
        run_step=np.concatenate(step)[order],
        response=np.concatenate([chunk.response for chunk in chunks])[order],
        predictor=np.concatenate([chunk.predictor for chunk in chunks])[order],
        weight=weight[order],
        design=np.hstack([chunk.design for chunk in chunks]).take(order, axis=1),
    )


def _find_relative_noise(fitted: Fitted, rows: TrainingRows, weight: np.ndarray) -> np.ndarray:
    """Give the variance of each row's working residual, up to a factor that all share."""
    family = fitted.family
    if not family.growths:
        return 1 / weight.astype(float)
    # Real counts vary more than the weights of the fit allow for, and large ones most of all.
    mean = family.mean(rows.predictor).astype(float)
    return family.noise(mean, fitted.uncertainty.dispersion) / (mean**2 * rows.weight)
