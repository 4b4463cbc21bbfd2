"""How fast maps are computed, and how little memory it takes to write a large cube."""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from benchmark_data import FORMULA, describe, simulated
from benchmark_tools import measure, megabytes, paragraph, seconds, table, verdict

import xcfstm

LEAST_RATE, MOST_GRAPH_SECONDS, MOST_BYTES = 5e6, 1, 2e9
WRITTEN = ["prediction", "sd", "cv"]


def simulated_fit(size):
    rows = simulated(*size)
    return rows, xcfstm.fit(rows, FORMULA, progress=False)


def tokyo_fit(path):
    prices = pd.read_parquet(path)
    columns = {"time": prices.time, "site": prices.site, "value": np.log(prices.price_yen_m2)}
    columns["x1"] = np.log1p(prices.station_distance_m)
    rows = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(prices.x, prices.y, crs=6677))
    return rows, xcfstm.fit(rows, FORMULA, site="site", progress=False)


def grid_over(rows, side, kept=1.0):
    """Cells over the rows' bounding box, with a covariate raster. A mask keeps the middle."""
    west, south, east, north = rows.total_bounds
    coords = {"y": np.linspace(north, south, side), "x": np.linspace(west, east, side)}
    grid = xr.Dataset(coords=coords).rio.write_crs(rows.crs)
    grid["x1"] = ("y", "x"), np.random.default_rng(0).choice(rows.x1, (side, side))
    if kept < 1:
        from_middle = np.hypot(*(np.indices((side, side)) - side / 2))
        grid["mask"] = ("y", "x"), from_middle < side * np.sqrt(kept / np.pi)
    return grid


def prepare_compute(fit, source, side, kept):
    rows, model = fit(source)

    def compute(grid):
        maps = grid.cfstm.predict(model)[["prediction", "sd"]].compute()
        return maps.prediction.shape, int(maps.sd[0].count()), len(model.scales)

    compute(grid_over(rows, 20))
    grid = grid_over(rows, side, kept)
    return lambda: compute(grid)


def prepare_graph(size, side):
    rows, model = simulated_fit(size)
    grid = grid_over(rows, side)
    return lambda: grid.cfstm.predict(model).prediction.size


def prepare_write(size, side, writer, target):
    rows, model = simulated_fit(size)

    def write(grid):
        getattr(grid.cfstm.predict(model)[WRITTEN].cfstm, writer)(target, progress=False)
        return sum(file.stat().st_size for file in target.parent.rglob("*") if file.is_file())

    write(grid_over(rows, 20))
    grid = grid_over(rows, side)
    return lambda: write(grid)


def rates(name, fit, source, side):
    for kept in (1.0, 0.1):
        run = measure(prepare_compute, fit, source, side, kept)
        (n_steps, *shape), n_cells, n_scales = run.value
        rate = n_cells * n_steps / run.seconds
        yield (
            f"{name}, {n_scales} scales",
            f"{describe(*shape)} × {n_steps}",
            f"{1 - n_cells / np.prod(shape):.0%}",
            seconds(run.seconds),
            f"{rate / 1e6:.1f} million",
            verdict(rate >= LEAST_RATE) if kept == 1 else "",
        )


def cube(size, side):
    run = measure(prepare_graph, size, side)
    goal = f"≤ {MOST_GRAPH_SECONDS} s", verdict(run.seconds <= MOST_GRAPH_SECONDS)
    yield "Build the graph", seconds(run.seconds), megabytes(run.peak), "", *goal
    for name, target in (("NetCDF", "maps.nc"), ("GeoTIFF", "maps")):
        with tempfile.TemporaryDirectory() as folder:
            run = measure(prepare_write, size, side, f"to_{name.lower()}", Path(folder, target))
        goal = f"≤ {MOST_BYTES / 1e9:g} GB", verdict(run.peak <= MOST_BYTES)
        yield f"Write {name}", seconds(run.seconds), *map(megabytes, (run.peak, run.value)), *goal


def report(options):
    size, side, cube_side = ((100, 5), 60, 200) if options.quick else ((2500, 100), 500, 2000)
    model = "Simulated", simulated_fit, size
    if options.tokyo:
        model = "Tokyo land prices", tokyo_fit, options.tokyo
    paragraph(
        "`prediction` and `sd` at all steps, computed into memory, on a grid over the sites' "
        "bounding box with one covariate raster. The rate counts only cells that are not masked."
    )
    header = ["Model", "Cells × steps", "Masked", "Time", "Cell-steps a second"]
    table([*header, f"≥ {LEAST_RATE / 1e6:g} million"], rates(*model, side), n_labels=2)
    paragraph(
        f"`prediction`, `sd` and `cv` on {describe(cube_side, cube_side)} cells × {size[1]} steps, "
        f"for a simulated panel of {size[0]:,} sites. Writing includes computing."
    )
    table(["Job", "Time", "Whole process", "On disk", "Goal", "Met"], cube(size, cube_side))
