"""A fit under way: what each stage of the plan reads, and adds to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from xcfstm.engine.families.base import Distribution
from xcfstm.engine.report import ScaleReport, SlopeReport
from xcfstm.engine.rows.glm import Residuals
from xcfstm.engine.rows.holdout import HoldoutSplit
from xcfstm.engine.rows.mixed_model import take_held_levels
from xcfstm.engine.rows.penalty import SmoothColumns
from xcfstm.engine.rows.predictors import Predictors
from xcfstm.engine.rows.preparation import Start
from xcfstm.engine.rows.table import Rows
from xcfstm.engine.rows.validation_sample import ValidationSample
from xcfstm.engine.search.loop import ScaleSearch, SearchResult
from xcfstm.engine.search.settings import MethodSettings
from xcfstm.engine.space.sites import Layout
from xcfstm.engine.terms.base import Term
from xcfstm.engine.time.interpolation import History, no_steps
from xcfstm.engine.time.smoothing import Dynamics
from xcfstm.engine.time.temporal import TemporalModel
from xcfstm.engine.variance.blanks import Blanks, BlankVariance
from xcfstm.engine.variance.calibration import Calibration, Evidence
from xcfstm.engine.variance.errors import Errors

HISTORY_STEPS = 4000  # Trial forecasts use so many of the latest steps.


@dataclass(frozen=True)
class Options:
    """What the user asked of a fit, checked and in the engine's terms."""

    family: Distribution
    settings: MethodSettings
    temporal: TemporalModel | None  # None leaves it to the method.
    calendar: Sequence[float] | None  # The periods that a season may have; None for any.
    varying: Sequence[int]  # The columns whose coefficients vary in time.
    holdout_sites: np.ndarray | None  # Indices into `Table.sites`.
    seed: int
    blanks: Blanks | None = None  # How covariates were imputed.
    boost: bool = False
    spatial_varying: Sequence[int] = ()  # The columns whose coefficients vary in space and time.
    smooths: Sequence[SmoothColumns] = ()
    group_sizes: Sequence[int] = ()  # The number of levels of each `(1 | g)`.

    def complete_design(self, rows: Rows, design: np.ndarray) -> np.ndarray:
        """Follow some columns of the rows' design with their marks and levels, to predict."""
        marks = None if self.blanks is None else self.blanks.mark(rows.design)
        return np.column_stack([own for own in (design, marks, rows.levels) if own is not None])


@dataclass
class FitState:
    """The predictors and the terms so far, and what later stages and the report must know."""

    options: Options
    layout: Layout
    split: HoldoutSplit
    start: Start  # The plain GLM.
    search: ScaleSearch
    rng: np.random.Generator
    predictors: Predictors
    terms: list[Term] = field(default_factory=list)

    step_levels: np.ndarray = field(init=False)  # Each step's own, which may show a season.
    period: float | None = None  # Of the season, in steps.
    # Whether the user or the paper chose the temporal model. If not, empty steps are filled by
    # whichever model best forecasts the fitted field.
    model_chosen: bool = False
    # These steps have a level of their own, and so say nothing of any other.
    extreme_steps: np.ndarray = field(default_factory=no_steps)
    found: SearchResult = field(init=False)  # The scales of the field.
    level_effects: np.ndarray | None = None  # (fit, level) Of any groups, in the engine's units,
    level_variances: np.ndarray | None = None  # and their errors' variances, in the user's.

    # What the variances are calibrated on. Arrays are by validation row.
    field_variance: float = 0.0
    errors: Errors = field(init=False)
    leverage: np.ndarray = field(init=False)  # What the row's own site adds to its prediction.
    bias_variance: float = 0.0  # What no row's leverage shows.
    residuals: Residuals = field(init=False)  # Of all rows, from all that maps show but trees.
    blanks: BlankVariance | None = None
    site_evidence: Evidence | None = None
    calibration: Calibration = field(init=False)

    # For the report alone.
    noise: float = 0.0  # The variance of a row's working residual.
    scale_reports: list[ScaleReport] = field(default_factory=list)
    slope_reports: list[SlopeReport] = field(default_factory=list)
    tried: list[tuple[float, float, bool]] = field(default_factory=list)
    confounded_steps: np.ndarray = field(default_factory=no_steps)

    @property
    def steps(self) -> np.ndarray:
        """The occupied steps."""
        return self.predictors.problem.steps

    @property
    def is_ordinary(self) -> np.ndarray:
        """Mark the validation rows that lie in no extreme step or, if there are none, all."""
        is_ordinary = ~np.isin(self.steps, self.extreme_steps)[self.start.validation.occupied]
        return is_ordinary | ~is_ordinary.any()

    def make_history(self, series: np.ndarray, models: Sequence[Dynamics]) -> History:
        """Keep the latest of a term's values (step, sample), to forecast it from."""
        series = series[-HISTORY_STEPS:]
        models = list(models) if self.model_chosen else []
        return History(self.steps[-len(series) :], series, self.period, models, self.extreme_steps)

    def share_of_loss(self, gained: float) -> float:
        """Express a fall in the holdout deviance as a share of the plain GLM's."""
        return gained / max(self.start.predictors.loss, 1e-300)

    def convert_parameters(self, parameters: dict[str, float]) -> dict[str, float]:
        """Put the variances among some temporal parameters on the user's link scale."""
        kinds, unit = self.search.space.kinds, self.start.variance_unit
        return {
            name: value if kinds.get(name) == "correlation" else value * unit
            for name, value in parameters.items()
        }

    def sum_levels(self, by_level: np.ndarray | None, rows: ValidationSample) -> np.ndarray:
        """Sum some values (fit, level) over each row's levels. See `take_held_levels`."""
        if by_level is None:
            return np.zeros((2, len(rows.site)))
        problem = self.predictors.problem
        return np.hstack(problem.collect(take_held_levels, by_level=by_level, hidden=rows.hidden))

    def measure_errors(self) -> None:
        """Take the held-out errors of the predictors as they now are."""
        rows = self.start.validation
        eta, full_eta = rows.eta(self.predictors)
        family = self.predictors.problem.family
        family = family.with_fitted_shape(rows.observed, family.mean(eta), rows.weight)
        # The levels' errors are known, so the field's must not be made to stand for them.
        of_levels, full_of_levels = rows.link_unit * self.sum_levels(self.level_effects, rows)
        self.leverage = full_eta - eta - (full_of_levels - of_levels)
        self.errors = Errors(rows, eta, family)


Stage = Callable[[FitState], None]
