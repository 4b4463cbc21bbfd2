"""Standard deviations, quantiles and validation scores, against rows that the fit never saw."""

from functools import cache

import geopandas as gpd
import numpy as np
import pytest
from made_up_fits import FAMILIES, VARIABLES, held, observed, respond, rms, split, survey
from scipy import stats

import xcfstm
from xcfstm import InputError

PROBABILITIES = [0.05, 0.5, 0.95]
every_family = pytest.mark.parametrize("family", FAMILIES)


@cache
def fitted(family, method="adaptive", seed=0):
    rows, new = split(observed(family, 400, 8, seed=seed), every=2)
    model = xcfstm.fit(rows.rename(columns={"x": "z"}), "y ~ z", family=family, method=method)
    new = new.rename(columns={"x": "z"})
    return model, new, model.predict(new, PROBABILITIES)


def quantiles(found, of):
    return found[[f"{of}_quantile_{p}" for p in PROBABILITIES]].to_numpy()


def assert_calibrated(y, limits, within=0.03):
    """Where values have mass of their own, a probability need only fall inside the jump."""
    y = np.asarray(y)[:, None]
    assert (np.mean(y < limits, axis=0) < np.add(PROBABILITIES, [within, 0.06, within])).all()
    assert (np.mean(y <= limits, axis=0) > np.subtract(PROBABILITIES, [within, 0.06, within])).all()


@every_family
@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_a_new_observation_falls_as_claimed(family, method):
    _, new, found = fitted(family, method)
    assert_calibrated(new.y, quantiles(found, "observation"))
    assert rms((new.y - found.prediction) / found.sd_observation) == pytest.approx(1, abs=0.12)
    assert (found.sd < found.sd_observation).all()
    np.testing.assert_allclose(found.cv, found.sd / found.prediction.abs())


@every_family
def test_the_true_mean_falls_as_claimed(family):
    shares, sizes = [], []
    for seed in range(3):  # Errors are shared by whole regions, so one survey says little.
        _, new, found = fitted(family, seed=seed)
        low, _, high = quantiles(found, "prediction").T
        shares.append(new.truth.between(low, high).mean())
        sizes.append(rms((new.truth - found.prediction) / found.sd))
    assert np.mean(shares) > 0.8
    assert 0.5 < np.mean(sizes) < 1.35


@every_family
def test_quantiles_are_ordered_and_possible(family):
    _, _, found = fitted(family)
    of_mean, of_new = quantiles(found, "prediction"), quantiles(found, "observation")
    assert (np.diff(of_mean) > 0).all()
    assert (np.diff(of_new) >= 0).all()
    assert found.prediction.between(of_mean[:, 0], of_mean[:, -1]).all()
    if family != "gaussian":
        assert of_mean.min() > 0
        assert of_new.min() > 0 if family in ("lognormal", "gamma") else of_new.min() == 0
    if family in ("poisson", "negative_binomial", "binomial"):
        np.testing.assert_array_equal(of_new, of_new.round())
    if family == "binomial":
        assert of_mean.max() < of_new.max() == 1


@every_family
def test_maps_have_the_quantiles_of_points(family):
    model, new, _ = fitted(family)
    grid = xcfstm.make_grid(new, 15_000).assign(z=0.4).assign_coords(time=[3, 9])
    maps = grid.cfstm.predict(model, components=False, quantiles=PROBABILITIES).compute()
    cells = maps[VARIABLES].to_dataframe().reset_index().assign(z=0.4)
    inside = cells.prediction.notna().to_numpy()
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=new.crs)
    found = model.predict(points[inside], PROBABILITIES)
    np.testing.assert_allclose(cells[VARIABLES[1::2]][inside], found[VARIABLES[1::2]], rtol=1e-3)
    for of in ("prediction", "observation"):
        mapped = maps[f"{of}_quantile"].transpose(..., "probability").to_numpy().reshape(-1, 3)
        np.testing.assert_allclose(mapped[inside], quantiles(found, of), rtol=2e-3, atol=1e-3)


def test_lognormal_is_the_fit_of_the_log_taken_back():
    model, new, found = fitted("lognormal")
    rows = split(observed("lognormal", 400, 8), every=2)[0].rename(columns={"x": "z"})
    logged = xcfstm.fit(rows, "np.log(y) ~ z")
    in_logs = logged.predict(new, PROBABILITIES)
    np.testing.assert_allclose(model.coefficients, logged.coefficients, rtol=1e-5)
    mean = np.exp(in_logs.prediction + in_logs.sd_observation**2 / 2)
    # Only the part of the variance that is the same at every step raises the mean.
    np.testing.assert_allclose(found.prediction, mean, rtol=0.02)
    assert found.prediction.sum() == pytest.approx(mean.sum(), rel=0.005)
    limits = np.exp(quantiles(in_logs, "observation"))
    np.testing.assert_allclose(quantiles(found, "observation"), limits, rtol=0.03)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_overdispersed_counts_are_covered_under_poisson(method):
    frame = survey(400, 8)
    rows, new = split(respond(frame, 3 + 0.7 * frame.field, "negative_binomial"), every=2)
    found = xcfstm.fit(rows, "y ~ 1", family="poisson", method=method).predict(new, PROBABILITIES)
    assert_calibrated(new.y, quantiles(found, "observation"))
    low, _, high = quantiles(found, "observation").T
    assert new.y.between(low, high).mean() < 0.95


def test_sd_observation_follows_uneven_noise():
    frame = survey(2000, 8)  # The noise is mapped over some thirty held-out sites at a time.
    frame["loud"] = frame.geometry.x > frame.geometry.x.median()
    rows, new = split(respond(frame, frame.field, noise=np.where(frame.loud, 0.9, 0.3)), every=2)
    model = xcfstm.fit(rows, "y ~ 1")
    assert held(model, new[new.loud], "y", "sd_observation") > 0.9
    quiet, loud = model.predict(new).sd_observation.groupby(new.loud).median()
    assert loud > 1.7 * quiet


@every_family
def test_validation_foretells_the_scores_at_new_sites(family):
    model, new, found = fitted(family)
    own, plain = model.validation.loc["cfstm"], model.validation.loc["glm"]
    assert own.mae == pytest.approx(np.abs(new.y - found.prediction).mean(), rel=0.2)
    assert own.coverage == pytest.approx(0.95, abs=0.025)
    assert own.crps < min(own.mae, plain.crps)
    assert own.deviance < plain.deviance
    assert own.r2 > plain.r2
    assert "optimistic" in model.validation.attrs["note"]


def test_validation_scores_follow_their_definitions():
    model = fitted("gaussian")[0]
    rows = model._report.held_out
    amid = ~rows.in_gap
    miss, sd = (rows.observed - rows.mean)[amid], np.sqrt(rows.variance[amid])
    levels = (np.arange(400)[:, None] + 0.5) / 400
    beyond = miss - sd * stats.norm.ppf(levels)
    expected = {
        "rmse": rms(miss),
        "mae": np.abs(miss).mean(),
        "r2": 1 - np.mean(miss**2) / rows.observed[amid].var(),
        "crps": 2 * np.mean(beyond * (levels - (beyond < 0))),
        "deviance": np.mean(miss**2),
        "coverage": np.mean(np.abs(miss) < stats.norm.ppf(0.975) * sd),
    }
    assert model.validation.loc["cfstm"].to_dict() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("asked", [[0], [1], [95], [np.nan], ["median"]])
def test_what_is_no_probability_is_refused(asked):
    model, new, _ = fitted("gaussian")
    with pytest.raises(InputError, match="quantiles"):
        model.predict(new, asked)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("growth", [1, 2])
def test_extra_variance_grows_with_the_mean_as_in_the_data(family, growth):
    frame = survey(600, 6)
    mean = np.exp(1.5 + 1.2 * frame.x + 0.4 * frame.field)
    variance = mean + (4 if growth == 1 else 0.5) * mean**growth
    size = mean**2 / (variance - mean)
    frame["y"] = np.random.default_rng(0).negative_binomial(size, size / (size + mean))
    rows, new = split(frame.assign(mean=mean, spread=np.sqrt(variance)))
    ratio = xcfstm.fit(rows, "y ~ x", family=family).predict(new).sd_observation / new.spread
    assert ratio[new["mean"] < 2].median() == pytest.approx(1, abs=0.25)
    assert ratio[new["mean"] > 20].median() == pytest.approx(1, abs=0.25)
