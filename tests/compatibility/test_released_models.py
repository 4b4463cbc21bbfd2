"""Models of formats 2 and 3, as their releases saved them, with each kind of term."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_grids import points_at
from numpy.testing import assert_allclose

import xcfstm

FIXTURES = Path(__file__).parent / "fixtures"
PHRASES = {  # Never rewrite their files.
    "2-sites": "a site effect",
    "2-slopes": "at 46.9 km to 7.86 km",
    "2-trees": "372 trees, which removed 68%",
    "2-moving": "31 spatial",
    "2-paper": "CF-STM (paper)",
    "3-terms": "g, sd 0.2175 over 12 levels",
    "3-trees": "53 trees, which removed 60%",
    "3-delta": "219 rows at 219 sites",
    "3-paper": "CF-STM (paper)",
}


def read(kind):
    """The model, and points with what it predicted: at, beside and far from sites, in any step."""
    rows = pd.read_csv(FIXTURES / f"model-{kind}.csv")
    points = points_at(rows.pop("east"), rows.pop("north"), time=rows.pop("time"))
    covariates = {name: rows.pop(name) for name in ("x", "z", "g") if name in rows}
    return xcfstm.load(FIXTURES / f"model-{kind}.xcfstm"), points.assign(**covariates), rows


@pytest.mark.parametrize("kind", PHRASES)
def test_a_model_predicts_as_it_did_and_can_be_saved_again(kind, tmp_path):
    model, points, expected = read(kind)
    model.save(tmp_path / "again.xcfstm")
    for each in (model, xcfstm.load(tmp_path / "again.xcfstm")):
        found = each.predict(points, [0.05, 0.9])
        assert_allclose(found[expected.columns], expected, rtol=1e-3, atol=1e-5)
        assert PHRASES[kind] in each.summary()


@pytest.mark.parametrize("kind", [kind for kind in PHRASES if "paper" not in kind])
def test_its_draws_match_its_own_sd(kind):
    model, points, expected = read(kind)
    draws = model.draw(points, 320)
    assert np.median(draws.mean(axis=1) / expected.prediction) == pytest.approx(1, abs=0.05)
    assert np.median(draws.std(axis=1) / expected.sd) == pytest.approx(1, abs=0.25)
