import shutil
import subprocess

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from made_up_grids import CRS, SIDE, SOUTH, WEST, points_at, stations

import xcfstm
from xcfstm import InputError, make_grid

RING = shapely.Point(WEST, SOUTH).buffer(9000) - shapely.Point(WEST + 1234, SOUTH).buffer(3000)


def mask_at(grid, points):
    points = points.to_crs(grid.rio.crs).geometry
    where = {"x": xr.DataArray(points.x.to_numpy()), "y": xr.DataArray(points.y.to_numpy())}
    return grid.mask.sel(where, method="nearest", tolerance=grid.rio.resolution()[0]).values


def test_polygon_mask_is_true_where_cell_centres_are_inside():
    island = shapely.box(WEST + 12_010, SOUTH + 10, WEST + 14_010, SOUTH + 2010)
    area = gpd.GeoSeries([RING | island, None, shapely.Polygon()], crs=CRS)
    grid = make_grid(area, 500)
    assert grid.mask.dims == ("y", "x")
    assert grid.mask.dtype == bool
    expected = shapely.contains_xy(area[0], *np.meshgrid(grid.x, grid.y))
    np.testing.assert_array_equal(grid.mask, expected)
    assert grid.rio.resolution() == (500, -500)
    assert grid.rio.bounds() == (WEST - 9000, SOUTH - 9000, WEST + 14_500, SOUTH + 9000)


def test_edges_of_a_polygon_bend_with_the_projection():
    box = gpd.GeoSeries([shapely.box(-109, 37, -102, 41)], crs=4326)
    grid = make_grid(box, 3000)
    assert pyproj.CRS(grid.rio.crs).axis_info[0].unit_name == "metre"
    back = pyproj.Transformer.from_crs(grid.rio.crs, 4326, always_xy=True)
    inside = shapely.contains_xy(box[0], *back.transform(*np.meshgrid(grid.x, grid.y)))
    assert (grid.mask != inside).sum() <= 2


def test_resolution_is_in_the_units_of_the_grid():
    area = gpd.GeoSeries([shapely.box(0.3, 50.1, 1.2, 50.7)], crs=4326)
    degrees = make_grid(area, 0.1, crs=4326)
    assert degrees.mask.shape == (6, 9)
    assert degrees.mask.all()
    feet = make_grid(gpd.GeoSeries([shapely.box(1e6, 2e5, 1.01e6, 2.2e5)], crs=2263), 1000)
    assert feet.rio.crs.to_epsg() == 2263
    assert feet.mask.shape == (20, 10)


@pytest.mark.parametrize(("crs", "resolution"), [(None, 10_000), (4326, 0.1)])
def test_an_area_across_the_date_line_gets_a_small_grid(crs, resolution):
    halves = [shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -179, -16)]
    grid = make_grid(gpd.GeoSeries(halves, crs=4326), resolution, crs)
    assert 30 <= grid.sizes["x"] <= 35
    assert grid.mask.mean() > 0.85
    points = points_at([178.2, 179.5, -179.3, -179.8], [-17, -16.2, -17.5, -16.6], 4326)
    assert make_grid(points, resolution, crs).sizes["x"] < 60


@pytest.mark.parametrize("n_sites", [30, 3000])
def test_mask_fills_the_gaps_between_points_and_stops_soon_after(n_sites):
    rng = np.random.default_rng(0)
    radius, angle = 20_000 * np.sqrt(rng.random(n_sites)), rng.uniform(0, 2 * np.pi, n_sites)
    points = points_at(WEST + radius * np.cos(angle), SOUTH + radius * np.sin(angle))
    grid = make_grid(points, 400)
    distance = np.hypot(grid.y - SOUTH, grid.x - WEST)
    assert mask_at(grid, points).all()
    assert grid.mask.where(distance < 14_000, True).all()
    assert not grid.mask.where(distance > (26_000 if n_sites == 30 else 21_500), False).any()


def test_mask_leaves_out_the_ground_between_distant_clusters():
    x, y = np.random.default_rng(0).uniform(0, 5000, (2, 400))
    grid = make_grid(points_at(WEST + x + 30_000 * (np.arange(400) % 2), SOUTH + y), 250)
    assert not grid.mask.sel(x=slice(WEST + 8000, WEST + 27_000)).any()


def test_repeated_rows_their_order_and_missing_geometry_change_nothing():
    points = stations()
    once = points.drop_duplicates("geometry").sample(frac=1, random_state=0)
    points.loc[0, "geometry"] = None
    xr.testing.assert_identical(make_grid(points, 1000), make_grid(once, 1000))


@pytest.mark.parametrize("x", [[0], [0, 0], [0, 1000, 2000, 3000]])
def test_one_point_or_a_line_of_points_is_covered(x):
    points = points_at(WEST + np.array(x), np.full(len(x), SOUTH))
    grid = make_grid(points, 200)
    assert min(grid.mask.shape) >= 2
    assert mask_at(grid, points).all()


def test_grid_keeps_its_crs_through_a_plain_netcdf_file(tmp_path):
    grid = make_grid(stations(), 2000)
    grid.to_netcdf(tmp_path / "grid.nc")
    with xr.open_dataset(tmp_path / "grid.nc") as reopened:
        assert reopened.rio.crs.to_epsg() == 32632
        assert reopened.mask.dtype == bool


@pytest.mark.parametrize(
    ("area", "resolution", "crs", "message"),
    [
        *[(RING, bad, None, "above zero") for bad in (0, -5, np.nan, np.inf, "250", True, None)],
        (RING, 0.01, None, "1,800,000 rows.*400,000,000 cells.*metre"),
        (RING, 1e-300, None, "limit of 400,000,000 cells"),
        (RING, 250, 4326, "in degrees"),
        (RING, 250, "EPSG:0", "not a known CRS"),
        (RING, SIDE, None, "No cell centre"),
        (RING.exterior, 250, None, "1 line.*buffer"),
        (None, 250, None, "no geometry"),
    ],
)
def test_bad_arguments_are_refused(area, resolution, crs, message):
    with pytest.raises(InputError, match=message):
        make_grid(gpd.GeoSeries([area], crs=CRS), resolution, crs)


def test_areas_without_a_believable_place_are_refused():
    with pytest.raises(InputError, match="no CRS"):
        make_grid(gpd.GeoSeries([RING]), 250)
    with pytest.raises(InputError, match=r"GeoSeries\(\[shape\]"):
        make_grid(RING, 250)
    with pytest.raises(InputError, match="cannot be longitude and latitude"):
        make_grid(gpd.GeoSeries([RING], crs=4326), 250)


def test_lucas_county_has_the_area_of_its_mask():
    grid = make_grid(xcfstm.datasets.lucas_houses(), 250)
    assert grid.mask.sum() * 0.25**2 == pytest.approx(883, rel=0.1)  # Its land, in km².


@pytest.mark.parametrize("name", ["ring.gpkg", "ring.shp", "ring.geojson", "ring.parquet"])
def test_a_path_gives_the_grid_of_its_shapes(tmp_path, name):
    area = gpd.GeoDataFrame(geometry=[RING], crs=CRS)
    (area.to_parquet if name.endswith("parquet") else area.to_file)(tmp_path / name)
    xr.testing.assert_identical(make_grid(tmp_path / name, 1000), make_grid(area, 1000))


def test_a_path_without_shapes_is_refused(tmp_path):
    (tmp_path / "sales.csv").write_text("lon,lat\n9,50\n")
    with pytest.raises(InputError, match="read_points"):
        make_grid(str(tmp_path / "sales.csv"), 1000)
    with pytest.raises(InputError, match="There is no file"):
        make_grid(tmp_path / "absent.gpkg", 1000)


@pytest.mark.parametrize(
    ("crs", "strays"),
    [(4326, [(0, 0)] * 3), (CRS, [(0, 0)]), (4326, [(49.8, 9.0)]), (4326, [(0, 0), (-9.0, 49.8)])],
)
def test_stray_points_are_named_with_a_line_that_removes_them(crs, strays):
    sound = stations(25).to_crs(crs).geometry
    points = gpd.GeoSeries([*sound, *shapely.points(strays)], crs=crs)
    with pytest.warns(xcfstm.DataWarning, match=f"because of {len(strays)} of") as caught:
        make_grid(points, 50_000)
    line = str(caught[0].message).rpartition(": points = ")[2].rstrip(".")
    assert eval(line, {"points": points}).tolist() == sound.tolist()


@pytest.mark.filterwarnings("error::xcfstm.DataWarning")
def test_two_towns_or_a_plot_measured_from_its_corner_are_not_strays():
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 60))
    assert make_grid(points_at(np.append(x, 0), np.append(y, 0)), 100).mask.any()
    assert make_grid(points_at(WEST + x + 5e4 * (np.arange(60) < 15), SOUTH + y), 500).mask.any()


def test_cells_over_longitude_and_latitude_have_their_stated_area():
    area = gpd.GeoSeries([shapely.box(-120, 25, -70, 50)], crs=4326)
    grid = make_grid(area, 20_000)
    true_area, _ = area.crs.get_geod().geometry_area_perimeter(area.segmentize(0.1).iloc[0])
    assert int(grid.mask.sum()) * 20_000**2 == pytest.approx(true_area, rel=2e-3)


@pytest.mark.skipif(not shutil.which("gdalwarp"), reason="needs GDAL's programs")
@pytest.mark.parametrize("name", ["mask.nc", "mask.tif"])
def test_the_systems_gdal_can_warp_a_grid_of_longitude_and_latitude(tmp_path, name):
    area = gpd.GeoSeries([shapely.box(7, 48, 14, 54)], crs=4326)
    mask = make_grid(area, 20_000).mask.astype("float32")
    mask.cfstm.to_netcdf(tmp_path / "mask.nc")
    mask.cfstm.to_geotiff(tmp_path)
    subprocess.run(["gdalwarp", "-t_srs", "EPSG:4326", name, "out.tif"], cwd=tmp_path, check=True)
    with rasterio.open(tmp_path / "out.tif") as warped:
        values = warped.sample([(7.4, 48.4), (13.6, 53.6), (6.7, 53.5)])
        assert [value.item() for value in values] == [1, 1, 0]
