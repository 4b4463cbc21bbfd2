"""A saved model and a map file of format 2, with every part that it added. Never rewrite them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_grids import points_at
from numpy.testing import assert_allclose

import xcfstm

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def model():
    return xcfstm.load(FIXTURES / "model-2.xcfstm")


@pytest.fixture
def maps():
    with xr.open_dataset(FIXTURES / "maps-0.2.0.nc") as opened:
        yield opened


def test_the_model_predicts_as_it_did_at_sites_and_new_places_in_any_year(model):
    expected = pd.read_csv(FIXTURES / "model-2.csv")
    points = points_at(expected.x, expected.y, **expected[["time", "site", "height", "effort"]])
    found = model.predict(points, [0.05], exceedance=[5])
    columns = expected.columns[6:]
    assert_allclose(found[columns], expected[columns], rtol=1e-3, atol=1e-6)
    assert_allclose(model.draw(points, 400).mean(axis=1), expected["prediction"], rtol=0.15)


def test_the_model_still_describes_itself(model):
    assert "200 trees" in model.summary()
    assert model.residuals.index.tolist() == list(range(750))
    assert len(model.varying_coefficients.loc["height"]) >= 5


def test_the_maps_are_those_of_the_model(model, maps):
    grid = maps[["support"]].notnull().rename(support="mask").assign(height=0.2, effort=0.0)
    fresh = grid.rio.write_crs(32632).cfstm.predict(model, exceedance=[5])
    for name in ("prediction", "support", "boosted", "coefficient", "observation_exceedance"):
        assert_allclose(maps[name], fresh[name], rtol=1e-3, atol=1e-5)


def test_the_maps_give_an_index_with_its_interval(maps, tmp_path):
    last = maps.cfstm.zonal(base=2001).iloc[-1]
    found = last[["prediction", "sd", "index", "index_lower", "support"]].to_numpy(float)
    assert_allclose(found, [8.788043, 1.327391, 77.933537, 69.533149, 0.564672], rtol=1e-4)
    (path,) = maps.cfstm.to_geotiff(tmp_path, "coefficient")
    assert path.name == "coefficient_height.tif"
    assert np.isfinite(maps.cfstm.change(variable="prediction_draw")).any()
