"""The probability of lying above a threshold, against quantiles and against what was observed."""

from functools import cache

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
from made_up_fits import FAMILIES, observed, respond, split, survey

import xcfstm
from xcfstm import InputError
from xcfstm.cli import main

every_family = pytest.mark.parametrize("family", FAMILIES)


@cache
def fitted(family, seed=0):
    rows, new = split(observed(family, 300, 6, seed=seed).rename(columns={"x": "z"}), every=2)
    return xcfstm.fit(rows, "y ~ z", family=family), new


def above(model, points, threshold):
    """The probabilities for the mean and for an observation, as two arrays."""
    return model.predict(points, exceedance=[threshold]).filter(like="exceedance").to_numpy().T


@every_family
def test_expected_exceedances_match_those_observed(family):
    shares = []
    for seed in range(8):  # In one survey of presences, chance moves the first share by 0.05.
        model, new = fitted(family, seed)
        threshold = new.truth.quantile(0.8)
        shares.append([*above(model, new, threshold).mean(axis=1), (new.y > threshold).mean()])
    of_mean, of_new, seen = np.mean(shares, axis=0)
    assert of_mean == pytest.approx(0.2, abs=0.03)
    assert of_new == pytest.approx(seen, abs=0.03)


@every_family
@pytest.mark.parametrize("time", [2, 7], ids=["fitted", "forecast"])
def test_exceedance_undoes_the_quantiles(family, time):
    model, new = fitted(family)
    point = new[:1].assign(time=time)
    found = model.predict(point, [0.9]).iloc[0]
    assert above(model, point, found["prediction_quantile_0.9"])[0] == pytest.approx(0.1, abs=1e-6)
    quantile = found["observation_quantile_0.9"]
    at, just_under = (above(model, point, quantile - step)[1, 0] for step in (0, 1e-6))
    assert at - 1e-3 < 0.1 < just_under + 1e-3


def test_exceedance_undoes_the_quantiles_at_fitted_sites():
    frame = survey(80, 12)
    rng = np.random.default_rng(0)
    frame = respond(frame, frame.field + rng.normal(size=80)[frame.site], noise=0.01)
    frame["y"] += rng.laplace(0, 0.2, len(frame))
    model = xcfstm.fit(frame, "y ~ 1")
    assert "a site effect" in model.summary()
    points = frame[:3].assign(time=[4, 12, 4])
    points.geometry = points.geometry[:2].tolist() + points.translate(900, 0)[2:].tolist()
    quantiles = model.predict(points, [0.8])["observation_quantile_0.8"]
    for row, quantile in enumerate(quantiles):
        assert above(model, points, quantile)[1, row] == pytest.approx(0.2)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_thresholds_outside_the_range_give_certainty(family):
    model, new = fitted(family)
    np.testing.assert_allclose(above(model, new[:5], -1), 1)
    np.testing.assert_allclose(above(model, new[:5], 1e30), 0, atol=1e-9)
    of_mean, of_new = above(model, new[:5], 0)
    np.testing.assert_allclose(of_mean, 1)
    assert (of_new < 1).all() == (family not in ("lognormal", "gamma"))


@every_family
def test_maps_have_the_values_of_points(family):
    model, new = fitted(family)
    grid = xcfstm.make_grid(new, 20_000).assign(z=0.4).assign_coords(time=[3, 8])
    maps = grid.cfstm.predict(model, components=False, exceedance=[2, 0.5]).compute()
    assert maps.observation_exceedance.dims == ("threshold", "time", "y", "x")
    assert maps.threshold.values.tolist() == [0.5, 2]
    names = ["prediction_exceedance", "observation_exceedance"]
    cells = maps[names].sel(threshold=0.5).to_dataframe().reset_index().dropna().assign(z=0.4)
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=new.crs)
    np.testing.assert_allclose(cells[names].T, above(model, points, 0.5), atol=1e-3)


def test_columns_are_named_by_the_threshold_as_written():
    model, new = fitted("gaussian")
    found = model.predict(new[:1], exceedance=[150_000, 14.5, -0.0])
    expected = [f"observation_exceedance_{name}" for name in ("0", "14.5", "150000")]
    assert found.filter(like="observation_exceedance").columns.tolist() == expected


@pytest.mark.parametrize("asked", [[np.nan], [np.inf], "50", [True]])
def test_what_is_no_threshold_is_refused(asked):
    model, new = fitted("gaussian")
    with pytest.raises(InputError, match="exceedance must be finite numbers"):
        model.predict(new, exceedance=asked)


def test_the_command_writes_exceedance(tmp_path, capsys):
    observed("gaussian", 60, 3)[["y", "time", "geometry"]].to_file(tmp_path / "points.gpkg")
    command = ["map", str(tmp_path / "points.gpkg"), "--formula", "y ~ 1", "--resolution", "2e4"]
    assert main([*command, "--exceedance", "1,2.5", "--out", str(tmp_path / "maps.nc")]) == 0
    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        low, high = maps.observation_exceedance.sel(threshold=[1, 2.5]).mean(["time", "y", "x"])
    assert 0 < high < low < 1
    with pytest.raises(SystemExit):
        main([*command, "--exceedance", "150,000", "--out", str(tmp_path / "other.nc")])
    assert "150000" in capsys.readouterr().err
