"""With a Client active, the work is done on its workers and gives what threads give."""

import gc
import os
import pickle
import time
from contextlib import closing

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from made_up_cubes import cloudy
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import xcfstm
from xcfstm import InputError, _fit
from xcfstm.engine.rows import chunks
from xcfstm.observations.partitions import Parts

distributed = pytest.importorskip("distributed")
dask_geopandas = pytest.importorskip("dask_geopandas")
pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

FORMULA = "value ~ x1 + x2"
METHOD = xcfstm.Method(bandwidth_ratio=0.55)  # Few scales, as each waits for the scheduler.
CLOSE = {"rtol": 1e-4, "atol": 1e-4}
N_CHUNKS = 3
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}
both_frames = pytest.mark.parametrize("partitioned", [False, True], ids=["memory", "partitioned"])


def fit(observations):
    return xcfstm.fit(observations, FORMULA, method=METHOD)


@pytest.fixture(scope="module", autouse=True)
def small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "SMALLEST_CHUNK", 500)
        patch.setattr(chunks, "USUAL_CHUNK", 1000)
        yield


@pytest.fixture(scope="module")
def frame():
    frame = xcfstm.datasets.simulate(n_sites=50, n_steps=75, seed=1).query("time != 30")
    lasting = np.random.default_rng(0).normal(size=50)[frame.site]  # So that a site effect is kept.
    return frame.assign(value=frame.value + lasting)


@pytest.fixture(scope="module")
def source(frame, tmp_path_factory):
    """The frame as it is, or read from files that each hold some rows of every chunk."""
    folder = tmp_path_factory.mktemp("panel")
    for number, part in frame.groupby(frame.site % 3):
        part.to_parquet(folder / f"{number}.parquet")
    return lambda partitioned: dask_geopandas.read_parquet(folder) if partitioned else frame


@pytest.fixture(scope="module")
def points(frame):
    """Fitted sites and new places; before, among, between and after the fitted steps."""
    some = frame.iloc[::23].assign(time=lambda rows: np.arange(len(rows)) % 81 - 3)
    return some.set_geometry(some.translate(900, 0).where(some.site % 2 == 0, some.geometry))


@pytest.fixture(scope="module")
def grid(frame):
    return xcfstm.make_grid(frame, 8000).assign(x1=0.5, x2=-1.0)


@pytest.fixture(scope="module")
def threaded(frame):
    with dask.config.set(scheduler="threads"):
        return fit(frame)


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with closing(distributed.Client(cluster)) as client:  # Its own `with` outlasts a `close`.
        client.wait_for_workers(2, timeout=60)
        yield client


def assert_same_model(model, expected, points):
    assert_frame_equal(model.scales, expected.scales, **CLOSE)
    assert_frame_equal(model.coefficients, expected.coefficients, **CLOSE)
    assert_frame_equal(model.predict(points, [0.1]), expected.predict(points, [0.1]), **CLOSE)


def states(model):
    return [states for term in model._fitted.chunks[:-1] for states in term]


def lose_a_worker(client):
    """End the process of the worker that holds the rows, with no chance to hand anything over."""
    client.amm.run_once()  # Drops spare copies, as a cluster does every two seconds.
    time.sleep(0.3)
    held = client.has_what()
    address = max(held, key=lambda at: (any("rows-" in str(k) for k in held[at]), len(held[at])))
    assert held[address]
    (nanny,) = (w for w in client.cluster.workers.values() if w.worker_address == address)
    client.sync(nanny.process.process.kill)
    while address in client.nthreads():
        time.sleep(0.02)


def test_workers_defer_garbage_collection_only_while_they_read(client, source):
    parts, usual = Parts.of(source(True)), client.run(gc.get_threshold)
    during = parts.gather(lambda part: gc.get_threshold()[0])
    assert min(during) > max(usual.values())[0]
    with pytest.raises(KeyError):
        parts.gather(lambda part: part["absent"])
    assert client.run(gc.get_threshold) == usual


@both_frames
def test_a_fit_runs_on_the_workers(client, source, threaded, points, partitioned):
    with distributed.get_task_stream(client) as tasks:
        model = fit(source(partitioned))
    assert len(tasks.data) > N_CHUNKS * len(model.scales)
    assert len(model._fitted.field.states) == N_CHUNKS
    assert "site effect" in model.summary()
    assert_same_model(model, threaded, points)


def test_cross_validation_runs_a_fold_in_each_task(client, frame):
    frame = frame.query("time < 40")  # One chunk, also by the workers' own settings.
    with dask.config.set(scheduler="threads"):
        expected = xcfstm.cross_validate(frame, FORMULA, 4, "row")
    with distributed.get_task_stream(client) as tasks:
        result = xcfstm.cross_validate(frame, FORMULA, 4, "row")
    assert sum("fold" in str(task["key"]) for task in tasks.data) == 4
    assert_frame_equal(result.predictions, expected.predictions, **CLOSE)
    assert_frame_equal(result.by_step, expected.by_step, **CLOSE)


def test_maps_and_files_from_states_on_the_workers(client, source, threaded, grid, tmp_path):
    options = {"components": [20_000], "chunks": {"time": 20}}  # Astride the chunks of the fit.
    with dask.config.set(scheduler="threads"):
        expected = grid.cfstm.predict(threaded, **options).compute()
    maps = grid.cfstm.fit(source(True), FORMULA, method=METHOD, **options)
    xr.testing.assert_allclose(maps.compute(), expected, **CLOSE)
    maps.cfstm.to_netcdf(tmp_path / "maps.nc")
    maps.cfstm.to_zarr(tmp_path / "maps.zarr")
    maps.cfstm.to_geotiff(tmp_path / "maps")
    for name in ("maps.nc", "maps.zarr"):
        with xr.open_dataset(tmp_path / name, decode_coords="all") as reopened:
            xr.testing.assert_allclose(reopened.load(), expected, **CLOSE)
    for name, values in [("sd", expected.sd), ("component_01", expected.component[1])]:
        with rasterio.open(tmp_path / "maps" / f"{name}.tif") as file:
            assert_allclose(file.read(), values, **CLOSE)


def test_boosted_maps_from_states_on_the_workers(client, frame, grid):
    bent = frame.assign(value=frame.value + 3 * np.cos(2 * frame.x1))
    rows = dask_geopandas.from_geopandas(bent, npartitions=3)
    model = xcfstm.fit(rows, FORMULA, method=METHOD, boost=True)
    wanted = ["prediction", "boosted", "sd"]
    maps = grid.cfstm.predict(model, chunks={"time": 20})[wanted].compute()
    gathered = pickle.loads(pickle.dumps(model))
    with dask.config.set(scheduler="threads"):
        expected = grid.cfstm.predict(gathered)[wanted].compute()
    assert maps.boosted.std() > 0.01
    xr.testing.assert_allclose(maps, expected, **CLOSE)


def test_states_stay_on_the_workers_until_pickled(client, source, threaded, points, monkeypatch):
    fetched, gather = set(), client.gather

    def recorded(futures, *arguments, **options):
        fetched.update(future.key for future in distributed.futures_of(futures))
        return gather(futures, *arguments, **options)

    monkeypatch.setattr(client, "gather", recorded)
    model = fit(source(True))
    model.predict(points), model.summary()
    keys = {state.key for state in states(model)}
    assert fetched
    assert not keys & fetched
    assert all(client.who_has(states(model)).values())

    pickled = pickle.dumps(model)
    assert keys <= fetched
    client.close()
    assert_same_model(pickle.loads(pickled), threaded, points)


def test_a_model_of_a_frame_in_memory_outlives_its_client(client, frame, threaded, points, grid):
    model = fit(frame)
    maps = grid.cfstm.predict(model, components=False)
    client.close()
    assert_same_model(model, threaded, points)
    xr.testing.assert_allclose(maps, grid.cfstm.predict(threaded, components=False), **CLOSE)


def assert_refused(model, points, grid):
    for use in (
        lambda: model.predict(points),
        lambda: grid.cfstm.predict(model),
        lambda: pickle.dumps(model),
    ):
        with pytest.raises(InputError, match=r"workers of a cluster .* Fit it again"):
            use()


def test_states_that_went_with_their_client_give_a_clear_error(client, source, points, grid):
    model = fit(source(True))
    client.close()
    assert_refused(model, points, grid)
    assert "Intercept" in model.summary()
    with distributed.Client(client.cluster):
        assert_refused(model, points, grid)


@both_frames
def test_a_fit_survives_losing_a_worker(client, source, threaded, points, monkeypatch, partitioned):
    fit_parts, before = _fit.fit_parts, set(client.run(os.getpid).values())
    scales_done = []

    def advance(share):
        scales_done.append(share)
        if len(scales_done) == 2:
            lose_a_worker(client)

    monkeypatch.setattr(
        _fit, "fit_parts", lambda table, options, _: fit_parts(table, options, advance)
    )
    model = fit(source(partitioned))
    assert len(scales_done) > 2
    assert len(before & set(client.run(os.getpid).values())) == 1
    assert_same_model(model, threaded, points)


def test_states_wait_for_a_worker_but_not_for_ever(client, cluster, source, points, grid):
    model = fit(source(True))
    expected = model.predict(points).prediction
    try:
        cluster.scale(0)
        while client.nthreads() or any(state.status != "lost" for state in states(model)):
            time.sleep(0.02)
        with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
            assert_refused(model, points, grid)
    finally:
        cluster.scale(2)
    assert_array_equal(model.predict(points).prediction, expected)


def test_a_chunked_cube_is_filled_on_the_workers(client):
    cube = cloudy().chunk(time=3, y=12)
    found = cube.cfstm.fill("v ~ height")
    assert any(client.has_what().values())
    with dask.config.set(scheduler="threads"):
        expected = cube.compute().cfstm.fill("v ~ height").compute()
    for name in ("filled", "sd_observation"):
        np.testing.assert_allclose(found[name], expected[name], atol=2e-3)


def test_groups_smooths_blanks_and_a_delta_family_together_on_the_workers(client, frame, points):
    def complete(rows):
        return rows.assign(value=rows.value.clip(0), crew=rows.time % 7, x2=rows.x2[rows.x1 < 1])

    rows, formula = complete(frame), "value ~ s(x1) + x2 + (1 | crew)"
    options = {"family": "delta_gamma", "missing": "impute"}
    model = xcfstm.fit(dask_geopandas.from_geopandas(rows, npartitions=2), formula, **options)
    with dask.config.set(scheduler="threads"):
        expected = xcfstm.fit(rows, formula, **options)
    points = complete(points)
    found, wanted = (each.predict(points).prediction for each in (model, expected))
    np.testing.assert_allclose(found, wanted, rtol=0.05, atol=0.02)
    assert np.isfinite(model.draw(points, 2)).all(axis=None)
