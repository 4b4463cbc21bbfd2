"""From a table to the plain GLM on chunks, with gross outliers left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.compute.runner import Runner, current_runner, fetch
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.rows.chunks import build_chunk, find_chunk_edges, match_sites, regroup
from xcfstm.engine.rows.glm import Residuals
from xcfstm.engine.rows.holdout import HoldoutSplit
from xcfstm.engine.rows.outliers import drop_confirmed
from xcfstm.engine.rows.penalty import SmoothColumns, list_bends
from xcfstm.engine.rows.predictors import Predictors, Problem
from xcfstm.engine.rows.scaling import RowTotals, Scaling, find_scaling
from xcfstm.engine.rows.site_levels import SiteGroups
from xcfstm.engine.rows.smoothness import fit_smooth_glm
from xcfstm.engine.rows.table import Rows, Table
from xcfstm.engine.rows.validation_sample import ValidationSample
from xcfstm.engine.space.sites import Layout

_RIDGE = 1e-3  # Too weak to move an estimate, but it keeps a separated one finite.
_CONTINUOUS_RIDGE = 1e-3  # Of that, for each unit of weight, where the response has units.
_OUTLIER_ROUNDS = 2  # One outlier can hide a lesser one.
_SHAPE_ROUNDS = 2  # The family's shape and the GLM are estimated in turn.


@dataclass(frozen=True)
class Start:
    """The plain GLM, and all that relates the engine's units to the user's."""

    predictors: Predictors
    scaling: Scaling
    residuals: Residuals
    validation: ValidationSample
    excluded_outliers: np.ndarray  # Their positions in the user's frame.

    @property
    def dispersion(self) -> float:
        """The plain GLM's dispersion, to which the engine's state variances are ratios."""
        return self.residuals.dispersion if self.predictors.problem.family.has_units else 1.0

    @property
    def variance_unit(self) -> float:
        """What a state variance of 1 is on the user's link scale."""
        return self.dispersion * self.scaling.link_unit**2


def prepare(
    table: Table,
    family: Distribution,
    layout: Layout,
    split: HoldoutSplit,
    is_adaptive: bool,
    smooths: Sequence[SmoothColumns],
) -> Start:
    """Lay out the rows and fit the plain GLM.

    Under the adaptive method, later refits leave the average of x'β where this one puts it.
    """
    runner = current_runner()
    edges = find_chunk_edges(table.rows_per_step, len(layout.xy))
    parts = regroup(table, edges, runner)
    has_changes = is_adaptive and len(table.steps) > 1
    excluded = np.empty(0, np.int64)
    for rounds_done in range(_OUTLIER_ROUNDS + 1):
        scaling = find_scaling(parts, family, runner, list_bends(smooths))
        chunks = runner.map(
            build_chunk,
            parts,
            edges[:-1],
            np.split(table.steps, edges[1:-1]),
            layout=layout,
            split=split,
            scaling=scaling,
            family=family,
        )
        problem = Problem(
            runner=runner,
            chunks=chunks,
            same_sites_as=match_sites(chunks, runner),
            edges=edges,
            steps=table.steps,
            family=family,
            damped=True,
            ridge=_RIDGE * (scaling.mean_weight * _CONTINUOUS_RIDGE if family.has_units else 1.0),
            level=scaling.constant if is_adaptive else None,
            groups=SiteGroups.of(chunks, runner, len(layout.xy)) if has_changes else None,
        )
        predictors = fit_smooth_glm(problem, split.n_fits, smooths, scaling.basis, len(layout.xy))
        residuals = Residuals.of(predictors)
        outliers = drop_confirmed(residuals.find_outliers(*family.outlier_beyond), predictors)
        if not len(outliers) or rounds_done == _OUTLIER_ROUNDS:
            break
        rest = runner.map(_drop_rows, parts, positions=outliers)
        if not _can_be_fitted(rest, runner):
            break
        parts = rest
        excluded = np.append(excluded, outliers)

    validation = ValidationSample.of(problem, scaling)
    if family.shape_name is not None and not family.shape_given:
        for _ in range(_SHAPE_ROUNDS):
            _, full_eta = validation.eta(predictors)
            family = family.with_fitted_shape(
                validation.observed, family.mean(full_eta), validation.weight
            )
            problem = replace(predictors.problem, family=family)
            predictors = fit_smooth_glm(
                problem, split.n_fits, smooths, scaling.basis, len(layout.xy)
            )
        residuals = Residuals.of(predictors)
    return Start(
        predictors=predictors,
        scaling=scaling,
        residuals=residuals,
        validation=validation,
        excluded_outliers=excluded,
    )


def _drop_rows(rows: Rows, positions: np.ndarray) -> Rows:
    return rows.take(~np.isin(rows.position, positions))


def _can_be_fitted(parts: list, runner: Runner) -> bool:
    """Tell whether every chunk still has rows, and the response still varies."""
    totals = fetch(runner.map(RowTotals.of, parts))
    return all(part.n_rows for part in totals) and not RowTotals.combine(totals).is_constant
