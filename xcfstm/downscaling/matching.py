"""Move one step of a model's map until it gives the areas' figures, and find what error is left."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from xcfstm.downscaling.detail import Detail, Kriging
from xcfstm.downscaling.figures import Figures, Meaning, scale_rows
from xcfstm.downscaling.layers import Cells

FIELDS_AT_ONCE = 8
_SIMULATIONS = 96  # The sd that they give is right to 7%.
_MOST_PASSES = 500
_TOLERANCE = 1e-6  # On the link scale, as a share of the figures' own spread if that has units.
_SLIVER = 1e-3  # Of a cell.


@dataclass(frozen=True)
class CellErrors:
    """What a model does not know of the cells, on the link scale."""

    detail: Detail
    slopes: np.ndarray  # A square root of the coefficients' covariance.
    average: np.ndarray  # The row of the design at which their error has no effect.
    lasting: float  # The share of the detail's variance that is the same at every step.
    key: tuple[int, ...]

    def sample(self, design: np.ndarray, step: int, batch: int) -> np.ndarray:
        """Draw `FIELDS_AT_ONCE` errors by (cell, field)."""
        always = np.random.default_rng([*self.key, batch, 0])
        slopes = self.slopes @ always.standard_normal((len(self.slopes), FIELDS_AT_ONCE))
        error = design @ slopes - self.average @ slopes
        now = np.random.default_rng([*self.key, batch, 1, step % 2**32])
        for random, share in ((always, self.lasting), (now, 1 - self.lasting)):
            if share:
                error += np.sqrt(share) * self.detail.sample(random, FIELDS_AT_ONCE)
        return error


def find_misses(
    meaning: Meaning, figures: Figures, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find how far each figure lies from its expected rate on the link scale, and its noise."""
    link, rate = meaning.link, figures.rate
    low, high = link.bounds
    if not meaning.is_counted:
        is_inside = (rate > low) & (rate < high)
        miss = link.link(np.where(is_inside, rate, expected)) - link.link(expected)
        return miss, np.zeros(len(rate))
    # A count may be zero, so the link is taken as straight about a rate between the two.
    events = figures.exposure * meaning.chance(expected)
    between = link.link(expected + (rate - expected) * events / (events + 1))
    slope, middle = link.slope(between), link.mean(between)
    miss = between - link.link(expected) + (rate - middle) / slope
    return miss, meaning.chance(middle) / figures.exposure / slope**2


@dataclass(frozen=True)
class StepMatch:
    """One step. Rates are by (cell, field), and mean nothing in cells that are not usable."""

    meaning: Meaning
    errors: CellErrors
    step: int
    cells: Cells
    figures: Figures
    modelled: np.ndarray  # (cell,) The model's rates.

    @cached_property
    def rate(self) -> np.ndarray:
        """The matched rates, as one field."""
        return self._settle(self._smooth)

    def variance(self, modelled_sd: np.ndarray) -> np.ndarray:
        """Give the variance of each cell's rate, as an estimate of its true mean."""
        squares = np.zeros(len(self.modelled))
        for error in self._simulate(range(_SIMULATIONS // FIELDS_AT_ONCE)):
            squares += np.einsum("cf,cf->c", error, error)
        variance = squares / _SIMULATIONS
        if self.meaning.link.bounds == (0, np.inf):
            variance = np.expm1(np.minimum(variance, np.log(100)))
        link, figures = self.meaning.link, self.figures
        matched = self.rate[:, 0]
        variance *= np.maximum(self._steepness(matched), link.slope(self._smooth[:, 0])) ** 2
        # The map follows each count, chance and all, away from what the neighbours suggest.
        steepness = link.slope(self._smooth[:, 0])
        expected = figures.mean_of @ link.mean(self._smooth[:, 0])
        chance = self.meaning.chance(np.maximum(expected, 0)) / figures.exposure
        variance += steepness**2 * (self._to_cells @ (chance / (figures.mean_of @ steepness) ** 2))
        return variance + np.where(self._is_free, modelled_sd**2, 0)

    def draw(self, batch: int, modelled: np.ndarray) -> np.ndarray:
        """Draw rates that give the figures too. Cells without one follow the `modelled` draws."""
        (error,) = self._simulate([batch])
        eta = self._smooth + error[:, : modelled.shape[1]]
        moved = self._to_link(modelled) - self._to_link(self.modelled[:, None])
        return self._settle(eta + np.where(self._is_free[:, None], moved, 0))

    def _to_link(self, rate: np.ndarray) -> np.ndarray:
        eta = self.meaning.link.link_anywhere(rate.astype(float))
        return np.nan_to_num(eta, nan=0, posinf=30, neginf=-150)

    def _steepness(self, rate: np.ndarray) -> np.ndarray:
        return self.meaning.link.slope(self._to_link(rate))

    @cached_property
    def _tangent(self) -> scipy.sparse.csr_array:
        """The weights of the cells in each area's mean, on the link scale."""
        weight = self.figures.mean_of.multiply(self._steepness(self.modelled))
        return scale_rows(scipy.sparse.csr_array(weight), 1 / weight.sum(axis=1))

    @cached_property
    def _exact(self) -> Kriging:
        return Kriging(self.errors.detail, self._tangent, np.zeros(len(self.figures.rate)))

    @cached_property
    def _smooth(self) -> np.ndarray:
        """The linear predictor, with what is no chance in each area's miss spread smoothly."""
        eta = self._to_link(self.modelled[:, None])
        expected = self.figures.mean_of @ self.meaning.link.mean(eta[:, 0])
        miss, noise = find_misses(self.meaning, self.figures, expected)
        spread = Kriging(self.errors.detail, self._tangent, noise) if noise.any() else self._exact
        return eta + spread(miss[:, None])

    @cached_property
    def _weight(self) -> scipy.sparse.csr_array:
        return scale_rows(self.figures.mean_of, self.figures.exposure)

    @cached_property
    def _is_free(self) -> np.ndarray:
        return self._weight.sum(axis=0) <= self.cells.exposure / 2

    @cached_property
    def _to_cells(self) -> scipy.sparse.csr_array:
        """The weights of the areas in each cell, which sum to 1 unless it has none."""
        total = self._weight.sum(axis=0)
        return scale_rows(self._weight.T.tocsr(), 1 / np.where(total > 0, total, 1))

    def _simulate(self, batches: Iterable[int]) -> Iterator[np.ndarray]:
        for batch in batches:
            error = self.errors.sample(self.cells.design, self.step, batch)
            yield error - self._exact(self._tangent @ error)

    def _settle(self, eta: np.ndarray) -> np.ndarray:
        """Shift each area's cells together until all areas match. Shared cells take turns."""
        link, (mean_of, figure, _) = self.meaning.link, self.figures
        target = self._to_link(figure[:, None])
        is_open = (figure > link.bounds[0]) & (figure < link.bounds[1])
        is_pinned, pinned = self._pin_bounds(is_open)
        unit = max(np.ptp(target), 1e-6 * np.abs(target).max()) if len(target) else 0
        tolerance = _TOLERANCE * (unit if self.meaning.is_additive else 1)
        eta = eta.copy()
        for _ in range(_MOST_PASSES):
            rate = link.mean(eta).copy()
            rate[is_pinned] = pinned[is_pinned, None]
            miss = np.where(is_open[:, None], target - self._to_link(mean_of @ rate), 0)
            if np.abs(miss).max(initial=0) <= tolerance:
                break
            if link.bounds == (0, np.inf):  # Factors keep the sum of all areas at every pass.
                eta += np.log1p((self._to_cells @ np.expm1(miss)).clip(-1 + 1e-12))
            else:
                eta += self._to_cells @ miss
        return rate

    def _pin_bounds(self, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mark the cells that a figure of nothing, or of all, leaves no choice, and give that."""
        inside = self._to_cells @ (~is_open).astype(float)
        is_pinned = inside > _SLIVER
        # An area whose neighbours would take all its cells keeps them, lest its figure be lost.
        is_starved = is_open & (self.figures.mean_of @ (~is_pinned).astype(float) < _SLIVER)
        is_pinned &= self._to_cells @ is_starved.astype(float) == 0
        bound = self._to_cells @ np.where(is_open, 0, self.figures.rate)
        return is_pinned, bound / np.where(is_pinned, inside, 1)
