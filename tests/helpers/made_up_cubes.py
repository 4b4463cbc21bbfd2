"""Small rasters whose truth is known: a cube under clouds, and areas on a grid."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter


def blobs(rng, shape, widths):
    smooth = gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    return smooth / smooth.std()


def on_cells(side):
    axes = {"y": 5500e3 - 1e3 * np.arange(side), "x": 450e3 + 1e3 * np.arange(side)}
    return xr.Dataset(coords=axes).rio.write_crs(32632)


def cloudy(side=20, n_steps=10):
    """`v` has clouds, and a lake that is never seen. Each cell has a lasting level of its own."""
    rng, shape = np.random.default_rng(0), (n_steps, side, side)
    cube = on_cells(side).assign_coords(time=pd.date_range("2020", periods=n_steps, freq="MS"))
    cube["height"] = ("y", "x"), rng.normal(size=shape[1:])
    truth = blobs(rng, shape, (1, 4, 4)) + rng.normal(size=shape[1:]) + rng.normal(0, 0.1, shape)
    cube["truth"] = ("time", "y", "x"), 10 + truth + 0.5 * cube.height.to_numpy()
    is_lake = (cube.x < cube.x[2]) & (cube.y > cube.y[2])
    return cube.assign(v=cube.truth.where(blobs(rng, shape, (0, 2, 2)) < 0.7).where(~is_lake))


def as_points(cube):
    table = cube.to_dataframe().reset_index()
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=cube.rio.crs)


def districts(side=30, n_areas=36, seed=0):
    """A grid with `green`, `people`, `truth` and each cell's `area`; and those areas' outlines."""
    rng, grid = np.random.default_rng(seed), on_cells(side)
    grid["green"] = ("y", "x"), blobs(rng, (side, side), 1.5)
    grid["people"] = ("y", "x"), 100 * np.exp(0.5 * blobs(rng, (side, side), 3))
    grid["truth"] = 0.5 * grid.green + 0.3 * blobs(rng, (side, side), 5)
    x, y = (axis.ravel() for axis in np.meshgrid(grid.x, grid.y))
    seats = rng.choice(side**2, n_areas, replace=False)
    area = np.hypot(x[:, None] - x[seats], y[:, None] - y[seats]).argmin(axis=1)
    grid["area"] = ("y", "x"), area.reshape(side, side)
    cells = gpd.GeoDataFrame(geometry=shapely.box(x - 500, y - 500, x + 500, y + 500), crs=32632)
    return grid, cells.dissolve(area)


def sum_by_area(grid, values):
    return np.bincount(grid.area.to_numpy().ravel(), np.ravel(values))
