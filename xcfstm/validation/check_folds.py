"""Whether each fold can be fitted, and which of its held-out rows that fit can predict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from xcfstm._check_options import FEWEST_VARYING_STEPS
from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.engine.fitting import Options
from xcfstm.engine.rows.table import Rows
from xcfstm.formula.design import Design
from xcfstm.observations.point_columns import read_column
from xcfstm.observations.prepare import SPARE_ROWS
from xcfstm.observations.site_identification import FEWEST_SITES
from xcfstm.validation.folds import Split

# Both are for the columns of an orthonormal basis.
_RANK_TOLERANCE = 1e-11  # What rounding may leave of the square of a column that adds nothing.
_SPAN_TOLERANCE = 1e-6  # How far a test row may lie from the span of the training rows.

_MOST_NAMED = 3


@dataclass(frozen=True)
class Fold:
    """A split that can be fitted. It tests only the rows that can be predicted."""

    split: Split
    terms: np.ndarray  # The columns of the design that its training rows can estimate.
    unit: np.ndarray | None  # As in `Split`, but only of the test rows, as a task needs no more.


def check_folds(
    splits: list[Split], rows: Rows, design: Design, options: Options, frame: pd.DataFrame
) -> tuple[list[Fold], list[str]]:
    """Return the folds, and a warning if there are held-out rows that they cannot predict."""
    # An orthonormal basis keeps the order of the terms, and drops their units.
    free = design.unpenalised  # A penalty settles the others, whatever rows a fold has.
    bends = np.delete(np.arange(len(design.terms)), free)
    basis = np.asarray(np.linalg.qr(rows.design[:, free])[0])
    folds, causes = [], []
    ever_unpredictable = np.zeros(len(basis), bool)
    for split in splits:
        terms, unpredictable = _find_estimable(basis, split)
        if design.flags:  # A row can do without a flag that its fold cannot estimate.
            unpredictable = _find_estimable(basis[:, : -len(design.flags)], split)[1]
        obstacle = _find_obstacle(rows, split.train, len(terms), design, options)
        if obstacle:
            raise InputError(
                f"Fold {split.number} cannot be fitted: {obstacle}.",
                spell("Leave it more rows to train on, by changing {folds} or {by}."),
            )
        terms = np.union1d(free[terms], bends)
        if unpredictable.any():
            ever_unpredictable |= unpredictable
            cause = _explain_unpredictable(
                design,
                frame,
                trained_on=rows.position[split.train],
                unpredictable=rows.position[unpredictable],
                estimable=terms,
            )
            causes.append(f"fold {split.number} {cause}")
        test = split.test & ~unpredictable
        if test.any():
            unit = None if split.unit is None else split.unit[test]
            folds.append(Fold(Split.of(split.number, split.train, test), terms, unit))
    if not causes:
        return folds, []
    why = "; ".join(causes[:_MOST_NAMED])
    if len(causes) > _MOST_NAMED:
        why += f"; and {count(len(causes) - _MOST_NAMED, 'more fold')}"
    hint = spell("Merge rare levels, drop the term, or change {by}.")
    if not folds:
        raise InputError(f"No held-out row can be predicted: {why}.", hint)
    lost = count(int(ever_unpredictable.sum()), "held-out row")
    return folds, [f"{lost} cannot be predicted, so NaN and in no score: {why}. " + hint]


def _find_estimable(basis: np.ndarray, split: Split) -> tuple[np.ndarray, np.ndarray]:
    """Find the terms that the training rows can estimate, and mark test rows that need others."""
    training = basis[split.train]
    gram = training.T @ training
    # Gaussian elimination in the order of the terms keeps each that adds to those before it.
    remainder = gram.copy()
    is_kept = np.zeros(len(gram), bool)
    for term in range(len(gram)):
        if remainder[term, term] > _RANK_TOLERANCE:
            is_kept[term] = True
            remainder -= np.outer(remainder[term], remainder[term] / remainder[term, term])
    unpredictable = np.zeros(len(basis), bool)
    if not is_kept.all():
        # In the training rows the other terms follow from the kept ones. Elsewhere they may not.
        aliasing = np.linalg.solve(gram[is_kept][:, is_kept], gram[is_kept][:, ~is_kept])
        test = basis[split.test]
        departure = test[:, ~is_kept] - test[:, is_kept] @ aliasing
        unpredictable[split.test] = np.abs(departure).max(axis=1) > _SPAN_TOLERANCE
    return np.flatnonzero(is_kept), unpredictable


def _find_obstacle(
    rows: Rows, train: np.ndarray, n_terms: int, design: Design, options: Options
) -> str:
    """Say why the training rows cannot be fitted, or nothing if they can."""
    response = rows.response[train]
    sites = np.flatnonzero(np.bincount(rows.site[train]))
    if len(sites) < FEWEST_SITES:
        return f"it trains on {count(len(sites), 'site')}, and a fit needs {FEWEST_SITES}"
    if len(response) < n_terms + SPARE_ROWS:
        return f"it trains on {count(len(response), 'row')}, too few for the formula's terms"
    if response.min() == response.max():
        return f"{design.response_name} is {response[0]:g} in all {len(response):,} training rows"
    if options.varying:
        n_steps = len(np.unique(rows.step[train]))
        if n_steps < FEWEST_VARYING_STEPS:
            steps = count(n_steps, "step")
            return f"it trains on {steps}, and varying= needs {FEWEST_VARYING_STEPS}"
    if options.holdout_sites is not None:
        n_held = int(np.isin(sites, options.holdout_sites).sum())
        if not 0 < n_held < len(sites) - 1:
            return (
                f"holdout_sites names {n_held:,} of its {len(sites):,} training sites, but must "
                "name one and leave two"
            )
    return ""


def _explain_unpredictable(
    design: Design,
    frame: pd.DataFrame,
    *,
    trained_on: np.ndarray,
    unpredictable: np.ndarray,
    estimable: np.ndarray,
) -> str:
    """Name the levels that a fold's training rows lack, or else the terms. Rows are positions."""
    lacking = []
    for name in design.levels:
        values = read_column(frame, name)
        seen = values.iloc[trained_on].drop_duplicates()
        wanted = values.iloc[unpredictable].drop_duplicates()
        unseen = sorted(wanted[~wanted.isin(seen)].tolist(), key=str)
        if unseen:
            lacking.append(f"{name} is {format_list(unseen)}")
    if lacking:
        return f"has no training row where {' or '.join(lacking)}"
    terms = [term for i, term in enumerate(design.terms) if i not in estimable]
    return f"cannot estimate {format_list(terms)} from its training rows"
