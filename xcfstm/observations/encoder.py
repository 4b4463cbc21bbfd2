"""All that a model keeps of its inputs, to turn new points into the engine's arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count, format_length, format_list
from xcfstm.formula.design import Design
from xcfstm.formula.groups import Grouping, append_levels
from xcfstm.observations.batches import find_finite_rows, number_times
from xcfstm.observations.checks.locations import (
    describe_both_extents,
    describe_misplaced,
    explain_off_globe,
)
from xcfstm.observations.groups import read_grouping
from xcfstm.observations.partitions import is_partitioned
from xcfstm.observations.point_columns import (
    MissingValueMask,
    describe_missing,
    find_missing,
    has_column,
    read_column,
    read_numbers,
    require_columns,
)
from xcfstm.observations.sites import Sites, number_site_ids
from xcfstm.spatial.coordinates import distinct_rows, frame_crs, point_coordinates
from xcfstm.spatial.crs import Projection
from xcfstm.spatial.globe import is_off_globe
from xcfstm.timeaxis.axis import TimeAxis
from xcfstm.timeaxis.checks import describe_stray_times
from xcfstm.timeaxis.columns import find_times


@dataclass(frozen=True)
class PointTargets:
    """Points to predict. All but `usable` describe the usable rows only."""

    usable: np.ndarray
    location: np.ndarray  # Into locations.
    locations: np.ndarray  # (locations, 2) in metres.
    site_of_location: np.ndarray  # The fitted site, or -1.
    step: np.ndarray
    design: np.ndarray  # (rows, terms), and then any marks of what was imputed.
    offset: np.ndarray | None

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The arguments by which the engine knows these rows."""
        return self.locations, self.site_of_location, self.location, self.step, self.design


@dataclass(frozen=True, eq=False)
class Encoder:
    """Reads new points as the observations were read."""

    projection: Projection
    axis: TimeAxis
    design: Design
    sites: Sites
    time: str | None  # The names of the observations' columns.
    offset: str | None
    site: str | None
    groups: Sequence[Grouping] = ()

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """(xmin, ymin, xmax, ymax) of the sites, in the metres of the projection's CRS."""
        if self.projection.anisotropy is None:
            return self.sites.bounds
        return replace(self.sites, xy=self.projection.unstretch(self.sites.xy)).bounds

    def encode(self, points: Any) -> PointTargets:
        """Check the points, and warn about those that cannot be predicted."""
        if isinstance(points, xr.Dataset | xr.DataArray):
            raise InputError(
                f"A model predicts at points, but this is an xarray {type(points).__name__}.",
                "To map it on a grid, use grid.cfstm.predict(model).",
            )
        if is_partitioned(points):
            raise InputError(
                "predict takes a GeoDataFrame in memory.",
                "For a partitioned frame, use points.compute(), or "
                "points.map_partitions(model.predict, meta=model.predict(points.head())).",
            )
        if isinstance(points, pd.DataFrame | pd.Series) and len(points) == 0:
            return self._make_empty_targets(0)
        crs = frame_crs(points)
        if isinstance(points, pd.Series):
            points = points.to_frame("geometry")
        needed = [*self.design.columns, *([] if self.offset is None else [self.offset])]
        require_columns(points, dict.fromkeys(needed), "The model reads", "the points to predict")

        n_rows = len(points)
        missing = MissingValueMask(n_rows)
        location, locations = self._read_locations(points, crs, missing)
        step = self._read_steps(points, missing)
        offset = None
        if self.offset is not None:
            offset = read_numbers(points, self.offset, "offset")
            missing.add(repr(self.offset), ~np.isfinite(offset))
        columns = {name: read_column(points, name) for name in self.design.columns}
        for name in columns if self.design.imputer is None else ():
            missing.add(repr(name), find_missing(columns[name]))
        if missing.causes:
            cure = spell(", or fit with {missing}.", missing="impute")
            n_unusable = n_rows - np.count_nonzero(missing.usable)
            warn(
                f"{n_unusable:,} of {count(n_rows, 'point')} cannot be predicted and get NaN: a "
                f"value is missing or unusable ({describe_missing(missing.causes)}). Fill in or "
                "drop those rows" + (cure if missing.causes.keys() & map(repr, columns) else ".")
            )

        matrix = self.design.matrix(columns, n_rows, marks=True)  # It warns of new levels too.
        matrix = append_levels(matrix, self.groups, read_grouping(points, self.groups))
        usable = missing.usable & find_finite_rows(matrix)
        if not usable.all():
            if not usable.any():
                return self._make_empty_targets(n_rows)
            location, used = pd.factorize(location[usable])
            locations, step, matrix = locations[used], step[usable], matrix[usable]
            offset = None if offset is None else offset[usable]
        location, locations, site_of_location = self._match_sites(
            points, usable, location, locations
        )
        return PointTargets(usable, location, locations, site_of_location, step, matrix, offset)

    def _make_empty_targets(self, n_rows: int) -> PointTargets:
        no_rows = np.empty(0, np.int64)
        return PointTargets(
            usable=np.zeros(n_rows, bool),
            location=no_rows,
            locations=np.empty((0, 2)),
            site_of_location=no_rows,
            step=no_rows,
            design=np.empty((0, len(self.design.terms))),
            offset=None if self.offset is None else np.empty(0),
        )

    def _read_locations(
        self, points: Any, crs: pyproj.CRS, missing: MissingValueMask
    ) -> tuple[np.ndarray, np.ndarray]:
        """Number each row's location, and give the distinct locations in metres."""
        location, (x, y) = distinct_rows(*point_coordinates(points))
        locations = self.projection.to_metres(x, y, crs)
        given = ~np.isnan(x)
        if crs.is_geographic:
            impossible = is_off_globe(x, y, crs)
            if impossible.any() and impossible[given].all():
                extents = describe_both_extents(x, y, crs, self.projection, self.sites)
                error = explain_off_globe(x[given], y[given], crs)
                raise InputError(error.problem, f"{error.hint} {extents}")
            locations[impossible] = np.nan
        some: Any = slice(None) if given.all() else given
        misplaced = describe_misplaced(
            x[some], y[some], crs, locations[some], self.projection, self.sites
        )
        if misplaced:
            warn(misplaced)
        missing.add("geometry", np.isnan(locations[:, 0])[location])
        return location, locations

    def _read_steps(self, points: Any, missing: MissingValueMask) -> np.ndarray:
        if self.axis.is_timeless:
            return np.zeros(len(points), np.int64)
        if self.time is None or has_column(points, self.time):
            name, times = find_times(points, self.time)
        else:
            try:  # A time index under another name leaves no doubt about what is meant.
                name, times = find_times(points, None)
            except InputError:
                require_columns(points, [self.time], "The model's time is", "the points to predict")
                raise
        time, distinct = number_times(times)
        missing.add("time" if name is None else repr(name), time < 0)
        steps = self.axis.steps(distinct) if len(distinct) else np.empty(0, np.int64)
        stray = describe_stray_times(distinct, steps, self.axis.n_steps, self.axis.describe())
        if stray:
            warn(stray)
        return np.append(steps, 0)[time]

    def _match_sites(
        self, points: Any, usable: np.ndarray, location: np.ndarray, locations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move the rows at a fitted site onto it, and merge the locations that then coincide.

        Returns the `location`, `locations` and `site_of_location` of `PointTargets`.
        """
        if self.site is not None and has_column(points, self.site):
            id_number, ids = number_site_ids(read_column(points, self.site)[usable])
            location, (id_number, which) = distinct_rows(id_number.astype(np.int64), location)
            locations = locations[which]
            site = self._match_ids(id_number, ids, locations)
            key = np.where(site >= 0, site, -1 - which)
        else:
            site = self.sites.find_by_location(locations)
            if site.max() < 0:
                return location, locations, site
            key = np.where(site >= 0, site, -1 - np.arange(len(site)))
        # The key is a fitted site's number, or a negative one of its own for any other location.
        merged, (key,) = distinct_rows(key.astype(np.int64))
        member = np.empty(len(key), np.intp)
        member[merged] = np.arange(len(merged))
        locations, site = locations[member], site[member]
        locations[site >= 0] = self.sites.xy[site[site >= 0]]
        return merged[location], locations, site

    def _match_ids(self, id_number: np.ndarray, ids: pd.Index, xy: np.ndarray) -> np.ndarray:
        """Find the site of each pair of id and location: by id if it has one, else by location."""
        sites = self.sites
        site = np.append(sites.find_by_id(ids), -1)[id_number]
        known = np.flatnonzero(site >= 0)
        distance = np.hypot(*(xy[known] - sites.xy[site[known]]).T)
        # A site's own observed locations count as near, however scattered: the fit warned of those.
        far = ~sites.is_drift(np.maximum(distance - sites.spread[site[known]], 0))
        if far.any():
            strays = ids[pd.unique(id_number[known[far]])]
            warn(
                f"Points with {count(len(strays), 'id')} in {self.site!r} ({format_list(strays)}) "
                f"lie up to {format_length(distance.max())} from the fitted site of that id, so "
                "they are predicted as new sites. Check their ids and coordinates."
            )
            site[known[far]] = -1
        unnamed = id_number < 0
        if known.size == 0 and len(ids) and (sites.find_by_location(xy[~unnamed]) >= 0).all():
            warn(
                f"No id in {self.site!r} ({format_list(ids, 3)}) is that of a fitted site, "
                "though all these points lie at one, so they are predicted as new sites. Spell the "
                "ids as in the observations, or drop the column to match sites by place."
            )
        site[unnamed] = sites.find_by_location(xy[unnamed])
        return site

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data, but for the float arrays under "sites"."""
        return {
            "projection": self.projection.to_dict(),
            "axis": self.axis.to_dict(),
            "design": self.design.to_dict(),
            "sites": self.sites.to_dict(),
            "time": self.time,
            "offset": self.offset,
            "site": self.site,
            "groups": [group.to_dict() for group in self.groups],
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any], trusted: bool = False) -> Encoder:
        """Restore an encoder. Unless `trusted`, its formula may use only what is harmless."""
        return cls(
            Projection.from_dict(data["projection"]),
            TimeAxis.from_dict(data["axis"]),
            Design.from_dict(data["design"], trusted=trusted),
            Sites.from_dict(data["sites"]),
            data["time"],
            data["offset"],
            data["site"],
            [Grouping.from_dict(own) for own in data.get("groups", [])],  # Version 2 has none.
        )
