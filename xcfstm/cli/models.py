"""A saved model as the command takes it: what it reads, and where it was fitted."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import pandas as pd

import xcfstm
from xcfstm.cli import covariates
from xcfstm.formula.values import Kind
from xcfstm.model import Model
from xcfstm.readers.formats import check_path


def load(options: Namespace) -> Model:
    """Open the model that the command names."""
    return xcfstm.load(check_path(options.model), trusted=options.trusted)


def list_columns(model: Model) -> dict[str, Kind]:
    """Name what a model needs wherever it predicts, with the kind of each."""
    design, offset = model._encoder.design, model._encoder.offset
    kinds = {name: design.kinds[name] for name in design.columns}
    return kinds if offset is None else kinds | {offset: "number"}


def list_optional_columns(model: Model) -> dict[str, Kind]:
    """Name what a model uses at the points that have it."""
    names = [model._encoder.site, *(name for own in model._encoder.groups for name in own.columns)]
    return {name: "label" for name in names if name not in (None, model._encoder.time)}


def list_levels(model: Model) -> dict[str, list[Any]]:
    """List the fitted levels of each column that a category or a group reads."""
    of_groups = {
        name: list(dict.fromkeys(values))
        for group in model._encoder.groups
        for name, values in zip(group.columns, zip(*group.levels, strict=True), strict=True)
    }
    return of_groups | model._encoder.design.levels


def read_given(model: Model, assignments: Sequence[tuple[str, str]]) -> dict[str, Any]:
    """Return each --covariate as a raster, or as a value of the type that the fit had."""
    examples = make_examples(model)
    return covariates.read_given(assignments, examples, list(examples))


def make_examples(model: Model) -> pd.DataFrame:
    """Make a table with the model's columns, in their types and with all their levels."""
    levels = list_levels(model)
    dtypes = {"number": float, "boolean": "boolean"}
    return pd.DataFrame(
        {
            name: pd.Series(levels.get(name, ()), dtype=dtypes.get(kind, object))
            for name, kind in (list_optional_columns(model) | list_columns(model)).items()
        }
    )


def locate_sites(model: Model) -> gpd.GeoDataFrame:
    """Return the fitted sites, in the CRS that the fit used."""
    projection = model._encoder.projection
    x, y = projection.from_metres(model._encoder.sites.xy, projection.crs)
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(x, y, crs=projection.crs))
