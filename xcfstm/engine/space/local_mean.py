"""The kernel mean of a covariate around any location, over all steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xcfstm.engine.compute.runs import single_runs
from xcfstm.engine.space.cells import Tiles, blend_tiles
from xcfstm.engine.space.centres import Centres
from xcfstm.engine.space.local_sums import Blend, blend, gather
from xcfstm.engine.space.neighbours import Neighbours

# Each centre counts by the weight of its rows. Past the last centre the mean fades to zero.
_MIX = Blend(gain=1.0, fade=1e-3, by_precision=True)


@dataclass(frozen=True)
class LocalMean:
    """A covariate's sums at the centres of a scale."""

    sums: np.ndarray  # (centre, 1, 2) Of k·w·x and k·w, with w in units of a row's usual weight.

    @staticmethod
    def sum_locations(
        neighbours: Neighbours, total: np.ndarray, weight: np.ndarray, n_centres: int
    ) -> np.ndarray:
        """Turn the sums of w·x and w at some locations into their part of `sums`."""
        pair = np.array([[total], [weight]], np.float32)
        runs = single_runs(np.arange(len(total)), np.zeros(len(total)))
        return gather(runs, neighbours, pair[0], pair[1], n_centres, 1)[..., 0]

    def at_locations(self, neighbours: Neighbours, mix: Blend = _MIX) -> np.ndarray:
        """Evaluate it at the locations that `neighbours` links to its centres."""
        n_locations = len(neighbours.support)
        runs = single_runs(np.arange(n_locations), np.zeros(n_locations))
        mean, _ = blend(runs, neighbours, self.sums[..., None], mix)
        return mean[0]

    def at_tiles(self, tiles: Tiles, centres: Centres, mix: Blend = _MIX) -> np.ndarray:
        """Evaluate it at a map's cells."""
        mean = tiles.zeros(1)
        blend_tiles(tiles, centres, self.sums, np.zeros(1, int), mix, mean, tiles.zeros(1))
        return mean[0, : tiles.n_cells]
