"""Heaps of one value are named with their count and a line that removes them."""

import re

import dask_geopandas
import numpy as np
import pytest
from made_up_fits import fit_and_warnings, observed, summary_text
from made_up_points import panel, read

import xcfstm
from xcfstm import DataWarning
from xcfstm._options import resolve_family

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
RNG = np.random.default_rng(0)
ROWS = panel(200, 10).assign(
    price=RNG.lognormal(12, 0.4, 2000).round(-3),
    degrees=RNG.normal(12, 8, 2000).round(1).astype(np.float32),
    rain=np.maximum(RNG.gamma(0.7, 5, 2000) - 2, 0).round(1),
    built=RNG.integers(1900, 2000, 2000),
    rooms=RNG.integers(1, 6, 2000),
)


def heap(name, value, rows=ROWS, every=33):
    return rows.assign(**{name: rows[name].mask(np.arange(len(rows)) % every == 0, value)})


@pytest.mark.parametrize(
    ("name", "value", "formula"),
    [
        ("price", 1, "price ~ 1"),
        ("price", 100, "np.log(price / area) ~ 1"),
        ("price", 0, "price ~ 1"),
        ("price", 1234567, "price ~ 1"),
        ("degrees", np.float32(-99.9), "degrees ~ 1"),
        ("degrees", 77, "degrees ~ 1"),
        ("rain", -1, "rain ~ 1"),
        ("degrees", -99, "value ~ degrees"),
        ("built", 0, "value ~ built"),
        ("rooms", -9, "value ~ rooms"),
        ("rooms", 88, "value ~ rooms"),
        ("price", 1, "value ~ np.log(price)"),
    ],
)
def test_a_heap_is_named_and_the_hint_removes_it(name, value, formula):
    points = heap(name, value)
    with pytest.warns(DataWarning, match=f"'{name}' is {value:.7g}.* in 61 of 2,000 rows") as said:
        read(points, formula)
    scope = {"points": points}
    exec(re.search(r"points = .*\]", str(said[0].message))[0], scope)
    assert read(scope["points"], formula).table.n_rows == 2000 - 61


def test_one_heap_does_not_hide_another_nor_do_a_few_strays():
    points = heap("price", 10, heap("price", 1), every=40)
    points.loc[[1, 2], "price"] = [50, 700]
    with pytest.warns(DataWarning):
        notes = read(points, "price ~ 1").notes
    assert [note.split(" of ")[0] for note in notes] == [
        "'price' is 1 in 59",
        "'price' is 10 in 50",
    ]


def test_a_heap_in_the_offset():
    with pytest.warns(DataWarning, match="'effort' is -99 in 61"):
        read(heap("effort", -99), offset="effort")


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_large_table_is_sampled_but_counted_in_full(partitioned):
    points = heap("value", -99, panel(2000, 20))
    points.loc[5, "area"] = -9999
    points = dask_geopandas.from_geopandas(points, npartitions=3) if partitioned else points
    with pytest.warns(DataWarning):
        area, value = read(points).notes
    assert "is -9999 in 1 of 40,000" in area
    assert "is -99 in 1,213 of 40,000" in value


@pytest.mark.parametrize(
    ("values", "formula", "family"),
    [
        (ROWS.rain, "v ~ 1", "gaussian"),
        (ROWS.rain, "value ~ np.log1p(v)", "gaussian"),
        (heap("price", 0).price, "v ~ 1", "tweedie"),
        (ROWS.price.round(-4), "v ~ 1", "lognormal"),
        (ROWS.price.clip(upper=300_000), "v ~ 1", "lognormal"),
        (ROWS.value.mask(ROWS.value < 3, 1.5), "v ~ 1", "gamma"),
        (np.log1p(heap("price", 0).price ** 3 / 1e13), "value ~ v", "gaussian"),
        (ROWS.built.where(ROWS.index % 20 == 0, 0), "value ~ v", "gaussian"),
        (ROWS.rooms - 2, "value ~ v", "gaussian"),
        (np.tile([2900, *range(100, 896, 4)], 10), "value ~ v", "gaussian"),
    ],
    ids=[
        "dry days",
        "dry days as a covariate",
        "zeros that the family expects",
        "round prices",
        "a cap",
        "half a detection limit",
        "the log of no garden",
        "never repaired",
        "centred classes",
        "a mountain station",
    ],
)
def test_what_sound_data_pile_up_at_is_no_heap(values, formula, family):
    assert not read(ROWS.assign(v=values), formula, family=resolve_family(family)).notes


def test_a_heap_stays_in_the_summary_and_in_cross_validation():
    points = heap("y", -9999, observed("gaussian", 60, 4), every=19)
    model, warned = fit_and_warnings(points, "y ~ x")
    assert "is -9999 in 13 of 240" in warned
    assert "! 'y' is -9999 in 13 of 240" in summary_text(model)
    with pytest.warns(DataWarning):
        assert "! 'y' is -9999" in repr(xcfstm.cross_validate(points, "y ~ x", folds=2))


def test_a_code_among_counts_is_named_though_the_largest_counts_are_as_frequent():
    counts = np.arange(len(ROWS)) % 12
    with pytest.warns(DataWarning, match="'n' is 77 in 10 of 2,000 rows"):
        read(heap("n", 77, ROWS.assign(n=counts), every=200), "n ~ 1")
