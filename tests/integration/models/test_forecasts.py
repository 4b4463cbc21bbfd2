"""Predictions away from the rows: in a site's gaps, at empty steps, and far from all sites."""

from functools import cache

import geopandas as gpd
import numpy as np
import pytest
from made_up_fits import CORNER, SIDE, error, held, moved, observed, respond, rms, split, survey
from scipy import signal

import xcfstm

both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])


def with_site_levels(family="gaussian"):
    """Rows to fit, and a fifth of the rows as gaps in the sites' series."""
    frame, rng = survey(100, 15), np.random.default_rng(4)
    frame = respond(frame, 1 + 0.5 * frame.field + rng.normal(0, 0.6, 100)[frame.site], family)
    gap = rng.random(len(frame)) < 0.2
    return frame[~gap], frame[gap]


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_a_sites_own_history_fills_its_gaps(family):
    rows, gaps = with_site_levels(family)
    model = xcfstm.fit(rows, "y ~ 1", family=family)
    beside = moved(gaps, east=20)
    assert "a site effect" in model.summary()
    assert error(model, gaps) < 0.85 * error(model, beside)
    assert model.predict(gaps).sd.mean() < 0.85 * model.predict(beside).sd.mean()
    assert held(model, gaps) > 0.8
    assert held(model, gaps, "y", "sd_observation") == pytest.approx(0.95, abs=0.04)


def test_a_site_whose_coordinates_drift_stays_one_site():
    rows, gaps = with_site_levels()
    rng = np.random.default_rng(0)
    shaken, shaken_gaps = (moved(f, *rng.normal(0, 15, (2, len(f)))) for f in (rows, gaps))
    model, steady = (xcfstm.fit(frame, "y ~ 1", site="site") for frame in (shaken, rows))
    assert "at 100 sites" in model.summary()
    assert error(model, shaken_gaps) < 1.15 * error(steady, gaps)
    # A site on both sides of the holdout would predict its own level.
    assert model.validation.rmse["cfstm"] > 0.55


def test_a_site_that_is_new_gets_no_other_sites_history():
    rows, gaps = with_site_levels()
    model = xcfstm.fit(rows, "y ~ 1", site="site")
    beside = moved(gaps, east=20).assign(site=gaps.site + 1000)
    new, known = model.predict(beside), model.predict(gaps)
    assert new.sd_observation.mean() > 1.5 * known.sd_observation.mean()
    assert error(model, beside) > 1.2 * error(model, gaps)


@both_methods
@pytest.mark.parametrize("fitted_sites", [False, True])
def test_sd_grows_with_the_distance_in_time(fitted_sites, method):
    rows, new = split(observed("gaussian", 100, 30))
    model = xcfstm.fit(rows[~rows.time.between(12, 18)], "y ~ x", method=method)
    places = (rows if fitted_sites else new).query("time == 0")

    def sd(times):
        found = [model.predict(places.assign(time=time)) for time in times]
        return np.array([[rms(f.sd), rms(f.sd_observation)] for f in found])

    for times in ([29, 30, 31, 33, 60], [0, -1, -2, -4, -30], [11, 12, 13, 15], [19, 18, 17, 15]):
        assert (np.diff(sd(times), axis=0) > 0).all()
    assert sd([60])[0, 0] < 4 * 0.7


@pytest.mark.parametrize(
    "options",
    [{}, {"temporal": "ar2"}, {"temporal": "random_walk"}, {"method": "paper"}],
    ids=["auto", "ar2", "walk", "paper"],
)
def test_intervals_hold_the_truth_at_empty_steps(options):
    empty, shares = {"before": [0, 1], "between": [6, 12, 13, 14], "after": [22, 23, 24]}, []
    for seed in range(4):
        rows, new = split(observed("gaussian", 100, 25, reach=12_000.0, seed=seed))
        model = xcfstm.fit(rows[~rows.time.isin(np.hstack([*empty.values()]))], "y ~ x", **options)
        shares.append([held(model, new[new.time.isin(times)]) for times in empty.values()])
    assert np.mean(shares, axis=0).min() > 0.88


@pytest.mark.parametrize("rho", [0.0, 0.8, 0.99])
def test_a_forecast_is_about_as_good_as_the_better_simple_rule(rho):
    frame = observed("gaussian", 100, 32, rho=rho, reach=12_000.0)
    past, future = frame[frame.time < 30], frame[frame.time == 31]
    last = frame.query("time == 29").eval("y - 0.5 * x").to_numpy()
    level = future.truth.to_numpy() - 0.5 * future.x.to_numpy()
    simple = min(rms(level - last), rms(level - 1))
    assert error(xcfstm.fit(past, "y ~ x"), future) < 1.15 * simple


def test_a_forecast_of_rising_prices_does_not_fall_back_to_their_mean():
    frame = survey(80, 22, rho=0.99)
    frame = respond(frame, 0.1 * frame.time + 0.5 * frame.field, "lognormal", noise=0.05)
    model = xcfstm.fit(frame[frame.time < 20], "y ~ 1", family="lognormal")
    future, last = frame[frame.time == 21], frame[frame.time == 19]
    assert error(model, future) < 0.9 * rms(future.truth.to_numpy() - last.y.to_numpy())
    assert held(model, future) > 0.75


def forecast_over_repeating(path_of, noise):
    """The error two steps ahead, over that of repeating the last fitted map, in several series."""
    errors = []
    for seed in range(16):
        frame = survey(40, 32, rho=0.99, seed=seed)
        path = path_of(np.random.default_rng(seed).normal(0, 0.2, 32))
        frame = respond(frame, path[frame.time] + 0.3 * frame.field, noise=noise, seed=seed)
        model, future = xcfstm.fit(frame[frame.time < 30], "y ~ 1"), frame[frame.time == 31]
        errors.append([error(model, future), error(model, future.assign(time=29))])
    return np.divide(*np.linalg.norm(errors, axis=0))


def test_a_forecast_carries_on_a_movement_that_tends_to_last():
    def lasting(shocks):
        return np.cumsum(signal.lfilter([1], [1, -0.8], shocks))

    assert forecast_over_repeating(lasting, noise=0.05) < 0.9


@pytest.mark.parametrize("noise", [0.05, 2.0])
def test_a_random_walk_gets_no_momentum_even_when_the_fit_smooths_it(noise):
    assert forecast_over_repeating(np.cumsum, noise) < 1.03


def test_forecast_intervals_follow_the_latest_steps_and_are_saved(tmp_path):
    def fit(sizes):
        frame = survey(40, 40, rho=0.999)
        path = np.cumsum(sizes * np.random.default_rng(0).normal(size=40))
        return xcfstm.fit(respond(frame, path[frame.time], noise=0.02), "y ~ 1")

    sizes, future = np.repeat([1.0, 0.05], 20), survey(40, 1).assign(time=40)
    calm, stormy = fit(sizes), fit(sizes[::-1])
    assert rms(calm.predict(future).sd) < 0.4 * rms(stormy.predict(future).sd)
    calm.save(tmp_path / "m.xcfstm")
    assert xcfstm.load(tmp_path / "m.xcfstm").predict(future).equals(calm.predict(future))


def test_a_seasonal_forecast_beats_the_same_month_a_year_before():
    frame = survey(40, 62)
    frame = respond(frame, 5 * np.sin(frame.time * np.pi / 6) + frame.field)
    model, future = xcfstm.fit(frame[frame.time < 60], "y ~ 1"), frame[frame.time >= 60]
    year_before = frame.y[frame.time.between(48, 49)].to_numpy()
    assert error(model, future) < rms(future.truth - year_before)


@cache
def transect(method):
    """The model, and its predictions every 500 m eastwards from the middle of the data."""
    rows, east = observed("gaussian", 200, 8, reach=10_000.0), np.arange(0, 400_000, 500.0)
    x, y = CORNER + SIDE / 2
    line = gpd.points_from_xy(x + east, y + 0 * east, crs=rows.crs)
    model = xcfstm.fit(rows, "y ~ x", method=method)
    return model, model.predict(gpd.GeoDataFrame(geometry=line).assign(x=0.3, time=3))


@both_methods
def test_far_from_data_the_field_is_gone_and_sd_has_risen_smoothly(method):
    model, found = transect(method)
    assert np.ptp(found.prediction[-40:]) < 1e-3
    assert np.abs(np.diff(found.sd)).max() < 0.05 * found.sd.max()
    assert np.diff(found.sd[110:]).min() > -0.005
    assert found.sd.iloc[-1] > 1.3 * found.sd.iloc[0]
    if method == "paper":  # It has no common effect,
        assert found.prediction.iloc[-1] == pytest.approx(model.coefficients.estimate @ [1, 0.3])
    else:  # and makes no promise about the variance out there.
        assert found.sd.iloc[-1] == pytest.approx(0.7, rel=0.3)


@both_methods
def test_the_field_fades_without_a_seam(method):
    assert np.abs(np.diff(transect(method)[1].prediction)).max() < 0.1


def test_the_level_far_from_data_is_that_of_the_data():
    model = transect("adaptive")[0]
    intercept = model.coefficients.estimate["Intercept"]
    assert intercept == pytest.approx(model._report.glm_estimate[0], abs=0.15)


def test_intervals_hold_the_truth_past_the_edge_of_the_data():
    shares = []
    for seed in range(3):
        frame = xcfstm.datasets.simulate(n_sites=300, n_steps=12, seed=seed)
        east = frame.geometry.x > CORNER[0] + 0.7 * SIDE
        shares.append(held(xcfstm.fit(frame[~east], "value ~ x1 + x2"), frame[east]))
    assert 0.88 < np.mean(shares) < 0.995


def test_a_peak_in_a_long_series_that_returns_to_its_level_is_not_carried_on():
    """Tomorrow is much like today, so only trials farther ahead show that peaks pass."""
    frame, rng = survey(20, 300), np.random.default_rng(0)
    weather = signal.lfilter([1], [1, -0.8], rng.normal(size=300))
    peak = 200 + weather[200:].argmax()
    frame["y"] = weather[frame.time] + rng.normal(0, 0.3, len(frame))
    model = xcfstm.fit(frame[frame.time <= peak], "y ~ 1")
    later = model.predict(frame[frame.time == peak].assign(time=peak + 30))
    assert abs(later.prediction.mean()) < 0.6 * weather[peak]


def test_a_field_without_memory_is_forecast_at_its_lasting_mean(tmp_path):
    frame = survey(30, 91, rho=0.0)
    lasting = survey(30, 1, seed=0).field.to_numpy()[frame.site]
    frame = respond(frame, lasting + frame.field, noise=0.1)
    past, future = frame[frame.time < 90], frame[frame.time == 90]
    model = xcfstm.fit(past, "y ~ 1")
    found = model.predict(future).prediction
    # The mean of only 16 steps would be off by a quarter.
    assert rms(found - past.groupby("site").y.mean().to_numpy()) < 0.15
    model.save(tmp_path / "m.xcfstm")
    assert xcfstm.load(tmp_path / "m.xcfstm").predict(future).prediction.equals(found)
