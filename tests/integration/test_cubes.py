"""Cubes and station series as observations, against the same rows given as points."""

import numpy as np
import pytest
import xarray as xr
from made_up_cubes import as_points, cloudy
from made_up_fits import observed, rms
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import xcfstm
from xcfstm import DataWarning, InputError
from xcfstm.cli import main

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
FORMULA = "v ~ height"


@pytest.fixture(scope="module")
def cube():
    return cloudy()


@pytest.fixture(scope="module")
def by_points(cube):
    return xcfstm.fit(as_points(cube).dropna(), FORMULA)


@pytest.fixture(scope="module")
def filled(cube):
    return cube.cfstm.fill(FORMULA, draws=32).compute()


@pytest.fixture(scope="module")
def stations():
    rows = observed("gaussian", 40, 6).rename(columns={"x": "wind", "y": "pm"}).to_crs(4326)
    rows = rows.assign(lon=rows.geometry.x, lat=rows.geometry.y, site="s" + rows.site.astype(str))
    rows = rows[rows.index % 7 > 0]
    series = rows.set_index(["time", "site"])[["pm", "wind"]].to_xarray()
    return rows, series.assign_coords(rows.groupby("site")[["lon", "lat"]].first().to_xarray())


def pack(cube):
    stored = ((cube.v - 10) / 1e-6).round().fillna(-(2**30)).astype(np.int32)
    attrs = {"scale_factor": 1e-6, "add_offset": 10.0, "_FillValue": -(2**30)}
    return cube.assign(v=stored.assign_attrs(attrs))


@pytest.mark.parametrize(
    "change",
    [
        lambda cube: cube,
        lambda cube: cube.transpose("x", "time", "y").sortby("y"),
        lambda cube: cube.chunk(time=3, x=7),
        lambda cube: cube.assign(height=cube.height.chunk(y=9)),
        lambda cube: cube.rename(time="date").expand_dims(band=[1]),
        pack,
    ],
)
def test_a_cube_in_any_form_is_fitted_as_its_points(cube, by_points, change):
    model = xcfstm.fit(change(cube), FORMULA)
    assert_frame_equal(model.coefficients, by_points.coefficients, atol=1e-3)


def test_filling_gives_what_the_model_predicts_at_the_cells_as_sites(cube, by_points, filled):
    points = as_points(cube)
    expected = points[["time", "y", "x"]].join(by_points.predict(points).drop(columns="geometry"))
    expected = expected.set_index(["time", "y", "x"]).to_xarray().reindex_like(filled)
    for name in ("prediction", "sd", "sd_observation"):
        assert_allclose(filled[name], expected[name].where(cube.v.notnull().any("time")), 2e-3)


def test_observations_stay_and_gaps_beat_interpolation_with_honest_errors(cube, filled):
    assert_array_equal(filled.filled.where(cube.v.notnull()), cube.v)
    line = cube.v.interpolate_na("time")
    is_gap = (cube.v.isnull() & line.notnull()).to_numpy()
    miss = (filled.filled - cube.truth).to_numpy()[is_gap]
    assert rms(miss) < 0.8 * rms((line - cube.truth).to_numpy()[is_gap])
    assert 0.88 < np.mean(np.abs(miss) < 1.96 * filled.sd_observation.to_numpy()[is_gap]) < 0.995


def test_draws_keep_the_observations_and_vary_in_the_gaps(cube, filled):
    assert (filled.filled_draw == cube.v).where(cube.v.notnull(), True).all()
    ratio = (filled.filled_draw.std("draw") / filled.sd_observation).where(cube.v.isnull())
    assert 0.8 < ratio.median() < 1.2
    means = filled.cfstm.zonal(variable="filled")
    assert_allclose(means.filled, filled.filled.mean(["y", "x"]), rtol=1e-4)
    assert means.filled.between(means.lower, means.upper).all()


def test_a_cell_that_is_never_seen_is_filled_only_in_a_mask_or_a_single_image(cube, filled):
    assert_array_equal(filled.filled.isnull().all("time"), cube.v.isnull().all("time"))
    assert cube.assign(mask=True).cfstm.fill(FORMULA).filled.notnull().all()
    for image in cube.v.isel(time=0), cube.v.isel(time=[0]), cube.v.isel(time=0).rename(None):
        found = image.cfstm.fill("v ~ 1").filled
        assert found.shape == image.shape
        assert found.notnull().all()


def test_a_cube_in_degrees_with_its_own_names_is_filled_on_its_axes(cube):
    own = cube.drop_vars("spatial_ref").rename(x="lon", y="lat").chunk(time=4)
    own = own.assign_coords(lon=179.9 + np.arange(20) / 100, lat=60 + np.arange(20) / 200)
    found = own.cfstm.fill(FORMULA).filled
    assert found.chunks is not None
    assert rms((found - own.truth).fillna(0)) < 0.25


def test_cross_validation_tells_its_rows_by_place_and_time(cube):
    found = xcfstm.cross_validate(cube, FORMULA, folds=2, by="row").predictions
    at = {"time": found.time, "y": found.geometry.y, "x": found.geometry.x}
    assert_allclose(
        cube.v.sel({dim: xr.DataArray(own.values) for dim, own in at.items()}), found.observed
    )
    assert len(found) == cube.v.count()


def test_a_grid_lends_a_cube_its_covariates(cube):
    grid = cube[["height"]]
    lent, own = (grid.cfstm.fit(each, FORMULA).prediction for each in (cube.v, cube))
    assert_array_equal(lent, own)


@pytest.mark.parametrize("options", [{}, {"site": "site"}])
def test_station_series_are_fitted_as_their_points(stations, options):
    rows, series = stations
    series = series.assign(profile=series.pm.expand_dims(level=[1, 2])).transpose("site", ...)
    found, expected = (xcfstm.fit(each, "pm ~ wind", **options) for each in (series, rows))
    assert_frame_equal(found.predict(rows), expected.predict(rows), atol=1e-4)
    found, expected = (
        xcfstm.fit(series.isel(time=0), "pm ~ wind"),
        xcfstm.fit(rows.query("time == 0"), "pm ~ wind", time=False),
    )
    assert_frame_equal(found.coefficients, expected.coefficients, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda c: c.expand_dims(depth=[0, 5]), "v ~ 1", r"along 'depth'.*isel\(\{'depth': 0"),
        (lambda c: c, "v ~ hight", "reads 'hight'.*only 'height'"),
        (lambda c: c, "np.log(v) ~ 1", "plain variable.*lognormal"),
        (lambda c: c, "height ~ 1", "does not change over 'time'"),
        (lambda c: c.assign(v=c.v * np.nan), "v ~ 1", "0 usable rows"),
        (
            lambda c: c.assign_coords(
                x=18.0 * np.arange(20), y=8.0 * np.arange(-10, 10)
            ).rio.write_crs(4326),
            "v ~ 1",
            "round the globe.*by region",
        ),
    ],
)
def test_what_cannot_be_filled_is_refused(cube, change, formula, message):
    with pytest.raises(InputError, match=message):
        change(cube).cfstm.fill(formula)


def test_a_cell_without_its_covariate_keeps_its_observations_with_a_warning(cube):
    cube = cube.assign(height=cube.height.where(cube.x != cube.x[5]))
    with pytest.warns(DataWarning):
        found = cube.cfstm.fill(FORMULA).filled
    assert_array_equal(found.isel(x=5), cube.v.isel(x=5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.where(c.v.notnull()).chunk(time=5), "gaps stay NaN, as 'height' is missing"),
        (lambda c: c.assign(mask=c.v.notnull()), "leaves out every gap"),
        (lambda c: c.assign(mask=1 + c.v.isnull().all("time")), "codes other than 0 and 1"),
    ],
)
def test_gaps_that_stay_and_masks_that_mislead_are_named(cube, change, message):
    with pytest.warns(DataWarning, match=message):
        maps = change(cube).cfstm.fill(FORMULA)
    assert "All checks passed" not in maps.attrs["summary"]


def test_an_undecoded_file_keeps_its_dates_and_units(cube, tmp_path):
    cube.assign(v=cube.v.assign_attrs(units="K")).to_netcdf(tmp_path / "cube.nc")
    with xr.open_dataset(tmp_path / "cube.nc", decode_times=False) as raw:
        maps = raw.cfstm.fill(FORMULA)
    assert_array_equal(maps.time, cube.time)
    assert [maps[name].units for name in ("filled", "sd", "cv")] == ["K", "K", "1"]


@pytest.mark.parametrize("layout", ["points", "indexed", "contiguous"])
def test_cf_points_and_ragged_series_keep_their_times(stations, layout):
    rows = stations[0].sort_values("site")
    number, _ = rows.site.factorize()
    places = rows if layout == "points" else rows.drop_duplicates("site")
    dataset = xr.Dataset({name: ("obs", rows[name].values) for name in ("pm", "wind", "time")})
    dim = "obs" if layout == "points" else "station"
    dataset = dataset.assign_coords({name: (dim, places[name].values) for name in ("lon", "lat")})
    if layout == "indexed":
        dataset["station_index"] = "obs", number, {"instance_dimension": "station"}
    elif layout == "contiguous":
        dataset["row_size"] = "station", np.bincount(number), {"sample_dimension": "obs"}
    found, expected = (xcfstm.fit(each, "pm ~ wind") for each in (dataset, rows))
    assert_frame_equal(found.predict(rows), expected.predict(rows), atol=1e-4)


def test_the_command_fills_a_file_and_fits_netcdf(cube, filled, stations, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube[["v"]].to_netcdf("cube.nc")
    cube.height.rio.to_raster("dem.tif")
    fill = ["fill", "cube.nc", "--formula", FORMULA, "--covariate", "height=dem.tif", "--out"]
    assert main([*fill, "filled.nc"]) == 0
    with xr.open_dataset("filled.nc") as found:
        assert_allclose(found.filled, filled.filled, atol=1e-3)
    assert main([*fill, "steps/{time}.tif"]) == 0
    assert main([*fill, "steps/{time}.tif"]) == 2
    with xr.open_dataarray("steps/2020-01.tif", engine="rasterio") as first:
        assert_allclose(first[0], filled.filled[0], atol=1e-3)
    assert main(["fill", "steps/{time}.tif", "--formula", "v ~ 1", "--out", "again.nc"]) == 0

    rows, series = stations
    series.to_netcdf("stations.nc")
    assert main(["fit", "stations.nc", "--formula", "pm ~ wind", "--out", "model"]) == 0
    expected = xcfstm.fit(rows, "pm ~ wind").coefficients
    assert_frame_equal(xcfstm.load("model").coefficients, expected, atol=1e-4)
    assert main(["map", "cube.nc", "--formula", "v ~ 1", "--resolution=3000", "--out=m.nc"]) == 0
