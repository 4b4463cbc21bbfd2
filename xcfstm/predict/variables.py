"""The table of map variables: how each is named, labelled, coloured and computed.

To add a variable, add a row to `MAP_VARIABLES` with a function that computes it. One that has a
dimension of its own also needs that dimension's row in `predict.dimensions`. The writers lie below
this table, and go by each variable's dimensions and attributes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

if TYPE_CHECKING:
    from xcfstm.engine.fitted.delta import AnyFitted, DeltaPrediction
    from xcfstm.engine.fitted.prediction import Prediction
    from xcfstm.predict.graph.blocks import BlockInputs

LITTLE_SUPPORT = 0.5  # A cell whose `support` is lower counts as extrapolated.


@dataclass(frozen=True, kw_only=True)
class MapVariable:
    """One variable of the maps.

    Attributes
    ----------
    name : str
    long_name : str
        With ``{response}`` for the name of the response.
    dimension : str or None
        The dimension that it has before (time, y, x). The variable is left out of the maps if
        nothing along that dimension was asked for.
    units : {"response", "link", "slope", "1"}
        Those of the response, of the linear predictor, of a coefficient, or none. A delta model
        has a link and slopes for each part, so those variables gain a first dimension, ``part``.
    kind : {"level", "spread", "share"}
        A level is a value of the response, or a part of one. A spread measures uncertainty. A share
        lies between 0 and 1.
    is_signed : bool
        Whether it is a departure from zero, on which its colours are then centred.
    from_prediction : callable, optional
        Computes it from the engine's `Prediction`, which such variables share. With a dimension, it
        also takes one `item` along that, such as a probability. It returns an array in the shape
        of the prediction: (step, cell) for maps, or (row,) for points. `Model.predict` has all of
        these but the parts of the linear predictor, in a column for each item.
    from_block : callable, optional
        Computes one that has a dimension in place of `from_prediction`. It takes a block's
        `BlockInputs` and the chunk's items, and returns a (step, cell) array for each item.
    applies_to : callable, optional
        Tells whether a fit has this variable. By default all do.
    """

    name: str
    long_name: str
    dimension: str | None = None
    units: Literal["response", "link", "slope", "1"]
    kind: Literal["level", "spread", "share"]
    is_signed: bool = False
    from_prediction: Callable[..., np.ndarray] | None = None
    from_block: Callable[..., Any] | None = None
    applies_to: Callable[[AnyFitted], bool] | None = None

    def split(self, fitted: AnyFitted) -> dict[str, MapVariable]:
        """Give its form for each part of a delta model, or nothing if the whole model has it."""
        if self.units not in ("link", "slope"):
            return {}
        return {
            part: replace(
                self,
                name=f"{self.name}_{part}",
                from_prediction=self.from_prediction
                and partial(_ask_part, part, self.from_prediction),
                from_block=self.from_block and partial(self.from_block, part=part),
            )
            for part in getattr(fitted, "parts", ())
        }


def _ask_part(
    part: str, compute: Callable, prediction: DeltaPrediction, *items: Any, **named: Any
) -> np.ndarray:
    return compute(getattr(prediction, part), *items, **named)


def _sum_scales(
    block: BlockInputs, groups: Sequence[Sequence[int]], **part: str
) -> Iterable[np.ndarray]:
    return (block.fitted.sum_scales(block.locations, block.steps, own, **part) for own in groups)


def _fill_boosted(prediction: Prediction) -> np.ndarray:
    return prediction.boosted + np.zeros_like(prediction.eta)  # It is one zero without trees.


def _draw(block: BlockInputs, batch: Any, observation: bool) -> np.ndarray:
    # Each batch predicts for itself. A shared prediction would stay in memory until the last one.
    cells = block.locations, block.steps, block.design
    return batch.draw_cells(block.fitted, block.predict(), *cells, observation)


def _ask(method: str, prediction: Prediction, item: Any) -> np.ndarray:
    """Call a method by its name, so that reading this table loads none of the engine."""
    return getattr(prediction, method)(item)


_ROWS = (
    MapVariable(
        name="prediction",
        long_name="Predicted {response}",
        units="response",
        kind="level",
        from_prediction=attrgetter("mean"),
    ),
    MapVariable(
        name="sd",
        long_name="Standard deviation of predicted {response}",
        units="response",
        kind="spread",
        from_prediction=attrgetter("sd"),
    ),
    MapVariable(
        name="cv",
        long_name="Coefficient of variation of predicted {response}",
        units="1",
        kind="spread",
        from_prediction=attrgetter("cv"),
    ),
    MapVariable(
        name="sd_observation",
        long_name="Standard deviation of a new observation of {response}",
        units="response",
        kind="spread",
        from_prediction=attrgetter("sd_observation"),
    ),
    MapVariable(
        name="presence",
        long_name="Probability that {response} is above zero",
        units="1",
        kind="share",
        from_prediction=attrgetter("presence.mean"),
        applies_to=lambda fitted: hasattr(fitted, "presence"),
    ),
    MapVariable(
        name="support",
        long_name="Support of the data for predicted {response}",
        units="1",
        kind="share",
        from_prediction=attrgetter("support"),
    ),
    MapVariable(
        name="fixed",
        long_name="Effect of covariates and offset on {response}, link scale",
        units="link",
        kind="level",
        from_prediction=attrgetter("fixed"),
    ),
    MapVariable(
        name="boosted",
        long_name="Effect of boosted trees on {response}, link scale",
        units="link",
        kind="level",
        is_signed=True,
        from_prediction=_fill_boosted,
        applies_to=attrgetter("is_boosted"),
    ),
    MapVariable(
        name="component",
        long_name="Effect of each scale on {response}, link scale",
        dimension="scale",
        units="link",
        kind="level",
        is_signed=True,
        from_block=_sum_scales,
    ),
    MapVariable(
        name="coefficient",
        long_name="Slope of {response} on each term, link scale",
        dimension="term",
        units="slope",
        kind="level",
        from_prediction=partial(_ask, "slope"),
    ),
    MapVariable(
        name="coefficient_sd",
        long_name="Standard deviation of the slope of {response} on each term",
        dimension="term",
        units="slope",
        kind="spread",
        from_prediction=partial(_ask, "slope_sd"),
    ),
    MapVariable(
        name="prediction_quantile",
        long_name="Quantile of mean {response}",
        dimension="probability",
        units="response",
        kind="level",
        from_prediction=partial(_ask, "mean_quantile"),
    ),
    MapVariable(
        name="observation_quantile",
        long_name="Quantile of a new observation of {response}",
        dimension="probability",
        units="response",
        kind="level",
        from_prediction=partial(_ask, "observation_quantile"),
    ),
    MapVariable(
        name="prediction_draw",
        long_name="Draw of mean {response}",
        dimension="draw",
        units="response",
        kind="level",
        from_block=partial(_draw, observation=False),
    ),
    MapVariable(
        name="observation_draw",
        long_name="Draw of a new observation of {response}",
        dimension="draw",
        units="response",
        kind="level",
        from_block=partial(_draw, observation=True),
    ),
    MapVariable(
        name="prediction_exceedance",
        long_name="Probability that mean {response} exceeds the threshold",
        dimension="threshold",
        units="1",
        kind="share",
        from_prediction=partial(_ask, "mean_exceedance"),
    ),
    MapVariable(
        name="observation_exceedance",
        long_name="Probability that a new observation of {response} exceeds the threshold",
        dimension="threshold",
        units="1",
        kind="share",
        from_prediction=partial(_ask, "observation_exceedance"),
    ),
)

# By name, in the order of the maps. A user's own variables, and `change`, are not among them.
MAP_VARIABLES: dict[str, MapVariable] = {variable.name: variable for variable in _ROWS}
