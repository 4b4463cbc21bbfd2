"""The two methods, and the effect of each setting."""

import numpy as np
import pytest
from made_up_fits import VARIABLES, error, observed, respond, split, survey

import xcfstm
from xcfstm import InputError, Method

ROWS, NEW = split(observed("gaussian", 160, 6))
both_methods = pytest.mark.parametrize("name", ["adaptive", "paper"])


def fit(name, rows=ROWS, site=None, **settings):
    return xcfstm.fit(rows, "y ~ x", site=site, method=Method(name, **settings))


def spatial(model):
    return model.scales[np.isfinite(model.scales.bandwidth)]


@both_methods
def test_a_name_equals_its_default_settings(name):
    model = xcfstm.fit(ROWS, "y ~ x", method=name)
    np.testing.assert_array_equal(model.predict(NEW)[VARIABLES], fit(name).predict(NEW)[VARIABLES])
    assert f"({name})" in model.summary()
    assert error(model, NEW) < 0.22


@both_methods
def test_the_scales_gains_add_up_to_the_fall_in_deviance(name):
    model = fit(name)
    assert (model.scales.loss_gained > 0).all()
    # The search weighs its gaps unlike the scores, which leave them out.
    deviance = model.validation.deviance
    fall = 1 - deviance["cfstm"] / deviance["glm"]
    assert model.scales.loss_gained.sum() == pytest.approx(
        fall, abs=0.02 if name == "paper" else 0.05
    )


@both_methods
def test_bandwidth_ratio(name):
    model = fit(name, bandwidth_ratio=0.6)
    steps = np.diff(np.log(spatial(model).bandwidth)) / np.log(0.6)
    np.testing.assert_allclose(steps, steps.round(), atol=1e-6)
    assert steps.min() == pytest.approx(1)
    assert error(model, NEW) < 0.3


@both_methods
def test_gaussian_kernel(name):
    model = fit(name, kernel="gaussian")
    assert np.abs(model.predict(NEW).prediction - fit(name).predict(NEW).prediction).max() > 0.02
    assert error(model, NEW) < 0.25


@both_methods
def test_holdout_share(name):
    assert len(fit(name, holdout_share=0.4).residuals) == 0.4 * len(ROWS)


@both_methods
@pytest.mark.parametrize("site", ["site", None])
def test_holdout_sites_are_the_ones_scored(name, site):
    chosen = ROWS[ROWS.site % 4 == 1]
    labels = chosen.site.unique() if site else chosen.index[chosen.time == 0]
    model = fit(name, site=site, holdout_sites=labels)
    assert len(model.residuals) == len(chosen)
    rest, chosen = ROWS.drop(chosen.index), chosen[~model.residuals.in_gap.to_numpy()]
    assert model.validation.attrs["rows"] == len(chosen)
    plain = np.polyval(np.polyfit(rest.x, rest.y, 1), chosen.x)
    assert model.validation.mae["glm"] == pytest.approx(np.abs(chosen.y - plain).mean(), rel=0.01)


@both_methods
def test_held_out_sites_do_not_predict_themselves(name):
    level = np.random.default_rng(0).standard_normal(160)
    model = fit(name, ROWS.assign(y=level[ROWS.site] + 0.1 * ROWS.field))
    assert model.validation.r2["cfstm"] < 0.15


@both_methods
def test_patience(name):
    noise = ROWS.assign(y=np.random.default_rng(0).standard_normal(len(ROWS)))
    hasty, patient = (len(fit(name, noise, patience=n)._report.tried) for n in (1, 50))
    assert hasty < patient


@both_methods
def test_temporal_parameters_are_fixed_in_the_users_units(name):
    rows = ROWS.assign(y=100 * ROWS.y)
    scales = spatial(fit(name, rows, temporal_parameters={"rho": 0.6}))
    np.testing.assert_allclose(scales.rho, 0.6)
    scales = spatial(fit(name, rows, temporal_parameters={"rho": 0.6, "variance": 900}))
    np.testing.assert_allclose(scales[["rho", "variance"]] / [0.6, 900], 1)


@both_methods
def test_reported_parameters_give_the_same_fit_when_fixed(name):
    values = {"rho": 0.7, "variance": 0.1} | ({"level_variance": 0} if name == "adaptive" else {})
    model = fit(name, temporal_parameters=values if name == "adaptive" else None)
    again = fit(name, temporal_parameters=spatial(model).iloc[0][list(values)].to_dict())
    np.testing.assert_allclose(again.predict(NEW).sd, model.predict(NEW).sd, rtol=1e-3)
    assert error(again, NEW) < 0.25


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "fast"}, "unknown.*paper"),
        ({"kernel": "box"}, "unknown.*gaussian"),
        ({"bandwidth_ratio": 1}, "at most 0.99"),
        ({"holdout_share": 25}, "at most 0.9"),
        ({"patience": 0}, "from 1"),
        ({"holdout_share": 0.2, "holdout_sites": [1]}, "not both"),
        ({"holdout_sites": []}, "at least one"),
        ({"holdout_sites": 5}, "collection"),
        ({"holdout_sites": [1, 4]}, "1 of the 2"),
        ({"holdout_sites": ROWS.site}, "leave at least two"),
        ({"temporal_parameters": 0.9}, "names to numbers"),
        ({"temporal_parameters": {"rho": "0.9"}}, "names to numbers"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        xcfstm.fit(ROWS, "y ~ x", site="site", method=Method(**settings))


@pytest.mark.parametrize("n_steps", [1, 3])
def test_the_paper_method_finds_a_field_that_its_first_scale_is_too_broad_to_see(n_steps):
    frame = survey(500, n_steps, reach=4000.0)
    rows, new = split(respond(frame, frame.field))
    assert error(fit("paper", rows), new) < 1.15 * error(fit("adaptive", rows), new)
