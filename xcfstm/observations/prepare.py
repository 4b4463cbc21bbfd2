"""From a frame of dated points to the checked arrays that a fit starts from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from xcfstm._errors import InputError, count, warn
from xcfstm.engine.table import Table
from xcfstm.inputs import batches
from xcfstm.inputs.batches import Census, Request, Tally
from xcfstm.inputs.crs import crs_name, parse_crs
from xcfstm.inputs.encoder import Encoder
from xcfstm.inputs.formula import Design, formula_columns
from xcfstm.inputs.network import FEWEST_SITES, find_sites
from xcfstm.inputs.partitions import SAMPLE_ROWS, Parts, is_partitioned, stack
from xcfstm.inputs.places import frame_crs, shapes_message
from xcfstm.inputs.plausible_covariates import check_observed_covariates
from xcfstm.inputs.plausible_places import Note
from xcfstm.inputs.point_columns import (
    column,
    data_columns,
    describe_gaps,
    listing,
    require_columns,
)
from xcfstm.inputs.sites import id_texts
from xcfstm.inputs.times import TimeAxis, find_times

_MOST_NAMED = 3
_SPARE_ROWS = 2  # Beyond the terms: one to hold out, and one to measure the noise.


@dataclass(frozen=True)
class _Source:
    """The user's frame, to trace a row back to it."""

    parts: Parts
    starts: np.ndarray  # The position of each part's first row.
    request: Request

    def describe(self, positions: Any) -> str:
        positions = np.atleast_1d(np.asarray(positions, dtype=np.intp))
        named = positions[:_MOST_NAMED]
        part = np.searchsorted(self.starts, named, side="right") - 1
        each = [{"positions": named[part == i] - self.starts[i]} for i in np.unique(part)]
        found = self.parts.select(np.unique(part)).gather(
            batches.describe, each, request=self.request
        )
        by_part = [text for texts in found for text in texts]
        texts = [by_part[i] for i in np.argsort(np.argsort(part, kind="stable"))]
        rest = len(positions) - len(named)
        return "; ".join(texts) + (f" and {rest:,} more" if rest else "")


@dataclass(frozen=True)
class Observations:
    """The checked observations. They refer to the user's frame, so a model must not keep them."""

    table: Table
    encoder: Encoder
    notes: list[str]  # The gist of each warning raised.
    _source: _Source = field(repr=False)
    _rows: Parts = field(repr=False)

    def describe_rows(self, positions: Any) -> str:
        """Name the first few of these `Rows.position` by index label, place and time."""
        return self._source.describe(positions)

    def site_numbers(self, labels: Iterable[Any]) -> np.ndarray:
        """The distinct sites meant by values of the site column, or else by index labels."""
        wanted = pd.Index([labels] if isinstance(labels, str) else list(labels)).unique()
        if self.encoder.site is not None:
            number, ids = id_texts(wanted.to_flat_index())
            sites = np.append(self.encoder.sites.named(ids), -1)[number]
            _refuse_unknown(wanted, sites >= 0, f"ids in {self.encoder.site!r} of fitted sites")
            return np.unique(sites)
        positions, found = zip(
            *self._source.parts.gather(batches.labelled, labels=wanted), strict=True
        )
        _refuse_unknown(wanted, np.any(found, axis=0), "index labels of the observations")
        rows = np.concatenate([p + s for p, s in zip(positions, self._source.starts, strict=True)])
        return np.unique(np.concatenate(self._rows.gather(batches.sites_of_rows, positions=rows)))


def _refuse_unknown(labels: pd.Index, known: np.ndarray, kind: str) -> None:
    if not known.all():
        raise InputError(
            f"{np.count_nonzero(~known):,} of the {count(len(labels), 'given site')} are not "
            f"{kind}: {listing(labels[~known].tolist())}. Correct them or leave them out."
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
) -> Observations:
    """Check a GeoDataFrame or a dask-geopandas frame, and turn it into the engine's arrays.

    The arguments are those of `xcfstm.fit`, with `family` the engine's object. Of a partitioned
    frame, only counts, distinct places and times and a bounded sample come to this process.
    """
    notes: list[str] = []

    def note(gist: str, advice: str) -> None:
        notes.append(gist)
        warn(f"{gist} {advice}".rstrip())

    partitioned = is_partitioned(observations)
    header = observations._meta if partitioned else observations
    source_crs, chosen_crs = frame_crs(header), _chosen_crs(crs)
    if time is False and freq is not None:
        raise InputError("freq= has no meaning with time=False. Leave one of them out.")
    request = Request(
        _columns_to_read(header, formula, offset=offset, weights=weights, site=site),
        time, offset, weights, site, sort=partitioned,
    )  # fmt: skip

    frames = Parts.of(observations)
    if partitioned and time is not False:
        request = _with_parsed_times(request, header, frames)
    screened = frames.map(batches.screen, request=request)
    tallies: list[Tally] = screened.gather(batches.tally_of)
    n_rows = _report_screening(tallies, request, note)
    source = _Source(frames, np.cumsum([0] + [tally.n_rows for tally in tallies[:-1]]), request)

    design, evaluated, censuses = _apply_formula(screened, formula, family, n_rows, note)
    _check_response(censuses, design, family, source)
    projection, sites, site_of_spot = find_sites(censuses, source_crs, chosen_crs, site, note)
    axis, step_of_time, steps, rows_per_step = _find_steps(censuses, time, freq)

    filled = [i for i, census in enumerate(censuses) if census.rows_per_time.any()]
    each = [
        {
            "site_of_spot": site_of_spot[i],
            "step_of_time": step_of_time[i],
            "start": source.starts[i],
        }
        for i in filled
    ]
    rows = evaluated.select(filled).map(batches.to_rows, each)
    used_steps = (step_of_time[i][censuses[i].rows_per_time > 0] for i in filled)
    part_steps = [(int(used.min()), int(used.max())) for used in used_steps]
    return Observations(
        Table(rows.items, part_steps, sites.xy, steps, rows_per_step),
        Encoder(projection, axis, design, sites, tallies[filled[0]].time_name, offset, site),
        notes,
        source,
        rows,
    )


def _chosen_crs(crs: Any) -> pyproj.CRS | None:
    if crs is None:
        return None
    crs = parse_crs(crs)
    if crs.is_geographic:
        raise InputError(
            f"crs= is the projected CRS in which distances are measured, but {crs_name(crs)} is "
            "in degrees. Leave it out to get one that suits the points. To say which CRS the "
            "points are in, use points.set_crs(...)."
        )
    return crs


def _columns_to_read(header: pd.DataFrame, formula: str, **named: Any) -> list[str]:
    """Check that all named columns are there, and return the formula's."""
    if not isinstance(header, pd.DataFrame):
        raise InputError("The observations must be a GeoDataFrame with columns, not a GeoSeries.")
    for argument, name in named.items():
        if name is None:
            continue
        if not isinstance(name, str | int):
            raise InputError(
                f"{argument}= takes the name of a column, not a {type(name).__name__}. Add the "
                f"values first: points.assign({argument}=...), then pass {argument}='{argument}'."
            )
        require_columns(header, [name], f"{argument}= names", "the observations")
    response, covariates = formula_columns(formula, data_columns(header))
    columns = list(dict.fromkeys([*response, *covariates]))
    if header.active_geometry_name in columns:
        raise InputError(
            f"The formula reads the geometry, {header.active_geometry_name!r}. Places enter the "
            "model by themselves; for a trend, add a column: points.assign(x=points.geometry.x)."
        )
    require_columns(header, columns, "The formula reads", "the observations")
    return columns


def _with_parsed_times(request: Request, header: pd.DataFrame, frames: Parts) -> Request:
    """Parse times that are text or objects once, for all partitions."""
    if request.time is None and header.index.dtype == object and "time" not in header:
        name = "time" if "time" in header.index.names else None  # No rows here to show dates.
    else:
        name = find_times(header, request.time)[0]
    if name is None or column(header, name).dtype.kind not in "OUS":
        return request
    values = pd.unique(np.concatenate(frames.gather(batches.distinct_values, name=name)))
    texts = pd.Index(values, dtype=object)
    times = find_times(pd.DataFrame({name: texts}), name)[1]
    return replace(request, time=name, parsed_times=pd.Series(times, index=texts))


def _report_screening(tallies: list[Tally], request: Request, note: Note) -> int:
    """Raise or warn about what the parts hold in all, and return the number of rows left."""

    def total(name: str) -> int:
        return sum(getattr(tally, name) for tally in tallies)

    n_rows, n_kept = total("n_rows"), total("n_kept")
    rows = count(n_rows, "row")
    if n_bad := total("n_bad_weights"):
        raise InputError(
            f"weights={request.weights!r} is negative or infinite in {n_bad:,} of {rows}. Weights "
            "are precisions (binomial: trials), so correct or drop those rows."
        )
    dropped = []
    if n_incomplete := total("n_incomplete"):
        causes = sum((Counter(tally.gaps) for tally in tallies), Counter())
        dropped.append(
            f"Dropped {n_incomplete:,} of {rows} with a missing or infinite value "
            f"({describe_gaps(dict(sorted(causes.items())))})."
        )
    if n_zero := total("n_zero_weights"):
        dropped.append(f"Dropped {n_zero:,} of {rows} whose weight, {request.weights!r}, is zero.")
    _check_rows_left(n_kept, dropped)
    if n_shapes := total("n_shapes"):
        note(*shapes_message(n_shapes, n_rows))
    for gist in dropped:
        note(gist, "Fill in or drop such rows to silence this warning.")
    return n_kept


def _check_rows_left(n_rows: int, dropped: list[str]) -> None:
    if n_rows < FEWEST_SITES:
        raise InputError(
            f"Too few sites: a fit needs at least {FEWEST_SITES}, but the observations have only "
            f"{count(n_rows, 'usable row')}. {' '.join([*dropped, 'Supply more complete rows.'])}"
        )


def _apply_formula(
    screened: Parts, formula: str, family: Any, n_rows: int, note: Note
) -> tuple[Design, Parts, list[Census]]:
    """Fit the design, and again without any rows that it makes non-finite."""
    while True:
        design, evaluated = screened.fit_design(formula, n_rows)
        censuses: list[Census] = evaluated.gather(batches.take_census, family=family)
        n_bad = sum(census.n_non_finite for census in censuses)
        if n_bad == 0:
            break
        most = SAMPLE_ROWS // len(censuses) + 1 if n_bad > SAMPLE_ROWS else n_bad
        bad = stack(evaluated.gather(batches.non_finite_data, most=most)).reset_index(drop=True)
        why = design.explain_non_finite(bad, np.ones(len(bad), bool))
        gist = f"Dropped {n_bad:,} of {count(n_rows, 'row')} that the formula makes non-finite."
        n_rows -= n_bad
        _check_rows_left(n_rows, [gist, why])
        note(gist, why)
        screened = evaluated.map(batches.without_non_finite)
    if n_rows < len(design.terms) + _SPARE_ROWS:
        raise InputError(
            f"Too few rows: the formula has {count(len(design.terms), 'term')} and needs at least "
            f"{len(design.terms) + _SPARE_ROWS:,} rows, but there are {n_rows:,}. Use fewer terms."
        )
    check_observed_covariates(design, evaluated, n_rows, note)
    return design, evaluated, censuses


def _check_response(censuses: list[Census], design: Design, family: Any, source: _Source) -> None:
    if n_outside := sum(census.n_outside for census in censuses):
        n_rows = sum(int(census.rows_per_time.sum()) for census in censuses)
        part = next(i for i, census in enumerate(censuses) if census.n_outside)
        example = source.describe(censuses[part].some_outside + source.starts[part])
        cure = "Correct or drop those rows, or choose another family."
        if censuses[part].value_outside == 0:
            cure = "If the zeros are real, use family='tweedie': dropping them would bias the map."
            cure += " If they mean no data, drop those rows."
        raise InputError(
            f"family={family.name!r} needs {family.needs}, but {design.response_name!r} is outside "
            f"that in {n_outside:,} of {count(n_rows, 'row')}, such as "
            f"{censuses[part].value_outside:g} in {example}. {cure}"
        )


def _find_steps(
    censuses: list[Census], time: Any, freq: Any
) -> tuple[TimeAxis, list[np.ndarray], np.ndarray, np.ndarray]:
    """The axis, the step of each part's times, the steps with rows, and their numbers of rows."""
    used = [census.times[census.rows_per_time > 0] for census in censuses]
    first, *others = (times for times in used if len(times))
    times = first.append(others) if others else first
    n_rows = np.concatenate([census.rows_per_time for census in censuses])
    step = np.zeros(len(n_rows), np.int32)
    if time is False:
        axis = TimeAxis.timeless()
    else:
        axis = TimeAxis.from_times(times, freq)
        step[n_rows > 0] = axis.steps(times)
    steps, which = np.unique(step[n_rows > 0], return_inverse=True)
    rows_per_step = np.bincount(which, n_rows[n_rows > 0]).astype(np.int64)
    ends = np.cumsum([len(census.times) for census in censuses])
    return axis, np.split(step, ends[:-1]), steps.astype(np.int64), rows_per_step
