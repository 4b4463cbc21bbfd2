"""What all the writers promise: one pass, little memory, any scheduler, and no partial file."""

import os
import shutil
import subprocess
import threading
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from made_up_maps import CUBE, failing, random_maps, snapshot
from numpy.testing import assert_array_equal
from rasterio.env import get_gdal_config

from xcfstm.grids.cf import georeference
from xcfstm.writers import batches, blocks
from xcfstm.writers._private import NETCDF_LOCK
from xcfstm.writers.geotiff.write import to_geotiff
from xcfstm.writers.netcdf import to_netcdf
from xcfstm.writers.stream import run_graph
from xcfstm.writers.zarr import to_zarr

WRITERS = {
    "netcdf": to_netcdf,
    "geotiff": to_geotiff,
    "cog": partial(to_geotiff, cog=True),
    "zarr": to_zarr,
}


@pytest.fixture(autouse=True)
def many_batches(monkeypatch):
    monkeypatch.setattr(batches, "_BATCH_BYTES", 1)
    monkeypatch.setattr(blocks, "_ENOUGH_CELLS", 2 * 20 * 30)


def reopen(kind, path):
    return xr.load_dataset(path, engine="zarr" if kind == "zarr" else "netcdf4")


def read(kind, path, name):
    if kind in ("netcdf", "zarr"):
        return reopen(kind, path)[name].values
    with rasterio.open(path / f"{name}.tif") as file:
        return file.read()


def logged_maps(log, n_steps=5, side=300):
    """Maps made as a fit's are: a model, its cells located once, and a task for both variables."""

    def task(label, *needs):
        with open(log, "a") as file:
            file.write(f"{label} {os.getpid()}\n")
        return np.full((2, 1, side // 2, side), len(label), dtype="float32")

    run = dask.delayed(task)
    model = run("model")
    halves = [run(f"locate-{half}", model) for half in range(2)]
    shape = (2, 1, side // 2, side)
    both = da.block(
        [
            [
                [
                    da.from_delayed(
                        run(f"{half}" + "t" * step, model, halves[half]), shape, "float32"
                    )
                ]
                for half in range(2)
            ]
            for step in range(n_steps)
        ]
    )
    coords = {"time": np.arange(n_steps), "y": np.arange(side) * 1.0, "x": np.arange(side) * 1.0}
    maps = xr.Dataset({"prediction": (CUBE, both[0]), "sd": (CUBE, -both[1])}, coords)
    return georeference(maps, 32617)


def check_one_pass(kind, folder):
    """Write logged maps, check the file, and return the processes that computed them."""
    WRITERS[kind](logged_maps(folder / "log"), folder / "out")
    labels, pids = zip(*map(str.split, (folder / "log").read_text().splitlines()), strict=True)
    assert Counter(Counter(labels).values()) == {1: 1 + 2 + 2 * 5}
    expected = np.broadcast_to(np.arange(1.0, 6)[:, None, None], (5, 300, 300))
    assert_array_equal(read(kind, folder / "out", "prediction"), expected)
    assert_array_equal(read(kind, folder / "out", "sd"), -expected)
    return set(map(int, pids))


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
@pytest.mark.parametrize("kind", ["netcdf", "geotiff", "zarr"])
def test_every_task_runs_once(tmp_path, kind, scheduler):
    with dask.config.set(scheduler=scheduler):
        assert check_one_pass(kind, tmp_path) == {os.getpid()}


def test_a_cluster_does_the_computing(tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        for kind in ("netcdf", "geotiff", "zarr"):
            (folder := tmp_path / kind).mkdir()
            assert check_one_pass(kind, folder) <= workers

            held = random_maps().persist()
            WRITERS[kind](held * 2, folder / "held")
            assert_array_equal(read(kind, folder / "held", "sd"), held.sd * 2)

            before = snapshot(folder)
            with pytest.raises(ZeroDivisionError):
                WRITERS[kind](failing(held, ZeroDivisionError), folder / "held")
            assert snapshot(folder) == before

        with distributed.get_task_stream(client) as tasks:
            to_zarr(random_maps(8, 200, 200).sd, tmp_path / "parallel.zarr")
        writers = {task["worker"] for task in tasks.data if "store" in str(task["key"])}
        assert len(writers) == 2


@pytest.mark.parametrize("kind", ["netcdf", "geotiff", "zarr"])
def test_memory_does_not_grow_with_the_steps(tmp_path, kind):
    """The covariate is read a whole step at a time, and the maps come in other blocks."""
    covariate = da.ones((60, 512, 256), chunks=(1, -1, -1), dtype="float32").map_blocks(np.copy)
    coords = {"time": np.arange(60), "y": np.arange(512.0), "x": np.arange(256.0)}
    maps = georeference(xr.Dataset({"sd": (CUBE, covariate.rechunk((1, 256, -1)))}, coords), 32617)
    WRITERS[kind](maps.isel(time=[0]), tmp_path / "out")  # Imports take memory too.
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            WRITERS[kind](maps, tmp_path / "out")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < maps.nbytes / 3


SHAPES = {
    "plain": lambda maps: maps,
    "in memory": lambda maps: maps.compute(),
    "uneven chunks": lambda maps: maps.chunk(time=(1, 3), y=(3, 10, 7), scale=2),
    "no scales": lambda maps: maps.isel(scale=slice(0, 0)),
    "one step": lambda maps: maps.isel(time=1),
    "timeless": lambda maps: maps.isel(time=0, drop=True),
    "years": lambda maps: maps.assign_coords(time=[1993, 1995, 1994, 2000]),
    "hours": lambda maps: maps.assign_coords(time=pd.date_range("1990", periods=4, freq="7h")),
    "cftime": lambda maps: maps.assign_coords(
        time=xr.date_range("2001-02-28", periods=4, calendar="360_day")
    ),
    "south up": lambda maps: maps.isel(y=slice(None, None, -1)).rename(x="east", y="north"),
    "other variables": lambda maps: maps.assign(
        high=maps.sd > 1.5, n=(maps.sd > 1.5) * 3, total=maps.sd.sum(["x", "y"]), area=1500
    ),
    "draws": lambda maps: maps.assign(
        drawn=xr.DataArray(np.arange(5.0), {"draw": np.arange(5)}) * maps.sd
    ).chunk(draw=2, time=3, scale=1),
    "array": lambda maps: maps.component,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
def test_maps_come_back_as_they_were(tmp_path, kind, shape):
    maps = SHAPES[shape](random_maps())
    before = maps.copy(deep=True)
    reopened = reopen(kind, WRITERS[kind](maps, tmp_path / "out"))
    xr.testing.assert_identical(maps, before)
    assert maps.chunksizes == before.chunksizes
    expected = maps.to_dataset() if shape == "array" else maps
    xr.testing.assert_equal(reopened, expected)
    assert {name: array.dtype for name, array in reopened.items()} == dict(expected.dtypes)
    assert reopened.rio.crs.to_epsg() == 32617
    assert reopened.attrs == reopened.attrs | expected.attrs | {"xcfstm_format": 2}


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("kind", ["netcdf", "geotiff", "zarr"])
def test_an_interrupted_write_changes_nothing(tmp_path, kind, error):
    WRITERS[kind](random_maps(), tmp_path / "out")
    before, other = snapshot(tmp_path), random_maps(n_scales=1, seed=1)
    for name in ("out", "new"):
        with pytest.raises(error):
            WRITERS[kind](failing(other, error), tmp_path / name)
    assert snapshot(tmp_path) == before
    WRITERS[kind](other, tmp_path / "out")
    assert_array_equal(read(kind, tmp_path / "out", "sd"), other.sd)


def test_ctrl_c_cannot_strike_while_the_netcdf_lock_is_held(tmp_path, monkeypatch):
    """Python delivers signals to the main thread alone."""
    threads, release = set(), type(NETCDF_LOCK).__exit__

    def spy(lock, *details):
        threads.add(threading.current_thread())
        return release(lock, *details)

    reopened = xr.open_dataset(to_netcdf(random_maps(), tmp_path / "out"))
    reopened = reopened.drop_vars(["bandwidth"]).assign_coords(
        spatial_ref=reopened.spatial_ref.load()
    )
    monkeypatch.setattr(type(NETCDF_LOCK), "__exit__", spy)
    to_netcdf(reopened, tmp_path / "copy")
    assert threads
    assert threading.main_thread() not in threads


@pytest.mark.parametrize("kind", WRITERS)
def test_a_full_disk_changes_nothing(tmp_path, kind):
    """A limit on file size fails a write as a full disk does: early, midway, at the last byte."""
    resource = pytest.importorskip("resource")
    maps = random_maps(2, 300, 300)[["sd"]]
    WRITERS[kind](maps, tmp_path / "out")
    before = snapshot(tmp_path)
    size = max(len(content) for content in before.values() if content)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (size // 10, size * 9 // 10, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match=r"has room|too large"):
                WRITERS[kind](maps, tmp_path / "out")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert snapshot(tmp_path) == before


@pytest.mark.parametrize("kind", ["netcdf", "geotiff", "zarr"])
def test_a_bar_shows_only_when_asked(tmp_path, capsys, kind):
    WRITERS[kind](random_maps().sd, tmp_path / "out")
    assert capsys.readouterr() == ("", "")
    WRITERS[kind](random_maps().sd, tmp_path / "out", progress=True)
    assert "Writing" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["f2", ">f4", "f8", "i1", "u2", ">i4", "i8", "bool"])
@pytest.mark.parametrize("kind", ["netcdf", "geotiff"])
def test_tiles_of_every_type_read_back(tmp_path, kind, dtype):
    values = np.random.default_rng(0).uniform(0, 100, (2, 270, 530)).astype(dtype)
    values[:, :100] = 0
    maps = random_maps(2, 270, 530, n_scales=0).sd.copy(data=values).chunk(y=150)
    WRITERS[kind](maps, tmp_path / "out")
    assert_array_equal(read(kind, tmp_path / "out", "sd"), values)


@pytest.mark.skipif(not shutil.which("gdal_translate"), reason="needs GDAL's programs")
@pytest.mark.parametrize(
    ("kind", "source"),
    [
        ("netcdf", "NETCDF:out.nc:sd"),
        ("geotiff", "out/sd.tif"),
        ("cog", "out/sd.tif"),
        ("zarr", 'ZARR:"out":/sd:1'),
    ],
)
def test_an_installed_gdal_reads_the_values_in_their_place(tmp_path, kind, source):
    maps = random_maps(2, 40, 300, n_scales=0)
    WRITERS[kind](maps, tmp_path / ("out.nc" if kind == "netcdf" else "out"))
    subprocess.run(["gdal_translate", "-q", source, "copy.tif"], cwd=tmp_path, check=True)
    with rasterio.open(tmp_path / "copy.tif") as file:
        assert_array_equal(file.read(file.count), maps.sd[1])
        assert file.bounds == (300_000, 4_596_000, 330_000, 4_600_000)
        assert kind == "zarr" or file.crs.to_epsg() == 32617  # GDAL 3.6 finds none in Zarr.


@pytest.mark.parametrize("kind", ["geotiff", "zarr"])
def test_a_second_writer_waits_until_the_first_has_moved_all_its_files(tmp_path, kind, monkeypatch):
    first, second = (random_maps(seed=seed).drop_dims("scale") for seed in (0, 1))
    replace, others = os.replace, []

    def let_another_in(source, destination):
        replace(source, destination)
        if not others and destination.stem == "prediction":
            others.append(pool.submit(WRITERS[kind], second, tmp_path))
            wait(others, timeout=0.5)

    monkeypatch.setattr(os, "replace", let_another_in)
    with ThreadPoolExecutor(1) as pool:
        WRITERS[kind](first, tmp_path)
        others[0].result()
    for name in ("prediction", "sd"):
        assert_array_equal(read(kind, tmp_path, name), second[name])


def test_gdals_cache_keeps_the_users_size(tmp_path):
    with rasterio.Env():
        size = get_gdal_config("GDAL_CACHEMAX")
        to_geotiff(random_maps(), tmp_path, "sd", cog=True)
        assert get_gdal_config("GDAL_CACHEMAX") == size


@pytest.mark.parametrize("n_threads", [2, 64])
def test_draws_are_computed_a_few_blocks_ahead_of_the_writer(n_threads, monkeypatch):
    monkeypatch.setattr(batches, "MOST_DRAW_BYTES", 3 * 20 * 30 * 4)
    computed = []
    draws = da.zeros((40, 20, 30), "float32", chunks=(1, -1, -1))
    draws = draws.map_blocks(lambda block: computed.append(1) or block, meta=draws._meta)
    maps = random_maps().assign(drawn=(("draw", "y", "x"), draws))
    graph, planned = batches.build_graph(maps, ["drawn"])
    with dask.config.set(num_workers=n_threads):
        results = run_graph(graph, planned, ("y", "x"), caps_draws=True)
        ahead = [len(computed) - n_written for n_written, _ in enumerate(results)]
    assert len(ahead) == 40
    assert max(ahead) <= 6


@pytest.mark.parametrize("crs", ["+proj=utm +zone=32 +units=km", 32632])
def test_gdal_takes_no_projected_x_for_a_longitude(tmp_path, crs):
    maps = random_maps().assign_coords(x=200.5 + np.arange(30), y=19.5 - np.arange(20))
    path = to_netcdf(georeference(maps, crs), tmp_path / "maps.nc")
    with rasterio.open(f'netcdf:"{path}":sd') as file:
        assert tuple(file.bounds) == pytest.approx((200, 0, 230, 20))
