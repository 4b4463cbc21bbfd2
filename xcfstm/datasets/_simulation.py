"""The Monte Carlo designs of the CF-STM paper. Fields are arrays of (site, step)."""

from __future__ import annotations

from numbers import Integral
from typing import Literal

import geopandas as gpd
import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from xcfstm._errors import InputError

_SIDE = 100_000.0
_CORNER = (450_000.0, 5_400_000.0)  # Astride the zone's central meridian, where UTM is truest.
_CRS = 32632
_RANGE = 0.1 * _SIDE
_N_ANCHORS = 400
_NOISE_SD = 0.5
_BLOCK_CELLS = 4_000_000
_MAX_MATERN_SITES = 10_000

# Intercept, the two slopes, and the sd that the field is given (None leaves it as drawn).
_PREDICTORS = {
    "gaussian": (0.5, 2.0, -1.5, None),
    "poisson": (0.5, 0.3, -0.2, 0.7),
    "binomial": (0.0, 0.5, -0.4, 1.2),
}


def simulate(
    design: Literal["panel", "moving", "matern"] = "panel",
    *,
    family: Literal["gaussian", "poisson", "binomial"] = "gaussian",
    rho: float = 0.7,
    n_sites: int = 400,
    n_steps: int = 40,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """Draw one data set of the CF-STM paper's experiments, with its true mean.

    The linear predictor is ``b0 + b1 * x1 + b2 * x2 + z``, where the field ``z`` is smooth in
    space, with a range of 10 km, and AR(1) in time. The coefficients are (0.5, 2, -1.5) for the
    Gaussian response, whose noise has sd 0.5, (0.5, 0.3, -0.2) for Poisson and (0, 0.5, -0.4) for
    binomial.

    Parameters
    ----------
    design : {"panel", "moving", "matern"}
        ``"panel"`` keeps the sites at every step, and makes the field from moving averages of
        white noise under an exponential kernel (Table 1). ``"moving"`` draws new sites at each
        step (Table 2). ``"matern"`` is a panel whose field is a Gaussian process with Matérn
        covariance of smoothness 1 (Table A2).
    family : {"gaussian", "poisson", "binomial"}
        The response's distribution, with the identity, log or logit link.
    rho : float
        The field's correlation from one step to the next, between -1 and 1.
    n_sites, n_steps : int
        Sites at each step, and steps. The work grows with the square of `n_sites`, and for
        ``"matern"`` with its cube.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    geopandas.GeoDataFrame
        A row per site and step, step by step: ``time`` and ``site`` (both count from 0),
        ``value``, ``x1``, ``x2`` and ``truth``, the mean of ``value``. The paper's unit square
        is laid out as 100 km by 100 km in EPSG:32632.

    Notes
    -----
    The data follow the paper's published tables where those differ from its text:

    - The weights of each moving average have squares that sum to 1, so that the shocks have unit
      variance. In the text the weights themselves sum to 1.
    - The covariates are drawn afresh at each step. In the text they are AR(1) like the field.
    - The field is rescaled to sd 0.7 for the Poisson response and 1.2 for the binomial one.

    Moving sites read the field as a kernel-weighted mean of its values at 400 fixed points,
    rescaled to the spread that it has there.

    References
    ----------
    Murakami, D. Fast covariance-free spatiotemporal modeling via coarse-to-fine learning.
    arXiv:2608.03449, section 4 and appendix 2.
    """
    _check_arguments(design, family, rho, n_sites, n_steps)
    rng = np.random.default_rng(seed)
    if design == "moving":
        locations, field, x1, x2 = _simulate_moving_sites(rng, rho, n_sites, n_steps)
        site = np.arange(n_sites * n_steps)
    else:
        locations, field, x1, x2 = _simulate_fixed_sites(
            rng, rho, n_sites, n_steps, design == "matern"
        )
        site = np.tile(np.arange(n_sites), n_steps)
    field, x1, x2 = (values.ravel(order="F") for values in (field, x1, x2))

    intercept, slope1, slope2, field_sd = _PREDICTORS[family]
    if field_sd is not None:
        field = field * (field_sd / field.std())
    truth, value = _draw_response(rng, family, intercept + slope1 * x1 + slope2 * x2 + field)

    time = np.repeat(np.arange(n_steps), n_sites)
    columns = {"time": time, "site": site, "value": value, "x1": x1, "x2": x2, "truth": truth}
    points = gpd.points_from_xy(*(locations + _CORNER).T, crs=_CRS)
    return gpd.GeoDataFrame(columns, geometry=points[site])


def _check_arguments(design: str, family: str, rho: float, n_sites: int, n_steps: int) -> None:
    if design not in ("panel", "moving", "matern"):
        raise InputError(f"design={design!r} is unknown. Use 'panel', 'moving' or 'matern'.")
    if family not in _PREDICTORS:
        raise InputError(
            f"family={family!r} is not simulated. Use 'gaussian', 'poisson' or 'binomial'."
        )
    if not -1 < rho < 1:
        raise InputError(f"rho={rho} gives no stationary field. Use a value between -1 and 1.")
    for name, size, least in (("n_sites", n_sites, 2), ("n_steps", n_steps, 1)):
        if not isinstance(size, Integral) or size < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {size!r}.")
    if design == "matern" and n_sites > _MAX_MATERN_SITES:
        raise InputError(
            f"design='matern' factors a matrix of sites by sites, so it takes at most "
            f"{_MAX_MATERN_SITES:,} sites, not {n_sites:,}. Use design='panel' for more."
        )


def _simulate_fixed_sites(
    rng: np.random.Generator, rho: float, n_sites: int, n_steps: int, matern: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    locations = rng.uniform(0, _SIDE, (n_sites, 2))
    noise = rng.standard_normal((n_sites, 3 * n_steps))
    smooth = (
        _correlate_matern(locations, noise)
        if matern
        else _average_by_kernel(locations, locations, noise, norm=2)
    )
    shocks, x1, x2 = np.hsplit(smooth, 3)
    return locations, _filter_ar1(shocks, rho), x1, x2


def _simulate_moving_sites(
    rng: np.random.Generator, rho: float, n_sites: int, n_steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    anchors = rng.uniform(0, _SIDE, (_N_ANCHORS, 2))
    noise = rng.standard_normal((_N_ANCHORS, n_steps))
    at_anchors = _filter_ar1(_average_by_kernel(anchors, anchors, noise, norm=2), rho)

    locations = rng.uniform(0, _SIDE, (n_steps, n_sites, 2))
    field, x1, x2 = np.empty((3, n_sites, n_steps))
    for step, here in enumerate(locations):
        field[:, [step]] = _average_by_kernel(here, anchors, at_anchors[:, [step]], norm=1)
        noise = rng.standard_normal((n_sites, 2))
        x1[:, step], x2[:, step] = _average_by_kernel(here, here, noise, norm=2).T
    return locations.reshape(-1, 2), field * (at_anchors.std() / field.std()), x1, x2


def _average_by_kernel(
    targets: np.ndarray, sources: np.ndarray, values: np.ndarray, norm: int
) -> np.ndarray:
    """Sum `values` under weights whose `norm` is one: 1 keeps their level, and 2 their variance."""
    sums = []
    for block in np.array_split(targets, 1 + len(targets) * len(sources) // _BLOCK_CELLS):
        weights = np.exp(cdist(block, sources) / -_RANGE)
        sums.append(weights @ values / np.linalg.norm(weights, norm, axis=1)[:, None])
    return np.vstack(sums)


def _correlate_matern(locations: np.ndarray, noise: np.ndarray) -> np.ndarray:
    lag = cdist(locations, locations) / _RANGE
    covariance = np.multiply(lag, special.k1(lag), out=np.ones_like(lag), where=lag > 0)
    np.fill_diagonal(covariance, 1 + 1e-8)  # Close sites would make it singular.
    return np.linalg.cholesky(covariance) @ noise


def _filter_ar1(shocks: np.ndarray, rho: float) -> np.ndarray:
    """Turn shocks (site, step) into series that are stationary from their first step."""
    series = [shocks[:, 0] / np.sqrt(1 - rho * rho)]
    for shock in shocks.T[1:]:
        series.append(rho * series[-1] + shock)
    return np.column_stack(series)


def _draw_response(
    rng: np.random.Generator, family: str, predictor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean, and a draw about it."""
    if family == "gaussian":
        return predictor, rng.normal(predictor, _NOISE_SD)
    if family == "poisson":
        rate = np.exp(predictor)
        return rate, rng.poisson(rate)
    chance = special.expit(predictor)
    return chance, rng.binomial(1, chance)
