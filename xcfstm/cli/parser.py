"""The commands and their options, as ``--help`` shows them."""

from __future__ import annotations

import argparse
from importlib.metadata import version
from typing import Any, NoReturn

from xcfstm.cli.flags import (
    DOWNSCALE_FLAGS,
    FILL_FLAGS,
    FIT_FLAGS,
    FOLD_FLAGS,
    MAP_FLAGS,
    READING_FLAGS,
    ZONAL_FLAGS,
    Flags,
    add_flags,
)

EXIT_BAD_INPUT = 2

_MAP_EXAMPLES = """\
examples:
  xcfstm map sales.csv --formula "price ~ np.log(area)" --family lognormal --freq Y \\
      --resolution 250 --covariate area=120 --out prices.nc
  xcfstm map stations.gpkg --formula "tmax ~ elevation" --resolution 2000 \\
      --boundary state.geojson --covariate elevation=dem.tif --out tmax/
  xcfstm map --model prices.xcfstm --resolution 250 --covariate area=120 --out prices.nc
"""
_FIT_EXAMPLES = """\
example:
  xcfstm fit sales.csv --formula "price ~ np.log(area)" --family lognormal --freq Y \\
      --out prices.xcfstm
"""
_PREDICT_EXAMPLES = """\
example:
  xcfstm predict prices.xcfstm roll.csv --at 2024-01-01 --explain --out values.csv
"""
_FILL_EXAMPLES = """\
example:
  xcfstm fill scenes.nc --formula "lst ~ elevation" --covariate elevation=dem.tif --out filled.nc
"""
_DOWNSCALE_EXAMPLES = """\
example:
  xcfstm downscale counties.gpkg --formula "cases ~ green" --family poisson --total \\
      --exposure people --grid land.nc --out cases.nc
"""
_VALIDATE_EXAMPLES = """\
example:
  xcfstm validate sales.csv --formula "price ~ np.log(area)" --family lognormal --freq Y
"""
_ZONAL_EXAMPLES = """\
examples:
  xcfstm zonal prices.nc --polygons wards.gpkg --by name --base 1993 --out index.csv
  xcfstm zonal cod.nc --total-per km2
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could be ambiguous once there is another option.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )

    def error(self, message: str) -> NoReturn:
        self.exit(EXIT_BAD_INPUT, f"xcfstm: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line. It stores the subcommand's name as `command`."""
    parser = _Parser(
        prog="xcfstm",
        description="Space-time maps, with their uncertainty, from dated points.",
        epilog="Start with 'xcfstm demo'. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"xcfstm {version('xcfstm')}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    mapping = commands.add_parser(
        "map",
        help="fit a file of points and write maps",
        description="Fit a file of dated points, print the summary and write a map for each step.",
        usage="%(prog)s (POINTS --formula F | --model MODEL) (--grid RASTER | --resolution R)\n"
        "                  --out OUT [options]",
        epilog=_MAP_EXAMPLES,
    )
    group = _add_formula(mapping, FIT_FLAGS, required=False)
    group.add_argument("--model", help="map this saved model, in place of POINTS and a fit")
    _add_trust(group)
    _add_grid(mapping)
    _add_output(mapping, MAP_FLAGS)
    _add_drop(_add_points(mapping, nargs="?"))

    fitting = commands.add_parser(
        "fit",
        help="fit a file of points and save the model",
        description="Fit a file of dated points, print the summary and save the model for\n"
        "'xcfstm predict' and 'xcfstm map --model'.",
        usage="%(prog)s POINTS --formula F --out MODEL [options]",
        epilog=_FIT_EXAMPLES,
    )
    _add_file(fitting, "MODEL", "the file to write, such as prices.xcfstm")
    _add_covariate(fitting, "NAME=RASTER", "read a covariate at the points; repeat for each")
    _add_formula(fitting, FIT_FLAGS)
    _add_drop(_add_points(fitting))

    prediction = commands.add_parser(
        "predict",
        help="value a file of points with a saved model",
        description="Write every row of a file, with its own columns and then the model's values.",
        usage="%(prog)s MODEL POINTS --out TABLE [--at TIME] [options]",
        epilog=_PREDICT_EXAMPLES,
    )
    _add_values(prediction)
    _add_points(prediction, is_fitted=False)

    filling = commands.add_parser(
        "fill",
        help="fill the gaps of a raster cube or image",
        description="Fit a raster to itself, and write it without its gaps, with their errors.",
        usage="%(prog)s CUBE --formula F --out OUT [options]",
        epilog=_FILL_EXAMPLES,
    )
    filling.add_argument(
        "cube",
        metavar="CUBE",
        help="a NetCDF file, a GeoTIFF whose bands are dated, or one a step, as 'lst_{time}.tif'",
    )
    _add_output(filling, {})
    _add_covariate(filling, "NAME=RASTER", "a covariate that CUBE lacks; repeat for each")
    _add_formula(filling, FILL_FLAGS)

    downscaling = commands.add_parser(
        "downscale",
        help="share out figures by area among the cells of a grid",
        description="Write fine maps from means or totals by area, which keep each area's figure.",
        usage="%(prog)s POLYGONS --formula F (--grid RASTER | --resolution R) --out OUT [options]",
        epilog=_DOWNSCALE_EXAMPLES,
    )
    _add_formula(downscaling, DOWNSCALE_FLAGS)
    _add_grid(downscaling)
    _add_output(downscaling, {})
    _add_drop(_add_points(downscaling, metavar="POLYGONS", help="a row for each area and step"))

    validation = commands.add_parser(
        "validate",
        help="print how well a model predicts points that it has not seen",
        description="Cross-validate a model on a file of dated points, beside a plain regression.",
        usage="%(prog)s POINTS --formula F [options]",
        epilog=_VALIDATE_EXAMPLES,
    )
    _add_formula(validation, FIT_FLAGS)
    _add_folds(validation)
    _add_drop(_add_points(validation))

    zonal = commands.add_parser(
        "zonal",
        help="write means, totals or an index by area as CSV",
        description="Average or sum maps by area and step, as CSV. Maps that were made with\n"
        "--draws also give each figure an sd and a 95% interval.",
        usage="%(prog)s MAPS [--polygons FILE] [--out CSV] [options]",
        epilog=_ZONAL_EXAMPLES,
    )
    _add_zones(zonal)

    demo = commands.add_parser(
        "demo",
        help="map the bundled house sales",
        description="Fit 25,357 house sales in Lucas County, Ohio, and write yearly price maps\n"
        "as NetCDF, GeoTIFFs and a picture.",
    )
    demo.add_argument(
        "directory",
        nargs="?",
        default="xcfstm-demo",
        metavar="DIRECTORY",
        help="the folder to write to (default: %(default)s)",
    )
    demo.add_argument(
        "--overwrite", action="store_true", help="replace files that the demo did not write"
    )
    return parser


def _add_points(parser: argparse.ArgumentParser, is_fitted: bool = True, **settings: Any) -> Any:
    formats = "a CSV, Excel, GeoPackage, Shapefile, GeoJSON or Parquet file"
    formats += ", or NetCDF with a cube or stations" if is_fitted else ""
    settings = {"metavar": "POINTS", "help": formats} | settings
    parser.add_argument("points", **settings)
    group = parser.add_argument_group(
        f"reading {settings['metavar']} (most files need none of these)"
    )
    time = group.add_mutually_exclusive_group()
    time.add_argument(
        "--time", metavar="COLUMN", help="dates or years (default: found by its name)"
    )
    time.add_argument(
        "--time-columns",
        dest="time",
        nargs="+",
        metavar="COLUMN",
        help="the columns to join into the time, such as a date and an hour",
    )
    if is_fitted:
        time.add_argument(
            "--no-time", dest="time", action="store_const", const=False, help="fit space alone"
        )
    else:
        time.add_argument("--at", metavar="TIME", help="one time for all rows, such as 2024-01-01")
    add_flags(group, READING_FLAGS)
    return group


def _add_drop(group: Any) -> None:
    text = "leave out the rows with this value, such as pm10=-99; repeat it for others"
    _add_assignments(group, "--drop", "COLUMN=VALUE", text)


def _add_formula(parser: argparse.ArgumentParser, flags: Flags, required: bool = True) -> Any:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--formula",
        required=required,
        metavar="F",
        help='response and covariates, such as "price ~ np.log(area)" or "pm10 ~ 1"; it runs as '
        "Python code",
    )
    add_flags(group, flags)
    return group


def _add_trust(group: Any) -> None:
    group.add_argument(
        "--trusted", action="store_true", help="let the saved model's formula run any code"
    )


def _add_file(parser: argparse.ArgumentParser, metavar: str, text: str) -> None:
    parser.add_argument("--out", required=True, metavar=metavar, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier file")


def _add_values(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from xcfstm fit or Model.save")
    _add_file(parser, "TABLE", "the file to write: .csv, .parquet or .gpkg")
    parser.add_argument(
        "--explain", action="store_true", help="add what each term, the time and the place give"
    )
    add_flags(parser, {name: MAP_FLAGS[name] for name in ("quantiles", "exceedance")})
    _add_covariate(
        parser,
        "NAME=RASTER_OR_VALUE",
        "one value for all rows, or a raster to read if the file lacks the column; repeat for each",
    )
    _add_trust(parser)


def _add_grid(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("grid")
    cells = group.add_mutually_exclusive_group(required=True)
    cells.add_argument(
        "--grid",
        metavar="RASTER",
        help="map on the cells of this GeoTIFF or NetCDF file that have data; its named bands or "
        "variables serve as covariates",
    )
    cells.add_argument(
        "--resolution",
        type=float,
        metavar="R",
        help="make a grid with cells of this side, in the units of the grid's CRS",
    )
    group.add_argument(
        "--boundary", metavar="FILE", help="polygons to map inside (default: near the points)"
    )
    group.add_argument(
        "--grid-crs",
        metavar="CRS",
        help="with --resolution, the grid's CRS (default: that of the points, or a local one in "
        "metres for longitude and latitude)",
    )
    _add_covariate(
        group,
        "NAME=RASTER_OR_VALUE",
        "a covariate in every cell: a raster, which is also read at points that lack it, or one "
        "value; 'ndvi_{time}.tif' is a GeoTIFF for each step; repeat for each",
    )


def _add_output(parser: argparse.ArgumentParser, flags: Flags) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out", required=True, help="a NetCDF file if it ends in .nc, else a folder of GeoTIFFs"
    )
    group.add_argument("--overwrite", action="store_true", help="replace earlier maps in OUT")
    add_flags(group, flags)


def _add_folds(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("validation")
    add_flags(group, FOLD_FLAGS)
    _add_covariate(group, "NAME=RASTER", "read a covariate at the points; repeat for each")


def _add_zones(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("maps", metavar="MAPS", help="a NetCDF file or a Zarr store of maps")
    parser.add_argument("--polygons", metavar="FILE", help="the areas (default: the whole map)")
    parser.add_argument("--layer", help="the polygons' layer, where the file has several")
    add_flags(parser, ZONAL_FLAGS)
    parser.add_argument("--out", metavar="CSV", help="the file (default: standard output)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier file")


def _add_covariate(group: Any, metavar: str, text: str) -> None:
    _add_assignments(group, "--covariate", metavar, text)


def _add_assignments(group: Any, flag: str, metavar: str, text: str) -> None:
    group.add_argument(
        flag, action="append", type=_parse_assignment, default=[], metavar=metavar, help=text
    )


def _parse_assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} should be like area=120 or height=dem.tif")
    return name.strip(), value.strip()
