"""Give polygons the mean of a grid's variable over their area, or its commonest class."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import scipy.sparse
import shapely
import xarray as xr
from affine import Affine

from xcfstm._errors import InputError
from xcfstm.grids.geometry import north_up
from xcfstm.grids.grid import Grid
from xcfstm.grids.overlaps import Overlay, TileWeights
from xcfstm.grids.variables import GridVariable

_TILE_SIDE = 1024
_VALUES_AT_ONCE = 2**22  # Steps are read together, since a chunk of a lazy grid may hold many.
_LEAST_SHARE = 1e-6  # Of a polygon's largest share of a cell. Less is rounding along an edge.


class PlacedTile(NamedTuple):
    """A tile's weights, with its rows and columns as positions in the user's grid."""

    rows: np.ndarray
    columns: np.ndarray
    weights: TileWeights


@dataclass(frozen=True)
class RegularCells:
    """A grid's cells in north-up order, whatever their own."""

    rows: np.ndarray
    columns: np.ndarray
    affine: Affine
    crs: pyproj.CRS

    @classmethod
    def of(cls, grid: Grid) -> RegularCells:
        """Order the cells, which must be evenly spaced."""
        positions = {
            f"_{dim}": xr.Variable(dim, np.arange(grid.dataset.sizes[dim]))
            for dim in (grid.y, grid.x)
        }
        ordered, affine = north_up(grid.dataset.assign(positions), grid.crs, "A mean by polygon")
        rows, columns = (ordered[name].to_numpy() for name in positions)
        return cls(rows, columns, affine, grid.crs)

    def count_cells(self, shapes: np.ndarray) -> np.ndarray:
        """Measure shapes in cells, whether or not they lie on the grid."""
        return shapely.area(shapes) / abs(self.affine.determinant)

    def weigh(self, shapes: np.ndarray) -> Iterator[PlacedTile]:
        """Weigh the cells of each tile that some of the shapes meet."""
        try:
            overlay, (rows, columns) = Overlay.place(
                shapes, self.affine, (len(self.rows), len(self.columns)), self.crs
            )
        except InputError:  # No shape is on the grid, which callers put in their own words.
            return
        down, across = [
            [slice(start, min(start + _TILE_SIDE, size)) for start in range(0, size, _TILE_SIDE)]
            for size in overlay.shape
        ]
        for tile in product(down, across):
            if (near := overlay.select(tile)) is not None:
                weights = _drop_slivers(near.weigh(tile))
                yield PlacedTile(self.rows[rows][tile[0]], self.columns[columns][tile[1]], weights)


def _drop_slivers(weights: TileWeights) -> TileWeights:
    share = weights.share
    is_kept = share.copy()
    largest = np.repeat(share.max(axis=1).toarray().ravel(), np.diff(share.indptr))
    is_kept.data = (share.data > _LEAST_SHARE * largest).astype(float)
    return TileWeights(weights.polygons, share * is_kept, weights.area * is_kept)


def find_distinct_shapes(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the shapes and list the distinct ones, since a panel repeats each at every step."""
    # Rows that were joined to one table of boundaries share their objects.
    same_object, _ = pd.factorize(np.fromiter(map(id, shapes), np.int64, len(shapes)))
    objects = shapes[np.unique(same_object, return_index=True)[1]]
    same_shape, _ = pd.factorize(shapely.to_wkb(objects))
    return same_shape[same_object], objects[np.unique(same_shape, return_index=True)[1]]


class AreaValues(NamedTuple):
    """A variable by row."""

    values: np.ndarray  # Missing where no cell has a value.
    coverage: np.ndarray  # The share of the polygon that has values.


def average_by_area(
    cells: RegularCells,
    shapes: np.ndarray,
    shape_of_row: np.ndarray,
    time_of_row: np.ndarray,
    variables: list[GridVariable],
    classes: Collection[str],
) -> dict[str, AreaValues]:
    """Average variables over each row's polygon, a tile at a time.

    `time_of_row` is a position among the variables' times, or negative for none. Variables named
    in `classes` give the value that covers the most ground.
    """
    n_rows = len(shape_of_row)
    sums: dict[str, list[pd.DataFrame]] = {variable.name: [] for variable in variables}
    for tile in cells.weigh(shapes):
        position = pd.Index(tile.weights.polygons).get_indexer(shape_of_row)
        for variable in variables:
            times = time_of_row if variable.varies_in_time else np.zeros(n_rows, int)
            rows = np.flatnonzero((position >= 0) & (times >= 0))
            at_time = pd.Series(rows).groupby(times[rows]).indices
            for time, values in _read_tile(variable, tile, sorted(at_time)):
                own = rows[at_time[time]]
                polygons, which = np.unique(position[own], return_inverse=True)
                add_up = _sum_classes if variable.name in classes else _sum_numbers
                found = add_up(tile.weights.area[polygons], tile.weights.share[polygons], values)
                row_of_polygon = pd.DataFrame({"row": own, "polygon": which})
                sums[variable.name].append(row_of_polygon.merge(found, on="polygon"))
    sizes = cells.count_cells(shapes)[shape_of_row]
    return {name: _finish(parts, name in classes, sizes) for name, parts in sums.items()}


def _read_tile(
    variable: GridVariable, tile: PlacedTile, times: list[Any]
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the flat values of a tile at each of some times."""
    shape = (len(tile.rows), len(tile.columns))
    # Along an axis that the variable lacks, every index is 0.
    rows, columns = (
        index * (size > 1)
        for index, size in zip((tile.rows, tile.columns), variable.stored.shape[1:], strict=True)
    )
    window = variable.stored[:, rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    within = np.ix_(rows - rows.min(), columns - columns.min())
    at_once = max(_VALUES_AT_ONCE // (shape[0] * shape[1]), 1)
    for start in range(0, len(times), at_once):
        some = times[start : start + at_once]
        for time, stored in zip(some, np.asarray(window[some]), strict=True):
            yield time, variable.decode(stored[within]).ravel()


def _sum_numbers(
    area: scipy.sparse.csr_array, share: scipy.sparse.csr_array, values: np.ndarray
) -> pd.DataFrame:
    is_known = np.isfinite(values)
    total = area @ np.where(is_known, values, 0).astype(float)
    sums = pd.DataFrame({"total": total, "area": area @ is_known, "cells": share @ is_known})
    return sums.assign(polygon=sums.index)


def _sum_classes(
    area: scipy.sparse.csr_array, share: scipy.sparse.csr_array, values: np.ndarray
) -> pd.DataFrame:
    codes, levels = pd.factorize(values)
    known = np.flatnonzero(codes >= 0)
    is_of_level = scipy.sparse.csr_array(
        (np.ones(len(known)), (known, codes[known])), shape=(len(values), max(len(levels), 1))
    )
    found = (area @ is_of_level).tocoo()
    cells = (share @ is_of_level)[found.row, found.col] if found.nnz else found.data
    return pd.DataFrame(
        {"polygon": found.row, "level": levels[found.col], "area": found.data, "cells": cells}
    )


def _finish(parts: list[pd.DataFrame], is_class: bool, sizes: np.ndarray) -> AreaValues:
    """Join the sums of all tiles."""
    if not parts:
        return AreaValues(np.full(len(sizes), np.nan), np.zeros(len(sizes)))
    sums = pd.concat(parts).drop(columns="polygon")
    by_row = sums.drop(columns="level", errors="ignore").groupby("row").sum()
    if is_class:
        # Rounding leaves a tie to the order of the classes, whatever the order of the cells.
        by_class = sums.groupby(["row", "level"]).area.sum()
        share = (by_class / by_class.groupby("row").transform("sum")).round(4)
        commonest = share.sort_values(ascending=False, kind="stable").reset_index()
        values = commonest.drop_duplicates("row").set_index("row").level
    else:
        values = by_row.total / by_row.area
    rows = np.arange(len(sizes))
    coverage = by_row.cells.reindex(rows) / sizes
    return AreaValues(values.reindex(rows).to_numpy(), coverage.fillna(0).to_numpy())
