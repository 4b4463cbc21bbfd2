"""The rows or cells to draw at, cut into pieces whose draws stay in the cache."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xcfstm.engine.compute.hashing import derive_key
from xcfstm.engine.compute.runs import z_order
from xcfstm.engine.evaluation.slots import Slots
from xcfstm.engine.families.base import Moments
from xcfstm.engine.fitted.prediction import Prediction

_SLOTS_IN_PIECE = 2**14


class DrawTargets(NamedTuple):
    """Rows or cells to draw at, with all their arrays by slot."""

    slots: Slots
    design: np.ndarray  # (slot, term)
    repeat: np.ndarray | int  # How many earlier slots have the same location and step.
    moments: Moments
    unexplained: np.ndarray
    link_variance: np.ndarray
    added_variance: np.ndarray  # The part of it that comes from the step's being empty,
    level_variance: np.ndarray  # and that from the groups.

    def take(self, chosen: np.ndarray) -> DrawTargets:
        """Keep the slots at some ascending indices."""
        return DrawTargets(
            slots=self.slots.take(chosen),
            design=self.design[chosen],
            repeat=np.broadcast_to(self.repeat, len(self.slots))[chosen],
            moments=Moments(*(moment[chosen] for moment in self.moments)),
            unexplained=self.unexplained[chosen],
            link_variance=self.link_variance[chosen],
            added_variance=self.added_variance[chosen],
            level_variance=self.level_variance[chosen],
        )


def split_cells(
    xy: np.ndarray, rank: np.ndarray, steps: np.ndarray, design: np.ndarray, prediction: Prediction
) -> Iterator[tuple[slice, DrawTargets]]:
    """Cut a prediction by (step, cell) into ranges of cells, each with slots by (cell, step)."""
    shape = (len(steps), len(xy))
    design = np.broadcast_to(design, (*shape, design.shape[-1]))
    size = max(_SLOTS_IN_PIECE // len(steps), 1)
    for first in range(0, len(xy), size):
        cells = slice(first, first + size)
        slots = Slots.of_cells(xy[cells], steps, rank[cells])
        own_design = design[:, cells].swapaxes(0, 1).reshape(len(slots), -1)
        yield cells, _take_targets(slots, own_design, 0, prediction, np.s_[:, cells])


def split_rows(
    locations: np.ndarray,
    rank_of_location: np.ndarray,
    location: np.ndarray,
    step: np.ndarray,
    design: np.ndarray,
    prediction: Prediction,
) -> Iterator[tuple[np.ndarray, DrawTargets]]:
    """Cut rows into pieces, each with the row of every slot. A rank is that of a site, or -1."""
    order = np.lexsort((step, np.argsort(z_order(locations))[location]))
    all_slots = Slots.of_rows(locations, rank_of_location, location[order], step[order])
    repeat = _count_repeats(
        derive_key(all_slots.location_keys()[all_slots.location], all_slots.step)
    )
    for first in range(0, len(order), _SLOTS_IN_PIECE):
        piece = slice(first, first + _SLOTS_IN_PIECE)
        rows = order[piece]
        slots = Slots.of_rows(locations, rank_of_location, location[rows], step[rows])
        yield rows, _take_targets(slots, design[rows], repeat[piece], prediction, rows)


def _take_targets(
    slots: Slots, design: np.ndarray, repeat: np.ndarray | int, prediction: Prediction, chosen: Any
) -> DrawTargets:
    """Make targets from a prediction, whose arrays `chosen` indexes: by row, or (step, cell)."""

    def pick(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, prediction.eta.shape)[chosen].T.ravel()

    mean, sd, sd_observation = map(
        pick, (prediction.mean, prediction.sd, prediction.sd_observation)
    )
    return DrawTargets(
        slots=slots,
        design=design,
        repeat=repeat,
        moments=Moments(mean, sd**2, sd_observation**2),
        unexplained=pick(prediction.unexplained),
        link_variance=pick(prediction.link_variance),
        added_variance=pick(prediction.empty_step_variance),
        level_variance=pick(prediction.level_variance),
    )


def _count_repeats(keys: np.ndarray) -> np.ndarray:
    """Count for each key how often it has come before."""
    order = np.argsort(keys, kind="stable")
    repeats = np.empty(len(keys), np.int64)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return repeats
