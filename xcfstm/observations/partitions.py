"""A frame as a list of parts: one in memory, or the partitions of a dask-geopandas frame."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xcfstm.engine.compute.memory import defer_garbage_collection
from xcfstm.engine.compute.runner import find_client
from xcfstm.formula.design import Design
from xcfstm.observations.batches import EvaluatedBatch, RowBatch, evaluate

SAMPLE_ROWS = 100_000  # The formula takes its knots, centres and scales from about so many.
_MOST_LEVELS = 5_000  # More than a design matrix may have columns.
_FAN_IN = 8  # Samples that one task merges.

# Keyword arguments for each part in turn.
Each = Sequence[Mapping[str, Any]] | None


def is_partitioned(frame: Any) -> bool:
    """Tell whether this is a dask frame, without importing dask.dataframe."""
    return hasattr(type(frame), "npartitions") and hasattr(frame, "to_delayed")


@dataclass(frozen=True)
class Parts:
    """Parts in this process, on which functions run at once."""

    items: list[Any]

    @staticmethod
    def of(frame: Any) -> Parts:
        """Take a GeoDataFrame as one part, or a dask frame as its partitions."""
        return DaskParts(list(frame.to_delayed())) if is_partitioned(frame) else Parts([frame])

    def map(self, function: Callable[..., Any], each: Each = None, **shared: Any) -> Parts:
        """Make new parts, each `function(part, **shared, **each[i])`."""
        return Parts([call(item) for call, item in self._bind_arguments(function, each, shared)])

    def gather(self, function: Callable[..., Any], each: Each = None, **shared: Any) -> list[Any]:
        """As `map`, but the results are small and come to this process."""
        return self.map(function, each, **shared).items

    def select(self, which: Any) -> Parts:
        """Return the parts with these numbers."""
        return type(self)([self.items[i] for i in which])

    def fit_design(self, formula: str, n_rows: int, impute: bool) -> tuple[Design, Parts]:
        """Fit the formula to parts that are batches, and apply it to them."""
        (batch,) = self.items
        design, response, matrix = Design.fit(formula, batch.data, impute)
        return design, Parts([EvaluatedBatch.from_arrays(batch, response, matrix)])

    def _bind_arguments(
        self, function: Callable[..., Any], each: Each, shared: dict[str, Any]
    ) -> list[tuple[Callable[..., Any], Any]]:
        own = [{}] * len(self.items) if each is None else each
        return [
            (partial(function, **shared, **arguments), item)
            for arguments, item in zip(own, self.items, strict=True)
        ]


class DaskParts(Parts):
    """Parts that are Delayed, or futures while a distributed Client is active.

    Nothing is scattered: every part can be made again from the frame if its worker is lost.
    """

    def map(self, function: Callable[..., Any], each: Each = None, **shared: Any) -> Parts:
        return _persist(self._make_tasks(function, each, shared))

    def gather(self, function: Callable[..., Any], each: Each = None, **shared: Any) -> list[Any]:
        return _compute(self._make_tasks(function, each, shared))

    def fit_design(self, formula: str, n_rows: int, impute: bool) -> tuple[Design, Parts]:
        from dask import delayed

        share = SAMPLE_ROWS / n_rows
        samples = self._make_tasks(_sample, each=None, shared={"share": share})
        while len(samples) > 1:
            groups = [samples[i : i + _FAN_IN] for i in range(0, len(samples), _FAN_IN)]
            samples = [delayed(partial(_merge, share=share))(group) for group in groups]
        sample = _compute(samples)[0].sort_index().reset_index(drop=True)
        design, response, matrix = Design.fit(formula, sample, impute)
        if np.isfinite(response).all() and np.isfinite(matrix).all():
            return design, self.map(evaluate, design=design)
        # A bad row may have stood for a level or an extreme, so this design could reject good
        # rows too. The parts only mark their bad rows, and the caller tries again without them.
        shared = delayed(sample, traverse=False)
        mark = delayed(partial(_mark_bad_rows, formula=formula, impute=impute))
        return design, _persist([mark(item, shared) for item in self.items])

    def _make_tasks(
        self, function: Callable[..., Any], each: Each, shared: dict[str, Any]
    ) -> list[Any]:
        from dask import delayed

        # Inside a partial, dask neither searches nor rebuilds the arguments.
        return [delayed(call)(item) for call, item in self._bind_arguments(function, each, shared)]


def _persist(tasks: list[Any]) -> DaskParts:
    client = find_client(for_futures=True)
    return DaskParts(tasks if client is None else client.compute(tasks, optimize_graph=False))


def _compute(tasks: list[Any]) -> list[Any]:
    client = find_client(for_futures=True)
    with defer_garbage_collection(client):  # The tasks may read the partitions' geometries.
        if client is not None:  # Futures need it, whichever scheduler is configured.
            return client.gather(client.compute(tasks, optimize_graph=False))
        import dask

        return list(dask.compute(*tasks))


def stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join frames whose categorical columns may each know other categories."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    if len(frames) == 1:
        return frames[0]
    from dask.dataframe.dispatch import concat

    return concat(frames, uniform=True)


def _mark_bad_rows(
    batch: RowBatch, sample: pd.DataFrame, formula: str, impute: bool
) -> EvaluatedBatch:
    """Fit the formula to this part too. With the sample beside it, no term is constant."""
    both = stack([sample, batch.data]).reset_index(drop=True)
    _, response, matrix = Design.fit(formula, both, impute)
    return EvaluatedBatch.from_arrays(batch, response[len(sample) :], matrix[len(sample) :])


def _sample(batch: RowBatch, share: float) -> pd.DataFrame:
    """Draw a share of the rows, indexed by a sampling key from 0 to 1.

    The key is a hash of the row, so neither the order of rows nor the partitions change the draw.
    """
    contents = {
        "x": batch.locations.x[batch.location],
        "y": batch.locations.y[batch.location],
        "time": pd.util.hash_pandas_object(batch.times).to_numpy()[batch.time],
    }
    if batch.data.shape[1]:
        contents["data"] = pd.util.hash_pandas_object(batch.data, index=False).to_numpy()
    key = pd.util.hash_pandas_object(pd.DataFrame(contents, copy=False), index=False).to_numpy()
    return _thin(batch.data.set_axis(pd.Index(key / 2.0**64)), share)


def _merge(samples: list[pd.DataFrame], share: float) -> pd.DataFrame:
    return _thin(stack(samples), share)


def _thin(data: pd.DataFrame, share: float) -> pd.DataFrame:
    """Subsample by the key in the index, but keep every extreme and every level.

    A formula needs each column's extremes for its splines, and a row for each level, also of
    numbers that it may treat as categories. Interactions need each combination of levels.
    """
    key = data.index.to_numpy()
    keep = key <= share
    if keep.all():
        return data
    combination = np.zeros(len(data), np.int64)
    for _, values in data.items():
        is_number = values.dtype.kind in "iufmM"
        if is_number and values.notna().any():
            keep[[values.argmin(), values.argmax()]] = True
        if not is_number or values.iloc[: 2 * _MOST_LEVELS].nunique() <= _MOST_LEVELS:
            level, levels = pd.factorize(values, use_na_sentinel=False)
            keep[_pick_one_of_each(level, key)] = True
            finer, combinations = pd.factorize(combination * len(levels) + level)
            if len(combinations) <= _MOST_LEVELS:
                combination = finer
    keep[_pick_one_of_each(combination, key)] = True
    return data[keep]


def _pick_one_of_each(group: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Pick each group's row of lowest key, in enough groups to show if there are too many."""
    return pd.Series(key).groupby(group).idxmin().to_numpy()[: _MOST_LEVELS + 1]
