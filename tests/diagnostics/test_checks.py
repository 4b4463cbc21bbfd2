"""The summary: each check fails when it should, and is silent on clean data."""

import html

import numpy as np
import pytest
from made_up_fits import FAMILIES, fit_and_warnings, observed, respond, summary_text, survey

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


def test_a_few_rows_dominate():
    rows = respond(FRAME, FRAME.field)
    rows.loc[[5, 300, 777, 1200], "y"] += [9, -8, 6, 4]
    assert "! A few rows dominate" in said(rows)


@both_methods
@pytest.mark.parametrize("code", [-9999, 999])
def test_a_code_for_missing_values(code, method):
    rows = observed()
    rows.loc[::19, "y"] = code
    assert f"is exactly {code} in" in said(rows, method=method)


def test_zeros_beside_large_amounts_are_no_code():
    rows = respond(FRAME[:400], 9 + 0.01 * FRAME.field[:400], "gamma", noise=0.01)
    rows.loc[::19, "y"] = 0
    assert "is exactly" not in said(rows, family="tweedie")


@both_methods
def test_the_summary_is_one_screen_with_the_papers_figures(method):
    model = xcfstm.fit(observed("gaussian", 200, 12), "y ~ x", method=method)
    lines = repr(model).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 88
    for words in ("2,400 rows at 200 sites", "bandwidth", "ρ", "97.5%", "R²", "CRPS", "plain GLM"):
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
    for page in (model._repr_html_(), model.summary()._repr_html_()):
        assert page.count("<") == 2
        assert name in html.unescape(page)
        assert level in html.unescape(page)
