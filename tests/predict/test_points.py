"""Warnings about the covariates of points to predict."""

import numpy as np
import pytest
from made_up_points import panel

import xcfstm

ROWS = panel(100).assign(rooms=lambda rows: 1 + np.arange(len(rows)) % 8)
ROWS["value"] = 0.1 * ROWS["rooms"] + np.random.default_rng(0).normal(0, 0.1, len(ROWS))


@pytest.fixture(scope="module")
def model():
    return xcfstm.fit(ROWS, "value ~ rooms + time")


@pytest.mark.parametrize(("rooms", "n_rows"), [(30, 1), (-999, 1), (13, 20)])
def test_a_covariate_far_beyond_the_fitted_range_is_counted(model, rooms, n_rows):
    roll = ROWS.assign(rooms=np.where(np.arange(len(ROWS)) < n_rows, rooms, ROWS["rooms"]))
    with pytest.warns(xcfstm.DataWarning, match=rf"'rooms' .* \(1 to 8\) in {n_rows} of 400"):
        model.predict(roll)


@pytest.mark.filterwarnings("error")
def test_a_larger_house_and_a_forecast_raise_no_alarm(model):
    assert model.predict(ROWS.assign(rooms=10, time=2012))["prediction"].notna().all()
