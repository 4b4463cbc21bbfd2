"""Joint draws of the true mean and of new observations, at cells or at rows.

A draw is the model's own prediction plus a simulated error. The simulation gives the errors their
correlation in space and time, and the prediction gives their size. So whatever else a model adds
to its predictions is in the draws, and is treated as known.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xcfstm._threads import limit_blas, map_on_threads
from xcfstm.engine.compute.hashing import derive_key, to_uniform
from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.compute.simd import LANES
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.families.base import Moments
from xcfstm.engine.fitted.model import Fitted, Locations
from xcfstm.engine.fitted.prediction import Prediction
from xcfstm.engine.fitted.training import Training
from xcfstm.engine.simulation.changes import simulate_change, simulate_common_change
from xcfstm.engine.simulation.experiment import Experiment, Group, evaluate_errors
from xcfstm.engine.simulation.matching import Match, match_to_model
from xcfstm.engine.simulation.prior import Prior
from xcfstm.engine.simulation.targets import DrawTargets, split_cells, split_rows
from xcfstm.engine.terms.base import Stream
from xcfstm.engine.terms.series import Series

_PILOT_GROUPS = 2  # The first ones, from which the errors are matched to the model.
_MATCH_WEIGHT = 8  # In draws: what the match's variance counts for, beside the pilot's at a slot.
_MATCH_RANGE = 1.5  # By how many times chance alone may put the pilot's variance off.
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Simulator(SizedForCluster):
    """All that the draws of one model share. Making it is the fixed cost of drawing."""

    experiment: Experiment
    match: Match
    pilot: list[Group]

    @classmethod
    @limit_blas()
    def of(cls, fitted: Fitted) -> Simulator:
        """Prepare the draws of a model that has its `training`, and all its states at hand."""
        assert fitted.training is not None
        experiment = Experiment.of(fitted.without_rows(), fitted.training)
        pilot = map_on_threads(experiment.run, range(_PILOT_GROUPS))
        return cls(experiment, match_to_model(experiment, pilot), pilot)

    @property
    def fitted(self) -> Fitted:
        return self.experiment.fitted

    def simulate(self, draws: range) -> DrawBatch:
        """Simulate the fits behind some consecutive draws."""
        numbers = range(draws.start // LANES, -(-draws.stop // LANES))
        groups = self.pilot[numbers.start : numbers.stop]
        groups += map(self.experiment.run, numbers[len(groups) :])
        first, family = draws.start % LANES, self.fitted.family
        return DrawBatch(
            training=self.experiment.training,
            prior=self.experiment.prior,
            match=self.match,
            groups=groups,
            pilot=[] if family.is_linear and not family.is_amount else self.pilot,
            lanes=slice(first, first + len(draws)),
        )


@dataclass(frozen=True)
class DrawBatch(SizedForCluster):
    """Some consecutive draws, ready to be evaluated anywhere.

    Its methods take the model and its prediction for the same rows or cells. They draw the true
    mean or, with `observation`, a new observation about that same draw of the mean.
    """

    training: Training
    prior: Prior
    match: Match
    groups: list[Group]
    pilot: list[Group]  # Empty where errors are small or additive. See `_draw_errors`.
    lanes: slice  # The draws, among the groups' lanes side by side.

    def __len__(self) -> int:
        return self.lanes.stop - self.lanes.start

    def draw_cells(
        self,
        fitted: Fitted,
        prediction: Prediction,
        locations: Locations,
        steps: np.ndarray,
        design: np.ndarray,
        observation: bool,
    ) -> np.ndarray:
        """Draw by (draw, step, cell), in single floats. See `Fitted.predict_cells`."""
        xy, design = locations.xy, fitted.drop_marks(design)
        rank = np.full(len(xy), -1) if locations.site is None else self._rank(locations.site)
        draws = np.empty((len(self), len(steps), len(xy)), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # Cells without covariates are NaN.
            for cells, targets in split_cells(xy, rank, steps, design, prediction):
                values = self._draw(fitted, targets, observation)
                draws[:, :, cells] = values.reshape(-1, len(steps), len(self)).T
            return _reshape(draws, prediction) if observation else draws

    def draw_rows(
        self,
        fitted: Fitted,
        prediction: Prediction,
        locations: np.ndarray,
        site_of_location: np.ndarray,
        location: np.ndarray,
        step: np.ndarray,
        design: np.ndarray,
        observation: bool,
    ) -> np.ndarray:
        """Draw by (draw, row). See `Fitted.predict_rows`."""
        rank, design = self._rank(site_of_location), fitted.drop_marks(design)
        draws = np.empty((len(self), len(step)))
        for rows, targets in split_rows(locations, rank, location, step, design, prediction):
            draws[:, rows] = self._draw(fitted, targets, observation).T
        return _reshape(draws, prediction) if observation else draws

    def _rank(self, site: np.ndarray) -> np.ndarray:
        return np.where(site >= 0, self.training.rank[site], -1)

    @limit_blas()
    def _draw(self, fitted: Fitted, targets: DrawTargets, observation: bool) -> np.ndarray:
        """Draw by (slot, draw)."""
        at_sites = self._find_site_effects(targets.slots)
        if not at_sites.any():
            errors = self._draw_errors(fitted, targets, at_sites=False)
        else:
            errors = np.empty((len(at_sites), len(self)), np.float32)
            for kind in np.unique(at_sites).tolist():
                chosen = np.flatnonzero(at_sites == kind)
                errors[chosen] = self._draw_errors(fitted, targets.take(chosen), at_sites=kind)
        moments = Moments(*(moment[:, None] for moment in targets.moments))
        means = fitted.family.draw_mean(errors, moments)
        if not observation:
            return means
        return fitted.family.draw_observation(means, moments, *self._draw_noise(targets, at_sites))

    def _draw_noise(
        self, targets: DrawTargets, at_sites: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each observation a standard normal value, and a key for any more that it needs."""
        slots, own = targets.slots, self.match.own
        slot_keys = derive_key(slots.location_keys()[slots.location], slots.step, targets.repeat)
        lane_keys = [group.key_of(Stream.NEW_NOISE, np.arange(LANES)) for group in self.groups]
        keys = derive_key(slot_keys[:, None] ^ np.concatenate(lane_keys)[self.lanes])
        normal = ndtri(to_uniform(keys))
        if len(own.side):
            # Where the mean has a site effect, it holds the site's own part already.
            share = np.where(at_sites, 0.0, self.match.own_share)[:, None]
            field = self._join([own.sample(slots, g.key_of(Stream.FIELD)) for g in self.groups])
            normal = np.sqrt(1 - share) * normal + np.sqrt(share / own.variance.sum()) * field
        return normal, keys

    def _find_site_effects(self, slots: Slots) -> np.ndarray:
        """Mark the slots whose prediction holds a site effect."""
        has_effect = (slots.site >= 0) & (self.match.at_sites is not None)
        return np.repeat(has_effect, np.diff(slots.start))

    def _draw_errors(self, fitted: Fitted, targets: DrawTargets, at_sites: bool) -> np.ndarray:
        """Give errors of variance 1, at slots that all have a site effect or all lack one."""
        slots, occupied = targets.slots, fitted.steps
        prior = self.prior if at_sites else self.match.mapped
        model = self.match.at_sites if at_sites else self.match.at_new_locations
        assert model is not None
        groups = self.groups + self.pilot
        errors = evaluate_errors(fitted, self.training, groups, slots, targets.design, at_sites)
        nearest = slots.at(occupied[fitted.when(slots.step).nearest])
        for group, error in zip(groups, errors, strict=True):
            error += prior.sample(nearest, group.key_of(Stream.FIELD))
        errors, pilot_errors = errors[: len(self.groups)], errors[len(self.groups) :]

        variance = model.evaluate(targets.unexplained, targets.design)
        variance += targets.level_variance / fitted.link_unit**2
        if pilot_errors:
            # The match is right only on average. Where a catch is known to a factor of four, twice
            # the variance would more than double the draws' mean. So each slot measures its own.
            measured, n_pilot = np.mean(np.hstack(pilot_errors) ** 2, axis=1), LANES * _PILOT_GROUPS
            # Far from that measure, as at a fitted row, the match would only bias it.
            variance = variance.clip(measured / _MATCH_RANGE, measured * _MATCH_RANGE + 1e-30)
            variance = (n_pilot * measured + _MATCH_WEIGHT * variance) / (n_pilot + _MATCH_WEIGHT)
        for error in errors:
            error *= (variance**-0.5).astype(np.float32)[:, None]
        if len(empty := np.flatnonzero(nearest.step != slots.step)):
            self._add_changes(fitted, targets.take(empty), prior, errors, empty)
        return self._join(errors)

    def _add_changes(
        self,
        fitted: Fitted,
        targets: DrawTargets,
        prior: Prior,
        errors: list[np.ndarray],
        empty: np.ndarray,
    ) -> None:
        """Mix into the errors at the `empty` slots what may have changed since the nearest data.

        How much may change is known from the model's trial forecasts, which allow for seasons and
        trends that the prior knows nothing of. The prior only says how the change is spread.
        """
        slots, occupied = targets.slots, fitted.steps
        total = np.maximum(targets.link_variance, 1e-300)
        steps, which = np.unique(slots.step, return_inverse=True)
        series_weights = []
        for series in fitted.select(Series):
            sd = np.sqrt(series.at(fitted.when(steps))[1][which] / total)
            series_weights.append(sd * series.multiplier(targets.design))
        added_share = np.clip(targets.added_variance / total, 0, 1)
        series_share = np.sum(np.square(series_weights), axis=0)
        field_share = np.maximum(added_share - series_share, 0)
        norm = np.sqrt(1 - added_share + field_share + series_share)[:, None]

        changing = _ensure_change(prior, self.training.diagonal)
        for group, error in zip(self.groups, errors, strict=True):
            mixed = np.sqrt(1 - added_share)[:, None] * error[empty]
            change = simulate_change(changing, slots, occupied, group.key_of(Stream.FIELD_CHANGE))
            mixed += np.sqrt(field_share)[:, None] * change
            for number, weight in enumerate(series_weights):
                key = group.key_of(Stream.SERIES_CHANGE, number)
                mixed += weight[:, None] * simulate_common_change(slots.step, occupied, key)
            error[empty] = mixed / norm

    def _join(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack(by_group)[:, self.lanes]


def _reshape(draws: np.ndarray, prediction: Prediction) -> np.ndarray:
    """Give observations the shape of the held-out errors, in place and a few draws at a time."""
    if prediction.family.is_continuous:
        size = max(_VALUES_AT_ONCE // prediction.eta.size, 1)
        for first in range(0, len(draws), size):
            some = draws[first : first + size]
            some[:] = prediction.reshape_observations(some)
    return draws


def _ensure_change(prior: Prior, diagonal: float) -> Prior:
    """Add a trace of a broad part that changes, which decides where the data showed no change."""
    return prior.with_part(diagonal / 4, period=1, variance=1e-9 * prior.variance.sum() + 1e-30)
