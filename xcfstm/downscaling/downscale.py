"""A downscaling from start to end: place the areas, fit them, and name those that do not match."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._options import FitOptions, resolve_family
from xcfstm._threads import limit_blas
from xcfstm.downscaling.areas import Areas, read_areas
from xcfstm.downscaling.detail import Detail, Patch, estimate_variances, list_lattices
from xcfstm.downscaling.figures import Figures, Meaning
from xcfstm.downscaling.layers import Layers
from xcfstm.downscaling.matching import CellErrors, find_misses
from xcfstm.downscaling.regression import AreaRegression
from xcfstm.downscaling.tasks import Matcher, match_lazily
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.report import Report
from xcfstm.formula.design import Design, formula_columns
from xcfstm.formula.parsing import parse_formula
from xcfstm.grids.grid import Grid, read_grid
from xcfstm.model import Model
from xcfstm.observations.checks.heaps import describe_codes
from xcfstm.observations.point_columns import data_columns, require_columns
from xcfstm.predict.draws import require_adaptive
from xcfstm.predict.maps import lazy_maps, plan_maps
from xcfstm.predict.options import PredictOptions

_PATCHES, _AREAS_IN_A_PATCH = 4, 150
_LARGEST_MISS = 1e-3  # As a share of the figures' sd.

# By kind, what is wrong with some areas and what to do.
_FAULTS = {
    "blank": (
        "The figure or the time is missing, so the map there is the model's estimate",
        "Fill them in, or drop those rows to leave their ground unmapped.",
    ),
    "untimely": (
        "The grid lacks the area's time, so its figure is not on the maps",
        "Give the grid those times, or drop those rows.",
    ),
    "off": (
        "The area has no usable cell, so its figure is not on the maps",
        "Extend the grid or its mask, and fill the gaps in its variables.",
    ),
    "unexposed": (
        "The area has no exposure, so its figure is not on the maps",
        "Add a little to the exposure in every cell, and it is spread by the covariates alone.",
    ),
    "partial": (
        "The grid covers only part of the area, so it is fitted but not matched",
        "Extend the grid or its mask, and fill the gaps in its variables: an exposure with 0.",
    ),
    "small": (
        "The area is too small to have a cell of its own, so it is matched together with any "
        "area that holds more of its cell",
        "Use a finer grid to match it alone.",
    ),
    "unmatched": (
        "The maps do not give the area's figure, which those that share its cells contradict",
        "Drop areas that overlap others, or use a finer grid.",
    ),
    "wild": (
        "The figure that the fit left out is matched all the same, which spoils the map around it",
        "If it is a code for no data, replace it by NaN.",
    ),
    "negative": (
        "Cells have totals below zero, though no area has",
        spell("Use {family} for counts, or else 'gamma' or 'tweedie'.", family="poisson"),
    ),
}


def downscale(
    obj: xr.Dataset | xr.DataArray,
    polygons: gpd.GeoDataFrame,
    formula: str,
    options: FitOptions,
    *,
    total: bool,
    exposure: str | None,
    draws: int,
    progress: bool | None,
) -> xr.Dataset:
    """Return lazy maps that give each polygon's figure. See ``cfstm.downscale``."""
    map_options = PredictOptions.from_arguments({"draws": draws})
    if draws:
        require_adaptive(getattr(options.method, "name", options.method))
    meaning = _read_meaning(options, total, exposure)
    grid = read_grid(obj, options.time)
    response, covariates = _read_formula(formula, polygons, grid)
    areas = read_areas(grid, polygons, response, options)
    layers = Layers.of(grid, areas, covariates, exposure)
    rows = areas.rows_by_step()
    if not (steps := [step for step in rows if layers.has(step)]):
        raise InputError("No polygon has a figure at a time that the grid has.", "Check both.")
    sample = layers.sample_cells(steps)
    sample[response] = np.arange(len(sample), dtype=float)  # A design needs one.
    design = Design.fit(formula, sample)[0]
    for problem, hint in (codes := list(describe_codes(sample[list(design.ranges)]))):
        warn(problem, hint)
    placed = {
        step: meaning.place(areas, rows[step], layers.read_cells(step, design)) for step in steps
    }
    untimely = [own for step, own in rows.items() if step not in steps]
    faults = [
        {"blank": np.flatnonzero((areas.step < 0) | ~np.isfinite(areas.figure))},
        *({"untimely": own} for own in untimely),
        *(each.faults for each in placed.values()),
    ]
    notes = _report(areas, faults)
    placed = {step: each for step, each in placed.items() if len(each.rows)}
    if not any(len(each.matched.rate) > 1 for each in placed.values()):
        raise InputError(" ".join(["Too few areas can be matched.", *notes]))

    regression = AreaRegression(areas, layers, design, meaning, placed)
    model = regression.fit(options, progress)
    targets = plan_maps(grid, model._encoder, map_options)
    with limit_blas():
        errors = _estimate_errors(regression, model, options.seed)
    matcher = Matcher(layers.decoding, design, meaning, errors, rows)
    modelled = lazy_maps(targets, map_options, model)
    wild = np.concatenate([each.rows for each in placed.values()])[model._report.excluded_outliers]
    notes += _report(areas, [{"wild": wild}, *_check_matches(regression, matcher, modelled)])
    model._notes += notes + [problem for problem, _ in codes]
    return match_lazily(lazy_maps(replace(targets, notes=[]), map_options, model), layers, matcher)


def _read_meaning(options: FitOptions, total: Any, exposure: Any) -> Meaning:
    if not isinstance(total, bool | np.bool_):
        raise InputError(f"total must be True or False, not {total!r}.")
    if not isinstance(exposure, str | None):
        raise InputError(
            spell("{exposure} takes the name of a variable, not a ")
            + f"{type(exposure).__name__}.",
            "Add it first: grid['people'] = raster.rio.reproject_match(grid, resampling='sum').",
        )
    meaning = Meaning(resolve_family(options.family), bool(total), exposure is not None)
    family = meaning.family
    if family.name.startswith("delta"):
        raise InputError(
            spell("{family} cannot be downscaled: an area hides its zeros.", family=family.name),
            spell("Use {family}.", family="tweedie"),
        )
    if meaning.is_counted and not family.is_probability and not total:
        raise InputError(
            spell("{family} is for counts, which are totals.", family=family.name),
            spell("Pass {total}, or for rates use {family}.", total=True, family="tweedie"),
        )
    if family.is_probability and total and exposure is None:
        raise InputError(spell("A total of successes needs the trials, as {exposure}."))
    return meaning


def _read_formula(formula: str, polygons: Any, grid: Grid) -> tuple[str, list[str]]:
    if not isinstance(polygons, gpd.GeoDataFrame):
        raise InputError(
            f"The polygons must be a GeoDataFrame in memory, not {type(polygons).__name__}."
        )
    available = [*data_columns(polygons), *grid.variables, *map(str, grid.dataset.coords)]
    responses, covariates = formula_columns(formula, available)
    require_columns(polygons, responses, "The formula reads", "the polygons")
    parsed = parse_formula(formula, set(available))
    if parsed.groups:
        raise InputError("Random effects, (1 | g), cannot be downscaled.", "Write C(g).")
    if not parsed.response.isidentifier():
        raise InputError(
            "The response must be a plain column, since it is what the cells add up to.",
            spell("Compute it first. For a logarithm, use {family}.", family="lognormal"),
        )
    return responses[0], covariates


def _report(areas: Areas, faults: Iterable[Mapping[str, np.ndarray]]) -> list[str]:
    """Warn once of each kind of fault, and return the problems for the summary."""
    faults, notes = list(faults), []
    for kind, (problem, hint) in _FAULTS.items():
        found = [each[kind] for each in faults if len(each.get(kind, ()))]
        if found:
            notes.append(f"{problem}, in {areas.name(np.concatenate(found))}.")
            warn(notes[-1], hint)
    return notes


def _check_matches(
    regression: AreaRegression, matcher: Matcher, modelled: xr.Dataset
) -> Iterator[dict[str, np.ndarray]]:
    """Match every step now, so that a failure is a warning in the summary too."""
    layers, meaning = regression.layers, regression.meaning
    is_never_negative = meaning.total and not (regression.areas.figure < 0).any()
    maps = modelled.prediction.data.reshape(-1, *regression.areas.grid_shape)
    for step, placed in regression.placed.items():
        if step not in layers.positions:
            continue
        match = matcher.match(step, maps[layers.positions[step]].compute(), layers.read(step))
        mean_of, figure, _ = match.figures
        rate = match.rate[:, 0]
        limit = _LARGEST_MISS * figure.std() + 1e-5 * np.abs(figure) if len(figure) else 0
        failures = {
            "unmatched": ~(np.abs(mean_of @ rate - figure) <= limit),
            "negative": (mean_of @ (rate < 0).astype(float) > 0) & is_never_negative,
        }
        yield {
            kind: placed.rows[np.append(has_failed, False)[placed.group]]
            for kind, has_failed in failures.items()
        }


def _estimate_errors(regression: AreaRegression, model: Model, seed: int) -> CellErrors:
    fitted, report = model._fitted, model._report
    assert isinstance(fitted, Fitted)
    assert isinstance(report, Report)
    areas, coefficients = regression.areas, fitted.coefficients
    lattices = list_lattices(areas.grid_shape, _measure_aspect(areas, model))
    widths = np.sqrt(areas.share.sum(axis=1)).clip(1)
    patches = list(_list_patches(regression, coefficients.estimate))
    variances = estimate_variances(lattices, patches, float(np.median(widths)))
    n_fine = sum(lattice.spacing <= 1.5 * widths.max() for lattice in lattices)
    values, vectors = np.linalg.eigh(coefficients.covariance)
    # Two models must not share random numbers, whatever their units.
    ranks = np.concatenate([each.fitted.rate for each in regression.placed.values()]).argsort()
    return CellErrors(
        Detail(lattices[:n_fine], variances[:n_fine]),
        slopes=vectors * np.sqrt(values.clip(0)) @ vectors.T,
        average=coefficients.average,
        lasting=float(np.clip(np.nan_to_num(report.rho or 0), 0, 1)),
        key=(int(seed), int(ranks @ np.arange(len(ranks)) % 2**32)),
    )


def _measure_aspect(areas: Areas, model: Model) -> float:
    """Divide a cell's height on the ground by its width, amid the sites."""
    projection, affine, crs = model._encoder.projection, areas.cells.affine, areas.cells.crs
    x, y = projection.from_metres(np.median(model._encoder.sites.xy, axis=0)[None], crs)
    corners = projection.to_metres(
        x + affine.a * np.r_[0, 0, 1], y + affine.e * np.r_[0, 1, 0], crs
    )
    height, width = np.linalg.norm(corners[1:] - corners[0], axis=1)
    return float(height / width)


def _list_patches(regression: AreaRegression, slopes: np.ndarray) -> Iterator[Patch]:
    """Choose a few blocks of neighbours, at several steps or else side by side."""
    meaning, width = regression.meaning, regression.areas.grid_shape[1]
    steps = [step for step, each in regression.placed.items() if len(each.matched.rate) > 1]
    chosen = np.unique(np.linspace(0, len(steps) - 1, _PATCHES).astype(int))
    for turn, step in enumerate(np.take(steps, chosen)):
        figures = regression.placed[step].matched
        design = regression.layers.read_cells(step, regression.design).design
        expected = figures.mean_of @ meaning.link.mean(design @ slopes)
        place = figures.mean_of @ np.column_stack(np.divmod(np.arange(len(design)), width))
        blocks = _split(np.arange(len(place)), place)
        n_blocks = min(_PATCHES // len(chosen), len(blocks))
        first = turn * len(blocks) // len(chosen)
        for number in np.arange(n_blocks) * len(blocks) // n_blocks + first:
            block = blocks[number % len(blocks)]
            some = Figures(*(part[block] for part in figures))
            yield Patch(some.mean_of, *find_misses(meaning, some, expected[block]))


def _split(rows: np.ndarray, place: np.ndarray) -> list[np.ndarray]:
    """Halve the areas across their longer side until each block is small."""
    if len(rows) <= _AREAS_IN_A_PATCH:
        return [rows]
    along = place[rows, np.ptp(place[rows], axis=0).argmax()]
    halves = np.array_split(rows[along.argsort(kind="stable")], 2)
    return [block for half in halves for block in _split(half, place)]
