import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from made_up_draws import with_draws
from made_up_maps import failing, random_maps
from numpy.testing import assert_allclose

from xcfstm import DataWarning, InputError
from xcfstm.analysis.change import change
from xcfstm.grids.grid import read_grid
from xcfstm.grids.times import read_map_times
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.writers.geotiff.write import to_geotiff


def with_times(times, frequency):
    attrs = {"frequency": frequency} if frequency else {}
    return random_maps(len(times)).assign_coords(time=("time", times, attrs))


def test_change_is_a_lazy_map_in_percent(stored, computing_fails, tmp_path):
    maps = stored(random_maps(6))
    with computing_fails():
        result = change(maps, periods=2)
    assert (result.name, result.dims, result.dtype) == ("change", ("time", "y", "x"), "float32")
    assert result.attrs["long_name"] == "Change in price over 2 years"
    assert result.chunks[0] == (1,) * 6
    expected = 100 * (maps.prediction / maps.prediction.shift(time=2) - 1)
    assert_allclose(result, expected, atol=1e-4)
    with rasterio.open(to_geotiff(result, tmp_path)[0]) as file:
        assert (file.crs.to_epsg(), file.units[0]) == (32617, "%")


def test_one_step_of_change_computes_only_its_two_steps():
    maps = failing(random_maps(6), AssertionError)
    assert np.isfinite(change(maps, 2, "sd")[4, -1, -1].values)


@pytest.mark.parametrize("base", [np.e, 10, 2])
def test_change_undoes_a_log_in_the_formula(stored, base):
    maps = random_maps()
    logged = maps.assign(prediction=np.log(maps.prediction) / np.log(base))
    logged.attrs |= {"response_log_base": base, "response": "np.log(price)"}
    result = change(stored(logged))
    assert_allclose(result, change(maps), atol=1e-3)
    assert result.attrs["long_name"] == "Change in price over 1 year"


def test_change_warns_of_a_transform_that_it_cannot_undo():
    with pytest.warns(DataWarning, match=r"np.sqrt\(price\), so the percentages"):
        change(random_maps().assign_attrs(response="np.sqrt(price)"))


@pytest.mark.parametrize(
    ("times", "frequency", "earlier"),
    [
        (pd.to_datetime(["2003", "2000", "2002", "2006"]), "Y", [1, None, None, 0]),
        (pd.to_datetime(["2000-01-31", "2000-04-01", "2000-10-15"]), "M", [None, 0, None]),
        (pd.to_datetime(["2000-02-27", "2000-03-01", "2000-03-02"]), "D", [None, 0, None]),
        (pd.to_datetime(["2000-02", "2000-08", "2003-03", "2003-09"]), "Y", [None, None, 0, 1]),
        (pd.to_datetime(["2000-07", "2003-07", "2006-07"]), "2", [None, None, 0]),
        ([2006, 2000, 2003], "2Y", [1, None, None]),
        ([2000, 2003, 2006, 2900], "1", [None, 0, 1, None]),
        (2000 + np.array([1, 4, 601, 604]) / 12, "0.0833333333333", [None, 0, None, 2]),
        (
            xr.date_range("2001-01-30", periods=4, freq="30D", calendar="360_day"),
            "M",
            [None] * 3 + [0],
        ),
        ([0, 5, 15, 20], None, [None, None, 0, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:The change is NaN")
def test_change_counts_steps_not_positions(times, frequency, earlier):
    maps = with_times(times, frequency)
    values = maps.prediction.values[:, -1, -1]
    expected = [
        np.nan if j is None else 100 * (values[i] / values[j] - 1) for i, j in enumerate(earlier)
    ]
    assert_allclose(change(maps, 3)[:, -1, -1], expected, atol=1e-4)


def test_change_from_zero_is_missing():
    maps = random_maps(2)
    maps["prediction"] = maps.prediction.where(maps.time.dt.year > 2000, 0)
    assert change(maps).isnull().all()


def test_bad_input_is_explained():
    maps = random_maps()
    for arguments, cause in [
        ((maps, 4), "No two times are 4 steps apart.*periods=3 or fewer"),
        ((maps, 0), "1 or more"),
        ((maps, 1.5), "whole number"),
        ((maps.isel(time=0), 1), "no times along a dimension"),
        ((maps, 1, "price"), "no map named 'price'"),
    ]:
        with pytest.raises(InputError, match=cause):
            change(*arguments)


def test_change_since_a_time_and_between_two(stored, computing_fails):
    maps = stored(random_maps().isel(time=[2, 0, 3, 1]))
    with computing_fails():
        since = change(maps, start=2001)
        between = change(maps, start="2001-06-30", end=2003)
    expected = 100 * (maps.prediction / maps.prediction.sel(time="2001-01-01") - 1)
    assert_allclose(since, expected, atol=1e-4)
    assert_allclose(between, expected.sel(time="2003-01-01"), atol=1e-4)
    assert (between.dims, between.rio.crs.to_epsg()) == (("y", "x"), 32617)
    assert since.attrs["long_name"] == "Change in price since 2001"
    assert between.attrs["long_name"] == "Change in price from 2001 to 2003"


@pytest.mark.parametrize(
    ("times", "frequency", "span"),
    [
        (pd.to_datetime(["2005-01", "2005-02", "2005-03"]), "D", "1 month"),
        (pd.to_datetime(["2005-01-31", "2005-02-28", "2005-03-31"]), "D", "1 month"),
        ([1993, 1995, 1998], "1", "1 map"),
        ([1990, 1995, 2000], "1", "5 years"),
        ([2010, 2011, 2012], "1", "1 year"),
        ([0, 1, 2], "1", "1 step"),
    ],
)
def test_change_counts_maps_where_no_steps_pair_and_says_what_it_spans(times, frequency, span):
    maps = with_times(times, frequency)
    result = change(maps.prediction.isel(time=[2, 0, 1])).sortby("time")
    assert_allclose(result, 100 * (maps.prediction / maps.prediction.shift(time=1) - 1), atol=1e-4)
    assert result.attrs["long_name"].endswith(f"over {span}")


@pytest.mark.parametrize("options", [{"periods": 2}, {"start": 2001}, {"start": 2001, "end": 2003}])
def test_each_draw_changes_by_itself_and_is_computed_once(options):
    computed = []
    maps = with_draws(random_maps(), n_draws=4, per_chunk=2, computed=computed)
    result = change(maps, variable="prediction_draw", **options).compute()
    assert len(computed) == len(set(computed))
    assert result.dims[0] == "draw"
    draws = maps.prediction_draw
    last = result if "end" in options else result.isel(time=3)
    assert_allclose(last, 100 * (draws[:, 3] / draws[:, 1] - 1), atol=1e-4)


def test_times_that_cannot_be_compared_are_explained():
    for options, cause in [
        ({"end": 2002}, "Give start= too"),
        ({"start": 2000, "periods": 2}, "Leave one out"),
        ({"start": 2000, "end": 2009}, "end=2009 is in none of the steps.*end='2000-01-01'"),
        ({"start": "soon"}, "start='soon' is in none"),
    ]:
        with pytest.raises(InputError, match=cause):
            change(random_maps(), **options)


def test_a_month_on_daily_maps_is_not_silently_its_first_day():
    maps = with_times(pd.date_range("2005-01-30", periods=6), "D")
    with pytest.warns(DataWarning, match="end='2005-02' holds 4 of the maps' steps"):
        found = change(maps, start="2005-01-30", end="2005-02")
    assert_allclose(found, change(maps, start="2005-01-30", end="2005-02-01"))


@pytest.mark.parametrize("dated", [False, True])
def test_times_after_a_gap_are_named_with_a_cure(dated, recwarn):
    years = [2004, 2003, 2005, 2007, 2009]
    maps = with_times(
        pd.to_datetime(list(map(str, years))) if dated else years, "Y" if dated else "1"
    )
    with pytest.warns(DataWarning, match=r"2 of the 5 times \(2007, 2009\)") as said:
        change(maps)
    start = eval(str(said[0].message).partition("start=")[2].split()[0])
    expected = 100 * (maps.prediction / maps.prediction[1] - 1)
    assert_allclose(change(maps, start=start), expected, atol=1e-4)
    change(maps[["prediction"]].isel(time=slice(3)), periods=2)
    change(maps.isel(time=slice(2, None)))  # No two are a step apart, so maps are counted.
    assert not [each for each in recwarn if each.category is DataWarning]


@pytest.mark.filterwarnings("error::xcfstm.DataWarning")
def test_a_mean_over_part_of_a_year_is_named_and_a_selection_is_not(stored):
    axis = TimeAxis.from_times(pd.date_range("2018-01", "2021-03", freq="MS"))
    flat = random_maps(39)[["prediction"]].drop_vars("time")
    _, time = read_map_times(read_grid(flat.isel(time=0)), axis)
    flat = stored(flat.assign_coords(time=time))
    maps = flat + (flat.time.dt.month <= 3)
    declared = maps.resample(time="YS").mean().isel(time=[0, 1, 3])
    declared.time.attrs["frequency"] = "Y"
    for yearly in (declared, *(maps.resample(time=period).mean() for period in ("YS", "YE"))):
        with pytest.warns(DataWarning, match=r"part of 1 period \(2021"):
            yearly.cfstm.zonal(base=2018)
        with pytest.warns(DataWarning, match="only part"):
            yearly.cfstm.change(start=2018)
        yearly.cfstm.change(start=2018, end=2019)
        yearly.isel(time=slice(-1)).cfstm.zonal()
    maps.isel(time=slice(None, None, 12)).cfstm.change(12)
    maps.resample(time="QS").mean().cfstm.zonal()
    flat.resample(time="YS").mean().cfstm.zonal()
