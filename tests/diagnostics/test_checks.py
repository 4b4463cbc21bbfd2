"""The summary: each check fails when it should, and is silent on clean data."""

from xml.etree import ElementTree

import numpy as np
import pytest
from geopandas.testing import assert_geodataframe_equal
from made_up_fits import FAMILIES, fit_and_warnings, observed, respond, summary_text, survey
from numpy.testing import assert_allclose

import xcfstm

FRAME = survey(200, 8)
both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])


def said(rows, formula="y ~ x", **options):
    return summary_text(fit_and_warnings(rows, formula, **options)[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_clean_data_pass(family):
    assert said(observed(family, 200, 12), family=family).endswith("All checks passed.")


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_no_spatial_signal(family, method):
    # The paper's method has no common effect, so its scales would carry a movement in time.
    rows = respond(FRAME, 0.5 * FRAME.x + np.sin(FRAME.time) * (method != "paper"), family)
    assert "! No spatial signal" in said(rows, family=family, method=method)


@both_methods
def test_finest_scale_still_improving(method):
    rough = (observed("gaussian", 200, 12, reach=reach, noise=0.05) for reach in (2500, 4000, 5000))
    assert any("was still improving" in said(rows, method=method) for rows in rough)


def test_coverage_off():
    coin = np.random.default_rng(0).choice([-3, 3], len(FRAME))
    assert "! Coverage is off" in said(respond(FRAME, FRAME.field + coin))


@both_methods
def test_overdispersion(method):
    rows = respond(FRAME, 2 + 0.7 * FRAME.field, "negative_binomial")
    assert "! Overdispersion" in said(rows, family="poisson", method=method)
    assert "Overdispersion" not in said(rows, family="negative_binomial", method=method)


@pytest.mark.parametrize("level", [5, 12])
def test_the_maps_own_error_is_not_overdispersion(level):
    rows = respond(FRAME, level + 0.7 * FRAME.field, "poisson")
    assert "Overdispersion" not in said(rows, family="poisson")


@pytest.mark.parametrize(("family", "advice"), [("gamma", "'lognormal'"), ("tweedie", "'tweedie'")])
def test_skewed_response_under_gaussian(family, advice):
    rows = observed(family)
    text = said(rows)
    assert "skewed" in text
    assert advice in text
    assert "skewed" not in said(rows, "np.log(y + 1) ~ x")


def test_the_advised_family_takes_every_row():
    rows = observed("gamma")
    held_out = xcfstm.Method(holdout_sites=rows.index[rows.site % 4 == 0])
    rows.loc[1, "y"] = 0.0
    assert "Try family='tweedie'. " in said(rows, method=held_out) + " "
    assert "for counts, 'negative_binomial'" in said(rows.assign(y=rows.y.round()))
    rows.loc[1, "y"] = -0.1
    assert "skewed" not in said(rows, method=held_out)


def test_a_few_rows_dominate():
    rows = respond(FRAME, FRAME.field)
    rows.loc[[5, 300, 777, 1200], "y"] += [9, -8, 6, 4]
    assert "! A few rows dominate" in said(rows)


@both_methods
def test_the_summary_is_one_screen_with_the_papers_figures(method):
    model = xcfstm.fit(observed("gaussian", 200, 12), "y ~ x", method=method)
    lines = repr(model).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 88
    assert repr(model).isascii()  # Whatever code page a Windows pipe has.
    for words in (
        "2,400 rows at 200 sites",
        "bandwidth",
        "rho",
        "97.5%",
        "R2",
        "CRPS",
        "plain GLM",
    ):
        assert words in model.summary()
    sds = next(line for line in lines if line.startswith("sd")).replace(",", "").split()
    field, process, noise = (float(word) for word in sds if word[0].isdigit())
    assert field == pytest.approx(0.7, rel=0.25)
    assert process == pytest.approx(0.7 * np.sqrt(1 - 0.8**2), rel=0.6)
    assert noise == pytest.approx(0.3, rel=0.25)


def test_many_terms_and_long_names_keep_to_one_screen():
    rows = observed().assign(kind=lambda frame: (frame.site % 40).astype(str))
    lines = repr(xcfstm.fit(rows, "y ~ x + kind")).splitlines()
    assert "and 25 more terms: see model.coefficients" in lines
    assert len(lines) < 40


def test_users_text_stays_text_in_html():
    name, level = "<i>area</i>", "<b>R&D</b>"
    rows = observed().rename(columns={"x": name})
    rows["kind"] = np.where(rows.site % 2, level, "1")
    model = xcfstm.fit(rows, f"y ~ `{name}` + kind")
    maps = xcfstm.make_grid(rows, 50_000).assign({name: 0.0, "kind": level}).cfstm.predict(model)
    for shown in (model, maps.cfstm.summary(), model.summary().with_problems([f"{name} {level}"])):
        page = ElementTree.fromstring(shown._repr_html_())
        assert not {"i", "b"} & {element.tag for element in page.iter()}
        assert name in "".join(page.itertext())
        assert level in "".join(page.itertext())


def test_a_notebook_gets_the_summarys_figures_as_tables():
    model = xcfstm.fit(observed(), "y ~ x")
    page = ElementTree.fromstring(model._repr_html_())
    facts, coefficients, scores = (
        {row[0].text: [cell.text for cell in row[1:]] for row in table.iter("tr")}
        for table in page.iter("table")
    )
    assert facts["Family"] == ["gaussian"]
    assert_allclose(np.array(coefficients["x"], float), model.coefficients.loc["x"], rtol=1e-3)
    assert_allclose(np.array(scores["plain GLM"], float), model.validation.loc["glm"], rtol=1e-3)
    assert page[-1].text == "All checks passed."


def test_the_summary_says_when_its_rho_is_not_that_of_the_scales():
    rows = observed()
    assert "for the whole field (model.scales" in said(rows)
    fixed = xcfstm.Method(temporal_parameters={"rho": 0.5})
    assert "rho 0.500 sd" in said(rows, temporal="ar1", method=fixed)


@pytest.mark.parametrize("family", FAMILIES)
def test_residuals_are_the_held_out_rows_and_standard_normal(family):
    rows = observed(family, 200, 12).to_crs("+proj=utm +zone=32 +units=us-ft")
    residuals = xcfstm.fit(rows, "y ~ x", family=family).residuals
    columns = ["time", "observed", "prediction", "quantile_residual", "in_gap", "geometry"]
    assert list(residuals) == columns
    matched = residuals.sjoin_nearest(rows, max_distance=1).query("time_left == time_right")
    assert_allclose(matched["observed"], matched["y"], rtol=1e-6)
    assert len(matched) == len(residuals)
    score = residuals["quantile_residual"]
    assert abs(score.mean()) < 0.25
    assert 0.85 < score.std() < 1.15
    assert score.corr(residuals["observed"] - residuals["prediction"]) > 0.5


def test_residuals_without_time_survive_saving_and_editing(tmp_path):
    model = xcfstm.fit(observed().query("time == 0").to_crs(4326), "y ~ x", time=False)
    model.save(tmp_path / "model")
    edited = model.residuals
    edited.loc[:, "observed"] = 0.0
    assert "time" not in edited
    assert_geodataframe_equal(xcfstm.load(tmp_path / "model").residuals, model.residuals)
