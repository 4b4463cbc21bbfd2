"""Fill a made-up cube under clouds, from one Zarr store to another.

    python examples/benchmarks/benchmark_cube.py [CELLS] [--cluster]

It needs xcfstm's cluster extra and a Unix. The cluster has two workers of one thread each.
"""

import argparse
import contextlib
import tempfile
import time

import dask.array as da
import numpy as np
import xarray as xr
from benchmark_cluster import LOOPBACK, peak_gb
from distributed import Client, LocalCluster
from scipy.ndimage import gaussian_filter, zoom

import xcfstm  # noqa: F401  Registers the accessor.

N_STEPS = 50
NOISE_SD = 0.2


def pattern(seed, side):
    coarse = gaussian_filter(np.random.default_rng(seed).normal(size=(side // 4 + 1,) * 2), 5)
    return zoom(coarse / coarse.std(), 4, order=1)[:side, :side]


def make_image(step, side, is_cloudy):
    (step,) = step.ravel()
    weather = sum(pattern([1, step + lag], side) for lag in range(3)) / 2
    noise = np.random.default_rng([2, step]).normal(0, NOISE_SD, (side, side))
    image = pattern(0, side) + weather + noise
    if is_cloudy:
        image[pattern([3, step], side) > 0] = np.nan
    return image[None].astype(np.float32)


def make_cube(side, is_cloudy):
    steps = da.arange(N_STEPS, chunks=1)[:, None, None]
    values = steps.map_blocks(make_image, side, is_cloudy, chunks=(1, side, side), dtype="f4")
    axes = {
        "time": range(N_STEPS),
        "y": 55e5 - 1e2 * np.arange(side),
        "x": 4e5 + 1e2 * np.arange(side),
    }
    return xr.DataArray(values, axes, name="v").rio.write_crs(32632)


def main(n_cells, on_cluster):
    side = round(np.sqrt(n_cells / N_STEPS))
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        make_cube(side, is_cloudy=True).to_zarr(f"{folder}/cube.zarr", zarr_format=2)
        make_cube(20, is_cloudy=True).cfstm.fill("v ~ 1").filled.compute()  # It compiles the code.
        if on_cluster:
            pool = stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK))
            client = stack.enter_context(Client(pool))

        cube = xr.open_zarr(f"{folder}/cube.zarr", decode_coords="all")
        start = time.perf_counter()
        maps = cube.cfstm.fill("v ~ 1")
        fitted = time.perf_counter()
        maps[["filled", "sd_observation"]].cfstm.to_zarr(f"{folder}/filled.zarr")
        written = time.perf_counter()

        print(f"{cube.v.size:,} cells, of which {float(cube.v.isnull().mean()):.0%} are hidden")
        print(f"Fit              {fitted - start:.1f} s")
        print(f"Map and write    {written - fitted:.1f} s")
        print(f"Peak memory      {peak_gb():.1f} GB")
        if on_cluster:
            print("Workers' peaks  ", *(f"{peak:.1f} GB" for peak in client.run(peak_gb).values()))
        miss = xr.open_zarr(f"{folder}/filled.zarr").filled - make_cube(side, is_cloudy=False)
        print(f"RMSE in gaps     {float((miss**2).where(cube.v.isnull()).mean()) ** 0.5:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cells", nargs="?", type=float, default=1e7)
    parser.add_argument("--cluster", action="store_true")
    arguments = parser.parse_args()
    main(arguments.cells, arguments.cluster)
