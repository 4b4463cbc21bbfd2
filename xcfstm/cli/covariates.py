"""The covariates that a command needs, and the rasters and values that --covariate gives them."""

from __future__ import annotations

import math
import os
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._text import format_list
from xcfstm.cli.rasters import find_steps, open_covariate
from xcfstm.formula.design import formula_columns
from xcfstm.readers.column_names import MOST_NAMES
from xcfstm.writers.geotiff.names import TIME

_MOST_LEVELS = 10
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}


def list_needed(options: Namespace, available: Sequence[str]) -> list[str]:
    """Name what the model reads wherever it predicts: the formula's covariates, and the offset."""
    available = [*available, *dict(options.covariate)]
    response, covariates = formula_columns(options.formula, available)
    for name in response:
        if name not in available:
            raise InputError(
                f"The points have no column {name!r}, only {format_list(available, MOST_NAMES)}."
            )
    offset = [options.offset] if options.offset else []
    return list(dict.fromkeys([*covariates, *offset]))


def list_files(assignments: Sequence[tuple[str, str]]) -> list[str]:
    """List the files that --covariate may name, which no output may replace."""
    steps = [find_steps(text, name) for name, text in assignments if TIME in text]
    return [*dict(assignments).values(), *(str(file) for files in steps for file in files)]


def read_given(
    assignments: Sequence[tuple[str, str]], points: gpd.GeoDataFrame, needed: Sequence[str]
) -> dict[str, Any]:
    """Return each --covariate as a raster, or as a value of the type that the points have."""
    given: dict[str, Any] = {}
    for name, text in assignments:
        if name in given:
            raise InputError(f"--covariate names {name!r} twice.", "Keep one.")
        if name not in needed:
            raise InputError(
                f"--covariate names {name!r}, but the formula uses "
                f"{format_list(needed, MOST_NAMES) or 'no covariate'}.",
                "Correct the name, or add it to the formula.",
            )
        value = parse_value(text, points[name]) if name in points else None
        if value is not None:
            given[name] = value
        elif TIME in text or os.path.exists(os.path.expanduser(text)):
            given[name] = open_covariate(text, name)
        else:
            raise InputError(f"There is no file {text!r}, and {_explain_no_value(name, points)}.")
    return given


def describe_missing(names: list[str], points: gpd.GeoDataFrame) -> InputError:
    """Return the error for covariates that the maps need and the grid lacks."""
    name = names[0]
    if name not in points:
        return InputError(
            f"The points have no column {name!r}, only {format_list(points.columns, MOST_NAMES)}.",
            f"Correct the formula, or give a raster with --covariate {name}=FILE.",
        )
    if points[name].equals(points.get("time")):
        return InputError(
            f"{name!r} is the time, which the maps call 'time'.", "Write that in the formula."
        )
    return InputError(
        f"The maps need {format_list(names, MOST_NAMES)} in every cell.",
        f"Give one value for all with --covariate {name}=VALUE, or a raster with "
        f"--covariate {name}=FILE.",
    )


def parse_value(text: str, column: pd.Series) -> Any:
    """Return the value that `text` spells for this column, or None."""
    if pd.api.types.is_bool_dtype(column):
        return _BOOLEANS.get(text.lower())
    if not pd.api.types.is_numeric_dtype(column):
        return next((level for level in column.dropna().unique() if str(level) == text), None)
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _explain_no_value(name: str, points: gpd.GeoDataFrame) -> str:
    if name not in points:
        return f"the points have no column {name!r}, so it must come from a raster"
    if points[name].dtype.kind in "fiu":
        return f"it is no value of {name!r}, which takes a number such as 1234.5"
    levels = points[name].dropna().unique()
    return f"it is no value of {name!r}, which takes {format_list(levels, _MOST_LEVELS)}"
