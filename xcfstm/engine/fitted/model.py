"""A finished fit: all that predicts, at any place and step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcfstm.engine.bridge import Bridge, History
from xcfstm.engine.cells import Tiles
from xcfstm.engine.families import Distribution
from xcfstm.engine.field import Field
from xcfstm.engine.prediction import Prediction
from xcfstm.engine.runner import Bulky, fetch, is_remote
from xcfstm.engine.sandwich import Coefficients
from xcfstm.engine.uncertainty import Uncertainty


def _reach(past: History | Bridge, steps: np.ndarray, targets: np.ndarray) -> list[tuple]:
    if not len(targets):
        return []
    return (past.bridge if isinstance(past, History) else past).reach(steps, targets)


@dataclass(frozen=True)
class Series:
    """The common time effect, or a coefficient's departures from its mean, by occupied step."""

    term: int | None
    centre: float  # The value of the term at which a departure has no effect.
    mean: np.ndarray
    variance: np.ndarray
    past: History | Bridge

    def at(self, steps: np.ndarray, when: When) -> tuple[np.ndarray, np.ndarray]:
        """The mean at some steps, and the variance that an empty one adds."""
        mean, added = self.mean[when.nearest], np.zeros(len(when.steps))
        reached = _reach(self.past, steps, when.steps[when.empty])
        for i, (sources, weights, variance) in zip(when.empty, reached, strict=True):
            mean[i], added[i] = weights @ self.mean[sources], variance
        return mean, added


@dataclass(frozen=True)
class When:
    steps: np.ndarray
    nearest: np.ndarray  # Index of the nearest occupied step.
    empty: np.ndarray  # Indices of the steps without data.

    @classmethod
    def among(cls, occupied: np.ndarray, steps: np.ndarray) -> When:
        steps = np.asarray(steps, np.int64)
        nearest = np.searchsorted((occupied[1:] + occupied[:-1]) / 2, steps)
        return cls(steps, nearest, np.flatnonzero(occupied[nearest] != steps))


@dataclass(frozen=True)
class Places(Bulky):
    tiles: Tiles
    ratio: Any


@dataclass(frozen=True)
class Fitted:
    family: Distribution
    coefficients: Coefficients
    common: Series | None
    varying: list[Series]
    field: Field
    field_past: History | Bridge
    sites: Field  # The site effect, if it was kept.
    sites_past: History | Bridge
    site_rank: np.ndarray
    link_unit: float
    uncertainty: Uncertainty

    @property
    def bandwidths(self) -> np.ndarray:
        spatial = [layer.centres.kernel.bandwidth for layer in self.field.layers if layer.centres]
        return np.array([np.inf] * (self.common is not None) + spatial)

    def when(self, steps: np.ndarray) -> When:
        return When.among(self.field.steps, steps)

    def predict_rows(
        self,
        places: np.ndarray,
        site_of_place: np.ndarray,
        place: np.ndarray,
        step: np.ndarray,
        design: np.ndarray,
        offset: np.ndarray | None,
    ) -> Prediction:
        """Rows at fitted sites, whose places have a site number, get those sites' own effects."""
        steps, which = _distinct(step)
        when, uncertainty = self.when(steps), self.uncertainty
        fixed, common, added, slopes = self._terms(
            when, lambda values: values[which], design, offset
        )
        mean, left, moved = self._rows(self.field, self.field_past, places, place, when, which)
        ratio = uncertainty.step_ratio[when.nearest][which]
        rough = (
            1.0 if uncertainty.roughness is None else uncertainty.roughness.at_places(places)[place]
        )
        latent, dispersion = uncertainty.at_new_places(left, slopes, ratio * rough)
        known = np.flatnonzero(site_of_place[place] >= 0)
        latent += moved * (1 - left.clip(0, 1))
        if self.sites.layers and len(known):
            ranks = self.site_rank[site_of_place]
            own, own_left, own_moved = self._rows(
                self.sites, self.sites_past, ranks, place[known], when, which[known]
            )
            mean[known] += own
            own_latent, dispersion[known] = uncertainty.at_fitted_sites(
                own_left, slopes[known], ratio[known]
            )
            latent[known] = own_latent + own_moved + moved[known]
        return Prediction(self.family, fixed, fixed + common + mean, latent + added, dispersion)

    def locate(self, xy: np.ndarray) -> Places:
        """Prepare the cells of a map, which is quickest if every 16 in a row lie together."""
        tiles, roughness = Tiles.of(xy), self.uncertainty.roughness
        return Places(tiles, 1.0 if roughness is None else roughness.at_tiles(tiles))

    def predict_cells(
        self, places: Places, steps: np.ndarray, design: np.ndarray, offset: np.ndarray | None
    ) -> Prediction:
        """For `design` (step or 1, cell, term) and `offset` (step or 1, cell)."""
        when, uncertainty = self.when(steps), self.uncertainty
        fixed, common, added, slopes = self._terms(
            when, lambda values: values[:, None], design, offset
        )
        mean, left, moved = self._cells(places, when, range(len(self.field.layers)))
        ratio = uncertainty.step_ratio[when.nearest, None].astype(np.float32) * places.ratio
        latent, dispersion = uncertainty.at_new_places(left, slopes, ratio)
        if len(when.empty):
            latent = latent + added + moved[:, None] * (1 - left.clip(0, 1))
        eta = fixed + common + mean
        latent = latent + 0 * eta  # What cannot be predicted has no variance either.
        return Prediction(self.family, np.broadcast_to(fixed, eta.shape), eta, latent, dispersion)

    def sum_scales(self, places: Places, steps: np.ndarray, scales: Sequence[int]) -> np.ndarray:
        """The sum of some components, by (step, cell)."""
        when, first = self.when(steps), int(self.common is not None)
        total = self._cells(places, when, [scale - first for scale in scales if scale >= first])[0]
        if self.common is not None and 0 in scales:
            total += self.common.at(self.field.steps, when)[0][:, None]
        return total

    def _terms(
        self, when: When, spread: Callable[..., Any], design: np.ndarray, offset: np.ndarray | None
    ) -> tuple[Any, ...]:
        """Fixed part, common effect, the variance that empty steps add to them, and x'Σx."""
        occupied = self.field.steps
        fixed = np.einsum("...p,p->...", design, self.coefficients.estimate)
        fixed = fixed if offset is None else fixed + offset
        slopes = self.uncertainty.slopes(design, self.coefficients.covariance)
        common, added = (
            (0.0, 0.0) if self.common is None else map(spread, self.common.at(occupied, when))
        )
        for series in self.varying:
            departure, variance = map(spread, series.at(occupied, when))
            column = design[..., series.term] - series.centre
            fixed, added = fixed + departure * column, added + variance * column**2
            slopes = slopes + spread(series.variance[when.nearest]) * column**2
        return fixed, common, added, slopes

    def _rows(
        self,
        field: Field,
        past: History | Bridge,
        places: np.ndarray,
        place: np.ndarray,
        when: When,
        which: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A field's mean, its unexplained share, and the variance that an empty step adds."""
        mean, left = field.at_rows(places, place, when.nearest[which]).astype(float)
        moved = np.zeros(len(place))
        if len(when.empty) and field.layers:
            order = np.argsort(which, kind="stable")
            cuts = np.searchsorted(which[order], [when.empty, when.empty + 1])
            reached, pieces = _reach(past, field.steps, when.steps[when.empty]), []
            for first, end, (sources, weights, variance) in zip(*cuts, reached, strict=True):
                rows = order[first:end]
                mean[rows], moved[rows] = 0.0, variance
                tiled = (np.tile(values, len(rows)) for values in (sources, weights))
                pieces.append((np.repeat(rows, len(sources)), *tiled))
            row, source, weight = map(np.concatenate, zip(*pieces, strict=True))
            mean += np.bincount(
                row, weight * field.at_rows(places, place[row], source)[0], len(mean)
            )
        return self.link_unit * mean, left if field.layers else left + 1, moved

    def _cells(
        self, places: Places, when: When, layers: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_rows`, by (step, cell)."""
        needed, reached = self._needed(when)
        values, left = self.field.at_tiles(places.tiles, needed, layers)
        own = np.searchsorted(needed, when.nearest)
        mean, moved = values[own], np.zeros(len(own))
        for i, (sources, weights, variance) in zip(when.empty, reached, strict=False):
            mean[i] = np.einsum("s,sn->n", weights, values[np.searchsorted(needed, sources)])
            moved[i] = variance
        return self.link_unit * mean, left[own] + (not self.field.layers), moved

    def _needed(self, when: When) -> tuple[np.ndarray, list[tuple]]:
        """The occupied steps that some steps draw on, and how the empty ones do."""
        empty = when.steps[when.empty] if self.field.layers else when.empty[:0]
        reached = _reach(self.field_past, self.field.steps, empty)
        return np.unique(np.concatenate([when.nearest, *(found[0] for found in reached)])), reached

    def remote_states(self, steps: np.ndarray) -> dict[int, Any]:
        """The futures, by chunk, that maps of some steps need. Empty off a cluster."""
        if not any(map(is_remote, self.field.states)):
            return {}
        chunks = np.unique(self.field.chunk_of(self._needed(self.when(steps))[0]))
        return {int(chunk): self.field.states[chunk] for chunk in chunks}

    def without_states(self) -> Fitted:
        if not any(map(is_remote, self.field.states)):
            return self
        nothing = [None] * len(self.field.states)
        field, sites = (replace(part, states=nothing) for part in (self.field, self.sites))
        return replace(self, field=field, sites=sites)

    def with_states(self, states: dict[int, Any]) -> Fitted:
        merged = [states.get(chunk, own) for chunk, own in enumerate(self.field.states)]
        return replace(self, field=replace(self.field, states=merged))

    def gathered(self) -> Fitted:
        """With all states in this process."""
        field, sites = (
            replace(part, states=fetch(part.states)) for part in (self.field, self.sites)
        )
        return replace(self, field=field, sites=sites)


def _distinct(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(step) or np.ptp(step) > 4 * len(step):
        return np.unique(step, return_inverse=True)
    used = np.bincount(step - step.min()) > 0
    return np.flatnonzero(used) + step.min(), (np.cumsum(used) - 1)[step - step.min()]
