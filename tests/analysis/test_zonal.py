import warnings

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from made_up_draws import with_draws, with_support
from made_up_maps import in_degrees, random_maps
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import DataWarning, InputError
from xcfstm.analysis.zonal import zonal
from xcfstm.grids.cf import georeference
from xcfstm.writers.netcdf import to_netcdf

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")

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


@pytest.mark.parametrize("form", ["fresh", "turned", "computed", "reopened"])
def test_intervals_are_those_of_the_draws_means(areas, form, tmp_path):
    maps = given = with_support(with_draws(random_maps(chunks=(12, 16))))
    if form == "turned":
        given = maps.isel(x=slice(None, None, -1)).transpose("x", ..., "draw")
    if form == "computed":
        given = maps.compute()
    if form == "reopened":
        maps.to_netcdf(tmp_path / "maps.nc")
        given = xr.open_dataset(tmp_path / "maps.nc")
    table = zonal(given, areas, base=2001)
    assert list(table.columns) == [
        "time", "prediction", "sd", "lower", "upper", "index", "index_lower", "index_upper",
        "support", "coverage",
    ]  # fmt: skip
    maps = maps.compute()
    for label, shape in zip(areas.index, SHAPES, strict=True):
        rows = table.loc[label]
        means, _ = by_clipping(maps.prediction_draw, shape)
        assert_allclose(rows.sd, means.std(axis=0, ddof=1), 1e-4)
        assert_allclose([rows.lower, rows.upper], np.quantile(means, [0.025, 0.975], axis=0), 1e-5)
        index = np.quantile(100 * means / means[:, [1]], [0.025, 0.975], axis=0)
        assert_allclose([rows.index_lower, rows.index_upper], index, 1e-5)
        assert_allclose(rows.support, by_clipping(maps.support, shape)[0], 1e-5)


def test_only_the_prediction_gets_support_and_intervals():
    computed = []
    maps = with_support(with_draws(random_maps(), computed=computed))
    assert list(zonal(maps, variable="sd").columns) == ["time", "sd", "coverage"]
    assert list(zonal(maps.sd).columns) == ["time", "sd", "coverage"]
    assert not computed
    by_draw = zonal(maps, variable="prediction_draw").set_index(["draw", "time"]).prediction_draw
    assert_allclose(by_draw, maps.prediction_draw.mean(["y", "x"]).values.ravel(), 1e-5)


def test_no_draw_is_computed_twice_nor_outside_the_polygons():
    computed = []
    maps = with_draws(random_maps(2, chunks=(10, 10)), computed=computed)
    corners = [shapely.box(300_010, 4_598_010, 300_500, 4_598_500)]
    corners.append(shapely.box(302_500, 4_599_500, 302_990, 4_599_990))
    zonal(maps, gpd.GeoSeries(corners, crs=32617), base=2000)
    assert len(computed) == len(set(computed)) == 5 * 2 * 2
    assert {index[2:] for index in computed} == {(1, 0), (0, 2)}


def test_a_cluster_gives_the_same_table(areas):
    distributed = pytest.importorskip("distributed")
    maps = with_support(with_draws(random_maps(2, chunks=(12, 16)), per_chunk=20))
    expected = zonal(maps, areas, base=2000)
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None):
        pd.testing.assert_frame_equal(zonal(maps, areas, base=2000), expected, rtol=1e-5)


@pytest.mark.parametrize(("unit", "per_cell"), [("km2", 0.01), ("ha", 1), ("m2", 1e4), ("cell", 1)])
def test_totals_of_the_whole_map(unit, per_cell):
    maps = with_draws(georeference(random_maps(chunks=(7, 11)), 3035))  # An equal-area CRS.
    table = zonal(maps, total_per=unit)
    assert list(table.index) == [0] * 4
    assert_allclose(table.prediction, per_cell * maps.prediction.sum(["y", "x"]), 1e-5)
    totals = per_cell * maps.prediction_draw.sum(["y", "x"])
    assert_allclose(table.sd, totals.std("draw", ddof=1), 1e-4)
    assert_allclose(table.coverage, maps.prediction.notnull().mean(["y", "x"]))


def test_a_total_over_the_globe_has_the_area_of_the_earth():
    ones = da.ones((600, 1200), chunks=(350, 500))  # Enough cells for neighbours to share an area.
    maps = xr.Dataset(
        {"prediction": (("y", "x"), ones)}, {"y": np.arange(600), "x": np.arange(1200)}
    )
    table = zonal(in_degrees(maps, 0, 90, 0.3), total_per="km2")
    assert table.prediction[0] == pytest.approx(510_065_622, rel=1e-4)


def test_polygons_merge_by_a_column_and_shared_ground_counts_once():
    left = shapely.box(301_000, 4_598_000, 302_000, 4_599_000)
    right = shapely.box(301_500, 4_598_000, 302_500, 4_599_000)
    wards = gpd.GeoDataFrame(
        {"state": ["b", "a", "b"], "coast": [True, True, False]},
        geometry=[left, SHAPES[0], right],
        crs=32617,
        index=[1, 1, 2],
    )
    maps = random_maps()
    table = zonal(maps, wards, by="state")
    assert (table.index.name, list(table.index.unique())) == ("state", ["a", "b"])
    assert_allclose(table.prediction["b"], by_clipping(maps.prediction, left | right)[0], 1e-5)
    assert len(wards.join(table, on="state")) == 12
    pd.testing.assert_frame_equal(zonal(maps, wards.set_index("state"), by="state"), table)
    assert zonal(maps, wards, by=["state", "coast"]).index.unique().size == 3
    with pytest.warns(DataWarning, match="'state' is missing in 1 of 3 polygons"):
        assert set(zonal(maps, wards.assign(state=["b", None, "b"]), by="state").index) == {"b"}


def test_tables_that_would_mislead_come_with_a_warning():
    maps = with_draws(random_maps())
    for prediction in (1000 * maps.prediction, maps.prediction.where(maps.x > 301_000)):
        with pytest.warns(DataWarning, match="does not match 'prediction'"):
            zonal(maps.assign(prediction=prediction))
    with pytest.warns(DataWarning, match="With 1 draw, the intervals"):
        assert zonal(maps.isel(draw=[0])).sd.isna().all()
    gaps = maps.where((maps.time.dt.year != 2001) | (maps.x > 301_000))
    with pytest.warns(DataWarning, match="totals cannot be compared"):
        zonal(gaps, total_per="km2")
    zonal(gaps.where(gaps.prediction.notnull().all("time")), total_per="km2")


def test_a_year_is_a_base_of_yearly_means_but_not_of_days():
    days = pd.date_range("2004-12-30", periods=4)
    maps = random_maps().assign_coords(time=("time", days, {"frequency": "D"}))
    with pytest.raises(InputError, match=r"holds 2 of the maps' times.*base='2005-01-01'"):
        zonal(maps, base="2005")
    for period in ("YS", "YE"):
        assert zonal(maps.resample(time=period).mean(), base=2005)["index"].iloc[1] == 100


@pytest.mark.parametrize(
    ("step", "freq", "base", "label"),
    [("2QS", "Q", 2014, "2014"), ("20D", "D", "2014-01", "2014-01")],
)
def test_means_made_as_the_hint_says_are_named_by_their_period(tmp_path, step, freq, base, label):
    times = pd.date_range("2014", periods=4, freq=step)
    maps = random_maps().assign_coords(time=("time", times, {"frequency": freq}))
    with (
        pytest.raises((InputError, DataWarning)) as raised,
        warnings.catch_warnings(action="error"),
    ):
        maps.cfstm.change(start=base)
    names = {"maps": maps}
    exec(str(raised.value).partition("in Python: ")[2], names)
    names["maps"].prediction.cfstm.to_geotiff(tmp_path / "{time}.tif")
    assert min(path.stem for path in tmp_path.glob("*.tif")) == label
    assert maps.time.attrs["frequency"] == freq


def test_totals_and_merges_that_make_no_sense_are_refused(areas):
    maps = random_maps()
    logged = maps.assign_attrs(response="np.log(catch)", response_log_base=np.e)
    for given, options, cause in [
        (maps, {"total_per": "acre"}, "not a unit of area.*'km2'"),
        (maps, {"total_per": "ha", "variable": "sd"}, "not the error of a total"),
        (logged, {"total_per": "ha"}, "not a total of the response"),
        (maps, {"by": "ward"}, "none were given"),
        (maps, {"by": "state", "polygons": areas}, "no column.*'ward'"),
        (maps, {"polygons": "sd"}, "variable='sd'"),
    ]:
        with pytest.raises(InputError, match=cause):
            zonal(given, **options)


@pytest.mark.parametrize("chunks", [None, (5, 10)])
def test_rings_that_touch_the_edges_of_blocks_and_parts_that_overlap_are_weighed_rightly(chunks):
    rng = np.random.default_rng(0)

    def box():
        west, south = rng.integers(-2, 7) * 500, rng.integers(-2, 5) * 500
        width, height = rng.integers(1, 3, 2) * 500
        return shapely.box(*np.add([west, south, west + width, south + height], [3e5, 4_598e3] * 2))

    around = shapely.box(298_000, 4_596_000, 306_000, 4_603_000)
    parts = [[box(), box(), box(), SHAPES[0]] for _ in range(30)]
    holed = [around - box() - box() for _ in range(30)]
    shapes = [*holed, *map(shapely.MultiPolygon, parts), shapely.GeometryCollection(parts[0])]
    maps = random_maps(n_steps=1, chunks=chunks)
    table = zonal(maps, gpd.GeoSeries(shapes, crs=32617))
    merged = [*holed, *map(shapely.union_all, [*parts, parts[0]])]
    expected = np.array([by_clipping(maps.prediction.compute(), shape) for shape in merged])
    assert_allclose(table[["prediction", "coverage"]], expected[..., 0], rtol=1e-5)


@pytest.mark.parametrize("n_steps", [2, 12])
def test_gaps_are_named_only_if_they_move_a_mean(n_steps, stored):
    maps = random_maps(n_steps)[["prediction"]]
    is_whole = maps.time != maps.time[1]
    maps["prediction"] = maps.prediction + (maps.x - 300_000) / 1000 + 2 * ~is_whole
    with pytest.warns(DataWarning, match="means cannot be compared"):
        zonal(stored(maps.where(is_whole | (maps.x < 302_000))))
    is_clear = xr.DataArray(np.indices((20, 30)).sum(axis=0) % 3 > 0, dims=("y", "x"))
    zonal(maps.where(is_whole | is_clear))
    zonal(maps.where(is_whole))


def test_the_sd_of_a_huge_total_does_not_overflow():
    maps = with_draws(random_maps().drop_dims("scale"))
    usual, huge = (zonal(maps * unit, total_per="m2").sd / unit for unit in (1, 1e17))
    assert_allclose(huge, usual, rtol=1e-2)
