"""Maps where the data are not: in outages and holes, and as sites come and go."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from made_up_fits import (
    CORNER,
    SIDE,
    fit_and_warnings,
    moved,
    observed,
    respond,
    rms,
    summary_text,
    survey,
)

import xcfstm


def across(frame):
    """Each row's place from west to east, and from south to north, as shares of the square."""
    return ((frame.get_coordinates() - CORNER) / SIDE).to_numpy().T


def uneven_sites(n_sites=300, n_steps=12):
    """A survey with a rough lasting `level` at each site, which is higher in the east."""
    frame = survey(n_sites, n_steps)
    own = np.random.default_rng(2).standard_normal(n_sites)[frame.site]
    return frame.assign(level=2 * across(frame)[0] + 0.6 * own)


def predict_index(model, frame, times):
    places = moved(frame[frame.time == frame.time.min()], 50)
    return np.array([model.predict(places.assign(time=t)).prediction.mean() for t in times])


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma", "poisson"])
def test_no_fall_is_recorded_when_the_dear_sites_fall_silent(family):
    frame = uneven_sites()
    frame = respond(frame, 2 + frame.level, family, noise=0.1)
    is_silent = (frame.time >= 6) & (frame.level > frame.level.median())
    index = predict_index(xcfstm.fit(frame[~is_silent], "y ~ 1", family=family), frame, range(12))
    assert np.ptp(index if family == "gaussian" else np.log(index)) < 0.1  # The mean falls by 0.7.


def test_an_outage_is_filled_from_the_sites_own_level_with_a_wider_interval():
    frame = uneven_sites()
    frame = respond(frame, frame.level + 0.4 * frame.field, noise=0.1)
    is_out = (across(frame)[0] > 0.6) & frame.time.isin([3, 8])
    model, gap = xcfstm.fit(frame[~is_out], "y ~ 1"), frame[is_out]
    found = model.predict(gap)
    assert rms(found.prediction - gap.truth) < 0.25
    assert np.mean(abs(found.prediction - gap.y) < 1.96 * found.sd_observation) > 0.85
    assert found.sd.mean() > 1.5 * model.predict(gap.assign(time=gap.time + 2)).sd.mean()


def test_a_closed_station_is_known_no_worse_than_a_new_one():
    frame = uneven_sites(60, 150)
    frame = respond(frame, frame.level + 0.3 * frame.field, "lognormal")
    is_closed = (frame.site % 3 == 0) & (frame.time > 20)
    model, late = xcfstm.fit(frame[~is_closed], "y ~ 1", family="lognormal"), frame[is_closed]
    own, new = (model.predict(rows) for rows in (late, moved(late, 50)))
    spread = [np.mean(each.sd_observation / each.prediction) for each in (own, new)]
    assert spread[0] < 1.1 * spread[1]
    assert own.prediction.sum() / late.truth.sum() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_the_growing_variance_of_a_forecast_does_not_raise_its_mean(family):
    frame = observed(family, 100, 12, rho=0.9)
    model = xcfstm.fit(frame, "y ~ x", family=family, temporal="random_walk")
    near, far = (model.predict(moved(frame[:100], 50).assign(time=t)) for t in (12, 40))
    assert far.cv.mean() > 1.5 * near.cv.mean()
    np.testing.assert_allclose(far.prediction, near.prediction, rtol=0.02)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_new_vessel_does_not_hide_a_decline(family):
    frame = survey(300, 10, moving=True)
    frame["new"] = 1.0 * (frame.time + frame.index % 2 > 5)
    frame = respond(frame, 2 + 0.7 * frame.new - 0.1 * frame.time, family)
    model = xcfstm.fit(frame, "y ~ new", family=family)
    assert model.coefficients.estimate["new"] == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("formula", ["y ~ C(time)", "y ~ time"])
def test_terms_of_time_do_not_take_the_place_of_a_drifting_survey(formula):
    frame = survey(150, 10, moving=True)
    frame = moved(frame, north=SIDE * frame.time / 9)
    frame = respond(frame, across(frame)[1])
    assert np.ptp(predict_index(xcfstm.fit(frame, formula), frame, range(10))) < 0.15  # Not 1.


def test_the_coefficients_of_the_steps_do_not_drift_against_the_field():
    frame = survey(250, 8, moving=True, reach=8000.0, rho=0.95)
    frame = respond(frame, 2 * frame.field, "tweedie")
    fits = [xcfstm.fit(frame, "y ~ C(time)", family="tweedie", seed=seed) for seed in range(3)]
    estimates = [model.coefficients.estimate.filter(like="C(time)") for model in fits]
    assert np.ptp(estimates, axis=0).max() < 0.02


def test_most_intervals_hold_after_half_of_a_network_closes():
    inside = []
    for seed in range(8):
        frame = survey(150, 12, reach=15_000.0, seed=seed)
        lasting = frame.site.map(survey(150, 1, seed=seed).field)
        frame = respond(frame, 0.6 * lasting + 0.3 * frame.field, noise=0.2)
        is_closed = (across(frame)[0] > 0.5) & (frame.time > 5)
        gap = moved(frame[is_closed & (frame.time > 7)], 50)
        found = xcfstm.fit(frame[~is_closed], "y ~ 1").predict(gap)
        inside.append(np.mean(abs(found.prediction - gap.truth) < 1.96 * found.sd))
    assert np.mean(inside) > 0.8  # The fitted changes' own variance would give 0.63.


def test_a_town_does_not_outvote_its_region():
    rng, ratios = np.random.default_rng(0), []
    for seed in range(4):
        frame = survey(4000, 1, reach=15_000.0, seed=seed)
        from_centre = np.hypot(*(across(frame) - 0.5))
        is_fitted = (from_centre < 0.1) | (rng.random(len(frame)) < 0.004)
        frame = respond(frame, frame.field)
        model = fit_and_warnings(frame[is_fitted], "y ~ 1", time=False)[0]
        found, region = model.predict(frame[~is_fitted]), frame[~is_fitted]
        ratios.append(rms(found.prediction - region.truth) / rms(found.sd))
    assert 0.6 < np.mean(ratios) < 1.4


def test_the_flats_of_one_building_stay_on_one_side_of_every_holdout():
    rng, building = np.random.default_rng(0), np.repeat(np.arange(150), 6)
    xy = CORNER + rng.uniform(0, 1e4, (150, 2))[building] + rng.normal(0, 2, (900, 2))
    values = rng.normal(0, 1, 150)[building] + rng.normal(0, 0.1, 900)
    flats = gpd.GeoDataFrame({"y": values}, geometry=gpd.points_from_xy(*xy.T), crs=32632)
    # A building's level says nothing of another's, so no honest score is much below 1.
    assert xcfstm.fit(flats, "y ~ 1", time=False).validation.rmse["cfstm"] > 0.8
    held = xcfstm.cross_validate(flats, "y ~ 1", time=False, folds=3).predictions
    assert (held.fold.groupby(building).nunique() == 1).mean() > 0.9


def test_a_slope_stays_at_its_mean_where_its_covariate_does_not_vary():
    frame = survey(600, 4, moving=True, reach=6000.0)
    east = across(frame)[0]
    frame["view"] = 1.0 * ((east < 0.4) & (frame.x > 0))
    frame = respond(frame, frame.field + frame["view"])
    model = xcfstm.fit(frame, "y ~ view", spatial_varying=True)
    np.testing.assert_allclose(model.predict(frame[east > 0.6]).coefficient_view, 1, atol=0.3)


def test_a_slope_that_varies_only_over_short_distances_is_found():
    for seed in range(3):
        frame = survey(1000, 4, moving=True, reach=4000.0, rho=1, seed=seed)
        slope = 0.6 + 0.3 * frame.field
        frame = respond(frame, slope * 0.4 * frame.x, noise=0.2).assign(x=0.4 * frame.x)
        found = xcfstm.fit(frame, "y ~ x", spatial_varying=True).predict(frame)
        assert rms(found.coefficient_x - slope) < 0.7 * slope.std()


def test_the_coefficient_of_a_local_slope_lies_amid_its_map():
    sales = xcfstm.datasets.lucas_houses()
    model = xcfstm.fit(
        sales, "price ~ np.log(TLA)", family="lognormal", freq="Y", spatial_varying=True
    )
    local = model.predict(sales[::10])["coefficient_np.log(TLA)"]
    assert local.std() > 0.1
    assert model.coefficients.estimate["np.log(TLA)"] == pytest.approx(local.mean(), abs=0.07)


def test_a_fit_that_is_worse_than_the_plain_glm_is_flagged():
    model = xcfstm.fit(observed("gaussian", 100, 5), "y ~ x")
    rows = model._report.held_out
    rows.mean[np.flatnonzero(~rows.in_gap)[:3]] += 50
    assert "worse than the plain GLM" in summary_text(model)


def test_the_summary_scores_the_gaps_beside_the_sites():
    model = xcfstm.fit(observed("gaussian", 200, 8, reach=10_000.0), "y ~ x")
    rows = model._report.held_out
    squares = pd.Series((rows.observed - rows.mean) ** 2).groupby(rows.in_gap).mean()
    assert model.validation.rmse["cfstm"] == pytest.approx(squares[False] ** 0.5)
    assert squares[True] > 1.2 * squares[False]
    assert f"CF-STM, gaps {squares[True] ** 0.5:.4g}" in summary_text(model)
    assert f"{rows.in_gap.sum():,} more in held-out gaps" in summary_text(model)
