"""Anisotropy, against a fit to coordinates that were stretched by hand."""

import dask_geopandas
import geopandas as gpd
import numpy as np
import pytest
from made_up_fits import CORNER, error, respond, split, survey
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import xcfstm
from xcfstm.cli import main


def place(rows, xy):
    return rows.set_geometry(gpd.points_from_xy(*(xy + CORNER).T, crs=rows.crs))


def grained(family="gaussian", *, moving=False):
    """The field reaches three times as far along 120 degrees. `round` has it the same all ways."""
    rows = survey(*((500, 2) if moving else (300, 4)), reach=9000.0, moving=moving)
    rows = respond(rows, 2 + 0.3 * rows.x + rows.field, family, noise=0.15)
    along = np.array([np.sin(np.radians(120)), np.cos(np.radians(120))])
    xy = rows.get_coordinates().to_numpy() - CORNER
    xy = (xy + 2 * np.outer(xy @ along, along)) / np.sqrt(3)
    return place(rows, xy), rows


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(split(grained()[0])[0], "y ~ x", anisotropy=True)


def test_a_given_grain_is_a_fit_to_stretched_coordinates():
    rows, round_rows = grained()
    found = xcfstm.fit(rows, "y ~ x", anisotropy=(300, 3))
    expected = xcfstm.fit(round_rows, "y ~ x")
    assert found.anisotropy == (120, 3)
    assert_allclose(
        found.predict(rows).prediction, expected.predict(round_rows).prediction, atol=0.02
    )
    at_rows = found.residuals.sjoin_nearest(rows[["geometry"]], distance_col="distance")
    assert at_rows["distance"].max() < 0.01


def test_a_grain_is_found_and_lowers_the_error(model):
    train, test = split(grained()[0])
    assert model.anisotropy == pytest.approx((120, 3), rel=0.3)
    assert "anisotropy of" in str(model.summary())
    assert error(model, test) < 0.92 * error(xcfstm.fit(train, "y ~ x"), test)
    parts = dask_geopandas.from_geopandas(train[::-1].reset_index(drop=True), npartitions=2)
    assert xcfstm.fit(parts, "y ~ x", anisotropy=True).anisotropy == model.anisotropy


def test_it_is_found_in_counts_at_sites_that_never_repeat():
    rows, _ = grained("poisson", moving=True)
    angle, ratio = xcfstm.fit(rows, "y ~ x", family="poisson", anisotropy=True).anisotropy
    assert abs(angle - 120) < 12
    assert 2 < ratio < 6


def test_where_there_is_none_nothing_changes():
    _, rows = grained()
    found, plain = (xcfstm.fit(rows, "y ~ x", anisotropy=each) for each in (True, False))
    assert found.anisotropy == plain.anisotropy == (0, 1)
    assert "no clear anisotropy" in str(found.summary())
    assert_frame_equal(found.predict(rows), plain.predict(rows))


def test_maps_and_a_saved_model_agree_with_points(model, tmp_path):
    model.save(tmp_path / "model")
    again = xcfstm.load(tmp_path / "model")
    assert again.anisotropy == model.anisotropy
    rows = grained()[0].rename(columns={"x": "z"})
    model = xcfstm.fit(rows, "y ~ 1", anisotropy=model.anisotropy)
    maps = xcfstm.make_grid(rows, 20_000).cfstm.predict(model, time=1)
    cells = maps.prediction.to_dataframe().dropna().reset_index()
    points = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=rows.crs)
    assert_allclose(model.predict(points).prediction, cells.prediction, atol=1e-3)


def test_blocks_are_the_same_so_that_models_can_be_compared():
    rows, options = grained()[0], {"folds": 2, "by": "block"}
    first, second = (
        xcfstm.cross_validate(rows, "y ~ 1", anisotropy=a, **options) for a in ((120, 3), False)
    )
    assert first.predictions.fold.equals(second.predictions.fold)


def test_the_command_takes_a_grain(tmp_path):
    grained()[0].to_parquet(tmp_path / "rows.parquet")
    arguments = [str(tmp_path / "rows.parquet"), "--formula=y ~ 1", f"--out={tmp_path / 'model'}"]
    assert main(["fit", *arguments, "--anisotropy", "45,2"]) == 0
    assert xcfstm.load(tmp_path / "model").anisotropy == (45, 2)


@pytest.mark.parametrize("given", ["yes", 45, (45,), (45, 0.5), (np.nan, 2), (45, 1e4)])
def test_what_is_no_grain_is_refused(given):
    with pytest.raises(xcfstm.InputError, match="anisotropy"):
        xcfstm.fit(grained()[0], "y ~ 1", anisotropy=given)
