"""`Model.explain`: its parts add up, and each follows its own cause."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from made_up_grids import points_at
from made_up_points import panel
from numpy.testing import assert_allclose

import xcfstm

FIXTURES = Path(__file__).parents[1] / "compatibility" / "fixtures"
RISES = np.array([0.0, 0.5, 1.5, 1.0])


def make_rows(n_sites=250):
    """A panel with known parts, of which `bend` is one that a straight line cannot follow."""
    rows = panel(n_sites)
    rng = np.random.default_rng(1)
    rows["x"], rows["idle"] = rng.uniform(-1, 1, (2, len(rows)))
    rows["bend"] = np.cos(4 * rows.x)
    rows["rise"] = RISES[rows.time - 2001]
    rows["place"] = np.sin(rows.geometry.x / 8000)
    rows["own"] = np.tile(rng.normal(0, 0.3, n_sites), len(RISES))
    signal = 0.01 * rows["area"] + 0.5 * (rows.kind == "stone") + rows.rise + rows.place + rows.own
    return rows.assign(value=signal + rng.normal(0, 0.1, len(rows)))


ROWS = make_rows()


def centred(values):
    return values - values.mean()


def rmse(found, expected):
    return np.sqrt(np.mean((found - expected) ** 2))


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(ROWS, "value ~ area + kind")


def test_a_term_is_its_coefficients_times_its_columns_about_their_means(model):
    parts, estimate = model.explain(ROWS), model.coefficients.estimate
    assert list(parts) == ["typical", "area", "kind", "time", "location", "site"]
    assert_allclose(parts.area, estimate["area"] * centred(ROWS["area"]), atol=1e-5)
    by_level = ROWS.kind.map(lambda level: estimate.get(f"kind[T.{level}]", 0.0))
    assert_allclose(parts.kind, centred(by_level), atol=1e-5)
    assert_allclose(parts.sum(axis=1), model.predict(ROWS).prediction, atol=1e-9)
    assert_allclose(parts.typical, ROWS.value.mean(), atol=0.02)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_time_and_location_are_told_apart_even_without_a_common_effect(model, method):
    if method == "paper":
        model = xcfstm.fit(ROWS, "value ~ area + kind", method=method)
    parts = model.explain(ROWS)
    assert rmse(parts.time, centred(ROWS.rise)) < 0.1
    assert rmse(parts.location, centred(ROWS.place)) < 0.25
    assert parts.time.groupby(ROWS.time).std().max() < 1e-9


def test_a_site_has_a_part_of_its_own_and_a_new_place_has_none(model):
    assert np.corrcoef(model.explain(ROWS).site, ROWS.own)[0, 1] > 0.7
    assert not model.explain(ROWS.set_geometry(ROWS.translate(300, 300))).site.any()


def test_rows_are_explained_alike_in_any_company_and_bad_ones_are_kept(model):
    some = ROWS.iloc[[7, 900, 7, 3]].assign(area=[80, 90, np.nan, 100], time=[2001, 2009] * 2)
    with pytest.warns(xcfstm.DataWarning, match="1 of 4 points"):
        parts = model.explain(some)
    assert parts.index.equals(some.index)
    assert parts.isna().all(axis=1).tolist() == [False, False, True, False]
    assert_allclose(parts.iloc[[1]], model.explain(some.iloc[[1]]), atol=1e-5)
    assert list(model.explain(ROWS.iloc[:0])) == list(parts)


def test_trees_credit_a_bend_to_its_covariate_in_a_saved_model_too(tmp_path):
    rows = ROWS.assign(value=ROWS.value + ROWS.bend)
    boosted = xcfstm.fit(rows, "value ~ area + kind + x + idle", boost=True)
    parts = boosted.explain(rows)
    assert_allclose(parts.sum(axis=1), boosted.predict(rows).prediction, atol=1e-6)
    assert rmse(parts.x, centred(rows.bend)) < 0.2 * rows.bend.std()
    assert parts.idle.std() < 0.05
    moved = boosted.explain(rows[:50].assign(x=0.3))
    assert_allclose(moved[["time", "location"]], parts[["time", "location"]][:50], atol=1e-5)
    boosted.save(tmp_path / "m.xcfstm", keep_rows=False)
    assert_allclose(xcfstm.load(tmp_path / "m.xcfstm").explain(rows[:50]), parts[:50], atol=1e-5)


def test_a_varying_slope_counts_with_its_covariate():
    rows = ROWS.assign(value=ROWS.value + ROWS.x * (ROWS.place + ROWS.rise))
    local = xcfstm.fit(rows, "value ~ area + kind + x", spatial_varying=["x"], varying=["x"])
    parts, found = local.explain(rows), local.predict(rows)
    assert_allclose(parts.sum(axis=1), found.prediction, atol=1e-6)
    moved = local.explain(rows.assign(x=rows.x + 1)) - parts
    assert_allclose(moved.pop("x"), found.coefficient_x, atol=1e-5)
    assert_allclose(moved, 0, atol=1e-5)


def test_counts_have_an_offset_and_a_term_may_be_named_like_a_part():
    rows = ROWS.assign(location=ROWS.x, effort=np.log(ROWS.effort))
    rows["count"] = np.random.default_rng(2).poisson(np.exp(rows.place + rows.x + rows.effort + 2))
    counts = xcfstm.fit(rows, "count ~ location", family="poisson", offset="effort")
    parts = counts.explain(rows)
    assert_allclose(parts.offset, rows.effort)
    assert rmse(parts["location (term)"], centred(rows.x)) < 0.05
    assert_allclose(np.exp(parts.sum(axis=1)), counts.predict(rows).prediction, rtol=0.02)
    assert parts.attrs == {"response": "count", "log_base": np.e}


def read_released(kind):
    rows = pd.read_csv(FIXTURES / f"model-2-{kind}.csv")
    points = points_at(rows.east, rows.north, time=rows.time).assign(x=rows.x)
    return xcfstm.load(FIXTURES / f"model-2-{kind}.xcfstm"), points


@pytest.mark.parametrize("kind", ["sites", "slopes", "trees", "moving"])
def test_a_released_model_explains_what_it_predicted(kind):
    released, points = read_released(kind)
    targets = released._encoder.encode(points)
    eta = released._fitted.predict_rows(*targets.rows, targets.offset).eta
    assert_allclose(released.explain(points).sum(axis=1), eta, atol=1e-5)


def test_a_released_model_of_the_papers_method_is_refused():
    released, points = read_released("paper")
    with pytest.raises(xcfstm.InputError, match="Fit it again"):
        released.explain(points)


@pytest.fixture
def draw():
    yield lambda row: xcfstm.plot_explanation(row).axes[0]
    plt.close("all")


def test_a_waterfall_of_logarithms_is_in_percent_and_the_responses_units(draw):
    row = pd.Series(np.log10([2e5, 1.1, 0.5]), ["typical", "$area$", "location"])
    row.attrs = {"response": "price", "log_base": 10}
    ax = draw(row)
    assert [text.get_text() for text in ax.texts] == ["200,000", "−50.0%", "+10.0%", "110,000"]
    assert [text.get_text() for text in ax.get_yticklabels()][1:3] == ["location", "$area$"]
    assert_allclose([bar.get_x() + bar.get_width() for bar in ax.patches], [1e5, 1.1e5])


def test_a_waterfall_of_many_plain_parts_sums_the_smallest(draw):
    row = pd.Series(np.arange(20.0, 0, -1)).rename({0: "typical"})
    ax = draw(row.to_frame().T)
    assert ax.get_yticklabels()[-2].get_text() == "6 smaller parts"
    assert [text.get_text() for text in ax.texts][-2:] == ["+21", "210"]


@pytest.mark.parametrize(
    ("factors", "texts"),
    [
        ([2e5, 0.9996, 1.1, 0.9996], ["200,000", "+10.0%", "220,000"]),
        ([2e5, 0.9996, 1.1, 0.9996, *[0.9996] * 20], ["200,000", "+10.0%", "218,000"]),
        ([2e5, 1], ["200,000", "200,000"]),
    ],
)
def test_a_part_that_rounds_to_zero_has_no_bar_but_counts(draw, factors, texts):
    row = pd.Series(np.log(factors)).rename({0: "typical"})
    row.attrs = {"log_base": np.e}
    assert [text.get_text() for text in draw(row).texts] == texts


@pytest.mark.parametrize("boost", [False, True])
def test_only_a_blank_covariate_has_a_bar_for_being_missing(draw, boost):
    is_blank = np.arange(len(ROWS)) % 5 == 0
    rows = ROWS.assign(area=ROWS["area"].mask(is_blank), value=ROWS.value + is_blank)
    imputing = xcfstm.fit(rows, "value ~ kind + np.log(area)", missing="impute", boost=boost)
    parts = imputing.explain(rows)
    assert_allclose(parts.sum(axis=1), imputing.predict(rows).prediction, atol=1e-6)
    assert_allclose((parts["np.log(area)"] + parts["missing(area)"]).mean(), 0, atol=0.02)
    assert_allclose(parts.kind.mean(), 0, atol=0.02)
    for row in (0, 1):
        labels = [text.get_text() for text in draw(parts.iloc[row]).get_yticklabels()]
        assert ("missing(area)" in labels) == is_blank[row]


def test_a_waterfall_needs_one_whole_row(model, draw):
    parts = model.explain(ROWS[:2])
    with pytest.raises(xcfstm.InputError, match="one row"):
        draw(parts)
    with pytest.raises(xcfstm.InputError, match="'area' is not a number"):
        draw(parts.assign(area=np.nan).iloc[0])
