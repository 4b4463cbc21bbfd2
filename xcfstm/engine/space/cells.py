"""The blend at the cells of a map. A step has no run to vectorise, so 16 cells form the vector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from xcfstm.engine.centres import Centres
from xcfstm.engine.jit import kernel
from xcfstm.engine.neighbours import cell_of, centres_around, kernel_weight
from xcfstm.engine.runner import Bulky
from xcfstm.engine.simd import LANES, filled, load, store

_TRACE = np.float32(1e-6)  # Of support for the prior, which decides where no centre reaches.


@dataclass(frozen=True)
class Tiles(Bulky):
    """Cells in groups of `LANES`, the last one filled up with copies."""

    n_cells: int
    box: np.ndarray  # (tile, 4): left, bottom, right, top.
    offset: np.ndarray  # (tile, 2, lane) from the box's corner.

    @classmethod
    def of(cls, xy: np.ndarray) -> Tiles:
        padded = np.concatenate([xy, np.repeat(xy[-1:], -len(xy) % LANES, axis=0)])
        tiles = np.ascontiguousarray(padded.reshape(-1, LANES, 2).transpose(2, 1, 0))
        low, high = tiles.min(axis=1), tiles.max(axis=1)
        offset = np.ascontiguousarray((tiles - low[:, None]).transpose(2, 0, 1), np.float32)
        return cls(len(xy), np.ascontiguousarray(np.vstack([low, high]).T), offset)

    def zeros(self, rows: int) -> np.ndarray:
        return np.zeros((rows, len(self.box) * LANES), np.float32)


@register_jitable
def unexplained(second: Any, support: Any, prior: Any, edge: Any, by_precision: bool) -> Any:
    """The share of a scale's prior variance that the data leave at a place.

    The centres' own variances understate it past the edge of the data, where a few far but sure
    centres decide. So it also rises to 1 as their total weight falls towards `edge` and below.
    """
    if by_precision:
        share = (support + _TRACE) / (second * prior + _TRACE)
    else:
        share = (second / prior + _TRACE) / (support + _TRACE)
    cubed = support * support * support + 1e-12
    far = edge * edge * edge
    far = far * far
    return share + (1 - share) * far / (far + cubed * cubed)


def blend_tiles(
    tiles: Tiles,
    centres: Centres,
    states: np.ndarray,
    knots: np.ndarray,
    constants: tuple[float, ...],
    by_precision: bool,
    mean: np.ndarray,
    left: np.ndarray,
) -> None:
    """Add a scale at some knots to `mean`, and its weighted unexplained share to `left`."""
    by_knot = np.ascontiguousarray(states[:, knots].transpose(1, 0, 2))
    single = tuple(np.float32(constant) for constant in constants)
    geometry = tiles.box, tiles.offset, centres.index, centres.profile, centres.kernel.reach
    _blend_tiles(*geometry, by_knot, single, by_precision, mean, left)


@kernel
def _blend_tiles(
    box: np.ndarray,
    offset: np.ndarray,
    index: tuple,
    profile: tuple,
    reach: float,
    states: np.ndarray,
    constants: tuple,
    by_precision: bool,
    mean: np.ndarray,
    left: np.ndarray,
) -> None:
    xy, _, _, x0, y0, side = index
    per_metre, gaussian, floor = profile
    gain, fade, prior, edge, share = constants
    found, near = np.empty(len(xy) + 1, np.int32), np.empty(len(xy) + 1, np.int32)
    weight = np.empty((len(xy), LANES), np.float32)
    cells, n_found = (1, 1, 0, 0), 0
    for tile in range(len(box)):
        west, south, east, north = box[tile, 0], box[tile, 1], box[tile, 2], box[tile, 3]
        covered = (
            cell_of(west, x0, side),
            cell_of(south, y0, side),
            cell_of(east, x0, side),
            cell_of(north, y0, side),
        )
        if covered != cells:
            cells, n_found = covered, centres_around(index, covered, found)
        n_near = 0
        for j in range(n_found):
            centre = np.uint64(found[j])
            across = max(abs(xy[centre, 0] - (west + east) / 2) - (east - west) / 2, 0.0)
            along = max(abs(xy[centre, 1] - (south + north) / 2) - (north - south) / 2, 0.0)
            near[np.uint64(n_near)] = centre
            n_near += across * across + along * along < reach * reach
        x = load(offset, (tile, 0), LANES) * per_metre
        y = load(offset, (tile, 1), LANES) * per_metre
        support = filled(np.float32(0), LANES)
        for j in range(n_near):
            centre = np.uint64(near[j])
            dx, dy = x - (xy[centre, 0] - west) * per_metre, y - (xy[centre, 1] - south) * per_metre
            k = kernel_weight(dx, dy, gaussian, floor)
            store(weight, (j,), k)
            support += k
        for knot in range(len(states)):
            total, second = filled(np.float32(0), LANES), filled(np.float32(0), LANES)
            for j in range(n_near):
                centre, k = np.uint64(near[j]), load(weight, (j,), LANES)
                total += k * states[knot, centre, 0]
                second += k * states[knot, centre, 1]
            at = (knot, tile * LANES)
            weights = (second if by_precision else support) + fade
            store(mean, at, load(mean, at, LANES) + gain * total / weights)
            rest = unexplained(second, support, prior, edge, by_precision)
            store(left, at, load(left, at, LANES) + share * rest)
