"""Whatever is typed as a formula, the answer is a design or an InputError."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from xcfstm import InputError
from xcfstm.formula.design import Design

FORMULAS = [
    "np.log(y) ~ a * C(g, Treatment('u')) + I(a**2)",
    "y ~ 0 + poly(a, 2):g + bs(`m 2`, df=4) - 1",
    "y ~ (a + Q('m 2'))**2 + np.where(a > 3, 1, 0) / g",
    "y ~ 0 + scale(`m 2`) + cr(a, df=3) + day.dt.month + {np.sin(a) + 1}",
]
PIECES = [*"()[]{}`'\"\\~+-*/:^|,.=%<#@!;\n\0é²", "**", "0", "1e999", "-1", "None", "_c7", "lambda"]


def mutate(formula, rng):
    tokens = re.findall(r"\w+|\W", formula)
    for _ in range(rng.integers(1, 3)):
        choices = ["", PIECES[rng.integers(len(PIECES))], tokens[rng.integers(len(tokens))]]
        at = rng.integers(len(tokens))
        tokens[at] = choices[rng.integers(3)] + tokens[at] * rng.integers(2)
    return "".join(tokens)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_mistyped_formula_raises_nothing_but_input_error(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 5, (40, 3)), columns=["y", "a", "m 2"]).assign(
        g=rng.choice(["u", "v"], 40), day=pd.date_range("2020", periods=40, freq="W")
    )
    n_tries, n_refused, others = 400, 0, {}
    for _ in range(n_tries):
        mistyped = mutate(formula, rng)
        try:
            with warnings.catch_warnings(action="ignore"):
                _, _, matrix = Design.fit(mistyped, frame)
            assert np.isfinite(matrix).all()
        except InputError:
            n_refused += 1
        except Exception as error:
            others[mistyped] = repr(error)
    assert not others
    assert 0 < n_refused < n_tries


@pytest.mark.parametrize("terms", ["(a + b)**40", " * ".join(f"I(a + {i})" for i in range(40))])
def test_interactions_past_counting_are_refused_before_they_are_written_out(terms):
    with pytest.raises(InputError, match="products"):
        Design.fit(f"y ~ {terms}", pd.DataFrame(np.eye(3), columns=["y", "a", "b"]))


@pytest.mark.parametrize(("cell", "value"), [("<2.0", 1.0), ("< 3", 1.5), ("lost", np.nan)])
def test_the_advice_on_text_among_numbers_can_be_run(cell, value):
    points = pd.DataFrame({"y": ["4.5", cell, "7"]})
    with pytest.raises(InputError, match="must hold numbers") as error:
        Design.fit("y ~ 1", points)
    exec(str(error.value).partition("run: ")[2], {"points": points, "pd": pd})
    np.testing.assert_array_equal(points["y"], [4.5, value, 7])


@pytest.mark.parametrize(
    ("cells", "blamed", "expected"),
    [
        (["27,2", "<2,0", "15", None], "'<2,0' in 1 of 4 rows", [27.2, 1, 15, np.nan]),
        (["27,2", "1.234,5", "3.25", "lost"], "'lost' in 1 of", [27.2, 1234.5, 3.25, np.nan]),
        (["1,200", "12,50,000", "2.5", ">900"], "'>900' in 1 of", [1200, 1250000, 2.5, 900]),
        (["27.2", "3.5", "<2,0", "≤ 1"], "'<2,0' in 2 of", [27.2, 3.5, 1, 0.5]),
        (["27,2", "3,5"], "them as text", [27.2, 3.5]),
        ([27.2, "<2", np.nan], "'<2' in 1 of", [27.2, 1, np.nan]),
    ],
)
def test_only_what_is_no_number_is_blamed_or_lost(cells, blamed, expected):
    points = pd.DataFrame({"y": cells})
    with pytest.raises(InputError, match=blamed) as error:
        Design.fit("y ~ 1", points)
    exec(str(error.value).partition("run: ")[2], {"points": points, "pd": pd})
    np.testing.assert_array_equal(points["y"], expected)


@pytest.mark.parametrize("term", ["a", "np.log(a)"])
def test_a_covariate_with_decimal_commas_gets_the_same_advice(term):
    points = pd.DataFrame({"y": [1.0, 3, 2, 5], "a": ["1,5", "<2,0", "4,25", "3,5"]})
    with pytest.raises(InputError) as error:
        Design.fit(f"y ~ {term}", points)
    exec(str(error.value).partition("run: ")[2], {"points": points, "pd": pd})
    np.testing.assert_array_equal(points["a"], [1.5, 1, 4.25, 3.5])
