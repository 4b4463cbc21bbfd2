"""The commands that fit a file of points or areas. All input is checked before the fit."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

import xcfstm
from xcfstm._errors import InputError
from xcfstm._options import FitOptions
from xcfstm._paths import local_path
from xcfstm._text import count, format_list
from xcfstm.cli import covariates, models, rasters
from xcfstm.cli.flags import (
    DOWNSCALE_FLAGS,
    FIT_FLAGS,
    FOLD_FLAGS,
    MAP_FLAGS,
    READING_FLAGS,
    read_arguments,
    spell_flag,
)
from xcfstm.cli.output import check_output, check_output_file, write_maps
from xcfstm.cli.parser import build_parser
from xcfstm.formula.design import formula_columns
from xcfstm.formula.groups import grouping_columns
from xcfstm.grids.build import make_grid
from xcfstm.grids.cubes import tabulate_xarray
from xcfstm.grids.grid import MASK, read_grid
from xcfstm.grids.sampling import sample
from xcfstm.observations.point_columns import data_columns
from xcfstm.readers.column_names import MOST_NAMES, find_location_columns
from xcfstm.readers.files import read_points
from xcfstm.readers.sheets.number_parsing import parse_column


def make_maps(options: Namespace) -> None:
    """Fit a file of points or open a saved model, print the summary and write the maps."""
    _check_source(options)
    _write(_fit_maps if options.model is None else _predict_maps, options, options.model)


def downscale(options: Namespace) -> None:
    """Share out a file's figures by area, print the summary and write the maps."""
    _write(_downscale_areas, options, model=None)


def _write(make: Callable[..., xr.Dataset], options: Namespace, model: str | None) -> None:
    out = local_path(options.out)
    inputs = [options.points, model, options.grid, options.boundary]
    inputs += covariates.list_files(options.covariate)
    check_output(out, [path for path in inputs if path], options.overwrite)
    if options.grid is not None and options.grid_crs is not None:
        raise InputError("--grid has its own CRS.", "Leave out --grid-crs, or use --resolution.")

    maps = make(options, None if options.grid is None else rasters.open_grid(options.grid))
    write_maps(maps, out)


def save_model(options: Namespace) -> None:
    """Fit a file of points, print the summary and save the model."""
    out = local_path(options.out)
    inputs = [options.points, *covariates.list_files(options.covariate)]
    check_output_file(out, inputs, options.overwrite)
    model = xcfstm.fit(
        _read_observations(options),
        options.formula,
        time=_name_time_column(options),
        **read_arguments(options, FIT_FLAGS),
    )
    print(model.summary(), flush=True)
    model.save(out)
    print(f"\nWrote {out}")


def validate(options: Namespace) -> None:
    """Cross-validate a model on a file of points, and print the scores."""
    result = xcfstm.cross_validate(
        _read_observations(options),
        options.formula,
        time=_name_time_column(options),
        **read_arguments(options, FIT_FLAGS),
        **read_arguments(options, FOLD_FLAGS),
    )
    print(result)


def _check_source(options: Namespace) -> None:
    """Require points and a formula, or else a saved model and no flag that would change it."""
    if options.model is None:
        if options.points is None or options.formula is None:
            raise InputError("xcfstm map needs POINTS and --formula, or else --model.")
        return
    plain = build_parser().parse_args(["map", "--resolution=1", "--out=maps"])
    names = ["points", "formula", "time", "drop", *FIT_FLAGS, *READING_FLAGS]
    given = [name for name in names if getattr(options, name) != getattr(plain, name)]
    if given:
        flags = ["POINTS" if name == "points" else spell_flag(name) for name in given]
        raise InputError("--model is fitted already.", f"Leave out {', '.join(flags)}.")


def _fit_maps(options: Namespace, template: xr.Dataset | None) -> xr.Dataset:
    on_template = [] if template is None else list(read_grid(template).variables)
    points = _read_points(options, on_template)
    needed = covariates.list_needed(options, [*points.columns, *on_template])
    grouping = grouping_columns(options.formula, [*points.columns, *on_template])
    given = covariates.read_given(options.covariate, points, [*needed, *grouping])
    sources = {}
    if template is not None:
        lent = [name for name in (*needed, *grouping) if name in on_template]
        sources = {name: rasters.select_variable(template, name) for name in lent}
    missing = [name for name in needed if name not in (*sources, *given, "time")]
    if missing and missing != [options.offset]:  # The fit has its own advice for an offset.
        raise covariates.describe_missing(missing, points)

    points = _sample_rasters(points, sources | given, options)
    return rasters.add_covariates(_make_grid(options, points, template), given).cfstm.fit(
        points,
        options.formula,
        time=_name_time_column(options),
        **read_arguments(options, FIT_FLAGS),
        **read_arguments(options, MAP_FLAGS),
    )


def _downscale_areas(options: Namespace, template: xr.Dataset | None) -> xr.Dataset:
    polygons = _read_points(options)
    available = [*polygons.columns, *dict(options.covariate), *(template or ())]
    needed = [*formula_columns(options.formula, available)[1], options.exposure]
    given = covariates.read_given(options.covariate, pd.DataFrame(), list(filter(None, needed)))
    if options.exposure not in (None, *available):
        raise InputError(
            f"--exposure names {options.exposure!r}, which is no band of the grid.",
            "Give a raster a name, as in --covariate people=FILE --exposure people.",
        )
    grid = _make_grid(options, polygons, template)
    if template is None and options.boundary is None:  # An area has a share of any cell it touches.
        grid[MASK] = xr.ones_like(grid[MASK])
    grid = rasters.add_covariates(grid, given)
    arguments = read_arguments(options, DOWNSCALE_FLAGS)
    return grid.cfstm.downscale(
        polygons, options.formula, time=_name_time_column(options), **arguments
    )


def _predict_maps(options: Namespace, template: xr.Dataset | None) -> xr.Dataset:
    model = models.load(options)
    given = models.read_given(model, options.covariate)
    examples = models.make_examples(model)
    on_grid = [*given, *(() if template is None else template.variables), model._encoder.time]
    if missing := [name for name in models.list_columns(model) if name not in on_grid]:
        raise covariates.describe_missing(missing, examples)
    grid = _make_grid(options, models.locate_sites(model), template)
    grid = rasters.add_covariates(grid, given)
    return grid.cfstm.predict(model, **read_arguments(options, MAP_FLAGS))


def _read_observations(options: Namespace) -> gpd.GeoDataFrame:
    """Read the points, with the covariates that rasters lend them."""
    points = _read_points(options)
    needed = covariates.list_needed(options, list(points.columns))
    needed += grouping_columns(options.formula, points.columns)
    given = covariates.read_given(options.covariate, points, needed)
    return _sample_rasters(points, given, options)


def _read_points(options: Namespace, lent: Sequence[str] = ()) -> gpd.GeoDataFrame:
    dataset = rasters.open_observations(options.points, options.crs)
    points = _read_table(options) if dataset is None else _read_netcdf(dataset, options, lent)
    for name in dict(options.drop):
        texts = [text for column, text in options.drop if column == name]
        points = _drop_rows(points, name, texts, options.decimal)
    return points


def _read_netcdf(dataset: xr.Dataset, options: Namespace, lent: Sequence[str]) -> gpd.GeoDataFrame:
    named: Any = {
        name: getattr(options, name, None) for name in ("time", "offset", "weights", "site")
    }
    with dataset:
        lent = [*lent, *dict(options.covariate)]
        rows, found = tabulate_xarray(dataset, options.formula, FitOptions(**named), lent)
    table = pd.DataFrame(rows[data_columns(rows)])
    if found.time is False:  # One image needs no --no-time.
        options.time = False
    else:
        table["time"] = table[found.time]
    return gpd.GeoDataFrame(table, geometry=rows.make_points())


def _read_table(options: Namespace) -> gpd.GeoDataFrame:
    unused: set[str] = set()
    try:
        with warnings.catch_warnings(record=True) as caught:
            points = read_points(
                options.points, time=options.time, **read_arguments(options, READING_FLAGS)
            )
        unused = _find_unused_columns(list(points.columns), options)
    finally:
        for warning in caught:
            columns = getattr(warning.message, "_columns", ())
            if not (columns and unused.issuperset(columns)):
                warnings.warn(warning.message, stacklevel=1)
    if options.time is not False and "time" not in points:
        columns = points.columns.drop(points.geometry.name)
        raise InputError(
            f"Found no times among {format_list(columns, MOST_NAMES)}.",
            "Name their column with --time, or pass --no-time to fit space alone.",
        )
    return points


def _find_unused_columns(names: list[str], options: Namespace) -> set[str]:
    response, needed = formula_columns(options.formula, [*names, *dict(options.covariate)])
    needed += grouping_columns(options.formula, names)
    times = options.time if isinstance(options.time, list) else [options.time]
    named = [*map(vars(options).get, ("offset", "weights", "site")), *times, "time"]
    locations = find_location_columns(names, options.x, options.y)
    return set(names).difference(response, needed, named, locations, dict(options.drop))


def _drop_rows(
    points: gpd.GeoDataFrame, name: str, texts: list[str], decimal: str | None
) -> gpd.GeoDataFrame:
    """Leave out the rows that --drop names in one column, and say how many they are."""
    if name not in points:
        columns = format_list(points.columns, MOST_NAMES)
        raise InputError(f"--drop names {name!r}, but the points have only {columns}.")
    dropped = {text: _find_rows(points[name], text) for text in texts}
    if pd.api.types.infer_dtype(points[name]) == "string":
        is_dropped = np.any(list(dropped.values()), axis=0)
        numbers = parse_column(points[name].mask(is_dropped), decimal)
        if numbers is not None:  # Only now can -999 match a cell such as -999.0.
            points = points.assign(**{name: numbers})
            dropped = {text: rows | _find_rows(numbers, text) for text, rows in dropped.items()}
    for text, rows in dropped.items():
        print(f"Left out {count(rows.sum(), 'row')} where {name} is {text}.", file=sys.stderr)
    return points[~np.any(list(dropped.values()), axis=0)]


def _find_rows(column: pd.Series, text: str) -> pd.Series:
    return column.isin([covariates.parse_value(text, column)]) & column.notna()


def _name_time_column(options: Namespace) -> str | bool:
    """Return the `time` of a fit. Whichever column --time names, reading calls it "time"."""
    return False if options.time is False else "time"


def _sample_rasters(
    points: gpd.GeoDataFrame, sources: dict[str, Any], options: Namespace
) -> gpd.GeoDataFrame:
    """Read rasters on their own cells, so that the fit does not depend on the maps' grid."""
    for name, source in sources.items():
        if isinstance(source, xr.Dataset) and name not in points:
            time = _name_time_column(options)
            points = sample(source, points, name, time=time, freq=options.freq)
    return points


def _make_grid(
    options: Namespace, points: gpd.GeoDataFrame, template: xr.Dataset | None
) -> xr.Dataset:
    boundary = None if options.boundary is None else rasters.read_boundary(options.boundary)
    if template is not None:
        return rasters.mask_cells(template, boundary)
    crs = options.grid_crs
    if crs is None and not points.crs.is_geographic:
        crs = points.crs  # Whatever the boundary is in, --resolution has the points' unit.
    area = points if boundary is None else boundary
    if crs is None and boundary is not None:
        area = boundary.to_crs(points.crs)
    return make_grid(area, options.resolution, crs)
