"""The fitted correction, evaluated at any rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xcfstm.engine.boosting.features import N_LINEAR_FEATURES, RowInputs, SiteMeans
from xcfstm.engine.boosting.trees import Trees

_BATCH_ROWS = 16_384  # Features take hundreds of bytes a row, so they are made a batch at a time.


@dataclass(frozen=True)
class Booster:
    """A correction of the linear predictor, on the engine's scale.

    It is a constant, a weighted sum of the first features, and the trees.
    """

    sites: SiteMeans
    intercept: float
    slopes: np.ndarray  # (N_LINEAR_FEATURES,)
    trees: Trees

    def predict(self, xy: np.ndarray, rows: RowInputs) -> np.ndarray:
        """Return the (row,) correction, which is NaN where the predictor is not finite."""
        correction = np.full(len(rows.eta), np.nan)
        for batch, features in iterate_features(self.sites, xy, rows):
            correction[batch] = self.predict_features(features)
        return correction

    def predict_features(self, features: np.ndarray) -> np.ndarray:
        linear = np.einsum("nf,f->n", features[:, :N_LINEAR_FEATURES], self.slopes)
        return self.intercept + linear + self.trees.predict(features)


def iterate_features(
    sites: SiteMeans, xy: np.ndarray, rows: RowInputs, leave_out: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the numbers of some rows and their features, until all finite rows have come."""
    usable = np.flatnonzero(np.isfinite(rows.eta))
    order = usable[np.argsort(rows.location[usable], kind="stable")]
    for first in range(0, len(order), _BATCH_ROWS):
        batch = order[first : first + _BATCH_ROWS]
        used, location = np.unique(rows.location[batch], return_inverse=True)
        chosen = rows.take(batch)._replace(location=location)
        radius = None if leave_out is None else leave_out[used]
        yield batch, sites.build_features(xy[used], chosen, radius)
