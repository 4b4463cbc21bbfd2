"""Small simulated surveys whose true mean is known, for the tests of whole fits."""

import warnings

import geopandas as gpd
import numpy as np
from scipy import special

import xcfstm

SIDE = 100_000.0
CORNER = np.array([450_000.0, 5_400_000.0])
VARIABLES = ["prediction", "sd", "cv", "sd_observation"]
FAMILIES = [
    "gaussian",
    "lognormal",
    "gamma",
    "poisson",
    "negative_binomial",
    "tweedie",
    "binomial",
]
SIZE, POWER = 3.0, 1.4  # The shapes that negative binomial and Tweedie responses are drawn with.
_WAVES = 60


def survey(n_sites=150, n_steps=8, *, rho=0.8, reach=20_000.0, moving=False, seed=0):
    """A frame with a covariate `x`, and a smooth AR(1) `field` of variance 1, but no response."""
    rng = np.random.default_rng(seed)
    time = np.repeat(np.arange(n_steps), n_sites)
    site = np.arange(len(time)) if moving else np.tile(np.arange(n_sites), n_steps)
    xy = rng.uniform(0, SIDE, (site.max() + 1, 2))[site]
    amplitude = rng.standard_normal((n_steps, _WAVES))
    for step in range(1, n_steps):
        amplitude[step] = rho * amplitude[step - 1] + np.sqrt(1 - rho**2) * amplitude[step]
    waves = np.cos(xy @ rng.normal(0, 1 / reach, (2, _WAVES)) + rng.uniform(0, 2 * np.pi, _WAVES))
    field = np.sqrt(2 / _WAVES) * np.sum(waves * amplitude[time], axis=1)
    columns = {"time": time, "site": site, "x": rng.standard_normal(len(time)), "field": field}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*(xy + CORNER).T), crs=32632)


def respond(frame, eta, family="gaussian", *, noise=0.3, seed=1):
    """Add a response `y` drawn about the linear predictor, and its mean as `truth`."""
    rng, eta = np.random.default_rng(seed), np.asarray(eta, float)
    mean = {"gaussian": eta, "binomial": special.expit(eta)}.get(family, np.exp(eta))
    draws = {
        "gaussian": lambda: rng.normal(mean, noise),
        "lognormal": lambda: mean * rng.lognormal(-(noise**2) / 2, noise, len(eta)),
        "gamma": lambda: rng.gamma(noise**-2, mean * noise**2),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.negative_binomial(SIZE, SIZE / (SIZE + mean)),
        "tweedie": lambda: draw_tweedie(rng, mean, 1.5, POWER),
        "binomial": lambda: rng.binomial(1, mean),
    }
    return frame.assign(y=draws[family](), truth=mean)


def draw_tweedie(rng, mean, dispersion, power):
    """A Poisson number of gamma amounts."""
    amounts = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return rng.gamma(amounts * (2 - power) / (power - 1), scale)


def observed(family="gaussian", *sizes, noise=0.3, **options):
    """A survey whose linear predictor is `intercept + 0.5 x + 0.7 field`."""
    frame = survey(*sizes, **options)
    eta = (family != "binomial") + 0.5 * frame.x + 0.7 * frame.field
    return respond(frame, eta, family, noise=noise)


def split(frame, every=4):
    """Rows to fit, and rows at other sites to test on."""
    return frame[frame.site % every > 0], frame[frame.site % every == 0]


def moved(frame, east=0.0, north=0.0):
    x, y = frame.geometry.x + east, frame.geometry.y + north
    return frame.set_geometry(gpd.points_from_xy(x, y, crs=frame.crs))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def error(model, rows):
    """Root mean square distance of the predictions from the true mean."""
    return rms(model.predict(rows).prediction.to_numpy() - rows.truth.to_numpy())


def held(model, rows, target="truth", sd="sd"):
    """The share of rows whose `target` is within 1.96 `sd` of the prediction."""
    found = model.predict(rows)
    return np.mean(np.abs(found.prediction - rows[target]) < 1.96 * found[sd])


def fit_and_warnings(*arguments, **options):
    """The model, and the text of its warnings. A numerical warning is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", xcfstm.DataWarning)
        model = xcfstm.fit(*arguments, **options)
    return model, " ".join(str(warning.message) for warning in caught)


def summary_text(model):
    return " ".join(model.summary().split())
