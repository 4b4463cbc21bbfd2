"""The commands and their options, as ``--help`` shows them."""

from __future__ import annotations

import argparse
from importlib.metadata import version
from typing import Any, NoReturn

from xcfstm.cli.flags import FIT_FLAGS, FOLD_FLAGS, MAP_FLAGS, READING_FLAGS, ZONAL_FLAGS, add_flags

EXIT_BAD_INPUT = 2

_MAP_EXAMPLES = """\
examples:
  xcfstm map sales.csv --formula "price ~ np.log(area)" --family lognormal --freq Y \\
      --resolution 250 --covariate area=120 --out prices.nc
  xcfstm map stations.gpkg --formula "tmax ~ elevation" --resolution 2000 \\
      --boundary state.geojson --covariate elevation=dem.tif --out tmax/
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
        usage="%(prog)s POINTS --formula F (--grid RASTER | --resolution R) --out OUT [options]",
        epilog=_MAP_EXAMPLES,
    )
    _add_model(mapping)
    _add_grid(mapping)
    _add_output(mapping)
    _add_points(mapping)

    validation = commands.add_parser(
        "validate",
        help="print how well a model predicts points that it has not seen",
        description="Cross-validate a model on a file of dated points, beside a plain regression.",
        usage="%(prog)s POINTS --formula F [options]",
        epilog=_VALIDATE_EXAMPLES,
    )
    _add_model(validation)
    _add_folds(validation)
    _add_points(validation)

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


def _add_points(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "points",
        metavar="POINTS",
        help="a CSV, Excel, GeoPackage, Shapefile, GeoJSON or Parquet file",
    )
    group = parser.add_argument_group("reading POINTS (most files need none of these)")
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
    time.add_argument(
        "--no-time", dest="time", action="store_const", const=False, help="fit space alone"
    )
    add_flags(group, READING_FLAGS)
    group.add_argument(
        "--drop",
        action="append",
        type=_parse_assignment,
        default=[],
        metavar="COLUMN=VALUE",
        help="leave out the rows with this value, such as pm10=-99; repeat it for others",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--formula",
        required=True,
        metavar="F",
        help='response and covariates, such as "price ~ np.log(area)" or "pm10 ~ 1"; it runs as '
        "Python code",
    )
    add_flags(group, FIT_FLAGS)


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


def _add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out", required=True, help="a NetCDF file if it ends in .nc, else a folder of GeoTIFFs"
    )
    group.add_argument("--overwrite", action="store_true", help="replace earlier maps in OUT")
    add_flags(group, MAP_FLAGS)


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
    group.add_argument(
        "--covariate",
        action="append",
        type=_parse_assignment,
        default=[],
        metavar=metavar,
        help=text,
    )


def _parse_assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} should be like area=120 or height=dem.tif")
    return name.strip(), value.strip()
