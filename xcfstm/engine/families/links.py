"""Link functions. Each keeps the precision of its argument, and never overflows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, ndtr, ndtri

Function = Callable[[np.ndarray], np.ndarray]
_LEAST_PROBABILITY = 1e-12
_MOST_PROBABILITY = 1 - 1e-6  # Single floats cannot come nearer to 1.


class Link(NamedTuple):
    """The function g of eq. 2, its inverse, and the derivative of that inverse."""

    link: Function
    mean: Function
    slope: Function
    bounds: tuple[float, float] = (0.0, 1.0)  # Of the mean.

    def link_anywhere(self, value: Any) -> Any:
        """Apply the link to any number. At the bounds of the mean and past them it is infinite."""
        with np.errstate(divide="ignore"):
            return self.link(np.clip(value, *self.bounds))


def _exp(eta: np.ndarray) -> np.ndarray:
    limit = 30 if eta.dtype == np.float32 else 150
    bounded = np.clip(eta, -limit, limit)
    return np.exp(bounded, out=bounded)


def _clip_probability(mean: np.ndarray) -> np.ndarray:
    return np.clip(mean, _LEAST_PROBABILITY, _MOST_PROBABILITY)


def _expit(eta: np.ndarray) -> np.ndarray:
    return _clip_probability(1 / (1 + _exp(-eta)))


def _expit_slope(eta: np.ndarray) -> np.ndarray:
    mean = _expit(eta)
    return mean * (1 - mean)


def _normal_density(eta: np.ndarray) -> np.ndarray:
    # The bounds here and for cloglog are where the probability meets its own.
    return np.exp(-0.5 * np.clip(eta, -7.0, 4.7) ** 2) * (2 * np.pi) ** -0.5


def _cloglog_slope(eta: np.ndarray) -> np.ndarray:
    bounded = np.clip(eta, -27.6, 2.6)
    return np.exp(bounded - np.exp(bounded))


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta, np.ones_like, (-np.inf, np.inf)),
    "log": Link(np.log, _exp, _exp, (0.0, np.inf)),
    "logit": Link(logit, _expit, _expit_slope),
    "probit": Link(ndtri, lambda eta: _clip_probability(ndtr(eta)), _normal_density),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: _clip_probability(-np.expm1(-_exp(eta))),
        _cloglog_slope,
    ),
}
