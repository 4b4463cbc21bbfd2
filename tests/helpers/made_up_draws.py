"""Draws and support with known values, to add to made-up maps."""

import dask.array as da
import numpy as np


def with_draws(maps, n_draws=40, per_chunk=8, computed=None):
    """The same maps with lazy draws, whose errors are shared by cells and partly by steps.

    `computed` is a list that collects the index of each chunk of draws that is computed.
    """
    rng = np.random.default_rng(1)
    lasting = rng.normal(0, 0.1, (n_draws, 1, 1, 1))
    passing = rng.normal(0, 0.03, (n_draws, maps.sizes["time"], 1, 1))
    factor = da.from_array((1 + lasting + passing).astype("float32"), (per_chunk, 1, 1, 1))

    def record(block, block_id=None):
        if computed is not None:
            computed.append(block_id)
        return block

    draws = factor * maps.prediction.data
    draws = draws.map_blocks(record, meta=np.empty((0,) * 4, "float32"))
    dims = ("draw", *maps.prediction.dims)
    drawn = maps.assign(prediction_draw=(dims, draws, maps.prediction.attrs))
    return drawn.assign_coords(draw=np.arange(n_draws))


def with_support(maps):
    """The same maps with a support that falls from 1 in the west to 0 in the east."""
    falling = (maps.x.max() - maps.x) / (maps.x.max() - maps.x.min())
    return maps.assign(support=(0 * maps.prediction + falling).astype("float32"))
