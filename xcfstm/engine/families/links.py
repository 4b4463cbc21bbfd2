"""Link functions. Each keeps the precision of its argument, and never overflows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtr, ndtri

Function = Callable[[np.ndarray], np.ndarray]
_LEAST, _MOST = 1e-12, 1 - 1e-6  # Of a probability. Single floats cannot come nearer to 1.


class Link(NamedTuple):
    link: Function
    mean: Function
    slope: Function  # Of the mean, against the linear predictor.


def _exp(eta: np.ndarray) -> np.ndarray:
    limit = 30 if eta.dtype == np.float32 else 150
    bounded = np.clip(eta, -limit, limit)
    return np.exp(bounded, out=bounded)


def _share(mean: np.ndarray) -> np.ndarray:
    return np.clip(mean, _LEAST, _MOST)


def _expit(eta: np.ndarray) -> np.ndarray:
    return _share(1 / (1 + _exp(-eta)))


def _expit_slope(eta: np.ndarray) -> np.ndarray:
    mean = _expit(eta)
    return mean * (1 - mean)


def _normal_density(eta: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.clip(eta, -7.0, 4.7) ** 2) * (2 * np.pi) ** -0.5


def _cloglog_slope(eta: np.ndarray) -> np.ndarray:
    bounded = np.clip(eta, -27.6, 2.6)
    return np.exp(bounded - np.exp(bounded))


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta, np.ones_like),
    "log": Link(np.log, _exp, _exp),
    "logit": Link(logit, _expit, _expit_slope),
    "probit": Link(ndtri, lambda eta: _share(ndtr(eta)), _normal_density),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: _share(-np.expm1(-_exp(eta))),
        _cloglog_slope,
    ),
}
