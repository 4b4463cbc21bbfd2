"""An extreme stays in the fit if a neighbouring site saw it too, and only then."""

import numpy as np
import pytest
from made_up_fits import fit_and_warnings, observed

ROWS = observed("gaussian", 150, 3).assign(y=lambda rows: rows.y + 10)
BY_DISTANCE = np.argsort(ROWS.distance(ROWS.geometry[0]).to_numpy()[:150])


def with_values(values):
    return ROWS.assign(y=ROWS.y.index.map(values).to_series(index=ROWS.index).fillna(ROWS.y))


@pytest.mark.parametrize(("family", "second"), [("gaussian", 90), ("gamma", 600)])
def test_a_release_that_two_neighbours_saw_is_mapped(family, second):
    rows = with_values({0: 400, BY_DISTANCE[1]: second})
    model, warned = fit_and_warnings(rows, "y ~ x", family=family)
    assert "Left out" not in warned
    assert model.predict(rows[:1]).prediction.item() > 100


@pytest.mark.parametrize(
    "values",
    [
        {0: 400, BY_DISTANCE[-1]: 300},
        {0: 400, BY_DISTANCE[1] + 150: 300},
        {0: 400, BY_DISTANCE[1]: -300},
        {0: 999, BY_DISTANCE[1]: 999},
    ],
    ids=["far apart", "at different steps", "in opposite directions", "one code"],
)
def test_extremes_that_do_not_confirm_each_other_are_left_out(values):
    assert "Left out 2 rows" in fit_and_warnings(with_values(values), "y ~ x")[1]
