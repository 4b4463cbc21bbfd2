import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.distance import pdist

from xcfstm import InputError
from xcfstm.datasets import lucas_houses, simulate


def gaussian_field(data):
    """The field as (step, site), recovered from the documented coefficients."""
    field = data.truth - (0.5 + 2 * data.x1 - 1.5 * data.x2)
    return field.to_numpy().reshape(data.time.nunique(), -1)


def test_sales_are_dated_points_in_lucas_county():
    sales = lucas_houses()
    assert len(sales) == 25_357
    assert sales.index.name == "time"
    assert list(sales.index[[0, -1]]) == list(pd.to_datetime(["1993-01-04", "1998-10-05"]))
    assert_allclose(sales.to_crs(4326).total_bounds, [-83.88, 41.42, -83.24, 41.73], atol=0.05)


def test_sales_equal_their_source(shared_data):
    source, sales = pd.read_parquet(shared_data / "lucas_houses.parquet"), lucas_houses()
    assert_allclose(sales.price, source.price)
    assert_allclose(sales.to_crs(4326).get_coordinates(), source[["lon", "lat"]], atol=1e-4)


@pytest.mark.parametrize(
    ("design", "n_locations"), [("panel", 30), ("matern", 30), ("moving", 150)]
)
def test_layout_and_seed(design, n_locations):
    data = simulate(design, n_sites=30, n_steps=5, seed=1)
    assert list(data) == ["time", "site", "value", "x1", "x2", "truth", "geometry"]
    assert data.time.value_counts().to_dict() == dict.fromkeys(range(5), 30)
    assert data.site.nunique() == data.geometry.nunique() == n_locations
    assert len(data.drop_duplicates(["site", "geometry"])) == n_locations
    assert data.equals(simulate(design, n_sites=30, n_steps=5, seed=1))
    assert not data.value.equals(simulate(design, n_sites=30, n_steps=5, seed=2).value)


@pytest.mark.parametrize("design", ["panel", "matern"])
@pytest.mark.parametrize("rho", [0.2, 0.7])
def test_field_is_ar1_and_covariates_are_not(design, rho):
    data = simulate(design, rho=rho, n_sites=60, n_steps=600)
    field, x1 = gaussian_field(data), data.x1.to_numpy().reshape(600, 60)
    assert field.var() == pytest.approx(1 / (1 - rho**2), rel=0.08)
    assert np.mean(field[1:] * field[:-1]) / field.var() == pytest.approx(rho, abs=0.03)
    assert np.mean(x1[1:] * x1[:-1]) == pytest.approx(0, abs=0.04)
    assert (data.value - data.truth).std() == pytest.approx(0.5, rel=0.02)


def test_matern_field_has_matern_correlation():
    data = simulate("matern", rho=0, n_sites=20, n_steps=4000)
    lag = pdist(data.iloc[:20].get_coordinates()) / 10_000
    found = np.corrcoef(gaussian_field(data).T)[np.triu_indices(20, 1)]
    assert_allclose(found, lag * special.kv(1, lag), atol=0.06)


@pytest.mark.parametrize(
    ("family", "published"), [("gaussian", 1.472), ("poisson", 2.413), ("binomial", 0.485)]
)
def test_plain_glm_scores_as_in_the_papers_first_table(family, published):
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    errors = []
    for seed in range(8):
        data = simulate(family=family, seed=seed)
        design = np.column_stack([np.ones(len(data)), data.x1, data.x2])
        glm = GLM(data.value, design, getattr(families, family.title())()).fit()
        errors.append(np.sqrt(np.mean(glm.resid_response**2)))
    assert np.mean(errors) == pytest.approx(published, rel=0.06)


@pytest.mark.parametrize(
    "arguments",
    [
        {"design": "grid"},
        {"family": "gamma"},
        {"rho": 1.0},
        {"n_sites": 1},
        {"n_steps": 2.5},
        {"design": "matern", "n_sites": 50_000},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        simulate(**arguments)
