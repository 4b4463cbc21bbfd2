"""Monthly temperature maps from weather stations, with an elevation raster and a season.

    python examples/station_temperatures.py [STATIONS ELEVATION BOUNDARY]

Without files it runs on simulated stations.

The stations' file, of any kind that `xcfstm.read_points` reads, has a row per station and month:
`lon`, `lat`, `time`, `tmax` (°C) and, if known, `elevation` (m). Without that column, the raster
lends its own.

It was written for Colorado, with `COmonthlyMet` (D. Nychka and others) and `RMelevation` (PRISM
group, Oregon State University) from the R package fields, and the state's outline from the US
Census Bureau.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd
import rioxarray
import simulated_data

import xcfstm

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("stations", nargs="?", help="a row per station and month")
parser.add_argument("elevation", nargs="?", help="a raster in metres that covers the stations")
parser.add_argument("boundary", nargs="?", help="polygons of the area to map")
parser.add_argument("--years", type=int, default=10, help="how many of the last years to fit")
parser.add_argument("--out", type=Path, default="station_temperatures", help="folder to write")
args = parser.parse_args()

if args.stations is None:
    print("No files were given, so these stations are simulated.\n")
    stations, raster, boundary = simulated_data.weather_stations()
elif args.boundary is None:
    parser.error("give all three files, or none")
else:
    stations = xcfstm.read_points(args.stations)
    raster = rioxarray.open_rasterio(args.elevation, masked=True).squeeze("band", drop=True)
    boundary = gpd.read_file(args.boundary)
last = stations["time"].max()
stations = stations[stations["time"] > last - pd.DateOffset(years=args.years)]
stations = raster.to_dataset(name="elevation").cfstm.sample(stations)

model = xcfstm.fit(stations, "tmax ~ I(elevation / 1000)", freq="M", temporal="seasonal")
print(model)

# The raster is the grid. Its times are the last year of data, and a year of forecasts.
grid = raster.rio.clip(boundary.geometry, boundary.crs, all_touched=True)
months = pd.date_range(end=last + pd.DateOffset(years=1), periods=24, freq="MS")
grid = grid.to_dataset(name="elevation").assign_coords(time=months)
maps = grid.cfstm.predict(model, components=False)
for name in ("prediction", "sd", "sd_observation"):
    maps[name].attrs["units"] = "°C"

args.out.mkdir(parents=True, exist_ok=True)
colours = {"cmap": "RdYlBu_r", "label": "Mean daily maximum (°C)"}
maps.cfstm.plot(time=months[:12:2], **colours).savefig(args.out / "months.png")
maps.cfstm.plot("sd", months[6], points=stations).savefig(args.out / "sd.png")
maps.cfstm.animate(args.out / "months.gif", **colours)
maps.cfstm.to_netcdf(args.out / "temperatures.nc")
print(f"\nWrote maps of {months[0]:%b %Y} to {months[-1]:%b %Y} to {args.out}.")
