import inspect
import pickle
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from made_up_grids import YEARS, blank_grid, cells_as_points, full_grid, refuse_to_compute, stations
from numpy.testing import assert_allclose, assert_array_equal

import xcfstm
from xcfstm import DataWarning, InputError
from xcfstm.accessor import Accessor
from xcfstm.analysis import change, scales, series, zonal
from xcfstm.formula.design import Design
from xcfstm.plotting import animation, explore
from xcfstm.plotting import maps as plot_maps
from xcfstm.predict.graph.blocks import order_by_tile
from xcfstm.writers import netcdf, zarr
from xcfstm.writers.geotiff import write as geotiff

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

FORMULA = "z ~ scale(height) + index + soil * rain"
VARIABLES = ["prediction", "sd", "cv", "sd_observation"]
CLOSE = {"rtol": 2e-5, "atol": 2e-5}  # The rounding of float32 sums.


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(stations(), FORMULA, offset="effort")


@pytest.fixture(scope="module")
def static_model():
    return xcfstm.fit(stations(), "z ~ np.log(height)")


@pytest.fixture(scope="module")
def grid():
    grid = full_grid()
    grid["mask"] = (("y", "x"), np.random.default_rng(2).random(grid.height.shape) < 0.9)
    grid["mask"][:6, :7] = False
    grid["height"][10, 10] = grid["rain"][2, 12] = np.nan
    return grid


@pytest.fixture(scope="module")
def maps(grid, model):
    return grid.cfstm.predict(model, quantiles=[0.9, 0.1]).compute()


@pytest.fixture
def calls(monkeypatch, static_model):
    """The arguments of each call that the maps make to the engine or the formula."""
    calls = {}

    def record(owner, name):
        original, calls[name] = getattr(owner, name), []

        def recorded(self, *args, **kwargs):
            calls[name].append(args)
            return original(self, *args, **kwargs)

        monkeypatch.setattr(owner, name, recorded)

    for name in ("locate", "predict_cells", "sum_scales"):
        record(type(static_model._fitted), name)
    record(Design, "matrix")
    return calls


def test_maps_agree_with_predictions_at_the_cell_centres(grid, model, maps):
    cells = cells_as_points(grid)
    usable = cells["mask"] & cells[["height", "rain"]].notna().all(axis=1)
    expected = model.predict(cells[usable], quantiles=[0.1, 0.9]).reindex(cells.index)
    for name in VARIABLES:
        assert_allclose(maps[name].values.ravel(), expected[name], rtol=2e-3)
    for name in ("prediction_quantile", "observation_quantile"):
        for p in (0.1, 0.9):
            values = maps[name].sel(probability=p).values.ravel()
            assert_allclose(values, expected[f"{name}_{p}"], rtol=2e-3)


def test_every_variable_is_float32_and_missing_in_the_same_cells(grid, maps):
    missing = ~grid.mask | grid.height.isnull() | grid.rain.isnull()
    assert len(maps.data_vars) == 9
    for array in maps.data_vars.values():
        assert array.dtype == np.float32
        assert array.dims[-3:] == ("time", "y", "x")
        assert (array.isnull() == missing).all()


def test_fixed_part_is_the_regression_and_the_components_are_the_rest(static_model):
    grid = full_grid()
    maps = grid.cfstm.predict(static_model)
    intercept, slope = static_model.coefficients["estimate"]
    assert_allclose(maps.fixed[2], intercept + slope * np.log(grid.height), **CLOSE)
    assert_allclose(maps.fixed + maps.component.sum("scale"), maps.prediction, **CLOSE)
    assert_array_equal(maps.bandwidth, static_model.scales["bandwidth"])
    assert maps.scale.values.tolist() == list(range(len(static_model.scales)))


def test_groups_sum_the_scales_at_or_above_each_threshold(grid, model, maps):
    edge = float(maps.bandwidth[2])
    grouped = grid.cfstm.predict(model, components=[1e-3, edge])
    assert grouped.bandwidth_min.values.tolist() == [edge, 1e-3, 0]
    assert grouped.bandwidth_max.values.tolist() == [np.inf, edge, 1e-3]
    parts = [maps.component[:3], maps.component[3:], 0 * maps.component[:1]]
    assert_allclose(grouped.component, [part.sum("scale", skipna=False) for part in parts], **CLOSE)
    assert "scale" not in grid.cfstm.predict(model, components=False).dims


@pytest.mark.parametrize("seed", range(4))
def test_any_slice_flip_or_chunking_gives_the_same_value_at_the_same_place(grid, model, maps, seed):
    rng = np.random.default_rng(seed)
    where = {"time": rng.permutation(YEARS.size)[: rng.integers(1, 5)]}
    for dim in "yx":
        start, stride = rng.integers(0, 9), rng.choice([1, 1, 2])
        where[dim] = np.arange(start, grid.sizes[dim], stride)[:: rng.choice([1, -1])]
    part = grid.isel(where).transpose(*rng.permutation(["time", "y", "x"]).tolist())
    part = part.chunk(dict(zip("yx", rng.integers(5, 12, 2), strict=True))) if seed % 2 else part
    chunks = dict(zip(["time", "y", "x"], rng.integers([1, 7, 7], [4, 14, 14]), strict=True))
    result = part.cfstm.predict(model, quantiles=[0.1, 0.9], chunks=chunks)
    scales = {"scale": [seed, -1]}
    xr.testing.assert_allclose(result.isel(scales), maps.isel(where | scales), **CLOSE)


def test_one_cell_or_one_selected_time_keeps_its_value(grid, model, maps):
    cell = grid.isel(y=[8], x=[15], time=3).cfstm.predict(model, quantiles=[0.1, 0.9])
    assert cell.prediction.notnull()
    xr.testing.assert_allclose(cell, maps.isel(y=[8], x=[15], time=[3]), **CLOSE)


def test_single_values_stand_for_every_cell(model):
    grid = blank_grid().assign(height=250, index=1, soil="sand", rain=1.5, effort=0.1)
    maps = grid.cfstm.predict(model, quantiles=[0.1], chunks={"time": 2})
    expected = model.predict(cells_as_points(grid.assign_coords(time=YEARS)), quantiles=[0.1])
    for name in VARIABLES:
        assert_allclose(maps[name].values.ravel(), expected[name], rtol=2e-3)
    assert (maps.fixed == maps.fixed[0, 0, 0]).all()


@pytest.mark.parametrize("name", ["height", "index", "rain", "soil", "effort", "mask"])
def test_a_variable_means_the_same_in_any_shape(grid, model, maps, name):
    cube = grid.assign({name: grid[name].broadcast_like(grid.rain)})
    xr.testing.assert_allclose(cube.cfstm.predict(model, quantiles=[0.1, 0.9]), maps, **CLOSE)


def test_a_mask_may_change_over_time_and_have_gaps(grid, model, maps):
    mask = (grid.mask & (grid.time != 2002)).where(grid.x > grid.x[0])
    result = grid.assign(mask=mask).cfstm.predict(model, quantiles=[0.1, 0.9])
    xr.testing.assert_allclose(result, maps.where(mask == 1), **CLOSE)
    with pytest.warns(DataWarning, match="mask is false in every cell"):
        assert grid.assign(mask=False).cfstm.predict(model).prediction.isnull().all()


def test_fit_on_a_grid_equals_sample_fit_and_predict():
    grid = full_grid()
    points = stations().drop(columns=["height", "rain", "effort"])
    keywords = {"offset": "effort", "family": "lognormal", "seed": 3}
    model = xcfstm.fit(grid.cfstm.sample(points), FORMULA, **keywords)
    expected = grid.cfstm.predict(model, components=[5000], quantiles=[0.5])
    result = grid.cfstm.fit(points, FORMULA, components=[5000], quantiles=[0.5], **keywords)
    xr.testing.assert_equal(result, expected)


def test_the_grid_never_changes_the_fit(grid, maps):
    corner = {"y": slice(9, None), "x": slice(0, 5), "time": [4]}
    result = grid.isel(corner).cfstm.fit(stations(), FORMULA, offset="effort")
    xr.testing.assert_allclose(result[VARIABLES], maps[VARIABLES].isel(corner), **CLOSE)


def test_a_grid_without_time_gets_every_step_labelled_by_its_start():
    points = stations().query("time != 2003")
    points["time"] = pd.to_datetime([f"2020-{year - 2000:02}-15" for year in points["time"]])
    maps = blank_grid().cfstm.fit(points, "z ~ 1")
    assert_array_equal(maps.time, pd.date_range("2020-01-01", periods=5, freq="MS"))
    assert maps.prediction.notnull().all()
    own = pd.to_datetime(["2020-04-20", "2020-01-02", "2020-04-03"])
    chosen = blank_grid().assign_coords(time=own).cfstm.fit(points, "z ~ 1", chunks={"time": -1})
    assert_array_equal(chosen.time, own)
    assert_allclose(chosen.prediction, maps.prediction[[3, 0, 3]], **CLOSE)


def test_without_time_the_maps_have_none():
    points, grid = stations().query("time == 2001"), full_grid()
    model = xcfstm.fit(points, "z ~ height", time=False)
    maps = grid.cfstm.predict(model, quantiles=[0.5])
    assert "time" not in maps.coords
    assert maps.component.dims == ("scale", "y", "x")
    expected = model.predict(cells_as_points(grid[["height"]]))["prediction"]
    assert_allclose(maps.prediction, expected.to_numpy().reshape(18, 21), rtol=2e-3)


def test_a_variable_alone_knows_that_it_is_in_logs():
    maps = blank_grid().cfstm.fit(stations(), "np.log10(z) ~ 1")
    assert maps.prediction.attrs["response_log_base"] == 10
    assert "response_log_base" not in maps.sd.attrs
    expected = 100 * (10 ** maps.prediction.diff("time") - 1)
    assert_allclose(maps.prediction.cfstm.change()[1:], expected, atol=1e-3)


def test_one_step_computes_no_other_and_no_component(static_model, calls):
    maps = full_grid().cfstm.predict(static_model, chunks={"time": 1})
    assert not calls["locate"]
    maps[VARIABLES].sel(time=2004).compute()
    assert [steps.tolist() for _, steps, *_ in calls["predict_cells"]] == [[3]]
    assert not calls["sum_scales"]


def test_blocks_are_located_once_and_masked_cells_never(grid, static_model, calls):
    maps = grid.cfstm.predict(static_model, quantiles=[0.5], chunks={"y": 6, "x": 7})
    calls["matrix"].clear()
    maps.compute()
    assert len(calls["locate"]) == len(calls["matrix"]) == 8  # One block of nine is all masked.
    assert sum(len(xy) for (xy,) in calls["locate"]) == (grid.mask & grid.height.notnull()).sum()
    assert len(calls["predict_cells"]) == 8


def test_lazy_covariates_are_read_only_for_the_step_computed(model):
    read = []

    def load(block_id=None):
        read.append(block_id[0])
        return np.full((1, 18, 21), 1.5)

    rain = da.map_blocks(load, chunks=((1,) * 5, (18,), (21,)), meta=np.empty((0, 0, 0)))
    with dask.config.set(scheduler=refuse_to_compute):
        maps = full_grid().assign(rain=(("time", "y", "x"), rain)).cfstm.predict(model)
    maps.isel(time=1).compute()
    assert read == [1]


def test_cells_reach_the_engine_in_square_tiles():
    wanted = np.ones((14, 19), bool)
    wanted[0, 0] = False
    index = order_by_tile(wanted)
    assert_array_equal(np.sort(index), np.flatnonzero(wanted))
    whole_tiles = np.array(np.divmod(index[: 11 * 16], 19)).reshape(2, 11, 16)
    assert (np.ptp(whole_tiles, axis=2) == 3).all()


@pytest.mark.parametrize(
    ("shape", "block"),
    [((500, 500), (500, 500)), ((2000, 1300), (512, 512)), ((100, 9000), (100, 2560))],
)
def test_default_chunks_are_four_steps_in_whole_tiles(static_model, shape, block):
    maps = blank_grid(*shape).assign(height=300).cfstm.predict(static_model)
    assert maps.component.data.chunksize == (1, 4, *block)


def test_the_graph_is_not_written_out_step_by_step(static_model):
    grid = blank_grid(2000, 2000).assign(height=300).assign_coords(time=np.arange(2001, 2101))
    layers = grid.cfstm.predict(static_model).__dask_graph__().layers.values()
    assert sum(len(layer) for layer in layers if layer.is_materialized()) < 200


def test_the_model_is_in_the_graph_once(static_model):
    graph = full_grid().cfstm.predict(static_model, chunks=7).__dask_graph__()
    sizes = Counter(len(pickle.dumps(task)) for task in dict(graph).values())
    size_of_fit = len(pickle.dumps(static_model._fitted.without_rows()))
    assert sum(number for size, number in sizes.items() if size >= size_of_fit) == 1


def test_maps_are_their_own(model, static_model):
    grid = full_grid()
    first, second = grid.cfstm.predict(model), grid.cfstm.predict(static_model)
    expected = first.prediction.values, second.prediction.values
    for name in ("height", "rain"):
        grid[name].values[...] = 1
    assert_array_equal(dask.compute(first.prediction, second.prediction), expected)


def test_processes_give_the_same_maps(grid, model, maps):
    part = {"time": [2], "scale": [1]}
    lazy = grid.cfstm.predict(model, quantiles=[0.1, 0.9]).isel(part)
    result = lazy.compute(scheduler="processes", num_workers=1)
    xr.testing.assert_identical(result, maps.isel(part))


def test_a_cluster_gives_the_same_maps(grid, maps):
    distributed = pytest.importorskip("distributed")
    dask_geopandas = pytest.importorskip("dask_geopandas")
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1}
    with distributed.Client(**options, protocol="tcp", host="127.0.0.1", dashboard_address=None):
        points = dask_geopandas.from_geopandas(stations(), npartitions=2)
        model = xcfstm.fit(points, FORMULA, offset="effort")
        assert model._fitted.remote_states(np.array([0]))
        result = grid.cfstm.predict(model, quantiles=[0.1, 0.9]).isel(time=[0, 4])
        del model  # The maps alone must keep the states alive.
        xr.testing.assert_allclose(result.compute(), maps.isel(time=[0, 4]), rtol=1e-3, atol=1e-3)


def test_plain_writers_keep_values_crs_and_summary(grid, model, maps, tmp_path):
    lazy = grid.cfstm.predict(model, quantiles=[0.1, 0.9])
    lazy.to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc", decode_coords="all") as reopened:
        xr.testing.assert_equal(reopened, maps)
        assert reopened.cfstm.summary() == lazy.cfstm.summary()
        assert set(model.summary().splitlines()) < set(reopened.cfstm.summary().splitlines())
    lazy.prediction.rio.to_raster(tmp_path / "prediction.tif")
    with rasterio.open(tmp_path / "prediction.tif") as file:
        assert_array_equal(file.read(), maps.prediction)
        assert file.crs.to_epsg() == 32632
        assert file.xy(0, 0) == pytest.approx((grid.x.values[0], grid.y.values[0]))
    with pytest.raises(InputError, match="no summary"):
        grid.cfstm.summary()


DELEGATES = [
    (netcdf, "to_netcdf"), (geotiff, "to_geotiff"), (zarr, "to_zarr"), (zonal, "zonal"),
    (change, "change"), (series, "at"), (scales, "group_scales"),
]  # fmt: skip
PICTURES = [
    (plot_maps, "plot"), (plot_maps, "plot_components"), (animation, "animate"),
    (explore, "explore"),
]  # fmt: skip


def parameters(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize(("module", "name"), DELEGATES)
def test_the_accessor_hands_on_every_argument(module, name, maps, monkeypatch):
    signature = inspect.signature(getattr(module, name))
    assert parameters(getattr(Accessor, name))[1:] == parameters(getattr(module, name))[1:]
    monkeypatch.setattr(module, name, lambda *args, **kwargs: signature.bind(*args, **kwargs))
    given = {parameter: object() for parameter in list(signature.parameters)[1:]}
    received = getattr(maps.cfstm, name)(**given).arguments
    assert received.pop("maps") is maps
    assert received == given


@pytest.mark.parametrize(("module", "name"), PICTURES)
def test_the_accessor_hands_on_every_argument_of_a_picture(module, name, maps, monkeypatch):
    signature = inspect.signature(getattr(module, name))
    monkeypatch.setattr(module, name, lambda *args, **kwargs: signature.bind(*args, **kwargs))
    given = {parameter: object() for parameter, *_ in parameters(getattr(Accessor, name))[1:]}
    given |= {"vmin": 1, "vmax": 2}
    received = getattr(maps.cfstm, name)(**given).arguments
    assert received.pop("maps") is maps
    received |= vars(received.pop("options"))
    assert given.items() <= received.items()


def test_fit_on_a_grid_takes_the_arguments_of_fit_and_predict():
    # In a fit, `time` names the points' column.
    of_predict = [each for each in parameters(Accessor.predict)[2:] if each[0] != "time"]
    expected = parameters(xcfstm.fit) + of_predict
    assert parameters(Accessor.fit)[1:] == expected


@pytest.mark.parametrize("varying", [False, True])
def test_a_step_of_a_large_map_computes_only_its_chunk(varying, monkeypatch):
    model = xcfstm.fit(stations(), "z ~ height", offset="effort")
    grid = blank_grid(70, 500).assign_coords(time=np.arange(2001, 2012))
    values = np.random.default_rng(0).uniform(200, 400, (11, 70, 500))
    values[2] = values[3, :9] = np.nan
    grid["height"] = (("time", "y", "x"), values) if varying else (("y", "x"), values[3])
    grid["effort"] = ("time", np.linspace(0, 1, 11)) if varying else 0.5
    maps = grid.cfstm.predict(model, components=False, quantiles=[0.9])
    expected = grid.cfstm.predict(model, components=False, quantiles=[0.9], chunks=-1).compute()

    calls, original = [], type(model._fitted).predict_cells

    def recorded(self, places, steps, *rest):
        calls.append(steps.tolist())
        return original(self, places, steps, *rest)

    monkeypatch.setattr(type(model._fitted), "predict_cells", recorded)
    maps.isel(time=9).compute()
    assert calls == [[8, 9, 10]]
    for computed in (maps.compute(), pickle.loads(pickle.dumps(maps)).compute()):
        for name in maps:
            assert_allclose(computed[name], expected[name], rtol=2e-5, atol=2e-5)
