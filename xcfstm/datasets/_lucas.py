"""The bundled house sales."""

from __future__ import annotations

from importlib.resources import files

import geopandas as gpd
import pandas as pd


def lucas_houses() -> gpd.GeoDataFrame:
    """House sales in Lucas County, Ohio, from January 1993 to October 1998.

    Returns
    -------
    geopandas.GeoDataFrame
        25,357 sales, each at its own point (EPSG:2834, metres), indexed by the date of sale.
        The columns are ``price`` (US dollars); ``TLA`` (living area), ``lotsize`` and
        ``garagesqft`` (square feet); ``yrbuilt``, ``beds``, ``baths`` and ``halfbaths``; and the
        categories ``stories`` and ``wall``. The source states no units: these are inferred.

    Notes
    -----
    The data are ``house`` from the R package spData (CC0), which has the county auditor's records
    by way of the Spatial Econometrics Toolbox for Matlab.
    """
    with files(__package__).joinpath("lucas_houses.parquet").open("rb") as file:
        sales = pd.read_parquet(file)
    points = gpd.points_from_xy(sales.pop("x"), sales.pop("y"), crs=2834)
    return gpd.GeoDataFrame(sales, geometry=points).set_index("time")
