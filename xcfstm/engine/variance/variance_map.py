"""A map, fixed in time, of the error variance near a location over the usual one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from xcfstm.engine.compute.runs import single_runs
from xcfstm.engine.evaluation.field import Layer
from xcfstm.engine.space.cells import Tiles
from xcfstm.engine.space.centres import Kernel, grid_centres
from xcfstm.engine.space.local_mean import LocalMean
from xcfstm.engine.space.local_sums import Blend, blend, gather
from xcfstm.engine.space.neighbours import find_neighbours

_PRIOR_SITES = 5.0  # A neighbourhood's variance is shrunk to the usual one, with this weight.
_FEWEST_SITES = 20
_LEAST_RATIO = 0.1
_LARGEST_RATIO = 9.0  # Else one odd sale in the country darkens the map of errors around it.


@dataclass(frozen=True)
class VarianceMap:
    layer: Layer
    states: np.ndarray  # (centre, 1, 2), of that ratio less 1.

    def at_tiles(self, tiles: Tiles) -> np.ndarray:
        """Evaluate the ratio at a map's cells, by (cell,)."""
        assert self.layer.centres is not None
        excess = LocalMean(self.states).at_tiles(tiles, self.layer.centres, self.layer.mix)
        return np.maximum(1 + excess, _LEAST_RATIO)

    def at_locations(self, xy: np.ndarray) -> np.ndarray:
        """Evaluate the ratio at coordinates (location, 2), by (location,)."""
        assert self.layer.centres is not None
        neighbours = find_neighbours(xy, self.layer.centres)
        excess = LocalMean(self.states).at_locations(neighbours, self.layer.mix)
        return np.maximum(1 + excess.astype(float), _LEAST_RATIO)


def fit_variance_map(
    xy: np.ndarray, site: np.ndarray, squares: np.ndarray, rng: np.random.Generator
) -> tuple[VarianceMap | None, Any]:
    """Smooth the sites' mean `squares` over space, and give each row its value without its site.

    A row that helped to set its own variance would never look extreme, as a new one can.
    """
    squares = squares / squares.mean()
    sites, site_index = np.unique(site, return_inverse=True)
    if len(sites) < _FEWEST_SITES:
        return None, 1.0
    xy = xy[sites]
    # A little over the usual distance to the sixth neighbour weighs some thirty sites at a time.
    distance, _ = cKDTree(xy, balanced_tree=False).query(xy[:: len(xy) // 200 + 1], [7])
    if not distance.any():
        return None, 1.0
    bandwidth = 1.2 * float(np.median(distance[distance > 0]))
    centres = grid_centres(xy, Kernel(bandwidth, gaussian=False, cut=4.5), rng)

    by_site = np.bincount(site_index, squares) / np.bincount(site_index)
    ratio = np.minimum(by_site, _LARGEST_RATIO)
    excess = (ratio / ratio.mean() - 1)[None].astype(np.float32)
    runs = single_runs(np.arange(len(xy)), np.zeros(len(xy)))
    neighbours = find_neighbours(xy, centres)
    states = gather(runs, neighbours, excess, np.ones_like(excess), len(centres), 1)
    mix = Blend(gain=1.0, fade=_PRIOR_SITES, by_precision=True)
    layer = Layer(centres, stride=1, mix=mix, prior=1.0, edge=0.0, share=0.0)

    # A site reaches itself through each of its centres, with the square of their kernel weight.
    blended, weight = blend(runs, neighbours, states, mix)
    link_site = np.repeat(np.arange(len(xy)), np.diff(neighbours.start))
    own = np.bincount(link_site, neighbours.weight**2, len(xy))
    weight = weight[0] + _PRIOR_SITES
    from_others = (blended[0] * weight - own * excess[0]) / (weight - own)
    return VarianceMap(layer, states[..., 0]), np.maximum(1 + from_others, _LEAST_RATIO)[site_index]
