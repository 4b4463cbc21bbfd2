"""`ratio_study` and `compare`, against sums by hand, statsmodels and the jackknife."""

from copy import copy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from made_up_points import panel
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import linregress

from xcfstm import DataWarning, InputError, cross_validate

ROWS = panel(100)
ROWS["price"] = ROWS["area"] * ROWS["value"] * np.tile(ROWS["effort"][:100], 4)
ROWS.loc[5, "price"] = np.nan
ROWS["ward"] = ROWS["kind"].where(ROWS.index > 20)
USED = ROWS.dropna(subset="price")


def run(formula="np.log(price) ~ area", rows=ROWS, **options):
    with pytest.warns(DataWarning):
        return cross_validate(rows, formula, **{"folds": 3, **options})


@pytest.fixture(scope="module")
def result():
    return run()


def with_values(result, prices, values):
    changed = copy(result)
    changed.predictions = pd.DataFrame({"observed": prices, "prediction": values})
    return changed


@pytest.fixture(scope="module")
def plain():
    return run("I(price / 10) ~ area", family="lognormal")


def test_a_ratio_study_of_three_sales_by_hand(plain):
    found = with_values(plain, [100.0, 200, 400], [120.0, 200, 360]).ratio_study().loc["all"]
    prb = linregress(np.log2([110, 200, 380]), [0.2, 0, -0.1]).slope
    assert_allclose(found, [3, 1, 10, (3.1 / 3) / (680 / 700), prb])


def test_logarithms_are_studied_as_prices_in_groups_that_lose_no_sale(result):
    table = result.ratio_study(by=ROWS["ward"])
    ratio = np.exp(result.predictions.prediction) / ROWS["price"]
    by_ward = ratio.groupby(ROWS["ward"], dropna=False)
    assert_allclose(table.median_ratio, by_ward.median(), rtol=1e-5)
    assert table.rows.tolist() == by_ward.count().tolist()
    assert_frame_equal(result.ratio_study(ROWS["ward"][::-1]), table)
    assert_allclose(result.ratio_study(ROWS["ward"].to_numpy()), table)
    assert result.ratio_study(ROWS[["kind", "time"]]).loc[("wood", 2002), "rows"] > 10
    assert result.ratio_study(ROWS.index).cod.isna().all()


@pytest.mark.parametrize("by", ["ward", [1, 2], ROWS["ward"][:50], ROWS.set_index("time")["ward"]])
def test_labels_that_cannot_be_matched_to_the_rows_are_refused(result, by):
    with pytest.raises(InputError, match="one label for each row"):
        result.ratio_study(by)


def test_what_has_no_ratio_is_refused_or_counted(plain):
    with pytest.raises(InputError, match="not ratios of prices"):
        run("np.log(price + 1) ~ area").ratio_study()
    with pytest.raises(InputError, match="zero or negative in 1 of 2"):
        with_values(plain, [0.0, 1], [1.0, 1]).ratio_study()
    with pytest.warns(DataWarning, match="1 of 3"):
        table = with_values(plain, [1.0, 2, 4], [-3.0, 2, 4]).ratio_study()
    assert_allclose(table[["rows", "prb"]], [[3, 0]])


def test_the_plot_has_the_median_ratio_of_each_decile(plain):
    prices = np.arange(1.0, 31)
    ax = with_values(plain, prices, 31 - prices).plot_ratios()
    by_price, by_value = (line.get_ydata() for line in ax.lines[:2])
    assert_allclose(by_price, 31 / prices[1::3] - 1)
    assert_allclose(by_value, by_price[::-1])
    plt.close("all")


@pytest.mark.parametrize("by", ["site", "block", "time", "row", "own"])
def test_differences_are_clustered_by_what_was_held_out(by):
    is_late = (ROWS["time"] > 2002).to_numpy()
    scheme = [(~is_late, is_late)] if by == "own" else by
    first, second = run(by=scheme, folds=2), run("np.log(price) ~ 1", by=scheme, folds=2)
    rows, other = first.predictions.dropna(), second.predictions.dropna()
    gain = abs(rows.observed - rows.prediction) - abs(other.observed - other.prediction)
    unit = {"block": rows.fold, "time": rows.fold, "row": rows.index}.get(by, rows.index % 100)
    clusters = {"groups": np.asarray(unit, int)}
    mean = sm.OLS(gain.to_numpy(), np.ones(len(gain))).fit("pinv", "cluster", clusters, True)
    found = first.compare(second)
    assert_allclose(found.loc["mae"], [*mean.params, *mean.bse, *mean.conf_int()[0]], rtol=1e-4)
    assert_allclose(found.difference, (first.scores - second.scores).loc["cfstm"])


def test_the_errors_of_rmse_and_r2_are_the_jackknifes(result):
    other = run("np.log(price) ~ 1")
    observed = np.log(USED["price"])
    squares = [(observed - each.predictions.prediction.dropna()) ** 2 for each in (result, other)]
    replicates = []
    for station in USED["station"].unique():
        kept = USED["station"] != station
        first, second = (square[kept].mean() for square in squares)
        replicates.append([first**0.5 - second**0.5, (second - first) / observed[kept].var(ddof=0)])
    expected = np.std(replicates, axis=0) * np.sqrt(99)
    assert_allclose(result.compare(other).se[["rmse", "r2"]], expected, rtol=0.03)
    assert not result.compare(result).to_numpy().any()


def test_two_families_share_every_score_but_the_deviance(plain):
    found = plain.compare(run("I(price / 10) ~ area", family="gamma"))
    assert found.index[found.isna().any(axis=1)].tolist() == ["deviance"]


def test_only_like_is_compared_with_like(result, plain):
    others = {
        "different folds": run(seed=1),
        "different rows: 20 are": run("np.log(price) ~ ward"),
        "responses differ": plain,
        "not a DataFrame": result.scores,
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            result.compare(other)
