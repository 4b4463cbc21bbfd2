"""The tables of a delta model. What exists once for each part gains a first level, ``part``."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xcfstm.diagnostics.tables import FitTables
from xcfstm.engine.fitted.delta import AnyFitted, DeltaFitted
from xcfstm.engine.report import AnyReport, Report
from xcfstm.observations.encoder import Encoder


def make_tables(encoder: Encoder, fitted: AnyFitted, report: AnyReport) -> FitTables:
    """Return the tables of a model of any family."""
    if isinstance(fitted, DeltaFitted):
        return DeltaTables(encoder, fitted, report)
    assert isinstance(report, Report)
    return FitTables(encoder, fitted, report)


class DeltaTables(FitTables):
    """Its scores and residuals are those of the whole response, zeros included."""

    fitted: Any
    report: Any

    def __init__(self, encoder: Encoder, fitted: Any, report: Any) -> None:
        super().__init__(encoder, fitted, report)
        self.parts = {
            part: FitTables(encoder, own, getattr(report, part))
            for part, own in fitted.parts.items()
        }

    def _stack(self, tabulate: Callable[[FitTables], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat({part: tabulate(own) for part, own in self.parts.items()}, names=["part"])

    def coefficients(self) -> pd.DataFrame:
        return self._stack(FitTables.coefficients)

    def varying_coefficients(self) -> pd.DataFrame:
        return self._stack(FitTables.varying_coefficients)

    def random_effects(self) -> pd.DataFrame:
        return self._stack(FitTables.random_effects)

    def scales(self) -> pd.DataFrame:
        """Number the scales as the maps do, so that one number is one bandwidth."""
        table = self._stack(FitTables.scales).droplevel("scale")
        numbers = np.concatenate([self.fitted.number_scales(part) for part in self.parts])
        return table.set_index(pd.Index(numbers, name="scale"), append=True)

    def covariance(self, distance: ArrayLike, lag: ArrayLike) -> xr.DataArray:
        bandwidths = self.fitted.bandwidths
        each = [
            own.covariance(distance, lag)
            .drop_vars("bandwidth")
            .assign_coords(scale=self.fitted.number_scales(part))
            .reindex(scale=np.arange(len(bandwidths)), fill_value=0.0)
            for part, own in self.parts.items()
        ]
        stacked = xr.concat(each, "part").assign_coords(part=list(self.parts))
        return stacked.assign_coords(bandwidth=("scale", bandwidths, {"units": "m"}))

    def search(self) -> pd.DataFrame:
        """Give each part's losses as shares of its plain GLM's, since their units differ."""

        def share(tables: FitTables) -> pd.DataFrame:
            return tables.search().assign(loss=tables.report.tried[:, 1])

        table = self._stack(share).reset_index("part")
        table.attrs["plain_loss"] = 1.0
        return table

    @cached_property
    def _families(self) -> tuple[Any, Any]:
        presence, given = self.report.presence.held_out, self.fitted.family.given
        is_scored = np.isin(presence.position, self.report.held_out.position)
        return given(presence.mean[is_scored]), given(presence.glm_mean[is_scored])
