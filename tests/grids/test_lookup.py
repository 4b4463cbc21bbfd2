"""The cell that holds a point."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from xcfstm.grids.lookup import OUTSIDE, CellAxis, CellLookup

WGS84 = pyproj.CRS("EPSG:4326")


@pytest.mark.parametrize("centres", [[5.0, 15.0, 25.0], [25.0, 15.0, 5.0], [15.0, 25.0, 5.0]])
def test_an_edge_belongs_to_the_same_cell_in_any_order(centres):
    found = CellAxis.from_centres(np.array(centres), 1).find(np.array([0, 10, 20, 30, 31, np.nan]))
    assert np.take(centres, found[:4]).tolist() == [5, 15, 25, 25]
    assert found[4:].tolist() == [OUTSIDE, OUTSIDE]


def test_points_find_a_single_row_across_180():
    grid = xr.Dataset(coords={"y": [-17.0], "x": [177.0, 179.0, -179.0]})
    lookup = CellLookup.from_grid(grid, WGS84)
    row, column = lookup.find(np.array([-179.5, 180.5, 170]), np.array([-16.1, -15.9, -17]), WGS84)
    assert row.tolist() == [0, OUTSIDE, 0]
    assert column.tolist() == [2, 2, OUTSIDE]
