"""The fit, in order: plain GLM, effects of the step, scales, trees, site effect, variances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcfstm._errors import InputError
from xcfstm._threads import limit_blas
from xcfstm.engine.assembly import assemble, build_field, keep_training
from xcfstm.engine.boosting.stage import fit_booster
from xcfstm.engine.compute.memory import keep_freed_memory
from xcfstm.engine.families.base import Distribution
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import Report
from xcfstm.engine.reporting import report_on
from xcfstm.engine.rows.holdout import HoldoutSplit
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.preparation import Start, prepare
from xcfstm.engine.rows.table import Table
from xcfstm.engine.rows.validation_sample import MAX_VALIDATION_ROWS
from xcfstm.engine.search.common_effect import fit_common_effect
from xcfstm.engine.search.loop import ROUNDING_GAIN, BandwidthSequence, Search
from xcfstm.engine.search.sampled_area import find_moving_area, shift_sites
from xcfstm.engine.search.settings import MethodSettings
from xcfstm.engine.search.slopes import SlopeSearch
from xcfstm.engine.search.step_effects import (
    Regressor,
    fit_varying_effect,
    sum_by_step,
    update_effect,
)
from xcfstm.engine.space.sites import Layout, choose_folds
from xcfstm.engine.stages import Stages
from xcfstm.engine.time.season import find_period
from xcfstm.engine.time.smoothing import LEVEL
from xcfstm.engine.time.temporal import Autoregressive, Independent, Seasonal, TemporalModel
from xcfstm.engine.time.tuning import Space

# With this many of both, one fold judges a scale as well as four.
_MANY_SITES = 750
_MANY_ROWS = 10_000
_ROWS_FOR_SITE_EFFECT = 2  # For each site, on average.


@dataclass(frozen=True)
class Options:
    """What the user asked of a fit, checked and in the engine's terms."""

    family: Distribution
    settings: MethodSettings
    temporal: TemporalModel | None  # None leaves it to the method.
    calendar: Sequence[float] | None  # The periods that a season may have; None for any.
    varying: Sequence[int]  # The terms whose coefficients vary in time.
    holdout_sites: np.ndarray | None  # Indices into `Table.sites`.
    seed: int
    boost: bool = False
    spatial_varying: Sequence[int] = ()  # The terms whose coefficients vary in space and time.


@limit_blas()
@keep_freed_memory()
def fit_table(
    table: Table, options: Options, advance: Callable[[float], None]
) -> tuple[Fitted, Report]:
    """Fit eq. 2 to a table. `advance` is told each share of the work that is done."""
    stages = _run_stages(table, options, advance)
    fitted, evidence = assemble(stages)
    if not options.settings.published:
        fitted = replace(fitted, training=keep_training(stages, evidence, options.seed))
    return fitted, report_on(stages, fitted, evidence)


def _run_stages(table: Table, options: Options, advance: Callable[[float], None]) -> Stages:
    settings = options.settings
    is_adaptive = not settings.published
    rng = np.random.default_rng(options.seed)
    layout = Layout.of(table.sites, table.original_site)
    split = _split_rows(table, layout, options, rng)
    start = prepare(table, options.family, layout, split, hold_level=is_adaptive)
    if not len(start.validation.site):
        raise InputError("No row is left at the held-out sites.", "Hold out more of them.")

    has_time = is_adaptive and len(table.steps) > 1
    moving_area = find_moving_area(start, layout) if has_time else None
    predictors = start.predictors
    if moving_area:  # The effects of the step are fitted beside a rough field, which then leaves.
        predictors = shift_sites(predictors, moving_area.lasting_field)
    unit = 1 / start.residuals.mean_weight  # The variance of one row's noise, over the dispersion.
    step_sums = sum_by_step(predictors)
    model, period = _choose_temporal_model(options, table.steps, step_sums)
    common = None
    if has_time:
        common_model = model if options.temporal or period is None else Seasonal(period)
        common_space = Space(common_model, has_level=False, unit=unit)
        trial, effect = fit_common_effect(predictors, step_sums, common_space, start, period)
        if trial.loss < predictors.loss * (1 - ROUNDING_GAIN):
            predictors, common = trial, effect
    varying = []
    for term in options.varying:
        regressor = Regressor.for_term(start, term)
        predictors, effect = fit_varying_effect(predictors, regressor, unit, start.dispersion)
        varying.append(effect)
    if moving_area:
        predictors = shift_sites(predictors, -moving_area.lasting_field)

    rows_per_chunk = np.add.reduceat(table.rows_per_step, predictors.problem.edges[:-1])
    sequence = BandwidthSequence(
        layout=layout,
        training=split.fold != 0,
        settings=settings,
        space=_fix_parameters(Space(model, has_level=has_time, unit=unit), settings, start),
        dispersion=start.dispersion,
        n_rows=table.n_rows,
        tuning_chunk=int(np.argmax(rows_per_chunk)),
        rng=rng,
        advance=advance,
    )
    slopes = _plan_slopes(options, start, sequence, split) if options.spatial_varying else None
    search = _search_scales(predictors, sequence, slopes, is_moving=moving_area is not None)
    final = search if is_adaptive else sequence.repeat(predictors, search.scales)

    mapped = final.predictors
    for i, first in enumerate(varying):
        mapped, effect = update_effect(mapped, first)
        # The path is sharper with the field gone. How far that moved it shows how far the field
        # may still mislead it.
        moved = np.var(effect.mean[:, 0] - first.mean[:, 0]) / start.dispersion
        varying[i] = replace(effect, variance=first.variance + moved)
    boosting = regional_change = None
    if options.boost:
        field = build_field(mapped.problem, final.scales, settings.published)
        assert final.regional is not None
        regional_change = field.extract_changes(final.regional.bandwidth)
        boosting = fit_booster(
            mapped,
            field.at_rows,
            regional_change.at_rows,
            final.regional,
            start.scaling,
            layout,
            table.n_rows,
            options.seed,
        )
    with_sites, site_effect = boosting.predictors if boosting else mapped, None
    if split.hides_rows:
        with_sites, site_effect = sequence.fit_site_effect(with_sites)
    return Stages(
        start=start,
        confounded_steps=moving_area.confounded_steps if moving_area else np.empty(0, np.int64),
        period=period,
        model_chosen=options.temporal is not None or settings.published,
        common=common,
        varying=varying,
        before_scales=predictors,
        sequence=sequence,
        search=search,
        final=final,
        slopes=slopes.slopes if slopes else [],
        mapped=mapped,
        boosting=boosting,
        regional_change=regional_change if boosting and boosting.booster else None,
        site_effect=site_effect,
        with_sites=with_sites,
    )


def _plan_slopes(
    options: Options, start: Start, sequence: BandwidthSequence, split: HoldoutSplit
) -> SlopeSearch:
    has_time = sequence.space.has_level
    model = Autoregressive() if has_time else Independent()
    return SlopeSearch(
        [Regressor.for_term(start, term) for term in options.spatial_varying],
        settings=options.settings,
        space=Space(model, has_level=has_time, unit=sequence.space.unit),
        n_rows=sequence.n_rows,
        n_held_rows=sequence.n_rows * float(np.mean(split.fold >= 0)),
        tuning_chunk=sequence.tuning_chunk,
    )


def _search_scales(
    predictors: Predictors, sequence: BandwidthSequence, slopes: SlopeSearch | None, is_moving: bool
) -> Search:
    """Choose the scales of the field, and those of any slopes that vary in space."""
    lasting = None
    if is_moving and LEVEL not in sequence.space.fixed:
        # A coarse scale, too, would take the moving area for a change in time, if it came first.
        lasting = sequence.make_lasting().descend(predictors)
        predictors = lasting.predictors
    if slopes and sequence.space.has_level:
        predictors = slopes.try_in_time(predictors, sequence.layout)
    search = sequence.descend(predictors, slopes)
    return search.merge(lasting) if lasting else search


def _split_rows(
    table: Table, layout: Layout, options: Options, rng: np.random.Generator
) -> HoldoutSplit:
    """Choose the sites that each fold holds out, and whether to hide rows for a site effect."""
    is_adaptive = not options.settings.published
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
        original=layout.original,
    )


def _choose_temporal_model(
    options: Options, steps: np.ndarray, step_sums: np.ndarray
) -> tuple[TemporalModel, float | None]:
    """Return the spatial scales' temporal model (eq. 6), and the period of any season."""
    if len(steps) == 1:
        return Independent(), None
    model = options.temporal
    mean_residual = step_sums[:, 0, 0] / np.maximum(step_sums[:, 1, 0], 1e-30)
    if model is None:
        period = find_period(steps, mean_residual, options.calendar)
        if period and options.settings.published:  # It has no common effect to carry a season.
            return Seasonal(period), period
        return Autoregressive(), period
    if not isinstance(model, Seasonal):
        return model, None
    period = model.period or find_period(steps, mean_residual, options.calendar, strict=False)
    period = period or min(options.calendar or (), default=None)
    if period is None:
        raise InputError(
            f"No season can be found in these {len(steps):,} steps.",
            "Give its length in steps, as in temporal=xcfstm.Seasonal(period=12).",
        )
    return replace(model, period=period), period


def _fix_parameters(space: Space, settings: MethodSettings, start: Start) -> Space:
    """Check the user's `temporal_parameters`, and take them out of the space to be searched."""
    fixed = {}
    for name, value in (settings.fixed or {}).items():
        kind = space.kinds.get(name)
        if kind is None:
            raise InputError(
                f"temporal_parameters has {name!r}, but here the parameters of {space.model} are "
                f"{list(space.kinds)}."
            )
        lowest, highest = (0.0, np.inf) if kind == "variance" else (-1.0, 1.0)
        if not (lowest < value < highest or (name == LEVEL and value == 0)):
            raise InputError(f"{name} must lie between {lowest:g} and {highest:g}, not at {value}.")
        fixed[name] = value / start.variance_unit if kind == "variance" else value
    return replace(space, fixed=fixed)
