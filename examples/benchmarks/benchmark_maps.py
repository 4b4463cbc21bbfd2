"""How fast maps are computed, and how little memory it takes to write a large cube."""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from benchmark_data import FORMULA, describe, simulated
from benchmark_tools import measure, megabytes, paragraph, seconds, table

import xcfstm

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


def lucas_fit(boost):
    sales = xcfstm.datasets.lucas_houses()
    rows = sales.assign(value=np.log(sales.price), x1=sales.yrbuilt)
    return rows, xcfstm.fit(rows, FORMULA, freq="Y", boost=boost, progress=False)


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


def prepare_index(size, side, n_draws):
    rows, model = simulated_fit(size)

    def summarise(grid):
        return len(grid.cfstm.predict(model, draws=n_draws).cfstm.zonal(progress=False))

    summarise(grid_over(rows, 20))
    grid = grid_over(rows, side)
    return lambda: summarise(grid)


def rate(name, fit, source, side, kept=1.0):
    run = measure(prepare_compute, fit, source, side, kept)
    (n_steps, *shape), n_cells, n_scales = run.value
    return (
        f"{name}, {n_scales} scales",
        f"{describe(*shape)} × {n_steps:,}",
        f"{1 - n_cells / np.prod(shape):.0%}",
        seconds(run.seconds),
        f"{n_cells * n_steps / run.seconds / 1e6:.2f} million",
    )


def index(size, side, n_draws):
    run = measure(prepare_index, size, side, n_draws)
    return describe(side, side), n_draws, seconds(run.seconds), megabytes(run.added)


def cube(size, side):
    run = measure(prepare_graph, size, side)
    yield "Build the graph", seconds(run.seconds), megabytes(run.peak), ""
    for name, target in (("NetCDF", "maps.nc"), ("GeoTIFF", "maps")):
        with tempfile.TemporaryDirectory() as folder:
            run = measure(prepare_write, size, side, f"to_{name.lower()}", Path(folder, target))
        yield f"Write {name}", seconds(run.seconds), *map(megabytes, (run.peak, run.value))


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
    cases = [(*model, side), (*model, side, 0.1)]
    if not options.quick:
        cases += [
            ("Simulated stations", simulated_fit, (50, 5000), 40),
            ("Lucas sales", lucas_fit, False, side),
            ("Lucas sales, boosted", lucas_fit, True, side // 2),
        ]
    table(header, (rate(*case) for case in cases), n_labels=2)

    survey = (size[0], 10)
    sizes = [(side // 5, 50), (side // 5, 500), (round(side / 5 * np.sqrt(10)), 50)]
    paragraph(f"The whole map's mean with its interval, for {describe(*survey)} simulated rows.")
    rows = (index(survey, *each) for each in sizes[: 1 if options.quick else None])
    table(["Cells", "Draws", "Time", "Added memory"], rows)
    paragraph(
        f"`prediction`, `sd` and `cv` on {describe(cube_side, cube_side)} cells × {size[1]} steps, "
        f"for a simulated panel of {size[0]:,} sites. Writing includes computing."
    )
    table(["Job", "Time", "Whole process", "On disk"], cube(size, cube_side))
