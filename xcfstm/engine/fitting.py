"""A fit: the plain GLM, and then each stage of the method's plan in turn."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from operator import attrgetter

import numpy as np

from xcfstm._errors import InputError
from xcfstm._threads import limit_blas
from xcfstm.engine.compute.memory import defer_garbage_collection, keep_freed_memory
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.fitted.training import Training, keep_rows
from xcfstm.engine.methods.adaptive import plan_adaptive
from xcfstm.engine.methods.published import plan_published
from xcfstm.engine.report import Report
from xcfstm.engine.reporting import report_on
from xcfstm.engine.rows.gaps import Gaps
from xcfstm.engine.rows.holdout import HoldoutSplit
from xcfstm.engine.rows.preparation import prepare
from xcfstm.engine.rows.table import Table
from xcfstm.engine.rows.validation_sample import MAX_VALIDATION_ROWS
from xcfstm.engine.search.loop import ScaleSearch
from xcfstm.engine.space.sites import Layout, choose_folds
from xcfstm.engine.terms.state import FitState, Options
from xcfstm.engine.time.temporal import Independent
from xcfstm.engine.time.tuning import ParameterSpace
from xcfstm.engine.variance.amounts import match_amounts

__all__ = ["Options", "fit_table"]

# With this many of both, one fold judges a scale as well as four.
_MANY_SITES = 750
_MANY_ROWS = 10_000
_ROWS_FOR_SITE_EFFECT = 2  # For each site, on average.
_SEED_BYTES = 6  # A saved model holds no whole number above 2**53.
_TIE = 1e-12  # Of the largest response. Two that are nearer may differ by rounding alone.


@limit_blas()
@keep_freed_memory()
@defer_garbage_collection()
def fit_table(
    table: Table, options: Options, advance: Callable[[float], None]
) -> tuple[Fitted, Report]:
    """Fit eq. 2 to a table. `advance` is told each share of the work that is done."""
    is_adaptive = options.settings.name == "adaptive"
    state = _start_fit(table, options, is_adaptive, advance)
    for stage in plan_adaptive(state) if is_adaptive else plan_published(state):
        stage(state)
    if options.family.is_amount:
        state.calibration = match_amounts(state.calibration, state.errors)
    uncertainty, family, spread, _ = state.calibration
    fitted = Fitted(
        family=family.correct_shape(state.errors.average(spread.link_variance)),
        terms=sorted(state.terms, key=attrgetter("role")),
        link_unit=state.start.scaling.link_unit,
        uncertainty=uncertainty,
        blanks=state.blanks,
        training=_keep_training(state) if is_adaptive else None,
    )
    return fitted, report_on(state, fitted)


def _start_fit(
    table: Table, options: Options, is_adaptive: bool, advance: Callable[[float], None]
) -> FitState:
    """Choose the holdout, lay out the rows and fit the plain GLM."""
    rng = np.random.default_rng(options.seed)
    layout = Layout.of(table.sites, table.original_site)
    split = _split_rows(table, layout, options, is_adaptive, rng)
    start = prepare(table, options.family, layout, split, is_adaptive, options.smooths)
    if not len(start.validation.site):
        raise InputError("No row is left at the held-out sites.", "Hold out more of them.")
    rows_per_chunk = np.add.reduceat(table.rows_per_step, start.predictors.problem.edges[:-1])
    unit = 1 / start.residuals.mean_weight  # The variance of one row's noise, over the dispersion.
    search = ScaleSearch(
        layout=layout,
        settings=options.settings,
        space=ParameterSpace(Independent(), has_level=False, unit=unit),  # Until a stage chooses.
        n_rows=table.n_rows,
        tuning_chunk=int(np.argmax(rows_per_chunk)),
        seed=options.seed,
        advance=advance,
    )
    return FitState(options, layout, split, start, search, rng, start.predictors)


def _split_rows(
    table: Table, layout: Layout, options: Options, is_adaptive: bool, rng: np.random.Generator
) -> HoldoutSplit:
    """Choose the sites that each fold holds out, and whether to hide rows for a site effect."""
    n_sites = len(layout.xy)
    is_small = n_sites < _MANY_SITES or table.n_rows < _MANY_ROWS
    fold = choose_folds(
        layout,
        share=options.settings.holdout_share,
        given=options.holdout_sites,
        rotate=options.boost or (is_adaptive and is_small),  # Trees need every row held out.
        rng=rng,
    )
    n_held_rows = table.n_rows * np.mean(fold >= 0)
    return HoldoutSplit(
        fold=fold,
        hides_rows=is_adaptive and table.n_rows >= _ROWS_FOR_SITE_EFFECT * n_sites,
        validation_share=MAX_VALIDATION_ROWS / n_held_rows,
        salt=int(rng.integers(2**32)),
        gaps=Gaps.draw(layout, len(table.steps), fold.max() + 1, rng) if is_adaptive else None,
        original=layout.original,
    )


def _keep_training(state: FitState) -> Training:
    """Keep the rows, on which draws repeat the fit."""
    start, layout, errors = state.start, state.layout, state.errors
    problem = state.predictors.problem
    # Under the other links the mean error is mostly skew, which the prediction allows for.
    bias = errors.average(errors.residual) if problem.family.is_linear else 0.0
    return Training(
        rows=problem.map(keep_rows, state.predictors.eta),
        sites=layout.xy,
        rank=layout.rank,
        diagonal=float(layout.diagonal),
        spacing=float(layout.spacing),
        basis=np.ascontiguousarray(start.scaling.basis),  # As it is once loaded.
        level=start.predictors.problem.level,
        ridge=float(problem.ridge),
        dispersion=float(start.dispersion),
        bias=bias / start.scaling.link_unit,
        seed=_derive_draw_seed(state.options.seed, start.validation.observed),
    )


def _derive_draw_seed(seed: int, observed: np.ndarray) -> int:
    """Mix the data into the seed, or the errors of two models would cancel in their ratio.

    Only whether each response lies above the last counts, which units do not change. The
    validation sample is small, and has an order of its own.
    """
    rises = np.diff(observed) > _TIE * np.abs(observed).max()
    digest = hashlib.sha256(b"%d " % seed + rises.tobytes()).digest()
    return int.from_bytes(digest[:_SEED_BYTES], "little")
