"""Surveys whose area moves between steps, or that have a step unlike all others."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from made_up_fits import (
    CORNER,
    SIDE,
    draw_tweedie,
    fit_and_warnings,
    moved,
    observed,
    respond,
    survey,
)

import xcfstm
from xcfstm.engine.rows import chunks
from xcfstm.engine.time.extremes import find_extreme_steps

YEARS = np.arange(10)
ROUTES = {
    "in turn": lambda year: SIDE * (year % 2),
    "drifting": lambda year: SIDE * year / YEARS[-1],
}


def moving_survey(route, family, trend, fresh_sites=True):
    """A lasting field that rises to the north, times a trend, sampled along a route."""
    frame = survey(120, len(YEARS), moving=fresh_sites)
    frame = moved(frame, north=route(frame.time))
    east, north = ((frame.get_coordinates() - CORNER) / SIDE).to_numpy().T
    return respond(frame, 1 + north + 0.3 * np.sin(6 * east) + trend * frame.time, family)


def predict_means(model, frame, times):
    locations = frame.iloc[::5]
    found = model.predict(pd.concat([locations.assign(time=time) for time in times]))
    return found.prediction.to_numpy().reshape(len(times), -1).mean(axis=1)


@pytest.mark.parametrize(
    ("route", "family", "trend", "fresh_sites"),
    [
        ("in turn", "gaussian", 0.0, False),
        ("in turn", "poisson", 0.05, True),
        ("drifting", "gamma", -0.05, True),
    ],
)
def test_a_moving_survey_gives_the_true_trend(route, family, trend, fresh_sites):
    frame = moving_survey(ROUTES[route], family, trend, fresh_sites)
    model, said = fit_and_warnings(frame, "y ~ 1", family=family)
    index = predict_means(model, frame, YEARS)
    index = index if family == "gaussian" else np.log(index)
    assert np.ptp(index - trend * YEARS) < 0.17  # The steps' own means are off by 1.
    assert not said
    assert np.all(np.diff(model.scales.bandwidth) < 0)


def test_a_gradient_across_two_areas_surveyed_in_turn_does_not_alternate_in_the_index():
    frame = moving_survey(ROUTES["in turn"], "poisson", 0.0)
    index = np.log(predict_means(xcfstm.fit(frame, "y ~ 1", family="poisson"), frame, YEARS))
    assert abs(index[::2].mean() - index[1::2].mean()) < 0.03


def test_a_moving_survey_in_several_chunks_gives_the_true_trend(monkeypatch):
    monkeypatch.setattr(chunks, "SMALLEST_CHUNK", 100)
    monkeypatch.setattr(chunks, "FEWEST_STEPS", 4)
    frame = moving_survey(ROUTES["in turn"], "gaussian", 0.05)
    model = xcfstm.fit(frame, "y ~ 1")
    assert len(model._fitted.field.states) == 2
    assert np.ptp(predict_means(model, frame, YEARS) - 0.05 * YEARS) < 0.17


def test_areas_that_share_no_step_are_named_and_the_hint_helps():
    frame = moving_survey(lambda year: 3 * SIDE * (year % 3 == 1), "gaussian", 0.0)
    _, said = fit_and_warnings(frame, "y ~ 1")
    assert "3 of the 10 steps (1, 4, 7)" in said
    assert not fit_and_warnings(frame, "y ~ 1", freq=3)[1]


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ C(time)"])
def test_a_jump_at_the_border_of_two_areas_surveyed_apart_is_named(formula):
    frame = survey(120, len(YEARS), moving=True)
    is_north = frame.time >= 6
    frame = respond(moved(frame, north=SIDE * is_north), 1 + 1.5 * is_north, "tweedie")
    model, said = fit_and_warnings(frame, formula, family="tweedie")
    assert "4 of the 10 steps (6, 7, 8, 9)" in said
    assert "cannot be told apart" in model.summary()


def test_few_sites_that_mingle_are_not_taken_for_two_areas():
    frame = survey(40, 2, moving=True)
    assert not fit_and_warnings(respond(frame, 2 * frame.time + 0.3 * frame.field), "y ~ 1")[1]


def test_cross_validation_names_areas_surveyed_apart_once():
    frame = survey(120, len(YEARS), moving=True)
    is_north = frame.time >= 6
    frame = respond(moved(frame, north=SIDE * is_north), 1 + 1.5 * is_north, "gaussian")
    with pytest.warns(xcfstm.DataWarning, match=r"4 of the 10 steps \(6, 7, 8, 9\)") as said:
        xcfstm.cross_validate(frame, "y ~ 1", folds=3)
    assert len(said) == 1


def test_outskirts_that_join_late_share_the_trend_of_the_rest():
    frame = survey(1500, 7, moving=True)
    from_centre = np.hypot(*((frame.get_coordinates() - CORNER) / SIDE - 0.5).to_numpy().T)
    eta = 0.03 * frame.time - 4 * from_centre**2 + 0.2 * np.sin(frame.geometry.x / 4000)
    frame = respond(frame, eta, noise=0.2)
    is_outer = from_centre > 0.45
    is_first_sales = (frame.time == 0) & (frame.index % 50 > 0)
    sold = frame[~(is_outer & (frame.time < 5)) & ~is_first_sales]
    index = predict_means(xcfstm.fit(sold, "y ~ 1"), frame[is_outer], range(7))
    assert np.ptp(index - 0.03 * np.arange(7)) < 0.1


@pytest.mark.parametrize("fresh_sites", [False, True])
def test_a_steady_area_raises_no_alarm(fresh_sites):
    model, said = fit_and_warnings(observed("gaussian", 40, 30, moving=fresh_sites), "y ~ x")
    assert not said
    assert model.validation.loc["cfstm", "rmse"] < model.validation.loc["glm", "rmse"]


@pytest.mark.parametrize(
    ("family", "value", "time"),
    [("tweedie", 0, 6), ("poisson", 0, 0), ("binomial", 1, 6), ("gaussian", 60, 6)],
)
def test_an_extreme_step_leaves_the_empty_steps_as_they_were(family, value, time, tmp_path):
    frame = observed(family, 120, 9, rho=0.3)
    frame["time"] *= 2
    extreme = frame.assign(y=frame.y.mask(frame.time == time, value))
    fit_and_warnings(extreme, "y ~ x", family=family)[0].save(tmp_path / "m.xcfstm")
    model = xcfstm.load(tmp_path / "m.xcfstm")
    without = xcfstm.fit(frame[frame.time != time], "y ~ x", family=family)
    empty = [11, 13, 15, 18]
    found, expected = (predict_means(each, frame, empty) for each in (model, without))
    np.testing.assert_allclose(found, expected, rtol=0.2)
    assert predict_means(model, frame, [time]) == pytest.approx(value, abs=0.2)


def test_a_year_without_catch_leaves_the_spread_of_the_other_years_catches():
    def measure_spread(fitted_rows, rows):
        found = xcfstm.fit(fitted_rows, "y ~ 1", family="tweedie").predict(rows)
        return np.mean(found.sd_observation / found.prediction)

    ratios = []
    for seed in range(5):
        frame = survey(250, 6, moving=True, seed=seed)
        frame["y"] = draw_tweedie(np.random.default_rng(seed), np.exp(frame.field), 4.0, 1.65)
        others, emptied = frame[frame.time != 3], frame.assign(y=frame.y * (frame.time != 3))
        ratios.append(measure_spread(emptied, others) / measure_spread(others, others))
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_a_year_without_cod_leaves_the_errors_of_the_other_years_totals(shared_data):
    table = pd.read_parquet(shared_data / "pcod.parquet")
    tows = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=32609)
    others = tows[tows.time != 2009]

    def measure_error(rows, seed):
        model = xcfstm.fit(rows, "density ~ poly(np.log(depth), 2)", family="tweedie", seed=seed)
        totals = model.draw(others, 96).groupby(others.time).sum()
        return np.mean(totals.std(axis=1) / totals.mean(axis=1))

    emptied = tows.assign(density=tows.density * (tows.time != 2009))
    ratios = [measure_error(emptied, seed) / measure_error(others, seed) for seed in range(6)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_an_empty_last_step_fades_from_the_forecast():
    frame = observed("poisson", 120, 9, rho=0.3)
    model = xcfstm.fit(frame.assign(y=frame.y * (frame.time < 8)), "y ~ x", family="poisson")
    next_step, later = predict_means(model, frame, [9, 16]) / frame.y.mean()
    assert next_step < 0.3
    assert 0.6 < later < 1.5


def test_only_isolated_steps_are_extreme():
    steps = np.arange(48)
    noise = np.random.default_rng(0).normal(0, 0.2, 48)

    def find(level, period=None):
        return np.flatnonzero(find_extreme_steps(steps, level + noise, period, 1.5)).tolist()

    assert find(-5 * np.isin(steps, [0, 20, 21])) == [0, 20, 21]
    assert find(-5 * (steps >= 30)) == []  # A collapse.
    assert find(0.8 * steps) == []
    assert find(1.2 * np.maximum(steps - 40, 0)) == []  # A boom that has not ended.
    assert find(5 * (steps % 12 == 3) - 5 * (steps == 20), period=12) == [20]
