"""`xcfstm.cross_validate`: check everything once, then fit and predict a fold in each task."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._fit import FitPlan, plan_fit
from xcfstm._options import Family, FitOptions, Method
from xcfstm._progress import progress_bar
from xcfstm._text import count
from xcfstm.diagnostics.layout import Heading
from xcfstm.diagnostics.scores import score_rows
from xcfstm.engine.compute.runner import ClusterRunner, current_runner, fetch
from xcfstm.engine.delta import fit_parts
from xcfstm.engine.fitted.delta import DeltaPrediction
from xcfstm.engine.fitting import Options
from xcfstm.engine.rows.table import Rows, Table
from xcfstm.engine.time.temporal import TemporalModel
from xcfstm.grids.cubes import tabulate_xarray
from xcfstm.observations.partitions import is_partitioned
from xcfstm.validation.check_folds import Fold, check_folds
from xcfstm.validation.folds import Scheme
from xcfstm.validation.result import CrossValidation, collect_result


def cross_validate(
    observations: Any,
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
    boost: bool = False,
    spatial_varying: Sequence[str] | bool = (),
    missing: str = "drop",
    anisotropy: bool | tuple[float, float] = False,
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
    time, freq, family, offset, weights, site, temporal, varying, boost, method, crs, progress
        As for `xcfstm.fit`.
    spatial_varying, missing, anisotropy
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
    Copies stay on one side of every fold: sites that `xcfstm.fit` names as near-copies and, with
    ``by="row"``, identical rows. A splitter's or your own folds lose the training rows that are
    near-copies of their test rows.

    The projection, the sites, the steps, any anisotropy and the formula's knots and centres are
    taken once from all rows. No fold's fit sees the responses that it holds out, except that a
    response such as ``scale(price)`` takes its units from all rows, so that the folds' errors can
    be pooled.

    Examples
    --------
    >>> sales = xcfstm.datasets.lucas_houses()
    >>> result = xcfstm.cross_validate(sales, "np.log(price) ~ np.log(TLA)", freq="Y")
    >>> list(result.scores.index)
    ['cfstm', 'glm']
    """
    observations, options = tabulate_xarray(
        observations, formula, FitOptions.from_arguments(locals())
    )
    scheme = Scheme.from_arguments(folds, by, options.time)
    if is_partitioned(observations):
        raise InputError(
            "cross_validate returns a prediction for every row, so it takes a GeoDataFrame in "
            "memory.",
            "Pass observations.compute(), or some of the sites; or see model.validation.",
        )
    plan = plan_fit(observations, formula, options)
    table, encoder = plan.observations.table, plan.observations.encoder
    (rows,) = table.parts
    # Two models can be compared only on the same folds, whatever their anisotropy.
    unstretched = replace(table, sites=encoder.projection.unstretch(table.sites))
    splits = scheme.split(unstretched, len(observations), plan.options.seed)
    checked, unpredictable = check_folds(splits, rows, encoder.design, plan.options, observations)
    for message in unpredictable:
        warn(message)

    results = _run_folds(plan, checked, progress)
    findings = _describe_findings(plan, results)
    for message in findings:
        warn(message)
    facts = {"Family": plan.options.family.name, "Folds": f"{count(len(checked), 'fold')} {scheme}"}
    return collect_result(
        observations,
        held_out=pd.concat([result.held_out for result in results], ignore_index=True),
        model_scores=pd.concat([result.model_scores for result in results], ignore_index=True),
        glm_scores=pd.concat([result.glm_scores for result in results], ignore_index=True),
        axis=encoder.axis,
        time=encoder.time,
        design=encoder.design,
        family=plan.options.family.name,
        heading=Heading(f"Cross-validation of CF-STM ({plan.method}): {formula}", facts),
        problems=[*plan.observations.notes, *unpredictable, *findings],
    )


@dataclass(frozen=True)
class _FoldResult:
    """All that comes back from a fold. The three tables have a row for each prediction."""

    held_out: pd.DataFrame
    model_scores: pd.DataFrame
    glm_scores: pd.DataFrame
    excluded_outliers: np.ndarray
    flagged_outliers: np.ndarray
    separated: np.ndarray
    confounded_steps: np.ndarray


def _run_folds(plan: FitPlan, folds: list[Fold], progress: bool | None) -> list[_FoldResult]:
    runner = current_runner()
    table = plan.observations.table
    rows_of_each_fold = runner.put(table.parts) * len(folds)
    is_remote = isinstance(runner, ClusterRunner)
    # Each fit advances the bar by 1 in all, and rounding must not take it past its end.
    with progress_bar("Cross-validating", 1.001 * len(folds), progress) as bar:
        handles = runner.map(
            _fit_fold,
            rows_of_each_fold,
            folds,
            sites=table.sites,
            original_site=table.original_site,
            options=plan.options,
            advance=_ignore_progress if is_remote else bar.update,
        )
        results = []
        for handle in handles:
            results += fetch([handle])
            if is_remote:  # A worker cannot reach the bar, so it moves a whole fold at a time.
                bar.update(1)
    return results


def _ignore_progress(share: float) -> None:
    pass


def _fit_fold(
    rows: Rows,
    fold: Fold,
    sites: np.ndarray,
    original_site: np.ndarray | None,
    options: Options,
    advance: Callable[[float], None],
) -> _FoldResult:
    """Fit a fold's training rows, then predict and score its test rows."""
    split = fold.split
    train, test = rows.take(split.train), rows.take(split.test)
    # Sites, steps and terms are numbered as a fit to these rows alone would number them.
    is_fitted = np.bincount(train.site, minlength=len(sites)) > 0
    site_number = np.where(is_fitted, np.cumsum(is_fitted) - 1, -1)
    first_step = int(train.step.min())
    train = replace(
        train,
        site=site_number[train.site],
        step=train.step - first_step,
        design=train.design[:, fold.terms],
    )
    steps, rows_per_step = np.unique(train.step.astype(np.int64), return_counts=True)
    table = Table(
        parts=[train],
        part_steps=[(0, int(steps[-1]))],
        sites=sites[is_fitted],
        steps=steps,
        rows_per_step=rows_per_step,
        original_site=_renumber_originals(original_site, is_fitted),
    )
    try:
        fitted, report = fit_parts(table, _renumber(options, site_number, fold.terms), advance)
    except InputError as error:
        raise error.with_context(f"Fold {split.number} cannot be fitted.") from None

    test_sites, location = np.unique(test.site, return_inverse=True)
    design = test.design[:, fold.terms]
    step = test.step.astype(np.int64)
    inputs = options.complete_design(test, design)
    prediction = fitted.predict_rows(
        sites[test_sites], site_number[test_sites], location, step - first_step, inputs, test.offset
    )
    weight = np.ones(len(step)) if test.weight is None else test.weight
    mean, variance = prediction.predictive_moments(weight)
    # The weight moves a lognormal mean, and its sd in proportion.
    sd_factor = np.divide(
        mean, prediction.mean, out=np.ones(len(step)), where=mean != prediction.mean
    )

    family = prediction.family  # With this fold's estimate of any shape.
    glm_family, glm_mean, glm_variance = report.predict_glm(family, design, test.offset, weight)
    held_out = {
        "position": test.position,
        "step": step,
        "fold": split.number,
        "unit": split.number if fold.unit is None else fold.unit,
        "weight": weight,
        "observed": test.response,
        "prediction": mean,
        "sd": prediction.sd * sd_factor,
        "sd_observation": np.sqrt(variance),
        "glm_prediction": glm_mean,
        "glm_sd_observation": np.sqrt(glm_variance),
    }
    if isinstance(prediction, DeltaPrediction):
        held_out["presence"] = prediction.presence.mean
    return _FoldResult(
        held_out=pd.DataFrame(held_out),
        model_scores=score_rows(family, test.response, weight, mean, variance),
        glm_scores=score_rows(glm_family, test.response, weight, glm_mean, glm_variance),
        excluded_outliers=report.excluded_outliers,
        flagged_outliers=report.flagged_outliers,
        separated=fold.terms[report.separated],
        confounded_steps=report.confounded_steps + first_step,
    )


def _renumber_originals(
    original_site: np.ndarray | None, is_fitted: np.ndarray
) -> np.ndarray | None:
    """Point each fitted site at the first fitted site of its group of near-copies."""
    if original_site is None:
        return None
    _, first, group = np.unique(original_site[is_fitted], return_index=True, return_inverse=True)
    return first[group]


def _renumber(options: Options, site_number: np.ndarray, terms: np.ndarray) -> Options:
    """Restate the options in a fold's own numbers of sites (-1 if not fitted) and terms."""
    varying, spatial_varying = (
        [terms.tolist().index(term) for term in chosen if term in terms]
        for chosen in (options.varying, options.spatial_varying)
    )
    options = replace(options, blanks=options.blanks and options.blanks.select(terms))
    holdout_sites = options.holdout_sites
    if holdout_sites is not None:
        holdout_sites = site_number[holdout_sites]
        holdout_sites = holdout_sites[holdout_sites >= 0]
    smooths = [own._replace(bends=np.searchsorted(terms, own.bends)) for own in options.smooths]
    return replace(
        options,
        varying=varying,
        spatial_varying=spatial_varying,
        holdout_sites=holdout_sites,
        smooths=smooths,
    )


def _describe_findings(plan: FitPlan, results: list[_FoldResult]) -> list[str]:
    """Say once what any fold found."""
    excluded = np.unique(np.concatenate([result.excluded_outliers for result in results]))
    flagged = np.unique(np.concatenate([result.flagged_outliers for result in results]))
    separated = np.unique(np.concatenate([result.separated for result in results]))
    # One fold may hold out the very sites that join two areas, so most folds must agree.
    folds_by_step = np.bincount(np.concatenate([result.confounded_steps for result in results]))
    confounded = np.flatnonzero(folds_by_step > len(results) / 2)
    messages = plan.findings(excluded, np.setdiff1d(flagged, excluded), separated, confounded)
    if len(excluded):
        messages[0] += " Such a row still counts in the scores when it is held out."
    n_unscored = sum(map(_count_unscored, results))
    if n_unscored:
        messages.append(
            f"Some scores of {count(n_unscored, 'held-out row')} cannot be computed, so the "
            "averages are not to be trusted. Look in predictions for extreme values, which come "
            "from covariates far outside a fold's training range."
        )
    return messages


def _count_unscored(result: _FoldResult) -> int:
    scores = np.hstack([result.model_scores, result.glm_scores])
    return int(np.count_nonzero(~np.isfinite(scores).all(axis=1)))
