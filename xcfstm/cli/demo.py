"""``xcfstm demo``: yearly maps of house prices from the bundled sales."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

import xcfstm
from xcfstm._commands import check_writable, earlier_geotiffs
from xcfstm._errors import InputError
from xcfstm.datasets import lucas_houses
from xcfstm.outputs.atomic import local_path, replacing

_LIVING_AREA = 1500
_RESOLUTION = 250
_FORMULA = "price ~ np.log(TLA)"
_TITLE = f"Price of a house of {_LIVING_AREA:,} ft² in Lucas County, Ohio"
_SIGNATURE = "Written by `xcfstm demo`, which replaces these files when it runs again.\n"
_README = f"""{_SIGNATURE}
{_TITLE}, in US dollars, by year.

prices.png  The price and its coefficient of variation (cv) in three of the years.
prices.nc   All the maps, for xarray or a GIS.
geotiff/    The same maps, a file per variable and a band per year.

In Python:

    import xcfstm

    sales = xcfstm.datasets.lucas_houses()
    grid = xcfstm.make_grid(sales, resolution={_RESOLUTION})
    grid["TLA"] = {_LIVING_AREA}
    maps = grid.cfstm.fit(sales, "{_FORMULA}", family="lognormal", freq="Y")

The sales are `house` from the R package spData (CC0), from the county auditor's records.
"""


def run(directory: str, overwrite: bool) -> None:
    folder = local_path(directory)
    readme, picture, netcdf, geotiffs = (
        folder / name for name in ("README.txt", "prices.png", "prices.nc", "geotiff")
    )
    check_writable(folder)
    earlier = [path for path in (readme, picture, netcdf) if path.exists()]
    earlier += earlier_geotiffs(geotiffs)
    if earlier and not overwrite and not _is_ours(readme):
        raise InputError(
            f"{str(earlier[0])!r} exists, and the demo did not write it. Give another folder, or "
            f"pass --overwrite."
        )

    sales = lucas_houses()
    print(f"Fitting {len(sales):,} house sales. The first run also compiles code.\n", flush=True)
    grid = xcfstm.make_grid(sales, resolution=_RESOLUTION)
    grid["TLA"] = _LIVING_AREA
    maps = grid.cfstm.fit(sales, _FORMULA, family="lognormal", freq="Y")
    print(maps.cfstm.summary(), flush=True)

    maps = maps.compute()  # They are small, and three writers read them.
    with replacing(readme) as temporary:
        temporary.write_text(_README, encoding="utf-8")
    maps.cfstm.to_netcdf(netcdf)
    maps.cfstm.to_geotiff(geotiffs)
    _draw(maps, picture)
    print(f"\nWrote yearly maps to {netcdf} and {geotiffs}. Start by opening {picture}.")


def _is_ours(readme: Path) -> bool:
    return readme.is_file() and readme.read_bytes().startswith(_SIGNATURE.strip().encode())


def _draw(maps: xr.Dataset, path: Path) -> None:
    from matplotlib.figure import Figure  # Unlike pyplot, it needs no display.

    figure = Figure(figsize=(13, 6.4), layout="constrained")
    prices, errors = figure.subplots(2, 3)
    maps.cfstm.plot("prediction", ax=prices, label="Price (US$)")
    maps.cfstm.plot("cv", ax=errors, label="Uncertainty: cv = sd / price")
    figure.suptitle(_TITLE)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)
