"""The delta families: a zero with some probability, and otherwise a positive amount."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xcfstm.engine.families.base import Distribution

_CRPS_NODES = 24  # Of the Gauss-Legendre rule over the amount's probabilities.


def multiply_moments(
    presence: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn an amount's predictive mean and variance into those of the whole, zeros included."""
    return presence * mean, presence * (variance + (1 - presence) * mean**2)


class Hurdle(NamedTuple):
    """Distributions of a zero or else an amount."""

    presence: np.ndarray
    amount: Any

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) * (1 - self.presence * self.amount.sf(y))


@dataclass(frozen=True, kw_only=True)
class Delta(Distribution):
    """A family that is fitted as two others, so only scores need it to be a distribution.

    Attributes
    ----------
    amount : Distribution
        That of the values above zero.
    presence : ndarray or None
        Each row's probability of one, which a mean and a variance do not tell. See `given`.
    """

    amount: Distribution
    presence: Any = None

    of_presence: ClassVar[Distribution]
    needs = "values of zero or more"
    point_mass = 1e-300

    def __str__(self) -> str:
        return self.name

    def given(self, presence: np.ndarray) -> Delta:
        """Return the family of rows that are above zero with these probabilities."""
        return replace(self, presence=presence)

    def find_amount(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Recover the amount's predictive mean and variance from the whole's."""
        amount = mean / self.presence
        own = variance / self.presence - (1 - self.presence) * amount**2
        return amount, np.maximum(own, 1e-12 * amount**2)

    def predictive(self, mean: np.ndarray, variance: np.ndarray) -> Hurdle:
        return Hurdle(self.presence, self.amount.predictive(*self.find_amount(mean, variance)))

    def crps(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        presence, amount = self.predictive(mean, variance)
        total = y * (1 - presence) ** 2  # Over the probabilities whose quantile is zero.
        for node, weight in zip(*np.polynomial.legendre.leggauss(_CRPS_NODES), strict=True):
            miss = y - amount.ppf((node + 1) / 2)
            total += weight * presence * miss * (1 - presence * (1 - node) / 2 - (miss < 0))
        return total

    def sum_deviances(
        self, y: np.ndarray, weight: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Add each row's deviance of presence to that of any amount, which alone has a weight."""
        family, is_present = self.amount, y > 0
        centre = family.recover_modelled_mean(*self.find_amount(mean, variance))[is_present]
        total = -2 * np.log(np.where(is_present, self.presence, 1 - self.presence))
        own = family.deviance(family.modelled(y[is_present]), centre)
        total[is_present] += weight[is_present] * own
        return total
