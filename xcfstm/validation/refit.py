"""`xcfstm.cross_validate`: check everything once, then fit and predict a fold in each task."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count, warn
from xcfstm._fit import FitPlan, plan_fit
from xcfstm._progress import progress_bar
from xcfstm.engine.fitting import Options, fit_table
from xcfstm.engine.runner import ClusterRunner, current_runner, fetch
from xcfstm.engine.table import Rows, Table
from xcfstm.engine.temporal import TemporalModel
from xcfstm.inputs.family import Family
from xcfstm.inputs.fold_checks import Fold, check_folds
from xcfstm.inputs.folds import Scheme
from xcfstm.inputs.method import Method
from xcfstm.inputs.partitions import is_partitioned
from xcfstm.outputs.cross_validation import CrossValidation, tabulate
from xcfstm.outputs.scores import score_rows


def cross_validate(
    observations: gpd.GeoDataFrame,
    formula: str,
    folds: int = 5,
    by: Any = "site",
    *,
    time: str | bool | None = None,
    freq: Any = None,
    family: str | Family = "gaussian",
    offset: str | None = None,
    weights: str | None = None,
    site: str | None = None,
    temporal: str | TemporalModel = "auto",
    varying: Sequence[str] = (),
    method: str | Method = "adaptive",
    crs: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> CrossValidation:
    """Measure how well a model predicts rows that it has not seen, beside the plain GLM.

    Each fold is a whole fit, with its own choice of scales. Folds run side by side on dask's
    threads, or on the workers of an active ``distributed.Client``.

    Parameters
    ----------
    observations : geopandas.GeoDataFrame
    formula : str
        As for `xcfstm.fit`.
    folds : int, default 5
        The number of folds, unless `by` makes its own.
    by : {"site", "block", "time", "row"}, splitter or iterable, default "site"
        What a fold holds out:

        - ``"site"``: random sites with all their rows, to judge a map among the sites.
        - ``"block"``: one of `folds` rectangles with equally many sites, to judge it far from any.
        - ``"time"``: a run of steps, forecast from all earlier ones (a rolling origin). The last
          ``folds`` runs of ``steps // (folds + 1)`` steps with data are held out in turn.
        - ``"row"``: random rows, to judge the filling of gaps in the sites' own series.
        - A scikit-learn splitter. It gets the rows in their given order, with coordinates in
          metres as ``X``, the response as ``y`` and the sites as ``groups``.
        - Pairs of training and test rows, as positions or boolean masks, such as
          ``GroupKFold(5).split(points, groups=points.county)``.
    time, freq, family, offset, weights, site, temporal, varying, method, crs, progress
        As for `xcfstm.fit`.
    seed : int, default 0
        Decides the random folds, which do not depend on the order of the rows, and each fit.

    Returns
    -------
    CrossValidation

    Raises
    ------
    InputError
        If the input cannot be used, or a fold is left too little to fit.

    Warns
    -----
    DataWarning
        As `xcfstm.fit` does, once for all folds; and if held-out rows cannot be predicted, as when
        their fold has no training row of their category.

    Notes
    -----
    The projection, the sites, the steps and the formula's knots and centres are taken once from
    all rows. No fold's fit sees the responses that it holds out, except that a response such as
    ``scale(price)`` takes its units from all rows, so that the folds' errors can be pooled.

    Examples
    --------
    >>> sales = xcfstm.datasets.lucas_houses()
    >>> result = xcfstm.cross_validate(sales, "np.log(price) ~ np.log(TLA)", freq="Y")
    >>> list(result.scores.index)
    ['cfstm', 'glm']
    """
    scheme = Scheme.of(folds, by, time)
    if is_partitioned(observations):
        raise InputError(
            "cross_validate returns a prediction for every row, so it takes a GeoDataFrame in "
            "memory. Pass observations.compute(), or some of the sites; or see model.validation."
        )
    reading = {"time": time, "freq": freq, "offset": offset, "weights": weights, "site": site}
    plan = plan_fit(
        observations, formula, family, temporal, varying, method, seed, crs=crs, **reading
    )
    table, encoder = plan.observations.table, plan.observations.encoder
    (rows,) = table.parts
    splits = scheme.split(rows, table.sites, len(observations), plan.options.seed)
    checked, unpredictable = check_folds(splits, rows, encoder.design, plan.options, observations)
    for note in unpredictable:
        warn(note)

    outcomes = _run_folds(plan, checked, progress)
    findings = _findings(plan, outcomes)
    for note in findings:
        warn(note)
    heading = [
        f"Cross-validation of CF-STM ({plan.method}): {formula}",
        f"Family  {plan.options.family.name}",
        f"Folds   {count(len(checked), 'fold')} {scheme}",
    ]
    return tabulate(
        observations,
        pd.concat([outcome.held for outcome in outcomes], ignore_index=True),
        pd.concat([outcome.model for outcome in outcomes], ignore_index=True),
        pd.concat([outcome.glm for outcome in outcomes], ignore_index=True),
        encoder.axis,
        heading,
        [*plan.observations.notes, *unpredictable, *findings],
    )


@dataclass(frozen=True)
class _Outcome:
    """All that comes back from a fold."""

    held: pd.DataFrame  # The predictions,
    model: pd.DataFrame  # their parts in the scores,
    glm: pd.DataFrame  # and those of the plain GLM's.
    wild: np.ndarray
    suspect: np.ndarray
    separated: np.ndarray


def _run_folds(plan: FitPlan, folds: list[Fold], progress: bool | None) -> list[_Outcome]:
    runner, table = current_runner(), plan.observations.table
    rows = runner.place(table.parts) * len(folds)
    with progress_bar("Cross-validating", 1.001 * len(folds), progress) as bar:
        remote = isinstance(runner, ClusterRunner)  # A worker cannot reach the bar.
        shared = {"sites": table.sites, "options": plan.options}
        handles = runner.map(
            _fold, rows, folds, advance=_unseen if remote else bar.update, **shared
        )
        outcomes = []
        for handle in handles:
            outcomes += fetch([handle])
            bar.update(int(remote))
    return outcomes


def _unseen(share: float) -> None:
    pass


def _fold(
    rows: Rows, fold: Fold, sites: np.ndarray, options: Options, advance: Callable[[float], None]
) -> _Outcome:
    train, test = rows.take(fold.train), rows.take(fold.test)
    # Sites, steps and terms are numbered as a fit to these rows alone would number them.
    is_fitted, origin = np.bincount(train.site, minlength=len(sites)) > 0, int(train.step.min())
    number = np.where(is_fitted, np.cumsum(is_fitted) - 1, -1)
    train = replace(
        train, site=number[train.site], step=train.step - origin, design=train.design[:, fold.terms]
    )
    steps, rows_per_step = np.unique(train.step.astype(np.int64), return_counts=True)
    table = Table([train], [(0, int(steps[-1]))], sites[is_fitted], steps, rows_per_step)
    try:
        fitted, report = fit_table(table, _renumbered(options, number, fold.terms), advance)
    except InputError as error:
        raise InputError(f"Fold {fold.number} cannot be fitted. {error}") from None

    used, place = np.unique(test.site, return_inverse=True)
    design, step = test.design[:, fold.terms], test.step.astype(np.int64)
    found = fitted.predict_rows(
        sites[used], number[used], place, step - origin, design, test.offset
    )
    weight = np.ones(len(step)) if test.weight is None else test.weight
    mean, variance = found.claim(weight)
    eta = design @ report.glm_estimate + (0 if test.offset is None else test.offset)
    family = found.family  # With this fold's estimate of any shape.
    glm_mean, _, glm_variance = family.moments(eta, 0 * eta, report.glm_dispersion, weight)
    # The weight moves a lognormal mean, and its sd in proportion.
    moved = np.divide(mean, found.mean, out=np.ones(len(step)), where=mean != found.mean)
    held = {
        "position": test.position,
        "step": step,
        "fold": fold.number,
        "observed": test.response,
        "prediction": mean,
        "sd": found.sd * moved,
        "sd_observation": np.sqrt(variance),
        "glm_prediction": glm_mean,
        "glm_sd_observation": np.sqrt(glm_variance),
    }
    return _Outcome(
        pd.DataFrame(held),
        score_rows(family, test.response, weight, mean, variance),
        score_rows(family, test.response, weight, glm_mean, glm_variance),
        report.wild,
        report.suspect,
        fold.terms[report.separated],
    )


def _renumbered(options: Options, site_number: np.ndarray, terms: np.ndarray) -> Options:
    varying = [terms.tolist().index(term) for term in options.varying if term in terms]
    held = None if options.holdout_sites is None else site_number[options.holdout_sites]
    return replace(
        options, varying=varying, holdout_sites=None if held is None else held[held >= 0]
    )


def _findings(plan: FitPlan, outcomes: list[_Outcome]) -> list[str]:
    """What any fold found, said once."""
    wild, suspect, separated = (
        np.unique(np.concatenate([getattr(outcome, name) for outcome in outcomes]))
        for name in ("wild", "suspect", "separated")
    )
    notes = plan.findings(wild, np.setdiff1d(suspect, wild), separated)
    if len(wild):
        notes[0] += " Such a row still counts in the scores when it is held out."
    unscored = sum(
        np.count_nonzero(~np.isfinite(np.hstack([outcome.model, outcome.glm])).all(axis=1))
        for outcome in outcomes
    )
    if unscored:
        notes.append(
            f"Some scores of {count(int(unscored), 'held-out row')} cannot be computed, so the "
            "averages are not to be trusted. Look in predictions for extreme values, which come "
            "from covariates far outside a fold's training range."
        )
    return notes
