import subprocess
import sys

import cftime
import geopandas as gpd
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from made_up_draws import with_draws, with_support
from made_up_maps import YEARS, animate, bars_of, panels_of, plot, plot_components, rising_maps
from matplotlib.colors import LogNorm
from matplotlib.text import Text
from numpy.testing import assert_allclose
from PIL import Image, ImageSequence

from xcfstm._errors import DataWarning, InputError
from xcfstm.analysis.change import change as percent_change
from xcfstm.analysis.lags import name_times
from xcfstm.plotting.steps import choose_steps

MONTHS = pd.date_range("1990", periods=36, freq="MS")
DAYS_360 = [cftime.Datetime360Day(2300, 2, day) for day in (28, 29, 30)]


@pytest.fixture(scope="module")
def maps():
    return rising_maps()


def titles(figure):
    return [ax.get_title() for ax in panels_of(figure)]


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def points_shown(figure):
    """The x of the points on each panel."""
    return [
        [x for dots in ax.collections for x, _ in dots.get_offsets()] for ax in panels_of(figure)
    ]


def norm_of(figure):
    return figure.axes[0].images[0].norm


def color_at(ax, x, y):
    """The colour that the finished picture has at a place."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y)).astype(int)
    return pixels[-1 - row, column] / 255


def time_coordinate(times, **attrs):
    return xr.Dataset(coords={"time": ("time", times, attrs)}).time


def test_default_is_six_spread_steps_on_one_log_bar_and_computes_no_others():
    computed = []
    figure = plot(rising_maps(computed=computed))
    assert titles(figure) == ["1990", "1992", "1994", "1996", "1998", "2000"]
    assert sorted(computed) == [0, 2, 4, 6, 8, 10]
    assert [bar.get_ylabel() for bar in bars_of(figure)] == ["Predicted price"]
    assert isinstance(norm_of(figure), LogNorm)
    assert all(ax.images[0].norm is norm_of(figure) for ax in panels_of(figure))
    assert figure.axes[3].get_xlabel() == "x (km)"


@pytest.mark.parametrize(
    "change",
    [
        lambda maps: maps,
        lambda maps: maps.isel(x=slice(None, None, -1), y=slice(None, None, -1)),
        lambda maps: maps.transpose("x", "y", ...),
        lambda maps: maps.isel(x=[0, 1, 2, 10, 11, 25, 29]),
        lambda maps: maps.isel(y=[12]),
    ],
    ids=["north_up", "flipped", "transposed", "irregular", "one_row"],
)
def test_each_value_is_drawn_at_its_place(maps, change):
    ax = plot(change(maps), time=1995, log=False, vmin=0, vmax=700_000).axes[0]
    for x in (491_000, 515_000):
        value = float(maps.prediction.sel(time="1995-01-01", x=x, y=208_000))
        expected = matplotlib.colormaps["viridis"](value / 700_000)
        assert_allclose(color_at(ax, x, 208_000), expected, atol=0.01)


def test_longitudes_across_the_antimeridian_keep_their_order_shape_and_overlays():
    lon = (np.arange(170.5, 190) + 180) % 360 - 180
    maps = rising_maps(x=lon, y=np.arange(64.5, 55, -1), crs=4326, dims=("lat", "lon"))
    island = gpd.GeoSeries([shapely.box(-175, 58, -172, 61)], crs=4326)
    ax = plot(maps, time=1990, boundary=island, points=island).axes[0]
    assert ax.get_xlim() == (170, 190)
    assert ax.get_aspect() == pytest.approx(2)
    assert ax.xaxis.get_major_formatter()(185) == "175°W"
    assert (np.diff(ax.images[0].get_array()[3]) > 0).all()
    outline, dots = ax.collections
    assert_allclose(np.percentile(outline.get_segments()[0][:, 0], [0, 100]), [185, 188])
    assert_allclose(dots.get_offsets(), [[186.5, 59.5]])


def test_overlays_are_reprojected_and_do_not_move_the_view(maps):
    points = gpd.GeoSeries.from_xy([500_000, 600_000], [210_000, 210_000], crs=2834).to_crs(4326)
    ax = plot(maps, time=1990, points=points).axes[0]
    assert_allclose(ax.collections[0].get_offsets(), [[5e5, 21e4], [6e5, 21e4]], atol=0.1)
    assert ax.get_xlim() == (489_500, 519_500)
    with pytest.warns(DataWarning, match="Nothing of points lies on the map"):
        plot(maps, time=1990, points=points[1:])


def test_large_grids_are_thinned_over_the_same_extent():
    ax = plot(rising_maps(x=10.0 * np.arange(5000), y=[10.0, 0.0]), time=1990).axes[0]
    assert ax.images[0].get_array().shape[1] <= 2000
    assert ax.get_xlim() == (-5, 49_995)


@pytest.mark.parametrize(
    ("times", "wanted", "positions"),
    [
        (YEARS, 1995, [5]),
        (YEARS, ["2000", np.datetime64("1991-01-01")], [10, 1]),
        (YEARS, YEARS.values[:2], [0, 1]),
        (YEARS, pd.Period("1993"), [3]),
        (YEARS, slice(1997, None), [7, 8, 9, 10]),
        (YEARS, slice(None, None, 5), [0, 5, 10]),
        (YEARS[[4, 0, 2]], None, [1, 2, 0]),
        (YEARS[[4, 0, 2]], slice(1991, 1994), [2, 0]),
        (MONTHS, 1991, list(range(12, 24))),
        (MONTHS, "1992-03", [26]),
        ([2003, 2005, 2007], "2005", [1]),
        ([2003, 2005, 2007], slice(2004, 2007), [1, 2]),
        (0.1 * np.arange(5), 0.3, [3]),
        (DAYS_360, "2300-02-30", [2]),
        (DAYS_360, DAYS_360[1], [1]),
        (DAYS_360, slice("2300-02-29", None), [1, 2]),
    ],
)
def test_steps_are_chosen_by_label(times, wanted, positions):
    assert choose_steps(time_coordinate(times), wanted, 6).tolist() == positions


def test_times_with_a_zone_are_read_in_the_zone_of_the_steps():
    hours = time_coordinate(pd.date_range("2020", periods=6, freq="h"), time_zone="UTC")
    berlin = [pd.Timestamp("2020-01-01 03:00", tz="Europe/Berlin"), "2020-01-01T05:00+01:00"]
    assert choose_steps(hours, berlin, 6).tolist() == [2, 4]
    assert name_times(hours)[2] == "2020-01-01 02:00 UTC"


def test_a_date_takes_the_step_that_contains_it():
    times = time_coordinate(YEARS, frequency="Y")
    assert choose_steps(times, "1994-07-15", 6).tolist() == [4]
    with pytest.raises(InputError, match="11 steps, from 1990 to 2000"):
        choose_steps(times, "2001-07-15", 6)


@pytest.mark.parametrize(
    ("times", "attrs", "name"),
    [
        (YEARS, {}, "2000"),
        (YEARS, {"frequency": "D"}, "2000-01-01"),
        (MONTHS, {}, "Dec 1992"),
        (MONTHS[::3], {"frequency": "Q"}, "1992 Q4"),
        (pd.date_range("2020", periods=3, freq="h"), {}, "2020-01-01 02:00"),
        ([2003.0, 2005.0], {}, "2005"),
        (DAYS_360, {}, "2300-02-30"),
    ],
)
def test_steps_are_named_as_exactly_as_they_are(times, attrs, name):
    assert name_times(time_coordinate(times, **attrs))[-1] == name


def test_reopened_maps_single_steps_and_maps_without_time_or_crs(maps, tmp_path):
    maps[["prediction"]].to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as reopened:
        again = plot(reopened, time=1993).axes[0].images[0].get_array()
    single = plot(maps.isel(time=3))
    assert titles(single) == ["1993"]
    assert_allclose(single.axes[0].images[0].get_array(), again)
    assert titles(plot(rising_maps(crs=None).prediction.isel(time=0, drop=True))) == [""]


def test_small_changes_are_centred_on_zero_and_large_ones_match_halving_with_doubling(maps):
    change = (100 * maps.cv - 10).rename("change")
    figure = plot(change, time=1990)
    assert norm_of(figure).vmin == -norm_of(figure).vmax
    assert bars_of(figure)[0].get_ylabel().endswith("(%)")
    norm = norm_of(plot((maps.prediction / 1000 - 80).rename("change"), time=1990))
    assert norm(0) == pytest.approx(0.5)
    assert norm(100) - 0.5 == pytest.approx(0.5 - norm(-50))
    assert norm_of(plot(change, time=1990, vmin=-5, vmax=20))(0) == 0.5


def test_the_chance_of_a_fall_is_drawn_from_zero_to_one(maps):
    draws = with_draws(maps, n_draws=4)
    change = percent_change(draws, variable="prediction_draw", start=1990, end=1991).compute()
    chance = (change < change.median()).mean("draw")
    norm = norm_of(plot(chance))
    assert (norm.vmin, norm.vmax) == (0, 1)
    assert norm_of(plot(chance, vmax=5)).vmin == -5


@pytest.mark.parametrize("sign", [1, -1])
def test_changes_of_one_sign_use_all_the_colours(maps, sign):
    change = (sign * (20 + maps.prediction / maps.prediction.max())).rename("change").isel(time=0)
    shades = norm_of(plot(change))(change.to_numpy()[change.notnull()])
    assert np.ptp(shades) > 0.95


def test_change_maps_start_at_the_first_step_that_has_an_earlier_one(maps):
    yearly = maps.assign_coords(time=time_coordinate(YEARS, frequency="Y"))
    change = percent_change(yearly, periods=8)
    assert titles(plot(change)) == [f"8 years to {year}" for year in (1998, 1999, 2000)]
    assert titles(plot(change.isel(time=[10, 9]))) == ["8 years to 1999", "8 years to 2000"]
    surveys = maps.assign_coords(time=time_coordinate(np.arange(2000, 2022, 2), frequency="2"))
    assert titles(plot(percent_change(surveys, periods=3), time=2010)) == ["2004 to 2010"]


def test_a_selected_step_remembers_its_frequency(maps):
    daily = maps.assign_coords(time=time_coordinate(YEARS, frequency="D"))
    assert titles(plot(daily.isel(time=0))) == ["1990-01-01"]


def test_one_outlying_cell_does_not_set_the_colours(maps):
    values = maps.cv.isel(time=0).compute()
    values[10, 10] = 1e6
    assert norm_of(plot(values)).vmax < 0.21


def test_the_colours_reach_the_peak_of_one_step_among_many(maps):
    boom = maps.cv.compute()
    boom[5, 10, :12] = 5
    assert norm_of(plot(boom, time=slice(None), log=False)).vmax == 5


def test_amounts_that_fade_to_nothing_leave_the_colours_to_the_rest(maps):
    norm = norm_of(plot(maps.prediction.where(maps.x > 493_000, 1e-9), time=1990, log=True))
    assert norm.vmax / norm.vmin == pytest.approx(1000)


def test_default_steps_do_not_all_fall_in_one_season():
    months = pd.date_range("1993", periods=60, freq="MS")  # Evenly spread, all would be winters.
    chosen = months[choose_steps(time_coordinate(months), None, 6)]
    assert (set(chosen.quarter), chosen.year.nunique()) == ({1, 2, 3, 4}, 5)


def test_zeros_on_a_log_scale_are_not_drawn_as_gaps(maps):
    counts = maps.prediction.where(maps.x > 500_000, 0)
    ax = plot(counts, time=1990, log=True).axes[0]
    assert_allclose(color_at(ax, 492_000, 205_000), matplotlib.colormaps["viridis"](0.0), atol=0.01)


@pytest.mark.parametrize("value", [0.0, 7.0, -3.0])
def test_flat_maps_get_a_range_around_their_value(maps, value):
    norm = norm_of(plot(xr.full_like(maps.prediction, value), time=1990))
    assert norm.vmin < value < norm.vmax


def test_two_variables_share_a_figure(maps):
    figure, axes = plt.subplots(2, 3, layout="compressed")
    assert plot(maps, ax=axes[0]) is figure
    assert plot(maps, "cv", time=[1991, 1992], ax=axes[1]) is figure
    assert titles(figure) == ["1990", "1995", "2000", "1991", "1992"]
    assert len(bars_of(figure)) == 2


def test_quantiles_get_a_row_each(maps):
    figure = plot(maps, "prediction_quantile", time=[1990, 2000])
    names = [text.get_text() for ax in panels_of(figure) for text in ax.texts]
    assert names == ["5% quantile", "95% quantile"]
    assert len(bars_of(figure)) == 1


def test_components_are_drawn_by_scale_and_time_about_zero(maps):
    figure = plot_components(maps, [1990, 1996], scales=[0, 2])
    assert [text.get_text() for ax in figure.axes for text in ax.texts] == [
        "Common time effect",
        "16 km",
    ]
    assert len(bars_of(figure)) == 2
    image = panels_of(figure)[3].images[0]
    assert image.norm(0) == 0.5
    expected = maps.component.isel(scale=2, time=6).sortby("y").clip(*image.get_clim())
    assert_allclose(image.get_array().filled(np.nan), expected, rtol=1e-6)


def test_one_step_shows_spread_scales_or_named_groups(maps):
    names = titles(plot_components(maps.component, 1995))
    assert (len(names), names[0], names[-1]) == (12, "20 km, 1995", "360 m, 1995")
    groups = maps.isel(scale=[0, 1, 2]).drop_vars("bandwidth")
    groups = groups.assign_coords(
        bandwidth_min=("scale", [10_000, 3_000, 0]),
        bandwidth_max=("scale", [np.inf, 10_000, 3_000]),
    )
    assert titles(plot_components(groups.isel(time=0, drop=True))) == [
        "Broad patterns\n10 km and above",
        "Middle-sized patterns\n3 km to 10 km",
        "Local detail\nbelow 3 km",
    ]


def test_users_text_is_not_read_as_mathematics():
    maps = rising_maps(response=r"$\nonsense{$")
    maps.prediction.attrs["units"] = "US$"
    figure = plot(maps, time=1990)
    figure.canvas.draw()  # Raises if the label is parsed.
    assert " ".join(bars_of(figure)[0].get_ylabel().split()) == r"Predicted $\nonsense{$ (US$)"


def test_feet_are_labelled_as_feet():
    ax = plot(rising_maps(crs=pyproj.CRS(2263)), time=1990).axes[0]
    assert ax.get_xlabel() == "x (1,000 ft)"
    assert ax.xaxis.get_major_formatter()(500_000) == "500"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda maps: plot(maps, "price"), "no variable 'price'.*'prediction'"),
        (lambda maps: plot(maps, time=0), "matches no step.*isel"),
        (lambda maps: plot(maps, time="soon"), "matches no step"),
        (lambda maps: plot(maps, time=[]), "matches no step"),
        (lambda maps: plot(maps, time=list(YEARS) * 12), "132 panels"),
        (lambda maps: plot(maps.isel(time=0, drop=True), time=1990), "has no time"),
        (lambda maps: plot(maps.sel(y=slice(0, 1e6))), "length 0 along 'y'"),
        (lambda maps: plot(maps, vmin=2, vmax=1), "must be below"),
        (lambda maps: plot(maps, log=True, vmin=0), "above zero"),
        (lambda maps: plot(maps, cmap="prices"), "not a matplotlib colour map"),
        (lambda maps: plot(maps, ncols=0), "ncols"),
        (lambda maps: plot(maps, boundary=gpd.GeoSeries([shapely.Point(0, 0)])), "has no CRS"),
        (lambda maps: plot(maps.prediction * np.nan), "missing in every cell"),
        (lambda maps: plot_components(maps, scales=[20]), "from 0 to 19"),
        (lambda maps: plot_components(maps[["cv"]]), "components=True"),
        (lambda maps: plot_components(maps.isel(scale=[])), "accepted no scale"),
    ],
)
def test_bad_requests_are_explained_and_leave_no_figure(maps, draw, message):
    with pytest.raises(InputError, match=message):
        draw(maps)
    assert not plt.get_fignums()


def test_too_few_axes_are_refused(maps):
    with pytest.raises(InputError, match="2 panels to draw, but only 1"):
        plot(maps, time=[1990, 1991], ax=plt.gca())


def test_animation_has_a_frame_a_step_on_one_colour_scale(tmp_path):
    computed = []
    path = animate(
        rising_maps(computed=computed), tmp_path / "a.gif", time=slice(None, None, 5), fps=4
    )
    assert sorted(computed) == [0, 5, 10]
    with Image.open(path) as gif:
        assert (gif.info["duration"], gif.info["loop"]) == (250, 0)
        frames = np.array([frame.convert("L") for frame in ImageSequence.Iterator(gif)], int)
    _, height, width = frames.shape
    assert len(frames) == 3
    assert (np.diff(frames[:, height // 2, width // 2]) > 0).all()  # Dearer is brighter.
    assert (frames[:, :, -width // 8 :] == frames[0, :, -width // 8 :]).all()
    assert not plt.get_fignums()


def test_a_failed_animation_leaves_the_earlier_file(maps, tmp_path):
    path = tmp_path / "a.gif"
    path.write_bytes(b"earlier")
    for draw, message in [
        (lambda: animate(maps.prediction * np.nan, path), "missing in every cell"),
        (lambda: animate(maps, path, "component"), r"isel\(scale=0\)"),
        (lambda: animate(maps.isel(time=0, drop=True), path), "nothing to animate"),
        (lambda: animate(maps, path, fps=0), "frames a second"),
        (lambda: animate(maps, tmp_path / "a.mp4"), "must end in .gif"),
    ]:
        with pytest.raises(InputError, match=message):
            draw()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"earlier"


def test_drawing_libraries_are_imported_only_to_draw():
    code = (
        "import sys; from xcfstm.plotting import animation, diagnostics, explore, maps;"
        "print({'matplotlib', 'folium', 'PIL'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_cells_with_little_support_are_faded_under_a_key_unless_told_not_to():
    computed = []
    maps = with_support(rising_maps(computed=computed)).isel(x=slice(None, None, -1))
    faded = plot(maps, time=1995)
    assert computed == [5]
    full = plot(maps, time=1995, fade=False)

    def brightening(x):
        return [
            min(color_at(figure.axes[0], x + shift, 208_000)[:3].sum() for shift in (0, 70))
            for figure in (faded, full)
        ]

    assert_allclose(*brightening(504_000), atol=0.01)
    assert np.subtract(*brightening(505_000)) > 0.2
    key = "Extrapolated: support below 0.5"
    assert key in texts(faded)
    for figure in (
        full,
        plot(maps, "support", 1995),
        plot(maps.isel(x=slice(20, None)), time=1995),
    ):
        assert key not in texts(figure)
    with_change = maps.assign(change=percent_change(maps, start=1990, end=1995))
    assert key in texts(plot(with_change, "change"))


def test_an_animation_fades_and_moves_its_points(tmp_path):
    maps = with_support(rising_maps()).isel(time=[0, 1])
    maps["prediction"] = maps.prediction * 0 + maps.x
    xy = gpd.points_from_xy([495_000, 500_000], [205_000] * 2)
    points = gpd.GeoDataFrame({"time": YEARS[:2]}, geometry=xy, crs=2834)
    with Image.open(animate(maps, tmp_path / "a.gif", points=points, cmap="Reds")) as gif:
        first, second = (
            np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(gif)
        )
    lower_half = slice(len(first) // 2, None)
    darker = (second - first)[lower_half].sum(axis=(0, 2))
    assert darker.argmax() < darker.argmin()  # One point went, and one came further east.
    row = first[len(first) // 2].sum(axis=1)
    middle = int(0.45 * row.size)
    assert row[middle + 20 : middle + 40].max() > row[middle - 40 : middle - 20].max()


def test_each_panel_shows_the_points_of_its_step(maps):
    maps = maps.assign_coords(time=time_coordinate(YEARS, frequency="Y"))
    x = [491_000, 492_000, 493_000]
    dates = pd.to_datetime(["1990-12-31", "1995-06-01", "1995-01-01"])
    points = gpd.GeoDataFrame({"time": dates}, geometry=gpd.points_from_xy(x, [21e4] * 3), crs=2834)

    def draw(points, maps=maps):
        return points_shown(plot(maps, time=[1995, 1990, 1991], points=points))

    by_step = [x[1:], x[:1], []]
    assert draw(points) == by_step
    assert draw(points.set_index(dates.tz_localize("Asia/Tokyo")).drop(columns="time")) == by_step
    in_years = points.drop(columns="time").assign(year=dates.year)
    assert draw(in_years, maps.assign_attrs(time_column="year")) == by_step
    assert draw(points.geometry) == draw(in_years) == [x] * 3
    with pytest.warns(DataWarning, match="1 of 3 points have no time"):
        assert draw(points.assign(time=[None, *dates[1:]])) == [x[1:], [], []]
    with pytest.warns(DataWarning, match="cannot be matched"):
        assert draw(points.assign(time=[1, 2, 3])) == [x] * 3
    with pytest.warns(DataWarning, match="none shows"):
        plot(maps, time=2000, points=points)


def test_a_title_goes_over_our_figure_or_only_over_the_users_axes(maps):
    title = r"From $\1{ to $2"
    figure = plot_components(maps, 1990, scales=[1], title=title)
    assert figure.get_suptitle() == title
    figure.canvas.draw()  # Raises if the title is parsed.
    figure, axes = plt.subplots(1, 3)
    plot(maps, ax=axes[0], title=title)
    plot(maps, ax=axes[1:], title="Both")
    figure.canvas.draw()
    assert (axes[0].get_title(), figure.get_suptitle()) == (title, "")
    assert "Both" in texts(figure)


def test_scales_and_draws_are_not_left_out_without_a_note(maps):
    few = maps.isel(scale=slice(7), x=slice(8), y=slice(8))
    note = "Showing 6 of 7 scales. plot_components(scales=range(7)) shows all."
    assert note in texts(plot_components(few, [1990, 1991]))
    everything = plot_components(few, 1990, scales=range(7))
    assert (len(titles(everything)), everything.legends) == (7, [])
    draws = plot(with_draws(maps), "prediction_draw", 1990)
    assert titles(draws) == [f"Draw {draw}, 1990" for draw in range(6)]
    assert "Showing 6 of 40 draws." in texts(draws)


def test_thresholds_and_terms_name_their_rows_and_each_term_has_its_own_bar(maps):
    maps = maps.isel(time=0)
    thresholds = xr.DataArray([1, 2], {"threshold": [14.5, 150_000]})
    exceedance = (maps.cv * thresholds).rename("prediction_exceedance")
    assert titles(plot(exceedance)) == ["Above 14.5, 1990", "Above 150,000, 1990"]
    slopes = (maps.cv * xr.DataArray([1, 1000], {"term": ["depth", "C(a)[T.$]"]})).rename("slope")
    as_in_files = slopes.assign_coords(term=[0, 1], term_name=("term", slopes.term.values))
    for figure in (plot(slopes), plot(as_in_files)):
        assert titles(figure) == ["depth, 1990", "C(a)[T.$], 1990"]
        assert len(bars_of(figure)) == 2


def test_changes_since_a_time_name_both_ends(maps):
    assert titles(plot(percent_change(maps, start=1993, end=1998))) == ["1993 to 1998"]
