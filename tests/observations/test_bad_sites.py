"""Bad sites are named with a line that removes them, and sound ones that look alike are not."""

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
from made_up_fits import observed
from made_up_points import read

import xcfstm
from xcfstm import DataWarning
from xcfstm._options import resolve_family
from xcfstm.cli.hints import spell_with_flags
from xcfstm.observations.checks import screen

pytestmark = pytest.mark.filterwarnings("error::xcfstm.DataWarning")
RNG = np.random.default_rng(0)
LOGNORMAL = resolve_family("lognormal")

DAYS = observed("gaussian", 60, 60)
DAYS["y"] = (20 * np.exp(0.3 * DAYS.y)).round(2)
DEGREES = DAYS.assign(y=(DAYS.y / 3 + 5).round(1))
RAIN = DAYS.assign(y=(DAYS.y - 28).clip(0))
IS_BAD = DAYS.site.isin([3, 41])
IS_LATE = DAYS.time >= 35
IS_WEST = DAYS.geometry.x < DAYS.geometry.x.quantile(0.2)
IS_PAIR = DAYS.site.isin(DAYS[:60].distance(DAYS.geometry[0]).nsmallest(2).index)

SALES = observed("lognormal", 50, 40, moving=True, rho=1).assign(y=lambda rows: 1e5 * rows.y**0.7)
IS_NEAR = SALES.index.isin(SALES.distance(SALES.geometry[0]).nsmallest(6).index)
IS_SCATTERED = SALES.index % 20 == 7


def change(rows, where, y):
    return rows.assign(y=rows.y.mask(where, y))


def sold_together(where):
    rows = change(SALES, where, SALES.y[where].sum())
    return rows.assign(time=rows.time.mask(where, 9))


def piled(where):
    return SALES.set_geometry(SALES.geometry.mask(where, SALES.geometry[7]))


def with_flats(n_flats, y, time):
    flats = SALES.iloc[[0] * n_flats].assign(y=y, time=time, x=RNG.normal(0, 0.1, n_flats))
    return pd.concat([SALES, flats], ignore_index=True)


def follow_warning(points, formula="y ~ x", **options):
    """The one warning, and the rows that its line leaves."""
    with pytest.warns(DataWarning) as said:
        read(points, formula, **options)
    (warning,) = (each.message for each in said)
    scope = {"points": points}
    exec(warning.hint[warning.hint.index("points = ") :], scope)
    return warning, scope["points"]


FAULTS = {
    "milligrams": (change(DAYS, IS_BAD, DAYS.y / 1000), IS_BAD, "other units"),
    "tenths": (change(DAYS, IS_BAD, DAYS.y * 10), IS_BAD, "other units"),
    "a whole agency": (change(DAYS, IS_WEST, DAYS.y * 1000), IS_WEST, "other units"),
    "a new logger": (change(DAYS, IS_BAD & IS_LATE, DAYS.y / 1000), IS_BAD, "other units"),
    "Fahrenheit": (change(DEGREES, IS_BAD, 1.8 * DEGREES.y + 32), IS_BAD, "Fahrenheit among"),
    "Celsius": (change(DEGREES, ~IS_BAD, DEGREES.y + 273.15), IS_BAD, "Celsius among kelvin"),
    "frozen": (change(DAYS, IS_BAD & IS_LATE, 25.5 + DAYS.site / 10), IS_BAD, "25 times in a row"),
    "thousands": (change(SALES, IS_SCATTERED, SALES.y / 1000), IS_SCATTERED, "other units"),
    "a deed": (sold_together(IS_NEAR), IS_NEAR, "deed's total.*6 rows"),
    "a pile": (piled(IS_SCATTERED), IS_SCATTERED, "geocoder.*100 rows"),
}


@pytest.mark.parametrize("site", [None, "site"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_the_line_removes_its_sites(fault, site):
    points, is_bad, reason = FAULTS[fault]
    is_amount = "among" not in reason
    options = {"site": site} | ({"family": LOGNORMAL} if is_amount else {})
    warning, left = follow_warning(points, **options)
    assert pd.Series([warning.problem]).str.contains(reason).item()
    assert left.index.equals(points.index[~is_bad])


@pytest.mark.parametrize("fault", ["milligrams", "frozen", "a deed", "a pile"])
def test_order_units_logarithms_and_partitions_change_nothing(fault):
    points, is_bad, _ = FAULTS[fault]
    points = points.assign(y=points.y * 1e-7).sample(frac=1, random_state=0)
    _, left = follow_warning(
        dask_geopandas.from_geopandas(points, 3, sort=False), "np.log10(y) ~ x"
    )
    assert left.compute().index.sort_values().equals(FAULTS[fault][0].index[~is_bad])


@pytest.mark.parametrize(
    ("points", "formula", "family"),
    [
        (change(DAYS, IS_BAD, DAYS.y * 4), "y ~ x", "lognormal"),
        (change(DAYS, IS_BAD, DAYS.y * 1.8 + 32).eval("y = 3 * y"), "y ~ x", "gaussian"),
        (change(DEGREES, IS_BAD, DEGREES.y - DEGREES.y.median()), "y ~ x", "gaussian"),
        (change(DAYS, IS_PAIR & IS_LATE, DAYS.y * 15), "y ~ x", "gamma"),
        (change(DAYS, IS_BAD, DAYS.y / 100).assign(forest=IS_BAD), "y ~ forest", "lognormal"),
        (change(RAIN, IS_WEST & (DAYS.time > 5), 0), "y ~ 1", "tweedie"),
        (change(RAIN, IS_BAD, 0), "y ~ 1", "tweedie"),
        (change(DAYS, IS_BAD & (DAYS.time >= 49), 25.5), "y ~ x", "lognormal"),
        (with_flats(200, SALES.y[0] * RNG.lognormal(0.5, 0.3, 200), 5), "y ~ x", "lognormal"),
        (with_flats(20, 2 * SALES.y[IS_NEAR].median(), 5), "y ~ x", "lognormal"),
    ],
    ids=[
        "a kerbside monitor",
        "one like Fahrenheit in no climate",
        "a summit",
        "a release that a neighbour saw",
        "what a covariate explains",
        "a dry season",
        "a trap that never catches",
        "a price that stands still",
        "a block of flats",
        "new flats at one price",
    ],
)
def test_sound_sites_raise_no_alarm(points, formula, family):
    assert not read(points, formula, family=resolve_family(family)).notes


def test_a_sample_of_many_rows_misses_no_crowded_site(monkeypatch):
    monkeypatch.setattr(screen, "_MOST_ROWS", 500)
    assert len(follow_warning(FAULTS["milligrams"][0])[1]) == (~IS_BAD).sum()
    with pytest.warns(DataWarning, match="repeated 41 times"):
        read(pd.concat([DAYS, DAYS.iloc[[61] * 40]]), "y ~ x")


def test_the_command_and_cross_validation_name_the_sites_too():
    points = FAULTS["milligrams"][0].query("time < 4")
    with pytest.warns(DataWarning) as said:
        result = xcfstm.cross_validate(points, "y ~ x", folds=2, family="lognormal", site="site")
    assert "! At 2 sites" in repr(result)
    flags = spell_with_flags(said[0].message).partition("remove those sites with ")[2]
    assert sorted(flags.split()) == ["--drop", "--drop", "site=3", "site=41"]


def test_odd_sales_in_many_blocks_make_no_pile():
    rows = SALES.iloc[np.r_[np.arange(2000), np.repeat(np.arange(40), 60)]]
    noise = 0.2 * np.random.default_rng(0).standard_t(3, len(rows))
    assert not read(rows.assign(y=rows.truth**0.7 * np.exp(noise)), "y ~ x", family=LOGNORMAL).notes
