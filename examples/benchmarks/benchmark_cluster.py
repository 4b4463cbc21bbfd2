"""Fit a panel that the client never holds, on a cluster of two workers.

    python examples/benchmarks/benchmark_cluster.py [ROWS]

It needs xcfstm's cluster extra and a Unix. The workers write the panel to GeoParquet in a temporary
folder, and read it back. The client's process also runs the scheduler.
"""

import argparse
import resource
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import dask_geopandas
import numpy as np
from benchmark_data import FORMULA, NOISE_SD, panel, places
from distributed import Client, LocalCluster

import xcfstm

ROWS_PER_FILE = 250_000
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def write(steps, xy, folder):
    panel(xy, steps).to_parquet(Path(folder) / f"{steps[0]:07}.parquet")


def peak_gb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def main(n_rows):
    n_steps = max(round(np.sqrt(n_rows / 20)), 2)
    sites, new_sites = places(n_rows // n_steps), places(100, seed=2)
    steps = np.arange(n_steps)
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as pool,
        Client(pool) as client,
    ):
        files = np.array_split(steps, min(-(-n_rows // ROWS_PER_FILE), n_steps))
        client.gather(client.map(partial(write, xy=sites, folder=folder), files))

        start = time.perf_counter()
        model = xcfstm.fit(dask_geopandas.read_parquet(folder), FORMULA)
        seconds = time.perf_counter() - start
        held_out = panel(new_sites, steps)
        rmse = np.sqrt(np.mean((model.predict(held_out).prediction - held_out.value) ** 2))
        workers = " and ".join(f"{peak:.2f}" for peak in client.run(peak_gb).values())

    print(f"{len(sites) * n_steps:,} rows: {len(sites):,} sites by {n_steps:,} steps")
    print(f"Fit              {seconds:.1f} s with reading, {len(model.scales)} scales")
    print(f"Client's peak    {peak_gb():.2f} GB")
    print(f"Workers' peaks   {workers} GB")
    print(f"RMSE, new sites  {rmse:.3f} (the noise alone: {NOISE_SD})")
    print(f"Plain GLM's      {model.validation.rmse.glm:.3f} (at the fit's own held-out sites)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="?", type=int, default=20_000_000)
    main(parser.parse_args().rows)
