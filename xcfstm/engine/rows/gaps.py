"""The gaps that each fold leaves in its data, so that errors are seen where the data are not.

Held-out sites lie amid the others. So each fold also leaves out squares of every size: some for
all time, which are *holes*, and some for runs of steps, which are *outages*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.jit import kernel
from xcfstm.engine.space.sites import Layout

_SQUARES = 3  # The largest outage has a side of the diagonal over this, and holes half of that.
_SMALLEST = 3  # In spacings of the sites.
_MOST_SIZES = 6  # Each is half the one before.
_HOLE_SHARE = 0.06  # Of the squares.
_OUTAGE_SHARE = 0.25  # Of the steps, at any place.
_RUNS = (1, 3, 9)  # Steps, but under a third of all.
_LARGEST_HOLE = 0.15  # A square with more of the sites, such as a whole town, is never a hole.
_SAMPLED_SITES = 20_000
# Multiples of these spread evenly over a cube, so that the gaps do too.
_EAST, _NORTH, _LATER = 1.2207440846 ** -np.arange(1.0, 4.0)

NO_GAP, OUTAGE, HOLE = range(3)


@dataclass(frozen=True)
class Gaps:
    """Rasters by (fold, cell) or (fold, cell, size). A cell is one of the smallest squares."""

    corner: np.ndarray
    side: float
    is_hole: np.ndarray
    phase: np.ndarray  # It decides which runs of steps are outages.
    run: np.ndarray  # An index into `runs`.
    runs: np.ndarray  # None for a single step.

    @classmethod
    def draw(cls, layout: Layout, n_steps: int, n_folds: int, rng: np.random.Generator) -> Gaps:
        largest = layout.diagonal / _SQUARES
        n_sizes = int(np.clip(np.log2(largest / (_SMALLEST * layout.spacing)) + 1, 2, _MOST_SIZES))
        widths = 2 ** np.arange(n_sizes)[::-1]  # In cells.
        xy = layout.xy[:: len(layout.xy) // _SAMPLED_SITES + 1]
        corner = np.maximum(xy.min(axis=0), np.median(xy, axis=0) - layout.diagonal)
        corner = corner - rng.random(2) * largest
        across, side = (_SQUARES + 1) * widths[0], largest / widths[0]
        row, column = np.divmod(np.arange(across**2), across)
        north, east = row[:, None] // widths, column[:, None] // widths
        phase = (east * _EAST + north * _NORTH + rng.random((n_folds, 1, n_sizes))) % 1

        share = np.bincount(_find_cells(xy, corner, side, across), minlength=across**2) / len(xy)
        is_hole = np.zeros(phase.shape[:2], bool)
        for size in range(1, n_sizes):
            square = north[:, size] * across + east[:, size]
            in_square = np.bincount(square, share)[square]
            own = np.where((in_square > 0) & (in_square <= _LARGEST_HOLE), phase[..., size], 2)
            is_hole |= own < _HOLE_SHARE / (n_sizes - 1)
            if size == 1:  # Every fold has one of the largest holes.
                is_hole |= own == own.min(axis=1, keepdims=True).clip(None, 1)

        runs = np.array([run for run in _RUNS if run == 1 < n_steps or 3 * run < n_steps], int)
        # The largest squares take the sizes in turn, so that each size is met at every step.
        first = north[:, :1] * 2 + east[:, :1] + np.arange(n_folds)[:, None, None]
        phase = np.take_along_axis(phase, (first + np.arange(n_sizes)) % n_sizes, axis=2)
        run = (phase * 1024 % 1 * len(runs)).astype(np.int8)
        return cls(corner, side, is_hole, phase.astype(np.float32), run, runs)

    def locate(self, xy: np.ndarray, location: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Tell by (fold, row) which kind of gap each row lies in."""
        across = round(self.is_hole.shape[1] ** 0.5)
        cell = _find_cells(xy, self.corner, self.side, across)[location]
        kind = np.int8(HOLE) * self.is_hole.take(cell, axis=1)
        if len(self.runs):
            steps = np.arange(step.max() + 1)
            size = steps // self.runs[-1] % self.phase.shape[2]
            later = (steps // self.runs[:, None] * _LATER % 1).astype(np.float32)
            _mark_outages(cell, step, size, self.phase, self.run, later, _OUTAGE_SHARE, kind)
        return kind


def _find_cells(xy: np.ndarray, corner: np.ndarray, side: float, across: int) -> np.ndarray:
    column, row = ((xy - corner) / side).clip(0, across - 1).astype(np.int32).T
    return row * np.int32(across) + column


@kernel
def _mark_outages(
    cell: np.ndarray,
    step: np.ndarray,
    size: np.ndarray,
    phase: np.ndarray,
    run: np.ndarray,
    later: np.ndarray,
    share: float,
    kind: np.ndarray,
) -> None:
    for fold in range(len(kind)):
        for row in range(len(cell)):
            own = fold, cell[row], size[step[row]]
            position = phase[own] + later[run[own], step[row]]
            is_out = position - np.floor(position) < share
            kind[fold, row] = max(kind[fold, row], OUTAGE * is_out)
