"""All that a model keeps of its inputs, to turn new points into the engine's arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.batches import distinct_times, finite_rows
from xcfstm.inputs.crs import Projection
from xcfstm.inputs.formula import Design
from xcfstm.inputs.partitions import is_partitioned
from xcfstm.inputs.places import describe_length, distinct_rows, frame_crs, point_coordinates
from xcfstm.inputs.plausible_places import (
    both_extents,
    misplaced_message,
    off_the_globe,
    off_the_globe_message,
)
from xcfstm.inputs.point_columns import (
    Gaps,
    column,
    describe_gaps,
    has_column,
    listing,
    numbers,
    require_columns,
    unusable,
)
from xcfstm.inputs.sites import Sites, id_texts
from xcfstm.inputs.time_checks import stray_times_note
from xcfstm.inputs.times import TimeAxis, find_times


@dataclass(frozen=True)
class Targets:
    """Points to predict. All but `usable` describe the usable rows only."""

    usable: np.ndarray
    place: np.ndarray  # Into places.
    places: np.ndarray  # (places, 2) in metres.
    site_of_place: np.ndarray  # The fitted site, or -1.
    step: np.ndarray
    design: np.ndarray
    offset: np.ndarray | None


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

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """(xmin, ymin, xmax, ymax) of the sites in metres."""
        return self.sites.bounds

    def encode(self, points: Any) -> Targets:
        """Check the points, and warn about those that cannot be predicted."""
        if is_partitioned(points):
            raise InputError(
                "predict takes a GeoDataFrame in memory. For a partitioned frame, use "
                "points.map_partitions(model.predict) or points.compute()."
            )
        if isinstance(points, pd.DataFrame | pd.Series) and len(points) == 0:
            return self._no_targets(0)
        crs = frame_crs(points)
        if isinstance(points, pd.Series):
            points = points.to_frame("geometry")
        needed = [*self.design.columns, *([] if self.offset is None else [self.offset])]
        require_columns(points, dict.fromkeys(needed), "The model reads", "the points to predict")

        n_rows = len(points)
        gaps = Gaps(n_rows)
        place, places = self._read_places(points, crs, gaps)
        step = self._read_steps(points, gaps)
        offset = None
        if self.offset is not None:
            offset = numbers(points, self.offset, "offset")
            gaps.add(repr(self.offset), ~np.isfinite(offset))
        columns = {name: column(points, name) for name in self.design.columns}
        for name, values in columns.items():
            gaps.add(repr(name), unusable(values))
        if gaps.causes:
            warn(
                f"{n_rows - np.count_nonzero(gaps.usable):,} of {count(n_rows, 'point')} cannot be "
                f"predicted and get NaN: a value is missing or unusable "
                f"({describe_gaps(gaps.causes)}). Fill in or drop those rows."
            )

        matrix = self.design.matrix(columns, n_rows)  # It warns of new levels and the like.
        usable = gaps.usable & finite_rows(matrix)
        if not usable.all():
            if not usable.any():
                return self._no_targets(n_rows)
            place, used = pd.factorize(place[usable])
            places, step, matrix = places[used], step[usable], matrix[usable]
            offset = None if offset is None else offset[usable]
        return Targets(
            usable, *self._match_sites(points, usable, place, places), step, matrix, offset
        )

    def _no_targets(self, n_rows: int) -> Targets:
        none = np.empty(0, np.int64)
        matrix = np.empty((0, len(self.design.terms)))
        offset = None if self.offset is None else np.empty(0)
        return Targets(np.zeros(n_rows, bool), none, np.empty((0, 2)), none, none, matrix, offset)

    def _read_places(
        self, points: Any, crs: pyproj.CRS, gaps: Gaps
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place, and the distinct places in metres."""
        place, (x, y) = distinct_rows(*point_coordinates(points))
        places = self.projection.to_metres(x, y, crs)
        given = ~np.isnan(x)
        if crs.is_geographic and (impossible := off_the_globe(x, y, crs)).any():
            if impossible[given].all():
                extents = both_extents(x, y, crs, self.projection, self.sites)
                raise InputError(f"{off_the_globe_message(x[given], y[given], crs)} {extents}")
            places[impossible] = np.nan
        some: Any = slice(None) if given.all() else given
        if doubt := misplaced_message(
            x[some], y[some], crs, places[some], self.projection, self.sites
        ):
            warn(doubt)
        gaps.add("geometry", np.isnan(places[:, 0])[place])
        return place, places

    def _read_steps(self, points: Any, gaps: Gaps) -> np.ndarray:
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
        time, distinct = distinct_times(times)
        gaps.add("time" if name is None else repr(name), time < 0)
        steps = self.axis.steps(distinct) if len(distinct) else np.empty(0, np.int64)
        if note := stray_times_note(distinct, steps, self.axis.n_steps, self.axis.describe()):
            warn(note)
        return np.append(steps, 0)[time]

    def _match_sites(
        self, points: Any, usable: np.ndarray, place: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move rows at a fitted site onto it. Returns `Targets.place` and the two that follow."""
        if self.site is not None and has_column(points, self.site):
            id_number, ids = id_texts(column(points, self.site)[usable])
            place, (id_number, which) = distinct_rows(id_number.astype(np.int64), place)
            places = places[which]
            site = self._match_ids(id_number, ids, places)
            same = np.where(site >= 0, site, -1 - which)
        else:
            site = self.sites.at(places)
            if site.max() < 0:
                return place, places, site
            same = np.where(site >= 0, site, -1 - np.arange(len(site)))
        merged, (same,) = distinct_rows(same.astype(np.int64))
        member = np.empty(len(same), np.intp)
        member[merged] = np.arange(len(merged))
        places, site = places[member], site[member]
        places[site >= 0] = self.sites.xy[site[site >= 0]]
        return merged[place], places, site

    def _match_ids(self, id_number: np.ndarray, ids: pd.Index, xy: np.ndarray) -> np.ndarray:
        """The site of each pair of id and place: by id if it has one, else by place."""
        sites = self.sites
        site = np.append(sites.named(ids), -1)[id_number]
        known = np.flatnonzero(site >= 0)
        distance = np.hypot(*(xy[known] - sites.xy[site[known]]).T)
        # A site's own observed places count as near, however scattered: the fit warned of those.
        far = ~sites.is_drift(np.maximum(distance - sites.spread[site[known]], 0))
        if far.any():
            strays = ids[pd.unique(id_number[known[far]])]
            warn(
                f"Points with {count(len(strays), 'id')} in {self.site!r} ({listing(strays)}) lie "
                f"up to {describe_length(distance.max())} from the fitted site of that id, so they "
                "are predicted as new sites. Check their ids and coordinates."
            )
            site[known[far]] = -1
        unnamed = id_number < 0
        if known.size == 0 and len(ids) and (sites.at(xy[~unnamed]) >= 0).all():
            warn(
                f"No id in {self.site!r} ({listing(ids, 3)}) is that of a fitted site, though all "
                "these points lie at one, so they are predicted as new sites. Spell the ids as "
                "in the observations, or drop the column to match sites by place."
            )
        site[unnamed] = sites.at(xy[unnamed])
        return site

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON data, but for the float arrays under "sites"."""
        return {
            "projection": self.projection.to_dict(),
            "axis": self.axis.to_dict(),
            "design": self.design.to_dict(),
            "sites": self.sites.to_dict(),
            "time": self.time,
            "offset": self.offset,
            "site": self.site,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any], trusted: bool = False) -> Encoder:
        return cls(
            Projection.from_dict(data["projection"]),
            TimeAxis.from_dict(data["axis"]),
            Design.from_dict(data["design"], trusted=trusted),
            Sites.from_dict(data["sites"]),
            data["time"],
            data["offset"],
            data["site"],
        )
