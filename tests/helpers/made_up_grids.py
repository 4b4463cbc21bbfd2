"""A small panel of stations and grids over it, in a square of 40 km."""

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

import xcfstm  # noqa: F401  Registers the accessors.

CRS = "EPSG:32632"
WEST, SOUTH, SIDE = 480_000.0, 5_500_000.0, 40_000.0
YEARS = np.arange(2001, 2006)


def height_at(x, y):
    return 300 + 200 * np.sin((x - WEST) / 3000) * np.cos((y - SOUTH) / 4000)


def stations(n_sites=150, seed=0):
    """Yearly values `z`, with covariates over space (height), time (index) and both (rain)."""
    rng = np.random.default_rng(seed)
    x, y = np.repeat(rng.uniform(0, SIDE, (2, n_sites)), YEARS.size, axis=1)
    year = np.tile(YEARS, n_sites)
    frame = pd.DataFrame({"time": year, "height": height_at(x + WEST, y + SOUTH)})
    frame["index"] = (year - 2003.0) ** 2
    frame["rain"] = rng.uniform(1, 2, x.size)
    frame["soil"] = rng.choice(["clay", "loam", "sand"], x.size)
    frame["effort"] = rng.normal(0, 0.1, x.size)
    field = 2 * np.sin(x / 7000 + 0.3 * (year - 2000)) + 2 * np.cos(y / 5000)
    trend = 0.004 * frame["height"] + frame["rain"] + (frame["soil"] == "sand")
    frame["z"] = 10 + trend + field + rng.normal(0, 0.3, x.size)
    return gpd.GeoDataFrame(frame, geometry=gpd.points_from_xy(x + WEST, y + SOUTH), crs=CRS)


def blank_grid(n_rows=18, n_columns=21, crs=CRS):
    y = SOUTH + SIDE * (1 - (np.arange(n_rows) + 0.5) / n_rows)
    x = WEST + SIDE * (np.arange(n_columns) + 0.5) / n_columns
    return xr.Dataset(coords={"y": y, "x": x}).rio.write_crs(crs)


def full_grid(n_rows=18, n_columns=21, seed=1):
    """A grid with every covariate of `stations`, each of another shape."""
    rng = np.random.default_rng(seed)
    grid = blank_grid(n_rows, n_columns).assign_coords(time=YEARS)
    grid["height"] = height_at(grid.x, grid.y).transpose("y", "x").drop_attrs(deep=False)
    grid["index"] = ("time", (YEARS - 2003.0) ** 2)
    grid["rain"] = (("time", "y", "x"), rng.uniform(1, 2, (YEARS.size, n_rows, n_columns)))
    grid["soil"] = (("y", "x"), rng.choice(["clay", "loam", "sand"], (n_rows, n_columns)))
    grid["effort"] = 0.05
    return grid


def points_at(x, y, crs=CRS, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=crs)


def cells_as_points(grid):
    """A row for each step and cell, in the order of the maps, with all the grid's variables."""
    dims = [dim for dim in ("time", "y", "x") if dim in grid.dims]
    table = grid.drop_vars("spatial_ref").to_dataframe(dims).reset_index()
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=grid.rio.crs)


def refuse_to_compute(*args, **kwargs):
    """A dask scheduler for code that must stay lazy."""
    raise AssertionError("a dask array was computed")
