"""Weighted and geometric means by polygon, and a period as the base, against xarray's own."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from made_up_draws import with_draws, with_support
from made_up_maps import random_maps
from numpy.testing import assert_allclose

from xcfstm import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

SPACE = ["y", "x"]
HALVES = gpd.GeoSeries(
    [shapely.box(x, 4_598_000, x + 1500, 4_600_000) for x in (300_000, 301_500)], crs=32617
)


@pytest.fixture(scope="module")
def maps():
    return with_support(with_draws(random_maps().drop_dims("scale"), per_chunk=40)).compute()


@pytest.fixture(scope="module")
def homes(maps):
    cells = maps.prediction.isel(time=0, drop=True)
    counts = np.random.default_rng(0).poisson(2, cells.shape) * np.arange(cells.sizes["x"])
    return cells.copy(data=counts).drop_attrs(deep=False)


@pytest.mark.parametrize("form", ["flipped", "lazy", "larger", "changing", "one axis", "nodata"])
def test_weights_in_any_form_give_the_weighted_mean(maps, homes, form):
    given = homes
    if form == "flipped":
        given = homes[::-1, ::-1].T.expand_dims("band").assign_coords(x=lambda a: a.x + 0.01)
    if form == "lazy":
        given, maps = homes.chunk(x=7), maps.chunk(x=11).isel(y=slice(None, None, -1))
    if form == "larger":
        maps = maps.isel(x=slice(3, 20))
    if form == "changing":
        homes = homes ** xr.DataArray(np.arange(maps.sizes["time"]), {"time": maps.time})
        given = homes.isel(time=slice(None, None, -1))
    if form == "one axis":
        given = homes = homes.sum("y")
    if form == "nodata":
        given = homes.where(maps.prediction[0].notnull(), -99).assign_attrs(_FillValue=-99)
    table = maps.cfstm.zonal(weights=given)
    expected = maps[["prediction", "support", "prediction_draw"]].weighted(homes).mean(SPACE)
    assert_allclose(table.prediction, expected.prediction, 1e-5)
    assert_allclose(table.support, expected.support, 1e-5)
    assert_allclose(table.sd, expected.prediction_draw.std("draw", ddof=1), 1e-3)
    assert_allclose(table.coverage, maps.cfstm.zonal().coverage)


def test_a_weighted_total_is_the_sum_of_value_times_weight(maps, homes):
    table = maps.assign(homes=homes).cfstm.zonal(weights="homes", total_per="cell")
    assert_allclose(table.prediction, (maps.prediction * homes).sum(SPACE), 1e-5)
    per_hectare = maps.cfstm.zonal(weights=homes, total_per="ha")  # A cell is one hectare.
    assert_allclose(per_hectare.prediction, table.prediction, 2e-3)


def test_a_geometric_index_has_a_year_as_its_base_whether_or_not_the_maps_are_logs(maps, homes):
    quarters = pd.date_range("2014-07", periods=maps.sizes["time"], freq="QS")
    maps = maps.assign_coords(time=("time", quarters, {"frequency": "Q"}))
    logs = np.log10(maps[["prediction", "prediction_draw"]])
    means = 10 ** logs.weighted(homes).mean(SPACE)
    index = 100 * means / means.sel(time=slice("2014-10", "2015-03")).mean("time")
    logs = logs.assign_attrs(response="np.log10(price)", response_log_base=10.0)
    for given, geometric in [(maps, True), (logs, True), (logs, False)]:
        base = slice("2014Q4", "2015-03")
        table = given.cfstm.zonal(weights=homes, geometric=geometric, base=base)
        assert_allclose(
            table.prediction if geometric else 10**table.prediction, means.prediction, 1e-5
        )
        assert_allclose(table["index"], index.prediction, 1e-5)
        drawn = means.prediction_draw
        if given is maps:  # Its draws are centred on the estimate.
            drawn = drawn * means.prediction / drawn.mean("draw")
        drawn = 100 * drawn / drawn.sel(time=slice("2014-10", "2015-03")).mean("time")
        assert_allclose(table.index_upper, drawn.quantile(0.975, "draw"), 1e-4)
    with pytest.warns(DataWarning, match="only 2 steps of it"):
        maps.cfstm.zonal(base=slice(2014, 2014))
    with pytest.raises(InputError, match="holds none of the steps"):
        maps.cfstm.zonal(base=slice(0, 3))


def test_a_slice_of_numbered_steps_may_be_text_or_open(maps):
    maps = maps.assign_coords(time=np.arange(maps.sizes["time"]))
    for base in (slice("0", "1"), slice(None, 1)):
        assert maps.cfstm.zonal(base=base)["index"][:2].mean() == pytest.approx(100)


def test_missing_weights_and_weightless_polygons_are_named(maps, homes):
    west = homes.x < 301_500
    with pytest.warns(DataWarning, match=r"any weight in 1 of 2 polygons \(the first is 1\)"):
        table = maps.cfstm.zonal(HALVES, weights=homes * west)
    assert table.prediction.isna().groupby(level=0).mean().tolist() == [0, 1]
    totals = maps.cfstm.zonal(HALVES, weights=homes * west, total_per="cell")
    assert (totals.prediction[1] == 0).all()
    with pytest.warns(DataWarning, match="weights are missing in mapped cells of 1 of 1"):
        table = maps.cfstm.zonal(weights=homes.where(west))
    assert_allclose(table.prediction, maps.prediction.weighted(homes * west).mean(SPACE), 1e-5)


def test_only_the_cells_that_count_must_be_positive(maps, homes):
    west = homes.x < 301_500
    names = ["prediction", "prediction_draw"]
    zeros = maps[names].where(west, 0)
    with pytest.raises(InputError, match=r"'prediction' has others in 1 of 2 polygons"):
        zeros.cfstm.zonal(HALVES, geometric=True)
    expected = np.exp(np.log(maps.prediction).weighted(west).mean(SPACE))
    assert_allclose(zeros.cfstm.zonal(weights=west, geometric=True).prediction, expected, 1e-5)
    drawn = maps.assign(prediction_draw=maps.prediction_draw * xr.where(west, 1, -1))
    with pytest.warns(DataWarning, match="sd and intervals are NaN"):
        table = drawn.cfstm.zonal(HALVES, geometric=True)
    assert table.sd.isna().groupby(level=0).mean().tolist() == [0, 1]


def test_weights_that_would_give_a_wrong_mean_are_refused(maps, homes):
    thirds = np.arange(homes.x[0] - 100 / 3, homes.x[-1] + 40, 100 / 3)
    for weights, cause in [
        (homes - 1, "negative or infinite"),
        (homes.where(homes > 0, np.inf), "negative or infinite"),
        (homes.assign_coords(x=homes.x + 50), "not on the maps' cells"),
        (homes.reindex(x=thirds, method="nearest"), "not on the maps' cells"),
        (homes[:, 1:], "not on the maps' cells"),
        (homes.rio.write_crs(32618), "The weights are in"),
        (homes.expand_dims(time=maps.time[1:]), "no single value for 1 of"),
        (homes.expand_dims(band=2), "2 values along 'band'"),
        (homes.values, "not a ndarray"),
        ("people", r"weights=grid\['people'\]"),
    ]:
        with pytest.raises(InputError, match=cause):
            maps.cfstm.zonal(weights=weights)
    with pytest.raises(InputError, match="Leave one out"):
        maps.cfstm.zonal(geometric=True, total_per="cell")


def test_a_geometric_mean_lies_amid_its_interval_however_unsure_the_cells(maps):
    skewed = np.random.default_rng(0).lognormal(-0.5, 1.0, maps.prediction_draw.shape)
    unsure = maps.assign(prediction_draw=maps.prediction * maps.prediction_draw.copy(data=skewed))
    table = unsure.cfstm.zonal(geometric=True)
    assert_allclose((table.prediction - table.lower) / (table.upper - table.lower), 0.5, atol=0.2)
