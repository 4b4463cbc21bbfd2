"""Random effects, (1 | g), against statsmodels, dense algebra and a known truth."""

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from made_up_fits import FAMILIES, respond, summary_text, survey
from numpy.testing import assert_allclose

import xcfstm
from xcfstm import DataWarning, InputError
from xcfstm.engine.terms.groups import GroupEffects

FORMULA = "y ~ x + (1 | crew)"


def with_crews(family="gaussian", *, n_crews=40, field=0.5, sd=0.5):
    frame, rng = survey(200, 5, moving=True), np.random.default_rng(3)
    effects = pd.Series(rng.normal(0, sd, n_crews)).rename("crew {}".format)
    own = effects.iloc[rng.integers(n_crews, size=len(frame))]
    frame = frame.assign(crew=own.index, effect=own.to_numpy())
    eta = (family != "binomial") + 0.5 * frame.x + field * frame.field + frame.effect
    return respond(frame, eta, family), effects


def group_sd(model):
    return model._fitted.select(GroupEffects)[0].sd


@pytest.fixture(scope="module")
def rows():
    return with_crews()[0]


@pytest.fixture(scope="module")
def model(rows):
    return xcfstm.fit(rows, FORMULA)


def test_without_a_field_it_is_the_mixed_model_of_statsmodels():
    rows, _ = with_crews(field=0)
    rows["size"] = rows.crew.str[5:].astype(int) % 5  # It differs only between crews.
    ours = xcfstm.fit(rows, "y ~ x + size + (1 | crew)")
    theirs = smf.mixedlm("y ~ x + size", rows, groups=rows.crew).fit()
    effects = pd.Series({name: own.iloc[0] for name, own in theirs.random_effects.items()})
    assert_allclose(ours.random_effects.loc["crew"].estimate[effects.index], effects, atol=0.02)
    assert_allclose(group_sd(ours) ** 2, theirs.cov_re.iloc[0, 0], rtol=0.06)
    assert_allclose(ours.coefficients.estimate, theirs.fe_params, atol=0.01)
    assert_allclose(ours.coefficients.se, theirs.bse_fe, rtol=0.15)


def test_crossed_groups_solve_the_dense_equations():
    rows, _ = with_crews(field=0)
    rows["gear"] = np.random.default_rng(5).integers(12, size=len(rows))
    rows["y"] += 0.4 * np.sin(rows.gear)
    model = xcfstm.fit(rows, "y ~ x + (1 | crew) + (1 | gear)")
    dummies = [pd.get_dummies(rows[name]) for name in ("crew", "gear")]
    design = np.column_stack([np.ones(len(rows)), rows.x, *dummies]).astype(float)
    penalty = np.r_[0, 0, np.repeat(0.3**2 / group_sd(model) ** 2, [40, 12])]
    solved = np.linalg.solve(design.T @ design + np.diag(penalty), design.T @ rows.y)
    assert_allclose(model.random_effects.estimate, solved[2:], atol=0.02)
    assert model.random_effects.rows.tolist() == design[:, 2:].sum(axis=0).tolist()
    assert f"crew, sd {group_sd(model)[0]:.4g} over 40 levels" in str(model.summary())


@pytest.mark.parametrize("family", FAMILIES)
def test_the_errors_of_the_effects_are_as_stated(family):
    rows, truth = with_crews(family, n_crews=60)
    found = xcfstm.fit(rows, FORMULA, family=family).random_effects.loc["crew"]
    z = (found.estimate - truth[found.index]) / found.se
    assert 0.65 < np.sqrt(np.mean(z**2)) < 1.35
    assert np.corrcoef(found.estimate, truth[found.index])[0, 1] > 0.6


def test_streets_leave_the_field_to_the_map():
    rows = survey(1500, 1)
    column, row = (rows.get_coordinates() // 5000).astype(int).to_numpy().T
    rows = respond(rows.assign(street=100 * column + row), rows.field)
    model = xcfstm.fit(rows, "y ~ (1 | street)", time=False)
    assert group_sd(model) < 0.15
    assert (model.predict(rows.drop(columns="street")).prediction - rows.truth).std() < 0.2


def test_a_new_level_adds_nothing_but_its_variance(rows, model):
    new, blank, absent = (
        model.predict(points)
        for points in (rows.assign(crew="new"), rows.assign(crew=None), rows.drop(columns="crew"))
    )
    pd.testing.assert_frame_equal(new, blank)
    pd.testing.assert_frame_equal(new, absent)
    known = model.predict(rows)
    effect = model.random_effects.loc["crew"].estimate[rows.crew]
    assert_allclose(known.prediction - new.prediction, effect, atol=1e-5)
    noise, wider = (own.sd_observation**2 - own.sd**2 for own in (known, new))
    assert_allclose(np.mean(wider - noise), group_sd(model)[0] ** 2, rtol=0.05)


def test_a_new_level_widens_counts_without_moving_them():
    rows, _ = with_crews("poisson")
    model = xcfstm.fit(rows, FORMULA, family="poisson")
    new = model.predict(rows.assign(crew="new"))
    assert 0.9 < np.mean(np.abs(rows.y - new.prediction) < 1.96 * new.sd_observation) < 0.98
    assert_allclose(np.median(new.prediction * np.exp(rows.effect) / rows.truth), 1, atol=0.15)


def test_maps_take_a_level_from_the_grid_or_do_without(rows):
    grid = xcfstm.make_grid(rows, resolution=20_000)
    model = xcfstm.fit(rows, "y ~ (1 | crew)")
    typical, named = (
        own.cfstm.predict(model).prediction for own in (grid, grid.assign(crew="crew 3"))
    )
    effect = model.random_effects.estimate["crew", "crew 3"]
    assert_allclose((named - typical).fillna(effect), effect, atol=1e-5)


def test_draws_of_one_level_share_its_error(rows, model):
    points = rows.iloc[[0, 0, 0]].assign(crew=["crew 1", "crew 1", "crew 2"])
    draws, sd = model.draw(points, 320), model.predict(points).sd
    assert_allclose(draws.std(axis=1), sd, rtol=0.25)
    first, same, other = draws.to_numpy()
    assert_allclose(first, same)
    rows_each = model.random_effects.rows["crew"][["crew 1", "crew 2"]]
    assert_allclose(np.std(first - other), 0.3 * np.sqrt(np.sum(1 / rows_each)), rtol=0.4)


def test_a_saved_model_keeps_its_groups(rows, model, tmp_path):
    model.save(tmp_path / "model.xcfstm")
    again = xcfstm.load(tmp_path / "model.xcfstm")
    pd.testing.assert_frame_equal(again.random_effects, model.random_effects)
    pd.testing.assert_frame_equal(again.predict(rows), model.predict(rows))
    pd.testing.assert_frame_equal(again.draw(rows[:5], 3), model.draw(rows[:5], 3))


def test_neither_order_nor_partitions_change_the_fit(rows, model):
    parts = dask_geopandas.from_geopandas(rows[::-1].reset_index(drop=True), npartitions=3)
    other = xcfstm.fit(parts, FORMULA)
    pd.testing.assert_frame_equal(other.random_effects, model.random_effects, atol=1e-4)


def test_cross_validation_uses_the_levels(rows):
    scores = xcfstm.cross_validate(rows, FORMULA, folds=3).scores.loc["cfstm"]
    assert scores.rmse < 0.45  # The crews alone vary by more.
    assert 0.92 < scores.coverage < 0.98


def test_an_explanation_has_a_part_for_each_group(rows):
    model = xcfstm.fit(rows.assign(y=rows.y + np.abs(rows.x)), FORMULA, boost=True)
    parts = model.explain(rows[:200])
    assert_allclose(parts.sum(axis=1), model.predict(rows[:200]).prediction, atol=1e-4)
    assert np.corrcoef(parts["(1 | crew)"], rows.effect[:200])[0, 1] > 0.95


def test_rows_without_a_level_are_kept_and_groups_may_be_nested(rows):
    rows = rows.assign(crew=rows.crew.mask(rows.index < 100), shift=rows.index % 2)
    model = xcfstm.fit(rows, "y ~ x + (1 | crew/shift)")
    assert "1,000 rows" in str(model.summary())
    counts = model.random_effects.rows
    assert counts.groupby("group").sum().to_dict() == {"crew": 900, "crew:shift": 900}
    assert counts["crew:shift", "crew 3:1"] == len(rows.query("crew == 'crew 3' and shift == 1"))


def test_a_level_is_the_same_as_a_number_or_as_text(rows):
    rows = rows.assign(crew=rows.crew.str[5:].astype(int))
    model = xcfstm.fit(rows, FORMULA)
    for kind in (float, str, "category"):
        points = rows.assign(crew=rows.crew.astype(kind))
        pd.testing.assert_frame_equal(model.predict(points), model.predict(rows))


def test_misspelt_levels_and_columns_get_a_warning(rows, model):
    with pytest.warns(DataWarning, match="40 new levels spelt almost like a fitted one"):
        model.predict(rows.assign(crew=rows.crew.str.upper()))
    grid = xcfstm.make_grid(rows, resolution=50_000)
    with pytest.warns(DataWarning, match="1 new level spelt almost like a fitted one"):
        grid.assign(crew="Crew 3").cfstm.predict(xcfstm.fit(rows, "y ~ (1 | crew)"))
    with pytest.warns(DataWarning, match="have 'Crew' but no 'crew'"):
        model.predict(rows.rename(columns={"crew": "Crew"}))


def test_the_summary_says_when_levels_succeed_each_other(rows, model):
    assert "succeed each other" not in summary_text(model)
    fleet = rows.assign(crew=rows.time + rows.index % 2)
    assert "succeed each other" in summary_text(xcfstm.fit(fleet, FORMULA))


def test_a_category_of_rare_levels_suggests_a_group():
    rows, _ = with_crews(n_crews=250)
    with pytest.warns(DataWarning, match=r"fewer than 5 rows.*\(1 \| crew\)"):
        xcfstm.fit(rows, "y ~ x + C(crew)")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | same)", {}, "at least 2 levels, but the rows have 1"),
        ("y ~ (1 | site)", {}, "has one row"),
        ("y ~ (1 | boat)", {}, "boat"),
        (FORMULA, {"method": "paper"}, "no part of the paper's method"),
    ],
)
def test_groups_that_cannot_be_fitted_are_refused(rows, formula, options, message):
    with pytest.raises(InputError, match=message):
        xcfstm.fit(rows.assign(same="a"), formula, **options)
