"""Matches the simulated errors to the variance that the model states.

The data cannot tell how much of what differs between near sites is field and how much is noise,
and the variogram may split it either way. The model's `sd` was calibrated on held-out sites, so it
decides. Where the simulated error is the larger, the finest parts of the prior leave the mean and
become a location's own. To shrink all parts alike would make the errors of sums far too small.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xcfstm._threads import map_on_threads
from xcfstm.engine.compute.hashing import derive_key, to_uniform
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.simulation.experiment import Experiment, Group, evaluate_errors
from xcfstm.engine.simulation.prior import LASTING, OWN, Prior
from xcfstm.engine.terms.base import Role, Stream
from xcfstm.engine.terms.coefficients import Coefficients
from xcfstm.engine.terms.site_effect import SiteEffect

_TRIAL_ROWS = 1500  # Of each kind: beside the sites, far from them, and at them.
_BESIDE = (0.7, 2.0)  # The distances, in spacings, at which a new location is amid the sites.
_AMPLITUDES = (0.85, 0.7, 0.5, 0.0)  # What is tried for each side of the prior, finest first.
_EVERYWHERE = 100.0  # The side, in diagonals, of a part that is the same all over the map.
_KNOTS = 7
_ROUNDS = 3
_MOST_OWN_SHARE = 0.99
_UNSEEN_OWN_SHARE = 0.5  # The most, where no site has repeated rows to show what lasts there.


@dataclass(frozen=True)
class ErrorVariance:
    """The variance of the simulated error, from the unexplained share and the covariates."""

    unexplained: np.ndarray  # Knots,
    variance: np.ndarray  # and the variance at each.
    average: np.ndarray  # The row of the design about which the coefficients add to it,
    covariance: np.ndarray  # and how much they do.

    def evaluate(self, unexplained: np.ndarray, design: np.ndarray) -> np.ndarray:
        field = np.interp(unexplained, self.unexplained, self.variance)
        return np.maximum(field + _quadratic(design, self.average, self.covariance), 1e-30)


@dataclass(frozen=True)
class Match:
    """How simulated errors become draws.

    Attributes
    ----------
    mapped, own : Prior
        The parts of the field that belong to the mean at a new location, and those that only
        observations there have.
    own_share : float
        How much of an observation's variance about the mean comes from `own`.
    at_new_locations, at_sites : ErrorVariance
        The second is for sites that have a site effect, and is None without one.
    """

    mapped: Prior
    own: Prior
    own_share: float
    at_new_locations: ErrorVariance
    at_sites: ErrorVariance | None


class _TrialRows(NamedTuple):
    """Made-up rows, with the model's unexplained share and the simulated fits' errors there."""

    slots: Slots
    design: np.ndarray
    unexplained: np.ndarray
    level_variance: np.ndarray  # In the engine's units.
    fits: list[np.ndarray]

    def find_errors(self, prior: Prior, groups: list[Group]) -> np.ndarray:
        return np.hstack(self.fits) + _sample(prior, self.slots, groups)


def match_to_model(experiment: Experiment, groups: list[Group]) -> Match:
    """Compare some simulations with the model at made-up rows near, far from and at the sites."""
    prior, training = experiment.prior, experiment.training
    beside = np.multiply(_BESIDE, training.spacing)
    beyond = beside[1], max(training.diagonal, 2 * beside[1])
    near, far = map_on_threads(partial(_run_trial, experiment, groups), [beside, beyond])

    amplitude = _choose_amplitudes(experiment, groups, near)
    # A real map can be too high or too low all over, as when the sparse places are the cheap ones.
    # No simulated field shows that, but the holdout does.
    mapped = replace(prior, variance=prior.variance * amplitude**2)
    mapped = mapped.with_part(_EVERYWHERE * training.diagonal, LASTING, training.bias**2)
    mapped = mapped.select(mapped.variance > 0)
    own = replace(prior, variance=prior.variance * (1 - amplitude**2)).select(amplitude < 1)
    own = replace(own, label=-own.label - 3)
    noise = 1 / np.mean(1 / np.maximum(experiment.noise_variance, 1e-30))
    most = _MOST_OWN_SHARE if np.any(own.side == OWN) else _UNSEEN_OWN_SHARE

    at_sites = None
    if experiment.fitted.select(SiteEffect):
        trial = _run_trial(experiment, groups, None)
        at_sites = _fit_error_variance(experiment, groups, [trial], prior)
    return Match(
        mapped=mapped,
        own=own,
        own_share=min(float(own.variance.sum() / (own.variance.sum() + noise)), most),
        at_new_locations=_fit_error_variance(experiment, groups, [near, far], mapped),
        at_sites=at_sites,
    )


def _run_trial(
    experiment: Experiment, groups: list[Group], distances: np.ndarray | tuple | None
) -> _TrialRows:
    """Move some rows by a range of distances, or with None leave them at their sites."""
    fitted, training, rows = experiment.fitted, experiment.training, experiment.rows
    chance = to_uniform(derive_key(np.arange(5)[:, None], np.arange(_TRIAL_ROWS)))
    row = np.sort((chance[0] * len(rows.slots)).astype(np.int64))
    other_row = (chance[1] * len(rows.slots)).astype(np.int64)
    # A site's data need not be of the step that is asked for.
    step = rows.slots.step[np.where(chance[2] < 0.5, row, other_row)]
    location = np.searchsorted(rows.slots.start, row, side="right") - 1
    xy, rank = rows.slots.xy[location], rows.slots.site[location]
    each, design = np.arange(_TRIAL_ROWS), rows.design[row]
    site = np.argsort(training.rank)[rank]
    if distances is not None:
        least, most = distances
        distance, angle = least * (most / least) ** chance[3], 2 * np.pi * chance[4]
        xy = xy + distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        site = rank = np.full(_TRIAL_ROWS, -1)
    terms = [term for term in fitted.terms if term.role != Role.BOOSTED]
    smooth = replace(fitted, terms=terms, blanks=None)  # These rows mark no blanks.
    prediction = smooth.predict_rows(xy, site, each, step, design, None)
    level_variance = np.full(_TRIAL_ROWS, prediction.level_variance / fitted.link_unit**2)
    slots = Slots.of_rows(xy, rank, each, step)
    fits = evaluate_errors(fitted, training, groups, slots, design, at_sites=distances is None)
    return _TrialRows(slots, design, prediction.unexplained.astype(float), level_variance, fits)


def _choose_amplitudes(experiment: Experiment, groups: list[Group], near: _TrialRows) -> np.ndarray:
    """Turn down the parts that are too fine to map, until the error is as small as the model's."""
    prior, fitted = experiment.prior, experiment.fitted
    stated = fitted.uncertainty.new.sill * near.unexplained.mean()
    stated = max(stated / fitted.link_unit**2, 1e-300) + near.level_variance.mean()
    amplitude = np.where(prior.side == OWN, 0.0, 1.0)
    errors = near.find_errors(prior.select(amplitude > 0), groups)
    ratio = np.mean(errors**2, dtype=float) / stated
    too_fine = max(_BESIDE[1] * experiment.training.spacing, fitted.bandwidths.min(initial=np.inf))
    for side in np.unique(prior.side[(prior.side != OWN) & (prior.side <= too_fine)]):
        field = _sample(prior.select(prior.side == side), near.slots, groups)
        errors -= field
        for factor in _AMPLITUDES:
            lowered = np.mean((errors + factor * field) ** 2, dtype=float) / stated
            # A part that the fit follows must stay: without it the error grows.
            if ratio <= 1 or lowered >= ratio:
                return amplitude
            amplitude[prior.side == side], ratio = factor, lowered
    return amplitude


def _fit_error_variance(
    experiment: Experiment, groups: list[Group], trials: list[_TrialRows], prior: Prior
) -> ErrorVariance:
    """Regress the trials' squared errors on a broken line in the unexplained share, and x'Σx."""
    errors = np.vstack([trial.find_errors(prior, groups) for trial in trials])
    squares = np.mean(errors**2, axis=1, dtype=float)
    unexplained = np.concatenate([trial.unexplained for trial in trials])
    knots = np.unique(np.quantile(unexplained, np.linspace(0, 1, _KNOTS)).round(4))
    halfway_out = (knots[-1] + knots[max(len(knots) - 3, 0)]) / 2
    knots = np.union1d(knots, halfway_out.round(4))
    hats = [np.interp(unexplained, knots, peak) for peak in np.eye(len(knots))]

    average = experiment.fitted.coefficients.average
    number = list(map(type, experiment.fitted.terms)).index(Coefficients)
    coefficients = np.hstack([group.states[number]["beta"] for group in groups])
    coefficients = experiment.training.basis @ coefficients
    covariance = coefficients @ coefficients.T / coefficients.shape[1]
    slopes = _quadratic(np.vstack([trial.design for trial in trials]), average, covariance)

    # A made-up row at each knot keeps the line level where no trial row says otherwise.
    unit = max(float(squares.mean()), 1e-30)
    columns = np.column_stack([*hats, slopes / unit])
    anchors = 1e-2 * np.eye(len(knots) + 1)
    known = np.concatenate([trial.level_variance for trial in trials]) / unit
    expected = np.ones(len(squares))
    for _ in range(_ROUNDS):
        matrix = np.vstack([columns / expected[:, None], anchors])
        found = nnls(matrix, np.append((squares / unit - known) / expected, anchors.diagonal()))[0]
        expected = np.maximum(columns @ found + known, 1e-2 * expected)
    variance = np.maximum(unit * found[:-1], 0.25 * np.quantile(squares, 0.1))
    return ErrorVariance(knots, variance, average, found[-1] * covariance)


def _sample(prior: Prior, slots: Slots, groups: list[Group]) -> np.ndarray:
    return np.hstack([prior.sample(slots, group.key_of(Stream.FIELD)) for group in groups])


def _quadratic(design: np.ndarray, average: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    rows = design[:, : len(average)] - average
    return np.einsum("ni,ni->n", rows @ matrix, rows)
