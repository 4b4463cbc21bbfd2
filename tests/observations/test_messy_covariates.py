"""Formulas, columns and rasters as people have them, from the public calls to the maps."""

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from clean_input import GRID, POINTS, assert_same, clean, fit
from made_up_grids import CRS, SIDE, SOUTH, WEST, cells_as_points, full_grid
from numpy.testing import assert_allclose

import xcfstm
from xcfstm import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
BARE = POINTS.drop(columns="height")


@pytest.mark.parametrize(
    "formula",
    [
        "z ~ soil * height",
        "z ~ C(soil, contr.sum):rain + C(time)",
        "z ~ cr(height, df=4) + bs(rain, df=4, extrapolation='clip')",
        "z ~ poly(height, 2) + scale(rain) + center(index) + height:time",
    ],
)
def test_a_cell_has_one_value_whatever_else_is_predicted(formula):
    grid, model = full_grid(), xcfstm.fit(POINTS, formula)
    whole = grid.cfstm.predict(model).prediction.values
    assert_same(grid.chunk(x=8, time=2).cfstm.predict(model), whole)
    assert_same(grid.isel(time=[3], y=[5], x=[7]).cfstm.predict(model), whole[3, 5, 7])
    assert_same(model.predict(cells_as_points(grid)), whole.ravel())


@pytest.mark.parametrize("name", ["floor area", "b.1", "m²", "標高", "a/b", "<b>x</b>"])
def test_awkward_names_reach_the_files_as_text(tmp_path, name):
    points = POINTS.rename(columns={"height": name, "z": f"{name} 2"})
    maps = fit(points, GRID.rename(height=name), f"`{name} 2` ~ scale(`{name}`)")
    with xr.open_dataset(maps.cfstm.to_netcdf(tmp_path / "maps.nc")) as reopened:
        assert_same(reopened)
        assert reopened.prediction.long_name == f"Predicted {name} 2"
        assert name in reopened.cfstm.summary()
        assert "<b>x" not in reopened.cfstm.summary()._repr_html_() + reopened._repr_html_()


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_columns(backend):
    table = pd.DataFrame(POINTS.drop(columns="geometry")).convert_dtypes(dtype_backend=backend)
    points = gpd.GeoDataFrame(table, geometry=POINTS.geometry)
    assert_same(fit(points, formula="z ~ height + soil"), clean("z ~ height + soil"))


@pytest.mark.parametrize(
    ("name", "value", "message"), [("soil", "peat", "'peat'"), ("height", 0, "54 rows.*logarithm")]
)
def test_a_lazy_grid_reports_new_levels_and_logs_of_zero_when_computed(name, value, message):
    formula, spoilt = "z ~ log(height) + soil", GRID.x < WEST + 5000
    maps = fit(grid=GRID.assign({name: GRID[name].where(~spoilt, value)}).chunk(), formula=formula)
    with pytest.warns(DataWarning, match=message):
        assert_same(maps, np.where(spoilt, np.nan, clean(formula)))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        *[("soil", slip, f"differ only.*{slip!r}") for slip in ("Clay", "clay ", "clay.", "ｃlay")],
        ("soil", " ", "blank level ' '"),
        ("height", -9999, r"is -9999 in 4 of 400 rows.*\(106.* to 496"),
        ("height", 999, "is 999 in 4 of"),
        ("height", 31_000, "is 31000 in 4 of"),
    ],
)
@pytest.mark.parametrize("partitioned", [False, True])
def test_slips_and_codes_among_covariates_are_named(name, value, message, partitioned):
    points = POINTS.assign(**{name: POINTS[name].mask(POINTS.index % 100 == 0, value)})
    points = dask_geopandas.from_geopandas(points, npartitions=3) if partitioned else points
    with pytest.warns(DataWarning, match=message):
        summary = xcfstm.fit(points, "z ~ height + soil").summary()
    assert f"! {name!r}" in summary


def test_indicators_and_long_tails_are_not_taken_for_codes():
    tail = np.random.default_rng(0).lognormal(0, 2, len(POINTS))
    points = POINTS.assign(tail=tail, flag=999 * (tail > 1))
    assert len(xcfstm.fit(points, "z ~ tail + flag + index").coefficients) == 4


@pytest.fixture(scope="module")
def rasters(tmp_path_factory):
    """A folder with whole heights that lack their first column, and the maps that those give."""
    folder = tmp_path_factory.mktemp("rasters")
    height = GRID.height.round().where(GRID.x > WEST + 2000)
    packed = height.fillna(-9999).astype("int16").rio.write_nodata(-9999)
    packed.rio.to_raster(folder / "dem.tif")
    packed.rename(None).rio.to_raster(folder / "unnamed.tif")
    packed.to_netcdf(folder / "dem.nc")
    with pytest.warns(DataWarning, match="25 of 400"):
        return folder, fit(BARE, height).prediction.values


def from_odc(folder):
    import odc.geo.xr

    raster = rioxarray.open_rasterio(folder / "dem.tif").squeeze()
    options = {"nodata": -9999, "crs_coord_name": "crs"}
    return odc.geo.xr.wrap_xr(raster.values, raster.odc.geobox, **options).rename("height")


@pytest.mark.parametrize(
    "opened",
    [
        lambda folder: rioxarray.open_rasterio(folder / "dem.tif"),
        lambda folder: rioxarray.open_rasterio(folder / "dem.tif", masked=True, chunks={"x": 8}),
        lambda folder: xr.open_dataset(folder / "dem.tif", engine="rasterio").band_data,
        lambda folder: xr.open_dataset(folder / "dem.nc").height.transpose("x", "y"),
        from_odc,
    ],
)
def test_a_raster_however_opened_gives_the_same_maps_and_combines_with_them(rasters, opened):
    folder, expected = rasters
    raster = opened(folder)
    with pytest.warns(DataWarning, match="25 of 400"):
        maps = fit(BARE, raster)
    assert_same(maps, expected)
    difference = maps.prediction - raster
    assert (difference.size, difference.rio.crs.to_epsg()) == (expected.size, 32632)


def test_nodata_that_arithmetic_has_changed_is_noticed(rasters):
    with xr.set_options(keep_attrs=True):  # Older xarray would lose the band's name.
        kilometres = rioxarray.open_rasterio(rasters[0] / "dem.tif") / 1000
    with pytest.warns(DataWarning, match=r"-9\.999 in 25 of 400 rows.*masked=True"):
        fit(BARE, kilometres)


@pytest.mark.parametrize(
    ("apart", "cure"), [(False, r"to_dataset\(name='height'\)"), (True, "'band_1': 'height'")]
)
def test_a_band_without_a_name_is_pointed_out(rasters, apart, cure):
    with pytest.raises(InputError, match=f"grid has only 'band_1'.*{cure}"):
        fit(BARE, rioxarray.open_rasterio(rasters[0] / "unnamed.tif", band_as_variable=apart))


def test_a_raster_assigned_to_other_cells_is_explained():
    grid = xcfstm.make_grid(POINTS, 1000).assign(height=GRID.height)
    with pytest.warns(DataWarning, match="all NaN.*reproject_match"):
        fit(POINTS, grid)
    with pytest.warns(DataWarning, match="reproject_match"), pytest.raises(InputError):
        fit(BARE, grid)


def test_a_rotated_raster_is_refused_with_a_hint_that_works(tmp_path):
    place = Affine(2000, 300, WEST - 3000, 300, -2000, SOUTH + SIDE - 3000)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 21, 18, 1, CRS, place, "float64") as file:
        file.write(GRID.height.values, 1)
    raster = rioxarray.open_rasterio(tmp_path / "a.tif")
    with pytest.raises(InputError, match=r"rotated.*raster\.rio\.reproject\(raster\.rio\.crs\)"):
        fit(grid=raster, formula="z ~ 1")
    assert (
        fit(grid=raster.rio.reproject(raster.rio.crs), formula="z ~ 1").prediction.notnull().all()
    )


def test_trawl_tows_off_the_depth_raster_are_counted_and_leave_no_trace(shared_data):
    tows = xcfstm.read_points(shared_data / "pcod.parquet", crs=32609).drop(columns="depth")
    depth = rioxarray.open_rasterio(shared_data / "qcs_depth.tif")
    model = {"formula": "present ~ poly(log(depth), 2)", "family": "binomial"}
    with pytest.warns(DataWarning, match="17 of 2,143") as caught:
        maps = fit(tows, depth, **model).isel(time=0)
    assert "1 outside the grid, 16 on nodata" in str(caught[0].message)

    with rasterio.open(shared_data / "qcs_depth.tif") as file:
        tows["depth"] = np.ravel(list(file.sample(zip(tows.x, tows.y, strict=True))))
    assert_allclose(
        maps.prediction, fit(tows.query("depth > 0"), depth, **model).prediction[0], 1e-4
    )
    assert (maps.prediction.isnull() == (depth == -9999)).all()
