"""Boosted trees through whole fits and maps."""

import sys
from functools import cache

import geopandas as gpd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import xcfstm
from xcfstm.engine.boosting import stage, training
from xcfstm.engine.boosting.trees import Trees
from xcfstm.engine.terms.trees import BoostedTrees


def effect(a, b, bend=1.0):
    return 0.3 * b + bend * (np.cos(2 * a) + 0.5 * a * b)


def sales(family="gaussian", bend=1.0, n_rows=2500, seed=0):
    """Rows whose `truth`, on the link scale, bends in `a` and has `a` and `b` interact."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 20_000, (2, n_rows))
    a, b = rng.uniform(-1.5, 1.5, (2, n_rows))
    truth = np.sin(x / 3000) * np.cos(y / 4000) + effect(a, b, bend)
    effort = rng.uniform(0, 1, n_rows)
    mean = np.exp(truth + effort)
    value = {
        "gaussian": lambda: truth + effort + rng.normal(0, 0.3, n_rows),
        "lognormal": lambda: mean * rng.lognormal(0, 0.3, n_rows),
        "gamma": lambda: rng.gamma(8, mean / 8),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(5, mean / 5)),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(mean), 0.5),
        "binomial": lambda: rng.binomial(1, expit(2 * (truth - 0.2) + effort)),
    }[family]()
    columns = {"v": value, "a": a, "b": b, "effort": effort, "truth": truth}
    columns["time"] = rng.integers(2000, 2004, n_rows)
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x + 5e5, y + 5e6), crs=32632)


@cache
def fit(family="gaussian", bend=1.0, boost=True):
    return xcfstm.fit(sales(family, bend), "v ~ a + b", family=family, offset="effort", boost=boost)


def grid():
    return xcfstm.make_grid(sales(), 1000).assign(a=0.2, b=-0.4, effort=0.5)


@pytest.mark.parametrize(
    "family",
    ["gaussian", "lognormal", "gamma", "poisson", "negative_binomial", "tweedie", "binomial"],
)
def test_trees_find_what_the_formula_misses(family):
    new = sales(family, seed=1)

    def error(boost):
        mean = fit(family, boost=boost).predict(new).prediction
        if family == "binomial":
            return np.std(mean - expit(2 * (new.truth - 0.2) + new.effort))
        return np.std((mean if family == "gaussian" else np.log(mean)) - new.truth - new.effort)

    assert error(True) < 0.75 * error(False)


def test_neighbours_are_cleared_of_what_the_formula_got_wrong_about_them(monkeypatch):
    new = sales(seed=1)

    def error(model):
        return np.std(model.predict(new).prediction - new.truth - new.effort)

    with_district_trees = error(fit())
    monkeypatch.setitem(training._DISTRICT_SETTINGS, "min_data_in_leaf", len(new))  # No split.
    assert with_district_trees < 0.85 * error(fit.__wrapped__())


def test_the_trees_error_averages_out_over_many_houses_but_not_over_copies_of_one():
    many = sales(seed=1)
    errors_of_means = [
        fit().draw(houses, 200).mean().std() for houses in (many, many.assign(a=0.2, b=-0.4))
    ]
    rng = np.random.default_rng(0)
    misses = []
    for a, b in rng.uniform(-1.5, 1.5, (30, 2)):
        truth = many.truth + effect(a, b) - effect(many.a, many.b) + many.effort
        misses.append(np.mean(fit().predict(many.assign(a=a, b=b)).prediction - truth))
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) / errors_of_means[1] < 1.5
    assert errors_of_means[0] < 0.5 * errors_of_means[1]


def test_intervals_are_calibrated_after_the_trees():
    new = sales(seed=1)
    found = fit().predict(new, [0.025, 0.975])
    low, high = found["observation_quantile_0.025"], found["observation_quantile_0.975"]
    assert 0.93 < new.v.between(low, high).mean() < 0.975
    error = found.prediction - new.truth - new.effort
    assert 0.7 < np.sqrt(np.mean((error / found.sd) ** 2)) < 1.3
    assert found.sd_observation.mean() < 0.6 * fit(boost=False).predict(new).sd_observation.mean()


def test_the_parts_of_a_map_add_up():
    maps = grid().cfstm.predict(fit()).compute()
    assert maps.boosted.mean() > 0.3
    assert_allclose(
        maps.fixed + maps.boosted + maps.component.sum("scale"), maps.prediction, 0, 1e-5
    )


@pytest.mark.parametrize("options", [{}, {"spatial_varying": True}, {"family": "gamma"}])
def test_the_trees_see_the_same_at_a_place_whatever_else_is_predicted(options, monkeypatch):
    """A feature that differed in its last digit could fall on the other side of a split."""
    rows = sales(options.get("family", "gaussian"))
    if "spatial_varying" in options:
        rows["v"] += rows["b"] * np.sin(rows.geometry.x / 4000)
    model = xcfstm.fit(rows, "v ~ a + b", offset="effort", boost=True, **options)
    assert model._fitted.select(BoostedTrees)[0].booster is not None
    # In place of the trees, a function that makes a large difference out of any small one.
    monkeypatch.setattr(Trees, "predict", lambda _, each: each.view(np.uint32).sum(axis=1) % 7 / 7)

    def map_whole(template, **arguments):
        maps = template.cfstm.predict(model, time=[2000, 2001, 2003, 2005], **arguments)
        return maps.prediction.compute()

    whole = map_whole(grid())
    assert_allclose(map_whole(grid(), chunks={"x": 7, "time": 1}), whole, 1e-5, 1e-5)
    part = {"x": slice(3, None), "y": slice(None, 2, -1)}
    assert_allclose(map_whole(grid().isel(part)), whole.isel(part), 1e-5, 1e-5)

    cells = whole.to_dataframe().dropna().reset_index().assign(a=0.2, b=-0.4, effort=0.5)
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=32632)
    for some in points, points.sample(50, random_state=0):
        assert_allclose(model.predict(some).prediction, some.prediction, 1e-5, 1e-5)


def test_trees_that_do_not_help_are_dropped():
    model = fit(bend=0.0)
    assert not grid().cfstm.predict(model).boosted.fillna(0).any()
    assert "no trees" in model.summary()
    assert "boosted" not in grid().cfstm.predict(fit(bend=0.0, boost=False))


def test_a_plain_summary_advises_trees_only_where_they_help():
    assert "boost=True" in fit(boost=False).summary()
    assert "boost=True" not in fit(bend=0.0, boost=False).summary()
    assert "boost=True" not in fit().summary()


def test_a_saved_model_predicts_the_same_without_lightgbm(tmp_path, monkeypatch):
    new = sales(seed=1)[:200]
    fit().save(tmp_path / "m.xcfstm")
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    assert_array_equal(
        xcfstm.load(tmp_path / "m.xcfstm").predict(new).prediction, fit().predict(new).prediction
    )
    with pytest.raises(xcfstm.InputError, match="pip install lightgbm"):
        xcfstm.fit(new, "v ~ a", boost=True)


def test_the_order_of_rows_does_not_change_the_trees():
    new, shuffled = sales(seed=1)[:200], sales().sample(frac=1, random_state=0)
    model = xcfstm.fit(shuffled, "v ~ a + b", offset="effort", boost=True)
    assert_allclose(model.predict(new).prediction, fit().predict(new).prediction, atol=1e-4)


def test_a_sample_of_the_rows_trains_the_trees_of_a_large_fit(monkeypatch):
    monkeypatch.setattr(stage, "MAX_TRAINING_ROWS", 1000)
    model, new = xcfstm.fit(sales(), "v ~ a + b", offset="effort", boost=True), sales(seed=1)
    assert len(model._fitted.select(BoostedTrees)[0].booster.sites.xy) < 1000
    assert np.std(model.predict(new).prediction - new.truth - new.effort) < 0.4


@pytest.mark.parametrize("method", ["paper", xcfstm.Method(holdout_share=0.2)])
def test_a_method_without_four_folds_is_refused(method):
    with pytest.raises(xcfstm.InputError, match="boost=True"):
        xcfstm.fit(sales(), "v ~ a", method=method, boost=True)


def test_a_bend_in_the_last_percent_of_a_covariate_is_noticed():
    """As where the newest houses were sold as empty lots."""
    rows = sales(bend=0.0)
    rows["v"] -= 1.5 * (rows["a"] > rows["a"].quantile(0.98))
    assert "still depend on 'a'" in xcfstm.fit(rows, "v ~ a + b", offset="effort").summary()


def test_trees_leave_a_regions_own_growth_as_the_field_has_it():
    rows = sales()
    is_east = rows.geometry.x > 5.1e5
    rows["v"] += 0.1 * is_east * (rows["time"] - 2000)

    def find_lead_of_east(boost):
        model = xcfstm.fit(rows, "v ~ a + b", offset="effort", boost=boost)
        first, last = (model.predict(rows.assign(time=year)).prediction for year in (2000, 2003))
        return (last - first)[is_east].mean() - (last - first)[~is_east].mean()

    assert find_lead_of_east(True) == pytest.approx(find_lead_of_east(False), rel=0.1)


def test_no_trees_are_kept_for_a_field_that_is_all_change():
    """Any trace of a held row in its own features would look like a gain here."""
    rows = xcfstm.datasets.simulate("moving", n_sites=400, n_steps=30)
    assert "no trees" in xcfstm.fit(rows, "value ~ x1 + x2", boost=True).summary()
