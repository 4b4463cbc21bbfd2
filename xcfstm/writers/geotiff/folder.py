"""What writing GeoTIFFs does to those that an earlier write left in the folder."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import rasterio
import xarray as xr
from rasterio.errors import RasterioError

from xcfstm._text import count, format_list
from xcfstm.grids.grid import spatial_dims
from xcfstm.writers.geotiff.names import IN_FOLDER, TIME, Pattern, PlannedFile

# The tags by which a later write knows our files from the user's own, and from renamed copies.
FILE_TAG = "xcfstm_file"
VARIABLE_TAG = "xcfstm_variable"
FIT_TAG = "xcfstm_fit"
PATTERN_TAG = "xcfstm_pattern"

_SIDECAR_SUFFIXES = (".aux.xml", ".ovr", ".msk")
_FIT_ATTRS = ("fit_id", "coefficients")  # Maps of format 1 have only the second.


@dataclass(frozen=True)
class _Header:
    """What one of our GeoTIFFs says of itself."""

    tags: Mapping[str, str]
    bands: tuple[str | None, ...]  # Their descriptions.

    @property
    def variable(self) -> str:
        return self.tags[VARIABLE_TAG]

    @property
    def times(self) -> set[str]:
        """The bands' times. Midnight is spelt out only in a file that has other times of day."""
        labels = (band for band in self.bands if band and band != self.variable)
        return {label.removesuffix("T00:00:00") for label in labels}

    def is_of_other_fit(self, fit_id: str) -> bool:
        return bool(fit_id) and self.tags.get(FIT_TAG, fit_id) != fit_id


def identify_fit(maps: xr.Dataset) -> str:
    """Return a digest of the fit and the grid, or "" for maps that do not say their fit."""
    marks = [str(maps.attrs[name]) for name in _FIT_ATTRS if name in maps.attrs]
    if not marks:
        return ""
    digest = hashlib.sha256(marks[0].encode(errors="replace"))
    for dim in spatial_dims(maps):
        digest.update(maps[dim].to_numpy().astype(float).tobytes())
    return digest.hexdigest()[:16]


def list_sidecars(names: Iterable[str]) -> list[str]:
    """Name the files that GDAL reads with these GeoTIFFs, and that would override new ones."""
    return [name + suffix for name in names for suffix in _SIDECAR_SUFFIXES]


def compare_with_earlier(
    pattern: Pattern,
    stage: Path,
    files: list[PlannedFile],
    fit_id: str,
    *,
    selected: Collection[str],
    all_variables: bool,
) -> tuple[list[str], list[str]]:
    """Compare the new files in `stage` with the earlier ones of the same pattern and times.

    A variable's files are superseded together: eight old components do not outlive five new
    ones. Writing `all_variables` of another fit also supersedes components and quantiles it lacks.
    `selected` names the coordinates that have a single value, such as ``sel`` leaves.
    Returns the earlier files to delete, and the warnings to give once the new ones are in place.
    """
    earlier = _read_earlier(pattern, files)
    written = {file.name for file in files}
    variables = {file.variable for file in files}
    rewritten = {header.variable for name, header in earlier.items() if name in written}
    superseded, of_other_fits, lost = [], [], {}
    for name, header in earlier.items():
        is_other_fit = header.is_of_other_fit(fit_id)
        if name in written:
            new = _read_header(stage / name)
            if new is not None:
                lost[name] = _list_lost(header, new, selected, is_other_fit)
        elif header.variable in variables:
            superseded.append(name)
            if not is_other_fit and header.variable not in rewritten:
                lost[name] = [Path(name).stem]
        elif is_other_fit and all_variables and _is_one_of_a_set(name, header, pattern):
            superseded.append(name)
        elif is_other_fit:
            of_other_fits.append(name)
    messages = [_describe_loss(pattern, lost), _describe_other_fits(pattern, of_other_fits)]
    return superseded, [message for message in messages if message]


def _read_earlier(pattern: Pattern, files: list[PlannedFile]) -> dict[str, _Header]:
    """Read our files that will be replaced, and those that this pattern gave for the same times."""
    replaced = {file.name for file in files}
    times = {file.time for file in files}
    fitting = (path.relative_to(pattern.folder).as_posix() for path in pattern.glob())
    at_same_times = {name for name in fitting if pattern.read_time(name) in times}
    earlier = {}
    for name in sorted(replaced | at_same_times):
        path = pattern.folder / name
        header = _read_header(path) if path.is_file() else None
        if header is None:
            continue
        if name in replaced or header.tags.get(PATTERN_TAG, IN_FOLDER) == pattern.template:
            earlier[name] = header
    return earlier


def _read_header(path: Path) -> _Header | None:
    """Return None unless we wrote the file, and it still has the name that we gave it."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.absolute(), driver="GTiff") as file,
        ):
            header = _Header(file.tags(), file.descriptions)
    except (RasterioError, ValueError):
        return None
    is_ours = header.tags.get(FILE_TAG) == path.name and VARIABLE_TAG in header.tags
    return header if is_ours else None


def _is_one_of_a_set(name: str, header: _Header, pattern: Pattern) -> bool:
    """Tell whether a file's name has more than its variable's, such as a scale's number."""
    return name != pattern.fill(header.variable, pattern.read_time(name))


def _list_lost(
    earlier: _Header, new: _Header, selected: Collection[str], is_other_fit: bool
) -> list[str]:
    """Name the maps that a file loses by being replaced, unless the new one simply updates it."""
    is_refit = is_other_fit and not earlier.times.isdisjoint(new.times)
    lost = [] if is_refit else sorted(earlier.times - new.times)
    if not is_other_fit:
        for name in selected:
            if name in earlier.tags and earlier.tags[name] != new.tags.get(name):
                lost.append(f"{name} {earlier.tags[name]}")
    return lost


def _describe_loss(pattern: Pattern, lost: Mapping[str, list[str]]) -> str:
    names = [name for name, maps in lost.items() if maps]
    if not names:
        return ""
    maps = dict.fromkeys(label for name in names for label in lost[name])
    hint = "write them all in one call, or give each call its own path"
    if not pattern.splits_time:
        hint += f"; for a file a step, put {TIME} in it, as in 'maps/{{variable}}_{TIME}.tif'"
    return (
        f"Writing to {str(pattern.folder)!r} replaced {count(len(names), 'earlier GeoTIFF')} "
        f"({format_list(names, 3, str)}) with maps that the new ones lack: "
        f"{format_list(maps, 3, str)}. To keep them, {hint}."
    )


def _describe_other_fits(pattern: Pattern, names: list[str]) -> str:
    if not names:
        return ""
    return (
        f"{str(pattern.folder)!r} also holds {count(len(names), 'map')} from another fit or grid "
        f"({format_list(names, 4, str)}). Delete those files, or give each fit its own folder."
    )
