"""Whether each fold can be fitted, and which of its held-out rows that fit can predict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count
from xcfstm.engine.fitting import Options
from xcfstm.engine.table import Rows
from xcfstm.inputs.folds import Split
from xcfstm.inputs.formula import Design
from xcfstm.inputs.network import FEWEST_SITES
from xcfstm.inputs.point_columns import column, listing

_NOTHING_NEW = 1e-11  # Of a unit column's square: what rounding may leave of a repeated one.
_MOST_NAMED = 3


@dataclass(frozen=True)
class Fold:
    """A split that can be fitted. `test` marks only the rows that can be predicted."""

    number: int
    train: np.ndarray
    test: np.ndarray
    terms: np.ndarray  # The columns of the design that its training rows tell apart.


def check_folds(
    splits: list[Split], rows: Rows, design: Design, options: Options, frame: pd.DataFrame
) -> tuple[list[Fold], list[str]]:
    """The folds, and a note on any rows that they cannot predict."""
    basis = np.asarray(np.linalg.qr(rows.design)[0])  # Keeps the order of terms, but no units.
    folds, causes, lost = [], [], np.zeros(len(basis), bool)
    for split in splits:
        terms, beyond = _estimable(basis, split)
        if problem := _unfit(rows, split.train, len(terms), design, options):
            raise InputError(
                f"Fold {split.number} cannot be fitted: {problem}. Leave it more rows to train "
                "on, by changing folds= or by=."
            )
        if beyond.any():
            lost |= beyond
            lacking = _lacking(design, frame, rows.position, split.train, beyond, terms)
            causes.append(f"fold {split.number} {lacking}")
        if (test := split.test & ~beyond).any():
            folds.append(Fold(split.number, split.train, test, terms))
    if not causes:
        return folds, []
    rest = len(causes) - _MOST_NAMED
    why = "; ".join(causes[:_MOST_NAMED]) + (f"; and {count(rest, 'more fold')}" * (rest > 0))
    cure = "Merge rare levels, drop the term, or change by=."
    if not folds:
        raise InputError(f"No held-out row can be predicted: {why}. {cure}")
    n_lost = count(int(lost.sum()), "held-out row")
    return folds, [f"{n_lost} cannot be predicted, so NaN and in no score: {why}. {cure}"]


def _estimable(basis: np.ndarray, split: Split) -> tuple[np.ndarray, np.ndarray]:
    """The terms that add something in the training rows, and the test rows that need others."""
    training = basis[split.train]
    gram = training.T @ training
    left, is_kept = gram.copy(), np.zeros(len(gram), bool)
    for term in range(len(gram)):
        if left[term, term] > _NOTHING_NEW:
            is_kept[term] = True
            left -= np.outer(left[term], left[term] / left[term, term])
    beyond = np.zeros(len(basis), bool)
    if not is_kept.all():
        # In the training rows the other terms follow from the kept ones. Elsewhere they may not.
        rule = np.linalg.solve(gram[is_kept][:, is_kept], gram[is_kept][:, ~is_kept])
        test = basis[split.test]
        beyond[split.test] = np.abs(test[:, ~is_kept] - test[:, is_kept] @ rule).max(axis=1) > 1e-6
    return np.flatnonzero(is_kept), beyond


def _unfit(rows: Rows, train: np.ndarray, n_terms: int, design: Design, options: Options) -> str:
    response, sites = rows.response[train], np.flatnonzero(np.bincount(rows.site[train]))
    if len(sites) < FEWEST_SITES:
        return f"it trains on {count(len(sites), 'site')}, and a fit needs {FEWEST_SITES}"
    if len(response) < n_terms + 2:
        return f"it trains on {count(len(response), 'row')}, too few for the formula's terms"
    if response.min() == response.max():
        return f"{design.response_name} is {response[0]:g} in all {len(response):,} training rows"
    if options.varying and (n_steps := len(np.unique(rows.step[train]))) < 3:
        return f"it trains on {count(n_steps, 'step')}, and varying= needs 3"
    if options.holdout_sites is not None:
        n_held = int(np.isin(sites, options.holdout_sites).sum())
        if not 0 < n_held < len(sites) - 1:
            return (
                f"holdout_sites names {n_held:,} of its {len(sites):,} training sites, but must "
                "name one and leave two"
            )
    return ""


def _lacking(
    design: Design,
    frame: pd.DataFrame,
    position: np.ndarray,
    train: np.ndarray,
    beyond: np.ndarray,
    kept: np.ndarray,
) -> str:
    levels = []
    for name in design.levels:
        values = column(frame, name)
        seen, wanted = (values.iloc[position[side]].drop_duplicates() for side in (train, beyond))
        if unseen := sorted(wanted[~wanted.isin(seen)].tolist(), key=str):
            levels.append(f"{name} is {listing(unseen)}")
    if levels:
        return f"has no training row where {' or '.join(levels)}"
    others = [term for i, term in enumerate(design.terms) if i not in kept]
    return f"cannot estimate {listing(others)} from its training rows"
