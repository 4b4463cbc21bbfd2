"""From a frame of dated points to the checked arrays that a fit starts from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from xcfstm import _errors
from xcfstm._errors import InputError
from xcfstm._messages import spell, spell_argument
from xcfstm._text import count, format_list
from xcfstm.engine.rows.table import Table
from xcfstm.formula.design import Design, formula_columns
from xcfstm.formula.groups import find_groupings, grouping_columns
from xcfstm.observations import batches
from xcfstm.observations.batches import ColumnSpec, PartitionSummary, ScreeningCounts
from xcfstm.observations.checks.heaps import check_heaps
from xcfstm.observations.checks.levels import check_levels, check_rare_levels
from xcfstm.observations.checks.locations import Warn
from xcfstm.observations.checks.offsets import check_offset
from xcfstm.observations.checks.partial_steps import check_partial_steps
from xcfstm.observations.checks.screen import screen_rows
from xcfstm.observations.encoder import Encoder
from xcfstm.observations.groups import describe_succession, read_groups
from xcfstm.observations.partitions import SAMPLE_ROWS, Parts, is_partitioned, stack
from xcfstm.observations.point_columns import (
    data_columns,
    describe_missing,
    read_column,
    require_columns,
)
from xcfstm.observations.site_identification import FEWEST_SITES, find_sites
from xcfstm.observations.sites import number_site_ids
from xcfstm.observations.user_frame import UserFrame
from xcfstm.spatial.coordinates import frame_crs, shapes_message
from xcfstm.spatial.crs import crs_name, parse_crs
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.columns import find_times

SPARE_ROWS = 2  # Beyond the terms: one to hold out, and one to measure the noise.


@dataclass(frozen=True)
class Observations:
    """The checked observations. They refer to the user's frame, so a model must not keep them."""

    table: Table
    encoder: Encoder
    notes: list[str]  # What each warning found, without its hint, for the summary.
    _source: UserFrame = field(repr=False)
    _rows: Parts = field(repr=False)

    def describe_rows(self, positions: Any) -> str:
        """Name the first few of these `Rows.position` by index label, location and time."""
        return self._source.describe(positions)

    def gather_rows(self, function: Callable[..., Any], **shared: Any) -> list[Any]:
        """Get a small result from each part's `Rows`, wherever those are."""
        return self._rows.gather(function, **shared)

    def site_numbers(self, labels: Iterable[Any]) -> np.ndarray:
        """List the distinct sites meant by values of the site column, or else by index labels."""
        wanted = pd.Index([labels] if isinstance(labels, str) else list(labels)).unique()
        if self.encoder.site is not None:
            number, ids = number_site_ids(wanted.to_flat_index())
            sites = np.append(self.encoder.sites.find_by_id(ids), -1)[number]
            _refuse_unknown(wanted, sites >= 0, f"ids in {self.encoder.site!r} of fitted sites")
            return np.unique(sites)
        positions, found = zip(
            *self._source.parts.gather(batches.find_labelled, labels=wanted), strict=True
        )
        _refuse_unknown(wanted, np.any(found, axis=0), "index labels of the observations")
        rows = np.concatenate(
            [within + start for within, start in zip(positions, self._source.starts, strict=True)]
        )
        return np.unique(
            np.concatenate(self._rows.gather(batches.find_sites_of_rows, positions=rows))
        )


def _refuse_unknown(labels: pd.Index, known: np.ndarray, kind: str) -> None:
    if not known.all():
        raise InputError(
            f"{np.count_nonzero(~known):,} of the {count(len(labels), 'given site')} are not "
            f"{kind}: {format_list(labels[~known].tolist())}.",
            "Correct them or leave them out.",
        )


def read_observations(
    observations: Any,
    formula: str,
    *,
    family: Any,
    time: Any = None,
    freq: Any = None,
    offset: str | None = None,
    weights: str | None = None,
    site: str | None = None,
    crs: Any = None,
    impute: bool = False,
) -> Observations:
    """Check a GeoDataFrame or a dask-geopandas frame, and turn it into the engine's arrays.

    The arguments are those of `xcfstm.fit`, with `family` the engine's object. Of a partitioned
    frame, only counts, distinct locations and times and a bounded sample come to this process.
    """
    notes: list[str] = []

    def warn(problem: str, hint: str) -> None:
        notes.append(problem)
        _errors.warn(problem, hint)

    partitioned = is_partitioned(observations)
    header = observations._meta if partitioned else observations
    source_crs = frame_crs(header)
    chosen_crs = _read_chosen_crs(crs)
    if time is False and freq is not None:
        raise InputError(
            spell("{freq} has no meaning with {time}.", time=False), "Leave one of them out."
        )
    columns = _check_columns(header, formula, offset=offset, weights=weights, site=site)
    response, covariates = formula_columns(formula, data_columns(header))
    spec = ColumnSpec(
        columns=columns,
        grouping=grouping_columns(formula, data_columns(header)),
        time=time,
        offset=offset,
        weights=weights,
        site=site,
        sort=partitioned,
        covariates=tuple(name for name in covariates if name not in (*response, time)),
        impute=impute,
    )

    require_columns(header, spec.grouping, "The formula reads", "the observations")

    frames = Parts.of(observations)
    if partitioned and time is not False:
        spec = _with_parsed_times(spec, header, frames)
    screened = frames.map(batches.screen, spec=spec)
    screenings: list[ScreeningCounts] = screened.gather(batches.get_screening_counts)
    n_rows = _report_screening(screenings, spec, warn)
    starts = np.cumsum([0] + [counts.n_rows for counts in screenings[:-1]])
    time_name = next(counts.time_name for counts in screenings if counts.n_kept)
    source = UserFrame(frames, starts, spec, header, time_name)

    design, evaluated, summaries = _apply_formula(screened, formula, family, n_rows, impute, warn)
    _check_response(summaries, design, family, source)
    groups = read_groups(find_groupings(formula, data_columns(header)), evaluated, warn)
    projection, sites, site_of_location = find_sites(summaries, source_crs, chosen_crs, site, warn)
    axis, step_of_time, rank_of_time, steps, rows_per_step = _find_steps(summaries, time, freq)

    filled = [i for i, summary in enumerate(summaries) if summary.rows_per_time.any()]
    each = [
        {
            "site_of_location": site_of_location[i],
            "step_of_time": step_of_time[i],
            "start": source.starts[i],
        }
        for i in filled
    ]
    rows = evaluated.select(filled).map(batches.to_rows, each, groups=groups)
    used_steps = (step_of_time[i][summaries[i].rows_per_time > 0] for i in filled)
    part_steps = [(int(used.min()), int(used.max())) for used in used_steps]
    table = Table(
        parts=rows.items,
        part_steps=part_steps,
        sites=sites.xy,
        steps=steps,
        rows_per_step=rows_per_step,
    )
    encoder = Encoder(
        projection=projection,
        axis=axis,
        design=design,
        sites=sites,
        time=time_name,
        offset=offset,
        site=site,
        groups=groups,
    )

    check_levels(design.levels, warn)
    parts = evaluated.select(filled)
    categories = {name: levels for name, levels in design.levels.items() if name != time_name}
    check_rare_levels(categories, parts, warn)
    heaped = check_heaps(design, parts, table.n_rows, family, source, warn)
    check_offset(offset, parts, table.n_rows, family, warn)
    with_rows = [summaries[i] for i in filled]
    check_partial_steps(axis, with_rows, parts, each, sites.xy, family, warn)
    each = [own | {"rank_of_time": rank_of_time[i]} for own, i in zip(each, filled, strict=True)]
    rows_per_site = np.bincount(
        np.concatenate(site_of_location).clip(0),
        np.concatenate([summary.rows_per_location for summary in summaries]),
    )
    original = screen_rows(table, parts, each, rows_per_site, design, family, heaped, source, warn)
    table = replace(table, original_site=original)
    notes += describe_succession(groups, rows)  # The data may be sound, so this is no warning.
    return Observations(table, encoder, notes, source, rows)


def _read_chosen_crs(crs: Any) -> pyproj.CRS | None:
    if crs is None:
        return None
    crs = parse_crs(crs)
    if crs.is_geographic:
        raise InputError(
            spell("{crs} is the projected CRS in which distances are measured, but ")
            + f"{crs_name(crs)} is in degrees.",
            "Leave it out to get one that suits the points. To say which CRS the points are "
            "in, use points = points.set_crs(..., allow_override=True).",
        )
    return crs


def _check_columns(header: pd.DataFrame, formula: str, **named: Any) -> list[str]:
    """Check that all named columns are there, and return the formula's."""
    if not isinstance(header, pd.DataFrame):
        raise InputError("The observations must be a GeoDataFrame with columns, not a GeoSeries.")
    for argument, name in named.items():
        if name is None:
            continue
        if not isinstance(name, str | int):
            raise InputError(
                f"{argument}= takes the name of a column, not a {type(name).__name__}.",
                f"Add the values first: points = points.assign({argument}=...), then pass "
                f"{argument}='{argument}'.",
            )
        require_columns(header, [name], spell_argument(argument) + " names", "the observations")
    response, covariates = formula_columns(formula, data_columns(header))
    columns = list(dict.fromkeys([*response, *covariates]))
    if getattr(header, "active_geometry_name", None) in columns:
        raise InputError(
            f"The formula reads the geometry, {header.active_geometry_name!r}.",
            "Places enter the model by themselves. For a trend, write x or y instead, and add them "
            "in the grid's CRS: points[['x', 'y']] = points.to_crs(grid.rio.crs)"
            ".get_coordinates().",
        )
    require_columns(header, columns, "The formula reads", "the observations")
    return columns


def _with_parsed_times(spec: ColumnSpec, header: pd.DataFrame, frames: Parts) -> ColumnSpec:
    """Parse times that are text or objects once, for all partitions."""
    if spec.time is None and header.index.dtype == object and "time" not in header:
        name = "time" if "time" in header.index.names else None  # No rows here to show dates.
    else:
        name = find_times(header, spec.time)[0]
    if name is None or read_column(header, name).dtype.kind not in "OUS":
        return spec
    values = pd.unique(np.concatenate(frames.gather(batches.list_distinct, name=name)))
    texts = pd.Index(values, dtype=object)
    times = find_times(pd.DataFrame({name: texts}), name)[1]
    return replace(spec, time=name, parsed_times=pd.Series(times, index=texts))


def _report_screening(screenings: list[ScreeningCounts], spec: ColumnSpec, warn: Warn) -> int:
    """Raise or warn about what the parts hold in all, and return the number of rows left."""

    def total(name: str) -> int:
        return sum(getattr(counts, name) for counts in screenings)

    n_rows = total("n_rows")
    n_kept = total("n_kept")
    rows = count(n_rows, "row")
    if n_bad := total("n_bad_weights"):
        raise InputError(
            spell("{weights} is negative or infinite in ", weights=spec.weights)
            + f"{n_bad:,} of {rows}.",
            "Weights are precisions (binomial: trials), so correct or drop those rows.",
        )
    dropped, cure = [], ""
    if n_incomplete := total("n_incomplete"):
        causes = sum((Counter(counts.n_missing) for counts in screenings), Counter())
        if not spec.impute and any(repr(name) in causes for name in spec.covariates):
            cure = spell(" To keep those that lack a covariate, pass {missing}.", missing="impute")
        dropped.append(
            f"Dropped {n_incomplete:,} of {rows} with a missing or infinite value "
            f"({describe_missing(dict(sorted(causes.items())))})."
        )
    if n_zero := total("n_zero_weights"):
        dropped.append(f"Dropped {n_zero:,} of {rows} whose weight, {spec.weights!r}, is zero.")
    _check_rows_left(n_kept, dropped, cure)
    if n_shapes := total("n_shapes"):
        warn(*shapes_message(n_shapes, n_rows))
    for problem in dropped:
        warn(problem, "Fill in or drop such rows to silence this warning." + cure)
        cure = ""
    return n_kept


def _check_rows_left(n_rows: int, dropped: list[str], cure: str = "") -> None:
    if n_rows < FEWEST_SITES:
        problem = (
            f"Too few sites: a fit needs at least {FEWEST_SITES}, but the observations have only "
            f"{count(n_rows, 'usable row')}."
        )
        raise InputError(" ".join([problem, *dropped]), "Supply more complete rows." + cure)


def _apply_formula(
    screened: Parts, formula: str, family: Any, n_rows: int, impute: bool, warn: Warn
) -> tuple[Design, Parts, list[PartitionSummary]]:
    """Fit the design, and again without any rows that it makes non-finite."""
    while True:
        design, evaluated = screened.fit_design(formula, n_rows, impute)
        summaries: list[PartitionSummary] = evaluated.gather(batches.summarise, family=family)
        n_bad = sum(summary.n_non_finite for summary in summaries)
        if n_bad == 0:
            break
        most = SAMPLE_ROWS // len(summaries) + 1 if n_bad > SAMPLE_ROWS else n_bad
        bad = stack(evaluated.gather(batches.take_non_finite, most=most)).reset_index(drop=True)
        why = design.explain_non_finite(bad, np.ones(len(bad), bool))
        problem = f"Dropped {n_bad:,} of {count(n_rows, 'row')} that the formula makes non-finite."
        n_rows -= n_bad
        _check_rows_left(n_rows, [problem, why])
        warn(problem, why)
        screened = evaluated.map(batches.drop_non_finite)
    n_terms = len(design.unpenalised)
    if n_rows < n_terms + SPARE_ROWS:
        raise InputError(
            f"Too few rows: the formula has {count(n_terms, 'term')} and needs at least "
            f"{n_terms + SPARE_ROWS:,} rows, but there are {n_rows:,}.",
            "Use fewer terms.",
        )
    return design, evaluated, summaries


def _check_response(
    summaries: list[PartitionSummary], design: Design, family: Any, source: UserFrame
) -> None:
    if n_outside := sum(summary.n_outside for summary in summaries):
        n_rows = sum(int(summary.rows_per_time.sum()) for summary in summaries)
        part = next(i for i, summary in enumerate(summaries) if summary.n_outside)
        example = source.describe(summaries[part].first_outside + source.starts[part])
        hint = "Correct or drop those rows, or choose another family."
        if summaries[part].value_outside == 0:
            hint = spell(
                "If the zeros are real, use {family} or 'delta_gamma': dropping them would bias "
                "the map.",
                family="tweedie",
            )
            hint += " If they are readings below a detection limit, replace them by half of it."
            hint += " If they mean no data, drop those rows."
        raise InputError(
            spell("{family} needs ", family=family.name)
            + f"{family.needs}, but {design.response_name!r} is outside that in {n_outside:,} of "
            f"{count(n_rows, 'row')}, such as {summaries[part].value_outside:g} in {example}.",
            hint,
        )


def _find_steps(
    summaries: list[PartitionSummary], time: Any, freq: Any
) -> tuple[TimeAxis, list[np.ndarray], list[np.ndarray], np.ndarray, np.ndarray]:
    """Make the time axis.

    Also returns the step and the rank of each part's times, the steps that have rows, and how many
    each has.
    """
    used = [summary.times[summary.rows_per_time > 0] for summary in summaries]
    first, *others = (times for times in used if len(times))
    times = first.append(others) if others else first
    n_rows = np.concatenate([summary.rows_per_time for summary in summaries])
    step, rank = np.zeros((2, len(n_rows)), np.int32)
    rank[n_rows > 0] = pd.factorize(times, sort=True)[0]
    if time is False:
        axis = TimeAxis.timeless()
    else:
        axis = TimeAxis.from_times(times, freq)
        step[n_rows > 0] = axis.steps(times)
    steps, which = np.unique(step[n_rows > 0], return_inverse=True)
    rows_per_step = np.bincount(which, n_rows[n_rows > 0]).astype(np.int64)
    cuts = np.cumsum([len(summary.times) for summary in summaries])[:-1]
    return axis, np.split(step, cuts), np.split(rank, cuts), steps.astype(np.int64), rows_per_step
