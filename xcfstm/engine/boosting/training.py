"""Trains trees on the errors that the fit made on held-out rows, one set for each fold.

There are two corrections, which err differently enough that their mean beats either. *Local trees*
see every feature. *District trees* see nothing finer than a district, and leave the rest to means
of their remainders at near sites. That suits covariates whose effects the formula got very wrong,
since the neighbours' plain residuals then say more of their houses than of the place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._threads import map_on_threads
from xcfstm.engine.boosting.booster import Booster
from xcfstm.engine.boosting.features import (
    FROM_REMAINDERS,
    FROM_RESIDUALS,
    N_LINEAR_FEATURES,
    SiteMeans,
)
from xcfstm.engine.boosting.trees import MAX_DEPTH, Trees
from xcfstm.engine.families.base import Distribution

MAX_ROUNDS = 1000
_PATIENCE = 2.0  # A fold's trees stop after this many rounds without a gain, over the rate.
_HUBER_SDS = 1.345  # A residual of a linear family pulls no harder than one of this size.
_LARGEST_FACTOR = 1.2
_LEAST_GAIN = 0.01  # Of the held-out deviance,
_LEAST_GAIN_ERRORS = 4.0  # and in standard errors, with each site as one case.
_AVERAGED_WITHIN = 1.1  # A correction is left out if its deviance is more than this times the best.
_LOCAL_SETTINGS = {"learning_rate": 0.1, "feature_fraction": 0.5}
_DISTRICT_SETTINGS = {"learning_rate": 0.2, "feature_fraction": 0.8}
_SETTINGS = {
    "num_leaves": 31,
    "max_depth": MAX_DEPTH,
    "min_data_in_leaf": 8,
    "lambda_l2": 5.0,
    "max_bin": 63,
    "use_missing": False,
    "feature_pre_filter": False,
    "metric": "None",
    "verbose": -1,
    # The folds run side by side, each on one thread, so the machine never changes the result.
    "num_threads": 1,
    "force_col_wise": True,
}


def import_lightgbm() -> Any:
    """Return the LightGBM module, or say how to get it."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:  # The second is a missing OpenMP library.
        raise InputError(
            spell("{boost} needs LightGBM, which cannot be imported ", boost=True) + f"({error}).",
            "Install it with `pip install lightgbm`, or install xcfstm with the extra `boost`.",
        ) from None
    return lightgbm


@dataclass(frozen=True)
class HeldRows:
    """Rows with the predictor of the fit that held each out. Arrays are (row,)."""

    family: Distribution
    response: np.ndarray
    weight: np.ndarray
    eta: np.ndarray

    def take(self, chosen: np.ndarray) -> HeldRows:
        return HeldRows(self.family, self.response[chosen], self.weight[chosen], self.eta[chosen])

    def add(self, correction: Any) -> HeldRows:
        return replace(self, eta=self.eta + correction)

    def compute_deviance(self) -> np.ndarray:
        return self.weight * self.family.deviance(self.response, self.family.mean(self.eta))

    def compute_working(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted working residuals and the working weights."""
        if self.family.is_linear:
            return self.weight * (self.response - self.eta), self.weight
        score, weight = self.family.working(self.response, self.eta)
        # More curvature at a large residual keeps one row from throwing a small leaf far.
        weight = np.maximum(weight, 0.5 * np.abs(score))
        return self.weight * score, self.weight * weight

    def regress(self, columns: np.ndarray) -> np.ndarray:
        """Return the coefficients of one Newton step on the (row, column) array."""
        score, weight = self.compute_working()
        information = np.einsum("ni,n,nj->ij", columns, weight, columns)
        return np.linalg.lstsq(information, np.einsum("ni,n->i", columns, score), rcond=1e-8)[0]


class FoldTrees(NamedTuple):
    """Trees for each fold, which never saw it, and each row's prediction by its own fold's."""

    trees: list[Trees]
    predicted: np.ndarray


class _Correction(NamedTuple):
    """The parts of a `Booster` for each fold, and what they add to each held row."""

    intercept: float
    slopes: np.ndarray
    factor: float
    trees: list[Trees]
    predicted: np.ndarray


def grow_district_trees(
    rows: HeldRows, features: np.ndarray, fold: np.ndarray, seed: int
) -> FoldTrees:
    """Train trees on `SiteMeans.build_district_features`, to read them among all features."""
    columns = N_LINEAR_FEATURES + np.arange(features.shape[1])
    return _grow_by_fold(rows, features, columns, fold, _DISTRICT_SETTINGS, seed)


def train_boosters(
    rows: HeldRows,
    sites: SiteMeans,
    features: np.ndarray,
    district_trees: FoldTrees,
    site: np.ndarray,
    fold: np.ndarray,
    seed: int,
) -> list[Booster]:
    """Return a booster for each fold, which never saw it, or none if they do not clearly help."""
    candidates = [
        _correct_locally(rows, features, fold, seed),
        _correct_by_district(rows, features, district_trees),
    ]
    losses = np.array([rows.add(each.predicted).compute_deviance().sum() for each in candidates])
    kept = list(compress(candidates, losses <= _AVERAGED_WITHIN * losses.min()))
    share = 1 / len(kept)
    if not _helps_clearly(rows, rows.add(share * sum(each.predicted for each in kept)), site):
        return []
    intercept = share * sum(each.intercept for each in kept)
    slopes = share * np.sum([each.slopes for each in kept], axis=0)
    scaled = [[Trees.concatenate([t], share * each.factor) for t in each.trees] for each in kept]
    by_fold = zip(*scaled, strict=True)
    return [Booster(sites, intercept, slopes, Trees.concatenate(trees)) for trees in by_fold]


def average_boosters(boosters: list[Booster]) -> Booster:
    """Return the one booster that predicts the mean of the folds' boosters."""
    trees = Trees.concatenate([booster.trees for booster in boosters], 1 / len(boosters))
    return replace(boosters[0], trees=trees)


def _correct_locally(
    rows: HeldRows, features: np.ndarray, fold: np.ndarray, seed: int
) -> _Correction:
    slopes = np.zeros(N_LINEAR_FEATURES)
    slopes[FROM_RESIDUALS] = rows.regress(features[:, FROM_RESIDUALS].astype(float))
    linear = np.einsum("nf,f->n", features[:, :N_LINEAR_FEATURES], slopes)
    start = rows.add(linear)
    columns = np.delete(np.arange(features.shape[1]), FROM_REMAINDERS)
    seen = features.take(columns, axis=1)
    trees, predicted = _grow_by_fold(start, seen, columns, fold, _LOCAL_SETTINGS, seed)

    constant = np.ones((len(fold), 1))
    factor = np.clip(start.regress(np.column_stack([constant, predicted]))[1], 0, _LARGEST_FACTOR)
    # Huber's loss leans towards the median, and the constant brings the mean back.
    intercept = float(start.add(factor * predicted).regress(constant)[0])
    return _Correction(intercept, slopes, factor, trees, intercept + linear + factor * predicted)


def _correct_by_district(rows: HeldRows, features: np.ndarray, grown: FoldTrees) -> _Correction:
    constant = np.ones(len(features))
    columns = np.column_stack([constant, grown.predicted, features[:, FROM_REMAINDERS]])
    coefficients = rows.regress(columns)
    slopes = np.zeros(N_LINEAR_FEATURES)
    intercept, factor, *slopes[FROM_REMAINDERS] = coefficients.tolist()
    predicted = np.einsum("nf,f->n", columns, coefficients)
    return _Correction(intercept, slopes, factor, grown.trees, predicted)


def _grow_by_fold(
    rows: HeldRows,
    features: np.ndarray,
    columns: np.ndarray,
    fold: np.ndarray,
    settings: dict[str, float],
    seed: int,
) -> FoldTrees:
    """Train each fold's trees on `features`, which they will later find in these `columns`."""
    predicted = np.zeros(len(fold))

    def grow(number: int) -> Trees:
        held = fold == number
        trees = _grow_trees(rows, features, held, settings | {"seed": seed + number})
        predicted[held] = trees.predict(features[held])
        return trees.on_columns(columns)

    return FoldTrees(map_on_threads(grow, range(fold.max() + 1)), predicted)


def _grow_trees(
    rows: HeldRows, features: np.ndarray, held: np.ndarray, settings: dict[str, float]
) -> Trees:
    lightgbm = import_lightgbm()
    training, stopping = rows.take(~held), rows.take(held)
    first_score, first_weight = training.compute_working()
    unit = first_weight.mean()  # LightGBM's penalty then counts in typical rows.
    limit = np.inf
    if rows.family.is_linear:
        limit = _HUBER_SDS * np.sqrt(np.mean(first_score**2 / first_weight) * first_weight)

    def find_gradients(predicted: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        score, weight = training.add(predicted).compute_working()
        return np.clip(score, -limit, limit) / -unit, weight / unit

    def measure_loss(predicted: np.ndarray, _: Any) -> tuple[str, float, bool]:
        return "deviance", float(stopping.add(predicted).compute_deviance().sum()), False

    patience = round(_PATIENCE / settings["learning_rate"])
    training_set = lightgbm.Dataset(features[~held], training.response)
    model = lightgbm.train(
        _SETTINGS | settings | {"objective": find_gradients},
        training_set,
        MAX_ROUNDS,
        valid_sets=[training_set.create_valid(features[held], stopping.response)],
        feval=measure_loss,
        callbacks=[lightgbm.early_stopping(patience, verbose=False)],
        keep_training_booster=True,  # Otherwise it is written out and read back for nothing.
    )
    return Trees.from_lightgbm(model.model_to_string(num_iteration=model.best_iteration))


def _helps_clearly(before: HeldRows, after: HeldRows, site: np.ndarray) -> bool:
    loss = before.compute_deviance()
    gain_by_site = np.bincount(site, loss - after.compute_deviance())
    standard_error = np.sqrt(len(gain_by_site)) * gain_by_site.std()
    needed = max(_LEAST_GAIN * loss.sum(), _LEAST_GAIN_ERRORS * standard_error)
    return bool(gain_by_site.sum() > needed)
