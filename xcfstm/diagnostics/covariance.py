"""The space-time covariance that the fitted scales imply."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from xcfstm._errors import InputError
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import Report

_LONGEST_LAG = 1_000_000
_ALMOST_ZERO = 1e-12  # The Bessel function is infinite at a distance of zero.


def compute_covariance(
    fitted: Fitted, report: Report, distance: ArrayLike, lag: ArrayLike
) -> xr.DataArray:
    """Give each scale's covariance on (scale, distance, lag), for metres and numbers of steps."""
    metres = _read_numbers(distance, "distance")
    lags = _read_numbers(lag, "lag")
    steps_apart = np.abs(lags).astype(np.int64)
    are_whole = np.all(steps_apart == np.abs(lags))
    if np.any(metres < 0) or not are_whole or steps_apart.max() > _LONGEST_LAG:
        raise InputError(
            "distance takes metres from zero, and lag whole numbers of steps up to "
            f"{_LONGEST_LAG:,}."
        )
    layers = fitted.field.layers
    is_gaussian = any(layer.centres.kernel.gaussian for layer in layers if layer.centres)
    values = np.empty((len(report.scales), len(metres), len(lags)))
    for i, scale in enumerate(report.scales):
        autocovariance = scale.dynamics.covariance(int(steps_apart.max()))
        in_time = autocovariance[steps_apart] / autocovariance[0]
        in_space = _convolve_kernel(metres / scale.bandwidth, is_gaussian)
        values[i] = scale.variance * np.outer(in_space, in_time)
    coords = {
        "scale": np.arange(len(values)),
        "distance": ("distance", metres, {"units": "m"}),
        "lag": ("lag", lags.astype(np.int64), {"long_name": "lag in steps"}),
        "bandwidth": ("scale", fitted.bandwidths, {"units": "m"}),
    }
    return xr.DataArray(values, coords, dims=("scale", "distance", "lag"), name="covariance")


def _read_numbers(values: ArrayLike, name: str) -> np.ndarray:
    given = np.atleast_1d(values)
    is_list_of_numbers = given.dtype.kind in "iuf" and given.ndim == 1 and given.size > 0
    if not (is_list_of_numbers and np.isfinite(given).all()):
        raise InputError(f"{name} takes a finite number or a list of them, not {values!r}.")
    return given.astype(float)


def _convolve_kernel(distance: np.ndarray, is_gaussian: bool) -> np.ndarray:
    """Give the correlation of white noise that a kernel has smoothed, at distances in bandwidths.

    That is the kernel convolved with itself in the plane: for the exponential kernel, a Matérn
    correlation of smoothness 2.
    """
    if is_gaussian:
        return np.exp(-(distance**2) / 2)
    distance = np.maximum(distance, _ALMOST_ZERO)
    return distance**2 * special.kv(2, distance) / 2
