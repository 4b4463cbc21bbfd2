"""Map files of earlier releases must open whole. Add fixtures here, but never rewrite one."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from made_up_grids import points_at
from numpy.testing import assert_allclose

FILE = Path(__file__).parent / "fixtures" / "maps-0.1.0.nc"
CELL = {"y": 1, "x": 2}
IN_CELL = {  # From 2001 to 2003, as netCDF4 reads them.
    "prediction": [2.4413667, 2.4153404, 2.3670292],
    "sd": [0.07121923, 0.06937906, 0.06729922],
    "cv": [0.02917187, 0.02872434, 0.02843193],
    "sd_observation": [0.08162709, 0.07940124, 0.07684567],
    "fixed": [2.6648588, 2.6648588, 2.6648588],
    "prediction_quantile": [2.3242216, 2.3012221, 2.2563319],
    "observation_quantile": [2.3071022, 2.2847369, 2.2406294],
}


@pytest.fixture
def maps():
    with xr.open_dataset(FILE) as opened:
        yield opened


def test_summary(maps):
    summary = maps.cfstm.summary()
    assert summary.startswith("CF-STM (adaptive): np.log(z) ~ height")
    assert "240 rows at 80 sites; 3 yearly steps, 2001 to 2003" in summary
    assert "Intercept,2.5610997" in maps.attrs["coefficients"]


def test_change_is_that_of_the_response_and_not_of_its_log(maps):
    assert_allclose(maps.cfstm.change().isel(CELL), [np.nan, -2.56905, -4.71628], atol=1e-3)


def test_series_at_a_place_in_another_crs(maps):
    series = maps.cfstm.at(points_at([505_400], [5_519_000]).to_crs(4326)).squeeze()
    assert series.time.dt.year.values.tolist() == [2001, 2002, 2003]
    for name, expected in IN_CELL.items():
        assert_allclose(series[name], expected, rtol=1e-6)


def test_groups_of_scales(maps):
    groups = maps.cfstm.group_scales([10_000, 3_000]).component.isel(time=0, **CELL)
    assert_allclose(groups, [-0.0565815, -0.1243487, -0.0425620], atol=1e-6)


def test_it_can_be_written_again(maps, tmp_path):
    assert len(maps.cfstm.to_geotiff(tmp_path)) == len(IN_CELL) + 12
    with rasterio.open(tmp_path / "prediction.tif") as file:
        assert (file.crs.to_epsg(), file.descriptions[2]) == (32632, "2003-01-01")
        assert_allclose(file.bounds, [480_000, 5_500_000, 520_000, 5_540_000])
        assert_allclose(file.read()[:, 1, 2], IN_CELL["prediction"], rtol=1e-6)
        assert np.argwhere(np.isnan(file.read(1))).tolist() == [[2, 0]]


def test_a_delta_models_maps_keep_their_parts_and_give_an_index(tmp_path):
    with xr.open_dataset(FILE.with_name("maps-0.3.0.nc")) as maps:
        last = maps.cfstm.zonal(base=0).iloc[-1]
        found = last[["prediction", "sd", "index", "index_lower"]].to_numpy(float)
        assert_allclose(found, [3.089125, 0.522957, 123.27865, 69.271032], rtol=1e-4)
        assert "Family  delta_gamma" in maps.cfstm.summary()
        names = [path.name for path in maps.cfstm.to_geotiff(tmp_path, ["presence", "fixed"])]
    assert names == ["presence.tif", "fixed_presence.tif", "fixed_amount.tif"]
