"""From rows of a fit back to the user's frame: their names, and the lines that remove them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xcfstm.observations import batches
from xcfstm.observations.batches import ColumnSpec
from xcfstm.observations.partitions import Parts
from xcfstm.observations.point_columns import read_column
from xcfstm.spatial.coordinates import CoordinateFrame

_MOST_NAMED = 3


@dataclass(frozen=True)
class UserFrame:
    """The user's frame, to trace a row back to it."""

    parts: Parts
    starts: np.ndarray  # The position of each part's first row.
    spec: ColumnSpec
    header: pd.DataFrame  # It has the frame's columns, but need not have its rows.
    time_name: str | None

    @property
    def is_xarray(self) -> bool:
        """Whether the user holds no frame, so that no line of pandas would help."""
        return isinstance(self.header, CoordinateFrame)

    def describe(self, positions: Any) -> str:
        """Name the first few rows at these positions."""
        positions = np.atleast_1d(np.asarray(positions, dtype=np.intp))
        rest = len(positions) - _MOST_NAMED
        texts = self._ask(batches.describe, positions[:_MOST_NAMED])
        return "; ".join(texts) + (f" and {rest:,} more" if rest > 0 else "")

    def identify_sites(self, positions: np.ndarray, by_id: bool) -> tuple[str, list[Any]]:
        """Give the Python that tells sites apart, and its distinct values in these rows."""
        expression, name = "points.geometry.astype(str)", self.spec.site
        if by_id and name in self.header.columns:
            expression = f"points[{name!r}]"
        elif by_id:
            expression = f"points.index.get_level_values({name!r})"
        elif self.is_xarray:
            return expression, []
        keys = self._ask(_read_ids if by_id else _spell_geometries, positions)
        return expression, list(dict.fromkeys(keys))

    def advise_deduplication(self) -> str:
        """Write the line that keeps one of each row. Other columns, such as a key, may differ."""
        if self.is_xarray:
            return "Unless they are separate observations, drop the repeated times or places."
        spec, header = self.spec, self.header
        names = [spec.site or header.active_geometry_name, *spec.columns, spec.offset, spec.weights]
        if spec.time is not False:
            names.append("index" if self.time_name is None else self.time_name)
        names = [name for name in dict.fromkeys(names) if name is not None]
        if all(name in header.columns for name in names):
            line = f"points.drop_duplicates({names})"
        else:
            line = f"points[~points.reset_index().duplicated({names}).to_numpy()]"
        return f"Unless they are separate observations, keep one of each: points = {line}"

    def _ask(self, function: Callable[..., list[Any]], positions: np.ndarray) -> list[Any]:
        """Get an answer for each row, from only the parts that hold them."""
        part = np.searchsorted(self.starts, positions, side="right") - 1
        asked = np.unique(part)
        each = [{"positions": positions[part == i] - self.starts[i]} for i in asked]
        answers = self.parts.select(asked).gather(function, each, spec=self.spec)
        by_part = [answer for of_part in answers for answer in of_part]
        return [by_part[rank] for rank in np.argsort(np.argsort(part, kind="stable"))]


def _read_ids(frame: pd.DataFrame, positions: np.ndarray, spec: ColumnSpec) -> list[Any]:
    return read_column(frame, spec.site).take(positions).tolist()


def _spell_geometries(frame: pd.DataFrame, positions: np.ndarray, spec: ColumnSpec) -> list[str]:
    return frame.geometry.take(positions).astype(str).tolist()
