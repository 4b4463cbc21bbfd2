"""A fit from start to end: check the input, run the engine, and warn of what it found."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from xcfstm._check_options import check_options, find_spatial_terms, find_temporal_terms
from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._options import Family, FitOptions, Method, resolve_family, resolve_method
from xcfstm._progress import progress_bar
from xcfstm._text import count, format_list
from xcfstm._threads import limit_blas
from xcfstm.engine.delta import fit_parts
from xcfstm.engine.fitting import Options
from xcfstm.engine.report import HeldOut
from xcfstm.engine.rows.table import Rows
from xcfstm.engine.time.temporal import TemporalModel, temporal_model
from xcfstm.formula.covariates import find_class_columns
from xcfstm.formula.design import formula_columns
from xcfstm.formula.groups import grouping_columns
from xcfstm.grids.cubes import tabulate_xarray
from xcfstm.grids.grid import MASK, Grid, read_grid
from xcfstm.grids.sampling import add_columns, check_points_meet, is_absent, read_header
from xcfstm.grids.variables import renaming_hint
from xcfstm.model import Model
from xcfstm.observations.anisotropy import read_anisotropy, stretch
from xcfstm.observations.point_columns import data_columns, require_columns
from xcfstm.observations.prepare import Observations, read_observations
from xcfstm.predict.draws import require_adaptive
from xcfstm.predict.maps import lazy_maps, plan_maps
from xcfstm.predict.options import PredictOptions
from xcfstm.timeaxis.labels import name_times

_FAR_RANGES = 5  # A prediction is absurd if it lies this many ranges beyond all observations.


def fit(
    observations: gpd.GeoDataFrame | xr.Dataset | xr.DataArray,
    formula: str,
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
) -> Model:
    """Fit a space-time regression to dated points.

    Parameters
    ----------
    observations : GeoDataFrame, dask_geopandas.GeoDataFrame, xarray.Dataset or DataArray
        A row for each observation, with point geometry in any CRS. Or a raster cube, or series on
        (time, station) with coordinates along the stations, in which NaN is no observation.
    formula : str
        Response and covariates in formulaic's notation, such as ``"price ~ np.log(area)"``.
        It runs as Python code.
    time : str or False, optional
        The column or index level that holds the time. By default a datetime, period or
        ``time``-named index, else the column ``time``. False fits space alone.
    freq : str or number, optional
        The length of a step: a pandas period such as ``"Y"`` or ``"M"``, or a number for numeric
        time. By default the coarsest one that the observations lie on.
    family : str or Family, default "gaussian"
        The response's distribution: ``"gaussian"``, ``"lognormal"``, ``"gamma"``, ``"poisson"``,
        ``"negative_binomial"``, ``"tweedie"``, ``"binomial"``, or for amounts with zeros
        ``"delta_gamma"`` or ``"delta_lognormal"``, which fit presence and amount apart.
    offset : str, optional
        A column to add on the link scale, such as the log of the effort.
    weights : str, optional
        A column of precisions; for the binomial, of trials. Predictions are for weight 1.
    site : str, optional
        A column of site ids. By default, points at one place are one site.
    temporal : str or TemporalModel, default "auto"
        How the field moves in time: ``"ar1"``, ``"ar2"`` and so on, ``"random_walk"``,
        ``"independent"`` or ``"seasonal"``. The default is AR(1), with a season if the data
        clearly have one.
    varying : sequence of str, optional
        Terms whose coefficients follow a smooth path in time. A category's name stands for
        all its levels, here and in `spatial_varying`.
    boost : bool, default False
        Whether boosted trees may correct the fit where the formula is too simple, as it usually
        is for prices. They are kept only if they clearly help at held-out sites. Needs LightGBM.
    spatial_varying : sequence of str or bool, optional
        Terms whose slopes may vary over space and time, or True for all. Predictions then have
        ``coefficient`` and ``coefficient_sd`` for each. Not for ``method="paper"``.
    missing : {"drop", "impute"}, default "drop"
        What becomes of rows and cells that lack a covariate. ``"impute"`` fits and predicts them,
        with wider intervals, and makes a level of a missing category. A cell that has no covariate
        at all stays NaN, unless the grid's mask includes it. Not for ``method="paper"``.
    anisotropy : bool or (float, float), default False
        Whether the field may reach farther in one direction, as along a valley or a coast. True
        looks for that, and keeps it if it is clear. ``(angle, ratio)`` gives it: degrees clockwise
        from north, and how many times farther.
    method : {"adaptive", "paper"} or Method, default "adaptive"
        ``"paper"`` is the published algorithm, which is slower.
    crs : CRS-like, optional
        The projected CRS in which to measure distances. By default the points' own if it
        distorts by under 1%, else a local one.
    seed : int, default 0
        Decides the holdout and the centres.
    progress : bool, optional
        Whether to show a progress bar. By default, for long fits in terminals and notebooks.

    Returns
    -------
    Model
        It predicts at points, and ``grid.cfstm.predict(model)`` maps it.

    Raises
    ------
    InputError
        If the input cannot be used. The message says what to do.

    Warns
    -----
    DataWarning
        If rows are dropped, or look mistyped.

    References
    ----------
    Daisuke Murakami, *Fast covariance-free spatiotemporal modeling via coarse-to-fine learning*,
    arXiv:2608.03449.

    Examples
    --------
    >>> sales = xcfstm.datasets.lucas_houses()
    >>> model = xcfstm.fit(sales, "price ~ np.log(TLA)", family="lognormal", freq="Y")
    >>> list(model.coefficients.index)
    ['Intercept', 'np.log(TLA)']
    """
    return plan_fit(observations, formula, FitOptions.from_arguments(locals())).run(progress)


def fit_maps(
    obj: xr.Dataset | xr.DataArray,
    observations: Any,
    formula: str,
    options: FitOptions,
    progress: bool | None,
    **map_arguments: Any,
) -> xr.Dataset:
    """Sample, fit and map, with every check of the grid made before the fit.

    `map_arguments` are the keywords of ``cfstm.predict``.
    """
    map_options = PredictOptions.from_arguments(map_arguments)
    grid = read_grid(obj, options.time)
    lent = [*grid.variables, *map(str, grid.dataset.coords)]
    observations, options = tabulate_xarray(observations, formula, options, lent)
    check_points_meet(grid, observations)
    if names := _find_columns_to_sample(grid, observations, formula, options):
        classes = [*find_class_columns(formula, names), str(options.site)]
        observations = add_columns(grid, observations, names, options.time, options.freq, classes)
    fit_plan = plan_fit(observations, formula, options)
    if map_options.draws:
        require_adaptive(fit_plan.method)
    targets = plan_maps(grid, fit_plan.observations.encoder, map_options)
    return lazy_maps(targets, map_options, fit_plan.run(progress))


@dataclass(frozen=True)
class FitPlan:
    """A fit whose input has passed every check."""

    observations: Observations
    options: Options
    method: str

    def run(self, progress: bool | None) -> Model:
        """Run the engine, and warn of what it found in the rows."""
        with progress_bar("Fitting", 1.001, progress) as bar:
            fitted, report = fit_parts(self.observations.table, self.options, bar.update)
        if all(isinstance(part, Rows) for part in self.observations.table.parts):
            fitted = fitted.gathered()  # The rows fit in here, so the model can outlive a cluster.
        findings = self.findings(
            report.excluded_outliers,
            report.flagged_outliers,
            report.separated,
            report.confounded_steps,
        )
        findings += self._describe_far_predictions(report.held_out)
        for finding in findings:
            warn(finding)
        encoder = self.observations.encoder
        return Model(encoder, fitted, report, self.method, [*self.observations.notes, *findings])

    def _describe_far_predictions(self, rows: HeldOut) -> list[str]:
        lowest, highest = rows.observed.min(), rows.observed.max()
        margin = _FAR_RANGES * (highest - lowest)
        is_far = np.abs(rows.mean - rows.mean.clip(lowest, highest)) > margin
        if not (margin and is_far.any()):
            return []
        worst = max(rows.mean[is_far], key=abs)
        assert rows.position is not None
        return [
            f"Predictions reach {worst:.3g}, far beyond the observed {lowest:.3g} to "
            f"{highest:.3g}, in {count(int(is_far.sum()), 'held-out row')}: "
            f"{self.observations.describe_rows(rows.position[is_far])}. Do not trust the scores, "
            "nor maps and totals where the covariates are as extreme. Take the logarithm of a "
            "skewed covariate, as in np.log1p(x), or merge a rare level."
        ]

    def _describe_confounding(self, steps: np.ndarray) -> str:
        axis = self.observations.encoder.axis
        names = format_list(name_times(axis.labels(steps)), format_item=str)
        return (
            f"Time and place cannot be told apart: {len(steps):,} of the "
            f"{len(self.observations.table.steps):,} steps ({names}) sample another area than "
            "the rest, with too little overlap. A change between those steps may be a "
            "difference between the areas, so the map of an area is a guess at times when it "
            "was not sampled. "
            + spell("Give a longer {freq} so that a step covers both, or fit the areas apart.")
        )

    def findings(
        self,
        excluded: np.ndarray,
        flagged: np.ndarray,
        separated: np.ndarray,
        confounded: np.ndarray,
    ) -> list[str]:
        """Put into words a `Report`'s outliers, separated terms and confounded steps."""
        describe, design = self.observations.describe_rows, self.observations.encoder.design
        messages = []
        if len(excluded):
            messages.append(
                f"Left out {count(len(excluded), 'row')} whose {design.response_name} is wildly "
                f"far from all others: {describe(excluded)}. Correct any mistyped value. If "
                "the values are true, use a family with a longer tail."
            )
        if len(flagged):
            messages.append(
                f"{design.response_name} is very far from the fit in "
                f"{count(len(flagged), 'row')}: {describe(flagged)}. The map near "
                "there follows it, so correct any mistyped value."
            )
        if len(separated):
            terms = ", ".join(map(repr, design.name_terms(separated)))
            messages.append(
                f"Separation: {terms} can predict some rows perfectly, as when a class has only "
                "zeros. The fit is finite, but those coefficients and their intervals mean "
                "little. Merge the class or drop the term."
            )
        if len(confounded):
            messages.append(self._describe_confounding(confounded))
        return messages


def plan_fit(
    observations: Any,
    formula: str,
    options: FitOptions,
    revise: Callable[[Observations], Observations] | None = None,
) -> FitPlan:
    """Check the observations and the options, and turn both into what the engine takes.

    `revise` may give the checked rows another design, as areas need.
    """
    family = resolve_family(options.family)
    temporal = temporal_model(options.temporal)
    method = options.method if isinstance(options.method, Method) else Method(options.method)
    check_options(options, method)
    anisotropy = read_anisotropy(options.anisotropy)
    observations, options = tabulate_xarray(observations, formula, options)
    with limit_blas():
        checked = read_observations(
            observations,
            formula,
            family=family,
            time=options.time,
            freq=options.freq,
            offset=options.offset,
            weights=options.weights,
            site=options.site,
            crs=options.crs,
            impute=options.missing == "impute",
        )
    if method.name == "paper" and checked.encoder.groups:
        raise InputError(
            "Random effects, (1 | g), are no part of the paper's method.",
            "Write C(g), or use the default method.",
        )
    checked = checked if revise is None else revise(checked)
    with limit_blas():
        checked = stretch(checked, anisotropy, family)
    axis = checked.encoder.axis
    if axis.is_timeless and temporal is not None:
        raise InputError(
            spell("{temporal} has no meaning with {time}.", time=False), "Leave one of them out."
        )
    holdout_sites = method.holdout_sites
    imputer = checked.encoder.design.imputer
    engine_options = Options(
        family=family,
        settings=resolve_method(method),
        temporal=temporal,
        calendar=None if axis.is_numeric else axis.calendar_periods,
        varying=find_temporal_terms(options.varying, checked),
        holdout_sites=None if holdout_sites is None else checked.site_numbers(holdout_sites),
        seed=int(options.seed),
        blanks=None if imputer is None else imputer.for_fit,
        boost=bool(options.boost),
        spatial_varying=find_spatial_terms(options.spatial_varying, checked),
        smooths=list(checked.encoder.design.smooths.values()),
        group_sizes=[len(group.levels) for group in checked.encoder.groups],
    )
    return FitPlan(checked, engine_options, method.name)


def _find_columns_to_sample(
    grid: Grid, observations: Any, formula: str, options: FitOptions
) -> list[str]:
    """Name the columns that the fit reads, the points lack and the grid has."""
    header = read_header(observations)
    levels = [name for name in header.index.names if isinstance(name, str)]
    available = [*data_columns(header), *levels, *grid.variables, *map(str, grid.dataset.coords)]
    response, covariates = formula_columns(formula, available)
    others = [*response, options.offset, options.weights, options.site]
    others += grouping_columns(formula, available)
    unknown = [name for name in covariates if name not in available]
    if unknown and (offered := [name for name in grid.variables if name != MASK]):
        try:
            require_columns(header, unknown, "The formula reads", "the observations")
        except InputError as error:
            on_grid = f"The grid has only {format_list(offered, 12)}."
            hint = f"{error.hint} {on_grid}{renaming_hint(grid, unknown[0])}"
            raise InputError(error.problem, hint.strip()) from None
    # A covariate may be a coordinate, such as lat. A missing response named y is just missing.
    names = [name for name in covariates if name != grid.time and grid.find(name) is not None]
    names += [name for name in others if isinstance(name, str) and name in grid.variables]
    return [name for name in dict.fromkeys(names) if is_absent(observations, name)]
