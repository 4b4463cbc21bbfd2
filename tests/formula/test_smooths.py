"""The columns of s(x), and what it refuses."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from xcfstm import InputError
from xcfstm.formula.design import Design


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.normal(size=300),
        "a": rng.lognormal(size=300),
        "day": rng.integers(0, 365, 300),
        "rooms": rng.integers(1, 5, 300),
        "pool": rng.random(300) < 0.3,
        "kind": rng.choice(["flat", "house", "farm"], 300),
        "date": pd.date_range("2020", periods=300),
    }
    return pd.DataFrame(columns)


def evaluate(design, **columns):
    return design.matrix(pd.DataFrame(columns), len(next(iter(columns.values()))))


def test_the_columns_span_the_natural_splines_and_go_on_straight(frame):
    design, _, matrix = Design.fit("y ~ s(a)", frame)
    knots = np.array(design.factors[0].states[0]["knots"])
    spline = CubicSpline(knots, np.sin(7 * np.arange(len(knots))), bc_type="natural")
    beta = np.linalg.lstsq(matrix, spline(frame.a), rcond=None)[0]
    assert_allclose(matrix @ beta, spline(frame.a), atol=1e-6)
    for end, beyond in (knots[0], -np.arange(4.0)), (knots[-1], np.arange(4.0)):
        expected = spline(end) + beyond * spline(end, 1)
        assert_allclose(evaluate(design, a=end + beyond) @ beta, expected, atol=1e-4)


def test_a_cycle_repeats(frame):
    design = Design.fit("y ~ s(day, cyclic=(0, 365))", frame)[0]
    days = np.array([0, 17.5, 364])
    assert_allclose(evaluate(design, day=days + 730), evaluate(design, day=days), atol=1e-9)


@pytest.mark.parametrize("terms", ["s(np.log(a)) + s(rooms)", "s(day, cyclic=(-1, 364)) + kind"])
def test_a_restored_design_gives_the_same_columns_without_trust(frame, terms):
    design, _, matrix = Design.fit(f"y ~ {terms}", frame)
    restored = Design.from_dict(json.loads(json.dumps(design.to_dict())))
    assert_allclose(restored.matrix(frame, len(frame)), matrix)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(pool)", "2 distinct values.*without s"),
        ("s(0 * a)", "1 distinct value"),
        ("s(kind)", "text or categories"),
        ("s(date)", "into numbers"),
        ("s(a, day)", r"s\(a\) \+ s\(b\)"),
        ("s(a, k=5)", "takes no k="),
        ("s(a, by=kind)", "takes no argument 'by'"),
        ("s(a):kind", "interaction"),
        ("I(2 * s(a))", "term of its own"),
        ("s(day, cyclic=True)", "two values"),
        ("s(day, cyclic=(365, 0))", "two values"),
        ("s(day, cyclic=(0, 1))", "1 distinct value within its cycle"),
        ("a + s(a)", r"s\(a\)"),
    ],
)
def test_what_cannot_be_smoothed_is_refused(frame, terms, message):
    with pytest.raises(InputError, match=message):
        Design.fit(f"y ~ {terms}", frame)
