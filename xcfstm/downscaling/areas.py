"""The polygons of a downscaling: their figures, their steps, and the cells that they cover."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy.sparse

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._options import FitOptions
from xcfstm._text import count, format_list
from xcfstm.grids.area_sampling import RegularCells, find_distinct_shapes
from xcfstm.grids.check_overlap import check_overlap
from xcfstm.grids.grid import Grid
from xcfstm.grids.polygons import place_shapes, read_shapes
from xcfstm.observations.point_columns import read_numbers
from xcfstm.spatial.coordinates import frame_crs, point_coordinates, thin_out
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.columns import find_times
from xcfstm.timeaxis.labels import name_times

MOST_CELLS = 16_000_000  # A step is matched whole, in memory.


@dataclass(frozen=True)
class Areas:
    """A row for each of the user's, and the distinct shapes among them on north-up cells."""

    figure: np.ndarray
    step: np.ndarray  # -1 without a time.
    shape: np.ndarray  # Into the rows of `share`.
    labels: pd.Index
    times: pd.Index | None
    time_name: str | None
    axis: TimeAxis
    share: scipy.sparse.csr_array  # (shape, cell) The share of the cell that lies in the shape.
    size: np.ndarray  # (shape,) In cells, whether or not they are on the grid.
    ground: np.ndarray  # (cell,) Its area, as a multiple of the mean. 0 outside all shapes.
    cells: RegularCells

    @property
    def grid_shape(self) -> tuple[int, int]:
        return len(self.cells.rows), len(self.cells.columns)

    def rows_by_step(self) -> Mapping[int, np.ndarray]:
        """List the rows that have a figure, in an order that does not depend on the user's."""
        rows = np.flatnonzero((self.step >= 0) & np.isfinite(self.figure))
        rows = rows[np.argsort(self.shape[rows])]
        found: Any = pd.Series(rows).groupby(self.step[rows]).indices
        return {int(step): rows[within] for step, within in found.items()}

    def name(self, rows: np.ndarray) -> str:
        """Count some rows and name the first, as in "2 of 90 rows: 'Ay' (2001), 'Bee' (2001)"."""
        rows = np.sort(rows)
        names = [repr(label) for label in self.labels[rows].tolist()]
        if self.times is not None and (self.step[rows] >= 0).all():
            times = name_times(self.axis.labels(self.step[rows]))
            names = [f"{name} ({time})" for name, time in zip(names, times, strict=True)]
        listed = format_list(names, 8, format_item=str)
        return f"{len(rows):,} of {count(len(self.figure), 'row')}: {listed}"


def read_areas(grid: Grid, polygons: gpd.GeoDataFrame, response: str, options: FitOptions) -> Areas:
    """Check the polygons, and lay them on the grid."""
    if (n_cells := grid.shape[0] * grid.shape[1]) > MOST_CELLS:
        raise InputError(
            f"Downscaling holds a whole step in memory, so it takes at most {MOST_CELLS:,} cells, "
            f"not {n_cells:,}.",
            "Use a coarser grid, or work by region.",
        )
    shape, shapes = find_distinct_shapes(read_shapes(polygons))
    crs = frame_crs(polygons)
    check_overlap(grid, *thin_out(*point_coordinates(polygons, quiet=True)), crs)
    order = gpd.GeoSeries(shapes).bounds.sort_values(["miny", "minx", "maxy", "maxx"]).index
    cells = RegularCells.of(grid)
    shapes = place_shapes(shapes[order], crs, grid.crs)
    share, ground = _weigh(cells, shapes)

    axis, step, time_name, times = TimeAxis.timeless(), np.zeros(len(polygons), int), None, None
    if options.time is not False:
        time: Any = options.time
        time_name, times = find_times(polygons, time)
        is_dated = ~np.asarray(times.isna())
        axis = TimeAxis.from_times(times[is_dated], options.freq)
        step[:] = -1
        step[is_dated] = axis.steps(times[is_dated])
    areas = Areas(
        figure=read_numbers(polygons, response, "response"),
        step=step,
        shape=np.argsort(order)[shape],
        labels=polygons.index,
        times=times,
        time_name=time_name,
        axis=axis,
        share=share,
        size=cells.count_cells(shapes),
        ground=ground,
        cells=cells,
    )
    _refuse_repeats(areas)
    return areas


def _weigh(cells: RegularCells, shapes: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    height, width = len(cells.rows), len(cells.columns)
    north_up = replace(cells, rows=np.arange(height), columns=np.arange(width))
    ground = np.zeros(height * width)
    pieces = []
    for rows, columns, weights in north_up.weigh(shapes):
        share = weights.share.tocoo()
        share.eliminate_zeros()
        cell = (rows[:, None] * width + columns).ravel()[share.col]
        ground[cell] = weights.area[share.row, share.col] / share.data
        pieces.append((share.data, weights.polygons[share.row], cell))
    if not pieces:
        raise InputError("No polygon overlaps the grid.", "Check the CRS of both.")
    data, *pairs = map(np.concatenate, zip(*pieces, strict=True))
    share = scipy.sparse.csr_array((data, tuple(pairs)), shape=(len(shapes), height * width))
    return share, ground / ground[ground > 0].mean()


def _refuse_repeats(areas: Areas) -> None:
    is_used = (areas.step >= 0) & np.isfinite(areas.figure) & (areas.size[areas.shape] > 0)
    rows = pd.DataFrame({"shape": areas.shape, "step": areas.step})[is_used]
    if len(repeated := rows.index[rows.duplicated()]):
        raise InputError(
            "An area takes one figure a step, but there is another in "
            f"{areas.name(repeated.to_numpy())}.",
            spell("Sum or average them first, or tell them apart with {time} and a finer {freq}."),
        )
