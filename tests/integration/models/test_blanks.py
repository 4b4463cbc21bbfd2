"""missing="impute" in whole fits: at points, on grids, in draws, folds and files."""

import dask_geopandas
import numpy as np
import pytest
from made_up_fits import fit_and_warnings, held, respond, rms, split, survey
from made_up_grids import cells_as_points, full_grid, stations
from numpy.testing import assert_allclose, assert_array_equal

import xcfstm

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")


def with_blanks(rows, *names, share=0.3):
    rng = np.random.default_rng(5)
    return rows.assign(**{name: rows[name].mask(rng.random(len(rows)) < share) for name in names})


def make_rows(family="gaussian", slope=0.6):
    rows = survey(500, 4, moving=True)
    rows["z"] = 0.6 * rows.x + 0.8 * np.random.default_rng(3).normal(size=len(rows))
    return respond(rows, (family != "binomial") + slope * rows.x + 0.5 * rows.field, family)


STATIONS = with_blanks(stations(), "height", "soil")
FORMULA = "z ~ np.log(height) + rain + soil"


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(STATIONS, FORMULA, missing="impute")


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma", "poisson", "binomial"])
@pytest.mark.parametrize("share", [0, 0.4])
def test_intervals_and_totals_hold_with_and_without_the_covariate(family, share):
    train, test = split(make_rows(family), every=2)
    train = with_blanks(train, "x", share=share)
    model = xcfstm.fit(train, "y ~ x + z", family=family, missing="impute")
    for rows in (test, test.assign(x=np.nan)):
        assert held(model, rows) > 0.87
        assert family == "binomial" or 0.92 < held(model, rows, "y", "sd_observation") < 0.98
        assert model.predict(rows).prediction.sum() == pytest.approx(rows.truth.sum(), rel=0.09)


def test_the_default_drops_and_names_the_option():
    model, text = fit_and_warnings(STATIONS, FORMULA)
    assert "Dropped" in text
    assert "missing='impute'" in text
    with pytest.warns(xcfstm.DataWarning, match="get NaN.*missing='impute'"):
        model.predict(STATIONS)


def test_complete_rows_are_fitted_as_without_the_option():
    rows = stations(40)
    plain, imputing = (xcfstm.fit(rows, FORMULA, missing=how) for how in ("drop", "impute"))
    assert_allclose(plain.predict(rows).sd, imputing.predict(rows).sd, rtol=1e-12)


def test_a_row_without_its_response_is_still_dropped():
    _, text = fit_and_warnings(with_blanks(STATIONS, "z"), FORMULA, missing="impute")
    assert "value ('z' in" in text
    assert "impute" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [({"missing": -9999}, "Use 'drop' or 'impute'"), ({"method": "paper"}, "no part of the paper")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(xcfstm.InputError, match=message):
        xcfstm.fit(STATIONS, FORMULA, **{"missing": "impute"} | options)


def test_cells_are_predicted_as_points_are_in_any_chunks(model):
    grid = full_grid()
    grid["height"][:5] = np.nan
    grid["soil"] = grid.soil.astype(object).where(grid.x > grid.x[3])
    expected = model.predict(cells_as_points(grid))
    for each in (grid, grid.chunk(x=4, y=7)):
        maps = each.cfstm.predict(model)
        for name in ("prediction", "sd"):
            assert_allclose(maps[name].values.ravel(), expected[name], rtol=2e-3, equal_nan=False)


def test_the_sea_stays_blank_unless_the_mask_includes_it(model):
    grid = full_grid().assign(rain=1.5, soil="clay")
    grid["height"][:5] = np.nan
    assert_array_equal(grid.cfstm.predict(model).prediction.isnull()[0], grid.height.isnull())
    grid["mask"] = (grid.y < grid.y[1]) & (grid.x > 0)
    with pytest.warns(xcfstm.DataWarning, match="63 cells in the grid's mask have no covariate"):
        maps = grid.cfstm.predict(model)
    assert_array_equal(maps.prediction.notnull()[0], grid.mask)
    with pytest.warns(xcfstm.DataWarning, match="no covariate at all"):
        grid.chunk().cfstm.predict(model).prediction.compute()


def test_blank_cells_of_a_covariate_that_all_rows_had_are_reported(model):
    grid = full_grid()
    grid["rain"][1:3, :2] = np.nan
    with pytest.warns(xcfstm.DataWarning, match="'rain' is missing in 42 mapped cells"):
        maps = grid.cfstm.predict(model, draws=16)
    assert np.isfinite(maps.prediction_draw).all()
    assert maps.sd[1, :2].mean() > 1.05 * maps.sd[0, :2].mean()


def test_a_saved_model_predicts_explains_and_draws(model, tmp_path):
    model.save(tmp_path / "m.xcfstm")
    again, rows = xcfstm.load(tmp_path / "m.xcfstm"), with_blanks(STATIONS, "rain", share=0.8)
    found = model.predict(rows)
    assert_array_equal(again.predict(rows).sd, found.sd)
    assert_allclose(again.explain(rows).sum(axis=1), found.prediction, rtol=1e-5)
    ratio, is_blank = again.draw(rows, 64).std(axis=1) / found.sd, rows.rain.isna()
    assert ratio[is_blank].median() == pytest.approx(ratio[~is_blank].median(), rel=0.1)
    assert 0.75 < ratio.median() < 1.25


def test_partitions_give_the_same_fit(model):
    rows = dask_geopandas.from_geopandas(STATIONS, npartitions=3)
    found = xcfstm.fit(rows, FORMULA, missing="impute").coefficients
    assert_allclose(found.estimate, model.coefficients.estimate, atol=1e-3)


def test_every_row_is_cross_validated_even_if_one_site_has_all_blanks():
    rows = with_blanks(make_rows(slope=1), "x")[:800].assign(own=1.0)
    rows.loc[:19, "z"], rows.loc[:19, "geometry"] = np.nan, rows.geometry[0]
    found = xcfstm.cross_validate(rows, "y ~ x + z", 3, missing="impute").predictions
    z = (rows.y - found.prediction) / found.sd_observation
    assert np.isfinite(z).all()
    assert 0.85 < rms(z[rows.x.isna()]) < 1.15
    assert 0.85 < rms(z[rows.x.notna()]) < 1.15


def test_it_works_with_trees_smooths_and_local_slopes():
    rows = make_rows()
    rows["y"] += np.abs(rows.z) * (rows.x > 0)
    train, test = split(with_blanks(rows, "x", "z"))
    model = xcfstm.fit(train, "y ~ s(x) + z", missing="impute", boost=True, spatial_varying=True)
    assert 0.91 < held(model, test[test.x.isna()], "y", "sd_observation") < 0.99
