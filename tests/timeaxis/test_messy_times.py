"""Times as people have them, from the public calls to the maps and their files."""

import cftime
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from clean_input import GRID, POINTS, assert_same, clean, fit
from numpy.testing import assert_allclose, assert_array_equal

import xcfstm
from xcfstm import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
YEARS = pd.date_range("2001", periods=5, freq="YS")
MONTHS = pd.date_range("2020", periods=5, freq="MS")
SPRING = pd.date_range("2021-03-26", periods=5, tz="Europe/Berlin")  # Clocks change on the 28th.
AUTUMN = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Berlin")
FORMS = {
    "float years": (YEARS.year.astype("float32"), "2001"),
    "years as text": (YEARS.year.astype(str), "2001"),
    "every second year": (2 * YEARS.year - 2000, "2002"),
    "seconds": (YEARS.as_unit("s"), "2001-01-01"),
    "nanoseconds": (YEARS.as_unit("ns"), "2001-01-01"),
    "date objects": (YEARS.date, "2001-01-01"),
    "Arrow dates": (pd.array(YEARS.date, "date32[pyarrow]"), "2001-01-01"),
    "text": (YEARS.strftime("%d %b %Y"), "2001-01-01"),
    "periods": (MONTHS.to_period("M"), "2020-01-01"),
    "month middles": (MONTHS + pd.Timedelta(days=14), "2020-01-01"),
    "month ends": (MONTHS + pd.offsets.MonthEnd(), "2020-01-01"),
    "Tokyo months": (MONTHS.tz_localize("Asia/Tokyo"), "2020-01-01"),
    "360 days": ([cftime.Datetime360Day(2020, month, 30) for month in range(1, 6)], "2020-01-01"),
    "a short day": (SPRING, "2021-03-26"),
    "offsets as text": (SPRING.astype(str), "2021-03-26"),
    "a repeated hour": (AUTUMN, "2021-10-30T22:00:00"),
}


def dated(times):
    """The stations, with these five times for their five years."""
    return POINTS.assign(time=pd.Index(times).take(POINTS.time - 2001))


@pytest.mark.parametrize(("times", "first"), FORMS.values(), ids=FORMS)
def test_any_form_gives_the_same_maps_and_keeps_its_times_in_files(tmp_path, times, first):
    maps = fit(dated(times))[["prediction"]]
    assert_same(maps)
    with xr.open_dataset(maps.cfstm.to_netcdf(tmp_path / "maps.nc")) as reopened:
        assert_array_equal(reopened.time, maps.time)
    with rasterio.open(maps.cfstm.to_geotiff(tmp_path)[0]) as file:
        assert file.descriptions[0] == first


@pytest.mark.parametrize("form", FORMS)
def test_one_row_alone_is_predicted_at_its_own_step(form):
    points = dated(FORMS[form][0]).set_index(["soil", "time"])
    model = xcfstm.fit(points, "z ~ height")
    alone = [model.predict(points.iloc[[row]]).prediction.item() for row in (0, 4)]
    assert_allclose(alone, model.predict(points).prediction.iloc[[0, 4]], rtol=1e-5)


def test_a_summer_date_keeps_its_day_in_a_model_of_winter_dates():
    points = dated([f"2021-03-{day} 00:00+01:00" for day in range(21, 26)])
    model = xcfstm.fit(points, "z ~ height")
    summer, winter = (points[:1].assign(time=f"2021-03-24 00:00+0{hours}:00") for hours in (2, 1))
    assert model.predict(summer).equals(model.predict(winter))


@pytest.mark.parametrize(
    "local",
    [SPRING, MONTHS.tz_localize("Europe/Berlin"), YEARS.tz_localize("Asia/Kolkata")],
)
def test_local_midnights_given_in_utc_are_warned_of(local):
    with pytest.warns(DataWarning, match=f"midnights of another zone.* may mean {local[0].date()}"):
        fit(dated(local.tz_convert("UTC")))


@pytest.mark.parametrize(("freq", "start"), [("D", "23:00"), ("ME", "12:00"), ("h", "22:00")])
def test_true_utc_times_are_not(freq, start):
    assert_same(fit(dated(pd.date_range(f"2020-01-31 {start}", periods=5, freq=freq, tz="UTC"))))


@pytest.mark.parametrize("observed", [YEARS.year, YEARS, YEARS.tz_localize("Asia/Tokyo")])
@pytest.mark.parametrize(
    "wanted",
    [
        [2004, 2001],
        pd.to_datetime(["2004-07-01", "2001-12-31"]),
        [cftime.DatetimeNoLeap(year, 1, 1) for year in (2004, 2001)],
    ],
)
def test_a_grid_picks_times_in_its_own_order_and_type(observed, wanted):
    assert_same(fit(dated(observed), GRID.assign_coords(time=wanted)), clean()[[3, 0]])


def test_a_missed_survey_is_mapped_and_less_sure():
    maps = fit(dated(range(2002, 2011, 2)).query("time != 2006"))
    assert maps.time.values.tolist() == [2002, 2004, 2006, 2008, 2010]
    assert maps.sd.mean(["y", "x"]).idxmax() == 2006


def test_one_step_is_a_fit_of_space_alone():
    one = POINTS.query("time == 2003")
    assert_same(fit(one).sel(time=2003), fit(one, time=False).prediction)


@pytest.mark.parametrize(
    ("times", "typo"), [(YEARS.year, 20220), (YEARS.astype(str), "20220-01-01")]
)
def test_a_far_off_observation_is_named(times, typo):
    points = dated(times)
    with pytest.raises(InputError, match="20220"):
        fit(pd.concat([points, points[:1].assign(time=typo)]))


def test_a_far_off_time_to_predict_is_named_but_a_long_forecast_is_not():
    model = xcfstm.fit(POINTS, "z ~ height")
    with pytest.warns(DataWarning, match="time 20220 lies at least 18,215 steps outside"):
        model.predict(POINTS[:2].assign(time=[2003, 20220]))
    with pytest.warns(DataWarning, match="time 2920-01-01 lies"):
        GRID.assign_coords(time=np.array(["2003", "2920"], "M8[s]")).cfstm.predict(model)
    assert GRID.assign_coords(time=np.arange(2001, 2200)).cfstm.predict(model).time.size == 199
