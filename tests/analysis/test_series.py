import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from made_up_draws import with_draws
from made_up_maps import in_degrees, random_maps
from numpy.testing import assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.analysis.series import at
from xcfstm.writers.geotiff.write import to_geotiff


def points(x, y, crs=32617, index=None):
    return gpd.GeoSeries(shapely.points(x, y), index=index, crs=crs)


def test_at_reads_the_cells_that_rasterio_does(stored, computing_fails, tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(300_000, 303_000, 40), rng.uniform(4_598_000, 4_600_000, 40)
    places = points(x, y, index=[f"p{i}" for i in range(40)]).to_crs(4326)
    maps = stored(random_maps(chunks=(8, 16)).isel(y=slice(None, None, -1)))
    with computing_fails():
        series = at(maps, places)
    assert series.component.dims == ("scale", "time", "point")
    assert series.sd.chunks
    assert list(series.point.values) == list(places.index)
    with rasterio.open(to_geotiff(maps, tmp_path, "sd")[0]) as file:
        assert_array_equal(series.sd.T, list(file.sample(zip(x, y, strict=True))))


def test_at_gives_nan_outside_the_grid():
    maps = random_maps()
    places = points([302_999, 303_001, 302_000], [4_598_001] * 3, index=[7, 8, 9])
    places[9] = None
    with pytest.warns(DataWarning, match=r"2 of 3 points .* \(the first is 8\)"):
        series = at(maps, places)
    assert_array_equal(series.prediction.sel(point=7), maps.prediction[:, -1, -1])
    assert series.prediction.sel(point=[8, 9]).isnull().all()
    assert_array_equal(series.x, [302_950, np.nan, np.nan])


def test_at_takes_either_longitude_convention():
    maps = in_degrees(random_maps(), 170, 0, 1)
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])
    series = at(maps, points([-170.5, 189.5], [-9.5, -9.5], 4326, index))
    assert_array_equal(series.sd.T, [maps.sd.sel(lon=189.5, lat=-9.5)] * 2)


def test_bad_input_is_explained():
    maps = random_maps()
    for arguments, cause in [
        ((maps, points([0], [0])), "No point lies on the maps"),
        ((maps, points([0], [0], None)), "no CRS"),
        ((maps, [(0, 0)]), "must be a GeoDataFrame"),
    ]:
        with pytest.raises(InputError, match=cause):
            at(*arguments)


def test_at_keeps_draws_and_terms_and_computes_each_chunk_once():
    computed = []
    maps = with_draws(random_maps(chunks=(10, 15)), n_draws=4, per_chunk=2, computed=computed)
    maps["coefficient"] = maps.sd * xr.DataArray([1, 2], {"term": ["depth", "slope"]})
    with pytest.warns(DataWarning, match="1 of 3 points"):
        series = at(maps, points([302_950, 302_850, 0], [4_598_050] * 3)).compute()
    assert len(computed) == len(set(computed)) == 2 * 4
    assert_array_equal(series.prediction_draw[..., :2], maps.prediction_draw[..., -1, [-1, -2]])
    assert_array_equal(series.coefficient.sel(term="slope", point=0), 2 * maps.sd[:, -1, -1])
    assert series.prediction_draw.sel(point=2).isnull().all()
