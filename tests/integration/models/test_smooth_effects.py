"""Whole fits with s(x)."""

import numpy as np
import pytest
import statsmodels.api as sm
from made_up_fits import FAMILIES, error, fit_and_warnings, respond, split, summary_text, survey
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import xcfstm
from xcfstm.engine.terms.smooth import Smooth


def wave(x):
    return 0.8 * np.sin(2 * x)


def bent(family="gaussian", effect=wave, field=0.5):
    frame = survey(200, 4)
    return respond(frame, 0.5 + effect(frame.x) + field * frame.field, family)


@pytest.fixture(scope="module")
def rows():
    return bent()


@pytest.fixture(scope="module")
def model(rows):
    return xcfstm.fit(rows, "y ~ s(x)")


def fit_without_field(family):
    """The plain GLM that a fit starts from, its design and its smooth term."""
    rows = bent(family, field=0).assign(time=0)
    rows = rows.set_geometry(survey(800, 1).geometry)
    model = xcfstm.fit(rows, "y ~ s(x)", family=family, time=False)
    (smooth,) = model._fitted.select(Smooth)
    return model, model._encoder.encode(rows).design, rows.y.to_numpy(float), smooth


def test_the_curve_is_that_of_dense_restricted_likelihood():
    model, design, y, smooth = fit_without_field("gaussian")

    def solve(log_strength):
        precision = np.append([0, 0], np.exp(log_strength) / smooth.variance)
        curvature = design.T @ design + np.diag(precision)
        beta = np.linalg.solve(curvature, design.T @ y)
        loss = (len(y) - 2) * np.log(y @ (y - design @ beta)) + np.linalg.slogdet(curvature)[1]
        freedom = np.trace(np.linalg.solve(curvature, design.T @ design)) - 1
        return loss - np.log(precision[2:]).sum(), beta, freedom

    best = minimize_scalar(lambda value: solve(value)[0], bounds=(-15, 15), method="bounded")
    _, beta, freedom = solve(best.x)
    assert smooth.degrees_of_freedom == pytest.approx(freedom, abs=0.5)
    assert np.std(design @ (model._report.glm_estimate - beta)) < 0.003


def test_the_penalised_fit_of_counts_is_that_of_statsmodels():
    model, design, y, smooth = fit_without_field("poisson")
    strength = np.append([0, 0], smooth.strength) / len(y)
    glm = sm.GLM(y, design, sm.families.Poisson())
    beta = glm.fit_regularized(alpha=strength, L1_wt=0, cnvrg_tol=1e-8).params
    assert_allclose(design @ model._report.glm_estimate, design @ beta, atol=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_finds_the_curve(family):
    train, test = split(bent(family, lambda x: 2 * wave(x)))
    model, warned = fit_and_warnings(train, "y ~ s(x)", family=family)
    assert not warned
    assert error(model, test) < 0.7 * error(xcfstm.fit(train, "y ~ x", family=family), test)


def test_a_straight_effect_stays_straight_and_takes_one_line():
    rows = bent(effect=lambda x: 0.5 * x)
    smooth, line = (xcfstm.fit(rows, formula) for formula in ("y ~ s(x)", "y ~ x"))
    assert list(smooth.coefficients.index) == ["Intercept", "s(x)"]
    assert_allclose(smooth.coefficients, line.coefficients, atol=0.01)
    assert "s(x) with 1.0 effective df" in summary_text(smooth)


def test_beyond_the_data_the_effect_is_straight_and_its_sd_grows(rows, model):
    found = model.predict(rows.iloc[[0] * 4].assign(x=rows.x.max() + np.arange(4)))
    assert_allclose(np.diff(found.prediction, 2), 0, atol=1e-4)
    assert np.all(np.diff(found.sd) > 0.05)


def test_a_cycle_is_found_and_its_line_gives_its_height():
    rows = survey(200, 4).assign(day=lambda frame: frame.index * 37 % 365)
    rows = respond(rows, np.cos(2 * np.pi * rows.day / 365) + 0.5 * rows.field)
    table = xcfstm.fit(rows, "y ~ s(day, cyclic=(0, 365))").coefficients
    assert len(table) == 2
    assert table.lower.iloc[1] < 2 < table.upper.iloc[1] < 2.3


def test_units_and_row_order_change_nothing(rows, model):
    other = rows.assign(x=5e4 + 1e3 * rows.x, y=1e3 * rows.y)
    found = xcfstm.fit(other[::-1], "y ~ s(x)").predict(other)
    for name in ("prediction", "sd"):
        assert_allclose(found[name] / 1e3, model.predict(rows)[name], atol=2e-3)


def test_a_saved_model_predicts_and_draws_with_the_curves_error(rows, model, tmp_path):
    model.save(tmp_path / "m.xcfstm")
    loaded = xcfstm.load(tmp_path / "m.xcfstm")
    assert loaded.summary() == model.summary()
    new = rows[:40].assign(x=np.linspace(-5, 5, 40))
    found = loaded.predict(new)
    assert found.equals(model.predict(new))
    ratio = loaded.draw(new, 200).std(axis=1) / found.sd
    assert ratio.between(2 / 3, 3 / 2).all()
    assert ratio.median() == pytest.approx(1, abs=0.2)


def test_cross_validation_refits_the_curve(rows):
    found = xcfstm.cross_validate(rows, "y ~ s(x)", folds=2).predictions
    assert np.std(found.prediction - rows.truth) < 0.3


@pytest.mark.parametrize("options", [{"boost": True}, {"method": "paper"}])
def test_trees_and_the_papers_method_keep_the_curve(rows, model, options):
    assert error(xcfstm.fit(rows, "y ~ s(x)", **options), rows) < 1.5 * error(model, rows)


@pytest.mark.parametrize("argument", ["varying", "spatial_varying"])
def test_a_smooth_effect_cannot_vary(rows, argument):
    with pytest.raises(xcfstm.InputError, match="cannot vary"):
        xcfstm.fit(rows, "y ~ s(x)", **{argument: ["s(x)"]})
