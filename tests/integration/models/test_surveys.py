"""What a biomass index needs: the chance of a catch, the year as a term, and effort."""

from functools import cache

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
from made_up_fits import fit_and_warnings, survey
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


@pytest.mark.parametrize("partitioned", [False, True])
def test_an_area_swept_without_its_logarithm_is_named_with_its_cure(partitioned):
    points = tows().assign(swept=np.linspace(0.05, 0.2, len(tows())))
    points["catch"] = np.random.default_rng(0).poisson(40 * points.swept)
    given = dask_geopandas.from_geopandas(points, npartitions=3) if partitioned else points
    model, said = fit_and_warnings(given, "catch ~ 1", family="poisson", offset="swept")
    assert "between 0.05 and 0.2 in all 1,800 rows" in said
    assert "'swept' lies between" in model.summary()

    exec(said.partition("in Python: ")[2], {"points": points, "np": np})
    model, said = fit_and_warnings(points, "catch ~ 1", family="poisson", offset="swept")
    assert not said
    grid = xcfstm.make_grid(points, 20_000)
    with pytest.raises(InputError, match="its offset 'swept'") as refusal:
        grid.cfstm.predict(model)
    exec(refusal.value.hint.partition(": ")[2], {"grid": grid})
    assert_allclose(grid.cfstm.predict(model).prediction.mean(), 40, rtol=0.05)


def test_a_lognormal_offset_needs_its_logarithm_too():
    points = tows().assign(catch=np.exp(tows().field), swept=np.linspace(0.05, 0.2, len(tows())))
    said = fit_and_warnings(points, "catch ~ 1", family="lognormal", offset="swept")[1]
    assert "between 0.05 and 0.2" in said


@pytest.mark.parametrize(
    ("name", "low", "high", "family"),
    [
        ("effort", 0.4, 0.4, "tweedie"),
        ("hooks", 5.8, 6.2, "tweedie"),
        ("expected", 0.1, 2.0, "tweedie"),
        ("area", -0.1, 0.3, "tweedie"),
        ("lnHours", 0.1, 0.4, "tweedie"),
        ("bias", 0.1, 0.4, "gaussian"),
    ],
)
def test_sound_offsets_raise_no_alarm(name, low, high, family):
    points = tows().assign(**{name: np.linspace(low, high, len(tows()))})
    assert "logarithm" not in fit_and_warnings(points, "catch ~ 1", family=family, offset=name)[1]


@pytest.mark.parametrize("dated", [False, True])
def test_years_without_a_level_are_named_once_with_their_cure(dated):
    points = tows().query("year not in (2003, 2005)")
    if dated:
        points = points.assign(time=pd.to_datetime(points.year.astype(str)))
    model = xcfstm.fit(points, "catch ~ C(time) + effort", family="tweedie")
    grid = xcfstm.make_grid(points, 20_000)
    grid["effort"] = (0.0 * grid["mask"]).chunk()  # A lazy covariate is checked as it is computed.
    with pytest.warns(DataWarning, match="2 of the maps' 6 times") as said:
        every_year = grid.cfstm.predict(model).prediction.compute()
    assert len(said) == 1
    cure = str(said[0].message).partition("maps = ")[2]
    cured = eval(cure, {"grid": grid, "model": model}).prediction
    assert every_year[[2, 4]].isnull().all()
    assert_allclose(cured, every_year[[0, 1, 3, 5]], rtol=1e-6)


def test_residuals_are_indexed_by_their_rows_positions():
    rows = tows().sample(frac=1, random_state=0)
    rows.iloc[3, rows.columns.get_loc("catch")] = np.nan
    with pytest.warns(DataWarning, match="Dropped 1"):
        residuals = xcfstm.fit(rows, "catch ~ 1", family="tweedie").residuals
    own = rows.iloc[residuals.index]
    assert_allclose(residuals["observed"], own["catch"], rtol=1e-6)
    assert_allclose(residuals.geometry.x, own.geometry.x)
