"""Which rows each fold of a cross-validation is fitted to, and which it holds out."""

from __future__ import annotations

import inspect
import warnings
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count
from xcfstm.engine.rows.table import Rows, Table
from xcfstm.engine.space.sites import Layout

_SCHEMES = {
    "site": "by site",
    "block": "by block of neighbouring sites",
    "time": "by time, each forecast from the steps before it",
    "row": "by row",
}


@dataclass(frozen=True)
class Split:
    """One fold's training and test rows, as masks over the usable rows.

    They are kept compressed, since all folds' masks together could outweigh the rows.
    """

    number: int
    n_rows: int
    packed: tuple[bytes, ...]
    unit: np.ndarray | None = None  # Numbers the rows that are held out as one, if not all are.

    @classmethod
    def of(cls, number: int, train: np.ndarray, test: np.ndarray, unit: Any = None) -> Split:
        packed = tuple(zlib.compress(np.packbits(mask).tobytes()) for mask in (train, test))
        return cls(number, len(train), packed, unit)

    @property
    def train(self) -> np.ndarray:
        return self._unpack(self.packed[0])

    @property
    def test(self) -> np.ndarray:
        return self._unpack(self.packed[1])

    def _unpack(self, packed: bytes) -> np.ndarray:
        bits = np.frombuffer(zlib.decompress(packed), np.uint8)
        return np.unpackbits(bits, count=self.n_rows).view(bool)


@dataclass(frozen=True)
class Scheme:
    """How to make the folds: the checked `folds=` and `by=` arguments."""

    n_folds: int
    by: Any

    @classmethod
    def from_arguments(cls, folds: Any, by: Any, time: Any) -> Scheme:
        if _is_splitter(folds) and isinstance(by, str) and by == "site":
            return cls(n_folds=0, by=folds)  # scikit-learn's users put a splitter first.
        if not isinstance(folds, Integral) or folds < 2:
            raise InputError(f"folds must be a whole number from 2, not {folds!r}.")
        if not isinstance(by, str):
            if not (_is_splitter(by) or isinstance(by, Iterable)):
                raise _refuse_scheme(spell("{by} is a ") + type(by).__name__)
        elif by not in _SCHEMES:
            raise _refuse_scheme(spell("{by} is unknown", by=by))
        elif by == "time" and time is False:
            raise InputError(
                spell("{by} has no meaning with {time}.", by="time", time=False),
                spell("Use {by} or 'block'.", by="site"),
            )
        return cls(int(folds), by)

    def __str__(self) -> str:
        if isinstance(self.by, str):
            return _SCHEMES[self.by]
        return f"by {type(self.by).__name__}" if _is_splitter(self.by) else "as given"

    def split(self, table: Table, n_input: int, seed: int) -> list[Split]:
        """Make the folds of a table that has one part, with any copies on one side of each.

        `n_input` counts the rows of the user's frame, usable or not.
        """
        (rows,) = table.parts
        sites = table.sites
        is_copied = np.zeros(len(rows.site), bool)
        layout = Layout.of(sites, table.original_site)
        if layout.original is not None:
            # From here on a site, its near-copies and its near neighbours are one site.
            original_site = layout.order[layout.original[layout.rank]]
            originals, group = np.unique(original_site, return_inverse=True)
            sites = sites[originals]
            rows = replace(rows, site=group[rows.site])
        if table.original_site is not None:
            copies = np.bincount(table.original_site)[table.original_site]
            is_copied = copies[table.parts[0].site] > 1
        if not isinstance(self.by, str):
            if _is_splitter(self.by):
                splits = _run_splitter(self.by, rows, sites, n_input)
            else:
                splits = _read_splits(self.by, rows.position, n_input)
            if len(splits) == 1 or np.max(sum(split.test for split in splits)) > 1:
                splits = [replace(split, unit=rows.site) for split in splits]
            return _drop_copies_of_test_rows(splits, rows, is_copied)
        n_folds = self.n_folds
        if self.by == "time":
            return _split_by_rolling_origin(rows.step, n_folds)

        unit_of_row = _number_distinct_rows(rows, is_copied) if self.by == "row" else rows.site
        n_units = int(unit_of_row.max()) + 1
        if n_folds > n_units:
            units = count(n_units, "row" if self.by == "row" else "site")
            raise InputError(
                spell("{folds} is more than the ", folds=n_folds) + f"{units}.", "Use fewer folds."
            )
        if self.by == "block":
            # Millimetres, so that the rounding errors of a projection break no ties.
            fold_of_unit = _cut_blocks(sites.round(3), n_folds)
        else:
            fold_of_unit = np.random.default_rng(seed).permutation(n_units) % n_folds
        fold = fold_of_unit[unit_of_row]
        unit = None if self.by == "block" else unit_of_row
        return [Split.of(own, fold != own, fold == own, unit) for own in range(n_folds)]


def _is_splitter(value: Any) -> bool:
    return hasattr(value, "split") and not isinstance(value, str | bytes | type)


def _refuse_scheme(problem: str) -> InputError:
    return InputError(
        problem + ".",
        f"Use one of {list(_SCHEMES)}, a scikit-learn splitter such as KFold(5), or pairs of "
        "training and test positions.",
    )


def _number_distinct_rows(rows: Rows, is_copied: np.ndarray) -> np.ndarray:
    """Give equal rows one number, in an order that shuffling the frame does not change.

    Near-copies may differ in their last digits, so a copied site's rows at a step count as equal.
    """
    known = [column for column in (rows.weight, rows.offset) if column is not None]
    values = [
        np.where(is_copied, 0.0, column) for column in (rows.response, *known, *rows.design.T)
    ]
    keys = [*values, rows.step, rows.site]
    order = np.lexsort(keys)
    is_new = np.zeros(len(order), bool)
    for key in keys:
        is_new[1:] |= np.diff(key[order]) != 0
    number = np.empty(len(order), np.intp)
    number[order] = np.cumsum(is_new)
    return number


def _drop_copies_of_test_rows(
    splits: list[Split], rows: Rows, is_copied: np.ndarray
) -> list[Split]:
    if not is_copied.any():
        return splits
    number = _number_distinct_rows(rows, is_copied)
    kept = []
    for split in splits:
        copies_a_test_row = is_copied & np.isin(number, number[split.test])
        train = split.train & ~copies_a_test_row
        kept.append(Split.of(split.number, train, split.test, split.unit))
    return kept


def _cut_blocks(xy: np.ndarray, n_blocks: int) -> np.ndarray:
    """Number rectangles with equally many sites, by cutting across the longer side in turn."""
    block = np.zeros(len(xy), np.intp)
    if n_blocks > 1:
        longer_side = np.argmax(np.ptp(xy, axis=0))
        order = np.argsort(xy[:, longer_side], kind="stable")
        n_low = n_blocks // 2
        low, high = np.split(order, [len(xy) * n_low // n_blocks])
        block[low] = _cut_blocks(xy[low], n_low)
        block[high] = n_low + _cut_blocks(xy[high], n_blocks - n_low)
    return block


def _split_by_rolling_origin(step: np.ndarray, n_folds: int) -> list[Split]:
    steps = np.unique(step)
    size = len(steps) // (n_folds + 1)
    if size == 0:
        instead = (
            spell("Use {folds} or", folds=len(steps) - 1)
            if len(steps) > 2
            else spell("Use {by} or", by="site")
        )
        raise InputError(
            spell("{by} with ", by="time")
            + f"{n_folds:,} folds needs {n_folds + 1:,} steps with data, but there are only "
            f"{len(steps):,}.",
            instead + spell(" a finer {freq}."),
        )
    windows = steps[-size * n_folds :].reshape(n_folds, size)
    return [
        Split.of(number, step < window[0], (step >= window[0]) & (step <= window[-1]))
        for number, window in enumerate(windows)
    ]


def _run_splitter(splitter: Any, rows: Rows, sites: np.ndarray, n_input: int) -> list[Split]:
    """Split every row of the frame, so that the splitter's positions are the user's."""
    # An unusable row looks like the next usable one, since splitters refuse NaN.
    stand_in = np.searchsorted(rows.position, np.arange(n_input)).clip(max=len(rows.position) - 1)
    site = rows.site[stand_in]
    offered = {"y": rows.response[stand_in], "groups": site}
    accepted = inspect.signature(splitter.split).parameters
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        try:
            wanted = {name: values for name, values in offered.items() if name in accepted}
            return _read_splits(splitter.split(sites[site], **wanted), rows.position, n_input)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{type(splitter).__name__} cannot split these {count(n_input, 'row')}: {error}"
            ) from error


def _read_splits(pairs: Iterable[Any], usable: np.ndarray, n_input: int) -> list[Split]:
    """Check a user's pairs of training and test rows, and keep the `usable` positions of each."""
    splits = []
    for number, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise _refuse_scheme(
                spell("{by} holds a ") + f"{type(pair).__name__} that is not a pair"
            )
        train, test = (_read_mask(side, n_input, number) for side in pair)
        if n_both := int(np.count_nonzero(train & test)):
            raise InputError(
                f"Fold {number} has {count(n_both, 'row')} both for training and for testing, "
                "which would flatter the scores.",
                "Keep each row on one side.",
            )
        if test[usable].any():
            splits.append(Split.of(number, train[usable], test[usable]))
    if not splits:
        raise InputError(
            spell("{by} holds out no usable row."),
            "If it is a generator that was used before, make it again.",
        )
    return splits


def _read_mask(side: Any, n_input: int, number: int) -> np.ndarray:
    given = np.asarray(side)
    if given.dtype == bool and given.shape == (n_input,):
        return given
    are_positions = given.dtype.kind in "iu" and np.all((given >= 0) & (given < n_input))
    if given.ndim != 1 or (given.size and not are_positions):
        raise InputError(
            f"Fold {number} must give rows by their positions, from 0 to {n_input - 1:,}, or by a "
            f"boolean for each of the {count(n_input, 'row')}.",
            "Index labels will not do.",
        )
    mask = np.zeros(n_input, bool)
    mask[given.astype(np.intp)] = True
    if np.count_nonzero(mask) < given.size:
        raise InputError(
            f"Fold {number} lists {count(given.size - int(mask.sum()), 'row')} again.",
            spell("Give each row once; to make some count for more, use {weights}."),
        )
    return mask
