"""The files in a folder of GeoTIFFs: their names, and which ones a new write makes stale."""

from __future__ import annotations

import hashlib
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

import rasterio
import xarray as xr
from rasterio.errors import RasterioError

from xcfstm._errors import count, warn
from xcfstm.inputs.grid import spatial_dims

# The tags by which a later write knows our files from the user's own, and from renamed copies.
FILE_TAG, VARIABLE_TAG, FIT_TAG = "xcfstm_file", "xcfstm_variable", "xcfstm_fit"

_LONGEST_STEM_BYTES = 200
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def file_name(text: str) -> str:
    """A name for a visible GeoTIFF directly inside the folder, on any system."""
    stem = re.sub(r'[\\/:*?"<>|\x00-\x1f\x7f]|^[.\s-]|^$', "_", text)
    stem = stem.encode(errors="replace")[:_LONGEST_STEM_BYTES].decode(errors="ignore")
    return f"_{stem}.tif" if _WINDOWS_DEVICE.fullmatch(stem) else f"{stem}.tif"


def sidecars(name: str) -> list[str]:
    """Files that GDAL reads with a GeoTIFF, and that would override a new one's content."""
    return [name + suffix for suffix in (".aux.xml", ".ovr", ".msk")]


def fit_id(maps: xr.Dataset) -> str:
    """A fingerprint of the fit and the grid, or "" for maps that do not name their fit."""
    if "summary" not in maps.attrs:
        return ""
    digest = hashlib.sha256(str(maps.attrs["summary"]).encode(errors="replace"))
    for dim in spatial_dims(maps):
        digest.update(maps[dim].to_numpy().astype(float).tobytes())
    return digest.hexdigest()[:16]


def stale_files(
    directory: Path, written: Collection[str], variables: Collection[str], fit: str, whole: bool
) -> tuple[list[str], list[str]]:
    """Our earlier files that the new ones supersede, and those from another fit that stay.

    A variable's files are superseded together: eight old components do not outlive five new
    ones. Writing the `whole` of another fit also supersedes components and quantiles it lacks.
    """
    superseded, foreign = [], []
    for name, tags in _our_files(directory, skip=written):
        variable, earlier_fit = tags[VARIABLE_TAG], tags.get(FIT_TAG, "")
        other_fit = bool(fit and earlier_fit) and earlier_fit != fit
        one_of_a_set = name != file_name(variable)
        if variable in variables or (whole and other_fit and one_of_a_set):
            superseded.append(name)
        elif other_fit:
            foreign.append(name)
    return superseded, foreign


def warn_of_other_fit(directory: Path, names: list[str]) -> None:
    """Say that the folder now mixes two fits."""
    shown = ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")
    warn(
        f"{str(directory)!r} also holds {count(len(names), 'map')} from another fit or grid "
        f"({shown}). Delete those files, or give each fit its own folder."
    )


def _our_files(directory: Path, skip: Collection[str]) -> Iterator[tuple[str, dict[str, str]]]:
    for path in sorted(directory.glob("*.tif")):
        if path.name in skip or not path.is_file():
            continue
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                rasterio.open(path.absolute(), driver="GTiff") as file,
            ):
                tags = file.tags()
        except (RasterioError, ValueError):
            continue
        if tags.get(FILE_TAG) == path.name and VARIABLE_TAG in tags:
            yield path.name, tags
