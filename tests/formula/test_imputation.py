"""Blank covariates in the design: imputed values and their variance, against dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from xcfstm import InputError
from xcfstm.formula.design import Design

COVARIANCE = np.array([[1.0, 0.8, 0.5], [0.8, 1.0, 0.3], [0.5, 0.3, 1.0]])


def make_rows(n_rows=4000, share=0.3):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.multivariate_normal([0, 0, 0], COVARIANCE, n_rows), columns=[*"abc"])
    rows["soil"] = rng.choice(["clay", "sand"], n_rows)
    blanks = {name: rows[name].mask(rng.random(n_rows) < share) for name in "ab"}
    return rows.assign(y=rng.normal(size=n_rows), **blanks)


def find_variance(design, estimate, **columns):
    blanks = design.imputer.for_fit.with_coefficients(np.array(estimate, float))
    matrix = design.matrix(pd.DataFrame(columns), len(columns["a"]), marks=True)
    return blanks.evaluate(blanks.read_marks(matrix))


def test_values_and_variances_are_those_of_the_conditional_normal():
    design, _, _ = Design.fit("y ~ a + b + c", make_rows(), impute=True)
    assert design.terms == ["Intercept", "a", "b", "c", "missing(a)", "missing(b)"]
    new = pd.DataFrame(
        {"a": [np.nan, np.nan, 1, 1], "b": [1, np.nan, 2, 2], "c": [2, 1, np.inf, 0]}
    )
    slopes = np.array([1.0, 2.0, -1.0])
    matrix, variance = design.matrix(new, 4), find_variance(design, [9, *slopes, 9, 9], **new)
    for row, values in enumerate(new.to_numpy(copy=True)):
        lacks = ~np.isfinite(values)
        gain = COVARIANCE[lacks][:, ~lacks] @ np.linalg.inv(COVARIANCE[~lacks][:, ~lacks])
        left = COVARIANCE[lacks][:, lacks] - gain @ COVARIANCE[~lacks][:, lacks]
        values[lacks] = gain @ values[~lacks]
        assert_allclose(matrix[row], [1, *values, *lacks[:2]], atol=0.1)
        assert_allclose(variance[row], slopes[lacks] @ left @ slopes[lacks], rtol=0.08)


def test_blanks_that_follow_another_covariate_do_not_bias_the_imputation():
    rows = make_rows(share=0)
    _, _, matrix = Design.fit("y ~ a + b", rows.assign(a=rows.a.mask(rows.b > 0)), impute=True)
    assert abs(np.mean((matrix[:, 1] - rows.a)[rows.b > 0])) < 0.08


def test_a_transform_gets_its_mean_and_not_that_of_the_mean():
    design, _, _ = Design.fit("y ~ a + I(a**2)", make_rows(), impute=True)
    assert_allclose(design.matrix({"a": [np.nan]}, 1)[0], [1, 0, 1, 1], atol=0.06)


def test_slopes_that_cancel_on_average_still_add_variance():
    design, _, matrix = Design.fit("y ~ a * soil", make_rows(), impute=True)
    assert_allclose(matrix[:, 3], matrix[:, 1] * matrix[:, 2])
    variance = find_variance(design, [0, 1, 0, -2, 0], a=[np.nan], soil=["clay"])
    assert_allclose(variance, 1, rtol=0.08)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_missing_category_is_a_level(dtype):
    rows = make_rows(200, share=0)
    rows["soil"] = rows.soil.where(rows.soil == "clay").astype(dtype)
    rows["code"] = pd.array([1, 2, None, 3] * 50, "Int64")
    design, _, matrix = Design.fit("y ~ soil + C(code)", rows, impute=True)
    assert design.levels == {"soil": ["clay", "(missing)"], "code": [1, 2, 3, "(missing)"]}
    assert_allclose(matrix[:, [1, 4]], rows[["soil", "code"]].isna())
    assert_allclose(design.matrix({"soil": [None], "code": [2.0]}, 1), [[1, 1, 1, 0, 0]])


def test_a_category_that_was_never_blank_gets_the_shares_of_its_levels():
    design, _, _ = Design.fit("y ~ soil + C(c > 0, contr.sum)", make_rows(), impute=True)
    assert_allclose(design.matrix({"soil": [None], "c": [np.nan]}, 1), [[1, 0.5, 0]], atol=0.04)


def test_rare_or_repeated_blanks_get_no_flag():
    rows = make_rows(300)
    rows = rows.assign(b=rows.c.mask(rows.a.isna()) ** 2, c=rows.c.mask(rows.index < 3))
    design, _, matrix = Design.fit("y ~ a + b + c", rows, impute=True)
    assert design.flags == ["missing(a)"]
    assert_allclose(design.imputer.for_fit.mark(matrix)[:, 1], rows.b.isna())


def test_units_and_row_order_change_nothing():
    rows = make_rows(12_000)
    _, _, matrix = Design.fit("y ~ a + b + c", rows, impute=True)
    other = rows.assign(a=1e6 * rows.a + 5e6)[::-1].reset_index(drop=True)
    _, _, again = Design.fit("y ~ a + b + c", other, impute=True)
    assert_allclose(again[::-1, 1:3], matrix[:, 1:3] * [1e6, 1] + [5e6, 0], rtol=1e-7, atol=1e-7)


def test_a_value_that_cannot_be_computed_is_not_imputed():
    rows = make_rows(300)
    design, _, matrix = Design.fit("y ~ np.log(a + 1) + cr(b, df=3)", rows, impute=True)
    assert_allclose(np.isnan(matrix).any(axis=1), rows.a <= -1)
    why = design.explain_non_finite(rows, (rows.a <= -1).to_numpy())
    assert "np.log(a + 1) is not finite" in why
    assert "cr(" not in why


def test_a_column_without_any_value_is_refused():
    with pytest.raises(InputError, match="No row has a value of 'a'"):
        Design.fit("y ~ a + b", make_rows(50).assign(a=np.nan), impute=True)


def test_a_saved_design_imputes_alike_and_a_damaged_one_is_refused():
    rows = make_rows(300)
    design, _, matrix = Design.fit("y ~ s(a) + b:soil", rows, impute=True)
    data = json.loads(json.dumps(design.to_dict()))
    assert_allclose(Design.from_dict(data).matrix(rows, 300), matrix, atol=1e-9)
    data["imputer"]["centre"].pop()
    with pytest.raises(InputError, match="damaged"):
        Design.from_dict(data)
