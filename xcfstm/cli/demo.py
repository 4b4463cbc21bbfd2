"""``xcfstm demo``: yearly maps of house prices from the bundled sales."""

from __future__ import annotations

from pathlib import Path

import geopandas as gpd
import pandas as pd
import xarray as xr

import xcfstm
from xcfstm._errors import InputError
from xcfstm._paths import local_path, replacing, require_writable_folder
from xcfstm.cli.output import find_earlier_geotiffs
from xcfstm.datasets import lucas_houses

_LIVING_AREA = 1500
_RESOLUTION = 250
_FORMULA = "price ~ np.log(TLA)"
_DRAWS = 200
_DOWNTOWN = (-83.538, 41.653)
_RINGS_KM = [(0, 4), (4, 8), (8, 16)]
_TITLE = f"Price of a house of {_LIVING_AREA:,} ft² in Lucas County, Ohio"
_SIGNATURE = "Written by `xcfstm demo`, which replaces these files when it runs again.\n"
_README = f"""{_SIGNATURE}
{_TITLE}, in US dollars, by year.

prices.png  The price in three years, its error, what living area is worth, and an index by area.
prices.nc   All the maps, for xarray or a GIS.
geotiff/    The same maps, a file per variable and a band per year.

In Python:

    import xcfstm

    sales = xcfstm.datasets.lucas_houses()
    grid = xcfstm.make_grid(sales, resolution={_RESOLUTION})
    grid["TLA"] = {_LIVING_AREA}
    maps = grid.cfstm.fit(
        sales, "{_FORMULA}", family="lognormal", freq="Y", spatial_varying=True
    )

The sales are `house` from the R package spData (CC0), from the county auditor's records.
"""


def run(directory: str, overwrite: bool) -> None:
    """Fit the sales, and write their maps, a picture and a README to a folder."""
    folder = local_path(directory)
    readme = folder / "README.txt"
    picture = folder / "prices.png"
    netcdf = folder / "prices.nc"
    geotiffs = folder / "geotiff"
    require_writable_folder(folder)
    earlier = [path for path in (readme, picture, netcdf) if path.exists()]
    earlier += find_earlier_geotiffs(geotiffs)
    if earlier and not overwrite and not _is_from_demo(readme):
        raise InputError(
            f"{str(earlier[0])!r} exists, and the demo did not write it.",
            "Give another folder, or pass --overwrite.",
        )

    sales = lucas_houses()
    print(f"Fitting {len(sales):,} house sales. The first run also compiles code.\n", flush=True)
    grid = xcfstm.make_grid(sales, resolution=_RESOLUTION)
    grid["TLA"] = _LIVING_AREA
    maps = grid.cfstm.fit(
        sales, _FORMULA, family="lognormal", freq="Y", spatial_varying=True, draws=_DRAWS
    )
    print(maps.cfstm.summary(), flush=True)

    index = maps.cfstm.zonal(_make_rings(sales.crs), base=sales.index.min())
    maps = maps.drop_dims("draw").compute()  # They are small, and three writers read them.
    with replacing(readme) as temporary:
        temporary.write_text(_README, encoding="utf-8")
    maps.cfstm.to_netcdf(netcdf)
    maps.cfstm.to_geotiff(geotiffs)
    _draw(maps, index, picture)
    print(f"\nWrote yearly maps to {netcdf} and {geotiffs}. Start by opening {picture}.")


def _is_from_demo(readme: Path) -> bool:
    return readme.is_file() and readme.read_bytes().startswith(_SIGNATURE.strip().encode())


def _make_rings(crs: object) -> gpd.GeoSeries:
    longitude, latitude = _DOWNTOWN
    downtown = gpd.GeoSeries.from_xy([longitude], [latitude], crs=4326).to_crs(crs).iloc[0]
    rings = {
        f"{near} to {far} km": downtown.buffer(1000 * far) - downtown.buffer(1000 * near)
        for near, far in _RINGS_KM
    }
    return gpd.GeoSeries(rings, crs=crs).rename_axis("From downtown")


def _draw(maps: xr.Dataset, index: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure  # Unlike pyplot, it needs no display.

    figure = Figure(figsize=(14, 6.4), layout="constrained")
    halves = figure.add_gridspec(2, 1)
    above, below = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    maps.cfstm.plot("prediction", ax=above.subplots(1, 3), label="Price (US$)")
    error, slope, chart = below.subplots(1, 3, width_ratios=[5, 5, 4])
    last = maps.isel(time=[-1])
    last.cfstm.plot("cv", ax=error, label="Error, as a share of the price")
    last.cfstm.plot("coefficient", ax=slope, label="% of price for 1% more area")
    xcfstm.plot_zonal(index, ax=chart, label="Index by distance from downtown")
    figure.suptitle(_TITLE)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)
