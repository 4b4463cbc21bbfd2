"""The whole fit, in order: plain GLM, effects of the step, scales, site effect, variances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcfstm._errors import InputError
from xcfstm.engine.assembly import assemble
from xcfstm.engine.families import Distribution
from xcfstm.engine.fitted import Fitted
from xcfstm.engine.holdout import Split
from xcfstm.engine.loop import Ladder, Rung
from xcfstm.engine.paths import Paths
from xcfstm.engine.preparation import Start, prepare
from xcfstm.engine.recipes import Recipe
from xcfstm.engine.report import Report
from xcfstm.engine.reporting import report_on
from xcfstm.engine.season import find_period
from xcfstm.engine.sites import Layout, choose_folds
from xcfstm.engine.smoothing import LEVEL, gaps_between
from xcfstm.engine.stages import Stages
from xcfstm.engine.step_effects import (
    Regressor,
    StepEffect,
    new_effect,
    new_varying_effect,
    step_sums,
    updated,
)
from xcfstm.engine.table import Table
from xcfstm.engine.temporal import Autoregressive, Independent, Seasonal, TemporalModel
from xcfstm.engine.tuning import Space, most_likely
from xcfstm.engine.watched import MOST_WATCHED

# With this many of both, one fold judges a scale as well as four.
_MANY_SITES = 750
_MANY_ROWS = 10_000


@dataclass(frozen=True)
class Options:
    family: Distribution
    recipe: Recipe
    temporal: TemporalModel | None  # None leaves it to the method.
    calendar: Sequence[float] | None  # The periods that a season may have; None for any.
    varying: Sequence[int]
    holdout_sites: np.ndarray | None
    seed: int


def fit_table(
    table: Table, options: Options, advance: Callable[[float], None]
) -> tuple[Fitted, Report]:
    _keep_freed_memory()
    recipe, rng = options.recipe, np.random.default_rng(options.seed)
    adaptive, n_steps = not recipe.published, len(table.steps)
    layout = Layout.of(table.sites)
    rotate = adaptive and (len(layout.xy) < _MANY_SITES or table.n_rows < _MANY_ROWS)
    fold = choose_folds(layout, recipe.holdout_share, options.holdout_sites, rotate, rng)
    repeated = adaptive and table.n_rows >= 2 * len(fold)
    watched_share = MOST_WATCHED / (table.n_rows * np.mean(fold >= 0))
    split = Split(fold, repeated, watched_share, int(rng.integers(2**32)))
    start = prepare(table, options.family, layout, split, hold_level=adaptive)
    if not len(start.watched.site):
        raise InputError("No row is left at the held-out sites. Hold out more of them.")

    paths, unit = start.paths, 1 / start.residuals.mean_weight
    sums = step_sums(paths, None)
    model, period = _temporal_model(options, table.steps, sums)
    common = None
    if adaptive and n_steps > 1:
        own = model if options.temporal or period is None else Seasonal(period)
        paths, common = _common_effect(paths, sums, Space(own, False, unit), start)
    varying = []
    for term in options.varying:
        regressor = _regressor(start, term)
        paths, effect = updated(paths, new_varying_effect(paths, regressor, unit, start.dispersion))
        varying.append(effect)

    space = _space(model, adaptive and n_steps > 1, unit, recipe, start)
    fullest = int(np.argmax(np.add.reduceat(table.rows_per_step, paths.problem.edges[:-1])))
    ladder = Ladder(
        layout, fold != 0, recipe, space, start.dispersion, table.n_rows, fullest, rng, advance
    )
    search = ladder.descend(paths)
    final = search if adaptive else ladder.repeat(paths, search.rungs)
    mapped = final.paths
    for i, first in enumerate(varying):  # Sharper with the field gone, but no surer than before.
        mapped, effect = updated(mapped, first)
        varying[i] = replace(effect, variance=first.variance)
    with_sites: tuple[Paths, Rung | None] = mapped, None
    if repeated:
        with_sites = ladder.site_effect(mapped, replace(space, fixed={}))
    chosen = options.temporal is not None or recipe.published
    stages = Stages(
        start, ladder, period, chosen, paths, common, varying, search, final, mapped, *with_sites
    )
    fitted, evidence = assemble(stages)
    return fitted, report_on(stages, fitted, evidence)


def _keep_freed_memory() -> None:
    """Free one large block, never touched, which teaches glibc to keep as much for reuse.

    Otherwise each scale's arrays go back to the system, and the next pays to get them again.
    """
    np.empty(30 * 2**20, np.uint8)


def _temporal_model(
    options: Options, steps: np.ndarray, sums: np.ndarray
) -> tuple[TemporalModel, float | None]:
    """The model for the spatial scales, and the period of any season."""
    model, series = options.temporal, sums[:, 0, 0] / np.maximum(sums[:, 1, 0], 1e-30)
    if len(steps) == 1:
        return Independent(), None
    if model is None:
        period = find_period(steps, series, options.calendar)
        # The published method has no common effect to carry a season.
        return Seasonal(period) if period and options.recipe.published else Autoregressive(), period
    if not isinstance(model, Seasonal):
        return model, None
    period = model.period or find_period(steps, series, options.calendar, strict=False)
    period = period or min(options.calendar or (), default=None)
    if period is None:
        raise InputError(
            f"No season can be found in these {len(steps):,} steps. Give its length in steps, "
            "as in temporal=xcfstm.Seasonal(period=12)."
        )
    return replace(model, period=period), period


def _common_effect(
    paths: Paths, sums: np.ndarray, space: Space, start: Start
) -> tuple[Paths, StepEffect | None]:
    gaps = gaps_between(paths.problem.steps)
    point = most_likely(sums[None, :, :, 0], gaps, space, start.residuals.dispersion)
    trial, effect = updated(paths, new_effect(paths, None, space, point))
    return (trial, effect) if trial.loss < paths.loss * (1 - 1e-6) else (paths, None)


def _regressor(start: Start, term: int) -> Regressor:
    column = start.watched.design[:, term]
    mix = np.linalg.inv(start.scaling.basis)[:, term]
    mean = float(column.mean())
    return Regressor(term, mix, mean, float(max(column.std(), 1e-6 * np.linalg.norm(mix))))


def _space(
    model: TemporalModel, has_level: bool, unit: float, recipe: Recipe, start: Start
) -> Space:
    space, fixed = Space(model, has_level, unit), {}
    for name, value in (recipe.fixed or {}).items():
        kind = space.kinds.get(name)
        if kind is None:
            raise InputError(
                f"temporal_parameters has {name!r}, but here the parameters of {model} are "
                f"{list(space.kinds)}."
            )
        lowest, highest = (0.0, np.inf) if kind == "variance" else (-1.0, 1.0)
        if not (lowest < value < highest or (name == LEVEL and value == 0)):
            raise InputError(f"{name} must lie between {lowest:g} and {highest:g}, not at {value}.")
        fixed[name] = value / start.variance_unit if kind == "variance" else value
    return replace(space, fixed=fixed)
