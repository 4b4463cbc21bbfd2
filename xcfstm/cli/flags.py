"""The flags that stand for keyword arguments in Python. Each has the argument's name.

To give a new argument of `fit` or ``cfstm.predict`` a flag, add a row to its table.
"""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Mapping
from typing import Any

from xcfstm._options import FitOptions
from xcfstm.engine.families.distributions import FAMILIES

# By the name of the argument, the keywords of argparse's `add_argument`.
Flags = Mapping[str, dict[str, Any]]


def _parse_step(text: str) -> str | float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _parse_times(text: str) -> str | slice:
    first, dots, last = text.partition("..")
    return slice(first or None, last or None) if dots else text


def _parse_numbers(text: str) -> tuple[float, ...]:
    """Read numbers that commas part, or give none if any is not a number."""
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        return ()


def _parse_probabilities(text: str) -> tuple[float, ...]:
    probabilities = _parse_numbers(text)
    if not probabilities or not all(0 < each < 1 for each in probabilities):
        raise argparse.ArgumentTypeError(f"{text!r} should be like 0.05,0.95")
    return probabilities


def _parse_thresholds(text: str) -> tuple[float, ...]:
    if re.search(r",0\d", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} seems to group thousands, but commas part the thresholds. Write 150000"
        )
    thresholds = _parse_numbers(text)
    if not thresholds or not all(map(math.isfinite, thresholds)):
        raise argparse.ArgumentTypeError(f"{text!r} should be like 50 or 150000,300000")
    return thresholds


def _parse_anisotropy(text: str) -> tuple[float, ...]:
    if len(angle_and_ratio := _parse_numbers(text)) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} should be like 45,3")
    return angle_and_ratio


class _AddTerm(argparse.Action):
    """Collects a term from each use of a flag, since a term may hold commas. Alone, it is True."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        terms = getattr(namespace, self.dest)
        setattr(namespace, self.dest, values is None or terms is True or (*terms, values))


# Of `read_points`, but for `time`, which has two flags.
READING_FLAGS: Flags = {
    "x": {"metavar": "COLUMN", "help": "longitude or easting (default: found by its name)"},
    "y": {"metavar": "COLUMN", "help": "latitude or northing (default: found by its name)"},
    "crs": {"help": "the CRS that the points are in, such as EPSG:32632"},
    "arc_seconds": {"action": "store_true", "help": "longitude and latitude are in arc-seconds"},
    "date_format": {"metavar": "FORMAT", "help": "such as %%d/%%m/%%Y; or excel, unix or number"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: '.' or ','"},
    "encoding": {"help": "the text's encoding, such as cp1250"},
    "layer": {"help": "the layer or worksheet, where there are several"},
}

# Of `FitOptions`, which has the defaults. Its `time` and `crs` are settled by reading the points.
FIT_FLAGS: Flags = {
    "family": {"help": f"one of {', '.join(FAMILIES)} (default: %(default)s)"},
    "freq": {
        "type": _parse_step,
        "help": "the time step: Y, Q, M, W, D, h, or a number for numeric times (default: the "
        "coarsest that the times lie on)",
    },
    "offset": {"metavar": "COLUMN", "help": "an offset on the link scale, such as log effort"},
    "weights": {"metavar": "COLUMN", "help": "precisions, or trials for a binomial response"},
    "site": {"metavar": "COLUMN", "help": "site ids (default: equal places are one site)"},
    "temporal": {
        "metavar": "NAME",
        "help": "how the field moves in time: ar1, ar2 and so on, random_walk, independent or "
        "seasonal (default: %(default)s, which is ar1 with a season if the data clearly have one)",
    },
    "boost": {
        "action": "store_true",
        "help": "let boosted trees correct the fit, which suits prices (needs LightGBM)",
    },
    "spatial_varying": {
        "action": _AddTerm,
        "nargs": "?",
        "metavar": "TERM",
        "help": "let this term's slope vary over space and time; repeat the flag for more terms, "
        "or give it alone for all",
    },
    "missing": {
        "choices": ["drop", "impute"],
        "help": "what becomes of rows and cells that lack a covariate (default: %(default)s)",
    },
    "anisotropy": {
        "type": _parse_anisotropy,
        "nargs": "?",
        "const": True,
        "metavar": "ANGLE,RATIO",
        "help": "let the field reach farther in one direction: found from the data, or given in "
        "degrees clockwise from north and how many times farther",
    },
    "method": {
        "metavar": "NAME",
        "help": "adaptive, or paper for the slower published algorithm (default: %(default)s)",
    },
    "seed": {"type": int, "help": "for the random holdout (default: %(default)s)"},
}

# Of ``cfstm.predict``. An argument that is True by default has the flag --no-NAME.
MAP_FLAGS: Flags = {
    "quantiles": {
        "type": _parse_probabilities,
        "default": (),
        "metavar": "P,P",
        "help": "also write these quantiles, such as 0.05,0.95",
    },
    "draws": {
        "type": int,
        "default": 0,
        "metavar": "N",
        "help": "also write so many joint draws, such as 200, from which xcfstm zonal gives "
        "intervals",
    },
    "exceedance": {
        "type": _parse_thresholds,
        "default": (),
        "metavar": "X,X",
        "help": "also write the probability of lying above each of these, such as 50,100",
    },
    "components": {
        "action": "store_false",
        "help": "leave out the map of each scale, which is most of the output",
    },
}

# Of ``cfstm.fill``.
FILL_FLAGS: Flags = {
    name: settings
    for name, settings in {**FIT_FLAGS, **MAP_FLAGS}.items()
    if name not in ("site", "components")
}

# Of ``cfstm.downscale``.
DOWNSCALE_FLAGS: Flags = {
    "total": {"action": "store_true", "help": "the figures are sums over the areas, not means"},
    "exposure": {
        "metavar": "NAME",
        "help": "a band of the grid or a --covariate, such as people, by which cells count",
    },
    **{name: FIT_FLAGS[name] for name in ("family", "freq", "temporal", "method", "seed")},
    "draws": MAP_FLAGS["draws"],
}

# Of `cross_validate`.
FOLD_FLAGS: Flags = {
    "folds": {"type": int, "default": 5, "metavar": "N", "help": "(default: %(default)s)"},
    "by": {
        "choices": ["site", "block", "time", "row"],
        "default": "site",
        "help": "what to hold out: sites, blocks of land, later steps or rows (default: "
        "%(default)s)",
    },
}

# Of ``cfstm.zonal``.
ZONAL_FLAGS: Flags = {
    "by": {"metavar": "COLUMN", "help": "label the polygons by this column, and merge equal ones"},
    "variable": {
        "default": "prediction",
        "metavar": "NAME",
        "help": "the map to average (default: %(default)s)",
    },
    "base": {
        "type": _parse_times,
        "metavar": "TIME",
        "help": "add an index that is 100 at this time, such as 1993, or on average from a first "
        "to a last, such as 1993..1993 for that year's quarters",
    },
    "weights": {
        "metavar": "NAME_OR_RASTER",
        "help": "count each cell by this variable of MAPS or this raster, such as its dwellings",
    },
    "geometric": {"action": "store_true", "help": "give geometric means"},
    "total_per": {
        "metavar": "UNIT",
        "help": "give totals, of a response that is per km2, ha, m2 or cell (default: means)",
    },
}

ARGUMENTS_WITH_FLAGS = (
    "time", "resolution", "drop", "covariate", "trusted",
    *READING_FLAGS, *FIT_FLAGS, *MAP_FLAGS, *DOWNSCALE_FLAGS, *FOLD_FLAGS, *ZONAL_FLAGS,
)  # fmt: skip


def spell_flag(argument: str, *, negated: bool = False) -> str:
    """Return the flag of an argument, such as ``--date-format`` or ``--no-components``."""
    return ("--no-" if negated else "--") + argument.replace("_", "-")


def add_flags(group: Any, flags: Flags) -> None:
    """Add a table's flags to a group of a parser's arguments."""
    for name, settings in flags.items():
        is_of_fit = settings is FIT_FLAGS.get(name)
        defaults = {"default": getattr(FitOptions(), name)} if is_of_fit else {}
        flag = spell_flag(name, negated=settings.get("action") == "store_false")
        group.add_argument(flag, dest=name, **defaults | settings)


def read_arguments(options: argparse.Namespace, flags: Flags) -> dict[str, Any]:
    """Return the keyword arguments that a table's flags were parsed to."""
    return {name: getattr(options, name) for name in flags}
