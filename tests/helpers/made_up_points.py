"""Small frames of observations, for the tests of the inputs."""

import geopandas as gpd
import numpy as np

from xcfstm._options import resolve_family
from xcfstm.observations.prepare import read_observations

GAUSSIAN = resolve_family("gaussian")
POISSON = resolve_family("poisson")


def panel(n_sites=30, n_years=4, seed=0):
    """Every site in every year, in a 50 km square of UTM zone 32."""
    rng = np.random.default_rng(seed)
    x, y = np.tile(rng.random((n_sites, 2)) * 5e4 + [4.8e5, 5.4e6], (n_years, 1)).T
    columns = {
        "time": np.repeat(2001 + np.arange(n_years), n_sites),
        "station": np.tile([f"S{i:03}" for i in range(n_sites)], n_years),
        "value": rng.gamma(5, size=len(x)),
        "area": rng.uniform(50, 200, len(x)),
        "kind": rng.choice(["brick", "stone", "wood"], len(x)),
        "effort": rng.uniform(1, 2, len(x)),
    }
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=32632)


def placed(frame, x, y, crs=None):
    """The same rows at other coordinates."""
    geometry = gpd.points_from_xy(x, y, crs=crs or frame.crs)
    return gpd.GeoDataFrame(frame.drop(columns="geometry"), geometry=geometry)


def shifted(frame, rows, east):
    x = frame.geometry.x.to_numpy(copy=True)
    x[rows] += east
    return placed(frame, x, frame.geometry.y)


def read(frame, formula="value ~ area", **options):
    return read_observations(frame, formula, **{"family": GAUSSIAN, **options})
