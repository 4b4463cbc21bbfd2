"""Regression trees as plain arrays, so that predicting and loading need no LightGBM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.compute.jit import force_inlined, kernel
from xcfstm.engine.compute.simd import aligned, filled, load, store, where

MAX_DEPTH = 8
_BLOCK_ROWS = 512  # Rows for which a tree is pruned once.
_WIDTH = 64  # Rows that meet a split together.

# A leaf of a pruned tree. It takes those rows of its `source`, an earlier leaf, whose `feature` is
# above `threshold`. They then stand at `node`, after `depth` steps, and end with `value`.
_LEAF = np.dtype(
    [(name, np.uint32) for name in ("feature", "node", "depth")]
    + [(name, np.float32) for name in ("source", "threshold", "value")]
)


@dataclass(frozen=True)
class Trees:
    """Trees whose leaf values add up. Their nodes are numbered in one series.

    A leaf is its own child. A row takes at most `MAX_DEPTH` steps from each root, so no file can
    make it go on for ever.
    """

    root: np.ndarray  # (tree,)
    feature: np.ndarray  # (node,)
    threshold: np.ndarray  # (node,)
    children: np.ndarray  # (node, 2): where to go at or below the threshold, and above it.
    value: np.ndarray  # (node,)

    @classmethod
    def from_lightgbm(cls, text: str) -> Trees:
        """Convert the text of a model that LightGBM has just trained on complete numbers."""
        blocks = text.split("end of trees")[0].split("\nTree=")[1:]
        return cls.concatenate([_read_tree(block) for block in blocks])

    @classmethod
    def concatenate(cls, parts: Sequence[Trees], factor: float = 1.0) -> Trees:
        """Return the trees that predict `factor` times the sum of the parts."""
        firsts = np.cumsum([0] + [len(part.value) for part in parts[:-1]]).astype(np.uint32)
        shifted = list(zip(parts, firsts, strict=True))
        return cls(
            root=np.concatenate([part.root + first for part, first in shifted]),
            feature=np.concatenate([part.feature for part in parts]),
            threshold=np.concatenate([part.threshold for part in parts]),
            children=np.concatenate([part.children + first for part, first in shifted]),
            value=np.concatenate([part.value for part in parts]) * np.float32(factor),
        )

    def on_columns(self, columns: np.ndarray) -> Trees:
        """Return the trees that read each feature from the given column of a wider array."""
        return replace(self, feature=columns[self.feature].astype(np.uint32))

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Return the sum of the trees for each row of a (row, feature) array.

        It is quickest if consecutive rows are alike, but no row's sum depends on the others.
        """
        arrays = self.root, self.feature, self.threshold, self.children, self.value
        total = np.zeros(len(features) + _WIDTH)  # With room for the last vector's idle lanes.
        leaves = np.empty(2**MAX_DEPTH + 1, _LEAF)
        block, values = aligned((features.shape[1], _BLOCK_ROWS)), aligned((_WIDTH,))
        for first in range(0, len(features), _BLOCK_ROWS):
            n_rows = min(_BLOCK_ROWS, len(features) - first)
            rows = block[:, :n_rows]
            rows[:] = features[first : first + n_rows].T
            bounds = rows.min(axis=1), rows.max(axis=1)
            _add_trees(arrays, block, n_rows, bounds, leaves, values, total[first:])
        return total[: len(features)]


def _read_tree(block: str) -> Trees:
    entries = dict(line.split("=", 1) for line in block.splitlines() if "=" in line)

    def read(name: str, dtype: type) -> np.ndarray:
        return np.array(entries[name].split(), dtype)

    leaf_value = read("leaf_value", float)
    n_splits = len(leaf_value) - 1
    leaves = np.arange(n_splits, n_splits + len(leaf_value))
    children = np.column_stack([read("left_child", int), read("right_child", int)])
    # LightGBM writes leaf i as the negative number ~i.
    children = np.where(children < 0, n_splits + ~children, children)
    return Trees(
        root=np.zeros(1, np.uint32),
        feature=np.append(read("split_feature", int), 0 * leaves).astype(np.uint32),
        threshold=_round_down(np.append(read("threshold", float), 0 * leaves)),
        children=np.vstack([children, np.column_stack([leaves, leaves])]).astype(np.uint32),
        value=np.append(np.zeros(n_splits), leaf_value).astype(np.float32),
    )


def _round_down(threshold: np.ndarray) -> np.ndarray:
    """Give single floats that split single features just as the double ones do."""
    single = threshold.astype(np.float32)
    return np.where(single > threshold, np.nextafter(single, np.float32(-np.inf)), single)


@force_inlined
def _prune(trees: tuple, root: int, bounds: tuple, leaves: np.ndarray) -> int:
    """List the leaves that features between some bounds can reach, and return their number."""
    _, feature, threshold, children, value = trees
    low, high = bounds
    leaves[0].node, leaves[0].depth = root, 0
    n_done, n_leaves = 0, 1
    while n_done < n_leaves:
        leaf = leaves[np.uint64(n_done)]
        node = leaf.node
        for depth in range(leaf.depth, MAX_DEPTH):
            if children[node, 0] == node == children[node, 1]:
                break
            new = leaves[np.uint64(n_leaves)]
            new.source, new.feature, new.threshold = n_done, feature[node], threshold[node]
            new.node, new.depth = children[node, 1], depth + 1
            all_above = low[new.feature] > new.threshold
            none_above = high[new.feature] <= new.threshold
            n_leaves += not (all_above | none_above)  # Otherwise the next one overwrites it.
            node = children[node, np.uint64(all_above)]
        leaf.value = value[node]
        n_done += 1
    return n_leaves


@kernel
def _add_trees(
    trees: tuple,
    block: np.ndarray,
    n_rows: int,
    bounds: tuple,
    leaves: np.ndarray,
    values: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add the trees at a (feature, row) block. Every row meets every split that pruning leaves."""
    for root in trees[0]:
        n_leaves = _prune(trees, root, bounds, leaves)
        for first in range(0, n_rows, _WIDTH):
            at, value = filled(np.float32(0), _WIDTH), filled(leaves[0].value, _WIDTH)
            for number in range(1, n_leaves):
                leaf = leaves[np.uint64(number)]
                feature = load(block, (leaf.feature, first), _WIDTH)
                feature = where(at, "==", leaf.source, feature, -np.inf)
                at = where(feature, ">", leaf.threshold, number, at)
                value = where(feature, ">", leaf.threshold, leaf.value, value)
            store(values, 0, value)
            for row in range(_WIDTH):
                total[np.uint64(first + row)] += values[row]
