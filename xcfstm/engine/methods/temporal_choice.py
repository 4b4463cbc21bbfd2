"""The first stage of either plan: how the scales move in time (eq. 6), and any season."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xcfstm._errors import InputError
from xcfstm.engine.terms.state import FitState
from xcfstm.engine.time.season import find_period
from xcfstm.engine.time.smoothing import LEVEL
from xcfstm.engine.time.temporal import Autoregressive, Independent, Seasonal, TemporalModel
from xcfstm.engine.time.tuning import ParameterSpace


def choose_temporal_model(state: FitState, has_level: bool, carries_season: bool = False) -> None:
    """Set the search's space. Without a common effect, each scale `carries_season` itself."""
    options = state.options
    model, state.period = _choose_model(state)
    if carries_season and state.period and options.temporal is None:
        model = Seasonal(state.period)
    state.model_chosen = carries_season or options.temporal is not None
    space = _fix_parameters(replace(state.search.space, model=model, has_level=has_level), state)
    state.search = replace(state.search, space=space)


def _choose_model(state: FitState) -> tuple[TemporalModel, float | None]:
    """Return the spatial scales' temporal model (eq. 6), and the period of any season."""
    options, steps = state.options, state.steps
    if len(steps) == 1:
        return Independent(), None
    model = options.temporal
    if model is None:
        return Autoregressive(), find_period(steps, state.step_levels, options.calendar)
    if not isinstance(model, Seasonal):
        return model, None
    period = model.period or find_period(steps, state.step_levels, options.calendar, strict=False)
    period = period or min(options.calendar or (), default=None)
    if period is None:
        raise InputError(
            f"No season can be found in these {len(steps):,} steps.",
            "Give its length in steps, as in temporal=xcfstm.Seasonal(period=12).",
        )
    return replace(model, period=period), period


def _fix_parameters(space: ParameterSpace, state: FitState) -> ParameterSpace:
    """Check the user's `temporal_parameters`, and take them out of the space to be searched."""
    fixed = {}
    for name, value in (state.options.settings.fixed or {}).items():
        kind = space.kinds.get(name)
        if kind is None:
            raise InputError(
                f"temporal_parameters has {name!r}, but here the parameters of {space.model} are "
                f"{list(space.kinds)}."
            )
        lowest, highest = (0.0, np.inf) if kind == "variance" else (-1.0, 1.0)
        if not (lowest < value < highest or (name == LEVEL and value == 0)):
            raise InputError(f"{name} must lie between {lowest:g} and {highest:g}, not at {value}.")
        fixed[name] = value / state.start.variance_unit if kind == "variance" else value
    return replace(space, fixed=fixed)
