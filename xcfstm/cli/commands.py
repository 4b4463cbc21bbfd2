"""What ``xcfstm map`` and ``xcfstm validate`` do. All input is checked before the fit."""

from __future__ import annotations

import math
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr

import xcfstm
from xcfstm._errors import InputError, count
from xcfstm.inputs import grid_files
from xcfstm.inputs.column_names import listing
from xcfstm.inputs.files import read_points
from xcfstm.inputs.formula import formula_columns
from xcfstm.inputs.grid import read_grid
from xcfstm.inputs.make_grid import make_grid
from xcfstm.inputs.sampling import sample
from xcfstm.outputs.atomic import local_path

_READING = ("x", "y", "time", "crs", "encoding", "layer", "decimal", "date_format", "arc_seconds")
_FITTING = ("freq", "family", "offset", "weights", "site", "temporal", "method", "seed")
_MAP_FILES = ("prediction", "sd", "cv", "sd_observation", "fixed", "component_*", "*_quantile_*")


def make_maps(options: Namespace) -> None:
    out = local_path(options.out)
    is_netcdf = out.suffix.lower() == ".nc"
    _check_output(out, is_netcdf, options)
    if options.grid is not None and options.grid_crs is not None:
        raise InputError("--grid has its own CRS. Leave out --grid-crs, or use --resolution.")

    points = _read_points(options)
    template = None if options.grid is None else grid_files.open_grid(options.grid)
    on_grid = [] if template is None else list(read_grid(template).variables)
    needed = _covariate_names(options, [*points.columns, *on_grid])
    given = _given_covariates(options, points, needed)
    if lacking := [name for name in needed if name not in (*given, *on_grid, "time")]:
        raise _lacking_error(lacking[0], points)

    rasters = {
        name: grid_files.only(template, name) for name in needed if template and name in on_grid
    }
    points = _sample(points, rasters | given, options)
    grid = _make_grid(options, points, template)
    for name, source in given.items():
        grid = grid_files.add_covariate(grid, name, source)

    maps = grid.cfstm.fit(
        points,
        options.formula,
        components=options.components,
        quantiles=options.quantiles,
        **_fit_arguments(options),
    )
    print(maps.cfstm.summary(), flush=True)
    if is_netcdf:
        maps.cfstm.to_netcdf(out)
        print(f"\nWrote {out}")
    else:
        print(f"\nWrote {count(len(maps.cfstm.to_geotiff(out)), 'GeoTIFF')} to {out}")


def validate(options: Namespace) -> None:
    points = _read_points(options)
    given = _given_covariates(options, points, _covariate_names(options, list(points.columns)))
    result = xcfstm.cross_validate(
        _sample(points, given, options),
        options.formula,
        folds=options.folds,
        by=options.by,
        **_fit_arguments(options),
    )
    print(result)


def check_writable(path: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    nearest = next(each for each in (path, *path.absolute().parents) if os.path.exists(each))
    if not nearest.is_dir():
        raise InputError(f"{str(nearest)!r} is a file, but a folder is needed. Give another path.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"The folder {str(nearest)!r} is read-only. Give another path.")


def earlier_geotiffs(folder: Path) -> list[Path]:
    """The files that writing maps to this folder could replace or remove."""
    return sorted({path for stem in _MAP_FILES for path in folder.glob(f"{stem}.tif")})


def _check_output(out: Path, is_netcdf: bool, options: Namespace) -> None:
    if out.suffix.lower() in (".tif", ".tiff") and not out.is_dir():
        raise InputError(
            f"There is a GeoTIFF for each variable, so --out takes a folder, not {out.name!r}. "
            f"For one file, end the name in .nc."
        )
    if is_netcdf and out.is_dir():
        raise InputError(f"{str(out)!r} is a folder. Give --out another name.")
    check_writable(out.parent if is_netcdf else out)
    earlier = [path for path in ([out] if is_netcdf else earlier_geotiffs(out)) if path.exists()]
    inputs = [options.points, options.grid, options.boundary, *dict(options.covariate).values()]
    for path in earlier:
        if any(each and os.path.exists(each) and path.samefile(each) for each in inputs):
            raise InputError(f"{str(path)!r} is an input, and would be replaced. Change --out.")
    if earlier and not options.overwrite:
        raise InputError(
            f"{str(earlier[0])!r} exists. Pass --overwrite to replace it, or change --out."
        )


def _read_points(options: Namespace) -> gpd.GeoDataFrame:
    points = read_points(options.points, **{name: vars(options)[name] for name in _READING})
    if options.time is not False and "time" not in points:
        raise InputError(
            f"Found no times among {listing(points.columns.drop(points.geometry.name))}. "
            f"Name their column with --time, or pass --no-time to fit space alone."
        )
    return points


def _fit_arguments(options: Namespace) -> dict[str, Any]:
    time = False if options.time is False else "time"
    return {"time": time, **{name: vars(options)[name] for name in _FITTING}}


def _covariate_names(options: Namespace, available: list[str]) -> list[str]:
    """What the model reads wherever it predicts."""
    available = [*available, *dict(options.covariate)]
    response, covariates = formula_columns(options.formula, available)
    names = list(dict.fromkeys([*covariates, *([options.offset] if options.offset else [])]))
    if unknown := [name for name in response if name not in available]:
        raise InputError(f"The points have no column {unknown[0]!r}, only {listing(available)}.")
    return names


def _given_covariates(
    options: Namespace, points: gpd.GeoDataFrame, needed: list[str]
) -> dict[str, Any]:
    """Each --covariate as a raster or as a value of the type that the points have."""
    given: dict[str, Any] = {}
    for name, text in options.covariate:
        if name in given:
            raise InputError(f"--covariate names {name!r} twice. Keep one.")
        if name not in needed:
            raise InputError(
                f"--covariate names {name!r}, but the formula uses "
                f"{listing(needed) or 'no covariate'}. Correct the name, or add it to the formula."
            )
        value = _constant(text, points[name]) if name in points else None
        if value is None and not os.path.exists(os.path.expanduser(text)):
            raise InputError(f"There is no file {text!r}, and {_why_no_value(name, points)}.")
        given[name] = grid_files.open_covariate(text, name) if value is None else value
    return given


def _constant(text: str, column: pd.Series) -> Any:
    """The value that `text` spells for this column, or None."""
    if pd.api.types.is_bool_dtype(column):
        return {"true": True, "1": True, "false": False, "0": False}.get(text.lower())
    if not pd.api.types.is_numeric_dtype(column):
        return next((level for level in column.dropna().unique() if str(level) == text), None)
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _why_no_value(name: str, points: gpd.GeoDataFrame) -> str:
    if name not in points:
        return f"the points have no column {name!r}, so it must come from a raster"
    if points[name].dtype.kind in "fiu":
        return f"it is no value of {name!r}, which takes a number such as 1234.5"
    return f"it is no value of {name!r}, which takes {listing(points[name].dropna().unique(), 10)}"


def _lacking_error(name: str, points: gpd.GeoDataFrame) -> InputError:
    if name in points and points[name].equals(points.get("time")):
        return InputError(
            f"{name!r} is the time, which the maps call 'time'. Write that in the formula."
        )
    if name in points:
        return InputError(
            f"The maps need {name!r} in every cell. Give one value for all with "
            f"--covariate {name}=VALUE, or a raster with --covariate {name}=FILE."
        )
    return InputError(
        f"The points have no column {name!r}, only {listing(points.columns)}. Correct the "
        f"formula, or give a raster with --covariate {name}=FILE."
    )


def _sample(
    points: gpd.GeoDataFrame, given: dict[str, Any], options: Namespace
) -> gpd.GeoDataFrame:
    """Read rasters on their own cells, so that the fit does not depend on the maps' grid."""
    for name, source in given.items():
        if isinstance(source, xr.Dataset) and name not in points:
            time = _fit_arguments(options)["time"]
            points = sample(source, points, name, time=time, freq=options.freq)
    return points


def _make_grid(
    options: Namespace, points: gpd.GeoDataFrame, template: xr.Dataset | None
) -> xr.Dataset:
    boundary = None if options.boundary is None else grid_files.read_boundary(options.boundary)
    if template is not None:
        return grid_files.cells_with_data(template, boundary)
    crs = options.grid_crs
    if crs is None and not points.crs.is_geographic:
        crs = points.crs  # Whatever the boundary is in, --resolution has the points' unit.
    area = points if boundary is None else boundary
    if crs is None and boundary is not None:
        area = boundary.to_crs(points.crs)
    return make_grid(area, options.resolution, crs)
