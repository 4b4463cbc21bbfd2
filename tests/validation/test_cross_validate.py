import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from made_up_points import shifted
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import xcfstm
from xcfstm import DataWarning, InputError, cross_validate
from xcfstm.engine.rows import chunks
from xcfstm.validation import refit as _cross_validate

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
FORMULA = "value ~ x1 + x2"
SCHEMES = ["site", "block", "time", "row"]
PREDICTED = ["prediction", "sd", "sd_observation"]


def panel(family="gaussian", n_sites=90, n_steps=8):
    frame = xcfstm.datasets.simulate(family=family, n_sites=n_sites, n_steps=n_steps, seed=3)
    return frame.assign(time=frame.time + 2001)


def assert_refits_agree(frame, result, formula=FORMULA, by="site", **options):
    fold = result.predictions.fold
    for number in result.by_fold.index:
        test = fold == number
        train = frame.time < frame.time[test].min() if by == "time" else ~test
        expected = xcfstm.fit(frame[train], formula, **options).predict(frame[test])
        assert_allclose(result.predictions.loc[test, PREDICTED], expected[PREDICTED], 2e-3, 2e-3)


@pytest.fixture(scope="module")
def result():
    return cross_validate(panel(), FORMULA, 3)


@pytest.fixture
def no_fits(monkeypatch):
    monkeypatch.setattr(_cross_validate, "fit_parts", lambda *_: pytest.fail("A fit was started."))


@pytest.mark.parametrize("by", SCHEMES)
def test_each_fold_is_a_fit_to_its_training_rows(by):
    frame = panel()
    lasting = np.random.default_rng(0).normal(size=90)[frame.site]  # So that a site effect is kept.
    frame["value"] += 2 * lasting
    assert_refits_agree(frame, cross_validate(frame, FORMULA, 3, by, seed=5), by=by, seed=5)


@pytest.mark.parametrize(
    "options",
    [{"time": False}, {"method": "paper"}, {"varying": ["x2"], "temporal": "ar2"}, {"freq": 2}],
    ids=str,
)
def test_the_arguments_of_fit_reach_each_fold(options):
    frame = panel(n_sites=50)
    assert_refits_agree(frame, cross_validate(frame, FORMULA, 2, **options), **options)


def test_given_holdout_sites_are_those_that_a_fold_has():
    frame, named = panel(), np.arange(0, 90, 3)
    method = xcfstm.Method(holdout_sites=named)
    found = cross_validate(frame, FORMULA, 2, site="site", method=method).predictions
    train = frame[found.fold == 1]
    method = xcfstm.Method(holdout_sites=np.intersect1d(named, train.site))
    expected = xcfstm.fit(train, FORMULA, site="site", method=method).predict(
        frame.drop(train.index)
    )
    assert_allclose(found.prediction[expected.index], expected.prediction, atol=2e-3)


FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "lognormal": sm.families.Gaussian(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "poisson": sm.families.Poisson(),
    "negative_binomial": sm.families.NegativeBinomial(alpha=1 / 4),
    "tweedie": sm.families.Tweedie(var_power=1.4),
    "binomial": sm.families.Binomial(),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_with_weights_and_an_offset_against_statsmodels(name):
    frame, rng, reference = panel("poisson", 60, 6), np.random.default_rng(1), FAMILIES[name]
    frame["w"], frame["o"] = rng.integers(1, 5, len(frame)), rng.normal(0, 0.2, len(frame))
    if name in ("lognormal", "gamma"):
        frame["value"] = frame.truth * rng.gamma(8, 1 / 8, len(frame))
    elif name == "binomial":
        frame["value"] = rng.binomial(frame.w, frame.truth / (2 + frame.truth)) / frame.w
    family = xcfstm.Family(name, shape={"negative_binomial": 4, "tweedie": 1.4}.get(name))
    options = {"family": family, "weights": "w", "offset": "o"}
    result = cross_validate(frame, FORMULA, 2, **options)
    found, logged = result.predictions, name == "lognormal"
    assert np.isfinite(result.by_step).all(axis=None)
    unmoved = frame.w == 1 if logged else frame.w > 0  # A lognormal mean depends on the weight.
    model, rows = (
        xcfstm.fit(frame[found.fold == 1], FORMULA, **options),
        (found.fold == 0) & unmoved,
    )
    expected = model.predict(frame[rows])[["prediction", "sd"]]
    assert_allclose(found.loc[rows, expected.columns], expected, 2e-3, 2e-3)

    y, design = np.log(frame.value) if logged else frame.value, sm.add_constant(frame[["x1", "x2"]])
    plain = pd.Series(np.nan, frame.index)
    for test in (found.fold == 0, found.fold == 1):
        given = {"offset": frame.o[~test], "var_weights": frame.w[~test]}
        glm = sm.GLM(y[~test], design[~test], reference, **given).fit()
        plain[test] = glm.predict(design[test], offset=frame.o[test])
    mean = found.glm_prediction
    if logged:  # The median of a lognormal with these moments.
        mean = np.log(mean**2 / np.hypot(mean, found.glm_sd_observation))
    assert_allclose(mean, plain, 1e-3, 1e-3)
    deviance = reference.deviance(y.to_numpy(), plain.to_numpy(), frame.w.to_numpy()) / len(frame)
    assert result.scores.deviance.glm == pytest.approx(deviance, rel=1e-3)
    assert result.scores.rmse.cfstm == pytest.approx(
        np.mean((frame.value - found.prediction) ** 2) ** 0.5
    )


def test_intervals_are_for_each_rows_own_weight():
    frame, rng = panel(), np.random.default_rng(0)
    frame["w"] = rng.choice([0.05, 1.0], len(frame))
    frame["value"] = frame.truth + rng.normal(size=len(frame)) / np.sqrt(frame.w)
    found = cross_validate(frame, FORMULA, 3, weights="w").predictions
    spread = ((found.observed - found.prediction) / found.sd_observation).groupby(frame.w).std()
    assert_allclose(spread, 1, atol=0.2)


def by_formulas(rows, prefix=""):
    miss, sd = rows.observed - rows[f"{prefix}prediction"], rows[f"{prefix}sd_observation"]
    miss, sd = miss.to_numpy(), sd.to_numpy()
    crps = integrate.quad_vec(  # The squared gap between the claimed and the observed distribution.
        lambda t: np.mean(
            stats.norm.cdf(miss - t, 0, sd) ** 2 + stats.norm.sf(miss + t, 0, sd) ** 2
        ),
        0,
        30,
    )[0]
    square = np.mean(miss**2)
    r2, covered = 1 - square / np.var(rows.observed), np.mean(abs(miss) < 1.959964 * sd)
    return [np.sqrt(square), np.mean(abs(miss)), r2, crps, square, covered]


def test_scores_follow_from_the_predictions(result):
    found, validation = result.predictions, xcfstm.fit(panel(), FORMULA).validation
    assert_array_equal(found.observed, panel().value)
    assert result.scores.index.equals(validation.index)
    assert result.scores.columns.equals(validation.columns)
    assert_allclose(result.scores, [by_formulas(found), by_formulas(found, "glm_")], 1e-5)
    assert result.scores.rmse.cfstm < 0.9 * result.scores.rmse.glm
    for table, groups in [(result.by_fold, found.fold), (result.by_step, panel().time)]:
        expected = {
            key: [len(rows), *by_formulas(rows), *by_formulas(rows, "glm_")]
            for key, rows in found.groupby(groups)
        }
        assert table.index.tolist() == list(expected)
        assert_allclose(table, list(expected.values()), 1e-5)


@pytest.mark.parametrize("by", ["site", "block"])
def test_a_drifting_site_is_never_on_both_sides(by):
    frame = shifted(panel(), slice(360, None), east=30.0)
    fold = cross_validate(frame, FORMULA, 4, by, site="site").predictions.fold
    assert (fold.groupby(frame.site).nunique() == 1).all()
    assert sorted(frame.site.groupby(fold).nunique()) == [22, 22, 23, 23]
    first = frame[frame.time == 2001]
    hulls = [part.union_all().envelope for _, part in first.groupby(fold)]
    overlap = sum(a.intersection(b).area for a in hulls for b in hulls if a is not b)
    assert (overlap == 0) == (by == "block")


def test_the_origin_rolls_over_the_steps_that_have_data():
    frame = panel(n_steps=9).query("time != 2006")
    dated = frame.assign(time=pd.to_datetime(frame.time.astype(str)))
    result = cross_validate(dated, FORMULA, 3, "time")
    fold = result.predictions.fold.groupby(frame.time).mean()
    assert_array_equal(fold, [np.nan, np.nan, 0, 0, 1, 1, 2, 2])
    assert result.by_step.index.year.tolist() == [2003, 2004, 2005, 2007, 2008, 2009]
    assert result.predictions[frame.time < 2003].drop(columns="geometry").isna().all(axis=None)


@pytest.mark.parametrize("by", SCHEMES)
def test_row_order_and_index_change_nothing(by):
    frame = panel(n_sites=40)
    frame = pd.concat([frame, frame.assign(value=frame.value + 0.3)], ignore_index=True)
    shuffled = frame.sample(frac=1, random_state=0)
    labelled = shuffled.set_index(["time", "site"])  # Each label occurs twice.
    before = labelled.copy()
    first, second = (cross_validate(each, FORMULA, 3, by).predictions for each in (frame, labelled))
    assert_frame_equal(labelled, before)
    assert second.index.equals(labelled.index)
    assert second.geometry.equals(labelled.geometry)
    assert_array_equal(second.fold, first.fold[shuffled.index])
    assert_allclose(second[PREDICTED], first.loc[shuffled.index, PREDICTED], atol=1e-3)


def test_the_seed_decides_the_folds(result):
    other = cross_validate(panel(), FORMULA, 3, seed=1)
    assert np.mean(other.predictions.fold == result.predictions.fold) < 0.6


@pytest.mark.parametrize("by", SCHEMES)
def test_held_out_responses_do_not_reach_their_fold(by):
    frame, options = panel("poisson"), {"by": by, "family": "negative_binomial"}
    first = cross_validate(frame, "value ~ bs(x1, df=4)", 2, **options).predictions
    held = first.fold == 1
    frame.loc[held, "value"] = 3 + frame.value[held].to_numpy()[::-1]
    second = cross_validate(frame, "value ~ bs(x1, df=4)", 2, **options).predictions
    assert_frame_equal(*(each[held].drop(columns="observed") for each in (first, second)))


def test_warnings_come_once_and_dropped_rows_are_nan():
    frame = panel()
    frame.loc[[4, 9], "x1"], frame.loc[20, "value"] = np.nan, 1e4
    with pytest.warns(DataWarning) as caught:
        result = cross_validate(frame, FORMULA, 3)
    dropped, wild = (str(warning.message) for warning in caught)
    assert dropped.startswith("Dropped 2 of 720")
    assert "row 20 " in wild
    assert {warning.filename for warning in caught} == {__file__}
    assert np.flatnonzero(result.predictions.prediction.isna()).tolist() == [4, 9]
    assert result.predictions.observed[20] == 1e4
    assert repr(result).count("\n! ") == 2


@pytest.mark.parametrize("rare", ["adobe", "wood"])  # The reference level, and another.
def test_a_level_that_a_fold_lacks_is_named_and_not_guessed(rare):
    frame, formula = panel(), "value ~ kind + x1"
    frame["kind"] = np.where(frame.site == 7, rare, np.where(frame.site % 2, "brick", "stone"))
    with pytest.warns(DataWarning, match=f"^8 held-out rows .* where kind is '{rare}'") as caught:
        result = cross_validate(frame, formula, 3, varying=["x1"])
    assert len(caught) == 1
    found = result.predictions
    assert_array_equal(found.prediction.isna(), frame.site == 7)
    assert result.by_fold.rows.sum() == 712
    test = found.fold == result.by_fold.rows.idxmin()
    model = xcfstm.fit(frame[~test & (frame.site != 7)], formula, varying=["x1"])
    assert_allclose(found.prediction[test], model.predict(frame[test]).prediction, atol=2e-3)


def test_a_covariate_that_is_constant_in_a_fold():
    frame = panel().eval("tax = 1e9 + 1e6 * (time == 2008)")
    with pytest.warns(DataWarning, match="^90 held-out rows .* fold 2 cannot estimate 'tax'"):
        result = cross_validate(frame, "value ~ tax + x1", 3, "time")
    assert result.by_step.index.tolist() == list(range(2003, 2008))


def test_scikit_learn_splitters_count_the_users_rows():
    selection = pytest.importorskip("sklearn.model_selection")
    frame = panel("binomial")
    frame.loc[[0, 719], "x1"] = np.nan
    complete = frame.x1.notna()

    def folds_of(*arguments, **options):
        with warnings.catch_warnings(action="error"), pytest.warns(DataWarning, match="Dropped 2"):
            result = cross_validate(frame, FORMULA, *arguments, family="binomial", **options)
        return result.predictions.fold[complete]

    assert_array_equal(folds_of(selection.KFold(3)), frame.index[complete] // 240)
    given = np.arange(720) % 3 - 1
    expected = np.where(given < 0, np.nan, given)[complete]
    assert_array_equal(folds_of(by=selection.PredefinedSplit(given)), expected)
    assert (folds_of(by=selection.GroupKFold(3)).groupby(frame.site).nunique() == 1).all()
    assert np.ptp(frame.value.groupby(folds_of(by=selection.StratifiedKFold(3))).sum()) <= 2
    with pytest.raises(InputError, match="GroupKFold cannot split these 720 rows"):
        cross_validate(panel(), FORMULA, by=selection.GroupKFold(91))


def test_given_pairs_may_leave_rows_out_and_test_others_twice():
    frame = panel()
    site = frame.site.to_numpy()
    pairs = [(site >= 40, site < 20), (np.flatnonzero(site >= 30), np.flatnonzero(site < 30))]
    result = cross_validate(frame, FORMULA, by=iter(pairs))
    assert result.by_fold.rows.tolist() == [160, 240]
    assert_array_equal(result.predictions.fold, np.select([site < 20, site < 30], [0, 1], np.nan))
    expected = xcfstm.fit(frame[site >= 40], FORMULA).predict(frame[site < 20]).prediction
    assert_allclose(result.predictions.prediction[site < 20], expected, atol=2e-3)
    assert result.scores.mae.cfstm == pytest.approx(result.by_fold.mae @ [0.4, 0.6])
    assert "On 240 held-out of 720 rows, in 400 predictions" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "whole number from 2"),
        ({"folds": 2.5}, "whole number from 2"),
        ({"folds": 91}, "more than the 90 sites"),
        ({"by": "county"}, "by='county' is unknown"),
        ({"by": 3}, "by= is a int"),
        ({"by": np.arange(720) % 3}, "not a pair"),
        ({"by": []}, "holds out no usable row"),
        ({"by": [(range(500), range(400, 720))]}, "100 rows both for training and for testing"),
        ({"by": [(range(500), [720])]}, "positions, from 0 to 719"),
        ({"by": [([*range(500), 0], [600])]}, "lists 1 row again"),
        ({"by": [(range(4), [600])]}, "Fold 0 cannot be fitted: it trains on 4 sites"),
        ({"by": [([], [600])]}, "it trains on 0 sites"),
        ({"by": "time", "time": False}, "no meaning with time=False"),
        ({"by": "time", "folds": 8}, "needs 9 steps with data.* Use folds=7"),
        ({"by": "time", "folds": 3, "varying": ["x1"]}, "2 steps, and varying= needs 3"),
        ({"by": "time", "formula": "value ~ C(time)"}, "No held-out row .* time is 2004"),
        ({"formula": "I(site == 3) ~ 1", "family": "binomial"}, "is 0 in all 576 training rows"),
        ({"method": xcfstm.Method(holdout_sites=[0])}, "holdout_sites names 0 of its 72"),
        ({"formula": "value ~ height"}, "height"),
    ],
)
def test_bad_input_is_refused_before_any_fit(no_fits, options, message):
    with pytest.raises(InputError, match=message):
        cross_validate(panel(), **{"formula": FORMULA, **options})


def test_a_partitioned_frame_is_refused(no_fits):
    parts = pytest.importorskip("dask_geopandas").from_geopandas(panel(), npartitions=2)
    with pytest.raises(InputError, match=r"observations\.compute\(\)"):
        cross_validate(parts, FORMULA)


def test_an_error_within_a_fit_names_its_fold():
    method = xcfstm.Method(temporal_parameters={"rho": 2})
    with pytest.raises(InputError, match=r"Fold \d cannot be fitted. rho must lie between"):
        cross_validate(panel(), FORMULA, method=method)


def test_threads_change_nothing_and_chunked_folds_do_not_starve_a_pool(monkeypatch):
    monkeypatch.setattr(chunks, "SMALLEST_CHUNK", 100)
    frame = panel(n_sites=30, n_steps=50)
    with dask.config.set(scheduler="synchronous"):
        serial = cross_validate(frame, FORMULA, 3)
    with ThreadPoolExecutor(2) as pool, dask.config.set(pool=pool):
        assert_frame_equal(cross_validate(frame, FORMULA, 3).predictions, serial.predictions)


def test_progress_shows_only_when_asked(capsys):
    cross_validate(panel(n_sites=20), FORMULA, 2)
    assert capsys.readouterr() == ("", "")
    cross_validate(panel(n_sites=20), FORMULA, 2, progress=True)
    assert "Cross-validating" in capsys.readouterr().err


def test_the_report_fits_one_screen_and_keeps_text_as_text():
    frame = panel(n_sites=30).rename(columns={"x1": "<b>"})
    result = cross_validate(frame, "value ~ `<b>`", 12)
    lines = repr(result).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 88
    assert "12 folds by site" in repr(result)
    assert f"{result.scores.rmse.cfstm:.4g}" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_plot_draws_by_step(result):
    ax = result.plot("crps")
    assert_allclose([line.get_ydata() for line in ax.lines], result.by_step[["crps", "glm_crps"]].T)
    plt.close(ax.figure)
    spatial = cross_validate(panel().query("time == 2001"), FORMULA, time=False)
    assert spatial.by_step.empty
    with pytest.raises(InputError, match="no steps to plot"):
        spatial.plot()


@pytest.mark.parametrize("by", SCHEMES)
def test_many_folds_do_not_each_hold_all_rows(monkeypatch, by):
    frame, sizes = panel(n_sites=401, n_steps=51), []

    def measure(plan, folds, progress):
        sizes.append(sum(len(pickle.dumps(fold)) for fold in folds))
        raise StopIteration

    monkeypatch.setattr(_cross_validate, "_run_folds", measure)
    for folds in (5, 45):
        with pytest.raises(StopIteration):
            cross_validate(frame, FORMULA, folds, by)
    assert sizes[1] - sizes[0] < 40 * len(frame) / 8  # Less than a bit a row for each new fold.
