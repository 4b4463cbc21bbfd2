import cftime
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from made_up_maps import YEARS, panels_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from xcfstm._errors import InputError
from xcfstm.plotting.diagnostics import plot_errors_by_step, plot_fit


@pytest.fixture
def search():
    search = pd.DataFrame(
        {
            "bandwidth": [np.inf, 8000, 4000, 2000, 1000, 500],
            "loss": [0.9, 0.7, 0.71, 0.5, 0.52, np.inf],
            "accepted": [True, True, False, True, False, False],
        }
    )
    search.attrs["plain_loss"] = 1.0
    return search


@pytest.fixture
def holdout():
    rng = np.random.default_rng(0)
    prediction, residual = rng.uniform(10, 100, 400), rng.normal(size=400)
    return pd.DataFrame(
        {
            "x": np.tile(1000.0 * np.arange(100), 4),
            "y": np.tile(rng.uniform(0, 50_000, 100), 4),
            "time": np.repeat(YEARS[:4], 100),
            "observed": prediction + residual,
            "prediction": prediction,
            "residual": residual,
            "pit": norm.cdf(residual),
        }
    )


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found


def test_each_panel_shows_its_data(search, holdout):
    figure = plot_fit(search, holdout, response=r"$\price{$", log_axes=True)
    figure.canvas.draw()  # Raises if the response's name is read as mathematics.
    losses, agreement, calibration, in_time, on_map = panels_of(figure)

    assert_allclose(line(losses, "Accepted").get_ydata(), [0.9, 0.7, 0.5])
    assert_allclose(line(losses, "Rejected").get_xdata(), [4000, 1000])
    assert_allclose(line(losses, "Far worse").get_xdata(), [500])
    assert losses.get_xlim()[0] > line(losses, "Accepted").get_xdata()[0] > 8000

    pairs = holdout.sort_values("prediction")[["prediction", "observed"]]
    assert_allclose(agreement.collections[0].get_offsets(), pairs)
    assert (agreement.get_xscale(), agreement.get_xlim()) == ("log", agreement.get_ylim())

    tenths = np.bincount((10 * holdout.pit).astype(int)) / 40
    assert_allclose([bar.get_height() for bar in calibration.containers[0]], tenths)
    assert f"{(holdout.residual.abs() < 1.96).mean():.1%}" in calibration.get_title("left")

    assert_allclose(line(in_time, "Mean").get_ydata(), holdout.groupby("time").residual.mean())

    dots = on_map.collections[0]
    by_x = dots.get_array()[np.argsort(dots.get_offsets()[:, 0])]
    assert_allclose(by_x, holdout.residual.to_numpy().reshape(4, 100).mean(axis=0))
    assert dots.norm(0) == 0.5


def test_zeros_stay_in_view_on_log_axes(search, holdout):
    holdout.loc[:100, "observed"] = 0
    agreement = plot_fit(search, holdout, response="catch", log_axes=True).axes[1]
    assert agreement.get_yscale() == "symlog"
    assert agreement.get_ylim()[0] < 0


def test_skewed_amounts_get_log_axes_unasked_but_rare_events_do_not(search, holdout):
    catches = holdout.assign(observed=np.exp(3 * holdout.residual), prediction=1.0)
    events = holdout.assign(observed=holdout.residual > 1.5, prediction=0.07)
    for rows, scale in [(catches, "log"), (events, "linear"), (holdout, "linear")]:
        assert plot_fit(search, rows, response="z", log_axes=False).axes[1].get_yscale() == scale


def test_an_outlying_residual_is_marked_at_the_edge(search, holdout):
    holdout.loc[0, "residual"] = 30
    in_time = plot_fit(search, holdout, response="z", log_axes=False).axes[3]
    assert in_time.get_ylim()[1] < 10
    assert in_time.collections[1].get_offsets()[:, 1].tolist() == [6]


def test_no_time_no_scales_and_few_rows_draw_into_given_axes(search, holdout):
    figure, axes = plt.subplots(2, 2)
    few = holdout.drop(columns="time").head(3)
    assert plot_fit(search.head(0), few, response="z", log_axes=False, axes=axes) is figure
    figure.canvas.draw()
    assert len(axes[1, 1].collections[0].get_offsets()) == 3
    with pytest.raises(InputError, match="5 panels"):
        plot_fit(search, holdout, response="z", log_axes=False, axes=axes)


@pytest.mark.parametrize(
    ("times", "drawn"),
    [
        (YEARS[:3], YEARS[:3].values),
        (YEARS[:3].to_period("Y"), YEARS[:3].values),
        ([2003, 2005, 2007], [2003, 2005, 2007]),
        ([cftime.Datetime360Day(2300, m, 1) for m in (1, 4, 7)], [2300, 2300.25, 2300.5]),
    ],
)
def test_errors_by_step_stand_beside_the_plain_glm(times, drawn):
    by_step = pd.DataFrame({"mae": [1, 2, 3], "glm_mae": [4, 6, 5]}, index=times)
    ax = plot_errors_by_step(by_step.iloc[::-1], "mae")
    assert_array_equal(line(ax, "CF-STM").get_xdata(), drawn)
    assert_allclose(line(ax, "CF-STM").get_ydata(), [1, 2, 3])
    assert_allclose(line(ax, "Plain GLM").get_ydata(), [4, 6, 5])
    assert (ax.get_ylabel(), ax.get_ylim()[0]) == ("MAE", 0)
    assert plot_errors_by_step(by_step, "mae", ax=ax) is ax
    with pytest.raises(InputError, match="Choose from: rmse"):
        plot_errors_by_step(by_step, "mse")
