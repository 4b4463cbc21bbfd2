"""A finished fit: all that predicts, at any location and step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.boosting.booster import Booster
from xcfstm.engine.boosting.features import RowInputs
from xcfstm.engine.compute.runner import SizedForCluster, fetch, is_remote
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.fitted.field import Field
from xcfstm.engine.fitted.field_values import FieldValues, evaluate_cells, evaluate_rows
from xcfstm.engine.fitted.prediction import Prediction
from xcfstm.engine.fitted.sandwich import Coefficients
from xcfstm.engine.fitted.slopes import SlopeValues, SpatialSlope, widen_covariance
from xcfstm.engine.fitted.steps import Series, TargetSteps
from xcfstm.engine.fitted.training import Training
from xcfstm.engine.fitted.uncertainty import Uncertainty, discount_added_variance
from xcfstm.engine.space.cells import Tiles
from xcfstm.engine.time.interpolation import Forecaster

_SUPPORT_ROWS = 2000  # Enough for a median.


@dataclass(frozen=True)
class Locations(SizedForCluster):
    """A map's cells, with what is the same there at every step."""

    xy: np.ndarray  # (cell, 2)
    tiles: Tiles
    ratio: Any  # The error variance at each cell over the usual one.


class _Terms(NamedTuple):
    """The parts of a prediction besides the field, the site effect and the trees."""

    fixed: np.ndarray  # The offset and the covariates' effects.
    common: Any
    added_variance: Any  # What an empty step adds to the variance of those two.
    slope_variance: np.ndarray
    slopes: list[SlopeValues]


_EvaluateField = Callable[[Field, Forecaster], FieldValues]  # At the rows or cells in hand.


@dataclass(frozen=True)
class Fitted:
    """The fitted terms of eq. 2, and what gives their variance."""

    family: Distribution
    coefficients: Coefficients
    common: Series | None
    varying: list[Series]
    field: Field
    field_forecaster: Forecaster
    sites: Field  # The site effect. It has no layer unless it was kept.
    sites_forecaster: Forecaster
    site_rank: np.ndarray  # Each site's row in the site effect's states.
    link_unit: float  # One unit of the states, on the user's link scale.
    uncertainty: Uncertainty
    spatial_slopes: Sequence[SpatialSlope] = ()
    is_boosted: bool = False  # Whether trees were asked for,
    booster: Booster | None = None  # and those that were kept.
    regional_change: Field | None = None  # The part of the field that the trees never see.
    training: Training | None = None  # Only draws need it.

    @property
    def bandwidths(self) -> np.ndarray:
        """Each component's bandwidth in metres. The common effect's is infinite."""
        spatial = [layer.centres.kernel.bandwidth for layer in self.field.layers if layer.centres]
        return np.array([np.inf] * (self.common is not None) + spatial)

    def when(self, steps: np.ndarray) -> TargetSteps:
        """Place some steps among the occupied ones."""
        return TargetSteps.among(self.field.steps, steps)

    def predict_rows(
        self,
        locations: np.ndarray,
        site_of_location: np.ndarray,
        location: np.ndarray,
        step: np.ndarray,
        design: np.ndarray,
        offset: np.ndarray | None,
    ) -> Prediction:
        """Predict rows. Those at fitted sites get their sites' own effects.

        Parameters
        ----------
        locations : ndarray, shape (location, 2)
            Coordinates in metres.
        site_of_location : ndarray, shape (location,)
            The number of the fitted site there, or -1.
        location, step : ndarray, shape (row,)
            Each row's index into `locations`, and its step.
        design : ndarray, shape (row, term)
        offset : ndarray, shape (row,), or None
        """
        uncertainty = self.uncertainty
        steps, step_index = _find_distinct(step)
        when = self.when(steps)

        def evaluate(field: Field, forecaster: Forecaster) -> FieldValues:
            return evaluate_rows(
                field, forecaster, locations, location, when, step_index, self.link_unit
            )

        terms = self._evaluate_terms(when, step_index, design, offset, evaluate)
        field = evaluate(self.field, self.field_forecaster)
        eta = terms.fixed + terms.common + field.mean
        boosted = self._evaluate_trees(
            locations, location, step, design, offset, field.mean, eta, evaluate
        )
        eta += boosted
        step_ratio = uncertainty.step_ratio[when.nearest][step_index]
        ratio = step_ratio
        if uncertainty.variance_map is not None:
            ratio = step_ratio * uncertainty.variance_map.at_locations(locations)[location]
        link_variance, dispersion = uncertainty.at_new_locations(
            eta, field.unexplained, terms.slope_variance, ratio
        )
        added = discount_added_variance(field.added_variance, field.unexplained)
        link_variance += added

        unexplained = field.unexplained
        at_site = site_of_location[location] >= 0
        has_site_effects = bool(self.sites.layers and at_site.any())
        if has_site_effects:
            own = evaluate_rows(
                self.sites,
                self.sites_forecaster,
                self.site_rank[site_of_location],
                location[at_site],
                when,
                step_index[at_site],
                self.link_unit,
            )
            others = terms.fixed + terms.common + boosted
            eta[at_site] = others[at_site] + (field.mean[at_site] + own.mean)
            own_variance, dispersion[at_site] = uncertainty.at_fitted_sites(
                eta[at_site], own.unexplained, terms.slope_variance[at_site], step_ratio[at_site]
            )
            field_added = field.added_variance[at_site]
            link_variance[at_site] = own_variance + own.added_variance + field_added
            added[at_site] = own.added_variance + field_added
            unexplained = unexplained.copy()
            unexplained[at_site] = own.unexplained
        return Prediction(
            family=self.family,
            uncertainty=uncertainty,
            fixed=terms.fixed,
            eta=eta,
            link_variance=link_variance + terms.added_variance,
            dispersion=dispersion,
            field_unexplained=field.unexplained if self.field.layers else None,
            field_added_variance=field.added_variance,
            unexplained=unexplained,
            empty_step_variance=added + terms.added_variance,
            at_site=at_site if has_site_effects else None,
            boosted=boosted,
            slopes=terms.slopes,
        )

    def measure_support(self, xy: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Compute `Prediction.support` alone, for coordinates (row, 2) and steps (row,)."""
        steps, step_index = _find_distinct(step)
        location = np.arange(len(step))
        when = self.when(steps)
        field = evaluate_rows(
            self.field, self.field_forecaster, xy, location, when, step_index, self.link_unit
        )
        unexplained = field.unexplained if self.field.layers else None
        return np.broadcast_to(self.uncertainty.support(unexplained, field.added_variance), len(xy))

    def with_support(self, xy: np.ndarray, step: np.ndarray) -> Fitted:
        """Give support to a model that was saved without it, from some fitted rows (row, 2)."""
        if self.uncertainty.near_share is not None:
            return self
        some = slice(None, None, len(step) // _SUPPORT_ROWS + 1)
        occupied = self.when(step[some]).nearest
        _, unexplained = self.field.at_rows(xy[some], np.arange(len(occupied)), occupied)
        return replace(self, uncertainty=self.uncertainty.with_near_share(unexplained))

    def locate(self, xy: np.ndarray) -> Locations:
        """Prepare a map's cells (cell, 2). It is quickest if every 16 in a row lie together."""
        tiles = Tiles.of(xy)
        variance_map = self.uncertainty.variance_map
        ratio = 1.0 if variance_map is None else variance_map.at_tiles(tiles)
        return Locations(xy, tiles, ratio)

    def predict_cells(
        self, locations: Locations, steps: np.ndarray, design: np.ndarray, offset: np.ndarray | None
    ) -> Prediction:
        """Predict by (step, cell), for `design` (step or 1, cell, term) and a like `offset`."""
        uncertainty = self.uncertainty
        when = self.when(steps)

        def evaluate(field: Field, forecaster: Forecaster) -> FieldValues:
            if self.booster is None:
                at_steps = partial(field.at_tiles, locations.tiles, layers=range(len(field.layers)))
            else:
                # A cell's last digit depends on its tile, and a split could fall on that digit.
                at_steps = partial(field.at_locations, locations.xy)
            return evaluate_cells(field, forecaster, at_steps, when, self.link_unit)

        terms = self._evaluate_terms(when, np.s_[:, None], design, offset, evaluate)
        field = evaluate(self.field, self.field_forecaster)
        eta = terms.fixed + terms.common + field.mean
        boosted: Any = 0.0
        if self.booster is not None:
            cell, step = np.arange(eta.shape[1]), when.steps[:, None]
            boosted = self._evaluate_trees(
                locations.xy, cell, step, design, offset, field.mean, eta, evaluate
            )
            eta += boosted
        ratio = uncertainty.step_ratio[when.nearest, None].astype(np.float32) * locations.ratio
        link_variance, dispersion = uncertainty.at_new_locations(
            eta, field.unexplained, terms.slope_variance, ratio
        )
        added = 0.0
        if len(when.empty):
            field_added = discount_added_variance(field.added_variance, field.unexplained)
            link_variance = link_variance + terms.added_variance + field_added
            added = terms.added_variance + field_added
        return Prediction(
            family=self.family,
            uncertainty=uncertainty,
            fixed=np.broadcast_to(terms.fixed, eta.shape),
            eta=eta,
            link_variance=link_variance + 0 * eta,  # What has no prediction has no variance either.
            dispersion=dispersion,
            field_unexplained=field.unexplained if self.field.layers else None,
            field_added_variance=field.added_variance,
            unexplained=field.unexplained,
            empty_step_variance=added,
            boosted=boosted,
            slopes=terms.slopes,
        )

    def sum_scales(
        self, locations: Locations, steps: np.ndarray, scales: Sequence[int]
    ) -> np.ndarray:
        """Sum some components, numbered as in `bandwidths`, by (step, cell)."""
        when = self.when(steps)
        first_spatial = int(self.common is not None)
        layers = [scale - first_spatial for scale in scales if scale >= first_spatial]
        at_steps = partial(self.field.at_tiles, locations.tiles, layers=layers)
        total = evaluate_cells(
            self.field, self.field_forecaster, at_steps, when, self.link_unit
        ).mean
        if self.common is not None and 0 in scales:
            common, _ = self.common.at(self.field.steps, when)
            total += common[:, None]
        return total

    def _evaluate_terms(
        self,
        when: TargetSteps,
        step_index: Any,
        design: np.ndarray,
        offset: np.ndarray | None,
        evaluate: _EvaluateField,
    ) -> _Terms:
        """Evaluate the terms. `step_index` spreads values by step over rows or cells."""
        occupied = self.field.steps
        fixed = np.einsum("...p,p->...", design, self.coefficients.estimate)
        if offset is not None:
            fixed = fixed + offset
        covariance = widen_covariance(self.coefficients.covariance, self.spatial_slopes)
        slope_variance = self.uncertainty.slope_variance(design, covariance)
        common: Any = 0.0
        added: Any = 0.0
        if self.common is not None:
            common, added = (values[step_index] for values in self.common.at(occupied, when))
        paths = {}
        for series in self.varying:
            departure, variance = (values[step_index] for values in series.at(occupied, when))
            column = design[..., series.term] - series.centre
            fixed = fixed + departure * column
            added = added + variance * column**2
            slope_variance = slope_variance + series.variance[when.nearest][step_index] * column**2
            paths[series.term] = departure, variance + series.variance[when.nearest][step_index]
        slopes = []
        for slope in self.spatial_slopes:
            own = evaluate(slope.field, slope.forecaster)
            if slope.field.layers:
                column = (design[..., slope.term] - slope.centre) / slope.sd
                fixed = fixed + own.mean * column - evaluate(slope.centring, slope.forecaster).mean
            path, path_variance = paths.get(slope.term, (0.0, 0.0))
            whole = self.coefficients.estimate[slope.term] + path + own.mean / slope.sd
            variance = path_variance + own.added_variance / slope.sd**2
            slopes.append(SlopeValues(slope, whole, own.unexplained, variance))
        return _Terms(fixed, common, added, slope_variance, slopes)

    def _evaluate_trees(
        self,
        xy: np.ndarray,
        location: np.ndarray,
        step: np.ndarray,
        design: np.ndarray,
        offset: np.ndarray | None,
        field: np.ndarray,
        eta: np.ndarray,
        evaluate: _EvaluateField,
    ) -> Any:
        """Evaluate the trees' part, in the shape of `eta`, to which all but `xy` broadcast."""
        if self.booster is None or self.regional_change is None:
            return 0.0
        change = evaluate(self.regional_change, self.field_forecaster).mean
        field, eta = field - change, eta - change
        n_terms = design.shape[-1]
        rows = RowInputs(
            location=np.broadcast_to(location, eta.shape).ravel(),
            step=np.broadcast_to(step, eta.shape).ravel(),
            design=np.broadcast_to(design, (*eta.shape, n_terms)).reshape(eta.size, n_terms),
            field=field.ravel() / self.link_unit,
            eta=(eta if offset is None else eta - offset).ravel() / self.link_unit,
        )
        return self.link_unit * self.booster.predict(xy, rows).reshape(eta.shape)

    @property
    def _is_remote(self) -> bool:
        return any(map(is_remote, self.field.states))

    def remote_states(self, steps: np.ndarray) -> dict[int, Any]:
        """List by chunk the futures that maps of some steps need. There are none off a cluster."""
        if not self._is_remote:
            return {}
        needed, _ = self.when(steps).find_sources(self.field, self.field_forecaster)
        chunks = np.unique(self.field.chunk_of(needed))
        return {int(chunk): self.field.states[chunk] for chunk in chunks}

    def without_states(self) -> Fitted:
        """Drop the futures, so that a task depends only on those that `with_states` gives it."""
        if not self._is_remote:
            return self
        nothing = [None] * len(self.field.states)
        field = replace(self.field, states=nothing)
        return replace(self, field=field, sites=replace(self.sites, states=nothing))

    def with_states(self, states: dict[int, Any]) -> Fitted:
        """Put in the spatial field's states for some chunks."""
        merged = [states.get(chunk, own) for chunk, own in enumerate(self.field.states)]
        return replace(self, field=replace(self.field, states=merged))

    def gathered(self) -> Fitted:
        """Bring all states and rows into this process."""
        return self.with_chunks(*map(fetch, self.chunks))

    def without_rows(self) -> Fitted:
        """Drop all that only draws need."""
        return replace(self, training=None)

    @property
    def chunks(self) -> tuple[list, list, list]:
        """All that a cluster may hold: the states of the field and of the sites, and the rows."""
        return self.field.states, self.sites.states, self.training.rows if self.training else []

    def with_chunks(self, field_states: list, site_states: list, rows: list) -> Fitted:
        """Put other handles, or their values, in the place of `chunks`."""
        return replace(
            self,
            field=replace(self.field, states=field_states),
            sites=replace(self.sites, states=site_states),
            training=replace(self.training, rows=rows) if self.training else None,
        )


def _find_distinct(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as `np.unique` with its inverse, but without sorting where the steps are dense."""
    if not len(step) or np.ptp(step) > 4 * len(step):
        return np.unique(step, return_inverse=True)
    first = step.min()
    used = np.bincount(step - first) > 0
    return np.flatnonzero(used) + first, (np.cumsum(used) - 1)[step - first]
