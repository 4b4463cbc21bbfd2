from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xcfstm


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    geometry = gpd.points_from_xy(*rng.uniform(0, 1e4, (2, 600)) + 5e5)
    columns = {
        "size": rng.uniform(50, 200, 600),
        "kind": rng.choice(["flat", "$house$"], 600),
        "pool": rng.random(600) < 0.3,
        "rooms": rng.integers(1, 4, 600),
    }
    rows = gpd.GeoDataFrame(columns, geometry=geometry, crs=32632)
    rows["price"] = 3 * np.log(rows["size"]) + (rows.kind == "flat") + rng.normal(0, 0.1, 600)
    return xcfstm.fit(rows, "price ~ np.log(size) + kind + pool + rooms", time=False)


def drawn_lines(model):
    figure = model.plot_effects()
    plt.close(figure)
    return {ax.get_xlabel(): ax.lines[0].get_xydata().T for ax in figure.axes if ax.lines}


def test_each_line_is_its_terms_coefficient_at_work(model):
    lines, estimate = drawn_lines(model), model.coefficients["estimate"]
    size, price = lines["size"]
    assert 50 < size[0] < 55
    assert 195 < size[-1] < 200
    assert_allclose(price - price[0], estimate["np.log(size)"] * np.log(size / size[0]), atol=1e-5)
    assert_allclose(np.diff(lines["kind"][1]), estimate["kind[T.flat]"], atol=1e-5)
    assert_allclose(np.diff(lines["pool"][1]), estimate.filter(like="pool"), atol=1e-5)
    assert lines["rooms"][0].tolist() == [1, 2, 3]


def test_a_saved_model_draws_the_same(model, tmp_path):
    model.save(tmp_path / "m.xcfstm")
    loaded = drawn_lines(xcfstm.load(tmp_path / "m.xcfstm"))
    for name, line in drawn_lines(model).items():
        assert_allclose(loaded[name], line)


def test_a_model_of_the_first_format_says_that_it_needs_a_new_fit():
    old = xcfstm.load(Path(__file__).parents[1] / "compatibility" / "fixtures" / "model-1.xcfstm")
    with pytest.raises(xcfstm.InputError, match="Fit it again"):
        old.plot_effects()
