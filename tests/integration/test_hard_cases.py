"""Bad or degenerate data give a sound map with a warning, or an error that says why."""

import numpy as np
import pytest
from made_up_fits import (
    FAMILIES,
    VARIABLES,
    error,
    fit_and_warnings,
    moved,
    observed,
    respond,
    rms,
    split,
    summary_text,
    survey,
)

import xcfstm
from xcfstm import Family, InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])
WITH_ZEROS = ["poisson", "negative_binomial", "tweedie", "binomial"]


def assert_finite(model, rows):
    for points in (rows, moved(rows, east=3000).assign(time=rows.time + 2)):
        found = model.predict(points, [0.05, 0.95]).drop(columns=["geometry", "cv"])
        assert np.isfinite(found).all(axis=None)
    assert np.isfinite(model.coefficients).all(axis=None)
    assert np.isfinite(model.validation.drop(columns="r2")).all(axis=None)
    assert model.summary().startswith("CF-STM")


@both_methods
@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("gaussian", "y ~ x"),
        ("lognormal", "y ~ x"),
        ("gamma", "y ~ x"),
        ("gaussian", "np.log(y) ~ x"),
    ],
)
def test_a_price_typed_1000_times_too_large(family, formula, method):
    rows, new = split(observed("lognormal", 200, 8))
    clean, silence = fit_and_warnings(rows, formula, family=family, method=method)
    typed = rows.assign(y=rows.y.mask(rows.index == 805, 1000 * rows.y))
    model, warned = fit_and_warnings(typed, formula, family=family, method=method)
    assert not silence
    assert "row 805" in warned
    assert "row 805" in summary_text(model)
    elsewhere = new[new.distance(rows.geometry[805]) > 25_000]
    if "log" in formula:
        elsewhere = elsewhere.assign(truth=np.log(elsewhere.truth))
    assert error(model, elsewhere) < 1.15 * error(clean, elsewhere)


@both_methods
def test_a_wild_covariate_is_named(method):
    rows, new = split(observed("gaussian", 200, 8))
    typed = rows.assign(x=rows.x.mask(rows.index == 805, -9999))
    model, warned = fit_and_warnings(typed, "y ~ x", method=method)
    assert "'x' is -9999" in warned
    assert "'x' is -9999" in summary_text(model)
    assert_finite(model, new)


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_site_500_km_from_the_rest(family, method):
    rows, new = split(observed(family, 200, 8))
    options = {"family": family, "method": method, "site": "site"}
    model, warned = fit_and_warnings(moved(rows, 5e5 * (rows.site == 77)), "y ~ x", **options)
    assert "far from all the rest" in warned
    assert "77" in warned
    assert error(model, new) < 1.15 * error(xcfstm.fit(rows, "y ~ x", **options), new)


@both_methods
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation(link, method):
    rows = survey(100, 6).eval("y = x > 0")
    model, warned = fit_and_warnings(rows, "y ~ x", family=Family("binomial", link), method=method)
    assert "Separation: 'x'" in warned
    assert_finite(model, rows)
    assert np.mean((model.predict(rows).prediction > 0.5) == rows.y) > 0.98


@both_methods
@pytest.mark.parametrize("family", WITH_ZEROS)
@pytest.mark.parametrize("label", ["barren", "rock"], ids=["reference level", "other level"])
def test_a_class_with_only_zeros(label, family, method):
    rows = observed(family)
    rows["kind"] = np.where(rows.site % 5 == 0, label, "mud")
    rows.loc[rows.kind == label, "y"] = 0
    model, warned = fit_and_warnings(rows, "y ~ x + kind", family=family, method=method)
    assert "Separation" in warned
    assert "'kind[" in warned
    assert "'x'" not in warned
    assert_finite(model, rows)
    assert model.coefficients.estimate["x"] == pytest.approx(0.5, abs=0.15)
    assert model.predict(rows[rows.kind == label]).prediction.max() < 0.01


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_separation_is_found_among_many_rows(family):
    rows = observed(family, 100, 1)
    rows = rows.loc[rows.index.repeat(900)].assign(rare=lambda frame: frame.site < 30)
    rows["y"] *= ~rows.rare
    assert "Separation: 'rare" in fit_and_warnings(rows, "y ~ rare", family=family)[1]


@pytest.mark.parametrize("family", WITH_ZEROS)
def test_rare_events_are_not_separation(family):
    frame = survey(200, 10)
    rows = respond(frame, -4.5 + frame.x + 0.5 * frame.field, family)
    model, warned = fit_and_warnings(rows, "y ~ x", family=family)
    assert not warned
    assert model.coefficients.estimate["x"] == pytest.approx(1, abs=0.4)


def test_a_rare_disease_among_many_trials():
    frame = survey(200, 6).assign(trials=10**8)
    frame["truth"] = 3e-7 * np.exp(0.5 * frame.x + 0.7 * frame.field)
    frame["y"] = np.random.default_rng(0).binomial(frame.trials, frame.truth) / frame.trials
    rows, new = split(frame)
    model, warned = fit_and_warnings(rows, "y ~ x", family="binomial", weights="trials")
    assert not warned
    assert error(model, new) < 0.4 * new.truth.std()


@both_methods
@pytest.mark.parametrize("family", WITH_ZEROS)
@pytest.mark.parametrize("where", ["site != 3 or time != 2", "time == 2", "field < 0"])
def test_zeros_in_whole_steps_and_regions(where, family, method):
    rows = observed(family, 60, 5).astype({"y": float})
    rows["y"] = (rows.y + (rows.site == 3) * (rows.y == 0)).mask(rows.eval(where), 0)
    model = fit_and_warnings(rows, "y ~ x", family=family, method=method)[0]
    assert_finite(model, rows)
    total, seen = model.predict(rows).prediction.sum(), rows.y.sum()
    assert abs(total - seen) < 0.4 * seen + 3 * rows.y.max()


@pytest.mark.parametrize(("family", "value"), [*((name, 0) for name in WITH_ZEROS), ("gamma", 3)])
def test_a_constant_response_is_refused(family, value):
    with pytest.raises(InputError, match=f"is {value} in all 120 rows"):
        xcfstm.fit(survey(30, 4).assign(y=value), "y ~ x", family=family)


@pytest.mark.parametrize("twin", ["2 * x + 1", "x + 1e-13 * field", "0 * x + 2"])
def test_a_collinear_term_is_named(twin):
    with pytest.raises(InputError, match=r"twin is (collinear|constant)"):
        xcfstm.fit(observed("gaussian", 30, 4).eval(f"twin = {twin}"), "y ~ x + twin")


@both_methods
@pytest.mark.parametrize("exact", ["1 + 2 * x", "time + 0 * x", "field"])
def test_a_response_without_noise(exact, method):
    rows, new = split(survey().eval(f"y = {exact}").eval("truth = y"))
    model = fit_and_warnings(rows, "y ~ x", method=method)[0]
    assert_finite(model, new)
    assert error(model, new) < (0.25 if exact == "field" else 1e-3)


@both_methods
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("size", [(5, 1), (6, 3)])
def test_tiny_data(size, family, method):
    rows = observed(family, *size)
    assert_finite(fit_and_warnings(rows, "y ~ x", family=family, method=method)[0], rows)


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma", "tweedie"])
@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_huge_and_tiny_values_give_the_same_maps(factor, family):
    rows = observed(family, 60, 4).rename(columns={"x": "z"})
    grid = xcfstm.make_grid(rows, 20_000).assign(z=0.2)
    usual, scaled = (
        grid.cfstm.fit(frame, "y ~ z", family=family)[
            VARIABLES[1::2] + VARIABLES[:1]
        ].to_dataarray()
        for frame in (rows, rows.assign(y=rows.y * factor))
    )
    np.testing.assert_allclose(scaled / factor, usual, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_huge_and_tiny_values_give_the_same_local_slopes(factor):
    rows = observed("gaussian", 80, 4).rename(columns={"x": "z"})
    rows["y"] += 2 * rows.z * (rows.geometry.x - rows.geometry.x.mean()) / rows.geometry.x.std()
    grid = xcfstm.make_grid(rows, 20_000).assign(z=0.2)
    usual, scaled = (
        grid.cfstm.fit(frame, "y ~ z", spatial_varying=True)
        for frame in (rows, rows.assign(y=rows.y * factor))
    )
    assert usual.coefficient.std() > 0.5
    for name in ("prediction", "sd", "coefficient", "coefficient_sd"):
        np.testing.assert_allclose(scaled[name] / factor, usual[name], rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_values_that_no_map_could_hold_are_refused(factor, family):
    rows = observed(family, 30, 4)
    with pytest.raises(InputError):
        xcfstm.fit(rows.assign(y=rows.y * factor), "y ~ x", family=family)


@both_methods
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_in_the_hundreds_of_millions(family, method):
    frame = survey(200, 8)
    rows, new = split(respond(frame, 19 + 0.5 * frame.x + 0.7 * frame.field, family))
    model = xcfstm.fit(rows, "y ~ x", family=family, method=method)
    assert rms(np.log(model.predict(new).prediction / new.truth)) < 0.3


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("poisson", "adaptive"),
        ("poisson", "paper"),
        ("gamma", "adaptive"),
        ("gamma", "paper"),
        ("tweedie", "adaptive"),
        ("tweedie", "paper"),
    ],
)
def test_a_field_that_spans_orders_of_magnitude(family, method):
    frame = survey(200, 8)
    rows, new = split(respond(frame, 1 + 0.5 * frame.x + 2.5 * frame.field, family))
    model = xcfstm.fit(rows, "y ~ x", family=family, method=method)
    assert error(model, new) < 0.5 * new.truth.std()


@pytest.mark.parametrize("row", [None, 100, 20_000])
def test_a_mistyped_sale_is_named_even_if_the_fit_bends_towards_it(row):
    sales = xcfstm.datasets.lucas_houses()
    sales["price"] = sales.price * np.where(np.arange(len(sales)) == row, 1000, 1)
    text = fit_and_warnings(sales, "price ~ np.log(TLA)", family="lognormal", freq="Y")[1]
    assert f"1 row: row {sales.index[row]:%Y-%m-%d}" in text if row else not text


def test_an_offset_that_was_not_logged_is_refused():
    rows = observed("poisson").assign(hooks=lambda frame: 300 + frame.site)
    with pytest.raises(xcfstm.InputError, match="logarithm of an effort"):
        xcfstm.fit(rows, "y ~ x", family="poisson", offset="hooks")


def test_zeros_under_gamma_point_to_tweedie():
    with pytest.raises(xcfstm.InputError, match="family='tweedie'"):
        xcfstm.fit(observed("tweedie"), "y ~ x", family="gamma")


def test_the_text_that_spoils_a_response_is_the_one_shown():
    rows = observed().astype({"y": str})
    rows.loc[7, "y"] = "12O000"
    with pytest.raises(xcfstm.InputError, match="such as '12O000'"):
        xcfstm.fit(rows, "y ~ x")


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
@pytest.mark.parametrize("formula", ["y ~ x + C(kind)", "y ~ bs(size, df=5) + x"])
def test_rows_that_alone_set_a_coefficient_leave_the_field_as_it_was(family, formula):
    frame = observed(family, 200, 4, moving=True).assign(kind=0, size=np.linspace(1, 2, 800))
    usual = error(xcfstm.fit(frame, "y ~ x", family=family), frame)
    frame.loc[[5, 300, 301], ["kind", "size"]] = [[1, 900.0], [2, 40.0], [2, 41.0]]
    model, _ = fit_and_warnings(frame, formula, family=family)
    assert error(model, frame) < 1.15 * usual
    assert model.validation.loc["cfstm", "r2"] > 0.5


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_predictions_that_explode_with_a_skewed_covariate_are_named_and_the_hint_helps(family):
    frame = survey(120, 8, moving=True)
    frame = respond(frame, 1 + 0.6 * frame.x + 0.3 * frame.field, family)
    frame["size"] = np.exp(1.7 * frame.x)
    model, said = fit_and_warnings(frame, "y ~ size", family=family)
    assert model.predict(frame).prediction.max() > 5 * frame.y.max()
    assert "far beyond the observed" in said
    assert f"row {frame['size'].idxmax()} " in said
    assert not fit_and_warnings(frame, "y ~ np.log1p(size)", family=family)[1]
