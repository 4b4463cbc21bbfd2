"""Coefficients, their paths in time, and the implied covariance."""

import numpy as np
import pandas as pd
import pytest
from made_up_fits import error, observed, respond, rms, split, survey
from scipy import integrate

import xcfstm
from xcfstm import InputError, Method

both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])


@pytest.mark.parametrize(
    ("family", "slope"), [("gaussian", 2), ("poisson", 0.3), ("binomial", 0.5)]
)
def test_intervals_hold_the_slope_of_a_smooth_covariate(family, slope):
    found = pd.DataFrame(
        xcfstm.fit(
            xcfstm.datasets.simulate(family=family, n_sites=100, n_steps=10, seed=seed),
            "value ~ x1 + x2",
            family=family,
        ).coefficients.loc["x1"]
        for seed in range(20)
    )
    assert ((found.lower < slope) & (slope < found.upper)).sum() >= 16
    assert 0.7 < rms(found.se) / rms(found.estimate - slope) < 1.6


def test_a_covariate_that_changes_only_in_time_gets_an_honest_error():
    scores = []
    for seed in range(15):
        frame = survey(40, 24, seed=seed)
        rate, shock = np.random.default_rng(seed).standard_normal((2, 24))[:, frame.time]
        rows = respond(frame.assign(rate=rate), rate + shock + 0.3 * frame.field)
        found = xcfstm.fit(rows, "y ~ rate").coefficients.loc["rate"]
        scores.append((found.estimate - 1) / found.se)
    assert rms(scores) < 1.7


@pytest.mark.parametrize("moving", [False, True])
def test_a_coefficient_for_each_step_is_the_change_of_the_whole_map_within_its_error(moving):
    rows = observed("gaussian", 150, 6, moving=moving)
    found = xcfstm.fit(rows, "y ~ C(time) + x").coefficients.filter(like="C(time)", axis=0)
    level = 0.7 * rows.groupby("time").field.mean().to_numpy()
    assert (abs(found.estimate - (level[1:] - level[0])) < 2.5 * found.se).all()
    assert found.se.between(0.3 * np.sqrt(2 / 150), 0.3).all()  # The noise alone gives the least.


def test_the_paper_methods_errors_are_equation_13():
    rows = observed("gaussian", 200, 6)
    model = xcfstm.fit(rows, "y ~ x", method="paper")
    design, block = np.column_stack([np.ones(len(rows)), rows.x]), []
    for values in (rows.geometry.x, rows.geometry.y):
        count = np.clip(round(np.ptp(values) / model.scales.bandwidth.median()), 2, 8)
        block.append(pd.qcut(values, count, labels=False))
    residual = rows.y.to_numpy() - design @ model.coefficients.estimate.to_numpy()
    scores = pd.DataFrame(design * residual[:, None]).groupby(block).sum().to_numpy()
    influence = scores @ np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(model.coefficients.se, np.linalg.norm(influence, axis=0), rtol=0.05)


@both_methods
def test_sd_grows_with_an_unusual_covariate(method):
    rows, new = split(observed())
    model = xcfstm.fit(rows, "y ~ x", method=method)
    near, far = (model.predict(new.assign(x=x)).sd for x in (0.0, 1000.0))
    assert (far > near).all()
    ratio = far / (1000 * model.coefficients.se["x"])
    assert ratio.between(0.3, 1.05).all()


def drifting(family="gaussian"):
    frame = survey(120, 20)
    frame["slope"] = 0.5 + 0.4 * np.sin(frame.time / 4)
    frame["x"] += 2
    return respond(frame, frame.slope * frame.x + 0.5 * frame.field, family)


@both_methods
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_varying_coefficient_follows_its_path(family, method):
    rows, new = split(drifting(family))
    options = {"family": family, "method": method}
    model = xcfstm.fit(rows[rows.time != 9], "y ~ x", varying=["x"], **options)
    path, truth = model.varying_coefficients.loc["x"], rows.groupby("time").slope.first()
    assert list(path.index) == list(range(20))
    assert rms(path.estimate - truth) < 0.5 * truth.std()
    assert truth.between(path.lower, path.upper).mean() >= 0.85
    assert path.se.max() < 0.2
    assert "Varying in time" in model.summary()
    constant = xcfstm.fit(rows[rows.time != 9], "y ~ x", **options)
    assert constant.varying_coefficients.empty
    new = new[new.time != 9]
    assert error(model, new) < 0.8 * error(constant, new)


def test_a_constant_coefficient_stays_level_when_let_vary():
    model = xcfstm.fit(observed("gaussian", 100, 20), "y ~ x", varying=["x"])
    assert np.abs(model.varying_coefficients.estimate - 0.5).max() < 0.08


def test_maps_use_the_varying_coefficient():
    rows = drifting()
    model = xcfstm.fit(rows[rows.time != 9], "y ~ x", varying=["x"])
    grid = xcfstm.make_grid(rows, 20_000)
    grid = grid.rename(x="easting", y="northing")
    low, high = (grid.assign(x=value).cfstm.predict(model).prediction for value in (1.0, 3.0))
    slope = ((high - low) / 2).mean(["easting", "northing"])
    np.testing.assert_allclose(slope, model.varying_coefficients.estimate, atol=1e-4)


@pytest.mark.parametrize(
    ("varying", "n_steps", "message"),
    [(["z"], 4, r"\['z'\].*are 'x'"), (["Intercept"], 4, "intercept"), (["x"], 2, "3 steps")],
)
def test_what_cannot_vary_is_refused(varying, n_steps, message):
    with pytest.raises(InputError, match=message):
        xcfstm.fit(observed("gaussian", 30, n_steps), "y ~ x", varying=varying)


@pytest.mark.parametrize(("kernel", "power"), [("exponential", 1), ("gaussian", 2)])
def test_covariance_is_the_kernel_convolved_with_itself(kernel, power):
    model = xcfstm.fit(observed(), "y ~ x", method=Method("paper", kernel=kernel))
    distances, lags = np.array([0, 3000, 20_000]), np.array([0, 1, -3])
    found, axis = model.covariance(distances, lags), np.linspace(-16, 16, 641)
    assert found.dims == ("scale", "distance", "lag")

    def overlap(apart):
        both = (
            np.hypot(axis[:, None], axis) ** power + np.hypot(axis[:, None] - apart, axis) ** power
        )
        return integrate.trapezoid(integrate.trapezoid(np.exp(-both)))

    for number, scale in model.scales[::8].iterrows():
        in_space = [overlap(distance / scale.bandwidth) / overlap(0) for distance in distances]
        expected = scale.sd**2 * np.outer(in_space, scale.rho ** np.abs(lags))
        np.testing.assert_allclose(found.sel(scale=number), expected, atol=1e-3 * scale.sd**2)


@both_methods
def test_covariance_is_near_that_of_the_true_field(method):
    rows = observed("gaussian", 200, 30, reach=10_000.0)
    model = xcfstm.fit(rows, "y ~ x", method=method)
    total = model.covariance([0, 10_000, 1e6], [0, 1, 10]).sum("scale").to_numpy()
    assert total[0, 0] == pytest.approx(0.7**2, rel=0.25)
    assert total[0, 0] > total[1, 0] > total[2, 0] >= 0
    assert total[0, 1] / total[0, 0] == pytest.approx(0.8, abs=0.25)
    assert total[0, 2] / total[0, 0] == pytest.approx(0.8**10, abs=0.25)


@pytest.mark.parametrize("arguments", [(-1,), (np.nan,), ("far",), ([],), (0, 0.5), (0, 10**9)])
def test_bad_distances_and_lags_are_refused(arguments):
    with pytest.raises(InputError, match=r"distance|lag"):
        xcfstm.fit(observed("gaussian", 30, 3), "y ~ x").covariance(*arguments)


def test_a_slope_is_as_sure_as_its_local_contrasts_make_it():
    # The covariate follows the field, which misleads the plain GLM, but it also differs next door.
    tables = []
    for seed in range(8):
        frame = survey(1500, 1, seed=seed)
        frame["x"] += frame.field
        rows = respond(frame, 0.5 * frame.x + frame.field, seed=seed + 100)
        tables.append(xcfstm.fit(rows, "y ~ x").coefficients.loc["x"])
    assert sum(row.lower < 0.5 < row.upper for row in tables) >= 7
    least = 0.3 / np.sqrt(1500)  # With the field known.
    assert least < np.mean([row.se for row in tables]) < 3 * least
