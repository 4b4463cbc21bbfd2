"""A frame as a list of parts: one in memory, or the partitions of a dask-geopandas frame."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xcfstm.inputs.batches import Batch, Evaluated, evaluate
from xcfstm.inputs.formula import Design

SAMPLE_ROWS = 100_000  # The formula learns its knots, centres and scales from about so many.
_MOST_LEVELS = 5_000  # More than a design matrix may have columns.
_FAN_IN = 8

Each = Sequence[Mapping[str, Any]] | None


def is_partitioned(frame: Any) -> bool:
    return hasattr(type(frame), "npartitions") and hasattr(frame, "to_delayed")


@dataclass(frozen=True)
class Parts:
    """Parts in this process, on which functions run at once."""

    items: list[Any]

    @staticmethod
    def of(frame: Any) -> Parts:
        return DaskParts(list(frame.to_delayed())) if is_partitioned(frame) else Parts([frame])

    def map(self, function: Callable[..., Any], each: Each = None, **shared: Any) -> Parts:
        """New parts: `function(part, **shared, **each[i])`."""
        return Parts([call(item) for call, item in self._calls(function, each, shared)])

    def gather(self, function: Callable[..., Any], each: Each = None, **shared: Any) -> list[Any]:
        """As `map`, but the results are small and come to this process."""
        return self.map(function, each, **shared).items

    def select(self, which: Any) -> Parts:
        return type(self)([self.items[i] for i in which])

    def fit_design(self, formula: str, n_rows: int) -> tuple[Design, Parts]:
        """Learn the formula from parts that are batches, and apply it to them."""
        (batch,) = self.items
        design, response, matrix = Design.fit(formula, batch.data)
        return design, Parts([Evaluated.of(batch, response, matrix)])

    def _calls(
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
        return _persist(self._tasks(function, each, shared))

    def gather(self, function: Callable[..., Any], each: Each = None, **shared: Any) -> list[Any]:
        return _compute(self._tasks(function, each, shared))

    def fit_design(self, formula: str, n_rows: int) -> tuple[Design, Parts]:
        from dask import delayed

        samples = self._tasks(_sample, None, {"share": SAMPLE_ROWS / n_rows})
        while len(samples) > 1:
            groups = [samples[i : i + _FAN_IN] for i in range(0, len(samples), _FAN_IN)]
            samples = [delayed(partial(_merge, share=SAMPLE_ROWS / n_rows))(g) for g in groups]
        sample = _compute(samples)[0].sort_index().reset_index(drop=True)
        design, response, matrix = Design.fit(formula, sample)
        if np.isfinite(response).all() and np.isfinite(matrix).all():
            return design, self.map(evaluate, design=design)
        # A bad row may have stood for a level or an extreme, so this design could reject good
        # rows too. The parts only mark their bad rows, and the caller tries again without them.
        shared = delayed(sample, traverse=False)
        mark = delayed(partial(_mark_bad_rows, formula=formula))
        return design, _persist([mark(item, shared) for item in self.items])

    def _tasks(self, function: Callable[..., Any], each: Each, shared: dict[str, Any]) -> list[Any]:
        from dask import delayed

        # Inside a partial, dask neither searches nor rebuilds the arguments.
        return [delayed(call)(item) for call, item in self._calls(function, each, shared)]


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    import distributed

    try:
        return distributed.get_client()
    except ValueError:
        return None


def _persist(tasks: list[Any]) -> DaskParts:
    client = _active_client()
    return DaskParts(tasks if client is None else client.compute(tasks, optimize_graph=False))


def _compute(tasks: list[Any]) -> list[Any]:
    client = _active_client()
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


def _mark_bad_rows(batch: Batch, sample: pd.DataFrame, formula: str) -> Evaluated:
    """Fit the formula to this part too. With the sample beside it, no term is constant."""
    _, response, matrix = Design.fit(formula, stack([sample, batch.data]).reset_index(drop=True))
    return Evaluated.of(batch, response[len(sample) :], matrix[len(sample) :])


def _sample(batch: Batch, share: float) -> pd.DataFrame:
    """Draw by a hash of each row, so that neither order nor partitions change the draw."""
    keys = {
        "x": batch.spots.x[batch.spot],
        "y": batch.spots.y[batch.spot],
        "time": pd.util.hash_pandas_object(batch.times).to_numpy()[batch.time],
    }
    if batch.data.shape[1]:
        keys["data"] = pd.util.hash_pandas_object(batch.data, index=False).to_numpy()
    lot = pd.util.hash_pandas_object(pd.DataFrame(keys, copy=False), index=False).to_numpy()
    return _thin(batch.data.set_axis(pd.Index(lot / 2.0**64)), share)


def _merge(samples: list[pd.DataFrame], share: float) -> pd.DataFrame:
    return _thin(stack(samples), share)


def _thin(data: pd.DataFrame, share: float) -> pd.DataFrame:
    """The rows whose lot (the index) is under `share`, and those that a formula must see.

    These are each column's extremes and a row for each level, also of numbers that the formula
    may treat as categories, and for each combination of levels, which interactions need.
    """
    lot = data.index.to_numpy()
    keep = lot <= share
    if keep.all():
        return data
    combination = np.zeros(len(data), np.int64)
    for _, values in data.items():
        is_number = values.dtype.kind in "iufmM"
        if is_number:
            keep[[values.argmin(), values.argmax()]] = True
        if not is_number or values.iloc[: 2 * _MOST_LEVELS].nunique() <= _MOST_LEVELS:
            level, levels = pd.factorize(values)
            keep[_lowest_lots(level, lot)] = True
            finer, combinations = pd.factorize(combination * len(levels) + level)
            if len(combinations) <= _MOST_LEVELS:
                combination = finer
    keep[_lowest_lots(combination, lot)] = True
    return data[keep]


def _lowest_lots(group: np.ndarray, lot: np.ndarray) -> np.ndarray:
    """One row of each group, or of just enough groups to show that there are too many."""
    return pd.Series(lot).groupby(group).idxmin().to_numpy()[: _MOST_LEVELS + 1]
