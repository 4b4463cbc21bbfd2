"""The rows that each fit is kept from, and judged on.

*Held* rows are all those at a fold's sites, and judge how well a new location is predicted.
*Hidden* rows are a few at the other sites, and judge how well a known site is. Some of either kind
lie in the fold's gaps, where it sees no row at all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xcfstm.engine.compute.runs import Runs, lay_out
from xcfstm.engine.rows.gaps import HOLE, NO_GAP, OUTAGE, Gaps

HIDDEN_SHARE = 0.05  # Of the rows, in each fit.
# What a row counts for in the loss: amid the data, in an outage and in a hole. The few holes have
# such large errors that they would otherwise decide everything by chance.

_IMPORTANCE = np.array([1.0, 2, 0.4], np.float32)

TUNING_ROWS = 6000
_TUNING_LOCATIONS = 150  # The tuning sample gives up steps to keep this many locations,
_TUNING_STEPS = 24  # but keeps this many steps.
_TUNING_PATCHES = 64  # Locations in patches share their centres, so fewer series are smoothed.


@dataclass(frozen=True)
class TuningSample:
    """The few held-out rows that tune a scale, as runs of their own in a window of steps."""

    rows: np.ndarray  # Indices into the `Holdout`.
    window: slice  # Of the chunk's steps.
    first: np.ndarray  # Each of its locations' first row, and then the number of rows.
    location: np.ndarray  # Which each is in the chunk,
    fit: np.ndarray  # and which fit holds it out.
    runs: Runs
    slot: np.ndarray  # Of each row, in `runs`.


@dataclass(frozen=True)
class Holdout:
    """Rows of one chunk, each paired with the fit that does not see it, in the order of fits."""

    slot: np.ndarray
    index: np.ndarray  # Into a flattened (fit, slot) array.
    response: np.ndarray
    weight: np.ndarray
    loss_weight: np.ndarray  # In the deviance that judges a scale.
    validation: np.ndarray  # Indices of the rows that are in the `ValidationSample`,
    location: np.ndarray  # the location of each,
    in_gap: np.ndarray  # and whether it lies in a gap.
    tuning_sample: TuningSample | None  # None if there are no rows.

    @cached_property
    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """The `index` and the `slot` of the rows that are in the `ValidationSample`."""
        return self.index[self.validation], self.slot[self.validation]

    @classmethod
    def empty(cls) -> Holdout:
        none, no_values = np.empty(0, np.int64), np.empty(0, np.float32)
        return cls(
            none, none, no_values, no_values, no_values, none, none, none > 0, tuning_sample=None
        )


@dataclass(frozen=True)
class HoldoutSplit:
    """Decides which rows are held and hidden, the same whatever their order or chunk."""

    fold: np.ndarray  # (site,) In curve order.
    hides_rows: bool
    validation_share: float  # Of the held rows.
    salt: int
    gaps: Gaps | None
    original: np.ndarray | None = None  # As in `Layout`. A copy is hidden with its original.

    @property
    def n_fits(self) -> int:
        """One fit for each fold, and fit 0."""
        return int(self.fold.max()) + 2

    def apply(
        self,
        sites: np.ndarray,
        xy: np.ndarray,
        location: np.ndarray,
        step: np.ndarray,
        first: int,
        response: np.ndarray,
        weight: np.ndarray,
    ) -> tuple[np.ndarray, Holdout, Holdout]:
        """Return a chunk's weights (fit, slot), its held rows and its hidden rows.

        `sites` and `first` are the chunk's `site` and `first`, and `xy` holds all sites. The other
        arrays are by slot.
        """
        originals = sites if self.original is None else self.original[sites]
        uniform = _hash_to_uniform(originals[location], step + first, self.salt)
        fold = self.fold.astype(np.int8)[sites][location]
        is_row = weight > 0
        weights = np.tile(weight, (self.n_fits, 1))
        gap = np.zeros((self.n_fits - 1, len(weight)), np.int8)
        if self.gaps is not None:
            gap = self.gaps.locate(xy[originals], location, step + first)
        held, hidden = [], []
        for number, own in enumerate(gap):
            is_held = fold == number
            is_drawn = (uniform >= number * HIDDEN_SHARE) & (uniform < (number + 1) * HIDDEN_SHARE)
            is_hidden = (is_drawn | (own == OUTAGE)) & (own != HOLE) & ~is_held & self.hides_rows
            held.append(np.flatnonzero(is_row & is_held))
            hidden.append(np.flatnonzero(is_row & is_hidden))
            weights[number + 1] *= (own == NO_GAP) & ~(is_held | is_hidden)

        def collect(slots_by_fit: list[np.ndarray]) -> Holdout:
            slot = np.concatenate(slots_by_fit)
            fit = np.repeat(np.arange(1, self.n_fits), [len(slots) for slots in slots_by_fit])
            kind = gap.take((fit - 1) * len(weight) + slot)
            # The low digits of the uniform number are independent of what the high ones decided.
            validation = np.flatnonzero(uniform[slot] * 1024 % 1 < self.validation_share)
            sample = _draw_tuning_sample(fit, location[slot], step[slot]) if len(slot) else None
            return Holdout(
                slot=slot,
                index=fit * len(weight) + slot,
                response=response[slot],
                weight=weight[slot],
                loss_weight=weight[slot] * _IMPORTANCE[kind],
                validation=validation,
                location=location[slot[validation]],
                in_gap=kind[validation] != NO_GAP,
                tuning_sample=sample,
            )

        return weights, collect(held), collect(hidden)


def _hash_to_uniform(site: np.ndarray, step: np.ndarray, salt: int) -> np.ndarray:
    """Return numbers from 0 to 1 that look random, but depend on the site and the step alone."""
    bits = site.astype(np.uint32) * np.uint32(0x9E3779B1) + np.uint32(salt)
    bits ^= step.astype(np.uint32) * np.uint32(0x85EBCA77)
    for factor in (0x7FEB352D, 0x846CA68B):
        bits ^= bits >> np.uint32(15)
        bits *= np.uint32(factor)
    return (bits >> np.uint32(8)).astype(np.float32) * np.float32(2**-24)


def _draw_tuning_sample(fit: np.ndarray, location: np.ndarray, step: np.ndarray) -> TuningSample:
    """Choose about `TUNING_ROWS` of some rows, which are sorted by fit, location and step.

    It first narrows the window of steps, and then keeps whole locations within it, in patches.
    """
    starts_series = (np.diff(location) != 0) | (np.diff(fit) != 0)
    series = np.cumsum(np.append(0, starts_series))  # One for each location of each fit.
    n_series = series[-1] + 1
    rows_per_step = np.bincount(step)
    n_steps = len(rows_per_step)

    step_share = TUNING_ROWS / (len(step) * min(1, _TUNING_LOCATIONS / n_series))
    width = min(max(int(step_share * n_steps), _TUNING_STEPS), n_steps)
    rows_before = np.append(0, np.cumsum(rows_per_step))
    rows_in_window = rows_before[width:] - rows_before[:-width]
    first = int(np.argmax(rows_in_window))
    in_window = (step >= first) & (step < first + width)

    series_share = TUNING_ROWS / rows_in_window[first]
    chosen = in_window & (series * _TUNING_PATCHES / n_series % 1 < series_share)
    rows = np.flatnonzero(chosen if chosen.any() else in_window)
    _, first_rows, own_location = np.unique(series[rows], return_index=True, return_inverse=True)
    runs, slot = lay_out(own_location, step[rows] - first)
    return TuningSample(
        rows=rows,
        window=slice(first, first + width),
        first=np.append(first_rows, len(rows)),
        location=location[rows[first_rows]],
        fit=fit[rows[first_rows]],
        runs=runs,
        slot=slot,
    )
