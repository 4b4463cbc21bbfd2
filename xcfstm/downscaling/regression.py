"""Fit the areas as points, each with the mean over its cells of every term of the formula."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._fit import FitPlan, plan_fit
from xcfstm._options import FitOptions
from xcfstm._text import count
from xcfstm.downscaling.areas import Areas
from xcfstm.downscaling.figures import Meaning, Placed
from xcfstm.downscaling.layers import Layers
from xcfstm.engine.fitted.delta import list_parts
from xcfstm.formula.design import Design
from xcfstm.formula.terms import check_rank
from xcfstm.model import Model
from xcfstm.observations.prepare import SPARE_ROWS, Observations

_MOST_ROUNDS = 12
_LONGEST_MOVE = 2.0  # Of one cell against another in a round, on the link scale.
_SETTLED = 0.3  # A shorter move changes the areas' means only in its square.
_OFFSET, _TRIALS = "log of the exposure", "total of the exposure"


@dataclass(frozen=True)
class AreaRegression:
    """The rows to fit, on their cells."""

    areas: Areas
    layers: Layers
    design: Design
    meaning: Meaning
    placed: Mapping[int, Placed]  # By step.

    def fit(self, options: FitOptions, progress: bool | None) -> Model:
        """Fit, and under a link fit again until the slopes settle.

        An area's rate is the mean of its cells' rates, not the rate at their mean. So each round
        takes the tangent of that mean at the last slopes, as Gauss and Newton's method does.
        """
        plan = self._plan(options)
        if self.meaning.is_additive or not self.design.columns:
            return plan.run(progress)
        slopes, tangent = np.zeros(len(self.design.terms)), plan
        for _ in range(_MOST_ROUNDS):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model = tangent.run(progress)
            move = list_parts(model._fitted)[0].coefficients.estimate - slopes
            length = self._measure(move)
            if length < _SETTLED:
                break
            slopes = slopes + move * min(_LONGEST_MOVE / length, 1)
            tangent = replace(plan, observations=self._take_tangent(slopes, plan.observations))
        for warning in caught:
            warn(str(warning.message))
        if length > _LONGEST_MOVE:
            problem = "The slopes did not settle, so the pattern inside the areas is a guess."
            warn(problem, "Use fewer terms, merge rare classes, or take a covariate's logarithm.")
            model._notes.append(problem)
        return model

    def _plan(self, options: FitOptions) -> FitPlan:
        points = self._make_points()
        options = replace(
            options,
            time=False if self.areas.times is None else self.areas.time_name or "time",
            offset=_OFFSET if _OFFSET in points else None,
            weights=_TRIALS if _TRIALS in points else None,
        )
        revise = partial(self._take_tangent, np.zeros(len(self.design.terms)))
        plan = plan_fit(points, f"`{self.design.response_name}` ~ 1", options, revise)
        self._check_terms(plan.observations.table.parts[0].design)
        return plan

    def _make_points(self) -> gpd.GeoDataFrame:
        """Put each shape at the middle of its exposure, which is the same place at every step."""
        areas, meaning = self.areas, self.meaning
        rows = np.concatenate([placed.rows for placed in self.placed.values()])
        fitted = [placed.fitted for placed in self.placed.values()]
        row, column = np.indices(areas.grid_shape).reshape(2, -1) + 0.5
        affine = areas.cells.affine
        centres = np.column_stack([affine.c + affine.a * column, affine.f + affine.e * row])
        middles = pd.DataFrame(np.concatenate([each.mean_of @ centres for each in fitted]))
        x, y = middles.groupby(areas.shape[rows]).transform("mean").to_numpy().T
        exposure = np.concatenate([each.exposure for each in fitted])
        name = self.design.response_name
        columns = {name: np.concatenate([each.rate for each in fitted])}
        if meaning.is_counted and meaning.family.is_probability:
            columns[_TRIALS] = exposure
        elif meaning.is_counted:
            columns |= {name: areas.figure[rows], _OFFSET: np.log(exposure)}
        if areas.times is not None:
            columns[areas.time_name or "time"] = areas.times[rows]
        index = areas.labels[rows].to_flat_index().rename(None)
        return gpd.GeoDataFrame(
            columns, index, geometry=gpd.points_from_xy(x, y), crs=areas.cells.crs
        )

    def _take_tangent(self, slopes: np.ndarray, checked: Observations) -> Observations:
        """Give the rows the design and offset that match their cells' mean near some slopes."""
        link = self.meaning.link
        designs, offsets = [], []
        for step, placed in self.placed.items():
            matrix, mean_of = (
                self.layers.read_cells(step, self.design).design,
                placed.fitted.mean_of,
            )
            eta = matrix @ slopes
            steepness = link.slope(eta)
            design = mean_of @ (steepness[:, None] * matrix) / (mean_of @ steepness)[:, None]
            designs.append(design)
            offsets.append(link.link(mean_of @ link.mean(eta)) - design @ slopes)
        (rows,) = checked.table.parts
        offset = np.concatenate(offsets)[rows.position]
        rows = replace(
            rows,
            design=np.asfortranarray(np.concatenate(designs)[rows.position]),
            offset=offset if rows.offset is None else offset + rows.offset,
        )
        # Without the offset, the model's maps are of rates.
        encoder = replace(checked.encoder, design=self.design, offset=None)
        return replace(checked, table=replace(checked.table, parts=[rows]), encoder=encoder)

    def _measure(self, move: np.ndarray) -> float:
        """Measure how far a change of slopes moves the cells against each other."""
        cells = self.layers.read_cells(max(self.placed), self.design)
        return float(np.ptp(cells.design[cells.exposure > 0] @ move))

    def _check_terms(self, matrix: np.ndarray) -> None:
        free = self.design.unpenalised
        if len(matrix) < len(free) + SPARE_ROWS:
            raise InputError(
                f"Too few areas: the formula has {count(len(free), 'term')}, but there are only "
                f"{count(len(matrix), 'figure')}.",
                "Use fewer terms.",
            )
        try:
            check_rank(matrix, matrix.T @ matrix, self.design.terms, free)
        except InputError as error:
            raise error.with_context("The areas' means do not tell the terms apart.") from None
