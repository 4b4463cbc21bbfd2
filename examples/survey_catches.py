"""Fish density and a biomass index from a trawl survey: a delta model with a level for each year.

    python examples/survey_catches.py [TOWS]

Without a file it runs on simulated tows.

The file, of any kind that `xcfstm.read_points` reads, has a row per tow: `lon`, `lat`, `time`
(the year), `catch_weight` (kg, often 0), `area_swept` (km²), `depth` (m) and perhaps `vessel`.

It was written for Pacific spiny dogfish west of Vancouver Island: `dogfish` in the R package
sdmTMB (Anderson and others), surveyed by Fisheries and Oceans Canada.
"""

import argparse
from pathlib import Path

import numpy as np
import simulated_data

import xcfstm

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("tows", nargs="?", help="a row per tow")
parser.add_argument("--resolution", type=float, default=2000, help="of the maps, in metres")
parser.add_argument("--out", type=Path, default="survey_catches", help="folder to write")
args = parser.parse_args()

if args.tows is None:
    print("No file was given, so these tows are simulated.\n")
    tows = simulated_data.trawl_tows()
else:
    tows = xcfstm.read_points(args.tows)
tows["log_effort"] = np.log(tows["area_swept"])  # An offset is on the link scale.
# An assessment takes the years as independent, so each has a level of its own.
formula = "catch_weight ~ C(time) + s(np.log(depth))" + " + (1 | vessel)" * ("vessel" in tows)
model = xcfstm.fit(tows, formula, family="delta_gamma", offset="log_effort")
print(model)
if "vessel" in tows:
    print("", model.random_effects, sep="\n")

delta, tweedie = (
    xcfstm.cross_validate(tows, formula, family=family, offset="log_effort")
    for family in ("delta_gamma", "tweedie")
)
print(
    "\nThe delta model less a Tweedie one:", delta.compare(tweedie).loc[["mae", "crps"]], sep="\n"
)

# For want of a depth chart, map the tows' own depths. The density's sd leaves out their error.
grid = xcfstm.make_grid(tows, args.resolution)
seabed = grid.cfstm.fit(tows, "depth ~ 1", family="lognormal", time=False)
grid["depth"] = seabed["prediction"].compute().clip(tows["depth"].min(), tows["depth"].max())
grid["log_effort"] = 0.0  # The catch from 1 km² is the density. No vessel means the typical one.
years = np.unique(tows["time"])
maps = grid.cfstm.predict(model, time=years, draws=200)

biomass = maps.cfstm.zonal(total_per="km2")  # In kg, with its interval from the draws.
tonnes = biomass.set_index("time")[["prediction", "lower", "upper"]] / 1000
print("\nBiomass open to the trawl, in tonnes:", tonnes.round().astype(int).to_string(), sep="\n")

args.out.mkdir(parents=True, exist_ok=True)
maps.cfstm.plot(label="Density (kg/km²)", log=True).savefig(args.out / "density.png")
maps.cfstm.plot("cv", time=years[-1], points=tows).savefig(args.out / "cv.png")
maps.cfstm.plot("presence", time=years[-1]).savefig(args.out / "presence.png")
model.plot_effects().savefig(args.out / "effects.png")
xcfstm.plot_zonal(biomass, label="Biomass (kg)").savefig(args.out / "biomass.png")
biomass.to_csv(args.out / "biomass.csv", index=False)
model.plot().savefig(args.out / "fit.png")
maps.cfstm.to_geotiff(args.out, ["prediction", "cv"])
print(f"\nWrote the index, pictures and GeoTIFFs to {args.out}.")
