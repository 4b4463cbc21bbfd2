"""`xcfstm.fit`: check everything, run the engine, and name what it found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import geopandas as gpd
import numpy as np

from xcfstm._errors import InputError, count, warn
from xcfstm._progress import progress_bar
from xcfstm.engine.fitting import Options, fit_table
from xcfstm.engine.table import Rows
from xcfstm.engine.temporal import TemporalModel, temporal_model
from xcfstm.inputs.family import Family, distribution
from xcfstm.inputs.method import Method, recipe_of
from xcfstm.inputs.observations import Observations, read_observations
from xcfstm.model import Model


def fit(
    observations: gpd.GeoDataFrame,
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
    method: str | Method = "adaptive",
    crs: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Model:
    """Fit a space-time regression to dated points.

    Parameters
    ----------
    observations : geopandas.GeoDataFrame or dask_geopandas.GeoDataFrame
        A row for each observation, with point geometry in any CRS.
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
        ``"negative_binomial"``, ``"tweedie"`` or ``"binomial"``.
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
        Terms whose coefficients follow a smooth path in time.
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
        If the input cannot be used. The message gives the cure.

    Warns
    -----
    DataWarning
        If rows are dropped, or look mistyped.

    Examples
    --------
    >>> sales = xcfstm.datasets.lucas_houses()
    >>> model = xcfstm.fit(sales, "price ~ np.log(TLA)", family="lognormal", freq="Y")
    >>> list(model.coefficients.index)
    ['Intercept', 'np.log(TLA)']
    """
    reading = {"time": time, "freq": freq, "offset": offset, "weights": weights, "site": site}
    plan = plan_fit(
        observations, formula, family, temporal, varying, method, seed, crs=crs, **reading
    )
    return plan.run(progress)


@dataclass(frozen=True)
class FitPlan:
    """A fit whose input has passed every check."""

    observations: Observations
    options: Options
    method: str

    def run(self, progress: bool | None) -> Model:
        with progress_bar("Fitting", 1.001, progress) as bar:
            fitted, report = fit_table(self.observations.table, self.options, bar.update)
        if all(isinstance(part, Rows) for part in self.observations.table.parts):
            fitted = fitted.gathered()  # The rows fit in here, so the model can outlive a cluster.
        notes = self.findings(report.wild, report.suspect, report.separated)
        for note in notes:
            warn(note)
        encoder = self.observations.encoder
        return Model(encoder, fitted, report, self.method, [*self.observations.notes, *notes])

    def findings(self, wild: np.ndarray, suspect: np.ndarray, separated: np.ndarray) -> list[str]:
        """Put into words these three parts of a `Report`."""
        describe, design = self.observations.describe_rows, self.observations.encoder.design
        notes = []
        if len(wild):
            notes.append(
                f"Left out {count(len(wild), 'row')} whose {design.response_name} is wildly "
                f"far from all others: {describe(wild)}. Correct any mistyped value. If "
                "the values are true, use a family with a longer tail."
            )
        if len(suspect):
            notes.append(
                f"{design.response_name} is very far from the fit in "
                f"{count(len(suspect), 'row')}: {describe(suspect)}. The map near "
                "there follows it, so correct any mistyped value."
            )
        if len(separated):
            terms = ", ".join(repr(design.terms[term]) for term in separated)
            notes.append(
                f"Separation: {terms} can predict some rows perfectly, as when a class has only "
                "zeros. The fit is finite, but those coefficients and their intervals mean "
                "little. Merge the class or drop the term."
            )
        return notes


def plan_fit(
    observations: Any,
    formula: str,
    family: str | Family = "gaussian",
    temporal: str | TemporalModel = "auto",
    varying: Sequence[str] = (),
    method: Any = "adaptive",
    seed: int = 0,
    **reading: Any,
) -> FitPlan:
    """Takes the arguments of `fit`, but for `progress`."""
    law, model = distribution(family), temporal_model(temporal)
    method = method if isinstance(method, Method) else Method(method)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    checked = read_observations(observations, formula, family=law, **reading)
    axis, held = checked.encoder.axis, method.holdout_sites
    if axis.is_timeless and model is not None:
        raise InputError("temporal= has no meaning with time=False. Leave one of them out.")
    options = Options(
        law,
        recipe_of(method),
        model,
        None if axis.is_numeric else axis.calendar_periods,
        _varying_terms(varying, checked),
        None if held is None else checked.site_numbers(held),
        int(seed),
    )
    return FitPlan(checked, options, method.name)


def _varying_terms(varying: Sequence[str] | None, checked: Observations) -> list[int]:
    names = [varying] if isinstance(varying, str) else list(dict.fromkeys(varying or ()))
    terms = checked.encoder.design.terms
    slopes = [term for term in terms if term != "Intercept"]
    if unknown := [name for name in names if name not in slopes]:
        raise InputError(
            f"varying= names {unknown}, but the terms that can vary are {slopes}. The intercept "
            "needs no naming: the fit follows it through time anyway."
        )
    if names and len(checked.table.steps) < 3:
        raise InputError(
            f"varying= needs at least 3 steps, but the data have {len(checked.table.steps)}. "
            "Leave it out, or use a finer freq=."
        )
    return [terms.index(name) for name in names]
