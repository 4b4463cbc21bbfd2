import math
import pickle
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xcfstm._errors import DataWarning, InputError
from xcfstm.formula.design import Design, formula_columns

pytestmark = pytest.mark.filterwarnings("error")

N = 200
TERMS = [
    "1",
    "a + b",
    "0 + a + flag",
    "a + b - b",
    "a * b + np.log(a) + I(a**2) + {a / b}",
    "g",
    "0 + g",
    "g * h",
    "g:h",
    "0 + g:h",
    "a:g",
    "g / a + C(k)",
    "(a + g + h)**2",
    "C(g, Treatment('q')) + C(k, contr.sum) + C(h, Helmert)",
    "C(g, levels=['r', 'p', 'q']) + C(k, contr.poly)",
    "C(g, {'pq': [1, -1, 0], 'qr': [0, 1, -1]})",
    "scale(a) + center(np.log(b)):g + standardize(k)",
    "poly(a, 3) + poly(b, 2, raw=True)",
    "bs(a, df=5) + bs(scale(b), knots=[0], degree=2):h",
    "bs(a, df=5, include_intercept=True)",
    "cr(a, df=4, constraints='center') + cc(b, df=3, constraints='center')",
    "np.where(a > 3, b, 0) + I(g == 'p') + I(~flag & (k > 1))",
    "C(a > 3) + np.minimum(b, 2)",
]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.lognormal(size=N),
        "a": rng.uniform(1, 5, N),
        "b": rng.uniform(1, 3, N),
        "k": rng.integers(1, 5, N),
        "g": rng.choice(["q", "p", "r"], N),
        "h": pd.Categorical(rng.choice(["low", "high"], N), ["low", "high"]),
        "flag": rng.random(N) < 0.5,
    }
    return pd.DataFrame(columns, index=rng.integers(0, 5, N))  # Labels repeat, as times do.


@pytest.mark.parametrize("terms", TERMS)
def test_the_matrix_matches_formulaic(frame, terms):
    expected = formulaic.model_matrix(terms, frame.reset_index(drop=True), context={})
    design, response, matrix = Design.fit(f"y ~ {terms}", frame)
    assert design.terms == list(expected.columns)
    assert_allclose(matrix, expected.to_numpy(float), atol=1e-12)
    assert_array_equal(response, frame.y)


@pytest.mark.parametrize("terms", [*TERMS, "cr(a, df=4) + cc(b, df=4)", "hashed(k, levels=3)"])
def test_a_row_has_the_same_value_whatever_comes_with_it(frame, terms):
    before = frame.copy()
    design, _, matrix = Design.fit(f"y ~ {terms}", frame)
    design = pickle.loads(pickle.dumps(design))
    for rows in ([7], [9, 3, 3, 150], []):
        part = frame.iloc[rows]
        arrays = {name: np.asarray(part[name]) for name in design.columns}
        assert_allclose(design.matrix(part, len(rows)), matrix[rows], atol=1e-12)
        assert_allclose(design.matrix(arrays, len(rows)), matrix[rows], atol=1e-12)
    scalars = frame.iloc[7].to_dict()
    assert_allclose(design.matrix(scalars, 3), matrix[[7, 7, 7]], atol=1e-12)
    assert_allclose(
        design.matrix(scalars | {"a": frame.a.to_numpy()[[7, 7]]}, 2), matrix[[7, 7]], atol=1e-12
    )

    order = np.random.default_rng(1).permutation(N)
    shuffled, _, shuffled_matrix = Design.fit(f"y ~ {terms}", frame.iloc[order])
    assert shuffled.terms == design.terms
    assert_allclose(shuffled_matrix, matrix[order], atol=1e-10)
    pd.testing.assert_frame_equal(frame, before)


def test_a_spline_that_spans_the_constant_gives_way_to_the_intercept(frame):
    matrix = Design.fit("y ~ cr(a, df=4)", frame)[2]
    whole = formulaic.model_matrix("0 + cr(a, df=4)", frame.reset_index()).to_numpy()
    assert matrix.shape[1] == np.linalg.matrix_rank(np.hstack([matrix, whole])) == 4


@pytest.mark.parametrize(
    "term",
    [
        "I(a - a.mean())",
        "I(a / a.max())",
        "I(a > a.median())",
        "a.rank()",
        "np.cumsum(a)",
        "scale(a / np.std(a))",
        "C(a > a.quantile(0.9))",
    ],
)
def test_terms_that_depend_on_other_rows_are_refused(frame, term):
    with pytest.raises(InputError, match="depends on the other rows"):
        Design.fit(f"y ~ {term}", frame)


# Names and types


@pytest.mark.parametrize(
    ("name", "spelling"),
    [(name, name) for name in ("m²", "µg", "b.1", "Ｒ４価格", "yield", "scale", "C", "_c0")]
    + [(name, f"`{name}`") for name in ("living area", "2020", "a~b (m)", "it's", "np", "in")]
    + [("PM2.5 [µg/m³]", "Q('PM2.5 [µg/m³]')")],
)
def test_awkward_names_work_bare_and_inside_calls(frame, name, spelling):
    renamed = frame.rename(columns={"a": name})
    formula = f"y ~ {spelling} + scale(np.log({spelling})) + b"
    design, _, matrix = Design.fit(formula, renamed)
    assert_array_equal(matrix, Design.fit("y ~ a + scale(np.log(a)) + b", frame)[2])
    assert design.terms == ["Intercept", name, f"scale(np.log({spelling}))", "b"]
    assert design.columns == [name, "b"]
    assert formula_columns(formula, renamed) == formula_columns(formula, []) == (["y"], [name, "b"])
    assert Design.fit(f"{spelling} ~ b", renamed)[0].response_name == name


def test_columns_are_found_without_keywords_functions_or_text():
    formula = "I(y / n) ~ bs(a, df=4) + C(g, Sum) + I(h == 'b') + t.dt.month + c.clip(1e-3) + d - d"
    assert formula_columns(formula, ["df", "b"]) == (["y", "n"], ["a", "g", "h", "t", "c"])


def test_dates_can_be_taken_apart(frame):
    frame["t"] = pd.date_range("2020", periods=N)
    design, _, matrix = Design.fit("y ~ np.sin(t.dt.month)", frame)
    assert_allclose(matrix[:, 1], np.sin(frame.t.dt.month))
    assert_allclose(design.matrix({"t": np.datetime64("2031-03-01")}, 1), [[1, np.sin(3)]])


@pytest.mark.parametrize(
    "dtypes",
    [
        {"a": "Float64", "k": "Int8", "g": "string", "flag": "boolean", "y": "Float64"},
        {"a": "double[pyarrow]", "k": "uint8[pyarrow]", "g": "string[pyarrow]"},
        {"flag": "bool[pyarrow]", "g": "category", "k": "float32"},
        {"a": object, "k": object, "g": object, "flag": object, "y": object},
    ],
)
def test_nullable_arrow_and_object_columns_give_the_same_matrix(frame, dtypes):
    formula = "np.log(y) ~ scale(a) + I(k**5 * a) + C(k) + g + np.where(g == 'p', a, 0) + I(~flag)"
    clean, response, matrix = Design.fit(formula, frame)
    typed = frame.astype(dtypes).reset_index(drop=True)
    design, typed_response, typed_matrix = Design.fit(formula, typed)
    assert design == clean
    assert_array_equal(typed_response, response)
    assert_array_equal(typed_matrix, matrix)
    for name in dtypes.keys() - {"y"}:
        gappy = clean.matrix(typed.assign(**{name: typed[name].mask(typed.index == 1)}), N)
        assert np.isnan(gappy[1]).all()
        assert_array_equal(np.delete(gappy, 1, 0), np.delete(matrix, 1, 0))


def test_decimals_are_numbers_and_intervals_are_levels(frame):
    frame = frame.assign(d=[Decimal(int(k)) / 4 for k in frame.k], band=pd.cut(frame.a, [1, 3, 5]))
    design, _, matrix = Design.fit("y ~ d + band", frame)
    assert design.terms == ["Intercept", "d", "band[T.(3, 5]]"]
    assert_array_equal(matrix[:, 1:], np.column_stack([frame.k / 4, frame.a > 3]))


def test_ranges_and_levels_describe_the_covariates(frame):
    frame["h"] = frame.h.cat.add_categories("unused")
    design = Design.fit("y ~ np.log(a) + C(k) + h + I(g == 'p')", frame)[0]
    assert design.ranges == {"a": (frame.a.min(), frame.a.max())}
    assert design.levels == {"k": [1, 2, 3, 4], "h": ["low", "high"], "g": ["p", "q", "r"]}


def test_the_callers_variables_are_out_of_reach(frame):
    secret, double = frame.a, lambda x: 2 * x  # noqa: F841
    with pytest.raises(InputError, match="needs 'secret'"):
        Design.fit("y ~ I(secret)", frame)
    with pytest.raises(InputError, match="no function double"):
        Design.fit("y ~ double(a)", frame)


def test_a_formula_cannot_write_to_the_data(frame):
    before = frame.copy()
    with pytest.raises(InputError, match="read-only"):
        Design.fit("y ~ np.add(a.values, 1, a.values)", frame)
    pd.testing.assert_frame_equal(frame, before)


# The response


@pytest.mark.parametrize(
    ("response", "base"),
    [
        ("np.log(y)", math.e),
        ("log(y / a)", math.e),
        ("np.log10(y)", 10),
        ("np.log2(y * 1000)", 2),
        ("y", None),
        ("np.log(y + 1)", None),
        ("np.log1p(y)", None),
        ("np.log(y) / np.log(a)", None),
        ("y - a", None),
        ("y > 1", None),
    ],
)
def test_the_response_is_computed_and_a_plain_log_is_recognised(frame, response, base):
    design, values, _ = Design.fit(f"{response} ~ b", frame)
    expected = eval(response, {"np": np, "log": np.log, "y": frame.y, "a": frame.a})
    assert_array_equal(values, expected)
    assert_array_equal(design.response(frame.iloc[5:9]), expected.iloc[5:9])
    assert (design.response_name, design.response_log_base) == (response, base)


# Rows that cannot be computed


def test_bad_rows_come_back_as_nan_and_the_rest_fit_as_if_alone(frame):
    frame = frame.reset_index(drop=True)
    frame.loc[[0, 1], "y"] = 0
    frame.loc[2, "a"] = -1
    frame.loc[3, "b"] = np.inf
    frame.loc[0, ["g", "k"]] = ["only here", 99]
    formula = "np.log(y) ~ scale(np.log(a)) + poly(b, 2) + g + bs(k, degree=2)"
    design, response, matrix = Design.fit(formula, frame)
    clean, clean_response, clean_matrix = Design.fit(formula, frame[4:])
    assert np.isnan(matrix[:4]).all()
    assert design == clean
    assert_array_equal(response[4:], clean_response)
    assert_array_equal(matrix[4:], clean_matrix)
    text = design.explain_non_finite(frame, ~np.isfinite(response))
    assert "np.log(y) is not finite in 2 rows, such as where y is 0" in text
    assert "scale(np.log(a)) is not finite in 1 row, such as where a is -1" in text
    assert "b is inf" in text


@pytest.mark.parametrize("formula", ["np.log(-y) ~ a", "y ~ np.log(-a)", "y ~ poly(np.log(-a), 2)"])
def test_no_computable_row_is_an_error(frame, formula):
    with pytest.raises(InputError, match="not finite"):
        Design.fit(formula, frame)


def test_an_unseen_level_gives_nan_and_is_named(frame):
    design = Design.fit("y ~ g + C(k)", frame)[0]
    new = {"g": ["p", "z", None, "q", "q"], "k": np.array([1, 1, 1, 2, 7], dtype="float32")}
    with pytest.warns(DataWarning, match=r"2 rows: g has 1 level.*'z'.*C\(k\).*\(7\)"):
        matrix = design.matrix(new, 5)
    assert_array_equal(np.isnan(matrix).all(axis=1), [False, True, True, False, True])
    assert_array_equal(matrix[3], [1, 1, 0, 1, 0, 0])
    assert_array_equal(design.matrix(new, 5, warn=False), matrix)


def test_codes_as_text_do_not_match_codes_as_numbers(frame):
    design = Design.fit("y ~ k", frame.astype({"k": str}))[0]
    with pytest.warns(DataWarning, match=r"\(1\).*knows only '1'"):
        assert np.isnan(design.matrix({"k": 1}, 2)).all()


@pytest.mark.parametrize("term", ["np.log(a)", "bs(np.log(a), df=4)", "cr(np.log(a), df=3)"])
def test_a_log_of_zero_in_new_rows_is_counted(frame, term):
    design = Design.fit(f"y ~ {term}", frame)[0]
    with pytest.warns(DataWarning, match="not finite in 2 rows, such as where a is 0"):
        matrix = design.matrix({"a": np.array([0, 2, np.nan, -1])}, 4)
    assert_array_equal(np.isnan(matrix).all(axis=1), [True, False, True, True])
    assert np.isnan(design.matrix({"a": 0}, 2, warn=False)).all()


@pytest.mark.parametrize("terms", ["a + b", "scale(a) + b"])
def test_missing_infinite_and_masked_inputs_give_nan_rows(frame, terms):
    design = Design.fit(f"y ~ {terms}", frame)[0]
    new = {"a": np.array([np.nan, np.inf, 2, 2]), "b": np.ma.masked_equal([1, 1, -9, 1], -9)}
    assert_array_equal(np.isnan(design.matrix(new, 4)).all(axis=1), [True, True, True, False])
    assert np.isnan(design.matrix(new | {"b": np.nan}, 4)).all()


def test_a_spline_explains_its_bounds(frame):
    with pytest.raises(InputError, match=r"bs\(a, df=4\).*1 value outside.*extrapolation='clip'"):
        Design.fit("y ~ bs(a, df=4)", frame)[0].matrix({"a": [2, 9]}, 2)
    design = Design.fit("y ~ bs(a, df=4, extrapolation='clip')", frame)[0]
    assert_array_equal(design.matrix({"a": 9}, 1), design.matrix({"a": frame.a.max()}, 1))


@pytest.mark.parametrize(
    ("new", "message"),
    [({}, "needs 'a'"), ({"a": ["x", "y", "z"]}, "held numbers.*'x'"), ({"a": [1, 2]}, "2 values")],
)
def test_unusable_new_columns_are_explained(frame, new, message):
    with pytest.raises(InputError, match=message):
        Design.fit("y ~ a", frame)[0].matrix(new, 3)


# Collinear terms and limits


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1, 1e9, 1e200])
def test_the_collinearity_test_ignores_units(frame, unit):
    frame = frame.assign(a=frame.a * unit, c=(frame.a - 3 * frame.b) * unit)
    assert Design.fit("y ~ a + b + k", frame)[2].shape == (N, 4)
    with pytest.raises(InputError, match="term c is collinear with a, b:"):
        Design.fit("y ~ a + k + b + c", frame)


@pytest.mark.parametrize("terms", ["year + I(year**2)", "0 + g + year + I(year**2)", "northing"])
def test_large_values_with_little_spread_are_not_collinear(frame, terms):
    frame = frame.assign(year=2018 + frame.k, northing=5e9 + frame.a)
    assert np.isfinite(Design.fit(f"y ~ {terms}", frame)[2]).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + I(0 * a + 0.1)", r"I\(0 \* a \+ 0.1\) is constant"),
        ("y ~ I(0 * a)", "zero in every row"),
        ("y ~ C(k > 0)", "constant: every row has the level True"),
        ("y ~ scale(0 * a)", "not finite"),
        ("y ~ C(k) + k", r"term k is collinear with Intercept, C\(k\)"),
        ("y ~ a + I(a * 0.3048 + 7)", "collinear with Intercept, a"),
        ("y ~ g * C(g == 'p')", "collinear"),
        ("y ~ C(a)", "200 levels.*site="),
        ("y ~ bs(a, df=100000)", "at most 500"),
        ("y ~ bs(a, df=30):bs(b, df=30)", "901 columns.*limit is 500"),
        ("y ~ bs(a, df=15):bs(b, df=15)", "226 coefficients.*200 usable rows"),
        ("y ~ C(g, levels=['p', 'q'])", "does not list 1 level.*'r'"),
        ("y ~ C(g, Treatment('z'))", "contrasts"),
        ("a + b", "one '~'"),
        ("~ a", "needs a response"),
        ("y ~ ", "needs a response"),
        ("2020 ~ a", "backticks"),
        ("y ~ 0", "no terms"),
        ("y ~ a +", "Cannot use the formula"),
        ("y ~ a b", "`a` and `b`.*backticks"),
        ("y ~ np.log(a", "Cannot use the formula"),
        ("y ~ .", "Name the covariates"),
        ("y ~ a | g", r"not that of a random effect.*I\(a \| b\)"),
        ("y ~ a:(1 | g)", "not that of a random effect"),
        ("y ~ a:(b + (1 | g) + 1)", "not that of a random effect"),
        ("y ~ a + (1 | np.log(b))", "not that of a random effect"),
        ("y ~ (1 + a | g)", "Random slopes"),
        ("y ~ (np.log(a) | g)", "Random slopes"),
        ("y ~ (0 + a || g)", "Random slopes"),
        ("y ~ 0 + as.factor(g)", r"as.factor\(\).*C\(x\)"),
        ("y ~ a**2", r"I\(x\*\*2\)"),
        ("y ~ a + np.log(b)^2", r"I\(x\*\*2\)"),
        ("y ~ I(a^2)", r"powers with \*\*"),
        ("y ~ sqrt(a)", "np.sqrt"),
        ("y ~ offset(a)", "offset="),
        ("y ~ lag(a)", "order of the rows"),
        ("y ~ np.log(g)", "'g' holds text"),
        ("y ~ np.mean(a)", "one value for each row"),
        ("g ~ a", "response 'g' must hold numbers"),
        ("poly(y, 2) ~ a", "one number for each row"),
        (None, "must be text"),
    ],
)
def test_a_faulty_formula_is_explained(frame, formula, message):
    with pytest.raises(InputError, match=message) as raised:
        Design.fit(formula, frame)
    assert "_c0" not in str(raised.value)
    assert "_c1" not in str(raised.value)


def test_an_id_column_is_refused_even_when_ids_repeat():
    frame = pd.DataFrame({"y": 1.0, "site": np.tile([f"s{i}" for i in range(800)], 10)})
    with pytest.raises(InputError, match=r"site is a category with 800 levels.*site="):
        Design.fit("y ~ site", frame)


@pytest.mark.parametrize("name", ["pm-10", "living area", "area (m2)"])
def test_a_name_that_needs_backticks_is_pointed_out(name):
    with pytest.raises(InputError, match="Put it in backticks"):
        formula_columns(f"y ~ np.log({name})", ["y", name])


def test_numbers_held_as_text_are_not_taken_for_a_category(frame):
    frame["depth"] = np.resize(["1.5", "2,5", "10", "n/a"], N)
    with pytest.raises(InputError, match="numbers as text"):
        Design.fit("y ~ depth", frame)
    assert len(Design.fit("y ~ C(depth)", frame)[0].terms) == 4


def test_one_covariate_in_two_units_is_collinear_in_single_precision_too(frame):
    frame = frame.assign(feet=frame.a / 0.3048).astype({"a": "float32", "feet": "float32"})
    with pytest.raises(InputError, match="feet is collinear with a:"):
        Design.fit("y ~ a + feet", frame)


def test_too_many_plain_covariates_blame_no_single_term():
    names = [f"a{i}" for i in range(500)]
    wide = pd.DataFrame(np.ones((2, 501)), columns=["y", *names])
    with pytest.raises(InputError, match="501 columns, counting any intercept, and the limit"):
        Design.fit("y ~ " + " + ".join(names), wide)
