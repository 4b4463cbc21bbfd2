"""The network of observed sites: found from the distinct places, and checked."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyproj

from xcfstm._errors import InputError, count
from xcfstm.inputs.batches import Census, Spots
from xcfstm.inputs.crs import Projection
from xcfstm.inputs.places import describe_extent, describe_length, describe_place, distinct_rows
from xcfstm.inputs.plausible_places import Note, project_places
from xcfstm.inputs.sites import Sites

FEWEST_SITES = 5
_MOST_NAMED = 3


def find_sites(
    censuses: list[Census],
    source_crs: pyproj.CRS,
    chosen_crs: pyproj.CRS | None,
    site_column: str | None,
    note: Note,
) -> tuple[Projection, Sites, list[np.ndarray]]:
    """The plane, the sites on it, and the site of each part's spots (-1 if it has no rows)."""
    spots = _concatenate([census.spots for census in censuses])
    n_rows = np.concatenate([census.rows_per_spot for census in censuses])
    site_of_spot = np.full(len(n_rows), -1, np.int32)
    used = n_rows > 0
    if not used.all():
        spots, n_rows = spots.take(used), n_rows[used]

    if len(censuses) > 1 or spots.ids is not None:  # Only then can a place be listed twice.
        place, (x, y) = distinct_rows(spots.x, spots.y)
        projection, xy = project_places(x, y, source_crs, chosen_crs, note)
        xy = xy.take(place, axis=0)
    else:
        projection, xy = project_places(spots.x, spots.y, source_crs, chosen_crs, note)
    if spots.ids is None:
        sites, site = Sites.from_places(xy, n_rows)
    else:
        id_number, ids = pd.factorize(spots.ids, sort=True)
        sites, site = Sites.from_ids(xy, n_rows, id_number, pd.Index(ids, dtype=object))

    _check_enough(sites, spots, int(n_rows.sum()), site_column)
    if sites.ids is not None:
        _check_drift(sites, site_column, note)
    _check_remote(sites, projection, source_crs, note)
    site_of_spot[used] = site
    ends = np.cumsum([len(census.rows_per_spot) for census in censuses])
    return projection, sites, np.split(site_of_spot, ends[:-1])


def _concatenate(parts: list[Spots]) -> Spots:
    if len(parts) == 1:
        return parts[0]
    ids = [part.ids for part in parts if part.ids is not None]
    return Spots(
        np.concatenate([part.x for part in parts]),
        np.concatenate([part.y for part in parts]),
        np.concatenate(ids) if ids else None,
    )


def _check_enough(sites: Sites, spots: Spots, n_rows: int, site_column: str | None) -> None:
    n_places = sites.n_places()
    if n_places >= FEWEST_SITES:
        return
    if site_column is not None and len(sites) < FEWEST_SITES:
        found = f"have only {count(len(sites), 'distinct id')} in {site_column!r}"
        cure = "Check that site= names the column that tells sites apart."
    else:
        found = f"lie at only {count(n_places, 'distinct place')}"
        cure = f"Add sites, or check the coordinates ({describe_extent(spots.x, spots.y)})."
    raise InputError(
        f"Too few sites: a fit needs at least {FEWEST_SITES}, but the "
        f"{count(n_rows, 'usable row')} {found}. {cure}"
    )


def _check_drift(sites: Sites, site_column: str | None, note: Note) -> None:
    scattered = np.flatnonzero(~sites.is_drift(sites.spread))
    if scattered.size == 0 or sites.ids is None:
        return
    worst = scattered[np.argsort(-sites.spread[scattered], kind="stable")][:_MOST_NAMED]
    named = [f"{sites.ids[i]!r} (up to {describe_length(sites.spread[i])})" for i in worst]
    note(
        f"The rows of {len(scattered):,} of {count(len(sites), 'site')} in {site_column!r} lie far "
        f"from their site's mean place: {_with_rest(named, len(scattered))}.",
        "Each is fitted at that mean. Correct the coordinates, or give a site that has moved a "
        "new id.",
    )


def _check_remote(sites: Sites, projection: Projection, source_crs: pyproj.CRS, note: Note) -> None:
    remote = sites.remote()
    if remote.size == 0:
        return
    rest = np.delete(sites.xy, remote, axis=0)
    worst = remote[:_MOST_NAMED]
    named = []
    for i, x, y in zip(worst, *projection.from_metres(sites.xy[worst], source_crs), strict=True):
        distance = describe_length(np.hypot(*(rest - sites.xy[i]).T).min())
        name = "the site" if sites.ids is None else f"site {sites.ids[i]!r}"
        # Projecting back leaves rounding errors, which would show in a coordinate of zero.
        place = describe_place(round(x, 6) + 0.0, round(y, 6) + 0.0)
        named.append(f"{name} at {place} is {distance} away")
    note(
        f"{count(len(remote), 'site')} {'lies' if len(remote) == 1 else 'lie'} far from all the "
        f"rest: {_with_rest(named, len(remote))}.",
        "If the coordinates are wrong, correct or drop those rows.",
    )


def _with_rest(named: list[str], total: int) -> str:
    return "; ".join(named) + (f"; and {total - len(named):,} more" if total > len(named) else "")
