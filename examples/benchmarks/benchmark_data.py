"""Large simulated data for the benchmarks, at a cost that is linear in rows.

The field is a sum of drifting waves from 1 to 100 km long, of variance 1. It is rough, so more
sites always find finer scales.
"""

import geopandas as gpd
import numpy as np

import xcfstm

FORMULA = "value ~ x1"
SIDE, N_WAVES, NOISE_SD = 100_000.0, 200, 0.5
CORNER, CRS = (450_000, 5_400_000), 32632
N_TOWNS, TOWN_SD, RURAL_SHARE = 20, 500.0, 0.1
N_DAYS, DAYS_PER_STEP = 3650, 100


def places(n, layout="uniform", seed=1):
    """Over a square, mostly in small towns within it, or over a strip of the same area."""
    rng = np.random.default_rng(seed)
    xy = rng.random((n, 2)) * SIDE
    if layout == "clustered":
        urban = rng.random(n) > RURAL_SHARE
        xy[urban] = rng.normal(xy[rng.integers(N_TOWNS, size=urban.sum())], TOWN_SD)
    return xy * (0.1, 10) if layout == "thin" else xy


def panel(xy, steps):
    """A row for each place and step."""
    frequency, phase, drift, amplitude = _waves()
    in_time = amplitude * np.exp(1j * np.outer(steps, drift))
    field = (in_time @ np.exp(1j * (xy @ frequency + phase)).T).real.ravel()
    points = _points(xy)[np.tile(np.arange(len(xy)), len(steps))]
    return _observed(points, np.repeat(steps, len(xy)), field, seed=[len(xy), steps[0]])


def one_off(xy):
    """A row for each place, on some day of ten years."""
    frequency, phase, drift, amplitude = _waves()
    day = np.random.default_rng(2).integers(N_DAYS, size=len(xy))
    where = np.column_stack([xy, day / DAYS_PER_STEP, np.ones(len(xy))])
    waves = np.vstack([frequency, drift, phase])
    blocks = np.array_split(where, 1 + len(xy) // 1000)
    field = np.concatenate([np.cos(block @ waves, dtype="float32") @ amplitude for block in blocks])
    return _observed(_points(xy), np.datetime64("2015-01-01") + day, field, seed=len(xy))


def simulated(n_sites, n_steps, layout="uniform"):
    """A panel or, if `n_steps` is None, one-off places and dates."""
    xy = places(n_sites, layout)
    return one_off(xy) if n_steps is None else panel(xy, np.arange(n_steps))


def describe(n_sites, n_steps):
    return f"{n_sites:,} one-off rows" if n_steps is None else f"{n_sites:,} × {n_steps:,}"


def warm_up(n_rows):
    """Compile what a fit of so many rows needs. One of 100,000 is cut into chunks."""
    for size in (min(n_rows, 100_000) // 50 + 30, 50), (100, None):
        xcfstm.fit(simulated(*size), FORMULA, progress=False)


def _waves():
    rng = np.random.default_rng(0)
    length = SIDE * np.exp(rng.uniform(np.log(0.01), 0, N_WAVES))
    angle, phase = rng.uniform(0, 2 * np.pi, (2, N_WAVES))
    frequency = 2 * np.pi / length * [np.cos(angle), np.sin(angle)]
    return frequency, phase, rng.normal(0, 0.15, N_WAVES), np.sqrt(2 * length / length.sum())


def _points(xy):
    return gpd.points_from_xy(*(xy + CORNER).T, crs=CRS)


def _observed(points, time, field, seed):
    rng = np.random.default_rng(seed)
    x1 = rng.normal(size=len(field))
    value = 0.5 + 2 * x1 + field + rng.normal(0, NOISE_SD, len(field))
    return gpd.GeoDataFrame({"time": time, "x1": x1, "value": value}, geometry=points)
