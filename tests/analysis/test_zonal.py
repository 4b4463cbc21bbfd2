import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from made_up_maps import in_degrees, random_maps
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.outputs.cf import georeference
from xcfstm.outputs.netcdf import to_netcdf
from xcfstm.outputs.zonal import zonal

SHAPES = [
    shapely.Point(301_520, 4_599_010)
    .buffer(730)
    .difference(shapely.Point(301_600, 4_599_000).buffer(210)),
    shapely.box(299_500, 4_599_230, 301_040, 4_600_300),  # Partly outside, partly masked.
    shapely.box(302_010, 4_598_510, 302_030, 4_598_520),  # Within one cell.
]


@pytest.fixture
def areas():
    return gpd.GeoDataFrame({"ward": list("abc")}, geometry=SHAPES, crs=32617, index=[30, 10, 20])


def by_clipping(array, shape):
    """The mean at each step, and the share covered, from each cell's intersection."""
    x, y = np.meshgrid(array.x, array.y)
    area = shapely.area(shapely.intersection(shapely.box(x - 50, y - 50, x + 50, y + 50), shape))
    known = (area * array.notnull().values).sum(axis=(-2, -1))
    return np.nansum(area * array.values, axis=(-2, -1)) / known, known / shape.area


@pytest.mark.parametrize("form", ["fresh", "turned", "reopened", "degrees"])
def test_means_match_clipped_cells_and_join_back(areas, form, tmp_path):
    maps = given = random_maps(chunks=(7, 11))
    if form == "turned":
        given = maps.isel(y=slice(None, None, -1)).transpose("x", ..., "y").chunk(time=3)
    if form == "reopened":
        given = xr.open_dataset(to_netcdf(maps, tmp_path / "maps.nc"))
    table = zonal(given, areas.segmentize(20).to_crs(4326) if form == "degrees" else areas)
    assert list(table.columns) == ["time", "prediction", "coverage"]
    joined = areas.join(table)
    for ward, shape in zip("abc", SHAPES, strict=True):
        rows = joined[joined.ward == ward]
        assert_array_equal(rows.time, maps.time)
        assert_allclose([rows.prediction, rows.coverage], by_clipping(maps.prediction, shape), 1e-5)


@pytest.mark.parametrize("crs", [4326, 3857])
def test_cells_count_by_their_area_on_the_ground(crs):
    maps = in_degrees(random_maps(1), 0, 70, 1).rename(lon="x", lat="y")
    if crs == 3857:
        maps = maps.assign_coords(x=maps.x * 1e5, y=maps.y * 1.5e5)
    maps = georeference(maps.assign(prediction=(maps.y + 0 * maps.x) ** 4), crs)
    half_x, half_y = (0.5, 0.5) if crs == 4326 else (0.5e5, 0.75e5)
    cells = gpd.GeoSeries(shapely.box(0, maps.y - half_y, 2 * half_x, maps.y + half_y), crs=crs)
    geod = pyproj.Geod(ellps="WGS84")
    ground = [geod.geometry_area_perimeter(cell)[0] for cell in cells.to_crs(4326)]
    table = zonal(maps, gpd.GeoSeries([shapely.box(*cells.total_bounds)], crs=crs))
    assert list(table.columns) == ["prediction", "coverage"]
    assert table.prediction[0] == pytest.approx(np.average(maps.y**4, weights=ground), rel=1e-4)


def test_polygons_across_180():
    maps = in_degrees(random_maps(), 170, 0, 1)
    halves = shapely.box(178, -18, 180, -16) | shapely.box(-180, -18, -177, -16)
    whole = gpd.GeoSeries([shapely.box(178, -18, 183, -16)], crs=4326)
    expected = zonal(in_degrees(maps.rename(lon="x", lat="y"), 0, 0, 1), whole.translate(-170))
    for polygons in (whole, gpd.GeoSeries([halves], crs=4326), whole.to_crs(3832)):
        pd.testing.assert_frame_equal(zonal(maps, polygons), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "base", [2001, "2001", "2001-06-30", pd.Timestamp("2001"), np.datetime64("2001-01-01")]
)
def test_the_index_is_100_at_the_base(areas, base):
    table = zonal(random_maps().isel(time=[3, 0, 1]), areas, base=base).loc[10]
    assert_allclose(table["index"], 100 * table.prediction / table.prediction.iloc[2])
    assert table["index"].iloc[2] == 100


def test_the_index_undoes_a_log_in_the_formula(areas):
    maps = random_maps()
    growth = xr.DataArray([1, 1.1, 1.5, 0.8], {"time": maps.time})
    logged = maps.assign(prediction=np.log10(maps.prediction[0].drop_vars("time") * growth))
    logged = georeference(logged.assign_coords(time=maps.time), 32617)
    table = zonal(logged.assign_attrs(response_log_base=10), areas, base=maps.time[0])
    assert_allclose(table["index"], [100, 110, 150, 80] * 3)


def test_other_dimensions_become_columns(areas):
    maps = random_maps()
    table = zonal(maps, areas, "component").loc[30]
    assert list(table.columns) == ["time", "scale", "bandwidth", "component", "coverage"]
    assert_allclose(table.component, by_clipping(maps.component, SHAPES[0])[0].ravel(), 1e-5)
    step = zonal(maps.isel(time=2), areas)
    assert list(step.time) == [pd.Timestamp("2002")] * 3


def test_awkward_polygons_are_mended_or_counted():
    x, y = 301_000, 4_598_500
    bow_tie = shapely.Polygon([(x, y), (x + 800, y + 800), (x + 800, y), (x, y + 800)])
    masked = shapely.box(300_010, 4_599_900, 300_090, 4_599_990)
    mixed = shapely.GeometryCollection([SHAPES[2], shapely.Point(x, y)])
    shapes = [bow_tie, mixed, None, masked, shapely.box(0, 0, 1, 1)]
    maps = random_maps(1)
    with pytest.warns(DataWarning, match=r"3 of 5 polygons \(the first is 2\)"):
        table = zonal(maps, gpd.GeoSeries(shapes, crs=32617))
    means = [
        by_clipping(maps.prediction, s)[0][0] for s in (shapely.make_valid(bow_tie), SHAPES[2])
    ]
    assert_allclose(table.prediction, [*means, np.nan, np.nan, np.nan], 1e-5)
    assert_allclose(table.coverage, [1, 1, 0, 0, 0], 1e-5)


def test_bad_input_is_explained(areas):
    maps = random_maps()
    for polygons, options, cause in [
        (areas.centroid, {}, "3 of 3 .* points or lines"),
        (areas.set_crs(None, allow_override=True), {}, "no CRS"),
        (areas.translate(1e5), {}, "No polygon overlaps"),
        (SHAPES[0], {}, "must be a GeoDataFrame"),
        (areas, {"base": 1990}, "none of the steps"),
        (areas, {"base": [2000, 2001]}, "single time"),
    ]:
        with pytest.raises(InputError, match=cause):
            zonal(maps, polygons, **options)
    with pytest.warns(DataWarning, match="repeats labels"):
        zonal(maps, areas.set_axis([1, 1, 2]))
