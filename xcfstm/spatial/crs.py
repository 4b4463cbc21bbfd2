"""The plane on which distances are measured, and the way there from any CRS."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from numpy.typing import ArrayLike
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import (
    AzimuthalEquidistantConversion,
    LambertAzimuthalEqualAreaConversion,
)
from pyproj.exceptions import CRSError, ProjError

from xcfstm._errors import InputError
from xcfstm.engine.space.anisotropy import Anisotropy

TOLERATED_DISTORTION = 0.01
WGS84 = "EPSG:4326"
_LOCAL_NAME = "Azimuthal equidistant at"
_CENTRE_DECIMALS = 3  # So that neither the order of the rows nor rounding errors move the centre.
_TRIAL_STEP = 10.0  # Metres on the map, whose length on the ground shows the distortion.
_LONGEST_CODE = 20  # Characters, as in "EPSG:32632". What is longer is WKT or a PROJ string.
_LONGEST_NAME = 80


@dataclass(frozen=True)
class Projection:
    """A planar CRS, read in metres whatever its own unit."""

    crs: pyproj.CRS
    anisotropy: Anisotropy | None = None  # The plane is stretched to make up for it.

    def to_metres(self, x: ArrayLike, y: ArrayLike, source_crs: Any) -> np.ndarray:
        """Return locations as an (n, 2) array. Those that cannot be projected are NaN."""
        x, y = transform(np.ravel(x), np.ravel(y), source_crs, self.crs)
        xy = np.column_stack([x, y])
        xy *= unit_size(self.crs)
        if not np.isfinite(xy).all():
            xy[~np.isfinite(xy).all(axis=1)] = np.nan
        return xy if self.anisotropy is None else self.anisotropy.stretch(xy)

    def unstretch(self, xy: np.ndarray) -> np.ndarray:
        """Turn an (n, 2) array of metres into those of the CRS."""
        return xy if self.anisotropy is None else xy @ np.linalg.inv(self.anisotropy.matrix)

    def from_metres(self, xy: np.ndarray, target_crs: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y in another CRS of an (n, 2) array of metres."""
        x, y = self.unstretch(np.asarray(xy, float)).T / unit_size(self.crs)
        return transform(x, y, self.crs, target_crs)

    def to_dict(self) -> dict[str, Any]:
        return {"crs": self.crs.to_wkt(), "anisotropy": self.anisotropy and list(self.anisotropy)}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Projection:
        pair = data.get("anisotropy")  # Version 2 has none.
        if pair is not None and not (0 <= pair[0] < 180 and 1 <= pair[1] < np.inf):
            raise ValueError("its anisotropy is out of range")
        return cls(parse_crs(data["crs"]), pair and Anisotropy(*pair))


def parse_crs(crs: Any) -> pyproj.CRS:
    """Return the horizontal part of anything that pyproj reads as a CRS."""
    if not isinstance(crs, pyproj.CRS):
        try:
            crs = pyproj.CRS.from_user_input(crs)
        except CRSError as error:
            raise InputError(
                f"{crs!r} is not a known CRS.",
                "Give a code such as 'EPSG:32632', WKT or a pyproj.CRS.",
            ) from error
    return crs if len(crs.axis_info) == 2 else _drop_height(crs)


@lru_cache(maxsize=64)
def _drop_height(crs: pyproj.CRS) -> pyproj.CRS:
    if crs.is_geocentric or len(crs.axis_info) < 2:
        raise InputError(
            f"The CRS {crs_name(crs)} does not give places on a map.",
            "Use a geographic or a projected CRS.",
        )
    return crs.to_2d()


def crs_name(crs: pyproj.CRS) -> str:
    """Return a short name for messages."""
    has_name = crs.name != "unknown"
    if len(crs.srs) <= _LONGEST_CODE:
        return f"{crs.srs} ({crs.name})" if has_name else crs.srs
    is_proj_string = crs.srs.startswith("+")
    return repr(crs.srs[:_LONGEST_NAME] if is_proj_string and not has_name else crs.name)


def same_crs(first: pyproj.CRS, second: pyproj.CRS) -> bool:
    """Tell whether two CRSs are equal but for the order of their axes."""
    return first.srs == second.srs or first.equals(second, ignore_axis_order=True)


def unit_size(crs: pyproj.CRS) -> float:
    """Return one unit of a CRS: in metres if it is planar, in degrees if it is geographic."""
    factor = crs.axis_info[0].unit_conversion_factor
    return round(float(np.degrees(factor)), 12) if crs.is_geographic else factor


def transform(
    x: ArrayLike, y: ArrayLike, source_crs: Any, target_crs: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Convert coordinates of any shape, x first. They are not finite where the target has none.

    Between equal CRSs the arrays given are returned, not copies.
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    source, target = parse_crs(source_crs), parse_crs(target_crs)
    if x.size == 0 or same_crs(source, target):
        return x, y
    if x.size == 1:  # pyproj would take the array for a scalar.
        new_x, new_y = _make_transformer(source, target).transform(x.item(), y.item())
        return np.full(x.shape, new_x), np.full(y.shape, new_y)
    return _make_transformer(source, target).transform(x, y)


@lru_cache(maxsize=64)
def _make_transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"There is no way to convert coordinates from {crs_name(source)} to "
            f"{crs_name(target)}.",
            "Give all inputs in one of the two.",
        ) from error


@lru_cache(maxsize=64)
def _find_geographic_base(crs: pyproj.CRS) -> pyproj.CRS:
    """Find the CRS of true longitude and latitude on the same datum."""
    base = crs.geodetic_crs
    while base is not None and base.is_derived:  # Such as a rotated pole.
        base = base.source_crs
    if base is None:
        raise InputError(f"The CRS {crs_name(crs)} is not tied to the globe.", "Use one that is.")
    return base


def to_degrees(x: ArrayLike, y: ArrayLike, crs: pyproj.CRS) -> tuple[np.ndarray, np.ndarray]:
    """Return longitude and latitude on the CRS's own datum, which spares a datum shift."""
    base = _find_geographic_base(crs)
    lon, lat = transform(x, y, crs, base)
    return lon * unit_size(base), lat * unit_size(base)


def local_crs(lon: ArrayLike, lat: ArrayLike, datum_of: Any = WGS84) -> pyproj.CRS:
    """Make an azimuthal equidistant projection in metres, centred on locations in degrees.

    It is the plane of a fit. Grids get `local_grid_crs`, since GDAL 3.6 cannot invert this one.
    """
    base = _find_geographic_base(parse_crs(datum_of))
    return _make_centred(AzimuthalEquidistantConversion, _LOCAL_NAME, *_find_centre(lon, lat), base)


def local_grid_crs(lon: ArrayLike, lat: ArrayLike, datum_of: Any = WGS84) -> pyproj.CRS:
    """Make a Lambert azimuthal equal-area projection in metres, centred on locations in degrees.

    Old and new versions of GDAL, PROJ and the CF conventions all know it, and its cells have their
    stated area on the ground, so that sums over them are right.
    """
    base = _find_geographic_base(parse_crs(datum_of))
    name = "Lambert azimuthal equal-area at"
    return _make_centred(LambertAzimuthalEqualAreaConversion, name, *_find_centre(lon, lat), base)


def _find_centre(lon: ArrayLike, lat: ArrayLike) -> tuple[float, float]:
    lon, lat = np.radians(np.ravel(lon)), np.radians(np.ravel(lat))
    known = np.isfinite(lon) & np.isfinite(lat)
    if not known.any():
        raise InputError("No place has usable coordinates.", "Check the geometry and its CRS.")
    lon, lat = lon[known], lat[known]
    # The mean of unit vectors is right across 180° and around a pole.
    cos_lat = np.cos(lat)
    x = (cos_lat * np.cos(lon)).mean()
    y = (cos_lat * np.sin(lon)).mean()
    z = np.sin(lat).mean()
    off_axis = np.hypot(x, y)
    centre_lon = _round_angle(np.arctan2(y, x)) if off_axis > 1e-9 else 0.0
    centre_lat = _round_angle(np.arctan2(z, off_axis))
    if centre_lon == -180:
        centre_lon = 180.0
    return centre_lon, centre_lat


def _round_angle(radians: float) -> float:
    return round(float(np.degrees(radians)), _CENTRE_DECIMALS) + 0.0  # Adding 0 turns -0 into 0.


def is_local(crs: pyproj.CRS) -> bool:
    """Tell whether a CRS comes from `local_crs`."""
    return crs.name.startswith(_LOCAL_NAME)


@lru_cache(maxsize=64)
def _make_centred(kind: Any, name: str, lon: float, lat: float, base: pyproj.CRS) -> pyproj.CRS:
    conversion = kind(latitude_natural_origin=lat, longitude_natural_origin=lon)
    name = f"{name} longitude {lon:g}, latitude {lat:g}"
    return pyproj.CRS.from_wkt(ProjectedCRS(conversion, name=name, geodetic_crs=base).to_wkt())


def metric_crs(x: ArrayLike, y: ArrayLike, crs: Any) -> pyproj.CRS:
    """Return the locations' own CRS if it distorts distances by under 1%, else a local one."""
    crs = parse_crs(crs)
    if not crs.is_geographic and distortion(x, y, crs) < TOLERATED_DISTORTION:
        return crs
    return local_crs(*to_degrees(x, y, crs), datum_of=crs)


def distortion(x: ArrayLike, y: ArrayLike, crs: pyproj.CRS) -> float:
    """Return the largest relative error of a short distance among locations in a planar CRS.

    It is infinite if some of them are off the globe.
    """
    x, y = _find_outermost(np.ravel(x), np.ravel(y))
    if x.size == 0 or not crs.is_projected:  # A site plan is taken at its word.
        return 0.0
    step = _TRIAL_STEP / unit_size(crs)
    # Each location, then a step east of it, then a step north.
    lon, lat = to_degrees(np.stack([x, x + step, x]), np.stack([y, y, y + step]), crs)
    azimuth, _, length = _find_ellipsoid(crs).inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    azimuth = np.radians(azimuth)
    # Where a step along each axis leads on the ground; its singular values are Tissot's axes.
    jacobian = (np.stack([np.sin(azimuth), np.cos(azimuth)]) * length / _TRIAL_STEP).T
    if not np.isfinite(jacobian).all():
        return np.inf
    ground_per_map = np.linalg.svd(jacobian, compute_uv=False)
    return float(np.abs(1 / np.maximum(ground_per_map, 1e-12) - 1).max())


@lru_cache(maxsize=64)
def _find_ellipsoid(crs: pyproj.CRS) -> Any:
    return crs.get_geod()


def _find_outermost(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find where distortion peaks: the outermost locations in eight directions, and the middle."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.all():
        x, y = x[known], y[known]
    if x.size == 0:
        return x, y
    ends = [end for along in (x, y, x + y, x - y) for end in (along.argmin(), along.argmax())]
    x, y = x[ends].astype(float), y[ends].astype(float)
    return np.append(x, x.mean()), np.append(y, y.mean())
