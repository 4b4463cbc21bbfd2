"""The plane on which distances are measured, and the way there from any CRS."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from numpy.typing import ArrayLike
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import AzimuthalEquidistantConversion
from pyproj.exceptions import CRSError, ProjError

from xcfstm._errors import InputError

TOLERATED_DISTORTION = 0.01
_WGS84 = "EPSG:4326"
_LOCAL_NAME = "Azimuthal equidistant at"


@dataclass(frozen=True)
class Projection:
    """A planar CRS, read in metres whatever its own unit."""

    crs: pyproj.CRS

    def to_metres(self, x: ArrayLike, y: ArrayLike, source_crs: Any) -> np.ndarray:
        """Places as an (n, 2) array. Those that cannot be projected are NaN."""
        x, y = transform(np.ravel(x), np.ravel(y), source_crs, self.crs)
        xy = np.column_stack([x, y])
        xy *= unit_size(self.crs)
        if not np.isfinite(xy).all():
            xy[~np.isfinite(xy).all(axis=1)] = np.nan
        return xy

    def from_metres(self, xy: np.ndarray, target_crs: Any) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_metres`."""
        x, y = np.asarray(xy, float).T / unit_size(self.crs)
        return transform(x, y, self.crs, target_crs)

    def to_dict(self) -> dict[str, Any]:
        return {"crs": self.crs.to_wkt()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Projection:
        return cls(parse_crs(data["crs"]))


def parse_crs(crs: Any) -> pyproj.CRS:
    """The horizontal part of anything that pyproj reads as a CRS."""
    if not isinstance(crs, pyproj.CRS):
        try:
            crs = pyproj.CRS.from_user_input(crs)
        except CRSError as error:
            raise InputError(
                f"{crs!r} is not a known CRS. Give a code such as 'EPSG:32632', WKT or a "
                "pyproj.CRS."
            ) from error
    return crs if len(crs.axis_info) == 2 else _horizontal(crs)


@lru_cache(maxsize=64)
def _horizontal(crs: pyproj.CRS) -> pyproj.CRS:
    if crs.is_geocentric or len(crs.axis_info) < 2:
        raise InputError(
            f"The CRS {crs_name(crs)} does not give places on a map. Use a geographic or a "
            "projected CRS."
        )
    return crs.to_2d()


def crs_name(crs: pyproj.CRS) -> str:
    """A short name for messages."""
    if len(crs.srs) <= 20:
        return crs.srs if crs.name == "unknown" else f"{crs.srs} ({crs.name})"
    return repr(crs.srs[:80] if crs.name == "unknown" and crs.srs[0] == "+" else crs.name)


def same_crs(first: pyproj.CRS, second: pyproj.CRS) -> bool:
    return first.srs == second.srs or first.equals(second, ignore_axis_order=True)


def unit_size(crs: pyproj.CRS) -> float:
    """One unit of the CRS, in metres if it is planar and in degrees if it is geographic."""
    factor = crs.axis_info[0].unit_conversion_factor
    return round(float(np.degrees(factor)), 12) if crs.is_geographic else factor


def transform(
    x: ArrayLike, y: ArrayLike, source_crs: Any, target_crs: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates in another CRS, x first; not finite where there are none.

    Between equal CRSs the arrays given are returned, not copies.
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    source, target = parse_crs(source_crs), parse_crs(target_crs)
    if x.size == 0 or same_crs(source, target):
        return x, y
    if x.size == 1:  # pyproj would take the array for a scalar.
        new_x, new_y = _transformer(source, target).transform(x.item(), y.item())
        return np.full(x.shape, new_x), np.full(y.shape, new_y)
    return _transformer(source, target).transform(x, y)


@lru_cache(maxsize=64)
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"There is no way to convert coordinates from {crs_name(source)} to "
            f"{crs_name(target)}. Give all inputs in one of the two."
        ) from error


@lru_cache(maxsize=64)
def _geographic_base(crs: pyproj.CRS) -> pyproj.CRS:
    """The CRS of true longitude and latitude on the same datum."""
    base = crs.geodetic_crs
    while base is not None and base.is_derived:  # Such as a rotated pole.
        base = base.source_crs
    if base is None:
        raise InputError(f"The CRS {crs_name(crs)} is not tied to the globe. Use one that is.")
    return base


def to_degrees(x: ArrayLike, y: ArrayLike, crs: pyproj.CRS) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude on the CRS's own datum, which spares a search for a datum shift."""
    base = _geographic_base(crs)
    lon, lat = transform(x, y, crs, base)
    return lon * unit_size(base), lat * unit_size(base)


def local_crs(lon: ArrayLike, lat: ArrayLike, datum_of: Any = _WGS84) -> pyproj.CRS:
    """An azimuthal equidistant projection in metres, centred on places given in degrees."""
    lon, lat = np.radians(np.ravel(lon)), np.radians(np.ravel(lat))
    known = np.isfinite(lon) & np.isfinite(lat)
    if not known.any():
        raise InputError("No place has usable coordinates. Check the geometry and its CRS.")
    lon, lat = lon[known], lat[known]
    # The mean of unit vectors is right across 180° and around a pole.
    cos_lat = np.cos(lat)
    x, y, z = (cos_lat * np.cos(lon)).mean(), (cos_lat * np.sin(lon)).mean(), np.sin(lat).mean()
    off_axis = np.hypot(x, y)
    centre = np.degrees([np.arctan2(y, x) if off_axis > 1e-9 else 0.0, np.arctan2(z, off_axis)])
    # Rounded, so that neither the order of the rows nor rounding errors move it.
    centre_lon, centre_lat = (round(float(angle), 3) + 0.0 for angle in centre)
    if centre_lon == -180:
        centre_lon = 180.0
    return _equidistant(centre_lon, centre_lat, _geographic_base(parse_crs(datum_of)))


def is_local(crs: pyproj.CRS) -> bool:
    """Whether it comes from `local_crs`."""
    return crs.name.startswith(_LOCAL_NAME)


@lru_cache(maxsize=64)
def _equidistant(lon: float, lat: float, base: pyproj.CRS) -> pyproj.CRS:
    projected = ProjectedCRS(
        AzimuthalEquidistantConversion(latitude_natural_origin=lat, longitude_natural_origin=lon),
        name=f"{_LOCAL_NAME} longitude {lon:g}, latitude {lat:g}",
        geodetic_crs=base,
    )
    return pyproj.CRS.from_wkt(projected.to_wkt())


def metric_crs(x: ArrayLike, y: ArrayLike, crs: Any) -> pyproj.CRS:
    """The places' own CRS if it distorts distances by under 1%, else a local one."""
    crs = parse_crs(crs)
    if not crs.is_geographic and distortion(x, y, crs) < TOLERATED_DISTORTION:
        return crs
    return local_crs(*to_degrees(x, y, crs), datum_of=crs)


def distortion(x: ArrayLike, y: ArrayLike, crs: pyproj.CRS) -> float:
    """The largest relative error of a short distance among places in a planar CRS.

    It is infinite if some of them are off the globe.
    """
    x, y = _probes(np.ravel(x), np.ravel(y))
    if x.size == 0 or not crs.is_projected:  # A site plan is taken at its word.
        return 0.0
    metres = 10.0
    step = metres / unit_size(crs)
    lon, lat = to_degrees(np.stack([x, x + step, x]), np.stack([y, y, y + step]), crs)
    azimuth, _, length = _ellipsoid(crs).inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    azimuth = np.radians(azimuth)
    # Where a step along each axis leads on the ground; its singular values are Tissot's axes.
    jacobian = (np.stack([np.sin(azimuth), np.cos(azimuth)]) * length / metres).T
    if not np.isfinite(jacobian).all():
        return np.inf
    ground_per_map = np.linalg.svd(jacobian, compute_uv=False)
    return float(np.abs(1 / np.maximum(ground_per_map, 1e-12) - 1).max())


@lru_cache(maxsize=64)
def _ellipsoid(crs: pyproj.CRS) -> Any:
    return crs.get_geod()


def _probes(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outermost places in eight directions and their middle, where distortion peaks."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.all():
        x, y = x[known], y[known]
    if x.size == 0:
        return x, y
    ends = [end for along in (x, y, x + y, x - y) for end in (along.argmin(), along.argmax())]
    x, y = x[ends].astype(float), y[ends].astype(float)
    return np.append(x, x.mean()), np.append(y, y.mean())
