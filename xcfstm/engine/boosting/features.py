"""What the trees are told about a row: its covariates, the fit so far, and its surroundings.

They are never told the coordinates, which would put straight edges on the map. Every summary of
the surroundings is a weighted mean whose weights fall to zero before a site drops out of it, so
it changes smoothly from place to place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcfstm.engine.boosting.nearest import BoxTree
from xcfstm.engine.compute.jit import reduction

# The first features are other estimates of what the field misses. Three come from the residuals of
# near sites, and three from their remainders: what the district trees leave of those residuals.
FROM_RESIDUALS, FROM_REMAINDERS = slice(0, 3), slice(3, 6)
N_LINEAR_FEATURES = 6
N_RESPONSE_COLUMNS = 4  # In `SiteMeans.values`, after the covariates.

_FEW_SITES = 12
_MANY_SITES = 64
_SITES_PER_DISTRICT = 32
_DISTRICTS = 32
_SIMILARITY_DECAY = 5.0  # A site's weight falls by exp(-5) for each sd by which covariates differ.
_SIMILARITY_PRIOR = 0.003  # The weight of one more similar site, which differs in nothing.
_RESOLUTION = 2**11  # Covariates are rounded to this fraction of their sd.


class RowInputs(NamedTuple):
    """Rows to correct. `field` and `eta` are in the engine's unit, and `eta` has no offset."""

    location: np.ndarray  # (row,), into an array of coordinates.
    step: np.ndarray  # (row,)
    design: np.ndarray  # (row, term), in the user's units.
    field: np.ndarray  # (row,): the sum of the spatial scales, less their regional change.
    eta: np.ndarray  # (row,), less that too.

    def take(self, chosen: np.ndarray) -> RowInputs:
        return RowInputs(*(column[chosen] for column in self))


@dataclass(frozen=True)
class SiteMeans:
    """The mean covariates and residuals at each site that the trees were trained on."""

    xy: np.ndarray  # (site, 2), along a curve that keeps near sites together.
    terms: np.ndarray  # The columns of the design that vary,
    term_mean: np.ndarray  # their means,
    term_sd: np.ndarray  # and their standard deviations.
    eta_mean: float
    # (site, len(terms) + 4): the standardised covariates; the working response itself; that less
    # all but the field, which is the residual; its square; and its remainder.
    values: np.ndarray
    weight: np.ndarray  # (site,), with mean 1.

    @classmethod
    def from_rows(
        cls,
        xy: np.ndarray,
        rows: RowInputs,
        residual: np.ndarray,
        weight: np.ndarray,
        skipped: Sequence[int] = (),
    ) -> SiteMeans:
        """Average rows by location, given their working residuals and weights.

        The trees are not told the `skipped` columns of the design.
        """
        mean, sd = rows.design.mean(axis=0), rows.design.std(axis=0)
        terms = np.setdiff1d(np.flatnonzero(sd > 1e-5 * np.abs(mean)), np.array(skipped, int))
        covariates = _standardise(rows.design[:, terms], mean[terms], sd[terms])
        eta_mean = float(rows.eta.mean())
        columns = [*covariates.T, rows.eta - eta_mean + residual, rows.field + residual]
        *means, spatial = (_average_by_site(rows.location, column, weight) for column in columns)
        values = np.column_stack([*means, spatial, spatial**2, spatial]).astype(np.float32)
        # A site with many rows is still one site: its lasting part does not average out.
        site_weight = np.bincount(rows.location, weight) / np.bincount(rows.location)
        site_weight = (site_weight / site_weight.mean()).astype(np.float32)
        return cls(xy, terms, mean[terms], sd[terms], eta_mean, values, site_weight)

    def with_remainders(
        self, site: np.ndarray, explained: np.ndarray, weight: np.ndarray
    ) -> SiteMeans:
        """Take from the sites' residuals what the district trees explain of some rows."""
        values = self.values.copy()
        values[:, -1] -= _average_by_site(site, explained, weight)
        return replace(self, values=values)

    @property
    def n_features(self) -> int:
        return N_LINEAR_FEATURES + 4 * len(self.terms) + 10

    def build_district_features(self, xy: np.ndarray, rows: RowInputs) -> np.ndarray:
        """Return the (row, feature) array of covariates, step and means over a wide area.

        Its last column is the mean residual. `build_features` has them after the linear ones.
        """
        covariates = _standardise(rows.design[:, self.terms], self.term_mean, self.term_sd)
        means = self._average_districts(xy)[rows.location, : len(self.terms) + 2]
        return np.hstack([covariates, rows.step[:, None], means], dtype=np.float32)

    def build_features(
        self, xy: np.ndarray, rows: RowInputs, leave_out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the (row, feature) array for rows at the (location, 2) coordinates `xy`.

        For held-out rows, `leave_out` has each location's distance within which sites are unseen.
        """
        distance, site = _find_nearest(self._site_tree, xy, _MANY_SITES, leave_out)
        few_weights = _taper(distance, _FEW_SITES) * self.weight[site[:, :_FEW_SITES]]
        many_weights = _taper(distance, _MANY_SITES) * self.weight[site[:, :_MANY_SITES]]
        few = _average(self.values, site, few_weights)[rows.location]
        many = _average(self.values, site, many_weights)[rows.location]
        district = self.build_district_features(xy, rows)

        n_terms = len(self.terms)
        covariates = np.ascontiguousarray(district[:, :n_terms])
        _, nearest_residual, _, nearest_remainder = few[:, n_terms:].T
        _, local_residual, local_square, local_remainder = many[:, n_terms:].T
        similar = np.zeros((3, len(rows.location)), np.float32)
        _sum_similar(self.values, site, many_weights, rows.location, covariates, similar)
        similar_weight, similar_residual, similar_remainder = similar
        shrunk_weight = similar_weight + _SIMILARITY_PRIOR
        within_district = rows.field - district[:, -1]
        linear = (
            nearest_residual - rows.field,
            local_residual - rows.field,
            (similar_residual - similar_weight * local_residual) / shrunk_weight,
            nearest_remainder - within_district,
            local_remainder - within_district,
            (similar_remainder - similar_weight * local_remainder) / shrunk_weight,
        )
        spacing = np.log1p(distance[:, _FEW_SITES])[rows.location]
        so_far = rows.field, rows.eta - self.eta_mean
        contrast = covariates - few[:, :n_terms]
        local_variance = local_square - local_residual**2
        around = many[:, : n_terms + 2], local_variance, spacing, similar_weight
        columns = (*linear, district, *so_far, contrast, *around)
        return np.hstack([c.reshape(len(rows.step), -1) for c in columns], dtype=np.float32)

    def _average_districts(self, xy: np.ndarray) -> np.ndarray:
        tree, values, weight = self._districts
        distance, district = _find_nearest(tree, xy, _DISTRICTS, None)
        weights = _taper(distance, _DISTRICTS) * weight[district[:, :_DISTRICTS]]
        return _average(values, district, weights)

    @cached_property
    def _site_tree(self) -> BoxTree:
        return BoxTree.of(self.xy)

    @cached_property
    def _districts(self) -> tuple[BoxTree, np.ndarray, np.ndarray]:
        """Stretches of the curve stand in for their sites in means over a wide area."""
        firsts = np.arange(0, len(self.xy), _SITES_PER_DISTRICT)
        weight = np.add.reduceat(self.weight, firsts)
        xy = np.add.reduceat(self.xy * self.weight[:, None].astype(float), firsts)
        values = np.add.reduceat(self.values * self.weight[:, None], firsts)
        centroids = xy / np.add.reduceat(self.weight.astype(float), firsts)[:, None]
        return BoxTree.of(centroids), values / weight[:, None], weight


def _average_by_site(site: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.bincount(site, weight * values) / np.bincount(site, weight)


def _standardise(columns: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Rounding keeps the trees from splitting on the noise of single floats."""
    steps = np.rint((columns - mean) / sd * _RESOLUTION)
    return np.ascontiguousarray(steps / _RESOLUTION, np.float32)


def _find_nearest(
    tree: BoxTree, xy: np.ndarray, count: int, leave_out: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and numbers of the `count` + 1 nearest points, by (location, rank).

    Where there are too few points, the farthest is repeated.
    """
    n_found = min(count + 1 if leave_out is None else 2 * count + 1, len(tree.xy))
    distance, number = tree.find_nearest(xy, n_found)
    if leave_out is None and n_found > count:
        return distance, number
    n_unseen = np.zeros(len(xy), int)
    if leave_out is not None:
        n_unseen = np.count_nonzero(distance <= leave_out[:, None], axis=1)
    rank = np.minimum(n_unseen[:, None] + np.arange(count + 1), n_found - 1)
    return np.take_along_axis(distance, rank, 1), np.take_along_axis(number, rank, 1)


def _taper(distance: np.ndarray, count: int) -> np.ndarray:
    """Weigh the `count` nearest points, from 1 at no distance to 0 at that of the next."""
    share = distance[:, :count] / (distance[:, count, None] + 1e-3)
    weights = ((1 - share) ** 2).astype(np.float32) + np.float32(1e-12)
    return weights / weights.sum(axis=1, keepdims=True)


def _average(values: np.ndarray, site: np.ndarray, weights: np.ndarray) -> np.ndarray:
    means = np.zeros((len(weights), values.shape[1]), np.float32)
    _fill_averages(values, site, weights, means)
    return means


@reduction
def _fill_averages(
    values: np.ndarray, site: np.ndarray, weights: np.ndarray, means: np.ndarray
) -> None:
    for location in range(len(weights)):
        total = np.float32(1e-30)
        for rank in range(weights.shape[1]):
            weight, other = weights[location, rank], values[site[location, rank]]
            total += weight
            for column in range(len(other)):
                means[location, column] += weight * other[column]
        for column in range(means.shape[1]):
            means[location, column] /= total


@reduction
def _sum_similar(
    values: np.ndarray,
    site: np.ndarray,
    weights: np.ndarray,
    location: np.ndarray,
    covariates: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` the weights, residuals and remainders of near sites.

    Those that resemble the row count most, as comparable sales do for a valuer.
    """
    n_terms = covariates.shape[1]
    decay = np.float32(_SIMILARITY_DECAY / np.sqrt(max(n_terms, 1)))
    for row in range(len(location)):
        is_repeat = row > 0 and location[row] == location[row - 1]
        for term in range(n_terms):
            is_repeat = is_repeat and covariates[row, term] == covariates[row - 1, term]
        if is_repeat:  # As a cell of a map is, from step to step.
            for kind in range(len(sums)):
                sums[kind, row] = sums[kind, row - 1]
            continue
        for rank in range(weights.shape[1]):
            other, square = values[site[location[row], rank]], np.float32(0)
            for term in range(n_terms):
                square += (covariates[row, term] - other[term]) ** 2
            weight = weights[location[row], rank] * np.exp(-decay * np.sqrt(square))
            sums[0, row] += weight
            sums[1, row] += weight * other[n_terms + 1]
            sums[2, row] += weight * other[n_terms + 3]
