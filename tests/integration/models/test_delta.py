"""The delta families, against their two parts fitted apart, sampling, and a known truth."""

from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from made_up_fits import fit_and_warnings, rms, summary_text, survey
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special, stats

import xcfstm
from xcfstm.cli import main
from xcfstm.engine.families.base import Moments
from xcfstm.engine.families.distributions import DeltaGamma
from xcfstm.engine.families.product import Product

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning", "error::RuntimeWarning")
both_families = pytest.mark.parametrize("family", ["delta_gamma", "delta_lognormal"])
PARTS = ["presence", "amount"]
QUICK = xcfstm.Method(bandwidth_ratio=0.6)


@cache
def tows():
    """The covariate makes a catch likelier, but smaller. The amounts have a long tail."""
    frame, rng = survey(300, 4, moving=True), np.random.default_rng(2)
    effort = rng.normal(0, 0.3, len(frame))
    chance = special.expit(0.3 + frame.x + 1.5 * frame.field)
    amount = np.exp(2 - 0.4 * frame.x + 0.6 * frame.field + effort)
    noise = rng.gamma(2, 0.5, len(frame)) * rng.lognormal(-0.32, 0.8, len(frame))
    y = (rng.random(len(frame)) < chance) * amount * noise
    return frame.assign(y=y, effort=effort, chance=chance, truth=chance * amount)


@cache
def fit(family="delta_gamma"):
    return xcfstm.fit(tows(), "y ~ x", family=family, offset="effort", method=QUICK)


@cache
def maps():
    grid = xcfstm.make_grid(tows(), 10_000).assign(x_=0.5, effort=0.0)
    model = xcfstm.fit(
        tows().rename(columns={"x": "x_"}), "y ~ x_", family="delta_gamma", offset="effort",
        spatial_varying=True, method=QUICK,
    )  # fmt: skip
    found = grid.cfstm.predict(model, quantiles=[0.9], exceedance=[5], draws=32)
    return model, found.compute()


@both_families
def test_both_parts_of_a_known_truth_are_found(family):
    model, rows = fit(family), tows()
    found, slopes = model.predict(rows), model.coefficients.xs("x", level="term")
    assert slopes.index.tolist() == PARTS
    assert_allclose(slopes.estimate, [1, -0.4], atol=0.2)
    assert rms(found.presence - rows.chance) < 0.13
    assert found.prediction.sum() / rows.truth.sum() == pytest.approx(1, abs=0.12)
    assert model.validation.coverage["cfstm"] == pytest.approx(0.95, abs=0.025)
    assert model.validation.crps["cfstm"] < model.validation.crps["glm"]


def test_presence_is_the_binomial_fit_and_the_offset_moves_the_amount_alone():
    rows, found = tows(), fit().predict(tows())
    alone = xcfstm.fit(rows, "I(y > 0) ~ x", family="binomial", method=QUICK)
    assert_allclose(found.presence, alone.predict(rows).prediction, rtol=1e-5)
    assert_frame_equal(fit().coefficients.loc["presence"], alone.coefficients)
    doubled = fit().predict(rows.assign(effort=rows.effort + np.log(2)))
    assert_array_equal(doubled.presence, found.presence)
    assert (doubled.prediction / found.prediction).median() == pytest.approx(2, rel=0.03)


@both_families
def test_draws_agree_with_the_moments_the_quantiles_and_the_exceedances(family):
    model, rows = fit(family), tows()[::4]
    found = model.predict(rows, [0.1, 0.8], exceedance=[0, 10])
    means, catches = model.draw(rows, 96), model.draw(rows, 96, observation=True)
    assert_allclose(found.observation_exceedance_0, found.presence, atol=1e-6)
    assert (catches > 0).mean(axis=None) == pytest.approx(found.presence.mean(), abs=0.02)
    assert (means.std(axis=1) / found.sd).median() == pytest.approx(1, abs=0.15)
    for draws, name in [(means, "prediction"), (catches, "observation")]:
        assert draws.mean(axis=None) / found.prediction.mean() == pytest.approx(1, abs=0.08)
        above = found[f"{name}_exceedance_10"].mean()
        assert (draws > 10).mean(axis=None) == pytest.approx(above, abs=0.02)
        quantile = found[f"{name}_quantile_0.8"]
        below = draws.le(quantile, axis=0)[quantile > 0]
        assert below.mean(axis=None) == pytest.approx(0.8, abs=0.03)
    assert_array_equal(found["observation_quantile_0.1"] == 0, found.presence <= 0.9)


@pytest.mark.parametrize("presence", [0.002, 0.4, 0.999])
@pytest.mark.parametrize("cv", [0.01, 1.5])
def test_quantiles_of_the_true_mean_match_sampling(presence, cv):
    of_presence = Moments(*np.array([[presence], [(presence * (1 - presence)) ** 2], [1.0]]))
    of_amount = Moments(*np.array([[3.0], [(3 * cv) ** 2], [1.0]]))
    family, normal = DeltaGamma("log"), np.random.default_rng(0).normal(size=(2, 100_000))
    drawn = family.of_presence.draw_mean(normal[0], of_presence)
    drawn *= family.amount.draw_mean(normal[1], of_amount)
    product = Product.of(of_presence, of_amount)
    for probability in (0.025, 0.5, 0.975):
        quantile = product.quantile(probability)[0]
        assert np.mean(drawn < quantile) == pytest.approx(probability, abs=0.006)
        assert product.exceedance(quantile)[0] == pytest.approx(1 - probability, abs=1e-3)


@pytest.mark.parametrize("y", [0.0, 0.5, 9.0])
def test_the_crps_is_the_integral_that_defines_it(y):
    amount, x = stats.gamma(2, scale=1.5), (np.arange(60_000) + 0.5) / 1000
    expected = np.sum((1 - 0.7 * amount.sf(x) - (x >= y)) ** 2) / 1000
    mean = np.array([0.7 * amount.mean()])
    family = DeltaGamma("log").given(np.array([0.7]))
    found = family.crps(np.array([y]), mean, 0.7 * amount.moment(2) - mean**2)
    assert_allclose(found, expected, rtol=0.01)


def test_maps_agree_with_points_and_label_each_part():
    model, found = maps()
    assert found.component.dims == ("part", "scale", "time", "y", "x")
    assert found.part.to_numpy().tolist() == PARTS
    logit = (found.fixed + found.component.sum("scale")).sel(part="presence")
    assert_allclose(special.expit(logit), found.presence, atol=1e-5)
    scales = model.scales.reset_index()
    assert_array_equal(found.bandwidth.to_numpy()[scales.scale], scales.bandwidth)
    at_zero = model.covariance(0).sum("scale").squeeze()
    assert_allclose(at_zero, (scales.sd**2).groupby(scales.part).sum()[PARTS])

    cells = found[["prediction", "sd", "presence", "coefficient"]].sel(part="amount", term="x_")
    cells = cells.to_dataframe().reset_index().dropna().assign(x_=0.5, effort=0.0)
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=32632)
    at_points = model.predict(points).rename(columns={"coefficient_amount_x_": "coefficient"})
    names = ["prediction", "sd", "presence", "coefficient"]
    assert_allclose(at_points[names], cells[names], rtol=2e-3, atol=1e-4)

    totals = found.cfstm.zonal(total_per="km2")
    assert_allclose(totals.prediction, 100 * found.prediction.sum(["y", "x"]), rtol=2e-3)
    assert totals.prediction.between(totals.lower, totals.upper).all()
    for some in (found, found.isel(scale=[])):
        grouped = some.cfstm.group_scales([20_000]).component
        assert_allclose(grouped.sum("scale"), some.component.sum("scale"), atol=1e-5)


def test_files_keep_the_parts_apart(tmp_path):
    found = maps()[1][["presence", "fixed", "coefficient"]]
    found.cfstm.to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as again:
        assert again.part_name.to_numpy().tolist() == PARTS
        assert_array_equal(again.coefficient, found.coefficient)
        assert again.attrs["coefficients"].startswith("part,term,estimate")
        written = again.cfstm.to_geotiff(tmp_path)
    assert {"presence.tif", "coefficient_amount_x_.tif"} <= {path.name for path in written}
    with rasterio.open(tmp_path / "fixed_amount.tif") as file:
        assert_array_equal(file.read(), found.fixed.sel(part="amount").sortby("y", ascending=False))


@both_families
def test_a_saved_model_predicts_and_draws_as_before(family, tmp_path):
    model, rows = fit(family), tows()[:20]
    model.save(tmp_path / "model.xcfstm")
    again = xcfstm.load(tmp_path / "model.xcfstm")
    assert_frame_equal(again.predict(rows, [0.9]), model.predict(rows, [0.9]))
    assert_frame_equal(*(each.draw(rows, 2, observation=True) for each in (again, model)))
    assert again.summary() == model.summary()


def test_an_explanation_sums_to_presence_times_amount():
    model, found = maps()
    cells = found.isel(time=0, y=[3, 6], x=[4])
    logit, log_amount = (cells.fixed + cells.component.sum("scale")).to_numpy()[..., 0]
    places = gpd.points_from_xy([cells.x.item()] * 2, cells.y, crs=32632)
    points = gpd.GeoDataFrame({"time": 0, "x_": 0.5, "effort": [0.0, 0.0]}, geometry=places)
    parts = model.explain(points)
    assert_allclose(parts.sum(axis=1), special.log_expit(logit) + log_amount, atol=1e-3)
    assert parts.attrs["log_base"] == np.e


def test_the_summary_and_the_plot_show_both_parts():
    text = summary_text(fit())
    assert "Presence: Family binomial, logit link Data 1,200 rows" in text
    assert f"Amount: Family gamma, log link Data {(tows().y > 0).sum()} rows" in text
    labels = {line.get_label() for line in fit().plot().axes[0].lines}
    assert {"Presence", "Amount"} <= labels


@pytest.mark.parametrize("family", ["delta_lognormal", "tweedie"])
def test_the_plot_shows_quantile_residuals(family):
    model = fit(family)
    in_time = model.plot().axes[3]
    assert in_time.get_ylabel() == "Quantile residual"
    drawn = np.sort(in_time.collections[0].get_offsets()[:, 1])
    residuals = np.sort(model.residuals.quantile_residual)
    assert_allclose(drawn, residuals[np.abs(residuals) <= 6])
    assert np.std(residuals) == pytest.approx(1, abs=0.15)


def test_cross_validation_predicts_presence():
    rows = tows()
    result = xcfstm.cross_validate(rows, "y ~ x", family="delta_gamma", folds=2, method=QUICK)
    assert rms(result.predictions.presence - rows.chance) < 0.17
    assert result.scores.deviance["cfstm"] < result.scores.deviance["glm"]


def test_the_command_maps_presence(tmp_path):
    tows()[:300].to_parquet(tmp_path / "tows.parquet")
    arguments = ["map", str(tmp_path / "tows.parquet"), "--formula", "y ~ 1", "--resolution", "2e4"]
    main([*arguments, "--family", "delta_lognormal", "--out", str(tmp_path / "maps.nc")])
    with xr.open_dataset(tmp_path / "maps.nc") as found:
        assert found.presence.mean() == pytest.approx((tows().y[:300] > 0).mean(), abs=0.1)


def test_a_year_and_a_class_without_a_catch_are_fitted():
    rows = tows().assign(ground=np.where(tows().site % 8, "sand", "rock"))
    rows["y"] = rows.y.where((rows.ground == "sand") & (rows.time != 0), 0)
    model, warned = fit_and_warnings(rows, "y ~ x + ground", family="delta_gamma", method=QUICK)
    found = model.predict(rows)
    assert "Separation" in warned
    assert np.isfinite(found.sd_observation).all()
    assert (
        found.prediction[(rows.ground == "rock") | (rows.time == 0)].mean() < 0.05 * rows.y.mean()
    )
    assert found.prediction.mean() == pytest.approx(rows.y.mean(), rel=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y + 1, "needs zeros.* all 1,200 rows.*family='gamma'"),
        (lambda y: y * 0, "has 0 in 1,200 rows"),
        (lambda y: pd.Series(y.index < 4) * 1.5, "has 4 in 1,200 rows.*binomial"),
        (lambda y: y.mask(y.index < 3, -1), "zero or more.* 3 of 1,200 rows"),
    ],
)
def test_a_response_without_both_parts_is_refused(change, message):
    with pytest.raises(xcfstm.InputError, match=message):
        xcfstm.fit(tows().assign(y=change(tows().y)), "y ~ x", family="delta_gamma")
