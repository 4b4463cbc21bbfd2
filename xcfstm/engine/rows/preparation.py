"""From a table to the plain GLM on chunks, with wild rows set aside."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xcfstm.engine.chunks import build_chunk, chunk_edges, regroup
from xcfstm.engine.families import Distribution
from xcfstm.engine.glm import Residuals, fit_glm
from xcfstm.engine.holdout import Split
from xcfstm.engine.paths import RIDGE, Paths, Problem
from xcfstm.engine.runner import current_runner, fetch
from xcfstm.engine.scaling import Scaling, find_scaling
from xcfstm.engine.sites import Layout
from xcfstm.engine.table import Rows, Table
from xcfstm.engine.watched import Watched


@dataclass(frozen=True)
class Start:
    paths: Paths
    scaling: Scaling
    residuals: Residuals
    watched: Watched
    wild: np.ndarray

    @property
    def dispersion(self) -> float:
        return self.residuals.dispersion if self.paths.problem.family.has_units else 1.0

    @property
    def variance_unit(self) -> float:
        """What a state variance of 1 is on the user's link scale."""
        return self.dispersion * self.scaling.link_unit**2


def prepare(
    table: Table, family: Distribution, layout: Layout, split: Split, hold_level: bool
) -> Start:
    runner, edges = current_runner(), chunk_edges(table.rows_per_step)
    parts = regroup(table, edges, runner)
    steps = np.split(table.steps, edges[1:-1])
    wild = np.empty(0, np.int64)
    for attempts_left in (2, 1, 0):
        scaling = find_scaling(parts, family, runner)
        shared = {"layout": layout, "split": split, "scaling": scaling, "family": family}
        chunks = runner.map(build_chunk, parts, edges[:-1], steps, **shared)
        ridge = RIDGE * (scaling.mean_weight * 1e-3 if family.has_units else 1.0)
        level = scaling.constant if hold_level else None
        problem = Problem(runner, chunks, edges, table.steps, family, True, ridge, level)
        paths = fit_glm(problem, split.n_paths, len(scaling.start))
        residuals = Residuals.of(paths)
        found = residuals.wild(*family.wild_beyond)
        if not (len(found) and attempts_left):
            break
        rest = runner.map(_without, parts, positions=found)
        totals = np.array(fetch(runner.map(_extremes, rest)))
        if not np.isfinite(totals).all() or totals[:, 0].min() == totals[:, 1].max():
            break  # They were a whole chunk, or all the variation that there is.
        parts, wild = rest, np.append(wild, found)
    watched = Watched.of(problem, scaling)
    for _ in range(2 * (family.shape_name is not None and not family.shape_given)):
        family = family.refined(
            watched.observed, family.mean(watched.eta(paths)[1]), watched.weight
        )
        paths = fit_glm(replace(problem, family=family), split.n_paths, len(scaling.start))
        residuals = Residuals.of(paths)
    return Start(paths, scaling, residuals, watched, wild)


def _without(rows: Rows, positions: np.ndarray) -> Rows:
    return rows.take(~np.isin(rows.position, positions))


def _extremes(rows: Rows) -> tuple[float, float]:
    return rows.response.min(initial=np.inf), rows.response.max(initial=-np.inf)
