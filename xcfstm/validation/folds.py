"""Which rows each fold of a cross-validation is fitted to, and which it holds out."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from xcfstm._errors import InputError, count
from xcfstm.engine.table import Rows

_SCHEMES = {
    "site": "by site",
    "block": "by block of neighbouring sites",
    "time": "by time, each forecast from the steps before it",
    "row": "by row",
}


@dataclass(frozen=True)
class Split:
    """Masks over the usable rows."""

    number: int
    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Scheme:
    """The `folds=` and `by=` arguments."""

    n_folds: int
    by: Any

    @classmethod
    def of(cls, folds: Any, by: Any, time: Any) -> Scheme:
        if _is_splitter(folds) and isinstance(by, str) and by == "site":
            return cls(0, folds)  # Where scikit-learn's users would put it.
        if not isinstance(folds, Integral) or folds < 2:
            raise InputError(f"folds must be a whole number from 2, not {folds!r}.")
        if not isinstance(by, str):
            if not (_is_splitter(by) or isinstance(by, Iterable)):
                raise InputError(_unknown(f"by= is a {type(by).__name__}"))
        elif by not in _SCHEMES:
            raise InputError(_unknown(f"by={by!r} is unknown"))
        elif by == "time" and time is False:
            raise InputError("by='time' has no meaning with time=False. Use by='site' or 'block'.")
        return cls(int(folds), by)

    def __str__(self) -> str:
        if isinstance(self.by, str):
            return _SCHEMES[self.by]
        return f"by {type(self.by).__name__}" if _is_splitter(self.by) else "as given"

    def split(self, rows: Rows, sites: np.ndarray, n_input: int, seed: int) -> list[Split]:
        """`n_input` counts the rows of the user's frame, usable or not."""
        if not isinstance(self.by, str):
            pairs = _ask(self.by, rows, sites, n_input) if _is_splitter(self.by) else self.by
            return _given_splits(pairs, rows.position, n_input)
        n_folds, rng = self.n_folds, np.random.default_rng(seed)
        if self.by == "time":
            return _rolling_origin(rows.step, n_folds)
        n_units, unit = (len(rows.site), "row") if self.by == "row" else (len(sites), "site")
        if n_folds > n_units:
            raise InputError(
                f"folds={n_folds:,} is more than the {count(n_units, unit)}. Use fewer folds."
            )
        if self.by == "row":
            fold = np.empty(n_units, np.intp)
            fold[_by_content(rows)] = rng.permutation(n_units) % n_folds
        elif self.by == "site":
            fold = (rng.permutation(n_units) % n_folds)[rows.site]
        else:
            fold = _blocks(sites.round(3), n_folds)[rows.site]  # Rounding errors break no ties.
        return [Split(number, fold != number, fold == number) for number in range(n_folds)]


def _is_splitter(value: Any) -> bool:
    return hasattr(value, "split") and not isinstance(value, str | bytes | type)


def _unknown(what: str) -> str:
    return (
        f"{what}. Use one of {list(_SCHEMES)}, a scikit-learn splitter such as KFold(5), or "
        "pairs of training and test positions."
    )


def _by_content(rows: Rows) -> np.ndarray:
    """An order that shuffling the frame does not change. The response only breaks last ties."""
    known = [column for column in (rows.weight, rows.offset) if column is not None]
    return np.lexsort([rows.response, *known, *rows.design.T, rows.step, rows.site])


def _blocks(xy: np.ndarray, n_blocks: int) -> np.ndarray:
    """Rectangles with equally many sites, made by cutting across the longer side."""
    block = np.zeros(len(xy), np.intp)
    if n_blocks > 1:
        order = np.argsort(xy[:, np.argmax(np.ptp(xy, axis=0))], kind="stable")
        n_low = n_blocks // 2
        low, high = np.split(order, [len(xy) * n_low // n_blocks])
        block[low] = _blocks(xy[low], n_low)
        block[high] = n_low + _blocks(xy[high], n_blocks - n_low)
    return block


def _rolling_origin(step: np.ndarray, n_folds: int) -> list[Split]:
    steps = np.unique(step)
    size = len(steps) // (n_folds + 1)
    if size == 0:
        cure = f"Use folds={len(steps) - 1} or" if len(steps) > 2 else "Use by='site' or"
        raise InputError(
            f"by='time' with {n_folds:,} folds needs {n_folds + 1:,} steps with data, but there "
            f"are only {len(steps):,}. {cure} a finer freq=."
        )
    windows = steps[-size * n_folds :].reshape(n_folds, size)
    return [
        Split(number, step < window[0], (step >= window[0]) & (step <= window[-1]))
        for number, window in enumerate(windows)
    ]


def _ask(splitter: Any, rows: Rows, sites: np.ndarray, n_input: int) -> list[Any]:
    """The splitter sees every row of the frame, so that its positions are the user's."""
    # An unusable row looks like the next usable one, since splitters refuse NaN.
    like = np.searchsorted(rows.position, np.arange(n_input)).clip(max=len(rows.position) - 1)
    site, accepted = rows.site[like], inspect.signature(splitter.split).parameters
    offered = {"y": rows.response[like], "groups": site}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        try:
            wanted = {name: values for name, values in offered.items() if name in accepted}
            return list(splitter.split(sites[site], **wanted))
        except ValueError as error:
            raise InputError(
                f"{type(splitter).__name__} cannot split these {count(n_input, 'row')}: {error}"
            ) from error


def _given_splits(pairs: Iterable[Any], usable: np.ndarray, n_input: int) -> list[Split]:
    splits = []
    for number, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(_unknown(f"by= holds a {type(pair).__name__} that is not a pair"))
        train, test = (_mask(side, n_input, number) for side in pair)
        if n_both := int(np.count_nonzero(train & test)):
            raise InputError(
                f"Fold {number} has {count(n_both, 'row')} both for training and for testing, "
                "which would flatter the scores. Keep each row on one side."
            )
        if test[usable].any():
            splits.append(Split(number, train[usable], test[usable]))
    if not splits:
        raise InputError(
            "by= holds out no usable row. If it is a generator that was used before, make it again."
        )
    return splits


def _mask(side: Any, n_input: int, number: int) -> np.ndarray:
    given = np.asarray(side)
    if given.dtype == bool and given.shape == (n_input,):
        return given
    are_positions = given.dtype.kind in "iu" and np.all((given >= 0) & (given < n_input))
    if given.ndim != 1 or (given.size and not are_positions):
        raise InputError(
            f"Fold {number} must give rows by their positions, from 0 to {n_input - 1:,}, or by a "
            f"boolean for each of the {count(n_input, 'row')}. Index labels will not do."
        )
    mask = np.zeros(n_input, bool)
    mask[given.astype(np.intp)] = True
    if np.count_nonzero(mask) < given.size:
        raise InputError(
            f"Fold {number} lists {count(given.size - int(mask.sum()), 'row')} again. Give each "
            "row once; to make some count for more, use weights=."
        )
    return mask
