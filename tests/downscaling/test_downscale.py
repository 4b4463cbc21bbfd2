"""Downscaling, against sums over the cells of each area and a known truth."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from made_up_cubes import districts, sum_by_area
from made_up_fits import rms
from numpy.testing import assert_allclose

from xcfstm import DataWarning, InputError
from xcfstm.cli import main

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
GRID, OUTLINES = districts()
SIZES = sum_by_area(GRID, np.ones(GRID.area.size))
MEANS = OUTLINES.assign(v=sum_by_area(GRID, GRID.truth) / SIZES)
RATE = 0.1 * np.exp(GRID.truth)
COUNTS = OUTLINES.assign(v=np.random.default_rng(0).poisson(sum_by_area(GRID, RATE * GRID.people)))
AS_COUNTS = {"family": "poisson", "total": True, "exposure": "people", "time": False}


def test_means_are_kept_and_the_cells_are_nearer_the_truth_than_an_even_spread():
    maps = GRID.cfstm.downscale(MEANS, "v ~ green", time=False, draws=16).compute()
    for values in maps.prediction, *maps.prediction_draw[:2]:
        assert_allclose(sum_by_area(GRID, values) / SIZES, MEANS.v, atol=1e-4)
    miss = maps.prediction - GRID.truth
    assert rms(miss) < 0.35 * rms(MEANS.v.to_numpy()[GRID.area] - GRID.truth)
    assert np.mean(abs(miss) < 1.96 * maps.sd) > 0.85
    assert 0.75 < (maps.prediction_draw.std("draw") / maps.sd).median() < 1.25


def test_counts_add_up_and_stay_above_zero():
    maps = GRID.cfstm.downscale(COUNTS, "v ~ green", draws=2, **AS_COUNTS).compute()
    for values in maps.prediction, *maps.prediction_draw:
        assert_allclose(sum_by_area(GRID, values), COUNTS.v, rtol=1e-4)
        assert values.min() >= 0
    assert np.mean(abs(maps.prediction - RATE * GRID.people) < 1.96 * maps.sd) > 0.85


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma", "tweedie", "binomial"])
def test_a_mean_counts_cells_by_their_exposure(family):
    people = sum_by_area(GRID, GRID.people)
    rates = OUTLINES.assign(v=sum_by_area(GRID, RATE * GRID.people) / people)
    options = {"exposure": "people", "family": family, "time": False}
    found = GRID.cfstm.downscale(rates, "v ~ green", **options).prediction
    assert_allclose(sum_by_area(GRID, found * GRID.people) / people, rates.v, rtol=1e-4)
    assert np.corrcoef(np.ravel(found), np.ravel(RATE))[0, 1] > 0.9


def test_boundaries_may_change_between_steps_and_lie_in_another_crs():
    other, outlines = districts(seed=1, n_areas=25)
    later = sum_by_area(other, GRID.truth + 3) / sum_by_area(other, np.ones(other.area.size))
    rows = pd.concat([MEANS.assign(time=2000), outlines.assign(v=later, time=2001)])
    maps = GRID.sortby("y").cfstm.downscale(rows.to_crs(4326), "v ~ green")
    found = maps.prediction.sortby("y", ascending=False)
    assert_allclose(sum_by_area(GRID, found.sel(time=2000)) / SIZES, MEANS.v, atol=2e-3)
    assert_allclose(maps.cfstm.zonal(outlines).query("time == 2001").prediction, later, atol=2e-3)


def test_awkward_areas_are_named_and_a_small_ones_total_is_not_lost():
    x, y = GRID.x.item(10), GRID.y.item(10)
    small, far = shapely.box(x, y, x + 200, y + 200), shapely.box(x + 9e4, y, x + 9.5e4, y + 5e3)
    extra = gpd.GeoDataFrame({"v": [7, 50]}, ["hamlet", "island"], geometry=[small, far], crs=32632)
    rows = pd.concat([COUNTS.set_geometry(COUNTS.difference(small)), extra])
    grid = GRID.assign(people=GRID.people.where(GRID.area != 3, 0))
    with pytest.warns(DataWarning) as caught:
        maps = grid.cfstm.downscale(rows, "v ~ green", **AS_COUNTS)
    for text in " ".join(str(each.message) for each in caught), maps.attrs["summary"]:
        text = " ".join(text.split())
        assert "too small" in text.split("'hamlet'")[0]
        assert "no usable cell" in text.split("'island'")[0]
        assert "no exposure, so its figure is not on the maps, in 1 of 38 rows: 3." in text
    assert maps.prediction.sum() == pytest.approx(COUNTS.v.drop(3).sum() + 7, rel=1e-4)


def test_codes_for_no_data_are_named():
    with pytest.warns(DataWarning) as caught:
        GRID.cfstm.downscale(
            MEANS.assign(v=MEANS.v.mask(MEANS.index == 3, -999)), "v ~ 1", time=False
        )
    assert any("matched all the same" in str(each.message) for each in caught)
    coded = GRID.assign(green=GRID.green.where(GRID.green < GRID.green.max(), -9999))
    with pytest.warns(DataWarning, match="'green' is -9999"):
        coded.cfstm.downscale(MEANS, "v ~ green", time=False)


def test_an_area_that_the_grid_cuts_is_not_matched():
    with pytest.warns(DataWarning, match="covers only part"):
        maps = GRID.isel(x=slice(1, None)).cfstm.downscale(COUNTS, "v ~ green", **AS_COUNTS)
    expected = (RATE * GRID.people).isel(x=slice(1, None)).sum()
    assert maps.prediction.sum() == pytest.approx(expected.item(), rel=0.03)


@pytest.mark.parametrize(
    ("rows", "formula", "options", "message"),
    [
        (COUNTS, "v ~ green", {"family": "poisson"}, "total=True"),
        (MEANS, "np.exp(v) ~ green", {}, "plain column"),
        (MEANS, "v ~ grey", {}, "grey"),
        (MEANS, "v ~ green + (1 | area)", {}, r"\(1 \| g\)"),
        (pd.concat([MEANS, MEANS[:2]]), "v ~ 1", {}, "one figure a step"),
        (MEANS.set_geometry(MEANS.centroid), "v ~ 1", {}, "points or lines"),
        (MEANS, "v ~ 1", {"exposure": "green"}, "negative"),
    ],
)
def test_what_cannot_be_downscaled_is_refused(rows, formula, options, message):
    with pytest.raises(InputError, match=message):
        GRID.cfstm.downscale(rows, formula, time=False, **options)


@pytest.mark.parametrize(
    "cells",
    ["--grid=grid.nc", "--resolution=500 --covariate=green=grid.nc --covariate=people=grid.nc"],
)
def test_the_command_keeps_the_total(cells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GRID[["green", "people"]].to_netcdf("grid.nc")
    COUNTS.to_file("areas.gpkg")
    flags = f"--formula=v~green --family=poisson --total --exposure=people --no-time {cells}"
    assert main(["downscale", "areas.gpkg", *flags.split(), "--out=maps.nc"]) == 0
    with xr.open_dataset("maps.nc") as maps:
        assert maps.prediction.sum() == pytest.approx(COUNTS.v.sum(), rel=1e-3)
