"""Splits the linear predictor among the covariates, the time and the location.

Each row is evaluated with several designs at once. They lead from a *standard* design to the row's
own, one group of columns at a time, and the group is credited with the move that it makes. What
the standard design gets belongs to the time and the location. So the parts always add up, and a
term needs only `evaluate` to be explained.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.terms.base import Role

_BATCH_NUMBERS = 4_000_000  # In the designs of one batch of rows.
_TIME_LOCATIONS = 128  # A step's part is the mean over so many of the fitted locations.
# Trees are costly, and an average of dummies means nothing to them. So a few real rows are their
# standards, and a smaller sample gives their mean.
_TREE_STANDARDS = 8
_TREE_SAMPLE = 1000


class PlacedRows(NamedTuple):
    """Rows, with coordinates (row, 2), steps (row,) and a design (row, column)."""

    xy: np.ndarray
    step: np.ndarray
    design: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> PlacedRows:
        return PlacedRows(*(member[chosen] for member in self))


@dataclass(frozen=True)
class Attribution:
    """Splits the terms of some roles into parts: each group of columns, time, and location."""

    fitted: Fitted
    roles: Sequence[Role]
    groups: Sequence[Sequence[int]]
    sample: PlacedRows  # Of the fitted rows.
    standards: np.ndarray  # (standard, column)

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each part over the fitted rows."""
        return self.split(self.sample).mean(axis=0)

    def split(self, rows: PlacedRows) -> np.ndarray:
        """Give the parts by (row, part). They sum to the terms' value."""
        n_batches = -(-rows.design.size * self._is_own[..., 0].size // _BATCH_NUMBERS)
        batches = np.array_split(np.arange(len(rows.step)), min(n_batches, len(rows.step)))
        parts = np.vstack([self._split_by_group(rows.take(batch)) for batch in batches])
        steps, step_index = np.unique(rows.step, return_inverse=True)
        time = self._average_locations(steps)[step_index]
        return np.column_stack([parts[:, :-1], time, parts[:, -1] - time])

    @cached_property
    def _turns(self) -> np.ndarray:
        """When each group moves, by (standard, group).

        Every second order is the one before it reversed. So two groups share their interaction
        equally, as they do in Shapley values.
        """
        rng = np.random.default_rng(0)
        orders = [rng.permutation(len(self.groups)) for _ in self.standards[::2]]
        turns = [each for order in orders for each in (order, len(order) - 1 - order)]
        return np.array(turns[: len(self.standards)], int)

    @cached_property
    def _is_own(self) -> np.ndarray:
        """Whether the row's own value is in place, by (standard, moves made, column)."""
        turn = np.full(self.standards.shape, -1)
        for number, columns in enumerate(self.groups):
            turn[:, columns] = self._turns[:, [number]]
        return turn[:, None] < np.arange(len(self.groups) + 1)[:, None]

    def _split_by_group(self, rows: PlacedRows) -> np.ndarray:
        """Give each group's move, and last the standards' own value, by (row, part)."""
        design = np.where(self._is_own[:, :, None], rows.design, self.standards[:, None, None])
        path = self._evaluate(rows.xy, np.arange(len(rows.step)), rows.step, design)
        moves = np.take_along_axis(np.diff(path, axis=1), self._turns[..., None], axis=1)
        return np.concatenate([moves, path[:, :1]], axis=1).mean(axis=0).T

    def _average_locations(self, steps: np.ndarray) -> np.ndarray:
        """Average the standards' value over the fitted locations, at each step."""
        xy = _thin(np.unique(self.sample.xy, axis=0), _TIME_LOCATIONS)
        means = []
        n_batches = -(-len(steps) * len(xy) * self.standards.shape[1] // _BATCH_NUMBERS)
        for some in np.array_split(steps, n_batches):
            location = np.tile(np.arange(len(xy)), len(some))
            design = self.standards[location % len(self.standards)]
            values = self._evaluate(xy, location, some.repeat(len(xy)), design)
            means.append(values.reshape(len(some), -1).mean(axis=1))
        return np.concatenate(means)

    def _evaluate(
        self, xy: np.ndarray, location: np.ndarray, step: np.ndarray, design: np.ndarray
    ) -> np.ndarray:
        summands = self.fitted.evaluate_rows(self.roles[-1], xy, location, step, design)
        return sum((summands[role].mean for role in self.roles), np.zeros(design.shape[:-1]))


def plan_attributions(
    fitted: Fitted, groups: Sequence[Sequence[int]], sample: PlacedRows
) -> list[Attribution]:
    """Cover every term but the site effect, given a sample of the fitted rows."""
    average = sample.design.mean(axis=0, keepdims=True, dtype=float)
    plan = [Attribution(fitted, (Role.TIME, Role.FIXED, Role.FIELD), groups, sample, average)]
    if any(term.needs_exact_digits for term in fitted.terms):
        estimate = fitted.coefficients.estimate
        by_value = np.argsort(sample.design[:, : len(estimate)] @ estimate, kind="stable")
        some = sample.take(_thin(by_value, _TREE_SAMPLE))
        standards = _thin(some.design, _TREE_STANDARDS)
        plan.append(Attribution(fitted, (Role.BOOSTED,), groups, some, standards))
    return plan


def _thin(values: np.ndarray, most: int) -> np.ndarray:
    """Take the middle entry of each of some equal runs."""
    n_runs = min(most, len(values))
    return values[((np.arange(n_runs) + 0.5) * len(values) / n_runs).astype(int)]
