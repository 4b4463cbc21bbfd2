"""Regression trees as plain arrays, so that predicting and loading need no LightGBM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.compute.jit import allocating

MAX_DEPTH = 8
_BLOCK_ROWS = 64  # Rows that go down a tree together, so that their loads overlap.


@dataclass(frozen=True)
class Trees:
    """Trees whose leaf values add up. Their nodes are numbered in one series.

    Every row takes `MAX_DEPTH` steps from each root, and a leaf is its own child. The walk thus
    has no branch to mispredict, and no file can make it go on for ever.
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
        """Return the sum of the trees for each row of a (row, feature) array."""
        features = np.ascontiguousarray(features, np.float32)
        arrays = self.root, self.feature, self.threshold, self.children.ravel(), self.value
        return _sum_leaves(features, *arrays)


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


@allocating
def _sum_leaves(
    features: np.ndarray,
    root: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    children: np.ndarray,
    value: np.ndarray,
) -> np.ndarray:
    total = np.zeros(len(features))
    nodes = np.empty(_BLOCK_ROWS, np.uint32)
    for first in range(0, len(features), _BLOCK_ROWS):
        block = features[first : first + _BLOCK_ROWS]
        for start in root:
            nodes[:] = start
            for _ in range(MAX_DEPTH):
                for row in range(len(block)):
                    node = nodes[row]
                    is_above = block[np.uint32(row), feature[node]] > threshold[node]
                    nodes[row] = children[np.uint64(node + node + np.uint32(is_above))]
            for row in range(len(block)):
                total[first + row] += value[nodes[row]]
    return total
