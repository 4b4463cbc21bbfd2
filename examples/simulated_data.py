"""Made-up data, on which the examples run when they are given no files. None of it is real."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray as xr


def _waves(rng, x, y, step, length, drift):
    """A smooth field of variance 1, with features about `length` across, that drifts in time."""
    n_waves = 40
    east, north = rng.normal(0, 2 / length, (2, n_waves))
    speed = rng.normal(0, drift, n_waves)
    phase = rng.uniform(0, 2 * np.pi, n_waves)
    angle = np.outer(x, east) + np.outer(y, north) + np.outer(step, speed) + phase
    return np.cos(angle).sum(axis=1) * np.sqrt(2 / n_waves)


def weather_stations():
    """Ten years of monthly `tmax` at 150 stations, an elevation raster, and a boundary."""
    rng = np.random.default_rng(0)
    lon, lat = np.arange(-109.5, -101.5, 0.05), np.arange(41.5, 36.5, -0.05)
    x, y = (each.ravel() for each in np.meshgrid(lon, lat))
    relief = _waves(rng, x, y, 0 * x, length=0.8, drift=0).reshape(len(lat), len(lon))
    elevation = xr.DataArray(2000 * np.exp(0.25 * relief), {"y": lat, "x": lon})

    months = pd.date_range("2011-01-01", periods=120, freq="MS")
    cell = np.tile(rng.choice(elevation.size, 150, replace=False), len(months))
    step = np.repeat(np.arange(len(months)), 150)
    season = 28 - 13 * np.cos(2 * np.pi * step / 12)
    weather = 1.5 * _waves(rng, x[cell], y[cell], step, length=4, drift=1)
    tmax = season - 0.0065 * elevation.values.ravel()[cell] + weather
    stations = gpd.GeoDataFrame(
        {"time": months[step], "tmax": rng.normal(tmax, 0.6)},
        geometry=gpd.points_from_xy(x[cell], y[cell], crs=4326),
    )
    boundary = gpd.GeoSeries([shapely.box(-109, 37, -102, 41)], crs=4326)
    return stations, elevation.rio.write_crs(4326), boundary


def trawl_tows():
    """Ten surveys of 150 tows on a sloping shelf, of a stock that falls by 5% a year."""
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(2004, 2024, 2), 150)
    x, y = rng.uniform(0, 80_000, len(year)), rng.uniform(0, 160_000, len(year))
    depth = 400 * np.exp(-x / 40_000)
    patches = _waves(rng, x, y, year, length=30_000, drift=0.15)
    density = 800 * 0.95 ** (year - 2004) * np.exp(0.8 * patches - np.log(depth / 130) ** 2)
    area_swept = rng.uniform(0.08, 0.14, len(year))
    vessel = (year // 4 + rng.integers(3, size=len(year))) % 8  # The fleet changes slowly.
    n_schools = rng.poisson(density * area_swept * rng.lognormal(0, 0.2, 8)[vessel] / 25)
    columns = {"time": year, "catch_weight": rng.gamma(n_schools, 25)}
    columns |= {"area_swept": area_swept, "depth": depth, "vessel": vessel}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x + 6e5, y + 5.3e6, crs=32609))


def land_prices(centre, crs):
    """Yearly prices at 400 sites west of a city's `centre`, through a bubble; and a boundary."""
    rng = np.random.default_rng(0)
    years = np.arange(1983, 2023)
    site = np.tile(np.arange(400), len(years))
    year = np.repeat(years, 400)
    x = rng.uniform(-45_000, 10_000, 400)[site]
    y = rng.uniform(-12_000, 12_000, 400)[site]
    station_km = rng.gamma(2, 0.5, 400)[site]
    centre_km = np.hypot(x, y) / 1000
    bubble = np.exp(-(((year - 1989 - centre_km / 15) / 4) ** 2)) * (1.3 - centre_km / 80)
    districts = 0.2 * _waves(rng, x, y, year, length=6000, drift=0.03)
    level = 13.6 - 0.04 * centre_km - 0.12 * station_km + rng.normal(0, 0.08, 400)[site]
    price = np.exp(rng.normal(level + bubble + districts, 0.02))
    columns = {"time": year, "price": price, "tokyo_km": centre_km, "station_km": station_km}
    places = gpd.points_from_xy(x + centre.x, y + centre.y, crs=crs)
    prices = gpd.GeoDataFrame(columns, geometry=places)
    return prices, gpd.GeoSeries([shapely.box(*prices.total_bounds)], crs=crs)
