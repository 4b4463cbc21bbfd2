"""Slopes that vary in space, through whole fits and maps."""

from functools import cache

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
from made_up_fits import FAMILIES
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import xcfstm
from xcfstm._fit import plan_fit
from xcfstm._options import FitOptions

SIDE = 20_000


def rows(family="gaussian", n_rows=2000, seed=0):
    """Rows whose `slope` on `a` is a wave in space. That on `b` is -0.3 everywhere."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, SIDE, (2, n_rows))
    a, b = rng.normal(size=(2, n_rows))
    a += np.cos(x / 5000)
    slope = 0.3 + 0.5 * np.sin(y / 3000)
    truth = 1 + 0.5 * np.sin(x / 3000) + slope * a - 0.3 * b
    mean = np.exp(truth)
    value = {
        "gaussian": lambda: truth + rng.normal(0, 0.4, n_rows),
        "lognormal": lambda: mean * rng.lognormal(0, 0.4, n_rows),
        "gamma": lambda: rng.gamma(6, mean / 6),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(5, mean / 5)),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(mean), 0.5),
        "binomial": lambda: rng.binomial(10, expit(truth)) / 10,
    }[family]()
    columns = {"v": value, "a": a, "b": b, "slope": slope, "truth": truth, "trials": 10}
    columns["time"] = rng.choice([2000, 2001, 2003], n_rows)
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x + 5e5, y + 5e6), crs=32632)


@cache
def fit(family="gaussian"):
    weights = "trials" if family == "binomial" else None
    return xcfstm.fit(
        rows(family), "v ~ a + b", family=family, weights=weights, spatial_varying=True
    )


@cache
def predict_grid(a=0.5):
    grid = xcfstm.make_grid(rows(), 2000).assign(a=a, b=-0.4)
    return grid.cfstm.predict(fit(), time=[2000, 2002, 2005], quantiles=[0.1]).compute()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_known_slope_is_found_and_its_sd_covers_it(family):
    new = rows(seed=1)
    found = fit(family).predict(new)
    miss = found.coefficient_a - new.slope
    assert np.sqrt(np.mean(miss**2)) < 0.4 * new.slope.std()
    z = miss / found.coefficient_sd_a
    assert 0.35 < z.abs().median() < 1.1  # It is 0.67 for a standard normal.
    assert (z.abs() < 1.96).mean() > 0.75
    assert found.coefficient_b.std() < 0.05
    assert abs(found.coefficient_b.mean() + 0.3) < 0.06


def test_the_coefficient_is_what_one_unit_adds_even_at_empty_steps():
    maps, more = predict_grid(), predict_grid(a=1.5)
    assert maps.coefficient.dims == ("term", "time", "y", "x")
    assert maps.term.to_numpy().tolist() == ["a", "b"]
    assert_allclose(more.prediction - maps.prediction, maps.coefficient.sel(term="a"), atol=1e-5)
    assert_array_equal(more.component, maps.component)
    assert_allclose(maps.fixed + maps.component.sum("scale"), maps.prediction, atol=1e-5)


def test_maps_agree_with_points():
    maps = predict_grid().sel(term="a")[["prediction", "sd", "coefficient", "coefficient_sd"]]
    cells = maps.to_dataframe().reset_index().dropna().assign(a=0.5, b=-0.4)
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=32632)
    found = fit().predict(points)[["prediction", "sd", "coefficient_a", "coefficient_sd_a"]]
    assert_allclose(found, cells[list(maps.data_vars)], rtol=1e-3, atol=1e-4)


def test_steps_that_are_computed_together_keep_their_own_slopes():
    grid = xcfstm.make_grid(rows(), 250).assign(a=0.5, b=-0.4)
    names = ["coefficient", "coefficient_sd"]
    apart, whole = (grid.cfstm.predict(fit(), chunks={"time": n})[names] for n in (1, 4))
    xr.testing.assert_allclose(apart.compute(), whole.compute(), atol=1e-5)


def test_far_from_the_data_a_slope_is_its_mean_and_as_unsure_as_it_varies():
    new = rows(seed=1)[:200]
    far = new.set_geometry(new.translate(5 * SIDE))
    found, extreme = fit().predict(far), fit().predict(far.assign(a=10.0))
    assert_allclose(found.coefficient_a, fit().coefficients.estimate["a"], atol=0.02)
    assert_allclose(found.coefficient_sd_a, new.slope.std(), rtol=0.25)
    assert_allclose(extreme.sd, 10 * new.slope.std(), rtol=0.3)


def test_units_and_the_order_of_rows_and_terms_change_nothing():
    def convert(points):
        return points.assign(a=1e4 * points.a + 1e6, v=points.v / 100)

    other = convert(rows()).sample(frac=1, random_state=0)
    new = rows(seed=1)[:200]
    found = xcfstm.fit(other, "v ~ a + b", spatial_varying=["b", "a"]).predict(convert(new))
    expected = fit().predict(new)
    for column in ("coefficient_a", "coefficient_sd_a"):
        assert_allclose(1e6 * found[column], expected[column], atol=2e-3)


def test_a_path_in_time_is_part_of_the_coefficient():
    points = rows()
    points["v"] += 0.4 * (points.time - 2000) * points.a
    model = xcfstm.fit(points, "v ~ a + b", varying=["a"], spatial_varying="a")
    found = model.predict(points)
    assert np.std(found.coefficient_a - points.slope - 0.4 * (points.time - 2000)) < 0.15
    assert "coefficient_b" not in found


def test_slopes_vary_without_time_and_beside_trees():
    points, new = rows(), rows(seed=1)
    points["v"] += np.cos(2 * points.b)
    model = xcfstm.fit(points, "v ~ a + b", time=False, spatial_varying="a", boost=True)
    found = model.predict(new)
    assert np.std(found.coefficient_a - new.slope) < 0.5 * new.slope.std()
    assert np.std(found.prediction - new.truth - np.cos(2 * new.b)) < 0.35


def test_the_summary_gives_each_slopes_range_and_scales():
    model = xcfstm.fit(rows(seed=2), "v ~ a + b", spatial_varying=True)
    lines = model.summary().split("Local slopes")[1].splitlines()
    varying, constant = lines[2].split(), lines[3].split()
    assert_allclose(np.float64(varying[1:4]), rows().slope.quantile([0.05, 0.5, 0.95]), atol=0.15)
    assert "km" in varying
    assert constant[::4] == ["b", "no"]


def test_a_saved_model_and_its_files_keep_the_slopes(tmp_path):
    new = rows(seed=1)[:200].assign(time=[2001, 2005] * 100)
    fit().save(tmp_path / "m.xcfstm")
    loaded = xcfstm.load(tmp_path / "m.xcfstm")
    assert loaded.predict(new).equals(fit().predict(new))
    assert loaded.summary() == fit().summary()
    with xr.open_dataset(predict_grid().cfstm.to_netcdf(tmp_path / "maps.nc")) as maps:
        assert_array_equal(maps.coefficient, predict_grid().coefficient)


def test_cross_validation_sees_the_gain():
    def score(**options):
        return xcfstm.cross_validate(rows(), "v ~ a + b", folds=2, **options).scores.rmse["cfstm"]

    assert score(spatial_varying=["a"]) < 0.9 * score()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial_varying": True, "method": "paper"}, "no part of the paper's method"),
        ({"spatial_varying": ["Intercept"]}, "terms that can vary"),
        ({"spatial_varying": 1}, "terms that can vary"),
        ({"spatial_varying": True}, "coefficient_sd_a"),
    ],
)
def test_what_cannot_vary_is_refused(options, message):
    with pytest.raises(xcfstm.InputError, match=message):
        xcfstm.fit(rows().rename(columns={"b": "sd_a"}), "v ~ a + sd_a", **options)


@pytest.mark.parametrize("argument", ["varying", "spatial_varying"])
@pytest.mark.parametrize(
    ("terms", "name", "columns"),
    [
        ("a + g", "g", ["g[T.1]", "g[T.2]"]),
        ("a + C(g)", "g", ["C(g)[T.1]", "C(g)[T.2]"]),
        ("a + C(g)", "C(g)", ["C(g)[T.1]", "C(g)[T.2]"]),
        ("a * g", "a:g", ["a:g[T.1]", "a:g[T.2]"]),
        ("a * g", "g[T.2]", ["g[T.2]"]),
        ("poly(a, 2)", "poly(a, 2)", ["poly(a, 2)[1]", "poly(a, 2)[2]"]),
    ],
)
def test_a_term_of_several_columns_goes_by_its_own_name(argument, terms, name, columns):
    points = rows(n_rows=300)
    points = points.assign(g=(points.index % 3).astype(str), time=points.index // 30)
    plan = plan_fit(points, f"v ~ {terms}", FitOptions(**{argument: [name]}))
    known = plan.observations.encoder.design.terms
    assert [known[number] for number in getattr(plan.options, argument)] == columns
