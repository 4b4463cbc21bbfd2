"""Finds the direction in which a field reaches farther, and by how much.

Each of some rows is kriged from its nearest neighbours, under a mix of a rough and a smooth
Matérn covariance. The stretch of the plane that makes them most likely is kept if it clearly
predicts them better than none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_NEIGHBOURS = 14
_MOST_TARGETS = 1500
_LEAST_GAIN = 0.02  # Of the squared error,
_LEAST_SIGNIFICANCE = 2.0  # and in its standard errors.
_MOST_RATIO = 10.0


class Anisotropy(NamedTuple):
    """The field reaches `ratio` times as far along `angle`, in degrees clockwise from north."""

    angle: float = 0.0
    ratio: float = 1.0

    @property
    def matrix(self) -> np.ndarray:
        """Coordinates (n, 2) times this have no such direction. It changes no area."""
        turn = np.radians(self.angle)
        along = np.array([np.sin(turn), np.cos(turn)])
        root = np.sqrt(self.ratio)
        return root * np.eye(2) + (1 / root - root) * np.outer(along, along)

    def stretch(self, xy: np.ndarray) -> np.ndarray:
        """Apply the `matrix`. A product of matrices would round by the number of rows."""
        first, second = self.matrix
        return xy[..., :1] * first + xy[..., 1:] * second


class _Neighbourhoods(NamedTuple):
    """Each has its target first."""

    offset: np.ndarray  # (target, member, 2) In units of the usual distance to a neighbour.
    value: np.ndarray  # (target, member)
    site: np.ndarray  # (target,)

    def krige(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the targets' errors and their relative variances, by ordinary kriging.

        `point` holds the logs of the range and the nugget, the smoothness, and any stretch.
        """
        x, y = (self.offset @ _read_stretch(point[3:]).matrix).transpose(2, 0, 1)
        distance = np.sqrt((x[:, :, None] - x[:, None]) ** 2 + (y[:, :, None] - y[:, None]) ** 2)
        identity = np.eye(self.value.shape[1])
        distance /= np.exp(point[0])
        covariance = (1 + point[2] * distance) * np.exp(-distance) + np.exp(point[1]) * identity
        covariance += 100  # A large constant leaves the local mean free.
        weight = np.linalg.solve(covariance, identity[None, :, :1])[..., 0]
        return np.sum(weight * self.value, axis=1) / weight[:, 0], 1 / weight[:, 0]

    def deviance(self, point: np.ndarray) -> float:
        error, variance = self.krige(point)
        return float(np.log(np.mean(error**2 / variance) + 1e-300) + np.log(variance).mean())


def _read_stretch(point: np.ndarray) -> Anisotropy:
    """Read the log of the ratio times the cosine and sine of twice the angle. Nothing is none."""
    cosine, sine = point if len(point) else (0.0, 0.0)
    ratio = min(float(np.exp(np.hypot(cosine, sine))), _MOST_RATIO)
    return Anisotropy(float(np.degrees(np.arctan2(sine, cosine)) / 2 % 180), ratio)


def find_anisotropy(
    sites: np.ndarray, site: np.ndarray, image: np.ndarray, value: np.ndarray
) -> Anisotropy:
    """Estimate it from residuals, each at its own `site` in an `image`, such as a step."""
    from scipy.optimize import minimize

    found = _collect_neighbourhoods(sites, site, image, value)
    if found is None:
        return Anisotropy()
    bounds = [(-2.0, 5.0), (-9.0, 3.0), (0.0, 1.0), (-3.0, 3.0), (-3.0, 3.0)]
    options = {"ftol": 1e-5, "eps": 1e-5}
    plain = minimize(found.deviance, [1.0, -2.0, 0.5], bounds=bounds[:3], options=options).x
    stretched = minimize(found.deviance, [*plain, 0, 0], bounds=bounds, options=options).x
    before, after = (found.krige(point)[0] ** 2 for point in (plain, stretched))
    # A site's rows share its lasting errors.
    gain = np.bincount(np.unique(found.site, return_inverse=True)[1], before - after)
    least = max(_LEAST_GAIN * before.sum(), _LEAST_SIGNIFICANCE * gain.std() * len(gain) ** 0.5)
    if not gain.sum() > least:
        return Anisotropy()
    angle, ratio = _read_stretch(stretched[3:])
    return Anisotropy(round(angle, 0) % 180, round(ratio, 1))  # Rounding errors must not move it.


def _collect_neighbourhoods(
    sites: np.ndarray, site: np.ndarray, image: np.ndarray, value: np.ndarray
) -> _Neighbourhoods | None:
    from scipy.spatial import KDTree

    usable = np.flatnonzero(np.bincount(image)[image] > _NEIGHBOURS)
    if not len(usable) or not value[usable].std():
        return None
    site, image, value = site[usable], image[usable], value[usable]
    xy = sites[site] - sites.min(axis=0)
    xy /= xy.max()
    # A third coordinate keeps the images apart. A nudge settles ties on a lattice, in no direction.
    random = np.random.default_rng(0)
    places = np.column_stack([xy + random.normal(0, 1e-9, xy.shape), 10 * image])
    targets = random.permutation(len(site))[:_MOST_TARGETS]
    distance, members = KDTree(places).query(places[targets], _NEIGHBOURS + 1)
    offset = (xy[members] - xy[targets, None]) / np.median(distance[:, 1:])
    return _Neighbourhoods(offset, value[members] / value.std(), site[targets])
