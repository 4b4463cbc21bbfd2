"""Copies are named, and no holdout has a row on one side and its copy on the other."""

import re

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
from made_up_fits import FAMILIES, error, held, moved, observed, split, summary_text
from made_up_points import read

import xcfstm
from xcfstm import DataWarning
from xcfstm._options import resolve_family
from xcfstm.validation.folds import Scheme

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
PANEL = observed("gaussian", 100, 6)


def copy_sites(rows, every=1, metres=7.0):
    copies = moved(rows[rows.site % every == 0], metres, -metres / 2)
    return pd.concat([rows, copies], ignore_index=True)


def assert_grouped(checked, rows):
    (found,) = checked.table.parts
    groups = pd.Series(checked.table.original_site[found.site])
    assert (groups.groupby(rows.site.to_numpy()).nunique() == 1).all()
    assert groups.nunique() == rows.site.nunique()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "tweedie"])
@pytest.mark.parametrize(("n_steps", "moving"), [(1, False), (6, False), (2, True)])
@pytest.mark.parametrize("every", [1, 5])
def test_near_copies_are_found_and_counted(family, n_steps, moving, every):
    clean = observed(family, 300, n_steps, moving=moving)
    rows = copy_sites(clean, every)
    with pytest.warns(
        DataWarning, match=f"^{clean.site.nunique() // every} of .* look like copies"
    ):
        assert_grouped(read(rows, "y ~ x", family=resolve_family(family)), rows)


def test_copies_whose_covariates_differ_or_whose_values_were_rounded():
    rows = copy_sites(PANEL)
    with pytest.warns(DataWarning, match="^100 of 200 sites"):
        read(rows.assign(x=rows.x + rows.geometry.x / 1e4), "y ~ x")
    with pytest.warns(DataWarning, match="^(9.|100) of 200 sites"):
        read(rows.assign(y=rows.y.where(rows.index < len(PANEL), rows.y.round(3))), "y ~ x")


@pytest.mark.parametrize(("unit", "decimals"), [(1, 1), (1e5, -4)])
def test_copies_of_single_sales_that_one_source_rounded_coarsely(unit, decimals):
    sales = observed("gaussian", 150, 6, moving=True).assign(y=lambda rows: unit * (rows.y + 9))
    copies = moved(sales, 15, 10).assign(y=sales.y.round(decimals))
    with pytest.warns(DataWarning, match="^900 of 1,800 sites"):
        read(pd.concat([sales, copies], ignore_index=True), "y ~ x")


def test_one_station_under_two_ids():
    rows = pd.concat([PANEL, PANEL[PANEL.site < 20].assign(site=lambda rows: rows.site + 100)])
    with pytest.warns(DataWarning, match="^20 of 120 sites .* within 0 m"):
        read(rows, "y ~ x", site="site")


def test_neither_order_nor_partitions_change_the_groups():
    rows = copy_sites(observed("gaussian", 5000, 3), every=4)
    parts = dask_geopandas.from_geopandas(rows.sample(frac=1, random_state=0), 3, sort=False)
    with pytest.warns(DataWarning, match="^1,250 of 6,250"):
        whole, partitioned = (read(frame, "y ~ x") for frame in (rows, parts))
    assert_grouped(whole, rows)
    np.testing.assert_array_equal(whole.table.original_site, partitioned.table.original_site)


@pytest.mark.parametrize("family", FAMILIES)
def test_paired_plots_and_replicates_with_values_of_their_own_are_no_copies(family):
    first, second = (observed(family, 200, 4, noise=noise) for noise in (0.3, 0.4))
    second["y"] = second.groupby("site").y.transform(lambda y: np.roll(y, 1))
    for other in (moved(second, 5), second):
        checked = read(pd.concat([first, other]), "y ~ 1", family=resolve_family(family))
        assert checked.table.original_site is None


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_copies_neither_flatter_a_fit_nor_shrink_its_sd(method):
    train, test = split(observed("gaussian", 240, 1, noise=0.5))
    clean = xcfstm.fit(train, "y ~ x", method=method)
    with pytest.warns(DataWarning, match="copies"):
        model = xcfstm.fit(copy_sites(train), "y ~ x", method=method)
    assert model.validation.rmse["cfstm"] > 0.8 * clean.validation.rmse["cfstm"]
    assert error(model, test) < 1.25 * error(clean, test)
    assert held(model, test, "y", "sd_observation") > 0.85
    assert "! 180 of 360 sites look like copies" in summary_text(model)


class EverySeventhRow:
    def split(self, xy):
        is_test = np.arange(len(xy)) % 7 == 0
        return [(~is_test, is_test)]


@pytest.mark.parametrize("by", ["site", "block", "row", "time", EverySeventhRow()])
def test_no_fold_trains_on_a_copy_of_its_test_rows(by):
    rows = copy_sites(PANEL, every=2)
    with pytest.warns(DataWarning, match="copies"):
        table = read(rows, "y ~ x").table
    for fold in Scheme.from_arguments(3, by, None).split(table, len(rows), seed=0):
        assert fold.train.any()
        assert not rows.y[fold.test].isin(rows.y[fold.train]).any()


def test_cross_validation_is_not_flattered():
    rows = observed("gaussian", 150, 1, noise=0.5)
    clean = xcfstm.cross_validate(rows, "y ~ x", folds=3)
    with pytest.warns(DataWarning, match="copies"):
        copied = xcfstm.cross_validate(copy_sites(rows), "y ~ x", folds=3)
    assert copied.scores.rmse["cfstm"] == pytest.approx(clean.scores.rmse["cfstm"], rel=0.15)


@pytest.mark.parametrize("time_is_index", [False, True])
@pytest.mark.parametrize(
    ("again", "message"),
    [
        ([7] * 300, r"repeated 301 times .*: row 7 "),
        ([7] * 50 + [9] * 90, "repeated 91 times .* 1 other row"),
        (range(600), "^600 of 1,200 rows are duplicates"),
        (range(0, 600, 10), "^60 of 660 rows are duplicates"),
    ],
)
def test_exact_repeats_are_named_and_the_hint_removes_them(again, message, time_is_index):
    points = pd.concat([PANEL, PANEL.iloc[list(again)]], ignore_index=True)
    points["key"] = points.index
    points = points.set_index("time") if time_is_index else points
    with pytest.warns(DataWarning, match=None if time_is_index else message) as said:
        table = read(points, "y ~ x").table
    scope = {"points": points}
    exec(re.search("points = .*", str(said[0].message))[0], scope)
    assert read(scope["points"], "y ~ x").table.n_rows == len(PANEL)
    y = points.y.to_numpy()
    for fold in Scheme.from_arguments(3, "row", None).split(table, len(points), seed=0):
        assert not np.isin(y[fold.test], y[fold.train]).any()


def test_many_zeros_at_one_site_and_time_are_no_repeats():
    rows = observed("binomial", 30, 200).assign(time=lambda rows: rows.time // 100)
    assert not read(rows, "y ~ 1", family=resolve_family("binomial")).notes
