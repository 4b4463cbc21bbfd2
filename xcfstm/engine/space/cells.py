"""The blend (eq. 8) at the cells of a map.

One step of a map has no run to vectorise over, so a tile of 16 cells forms the vector.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numba.extending import register_jitable

from xcfstm.engine.compute.jit import kernel
from xcfstm.engine.compute.runner import SizedForCluster
from xcfstm.engine.compute.simd import LANES, filled, load, store
from xcfstm.engine.space.centres import CellIndex, Centres, KernelProfile
from xcfstm.engine.space.local_sums import Blend
from xcfstm.engine.space.neighbours import NO_CELLS, find_cell, kernel_weight, list_candidates

# What a scale's second state is: how well data ever reach its centre, or the share of their usual
# weight that is missing at a step. With None it is the smoother's variance.
Reach = Literal["step", "lasting"] | None

# The prior has this much kernel weight everywhere, so that it decides where no centre reaches.
_PRIOR_WEIGHT = np.float32(1e-6)
_FADE = np.float32(0.2)  # Nothing can go missing where there never were data.


@dataclass(frozen=True)
class Tiles(SizedForCluster):
    """Cells in groups of `LANES`, the last one filled up with copies."""

    n_cells: int
    box: np.ndarray  # (tile, 4) West, south, east and north.
    offset: np.ndarray  # (tile, 2, lane) From the box's south-west corner.

    @classmethod
    def of(cls, xy: np.ndarray) -> Tiles:
        """Group cells (n, 2) in the order given."""
        padded = np.concatenate([xy, np.repeat(xy[-1:], -len(xy) % LANES, axis=0)])
        by_axis = np.ascontiguousarray(padded.reshape(-1, LANES, 2).transpose(2, 1, 0))
        low, high = by_axis.min(axis=1), by_axis.max(axis=1)
        box = np.ascontiguousarray(np.vstack([low, high]).T)
        offset = np.ascontiguousarray((by_axis - low[:, None]).transpose(2, 0, 1), np.float32)
        return cls(n_cells=len(xy), box=box, offset=offset)

    def zeros(self, rows: int) -> np.ndarray:
        """Make an array (rows, cell) for `blend_tiles` to add to, with room for the copies."""
        return np.zeros((rows, len(self.box) * LANES), np.float32)


@register_jitable
def unexplained(second: Any, support: Any, prior: Any, edge: Any, by_precision: bool) -> Any:
    """Return the share of a scale's prior variance that the data leave at a location.

    `second` is the kernel-weighted sum of the centres' second states, and `support` the sum of the
    weights. With `by_precision` the share is eq. 8's variance over the prior.

    The centres' own variances understate it past the edge of the data, where a few far but sure
    centres decide. So it also rises to 1 as their total weight falls towards `edge` and below.
    """
    if by_precision:
        share = (support + _PRIOR_WEIGHT) / (second * prior + _PRIOR_WEIGHT)
    else:
        share = (second / prior + _PRIOR_WEIGHT) / (support + _PRIOR_WEIGHT)
    # The switch is edge⁶ / (edge⁶ + support⁶). Our vectors have products, but no powers.
    support_cubed = support * support * support + 1e-12
    edge_cubed = edge * edge * edge
    edge_sixth = edge_cubed * edge_cubed
    return share + (1 - share) * edge_sixth / (edge_sixth + support_cubed * support_cubed)


@register_jitable
def unreached(second: Any, support: Any, is_lasting: bool) -> Any:
    """Return about 0 amid the data, and up to 1 in a gap. `second` is the sum of `Reach` states."""
    if not is_lasting:
        missing = second / (support + _FADE)
        return missing * missing
    share = 4 / (4 + second)  # Its eighth power is nearly exp(-2 second).
    share *= share
    share *= share
    return share * share


def blend_tiles(
    tiles: Tiles,
    centres: Centres,
    states: np.ndarray,
    knots: np.ndarray,
    mix: Blend,
    mean: np.ndarray,
    left: np.ndarray,
    prior: float = 1.0,
    edge: float = 0.0,
    share: float = 0.0,
    reach: Reach = None,
) -> None:
    """Add a scale at some knots to `mean`, and its weighted unexplained share to `left`.

    `states` is (centre, knot, 2), and the two outputs come from `tiles.zeros(len(knots))`.
    `prior` and `edge` are those of `unexplained`, and `share` is this scale's weight in `left`.
    """
    by_knot = np.ascontiguousarray(states[:, knots].transpose(1, 0, 2))
    found, near = np.empty((2, len(centres) + 1), np.int32)
    _blend_tiles(
        tiles.box,
        tiles.offset,
        centres.index,
        centres.profile,
        centres.kernel.reach,
        by_knot,
        tuple(np.float32(constant) for constant in (mix.gain, mix.fade, prior, edge, share)),
        mix.by_precision,
        (reach is not None, reach == "lasting"),
        (found, near, np.empty((len(centres), LANES), np.float32)),
        mean,
        left,
    )


@kernel
def _blend_tiles(
    box: np.ndarray,
    offset: np.ndarray,
    index: CellIndex,
    profile: KernelProfile,
    reach: float,
    states: np.ndarray,
    constants: tuple,
    by_precision: bool,
    by_reach: tuple,
    scratch: tuple,
    mean: np.ndarray,
    left: np.ndarray,
) -> None:
    xy = index.xy
    per_metre, gaussian, floor = profile
    gain, fade, prior, edge, share = constants
    found, near, weight = scratch
    cells = NO_CELLS
    n_found = 0
    for tile in range(len(box)):
        west, south, east, north = box[tile, 0], box[tile, 1], box[tile, 2], box[tile, 3]
        covered = (
            find_cell(west, index.west, index.side),
            find_cell(south, index.south, index.side),
            find_cell(east, index.west, index.side),
            find_cell(north, index.south, index.side),
        )
        if covered != cells:
            cells = covered
            n_found = list_candidates(index, covered, found)

        # Keep the candidates that reach the tile's box.
        n_near = 0
        for j in range(n_found):
            centre = np.uint64(found[j])
            across = max(abs(xy[centre, 0] - (west + east) / 2) - (east - west) / 2, 0.0)
            along = max(abs(xy[centre, 1] - (south + north) / 2) - (north - south) / 2, 0.0)
            near[np.uint64(n_near)] = centre
            n_near += across * across + along * along < reach * reach

        # Weigh them once, for all knots.
        x = load(offset, (tile, 0), LANES) * per_metre
        y = load(offset, (tile, 1), LANES) * per_metre
        support = filled(np.float32(0), LANES)
        for j in range(n_near):
            centre = np.uint64(near[j])
            dx = x - (xy[centre, 0] - west) * per_metre
            dy = y - (xy[centre, 1] - south) * per_metre
            k = kernel_weight(dx, dy, gaussian, floor)
            store(weight, (j,), k)
            support += k

        for knot in range(len(states)):
            total = filled(np.float32(0), LANES)
            second = filled(np.float32(0), LANES)
            for j in range(n_near):
                centre = np.uint64(near[j])
                k = load(weight, (j,), LANES)
                total += k * states[knot, centre, 0]
                second += k * states[knot, centre, 1]
            at = (knot, tile * LANES)
            weights = (second if by_precision else support) + fade
            store(mean, at, load(mean, at, LANES) + gain * total / weights)
            if by_reach[0]:
                rest = unreached(second, support, by_reach[1])
            else:
                rest = unexplained(second, support, prior, edge, by_precision)
            store(left, at, load(left, at, LANES) + share * rest)
