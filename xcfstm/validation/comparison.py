"""Whether two cross-validations differ by more than chance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from xcfstm._errors import InputError
from xcfstm.diagnostics.scores import METRICS, average_scores


@dataclass(frozen=True)
class ScoredRows:
    """Every prediction of a cross-validation, in the order of the folds and then of the rows."""

    scores: pd.DataFrame  # From `score_rows`.
    position: np.ndarray  # In the user's frame.
    fold: np.ndarray
    unit: np.ndarray  # Rows that were held out as one share a number.
    weight: np.ndarray
    family: str


def compare_scores(own: ScoredRows, other: ScoredRows) -> pd.DataFrame:
    """Give each score's difference, with a sandwich error over the units and a t interval."""
    _check_paired(own, other)
    difference = (average_scores(own.scores) - average_scores(other.scores)).iloc[0]
    influence = _measure_influence(own.scores) - _measure_influence(other.scores)
    by_unit = (influence - influence.mean()).groupby(own.unit).sum()
    se = by_unit.std() * np.sqrt(len(by_unit)) / len(influence)
    margin = stdtrit(len(by_unit) - 1, 0.975) * se
    table = pd.DataFrame({"difference": difference, "se": se})
    table = table.assign(lower=difference - margin, upper=difference + margin)
    table.loc[~np.isfinite(difference)] = np.nan
    if own.family != other.family or not np.array_equal(own.weight, other.weight):
        table.loc["deviance"] = np.nan  # Each is in units of its own.
    return table.rename_axis("score")


def _measure_influence(scores: pd.DataFrame) -> pd.DataFrame:
    """Give each row's first-order effect on each score, up to a constant."""
    square = scores["error"] ** 2
    spread = (scores["observed"] - scores["observed"].mean()) ** 2
    return scores.assign(
        rmse=square / (2 * np.sqrt(square.mean())),
        mae=scores["error"].abs(),
        r2=(spread / spread.mean() * square.mean() - square) / spread.mean(),
    )[list(METRICS)]


def _check_paired(own: ScoredRows, other: ScoredRows) -> None:
    if n_unshared := len(np.setxor1d(own.position, other.position)):
        raise InputError(
            f"The two cross-validations predicted different rows: {n_unshared:,} are in only one.",
            "Give both the same frame, folds, by and seed. Drop first any rows that only one "
            "formula can use.",
        )
    if not (np.array_equal(own.position, other.position) and np.array_equal(own.fold, other.fold)):
        raise InputError(
            "The two cross-validations have different folds.",
            "Give both the same frame in the same order, and the same folds, by and seed.",
        )
    is_same = np.isclose(own.scores["observed"], other.scores["observed"], rtol=1e-6, atol=0)
    if not is_same.all():
        raise InputError(
            f"The responses differ in {np.count_nonzero(~is_same):,} of {len(is_same):,} rows.",
            "Give both the same left side of the formula. To compare a model of logarithms with "
            "another, give it family='lognormal' in place of np.log.",
        )
