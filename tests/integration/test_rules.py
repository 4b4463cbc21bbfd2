"""What must never change a fit. The rule about grids is in test_maps.py."""

import pickle
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal
from made_up_fits import FAMILIES, VARIABLES, error, moved, observed, split

import xcfstm
from xcfstm.engine.rows import chunks

both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])
seeds = pytest.mark.parametrize("seed", range(2))


def predicted(rows, new, formula="y ~ x", **options):
    """At new sites, at fitted ones, and a step ahead."""
    targets = pd.concat([new, rows.sort_index()[:100], new.assign(time=new.time + 1)])
    return xcfstm.fit(rows, formula, **options).predict(targets)[["prediction", *VARIABLES[1::2]]]


def assert_same(first, second):
    """Up to the rounding of single floats."""
    np.testing.assert_allclose(first, second, rtol=2e-3, atol=2e-3 * first.sd.median())


@both_methods
@pytest.mark.parametrize("factor", [1e-9, 1234.5])
@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma", "tweedie"])
def test_units_of_the_response(family, factor, method):
    rows, new = split(observed(family, 100, 6))
    options = {"family": family, "method": method}
    scaled = predicted(rows.assign(y=rows.y * factor), new, **options)
    assert_same(predicted(rows, new, **options), scaled / factor)


@both_methods
def test_origin_of_the_response(method):
    rows, new = split(observed())
    shifted = predicted(rows.assign(y=rows.y + 1e7), new, method=method)
    assert_same(predicted(rows, new, method=method), shifted - [1e7, 0, 0])


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_units_and_origin_of_a_covariate(family, method):
    frame = observed(family, seed=3)
    options = {"family": family, "method": method, "varying": ["x"]}
    scaled = frame.assign(x=3e4 - 250 * frame.x)
    assert_same(predicted(*split(frame), **options), predicted(*split(scaled), **options))


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_of_the_weights(family, factor, method):
    rows, new = split(observed(family, 100, 6))
    rows = rows.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(rows)))
    first, second = (
        predicted(frame, new, family=family, method=method, weights="w")[["prediction", "sd"]]
        for frame in (rows, rows.assign(w=rows.w * factor))
    )
    assert_same(first, second)


@both_methods
@seeds
def test_feet_for_metres(seed, method):
    frame = observed(seed=seed)
    feet = frame.to_crs("+proj=utm +zone=32 +datum=WGS84 +units=us-ft")
    assert_same(predicted(*split(frame), method=method), predicted(*split(feet), method=method))


def test_another_projection_matters_as_little_as_another_seed():
    rows, new = split(observed())
    first = predicted(rows, new).prediction
    projected = predicted(rows, new, crs=3035).prediction
    reseeded = [np.std(predicted(rows, new, seed=seed).prediction - first) for seed in (1, 2)]
    assert min(reseeded) > 0
    assert np.std(projected - first) < 2 * max(reseeded)


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "negative_binomial", "binomial"])
@pytest.mark.parametrize("moving", [False, True])
def test_order_of_the_rows(moving, family, method):
    frame = observed(family, 60, 8, moving=moving)
    again = observed(family, 60, 8, moving=moving)[::3]  # A second row at some sites and steps.
    again = again.assign(x=again.x[::-1].to_numpy(), y=again.y[::-1].to_numpy())
    rows, new = split(pd.concat([frame, again], ignore_index=True))
    options = {"family": family, "method": method}
    shuffled = rows.sample(frac=1, random_state=0)
    assert_same(predicted(rows, new, **options), predicted(shuffled, new, **options))


@pytest.mark.parametrize("column", ["x", "effort", "w"])
def test_order_of_rows_that_differ_in_one_column_only(column):
    """Any difference of rounding could tip a close choice of parameters, so there must be none."""
    rows, new = split(observed("poisson", 60, 8).assign(effort=0.0, w=1.0))
    rows = pd.concat([rows, rows.assign(**{column: rows[column] + 0.5})], ignore_index=True)
    options = {"family": "poisson", "offset": "effort", "weights": "w"}
    models = (xcfstm.fit(each, "y ~ x", **options) for each in (rows, rows[::-1]))
    first, second = (model.predict(new).prediction for model in models)
    np.testing.assert_allclose(first, second, rtol=1e-10)


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_number_of_threads(family, method, monkeypatch):
    rows, new = split(observed(family, 60, 60))
    whole = xcfstm.fit(rows, "y ~ x", family=family, method=method)
    monkeypatch.setattr(chunks, "SMALLEST_CHUNK", 500)
    results = []
    for config in ({"scheduler": "synchronous"}, {"num_workers": 2}, {"num_workers": 5}):
        with dask.config.set(config):
            model = xcfstm.fit(rows, "y ~ x", family=family, method=method)
            results.append(model.predict(new)[VARIABLES])
    assert len(model._fitted.field.states) > 1
    for result in results[1:]:
        np.testing.assert_array_equal(result, results[0])
    assert error(model, new) < 1.1 * error(whole, new)


def test_threads_that_share_one_chunk_give_the_fit_of_one_thread(monkeypatch):
    rows, new = split(observed("gaussian", 200, 6))
    monkeypatch.setattr("xcfstm.engine.evaluation.field._ROWS_PER_TASK", 20)
    results = []
    for n_threads in (1, 3):
        with dask.config.set(num_workers=n_threads):
            results.append(predicted(rows, new))
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_a_point_is_predicted_alike_whatever_else_is():
    rows, new = split(observed())
    model = xcfstm.fit(rows, "y ~ x", varying=["x"])
    points = pd.concat([rows, new, new.assign(time=new.time + 5)], ignore_index=True)
    some = points.sample(40, random_state=0)
    together = model.predict(points).loc[some.index, VARIABLES]
    np.testing.assert_allclose(model.predict(some)[VARIABLES], together, rtol=1e-4)


def test_points_a_hair_apart_are_one_site():
    rows = observed()
    shaken = moved(rows, *np.random.default_rng(0).uniform(-0.01, 0.01, (2, len(rows))))
    assert "at 150 sites" in xcfstm.fit(shaken, "y ~ x").summary()


@pytest.mark.parametrize("family", FAMILIES)
def test_no_input_is_modified(family):
    rows = observed(family, 40, 4).assign(w=2.0, effort=0.1).astype({"y": float})
    before = rows.copy(deep=True)
    model = xcfstm.fit(rows, "y ~ x", family=family, weights="w", offset="effort", site="site")
    model.predict(rows, quantiles=[0.5])
    assert_geodataframe_equal(rows, before)
    pd.testing.assert_frame_equal(rows, before, check_exact=True)


def test_stored_states_grow_with_rows_when_each_has_its_own_place_and_day():
    def states(n_steps):
        rows = observed("gaussian", 8, n_steps, moving=True, rho=0.9995, reach=2500.0)
        model = xcfstm.fit(rows, "y ~ x")
        assert model.scales.centres.max() > len(rows) / 8
        layers = [layer for chunk in model._fitted.field.states for layer in chunk]
        return max(layer[..., 0].size for layer in layers), model.scales.centres.max() * n_steps

    (few, _), (many, dense) = states(1000), states(4000)
    assert many < 5 * few
    assert many < dense / 20


def run_python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def test_import_registers_both_accessors_and_loads_no_heavy_library_of_its_own():
    code = """
import sys, geopandas, rioxarray, xarray
before = set(sys.modules)
import xcfstm
print(*{name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    assert run_python(code).split() == ["xcfstm"]
    run_python("import xcfstm, xarray; xarray.Dataset.rio, xarray.Dataset.cfstm")


def test_the_public_names_compile_nothing_and_load_no_matplotlib():
    code = """
import gc, sys
from xcfstm import *
from numba.core.dispatcher import Dispatcher
kernels = [k for k in gc.get_objects() if issubclass(type(k), Dispatcher)]
print(len(kernels), sum(len(k.signatures) for k in kernels), int("matplotlib" in sys.modules))
"""
    n_kernels, n_compiled, has_matplotlib = map(int, run_python(code).split())
    assert n_kernels > 5
    assert (n_compiled, has_matplotlib) == (0, 0)


def test_a_pickle_predicts_the_same_in_a_new_process(tmp_path):
    rows, new = split(observed("tweedie"))
    model = xcfstm.fit(rows, "y ~ center(x)", family="tweedie", varying=["center(x)"])
    points, path = pd.concat([rows, new.assign(time=new.time + 3)]), tmp_path / "model.pickle"
    path.write_bytes(pickle.dumps((model, points)))
    code = """
import pathlib, pickle, sys
path = pathlib.Path(sys.argv[1])
model, points = pickle.loads(path.read_bytes())
path.write_bytes(pickle.dumps((model.predict(points, [0.9]), repr(model))))
"""
    run_python(code, path)
    found, summary = pickle.loads(path.read_bytes())
    pd.testing.assert_frame_equal(found, model.predict(points, [0.9]), check_exact=True)
    assert summary == repr(model)
