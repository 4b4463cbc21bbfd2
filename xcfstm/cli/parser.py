"""The ``xcfstm`` command: its options, and how it reports errors and warnings."""

from __future__ import annotations

import argparse
import gc
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, NoReturn

from xcfstm._errors import DataWarning, InputError

_BAD_INPUT, _FAILURE, _INTERRUPTED = 2, 1, 130
_FAMILIES = "gaussian, lognormal, gamma, poisson, binomial, negative_binomial or tweedie"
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
# Python's arguments that have an option of the same name, as messages spell them.
# An object, as in temporal=xcfstm.Seasonal(12), can be given only in Python.
_ARGUMENT = re.compile(
    r"(?<![\w.('\"-])(x|y|time|crs|encoding|layer|decimal|date_format|arc_seconds|freq|family|"
    r"offset|weights|site|temporal|method|seed|resolution|quantiles|folds|by)"
    r"=(?!xcfstm\.)(True|False|(?=\S)(?![.,](?:\s|$)))?"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 2 for bad input, 1 for another failure."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Not every console can show m².
    parser = _parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help(sys.stderr)
        return _BAD_INPUT
    try:
        with _stopping_cleanly(), warnings.catch_warnings():
            for for_programmers in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", for_programmers)
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            _run(options)
            sys.stdout.flush()
    except InputError as error:
        _report("error", error)
        return _BAD_INPUT
    except BrokenPipeError:  # As after `| head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILURE
    except OSError as error:
        _report("error", error)
        return _FAILURE
    except MemoryError:
        _report("error", "Out of memory. Try a coarser --resolution or --freq.")
        return _FAILURE
    except KeyboardInterrupt:
        _report("stopped", "No file is left half written.")
        return _INTERRUPTED
    finally:
        gc.collect()  # Closes lazy rasters now. Left until Python exits, rasterio prints an error.
    return 0


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Take a scheduler's kill or a closed terminal as Ctrl-C, so that unfinished files go."""
    endings = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [each for each in endings if is_main and signal.getsignal(each) == signal.SIG_DFL]
    for each in taken:
        signal.signal(each, signal.default_int_handler)
    try:
        yield
    finally:
        for each in taken:
            signal.signal(each, signal.SIG_DFL)


def _run(options: argparse.Namespace) -> None:
    from xcfstm import _commands, _demo

    if options.command == "demo":
        _demo.run(options.directory, options.overwrite)
    elif options.command == "map":
        _commands.make_maps(options)
    else:
        _commands.validate(options)


def _report(kind: str, message: object) -> None:
    text = _ARGUMENT.sub(_as_option, " ".join(str(message).split()))
    print(f"xcfstm: {kind}: {text}", file=sys.stderr)


def _as_option(match: re.Match[str]) -> str:
    name, value = match[1].replace("_", "-"), match[2]
    if value == "False":
        return f"--no-{name}"
    return f"--{name} " if value == "" else f"--{name}"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could be ambiguous once there is another option.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"xcfstm: error: {message}. See '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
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
    add = group.add_argument
    add("--x", metavar="COLUMN", help="longitude or easting (default: found by its name)")
    add("--y", metavar="COLUMN", help="latitude or northing (default: found by its name)")
    add("--crs", help="the CRS that the points are in, such as EPSG:32632")
    add("--arc-seconds", action="store_true", help="longitude and latitude are in arc-seconds")
    time = group.add_mutually_exclusive_group()
    time.add_argument(
        "--time", metavar="COLUMN", help="dates or years (default: found by its name)"
    )
    time.add_argument(
        "--no-time", dest="time", action="store_const", const=False, help="fit space alone"
    )
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y; or excel, unix or number")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    add("--encoding", help="the text's encoding, such as cp1250")
    add("--layer", help="the layer or worksheet, where there are several")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--formula",
        required=True,
        metavar="F",
        help='response and covariates, such as "price ~ np.log(area)" or "pm10 ~ 1"; it runs as '
        "Python code",
    )
    add("--family", default="gaussian", help=f"{_FAMILIES} (default: %(default)s)")
    add(
        "--freq",
        type=_step,
        help="the time step: Y, Q, M, W, D, h, or a number for numeric times (default: the "
        "coarsest that the times lie on)",
    )
    add("--offset", metavar="COLUMN", help="an offset on the link scale, such as log effort")
    add("--weights", metavar="COLUMN", help="precisions, or trials for a binomial response")
    add("--site", metavar="COLUMN", help="site ids (default: equal places are one site)")
    add(
        "--temporal",
        default="auto",
        metavar="NAME",
        help="how the field moves in time: ar1, ar2 and so on, random_walk, independent or "
        "seasonal (default: %(default)s, which is ar1 with a season if the data clearly have one)",
    )
    add(
        "--method",
        default="adaptive",
        metavar="NAME",
        help="adaptive, or paper for the slower published algorithm (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="for the random holdout (default: %(default)s)")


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
    add = group.add_argument
    add("--boundary", metavar="FILE", help="polygons to map inside (default: near the points)")
    add(
        "--grid-crs",
        metavar="CRS",
        help="with --resolution, the grid's CRS (default: that of the points, or a local one in "
        "metres for longitude and latitude)",
    )
    _add_covariate(
        group,
        "NAME=RASTER_OR_VALUE",
        "a covariate in every cell: a raster, which is also read at points that lack it, or one "
        "value; repeat for each",
    )


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", required=True, help="a NetCDF file if it ends in .nc, else a folder of GeoTIFFs")
    add("--overwrite", action="store_true", help="replace earlier maps in OUT")
    add(
        "--quantiles",
        type=_probabilities,
        default=(),
        metavar="P,P",
        help="also write these quantiles, such as 0.05,0.95",
    )
    add(
        "--no-components",
        dest="components",
        action="store_false",
        help="leave out the map of each scale, which is most of the output",
    )


def _add_folds(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("validation")
    group.add_argument("--folds", type=int, default=5, metavar="N", help="(default: %(default)s)")
    group.add_argument(
        "--by",
        choices=["site", "block", "time", "row"],
        default="site",
        help="what to hold out: sites, blocks of land, later steps or rows (default: %(default)s)",
    )
    _add_covariate(group, "NAME=RASTER", "read a covariate at the points; repeat for each")


def _add_covariate(group: Any, metavar: str, text: str) -> None:
    group.add_argument(
        "--covariate", action="append", type=_assignment, default=[], metavar=metavar, help=text
    )


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} should be like area=120 or height=dem.tif")
    return name.strip(), value.strip()


def _step(text: str) -> str | float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _probabilities(text: str) -> tuple[float, ...]:
    try:
        probabilities = tuple(map(float, text.split(",")))
    except ValueError:
        probabilities = ()
    if not probabilities or not all(0 < each < 1 for each in probabilities):
        raise argparse.ArgumentTypeError(f"{text!r} should be like 0.05,0.95")
    return probabilities
