"""What a biomass index needs: the chance of a catch, the year as a term, and effort."""

from functools import cache

import numpy as np
import pytest
from made_up_fits import survey
from numpy.testing import assert_allclose

import xcfstm
from xcfstm import DataWarning, InputError


@cache
def tows():
    frame, rng = survey(300, 6), np.random.default_rng(0)
    catch = rng.gamma(rng.poisson(np.exp(0.5 * frame.field)), 1.0)
    year = 2001 + frame.time
    return frame.assign(catch=catch, time=year, year=year, effort=rng.normal(0, 0.1, len(frame)))


def test_a_few_huge_catches_do_not_make_every_other_tow_seem_empty(shared_data, tmp_path):
    cod = xcfstm.read_points(shared_data / "pcod.parquet")
    xcfstm.fit(cod[::2], "density ~ 1", family="tweedie").save(tmp_path / "model")
    model, new = xcfstm.load(tmp_path / "model"), cod[1::2]
    chance = model.predict(new, exceedance=[0])["observation_exceedance_0"].mean()
    drawn = (model.draw(new, 16, observation=True) > 0).to_numpy().mean()
    assert_allclose([chance, drawn], (new["density"] > 0).mean(), atol=0.15)


@pytest.mark.parametrize("term", ["C(year)", "year"])
def test_a_year_that_the_grid_lacks_or_holds_constant_is_named_with_its_cure(term):
    model = xcfstm.fit(tows(), f"catch ~ {term}", family="tweedie")
    grid, years = xcfstm.make_grid(tows(), 20_000), np.arange(2001, 2007)
    with pytest.raises(InputError, match="at every step") as refusal:
        grid.cfstm.predict(model)
    with pytest.warns(DataWarning, match="'year' is the same at every step"):
        grid.assign(year=2003).cfstm.predict(model)
    cured = eval(refusal.value.hint.partition("grid = ")[2], {"grid": grid, "years": years})
    by_time = xcfstm.fit(tows(), f"catch ~ {term.replace('year', 'time')}", family="tweedie")
    expected = grid.cfstm.predict(by_time).prediction
    assert_allclose(cured.cfstm.predict(model).prediction, expected, rtol=1e-3)


def test_effort_on_the_grid_that_is_no_logarithm_is_named():
    model = xcfstm.fit(tows(), "catch ~ 1", family="tweedie", offset="effort")
    with pytest.warns(DataWarning, match="offset 'effort' reaches 450"):
        xcfstm.make_grid(tows(), 20_000).assign(effort=450).cfstm.predict(model)


def test_residuals_are_indexed_by_their_rows_positions():
    rows = tows().sample(frac=1, random_state=0)
    rows.iloc[3, rows.columns.get_loc("catch")] = np.nan
    with pytest.warns(DataWarning, match="Dropped 1"):
        residuals = xcfstm.fit(rows, "catch ~ 1", family="tweedie").residuals
    own = rows.iloc[residuals.index]
    assert_allclose(residuals["observed"], own["catch"], rtol=1e-6)
    assert_allclose(residuals.geometry.x, own.geometry.x)
