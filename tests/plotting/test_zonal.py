import io

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from made_up_draws import with_draws, with_support
from made_up_maps import panels_of, rising_maps
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm import InputError, plot_zonal


@pytest.fixture(scope="module")
def maps():
    return with_support(with_draws(rising_maps().isel(time=slice(4), scale=[1, 2]))).compute()


def make_wards(number):
    centres = gpd.points_from_xy(np.linspace(497e3, 517e3, number), [206e3] * number)
    names = [f"_$ward{{{i}$" for i in range(number)]  # matplotlib would hide or parse these.
    return gpd.GeoDataFrame({"ward": names}, geometry=centres.buffer(1500), crs=2834)


@pytest.fixture(scope="module")
def table(maps):
    return maps.cfstm.zonal(make_wards(2), by="ward", base=1991)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def lines_of(ax):
    return [line for line in ax.lines if line.get_linestyle() == "-"]


def band_of(collection):
    x, y = collection.get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(["min", "max"]).to_numpy()


@pytest.mark.parametrize(
    ("column", "drawn", "label"),
    [
        (None, ["index", "index_lower", "index_upper"], "Index (1991 = 100)"),
        ("prediction", ["prediction", "lower", "upper"], "Predicted price, mean"),
    ],
)
def test_each_area_is_a_line_in_its_band(table, column, drawn, label):
    figure = plot_zonal(table.iloc[[3, 2, 1, 0, 4, 5, 6, 7]], column, title="Wards")
    figure.canvas.draw()
    (ax,) = figure.axes
    for name, line, band in zip(table.index.unique(), lines_of(ax), ax.collections, strict=True):
        rows = table.loc[name]
        assert_array_equal(line.get_xdata(), rows.time)
        assert_allclose(line.get_ydata(), rows[drawn[0]])
        assert_allclose(band_of(band), rows[drawn[1:]])
        assert name in texts(figure)
    assert (ax.get_ylabel(), figure.get_suptitle()) == (label, "Wards")


def test_steps_with_little_support_are_hollow(table):
    def hollow(**options):
        lines = plot_zonal(table, **options).axes[0].lines
        return [y for line in lines if line.get_mfc() == "white" for y in line.get_ydata()]

    assert_allclose(hollow(), table["index"][table.support < 0.5])
    assert (len(hollow()), hollow(fade=False)) == (4, [])


@pytest.mark.parametrize(
    "rework",
    [
        lambda table: table.reset_index(),
        lambda table: table.set_index("time", append=True),
        lambda table: pd.read_csv(io.StringIO(table.to_csv())),
        lambda table: pd.read_csv(io.StringIO(table.to_csv()), index_col=0),
        lambda table: make_wards(2).assign(size=[1.5, 2.5]).join(table, on="ward"),
    ],
)
def test_tables_draw_alike_after_the_usual_handling(table, rework):
    ax = plot_zonal(rework(table), "prediction").axes[0]
    drawn = [line.get_ydata() for line in lines_of(ax)]
    assert_allclose(drawn, table.prediction.to_numpy().reshape(2, 4))


def test_more_areas_get_panels_and_then_thin_lines_with_a_note(maps):
    wards = make_wards(5)
    table = maps.cfstm.zonal(wards, by="ward")
    assert [ax.get_title() for ax in panels_of(plot_zonal(table))] == list(wards.ward)
    figure, ax = plt.subplots()
    assert plot_zonal(table, ax=ax, fade=False) is figure
    assert len(lines_of(ax)) == 5
    assert "5 series. For names and intervals, draw fewer." in texts(figure)


def test_one_time_gets_a_row_for_each_area(table):
    rows = table[table.time == "1993"]
    for given in (rows, rows.drop(columns="time"), rows.reset_index()):
        ax = plot_zonal(given.iloc[::-1], "prediction").axes[0]
        assert [label.get_text() for label in ax.get_yticklabels()] == list(rows.index)
        assert_allclose(
            np.array(ax.collections[0].get_segments())[..., 0], rows[["lower", "upper"]]
        )


def test_other_dimensions_get_a_line_each(maps):
    ax = plot_zonal(maps.cfstm.zonal(variable="prediction_quantile")).axes[0]
    assert [line.get_label() for line in ax.lines] == ["probability 0.05", "probability 0.95"]


def test_bad_requests_are_explained_and_leave_no_figure(maps, table):
    for arguments, cause in [
        ((maps,), "maps.cfstm.zonal"),
        ((table, "price"), "Choose from 'prediction'"),
        ((table.drop(columns="index"), "index"), "base="),
        ((table.head(0),), "nothing to draw"),
        ((table[["time"]],), "no column of values"),
    ]:
        with pytest.raises(InputError, match=cause):
            plot_zonal(*arguments)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("freq", "n_steps", "first_labels"),
    [
        ("QS", 3, ["Q2\n1993", "Q3\n1993", "Q4\n1993"]),
        ("QS", 11, ["Q3\n1993", "Q1\n1994", "Q3\n1994"]),
        ("QS", 24, ["1994", "1995", "1996"]),
        ("MS", 3, ["Apr", "May", "Jun"]),
    ],
)
def test_quarters_are_not_labelled_as_months(freq, n_steps, first_labels):
    times = pd.date_range("1993-04", periods=n_steps, freq=freq)
    figure = plot_zonal(pd.DataFrame({"time": times, "prediction": np.arange(n_steps) + 0.5}))
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()][:3] == first_labels
