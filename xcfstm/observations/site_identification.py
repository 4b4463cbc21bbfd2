"""Identify the sites among the observed locations, and check that they make sense."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyproj

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._text import count, format_length
from xcfstm.observations.batches import PartitionSummary, UniqueLocations
from xcfstm.observations.checks.locations import Warn, project_locations
from xcfstm.observations.sites import Sites
from xcfstm.spatial.coordinates import describe_extent, describe_location, distinct_rows
from xcfstm.spatial.crs import Projection

FEWEST_SITES = 5
_MOST_NAMED = 3


def find_sites(
    summaries: list[PartitionSummary],
    source_crs: pyproj.CRS,
    chosen_crs: pyproj.CRS | None,
    site_column: str | None,
    warn: Warn,
) -> tuple[Projection, Sites, list[np.ndarray]]:
    """Choose the plane and find the sites on it.

    Also returns, for each part, the site of each of its locations: -1 if that has no rows left.
    """
    locations = _concatenate([summary.locations for summary in summaries])
    n_rows = np.concatenate([summary.rows_per_location for summary in summaries])
    site_of_location = np.full(len(n_rows), -1, np.int32)
    used = n_rows > 0
    if not used.all():
        locations, n_rows = locations.take(used), n_rows[used]

    if len(summaries) > 1 or locations.ids is not None:  # Only then can a location be listed twice.
        location, (x, y) = distinct_rows(locations.x, locations.y)
        projection, xy = project_locations(x, y, source_crs, chosen_crs, warn)
        xy = xy.take(location, axis=0)
    else:
        projection, xy = project_locations(locations.x, locations.y, source_crs, chosen_crs, warn)
    if locations.ids is None:
        sites, site = Sites.from_locations(xy, n_rows)
    else:
        id_number, ids = pd.factorize(locations.ids, sort=True)
        sites, site = Sites.from_ids(xy, n_rows, id_number, pd.Index(ids, dtype=object))

    _check_enough(sites, locations, int(n_rows.sum()), site_column)
    if sites.ids is not None:
        _check_drift(sites, site_column, warn)
    _check_remote(sites, projection, source_crs, warn)
    site_of_location[used] = site
    ends = np.cumsum([len(summary.rows_per_location) for summary in summaries])
    return projection, sites, np.split(site_of_location, ends[:-1])


def _concatenate(parts: list[UniqueLocations]) -> UniqueLocations:
    if len(parts) == 1:
        return parts[0]
    ids = [part.ids for part in parts if part.ids is not None]
    return UniqueLocations(
        np.concatenate([part.x for part in parts]),
        np.concatenate([part.y for part in parts]),
        np.concatenate(ids) if ids else None,
    )


def _check_enough(
    sites: Sites, locations: UniqueLocations, n_rows: int, site_column: str | None
) -> None:
    n_locations = sites.count_locations()
    if n_locations >= FEWEST_SITES:
        return
    if site_column is not None and len(sites) < FEWEST_SITES:
        found = f"have only {count(len(sites), 'distinct id')} in {site_column!r}"
        hint = spell("Check that {site} names the column that tells sites apart.")
    else:
        found = f"lie at only {count(n_locations, 'distinct place')}"
        hint = f"Add sites, or check the coordinates ({describe_extent(locations.x, locations.y)})."
    raise InputError(
        f"Too few sites: a fit needs at least {FEWEST_SITES}, but the "
        f"{count(n_rows, 'usable row')} {found}.",
        hint,
    )


def _check_drift(sites: Sites, site_column: str | None, warn: Warn) -> None:
    scattered = np.flatnonzero(~sites.is_drift(sites.spread))
    if scattered.size == 0 or sites.ids is None:
        return
    worst = scattered[np.argsort(-sites.spread[scattered], kind="stable")][:_MOST_NAMED]
    named = [f"{sites.ids[i]!r} (up to {format_length(sites.spread[i])})" for i in worst]
    warn(
        f"The rows of {len(scattered):,} of {count(len(sites), 'site')} in {site_column!r} lie far "
        f"from their site's mean place: {_join_named(named, len(scattered))}.",
        "Each is fitted at that mean. Correct the coordinates, or give a site that has moved a "
        "new id.",
    )


def _check_remote(sites: Sites, projection: Projection, source_crs: pyproj.CRS, warn: Warn) -> None:
    remote = sites.find_remote()
    if remote.size == 0:
        return
    rest = np.delete(sites.xy, remote, axis=0)
    worst = remote[:_MOST_NAMED]
    named = []
    for i, x, y in zip(worst, *projection.from_metres(sites.xy[worst], source_crs), strict=True):
        distance = format_length(np.hypot(*(rest - sites.xy[i]).T).min())
        name = "the site" if sites.ids is None else f"site {sites.ids[i]!r}"
        # Projecting back leaves rounding errors, which would show in a coordinate of zero.
        location = describe_location(round(x, 6) + 0.0, round(y, 6) + 0.0)
        named.append(f"{name} at {location} is {distance} away")
    warn(
        f"{count(len(remote), 'site')} {'lies' if len(remote) == 1 else 'lie'} far from all the "
        f"rest: {_join_named(named, len(remote))}.",
        "If the coordinates are wrong, correct or drop those rows.",
    )


def _join_named(named: list[str], total: int) -> str:
    return "; ".join(named) + (f"; and {total - len(named):,} more" if total > len(named) else "")
