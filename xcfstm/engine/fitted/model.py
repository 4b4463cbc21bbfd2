"""A finished fit: all that predicts, at any location and step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from xcfstm.engine.compute.runner import SizedForCluster, fetch, is_remote
from xcfstm.engine.evaluation.field import Field
from xcfstm.engine.evaluation.steps import TargetSteps
from xcfstm.engine.evaluation.targets import TargetCells, TargetRows, TargetSet, evaluate_cells
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.fitted.prediction import Prediction
from xcfstm.engine.fitted.training import Training
from xcfstm.engine.space.cells import Tiles
from xcfstm.engine.terms.base import Kind, Role, Summands, Term, find_term, select_terms
from xcfstm.engine.terms.coefficients import Coefficients
from xcfstm.engine.terms.common_effect import CommonEffect
from xcfstm.engine.terms.field import SpatialField
from xcfstm.engine.terms.scales import ScaleSum
from xcfstm.engine.terms.site_effect import SiteEffect
from xcfstm.engine.variance.blanks import BlankVariance, assess_blanks
from xcfstm.engine.variance.uncertainty import Sources, Uncertainty


@dataclass(frozen=True)
class Locations(SizedForCluster):
    """A map's cells, with what is the same there at every step."""

    xy: np.ndarray  # (cell, 2)
    tiles: Tiles
    ratio: Any  # The error variance at each cell over the usual one.
    site: np.ndarray | None = None  # The fitted site that each is, or -1, where cells are sites.


class Chunked(ABC):
    """A model whose states and rows a cluster may hold."""

    @property
    @abstractmethod
    def chunks(self) -> list[list]:
        """Their handles: a list for each term with a field, and then one for the rows."""

    @abstractmethod
    def with_chunks(self, *chunks: list) -> Self:
        """Put other handles, or their values, in the place of `chunks`."""

    def _map_handles(self, change: Callable[[Any], Any]) -> Self:
        return self.with_chunks(*(list(map(change, each)) for each in self.chunks))

    def without_states(self) -> Self:
        """Leave only the futures' keys, so that a task depends on none that it does not need."""
        return self._map_handles(lambda own: own.key if is_remote(own) else own)

    def with_states(self, states: dict[str, Any]) -> Self:
        """Put some states in the place of their keys."""
        return self._map_handles(lambda own: states.get(own, own) if isinstance(own, str) else own)

    def gathered(self) -> Self:
        """Bring all states and rows into this process."""
        return self.with_chunks(*map(fetch, self.chunks))


@dataclass(frozen=True)
class Fitted(Chunked):
    """The fitted terms of eq. 2, and what gives their variance."""

    family: Distribution
    terms: Sequence[Term]  # In the order of their roles.
    link_unit: float  # One unit of a field's states, on the user's link scale.
    uncertainty: Uncertainty
    training: Training | None = None  # Only draws need it.
    blanks: BlankVariance | None = None

    def select(self, kind: type[Kind]) -> list[Kind]:
        return select_terms(self.terms, kind)

    @property
    def coefficients(self) -> Coefficients:
        return find_term(self.terms, Coefficients)

    @property
    def spatial(self) -> SpatialField:
        return find_term(self.terms, SpatialField)

    @property
    def field(self) -> Field:
        return self.spatial.field

    @property
    def steps(self) -> np.ndarray:
        """The occupied steps."""
        return self.field.steps

    @property
    def bandwidths(self) -> np.ndarray:
        """Each component's bandwidth in metres. The common effect's is infinite."""
        return np.array([np.inf] * len(self.select(CommonEffect)) + self.field.bandwidths)

    @property
    def is_boosted(self) -> bool:
        """Whether trees were asked for."""
        return any(term.role == Role.BOOSTED for term in self.terms)

    def drop_marks(self, design: np.ndarray) -> np.ndarray:
        """Leave out the columns of a design that mark what was imputed, if it has any."""
        return design if self.blanks is None else np.delete(design, self.blanks.marks, axis=-1)

    def when(self, steps: np.ndarray) -> TargetSteps:
        """Place some steps among the occupied ones."""
        return TargetSteps.among(self.steps, steps)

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
        design : ndarray, shape (row, column)
        offset : ndarray, shape (row,), or None
        """
        rows = self._place_rows(locations, location, step)
        rows = replace(rows, site=site_of_location, design=design, offset=offset)
        variance_map = self.uncertainty.variance_map
        ratio = 1.0 if variance_map is None else variance_map.at_locations(locations)[location]
        return self._predict(rows, ratio)

    def evaluate_rows(
        self,
        last: Role,
        xy: np.ndarray,
        location: np.ndarray,
        step: np.ndarray,
        design: np.ndarray,
        site: np.ndarray | None = None,
    ) -> Summands:
        """Evaluate the terms up to a role, without an offset. `design` may have leading axes."""
        rows = replace(self._place_rows(xy, location, step), site=site, design=design)
        return Summands([term for term in self.terms if term.role <= last], rows)

    def _place_rows(self, xy: np.ndarray, location: np.ndarray, step: np.ndarray) -> TargetRows:
        steps, step_index = _find_distinct(step)
        return TargetRows(
            when=self.when(steps),
            step_index=step_index,
            xy=xy,
            location=location,
            design=np.empty((len(step), 0)),
            offset=None,
            link_unit=self.link_unit,
        )

    def locate(self, xy: np.ndarray) -> Locations:
        """Prepare a map's cells (cell, 2). It is quickest if every 16 in a row lie together."""
        tiles = Tiles.of(xy)
        variance_map = self.uncertainty.variance_map
        ratio = 1.0 if variance_map is None else variance_map.at_tiles(tiles)
        return Locations(xy, tiles, ratio)

    def predict_cells(
        self, locations: Locations, steps: np.ndarray, design: np.ndarray, offset: np.ndarray | None
    ) -> Prediction:
        """Predict by (step, cell), for `design` (step or 1, cell, column) and a like `offset`."""
        # A cell's last digit depends on its tile, and a tree's split could fall on that digit.
        is_exact = any(term.needs_exact_digits for term in self.terms)
        cells = TargetCells(
            when=self.when(steps),
            step_index=np.arange(len(steps))[:, None],
            xy=locations.xy,
            location=np.arange(len(locations.xy)),
            site=locations.site,
            design=design,
            offset=offset,
            link_unit=self.link_unit,
            tiles=None if is_exact else locations.tiles,
        )
        return self._predict(cells, locations.ratio)

    def _predict(self, targets: TargetSet, ratio: Any) -> Prediction:
        """Sum the terms. `ratio` is the error variance at each location over the usual one."""
        blanks = assess_blanks(self.blanks, targets.design, self.family)
        targets = replace(targets, design=self.drop_marks(targets.design))
        summands = Summands(self.terms, targets)
        eta, uncertainty = summands.eta, self.uncertainty
        fixed, field, site = (summands[role] for role in (Role.FIXED, Role.FIELD, Role.SITE))

        at_site = None if site.unexplained is None else np.isfinite(site.unexplained)
        added = None
        if len(targets.when.empty):
            added = uncertainty.discount(field.added_variance, field.unexplained)
            if at_site is not None:
                added = np.where(at_site, site.added_variance + field.added_variance, added)
            added = added + fixed.added_variance + summands[Role.TIME].added_variance
        sources = Sources(
            eta=eta,
            unexplained=field.unexplained,
            lasting=field.lasting,
            slope_variance=fixed.slope_variance,
            occupied=targets.when.nearest[targets.step_index],
            ratio=ratio,
            site_unexplained=site.unexplained,
            level_variance=fixed.level_variance,
            blanks=blanks,
        )
        spread = uncertainty.evaluate(sources, self.family, added)
        return Prediction(
            family=self.family,
            uncertainty=uncertainty,
            fixed=np.broadcast_to(fixed.mean, eta.shape),
            eta=eta,
            centre=spread.centre,
            link_variance=spread.link_variance + 0 * eta,  # No prediction has no variance either.
            dispersion=spread.dispersion,
            field_unexplained=field.unexplained if self.field.layers else None,
            field_added_variance=field.added_variance,
            unexplained=spread.share,
            empty_step_variance=0.0 if added is None else added,
            at_site=at_site,
            boosted=summands[Role.BOOSTED].mean,
            slopes=fixed.slopes,
            level_variance=fixed.level_variance,
            new_level_variance=fixed.new_level_variance,
        )

    def measure_support(self, xy: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Compute `Prediction.support` alone, for coordinates (row, 2) and steps (row,)."""
        rows = self._place_rows(xy, np.arange(len(step)), step)
        field = rows.evaluate(self.field, self.spatial.forecaster)
        unexplained = field.unexplained if self.field.layers else None
        return np.broadcast_to(self.uncertainty.support(unexplained, field.added_variance), len(xy))

    def sum_scales(
        self, locations: Locations, steps: np.ndarray, scales: Sequence[int]
    ) -> np.ndarray:
        """Sum some components, numbered as in `bandwidths`, by (step, cell)."""
        when, common = self.when(steps), self.select(CommonEffect)
        layers = [scale - len(common) for scale in scales if scale >= len(common)]
        at_steps = partial(self.field.at_tiles, locations.tiles, layers=layers)
        forecaster = self.spatial.forecaster
        total = evaluate_cells(self.field, forecaster, at_steps, when, self.link_unit).mean
        if common and 0 in scales:
            total += common[0].at(when)[0][:, None]
        return total

    @property
    def chunks(self) -> list[list]:
        states = [term.field.states for term in self.select(ScaleSum)]
        return [*states, self.training.rows if self.training else []]

    def with_chunks(self, *chunks: list) -> Fitted:
        states = iter(chunks)
        terms = [
            term.with_states(next(states)) if isinstance(term, ScaleSum) else term
            for term in self.terms
        ]
        training = replace(self.training, rows=chunks[-1]) if self.training else None
        return replace(self, terms=terms, training=training)

    def remote_states(self, steps: np.ndarray, at_sites: bool = False) -> dict[str, Any]:
        """List by key the futures that maps of some steps need. There are none off a cluster."""
        futures = {}
        for term in [self.spatial, *self.select(SiteEffect)][: 1 + at_sites]:
            states = term.field.states
            if any(map(is_remote, states)):
                needed, _ = self.when(steps).find_sources(term.field, term.forecaster)
                for chunk in np.unique(term.field.chunk_of(needed)).tolist():
                    futures[states[chunk].key] = states[chunk]
        return futures

    def without_rows(self) -> Fitted:
        """Drop all that only draws need."""
        return replace(self, training=None)


def _find_distinct(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as `np.unique` with its inverse, but without sorting where the steps are dense."""
    if not len(step) or np.ptp(step) > 4 * len(step):
        return np.unique(step, return_inverse=True)
    first = step.min()
    used = np.bincount(step - first) > 0
    return np.flatnonzero(used) + first, (np.cumsum(used) - 1)[step - first]
